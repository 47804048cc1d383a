"""The derivative of a log-determinant, the trace of A^-1 dA, from the probes and their solutions.

It is the mean of y.dA u, where A y = u. Its noise comes mostly from the largest eigenvalues. So
where the preconditioner knows their space U, that part is a control variate with an exact trace:
with G = U^T A U, and P = I - U G^-1 U^T A the projection that is conjugate to U,

    A^-1 = U G^-1 U^T + P A^-1 P^T.

This holds for any U, so it does not matter how U was made, and U needs no derivative.

Giving the estimate its derivative.

The rule belongs to a primitive that passes the value on: a `custom_jvp` would be dropped where
JAX splits a `scan`. JAX differentiates the rule in turn, so it holds to any order.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcg._jax.devices import given_name
from jaxcg._jax.loops import Lane, vmap_with_gather
from jaxcg._jax.staging import Staged
from jaxcg._xla import lapack
from jaxcg.core import stacks, tree
from jaxcg.core.dtypes import cast, scalar_dtype
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Space
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.driver.solver import Solver
from jaxcg.linear.logdet.square_root import variance
from jaxcg.linear.memory import slots
from jaxcg.operators.products import conform


@record
class Solved(Solver):
    """Returns its start, which thereby gets the derivative of a solution."""

    def __call__(self, *_: Any, **__: Any) -> tuple[Vector, LinearInfo]:
        return self.x0, LinearInfo(jnp.int32(0), jnp.int32(0), self.atol)


@record
class Trace:
    """Estimates the trace of A^-1 F for an operator F, and has a derivative in A."""

    A: Staged
    probes: Vector
    solutions: Vector
    basis: Vector  # U, or None.
    forward: Solver  # Starts from a solution.
    derivative: Solver

    def __call__(self, F: Staged) -> Array:
        def solution(_: Lane, u: Vector, y: Vector) -> Vector:
            forward = dataclasses.replace(self.forward, x0=y)
            return implicit_solve(self.A, u, forward, self.derivative)[0]

        space, right = self.forward.options.space, self.probes
        left = vmap_with_gather(solution, slots(right), right, self.solutions)
        left = tree.scale(1 / slots(left), left)
        if self.basis is not None:
            left, right = _deflated(left, right, self.basis, jax.vmap(self.A)(self.basis), space)
        return space.inner(left, jax.vmap(F)(right))


@functools.partial(jax.jit, static_argnames="space")
def _deflated(y: Vector, u: Vector, U: Vector, AU: Vector, space: Space) -> tuple[Vector, Vector]:
    """Stacks to take the place of y and u, of which y is already divided by their number."""
    count, size, dtype = slots(u), space.size(stacks.row(u, 0)), scalar_dtype(u)
    used = cast(jax.vmap(space.inner)(U, U) > 0.5, dtype)
    G = space.gram(U, AU) + jnp.diag(1 - used)
    identity = jnp.diag(jnp.ones_like(used))
    dual = stacks.combine(lapack.solve(G, identity, definite=True), U)
    left = tree.subtract(y, stacks.combine(space.gram(u, U) / count, dual))
    right = tree.subtract(u, stacks.combine(space.gram(u, AU), dual))

    # For F = A the rest has a known trace too, so its error there predicts that for any F which
    # is nearly a multiple of A. Weighting each probe by the others alone leaves no bias.
    rest = size - variance(u) * used.sum()
    errors = (jax.vmap(space.inner)(u, right) - rest) / jnp.maximum(rest, 1)
    left = stacks.scale_rows(1 - (errors.sum() - errors) / max(count - 1, 1), left)

    def joined(first: Vector, second: Vector) -> Vector:
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)

    return joined(tree.scale(variance(u), dual), left), joined(U, right)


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
