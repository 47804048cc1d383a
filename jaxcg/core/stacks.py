"""Several vectors, stacked along a leading axis of each leaf."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg.core.dtypes import cast, is_complex
from jaxcg.core.records import Vector
from jaxcg.core.sharding import on_own_mesh
from jaxcg.core.tree import along_leading_axes

T = TypeVar("T")


@on_own_mesh
def stack_like(v: Vector, count: int, fill: float = 0.0) -> Vector:
    """Room for `count` vectors like `v`, along a new leading axis."""
    return jax.tree.map(lambda x: lax.broadcast(jnp.full_like(x, fill), (count,)), v)


def row(stack: Vector, index: ArrayLike) -> Vector:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, 0, False), stack)


def set_row(stack: T, index: Array, v: Vector, enabled: ArrayLike = True) -> T:
    """Stores `v` in row `index`. Nothing changes if that is past the end, or not `enabled`."""

    def store(rows: Array, x: Array) -> Array:
        fits = enabled & (index < rows.shape[0])
        x = jnp.where(fits, cast(x, rows.dtype), row(rows, index))
        return lax.dynamic_update_index_in_dim(rows, x, index, 0)

    return jax.tree.map(store, stack, v)


def combine(weights: Array, stack: Vector) -> Vector:
    """The sum of the stacked vectors times `weights` (a matrix gives a new stack)."""

    def weighted(rows: Array) -> Array:
        w = weights if is_complex(rows) else weights.real
        return jnp.tensordot(cast(w, rows.dtype), rows, 1, precision="highest")

    return jax.tree.map(weighted, stack)


def scale_rows(weights: Array, stack: Vector) -> Vector:
    return jax.tree.map(lambda x: cast(along_leading_axes(weights, x), x.dtype) * x, stack)
