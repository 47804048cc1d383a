"""A `vmap` that keeps the lanes along the last axis of every array.

There a CPU takes several lanes with each instruction, however short their vectors are.
JAX's own rules move that axis to the front, so this evaluates the jaxpr itself, and leaves
them the operations that cost little. An array has lanes if it has one axis more than its
variable.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from jaxcg._jax.jaxprs import bind, evaluate, types_of
from jaxcg._xla.one_kernel import ELEMENTWISE


def run_lanes_last(program: Any, inputs: Sequence[Any], lanes: int) -> list[Array]:
    """The results of a closed jaxpr, all with that many `lanes`."""
    results = _evaluate(program, inputs, lanes)
    return [_spread(x, t, lanes) for x, t in zip(results, program.out_avals, strict=True)]


def _evaluate(program: Any, inputs: Sequence[Any], lanes: int) -> list[Any]:
    return evaluate(program, inputs, functools.partial(_apply, lanes=lanes))


def _apply(op: JaxprEqn, inputs: list[Any], lanes: int) -> Sequence[Any]:
    name, (*types, result) = op.primitive.name, types_of(op)[: len(inputs) + 1]
    axes = [-1 if np.ndim(x) > t.ndim else None for x, t in zip(inputs, types, strict=True)]

    def spread(shape: tuple[int, ...] | None = None) -> list[Array]:
        return [_spread(x, t, lanes, shape) for x, t in zip(inputs, types, strict=True)]

    if not any(axes):
        return bind(op, *inputs)
    if name == "jit":
        return _evaluate(op.params["jaxpr"], inputs, lanes)
    if name in ELEMENTWISE and all(t.ndim in (0, result.ndim) for t in types):
        return bind(op, *spread(result.shape))
    if name == "dot_general" and (product := _product(op, *spread())) is not None:
        return [product]
    if name == "reduce_max" and not result.ndim:
        return [_largest(inputs[0].reshape(-1, lanes))]
    if name == "while" and (carry := _loop(op, inputs, lanes)) is not None:
        return carry
    return jax.vmap(functools.partial(bind, op), axes, -1)(*inputs)


def _spread(x: Any, like: Any, lanes: int, shape: tuple[int, ...] | None = None) -> Array:
    """The value of a variable of type `like`, with lanes and broadcast to `shape`."""
    shape = like.shape if shape is None else shape
    kept = (*range(like.ndim), len(shape))[: np.ndim(x)]
    return lax.broadcast_in_dim(jnp.asarray(x, like.dtype), (*shape, lanes), kept)


def _product(op: JaxprEqn, left: Array, right: Array) -> Array | None:
    """An inner product, or that of a matrix and a vector."""
    (in_left, in_right), (batch, _) = op.params["dimension_numbers"]
    if left.shape == right.shape and in_left == in_right == tuple(range(left.ndim - 1)):
        return jnp.sum(left * right, axis=in_left)
    if batch or len(in_left) != 1 or min(left.ndim, right.ndim) != 2:
        return None
    matrix, v, (axis,) = (left, right, in_left) if right.ndim == 2 else (right, left, in_right)
    # Unrolled, since XLA would take the lanes of a sum one by one.
    columns = (lax.index_in_dim(matrix, j, axis, keepdims=False) for j in range(len(v)))
    terms = (x * lax.broadcast(v[j], x.shape[:-1]) for j, x in enumerate(columns))
    return functools.reduce(lax.add, terms)


def _largest(rows: Array) -> Array:
    # In a loop, or XLA would compute a residual inside the reduction, lane by lane.
    return lax.scan(lambda peak, row: (lax.max(peak, row), None), rows[0], rows)[0]


def _loop(op: JaxprEqn, inputs: list[Any], lanes: int) -> list[Array] | None:
    """A loop that all lanes leave together, as they do if it tests `any_lane`."""
    test, body = op.params["cond_jaxpr"], op.params["body_jaxpr"]
    first = op.params["cond_nconsts"]
    second = first + op.params["body_nconsts"]
    spread = [_spread(x, v.aval, lanes) for x, v in zip(inputs, op.invars, strict=True)]

    def proceed(carry: list[Array]) -> Array:
        return jax.vmap(jaxpr_as_fun(test), -1, None)(*spread[:first], *carry)[0]

    def advance(carry: list[Array]) -> list[Array]:
        return run_lanes_last(body, [*inputs[first:second], *carry], lanes)

    try:
        jax.eval_shape(proceed, spread[second:])
    except ValueError:  # The test differs between lanes.
        return None
    return lax.while_loop(proceed, advance, spread[second:])
