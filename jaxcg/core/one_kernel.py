"""A small program, loops and all, as one kernel on a CPU.

XLA otherwise launches each operation of a loop by itself, which for short vectors takes
longer than the arithmetic. From jax 0.12 on it joins such loops unasked. Before that it
must be told, and then fails on whatever it would hand to a library. So only what is listed
here is joined.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn

from jaxcg.core.jaxprs import operations

T = TypeVar("T")

LONGEST_SUM = 4095  # Entries. XLA hands a reduction of more to a library.
_LARGEST_ARRAY = 2**16  # Entries. Work on more is worth sharing between threads.

ELEMENTWISE = frozenset({
    "abs", "add", "add_any", "and", "bitcast_convert_type", "clamp", "convert_element_type",
    "div", "eq", "exp", "ge", "gt", "integer_pow", "is_finite", "le", "lt", "max", "min", "mul",
    "ne", "neg", "not", "or", "rsqrt", "select_n", "shift_left", "shift_right_arithmetic",
    "shift_right_logical", "sign", "sqrt", "square", "stop_gradient", "sub",
})  # fmt: skip
_MOVES = frozenset({
    "broadcast_in_dim", "concatenate", "iota", "optimization_barrier", "pad", "pvary", "reshape",
    "reshard", "slice", "split", "squeeze", "transpose",
})  # fmt: skip
_REDUCTIONS = frozenset({"reduce_and", "reduce_max", "reduce_or", "reduce_sum"})
_DTYPES = frozenset(map(np.dtype, ("bool", "int32", "int64", "float32", "float64")))


def suits_one_kernel(program: Any) -> bool:
    """Whether a jaxpr can be one kernel, and is small enough to gain by it."""
    arrays = (x.aval for op in operations(program) for x in (*op.invars, *op.outvars))
    return can_be_one_kernel(program) and all(math.prod(x.shape) <= _LARGEST_ARRAY for x in arrays)


def can_be_one_kernel(program: Any) -> bool:
    if program.effects or not all(map(_is_plain, program.in_avals)):
        return False
    return all(map(_needs_no_library, operations(program)))


def as_one_kernel(function: Callable[[list[Array]], T], inputs: list[Array]) -> T:
    """`function(inputs)`, which `can_be_one_kernel` and closes over no tracer."""
    if jax.__version_info__ >= (0, 12):
        return function(inputs)

    def reading_all(inputs: list[Array]) -> tuple[T, Array]:
        # XLA aborts if the kernel has an input that it finds no use for.
        firsts = (lax.squeeze(x[(slice(1),) * x.ndim], range(x.ndim)) for x in inputs)
        return function(inputs), functools.reduce(lax.bitwise_or, map(_is_zero, firsts))

    results = jax.jit(reading_all)(inputs)
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(results)[0]  # Or JAX would drop the reading.


def _is_zero(x: Array) -> Array:
    return lax.eq(x, np.zeros((), x.dtype))


def _is_plain(x: Any) -> bool:
    """Whether a type is that of a real array of a known size, which is not empty."""
    return getattr(x, "dtype", None) in _DTYPES and all(isinstance(n, int) and n for n in x.shape)


def _needs_no_library(op: JaxprEqn) -> bool:
    name, types = op.primitive.name, [x.aval for x in (*op.invars, *op.outvars)]
    if not all(map(_is_plain, types)):
        return False
    sizes = [math.prod(x.shape) for x in types]
    if name == "dot_general":
        (summed, _), (batch, _) = op.params["dimension_numbers"]
        left, right, result = types
        if batch or not left.dtype == right.dtype == result.dtype:
            return False
        # With a vector on one side; XLA turns the thinner ones into reductions.
        is_thin = sizes[2] == 1 or min(sizes[:2]) == 1
        has_vector = len(summed) in (left.ndim, right.ndim)
        return has_vector and (max(sizes) if is_thin else min(sizes[:2])) <= LONGEST_SUM
    if name in _REDUCTIONS:
        return sizes[0] <= LONGEST_SUM
    return name in ELEMENTWISE or name in _MOVES
