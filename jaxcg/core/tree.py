"""Elementwise algebra on pytrees of arrays, taken as vectors."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad
from jax.typing import ArrayLike, DTypeLike

from jaxcg.core.loops import on_own_mesh

Vector = Any  # A pytree of real or complex arrays.
T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """Marks a field of a `record` as part of its structure, not a leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Makes a class a frozen dataclass and a pytree."""
    frozen = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(frozen)


def is_complex(v: Vector) -> bool:
    return any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in jax.tree.leaves(v))


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """The dtype in which a leaf is accumulated: float32 for half precision."""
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
    return jax.tree.map(lambda x: cast(x, working_dtype(x.dtype)), v)


def round_to(v: Vector, dtypes: tuple[np.dtype, ...]) -> Vector:
    """Rounds widened leaves to values that their own `dtypes` can hold."""

    def rounded(x: Array, dtype: np.dtype) -> Array:
        if x.dtype == dtype:
            return x
        # XLA may drop a pair of casts that nothing separates.
        return cast(lax.optimization_barrier(cast(x, dtype)), x.dtype)

    leaves, structure = jax.tree.flatten(v)
    return jax.tree.unflatten(structure, map(rounded, leaves, dtypes))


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


def nan_where(condition: Array, v: Vector) -> Vector:
    """NaN where `condition`, which covers the leading axes of each leaf, holds."""

    def spoil(x: Array) -> Array:
        return jnp.where(_along_leading_axes(condition, x), cast(np.nan, x.dtype), x)

    return jax.tree.map(spoil, v)


def _along_leading_axes(a: Array, x: Array) -> Array:
    return jnp.expand_dims(a, tuple(range(a.ndim, x.ndim)))


@on_own_mesh
def stack_like(v: Vector, count: int, fill: float = 0.0) -> Vector:
    """Room for `count` vectors like `v`, along a new leading axis."""
    return jax.tree.map(lambda x: lax.broadcast(jnp.full_like(x, fill), (count,)), v)


def row(stack: Vector, index: ArrayLike) -> Vector:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, 0, False), stack)


def set_row(stack: T, index: Array, v: Vector, enabled: ArrayLike = True) -> T:
    """Stores `v` in a stack, unless not `enabled` or past its end."""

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
    return jax.tree.map(lambda x: cast(_along_leading_axes(weights, x), x.dtype) * x, stack)


def exponent(x: Array) -> Array:
    """floor(log2 |x|), kept where both 2**e and 2**-e are normal numbers."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(lax.abs(x), np.dtype(f"int{info.bits}"))
    biased = cast(lax.shift_right_logical(bits, bits.dtype.type(info.nmant)), np.int32)
    return _normal_range(lax.add(biased, np.int32(info.minexp - 1)), info)


def power_of_two(power: Array, dtype: DTypeLike) -> Array:
    """2**power, saturating. Scaling by it changes the range of a result, and no digit."""
    info = jnp.finfo(dtype)
    biased = lax.sub(_normal_range(power, info), np.int32(info.minexp - 1))
    bits = cast(biased, np.dtype(f"int{info.bits}"))
    return lax.bitcast_convert_type(lax.shift_left(bits, bits.dtype.type(info.nmant)), dtype)


def _normal_range(power: Array, info: Any) -> Array:
    return lax.clamp(np.int32(info.minexp), power, np.int32(-info.minexp))


def shift(v: Vector, power: Array) -> Vector:
    """v times 2**power."""
    factor = power_of_two(power, scalar_dtype(v))

    def shifted(x: Array) -> Array:
        # In the widest dtype, since the factor may be beyond the range of a narrow leaf.
        wide = common_dtype(x.dtype, factor.dtype)
        return cast(cast(factor, wide) * cast(x, wide), x.dtype)

    return jax.tree.map(shifted, v)


def common_dtype(first: DTypeLike, second: DTypeLike) -> np.dtype:
    """The promoted dtype, also where the user has made promotion strict."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.promote_types(first, second)


def complex_dtype(dtype: DTypeLike) -> np.dtype:
    return common_dtype(dtype, np.complex64)
