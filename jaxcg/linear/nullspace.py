"""CG on the complement of a known null space."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg._xla.packing import Packing
from jaxcg.core import stacks, tree
from jaxcg.core.dtypes import epsilon
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Space
from jaxcg.frontend import checks
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.conjugate_directions import conjugate_basis
from jaxcg.linear.driver.arguments import Setup
from jaxcg.linear.driver.solver import Solver
from jaxcg.linear.driver.system import System
from jaxcg.linear.memory import as_stack, has_phase, slots
from jaxcg.operators.products import Product, conform


def solve_beside(nullspace: Vector, setup: Setup) -> tuple[Vector, LinearInfo]:
    """The pseudo-inverse solution."""
    b, space = setup.operands.b, setup.forward.options.space
    basis = _orthonormal_basis(nullspace, b, space)
    fixed = lax.stop_gradient(basis)
    forward, derivative = (
        _NullspaceSolver.extending(solver, basis=fixed)
        for solver in (setup.forward, setup.derivative)
    )

    def following(v: Vector) -> Vector:
        """v, with the derivative of its projection. The solver takes the null space as fixed."""
        part = _part_in(basis, v, space)
        return tree.subtract(v, tree.subtract(part, lax.stop_gradient(part)))

    x, info = implicit_solve(setup.A, following(b), forward, derivative)
    return following(x), info


def projection(nullspace: Vector, b: Vector, space: Space) -> Product:
    """Onto the complement."""
    basis = _orthonormal_basis(nullspace, b, space)
    return lambda v: tree.subtract(v, _part_in(basis, v, space))


def _orthonormal_basis(nullspace: Vector, b: Vector, space: Space) -> Vector:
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
class _SingularSystem(System):
    """Its true residual is not projected, so vectors that are not null show as a failure."""

    basis: Vector

    def __post_init__(self) -> None:
        given = self.space.measure(self.b)
        # Twice, since rounding leaves a part of what it removes. A rest below that is noise.
        rest = self.reducible(self.reducible(given.scaled))
        noise = self.space.inner(rest, rest) < (4 * epsilon(rest)) ** 2 * given.square
        self.b = tree.scale(given.unit, tree.where(noise, tree.zeros_like(rest), rest))
        super().__post_init__()

    def admissible(self, x: Vector) -> Vector:
        return super().admissible(self.reducible(x))

    def reducible(self, r: Vector) -> Vector:
        return tree.subtract(r, _part_in(self.basis, r, self.space))

    def preconditioner(self, M: Product | None) -> Product | None:
        return None if M is None else lambda r: self.reducible(M(self.reducible(r)))


@record
class _NullspaceSolver(Solver):
    basis: Vector  # Orthonormal; a row may be zero.

    def system(
        self, A: Product, b: Vector, adjoint: Any, packing: Packing, *_: Any, **__: Any
    ) -> Any:
        basis = packing.pack(self.basis)
        return super().system(A, b, adjoint, packing, _SingularSystem, basis=basis)
