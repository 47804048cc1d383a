"""The adaptive step for a fresh mini-batch: one CG iteration, with momentum.

With z = -M g, the preconditioned negative gradient, and the momentum m:

    m <- (1 - decay) m + intake * size * z
    step = m + direct * size * z

`size` is a running mean of CG's step size along z. More iterations would fit the noise of the
batch, and its own loss would count that as progress. So that loss is used only to reject a step,
and the damping adapts to keep the length of `size * z` near a radius, as in a trust region.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._jax.loops import cond_any_lane
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, cast_like, widen
from jaxcg.core.records import Vector
from jaxcg.operators.products import Product
from jaxcg.training.adaptive.factors import is_due
from jaxcg.training.blocks import Blocks
from jaxcg.training.newton_step import NEGLIGIBLE_DAMPING, StepInputs
from jaxcg.training.state import AdaptiveState

# The momentum averages over (age + offset) / divisor steps, up to a maximum.
_SPAN_OFFSET, _SPAN_DIVISOR, _MAX_SPAN = 50, 10, 10_000
_ANNEALING_SPAN = 55  # Beyond this span the steps shrink, so that their noise dies down.
_DIRECT = 0.7  # The weight of z that bypasses the momentum.
# The weight with which z enters the momentum is this multiple of `free_share`, within limits.
# If most directions need damping, the gradients are noisy, and less of each should be kept.
_INTAKE, _MIN_INTAKE, _MAX_INTAKE = 2.5, 0.15, 0.55
# The radius is at least these fractions of the initial parameters' norm, of the current
# parameters' norm, and of the first step's length.
_OF_INITIAL_NORM, _OF_CURRENT_NORM, _OF_FIRST_STEP = 0.017, 0.002, 0.1
_MAX_RADII = 1.5  # Steps are clipped to this many radii, since the damping reacts slowly.
# A smaller step size means that the batch is far more curved along its own gradient than the
# average batch is. The batch is then too small for so little damping.
_MIN_STEP_SIZE = 0.03
_LINEARITY_TOLERANCE = 2e-3  # The radius may grow until the model's nonlinearity reaches this.
_MAX_GROWTH = 100  # The largest factor by which one test of linearity may grow the radius.
_LINEARITY_PERIODS = {4: 16, 64: 64}  # How often that test runs.
_BACKOFF_RECOVERY, _MIN_BACKOFF = 1.25, 1e-9


def momentum_step(
    inputs: StepInputs, blocks: Blocks, downhill: Vector, M: Product, active: Array, measures: Array
) -> tuple[Vector, AdaptiveState]:
    """Returns the update and the next state. The direction in both states is packed.

    Args:
        downhill: The negative gradient, divided by the curvature scale.
        active: If false, the update is zero and the state is unchanged.
        measures: Whether to measure the curvature along the step, and adapt to it.
    """
    momentum, space, model = inputs.state.direction, inputs.space, inputs.model
    before = inputs.state._replace(direction=None)
    z = M(downhill)
    decay = _SPAN_DIVISOR / (cast(before.age, before.damping.dtype) + _SPAN_OFFSET)
    decay = jnp.maximum(decay, 1 / _MAX_SPAN)
    anneal = jnp.sqrt(jnp.minimum(_ANNEALING_SPAN * decay, 1))
    slope, square = space.inners((downhill, z), (z, z))
    state = cond_any_lane(
        active & measures & (slope > 0),
        lambda state: _adapt(state, inputs, blocks.unpack(z), slope, square, anneal),
        before,
    )

    # Clip an unusually large gradient to the running mean of g.Mg, and the step to the radius.
    usual = jnp.where(state.gradient_square > 0, state.gradient_square, slope)
    usual = 0.9 * usual + 0.1 * jnp.minimum(slope, 4 * usual)
    size = state.step_size * jnp.sqrt(_clip_factor(usual, slope))
    size *= _clip_factor(_MAX_RADII * anneal * state.radius, size * jnp.sqrt(square))
    size *= state.backoff

    intake = jnp.clip(_INTAKE * state.free_share, _MIN_INTAKE, _MAX_INTAKE)
    # The radius does not limit the noise of a linear model. Its step size falls as noise grows.
    intake = jnp.where(state.linear, jnp.minimum(intake, _DIRECT * state.step_size), intake)
    intake *= anneal**2
    decayed = tree.scale(1 - decay, momentum)
    step = blocks.unpack(tree.add_scaled(decayed, (_DIRECT * anneal + intake) * size, z))
    step = cast_like(step, inputs.params)

    decrease = widen(model.value) - widen(model.loss(tree.add(inputs.params, step)))
    decrease = cast(decrease, size.dtype)
    accepted = active & jnp.isfinite(decrease) & (decrease >= 0) & jnp.isfinite(slope * square)
    worse = active & ~accepted & ~(jnp.abs(decrease) <= model.noise)
    predicted = size * slope * state.curvature_scale / 2
    ratio = decrease / jnp.where(predicted > 0, predicted, 1)
    state = state._replace(
        cg_iterations=jnp.ones_like(state.cg_iterations),
        reduction_ratio=jnp.where(jnp.isfinite(ratio), ratio, 0),
        step_length=cast(accepted, size.dtype),
        accepted=accepted,
        decrease=jnp.where(accepted, decrease, 0),
        backoff=jnp.clip(state.backoff * jnp.where(worse, 0.5, _BACKOFF_RECOVERY), _MIN_BACKOFF, 1),
        gradient_square=jnp.where(jnp.isfinite(usual), usual, state.gradient_square),
    )
    # A rejection halves the momentum, and another soon after clears it. A momentum that points
    # uphill and only shrinks along with the step would be rejected for ever.
    reduced = tree.scale(jnp.where(worse, jnp.where(before.backoff > 0.5, 0.5, 0), 1), momentum)
    momentum = tree.where(accepted, tree.add_scaled(decayed, intake * size, z), reduced)
    state = tree.where(active, state, before)._replace(direction=momentum)
    return tree.where(accepted, step, tree.zeros_like(step)), state


def _adapt(
    state: AdaptiveState, inputs: StepInputs, z: Vector, slope: Array, square: Array, anneal: Array
) -> AdaptiveState:
    """Updates the step size, the radius and the damping. `slope` is -g.z and `square` is z.z."""
    samples = inputs.model.samples
    curvature = jnp.abs(samples.quadratic_form(z)) / state.curvature_scale
    curvature += state.damping * square
    # A geometric running mean of CG's step size, which follows a sharp drop more quickly.
    first, best = state.radius == 0, slope / curvature
    change = jnp.clip(best / state.step_size, 1 / 16, 16)
    step_size = state.step_size * change ** jnp.where(change < 0.5, 0.7, 0.2)
    step_size = jnp.where(first, best, step_size)

    length, norm = step_size * jnp.sqrt(square), inputs.space.norm(widen(inputs.params))
    initial = jnp.maximum(_OF_INITIAL_NORM * norm, _OF_FIRST_STEP * length)
    radius = jnp.maximum(jnp.where(first, initial, state.radius), _OF_CURRENT_NORM * norm)

    def test_linearity(_: tuple[Array, Array]) -> tuple[Array, Array]:
        tested = jnp.minimum(length, radius)
        nonlinearity = samples.nonlinearity(tree.scale(tested * lax.rsqrt(square), z))
        linear = nonlinearity < _LINEARITY_TOLERANCE
        growth = jnp.minimum(_LINEARITY_TOLERANCE / nonlinearity, _MAX_GROWTH)
        # Undo the growth of the radius if the model turns out to be nonlinear. A network seems
        # linear for as long as its last layer is near zero.
        undone = jnp.where(state.linear, jnp.minimum(radius, _OF_INITIAL_NORM * norm), radius)
        return jnp.where(linear, jnp.maximum(radius, growth * tested), undone), linear

    due = is_due(state.age, _LINEARITY_PERIODS)
    tests = state.linear | (due & (4 * length > anneal * radius))
    radius, linear = cond_any_lane(tests, test_linearity, (radius, state.linear))

    # Raise the damping if the step is too long or the step size too small, and else lower it.
    excess = jnp.maximum(length / (anneal * radius), _MIN_STEP_SIZE / step_size)
    least = NEGLIGIBLE_DAMPING * curvature / square
    damping = jnp.maximum(state.damping * jnp.clip(excess, 0.1, 4) ** 0.4, least)
    adapted = state._replace(damping=damping, radius=radius, linear=linear, step_size=step_size)
    usable = jnp.isfinite(damping * length) & jnp.isfinite(radius) & (length > 0)
    return tree.where(usable, adapted, state)


def _clip_factor(limit: Array, amount: Array) -> Array:
    """min(1, limit / amount), with no division by zero."""
    return jnp.where(amount > limit, limit, 1) / jnp.where(amount > limit, amount, 1)
