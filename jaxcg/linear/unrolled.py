"""CG with the derivative of its iterations, not of the solution that they approach.

The solve itself is the usual one, with its status and its safeguards. Its loops have no reverse
mode, so the derivative comes from taking the same steps again in a `scan`.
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
from jaxcg.linear.driver.arguments import Keywords, Setup
from jaxcg.linear.driver.solver import Solver
from jaxcg.linear.nullspace import projection, solve_beside
from jaxcg.operators.probes import Balanced, balance
from jaxcg.operators.products import Product


def solve_unrolled(setup: Setup, given: Keywords, nullspace: Vector) -> tuple[Vector, LinearInfo]:
    _check(given)
    inputs = setup.A, setup.operands.b, setup.forward, nullspace
    A, b, forward, fixed_nullspace = lax.stop_gradient(inputs)
    if nullspace is None:
        x, info = implicit_solve(A, b, forward, None)
    else:
        fixed = Setup(setup.operands._replace(b=b, products={"A": A}), forward, forward)
        x, info = solve_beside(fixed_nullspace, fixed)
    if not checks.is_traced(inputs):
        return x, info
    steps = int(setup.forward.maxiter)
    retraced = _retrace(*inputs, x, info.iterations, steps)
    return with_derivative_of(_mended_at_zero(retraced, setup, nullspace), x), info


@record
class _Zero(Solver):
    """Solves for a b that is zero."""

    def __call__(self, A: Product, b: Vector, *_: Any, **__: Any) -> tuple[Vector, LinearInfo]:
        return b, LinearInfo(jnp.int32(0), jnp.int32(0), self.atol)


def _mended_at_zero(retraced: Vector, setup: Setup, nullspace: Vector) -> Vector:
    """At b = 0 there are no steps to take again, yet x changes with b.

    The iterates are proportional to b, so their change along db is what CG makes of db itself.
    """
    b, options = setup.operands.b, setup.derivative.options
    is_zero = options.space.max_abs(lax.stop_gradient(b)) == 0
    project = (lambda v: v) if nullspace is None else projection(nullspace, b, options.space)
    options = dataclasses.replace(
        options, definite=True, reporting=Reporting(options.reporting.name)
    )
    derivative = dataclasses.replace(
        setup.derivative,
        M=None if options.flexible else setup.derivative.M,  # It may have no value at zero.
        maxiter=setup.forward.maxiter,
        options=options,
        forward_failed=jnp.bool_(True),  # The iterate counts, however CG ends.
    )
    forward = _Zero.extending(derivative, options=dataclasses.replace(options, is_derivative=False))
    zero = project(tree.where(is_zero, b, tree.zeros_like(b)))
    x, _ = implicit_solve(setup.A, zero, forward, derivative)
    return tree.where(is_zero, project(x), retraced)


def _check(given: Keywords) -> None:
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
    r: Vector  # Over `unit`, as is p. Their squares would otherwise underflow in a derivative.
    p: Vector
    rho: Array
    unit: Array


@on_own_mesh
def _retrace(
    A: Staged, b: Vector, solver: Solver, nullspace: Vector, found: Vector, count: Array, steps: int
) -> Vector:
    """The iterate that was `found`, by at most `count` steps."""
    space, x0 = solver.options.space, solver.x0
    M: Product | None = solver.M
    if nullspace is not None:
        project, given = projection(nullspace, b, space), M or (lambda v: v)
        b, x0, M = (
            project(b),
            None if x0 is None else project(x0),
            lambda v: project(given(project(v))),
        )
    if x0 is not None:  # As the solve does, which answers b = 0 with zero.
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
    blur = scaling.shift_far(lax.stop_gradient(found), -power)
    near = epsilon(b) * space.inner(blur, blur)

    def distance(x: Vector) -> Array:
        gap = tree.subtract(lax.stop_gradient(x), goal)
        return space.inner(gap, gap)

    def advance(carry: tuple[_State, Vector, Array], index: Array) -> tuple[Any, None]:
        state, nearest, least = carry
        state = _iterate(B, M, space, solver.options.flexible, state, index < count)
        # After a failure, the solve may have gone back to an earlier iterate.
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
