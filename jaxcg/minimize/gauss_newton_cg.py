"""Gauss-Newton with Levenberg-Marquardt damping, for the objective |r(x)|^2 / 2.

With J the Jacobian of r, each direction solves (J^H J + damping D^2) d = -J^H r by CG. The diagonal
D holds the norms of the columns of J, which makes the steps free of units (Moré, "The
Levenberg-Marquardt algorithm: implementation and theory", 1978). Here D is estimated from random
products. The damping follows Nielsen, "Damping parameter in Marquardt's method", 1999.

A slow fit is usually in a narrow, curved valley. Its steps then bend with the valley, by the
geodesic acceleration of Transtrum and Sethna, "Improvements to the Levenberg-Marquardt algorithm
for nonlinear least-squares minimization", 2012.

A robust loss rho makes the objective the sum of f_scale^2 rho(|r / f_scale|^2) / 2. It weights the
rows of J as in Triggs et al., "Bundle adjustment: a modern synthesis", 2000.
"""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback, public_solver
from jaxcg._jax.loops import only_if
from jaxcg._jax.staging import stage
from jaxcg._xla import broadcasts
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, epsilon, scalar_dtype, widen
from jaxcg.core.info import MinimizeInfo
from jaxcg.core.records import Vector, record, static
from jaxcg.core.space import Space
from jaxcg.frontend import checks
from jaxcg.linear.truncated_cg import ModelStep
from jaxcg.minimize.bounds.projection import feasible_direction
from jaxcg.minimize.driver.arguments import Stop, check
from jaxcg.minimize.driver.loop import minimize
from jaxcg.minimize.driver.method import Direction, DirectionRule, Step
from jaxcg.minimize.driver.objective import Curvature, Evaluation, Problem
from jaxcg.minimize.driver.rescaling import in_units, row_sizes
from jaxcg.minimize.driver.subproblem import NoRadius, as_direction, is_small, solve_model
from jaxcg.minimize.line_search import Backtracking
from jaxcg.operators import curvature
from jaxcg.operators.products import conform, stage_product

_EASY_STEPS = 10  # Most fits end within these, and acceleration would only cost them time.
_ACCELERATION_PRODUCTS = 2  # For the right-hand side of its solve.

# An outlier keeps this share of its weight in the curvature. With less, steps from a poor start
# overshoot into other minima. With more, the last digits come slowly.
_LEAST_CURVATURE = 0.5

_LOSSES: dict[str, Callable[[Array], Array] | None] = {
    "linear": None,
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),  # 2 (sqrt(1 + z) - 1), without cancelling.
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}

_Solve = Callable[[Vector, Array, Array | None], ModelStep]


class _State(NamedTuple):
    """What is kept of the last direction."""

    column_sizes: Vector  # The diagonal of D.
    damping: Array
    length: Array  # |D d|
    decrease: Array  # As the undamped model predicts it.
    age: Array  # The directions since the last restart.
    ill_conditioned: Array


@record
class LevenbergMarquardt(DirectionRule):
    """Damping follows a curved valley in far fewer steps than truncation at a trust radius."""

    checks_conditioning: bool = static()  # This costs one product per step.

    def first_direction(self, x: Vector, preconditioned: bool) -> Direction:
        zero = jnp.zeros((), scalar_dtype(x))
        sizes = jax.tree.map(lambda leaf: jnp.zeros_like(leaf.real), x)
        first = Direction.zero(x, _State(sizes, zero, zero, zero, jnp.int32(0), jnp.bool_(False)))
        return first._replace(arc=first.d)

    def units(self, state: _State, space: Space) -> Vector:
        """The change of each variable that moves the residual by about one."""
        largest = space.max_abs(state.column_sizes)
        usual = jnp.where(largest > 0, largest, 1)
        return jax.tree.map(
            lambda size: 1 / jnp.where(size > 0, size, cast(usual, size.dtype)), state.column_sizes
        )

    def least_products(self, x: Vector, space: Space) -> int:
        return _samples(x, space) + 1

    def has_exact_steps(self, x: Vector, space: Space) -> bool:
        return is_small(space.size(x))

    def is_ill_conditioned(self, state: _State) -> Array:
        return state.ill_conditioned

    def next_direction(self, last: Direction, step: Step) -> Direction:
        assert step.curvature is not None and step.curvature.pull_back is not None
        state, space, products = last.state, step.space, _samples(step.new.x, step.space)
        J_H, r = step.curvature.pull_back, step.curvature.residual
        zeros = tree.zeros_like(state.column_sizes)
        columns = row_sizes(J_H, r, zeros, products, jnp.int32(0), space)
        # A size shrinks only gradually, or a column that vanishes would allow a huge step.
        shrunk = tree.scale(jnp.where(step.restart, 0, 0.7), state.column_sizes)
        sizes = jax.tree.map(jnp.maximum, columns, shrunk)
        if step.stiffness is not None:
            # Where a column is zero, as for p**2 at zero, the residuals' own curvature remains.
            sizes = jax.tree.map(jnp.maximum, sizes, step.stiffness)
        state = state._replace(column_sizes=sizes, age=jnp.where(step.restart, 0, state.age + 1))
        if self.checks_conditioning:
            state = state._replace(ill_conditioned=_terms_cancel(columns, step))
            products += 1
        units = self.units(state, space)
        g = tree.multiply(units, step.face.restrict(step.new.gradient))
        state = state._replace(damping=_next_damping(state, step, g))
        step = step.after_spending(products)
        direction = feasible_direction(lambda step: _damped_step(state, units, step), step, last)
        return direction._replace(products=direction.products + products)


def _samples(x: Vector, space: Space) -> int:
    """The number of random products for D. A truncated solve cannot make up for a poor estimate."""
    return 8 if is_small(space.size(x)) else 24


def _terms_cancel(column_sizes: Vector, step: Step) -> Array:
    """Whether J x is so much smaller than its terms that J^H J is singular to rounding.

    A polynomial in the year does that in float32. If J x is zero, the model merely ignores the
    scale of x.
    """
    assert step.curvature is not None
    x, eps = step.face.restrict(step.new.x), epsilon(step.new.x)
    x = tree.scale(1 / step.space.norm(tree.multiply(column_sizes, x)), x)
    square = step.space.inner(x, step.curvature.product(x))
    return (square < 2 * eps) & (square > (10 * eps) ** 2)


def _next_damping(last: _State, step: Step, g: Vector) -> Array:
    """`g` is the gradient in the scaled variables."""
    line, space, eps = step.line, step.space, epsilon(g)
    rho = jnp.minimum(line.gain_ratio(last.decrease), 1)
    factor = jnp.maximum(0.05, 1 - (2 * rho - 1) ** 3)
    # Where the damping sets the length of a step, a large cut would overshoot a valley's bend.
    share = last.damping * last.length / -line.slope * last.length
    factor = jnp.where(last.age > _EASY_STEPS, jnp.maximum(factor, share / 2), factor)
    factor = jnp.where(line.trials > 1, jnp.maximum(2, 1 / line.last.alpha), factor)
    # An increase starts from the least damping that would have shortened the last step.
    effective = -0.1 * line.slope / last.length / last.length
    damping = factor * jnp.where(factor > 1, jnp.maximum(last.damping, effective), last.damping)
    damping = jnp.where(step.clipped, jnp.minimum(damping, last.damping), damping)
    # The first step may be a few times as long as x itself.
    extent = space.norm(tree.multiply(last.column_sizes, step.new.x))
    first = jnp.where(extent > 0, space.norm(g) / extent / 3, 1e-3)
    # Near the minimum, more damping than that would hide the error along a valley.
    damping = jnp.where(step.confirming & (factor <= 1), jnp.minimum(damping, first), damping)
    return jnp.clip(jnp.where(step.restart | jnp.isnan(damping), first, damping), eps, 1 / eps)


def _damped_step(state: _State, units: Vector, step: Step) -> Direction:
    """Solves (J^H J + damping I) v = -g in the scaled variables, and bends v if the fit is slow."""
    assert step.curvature is not None
    normal, damping = in_units(step.curvature.product, units), state.damping
    M = step.M and in_units(step.M, jax.tree.map(jnp.reciprocal, units))

    # A loose solve finds only the way down to a valley's floor, and not the way along it.
    slow, small = state.age >= _EASY_STEPS, is_small(step.space.size(units))
    loosest = jnp.where((slow | step.confirming) & small, 0.0, 0.1)
    step = step._replace(gtol=jnp.where(step.confirming & small, 0, step.gtol))

    def damped(v: Vector) -> Vector:
        return tree.add_scaled(normal(v), damping, v)

    @jax.jit  # So that its two uses are traced once.
    def solve(gradient: Vector, active: Array, budget: Array | None) -> ModelStep:
        own, g = step._replace(active=active, budget=budget), tree.multiply(units, gradient)
        return solve_model(own, damped, g, M, NoRadius(escape=True), loosest)

    found = solve(step.new.gradient, step.active, step.budget)
    length = step.space.norm(found.x)
    decrease = found.decrease + damping * length * length / 2
    state = state._replace(length=length, decrease=decrease)
    direction = as_direction(tree.multiply(units, found.x), found, step, state)
    slow &= damping * length * length > 0.01 * decrease
    return _accelerated(direction, slow, units, solve, step)


def _accelerated(
    direction: Direction, wanted: Array, units: Vector, solve: _Solve, step: Step
) -> Direction:
    """Adds the geodesic acceleration to a direction, as its `arc`.

    That needs the second derivative of the residual along the direction. In a valley each step is
    nearly parallel to the next, so the last step shows it. This takes no further evaluation, which
    might lie outside the bounds, and no second derivative, which the residual might lack.
    """
    space, sizes = step.space, jax.tree.map(jnp.reciprocal, units)
    last = tree.subtract(step.new.x, step.old.x)
    v, s = tree.multiply(sizes, direction.d), tree.multiply(sizes, last)
    v_norm, s_norm = direction.state.length, space.norm(s)
    cosine = space.inner(tree.scale(1 / v_norm, v), tree.scale(1 / s_norm, s))
    ratio = cosine * v_norm / s_norm
    wanted &= step.active & (cosine > 0.7) & (ratio < 10)
    budget = step.after_spending(direction.products + _ACCELERATION_PRODUCTS).budget
    if budget is not None:
        wanted &= budget > 0

    def bend(direction: Direction) -> Direction:
        model = step.curvature
        assert model is not None and model.pull_back is not None
        # r_old - r + J s is half the second derivative along s.
        change = _weighted(model.weights, tree.subtract(step.old.residual, step.new.residual))
        found = solve(tree.add(model.pull_back(change), model.product(last)), wanted, budget)
        a = tree.scale(ratio * ratio, found.x)
        arc, usable = tree.multiply(units, a), space.norm(a) < 0.4 * v_norm
        if step.box:  # The path lies within the triangle of x, x + d and x + d + arc.
            for corner in (direction.d, tree.add(direction.d, arc)):
                usable &= step.box.first_breakpoint(step.new.x, corner, space) > 1
        products = direction.products + _ACCELERATION_PRODUCTS + found.iterations
        return direction._replace(arc=tree.where(usable, arc, direction.arc), products=products)

    return only_if(wanted, bend, direction._replace(arc=tree.zeros_like(direction.d)))


def _weighted(weights: Vector, r: Vector) -> Vector:
    return r if weights is None else tree.multiply(weights, r)


class _LeastSquares(NamedTuple):
    """The objective and its Gauss-Newton model, made from the user's residual."""

    problem: Problem
    rho: Callable[[Array], Array] | None  # None for plain squares.
    f_scale: Array

    def residual(self, x: Vector) -> tuple[Vector, Any]:
        r, aux = self.problem.function(x)
        return widen(r), aux

    def value(self, x: Vector) -> tuple[Array, Any]:
        r, aux = self.residual(x)
        return self._value_of(r), aux

    def evaluate(self, x: Vector) -> Evaluation:
        r, forward, backward, aux = curvature.jacobian(self.residual, x)
        slopes = weights = None
        if self.rho is not None:
            pairs, structure = jax.tree.map(self._weights, r), jax.tree.structure(r)
            slopes, weights = jax.tree.transpose(structure, jax.tree.structure((0, 0)), pairs)
        weighted = functools.partial(_weighted, weights)
        J_H = stage(lambda u: conform(backward(u), x), r)
        product = stage_product(lambda v: backward(weighted(weighted(forward(v)))), x)
        model = Curvature(product, r, stage(lambda u: J_H(weighted(u)), r), weights)
        return Evaluation(self._value_of(r), J_H(_weighted(slopes, r)), aux, model)

    def _value_of(self, r: Vector) -> Array:
        if (rho := self.rho) is None:
            return self.problem.space.inner(r, r) / 2

        def term(r: Array) -> Array:
            scale = cast(self.f_scale, r.real.dtype)
            return scale * (scale * rho(self._scaled_square(r)))

        terms = jax.tree.map(term, r)
        ones = broadcasts.materialize(jax.tree.map(jnp.ones_like, terms))
        return self.problem.space.inner(ones, terms) / 2

    def _weights(self, r: Array) -> tuple[Array, Array]:
        """The weight of each residual in the gradient, and that of its row of J."""
        z, rho = self._scaled_square(r), self.rho
        assert rho is not None
        # These are rho'(z) and z rho''(z).
        first, z_second = jax.jvp(lambda z: jax.jvp(rho, (z,), (jnp.ones_like(z),))[1], (z,), (z,))
        row = jnp.sqrt(jnp.fmax(first + 2 * z_second, _LEAST_CURVATURE * first))
        return first, cast(row, r.dtype)

    def _scaled_square(self, r: Array) -> Array:
        u = r / cast(self.f_scale, r.dtype)
        return (u * jnp.conj(u)).real


@public_solver
def gauss_newton_cg(
    residual: Callable[..., Any],
    x0: Vector,
    args: tuple[Any, ...] = (),
    *,
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    max_evaluations: ArrayLike | None = None,
    bounds: tuple[Any, Any] | None = None,
    M: Any = None,
    M_at: Callable[..., Any] | None = None,
    has_aux: bool = False,
    history: bool | str = False,
    callback: Callback | None = None,
    adjoint: Mapping[str, Any] | None = None,
    on_failure: str = "report",
    axis_name: Hashable | None = None,
    stop: Stop | None = None,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
) -> tuple[Vector, MinimizeInfo]:
    """Minimises half the squared norm of `residual(x, *args)`, a pytree of arrays.

    It takes damped Gauss-Newton steps, by products with the Jacobian and its transpose.
    Each variable is scaled by an estimate of its column of the Jacobian, so units do not
    matter. Derivatives use the full Hessian, and `covariance` gives error bars.
    The other arguments are those of `newton_cg`.

    Args:
        loss: "linear" for least squares. "huber", "soft_l1", "cauchy" and "arctan" give
            outliers ever less weight, as in SciPy's `least_squares`.
        f_scale: The size of a residual beyond which a robust loss treats it as an outlier.
            It may be traced, and derivatives reach it.

    >>> import jax.numpy as jnp, jaxcg
    >>> t = jnp.linspace(0, 1, 10)
    >>> misfit = lambda p, y: p[0] * jnp.exp(p[1] * t) - y
    >>> p, info = jaxcg.gauss_newton_cg(misfit, jnp.ones(2), args=(3 * jnp.exp(-2 * t),))
    >>> [round(entry, 3) for entry in p.tolist()]
    [3.0, -2.0]
    """
    checks.check_choice(loss, "loss", _LOSSES)
    rho, scale = _LOSSES[loss], checks.as_real(f_scale, "f_scale")
    if not checks.is_traced(scale) and not 0 < scale < np.inf:
        raise ValueError(f"f_scale must be positive and finite, got {f_scale}.")
    scale = checks.as_inexact(scale, "f_scale")
    scale = tree.nan_where(scale <= 0, scale)
    settings = check("jaxcg.gauss_newton_cg", "residual", locals(), rho and scale)
    problem = settings.problem
    types = jax.tree.leaves(problem.function.output_types[0])
    if not types or not all(jnp.issubdtype(r.dtype, jnp.inexact) for r in types):
        raise TypeError(f"residual must return real or complex arrays, got {types}.")
    squares = _LeastSquares(problem, rho, scale)
    objective, preconditioner = problem.objective(squares.value), problem.preconditioner(M, M_at)
    rule = LevenbergMarquardt(checks_conditioning=gtol is None)  # Only the default test asks.
    return minimize(settings, objective, squares.evaluate, rule, Backtracking(), preconditioner)
