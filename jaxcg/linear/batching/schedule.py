"""Chooses how to run a batch of solves: on which devices, and how many lanes at a time."""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
from jax import Array
from jax.sharding import NamedSharding

from jaxcg._jax.jaxprs import inner_calls, needs_whole_mesh, staged_functions
from jaxcg._jax.primitives import Levels, Lowering, VmapLevel, result_types
from jaxcg._jax.staging import Staged
from jaxcg._xla.backend import LONGEST_SUM, LONGEST_UNROLLED
from jaxcg._xla.lanes_last import longest_axis
from jaxcg._xla.one_kernel import suits_one_kernel
from jaxcg.linear.batching.plan import Plan, Task

_GROUP_BYTES = 2**19  # A group fits a core's own cache, yet hides the launch of each kernel.
_LANES_LAST_BYTES = 2**16  # The same for a group that is one kernel, and so has only one launch.
_WORK_VECTORS = 4  # The vectors that a solve keeps.
_LEAST_LANES = 8  # The fewest on each device for which we presume that a batch is sharded.
_LANE_MULTIPLE = 8  # With the lanes last, groups of a multiple of this fill whole registers.

_Split = tuple[Any, tuple[Hashable, ...]]  # A mesh, and its axes that split the lanes.


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Where a batch runs. The default is a plain `vmap`."""

    layouts_known: bool  # The types show all sharding.
    grouped: bool = False  # The lanes are on one CPU device, and may run in any order.
    portable: bool = False  # The program may be compiled elsewhere, by another XLA.
    mesh: Any = None
    lane_axes: tuple[Hashable, ...] = ()  # The axes of `mesh` that split the outermost level.


def for_arrays(leaves: Sequence[Any], plan: Plan, levels: Levels) -> Schedule:
    """The schedule of an eager call, whose arrays show their devices."""
    arrays = [x for x in leaves if isinstance(x, Array) and not isinstance(x, jax.core.Tracer)]
    devices: set[Any] = {device for x in arrays for device in x.sharding.device_set}
    plain = Schedule(plan.layouts_known)
    if not _can_group(plan, levels) or any(device.platform != "cpu" for device in devices):
        return plain
    if len(devices) == 1 and not _has_sharded_type(map(jax.typeof, leaves)):
        return dataclasses.replace(plain, grouped=True)
    layouts = [x.sharding if devices and isinstance(x, Array) else None for x in leaves]
    split = _lane_sharding(layouts, levels)
    return _on_each_device(plain, leaves, plan, levels, *split) if split else plain


def for_program(lowering: Lowering, plan: Plan, levels: Levels, cpu: bool) -> Schedule:
    """The schedule of a call in a program that is being lowered."""
    plain, types = Schedule(lowering.layouts_known, portable=lowering.is_portable), lowering.types
    if not cpu or not _can_group(plan, levels):
        return plain
    if lowering.is_local and not _has_sharded_type(types):
        return dataclasses.replace(plain, grouped=True)
    if plain.layouts_known:
        split = _lane_sharding([x.sharding for x in types], levels)
    else:
        split = _presumed_lane_sharding(lowering, plan, levels)
    return _on_each_device(plain, types, plan, levels, *split) if split else plain


def _can_group(plan: Plan, levels: Levels) -> bool:
    """False if the lanes talk to each other or to the host, and so must run together and once."""
    _, effects = result_types(plan.program)
    return not effects and not any(level.is_named for level in levels)


def _has_sharded_type(types: Iterable[Any]) -> bool:
    """Whether a type names a mesh axis. JAX then applies its sharding rules even on one device."""
    return any(any(x.sharding.spec) for x in types)


def _lane_sharding(layouts: Sequence[Any], levels: Levels) -> _Split | None:
    """The mesh and its axes over which the lanes are sharded, if nothing else is sharded."""
    sharded = {i: x for i, x in enumerate(layouts) if isinstance(x, NamedSharding) and any(x.spec)}
    if not levels or len({x.spec[0] for x in sharded.values()}) != 1:
        return None
    if any(not levels[0].mapped[i] or any(x.spec[1:]) for i, x in sharded.items()):
        return None
    first = sharded[min(sharded)]
    axes = first.spec[0]
    return first.mesh.abstract_mesh, axes if isinstance(axes, tuple) else (axes,)


def _presumed_lane_sharding(lowering: Lowering, plan: Plan, levels: Levels) -> _Split | None:
    """Guesses how the compiler will shard: for many short vectors, only the lanes make sense."""
    mesh = lowering.named_mesh
    if mesh is None or not levels or not isinstance(count := levels[0].size, int):
        return None
    axes = tuple(axis for axis, size in mesh.shape.items() if size > 1)
    if len(axes) != 1 or count % mesh.size or count < _LEAST_LANES * mesh.size:
        return None
    entries = sum(math.prod(x.shape) for x in jax.tree.leaves(plan.task(lowering.types).b))
    return (mesh, axes) if isinstance(entries, int) and entries <= LONGEST_SUM * count else None


def _on_each_device(
    plain: Schedule, leaves: Sequence[Any], plan: Plan, levels: Levels, mesh: Any, axes: Any
) -> Schedule:
    """The schedule on which each device groups its own lanes, or `plain` if that cannot help."""
    if mesh.manual_axes or group_size(plan, leaves, levels[0]) == levels[0].size:
        return plain
    if any(map(_needs_all_devices, staged_functions(plan.task(leaves)))):
        return plain
    return dataclasses.replace(plain, layouts_known=True, grouped=True, mesh=mesh, lane_axes=axes)


def _needs_all_devices(function: Staged) -> bool:
    """Whether the function uses the mesh, or warns or raises, which devices must do together."""
    solves = (task for task in inner_calls(function) if isinstance(task, Task))
    policies = {task.forward.options.reporting.on_failure for task in solves}
    return needs_whole_mesh(function) or bool(policies & {"warn", "raise"})


def is_small(plan: Plan, schedule: Schedule) -> bool:
    """Whether a solve should be one kernel. A derivative solve is judged by its outline."""
    return schedule.grouped and not schedule.portable and suits_one_kernel(plan.program)


def group_size(plan: Plan, leaves: Sequence[Any], level: VmapLevel) -> int:
    """How many lanes run together under `vmap`."""
    if (lane_bytes := _lane_bytes(plan, leaves, level)) is None:
        return level.size
    entries = max(math.prod(x.shape) for x in jax.tree.leaves(plan.task(leaves).b)) // level.size
    return _balanced(min(_GROUP_BYTES // lane_bytes, LONGEST_SUM // max(entries, 1)), level.size)


def lanes_per_kernel(plan: Plan, leaves: Sequence[Any], level: VmapLevel) -> int | None:
    """How many small solves run at once, with the lanes last. None if `vmap` is quicker."""
    if (lane_bytes := _lane_bytes(plan, leaves, level)) is None:
        return None
    # A loop over fewer lanes is not vectorised, and one over a longer row is vectorised already.
    fewest = short = LONGEST_UNROLLED
    b = jax.tree.leaves(plan.task(leaves).b)
    row = max(x.shape[-1] if x.ndim > 1 else 1 for x in b)
    if row > short or level.size < fewest or fewest * lane_bytes > _GROUP_BYTES:
        return 1
    most = LONGEST_SUM * level.size // sum(x.size for x in b) // _LANE_MULTIPLE * _LANE_MULTIPLE
    if most < fewest or longest_axis(plan.program) > short:
        return None
    size = _balanced(max(min(_LANES_LAST_BYTES // lane_bytes, most), fewest), level.size)
    return min(max(size + -size % _LANE_MULTIPLE, fewest), level.size)


def _lane_bytes(plan: Plan, leaves: Sequence[Any], level: VmapLevel) -> int | None:
    """The memory that one lane works on, or None if the batch is best run as a whole."""
    sizes = [math.prod(x.shape) * x.dtype.itemsize for x in leaves]
    if not all(isinstance(n, int) for n in sizes) or not level.size:
        return None  # Symbolic or empty.

    def part(mapped: bool) -> Task:
        return plan.task(n * (m == mapped) for n, m in zip(sizes, level.mapped, strict=True))

    own, shared = part(True), part(False)
    own_bytes = sum(jax.tree.leaves((own.A, own.forward, [own.b] * _WORK_VECTORS))) // level.size
    # If the lanes share their matrices, one matrix-matrix product beats many small ones.
    shared_bytes = sum(jax.tree.leaves((shared.A, shared.forward.M)))
    return None if shared_bytes > own_bytes else max(own_bytes, 1)


def _balanced(size: int, count: int) -> int:
    """Shrinks a group's `size` so that `count` lanes fill the same number of groups evenly."""
    return math.ceil(count / math.ceil(count / max(size, 1)))
