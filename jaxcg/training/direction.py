"""The inner solve of a Hessian-free step: warm-started CG that stops when it stops paying."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg.core import tree
from jaxcg.core.dtypes import cast
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.linear.engine.cycle import REACHED
from jaxcg.linear.engine.extensions import Reorthogonalize
from jaxcg.linear.engine.hooks import Cycle, Extension, State, Step
from jaxcg.linear.truncated.steihaug import Truncation, model_step
from jaxcg.operators.products import Product


class Patience(NamedTuple):
    """When CG may stop."""

    window: int  # The gains of CG come in bursts, so they are averaged over about this many.
    haste: float  # Multiplies the tolerance.


class Gains(NamedTuple):
    """Decreases of the model, in the squared unit of the residual."""

    total: Array
    recent: Array  # Per iteration.


@dataclasses.dataclass
class SlowProgress(Extension):
    """Stops once as many iterations again would, at the recent rate, add too little."""

    tolerance: ArrayLike
    window: int

    def init(self, x: Vector, residual_norm: Array) -> Gains:
        return Gains(jnp.zeros_like(residual_norm), jnp.zeros_like(residual_norm))

    def limit_step(self, own: Gains, cycle: Cycle, state: State, step: Step) -> Step:
        outlook = cast(state.report.iterations, own.recent.dtype) * own.recent
        slow = (state.report.iterations >= self.window) & (outlook < self.tolerance * own.total)
        ends = slow & (step.status == RUNNING)
        return step._replace(status=first_status((ends, REACHED), otherwise=step.status))

    def after_step(
        self, own: Gains, cycle: Cycle, before: State, step: Step, after: State
    ) -> Gains:
        gain = step.alpha * step.slope / 2
        recent = own.recent + (gain - own.recent) * (2 / self.window)
        return tree.where(step.moves, Gains(own.total + gain, recent), own)


class Direction(NamedTuple):
    x: Vector
    decrease: Array  # Of the model x.Ax/2 - b.x.
    iterations: Array
    valid: Array  # Every product was finite, and M was positive.


def find_direction(
    A: Product,
    b: Vector,
    warm_start: tuple[Vector, Vector],
    M: Product | None,
    space: Space,
    maxiter: Array,
    progress_tol: Array,
    kept_residuals: int,
    patience: Patience,
) -> Direction:
    """Lowers x.Ax/2 - b.x from the best multiple of v, where `warm_start` is (v, A v)."""
    previous, product = warm_start
    # The best multiple is never worse than zero, however stale the direction.
    slope, curvature = space.inners((b, previous), (previous, product))
    usable = (curvature > 0) & jnp.isfinite(slope / curvature)
    weight = jnp.where(usable, slope / curvature, 0)
    residual = tree.add_scaled(b, -weight, product)

    extensions: list[Extension] = [SlowProgress(patience.haste * progress_tol, patience.window)]
    if kept_residuals:
        extensions.append(Reorthogonalize(kept_residuals, space, complex_linear=False))
    step = model_step(A, residual, M, space, 0.0, maxiter, Truncation(escape=1.0), extensions)
    broken = is_status(step.status, Status.NONFINITE)
    broken |= is_status(step.status, Status.BAD_PRECONDITIONER) & (step.iterations == 0)
    return Direction(
        x=tree.add_scaled(step.x, weight, previous),
        decrease=step.decrease + weight * slope / 2,
        iterations=step.iterations,
        valid=~broken,
    )


def deflated(M: Product, v: Vector, Av: Vector, space: Space) -> Product:
    """`M` made exact along v, and conjugate to v elsewhere, which keeps v in CG's search space."""
    curvature = space.inner(v, Av)
    inverse = jnp.where((curvature > 0) & jnp.isfinite(1 / curvature), 1 / curvature, 0)

    def solve(r: Vector) -> Vector:
        along = inverse * space.inner(v, r)
        z = M(tree.add_scaled(r, -along, Av))
        return tree.add_scaled(z, along - inverse * space.inner(Av, z), v)

    return solve
