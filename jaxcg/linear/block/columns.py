"""The columns of a block, as the lanes of a named `vmap`.

The true-residual loop, the reporting and the derivative rule then see one system each, while
products with a matrix, and with the other columns, become products of matrices.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.core import stacks, tree
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.loops import while_loop
from jaxcg.core.records import Vector
from jaxcg.core.space import Space

COLUMNS = "jaxcg columns"

_NOISE = 32  # Eigenvalues of a Gram matrix below this many epsilons of the largest are rounding.


def gathered(v: Vector) -> Vector:
    """The stack of every column's `v`. What is computed from it is computed once."""
    return jax.tree.map(lambda x: lax.all_gather(x, COLUMNS), v)


def own(rows: Array) -> Array:
    """This column's row."""
    return stacks.row(rows, lax.axis_index(COLUMNS))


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
    complex_linear: bool

    def project(self, stack: Vector, v: Vector) -> Array:
        return self.space.project(stack, v, self.complex_linear)

    def gram(self, stack: Vector, v: Vector) -> Array:
        return gathered(self.project(stack, v)).T

    def orthonormalized(self, basis: Basis) -> Basis:
        """The same W C, for columns of W that had unit length before they cancelled.

        Only Gram matrices are factored, as they need no vector in one place. One resolves
        lengths down to the root of epsilon, so what is shorter is stretched and looked at
        again. What is still too short then is rounding, and leaves the block.
        """
        eps = epsilon(basis.w)

        def one_pass(state: tuple[Array, Array, Basis]) -> tuple[Array, Array, Basis]:
            _, last, (w, z, c, indefinite) = state
            W = gathered(w)
            values, vectors = jnp.linalg.eigh(self.gram(W, w if z is None else z))
            largest = jnp.maximum(values[-1], 1)
            floor = _NOISE * eps * largest
            lengths = jnp.sqrt(jnp.maximum(values, floor))
            kept = ~last | (values > floor)
            weights = own(stacks.scale_rows(jnp.where(kept, 1 / lengths, 0), vectors.T))
            c = jnp.matmul(vectors.conj().T, c, precision="highest")
            after = Basis(
                w=stacks.combine(weights, W),
                z=stacks.combine(weights, gathered(z)),
                c=cast(jnp.where(kept, lengths, 0), c.dtype) * c,
                indefinite=indefinite | (values[0] < -(eps**0.5) * largest),
            )
            return ~last & (values[0] < _NOISE * floor), jnp.ones_like(last), after

        return while_loop(lambda s: s[0], one_pass, (jnp.bool_(True), jnp.bool_(False), basis))[2]

    def residual_square(self, basis: Basis) -> Array:
        if basis.z is None:
            return jnp.sum(abs(basis.c) ** 2)
        r = stacks.combine(basis.c, gathered(basis.w))
        return self.space.inner(r, r)


def zero_unless(condition: Array, v: Vector) -> Vector:
    return tree.where(condition, v, tree.zeros_like(v))
