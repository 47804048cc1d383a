"""One Hessian-free step: solve the damped model, search along the result, adapt the damping."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg.core import tree
from jaxcg.core.dtypes import cast, cast_like, widen
from jaxcg.core.packing import Packing
from jaxcg.core.records import Vector, record, static
from jaxcg.core.sharding import on_own_mesh
from jaxcg.core.space import Space
from jaxcg.core.staging import Staged
from jaxcg.operators.products import Product, conform
from jaxcg.training.blocks import Blocks
from jaxcg.training.direction import Patience, find_direction
from jaxcg.training.preconditioning import PRECONDITIONERS, Probing
from jaxcg.training.quadratic_model import QuadraticModel
from jaxcg.training.safeguards import backtrack, next_damping
from jaxcg.training.state import HessianFreeState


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
