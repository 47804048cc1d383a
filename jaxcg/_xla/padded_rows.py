"""Pads the rows of an operator's matrices with zeros, to a whole number of vector registers.

XLA's matrix-vector product takes the end of each row entry by entry if it fills no register. For
a matrix that stays in the cache, that can be half of the time.
"""

from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from jaxcg._jax.jaxprs import bind, evaluate, types_of
from jaxcg._jax.staging import Staged, stage
from jaxcg._xla import backend
from jaxcg.core.records import Vector

_MATRIX_TIMES_VECTOR = ((1,), (0,)), ((), ())


def with_padded_rows(A: Staged, like: Vector) -> Staged:
    """Returns the padded operator for vectors such as `like`, or `A` if no matrix would gain."""
    program = A.program.value
    constants = dict(zip(program.jaxpr.invars, A.constants, strict=False))
    matrices = {
        op.invars[0]: _padded(constants[op.invars[0]])
        for op in program.eqns
        if _leaves_a_remainder(op) and op.invars[0] in constants
    }
    if not matrices:
        return A

    def apply(op: JaxprEqn, inputs: list[Any]) -> Any:
        if _leaves_a_remainder(op) and op.invars[0] in matrices:
            return bind(op, matrices[op.invars[0]], _padded(inputs[1]))
        return bind(op, *inputs)

    def product(v: Vector) -> Vector:
        return A.output.unflatten(evaluate(program, [*A.constants, *jax.tree.leaves(v)], apply))

    return stage(product, like)


def _leaves_a_remainder(op: JaxprEqn) -> bool:
    """Whether this is a matrix-vector product whose rows would gain from padding."""
    if op.primitive.name != "dot_general" or isinstance(op.invars[0], Literal):
        return False
    matrix, v, _ = types_of(op)
    plain = (matrix.ndim, v.ndim, op.params["dimension_numbers"]) == (2, 1, _MATRIX_TIMES_VECTOR)
    return plain and v.size > backend.LONGEST_UNROLLED and v.size % _per_register(v) > 1


def _per_register(x: Any) -> int:
    return backend.REGISTER_BYTES // x.dtype.itemsize


def _padded(x: Array) -> Array:
    widths = [(0, 0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % _per_register(x), 0)]
    return lax.pad(x, np.zeros((), x.dtype), widths)
