"""Calls that depend on how a program is spread over devices.

While a function is traced, nothing shows whether the compiler will shard its arrays. These
primitives put off the decision until the program is lowered.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun, no_effects
from jax.sharding import PartitionSpec

from jaxcg._jax.primitives import (
    Levels,
    Lowering,
    Primitive,
    VmapLevel,
    enter_vmap,
    in_each_lane,
    result_types,
    shared_traces,
)


def layouts_seem_known(values: Sequence[Any]) -> bool:
    """A guess at `Lowering.layouts_known`, from arrays or types. A right guess saves a trace."""
    types = (x if isinstance(x, jax.core.ShapedArray) else jax.typeof(x) for x in values)
    return not any(x.sharding.mesh.auto_axes and x.sharding.mesh.size > 1 for x in types)


def call_with_layouts(function: Callable[[Any, bool], Any], inputs: Any, refusal: str) -> Any:
    """Calls `function(inputs, layouts_known)`. The call has no derivative.

    Args:
        function: A jitted function whose second argument is static.
        refusal: The message of the TypeError that an attempt at a derivative raises.
    """
    leaves, structure = jax.tree.flatten(inputs)
    known = layouts_seem_known(leaves)
    with shared_traces():
        _, shapes = jax.make_jaxpr(lambda x: function(x, known), return_shape=True)(inputs)
    results = _with_layouts(*leaves, call=_Call(function, structure, refusal))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@dataclasses.dataclass(frozen=True)
class _Call:
    function: Callable[[Any, bool], Any]
    structure: Any = dataclasses.field(repr=False)
    refusal: str = dataclasses.field(repr=False)
    levels: Levels = ()

    def __call__(self, *leaves: Any, known: bool | None = None) -> tuple[Array, ...]:
        flag = layouts_seem_known(leaves) if known is None else known

        def run(leaves: list[Any]) -> tuple[Array, ...]:
            return tuple(jax.tree.leaves(self.function(self.structure.unflatten(leaves), flag)))

        return in_each_lane(run, self.levels, leaves)


def _batch(axis: Any, leaves: Sequence[Any], dims: Sequence[int | None], *, call: _Call) -> Any:
    leaves, level = enter_vmap(axis, leaves, dims)
    if level.can_be_skipped:
        results = _with_layouts(*leaves, call=call)
        return results, [None] * len(results)
    if level.name is not None:
        level = dataclasses.replace(level, out_axes=_result_axes(call, level, leaves))
    results = _with_layouts(*leaves, call=dataclasses.replace(call, levels=(level, *call.levels)))
    return results, [0] * len(results) if level.name is None else level.out_axes


def _result_axes(call: _Call, level: VmapLevel, leaves: Sequence[Any]) -> tuple[int | None, ...]:
    """Finds the results from which a collective removes the axis, as `out_axes=None` needs."""
    has_axis: list[bool] = []
    observe = custom_vmap(lambda *results: results)

    @observe.def_vmap
    def record(size: int, batched: list[bool], *results: Array) -> Any:
        has_axis.extend(batched)
        return results, tuple(batched)

    def lane(leaves: Sequence[Any]) -> Any:
        # The index always has the axis, which makes sure that `record` is called.
        return observe(jax.lax.axis_index(level.name), *call(*leaves))

    jax.make_jaxpr(level.vmap(lane, (level.in_axes,)))(leaves)
    return tuple(0 if batched else None for batched in has_axis[1:])


def _refuse_derivative(leaves: Sequence[Any], tangents: Sequence[Any], *, call: _Call) -> Any:
    raise TypeError(call.refusal)


_with_layouts = Primitive(
    "with_layouts",
    types=lambda *types, call: result_types(jax.make_jaxpr(call)(*types)),
    evaluate=lambda *leaves, call: call(*leaves),
    lower=lambda lowering, call: lowering.emit(call, known=lowering.layouts_known),
    batch=_batch,
    jvp=_refuse_derivative,
)


def map_shares(
    function: Callable[[list[Array]], Any],
    leaves: Sequence[Array],
    split: Sequence[bool],
    mesh: Any,
    axes: tuple[Hashable, ...],
) -> Any:
    """Runs `function` on each device's share of the leading axis of the `split` leaves.

    `shard_map` alone would refuse the user's functions, which were traced for the whole mesh. So
    `function` is traced outside it, on types the size of one share, and only lowered inside. It
    may have no collective and no effect.
    """
    devices, shares = math.prod(mesh.shape[axis] for axis in axes), PartitionSpec(axes)

    def share(x: Array) -> Any:
        whole = jax.typeof(x)
        unsplit = whole.sharding.update(spec=PartitionSpec(*[None] * x.ndim))
        return whole.update(shape=(len(x) // devices, *x.shape[1:]), sharding=unsplit)

    types = [share(x) if s else jax.typeof(x) for x, s in zip(leaves, split, strict=True)]
    program, shapes = jax.make_jaxpr(function, return_shape=True)(types)
    context_mesh = jax.sharding.get_abstract_mesh()
    with jax.sharding.use_abstract_mesh(mesh):
        results = jax.shard_map(
            lambda *x: _traced_outside(*x, program=program, mesh=context_mesh),
            in_specs=tuple(shares if s else PartitionSpec() for s in split),
            out_specs=shares,
            check_vma=False,
        )(*leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _share_types(*types: Any, program: Any, mesh: Any) -> Any:
    plain = [jax.core.ShapedArray(x.shape, x.dtype, x.weak_type) for x in program.out_avals]
    return plain, no_effects


def _lower_share(lowering: Lowering, *, program: Any, mesh: Any) -> Any:
    return lowering.emit(jaxpr_as_fun(program), program.in_avals, mesh)


_traced_outside = Primitive(
    "traced_outside",
    types=_share_types,
    evaluate=lambda *x, program, mesh: jaxpr_as_fun(program)(*x),
    lower=_lower_share,
)
