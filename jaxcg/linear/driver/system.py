"""A linear system, as the restart loop sees it: a start, a true residual and a reference norm."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._xla import broadcasts
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import round_to
from jaxcg.core.records import Vector
from jaxcg.core.space import Measured, Space
from jaxcg.operators.products import Product


@dataclasses.dataclass
class System:
    """A x = b, where x will be returned in `dtypes`. A subclass may confine x to a subspace."""

    A: Product
    b: Vector
    space: Space
    dtypes: tuple[np.dtype, ...]
    # In reverse mode the system is A^H x = b. The first attempt takes A to be Hermitian.
    adjoint: Product | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.reference = self.space.measure(self.b)  # What `rtol` is relative to.

    @classmethod
    def of(cls, system: "System", *fields: Any) -> Self:
        """The same equations as this subclass, which has these further `fields`."""
        return cls(system.A, system.b, system.space, system.dtypes, *fields, adjoint=system.adjoint)

    @property
    def eps(self) -> float:
        """The machine epsilon of the narrowest dtype of the result."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    @property
    def exact(self) -> "System":
        """The same system, with the `adjoint` in place of A if there is one."""
        if self.adjoint is None:
            return self
        return dataclasses.replace(self, A=self.adjoint, adjoint=None)

    @property
    def plain(self) -> "System":
        """The same system, with residuals measured in the 2-norm."""
        return self

    def admissible(self, x: Vector) -> Vector:
        """The iterate as it would be returned: rounded, and within the subspace."""
        return round_to(x, self.dtypes)

    def reducible(self, r: Vector) -> Vector:
        """The part of a residual that a step within the subspace can remove."""
        return r

    def preconditioner(self, M: Product | None) -> Product | None:
        """M, made to give steps within the subspace."""
        return M

    def start(self, x0: Vector) -> tuple[Vector, Measured]:
        """The first iterate and its residual."""
        if x0 is None:
            return tree.zeros_like(self.b), self.reference
        # For b = 0 the answer is zero. Multiplying by zero lets a NaN in x0 still show.
        x = self.admissible(broadcasts.materialize(tree.scale(self.reference.square != 0, x0)))
        return x, self.residual(x, self.reference.exponent)

    def residual(self, x: Vector, exponent: Array) -> Measured:
        """Measures b - A x, where b and A x have a size of about 2**exponent."""
        # Scale only halfway to one, so that neither A x nor a small difference leaves the range.
        half = exponent >> 1
        r = self.space.measure(self.misfit(*scaling.shift((self.b, x), -half)))
        return r._replace(exponent=r.exponent + half)

    def misfit(self, b: Vector, x: Vector) -> Vector:
        return tree.subtract(b, self.A(x))


@dataclasses.dataclass
class PreconditionedNorm(System):
    """A system whose residuals are measured by |M r|.

    Each `Measured` has the size of M r, and holds the measured r itself in place of its vector.
    """

    inner: System
    M: Product

    def __post_init__(self) -> None:
        self.reference = self._measured(self.inner.reference)

    @property
    def exact(self) -> System:
        inner = self.inner.exact
        return self if self.adjoint is None else self.of(inner, inner, self.M)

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
