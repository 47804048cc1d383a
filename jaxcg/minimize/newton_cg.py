"""Newton directions by truncated CG, with or without a trust region.

Quasi-Newton steps between Newton steps, for as long as they gain more for each evaluation.

Far from a minimum the Hessian describes ripples and bends, and its steps stay short. The change
of the gradient over whole steps averages those out. Morales and Nocedal interlace the two too.

`jaxcg.newton_cg`.
"""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback, public_solver
from jaxcg._jax.loops import only_if
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast, scalar_dtype
from jaxcg.core.info import MinimizeInfo
from jaxcg.core.records import Vector, record, static
from jaxcg.core.space import Space
from jaxcg.core.status import RUNNING, Status, is_status
from jaxcg.frontend import checks
from jaxcg.minimize.bounds.projection import feasible_direction
from jaxcg.minimize.driver.method import Direction, DirectionRule, Step
from jaxcg.minimize.driver.objective import Curvature, Evaluation
from jaxcg.minimize.driver.run import Keywords, Method, Stop, check, solve
from jaxcg.minimize.driver.subproblem import as_direction, solve_model
from jaxcg.minimize.lbfgs import LimitedMemory
from jaxcg.minimize.line_search import SEARCHES, Backtracking, Line


class Region(NamedTuple):
    """Of the last direction."""

    radius: Array
    length: Array
    decrease: Array  # Of the model.
    truncated: Array  # At the radius, or at negative curvature.


@record
class Newton(DirectionRule):
    trust_region: bool = static()
    automatic_hessian: bool = static()  # Not the user's `hessp`.

    def first_state(self, x: Vector, preconditioned: bool) -> Region:
        zero = jnp.zeros((), scalar_dtype(x))
        return Region(radius=zero, length=zero, decrease=zero, truncated=jnp.bool_(False))

    def least_products(self, x: Vector, space: Space) -> int:
        return 1

    def next_direction(self, last: Direction, step: Step) -> Direction:
        return self.direction(self.radius(last.state, step), last, step)

    def direction(self, radius: Array, like: Direction, step: Step) -> Direction:
        return feasible_direction(lambda step: self._within(radius, step), step, like)

    def _within(self, radius: Array, step: Step) -> Direction:
        g = step.face.restrict(step.new.gradient)
        H = functools.partial(self._product, step)
        found = solve_model(step, H, g, step.M, radius, loosest=0.5, gradient_units=True)

        # Too little curvature can overflow the step, and the gradient is then as good.
        overflowed = ~jnp.isfinite(step.space.inner(g, found.x))
        downhill = tree.scale(-1, scaling.shift(g, -scaling.exponent(step.new.grad_norm)))
        d = tree.where(overflowed, downhill, found.x)
        length = jnp.where(overflowed, jnp.inf, found.length)
        curved = is_status(found.status, Status.NONPOSITIVE_CURVATURE)
        truncated = curved | is_status(found.status, Status.BOUNDARY)
        region = Region(radius=radius, length=length, decrease=found.decrease, truncated=truncated)
        direction = as_direction(d, found, step, region)

        # With no curvature to go by and no radius, the length of d means nothing.
        flat = curved & (found.iterations == 1)
        unscaled = overflowed | (flat & jnp.isinf(radius))
        guess = step.guess_alpha(d, direction.slope)
        alpha = jnp.where(unscaled, guess, _plausible_alpha(direction, step))
        return direction._replace(first_alpha=alpha)

    def _product(self, step: Step, v: Vector) -> Vector:
        assert step.curvature is not None
        Hv = step.curvature.product(v)
        if not self.automatic_hessian:
            return Hv
        # The curvature of abs(z)**2 comes out NaN at zero, and the step can do without it.
        return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), Hv)

    def radius(self, last: Region, step: Step) -> Array:
        """Infinite until the model first fails, since no length suits every problem."""
        if not self.trust_region:
            return jnp.full_like(last.radius, jnp.inf)
        line: Line = step.line
        rho, taken = line.gain_ratio(last.decrease), line.last.alpha * last.length
        # The slope that is left says how much further the step could have gone.
        growth = jnp.clip(1 / jnp.maximum(1 - line.slope_ratio, 0), 2, 10)
        radius = jnp.where(line.last.alpha == 1, last.radius, taken)
        radius = jnp.where(rho > 0.75, jnp.maximum(radius, growth * taken), radius)
        radius = jnp.where(line.trials > 1, taken, jnp.where(rho < 0.25, taken / 2, radius))
        radius = jnp.where(step.cut_short, jnp.maximum(radius, last.radius), radius)
        return jnp.where(step.restart | ~(radius > 0), jnp.inf, radius)


def _plausible_alpha(direction: Direction, step: Step) -> Array:
    """One, unless that step would dwarf both x and the value."""
    extent = step.space.max_abs(step.new.x) / step.space.max_abs(direction.d)
    depth = jnp.abs(cast(step.new.value, extent.dtype) / direction.slope)
    plausible = 1e3 * jnp.maximum(extent, depth)
    return jnp.where((plausible > 0) & (plausible < 1), plausible, 1)


_FEWEST_VARIABLES = 32  # Below this a Newton step costs too little to be worth sparing.
_PAIRS = 5
_LONGEST_RUN = 50
_FADING = 0.7


class _Run(NamedTuple):
    """The secant steps since the last Newton step. Both sums fade."""

    steps: Array
    decrease: Array
    evaluations: Array
    newton_rate: Array  # The decrease for each evaluation.


class _State(NamedTuple):
    region: Region
    memory: Any
    run: _Run


def with_secant_steps(newton: Newton, size: Any) -> DirectionRule:
    if isinstance(size, int) and size < _FEWEST_VARIABLES:
        return newton
    return _Interlaced(newton, LimitedMemory(restart_every=jnp.inf, size=_PAIRS, diagonal=False))


@record
class _Interlaced(DirectionRule):
    newton: Newton
    secant: LimitedMemory

    def first_state(self, x: Vector, preconditioned: bool) -> _State:
        zero = jnp.zeros((), scalar_dtype(x))
        return _State(
            region=self.newton.first_state(x, preconditioned),
            memory=self.secant.first_state(x, preconditioned),
            run=_Run(steps=jnp.int32(0), decrease=zero, evaluations=zero, newton_rate=zero),
        )

    def first_direction(self, x: Vector, preconditioned: bool) -> Direction:
        zero = Direction.zero(x, self.first_state(x, preconditioned))
        return zero._replace(prelude=jnp.bool_(False))

    def least_products(self, x: Vector, space: Space) -> int:
        return self.newton.least_products(x, space)

    def next_direction(self, last: Direction, step: Step) -> Direction:
        state: _State = last.state
        assert last.prelude is not None
        run, pays = _review(state, last.prelude, last.products, step)
        memory = self.secant.remember(state.memory, step)
        radius = self.newton.radius(state.region, step)
        radius = jnp.where(last.prelude & ~step.restart, state.region.radius, radius)
        idle = last._replace(
            state=state.region._replace(radius=radius), products=jnp.int32(0), prelude=None
        )

        def secant(idle: Direction) -> Direction:
            return self.secant.direction(memory, idle, step)

        def newton(idle: Direction) -> Direction:
            return self.newton.direction(radius, idle, step._replace(active=step.active & ~prelude))

        pays &= step.active & (memory.stored > 0)
        found = only_if(pays, secant, idle)
        prelude = pays & (found.slope < 0) & jnp.isfinite(found.slope) & (found.status == RUNNING)
        found = only_if(step.active & ~prelude, newton, found)
        return found._replace(state=_State(found.state, memory, run), prelude=prelude)


def _review(state: _State, was_secant: Array, products: Array, step: Step) -> tuple[_Run, Array]:
    """The run with the last step in it, and whether a secant step is to follow."""
    line: Line = step.line
    decrease = -line.change(line.origin, line.last)
    cost = cast(line.trials + products, decrease.dtype)
    old = state.run
    run = _Run(
        steps=jnp.where(was_secant, old.steps + 1, 0),
        decrease=jnp.where(was_secant, _FADING * old.decrease + decrease, 0),
        evaluations=jnp.where(was_secant, _FADING * old.evaluations + cost, 0),
        newton_rate=jnp.where(was_secant, old.newton_rate, decrease / cost),
    )
    ahead = (run.decrease > run.newton_rate * run.evaluations) & (run.steps < _LONGEST_RUN)
    hindered = state.region.truncated | (line.trials > 1)
    return run, jnp.where(was_secant, ahead, hindered) & ~step.restart


@public_solver
def newton_cg(
    fun: Callable[..., Any],
    x0: Vector,
    args: tuple[Any, ...] = (),
    *,
    method: str = "trust_region",
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    max_evaluations: ArrayLike | None = None,
    bounds: tuple[Any, Any] | None = None,
    line_search: str = "hager_zhang",
    M: Any = None,
    M_at: Callable[..., Any] | None = None,
    hessp: Callable[..., Vector] | None = None,
    has_aux: bool = False,
    history: bool | str = False,
    callback: Callback | None = None,
    adjoint: Mapping[str, Any] | None = None,
    on_failure: str = "report",
    axis_name: Hashable | None = None,
    stop: Stop | None = None,
) -> tuple[Vector, MinimizeInfo]:
    """Minimises `fun(x, *args)` by Newton steps, each found by truncated CG.

    The Hessian is never formed, and negative curvature is followed downhill. The test for
    a minimum, the derivatives and the other arguments are those of `nonlinear_cg`.

    Args:
        method: "trust_region" or "line_search".
        line_search: The search that the second method uses.
        M: A fixed approximate inverse of the Hessian. The trust region is in its norm.
        M_at: In place of M, `M_at(x, *args)` returns one for each iterate.
        hessp: `hessp(x, v, *args)` replaces the Hessian's product in the steps, and may be
            approximate. Derivatives of the result use the true Hessian.

    >>> import jax.numpy as jnp, jaxcg
    >>> x, info = jaxcg.newton_cg(lambda x: jnp.sum(jnp.cos(x)), jnp.array([0.1, 0.1]))
    >>> round(float(info.value), 4), bool(info.converged)
    (-2.0, True)
    """
    checks.check_choice(method, "method", ("trust_region", "line_search"))
    checks.check_choice(line_search, "line_search", SEARCHES)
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
    settings = check("jaxcg.newton_cg", fun, "fun", x0, args, keywords)
    problem = settings.problem
    objective, preconditioner = problem.scalar_objective(), problem.preconditioner(M, M_at)
    if hessp is not None:
        checks.check_function(hessp, "hessp")

    def evaluate(x: Vector) -> Evaluation:
        if hessp is None:
            return objective.second_order(x)
        product = problem.product(lambda v: hessp(problem.narrow(x), v, *problem.args), "hessp")
        return objective.first_order(x)._replace(curvature=Curvature(product))

    trust_region = method == "trust_region"
    rule = Newton(trust_region=trust_region, automatic_hessian=hessp is None)
    newton = Method(
        objective=objective,
        evaluate=evaluate,
        rule=with_secant_steps(rule, problem.space.size(problem.start)),
        search=Backtracking() if trust_region else SEARCHES[line_search](),
        M_at=preconditioner,
    )
    return solve(settings, newton)
