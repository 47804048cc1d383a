"""Putting off until lowering what depends on how a program is spread over devices.

While a function is traced, nothing shows whether the compiler will shard its arrays.

Running a function on each device's share of a leading axis.

`shard_map` alone would refuse the user's functions, which were traced for the whole mesh. So the
function is traced outside it, on types the size of one share, and only lowered inside.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec


def is_local(context: Any) -> bool:
    """Whether the program being lowered has whole arrays, or shards, on one device each."""
    devices = context.module_context.axis_context
    if isinstance(devices, mlir.SPMDAxisContext):
        return bool(devices.manual_axes == frozenset(devices.mesh.axis_names))
    return getattr(devices, "num_devices", 1) == 1


def layouts_known(context: Any) -> bool:
    """Whether types show all sharding in the program being lowered."""
    meshes = [x.sharding.mesh for x in context.avals_in]
    explicit = any(mesh.explicit_axes for mesh in meshes)
    return is_local(context) or (explicit and not any(mesh.auto_axes for mesh in meshes))


def layouts_seem_known(values: Sequence[Any]) -> bool:
    """The same for arrays or their types. For types it is a guess, which spares a second trace."""
    types = (x if isinstance(x, jax.core.ShapedArray) else jax.typeof(x) for x in values)
    return not any(x.sharding.mesh.auto_axes and x.sharding.mesh.size > 1 for x in types)


def call_with_layouts(function: Callable[[Any, bool], Any], inputs: Any, refusal: str) -> Any:
    """`function(inputs, layouts_known)`, which has no derivative.

    Args:
        function: Under `jax.jit`, with its second argument static.
        refusal: The message of the TypeError that an attempt at a derivative raises.
    """
    leaves, structure = jax.tree.flatten(inputs)
    known = layouts_seem_known(leaves)
    _, shapes = jax.make_jaxpr(lambda x: function(x, known), return_shape=True)(inputs)
    results = _placed.bind(*leaves, call=_Call(function, structure, refusal))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@dataclasses.dataclass(frozen=True)
class _Call:
    function: Callable[[Any, bool], Any]
    structure: Any = dataclasses.field(repr=False)
    refusal: str = dataclasses.field(repr=False)
    # For each `vmap`, the innermost first: the operands' and results' axes, its size, two names.
    levels: tuple[tuple[Any, Any, int, Hashable, Any], ...] = ()
    # By the time of lowering, the user's `jax.enable_x64` block may have ended.
    x64: bool = dataclasses.field(default_factory=lambda: jax.enable_x64.value)

    def __call__(self, leaves: Sequence[Any], known: bool) -> list[Array]:
        def run(*leaves: Any) -> tuple[Array, ...]:
            return tuple(jax.tree.leaves(self.function(self.structure.unflatten(leaves), known)))

        mapped: Callable[..., tuple[Array, ...]] = run
        for axes, out_axes, size, name, spmd_name in self.levels:
            mapped = jax.vmap(mapped, axes, out_axes, name, size, spmd_name)
        with jax.enable_x64(self.x64):
            return list(mapped(*leaves))


def given_name(axis_name: Hashable) -> Hashable:
    """The name that the user gave a `vmap`, or None: JAX makes up a bare object."""
    return None if type(axis_name) is object else axis_name


_placed = Primitive("jaxcg_placed")
_placed.multiple_results = True


@_placed.def_impl
def _evaluate(*leaves: Any, call: _Call) -> list[Array]:
    return call(leaves, layouts_seem_known(leaves))


@_placed.def_effectful_abstract_eval
def _abstract(*types: Any, call: _Call) -> Any:
    traced = jax.make_jaxpr(lambda *x: call(x, layouts_seem_known(types)))(*types)
    return traced.out_avals, traced.effects


def _lower(context: Any, *operands: Any, call: _Call) -> Any:
    with jax.enable_x64(call.x64):
        return mlir.lower_fun(lambda *x: call(x, layouts_known(context)))(context, *operands)


def _batch(axis: Any, leaves: Sequence[Any], dims: Sequence[int | None], *, call: _Call) -> Any:
    name = given_name(axis.name)
    if name is None and all(dim is None for dim in dims):
        results = _placed.bind(*leaves, call=call)
        return results, [None] * len(results)
    out_axes = 0 if name is None else _result_axes(call, axis, leaves, tuple(dims))
    level = tuple(dims), out_axes, axis.size, name, axis.spmd_name
    results = _placed.bind(*leaves, call=dataclasses.replace(call, levels=(*call.levels, level)))
    return results, [0] * len(results) if out_axes == 0 else out_axes


def _result_axes(call: _Call, axis: Any, leaves: Sequence[Any], dims: Any) -> Any:
    """A collective leaves a result without the axis, and `out_axes=None` relies on that."""
    found: list[bool] = []
    look = custom_vmap(lambda *results: results)

    @look.def_vmap
    def note(size: int, batched: list[bool], *results: Array) -> Any:
        found.extend(batched)
        return results, tuple(batched)

    def lane(*leaves: Any) -> Any:
        # The index makes sure that `note` is called.
        return look(jax.lax.axis_index(axis.name), *call(leaves, layouts_seem_known(leaves)))

    jax.make_jaxpr(jax.vmap(lane, dims, 0, axis.name, axis.size, axis.spmd_name))(*leaves)
    return tuple(0 if batched else None for batched in found[1:])


def _jvp(leaves: Sequence[Any], tangents: Sequence[Any], *, call: _Call) -> Any:
    raise TypeError(call.refusal)


mlir.register_lowering(_placed, _lower)
batching.fancy_primitive_batchers[_placed] = _batch
ad.primitive_jvps[_placed] = _jvp


def map_shares(
    function: Callable[[list[Array]], Any],
    leaves: Sequence[Array],
    split: Sequence[bool],
    mesh: Any,
    axes: tuple[Hashable, ...],
) -> Any:
    """The results of all shares, joined. `function` may have no collective and no effect."""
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
            lambda *x: _traced_outside.bind(*x, program=program, mesh=context_mesh),
            in_specs=tuple(shares if s else PartitionSpec() for s in split),
            out_specs=shares,
            check_vma=False,
        )(*leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


_traced_outside = Primitive("jaxcg_traced_outside")
_traced_outside.multiple_results = True


@_traced_outside.def_abstract_eval
def _per_device_abstract(*types: Any, program: Any, mesh: Any) -> Any:
    return [jax.core.ShapedArray(x.shape, x.dtype, x.weak_type) for x in program.out_avals]


def _per_device_lower(context: Any, *operands: Any, program: Any, mesh: Any) -> Any:
    as_traced = context.replace(avals_in=program.in_avals)
    with jax.sharding.use_abstract_mesh(mesh):
        return mlir.lower_fun(jaxpr_as_fun(program))(as_traced, *operands)


mlir.register_lowering(_traced_outside, _per_device_lower)
