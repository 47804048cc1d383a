"""Ends a long inner solve as soon as a mean of its iterates would end the minimisation.

Directions from truncated CG on a quadratic model, for Newton and Gauss-Newton steps.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.frontend import checks
from jaxcg.linear.driver.hooks import Cycle, Extension, Reorthogonalize, State
from jaxcg.linear.driver.hooks import Step as CgStep
from jaxcg.linear.driver.stopping import REACHED
from jaxcg.linear.truncated_cg import ModelStep, Truncation, model_step
from jaxcg.minimize.driver.method import Direction, Step
from jaxcg.operators.products import Product


class Mean(NamedTuple):
    x: Vector
    r: Vector  # As CG's residuals are, in the unit of the cycle.
    rho: Array  # r.Mr
    settled: Array


@dataclasses.dataclass
class Smoothing(Extension):
    """With weights 1 / r.Mr the mean of CG's iterates has the least residual, as MINRES's has.

    On an ill-conditioned matrix that is far below CG's own, which rises and falls.
    """

    tolerance: Array  # For the largest entry of the residual.
    space: Space

    def init(self, x: Vector, residual_norm: Array) -> Mean:
        return Mean(x, x, jnp.zeros_like(residual_norm), jnp.bool_(False))

    def before_cycle(self, own: Mean, cycle: Cycle, state: State) -> Mean:
        return own._replace(r=state.r, rho=state.coefficients.rho)

    def limit_step(self, own: Mean, cycle: Cycle, state: State, step: CgStep) -> CgStep:
        return step._replace(
            status=jnp.where(own.settled & (step.status == RUNNING), REACHED, step.status)
        )

    def after_step(
        self, own: Mean, cycle: Cycle, before: State, step: CgStep, after: State
    ) -> Mean:
        rho = after.coefficients.rho
        counts = step.moves & (step.status == RUNNING) & (rho >= 0)
        weight = jnp.where(counts, own.rho / (own.rho + rho), 0)
        x = tree.add_scaled(own.x, weight, tree.subtract(after.x, own.x))
        r = tree.add_scaled(own.r, weight, tree.subtract(after.r, own.r))
        settled = counts & (cycle.r_unit * self.space.max_abs(r) <= self.tolerance)
        return Mean(x, r, jnp.where(counts, weight * rho, own.rho), own.settled | settled)


_SMALL = 180  # Up to this size CG keeps all its residuals, and so ends in as many steps.


def is_small(size: Any) -> bool:
    """A symbolic size, as under `jax.export`, may turn out large."""
    return isinstance(size, int) and size <= _SMALL


def solve_model(
    step: Step,
    H: Product,
    g: Vector,
    M: Product | None,
    radius: Array | float,
    loosest: ArrayLike,
    gradient_units: bool = False,
) -> ModelStep:
    """Lowers g.s + s.Hs/2 on the face, as accurately as pays at this stage.

    With `gradient_units`, its residual is the gradient to expect after the step.
    """
    space, size = step.space, step.space.size(g)
    limit = checks.as_limit(None, "maxiter", 2 * size + 10)
    if step.budget is not None:
        limit = jnp.minimum(limit, step.budget)
    smoothed = gradient_units and not is_small(size)
    extensions: list[Extension] = []
    if smoothed:
        extensions = [Smoothing(_tightened(0.7 * step.gtol, step), space)]
    elif is_small(size) and size:
        extensions = [Reorthogonalize(size, space, complex_linear=False)]
    b = tree.scale(-1, step.face.restrict(g))
    found = model_step(
        lambda v: step.face.restrict(H(v)),
        b,
        step.face.product(M),
        space,
        _forcing_term(step, size, loosest),
        jnp.where(step.active, limit, 0),
        # In a narrow valley the path so far is only the way down to its floor.
        Truncation(radius, escape=1 / epsilon(g)),
        extensions,
    )
    if not smoothed:
        return found
    mean: Mean = found.extension_states[0]
    # The mean's residual is nearly orthogonal to it, as those of CG's iterates are.
    decrease = jnp.where(mean.settled, space.inner(b, mean.x) / 2, found.decrease)
    return found._replace(x=tree.where(mean.settled, mean.x, found.x), decrease=decrease)


def _forcing_term(step: Step, size: Any, loosest: ArrayLike) -> Array:
    """The relative tolerance of the inner solve."""
    grad_norm, progress = step.new.grad_norm, step.termination
    # Tighter as the gradient falls, and from the start where a whole solve is cheap.
    entries = size if isinstance(size, int) else cast(jnp.asarray(size), grad_norm.dtype)
    ceiling = jnp.minimum(loosest, 1e-5 * entries**2)
    rtol = jnp.minimum(ceiling, jnp.sqrt(grad_norm / progress.first_grad_norm))
    return _tightened(jnp.maximum(rtol, step.gtol / grad_norm / 2), step)


def _tightened(tolerance: Array, step: Step) -> Array:
    """No tighter than gtol needs, unless loose solves have stopped making progress."""
    progress = step.termination
    return scaling.shift(tolerance, -4 * (progress.stalls + 3 * progress.failures))


def as_direction(d: Vector, found: ModelStep, step: Step, state: Any) -> Direction:
    """The direction d, which came of the inner solve `found`."""
    space = step.space
    slope = space.inner(step.new.gradient, d)
    broken = is_status(found.status, Status.NONFINITE)
    fatal = broken | is_status(found.status, Status.BAD_PRECONDITIONER)
    tiny = space.max_abs(d) <= epsilon(slope) ** 0.5 * space.max_abs(step.new.x)
    status = first_status(
        # A solve that broke down later has still left a direction of descent.
        (fatal & (found.iterations == 0), found.status),
        (tiny & (step.termination.stalls >= 5), Status.STAGNATED),
    )
    return Direction(
        d=d,
        slope=slope,
        first_alpha=jnp.ones_like(slope),
        slope_tolerance=jnp.full_like(slope, 0.9),
        status=status,
        products=found.iterations + cast(broken, jnp.int32),
        state=state,
    )
