"""A `vmap` that keeps the lanes (the members of the batch) along the last axis of every array.

A CPU then handles several lanes with each instruction, however short their vectors are. JAX's own
batching rules move that axis to the front. So this file evaluates the jaxpr itself, and leaves
only cheap operations to those rules. A value is batched if it has one more axis than its type in
the jaxpr.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxcg._jax.jaxprs import bind, evaluate, operations, types_of
from jaxcg._jax.primitives import VmapLevel
from jaxcg._xla.one_kernel import ELEMENTWISE, one_kernel


def longest_axis(program: Any) -> int:
    """The length of the longest axis of any array in a jaxpr."""
    return max((n for op in operations(program) for x in types_of(op) for n in x.shape), default=0)


def vmap_lanes_last(
    function: Callable[[list[Array]], Any], level: VmapLevel, like: list[Array], lanes: int
) -> Callable[[list[Array]], Any] | None:
    """Vectorises `function` over `lanes` lanes, or returns None if that cannot be one kernel.

    `like` holds example inputs, and `level` says which are batched. The returned function takes
    and returns the batch axis first, as under `vmap`.
    """

    def run(inputs: list[Array]) -> Any:
        one_lane = level.map(lambda x: x[..., 0], inputs)
        program, shapes = jax.make_jaxpr(function, return_shape=True)(one_lane)
        results = run_lanes_last(program, inputs, lanes)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def transposed(inputs: list[Array]) -> list[Array]:
        return level.map(lambda x: jnp.moveaxis(x[:lanes], 0, -1), inputs)

    if (kernel := one_kernel(run, transposed(like))) is None:
        return None
    return lambda inputs: jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), kernel(transposed(inputs)))


def run_lanes_last(program: Any, inputs: Sequence[Any], lanes: int) -> list[Array]:
    """Evaluates a closed jaxpr. Each result has a last axis of that many `lanes`."""
    results = _evaluate(program, inputs, lanes)
    return [_with_lanes(x, t, lanes) for x, t in zip(results, program.out_avals, strict=True)]


def _evaluate(program: Any, inputs: Sequence[Any], lanes: int) -> list[Any]:
    return evaluate(program, inputs, functools.partial(_apply, lanes=lanes))


def _apply(op: JaxprEqn, inputs: list[Any], lanes: int) -> Sequence[Any]:
    """The batching rules: returns the results of one equation."""
    name = op.primitive.name
    *types, result = types_of(op)[: len(inputs) + 1]  # Of the inputs, and of the first result.
    axes = [-1 if np.ndim(x) > t.ndim else None for x, t in zip(inputs, types, strict=True)]

    def broadcast(shape: tuple[int, ...] | None = None) -> list[Array]:
        return [_with_lanes(x, t, lanes, shape) for x, t in zip(inputs, types, strict=True)]

    if not any(axes):  # No input is batched.
        return bind(op, *inputs)
    if name == "jit":
        return _evaluate(op.params["jaxpr"], inputs, lanes)
    if name in ELEMENTWISE and all(t.ndim in (0, result.ndim) for t in types):
        return bind(op, *broadcast(result.shape))
    if name == "dot_general" and (product := _product(op, *broadcast())) is not None:
        return [product]
    if name == "reduce_max" and not result.ndim:
        return [_largest(inputs[0].reshape(-1, lanes))]
    if name == "while" and (carry := _loop(op, inputs, lanes)) is not None:
        return carry
    if name == "cond" and axes[0] is None:
        paths = [functools.partial(run_lanes_last, x, lanes=lanes) for x in op.params["branches"]]
        return lax.switch(inputs[0], paths, inputs[1:])
    if name == "custom_vmap_call":
        # Keep an unbatched result, such as that of `any_lane`, unbatched. A batched one raises.
        with contextlib.suppress(ValueError):
            return jax.vmap(functools.partial(bind, op), axes, None)(*inputs)
    return jax.vmap(functools.partial(bind, op), axes, -1)(*inputs)


def _with_lanes(x: Any, like: Any, lanes: int, shape: tuple[int, ...] | None = None) -> Array:
    """Broadcasts `x`, batched or not, to `(*shape, lanes)`. `like` is its type in one lane."""
    shape = like.shape if shape is None else shape
    kept = (*range(like.ndim), len(shape))[: np.ndim(x)]
    return lax.broadcast_in_dim(jnp.asarray(x, like.dtype), (*shape, lanes), kept)


def _product(op: JaxprEqn, left: Array, right: Array) -> Array | None:
    """Computes an inner product or a matrix-vector product. Returns None for any other."""
    (in_left, in_right), (batch, _) = op.params["dimension_numbers"]
    if left.shape == right.shape and in_left == in_right == tuple(range(left.ndim - 1)):
        return jnp.sum(left * right, axis=in_left)
    if batch or len(in_left) != 1 or min(left.ndim, right.ndim) != 2:
        return None
    matrix, v, (axis,) = (left, right, in_left) if right.ndim == 2 else (right, left, in_right)
    # The sum is written out, since XLA would run a reduction one lane at a time.
    columns = (lax.index_in_dim(matrix, j, axis, keepdims=False) for j in range(len(v)))
    terms = (x * lax.broadcast(v[j], x.shape[:-1]) for j, x in enumerate(columns))
    return functools.reduce(lax.add, terms)


def _largest(rows: Array) -> Array:
    """`rows.max(axis=0)`, as a loop."""
    # XLA would fuse a reduction with the code that computes `rows`, and run it one lane at a time.
    return lax.scan(lambda peak, row: (lax.max(peak, row), None), rows[0], rows)[0]


def _loop(op: JaxprEqn, inputs: list[Any], lanes: int) -> list[Array] | None:
    """Runs a `while` whose condition is unbatched, as `any_lane` makes it. Else returns None."""
    # The inputs are the constants of the condition, then those of the body, then the carry.
    first = op.params["cond_nconsts"]
    second = first + op.params["body_nconsts"]
    start = [_with_lanes(x, v.aval, lanes) for x, v in zip(inputs, op.invars, strict=True)][second:]

    def proceed(carry: list[Array]) -> Array:
        return _evaluate(op.params["cond_jaxpr"], [*inputs[:first], *carry], lanes)[0]

    def advance(carry: list[Array]) -> list[Array]:
        return run_lanes_last(op.params["body_jaxpr"], [*inputs[first:second], *carry], lanes)

    return None if jax.eval_shape(proceed, start).ndim else lax.while_loop(proceed, advance, start)
