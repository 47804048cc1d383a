"""Stopping CG at a trust radius or at too little curvature (Steihaug and Toint)."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg.core import tree
from jaxcg.core.dtypes import epsilon
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.linear.engine.cycle import REACHED, REBOUNDED, Limits
from jaxcg.linear.engine.hooks import Cycle, Extension, Restart, State, Step
from jaxcg.linear.engine.recurrence import ConjugateGradients
from jaxcg.operators.products import Product


class Path(NamedTuple):
    """Where the iterates have got to, in the norm of M's inverse.

    Recurrences give these without that inverse, and without an inner product.
    """

    length: Array  # Of x.
    along: Array  # The component of x along the next direction.
    growth: Array  # The squared length of that direction over that of M r.
    decrease: Array  # Of the model x.Ax/2 - b.x.


@dataclasses.dataclass
class Truncation(Extension):
    """For a solve that starts from zero.

    At too little curvature the step goes on to the radius, as far as the model falls.
    Without a radius only a first step is taken, so that x descends; with `escape` a
    later one is too, at most that many times as long as the path so far.
    """

    radius: ArrayLike = jnp.inf
    min_curvature: ArrayLike = 0.0
    escape: float = 0.0

    def init(self, x: Vector, residual_norm: Array) -> Path:
        zero = jnp.zeros_like(residual_norm)
        return Path(zero, zero, zero + 1, zero)

    def before_cycle(self, own: Path, cycle: Cycle, state: State) -> Path:
        # A residual is orthogonal to the path that led to it.
        return own._replace(along=jnp.zeros_like(own.along), growth=jnp.ones_like(own.growth))

    def limit_step(self, own: Path, cycle: Cycle, state: State, step: Step) -> Step:
        p_norm = _direction_norm(own, cycle, state)
        stride = cycle.r_unit * p_norm  # How far a step of length one goes.
        inside, along = own.length / self.radius, own.along / self.radius
        room = jnp.maximum((1 - inside) * (1 + inside), 0)
        reach = jnp.where(room > 0, room / (along + jnp.sqrt(along**2 + room)), 0)
        to_boundary = reach * self.radius / stride

        flat = step.curvature / p_norm <= self.min_curvature * p_norm
        newton = step.slope / jnp.abs(step.curvature)
        first = jnp.where(
            jnp.isfinite(newton), newton, 1 / state.coefficients.p_scale / cycle.M_scale
        )
        later = jnp.minimum(newton, self.escape * own.length / stride) if self.escape else 0
        unbounded = jnp.where(state.report.iterations == 0, first, later)
        downhill = jnp.where(step.curvature > 0, jnp.minimum(newton, to_boundary), to_boundary)
        length = jnp.where(flat & jnp.isinf(self.radius), unbounded, downhill)

        broken = is_status(step.status, Status.NONFINITE) | jnp.isnan(self.radius)
        verdict = first_status(
            (broken, Status.NONFINITE),
            (flat, Status.NONPOSITIVE_CURVATURE),
            (newton >= to_boundary, Status.BOUNDARY),
        )
        moves = (state.report.status == RUNNING) & ~broken
        return step._replace(alpha=jnp.where(moves, length, 0), status=verdict)

    def after_step(self, own: Path, cycle: Cycle, before: State, step: Step, after: State) -> Path:
        distance = step.alpha * cycle.r_unit * _direction_norm(own, cycle, before)
        along = own.along + distance
        across = jnp.sqrt(jnp.maximum(own.length - own.along, 0)) * jnp.sqrt(own.length + own.along)
        beta = after.coefficients.rho / before.coefficients.rho
        growth = 1 + beta * own.growth
        mean_slope = step.slope - step.alpha * step.curvature / 2
        decrease = own.decrease + (cycle.r_unit * step.alpha) * (cycle.r_unit * mean_slope)
        onward = along * jnp.sqrt(beta * own.growth / growth)
        return tree.where(step.moves, Path(jnp.hypot(along, across), onward, growth, decrease), own)

    def after_cycle(self, own: Path, own_before: Path, restart: Restart) -> Path:
        return tree.where(restart.discarded, own_before, own)


def _direction_norm(path: Path, cycle: Cycle, state: State) -> Array:
    return (
        state.coefficients.p_scale
        * jnp.sqrt(cycle.M_scale)
        * jnp.sqrt(state.coefficients.rho * path.growth)
    )


class ModelStep(NamedTuple):
    x: Vector
    status: Array
    iterations: Array  # With a radius or `escape`, also the number of finite products.
    length: Array  # Of x, in the norm of M's inverse.
    decrease: Array  # Of the model.
    extension_states: Sequence[Any] = ()


def model_step(
    A: Product,
    b: Vector,
    M: Product | None,
    space: Space,
    rtol: ArrayLike,
    maxiter: Array,
    truncation: Truncation,
    extensions: Sequence[Extension] = (),
) -> ModelStep:
    """One cycle of truncated CG from zero, for an outer method that judges the step itself.

    It spends no product on a true residual, so its status is the recurrence's opinion.
    """
    residual, zero = space.measure(b), tree.zeros_like(b)
    method = ConjugateGradients(A, M, space, (truncation, *extensions))
    target = jnp.square(jnp.maximum(rtol, epsilon(b))) * residual.square
    states = tuple(extension.init(zero, residual.norm) for extension in method.extensions)
    limits = Limits(target, residual.square, jnp.asarray(maxiter))
    x, report, (path, *others) = method.cycle(zero, residual, limits, jnp.int32(0), states)
    status = first_status(
        (report.status == REACHED, Status.CONVERGED),
        (report.status == REBOUNDED, Status.STAGNATED),
        otherwise=report.status,
    )
    return ModelStep(x, status, report.iterations, path.length, path.decrease, others)
