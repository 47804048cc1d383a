"""Products with a Hessian or a Gauss-Newton matrix, from one linearisation.

Gradients here point uphill, so for complex variables they are the conjugates of JAX's.
Both products are then symmetric in the inner product of `Space`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxcg.core import tree
from jaxcg.core.tree import Vector
from jaxcg.operators.products import Product


class Quadratic(NamedTuple):
    """A function's second-order model at a point. `jit` drops the parts left unused."""

    value: Array
    gradient: Vector
    product: Product


def hessian(fun: Callable[[Vector], Array], x: Vector) -> Quadratic:
    """The model of a real scalar function with its Hessian. Calls `fun` once."""

    def uphill(x: Vector) -> tuple[Vector, Array]:
        value, gradient = jax.value_and_grad(fun)(x)
        return tree.conj(gradient), value

    gradient, product, value = jax.linearize(uphill, x, has_aux=True)
    return Quadratic(value, gradient, product)


def jacobian(fun: Callable[[Vector], Any], x: Vector) -> tuple[Any, Product, Product]:
    """`fun(x)`, and the products with its Jacobian J and with J^H. Calls `fun` once."""
    outputs, forward = jax.linearize(fun, x)
    transposed = jax.linear_transpose(forward, x)
    return outputs, forward, lambda u: tree.conj(transposed(tree.conj(u))[0])


def gauss_newton(
    model: Callable[[Vector], Any], loss: Callable[[Any], Array], x: Vector
) -> Quadratic:
    """The model of `loss(model(x))` with J^H H J, where H is the Hessian of `loss`."""
    outputs, forward, backward = jacobian(model, x)
    outer = hessian(loss, outputs)
    return Quadratic(
        outer.value, backward(outer.gradient), lambda v: backward(outer.product(forward(v)))
    )
