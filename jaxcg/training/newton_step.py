"""One step of Hessian-free optimisation, given the gradient g and the curvature matrix G.

1. CG approximately minimises the damped model g.x + x.(G + lambda I)x / 2. It starts from the
   best multiple of the previous step, and stops when its progress becomes slow.
2. A backtracking line search shortens x until the loss meets Armijo's condition.
3. lambda falls if the loss decreased by over 3/4 of what the undamped model predicted, and
   rises if it decreased by under 1/4. This is the rule of Levenberg and Marquardt.

lambda is `state.damping * state.curvature_scale`, so that the damping itself has no unit.

Source: Martens, "Deep learning via Hessian-free optimization" (2010).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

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

_MAX_TRIALS = 8  # Of the line search.
_ARMIJO = 1e-2  # The fraction of the first-order decrease that a step must achieve.
NEGLIGIBLE_DAMPING = 1e-3  # Damping below this fraction of the curvature has no effect.


@record
class StepInputs:
    params: Vector
    grads: Vector
    state: Any  # A HessianFreeState or an AdaptiveState.
    model: QuadraticModel
    M: Staged | None  # The user's own preconditioner.
    maxiter: Array
    progress_tol: Array
    kept_residuals: int = static()  # The number of residuals that CG reorthogonalises against.
    preconditioner: str | None = static()
    space: Space = static()


@functools.partial(jax.jit, static_argnums=1)
@on_own_mesh
def take_step(inputs: StepInputs, layouts_known: bool) -> tuple[Vector, HessianFreeState]:
    """Returns the update and the next state, for every preconditioner but "adaptive"."""
    state, name, like = inputs.state, inputs.preconditioner, widen(inputs.params)
    # Kronecker factors belong to a matrix or tensor, so only those of one shape may be packed.
    kinds = [x.shape if name == "kronecker" and x.ndim > 1 else None for x in jax.tree.leaves(like)]
    packing = Packing.of(inputs.params, layouts_known, kinds).without_derivative()

    def make_M(G: Product, *_: Vector) -> Product | None:
        if name is None:
            return packing.product(inputs.M)
        probing = Probing(G, widen(inputs.params), packing, inputs.space, seed=state.count)
        return PRECONDITIONERS[name](probing, state.damping)

    previous = packing.pack(conform(state.direction, like))
    step, new_state, _ = newton_step(inputs, packing, previous, make_M, window=10, tol_factor=1)
    return packing.unpack(step), new_state._replace(direction=packing.unpack(new_state.direction))


def newton_step(
    inputs: StepInputs,
    packing: Packing | Blocks,
    previous: Vector,
    make_M: Callable[[Product, Vector, Vector], Product | None],
    window: int,
    tol_factor: float,
) -> tuple[Vector, HessianFreeState, Array]:
    """Returns the update, the next state and the decrease of the loss. Vectors are packed.

    Args:
        previous: The previous step.
        make_M: Makes the preconditioner from G, the warm start v and (G + lambda I) v. The
            first and the last are divided by the curvature scale.
        window: The number of iterations over which the progress of CG is averaged.
        tol_factor: Multiplies `progress_tol`.
    """
    state, model, space = inputs.state, inputs.model, inputs.space
    G = packing.product(model.curvature)
    params, downhill = packing.pack(inputs.params), negative_gradient(inputs, packing)

    # The first step starts from the gradient, and its product with G sets the curvature scale.
    started = state.curvature_scale > 0
    v = space.measure(tree.where(started, previous, downhill)).scaled
    Gv = G(v)
    scale = initial_curvature_scale(v, Gv, downhill, model.value, space)
    scale = jnp.where(started, state.curvature_scale, scale)
    shift = state.damping * scale
    Av = tree.add_scaled(Gv, shift, v)

    M = make_M(lambda p: tree.scale(1 / scale, G(p)), v, tree.scale(1 / scale, Av))
    x, model_decrease, iterations, solved = _warm_started_cg(
        lambda p: tree.add_scaled(G(p), shift, p), downhill, v, Av, M, inputs, window, tol_factor
    )
    slope, scaled_square = space.inners((downhill, x), (tree.scale(scale, x), x))
    predicted = model_decrease + state.damping * scaled_square / 2  # By the undamped model.
    # A batch that gives NaN or infinity must not change the damping or the warm start.
    valid = solved & jnp.isfinite(model.value) & jnp.isfinite(predicted)

    def step_of(length: Array) -> Vector:
        return cast_like(tree.scale(length, x), params)

    def decrease_at(length: Array) -> Array:
        trial = tree.add(params, step_of(length))
        decrease = widen(model.value) - widen(model.loss(packing.unpack(trial)))
        # A model that saturates has a finite loss even at parameters that overflowed.
        overflowed = jnp.isinf(space.max_abs(trial)) & jnp.isfinite(space.max_abs(params))
        return jnp.where(overflowed, jnp.nan, cast(decrease, slope.dtype))

    search = _backtrack(decrease_at, slope, model.noise, valid)
    step = tree.where(search.accepted, step_of(search.length), tree.zeros_like(params))

    ratio = search.first_decrease / predicted
    damping = _next_damping(
        state.damping, ratio, search.length, slope / scaled_square, predicted > model.noise
    )
    new_state = HessianFreeState(
        count=jnp.asarray(optax.safe_increment(state.count)),
        damping=jnp.where(valid, damping, state.damping),
        curvature_scale=jnp.where(valid, scale, state.curvature_scale),
        direction=tree.where(valid, step, cast_like(previous, params)),
        cg_iterations=iterations,
        reduction_ratio=jnp.where(jnp.isfinite(ratio), ratio, 0),
        step_length=jnp.where(search.accepted, search.length, 0),
        accepted=search.accepted,
    )
    return step, new_state, jnp.where(search.accepted, search.decrease, 0)


def negative_gradient(inputs: StepInputs, packing: Packing | Blocks) -> Vector:
    """The direction of steepest descent, packed and in working precision."""
    grads, space = packing.pack(conform(inputs.grads, widen(inputs.params))), inputs.space
    if (gradient := packing.pack(inputs.model.gradient)) is not None:
        # For complex parameters `jax.grad` gives the conjugate of the steepest ascent, and optax
        # asks users to undo that. Our own gradient shows whether they did.
        imaginary = (space.measure(jax.tree.map(jnp.imag, v)).scaled for v in (grads, gradient))
        grads = tree.where(space.inner(*imaginary) > 0, grads, tree.conj(grads))
    return tree.scale(-1, grads)


def initial_curvature_scale(v: Vector, Gv: Vector, g: Vector, loss: Array, space: Space) -> Array:
    """The first of |G v| / |v|, |g|^2 / |loss| and |g| that is positive and finite."""
    scale = slope = space.norm(g)
    parabola = slope * (slope / cast(jnp.abs(loss), slope.dtype))
    for better in (parabola, space.norm(Gv) / jnp.sqrt(space.inner(v, v))):
        scale = jnp.where((better > 0) & jnp.isfinite(better), better, scale)
    return scale


def _warm_started_cg(
    A: Product,
    b: Vector,
    v: Vector,
    Av: Vector,
    M: Product | None,
    inputs: StepInputs,
    window: int,
    tol_factor: float,
) -> tuple[Vector, Array, Array, Array]:
    """Lowers x.Ax/2 - b.x. Returns x, the decrease, the iteration count and whether x is usable."""
    space = inputs.space
    # Start from the best multiple of v, which is never worse than zero, however stale v is.
    slope, curvature = space.inners((b, v), (v, Av))
    weight = jnp.where((curvature > 0) & jnp.isfinite(slope / curvature), slope / curvature, 0)
    residual = tree.add_scaled(b, -weight, Av)

    extensions: list[Extension] = [_StopWhenSlow(tol_factor * inputs.progress_tol, window)]
    if inputs.kept_residuals:
        extensions.append(Reorthogonalize(inputs.kept_residuals, space, complex_linear=False))
    cg = model_step(A, residual, M, space, 0.0, inputs.maxiter, Truncation(escape=1.0), extensions)
    broken = is_status(cg.status, Status.NONFINITE)
    broken |= is_status(cg.status, Status.BAD_PRECONDITIONER) & (cg.iterations == 0)
    x = tree.add_scaled(cg.x, weight, v)
    return x, cg.decrease + weight * slope / 2, cg.iterations, ~broken


@dataclasses.dataclass
class _StopWhenSlow(Extension):
    """Stops CG when doubling its iterations would, at the recent rate, gain too little.

    Its state is the model's total decrease and a moving average of the decrease per iteration,
    which comes in bursts. Both are in the squared unit of CG's scaled residual.
    """

    tolerance: Array  # As a fraction of the total decrease.
    window: int

    def init(self, x: Vector, residual_norm: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(residual_norm), jnp.zeros_like(residual_norm)

    def limit_step(self, own: Any, cycle: Cycle, state: State, step: Step) -> Step:
        (total, recent), iterations = own, state.report.iterations
        expected = cast(iterations, recent.dtype) * recent
        slow = (iterations >= self.window) & (expected < self.tolerance * total)
        stops = slow & (step.status == RUNNING)
        return step._replace(status=first_status((stops, REACHED), otherwise=step.status))

    def after_step(self, own: Any, cycle: Cycle, before: State, step: Step, after: State) -> Any:
        (total, recent), decrease = own, step.alpha * step.slope / 2
        recent += (decrease - recent) * (2 / self.window)
        return tree.where(step.moves, (total + decrease, recent), own)


class _LineSearch(NamedTuple):
    length: Array  # The accepted length, or else the next one to try.
    first_decrease: Array  # The decrease of the loss at length one.
    decrease: Array  # The same at the last length tried.
    accepted: Array
    trials: Array


def _backtrack(
    decrease_at: Callable[[Array], Array], slope: Array, noise: Array, enabled: Array
) -> _LineSearch:
    """Shortens a step until it meets Armijo's condition. Tries nothing unless `enabled`."""

    def attempt(s: _LineSearch) -> _LineSearch:
        decrease, linear = decrease_at(s.length), s.length * slope
        finite = jnp.isfinite(decrease)
        # A decrease below `noise` cannot be measured, so a step that small need only do no harm.
        accepted = finite & (decrease >= jnp.maximum(_ARMIJO * linear - noise, 0))
        interpolated = linear / (linear - decrease) / 2  # The minimum of a fitted parabola.
        shrink = jnp.where(finite & (interpolated > 0.1), jnp.minimum(interpolated, 0.5), 0.1)
        length = jnp.where(accepted, s.length, shrink * s.length)
        first_decrease = jnp.where(s.trials == 0, decrease, s.first_decrease)
        return _LineSearch(length, first_decrease, decrease, accepted, s.trials + 1)

    one, zero = jnp.ones_like(slope), jnp.zeros_like(slope)
    start = _LineSearch(one, zero, jnp.zeros_like(slope), jnp.zeros_like(enabled), jnp.int32(0))
    return while_loop(lambda s: enabled & ~s.accepted & (s.trials < _MAX_TRIALS), attempt, start)


def _next_damping(
    damping: Array, ratio: Array, step_length: Array, curvature: Array, above_noise: Array
) -> Array:
    """The rule of Levenberg and Marquardt, with a lower limit that is relative to the curvature.

    Args:
        ratio: The actual decrease of the loss over the predicted one.
        curvature: That of the damped model along the step, divided by the curvature scale.
        above_noise: Whether the predicted decrease exceeds the rounding error of the loss.
    """
    least = NEGLIGIBLE_DAMPING * curvature
    lowered = jnp.where(damping > least, damping * (2 / 3), damping)
    raised = jnp.maximum(damping, least) * jnp.clip(1 / step_length, 1.5, 10)
    # Below the noise the ratio means nothing, so lower the damping to get a longer step.
    good = jnp.where(above_noise, ratio > 0.75, jnp.isfinite(ratio))
    result = jnp.where(good, lowered, jnp.where(ratio >= 0.25, damping, raised))
    return jnp.where(jnp.isfinite(result), result, damping)
