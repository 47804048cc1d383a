"""A preconditioner brought to a size of about one, for use beside other terms."""

from jax import Array

from jaxcg.core import tree
from jaxcg.core.space import Space
from jaxcg.core.staging import Staged
from jaxcg.core.tree import Vector, record


@record
class Balanced:
    """M times 2**power."""

    M: Staged
    power: Array

    @classmethod
    def on(cls, M: Staged, probe: Vector, space: Space) -> "Balanced":
        """`probe` has entries of about one."""
        return cls(M, -tree.exponent(space.max_abs(M(probe))))

    def __call__(self, v: Vector) -> Vector:
        half = self.power >> 1  # Half on each side keeps M's result within range.
        return tree.shift(self.M(tree.shift(v, half)), self.power - half)
