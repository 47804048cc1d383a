"""The inner products of a CG iteration, in two collectives or in one."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.core import tree
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.linear.engine.hooks import State, Step
from jaxcg.operators.products import Product

Pairs = list[tuple[Vector, Vector]]
Sums = Sequence[Array]


@dataclasses.dataclass
class TwoReductions:
    """The textbook's. z is None without M."""

    A: Product
    space: Space

    def first(self, r: Vector, z: Vector, p_scale: Array) -> Any:
        """`State.products` at the start of a cycle."""
        return None

    def curvature(self, s: State, p: Vector) -> tuple[Vector, Array]:
        Ap = self.A(p)
        return Ap, self.space.inner(p, Ap)

    def residuals(
        self, s: State, r: Vector, z: Vector, step: Step, pairs: Pairs
    ) -> tuple[Sums, Any]:
        """The inner products of the `pairs`, which end with r.z; and the next `State.products`."""
        return self.space.inners(*pairs), None


@dataclasses.dataclass
class InMetric(TwoReductions):
    """For the operator A M, which is Hermitian in the inner product u.Mv.

    `State.products` holds M r and the last M p, from which the next M p follows as p does.
    """

    M: Product

    def first(self, r: Vector, z: Vector, p_scale: Array) -> tuple[Vector, Vector]:
        return self.M(r), tree.zeros_like(r)

    def curvature(self, s: State, p: Vector) -> tuple[Vector, Array]:
        return super().curvature(s, self._Mp(s))

    def residuals(
        self, s: State, r: Vector, z: Vector, step: Step, pairs: Pairs
    ) -> tuple[Sums, Any]:
        return self.space.inners(*pairs, (r, Mr := self.M(r))), (Mr, self._Mp(s))

    def _Mp(self, s: State) -> Vector:
        (Mr, last), c = s.products, s.coefficients
        return tree.add_scaled(tree.scale(c.p_scale, Mr), c.beta, last)


class _Products(NamedTuple):
    Az: Vector
    zAz: Array
    z_scale: Array  # By which z was multiplied for these two.
    last_Ap: Vector
    last_curvature: Array


class OneReduction(TwoReductions):
    """Chronopoulos and Gear's: A p and p.Ap follow from A z, as p is conjugate to the last p."""

    def first(self, r: Vector, z: Vector, p_scale: Array) -> _Products:
        pairs = residual_pairs(r, z)
        return self._reduce(r, z, p_scale, tree.zeros_like(r), jnp.zeros_like(p_scale), pairs)[1]

    def curvature(self, s: State, p: Vector) -> tuple[Vector, Array]:
        known, c = s.products, s.coefficients
        ratio, beta = c.p_scale / known.z_scale, c.beta
        Ap = tree.add_scaled(tree.scale(ratio, known.Az), beta, known.last_Ap)
        return Ap, ratio * (ratio * known.zAz) - beta * (beta * known.last_curvature)

    def residuals(
        self, s: State, r: Vector, z: Vector, step: Step, pairs: Pairs
    ) -> tuple[Sums, Any]:
        return self._reduce(r, z, s.coefficients.p_scale, step.Ap, step.curvature, pairs)

    def _reduce(
        self, r: Vector, z: Vector, scale: Array, Ap: Vector, curvature: Array, pairs: Pairs
    ) -> tuple[Sums, _Products]:
        scaled = tree.scale(scale, r if z is None else z)
        Az = self.A(scaled)
        zAz, *sums = self.space.inners((scaled, Az), *pairs)
        products = _Products(Az=Az, zAz=zAz, z_scale=scale, last_Ap=Ap, last_curvature=curvature)
        return sums, products


def residual_pairs(r: Vector, z: Vector) -> Pairs:
    return [(r, r)] if z is None else [(r, r), (r, z)]
