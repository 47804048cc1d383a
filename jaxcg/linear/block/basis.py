"""An orthonormal basis for the residuals of a block, of which each lane holds one vector."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.core import lapack, stacks
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.lanes import Lane
from jaxcg.core.loops import while_loop
from jaxcg.core.records import Vector
from jaxcg.core.space import Space

_NOISE = 32  # Eigenvalues of a Gram matrix below this many epsilons of the largest are rounding.


class Basis(NamedTuple):
    """The residuals as W C, where W^H M W = I. Each field is this column's."""

    w: Vector  # Zero if the residuals span fewer dimensions than there are columns.
    z: Vector  # M w, or None without M.
    c: Array
    indefinite: Array  # M has proved to be.


@dataclasses.dataclass(frozen=True)
class BlockSpace:
    """Inner products between columns. They keep their phase if operators are `complex_linear`."""

    space: Space
    lane: Lane
    complex_linear: bool

    def project(self, stack: Vector, v: Vector) -> Array:
        return self.space.project(stack, v, self.complex_linear)

    def gram(self, stack: Vector, v: Vector) -> Array:
        return self.lane.gathered(self.project(stack, v)).T

    def orthonormalized(self, basis: Basis) -> Basis:
        """The same W C, for columns of W that had unit length before they cancelled.

        Only Gram matrices are factored, as they need no vector in one place. One resolves
        lengths down to the root of epsilon, so what is shorter is stretched and looked at
        again. What is still too short then is rounding, and leaves the block.
        """
        eps = epsilon(basis.w)

        def one_pass(state: tuple[Array, Array, Basis]) -> tuple[Array, Array, Basis]:
            _, last, (w, z, c, indefinite) = state
            W, Z = self.lane.gathered((w, z))
            values, vectors = lapack.eigh(self.gram(W, w if z is None else z))
            largest = jnp.maximum(values[-1], 1)
            floor = _NOISE * eps * largest
            lengths = jnp.sqrt(jnp.maximum(values, floor))
            kept = ~last | (values > floor)
            weights = self.lane.own(stacks.scale_rows(jnp.where(kept, 1 / lengths, 0), vectors.T))
            c = jnp.matmul(vectors.conj().T, c, precision="highest")
            after = Basis(
                w=stacks.combine(weights, W),
                z=stacks.combine(weights, Z),
                c=cast(jnp.where(kept, lengths, 0), c.dtype) * c,
                indefinite=indefinite | (values[0] < -(eps**0.5) * largest),
            )
            return ~last & (values[0] < _NOISE * floor), jnp.ones_like(last), after

        return while_loop(lambda s: s[0], one_pass, (jnp.bool_(True), jnp.bool_(False), basis))[2]

    def residual_square(self, basis: Basis) -> Array:
        if basis.z is None:
            return jnp.sum(abs(basis.c) ** 2)
        r = stacks.combine(basis.c, self.lane.gathered(basis.w))
        return self.space.inner(r, r)
