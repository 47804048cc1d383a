"""One step with `preconditioner="adaptive"`, and the preparation of its state.

A step first updates the learned preconditioner (factors.py) from random probes. If the loss is
what the previous step left, the batch is the same, and it takes a Newton step (newton_step.py).
On a fresh batch it takes a cheap step with momentum (momentum.py).
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg._jax.loops import cond_any_lane, while_loop
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, cast_like, scalar_dtype, widen
from jaxcg.core.records import Vector
from jaxcg.core.sharding import on_own_mesh
from jaxcg.core.space import Space
from jaxcg.frontend import checks
from jaxcg.operators.products import Product
from jaxcg.training import newton_step as newton
from jaxcg.training.adaptive.factors import Factors, is_due
from jaxcg.training.adaptive.momentum import momentum_step
from jaxcg.training.blocks import Blocks
from jaxcg.training.state import AdaptiveState, HessianFreeState

_REPEATS = 2  # The loss must repeat this many times in a row, since once may be chance.
_LOSS_TOLERANCE = 1e-4  # A loss repeats if it is within this fraction of the last decrease.
_EVIDENCE = 1000  # A repeat counts if the last decrease was this many times the mismatch.
_MEASURING_PERIODS = {16: 2, 64: 4, 256: 8, 768: 16}  # How often fresh batches measure G.
_ITERATIONS_PER_PROBE = 4  # Draw one more probe for this many CG iterations in the last step.
_NOT_FLOATS = dict.fromkeys(("count", "cg_iterations", "age", "repeats", "probes"), "int32")
_NOT_FLOATS |= {"accepted": "bool", "linear": "bool"}


@functools.partial(jax.jit, static_argnums=1)
@on_own_mesh
def take_adaptive_step(
    inputs: newton.StepInputs, layouts_known: bool
) -> tuple[Vector, AdaptiveState]:
    """Returns the update and the next state."""
    before, model, space = inputs.state, inputs.model, inputs.space
    blocks, value = Blocks.of(inputs.params), cast(model.value, before.loss.dtype)
    downhill = newton.negative_gradient(inputs, blocks)

    def measure_scale(_: Array) -> Array:
        v = space.measure(downhill).scaled
        Gv = blocks.product(model.curvature)(v)
        scale = newton.initial_curvature_scale(v, Gv, downhill, model.value, space)
        return jnp.where(jnp.isfinite(scale), scale, 0)

    scale = cond_any_lane(before.curvature_scale == 0, measure_scale, before.curvature_scale)
    downhill = tree.scale(1 / jnp.where(scale > 0, scale, 1), downhill)
    # A batch that gives NaN or infinity must not change anything that has been learned.
    valid = jnp.isfinite(value) & jnp.isfinite(space.inner(downhill, downhill)) & (scale > 0)
    repeats = _count_repeats(before, value, model)
    same_batch = repeats == _REPEATS
    measures = is_due(before.age, _MEASURING_PERIODS)

    def probe_once(carry: tuple[Array, Factors]) -> tuple[Array, Factors]:
        done, factors = carry
        probe = blocks.pack(model.samples.probe(factors.probes, scale))
        return done + 1, factors.update(probe, blocks, space)

    probes = 1 + before.cg_iterations // _ITERATIONS_PER_PROBE
    probes = jnp.where(valid & (same_batch | measures), probes, 0)
    factors = Factors(before.probes, before.squares, before.bases, before.grams)
    start = jnp.zeros_like(probes), factors
    factors = while_loop(lambda carry: carry[0] < probes, probe_once, start)[1]
    free_share = cond_any_lane(
        valid & measures,
        lambda _: factors.free_share(model.samples.curvature, before.damping, space),
        before.free_share,
    )

    # When batches turn fresh, forget the last Newton step. As a momentum it would be repeated.
    stale = valid & ~same_batch & (before.repeats == _REPEATS)
    direction = blocks.pack(before.direction)
    direction = tree.where(stale, tree.zeros_like(direction), direction)
    state = before._replace(
        curvature_scale=jnp.where(valid, scale, before.curvature_scale),
        direction=direction,
        free_share=free_share,
        cg_iterations=jnp.zeros_like(before.cg_iterations),
        reduction_ratio=jnp.zeros_like(value),
        step_length=jnp.zeros_like(value),
        accepted=jnp.zeros_like(valid),
        **dict.fromkeys(Factors._fields),  # Keep these large arrays out of the branches below.
    )
    inputs = dataclasses.replace(inputs, state=state)
    M = factors.inverse(model.samples.curvature, state.damping, blocks, space)

    def newton_branch(_: Any) -> tuple[Vector, AdaptiveState]:
        make_M = functools.partial(_deflate, M, space)
        # With these values CG by default stops at an iteration that gains less than the mean.
        step, new, decrease = newton.newton_step(
            inputs, blocks, direction, make_M, window=2, tol_factor=10
        )
        new = new._replace(direction=widen(new.direction))
        return blocks.unpack(step), state._replace(**new._asdict(), decrease=decrease)

    result = momentum_step(inputs, blocks, downhill, M, valid & ~same_batch, measures)
    step, state = cond_any_lane(valid & same_batch, newton_branch, result)
    return step, state._replace(
        count=jnp.asarray(optax.safe_increment(before.count)),
        direction=blocks.unpack(state.direction),
        age=jnp.where(valid, optax.safe_increment(before.age), before.age),
        repeats=jnp.where(valid, repeats, before.repeats),
        loss=jnp.where(valid, value - state.decrease, before.loss),
        **factors._asdict(),
    )


def _count_repeats(state: AdaptiveState, loss: Array, model: Any) -> Array:
    """How many steps in a row have started from the loss that the step before them left."""
    mismatch = jnp.abs(loss - state.loss)
    tolerance = _LOSS_TOLERANCE * state.decrease + 4 * model.noise
    matches = (state.age > 0) & (mismatch <= tolerance)
    # Losses that are zero or coarsely rounded match by chance, which is no evidence either way.
    resolution = jnp.maximum(mismatch, float(jnp.finfo(model.value.dtype).eps) * jnp.abs(loss))
    counts = cast(state.decrease > _EVIDENCE * resolution, state.repeats.dtype)
    return jnp.where(matches, jnp.minimum(state.repeats + counts, _REPEATS), 0)


def _deflate(M: Product, space: Space, _G: Product, v: Vector, Av: Vector) -> Product:
    """The preconditioner (I - Q A) M (I - A Q) + Q, with Q = v v^H / v.Av.

    It inverts A exactly along v, which keeps the previous step in the search space of CG.
    """
    curvature = space.inner(v, Av)
    inverse = jnp.where((curvature > 0) & jnp.isfinite(1 / curvature), 1 / curvature, 0)

    def solve(r: Vector) -> Vector:
        along = inverse * space.inner(v, r)
        z = M(tree.add_scaled(r, -along, Av))
        return tree.add_scaled(z, along - inverse * space.inner(Av, z), v)

    return solve


def init_adaptive(plain: HessianFreeState, memory_budget: int) -> AdaptiveState:
    """Extends a new plain state. Fields share no array, so that the state can be donated."""
    dtype = plain.damping.dtype
    if jax.tree.leaves(plain.direction):
        factors = _initial_factors(plain.direction, memory_budget)
    else:  # This is a call from `optax.tree.map_params`, for which a leaf stands for any subtree.
        factors = Factors._make(jnp.zeros((), np.int32) for _ in Factors._fields)
    zero = "age", "repeats", "loss", "decrease", "radius", "linear", "gradient_square", "free_share"
    return AdaptiveState(
        **plain._replace(direction=widen(plain.direction))._asdict(),
        damping_setting=jnp.array(plain.damping),
        step_size=jnp.ones((), dtype),
        backoff=jnp.ones((), dtype),
        **{name: jnp.zeros((), _NOT_FLOATS.get(name, dtype)) for name in zero},
        **factors._asdict(),
    )


@functools.partial(jax.jit, static_argnums=1, keep_unused=True)
@on_own_mesh
def _initial_factors(params: Vector, memory_budget: int) -> Factors:
    return Factors.initial(Blocks.of(params), memory_budget)


def as_adaptive_state(state: Any, params: Vector, damping: Any, space: Space) -> AdaptiveState:
    """Checks a state, restores the dtypes of `init`, and applies a changed `damping` argument."""
    if not isinstance(state, AdaptiveState):
        raise TypeError(f"state must be an AdaptiveState, got {type(state).__name__}.")
    checks.check_like(state.direction, "state.direction", params, "params")
    dtype = scalar_dtype(params)
    scalars = {
        name: cast(x, _NOT_FLOATS.get(name, dtype))
        for name, x in state._asdict().items()
        if name not in ("direction", "squares", "bases", "grams")
    }
    setting = cast(damping, dtype)
    changed = setting != scalars["damping_setting"]
    scalars["damping"] = jnp.where(changed, setting, scalars["damping"])
    scalars["damping_setting"] = setting
    factors = Factors(scalars.pop("probes"), state.squares, state.bases, state.grams)
    factors = factors.checked(Blocks.of(params), space)
    direction = cast_like(state.direction, widen(params))
    return AdaptiveState(**scalars, direction=direction, **factors._asdict())
