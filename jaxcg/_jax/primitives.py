"""The base of all our JAX primitives.

A solve must stay one operation until JAX has applied every transformation to it, so that its
derivative can be another solve and its batch can be scheduled as a whole. A `custom_jvp` is not
enough, since JAX drops it where it splits a `scan`. So under `vmap` a primitive does no work: it
records a `VmapLevel` and binds itself again. The levels are replayed as real `vmap`s later, when
the primitive is differentiated or lowered.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh

from jaxcg.core.dtypes import cast, is_inexact
from jaxcg.core.records import Vector

T = TypeVar("T")
Rule = Callable[..., Any]
Tangents = dict[int, Any]  # The tangents that are not zero, by the index of their operand.


class Primitive:
    """A JAX primitive that is called like a function and returns a list of arrays.

    Each rule gets the keywords of the call, and runs with the `jax.enable_x64` setting of the
    call: the user's `with` block may have ended by the time JAX applies the rule.

    Args:
        types: Maps the types of the operands to (the types of the results, the effects).
        evaluate: Computes the results from concrete arrays.
        lower: Maps a `Lowering` to the result of its `emit`. The default emits `evaluate`.
        lower_on_cpu: Takes the place of `lower` on a CPU.
        batch: Maps (the `vmap`, the operands, their axes) to (the results, their axes).
        jvp: Maps (the operands, their tangents) to (the results, their tangents).
        transpose: Maps (the cotangents of the results, *operands) to those of the operands.
        cacheable: Whether JAX may lower two equal calls once.
    """

    def __init__(
        self,
        name: str,
        *,
        types: Rule,
        evaluate: Rule,
        lower: Rule | None = None,
        lower_on_cpu: Rule | None = None,
        batch: Rule | None = None,
        jvp: Rule | None = None,
        transpose: Rule | None = None,
        cacheable: bool = True,
    ) -> None:
        self._primitive = primitive = core.Primitive(f"jaxcg_{name}")
        primitive.multiple_results = True
        primitive.def_impl(_in_call_context(evaluate))
        primitive.def_effectful_abstract_eval(_in_call_context(types))
        default = lower or (lambda lowering, **params: lowering.emit(evaluate, **params))
        for platform, rule in ((None, default), ("cpu", lower_on_cpu)):
            if rule is not None:
                rule = _in_call_context(functools.partial(_lower, rule))
                mlir.register_lowering(primitive, rule, platform, cacheable=cacheable)
        for registry, rule in (
            (batching.fancy_primitive_batchers, batch),
            (ad.primitive_jvps, jvp),
            (ad.primitive_transposes, transpose),
        ):
            if rule is not None:
                registry[primitive] = _in_call_context(rule)

    def __call__(self, *operands: Any, **params: Any) -> list[Array]:
        return self._primitive.bind(*operands, x64=jax.enable_x64.value, **params)


def result_types(program: Any) -> Any:
    """What the `types` rule returns for a primitive that computes this traced program."""
    return program.out_avals, program.effects


def shared_traces() -> Any:
    """A context in which a trace made now can be reused when the program is lowered.

    JAX's caches tell an unset mesh from an empty one, and JAX sets an empty one while lowering.
    """
    return jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())


def _in_call_context(rule: Rule) -> Rule:
    def call(*arguments: Any, x64: bool, **params: Any) -> Any:
        with jax.enable_x64(x64), shared_traces():
            return rule(*arguments, **params)

    return call


def _lower(rule: Rule, context: Any, *operands: Any, **params: Any) -> Any:
    return rule(Lowering(context, operands), **params)


class Lowering:
    """One call of a primitive as it is lowered. Only now is it known which devices will run it."""

    def __init__(self, context: Any, operands: Sequence[Any]) -> None:
        self._context, self._operands = context, operands
        self.types = context.avals_in
        self.module = context.module_context.module
        self._devices = context.module_context.axis_context

    def emit(self, function: Rule, /, types: Any = None, mesh: Any = None, **params: Any) -> Any:
        """Lowers `function(*operands, **params)`, traced on other `types` or a `mesh` if given."""
        context = self._context if types is None else self._context.replace(avals_in=types)
        with contextlib.nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh):
            return mlir.lower_fun(functools.partial(function, **params))(context, *self._operands)

    @property
    def in_shard_map(self) -> bool:
        return isinstance(self._devices, mlir.SPMDAxisContext)

    @property
    def is_local(self) -> bool:
        """Whether each array, or each shard that the program works on, is on one device."""
        if self.in_shard_map:
            return bool(self._devices.manual_axes == frozenset(self._devices.mesh.axis_names))
        return getattr(self._devices, "num_devices", 1) == 1

    @property
    def layouts_known(self) -> bool:
        """Whether the types show all sharding, so that the compiler will add none."""
        meshes = [x.sharding.mesh for x in self.types]
        explicit = any(mesh.explicit_axes for mesh in meshes)
        return self.is_local or (explicit and not any(mesh.auto_axes for mesh in meshes))

    @property
    def is_portable(self) -> bool:
        """Whether the program may be compiled elsewhere, by another version of XLA."""
        module = self._context.module_context
        return module.lowering_parameters.for_export or len(module.platforms) > 1

    @property
    def named_mesh(self) -> Any:
        """The mesh of the operands or of the program, or None if neither names one."""
        meshes = (x.sharding.mesh for x in self.types if not x.sharding.mesh.empty)
        return next(meshes, getattr(self._devices, "abstract_mesh", None))

    @property
    def whole_mesh(self) -> AbstractMesh:
        """A mesh of all the program's devices, which is made up if the user gave none."""
        current = jax.sharding.get_abstract_mesh()
        if self.in_shard_map:
            return current
        size = getattr(self._devices, "num_devices", 1)
        given = (m for m in (current, self.types[0].sharding.mesh) if m.size == size)
        return next(given, AbstractMesh((size,), ("devices",)))


@dataclasses.dataclass(frozen=True)
class VmapLevel:
    """One `vmap` around a primitive. The operands that it maps have its axis in front."""

    size: int
    mapped: tuple[bool, ...]  # For each operand.
    name: Hashable  # The user's `axis_name`, or None.
    spmd_name: Any
    out_axes: Any = 0

    @property
    def is_named(self) -> bool:
        return self.name is not None or self.spmd_name is not None

    @property
    def can_be_skipped(self) -> bool:
        """Whether neither an operand nor a collective can refer to the axis."""
        return self.name is None and not any(self.mapped)

    @property
    def in_axes(self) -> list[int | None]:
        return [0 if has_axis else None for has_axis in self.mapped]

    def map(self, change: Callable[[Array], Array], operands: Sequence[Array]) -> list[Array]:
        """Applies `change` to the operands that have this axis."""
        return [change(x) if m else x for x, m in zip(operands, self.mapped, strict=True)]

    def vmap(self, function: Rule, in_axes: Any) -> Rule:
        # The operands give the size where they can, since a batch may be run in smaller groups.
        size = None if any(self.mapped) else self.size
        return jax.vmap(function, in_axes, self.out_axes, self.name, size, self.spmd_name)


Levels = tuple[VmapLevel, ...]  # The outermost first.


def vmap_level(axis: Any, dims: Sequence[int | None]) -> VmapLevel:
    """The level for the arguments of a `batch` rule."""
    name = None if type(axis.name) is object else axis.name  # JAX's stand-in for no name.
    return VmapLevel(axis.size, tuple(dim is not None for dim in dims), name, axis.spmd_name)


def enter_vmap(
    axis: Any, operands: Sequence[Any], dims: Sequence[int | None], broadcast: int = 0
) -> tuple[list[Any], VmapLevel]:
    """The operands with the axis in front, and the level that records it.

    The first `broadcast` operands get the axis even if they do not have it.
    """
    level = vmap_level(axis, dims)
    mapped = (True,) * broadcast + level.mapped[broadcast:]
    moved = [
        batching.bdim_at_front(x, dim, axis.size, axis.explicit_mesh_axis) if has_axis else x
        for x, dim, has_axis in zip(operands, dims, mapped, strict=True)
    ]
    return moved, dataclasses.replace(level, mapped=mapped)


def in_each_lane(function: Rule, levels: Levels, operands: Sequence[Any], *more: Any) -> Any:
    """`function(operands, *more)` under the recorded `vmap`s. `more` has the axes of all."""

    def lane(operands: Any, more: Any) -> Any:
        return function(operands, *more)

    for level in reversed(levels):
        lane = level.vmap(lane, (level.in_axes, 0))
    return lane(list(operands), more)


def zero_tangents(values: Iterable[Any]) -> list[Any]:
    return [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in values]


def nonzero_tangents(operands: Sequence[Any], tangents: Sequence[Any], indices: Any) -> Tangents:
    """The tangents of those operands whose indices are the leaves of `indices`."""
    return {
        i: cast(tangents[i], jax.typeof(operands[i]).dtype)  # Either may be a Python number.
        for i in jax.tree.leaves(indices)
        if not isinstance(tangents[i], ad.Zero) and is_inexact(operands[i])
    }


def partial_in(
    function: Callable[[list[Any]], T], operands: Sequence[Any], indices: Iterable[int]
) -> tuple[Callable[[dict[int, Any]], T], dict[int, Any]]:
    """`function` with only the operands at `indices` left to vary, and their present values."""

    def partial(varied: dict[int, Any]) -> T:
        return function([varied.get(i, x) for i, x in enumerate(operands)])

    return partial, {i: jax.tree.map(jnp.asarray, operands[i]) for i in indices}


def partial_jvp(function: Rule, operands: Sequence[Any], tangents: Tangents) -> Any:
    """The tangent of `function(operands)`.

    Put any `in_each_lane` inside `function`: JAX cannot batch the tangent of a `custom_vjp`.
    """
    partial, point = partial_in(function, operands, tangents)
    return jax.jvp(partial, (point,), (tangents,))[1]


@dataclasses.dataclass(frozen=True)
class Attachment:
    """The static part of a call of `attach_tangent`."""

    rule: Rule = dataclasses.field(repr=False)
    structure: Any = dataclasses.field(repr=False)  # Of the pair (value, data).
    per_lane: bool = False
    levels: Levels = ()

    @property
    def indices(self) -> Any:
        """The pair (value, data), with each leaf replaced by its index among the operands."""
        return self.structure.unflatten(range(self.structure.num_leaves))

    @property
    def result_count(self) -> int:
        return self.structure.children()[0].num_leaves

    def in_each_lane(self, function: Rule, operands: Sequence[Any], *more: Any) -> Any:
        """`function(value, data, *more)` under the `vmap`s around the call."""

        def lane(operands: list[Any], *more: Any) -> Any:
            return function(*self.structure.unflatten(operands), *more)

        return in_each_lane(lane, self.levels, operands, *more)

    def as_tangent(self, index: int, lanes: Array) -> Array:
        """Averages a result of `in_each_lane` over the axes that result `index` lacks."""
        absent = tuple(i for i, level in enumerate(self.levels) if not level.mapped[index])
        return jnp.mean(lanes, absent) if absent else lanes


def attach_tangent(value: T, data: Any, rule: Rule, per_lane: bool = False) -> T:
    """Returns `value`, with a derivative that `rule` computes from `data`.

    Args:
        rule: Maps (an `Attachment`, the leaves of (value, data), their tangents) to a list with the
            tangent of each leaf of `value`. JAX differentiates it in turn, for higher orders.
        per_lane: Under a `vmap` of `data` alone, gives each lane its own value and tangent.
    """
    operands, structure = jax.tree.flatten((value, data))
    results = _attached(*operands, call=Attachment(rule, structure, per_lane))
    return jax.tree.unflatten(jax.tree.structure(value), results)


def _attached_value(*operands: Any, call: Attachment) -> list[Any]:
    return list(operands[: call.result_count])


def _attached_batch(axis: Any, operands: Any, dims: Any, *, call: Attachment) -> Any:
    count = call.result_count
    if vmap_level(axis, dims).can_be_skipped:
        return _attached(*operands, call=call), [None] * count
    spreads = call.per_lane and any(dim is not None for dim in dims)
    operands, level = enter_vmap(axis, operands, dims, broadcast=count if spreads else 0)
    call = dataclasses.replace(call, levels=(level, *call.levels))
    return _attached(*operands, call=call), level.in_axes[:count]


def _attached_jvp(operands: Any, tangents: Any, *, call: Attachment) -> Any:
    # The rule sees the results in place of the value, so that they too have this derivative.
    results = _attached(*operands, call=call)
    return results, call.rule(call, [*results, *operands[len(results) :]], tangents)


_attached = Primitive(
    "attach_tangent",
    types=lambda *types, call: (_attached_value(*types, call=call), core.no_effects),
    evaluate=_attached_value,
    batch=_attached_batch,
    jvp=_attached_jvp,
)


def with_derivative_of(surrogate: Vector, value: Vector) -> Vector:
    """Returns `value`. The compiler drops `surrogate` unless a derivative is taken."""
    return jax.tree.map(lambda s, x: attach_tangent(x, s, _surrogate_tangent), surrogate, value)


def _surrogate_tangent(call: Attachment, operands: Any, tangents: Any) -> list[Any]:
    if isinstance(tangents[1], ad.Zero):
        return zero_tangents(operands[:1])
    lanes = call.in_each_lane(lambda _, tangent: tangent, [operands[0], tangents[1]])
    return [call.as_tangent(0, lanes)]
