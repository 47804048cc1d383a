"""Remembered directions: the preconditioner they give, and which of them to keep."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._xla import lapack
from jaxcg.core import scaling, stacks, tree
from jaxcg.core.dtypes import cast, cast_like, epsilon, is_complex, widen
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.frontend import checks
from jaxcg.operators.products import Product


class Memory(NamedTuple):
    """What `recycled_cg` carries from one solve to the next.

    The two fields are stored format 1, which every later release reads. Each is a pytree
    like the vectors, with a leading axis of slots. A slot of zeros is empty.

    Attributes:
        directions: Conjugate directions d, each with d.Ad = 1.
        products: A d for each of them.

    Called on a vector, it applies its approximate inverse of A, which takes A d to d.

    >>> import jax.numpy as jnp, jaxcg
    >>> A = jnp.array([[4.0, 1.0], [1.0, 3.0]])
    >>> D = jaxcg.conjugate_basis(A, jnp.eye(2))
    >>> memory = jaxcg.Memory(directions=D, products=D @ A)
    >>> [round(11 * entry) for entry in memory(jnp.array([1.0, 2.0])).tolist()]
    [1, 7]
    """

    directions: Vector
    products: Vector

    def __call__(self, v: Vector, *, axis_name: Hashable | None = None) -> Vector:
        space, v = Space.over(axis_name), checks.as_vector(v, "v")
        memory = checked(self, v, "v")
        v = cast_like(v, memory.directions)
        return inverse(memory, None, typical_scale(memory, None, space), space)(v)


Memory.__module__ = "jaxcg"  # So that pickles do not depend on the name of this file.


def empty_memory(like: Vector, size: int) -> Memory:
    """A `Memory` with room for `size` directions like the vector `like`.

    >>> import jax.numpy as jnp, jaxcg
    >>> jaxcg.empty_memory(jnp.ones(100), 8).directions.shape
    (8, 100)
    """
    like, size = widen(checks.as_vector(like, "like")), checks.as_count(size, "size", 1)
    return Memory(stacks.stack_like(like, size), stacks.stack_like(like, size))


def slots(stack: Vector) -> int:
    return len(jax.tree.leaves(stack)[0])


def checked(memory: Memory, like: Vector, like_name: str) -> Memory:
    """Checks that `memory` holds vectors like `like`, and returns it as arrays."""
    if not isinstance(memory, Memory):
        raise TypeError(
            "memory must come from jaxcg.empty_memory, info.memory or jaxcg.Memory; "
            f"got {type(memory).__name__}."
        )
    memory = Memory(*(as_stack(x, f"memory.{name}") for name, x in memory._asdict().items()))
    checks.check_like(memory.products, "memory.products", memory.directions, "memory.directions")
    row = jax.eval_shape(lambda: stacks.row(memory.directions, 0))
    checks.check_like(row, "a row of memory.directions", like, like_name)
    for stored, x in zip(jax.tree.leaves(row), jax.tree.leaves(like), strict=True):
        if is_complex(stored) != is_complex(x):
            raise TypeError(
                f"memory holds {stored.dtype} where the solve needs {x.dtype}. Make it with "
                "empty_memory from a vector like the solution."
            )
    return memory


def as_stack(stack: Vector, name: str) -> Vector:
    """Checks that `stack` holds vectors along a leading axis, which all leaves share."""
    stack = checks.as_vector(stack, name)
    shapes = [x.shape for x in jax.tree.leaves(stack)]
    if not all(shape and shape[0] and shape[0] == shapes[0][0] for shape in shapes):
        raise ValueError(
            f"{name} must stack vectors along a leading axis, of one length in every leaf and "
            f"not empty; got shapes {shapes}."
        )
    return stack


def has_phase(v: Vector) -> bool:
    """Whether vectors can be combined with complex weights."""
    return all(map(is_complex, jax.tree.leaves(v)))


def row_inners(left: Vector, right: Vector, space: Space) -> Array:
    return jax.vmap(space.inner)(left, right)


def inverse(memory: Memory, M: Product | None, scale: Array, space: Space) -> Product:
    """The block BFGS update of `scale * M`: V^H (scale M) V + D D^H, with V = I - AD D^H.

    In this form it is positive definite whatever the memory holds.
    """
    D, AD = memory
    phase = has_phase(D)

    def apply(r: Vector) -> Vector:
        known = space.project(D, r, phase)
        rest = tree.subtract(r, stacks.combine(known, AD))
        z = tree.scale(scale, rest if M is None else M(rest))
        return tree.add(z, stacks.combine(known - space.project(AD, z, phase), D))

    return apply


def typical_scale(memory: Memory, M: Product | None, space: Space) -> Array:
    """The factor that makes M about as large as the inverse of A on the memory."""
    images = memory.products if M is None else jax.vmap(M)(memory.products)
    values = row_inners(memory.products, images, space)
    total = jnp.sum(values)
    count = cast(jnp.sum(values > 0), total.dtype)
    return jnp.where(total > 0, count, 1) / jnp.where(total > 0, total, 1)


def conjugated(pairs: Memory, space: Space) -> Memory:
    """A conjugate basis of the same span, without dependent, indefinite or NaN directions."""
    curvatures = row_inners(*pairs, space)
    usable = (curvatures > 0) & jnp.isfinite(curvatures)
    pairs = jax.vmap(lambda ok, pair: tree.where(ok, pair, tree.zeros_like(pair)))(usable, pairs)
    pairs = stacks.scale_rows(lax.rsqrt(jnp.where(usable, curvatures, 1)), pairs)
    basis, _ = _whiten(space.gram(pairs[0], pairs[1], has_phase(pairs)))
    return stacks.combine(basis.T, pairs)


def _whiten(gram: Array) -> tuple[Array, Array]:
    """Columns Y with Y^H gram Y = I, and which of them exist; the others are zero."""
    values, vectors = lapack.eigh(gram)
    # Well above rounding, since the weights also magnify the errors in stored products.
    exists = values > epsilon(values) ** (1 / 3)
    weights = jnp.where(exists, lax.rsqrt(values), 0)
    return stacks.scale_rows(weights, vectors.T).T, exists


def most_helpful(pool: Memory, size: int, M: Product | None, space: Space) -> Memory:
    """The best `size` directions in the span of `pool`, whose first `size` are the old ones.

    They are Ritz vectors of M A from both ends of its spectrum, chosen so that the remaining
    eigenvalues have the least condition number.
    """
    phase = has_phase(pool)
    gram = space.gram(*pool, phase)
    basis, exists = _whiten(gram)

    def in_range(stack: Vector) -> Vector:
        return scaling.shift(stack, -scaling.exponent(space.max_abs(stack)))

    products = in_range(pool.products)
    images = products if M is None else in_range(jax.vmap(M)(products))
    reduced = _dot(basis.conj().T, _dot(space.gram(products, images, phase), basis))
    # Missing directions get a negative value, and so come first.
    marks = jnp.diag(jnp.where(exists, 0, -abs(reduced).max()))
    values, rotation = lapack.eigh(reduced + cast(marks, reduced.dtype))
    ritz = _dot(basis, rotation)
    missing = jnp.sum(~exists, dtype=jnp.int32)
    # The share of each Ritz vector that lies outside the old directions.
    novelty = 1 - jnp.sum(abs(_dot(gram[:size], ritz)) ** 2, axis=0)
    kept = _ends(values, novelty, missing, size)
    weights = jnp.where((kept >= missing)[:, None], ritz.T[kept], 0)
    return stacks.combine(jnp.where(jnp.isfinite(weights).all(), weights, 0), pool)


def _ends(values: Array, novelty: Array, missing: Array, size: int) -> Array:
    """The indices of `size` ascending values that leave out one narrow window of the rest."""
    count = len(values)
    index = lax.iota(jnp.int32, count)
    logs = jnp.log(jnp.maximum(values, epsilon(values) * values[-1]))
    # The spectrum that is still unknown lies where the new directions do, so the window is
    # measured from there: a tight cluster of outliers is narrow too, but worth keeping.
    mass = jnp.cumsum(jnp.where(index >= missing, jnp.maximum(novelty, 0), 0))
    centre = logs[jnp.argmax(mass >= mass[-1] / 2)]
    width = jnp.maximum(count - missing - size, 0)
    last = logs[jnp.clip(index + width - 1, 0, count - 1)]
    spread = jnp.maximum(last, centre) - jnp.minimum(logs, centre)
    possible = (index >= missing) & (index + width <= count)
    first = lax.argmin(jnp.where(possible, spread, jnp.inf), 0, jnp.int32)
    kept = lax.iota(jnp.int32, size) + (count - size - width)
    return jnp.where(kept < first, kept, kept + width)


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
