"""An operator brought to a size of about one, for use beside other terms."""

from jax import Array

from jaxcg.core import scaling, tree
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Space
from jaxcg.operators.products import Product


@record
class Balanced:
    """M times 2**power."""

    M: Product
    power: Array

    @classmethod
    def on(cls, M: Product, probe: Vector, space: Space) -> "Balanced":
        """`probe` has entries of about one."""
        return cls(M, -scaling.exponent(space.max_abs(M(probe))))

    def __call__(self, v: Vector) -> Vector:
        half = self.power >> 1  # Half on each side keeps M's result within range.
        return scaling.shift(self.M(scaling.shift(v, half)), self.power - half)


def stored(result: Vector, other: Vector) -> Vector:
    """The result of a `Balanced`, computed once for all its uses. `other` is finite and alike.

    XLA copies an operation on one vector, as the scaling is, into the kernel of each use, and the
    product with it. It does not copy one on two vectors.
    """
    return tree.add_scaled(result, 0, other)


def balance(
    A: Product, M: Product | None, probe: Vector, space: Space
) -> tuple[Balanced, Balanced | None]:
    """A and M, scaled so that M and A M have a size of about one."""
    if M is None:
        return Balanced.on(A, probe, space), None
    balanced = Balanced.on(M, probe, space)
    return Balanced.on(A, balanced(probe), space), balanced
