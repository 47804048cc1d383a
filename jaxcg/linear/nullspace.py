"""Solving a singular system on the complement of a null space that the user has supplied."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg._jax.staging import Staged
from jaxcg.core import stacks, tree
from jaxcg.core.dtypes import epsilon
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.frontend import checks
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.conjugate_directions import conjugate_basis
from jaxcg.linear.driver.solver import Solver
from jaxcg.linear.driver.system import System
from jaxcg.linear.memory import as_stack, has_phase, slots
from jaxcg.operators.products import Product, conform


def solve_with_nullspace(
    A: Staged, b: Vector, forward: Solver, derivative: Solver, basis: Vector
) -> tuple[Vector, LinearInfo]:
    """The pseudo-inverse solution, with a derivative in the `basis` too."""

    def as_projected(v: Vector) -> Vector:
        """v, with the derivative of its projection. The solvers take the null space as fixed."""
        part = _part_in(basis, v, forward.options.space)
        return tree.subtract(v, tree.subtract(part, lax.stop_gradient(part)))

    x, info = implicit_solve(A, as_projected(b), forward, derivative)
    return as_projected(x), info


def projection(basis: Vector, space: Space) -> Product:
    """The projection on the complement of an orthonormal `basis`. None is an empty basis."""
    return lambda v: v if basis is None else tree.subtract(v, _part_in(basis, v, space))


def orthonormal_basis(nullspace: Vector, b: Vector, space: Space) -> Vector:
    """Checks the user's vectors, and orthonormalises them. A dependent one becomes zero."""
    vectors = as_stack(nullspace, "nullspace")
    if jax.tree.map(jnp.shape, vectors) == jax.tree.map(jnp.shape, b):
        raise ValueError(
            "nullspace needs a leading axis that counts its vectors; for one vector, pass v[None]."
        )
    checks.check_like(stacks.row(vectors, 0), "a row of nullspace", b, "b")
    pairs = zip(jax.tree.leaves(vectors), jax.tree.leaves(b), strict=True)
    if any(has_phase(v) and not has_phase(x) for v, x in pairs):
        raise TypeError("nullspace is complex, but A and b are real. Pass real vectors.")
    vectors = conform(vectors, stacks.stack_like(b, slots(vectors)))
    return conjugate_basis(lambda v: v, vectors, axis_name=space.axes)


def _part_in(basis: Vector, v: Vector, space: Space) -> Vector:
    return conform(stacks.combine(space.project(basis, v, has_phase(basis)), basis), v)


@dataclasses.dataclass
class SingularSystem(System):
    """A x = b, with b and x projected on the complement of the `basis`.

    The true residual is not projected, so a basis that is not null leads to a failure.
    """

    basis: Vector

    def __post_init__(self) -> None:
        given = self.space.measure(self.b)
        # Project twice, since rounding leaves a little of the part removed. What is still below
        # rounding level then is noise.
        rest = self.reducible(self.reducible(given.scaled))
        noise = self.space.inner(rest, rest) < (4 * epsilon(rest)) ** 2 * given.square
        self.b = tree.scale(given.unit, tree.where(noise, tree.zeros_like(rest), rest))
        super().__post_init__()

    def admissible(self, x: Vector) -> Vector:
        return super().admissible(self.reducible(x))

    def reducible(self, r: Vector) -> Vector:
        return projection(self.basis, self.space)(r)

    def preconditioner(self, M: Product | None) -> Product | None:
        return None if M is None else lambda r: self.reducible(M(self.reducible(r)))
