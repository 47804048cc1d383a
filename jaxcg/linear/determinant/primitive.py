"""Giving the estimate its derivative.

The rule belongs to a primitive that passes the value on: a `custom_jvp` would be dropped where
JAX splits a `scan`. JAX differentiates the rule in turn, so it holds to any order.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcg.core.dtypes import cast
from jaxcg.core.placement import given_name
from jaxcg.linear.determinant.trace import Trace
from jaxcg.operators.products import conform


def with_derivative(value: Array, trace: Trace) -> Array:
    """`value`, whose tangent is `trace` of the tangent of `trace.A`."""
    leaves, structure = jax.tree.flatten((value, trace))
    return _logdet.bind(*leaves, layout=_Layout(structure))


@dataclasses.dataclass(frozen=True)
class _Layout:
    structure: Any = dataclasses.field(repr=False)
    # For each `vmap`, the innermost first: the operands' axes, and its two names.
    levels: tuple[tuple[Any, Any, Any], ...] = ()

    def trace(self, leaves: Sequence[Any], moved: Sequence[Any]) -> Array:
        """In each lane, the trace of A^-1 F, with A from `leaves` and F from `moved`."""

        def lane(leaves: Sequence[Any], moved: Sequence[Any]) -> Array:
            value, trace = self.structure.unflatten(leaves)
            return conform(trace(self.structure.unflatten(moved)[1].A), value)

        mapped: Callable[..., Array] = lane
        for axes, name, spmd_name in self.levels:
            mapped = jax.vmap(mapped, (axes, axes), 0, name, spmd_axis_name=spmd_name)
        return mapped(tuple(leaves), tuple(moved))


def _value(value: Any, *_: Any, layout: _Layout) -> Any:
    return value


def _batch(axis: Any, leaves: Sequence[Any], dims: Sequence[int | None], *, layout: _Layout) -> Any:
    name = given_name(axis.name)
    _, trace = layout.structure.unflatten(leaves)
    in_A = {effect.name for effect in trace.A.program.value.effects if hasattr(effect, "name")}
    if name not in (*in_A, *trace.forward.options.space.axes) and all(d is None for d in dims):
        return _logdet.bind(*leaves, layout=layout), None
    value = batching.bdim_at_front(leaves[0], dims[0], axis.size, axis.explicit_mesh_axis)
    levels = (*layout.levels, ((0, *dims[1:]), name, axis.spmd_name))
    return _logdet.bind(value, *leaves[1:], layout=_Layout(layout.structure, levels)), 0


def _jvp(leaves: Sequence[Any], tangents: Sequence[Any], *, layout: _Layout) -> Any:
    value = _logdet.bind(*leaves, layout=layout)
    _, places = layout.structure.unflatten(range(len(leaves)))
    change = {
        i: cast(tangents[i], jax.typeof(leaves[i]).dtype)  # Either may be a Python number.
        for i in places.A.constants
        if not isinstance(tangents[i], ad.Zero)
        and jnp.issubdtype(jax.typeof(leaves[i]).dtype, jnp.inexact)
    }
    if not change:
        return value, ad.Zero(jax.typeof(value).to_tangent_aval())

    def trace(new: dict[int, Array]) -> Array:
        return layout.trace(leaves, [new.get(i, x) for i, x in enumerate(leaves)])

    # Outside the `vmap`, since the tangent of a `custom_vjp` cannot be batched.
    return value, jax.jvp(trace, ({i: jnp.asarray(leaves[i]) for i in change},), (change,))[1]


_logdet = Primitive("jaxcg_logdet")
_logdet.def_impl(_value)
_logdet.def_abstract_eval(_value)
mlir.register_lowering(_logdet, lambda context, value, *_, layout: [value])
batching.fancy_primitive_batchers[_logdet] = _batch
ad.primitive_jvps[_logdet] = _jvp
