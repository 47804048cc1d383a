"""The derivative of a minimum, shared by all minimisers.

At a minimum the gradient g(x, t) is zero, where t stands for all that the objective closes over.
Differentiating that equation gives H dx = -(dg/dt) dt, with the full Hessian H. The rule is
attached to what the loop found, so the loop itself is never differentiated.

With bounds the equation holds for the free variables, and the others move with their bounds.
"""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._jax.jaxprs import MISSING_RULE, has_custom_vjp, may_lack_a_mode
from jaxcg._jax.loops import cond_any_lane
from jaxcg._jax.primitives import (
    Attachment,
    Tangents,
    attach_tangent,
    nonzero_tangents,
    partial_in,
    partial_jvp,
    zero_tangents,
)
from jaxcg._jax.staging import Staged, stage
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, inexact_leaves, is_inexact
from jaxcg.core.records import Vector, record, static
from jaxcg.core.sharding import mean_over
from jaxcg.core.space import Space
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.driver.solver import Solver
from jaxcg.minimize.bounds.box import ActiveSet, Box, Face
from jaxcg.minimize.driver.collectives import Axes
from jaxcg.minimize.driver.objective import Objective
from jaxcg.minimize.driver.rescaling import equilibrate, in_units, is_singular_but_solvable
from jaxcg.operators.missing_modes import in_both_modes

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


class _Data(NamedTuple):
    objective: Objective
    box: Box | None
    solve: HessianSolve


def with_derivative(
    objective: Objective, box: Box | None, solve: HessianSolve, x: Vector, value: Array, aux: Any
) -> tuple[Vector, Array, Any]:
    """x, value and aux, as functions of the bounds and of what the objective closes over."""
    return attach_tangent((x, value, aux), _Data(objective, box, solve), _tangents)


def _tangents(attached: Attachment, leaves: Sequence[Any], tangents: Sequence[Any]) -> list[Any]:
    (x_indices, _, aux_indices), indices = attached.indices
    found = zero_tangents(leaves[: attached.result_count])
    if not (dt := nonzero_tangents(leaves, tangents, (indices.objective, indices.box))):
        return found

    def derivative(function: Callable[..., Any], change: Tangents) -> Any:
        def in_all_lanes(call: _Call, leaves: Sequence[Any]) -> Any:
            return attached.in_each_lane(functools.partial(function, call), leaves)

        return _forward_mode(in_all_lanes, leaves, change, indices.objective.function)

    def solve(minimum: Any, p: _Data, dg: Vector, dvalue: Array, dheld: Vector) -> Any:
        x, value, _ = minimum
        factor = jnp.where(p.solve.spoiled, jnp.nan, 1.0)
        dx = p.solve(p.objective, x, dg)
        dx = tree.scale(-factor, dx if dheld is None else tree.subtract(dx, dheld))
        return dx, tree.scale(factor, cast(dvalue, value.dtype))

    # The value is stationary in the free variables, so its derivative needs no solve.
    bounds_move = any(i in dt for i in jax.tree.leaves(indices.box))
    changes = derivative(functools.partial(_conditions, bounds_move), dt)
    for i, lanes in enumerate(jax.tree.leaves(attached.in_each_lane(solve, leaves, *changes))):
        found[i] = attached.as_tangent(i, lanes)

    if wanted := [i for i in jax.tree.leaves(aux_indices) if is_inexact(leaves[i])]:
        dx = {i: found[i] for i in jax.tree.leaves(x_indices)}
        for i, lanes in zip(wanted, derivative(_inexact_aux, dt | dx), strict=True):
            found[i] = attached.as_tangent(i, lanes)
    return found


def _conditions(bounds_move: bool, call: _Call, minimum: Any, p: _Data) -> Any:
    """The gradient and the value while the free variables stand still, and x if any of it moves."""
    x = minimum[0]
    if bounds_move and p.solve.active and p.box:
        x = p.solve.active.follow(p.box, x)
    # In reverse mode an infinite row of the gradient would spoil all, though nothing uses it.
    inside = tree.add(x, p.solve.active.inset) if p.solve.active else x
    # The value apart: taking the gradient uses up a custom rule, its part for t included.
    gradient = call(lambda objective, x: objective.gradient(x)[0], p.objective, inside)
    value = call(lambda objective, x: objective.function(x)[0], p.objective, x)
    return gradient, value, x if bounds_move else None


def _inexact_aux(call: _Call, minimum: Any, p: _Data) -> list[Array]:
    x = minimum[0]
    return call(lambda objective, x: inexact_leaves(objective.function(x)[1]), p.objective, x)


def _forward_mode(
    function: Callable[[_Call, Any], Any], leaves: Any, change: Tangents, objective: Staged
) -> Any:
    """The tangent of `function(call, leaves)`. The rule of a `custom_vjp` is transposed for it."""
    plain, point = partial_in(functools.partial(function, operator.call), leaves, change)

    def by_transposition(point: Any, change: Any) -> Any:
        results, pull_back = jax.vjp(plain, point)
        return jax.linear_transpose(pull_back, results)((change,))[0]

    call: _Call = operator.call
    if has_custom_vjp(objective):
        with contextlib.suppress(*MISSING_RULE):
            return stage(by_transposition, point, change)(point, change)
        # A rule that is not linear leaves reverse mode only.
        call = in_both_modes if may_lack_a_mode(objective) else call
    return partial_jvp(functools.partial(function, call), leaves, change)
