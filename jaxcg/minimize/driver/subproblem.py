"""The inner solve of Newton and Gauss-Newton steps: truncated CG on the model g.s + s.Hs / 2.

The solve is inexact. Its relative tolerance, the forcing term, falls with the square root of the
gradient norm (Nocedal and Wright, "Numerical Optimization", 2006, section 7.1).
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
from jaxcg.linear.truncated_cg import ModelStep, Path, Truncation, model_step
from jaxcg.minimize.driver.method import Direction, Step
from jaxcg.operators.products import Product

_SMALL = 180  # Up to this size CG reorthogonalises its residuals, and so ends in as many steps.


class NoRadius(Truncation):
    """Truncation without a trust region. It compiles faster, since it does not track the length.

    With `escape`, a last step follows a direction of negative curvature as if that were positive.
    """

    def limit_step(self, own: Path, cycle: Cycle, state: State, step: CgStep) -> CgStep:
        if not self.escape:
            return step
        alpha = step.slope / abs(step.curvature)
        moves = (state.report.status == RUNNING) & jnp.isfinite(alpha)
        return step._replace(alpha=jnp.where(moves & jnp.isfinite(step.curvature), alpha, 0))

    def after_step(
        self, own: Path, cycle: Cycle, before: State, step: CgStep, after: State
    ) -> Path:
        mean_slope = step.slope - step.alpha * step.curvature / 2
        decrease = own.decrease + (cycle.r_unit * step.alpha) * (cycle.r_unit * mean_slope)
        return own._replace(decrease=jnp.where(step.moves, decrease, own.decrease))


class Mean(NamedTuple):
    x: Vector
    r: Vector  # Divided by the cycle's `r_unit`, like CG's own residual.
    rho: Array  # r.Mr
    converged: Array


@dataclasses.dataclass
class Smoothing(Extension):
    """Ends a long solve as soon as a weighted mean of its iterates would end the minimisation.

    With weights 1 / r.Mr, the mean has the least residual, as MINRES's iterate has. For an
    ill-conditioned matrix that is far below CG's own residual, which rises and falls.
    """

    tolerance: Array  # For the largest entry of the residual.
    space: Space

    def init(self, x: Vector, residual_norm: Array) -> Mean:
        return Mean(x, x, jnp.zeros_like(residual_norm), jnp.bool_(False))

    def before_cycle(self, own: Mean, cycle: Cycle, state: State) -> Mean:
        return own._replace(r=state.r, rho=state.coefficients.rho)

    def limit_step(self, own: Mean, cycle: Cycle, state: State, step: CgStep) -> CgStep:
        return step._replace(
            status=jnp.where(own.converged & (step.status == RUNNING), REACHED, step.status)
        )

    def after_step(
        self, own: Mean, cycle: Cycle, before: State, step: CgStep, after: State
    ) -> Mean:
        rho = after.coefficients.rho
        valid = step.moves & (step.status == RUNNING) & (rho >= 0)
        weight = jnp.where(valid, own.rho / (own.rho + rho), 0)
        x = tree.add_scaled(own.x, weight, tree.subtract(after.x, own.x))
        r = tree.add_scaled(own.r, weight, tree.subtract(after.r, own.r))
        converged = valid & (cycle.r_unit * self.space.max_abs(r) <= self.tolerance)
        return Mean(x, r, jnp.where(valid, weight * rho, own.rho), own.converged | converged)


def is_small(size: Any) -> bool:
    """False also for a symbolic size, as under `jax.export`, which may turn out to be large."""
    return isinstance(size, int) and size <= _SMALL


def solve_model(
    step: Step,
    H: Product,
    g: Vector,
    M: Product | None,
    truncation: Truncation,
    loosest: ArrayLike,
    unscaled: bool = False,
) -> ModelStep:
    """Minimises the model over the free variables, with a forcing term of at most `loosest`.

    `unscaled` says that the solve's residual is the gradient to expect after the step.
    """
    space, size = step.space, step.space.size(g)
    limit = checks.as_limit(None, "maxiter", 2 * size + 10)
    if step.budget is not None:
        limit = jnp.minimum(limit, step.budget)
    smoothed = unscaled and not is_small(size)
    extensions: list[Extension] = []
    if smoothed:
        extensions = [Smoothing(_tightened(0.7 * step.gtol, step), space)]
    elif is_small(size) and size:
        extensions = [Reorthogonalize(size, space, complex_linear=False)]
    b = tree.scale(-1, step.face.restrict(g))
    H, M = step.face.product(H), step.face.product(M)
    rtol, limit = _forcing_term(step, size, loosest), jnp.where(step.active, limit, 0)
    found = model_step(H, b, M, space, rtol, limit, truncation, extensions)
    if not smoothed:
        return found
    mean: Mean = found.extension_states[0]
    # The mean's residual is nearly orthogonal to it, as those of CG's iterates are.
    decrease = jnp.where(mean.converged, space.inner(b, mean.x) / 2, found.decrease)
    return found._replace(x=tree.where(mean.converged, mean.x, found.x), decrease=decrease)


def _forcing_term(step: Step, size: Any, loosest: ArrayLike) -> Array:
    grad_norm, progress = step.new.grad_norm, step.progress
    # With few variables a whole solve is cheap, so the tolerance is tight from the start.
    entries = size if isinstance(size, int) else cast(jnp.asarray(size), grad_norm.dtype)
    ceiling = jnp.minimum(loosest, 1e-5 * entries**2)
    rtol = jnp.minimum(ceiling, jnp.sqrt(grad_norm / progress.first_grad_norm))
    # Solving more accurately than `gtol` needs would waste products.
    return _tightened(jnp.maximum(rtol, step.gtol / grad_norm / 2), step)


def _tightened(tolerance: Array, step: Step) -> Array:
    """Tightens a tolerance for as long as the steps make no progress."""
    return scaling.shift(tolerance, -4 * (step.progress.stalls + 3 * step.progress.failures))


def as_direction(d: Vector, found: ModelStep, step: Step, state: Any) -> Direction:
    """Wraps the vector d, which comes from the inner solve `found`."""
    space = step.space
    slope = space.inner(step.new.gradient, d)
    broken = is_status(found.status, Status.NONFINITE)
    fatal = broken | is_status(found.status, Status.BAD_PRECONDITIONER)
    tiny = space.max_abs(d) <= epsilon(slope) ** 0.5 * space.max_abs(step.new.x)
    status = first_status(
        # A solve that broke down later has still left a direction of descent.
        (fatal & (found.iterations == 0), found.status),
        (tiny & (step.progress.stalls >= 5), Status.STAGNATED),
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
