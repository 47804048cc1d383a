"""Lanes of a `vmap` that see each other.

JAX's collectives cannot name the axis of a `vmap` inside `shard_map`, so a batching rule does it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcg.core import stacks
from jaxcg.core.records import record, static

T = TypeVar("T")


@record
class Lane:
    """One lane of `together`, which must be the innermost `vmap` wherever this is used."""

    index: Array
    count: int = static()

    def gathered(self, v: T) -> T:
        """The stack of every lane's `v`. What is computed from it is computed once."""

        count = self.count  # JAX keeps the rule, which must not keep the tracer in `self`.

        def repeated(x: Array) -> Array:
            return lax.broadcast(x, (count,))

        # The index brings the rule into play, also where v is the same in all lanes.
        gather = custom_vmap(lambda index, v: jax.tree.map(repeated, v))

        @gather.def_vmap
        def unmapped(size: int, batched: Any, index: Array, v: T) -> tuple[T, Any]:
            stack = jax.tree.map(lambda x, mapped: x if mapped else repeated(x), v, batched[1])
            return stack, jax.tree.map(lambda _: False, stack)

        return gather(self.index, v)

    def own(self, rows: Array) -> Array:
        return stacks.row(rows, self.index)


def together(function: Callable[..., T], count: int, *stacked: Any) -> T:
    """`function(lane, *rows)` under `vmap`. Its name keeps solves from running it in groups."""
    lanes = Lane(lax.iota(np.int32, count), count)
    return jax.vmap(function, axis_name="jaxcg lanes")(lanes, *stacked)
