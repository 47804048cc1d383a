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
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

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
from jaxcg.core.dtypes import cast, epsilon, inexact_leaves, is_inexact, scalar_dtype
from jaxcg.core.info import MinimizeInfo
from jaxcg.core.records import Vector, record, static
from jaxcg.core.sharding import mean_over
from jaxcg.core.space import Space
from jaxcg.core.status import Status, is_status
from jaxcg.frontend import checks
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.cg import CgSolver
from jaxcg.linear.driver.arguments import assumes_definite
from jaxcg.linear.driver.solver import Options, Solver
from jaxcg.linear.truncated_cg import model_step
from jaxcg.minimize.bounds.box import ActiveSet, Box, Face
from jaxcg.minimize.driver.arguments import Settings
from jaxcg.minimize.driver.collectives import Axes, least_over
from jaxcg.minimize.driver.objective import Objective
from jaxcg.minimize.driver.rescaling import equilibrate, in_units
from jaxcg.minimize.driver.subproblem import NoRadius
from jaxcg.operators.missing_modes import in_both_modes
from jaxcg.operators.probes import noise_like
from jaxcg.operators.products import Product

_Call = Callable[..., Any]  # Applies a function to an objective and a point.
_MOST_TRIAL_STEPS = 300


@record
class _Data:
    """What the rule needs besides the minimum. Only the first two fields have derivatives."""

    objective: Objective
    box: Box | None
    active: ActiveSet | None
    solver: Solver
    M_at: Staged | None
    units: Vector  # A first guess at the scale of each variable.
    invalid: Array  # The derivatives are to be NaN.
    joined: Axes = static()


def with_derivative(
    x: Vector,
    info: MinimizeInfo,
    objective: Objective,
    settings: Settings,
    M_at: Staged | None,
    units: Vector,
    active: ActiveSet | None,
) -> tuple[Vector, MinimizeInfo]:
    """Makes x, the value and aux differentiable in the bounds and in the objective's data."""
    problem, box, status = settings.problem, settings.limits.box, info.status
    if "M" in settings.adjoint:
        M_at = problem.preconditioner(settings.adjoint["M"], None, "adjoint['M']")
    solver = _derivative_solver(settings)
    if not checks.is_traced((objective, box)):
        return x, info
    stopped = is_status(status, Status.STOPPED)
    invalid = is_status(status, Status.NONFINITE) | is_status(status, Status.INFEASIBLE)
    if settings.reporting.on_failure == "nan":
        invalid = ~(info.converged | stopped)
    unfinished = stopped | is_status(status, Status.MAX_ITERATIONS)
    solver = dataclasses.replace(least_over(problem.joined, solver), forward_failed=unfinished)
    data = _Data(objective, box, active, solver, M_at, units, invalid, problem.joined)
    x, value, aux = attach_tangent((x, info.value, info.aux), data, _tangents)
    return x, dataclasses.replace(info, value=value, aux=aux)


def _derivative_solver(settings: Settings) -> Solver:
    """The solver for H dx = b. Its default tolerance is near rounding, whatever `gtol` is."""
    adjoint, x, space = settings.adjoint, settings.problem.start, settings.problem.space
    options = Options(
        settings.reporting.for_derivatives(),
        space,
        tuple(leaf.dtype for leaf in jax.tree.leaves(x)),
        is_derivative=True,
        best_effort="rtol" not in adjoint,
        limited="maxiter" in adjoint,
        hermitian=True,
        definite=assumes_definite(adjoint),
    )
    dtype, rtol = scalar_dtype(x), adjoint.get("rtol", epsilon(x) ** 0.75)
    rtol, atol = (checks.as_tolerance(tol, "adjoint['rtol']", dtype) for tol in (rtol, 0))
    limit = checks.as_limit(adjoint.get("maxiter"), "adjoint['maxiter']", 10 * space.size(x) + 100)
    return CgSolver(None, None, rtol, atol, limit, options)


def _tangents(attached: Attachment, leaves: Sequence[Any], tangents: Sequence[Any]) -> list[Any]:
    """The tangents of x, the value and aux, from those of the leaves of `_Data`."""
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
        factor = jnp.where(p.invalid, jnp.nan, 1.0)
        dx = _solve_with_hessian(p, x, dg)
        dx = tree.scale(-factor, dx if dheld is None else tree.subtract(dx, dheld))
        return dx, tree.scale(factor, cast(dvalue, value.dtype))

    # The value is stationary in the free variables, so its derivative needs no solve.
    bounds_move = any(i in dt for i in jax.tree.leaves(indices.box))
    changes = derivative(functools.partial(_stationarity, bounds_move), dt)
    for i, lanes in enumerate(jax.tree.leaves(attached.in_each_lane(solve, leaves, *changes))):
        found[i] = attached.as_tangent(i, lanes)

    if wanted := [i for i in jax.tree.leaves(aux_indices) if is_inexact(leaves[i])]:
        dx = {i: found[i] for i in jax.tree.leaves(x_indices)}
        for i, lanes in zip(wanted, derivative(_inexact_aux, dt | dx), strict=True):
            found[i] = attached.as_tangent(i, lanes)
    return found


def _stationarity(bounds_move: bool, call: _Call, minimum: Any, p: _Data) -> Any:
    """The gradient and the value with the free variables fixed, and x if the bounds move it."""
    x = minimum[0]
    if bounds_move and p.active and p.box:
        x = p.active.follow(p.box, x)
    # An infinite slope on a bound would turn all cotangents into NaN, although nothing uses it.
    inside = tree.add(x, p.active.inset) if p.active else x
    # The value needs its own call, since taking the gradient removes any custom rule for t.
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


def _solve_with_hessian(p: _Data, x: Vector, b: Vector) -> Vector:
    """Solves H dx = b in the free variables, with the Hessian H at x."""
    face, fixed = p.active.face if p.active else Face(), lax.stop_gradient(x)
    curvature, units = p.objective.second_order(x).curvature, p.units
    assert curvature is not None
    H = curvature.product
    if units is None:
        units = jax.tree.map(lambda leaf: jnp.ones_like(leaf.real), fixed)
    # Unscaled, the solve would mistake the variables of low curvature for a null space.
    operands = lax.stop_gradient(H), face, units, fixed
    units = _choose_units(operands, p.solver.options.space, p.joined, p.M_at is not None)

    def scaled(v: Vector) -> Vector:
        return face.restrict(tree.multiply(units, v))

    A, M = stage(lambda v: scaled(H(scaled(v))), x), None
    if p.M_at:
        scaled_M = in_units(p.M_at(fixed), jax.tree.map(jnp.reciprocal, units))
        M = stage(lambda v: face.restrict(scaled_M(face.restrict(v))), x)
    solver = dataclasses.replace(p.solver, M=M)
    # The transpose of this mean gives joined lanes one right-hand side.
    return mean_over(p.joined, scaled(implicit_solve(A, scaled(b), solver, solver)[0]))


@jax.jit(static_argnums=(1, 2, 3))
def _choose_units(operands: Any, space: Space, joined: Axes, preconditioned: bool) -> Vector:
    """Units that equilibrate H, unless they would change which derivative is found.

    A singular H has many solutions. The right one has the least norm in the `given` units, in
    which the minimiser took its steps. So those are kept if CG can solve in them. A preconditioner
    sets the norm itself, and the answer is then the same in any units.
    """
    hessian, face, given, x = operands

    def H(v: Vector) -> Vector:
        return mean_over(joined, face.restrict(hessian(face.restrict(v))))

    def unless_singular(even: Vector) -> Vector:
        return tree.where(_is_singular_but_solvable(H, given, even, x, space), given, even)

    even = equilibrate(H, given, x, space)
    changed = space.max_abs(tree.subtract(even, given)) > 0
    return even if preconditioned else cond_any_lane(changed, unless_singular, even)


def _is_singular_but_solvable(
    H: Product, given: Vector, even: Vector, x: Vector, space: Space
) -> Array:
    """Whether CG, in the `given` units, solves H y = H z for a random z with a y other than z.

    The residual and the error are judged in the `even` units, which hide no row.
    """
    rtol, noise = epsilon(x) ** 0.75, noise_like(x, space.axes, 0)
    b = H(tree.multiply(even, noise))
    A, limit = in_units(H, given), jnp.int32(_MOST_TRIAL_STEPS)
    found = model_step(A, tree.multiply(given, b), None, space, rtol, limit, NoRadius())
    y = tree.multiply(given, found.x)
    size, residual = (space.norm(tree.multiply(even, v)) for v in (b, tree.subtract(b, H(y))))
    # A variable that H ignores, or that a bound holds, is no sign that the others are redundant.
    error = tree.subtract(tree.multiply(jax.tree.map(jnp.reciprocal, even), y), noise)
    error = jax.tree.map(lambda error, b: jnp.where(b == 0, 0, error), error, b)
    return (residual <= 30 * rtol * size) & (space.max_abs(error) > 0.05)
