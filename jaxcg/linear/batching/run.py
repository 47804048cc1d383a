"""Runs a batch of solves, in groups that fit the cache where that pays.

A *lane* is one solve of the batch. A plain `vmap` streams every matrix from memory in each
iteration, and runs every lane until the slowest ends. On a CPU a batch runs in one of these ways:

- Small solves run one after another, all in one kernel.
- Those with very short vectors run in groups, each as one kernel, with the batch axis last for
  SIMD ("lanes last").
- Other solves run in groups under `vmap`.

A lane that needs far more iterations than the rest of its group is stopped and queued again. The
slow lanes then run together at the end.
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
from jaxcg._jax.loops import cond_any_lane, while_loop
from jaxcg._jax.primitives import Levels, VmapLevel, in_each_lane
from jaxcg._xla.lanes_last import vmap_lanes_last
from jaxcg._xla.one_kernel import one_kernel
from jaxcg.core.dtypes import cast
from jaxcg.core.sharding import on_common_mesh
from jaxcg.core.status import RUNNING
from jaxcg.linear.batching.plan import Plan
from jaxcg.linear.batching.schedule import Schedule, group_size, is_small, lanes_per_kernel

# With up to this many unknowns even a slow lane ends soon, so a queue costs more than it saves.
_FEW_UNKNOWNS = 20


def run_batch(plan: Plan, leaves: list[Array], levels: Levels, schedule: Schedule) -> Any:
    """Returns (x, info) for a solve under these levels of `vmap`, the outermost first.

    `leaves` are the flattened operands of the solve, and `plan` holds their structure.
    """
    if not levels:
        alone = functools.partial(plan.run, layouts_known=schedule.layouts_known)
        small = is_small(plan, schedule) and not plan.options.is_derivative
        kernel = one_kernel(alone, leaves) if small else None
        return (kernel or alone)(leaves)
    if schedule.lane_axes:  # The batch is sharded over these mesh axes.
        return _run_on_each_device(plan, leaves, levels, schedule)
    level, inner, grouped = levels[0], levels[1:], schedule.grouped
    if grouped and inner and inner[0].mapped == level.mapped:
        return _run_merged(plan, leaves, levels, schedule)
    if not inner and is_small(plan, schedule) and (results := _run_small(plan, leaves, level)):
        return results
    size = group_size(plan, leaves, level) if grouped else level.size

    def run_lanes(leaves: list[Array]) -> Any:
        if grouped and size == 1:
            single = level.map(lambda x: x[0], leaves)
            return jax.tree.map(lambda x: x[None], run_batch(plan, single, inner, schedule))
        lane = functools.partial(plan.run_as_lane, layouts_known=schedule.layouts_known)
        return in_each_lane(lane, levels, leaves)

    if size == level.size:
        return run_lanes(leaves)
    return _run_queue(plan, run_lanes, leaves, level, size)


def _run_small(plan: Plan, leaves: list[Array], level: VmapLevel) -> Any:
    """Runs small solves with the lanes last or one by one. Returns None if `vmap` is better.

    A solve for a tangent or cotangent falls back on least squares if it fails. That is much code
    and seldom needed. So with the lanes last it is left out, and the lanes that need it are solved
    again, one after another.
    """
    size, options = lanes_per_kernel(plan, leaves, level), plan.options
    if size is None:
        return None
    if size == 1:
        return _run_in_turn(plan, leaves, level)
    unknowns = sum(x.size for x in jax.tree.leaves(plan.task(leaves).b)) // level.size
    requeues_slow_lanes = unknowns > _FEW_UNKNOWNS
    if options.is_derivative and requeues_slow_lanes:
        return None  # With both a queue and a pass for the fallback, `vmap` is as fast.
    has_fallback = options.is_derivative and not (options.definite or options.deferred)
    first_pass = plan.deferring_fallback() if has_fallback else plan
    lane = functools.partial(first_pass.run_as_lane, layouts_known=True)
    if (run_lanes := vmap_lanes_last(lane, level, leaves, size)) is None:
        return _run_in_turn(plan, leaves, level)
    if requeues_slow_lanes:
        return _run_queue(plan, run_lanes, leaves, level, size)
    results = _run_in_order(run_lanes, leaves, level, size)
    return _run_in_turn(plan, leaves, level, results) if has_fallback else results


def _run_in_turn(plan: Plan, leaves: list[Array], level: VmapLevel, earlier: Any = None) -> Any:
    """Runs the lanes one after another in one kernel, or returns None if XLA cannot.

    Given the `earlier` results of all lanes, it solves only those left `RUNNING`, which need the
    fallback.
    """

    def run_all(inputs: tuple[list[Array], Any]) -> Any:
        leaves, earlier = inputs

        def run_lane(lane: tuple[dict[int, Array], Any]) -> Any:
            own, result = lane  # `own` holds this lane's slices of the batched leaves, by index.

            def solve(_: Any) -> Any:
                return plan.run_padded([own.get(i, x) for i, x in enumerate(leaves)])

            if result is None:
                return solve(None)
            return cond_any_lane(result[1].status == RUNNING, solve, result)

        return lax.map(run_lane, ({i: x for i, x in enumerate(leaves) if level.mapped[i]}, earlier))

    kernel = one_kernel(run_all, (leaves, earlier))
    return None if kernel is None else kernel((leaves, earlier))


def _run_on_each_device(plan: Plan, leaves: list[Array], levels: Levels, schedule: Schedule) -> Any:
    """Has each device run its share of the lanes as a batch of its own."""
    level, mesh, axes = levels[0], schedule.mesh, schedule.lane_axes
    own = dataclasses.replace(level, size=level.size // math.prod(mesh.shape[a] for a in axes))
    local = dataclasses.replace(schedule, mesh=None, lane_axes=())
    run = functools.partial(run_batch, plan, levels=(own, *levels[1:]), schedule=local)
    return map_shares(run, leaves, level.mapped, mesh, axes)


def _run_merged(plan: Plan, leaves: list[Array], levels: Levels, schedule: Schedule) -> Any:
    """Runs the outer two levels, which map the same leaves, as one long level."""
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

    first = jnp.int32(0), _zero_results(lambda: run_from(0), level.size)
    return while_loop(lambda state: state[0] < level.size, run_group, first)[1]


def _zero_results(run: Callable[[], Any], count: int) -> Any:
    """Zeros like the results of a group, but with `count` lanes."""
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), jax.eval_shape(run))


class _Queue(NamedTuple):
    lanes: Array  # The indices of all lanes, padded to whole groups, then of the requeued ones.
    head: Array  # Where the next group starts in `lanes`.
    tail: Array  # Where the next requeued lane goes.
    cap: Array  # The iterations that a lane gets on its first try.
    results: Any


def _run_queue(
    plan: Plan, run_lanes: Callable[..., Any], leaves: list[Array], level: VmapLevel, size: int
) -> Any:
    """Runs the lanes `size` at a time, and requeues the slow ones.

    A requeued lane starts afresh, so its result is the one that it would have had alone.
    """
    count = level.size
    padded = count + -count % size  # Rounded up to a multiple of `size`.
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
        # On either try, an incomplete last group is filled with copies of its last lane.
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
        # A derivative solve may report convergence for a lane that the cap cut short.
        unfinished = (info.status != 0).reshape(size, -1).any(axis=1) | plan.options.is_derivative
        slow = unfinished & (iterations >= cap) & (queue.head + offsets < count)
        # Append the slow lanes. The others get an index out of range, and are dropped.
        places = queue.tail + jnp.cumsum(slow, dtype=np.int32) - 1
        queued = queue.lanes.at[jnp.where(slow, places, len(queue.lanes))].set(lanes, mode="drop")
        next_cap = _next_cap(iterations, slow) if size > 1 else jnp.asarray(unlimited)
        return _Queue(queued, queue.head + size, places[-1] + 1, next_cap, results)

    results = _zero_results(lambda: run_lanes(take(offsets, unlimited)), count)
    lanes = lax.iota(np.int32, padded + count)
    start = _Queue(lanes, jnp.int32(0), jnp.int32(padded), jnp.asarray(unlimited), results)
    return while_loop(lambda queue: queue.head < queue.tail, run_group, start).results


def _next_cap(iterations: Array, slow: Array) -> Array:
    """A cap that only outliers of the last group would reach, or twice the old if most hit it."""
    counts = cast(iterations, np.float32)
    too_low = 2 * jnp.sum(slow) > len(slow)
    cap = jnp.where(too_low, 2 * counts.max(), counts.mean() + 2 * counts.std() + 1)
    return cast(jnp.minimum(cap, 2.0**30), np.int32)
