"""Running a batch of solves: in groups that fit the cache, where that pays.

A plain `vmap` streams every matrix from memory in each iteration, and runs every lane
until the slowest ends. On a CPU the lanes run in small groups instead, and those that
need far more iterations than their neighbours are put off and then run together.
Solves that suit one kernel run in turn, or side by side if their vectors are short.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._jax.devices import map_shares
from jaxcg._jax.loops import while_loop
from jaxcg._jax.primitives import Levels, VmapLevel
from jaxcg._xla.lanes_last import run_lanes_last
from jaxcg._xla.one_kernel import as_one_kernel, can_be_one_kernel
from jaxcg.core.dtypes import cast
from jaxcg.core.sharding import on_common_mesh
from jaxcg.linear.batching.plan import Plan
from jaxcg.linear.batching.schedule import Schedule, group_size, is_small, puts_off, width


def run_batch(plan: Plan, leaves: list[Array], levels: Levels, schedule: Schedule) -> Any:
    """The results of a solve under these levels of `vmap`, the outermost first."""
    if not levels:
        alone = functools.partial(plan.run, layouts_known=schedule.layouts_known)
        return as_one_kernel(alone, leaves) if is_small(plan, schedule) else alone(leaves)
    if schedule.lane_axes:
        return _run_on_each_device(plan, leaves, levels, schedule)
    level, inner, grouped = levels[0], levels[1:], schedule.grouped
    if grouped and inner and inner[0].mapped == level.mapped:
        return _run_merged(plan, leaves, levels, schedule)
    if not inner and is_small(plan, schedule) and (size := width(plan, leaves, level)):
        if size == 1:
            return _run_in_turn(plan, leaves, level)
        return _run_side_by_side(plan, leaves, level, size)
    size = group_size(plan, leaves, level) if grouped else level.size

    def run_lanes(leaves: list[Array]) -> Any:
        if grouped and size == 1:
            single = level.map(lambda x: x[0], leaves)
            return jax.tree.map(lambda x: x[None], run_batch(plan, single, inner, schedule))
        run: Callable[..., Any] = functools.partial(
            plan.run_as_lane, layouts_known=schedule.layouts_known, short_rows=size < level.size
        )
        for each in reversed(levels):
            run = each.vmap(run, (each.in_axes,))
        return run(leaves)

    if size == level.size:
        return run_lanes(leaves)
    return _run_queue(plan, run_lanes, leaves, level, size)


def _run_in_turn(plan: Plan, leaves: list[Array], level: VmapLevel) -> Any:
    """Small solves one after another, all in one kernel."""

    def run_all(leaves: list[Array]) -> Any:
        def run_lane(own: dict[int, Array]) -> Any:
            return plan.run_in_cache([own.get(i, x) for i, x in enumerate(leaves)])

        return lax.map(run_lane, {i: x for i, x in enumerate(leaves) if level.mapped[i]})

    return as_one_kernel(run_all, leaves)


def _run_side_by_side(plan: Plan, leaves: list[Array], level: VmapLevel, size: int) -> Any:
    """Solves with short vectors, `size` at a time and with the lanes last."""
    as_lane = functools.partial(plan.run_as_lane, layouts_known=True, short_rows=False)

    @jax.jit
    def solve(turned: list[Array]) -> list[Array]:
        program = jax.make_jaxpr(as_lane)(level.map(lambda x: x[..., 0], turned))
        return run_lanes_last(program, turned, size)

    def run_lanes(leaves: list[Array]) -> Any:
        results = as_one_kernel(solve, level.map(lambda x: jnp.moveaxis(x, 0, -1), leaves))
        return plan.results.unflatten(jnp.moveaxis(x, -1, 0) for x in results)

    first = level.map(lambda x: jnp.moveaxis(x[:size], 0, -1), leaves)
    if not can_be_one_kernel(jax.make_jaxpr(solve)(first)):
        return _run_in_turn(plan, leaves, level)
    if puts_off(plan):
        return _run_queue(plan, run_lanes, leaves, level, size)
    return _run_in_order(run_lanes, leaves, level, size)


def _run_on_each_device(plan: Plan, leaves: list[Array], levels: Levels, schedule: Schedule) -> Any:
    """Each device runs its own lanes, on a schedule of its own."""
    level, mesh, axes = levels[0], schedule.mesh, schedule.lane_axes
    own = dataclasses.replace(level, size=level.size // math.prod(mesh.shape[a] for a in axes))
    local = dataclasses.replace(schedule, mesh=None, lane_axes=())
    run = functools.partial(run_batch, plan, levels=(own, *levels[1:]), schedule=local)
    return map_shares(run, leaves, level.mapped, mesh, axes)


def _run_merged(plan: Plan, leaves: list[Array], levels: Levels, schedule: Schedule) -> Any:
    """Two levels that map the same leaves are one long level."""
    outer, inner, *rest = levels
    flat = outer.map(lambda x: lax.collapse(x, 0, 2), leaves)
    merged = dataclasses.replace(outer, size=outer.size * inner.size)
    results = run_batch(plan, flat, (merged, *rest), schedule)
    return jax.tree.map(lambda x: x.reshape(outer.size, inner.size, *x.shape[1:]), results)


def _run_in_order(
    run_lanes: Callable[..., Any], leaves: list[Array], level: VmapLevel, size: int
) -> Any:
    """Runs the lanes `size` at a time. The last group overlaps the one before."""

    def run_from(start: Any) -> Any:
        def take(x: Array) -> Array:
            return lax.dynamic_slice_in_dim(x, start, size, allow_negative_indices=False)

        return run_lanes(level.map(take, leaves))

    def run_group(state: tuple[Array, Any]) -> tuple[Array, Any]:
        done, results = state
        start = jnp.minimum(done, level.size - size)

        def store(*pair: Array) -> Array:
            everything, part = on_common_mesh(pair)
            return lax.dynamic_update_slice_in_dim(
                everything, part, start, 0, allow_negative_indices=False
            )

        return start + size, jax.tree.map(store, results, run_from(start))

    first = jnp.int32(0), _blank(lambda: run_from(0), level.size)
    return while_loop(lambda state: state[0] < level.size, run_group, first)[1]


def _blank(run: Callable[[], Any], count: int) -> Any:
    """Zeros for `count` lanes of what a group returns."""
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), jax.eval_shape(run))


class _Queue(NamedTuple):
    lanes: Array  # Every lane in order, then those that were put off.
    head: Array
    tail: Array
    cap: Array
    results: Any


def _run_queue(
    plan: Plan, run_lanes: Callable[..., Any], leaves: list[Array], level: VmapLevel, size: int
) -> Any:
    """Runs the lanes `size` at a time. A lane that is put off starts afresh, so its
    result is the one it would have had alone.
    """
    # A derivative solve may call a lane converged that was cut short.
    count, lenient = level.size, plan.task(leaves).forward.options.is_derivative
    padded = -(-count // size) * size
    unlimited = np.int32(np.iinfo(np.int32).max)
    offsets = lax.iota(np.int32, size)

    def take(lanes: Array, cap: Any) -> list[Array]:
        def gather(x: Array) -> Array:
            return x.at[lanes].get(mode="promise_in_bounds", wrap_negative_indices=False)

        task = plan.task(level.map(gather, list(map(jnp.asarray, leaves))))
        capped = dataclasses.replace(task.forward, maxiter=jnp.minimum(task.forward.maxiter, cap))
        return jax.tree.leaves(task._replace(forward=capped))

    def run_group(queue: _Queue) -> _Queue:
        first_try = queue.head < padded
        # The last group of either part is filled up with repeats.
        last = jnp.where(first_try, count, queue.tail) - 1
        lanes = queue.lanes[jnp.minimum(queue.head + offsets, last)]
        cap = jnp.where(first_try, queue.cap, unlimited)
        x, info = run_lanes(take(lanes, cap))

        def store(everything: Array, part: Array) -> Array:
            return everything.at[lanes].set(
                part, mode="promise_in_bounds", wrap_negative_indices=False
            )

        results = jax.tree.map(store, queue.results, (x, info))
        iterations = info.iterations.reshape(size, -1).max(axis=1, initial=0)
        unfinished = (info.status != 0).reshape(size, -1).any(axis=1)
        put_off = (unfinished | lenient) & (iterations >= cap) & (queue.head + offsets < count)
        places = queue.tail + jnp.cumsum(put_off, dtype=np.int32) - 1
        queued = queue.lanes.at[jnp.where(put_off, places, len(queue.lanes))].set(
            lanes, mode="drop"
        )
        next_cap = _next_cap(iterations, put_off) if size > 1 else jnp.asarray(unlimited)
        return _Queue(queued, queue.head + size, places[-1] + 1, next_cap, results)

    results = _blank(lambda: run_lanes(take(offsets, unlimited)), count)
    lanes = lax.iota(np.int32, padded + count)
    start = _Queue(lanes, jnp.int32(0), jnp.int32(padded), jnp.asarray(unlimited), results)
    return while_loop(lambda queue: queue.head < queue.tail, run_group, start).results


def _next_cap(iterations: Array, put_off: Array) -> Array:
    """Enough iterations for all but the outliers of a group like the last one."""
    counts = cast(iterations, np.float32)
    too_low = 2 * jnp.sum(put_off) > len(put_off)
    cap = jnp.where(too_low, 2 * counts.max(), counts.mean() + 2 * counts.std() + 1)
    return cast(jnp.minimum(cap, 2.0**30), np.int32)
