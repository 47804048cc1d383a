"""Least squares as the true-residual loop sees it: A^H W (b - A x) = 0."""

import dataclasses
from typing import NamedTuple

from jax import Array, lax

from jaxcg.core import broadcasts, scaling, tree
from jaxcg.core.records import Vector
from jaxcg.core.space import Measured
from jaxcg.linear.engine.balanced import Balanced
from jaxcg.linear.engine.system import System
from jaxcg.operators.probes import noise_like
from jaxcg.operators.products import Product


class Residuals(NamedTuple):
    """What stands in `Measured.scaled` for a residual of the normal equations."""

    normal: Vector
    misfit: Measured  # b - A x, with its square in the inner product of W.


@dataclasses.dataclass
class NormalEquations(System):
    """A is rectangular. The product A^H A is never formed, nor is A^H b in its own units."""

    AH: Product
    W: Product | None  # A weight, of a size near one.
    x0: Vector
    zero: Vector  # Like x.
    keeps_start: Array | bool  # A has a null space for certain, whose part of x0 is to stay.

    def __post_init__(self) -> None:
        self.data = System(self.A, self.b, self.space, ())
        self.probe = noise_like(self.zero, self.space.axes, 0)
        self.image = self.space.measure(self.A(self.probe))
        self.power = -self.image.exponent
        self.B, self.BH = Balanced(self.A, self.power), Balanced(self.AH, self.power)
        b = self.data.reference
        self.reference = self._normal(b._replace(scaled=broadcasts.hidden(b.scaled)))
        self.first = self.zero, self.reference
        if self.x0 is not None:
            # For A^H b = 0 an answer is zero. A product, so that a NaN in x0 still shows.
            is_zero = self.reference.square == 0
            x = self.admissible(broadcasts.hidden(tree.scale(~is_zero | self.keeps_start, self.x0)))
            self.first = x, self.residual(x, self.reference.exponent)
            self.reference = tree.where(is_zero, self.first[1], self.reference)

    def start(self, x0: Vector) -> tuple[Vector, Measured]:
        return self.first

    def residual(self, x: Vector, exponent: Array) -> Measured:
        of_Ax = scaling.exponent(self.space.max_abs(x)) - self.power
        return self._normal(self.data.residual(x, lax.max(self.data.reference.exponent, of_Ax)))

    def weighted(self, r: Vector) -> Vector:
        return r if self.W is None else self.W(r)

    def has_true_adjoint(self) -> Array:
        """JAX transposes a function by its derivative rules, which need not be true."""
        image = self.image
        gap = self.space.inner(self.probe, self.BH(image.scaled)) - image.square
        return ~(16 * abs(gap) > image.square)

    def _normal(self, misfit: Measured) -> Measured:
        Wr = self.weighted(misfit.scaled)
        if self.W is not None:
            misfit = misfit._replace(square=self.space.inner(misfit.scaled, Wr))
        s = self.space.measure(self.BH(Wr))
        exponent = s.exponent + misfit.exponent - self.power
        return Measured(Residuals(s.scaled, misfit), exponent, s.square)
