"""`lax.while_loop`, made to suit `shard_map` and `vmap`."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def varying_axes(x: Any) -> frozenset[Hashable]:
    """The `shard_map` axes over which an array, or an abstract value, may differ."""
    aval = x if isinstance(x, jax.core.ShapedArray) else jax.typeof(x)
    return frozenset(aval.manual_axis_type.varying)


def vary(x: Array, axes: frozenset[Hashable]) -> Array:
    missing = axes - varying_axes(x)
    return lax.pcast(x, tuple(sorted(missing, key=str)), to="varying") if missing else x


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def while_loop(proceed: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, with the carry typed as varying wherever it comes to vary."""
    if not in_shard_map():
        return lax.while_loop(proceed, body, start)

    leaves, structure = jax.tree.flatten(start)
    while True:
        carry = structure.unflatten(leaves)
        test, *results = jax.make_jaxpr(lambda s: (proceed(s), body(s)))(carry).out_avals
        wanted = [varying_axes(test) | varying_axes(result) for result in results]
        if all(axes <= varying_axes(x) for x, axes in zip(leaves, wanted, strict=True)):
            break
        leaves = list(map(vary, leaves, wanted))

    def typed_body(state: T) -> T:
        return structure.unflatten(map(vary, jax.tree.leaves(body(state)), map(varying_axes, leaves)))

    return lax.while_loop(proceed, typed_body, carry)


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
