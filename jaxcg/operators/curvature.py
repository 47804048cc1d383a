"""Products with a Hessian or a Gauss-Newton matrix, from one linearisation.

Gradients here point uphill, so for complex variables they are the conjugates of JAX's.
Both products are then symmetric in the inner product of `Space`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._jax.jaxprs import MISSING_RULE, can_run
from jaxcg.core import tree
from jaxcg.core.records import Vector
from jaxcg.core.sharding import axes_of
from jaxcg.core.space import Space
from jaxcg.operators.adjoint import conjugated, transposed, transposed_by_rule
from jaxcg.operators.products import Product


class Quadratic(NamedTuple):
    """A function's second-order model at a point. `jit` drops the parts left unused."""

    value: Array
    gradient: Vector
    product: Product
    # For Gauss-Newton only: the network's outputs, and the gradient of the loss in them.
    outputs: Any = None
    output_gradient: Any = None
    parts: tuple[Product, Product, Product] | None = None  # J^H, H and J.

    @property
    def output_space(self) -> Space:
        """The outputs are split over the `shard_map` axes that the loss sums over."""
        return Space.over(sorted(axes_of(self.outputs) - axes_of(self.value), key=str))


def uphill(fun: Callable[[Vector], tuple[Array, Any]], x: Vector) -> tuple[Vector, Any]:
    """The gradient of a function that returns (value, aux), and that pair."""
    outputs, gradient = jax.value_and_grad(fun, has_aux=True)(x)
    return tree.conj(gradient), outputs


def linearize_gradient(
    gradient: Callable[[Vector], tuple[Vector, Any]], x: Vector
) -> tuple[Vector, Any, Product]:
    """Returns the two results of `gradient(x)`, and the product with the Hessian at x."""
    # Reverse mode, as the Hessian is symmetric and a `custom_vjp` has no forward mode.
    result, pull_back, outputs = jax.vjp(gradient, x, has_aux=True)
    return result, outputs, conjugated(lambda v: pull_back(v)[0])


def value_and_gradient(fun: Callable[[Vector], Array], x: Vector) -> tuple[Array, Vector]:
    """Uses reverse mode, or forward mode if `fun` has no other."""
    try:
        gradient, (value, _) = uphill(lambda x: (fun(x), None), x)
    except MISSING_RULE:
        value, _, backward, _ = jacobian(lambda x: (fun(x), None), x)
        gradient = backward(jnp.ones_like(value))
    return value, gradient


def hessian(fun: Callable[[Vector], Array], x: Vector) -> Quadratic:
    """The model of a real scalar function with its Hessian."""

    def gradient_at(x: Vector) -> tuple[Vector, Array]:
        return value_and_gradient(fun, x)[::-1]

    refusal = (
        "JAX cannot differentiate the loss twice, as when the rule of a custom_vjp holds a "
        "callback or a while_loop. Gauss-Newton needs only first derivatives of its model, "
        "so move that part there."
    )
    gradient, value, product = linearize_in_any_mode(gradient_at, x, refusal)
    return Quadratic(value, gradient, product)


def linearize_in_any_mode(
    gradient: Callable[[Vector], tuple[Vector, Any]], x: Vector, refusal: str
) -> tuple[Vector, Any, Product]:
    """As `linearize_gradient`, in whichever mode works. Raises `refusal` if neither does."""
    cause = None
    for linearize in (linearize_gradient, _linearize_forward):
        try:
            result, outputs, product = linearize(gradient, x)
        except MISSING_RULE as error:
            cause = error
            continue
        if can_run(product, x):
            return result, outputs, product
    raise TypeError(refusal) from cause


def _linearize_forward(
    gradient: Callable[[Vector], tuple[Vector, Any]], x: Vector
) -> tuple[Vector, Any, Product]:
    result, product, outputs = jax.linearize(gradient, x, has_aux=True)
    return result, outputs, product


def jacobian(
    fun: Callable[[Vector], tuple[Any, Any]], x: Vector
) -> tuple[Any, Product, Product, Any]:
    """For (outputs, aux) = `fun(x)`, returns outputs, the products with J and J^H, and aux.

    `fun` needs only one mode of differentiation.
    """
    outputs, forward, aux = jax.linearize(fun, x, has_aux=True)
    if can_run(forward, x):
        backward = transposed(forward, x, outputs)
    else:
        outputs, pull_back, aux = jax.vjp(fun, x, has_aux=True)
        forward = transposed(given := lambda u: pull_back(u)[0], outputs, x)
        # A rule that clips is not linear, and CG needs a linear one.
        linear = transposed_by_rule(forward, x)
        backward = linear if can_run(linear, outputs) else given
    return outputs, forward, conjugated(backward), aux


def gauss_newton(
    model: Callable[[Vector], Any], loss: Callable[[Any], Array], x: Vector
) -> Quadratic:
    """The model of `loss(model(x))` with J^H H J, where H is the Hessian of `loss`."""
    outputs, forward, backward, _ = jacobian(lambda x: (model(x), None), x)
    outer = hessian(loss, outputs)
    return Quadratic(
        value=outer.value,
        gradient=backward(outer.gradient),
        product=lambda v: backward(outer.product(forward(v))),
        outputs=outputs,
        output_gradient=outer.gradient,
        parts=(backward, outer.product, forward),
    )
