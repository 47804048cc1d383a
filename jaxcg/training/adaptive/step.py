"""A step with the learned preconditioner: Newton's on a batch that repeats, else a cheap one.

Making the state of the adaptive setting, and taking one in from a checkpoint.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxcg._jax.loops import cond_any_lane, while_loop
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, cast_like, scalar_dtype, widen, working_dtype
from jaxcg.core.records import Vector
from jaxcg.core.sharding import on_own_mesh, varying_axes
from jaxcg.core.space import Space
from jaxcg.frontend import checks
from jaxcg.training.adaptive.factors import (
    Factors,
    empty_factors,
    free_share,
    inverse,
    learn,
    period_at,
)
from jaxcg.training.adaptive.momentum import momentum_step
from jaxcg.training.blocks import Blocks
from jaxcg.training.newton_step import (
    Patience,
    StepInputs,
    deflated,
    first_scale,
    newton_step,
    steepest_descent,
)
from jaxcg.training.state import AdaptiveState, HessianFreeState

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
    share = cond_any_lane(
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
    step, state = cond_any_lane(valid & exact, on_same_batch, move)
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

    return cond_any_lane(known == 0, measure, known)


def _probed(inputs: StepInputs, blocks: Blocks, unit: Array, count: Array) -> Factors:
    samples, space = inputs.model.samples, inputs.settings.space
    assert samples is not None

    def once(carry: tuple[Array, Factors]) -> tuple[Array, Factors]:
        done, factors = carry
        probe = blocks.pack(samples.probe(factors.probes, unit))
        return done + 1, learn(factors, probe, blocks, space)

    start = jnp.zeros_like(count), Factors(*(getattr(inputs.state, f) for f in Factors._fields))
    return while_loop(lambda carry: carry[0] < count, once, start)[1]


_COUNTS = "count", "cg_iterations", "age", "repeats", "probes"
_FLAGS = "accepted", "linear"


def unlearned(plain: HessianFreeState, memory_budget: int) -> AdaptiveState:
    """A new plain state, with the further fields of one that has learned nothing yet."""
    dtype = plain.damping.dtype
    if jax.tree.leaves(plain.direction):
        factors = _empty(plain.direction, memory_budget)
    else:  # To `optax.tree.map_params`, a leaf stands for any subtree.
        factors = Factors._make(jnp.zeros((), np.int32) for _ in Factors._fields)
    # Each field is an array of its own, so that the state can be donated.
    return AdaptiveState(
        *plain._replace(direction=widen(plain.direction)),
        damping_setting=jnp.array(plain.damping),
        age=jnp.zeros((), np.int32),
        repeats=jnp.zeros((), np.int32),
        loss=jnp.zeros((), dtype),
        decrease=jnp.zeros((), dtype),
        radius=jnp.zeros((), dtype),
        linear=jnp.zeros((), bool),
        step_size=jnp.ones((), dtype),
        backoff=jnp.ones((), dtype),
        gradient_square=jnp.zeros((), dtype),
        free_share=jnp.zeros((), dtype),
        **factors._asdict(),
    )


@functools.partial(jax.jit, static_argnums=1, keep_unused=True)
@on_own_mesh
def _empty(params: Vector, memory_budget: int) -> Factors:
    return empty_factors(Blocks.of(params), memory_budget)


def as_adaptive_state(state: Any, params: Vector, damping: Any, space: Space) -> AdaptiveState:
    """In the types that `init` gives, and with a changed setting in place of the damping."""
    if not isinstance(state, AdaptiveState):
        raise TypeError(f"state must be an AdaptiveState, got {type(state).__name__}.")
    checks.check_like(state.direction, "state.direction", params, "params")
    dtype = scalar_dtype(params)
    scalars = {
        name: cast(x, np.int32 if name in _COUNTS else bool if name in _FLAGS else dtype)
        for name, x in state._asdict().items()
        if name not in ("direction", "squares", "bases", "grams")
    }
    setting = cast(damping, dtype)
    changed = setting != scalars["damping_setting"]
    scalars["damping"] = jnp.where(changed, setting, scalars["damping"])
    scalars["damping_setting"] = setting

    factors = _as_factors(state, params, space)
    return AdaptiveState(**scalars, direction=cast_like(state.direction, widen(params)), **factors)


def _as_factors(state: AdaptiveState, params: Vector, space: Space) -> dict[str, Any]:
    """Which sides are dense is the state's to say, whatever the memory budget is now."""
    blocks, leaves = Blocks.of(params), jax.tree.leaves(params)
    kinds = [leaves[group[0]] for group in blocks.packing.groups]
    stacks = [
        (x, shape) for x, shapes in zip(kinds, blocks.shapes, strict=True) for shape in shapes
    ]
    fits = [x.shape for x in state.squares] == [(sum(map(math.prod, s)),) for s in blocks.shapes]
    fits = fits and len(state.bases) == len(stacks)
    if not fits or not all(
        basis.shape[:2] == (shape[0], shape[1 if side == "rows" else 2])
        for own, (_, shape) in zip(state.bases, stacks, strict=True)
        for side, basis in own.items()
    ):
        raise ValueError(
            "state.squares and state.bases were made for other parameters. Make the state with "
            "init(params); if shard_map splits the parameters, call init inside it."
        )

    def typed(x: Array, like: Array, real: bool = False) -> Array:
        dtype = working_dtype(like.dtype)
        x = cast(x, jnp.finfo(dtype).dtype if real else dtype)
        # One spec for all these arrays lets them into `shard_map`, where copies then seem to vary.
        copies = (varying_axes(x) - varying_axes(like)) & set(space.axes)
        return lax.pmean(x, tuple(sorted(copies, key=str))) if copies else x

    def sides(stored: Any) -> Any:
        pairs = zip(stored, stacks, strict=True)
        return tuple({side: typed(x, like) for side, x in own.items()} for own, (like, _) in pairs)

    squares = tuple(typed(*pair, real=True) for pair in zip(state.squares, kinds, strict=True))
    return {"squares": squares, "bases": sides(state.bases), "grams": sides(state.grams)}
