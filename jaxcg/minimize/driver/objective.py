"""An objective's value, gradient and curvature at a point.

They are staged before `jit`, whose cache cannot see custom derivative rules.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxcg._jax.jaxprs import has_custom_vjp, may_lack_a_mode
from jaxcg._jax.staging import Staged
from jaxcg._xla.packing import Packing
from jaxcg.core import tree
from jaxcg.core.records import Vector, record, static
from jaxcg.operators import curvature
from jaxcg.operators.missing_modes import NO_SECOND_DERIVATIVE
from jaxcg.operators.products import Product, conform, stage_product


class Curvature(NamedTuple):
    product: Product  # With the Hessian, or with J^H J.
    residual: Vector = None  # For least squares, as are the others.
    pull_back: Product | None = None  # The product with J^H.
    weights: Vector = None  # For a robust loss, by which the rows of that J are multiplied.

    def weighted(self, r: Vector) -> Vector:
        return r if self.weights is None else tree.multiply(self.weights, r)

    def packed(self, packing: Packing, layouts_known: bool) -> "Curvature":
        product, pull_back = packing.product(self.product), self.pull_back
        if pull_back is None:
            return Curvature(product)
        rows = Packing.of(self.residual, layouts_known).without_derivative()
        return Curvature(
            product=product,
            residual=rows.pack(self.residual),
            pull_back=lambda u: packing.pack(pull_back(rows.unpack(u))),
            weights=rows.pack(self.weights),
        )


class Evaluation(NamedTuple):
    value: Array
    gradient: Vector
    aux: Any
    curvature: Curvature | None = None


@record
class Objective:
    """A function of vectors in working precision, which returns (value, aux)."""

    function: Staged
    overcount: int = static(1)  # Where shards are not tracked, JAX sums the copies of a value.

    def gradient(self, x: Vector) -> tuple[Vector, tuple[Array, Any]]:
        gradient, outputs = curvature.uphill(self.function, x)
        if self.overcount != 1:
            gradient = tree.scale(1 / self.overcount, gradient)
        return conform(gradient, x), outputs

    def first_order(self, x: Vector) -> Evaluation:
        gradient, (value, aux) = self.gradient(x)
        return Evaluation(value, gradient, aux)

    def second_order(self, x: Vector) -> Evaluation:
        gradient, (value, aux), product = self._linearized(x)
        return Evaluation(value, gradient, aux, Curvature(stage_product(product, x)))

    def hessian(self, x: Vector) -> Staged:
        return stage_product(self._linearized(x)[2], x)

    def _linearized(self, x: Vector) -> tuple[Vector, Any, Product]:
        if not (has_custom_vjp(self.function) or may_lack_a_mode(self.function)):
            return curvature.linearize_gradient(self.gradient, x)
        return curvature.linearize_in_any_mode(self.gradient, x, NO_SECOND_DERIVATIVE)
