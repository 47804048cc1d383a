"""A system whose residuals are measured after M has been applied to them."""

import dataclasses

from jax import Array

from jaxcg.core import tree
from jaxcg.core.records import Vector
from jaxcg.core.space import Measured
from jaxcg.linear.engine.system import System
from jaxcg.operators.products import Product


@dataclasses.dataclass
class PreconditionedNorm(System):
    """A residual has the size of M r, and in place of its vector r itself, measured."""

    inner: System
    M: Product

    @classmethod
    def of(cls, system: System, M: Product) -> "PreconditionedNorm":
        return cls(
            system.A, system.b, system.space, system.dtypes, system, M, adjoint=system.adjoint
        )

    def __post_init__(self) -> None:
        self.reference = self._measured(self.inner.reference)

    @property
    def exact(self) -> System:
        return self if self.adjoint is None else self.of(self.inner.exact, self.M)

    @property
    def plain(self) -> System:
        return self.inner

    def admissible(self, x: Vector) -> Vector:
        return self.inner.admissible(x)

    def start(self, x0: Vector) -> tuple[Vector, Measured]:
        x, r = self.inner.start(x0)
        return x, self.reference if x0 is None else self._measured(r)

    def residual(self, x: Vector, exponent: Array) -> Measured:
        exponent += self.inner.reference.exponent - self.reference.exponent
        return self._measured(self.inner.residual(x, exponent))

    def _measured(self, r: Measured) -> Measured:
        z = self.space.measure(self.M(r.scaled))
        # An M that is not definite gives no norm, and must not make a residual seem to be zero.
        is_norm = self.space.inner(r.scaled, z.scaled) > 0
        size = z.exponent + r.exponent, z.square
        return Measured(r, *tree.where(is_norm, size, (r.exponent, r.square)))
