"""Compiles a small program, with its loops, as one CPU kernel.

XLA otherwise launches each operation of a loop by itself, which for short vectors takes longer
than the arithmetic. jax 0.12 compiles a small loop as one kernel by itself. jax 0.10 does so for a
call marked `xla_cpu_small_call`, but then fails on any operation that XLA hands to a runtime
library, such as a matrix product or a long sum. So this file lists the safe operations.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn

from jaxcg._jax.jaxprs import equations, operations, types_of
from jaxcg._xla import backend

T = TypeVar("T")

_LARGEST_ARRAY = 2**16  # Work on more entries is worth sharing between threads.

ELEMENTWISE = frozenset({
    "abs", "add", "add_any", "and", "bitcast_convert_type", "clamp", "convert_element_type",
    "div", "eq", "exp", "ge", "gt", "integer_pow", "is_finite", "le", "lt", "max", "min", "mul",
    "ne", "neg", "not", "or", "rsqrt", "select_n", "shift_left", "shift_right_arithmetic",
    "shift_right_logical", "sign", "sqrt", "square", "stop_gradient", "sub", "xor",
})  # fmt: skip
_DATA_MOVEMENT = frozenset({
    "broadcast_in_dim", "concatenate", "iota", "optimization_barrier", "pad", "pvary", "reshape",
    "reshard", "rev", "slice", "split", "squeeze", "stack", "transpose", "unstack",
})  # fmt: skip
_REDUCTIONS = frozenset({"reduce_and", "reduce_max", "reduce_or", "reduce_sum"})
_CALLS = frozenset({"cond", "custom_jvp_call", "custom_vmap_call", "jit", "scan", "while"})
_DTYPES = frozenset(map(np.dtype, ("bool", "int32", "int64", "uint32", "float32", "float64")))


def suits_one_kernel(program: Any) -> bool:
    """Whether a closed jaxpr can be one kernel, and is small enough to gain by it."""
    if not backend.IS_TESTED or not _can_be_one_kernel(program):
        return False
    return all(x.size <= _LARGEST_ARRAY for op in operations(program) for x in types_of(op))


def one_kernel(function: Callable[[Any], T], like: Any) -> Callable[[Any], T] | None:
    """Returns `function` as one kernel for inputs such as `like`, or None if that is impossible.

    The function must close over no tracer.
    """
    function = jax.jit(function)  # So that it is traced only once.
    if not _can_be_one_kernel(jax.make_jaxpr(function)(like)):
        return None

    # XLA aborts if an input of the kernel is unused, so a dummy result holds the first entry of
    # each. The barriers keep XLA from folding a constant input, and JAX from dropping the dummy.
    @jax.jit
    def with_dummy_result(inputs: Any) -> tuple[T, Array]:
        firsts = (x[(slice(1),) * x.ndim].reshape(1) for x in jax.tree.leaves(inputs))
        return function(inputs), jnp.concatenate([x.astype(np.float32) for x in firsts])

    def with_attribute(inputs: Any) -> T:
        results = with_dummy_result(jax.tree.map(lax.optimization_barrier, inputs))
        # This marks the operation that produced `results`, which is the call above.
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(results)[0]

    return with_attribute if backend.USES_KERNEL_ATTRIBUTE else function


def _can_be_one_kernel(program: Any) -> bool:
    plain = not program.effects and all(map(_is_plain, program.in_avals))
    return plain and all(map(_needs_no_library, equations(program)))


def _is_plain(x: Any) -> bool:
    """Whether `x` is the type of a non-empty array with a static shape and a dtype in `_DTYPES`."""
    return getattr(x, "dtype", None) in _DTYPES and all(isinstance(n, int) and n for n in x.shape)


def _needs_no_library(op: JaxprEqn) -> bool:
    name, types = op.primitive.name, types_of(op)
    if not op.outvars or not all(map(_is_plain, types)):
        return False
    if name == "dot_general":
        return _multiplies_a_vector(op, *types)
    if name in _REDUCTIONS:
        return types[0].size <= backend.LONGEST_SUM
    if name == "bitcast_convert_type":
        return types[0].shape == types[1].shape
    return name in ELEMENTWISE or name in _DATA_MOVEMENT or name in _CALLS


def _multiplies_a_vector(op: JaxprEqn, left: Any, right: Any, result: Any) -> bool:
    """Whether a `dot_general` is a small inner product or matrix-vector product."""
    (summed, _), (batch, _) = op.params["dimension_numbers"]
    # Any other `precision` names a dot algorithm.
    ordinary = isinstance(op.params["precision"], tuple | None) and result.dtype.kind == "f"
    if batch or not ordinary or not left.dtype == right.dtype == result.dtype:
        return False
    longest = max(math.prod(left.shape[axis] for axis in summed), result.size)
    return len(summed) in (left.ndim, right.ndim) and longest <= backend.LONGEST_SUM
