"""Preconditioners estimated from a few curvature products, with nothing kept between steps.

For random signs v, the product G v has second moment G^2. The square root of an estimate
of that is positive even where G is indefinite.
"""

import functools
import operator
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxcg._xla import lapack
from jaxcg._xla.packing import Packing
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.operators.probes import average, entry_numbers, signs_like
from jaxcg.operators.products import Product

_PROBES = 8
_LONGEST_DENSE_AXIS = 512  # Beyond this an eigendecomposition in each step costs too much.


class Probing(NamedTuple):
    """What a preconditioner is estimated from. It acts on packed vectors, as G does."""

    G: Product
    like: Vector  # The parameters in working precision, not packed.
    packing: Packing
    space: Space
    seed: Array

    def mean(self, statistic: Callable[[Vector], Any]) -> Any:
        """Of `statistic(G(v))`, over random signs v."""
        like, numbers = map(self.packing.pack, (self.like, entry_numbers(self.like)))

        def sample(key: Array) -> Any:
            return statistic(self.G(signs_like(key, like, numbers, self.space.axes)))

        return average(sample, tree.zeros_like(statistic(like)), _PROBES, self.seed)


def diagonal(probing: Probing, damping: Array) -> Product:
    """Divides each entry by the norm of its row of G, plus the damping."""
    squares = probing.mean(lambda y: jax.tree.map(_squared, y))
    sizes = damped(jax.tree.map(jnp.sqrt, squares), damping, probing.space)
    return lambda v: jax.tree.map(_divide, v, sizes)


def kronecker(probing: Probing, damping: Array) -> Product:
    """Takes each leaf's block of G for a Kronecker product, with a factor for each axis.

    The factors of G^2 are then the Gram matrices of G v along those axes.
    """
    blocks = [_Block.of(probing.packing, group) for group in probing.packing.groups]
    factors = probing.mean(lambda y: list(map(_Block.statistics, blocks, jax.tree.leaves(y))))
    bases, sizes = zip(*map(_Block.diagonalize, blocks, factors), strict=True)
    sizes = damped(sizes, damping, probing.space)

    def solve(v: Vector) -> Vector:
        buffers, structure = jax.tree.flatten(v)
        return jax.tree.unflatten(structure, map(_Block.solve, blocks, buffers, bases, sizes))

    return solve


class Preconditioner(NamedTuple):
    estimate: Callable[[Probing, Array], Product]
    kind: Callable[[Array], Hashable]  # Of a leaf. Only those of one kind may share a buffer.


PRECONDITIONERS = {
    "diagonal": Preconditioner(diagonal, lambda leaf: None),
    "kronecker": Preconditioner(kronecker, lambda leaf: leaf.shape if leaf.ndim > 1 else None),
}


class _Block(NamedTuple):
    """A buffer: one leaf, or joined vectors, or a stack of tensors that are treated at once."""

    stack: tuple[int, ...] | None  # The shape of that stack.

    @classmethod
    def of(cls, packing: Packing, group: tuple[int, ...]) -> "_Block":
        shape = packing.shapes[group[0]]
        return cls((len(group), *shape) if len(group) > 1 and len(shape) > 1 else None)

    def statistics(self, y: Array) -> Array | list[Array]:
        return jax.vmap(_statistics)(y.reshape(self.stack)) if self.stack else _statistics(y)

    def diagonalize(self, factors: Array | list[Array]) -> tuple[dict[int, Array], Array]:
        return lax.map(_diagonalize, factors) if self.stack else _diagonalize(factors)

    def solve(self, x: Array, basis: dict[int, Array], size: Array) -> Array:
        if not self.stack:
            return _solve(x, basis, size)
        return jax.vmap(_solve)(x.reshape(self.stack), basis, size).ravel()


def _statistics(y: Array) -> Array | list[Array]:
    return _grams(y) if y.ndim > 1 and y.size else _squared(y)


def _grams(y: Array) -> list[Array]:
    """For each axis, the mean products of the slices of `y`: all pairs, or just the squares."""
    layout = jax.typeof(y).sharding
    whole = layout.update(spec=PartitionSpec()) if any(layout.spec) else None

    def gram(axis: int) -> Array:
        others = tuple(i for i in range(y.ndim) if i != axis)
        length, samples = y.shape[axis], y.size // y.shape[axis]
        # Too few samples would give a singular matrix, and a split axis would be gathered.
        if length > min(_LONGEST_DENSE_AXIS, samples * _PROBES // 2) or layout.spec[axis]:
            return jnp.mean(_squared(y), others)
        axes = (others, others), ((), ())
        return lax.dot_general(y, y.conj(), axes, "highest", out_sharding=whole) / samples

    return list(map(gram, range(y.ndim)))


def _diagonalize(factors: Array | list[Array]) -> tuple[dict[int, Array], Array]:
    """The eigenvectors of the dense factors, by axis, and the block's eigenvalues."""
    if not isinstance(factors, list):
        return {}, jnp.sqrt(factors)
    basis, roots = {}, []
    for axis, values in enumerate(factors):
        if values.ndim == 2:
            values, basis[axis] = lapack.eigh(values)
            values = jnp.maximum(values, epsilon(values) * values[-1])
        if axis:  # Every factor has the block's mean, which must count only once.
            mean = jnp.mean(values)
            values = jnp.where(mean > 0, values / mean, 1)
        others = tuple(i for i in range(len(factors)) if i != axis)
        roots.append(jnp.expand_dims(jnp.sqrt(values), others))
    return basis, functools.reduce(operator.mul, roots)


def _solve(x: Array, basis: dict[int, Array], size: Array) -> Array:
    for axis, vectors in basis.items():
        x = _apply_along(axis, vectors.conj().T, x)
    x = _divide(x, size)
    for axis, vectors in basis.items():
        x = _apply_along(axis, vectors, x)
    return x


def _apply_along(axis: int, matrix: Array, x: Array) -> Array:
    if axis == x.ndim - 1:
        return jnp.tensordot(x, matrix, (axis, 1), precision="highest")
    return jnp.moveaxis(jnp.tensordot(matrix, x, (1, axis), precision="highest"), 0, axis)


def damped(sizes: Vector, damping: Array, space: Space) -> Vector:
    floor = damping + epsilon(sizes) * space.max_abs(sizes)
    floor = jnp.where(floor > 0, floor, 1)
    return jax.tree.map(lambda size: size + cast(floor, size.dtype), sizes)


def _squared(y: Array) -> Array:
    return jnp.square(jnp.abs(y))


def _divide(x: Array, size: Array) -> Array:
    return x / cast(size, x.dtype)
