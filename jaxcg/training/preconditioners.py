"""The "diagonal" and "kronecker" preconditioners, estimated anew in each step.

For random signs v, the product G v has second moment G^2. Each preconditioner estimates G^2 from
a few such products, and inverts its square root, which is positive even if G is indefinite.

Sources: Dauphin, de Vries and Bengio, "Equilibrated adaptive learning rates for non-convex
optimization" (2015); for one factor on each axis of a tensor, Gupta, Koren and Singer, "Shampoo:
Preconditioned stochastic tensor optimization" (2018).
"""

import functools
import operator
from collections.abc import Callable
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
_MAX_DENSE_AXIS = 512  # Beyond this an eigendecomposition in each step costs too much.


class Probing(NamedTuple):
    """What a preconditioner is estimated from. It acts on packed vectors, as G does."""

    G: Product
    like: Vector  # The parameters in working precision, not packed.
    packing: Packing
    space: Space
    seed: Array

    def mean(self, statistic: Callable[[Vector], Any]) -> Any:
        """The mean of `statistic(G(v))` over random signs v."""
        like, numbers = map(self.packing.pack, (self.like, entry_numbers(self.like)))

        def sample(key: Array) -> Any:
            return statistic(self.G(signs_like(key, like, numbers, self.space.axes)))

        return average(sample, tree.zeros_like(statistic(like)), _PROBES, self.seed)


def diagonal(probing: Probing, damping: Array) -> Product:
    """Divides each entry by the norm of its row of G, plus the damping."""
    squares = probing.mean(lambda y: jax.tree.map(squared, y))
    norms = add_damping(jax.tree.map(jnp.sqrt, squares), damping, probing.space)
    return lambda v: jax.tree.map(divide, v, norms)


def kronecker(probing: Probing, damping: Array) -> Product:
    """Approximates each leaf's block of G by a Kronecker product, with a factor for each axis.

    The factors of G^2 are then the Gram matrices of G v along those axes. Scalars and vectors get
    a diagonal block. Tensors of one shape that share a buffer are treated together, as a stack.
    """
    shapes = ((len(group), *probing.packing.shapes[group[0]]) for group in probing.packing.groups)
    stacks = [shape if shape[0] > 1 and len(shape) > 2 else None for shape in shapes]

    def moments(y: Array, stack: Any) -> Any:
        return jax.vmap(_moments)(y.reshape(stack)) if stack else _moments(y)

    def diagonalize(factors: Any, stack: Any) -> Any:
        return lax.map(_diagonalize, factors) if stack else _diagonalize(factors)

    def solve(x: Array, stack: Any, *eigen: Any) -> Array:
        return jax.vmap(_solve)(x.reshape(stack), *eigen).ravel() if stack else _solve(x, *eigen)

    factors = probing.mean(lambda y: list(map(moments, jax.tree.leaves(y), stacks)))
    bases, eigenvalues = zip(*map(diagonalize, factors, stacks), strict=True)
    eigenvalues = add_damping(eigenvalues, damping, probing.space)
    return lambda v: jax.tree.unflatten(
        jax.tree.structure(v), map(solve, jax.tree.leaves(v), stacks, bases, eigenvalues)
    )


PRECONDITIONERS = {"diagonal": diagonal, "kronecker": kronecker}


def _moments(y: Array) -> Array | list[Array]:
    """For a tensor, the Gram matrix along each axis, or just its diagonal. Otherwise, |y|^2."""
    if y.ndim < 2 or not y.size:
        return squared(y)
    layout = jax.typeof(y).sharding
    whole = layout.update(spec=PartitionSpec()) if any(layout.spec) else None

    def gram(axis: int) -> Array:
        others = tuple(i for i in range(y.ndim) if i != axis)
        length, samples = y.shape[axis], y.size // y.shape[axis]
        # Too few samples would give a singular matrix, and a split axis would be gathered.
        if length > min(_MAX_DENSE_AXIS, samples * _PROBES // 2) or layout.spec[axis]:
            return jnp.mean(squared(y), others)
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
        if axis:  # Every factor carries the scale of the block, which must count only once.
            mean = jnp.mean(values)
            values = jnp.where(mean > 0, values / mean, 1)
        others = tuple(i for i in range(len(factors)) if i != axis)
        roots.append(jnp.expand_dims(jnp.sqrt(values), others))
    return basis, functools.reduce(operator.mul, roots)


def _solve(x: Array, basis: dict[int, Array], eigenvalues: Array) -> Array:
    for axis, vectors in basis.items():
        x = _apply_along(axis, vectors.conj().T, x)
    x = divide(x, eigenvalues)
    for axis, vectors in basis.items():
        x = _apply_along(axis, vectors, x)
    return x


def _apply_along(axis: int, matrix: Array, x: Array) -> Array:
    if axis == x.ndim - 1:
        return jnp.tensordot(x, matrix, (axis, 1), precision="highest")
    return jnp.moveaxis(jnp.tensordot(matrix, x, (1, axis), precision="highest"), 0, axis)


def add_damping(eigenvalues: Vector, damping: Array, space: Space) -> Vector:
    """Adds the damping, and a little more so that no result is zero or lost in rounding."""
    floor = damping + epsilon(eigenvalues) * space.max_abs(eigenvalues)
    floor = jnp.where(floor > 0, floor, 1)
    return jax.tree.map(lambda x: x + cast(floor, x.dtype), eigenvalues)


def squared(y: Array) -> Array:
    return jnp.square(jnp.abs(y))


def divide(x: Array, y: Array) -> Array:
    return x / cast(y, x.dtype)
