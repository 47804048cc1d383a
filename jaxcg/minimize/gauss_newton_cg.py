"""Geodesic acceleration (Transtrum and Sethna): a step that bends with a narrow valley.

It needs the residual's second derivative along the step. In a valley one step is nearly parallel
to the next, so the last one shows it. That takes no further call of the model, which might lie
outside the bounds, and no second derivative, which the model might lack.

Levenberg and Marquardt's steps, in variables scaled by the columns of the Jacobian.

`jaxcg.gauss_newton_cg`.
"""

import dataclasses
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
from jaxcg.core.dtypes import cast, cast_like, epsilon, scalar_dtype, widen
from jaxcg.core.info import MinimizeInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Space
from jaxcg.frontend import checks
from jaxcg.linear.truncated_cg import ModelStep
from jaxcg.minimize.bounds.projection import feasible_direction
from jaxcg.minimize.driver.arguments import Problem
from jaxcg.minimize.driver.method import Direction, DirectionRule, Step
from jaxcg.minimize.driver.objective import Curvature, Evaluation
from jaxcg.minimize.driver.rescaling import in_units, random_near_one
from jaxcg.minimize.driver.run import Keywords, Method, Stop, check, solve
from jaxcg.minimize.driver.subproblem import as_direction, is_small, solve_model
from jaxcg.minimize.line_search import Backtracking, Line
from jaxcg.minimize.losses import LOSSES, RobustLoss
from jaxcg.operators import curvature
from jaxcg.operators.probes import average
from jaxcg.operators.products import conform, stage_product

_OWN_PRODUCTS = 2


def accelerated(
    direction: Direction,
    wanted: Array,
    units: Vector,
    solve: Callable[[Vector, Step], ModelStep],
    step: Step,
) -> Direction:
    """`solve` gives the damped step for a gradient, in `units`."""
    space, sizes = step.space, jax.tree.map(jnp.reciprocal, units)
    last = tree.subtract(step.new.x, step.old.x)
    v, s = tree.multiply(sizes, direction.d), tree.multiply(sizes, last)
    v_norm, s_norm = space.norm(v), space.norm(s)
    cosine = space.inner(tree.scale(1 / v_norm, v), tree.scale(1 / s_norm, s))
    ratio = cosine * v_norm / s_norm
    wanted &= step.active & (cosine > 0.7) & (ratio < 10)
    step = step.after_spending(direction.products + _OWN_PRODUCTS)
    if step.budget is not None:
        wanted &= step.budget > 0

    def curve(direction: Direction) -> Direction:
        assert step.curvature is not None and step.curvature.pull_back is not None
        change = tree.subtract(step.old.residual, step.new.residual)
        # r_old - r + J s is half the second derivative along s.
        back = step.curvature.pull_back(step.curvature.weighted(change))
        found = solve(tree.add(back, step.curvature.product(last)), step._replace(active=wanted))
        a = tree.scale(ratio * ratio, found.x)
        arc = tree.multiply(units, a)
        usable = space.norm(a) < 0.4 * v_norm
        if step.box:  # The path lies within the triangle of x and these two points.
            usable &= step.box.first_bend(step.new.x, direction.d, space) > 1
            usable &= step.box.first_bend(step.new.x, tree.add(direction.d, arc), space) > 1
        return direction._replace(
            arc=tree.where(usable, arc, direction.arc),
            products=direction.products + _OWN_PRODUCTS + found.iterations,
        )

    return only_if(wanted, curve, direction._replace(arc=tree.zeros_like(direction.d)))


_EASY_STEPS = 10  # Most fits end within these, and acceleration would only cost them time.


class _State(NamedTuple):
    """Of the last direction."""

    column_sizes: Vector
    damping: Array
    length: Array
    decrease: Array  # Of the undamped model.
    age: Array  # Directions since the last restart.
    unresolved: Array


@record
class LevenbergMarquardt(DirectionRule):
    """Damping follows a curved valley in far fewer steps than truncation at a radius."""

    def first_state(self, x: Vector, preconditioned: bool) -> _State:
        zero = jnp.zeros((), scalar_dtype(x))
        sizes = jax.tree.map(lambda leaf: jnp.zeros_like(leaf.real), x)
        return _State(
            column_sizes=sizes,
            damping=zero,
            length=zero,
            decrease=zero,
            age=jnp.int32(0),
            unresolved=jnp.bool_(False),
        )

    def units(self, state: _State, space: Space) -> Vector:
        """The change of each variable that moves the residual by about one."""
        largest = space.max_abs(state.column_sizes)
        usual = jnp.where(largest > 0, largest, 1)
        return jax.tree.map(
            lambda size: 1 / jnp.where(size > 0, size, cast(usual, size.dtype)), state.column_sizes
        )

    def first_direction(self, x: Vector, preconditioned: bool) -> Direction:
        zero = Direction.zero(x, self.first_state(x, preconditioned))
        return zero._replace(arc=zero.d)

    def least_products(self, x: Vector, space: Space) -> int:
        return _probes(x, space) + 1

    def has_exact_steps(self, x: Vector, space: Space) -> bool:
        return is_small(space.size(x))

    def is_unresolved(self, state: _State) -> Array:
        return state.unresolved

    def next_direction(self, last: Direction, step: Step) -> Direction:
        probes = _probes(step.new.x, step.space)
        found = _column_sizes(step, probes)
        # A column that vanishes must not set its variable free at once.
        faded = tree.scale(jnp.where(step.restart, 0, 0.7), last.state.column_sizes)
        sizes = jax.tree.map(jnp.maximum, found, faded)
        age = jnp.where(step.restart, 0, last.state.age + 1)
        state = last.state._replace(column_sizes=sizes, age=age)
        if step.stiffness is not None:  # For the default test.
            # Where a column is zero, as for p**2 at zero, the residuals' own curvature remains.
            sizes = jax.tree.map(jnp.maximum, sizes, step.stiffness)
            state = state._replace(column_sizes=sizes, unresolved=_terms_cancel(found, step))
            probes += 1
        units = self.units(state, step.space)
        g = tree.multiply(units, step.face.restrict(step.new.gradient))
        state = state._replace(damping=_next_damping(state, step, g))
        step = step.after_spending(probes)
        direction = feasible_direction(lambda step: _damped_step(state, units, step), step, last)
        return direction._replace(products=direction.products + probes)


def _damped_step(state: _State, units: Vector, step: Step) -> Direction:
    """Solves (J^H J + damping I) v = -g in those units, and bends v where the path is slow."""
    assert step.curvature is not None
    normal, damping = in_units(step.curvature.product, units), state.damping
    M = step.M and in_units(step.M, jax.tree.map(jnp.reciprocal, units))

    # A loose solve finds only the way down to a valley's floor, and not the way along it.
    slow = state.age >= _EASY_STEPS
    small = is_small(step.space.size(units))
    loosest = jnp.where((slow | step.settling) & small, 0.0, 0.1)
    step = step._replace(gtol=jnp.where(step.settling & small, 0, step.gtol))

    def damped(v: Vector) -> Vector:
        return tree.add_scaled(normal(v), damping, v)

    def solve(gradient: Vector, step: Step) -> ModelStep:
        return solve_model(step, damped, tree.multiply(units, gradient), M, jnp.inf, loosest)

    found = solve(step.new.gradient, step)
    length = step.space.norm(found.x)
    decrease = found.decrease + damping * length * length / 2
    state = state._replace(length=length, decrease=decrease)
    direction = as_direction(tree.multiply(units, found.x), found, step, state)
    slow &= damping * length * length > 0.01 * decrease
    return accelerated(direction, slow, units, solve, step)


def _probes(x: Vector, space: Space) -> int:
    # Among many columns some are badly misjudged, which a truncated solve does not mend.
    return 8 if is_small(space.size(x)) else 24


def _column_sizes(step: Step, probes: int) -> Vector:
    """The mean of abs(J^H u), over random u with entries of about one."""

    def sample(key: Array) -> Vector:
        assert step.curvature is not None and step.curvature.pull_back is not None
        u = random_near_one(key, step.curvature.residual, step.space.axes)
        return jax.tree.map(jnp.abs, step.curvature.pull_back(u))

    zeros = jax.tree.map(lambda leaf: jnp.zeros_like(leaf.real), step.new.x)
    return average(sample, zeros, probes, jnp.int32(0))


def _terms_cancel(column_sizes: Vector, step: Step) -> Array:
    """Whether J x is so far below its terms that J^H J is singular to rounding.

    A polynomial in the year does that in float32. Where J x is zero, the model merely ignores
    the scale of x.
    """
    assert step.curvature is not None
    x, eps = step.face.restrict(step.new.x), epsilon(step.new.x)
    x = tree.scale(1 / step.space.norm(tree.multiply(column_sizes, x)), x)
    left = step.space.inner(x, step.curvature.product(x))
    return (left < 2 * eps) & (left > (10 * eps) ** 2)


def _next_damping(last: _State, step: Step, g: Vector) -> Array:
    line: Line = step.line
    space, eps = step.space, epsilon(g)
    # Nielsen's rule. A rise starts from where damping begins to shorten the step.
    rho = jnp.minimum(line.gain_ratio(last.decrease), 1)
    factor = jnp.maximum(0.05, 1 - (2 * rho - 1) ** 3)
    # Where damping sets the length of a step, a bold cut would overshoot a valley's bend.
    share = last.damping * last.length / -line.slope * last.length
    factor = jnp.where(last.age > _EASY_STEPS, jnp.maximum(factor, share / 2), factor)
    factor = jnp.where(line.trials > 1, jnp.maximum(2, 1 / line.last.alpha), factor)
    felt = -0.1 * line.slope / last.length / last.length
    damping = factor * jnp.where(factor > 1, jnp.maximum(last.damping, felt), last.damping)
    damping = jnp.where(step.cut_short, jnp.minimum(damping, last.damping), damping)
    # The first step may be a few times as long as x itself.
    extent = space.norm(tree.multiply(last.column_sizes, step.new.x))
    first = jnp.where(extent > 0, space.norm(g) / extent / 3, 1e-3)
    # Near the minimum, more would hide what remains to be done along a valley.
    damping = jnp.where(step.settling & (factor <= 1), jnp.minimum(damping, first), damping)
    return jnp.clip(jnp.where(step.restart | jnp.isnan(damping), first, damping), eps, 1 / eps)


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
        f_scale: The size of a residual beyond which a robust loss takes it for an outlier.
            It may be traced, and derivatives reach it.

    >>> import jax.numpy as jnp, jaxcg
    >>> t = jnp.linspace(0, 1, 10)
    >>> misfit = lambda p, y: p[0] * jnp.exp(p[1] * t) - y
    >>> p, info = jaxcg.gauss_newton_cg(misfit, jnp.ones(2), args=(3 * jnp.exp(-2 * t),))
    >>> [round(entry, 3) for entry in p.tolist()]
    [3.0, -2.0]
    """
    checks.check_choice(loss, "loss", LOSSES)
    rho, scale = LOSSES[loss], _as_scale(f_scale)
    robust = rho and RobustLoss(rho, scale)
    keywords = Keywords(
        gtol=gtol,
        stop=stop,
        maxiter=maxiter,
        max_evaluations=max_evaluations,
        bounds=bounds,
        has_aux=has_aux,
        history=history,
        callback=callback,
        adjoint=adjoint,
        on_failure=on_failure,
        axis_name=axis_name,
    )
    settings = check(
        "jaxcg.gauss_newton_cg", residual, "residual", x0, args, keywords, robust and scale
    )
    problem, squares = settings.problem, _Squares(settings.problem, robust)
    method = Method(
        objective=problem.objective(squares.value),
        evaluate=squares.evaluate,
        rule=LevenbergMarquardt(),
        search=Backtracking(),
        M_at=problem.preconditioner(M, M_at),
    )
    return solve(settings, method)


def _as_scale(f_scale: Any) -> Array:
    scale = checks.as_real(f_scale, "f_scale")
    if not checks.is_traced(scale) and not 0 < scale < np.inf:
        raise ValueError(f"f_scale must be positive and finite, got {f_scale}.")
    scale = checks.as_inexact(scale, "f_scale")
    return tree.nan_where(scale <= 0, scale)


@dataclasses.dataclass
class _Squares:
    problem: Problem
    loss: RobustLoss | None

    def __post_init__(self) -> None:
        types = jax.tree.leaves(self.problem.function.output_types[0])
        if not types or not all(jnp.issubdtype(r.dtype, jnp.inexact) for r in types):
            raise TypeError(f"residual must return real or complex arrays, got {types}.")

    def residual(self, x: Vector) -> tuple[Vector, Any]:
        r, aux = self.problem.function(x)
        return widen(r), aux

    def value(self, x: Vector) -> tuple[Array, Any]:
        r, aux = self.residual(x)
        return self._value_of(r), aux

    def _value_of(self, r: Vector) -> Array:
        if self.loss is None:
            return self.problem.space.inner(r, r) / 2
        terms = jax.tree.map(self.loss.terms, r)
        ones = broadcasts.materialize(jax.tree.map(jnp.ones_like, terms))
        return self.problem.space.inner(ones, terms) / 2

    def evaluate(self, x: Vector) -> Evaluation:
        r, forward, backward, aux = curvature.jacobian(self.residual, x)
        pulls, weights = r, None
        if self.loss is not None:
            leaves, structure = jax.tree.flatten(r)
            first, second = zip(*map(self.loss.weights, leaves), strict=True)
            pulls = tree.multiply(jax.tree.unflatten(structure, first), r)
            weights = cast_like(jax.tree.unflatten(structure, map(jnp.sqrt, second)), r)

        def weighted(u: Vector) -> Vector:
            return u if weights is None else tree.multiply(weights, u)

        pull_back = stage(lambda u: conform(backward(u), x), r)
        model = Curvature(
            product=stage_product(lambda v: backward(weighted(weighted(forward(v)))), x),
            residual=r,
            pull_back=stage(lambda u: pull_back(weighted(u)), r),
            weights=weights,
        )
        return Evaluation(self._value_of(r), pull_back(pulls), aux, model)
