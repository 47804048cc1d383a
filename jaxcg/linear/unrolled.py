"""CG with the derivative of its iterations, not of the solution that they approach.

The solve itself is the usual one, with its status and its safeguards. Its loops have no reverse
mode, so the derivative comes from replaying the same steps in a `scan`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._jax.primitives import with_derivative_of
from jaxcg._jax.staging import Staged
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import epsilon
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.sharding import axes_of, on_common_mesh, on_own_mesh, vary
from jaxcg.core.space import Space
from jaxcg.frontend import checks
from jaxcg.frontend.reporting import Reporting
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.driver.arguments import Keywords
from jaxcg.linear.driver.solver import Solver
from jaxcg.linear.nullspace import projection
from jaxcg.operators.probes import Balanced, balance
from jaxcg.operators.products import Product


def solve_unrolled(
    A: Staged, b: Vector, forward: Solver, derivative: Solver, nullspace: Vector
) -> tuple[Vector, LinearInfo]:
    """Solves A x = b. `nullspace` is an orthonormal basis, or None."""
    inputs = A, b, forward, nullspace
    x, info = implicit_solve(*lax.stop_gradient((A, b, forward)), None)
    if not checks.is_traced(inputs):
        return x, info
    replayed = _replay(*inputs, x, info.iterations, int(forward.maxiter))
    derivative = dataclasses.replace(derivative, maxiter=forward.maxiter)
    is_zero = forward.options.space.max_abs(lax.stop_gradient(b)) == 0
    at_zero = _solve_at_zero(A, tree.where(is_zero, b, tree.zeros_like(b)), derivative, nullspace)
    return with_derivative_of(tree.where(is_zero, at_zero, replayed), x), info


@record
class _Zero(Solver):
    """The forward solve for b = 0, which needs no iterations."""

    def __call__(self, A: Product, b: Vector, *_: Any, **__: Any) -> tuple[Vector, LinearInfo]:
        return b, LinearInfo(jnp.int32(0), jnp.int32(0), self.atol)


def _solve_at_zero(A: Staged, b: Vector, solver: Solver, nullspace: Vector) -> Vector:
    """x for b = 0, where there are no steps to replay although x changes with b.

    The iterates are proportional to b, so their change along db is the result of CG on db itself.
    """
    options, project = solver.options, projection(nullspace, solver.options.space)
    options = dataclasses.replace(
        options, definite=True, reporting=Reporting(options.reporting.name)
    )
    derivative = dataclasses.replace(
        solver,
        M=None if options.flexible else solver.M,  # A flexible M may have no value at zero.
        options=options,
        forward_failed=jnp.bool_(True),  # Keeps the iterate, however CG ends.
    )
    forward = _Zero.extending(derivative, options=dataclasses.replace(options, is_derivative=False))
    return project(implicit_solve(A, project(b), forward, derivative)[0])


def check_unrolled(given: Keywords) -> None:
    if given.maxiter is None or checks.is_traced(given.maxiter):
        raise ValueError(
            "derivative='unrolled' needs a concrete maxiter, which sets the length of its loop; "
            f"got {'a traced one' if given.maxiter is not None else None}."
        )
    if given.adjoint:
        raise ValueError("derivative='unrolled' runs no derivative solves, so it takes no adjoint.")
    if given.reorthogonalize:
        raise ValueError("derivative='unrolled' does not go with reorthogonalize.")


class _State(NamedTuple):
    x: Vector
    r: Vector  # Divided by `unit`, as is p. Their squares would underflow in a derivative.
    p: Vector
    rho: Array
    unit: Array


@on_own_mesh
def _replay(
    A: Staged, b: Vector, solver: Solver, nullspace: Vector, found: Vector, count: Array, steps: int
) -> Vector:
    """Recomputes the iterate that was `found` after `count` iterations, in a loop of `steps`."""
    space, x0 = solver.options.space, solver.x0
    M: Product | None = solver.M
    if nullspace is not None:
        project, given = projection(nullspace, space), M or (lambda v: v)
        b, x0 = project(b), None if x0 is None else project(x0)
        M = lambda v: project(given(project(v)))  # noqa: E731
    if x0 is not None:  # The solve ignores x0 if b = 0.
        x0 = tree.scale(space.max_abs(lax.stop_gradient(b)) != 0, x0)
    origin, r = (tree.zeros_like(b), b) if x0 is None else (x0, tree.subtract(b, A(x0)))

    # Scaling by a constant changes neither the iterates nor their derivatives.
    exponent = scaling.exponent(space.max_abs(lax.stop_gradient(r)))
    r = scaling.shift(r, -exponent)
    fixed_A, fixed_M = balance(_constant(A), M and _constant(M), lax.stop_gradient(r), space)
    B = Balanced(A, fixed_A.power)
    if M is not None and fixed_M is not None:
        M = Balanced(M, fixed_M.power)
    power = exponent + B.power
    goal = lax.stop_gradient(scaling.shift_far(tree.subtract(found, origin), -power))
    scaled = scaling.shift_far(lax.stop_gradient(found), -power)
    near = epsilon(b) * space.inner(scaled, scaled)

    def distance(x: Vector) -> Array:
        gap = tree.subtract(lax.stop_gradient(x), goal)
        return space.inner(gap, gap)

    def advance(carry: tuple[_State, Vector, Array], index: Array) -> tuple[Any, None]:
        state, nearest, least = carry
        state = _iterate(B, M, space, solver.options.flexible, state, index < count)
        # After a failure the solve may have returned an earlier iterate, so keep the nearest.
        apart = distance(state.x)
        nearest = tree.where(apart <= 2 * least + near, state.x, nearest)
        return (state, nearest, jnp.fmin(apart, least)), None

    z, zeros = r if M is None else M(r), tree.zeros_like(r)
    rho = space.inner(r, z)
    first = _State(zeros, r, z, rho, jnp.ones_like(rho)), zeros, distance(zeros)
    separate = axes_of((rho, count, near))
    first = on_common_mesh(jax.tree.map(lambda x: vary(x, separate), first))
    _, x, _ = lax.scan(advance, first, lax.iota(np.int32, steps))[0]
    return tree.add(origin, scaling.shift_far(x, power))


def _constant(product: Product) -> Product:
    return lambda v: lax.stop_gradient(product(v))


def _iterate(
    A: Product, M: Product | None, space: Space, flexible: bool, s: _State, wanted: Array
) -> _State:
    """A step of CG. One that is not taken has alpha = beta = 0, and finite derivatives."""
    Ap = A(s.p)
    curvature = space.inner(s.p, Ap)
    moves = wanted & (curvature > 0) & (s.rho > 0) & (s.unit > epsilon(s.rho) ** 2)

    def ratio(numerator: Array, denominator: Array) -> Array:
        return jnp.where(moves, numerator, 0) / jnp.where(moves, denominator, 1)

    alpha = ratio(s.rho, curvature)
    r = tree.add_scaled(s.r, -alpha, Ap)
    z = r if M is None else M(r)
    rho, overlap = space.inners((r, z), (z, Ap))
    beta = ratio(-overlap, curvature) if flexible else ratio(rho, s.rho)
    power = jnp.where(rho > 0, scaling.exponent(lax.stop_gradient(rho)) >> 1, 0)
    factor = scaling.power_of_two(-power, rho.dtype)
    return _State(
        x=tree.add_scaled(s.x, alpha * s.unit, s.p),
        r=tree.scale(factor, r),
        p=tree.scale(factor, tree.add_scaled(z, beta, s.p)),
        rho=jnp.where(moves, factor * (factor * rho), 0),
        unit=s.unit / factor,
    )
