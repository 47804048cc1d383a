"""Helpers for arrays on a mesh of devices.

JAX shows sharding in an array's type in two ways. On a mesh with explicit axes, the type holds the
layout. Inside `shard_map`, it holds the axes along which the shards may differ.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")


def varying_axes(x: Any) -> frozenset[Hashable]:
    """The `shard_map` axes along which the shards of an array, or of a type, may differ."""
    aval = x if isinstance(x, jax.core.ShapedArray) else jax.typeof(x)
    return frozenset(aval.manual_axis_type.varying)


def axes_of(v: Any) -> frozenset[Hashable]:
    """The `varying_axes` of all leaves together."""
    return frozenset().union(*map(varying_axes, jax.tree.leaves(v)))


def is_tracked(axis: Hashable) -> bool:
    """Whether types record what varies along this axis, as they do with `check_vma=True`."""
    return bool(varying_axes(lax.axis_index(axis)))


def vary(x: Array, axes: frozenset[Hashable]) -> Array:
    """Marks x as varying along `axes`. Its values stay the same."""
    missing = axes - varying_axes(x)
    return lax.pcast(x, tuple(sorted(missing, key=str)), to="varying") if missing else x


def mean_over(axes: tuple[Hashable, ...], v: T) -> T:
    return lax.pmean(v, axes) if axes else v


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _explicit_mesh(values: Any) -> Any:
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(values)]
    return next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if m.explicit_axes), None)


def on_own_mesh(function: Callable[..., T]) -> Callable[..., T]:
    """Makes `function` use its arguments' mesh if none is set, so new arrays get a layout too."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> T:
        traced = [x for x in jax.tree.leaves(arguments) if isinstance(x, jax.core.Tracer)]
        mesh = _explicit_mesh(traced) if jax.sharding.get_abstract_mesh().empty else None
        with jax.sharding.use_abstract_mesh(mesh) if mesh else contextlib.nullcontext():
            return function(*arguments, **options)

    return call


def on_common_mesh(carry: T) -> T:
    """Puts constants on the mesh of the other leaves, since `vmap` cannot shard them otherwise."""
    if (mesh := _explicit_mesh(carry)) is None:
        return carry
    whole = NamedSharding(mesh, PartitionSpec())

    def placed(x: Array) -> Array:
        return jax.sharding.reshard(x, whole) if jax.typeof(x).sharding.mesh.empty else x

    return jax.tree.map(placed, carry)


def on_mesh_of(others: Any, v: T, spec: PartitionSpec | None = None) -> T:
    """Puts `v` on the explicit mesh of `others`, if they have one. This works outside `jit` too."""
    return v if _explicit_mesh((others, v)) is None else _on_mesh_of(others, v, spec)


@functools.partial(jax.jit, static_argnums=2, keep_unused=True)  # `others` choose the devices.
@on_own_mesh
def _on_mesh_of(others: Any, v: Any, spec: PartitionSpec | None) -> Any:
    return on_common_mesh(v) if spec is None else jax.sharding.reshard(v, spec)


def replicated(x: Array) -> Array:
    """x, whole on every device if explicit mesh axes split it."""
    return _on_mesh_of((), x, PartitionSpec()) if any(jax.typeof(x).sharding.spec) else x


def with_lanes_split_as(model: Array, x: Array) -> Array:
    """Shards the leading axis of a constant x as that of `model` is sharded.

    Outside `jit` there is no mesh to name, so x is combined with a mask that is always false.
    """
    if not jax.typeof(x).sharding.mesh.empty:
        return x
    lanes = (model != model).any(tuple(range(1, model.ndim)))
    never = lax.expand_dims(lanes & ~lanes, range(1, x.ndim))
    return jnp.where(never, never.astype(x.dtype), x)


def compiler_sharded(function: Callable[..., Array], spec: PartitionSpec, *arguments: Any) -> Array:
    """Calls `function` with the compiler free to shard its work. The result has layout `spec`."""
    layouts = [jax.typeof(x).sharding for x in jax.tree.leaves(arguments)]
    split = [layout for layout in layouts if any(layout.spec)]
    if not split:
        return function(*arguments)
    mesh = split[0].mesh
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=spec)(
            *arguments
        )
