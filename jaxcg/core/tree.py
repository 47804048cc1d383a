"""Elementwise algebra on pytrees of arrays, taken as vectors."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad
from jax.typing import ArrayLike

from jaxcg.core.dtypes import cast
from jaxcg.core.records import Vector

T = TypeVar("T")


def zeros_like(v: Vector) -> Vector:
    return jax.tree.map(jnp.zeros_like, v)


def zeros_of_type(aval: Any) -> Array:
    return jnp.zeros(aval.shape, aval.dtype) if _is_key(aval) else ad.zeros_like_aval(aval)


def _is_key(x: Any) -> bool:
    return hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def conj(v: Vector) -> Vector:
    return jax.tree.map(jnp.conj, v)


def add(u: Vector, v: Vector) -> Vector:
    return jax.tree.map(jnp.add, u, v)


def subtract(u: Vector, v: Vector) -> Vector:
    return jax.tree.map(jnp.subtract, u, v)


def scale(a: ArrayLike, v: Vector) -> Vector:
    return jax.tree.map(lambda x: cast(a, x.dtype) * x, v)


def multiply(weights: Vector, v: Vector) -> Vector:
    """Entry by entry, in the dtypes of `v`."""
    return jax.tree.map(lambda w, x: cast(w, x.dtype) * x, weights, v)


def add_scaled(u: Vector, a: ArrayLike, v: Vector) -> Vector:
    """u + a v."""
    return add(u, scale(a, v))


def where(condition: Array, u: T, v: T) -> T:
    def choose(x: Any, y: Any) -> Array:
        return lax.select(condition, x, y) if _is_key(x) else jnp.where(condition, x, y)

    return jax.tree.map(choose, u, v)


def select(condition: Array, u: T, v: T) -> T:
    """`where` for leaves of equal types, which is quicker to trace."""
    return jax.tree.map(lambda x, y: lax.select(condition, x, y), u, v)


def nan_where(condition: Array, v: Vector) -> Vector:
    """Replaces v by NaN where `condition` holds. Its axes are the leading ones of each leaf."""

    def with_nan(x: Array) -> Array:
        return jnp.where(along_leading_axes(condition, x), cast(np.nan, x.dtype), x)

    with jax.debug_nans(False):  # It would flag the NaN even where it is not selected.
        return jax.tree.map(with_nan, v)


def along_leading_axes(a: Array, x: Array) -> Array:
    return jnp.expand_dims(a, tuple(range(a.ndim, x.ndim)))
