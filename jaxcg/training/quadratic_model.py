"""The loss near the parameters: its value, its curvature and its rounding error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.core.dtypes import cast, is_complex, scalar_dtype, widen
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.core.staging import Staged, stage
from jaxcg.operators.curvature import Quadratic, gauss_newton, hessian, value_and_gradient
from jaxcg.operators.products import conform
from jaxcg.training.losses import Losses, without_checks
from jaxcg.training.samples import Samples, stage_samples

_ROUNDINGS = 4  # How many units in the last place a computed value is taken to be off.


class QuadraticModel(NamedTuple):
    loss: Staged  # Judges steps.
    value: Array  # Of `loss`, at the parameters.
    noise: Array  # The rounding error to expect in that.
    gradient: Vector  # Uphill. None for real parameters, whose `grads` leave no doubt.
    curvature: Staged  # On vectors in working precision.
    samples: Samples | None


def quadratic_model(losses: Losses, params: Vector, sampled_in: Space | None) -> QuadraticModel:
    """Linearises once: Gauss-Newton if there is a model, and otherwise the Hessian."""
    dtype, wide = scalar_dtype(params), widen(params)
    if losses.model_fn is None or losses.loss_fn is None:
        quadratic, noise = hessian(losses.judge, params), jnp.zeros((), dtype)
    else:
        quadratic = gauss_newton(losses.model_fn, losses.loss_fn, params)
        noise = cast(_noise_from_outputs(quadratic), dtype)

    value, gradient = quadratic.value, quadratic.gradient
    if losses.model_fn is not None and losses.value_fn is not None:
        if is_complex(params):
            value, gradient = value_and_gradient(losses.judge, params)
        else:
            value = losses.judge(params)
    curvature = stage(lambda v: conform(quadratic.product(conform(v, params)), v), wide)
    samples = None
    if sampled_in is not None:
        samples = stage_samples(losses.model_fn or losses.judge, quadratic, params, sampled_in)
    return QuadraticModel(
        loss=without_checks(losses.judge, params),
        value=value,
        noise=_ROUNDINGS * (noise + cast(_last_place(value), dtype)),
        gradient=conform(gradient, wide) if is_complex(params) else None,
        curvature=without_checks(curvature, wide),
        samples=samples,
    )


def _noise_from_outputs(quadratic: Quadratic) -> Array:
    """What rounding the outputs does to the loss. Near a perfect fit that is the main error."""

    def effect(output: Array, slope: Array) -> Array:
        finite = jnp.where(jnp.isfinite(output), output, 0)  # A masked logit is infinite.
        change = _last_place(finite) * jnp.abs(widen(slope))
        return jnp.where(jnp.isfinite(change), change, 0)

    effects = jax.tree.map(effect, quadratic.outputs, quadratic.output_gradient)
    return quadratic.output_space.norm(effects)


def _last_place(x: Array) -> Array:
    return float(jnp.finfo(x.dtype).eps) * jnp.abs(widen(x))
