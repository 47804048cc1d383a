"""The inner product and the norm, which take care of precision, sharding and `axis_name`."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxcg.core import scaling
from jaxcg.core.dtypes import cast, complex_dtype, is_complex, scalar_dtype
from jaxcg.core.records import Vector
from jaxcg.core.sharding import axes_of, is_tracked, vary, varying_axes

_LONGEST_CHAIN = 8  # With more leaves than this, their sums are stacked and reduced at once.


class Measured(NamedTuple):
    """A vector as `unit * scaled`, so that its squared norm neither overflows nor underflows."""

    scaled: Vector
    exponent: Array  # `unit` is 2**exponent, about the size of the largest entry.
    square: Array  # The squared norm of `scaled`.

    @property
    def unit(self) -> Array:
        return scaling.power_of_two(self.exponent, self.square.dtype)

    @property
    def norm(self) -> Array:
        half = self.exponent >> 1  # In two steps, since a residual's unit may be subnormal.
        return scaling.shift(scaling.shift(jnp.sqrt(self.square), half), self.exponent - half)


@dataclasses.dataclass(frozen=True)
class Space:
    """Vectors with the inner product Re(u^H v), each split over the named `axes`.

    The real part makes the Hessian of a real function of complex variables a
    symmetric operator, and changes nothing for a Hermitian matrix.
    """

    axes: tuple[Hashable, ...] = ()

    @classmethod
    def over(cls, axis_name: Hashable | Sequence[Hashable] | None) -> "Space":
        if axis_name is None:
            return cls()
        return cls(tuple(axis_name) if isinstance(axis_name, tuple | list) else (axis_name,))

    def inner(self, u: Vector, v: Vector) -> Array:
        return self.inners((u, v))[0]

    def inners(self, *pairs: tuple[Vector, Vector], keep_phase: bool = False) -> tuple[Array, ...]:
        """Several inner products in one collective. `keep_phase` keeps their imaginary parts."""
        sums = [self._local_sum(u, v, keep_phase) for u, v in pairs]
        return tuple(lax.psum(jnp.stack(sums), self.axes) if self.axes else sums)

    def project(self, stack: Vector, v: Vector, keep_phase: bool = False) -> Array:
        """The inner product of each vector in a stack with `v`."""
        sums = self._local_sum(stack, v, keep_phase)
        return lax.psum(sums, self.axes) if self.axes else sums

    def gram(self, left: Vector, right: Vector, keep_phase: bool = False) -> Array:
        """The matrix of inner products of two stacks."""
        return jax.vmap(lambda v: self.project(left, v, keep_phase), out_axes=1)(right)

    def max_abs(self, v: Vector) -> Array:
        """The largest modulus. XLA's maximum may skip a NaN, so this is no test for one."""
        dtype = scalar_dtype(v)
        peaks = [cast(jnp.max(jnp.abs(x), initial=0), dtype) for x in jax.tree.leaves(v)]
        peak = _over_leaves(lax.max, jnp.max, peaks)
        return lax.pmax(peak, self.axes) if self.axes else peak

    def measure(self, v: Vector) -> Measured:
        exponent = scaling.exponent(self.max_abs(v))
        # Without `where`, XLA would square a constant v before scaling it, which can overflow.
        scaled = jax.tree.map(lambda x: jnp.where(x == 0, 0, x), scaling.shift(v, -exponent))
        return Measured(scaled, exponent, self.inner(scaled, scaled))

    def norm(self, v: Vector) -> Array:
        return self.measure(v).norm

    def size(self, v: Vector) -> int:
        """The number of entries, over all shards."""
        shards = math.prod(lax.axis_size(axis) for axis in self.axes)
        return sum(x.size * shards // self._copies(x) for x in jax.tree.leaves(v))

    def _copies(self, leaf: Array) -> int:
        """How many shards hold this same leaf, as far as `shard_map` tracks that."""
        tracked = (axis for axis in self.axes if is_tracked(axis))
        return math.prod(lax.axis_size(a) for a in tracked if a not in varying_axes(leaf))

    def _local_sum(self, u: Vector, v: Vector, keep_phase: bool) -> Array:
        dtype = scalar_dtype(v)
        if keep_phase and is_complex(v):
            dtype = complex_dtype(dtype)

        def share(x: Array, y: Array) -> Array:
            product = _contract(x, y)
            product = cast(product if keep_phase else product.real, dtype)
            copies = self._copies(y)
            return product if copies == 1 else product / copies

        return _over_leaves(operator.add, jnp.sum, jax.tree.leaves(jax.tree.map(share, u, v)))


def _over_leaves(
    join: Callable[..., Array], reduce: Callable[..., Array], parts: list[Array]
) -> Array:
    # XLA would copy a long chain of additions into the kernel of every leaf that uses the sum.
    if len(parts) <= _LONGEST_CHAIN:
        return functools.reduce(join, parts)
    axes = axes_of(parts)
    # Without the barrier it turns a reduction of a stack back into that chain.
    return reduce(lax.optimization_barrier(jnp.stack([vary(part, axes) for part in parts])), axis=0)


def _contract(x: Array, y: Array) -> Array:
    """conj(x) times y, summed over the axes of y. No reshape, which would gather shards."""
    stacked = x.ndim - y.ndim
    axes = (tuple(range(stacked, x.ndim)), tuple(range(y.ndim)))
    layout = jax.typeof(x).sharding
    explicit = any(layout.spec) or any(jax.typeof(y).sharding.spec)
    out = layout.update(spec=PartitionSpec(*layout.spec[:stacked])) if explicit else None
    return lax.dot_general(jnp.conj(x), y, (axes, ((), ())), "highest", out_sharding=out)
