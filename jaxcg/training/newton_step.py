"""The inner solve of a Hessian-free step: warm-started CG that stops when it stops paying.

How much of a proposed step to take, and how to damp the next.

One Hessian-free step: solve the damped model, search along the result, adapt the damping.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxcg._jax.loops import while_loop
from jaxcg._jax.staging import Staged
from jaxcg._xla.packing import Packing
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, cast_like, widen
from jaxcg.core.records import Vector, record, static
from jaxcg.core.sharding import on_own_mesh
from jaxcg.core.space import Space
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.linear.driver.hooks import Cycle, Extension, Reorthogonalize, State, Step
from jaxcg.linear.driver.stopping import REACHED
from jaxcg.linear.truncated_cg import Truncation, model_step
from jaxcg.operators.products import Product, conform
from jaxcg.training.blocks import Blocks
from jaxcg.training.model import QuadraticModel
from jaxcg.training.preconditioners import PRECONDITIONERS, Probing
from jaxcg.training.state import HessianFreeState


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


_MOST_TRIALS = 8
_ARMIJO = 1e-2  # The share of the first-order decrease that a step must achieve.
NEGLIGIBLE = 1e-3  # Damping that explains less of the model's decrease has no effect.


class LineSearch(NamedTuple):
    length: Array  # Accepted, or else next to try.
    first_decrease: Array  # Of the loss, at length one.
    decrease: Array  # At the last length tried.
    accepted: Array
    trials: Array


def backtrack(
    decrease_at: Callable[[Array], Array], slope: Array, noise: Array, enabled: Array
) -> LineSearch:
    """Shortens a step until it meets Armijo's condition. Tries nothing unless `enabled`.

    A decrease below `noise` cannot be seen, so such a step need only do no harm.
    """

    def attempt(s: LineSearch) -> LineSearch:
        decrease, linear = decrease_at(s.length), s.length * slope
        finite = jnp.isfinite(decrease)
        accepted = finite & (decrease >= jnp.maximum(_ARMIJO * linear - noise, 0))
        parabola = linear / (linear - decrease) / 2
        shrink = jnp.where(finite & (parabola > 0.1), jnp.minimum(parabola, 0.5), 0.1)
        return LineSearch(
            length=jnp.where(accepted, s.length, shrink * s.length),
            first_decrease=jnp.where(s.trials == 0, decrease, s.first_decrease),
            decrease=decrease,
            accepted=accepted,
            trials=s.trials + 1,
        )

    start = LineSearch(
        length=jnp.ones_like(slope),
        first_decrease=jnp.zeros_like(slope),
        decrease=jnp.zeros_like(slope),
        accepted=jnp.zeros_like(enabled),
        trials=jnp.int32(0),
    )
    return while_loop(lambda s: enabled & ~s.accepted & (s.trials < _MOST_TRIALS), attempt, start)


def next_damping(
    damping: Array, ratio: Array, step_length: Array, curvature: Array, above_noise: Array
) -> Array:
    """Levenberg and Marquardt's rule, with limits that are relative to the step.

    Args:
        ratio: The loss's decrease over the model's.
        curvature: Of the damped model along the step, in the unit of `damping`.
        above_noise: Whether the predicted decrease stood out from the rounding of the loss.
    """
    least = NEGLIGIBLE * curvature
    lowered = jnp.where(damping > least, damping * (2 / 3), damping)
    raised = jnp.maximum(damping, least) * jnp.clip(1 / step_length, 1.5, 10)
    # A step lost in noise says nothing about the model, and a longer one would say more.
    good = jnp.where(above_noise, ratio > 0.75, jnp.isfinite(ratio))
    result = jnp.where(good, lowered, jnp.where(ratio >= 0.25, damping, raised))
    return jnp.where(jnp.isfinite(result), result, damping)


@record
class Settings:
    maxiter: Array
    progress_tol: Array
    kept_residuals: int = static()  # For reorthogonalisation.
    preconditioner: str | None = static()
    space: Space = static()


class StepInputs(NamedTuple):
    params: Vector
    grads: Vector
    state: Any  # A HessianFreeState or an AdaptiveState.
    model: QuadraticModel
    M: Staged | None
    settings: Settings


@functools.partial(jax.jit, static_argnums=1)
@on_own_mesh
def take_step(inputs: StepInputs, layouts_known: bool) -> tuple[Vector, HessianFreeState]:
    """The update and the next state. Every vector in between is packed."""
    packing = _packing(inputs, layouts_known)
    M = functools.partial(_preconditioner, inputs, packing)
    previous = packing.pack(conform(inputs.state.direction, widen(inputs.params)))
    step, state, _ = newton_step(inputs, packing, previous, M, Patience(window=10, haste=1))
    return packing.unpack(step), state._replace(direction=packing.unpack(state.direction))


def newton_step(
    inputs: StepInputs,
    packing: Packing | Blocks,
    previous: Vector,
    preconditioner: Callable[[Product, Vector, Vector], Product | None],
    patience: Patience,
) -> tuple[Vector, HessianFreeState, Array]:
    """The update and the next state, both packed, and the decrease of the loss.

    Args:
        previous: The last step, packed.
        preconditioner: Makes M from the curvature, the warm start v, and the damped
            curvature times v. The first and the last are in the unit of the damping.
    """
    state, model, settings = inputs.state, inputs.model, inputs.settings
    space, G = settings.space, packing.product(model.curvature)
    params, downhill = packing.pack(inputs.params), steepest_descent(inputs, packing)

    # The first step starts from the gradient, whose product also measures the curvature.
    started = state.curvature_scale > 0
    v = space.measure(tree.where(started, previous, downhill)).scaled
    Gv = G(v)
    scale = first_scale(v, Gv, downhill, model.value, space)
    scale = jnp.where(started, state.curvature_scale, scale)
    shift = state.damping * scale
    Av = tree.add_scaled(Gv, shift, v)

    direction = find_direction(
        A=lambda p: tree.add_scaled(G(p), shift, p),
        b=downhill,
        warm_start=(v, Av),
        M=preconditioner(lambda p: tree.scale(1 / scale, G(p)), v, tree.scale(1 / scale, Av)),
        space=space,
        maxiter=settings.maxiter,
        progress_tol=settings.progress_tol,
        kept_residuals=settings.kept_residuals,
        patience=patience,
    )
    x = direction.x
    slope, scaled_square = space.inners((downhill, x), (tree.scale(scale, x), x))
    predicted = direction.decrease + state.damping * scaled_square / 2  # Without the damping.
    # What fails here is the batch's fault, and must teach the state nothing.
    valid = direction.valid & jnp.isfinite(model.value) & jnp.isfinite(predicted)

    def step_of(length: Array) -> Vector:
        return cast_like(tree.scale(length, x), params)

    def decrease_at(length: Array) -> Array:
        trial = tree.add(params, step_of(length))
        decrease = widen(model.value) - widen(model.loss(packing.unpack(trial)))
        # A saturating model has a finite loss even at parameters that overflowed.
        overflowed = jnp.isinf(space.max_abs(trial)) & jnp.isfinite(space.max_abs(params))
        return jnp.where(overflowed, jnp.nan, cast(decrease, slope.dtype))

    search = backtrack(decrease_at, slope, model.noise, valid)
    step = tree.where(search.accepted, step_of(search.length), tree.zeros_like(params))

    ratio = search.first_decrease / predicted
    damping = next_damping(
        state.damping, ratio, search.length, slope / scaled_square, predicted > model.noise
    )
    new_state = HessianFreeState(
        count=jnp.asarray(optax.safe_increment(state.count)),
        damping=jnp.where(valid, damping, state.damping),
        curvature_scale=jnp.where(valid, scale, state.curvature_scale),
        direction=tree.where(valid, step, cast_like(previous, params)),
        cg_iterations=direction.iterations,
        reduction_ratio=jnp.where(jnp.isfinite(ratio), ratio, 0),
        step_length=jnp.where(search.accepted, search.length, 0),
        accepted=search.accepted,
    )
    return step, new_state, jnp.where(search.accepted, search.decrease, 0)


def steepest_descent(inputs: StepInputs, packing: Packing | Blocks) -> Vector:
    grads = packing.pack(conform(inputs.grads, widen(inputs.params)))
    gradient = packing.pack(inputs.model.gradient)
    return tree.scale(-1, _uphill(grads, gradient, inputs.settings.space))


def _packing(inputs: StepInputs, layouts_known: bool) -> Packing:
    name = inputs.settings.preconditioner
    kinds = [PRECONDITIONERS[name].kind(x) for x in jax.tree.leaves(inputs.params)] if name else ()
    return Packing.of(inputs.params, layouts_known, kinds).without_derivative()


def _uphill(grads: Vector, gradient: Vector, space: Space) -> Vector:
    """`grads` or their conjugate, whichever is nearer the true `gradient`.

    JAX gives the conjugate of the steepest ascent, and optax asks users to undo that.
    """
    if gradient is None:
        return grads
    imaginary = (space.measure(jax.tree.map(jnp.imag, v)).scaled for v in (grads, gradient))
    return tree.where(space.inner(*imaginary) > 0, grads, tree.conj(grads))


def _preconditioner(inputs: StepInputs, packing: Packing, G: Product, *_: Vector) -> Product | None:
    """`G` is in the unit of the state's damping."""
    state, settings = inputs.state, inputs.settings
    if settings.preconditioner is None:
        return packing.product(inputs.M)
    probing = Probing(G, widen(inputs.params), packing, settings.space, seed=state.count)
    return PRECONDITIONERS[settings.preconditioner].estimate(probing, state.damping)


def first_scale(v: Vector, Gv: Vector, gradient: Vector, value: Array, space: Space) -> Array:
    """The curvature along `v`. Where there is none, that of a parabola that falls to zero."""
    slope = space.norm(gradient)
    parabola = slope * (slope / cast(jnp.abs(value), slope.dtype))
    scale = slope
    for candidate in (parabola, space.norm(Gv) / jnp.sqrt(space.inner(v, v))):
        scale = jnp.where((candidate > 0) & jnp.isfinite(candidate), candidate, scale)
    return scale
