"""Choosing how to run a batch of solves, once the devices are known."""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
from jax import Array
from jax.sharding import NamedSharding

from jaxcg._jax.jaxprs import inner_calls, needs_whole_mesh, operations, staged_functions, types_of
from jaxcg._jax.primitives import Levels, Lowering, VmapLevel
from jaxcg._jax.staging import Staged
from jaxcg._xla.one_kernel import LONGEST_SUM, suits_one_kernel
from jaxcg.linear.batching.plan import Plan, Task

_GROUP_BYTES = 2**19  # Within a core's own cache, yet enough to hide each kernel's launch.
_WORK_VECTORS = 4
_LEAST_LANES = 8  # On each device, for a batch that is only presumed to be sharded.
# For solves that run side by side, with the lanes last:
_SHORT = 32  # Entries along an axis. A longer one fills the registers by itself.
_TINY = 20  # Entries of a vector, with which even a slow lane needs few iterations.
_REGISTER = 8  # Lanes.
_NARROW = 32  # Lanes. The compiler unrolls a loop over fewer, and takes them one by one.
_WIDE_BYTES = 2**16  # Of a group, unless it would then be narrower than that.


@dataclasses.dataclass(frozen=True)
class Schedule:
    layouts_known: bool
    grouped: bool = False  # On one CPU device, where lanes may run in any order.
    portable: bool = False  # The program may be compiled elsewhere, by another XLA.
    mesh: Any = None
    lane_axes: tuple[Hashable, ...] = ()  # Of `mesh`, over which the outermost level is split.


def for_arrays(leaves: Sequence[Any], plan: Plan, levels: Levels) -> Schedule:
    """For an eager call."""
    arrays = [x for x in leaves if isinstance(x, Array) and not isinstance(x, jax.core.Tracer)]
    devices: set[Any] = {device for x in arrays for device in x.sharding.device_set}
    if not _can_group(plan, levels) or any(device.platform != "cpu" for device in devices):
        return Schedule(plan.layouts_known)
    if len(devices) == 1 and not _names_a_split(map(jax.typeof, leaves)):
        return Schedule(plan.layouts_known, grouped=True)
    if not devices or not levels:
        return Schedule(plan.layouts_known)
    layouts = [x.sharding if isinstance(x, Array) else None for x in leaves]
    layouts = [layout if isinstance(layout, NamedSharding) else None for layout in layouts]
    return _where_lanes_are_split(leaves, layouts, plan, levels) or Schedule(plan.layouts_known)


def for_program(lowering: Lowering, plan: Plan, levels: Levels, cpu: bool) -> Schedule:
    """For a program that is being lowered."""
    return dataclasses.replace(
        _for_devices(lowering, plan, levels, cpu), portable=lowering.is_portable
    )


def _for_devices(lowering: Lowering, plan: Plan, levels: Levels, cpu: bool) -> Schedule:
    plain, types = Schedule(lowering.layouts_known), lowering.types
    if not cpu or not _can_group(plan, levels):
        return plain
    if lowering.is_local and not _names_a_split(types):
        return dataclasses.replace(plain, grouped=True)
    if not levels:
        return plain
    if plain.layouts_known:
        return _where_lanes_are_split(types, [x.sharding for x in types], plan, levels) or plain
    return _presuming_split_lanes(lowering, plan, levels) or plain


def _can_group(plan: Plan, levels: Levels) -> bool:
    """Lanes that talk to each other or to the host must run together, and once."""
    return not plan.program.effects and not any(v.is_named for v in levels)


def _names_a_split(types: Iterable[Any]) -> bool:
    """Even over a mesh of one device, JAX holds such types to the rules of sharding."""
    return any(any(x.sharding.spec) for x in types)


def _where_lanes_are_split(
    leaves: Sequence[Any], layouts: Sequence[Any], plan: Plan, levels: Levels
) -> Schedule | None:
    """If the layouts split the lanes, and nothing else."""
    split = [(x, m) for x, m in zip(layouts, levels[0].mapped, strict=True) if x and any(x.spec)]
    if not split or any(not mapped or any(x.spec[1:]) for x, mapped in split):
        return None
    if len({x.spec[0] for x, _ in split}) > 1:
        return None
    mesh, axes = split[0][0].mesh.abstract_mesh, split[0][0].spec[0]
    return _on_each_device(leaves, plan, levels, mesh, axes if isinstance(axes, tuple) else (axes,))


def _presuming_split_lanes(lowering: Lowering, plan: Plan, levels: Levels) -> Schedule | None:
    """The compiler shards later, but of many short vectors it can sensibly split only the batch."""
    types, mesh, count = lowering.types, lowering.named_mesh, levels[0].size
    if mesh is None or not isinstance(count, int):
        return None
    axes = tuple(axis for axis, size in mesh.shape.items() if size > 1)
    if len(axes) != 1 or count % mesh.size or count < _LEAST_LANES * mesh.size:
        return None
    entries = sum(math.prod(x.shape) for x in jax.tree.leaves(plan.task(types).b))
    if not isinstance(entries, int) or entries > LONGEST_SUM * count:
        return None
    return _on_each_device(types, plan, levels, mesh, axes)


def _on_each_device(
    leaves: Sequence[Any], plan: Plan, levels: Levels, mesh: Any, axes: tuple[Any, ...]
) -> Schedule | None:
    level = levels[0]
    if mesh.manual_axes or group_size(plan, leaves, level) == level.size:
        return None
    if any(map(_needs_all_devices, staged_functions(plan.task(leaves)))):
        return None
    return Schedule(layouts_known=True, grouped=True, mesh=mesh, lane_axes=axes)


def _needs_all_devices(function: Staged) -> bool:
    """Devices warn or raise together, which they cannot do if each has its own schedule."""
    solves = (task for task in inner_calls(function) if isinstance(task, Task))
    policies = {task.forward.options.reporting.on_failure for task in solves}
    return needs_whole_mesh(function) or bool(policies & {"warn", "raise"})


def is_small(plan: Plan, schedule: Schedule) -> bool:
    """Whether each solve is to be one kernel. For a derivative, the plan has only an outline."""
    if not schedule.grouped or schedule.portable:
        return False
    options = plan.task(plan.program.in_avals).forward.options
    return not options.is_derivative and suits_one_kernel(plan.program)


def group_size(plan: Plan, leaves: Sequence[Any], level: VmapLevel) -> int:
    """How many lanes run together under `vmap`."""
    if (own_bytes := _lane_bytes(plan, leaves, level)) is None:
        return level.size
    entries = max(math.prod(x.shape) for x in jax.tree.leaves(plan.task(leaves).b)) // level.size
    return _evened(min(_GROUP_BYTES // own_bytes, LONGEST_SUM // max(entries, 1)), level.size)


def width(plan: Plan, leaves: Sequence[Any], level: VmapLevel) -> int | None:
    """How many small solves run side by side, or one if they run in turn. None for `vmap`."""
    if (own_bytes := _lane_bytes(plan, leaves, level)) is None:
        return None
    row = max(x.shape[-1] if x.ndim else 1 for x in _right_side(plan))
    if row > _SHORT or level.size < _NARROW or _NARROW * own_bytes > _GROUP_BYTES:
        return 1
    lengths = (n for op in operations(plan.program) for x in types_of(op) for n in x.shape)
    most = LONGEST_SUM // sum(x.size for x in _right_side(plan)) // _REGISTER * _REGISTER
    if most < _NARROW or max(lengths, default=0) > _SHORT:
        return None
    size = _evened(max(min(_WIDE_BYTES // own_bytes, most), _NARROW), level.size)
    return min(max(-(-size // _REGISTER) * _REGISTER, _NARROW), level.size)


def puts_off(plan: Plan) -> bool:
    """Whether, side by side, the slow lanes cost more than a queue for them would."""
    return sum(x.size for x in _right_side(plan)) > _TINY


def _right_side(plan: Plan) -> list[Any]:
    return jax.tree.leaves(plan.task(plan.program.in_avals).b)


def _lane_bytes(plan: Plan, leaves: Sequence[Any], level: VmapLevel) -> int | None:
    """The memory that each lane works on, or None if the lanes are best left together."""
    sizes = [math.prod(x.shape) * x.dtype.itemsize for x in leaves]
    if not all(isinstance(n, int) for n in sizes) or not level.size:
        return None  # Symbolic or empty.

    def part(mapped: bool) -> Task:
        return plan.task(n * (m == mapped) for n, m in zip(sizes, level.mapped, strict=True))

    def total(*parts: Any) -> int:
        return sum(jax.tree.leaves(parts))

    own, shared = part(True), part(False)
    own_bytes = total(own.A, own.forward, [own.b] * _WORK_VECTORS) // level.size
    # One matrix-matrix product beats many small ones.
    return None if total(shared.A, shared.forward.M) > own_bytes else max(own_bytes, 1)


def _evened(size: int, count: int) -> int:
    """At most `size`, and such that the last group is not mostly repeats."""
    groups = -(-count // max(size, 1))
    return -(-count // groups)
