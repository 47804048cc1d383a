"""`jaxcg.hessian_free`."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxcg.core import checks, tree
from jaxcg.core.space import Space
from jaxcg.core.tree import Vector
from jaxcg.operators.products import conform
from jaxcg.training.direction import find_direction
from jaxcg.training.objective import as_parameters, local_model
from jaxcg.training.safeguards import backtrack, next_damping


class HessianFreeState(NamedTuple):
    """The state of `hessian_free`, format 1. Every later release reads it.

    Real scalars are float64 if any parameter is that wide, and otherwise float32.

    Attributes:
        count: Calls of `update` so far, int32.
        damping: For the next step, as a multiple of `curvature_scale`.
        curvature_scale: The curvature met by the first step; zero until then.
        direction: The next solve's warm start, like the parameters.
        cg_iterations: Of the last step, int32.
        reduction_ratio: The loss's decrease over the model's, for the last step at full
            length. Zero where that is not a finite number.
        step_length: The fraction of the last step that was taken; zero if rejected.
        accepted: Whether the last step was taken, bool.
    """

    count: Array  # type: ignore[assignment]
    damping: Array
    curvature_scale: Array
    direction: Any
    cg_iterations: Array
    reduction_ratio: Array
    step_length: Array
    accepted: Array


def hessian_free(
    *,
    damping: ArrayLike = 0.1,
    maxiter: int = 250,
    progress_tol: ArrayLike = 0.1,
    memory_budget: int = 2**28,
    preconditioner: Any = None,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Hessian-free optimisation: damped Newton steps, found by conjugate gradients."""
    damping = checks.as_scalar(damping, "damping")
    maxiter = checks.as_count(maxiter, "maxiter", least=1)
    progress_tol = checks.as_scalar(progress_tol, "progress_tol")
    memory_budget = checks.as_count(memory_budget, "memory_budget")
    space = Space.over(axis_name)

    def init(params: Vector) -> HessianFreeState:
        params = as_parameters(params)
        dtype = tree.scalar_dtype(params)
        return HessianFreeState(
            count=jnp.zeros((), jnp.int32),
            damping=jnp.array(damping, dtype),
            curvature_scale=jnp.zeros((), dtype),
            direction=tree.zeros_like(params),
            cg_iterations=jnp.zeros((), jnp.int32),
            reduction_ratio=jnp.zeros((), dtype),
            step_length=jnp.zeros((), dtype),
            accepted=jnp.zeros((), bool),
        )

    def update(
        updates: Vector,
        state: Any,
        params: Vector = None,
        *,
        model_fn: Callable[[Vector], Any] | None = None,
        loss_fn: Callable[[Any], Array] | None = None,
        value_fn: Callable[[Vector], Array] | None = None,
        **ignored: Any,
    ) -> tuple[Vector, HessianFreeState]:
        params = as_parameters(params)
        checks.check_like(updates, "grads", params, "params")
        checks.check_like(state.direction, "state.direction", params, "params")
        wide, dtype = tree.widen(params), tree.scalar_dtype(params)
        value, judge, curvature = local_model(params, model_fn, loss_fn, value_fn)
        downhill = tree.scale(-1, tree.conj(conform(updates, wide)))
        noise = 4 * float(jnp.finfo(value.dtype).eps) * jnp.abs(tree.cast(value, dtype))

        # With no direction yet, the product for the warm start measures the curvature.
        scale = state.curvature_scale
        unit = space.measure(downhill)
        measured = jax.lax.cond(
            scale > 0,
            lambda: scale,
            lambda: space.norm(curvature(unit.scaled)) / jnp.sqrt(unit.square),
        )
        scale = jnp.where(jnp.isfinite(measured), measured, 0)
        shift = state.damping * scale

        M = None if preconditioner is None else preconditioner(curvature, wide, shift, state.count)
        row_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(wide))
        found = find_direction(
            lambda v: tree.add_scaled(curvature(v), shift, v),
            downhill,
            conform(state.direction, wide),
            M,
            space,
            maxiter,
            tree.cast(progress_tol, dtype),
            min(maxiter, space.size(wide), memory_budget // max(row_bytes, 1)),
        )
        slope, square = space.inners((downhill, found.x), (found.x, found.x))
        predicted = found.decrease + shift * square / 2
        sound = found.sound & jnp.isfinite(value) & jnp.isfinite(predicted)

        def step_of(length: Array) -> Vector:
            return tree.cast_like(tree.scale(length, found.x), params)

        def decrease_at(length: Array) -> Array:
            return tree.cast(value - judge(tree.add(params, step_of(length))), dtype)

        search = backtrack(decrease_at, slope, noise, sound)
        ratio = search.first_decrease / predicted
        adapted = next_damping(
            state.damping, ratio, search, slope / square / scale, predicted > noise
        )
        step = tree.where(search.accepted, step_of(search.length), tree.zeros_like(params))
        return step, HessianFreeState(
            count=optax.safe_increment(state.count),
            damping=jnp.where(sound, adapted, state.damping),
            curvature_scale=jnp.where(sound, scale, state.curvature_scale),
            direction=tree.where(sound, step, state.direction),
            cg_iterations=found.iterations,
            reduction_ratio=jnp.where(jnp.isfinite(ratio), ratio, 0),
            step_length=jnp.where(search.accepted, search.length, 0),
            accepted=search.accepted,
        )

    return optax.GradientTransformationExtraArgs(init, update)
