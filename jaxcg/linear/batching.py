"""Running a batch of solves: in groups that fit the cache, where that pays.

A plain `vmap` streams every matrix from memory in each iteration, and runs every lane
until the slowest ends. On a CPU the lanes run in small groups instead, and those that
need far more iterations than their neighbours are put off and then run together.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.core import tree
from jaxcg.core.loops import while_loop
from jaxcg.core.staging import Staged
from jaxcg.core.tree import Vector
from jaxcg.linear.solver import Solver

_GROUP_BYTES = 2**18  # Well inside a core's own cache.
_MOST_LANES = 256
_WORK_VECTORS = 4


class Task(NamedTuple):
    """The operands of the solve primitive, in the order of its flat arguments."""

    b: Vector
    A: Staged
    forward: Solver
    derivative: Solver | None


@dataclasses.dataclass(frozen=True)
class Level:
    """One `vmap` around a solve. The leaves that it maps have its axis in front."""

    size: int
    mapped: tuple[bool, ...]
    name: Hashable
    spmd_name: Any

    @property
    def is_named(self) -> bool:
        # JAX names an anonymous axis with a bare object.
        return type(self.name) is not object or self.spmd_name is not None

    @property
    def in_axes(self) -> list[int | None]:
        return [0 if has_axis else None for has_axis in self.mapped]

    def vmap(self, function: Callable[..., Any], in_axes: Any) -> Callable[..., Any]:
        name = self.name if self.is_named else None
        return jax.vmap(function, in_axes, axis_name=name, spmd_axis_name=self.spmd_name)


@jax.jit
def _run_one(task: Task) -> Any:
    return task.forward(task.A, task.b)


def run_batch(task: Task, levels: tuple[Level, ...], grouped: bool) -> Any:
    """The results of `task` under these levels of `vmap`, the outermost first."""
    if not levels:
        return _run_one(task)
    leaves, structure = jax.tree.flatten(task)
    level, inner = levels[0], levels[1:]
    options = task.forward.options
    grouped = grouped and not any(v.is_named for v in levels) and options.reporting.callback is None

    if grouped and inner and inner[0].mapped == level.mapped:
        return _run_merged(task, levels)
    size = _group_size(task, level) if grouped else level.size

    def run_lanes(leaves: list[Array], cap: Array | None = None) -> Any:
        def lane(leaves: list[Array]) -> Any:
            own: Task = structure.unflatten(leaves)
            if cap is not None:
                capped = dataclasses.replace(own.forward, maxiter=jnp.minimum(own.forward.maxiter, cap))
                own = own._replace(forward=capped)
            return run_batch(own, inner, grouped and size == 1)

        if size == 1 and grouped:
            single = [x[0] if has_axis else x for x, has_axis in zip(leaves, level.mapped, strict=True)]
            return jax.tree.map(lambda x: x[None], lane(single))
        return level.vmap(lane, (level.in_axes,))(leaves)

    if size >= level.size:
        return run_lanes(leaves)
    return _run_queue(run_lanes, leaves, level, size)


def _run_merged(task: Task, levels: tuple[Level, ...]) -> Any:
    """Two levels that map the same leaves are one long level."""
    outer, inner, *rest = levels
    leaves, structure = jax.tree.flatten(task)
    flat = [lax.collapse(x, 0, 2) if m else x for x, m in zip(leaves, outer.mapped, strict=True)]
    merged = dataclasses.replace(outer, size=outer.size * inner.size)
    results = run_batch(structure.unflatten(flat), (merged, *rest), grouped=True)
    return jax.tree.map(lambda x: x.reshape(outer.size, inner.size, *x.shape[1:]), results)


def _group_size(task: Task, level: Level) -> int:
    leaves, structure = jax.tree.flatten(task)
    if not isinstance(level.size, int) or not level.size or not all(
        isinstance(n, int) for x in leaves for n in x.shape
    ):
        return level.size
    sizes = [math.prod(x.shape) * x.dtype.itemsize for x in leaves]

    def total(mapped: bool) -> int:
        part = structure.unflatten(n * (m == mapped) for n, m in zip(sizes, level.mapped, strict=True))
        return sum(jax.tree.leaves((part.A, part.forward, [part.b] * _WORK_VECTORS)))

    own, shared = max(total(True) // level.size, 1), total(False)
    if shared > own:
        return level.size  # One matrix-matrix product beats many small ones.
    return min(max(_GROUP_BYTES // own, 1), _MOST_LANES, level.size)


class _Queue(NamedTuple):
    lanes: Array  # Every lane in order, then those that were put off.
    head: Array
    tail: Array
    cap: Array
    results: Any


def _run_queue(run_lanes: Callable[..., Any], leaves: list[Array], level: Level, size: int) -> Any:
    """Runs the lanes `size` at a time. A lane that is put off starts afresh, so its
    result is the one it would have had alone.
    """
    count = level.size
    padded = -(-count // size) * size
    unlimited = np.int32(np.iinfo(np.int32).max)
    offsets = lax.iota(np.int32, size)

    def take(lanes: Array) -> list[Array]:
        return [
            x.at[lanes].get(mode="promise_in_bounds", wrap_negative_indices=False) if has_axis else x
            for x, has_axis in zip(map(jnp.asarray, leaves), level.mapped, strict=True)
        ]

    def run_group(queue: _Queue) -> _Queue:
        first_try = queue.head < padded
        # The last group of either part is filled up with repeats.
        last = jnp.where(first_try, count, queue.tail) - 1
        lanes = queue.lanes[jnp.minimum(queue.head + offsets, last)]
        cap = jnp.where(first_try, queue.cap, unlimited)
        x, info = run_lanes(take(lanes), cap)

        def store(everything: Array, part: Array) -> Array:
            return everything.at[lanes].set(part, mode="promise_in_bounds", wrap_negative_indices=False)

        results = jax.tree.map(store, queue.results, (x, info))
        iterations = info.iterations.reshape(size, -1).max(axis=1, initial=0)
        unfinished = (info.status != 0).reshape(size, -1).any(axis=1)
        put_off = unfinished & (iterations >= cap) & (queue.head + offsets < count)
        places = queue.tail + jnp.cumsum(put_off, dtype=np.int32) - 1
        queued = queue.lanes.at[jnp.where(put_off, places, len(queue.lanes))].set(lanes, mode="drop")
        usual = jnp.mean(tree.cast(iterations, np.float32))
        next_cap = tree.cast(1.25 * usual + 2, np.int32) if size > 1 else unlimited
        return _Queue(queued, queue.head + size, places[-1] + 1, jnp.asarray(next_cap), results)

    shapes = jax.eval_shape(lambda: run_lanes(take(offsets), unlimited))
    results = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
    lanes = lax.iota(np.int32, padded + count)
    start = _Queue(lanes, jnp.int32(0), jnp.int32(padded), jnp.asarray(unlimited), results)
    return while_loop(lambda queue: queue.head < queue.tail, run_group, start).results
