"""The precision in which vectors are stored and in which they are worked on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcg.core.records import Vector


def is_complex(v: Vector) -> bool:
    return any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in jax.tree.leaves(v))


def is_inexact(x: Any) -> bool:
    return bool(jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact))


def inexact_leaves(values: Any) -> list[Any]:
    """The leaves that can have a derivative."""
    return [x for x in jax.tree.leaves(values) if is_inexact(x)]


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """The dtype that solvers compute in: float32 for half precision, else the same."""
    return np.dtype(np.float32 if jnp.finfo(dtype).bits < 32 else dtype)


def scalar_dtype(v: Vector) -> np.dtype:
    """The real dtype of inner products and step lengths."""
    widest = max(jnp.finfo(x.dtype).bits for x in jax.tree.leaves(v))
    return np.dtype(np.float64 if widest > 32 else np.float32)


def epsilon(v: Vector) -> float:
    return float(jnp.finfo(scalar_dtype(v)).eps)


def cast(x: Any, dtype: DTypeLike) -> Array:
    return lax.convert_element_type(x, dtype)


def cast_like(v: Vector, like: Vector) -> Vector:
    return jax.tree.map(lambda x, y: cast(x, y.dtype), v, like)


def widen(v: Vector) -> Vector:
    """Casts each leaf to its `working_dtype`."""
    return jax.tree.map(lambda x: cast(x, working_dtype(x.dtype)), v)


def round_to(v: Vector, dtypes: tuple[np.dtype, ...]) -> Vector:
    """Rounds widened leaves to values that their own `dtypes` can hold."""

    def rounded(x: Array, dtype: np.dtype) -> Array:
        if x.dtype == dtype:
            return x
        # Without the barrier, XLA may cancel the two casts.
        return cast(lax.optimization_barrier(cast(x, dtype)), x.dtype)

    leaves, structure = jax.tree.flatten(v)
    return jax.tree.unflatten(structure, map(rounded, leaves, dtypes))


def common_dtype(first: DTypeLike, second: DTypeLike) -> np.dtype:
    """The promoted dtype, also where the user has made promotion strict."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.promote_types(first, second)


def complex_dtype(dtype: DTypeLike) -> np.dtype:
    return common_dtype(dtype, np.complex64)
