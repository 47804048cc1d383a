"""Loops and branches that work well under `shard_map` and `vmap`.

A *lane* is one of the problems in a `vmap`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcg.core import stacks
from jaxcg.core.records import record, static
from jaxcg.core.sharding import in_shard_map, on_common_mesh, vary, varying_axes

T = TypeVar("T")


def while_loop(proceed: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, for a carry that may start equal on all shards and then differ."""
    start = on_common_mesh(start)
    if not in_shard_map():
        return lax.while_loop(proceed, body, start)

    # The carry's type cannot change, so find all the axes along which it will come to vary.
    leaves, structure = jax.tree.flatten(start)
    while True:
        carry = jax.tree.unflatten(structure, leaves)
        test, *results = jax.make_jaxpr(lambda s: (proceed(s), body(s)))(carry).out_avals
        wanted = [varying_axes(test) | varying_axes(result) for result in results]
        if all(axes <= varying_axes(x) for x, axes in zip(leaves, wanted, strict=True)):
            break
        leaves = list(map(vary, leaves, wanted))

    def typed_body(state: T) -> T:
        return jax.tree.unflatten(
            structure, map(vary, jax.tree.leaves(body(state)), map(varying_axes, leaves))
        )

    return lax.while_loop(proceed, typed_body, carry)


def only_if(needed: Array, change: Callable[[T], T], value: T) -> T:
    """Applies `change` if `needed`. Under `vmap` it costs nothing unless some lane needs it."""

    def once(state: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.zeros_like(needed), change(state[1])

    return while_loop(lambda state: state[0], once, (needed, value))[1]


def cond_any_lane(needed: Array, change: Callable[[T], T], value: T) -> T:
    """As `only_if`, but as a branch, which suits work that is seldom needed.

    `only_if` is a loop, and XLA moves whatever is invariant out of a loop, where it always runs.
    """
    if in_shard_map():  # Only a loop finds the axes over which its results vary.
        return only_if(needed, change, value)

    def where_needed(value: T) -> T:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), change(value), value)

    return lax.cond(any_lane(needed), where_needed, lambda value: value, on_common_mesh(value))


@custom_vmap
def any_lane(flag: Array) -> Array:
    """`flag`; under `vmap`, whether it holds in any lane.

    As a loop's test it spares the copy of the whole carry that JAX makes in each
    iteration to freeze finished lanes. The body must then leave those unchanged.
    """
    return flag


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flag)), False


@record
class Lane:
    """One lane of `vmap_with_gather`, which must be the innermost `vmap` wherever this is used.

    JAX's collectives cannot name the axis of a `vmap` inside `shard_map`, so a batching rule does
    the gathering.
    """

    index: Array
    count: int = static()

    def gathered(self, v: T) -> T:
        """The stack of every lane's `v`. What is computed from it is computed once."""

        count = self.count  # JAX keeps the rule, which must not keep the tracer in `self`.

        def repeated(x: Array) -> Array:
            return lax.broadcast(x, (count,))

        # The index always has the axis, so the rule runs even if v is the same in all lanes.
        gather = custom_vmap(lambda index, v: jax.tree.map(repeated, v))

        @gather.def_vmap
        def unmapped(size: int, batched: Any, index: Array, v: T) -> tuple[T, Any]:
            stack = jax.tree.map(lambda x, mapped: x if mapped else repeated(x), v, batched[1])
            return stack, jax.tree.map(lambda _: False, stack)

        return gather(self.index, v)

    def own(self, rows: Array) -> Array:
        return stacks.row(rows, self.index)


def vmap_with_gather(function: Callable[..., T], count: int, *stacked: Any) -> T:
    """Calls `function(lane, *rows)` under a `vmap` whose lanes can see each other."""
    # The axis has a name so that a solve inside it does not split the lanes into groups.
    lanes = Lane(lax.iota(np.int32, count), count)
    return jax.vmap(function, axis_name="jaxcg lanes")(lanes, *stacked)
