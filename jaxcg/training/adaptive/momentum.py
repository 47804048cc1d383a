"""The step for a batch that is seen once: one CG iteration, and a momentum that averages.

Further iterations would fit the batch's noise, and its own loss would applaud them. So that
loss can only veto a step, and the damping follows the step's length.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._jax.loops import cond_any_lane
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, cast_like, widen
from jaxcg.core.records import Vector
from jaxcg.operators.products import Product
from jaxcg.training.adaptive.factors import period_at
from jaxcg.training.blocks import Blocks
from jaxcg.training.newton_step import NEGLIGIBLE, StepInputs
from jaxcg.training.state import AdaptiveState

# The radius is the largest of these shares of: the first parameters, later ones, the first step.
_OF_START, _OF_PARAMETERS, _OF_FIRST_STEP = 0.017, 0.002, 0.1
_OVERSHOOT = 1.5  # Steps are cut at this many radii, while the damping catches up.
# A step size below this says that the batch is far more curved than the average one, along
# the step that it chose itself: it is too small for so many weakly damped directions.
_LEAST_STEP_SIZE = 0.03
_LATEST_SHARE = 10  # The momentum spans about the latest tenth of the steps so far,
_HEAD_START = 50  # which count as this many more,
_LONGEST_SPAN = 10_000  # and at most this many.
_AT_ONCE = 0.7  # The share of the model's step that is taken before the momentum's.
# The share that enters the momentum. Noise that needs most directions damped would shake it
# loose, so it goes with the share of free directions, between these limits.
_INTAKE, _LEAST_INTAKE, _MOST_INTAKE = 2.5, 0.15, 0.55
_WARM_SPAN = 55  # Beyond this span steps shorten, and the intake faster, so that noise dies down.
_LINEAR = 2e-3  # The radius grows to the length at which the model would bend this little,
_MOST_GROWTH = 100  # by at most this factor in a test.
_TESTING_PERIODS = {4: 16, 64: 64}
_RECOVERY, _LEAST_BACKOFF = 1.25, 1e-9


def momentum_step(
    inputs: StepInputs, blocks: Blocks, downhill: Vector, M: Product, active: Array, measures: Array
) -> tuple[Vector, AdaptiveState]:
    """The update and the next state, whose direction is packed as that of `inputs` is.

    Args:
        downhill: In the unit of the damping, as `M` is.
        active: Otherwise the update is zero, and the state stays.
        measures: Whether to measure the curvature along the step.
    """
    momentum, space = inputs.state.direction, inputs.settings.space
    before = inputs.state._replace(direction=None)
    z = M(downhill)
    rate = _LATEST_SHARE / (cast(before.age, before.damping.dtype) + _HEAD_START)
    rate = jnp.maximum(rate, 1 / _LONGEST_SPAN)
    cooling = jnp.sqrt(jnp.minimum(_WARM_SPAN * rate, 1))
    slope, square = space.inners((downhill, z), (z, z))
    state = cond_any_lane(
        active & measures & (slope > 0),
        lambda state: _adapt(state, inputs, blocks.unpack(z), slope, square, cooling),
        before,
    )

    # An outlier's gradient goes no further than a usual one.
    usual = jnp.where(state.gradient_square > 0, state.gradient_square, slope)
    usual = 0.9 * usual + 0.1 * jnp.minimum(slope, 4 * usual)
    size = state.step_size * jnp.sqrt(_share(usual, slope))
    size *= _share(_OVERSHOOT * cooling * state.radius, size * jnp.sqrt(square))
    size *= state.backoff

    intake = jnp.clip(_INTAKE * state.free_share, _LEAST_INTAKE, _MOST_INTAKE)
    # No radius holds the noise of a linear model, whose step size falls as that noise grows.
    intake = jnp.where(state.linear, jnp.minimum(intake, _AT_ONCE * state.step_size), intake)
    intake *= cooling**2
    faded = tree.scale(1 - rate, momentum)
    step = blocks.unpack(tree.add_scaled(faded, (_AT_ONCE * cooling + intake) * size, z))
    step = cast_like(step, inputs.params)

    model = inputs.model
    decrease = cast(
        widen(model.value) - widen(model.loss(tree.add(inputs.params, step))), size.dtype
    )
    accepted = active & jnp.isfinite(decrease) & (decrease >= 0) & jnp.isfinite(slope * square)
    harms = active & ~accepted & ~(jnp.abs(decrease) <= model.noise)
    predicted = size * slope * state.curvature_scale / 2
    ratio = decrease / jnp.where(predicted > 0, predicted, 1)
    state = state._replace(
        cg_iterations=jnp.ones_like(state.cg_iterations),
        reduction_ratio=jnp.where(jnp.isfinite(ratio), ratio, 0),
        step_length=cast(accepted, size.dtype),
        accepted=accepted,
        decrease=jnp.where(accepted, decrease, 0),
        backoff=jnp.clip(state.backoff * jnp.where(harms, 0.5, _RECOVERY), _LEAST_BACKOFF, 1),
        gradient_square=jnp.where(jnp.isfinite(usual), usual, state.gradient_square),
    )
    # Halved along with the step, a momentum that points uphill would earn veto after veto.
    slowed = tree.scale(jnp.where(harms, jnp.where(before.backoff > 0.5, 0.5, 0), 1), momentum)
    momentum = tree.where(accepted, tree.add_scaled(faded, intake * size, z), slowed)
    state = tree.where(active, state, before)._replace(direction=momentum)
    return tree.where(accepted, step, tree.zeros_like(step)), state


def _adapt(
    state: AdaptiveState, inputs: StepInputs, z: Vector, slope: Array, square: Array, cooling: Array
) -> AdaptiveState:
    """Moves the step size towards CG's own along z, and the damping towards the radius."""
    samples = inputs.model.samples
    assert samples is not None
    curvature = jnp.abs(samples.along(z)) / state.curvature_scale
    curvature += state.damping * square
    first, best = state.radius == 0, slope / curvature
    change = jnp.clip(best / state.step_size, 1 / 16, 16)
    step_size = jnp.where(
        first, best, state.step_size * change ** jnp.where(change < 0.5, 0.7, 0.2)
    )

    length, norm = step_size * jnp.sqrt(square), inputs.settings.space.norm(widen(inputs.params))
    radius = jnp.where(first, jnp.maximum(_OF_START * norm, _OF_FIRST_STEP * length), state.radius)
    radius = jnp.maximum(radius, _OF_PARAMETERS * norm)

    def test_linearity(_: tuple[Array, Array]) -> tuple[Array, Array]:
        reach = jnp.minimum(length, radius)
        bend = samples.bend(tree.scale(reach * lax.rsqrt(square), z))
        linear, growth = bend < _LINEAR, jnp.minimum(_LINEAR / bend, _MOST_GROWTH)
        # A network seems linear while its last layer is near zero, so growth is only on loan.
        usual = jnp.where(state.linear, jnp.minimum(radius, _OF_START * norm), radius)
        return jnp.where(linear, jnp.maximum(radius, growth * reach), usual), linear

    due = state.age % period_at(state.age, _TESTING_PERIODS) == 0
    tests = state.linear | (due & (4 * length > cooling * radius))
    radius, linear = cond_any_lane(tests, test_linearity, (radius, state.linear))

    excess = jnp.maximum(length / (cooling * radius), _LEAST_STEP_SIZE / step_size)
    least = NEGLIGIBLE * curvature / square
    damping = jnp.maximum(state.damping * jnp.clip(excess, 0.1, 4) ** 0.4, least)
    adapted = state._replace(damping=damping, radius=radius, linear=linear, step_size=step_size)
    return tree.where(
        jnp.isfinite(damping * length) & jnp.isfinite(radius) & (length > 0), adapted, state
    )


def _share(most: Array, amount: Array) -> Array:
    """min(1, most / amount)."""
    return jnp.where(amount > most, most, 1) / jnp.where(amount > most, amount, 1)
