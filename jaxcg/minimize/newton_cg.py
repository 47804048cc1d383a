"""Newton-CG: each direction is an approximate solution of H d = -g by truncated CG.

The solve stops at negative curvature or at the trust radius (Steihaug, "The conjugate gradient
method and trust regions in large scale optimization", 1983).

Far from a minimum the Hessian reflects only local ripples, and Newton steps stay short. The change
of the gradient over whole steps averages those out. So on larger problems, L-BFGS steps follow a
Newton step that fell short, for as long as they gain more per evaluation. Morales and Nocedal
alternate the two kinds in "Enriched methods for large-scale unconstrained optimization", 2002.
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
from jaxcg.core.dtypes import cast, epsilon, scalar_dtype
from jaxcg.core.info import MinimizeInfo
from jaxcg.core.records import Vector, record, static
from jaxcg.core.space import Space
from jaxcg.core.status import RUNNING, Status, is_status
from jaxcg.frontend import checks
from jaxcg.linear.truncated_cg import Truncation
from jaxcg.minimize.bounds.projection import feasible_direction
from jaxcg.minimize.driver.arguments import Stop, check
from jaxcg.minimize.driver.loop import minimize
from jaxcg.minimize.driver.method import Direction, DirectionRule, Step
from jaxcg.minimize.driver.objective import Curvature, Evaluation
from jaxcg.minimize.driver.subproblem import as_direction, solve_model
from jaxcg.minimize.lbfgs import LimitedMemory
from jaxcg.minimize.line_search import SEARCHES, Backtracking

_FEWEST_VARIABLES = 32  # With fewer, a Newton step is too cheap for L-BFGS steps to pay.
_PAIRS = 5
_MOST_SUBSTEPS = 50
_DECAY = 0.7


class Region(NamedTuple):
    """The trust region, and how the last Newton step fared in it."""

    radius: Array
    length: Array
    decrease: Array  # As the model predicts it.
    truncated: Array  # CG stopped at the radius, or at negative curvature.


@record
class Newton(DirectionRule):
    trust_region: bool = static()
    automatic_hessian: bool = static()  # The products come from JAX, and not from `hessp`.

    def first_direction(self, x: Vector, preconditioned: bool) -> Direction:
        zero = jnp.zeros((), scalar_dtype(x))
        return Direction.zero(x, Region(zero, zero, zero, truncated=jnp.bool_(False)))

    def least_products(self, x: Vector, space: Space) -> int:
        return 1

    def next_direction(self, last: Direction, step: Step) -> Direction:
        return self.direction(self.radius(last.state, step), last, step)

    def direction(self, radius: Array, like: Direction, step: Step) -> Direction:
        return feasible_direction(lambda step: self._within(radius, step), step, like)

    def _within(self, radius: Array, step: Step) -> Direction:
        g = step.face.restrict(step.new.gradient)
        H = functools.partial(self._product, step)
        # In a narrow valley, CG may meet negative curvature when it has only reached the floor. So
        # the last step may be far longer than the path before it.
        truncation = Truncation(radius, escape=1 / epsilon(g))
        found = solve_model(step, H, g, step.M, truncation, loosest=0.5, unscaled=True)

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
        """The next radius. It is infinite until the model first fails, as no length suits all."""
        if not self.trust_region:
            return jnp.full_like(last.radius, jnp.inf)
        line = step.line
        rho, taken = line.gain_ratio(last.decrease), line.last.alpha * last.length
        # The slope that is left says how much further the step could have gone.
        growth = jnp.clip(1 / jnp.maximum(1 - line.slope_ratio, 0), 2, 10)
        radius = jnp.where(line.last.alpha == 1, last.radius, taken)
        radius = jnp.where(rho > 0.75, jnp.maximum(radius, growth * taken), radius)
        radius = jnp.where(line.trials > 1, taken, jnp.where(rho < 0.25, taken / 2, radius))
        radius = jnp.where(step.clipped, jnp.maximum(radius, last.radius), radius)
        return jnp.where(step.restart | ~(radius > 0), jnp.inf, radius)


def _plausible_alpha(direction: Direction, step: Step) -> Array:
    """The first step length: one, unless that step would dwarf both x and the value."""
    extent = step.space.max_abs(step.new.x) / step.space.max_abs(direction.d)
    depth = jnp.abs(cast(step.new.value, extent.dtype) / direction.slope)
    plausible = 1e3 * jnp.maximum(extent, depth)
    return jnp.where((plausible > 0) & (plausible < 1), plausible, 1)


class _Substeps(NamedTuple):
    """The L-BFGS steps since the last Newton step. Older steps count less in the two sums."""

    number: Array
    decrease: Array
    evaluations: Array
    newton_rate: Array  # The decrease per evaluation of that Newton step.


class _State(NamedTuple):
    region: Region
    memory: Any
    substeps: _Substeps


@record
class NewtonWithLBFGS(DirectionRule):
    """The L-BFGS steps are substeps, so that `info.iterations` counts the Newton steps."""

    newton: Newton
    lbfgs: LimitedMemory

    def first_direction(self, x: Vector, preconditioned: bool) -> Direction:
        first = self.newton.first_direction(x, preconditioned)
        memory, zero = self.lbfgs.first_direction(x, preconditioned).state, first.slope
        state = _State(first.state, memory, _Substeps(jnp.int32(0), zero, zero, zero))
        return first._replace(state=state, is_substep=jnp.bool_(False))

    def least_products(self, x: Vector, space: Space) -> int:
        return self.newton.least_products(x, space)

    def next_direction(self, last: Direction, step: Step) -> Direction:
        state: _State = last.state
        assert last.is_substep is not None
        substeps, pays = _compare_rates(state, last.is_substep, last.products, step)
        memory = self.lbfgs.remember(state.memory, step)
        radius = self.newton.radius(state.region, step)
        radius = jnp.where(last.is_substep & ~step.restart, state.region.radius, radius)
        region = state.region._replace(radius=radius)
        found = last._replace(state=region, products=jnp.int32(0), is_substep=None)

        pays &= step.active & (memory.stored > 0)
        found = only_if(pays, lambda like: self.lbfgs.direction(memory, like, step), found)
        descends = pays & (found.slope < 0) & jnp.isfinite(found.slope) & (found.status == RUNNING)
        rest = step._replace(active=step.active & ~descends)
        found = only_if(rest.active, lambda like: self.newton.direction(radius, like, rest), found)
        return found._replace(state=_State(found.state, memory, substeps), is_substep=descends)


def _compare_rates(
    state: _State, was_lbfgs: Array, products: Array, step: Step
) -> tuple[_Substeps, Array]:
    """Records the last step, and decides whether an L-BFGS step is to follow."""
    line, old = step.line, state.substeps
    decrease = -line.change(line.origin, line.last)
    cost = cast(line.trials + products, decrease.dtype)
    new = _Substeps(
        number=jnp.where(was_lbfgs, old.number + 1, 0),
        decrease=jnp.where(was_lbfgs, _DECAY * old.decrease + decrease, 0),
        evaluations=jnp.where(was_lbfgs, _DECAY * old.evaluations + cost, 0),
        newton_rate=jnp.where(was_lbfgs, old.newton_rate, decrease / cost),
    )
    ahead = (new.decrease > new.newton_rate * new.evaluations) & (new.number < _MOST_SUBSTEPS)
    fell_short = state.region.truncated | (line.trials > 1)
    return new, jnp.where(was_lbfgs, ahead, fell_short) & ~step.restart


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
        line_search: As for `nonlinear_cg`. Only the method "line_search" uses it.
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
    settings = check("jaxcg.newton_cg", "fun", locals())
    problem = settings.problem
    objective, preconditioner = problem.scalar_objective(), problem.preconditioner(M, M_at)
    if hessp is not None:
        checks.check_function(hessp, "hessp")

    def evaluate(x: Vector) -> Evaluation:
        if hessp is None:
            return objective.second_order(x)
        product = problem.product(lambda v: hessp(problem.narrow(x), v, *problem.args), "hessp")
        return objective.first_order(x)._replace(curvature=Curvature(product))

    trust_region, size = method == "trust_region", problem.space.size(problem.start)
    rule: Any = Newton(trust_region=trust_region, automatic_hessian=hessp is None)
    if not isinstance(size, int) or size >= _FEWEST_VARIABLES:
        rule = NewtonWithLBFGS(rule, LimitedMemory(jnp.inf, size=_PAIRS, diagonal=False))
    search = Backtracking() if trust_region else SEARCHES[line_search]()
    return minimize(settings, objective, evaluate, rule, search, preconditioner)
