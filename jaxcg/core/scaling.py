"""Scaling by powers of two, which avoids overflow and underflow and adds no rounding error."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcg.core.dtypes import cast, common_dtype, scalar_dtype
from jaxcg.core.records import Vector


def exponent(x: Array) -> Array:
    """e = floor(log2 |x|), clipped so that both 2**e and 2**-e are normal numbers."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(lax.abs(x), np.dtype(f"int{info.bits}"))
    biased = cast(lax.shift_right_logical(bits, bits.dtype.type(info.nmant)), np.int32)
    return _normal_range(lax.add(biased, np.int32(info.minexp - 1)), info)


def power_of_two(power: Array, dtype: DTypeLike) -> Array:
    """2**power, with the power clipped as in `exponent`."""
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


def shift_far(v: Vector, power: Array) -> Vector:
    """`shift` in two steps, for a factor that may itself be out of range."""
    half = power >> 1
    return shift(shift(v, half), power - half)
