"""The derivative of a minimiser, shared by all of them.

Where the gradient g(x, t) is zero, H dx = -(dg/dt) dt, with the full Hessian H. The rule
belongs to a primitive that passes on what the loop found: a `custom_jvp` would be dropped
where JAX splits a `scan`. It binds the primitive again for x, and so holds to any order.

With bounds that is the equation of the free variables, and the others move with their bounds.
"""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcg._jax.devices import given_name
from jaxcg._jax.jaxprs import has_custom_vjp, inexact_leaves, is_inexact, may_lack_a_mode
from jaxcg._jax.loops import cond_any_lane
from jaxcg._jax.one_mode import in_both_modes
from jaxcg._jax.staging import Staged, stage
from jaxcg._jax.transposition import MISSING_RULE
from jaxcg.core import tree
from jaxcg.core.dtypes import cast
from jaxcg.core.records import Vector, record, static
from jaxcg.core.space import Space
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.driver.solver import Solver
from jaxcg.minimize.bounds.box import ActiveSet, Box, Face
from jaxcg.minimize.driver.collectives import Axes, mean_over
from jaxcg.minimize.driver.objective import Objective
from jaxcg.minimize.driver.rescaling import equilibrate, in_units, is_singular_but_solvable

_Call = Callable[..., Any]  # Applies a function to an objective and a point.


@record
class HessianSolve:
    """How derivatives solve with the Hessian. Nothing in it carries a derivative."""

    solver: Solver
    M_at: Staged | None
    units: Vector  # If not None, a first guess at the scale of each variable.
    spoiled: Array  # Derivatives are to be NaN.
    active: ActiveSet | None
    joined: Axes = static()

    def __call__(self, objective: Objective, x: Vector, b: Vector) -> Vector:
        """The inverse of the Hessian at x, times b, in the free variables."""
        face = self.active.face if self.active else Face()
        H, fixed = objective.hessian(x), jax.lax.stop_gradient(x)
        # Unscaled, the solve would take the soft variables of H for its null space.
        units = self._units(jax.lax.stop_gradient(H), face, fixed)

        def scaled(v: Vector) -> Vector:
            return face.restrict(tree.multiply(units, v))

        A, M = stage(lambda v: scaled(H(scaled(v))), x), None
        if self.M_at:
            whole = in_units(self.M_at(fixed), jax.tree.map(jnp.reciprocal, units))
            M = stage(lambda v: face.restrict(whole(face.restrict(v))), x)
        solver = dataclasses.replace(self.solver, M=M)
        # Transposed, the mean gives joined lanes one right-hand side.
        return mean_over(self.joined, scaled(implicit_solve(A, scaled(b), solver, solver)[0]))

    def _units(self, H: Staged, face: Face, x: Vector) -> Vector:
        units = self.units
        if units is None:
            units = jax.tree.map(lambda leaf: jnp.ones_like(leaf.real), x)
        # With M, the least-squares answer is the same in any units.
        options = self.solver.options.space, self.joined, self.M_at is None
        return _equilibrated((H, face, units, x), *options)


@jax.jit(static_argnums=(1, 2, 3))
def _equilibrated(
    operands: tuple[Staged, Face, Vector, Vector], space: Space, joined: Axes, keep_norm: bool
) -> Vector:
    """Among many minima, the derivative is that of least norm in the units of the steps.

    With `keep_norm` those units stay for a singular H, if CG can solve in them.
    """
    H, face, plain, x = operands

    def product(v: Vector) -> Vector:
        return mean_over(joined, face.restrict(H(face.restrict(v))))

    def unless_needless(even: Vector) -> Vector:
        return tree.where(is_singular_but_solvable(product, plain, even, x, space), plain, even)

    even = equilibrate(product, plain, x, space)
    changed = space.max_abs(tree.subtract(even, plain)) > 0
    return cond_any_lane(changed, unless_needless, even) if keep_norm else even


class _Operands(NamedTuple):
    """In the order of the primitive's flat arguments. The first three are its results."""

    x: Vector
    value: Array
    aux: Any
    objective: Objective
    box: Box | None
    solve: HessianSolve


def with_derivative(
    objective: Objective, box: Box | None, solve: HessianSolve, x: Vector, value: Array, aux: Any
) -> tuple[Vector, Array, Any]:
    """x, value and aux, as functions of the bounds and of what the objective closes over."""
    leaves, structure = jax.tree.flatten(_Operands(x, value, aux, objective, box, solve))
    results = _minimum.bind(*leaves, layout=_Layout(structure))
    return jax.tree.unflatten(jax.tree.structure((x, value, aux)), results)


class _Level(NamedTuple):
    """One `vmap`. The operands that it maps have its axis in front."""

    axes: tuple[int | None, ...]
    size: int
    name: Hashable
    spmd_name: Any


@dataclasses.dataclass(frozen=True)
class _Layout:
    structure: Any = dataclasses.field(repr=False)
    levels: tuple[_Level, ...] = ()  # The innermost first.

    @property
    def places(self) -> Any:
        """`_Operands` whose leaves are their places among the flat arguments."""
        return self.structure.unflatten(range(self.structure.num_leaves))

    @property
    def result_count(self) -> int:
        return len(jax.tree.leaves(self.places[:3]))

    def in_each_lane(self, function: Callable[..., Any], leaves: Sequence[Any], *more: Any) -> Any:
        """`function(operands, *more)`, where `more` and the result have the axis of every level."""

        def lane(leaves: Any, more: Any) -> Any:
            return function(self.structure.unflatten(leaves), *more)

        mapped: Callable[..., Any] = lane
        for axes, size, name, spmd_name in self.levels:
            mapped = jax.vmap(mapped, (axes, 0), 0, name, size, spmd_name)
        return mapped(tuple(leaves), more)

    def like_result(self, place: int, lanes: Array) -> Array:
        """Drops the axes along which this result is the same in all lanes."""
        same = tuple(i for i, level in enumerate(self.levels[::-1]) if level.axes[place] is None)
        return jnp.mean(lanes, same) if same else lanes


_minimum = Primitive("jaxcg_minimum")
_minimum.multiple_results = True


def _results(*leaves: Any, layout: _Layout) -> list[Any]:
    return list(leaves[: layout.result_count])


def _batch(axis: Any, leaves: Sequence[Any], dims: Sequence[int | None], *, layout: _Layout) -> Any:
    """Notes one more `vmap`, so that the primitive survives to be differentiated."""
    name = given_name(axis.name)
    if name is None and all(dim is None for dim in dims):
        return _minimum.bind(*leaves, layout=layout), [None] * layout.result_count
    axes = tuple(None if dim is None else 0 for dim in dims)
    leaves = [
        x if dim is None else jnp.moveaxis(x, dim, 0) for x, dim in zip(leaves, dims, strict=True)
    ]
    level = _Level(axes=axes, size=axis.size, name=name, spmd_name=axis.spmd_name)
    layout = dataclasses.replace(layout, levels=(*layout.levels, level))
    return _minimum.bind(*leaves, layout=layout), axes[: layout.result_count]


def _jvp(leaves: Sequence[Any], tangents: Sequence[Any], *, layout: _Layout) -> Any:
    places = layout.places
    results = _minimum.bind(*leaves, layout=layout)
    leaves = [*results, *leaves[len(results) :]]
    found: list[Any] = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    dt = {
        i: cast(tangents[i], jax.typeof(leaves[i]).dtype)  # Either may be a Python number.
        for i in jax.tree.leaves((places.objective, places.box))
        if not isinstance(tangents[i], ad.Zero) and is_inexact(leaves[i])
    }
    if not dt:
        return results, found

    def derivative(function: Callable[..., Any], moving: dict[int, Array]) -> Any:
        # `vmap` goes inside: JAX cannot batch the tangent of a `custom_vjp`.
        def moved(call: _Call, new: dict[int, Array]) -> Any:
            in_lane = functools.partial(function, call=call)
            return layout.in_each_lane(in_lane, [new.get(i, x) for i, x in enumerate(leaves)])

        at = {i: jnp.asarray(leaves[i]) for i in moving}
        return _tangent(moved, at, moving, places.objective.function)

    def solve(p: _Operands, dg: Vector, dvalue: Array, dheld: Vector) -> tuple[Vector, Array]:
        factor = jnp.where(p.solve.spoiled, jnp.nan, 1.0)
        dx = p.solve(p.objective, p.x, dg)
        dx = tree.scale(-factor, dx if dheld is None else tree.subtract(dx, dheld))
        return dx, tree.scale(factor, cast(dvalue, p.value.dtype))

    # The value is stationary in the free variables, so its derivative needs no solve.
    bounds_move = any(i in dt for i in jax.tree.leaves(places.box))
    changes = derivative(functools.partial(_conditions, bounds_move), dt)
    dx_and_dvalue = jax.tree.leaves(layout.in_each_lane(solve, leaves, *changes))
    found[: len(dx_and_dvalue)] = map(layout.like_result, range(len(results)), dx_and_dvalue)

    if wanted := [i for i in jax.tree.leaves(places.aux) if is_inexact(leaves[i])]:
        dx = {i: found[i] for i in jax.tree.leaves(places.x)}
        for i, daux in zip(wanted, derivative(_inexact_aux, dt | dx), strict=True):
            found[i] = layout.like_result(i, daux)
    return results, found


def _conditions(bounds_move: bool, p: _Operands, call: _Call) -> tuple[Vector, Array, Vector]:
    """The gradient and the value while the free variables stand still, and x if any of it moves."""
    x = p.x
    if bounds_move and p.solve.active and p.box:
        x = p.solve.active.follow(p.box, x)
    # In reverse mode an infinite row of the gradient would spoil all, though nothing uses it.
    inside = tree.add(x, p.solve.active.inset) if p.solve.active else x
    # The value apart: taking the gradient uses up a custom rule, its part for t included.
    gradient = call(lambda objective, x: objective.gradient(x)[0], p.objective, inside)
    value = call(lambda objective, x: objective.function(x)[0], p.objective, x)
    return gradient, value, x if bounds_move else None


def _inexact_aux(p: _Operands, call: _Call) -> list[Array]:
    return call(lambda objective, x: inexact_leaves(objective.function(x)[1]), p.objective, p.x)


def _tangent(function: Callable[[_Call, Any], Any], at: Any, change: Any, objective: Staged) -> Any:
    """Forward mode, also where the objective holds a `custom_vjp`, whose rule is transposed."""

    def by_transposition(at: Any, change: Any) -> Any:
        results, pull_back = jax.vjp(functools.partial(function, operator.call), at)
        return jax.linear_transpose(pull_back, results)((change,))[0]

    program = objective.program.value
    call: _Call = operator.call
    if has_custom_vjp(program):
        with contextlib.suppress(*MISSING_RULE):
            return stage(by_transposition, at, change)(at, change)
        # A rule that is not linear leaves reverse mode only.
        call = in_both_modes if may_lack_a_mode(program) else call
    return jax.jvp(functools.partial(function, call), (at,), (change,))[1]


_minimum.def_impl(_results)
_minimum.def_abstract_eval(_results)
mlir.register_lowering(_minimum, lambda context, *x, layout: _results(*x, layout=layout))
batching.fancy_primitive_batchers[_minimum] = _batch
ad.primitive_jvps[_minimum] = _jvp
