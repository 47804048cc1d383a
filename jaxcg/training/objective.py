"""From the functions given to `update` to a loss and a curvature product, with checks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import keystr

from jaxcg.core import checks
from jaxcg.core.loops import varying_axes
from jaxcg.core.tree import Vector
from jaxcg.operators.curvature import gauss_newton, hessian
from jaxcg.operators.products import Product, conform


class LocalModel(NamedTuple):
    value: Array  # Of `judge`, at the parameters.
    judge: Callable[[Vector], Array]
    curvature: Product  # On vectors in working precision.


def as_parameters(params: Vector) -> Vector:
    if params is None:
        raise ValueError("hessian_free needs params: call update(grads, state, params, ...).")
    converted = checks.as_vector(params, "params")
    for path, x in jax.tree.leaves_with_path(params):
        if not jnp.issubdtype(jnp.result_type(x), jnp.inexact):
            raise TypeError(
                f"params{keystr(path)} must be real or complex, got {jnp.result_type(x)}. "
                "Close over what is not trained."
            )
    return converted


def local_model(params: Vector, model_fn: Any, loss_fn: Any, value_fn: Any) -> LocalModel:
    """Linearises once: Gauss-Newton if there is a model, and otherwise the Hessian."""
    if (model_fn is None) != (loss_fn is None) or (model_fn is None and value_fn is None):
        raise TypeError(
            "hessian_free's update needs model_fn and loss_fn together (Gauss-Newton), "
            "value_fn (Hessian), or all three."
        )
    if value_fn is not None:
        value_fn = _scalar_valued(value_fn, "value_fn", params)
    if model_fn is None:
        value, _, product = hessian(value_fn, params)
    else:
        checks.check_function(model_fn, "model_fn")
        loss_fn = _scalar_valued(loss_fn, "loss_fn", params)
        value, _, product = gauss_newton(model_fn, loss_fn, params)
        if value_fn is not None:
            value = value_fn(params)

    def judge(params: Vector) -> Array:
        return loss_fn(model_fn(params)) if value_fn is None else value_fn(params)

    return LocalModel(value, judge, lambda v: conform(product(conform(v, params)), v))


def _scalar_valued(function: Any, name: str, params: Vector) -> Callable[[Any], Array]:
    checks.check_function(function, name)
    split = frozenset().union(*map(varying_axes, jax.tree.leaves(params)))

    def checked(x: Any) -> Array:
        value = function(x)
        if isinstance(value, float):
            value = jnp.asarray(value)
        if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
            found = jax.tree.map(jax.typeof, value)
            raise TypeError(f"{name} must return one real scalar, got {found}.")
        if axes := varying_axes(value) - split:
            raise ValueError(
                f"{name} differs between the shards of {sorted(axes, key=str)}, which share "
                "their parameters. Return the loss of the whole batch, with lax.pmean."
            )
        return value

    return checked
