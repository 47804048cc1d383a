"""A step with the learned preconditioner: Newton's on a batch that repeats, else a cheap one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg.core import tree
from jaxcg.core.dtypes import cast, widen
from jaxcg.core.loops import rarely, while_loop
from jaxcg.core.records import Vector
from jaxcg.core.sharding import on_own_mesh
from jaxcg.training.blocks import Blocks
from jaxcg.training.direction import Patience, deflated
from jaxcg.training.factors import Factors, free_share, inverse, learn, period_at
from jaxcg.training.momentum import momentum_step
from jaxcg.training.state import AdaptiveState
from jaxcg.training.step import StepInputs, first_scale, newton_step, steepest_descent

_REPEATS = 2  # One loss can meet the last by chance.
_AGREEMENT = 1e-4  # Of two losses, as a share of the last decrease.
_MARGIN = 1000  # Of that decrease over their difference, or their last place.
_MEASURING_PERIODS = {16: 2, 64: 4, 256: 8, 768: 16}  # Steps between two measurements.
_ITERATIONS_PER_PROBE = 4
# By default CG stops at an iteration that gains less than the mean of those before it.
_PATIENCE = Patience(window=2, haste=10)


@functools.partial(jax.jit, static_argnums=1)
@on_own_mesh
def take_adaptive_step(inputs: StepInputs, layouts_known: bool) -> tuple[Vector, AdaptiveState]:
    """The update and the next state."""
    before, model, space = inputs.state, inputs.model, inputs.settings.space
    blocks, value = Blocks.of(inputs.params), cast(model.value, before.loss.dtype)
    downhill = steepest_descent(inputs, blocks)
    scale = _curvature_scale(inputs, blocks, downhill)
    downhill = tree.scale(1 / jnp.where(scale > 0, scale, 1), downhill)
    # What fails here is the batch's fault, and must teach the state nothing.
    valid = jnp.isfinite(value) & jnp.isfinite(space.inner(downhill, downhill)) & (scale > 0)

    gap, allowed = jnp.abs(value - before.loss), _AGREEMENT * before.decrease + 4 * model.noise
    met = (before.age > 0) & (gap <= allowed)
    # Losses that are coarse, or zero, agree by chance: they are no evidence either way.
    resolution = jnp.maximum(gap, float(jnp.finfo(model.value.dtype).eps) * jnp.abs(value))
    telling = cast(before.decrease > _MARGIN * resolution, before.repeats.dtype)
    repeats = jnp.where(met, jnp.minimum(before.repeats + telling, _REPEATS), 0)
    exact = repeats == _REPEATS
    measures = before.age % period_at(before.age, _MEASURING_PERIODS) == 0
    wanted = 1 + before.cg_iterations // _ITERATIONS_PER_PROBE
    factors = _probed(inputs, blocks, scale, jnp.where(valid & (exact | measures), wanted, 0))

    assert model.samples is not None
    curvature = model.samples.curvature
    share = rarely(
        valid & measures,
        lambda _: free_share(factors, curvature, before.damping, space),
        before.free_share,
    )

    # A Newton step is no momentum: it would be taken again and again.
    stale, direction = valid & ~exact & (before.repeats == _REPEATS), blocks.pack(before.direction)
    direction = tree.where(stale, tree.zeros_like(direction), direction)
    state = before._replace(
        curvature_scale=jnp.where(valid, scale, before.curvature_scale),
        direction=direction,
        free_share=share,
        cg_iterations=jnp.zeros_like(before.cg_iterations),
        reduction_ratio=jnp.zeros_like(value),
        step_length=jnp.zeros_like(value),
        accepted=jnp.zeros_like(valid),
        **dict.fromkeys(Factors._fields),
    )
    inputs = inputs._replace(state=state)

    M = inverse(factors, curvature, state.damping, blocks, space)

    def on_same_batch(_: Any) -> tuple[Vector, AdaptiveState]:
        step, new, decrease = newton_step(
            inputs, blocks, direction, lambda G, v, Av: deflated(M, v, Av, space), _PATIENCE
        )
        new = new._replace(direction=widen(new.direction))
        return blocks.unpack(step), state._replace(**new._asdict(), decrease=decrease)

    move = momentum_step(inputs, blocks, downhill, M, valid & ~exact, measures)
    step, state = rarely(valid & exact, on_same_batch, move)
    return step, state._replace(
        count=jnp.asarray(optax.safe_increment(before.count)),
        direction=blocks.unpack(state.direction),
        age=jnp.where(valid, optax.safe_increment(before.age), before.age),
        repeats=jnp.where(valid, repeats, before.repeats),
        loss=jnp.where(valid, value - state.decrease, before.loss),
        **factors._asdict(),
    )


def _curvature_scale(inputs: StepInputs, blocks: Blocks, downhill: Vector) -> Array:
    model, space, known = inputs.model, inputs.settings.space, inputs.state.curvature_scale

    def measure(_: Array) -> Array:
        v = space.measure(downhill).scaled
        scale = first_scale(v, blocks.product(model.curvature)(v), downhill, model.value, space)
        return jnp.where(jnp.isfinite(scale), scale, 0)

    return rarely(known == 0, measure, known)


def _probed(inputs: StepInputs, blocks: Blocks, unit: Array, count: Array) -> Factors:
    samples, space = inputs.model.samples, inputs.settings.space
    assert samples is not None

    def once(carry: tuple[Array, Factors]) -> tuple[Array, Factors]:
        done, factors = carry
        probe = blocks.pack(samples.probe(factors.probes, unit))
        return done + 1, learn(factors, probe, blocks, space)

    start = jnp.zeros_like(count), Factors(*(getattr(inputs.state, f) for f in Factors._fields))
    return while_loop(lambda carry: carry[0] < count, once, start)[1]
