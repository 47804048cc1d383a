"""Finding the rows of an operator that hold only their diagonal entry.

Boundary values are often imposed by such rows. Without them and their columns the matrix is
symmetric again, and CG solves it where BiCGSTAB may not.

Finishing a derivative solve that CG cannot.

A forward solve can converge on a matrix that is not quite symmetric, or that is singular,
because its start and right-hand side avoid the trouble. A tangent or cotangent need not.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._jax.loops import cond_any_lane, while_loop
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.records import Vector
from jaxcg.core.space import Measured, Space
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.linear.autodiff.least_squares import (
    BROKE_DOWN,
    CG_PROJECTS,
    CG_WHOLE,
    DONE,
    WHOLE,
    Result,
    least_squares,
)
from jaxcg.linear.driver.biconjugate import StabilizedBiconjugate
from jaxcg.linear.driver.cycle import Method
from jaxcg.linear.driver.recurrence import ConjugateGradients
from jaxcg.linear.driver.restarts import Outcome, Stopping
from jaxcg.linear.driver.system import System
from jaxcg.operators.adjoint import are_adjoint, products_agree
from jaxcg.operators.probes import noise_like
from jaxcg.operators.products import Product


class ReplacedRows(NamedTuple):
    inverse: Vector  # Of their diagonal entries; zero in the other rows, which are free.
    symmetric: Array  # The whole operator is.
    free_symmetric: Array  # Its free rows and columns are.

    def free(self, v: Vector) -> Vector:
        return jax.tree.map(lambda w, x: jnp.where(w == 0, x, 0), self.inverse, v)

    def solve(self, v: Vector, adjoint: bool) -> Vector:
        """For the unknowns of these rows alone."""
        return jax.tree.map(jnp.multiply, tree.conj(self.inverse) if adjoint else self.inverse, v)


@dataclasses.dataclass
class FreeSystem(System):
    """The free rows and columns. b is zero in the others, and so is every iterate."""

    rows: ReplacedRows

    def reducible(self, r: Vector) -> Vector:
        return self.rows.free(r)

    def preconditioner(self, M: Product | None) -> Product | None:
        return None if M is None else lambda r: self.rows.free(M(r))


def find_replaced_rows(A: Product, like: Vector, space: Space, eps: float) -> ReplacedRows:
    """Such a row scales two random vectors alike, and gives zero once its own entry is zero."""

    def inverse(first: Array, known: Array, u: Array, v: Array, Au: Array, Av: Array) -> Array:
        alike = jnp.abs(Au * v - Av * u) < 4 * eps * jnp.abs(Au * v)
        return jnp.where(first, jnp.where(alike, u / Au, 0), jnp.where(Au == 0, known, 0))

    def probe(state: tuple[Array, ReplacedRows]) -> tuple[Array, ReplacedRows]:
        count, rows = state
        u, v = (rows.free(noise_like(like, space.axes, seed)) for seed in (0, 1))
        Au, Av, first = A(u), A(v), count == 0
        symmetric = products_agree(u, Av, v, Au, space, eps)
        return count + 1, ReplacedRows(
            inverse=jax.tree.map(lambda *x: inverse(first, *x), rows.inverse, u, v, Au, Av),
            symmetric=jnp.where(first, symmetric, rows.symmetric),
            free_symmetric=symmetric,
        )

    none = ReplacedRows(tree.zeros_like(like), jnp.bool_(False), jnp.bool_(False))
    return while_loop(lambda state: state[0] < 2, probe, (jnp.int32(0), none))[1]


# Up to this size a failed CG solve costs too little to test the symmetry beforehand.
_SMALL = 256


class Remedy:
    """The parts of the fallback that depend on its method for Hermitian matrices. This is CG."""

    def method(
        self, A: Product, M: Product | None, space: Space, probe: Vector, unbatched: bool
    ) -> Method:
        """For A M u = r."""
        return ConjugateGradients(A, None, space, metric=M, unbatched=unbatched)

    def seems_singular(self, system: System, x: Vector, result: Result) -> Array:
        return _seems_singular(system, x, result)


_CG = Remedy()


def solve_with_fallback(
    system: System,
    M: Product | None,
    stopping: Stopping,
    cg: Callable[[Stopping], Outcome],
    hermitian: bool,
    deferred: bool,
    remedy: Remedy = _CG,
) -> tuple[Vector, Result]:
    """CG's answer if the true operator bears it out, or else that of `least_squares`.

    Args:
        hermitian: A is known to be.
        deferred: Where CG is not enough, only report RUNNING, and so spare the compilation.
    """
    exact, size = system.exact, system.space.size(system.b)
    eps = max(float(jnp.finfo(dtype).eps) for dtype in system.dtypes)

    def test_symmetry() -> Array:
        return are_adjoint(system.A, system.A, system.b, system.space, eps)

    symmetric = jnp.bool_(True) if hermitian else None
    if hermitian or (isinstance(size, int) and size <= _SMALL):
        found = cg(stopping)
    else:
        symmetric = test_symmetry()
        found = cg(dataclasses.replace(stopping, maxiter=jnp.where(symmetric, stopping.maxiter, 0)))

    reference, true = system.reference._replace(scaled=None), None
    if exact is not system:
        true = exact.residual(found.x, reference.exponent)._replace(scaled=None)
    result, refuted = judged(found._replace(x=None), reference, true, stopping.rtol)

    def fall_back(state: tuple[Vector, Result]) -> tuple[Vector, Result]:
        rows, is_symmetric, plain = None, symmetric, system.plain
        if not (hermitian or deferred) and type(plain) is System:  # Not within a subspace.
            rows = find_replaced_rows(system.A, system.b, system.space, eps)
            is_symmetric = rows.symmetric if symmetric is None else symmetric
        suits_cg = (test_symmetry() if is_symmetric is None else is_symmetric) & ~refuted
        singular = remedy.seems_singular(plain, state[0], result) | found.diverged
        stage = first_status(
            (~failed, DONE), (~suits_cg, WHOLE), (singular, CG_PROJECTS), otherwise=DONE
        )
        if deferred:
            status = first_status((stage != DONE, RUNNING), otherwise=result.status)
            return state[0], result._replace(status=status)
        if rows is None:
            x, second, better = _second_solve(exact.plain, M, stopping, stage, result, remedy)
        else:
            x, second, better = _solve_free_rows(plain, rows, M, stopping, stage, result, remedy)
        return tree.where(better, x, state[0]), second

    failed = (result.status != 0) & ~is_status(result.status, Status.NONFINITE)
    return cond_any_lane(failed, fall_back, (found.x, result))


def solve_unsymmetric(
    system: System, M: Product | None, stopping: Stopping, found: Outcome, deferred: bool
) -> tuple[Vector, Result]:
    """What BiCGSTAB has `found`, or if that broke down the answer of `least_squares`."""
    result, _ = judged(found._replace(x=None), system.reference, None, stopping.rtol)

    def fall_back(state: tuple[Vector, Result]) -> tuple[Vector, Result]:
        at_floor = ~above_rounding(system, state[0], result)
        stage = first_status((~failed | at_floor, DONE), otherwise=WHOLE)
        if deferred:
            status = first_status((stage != DONE, RUNNING), otherwise=result.status)
            return state[0], result._replace(status=status)
        x, second, better = _second_solve(system, M, stopping, stage, result)
        return tree.where(better, x, state[0]), second

    failed = (result.status != 0) & ~is_status(result.status, Status.NONFINITE)
    return cond_any_lane(failed, fall_back, (found.x, result))


def above_rounding(system: System, x: Vector, result: Result) -> Array:
    """Whether the residual is far more than an error in the last digit of x would leave."""
    space, reference = system.space, system.reference
    noise = noise_like(x, space.axes, 1)
    half = reference.exponent >> 1  # As in `System.residual`.
    moved = system.A(tree.multiply(noise, scaling.shift(x, -half)))
    moved = scaling.shift(moved, half - reference.exponent)
    eps = max(float(jnp.finfo(dtype).eps) for dtype in system.dtypes)
    rounding = (32 * eps) ** 2 * space.inner(moved, moved)
    return ~(result.residual**2 * reference.square <= rounding) | (result.residual == BROKE_DOWN)


def _seems_singular(system: System, x: Vector, result: Result) -> Array:
    """CG may also solve for eigenvalues that are only rounding. x then lies along those, and
    leaves a residual as large as the part of b that it was to remove.
    """
    space, b, status = system.space, system.reference, result.status
    size = space.measure(x)
    along_x = space.inner(size.scaled, b.scaled) * lax.rsqrt(size.square * b.square)
    had_time = is_status(status, Status.STAGNATED) | (
        cast(result.iterations, np.float32) > space.size(x)
    )
    lost = had_time & (abs(along_x) < 8 * result.residual)
    return lost | is_status(status, Status.NONPOSITIVE_CURVATURE)


@jax.jit
def judged(
    cg: Outcome, reference: Measured, true: Measured | None, rtol: Array
) -> tuple[Result, Array]:
    """CG's outcome by the `true` residual, and whether that refutes it."""
    residual = jnp.where(cg.residual_norm == 0, 0, cg.residual_norm / reference.norm)
    if true is None:
        return Result(cg.status, cg.iterations, residual), lax.full((), False, bool)
    # The two products round differently.
    allowed = 4 * lax.max(residual, jnp.maximum(rtol, 4 * epsilon(rtol)))
    refuted = ~(true.norm / reference.norm <= allowed) & (reference.square != 0)
    refuted &= ~is_status(cg.status, Status.NONFINITE)
    status = first_status((refuted, Status.STAGNATED), otherwise=cg.status)
    residual = lax.select(refuted, true.norm / reference.norm, residual)
    return Result(status, cg.iterations, residual), refuted


def _solve_free_rows(
    system: System,
    rows: ReplacedRows,
    M: Product | None,
    stopping: Stopping,
    stage: Array,
    first: Result,
    remedy: Remedy = _CG,
) -> tuple[Vector, Result, Array]:
    """The unknowns of replaced rows come before the rest, or for the adjoint after them."""
    exact, b, adjoint = system.exact, system.reference.scaled, system.adjoint is not None
    smaller = (system.space.max_abs(rows.inverse) > 0) & (stage != DONE)
    stage = first_status((smaller & rows.free_symmetric, CG_WHOLE), otherwise=stage)
    # The residuals of the two systems cannot be compared.
    first = first._replace(residual=jnp.where(smaller, jnp.inf, first.residual))
    known = None if adjoint else rows.solve(b, adjoint)
    rest = rows.free(b if adjoint else exact.misfit(b, known))
    free = FreeSystem(exact.A, rest, system.space, _dtypes(b), rows=rows)
    x, result, better = _second_solve(free, M, stopping, stage, first, remedy)
    x = tree.add(x, rows.solve(exact.misfit(b, x), adjoint) if adjoint else known)
    return system.admissible(tree.scale(system.reference.unit, x)), result, better


def _second_solve(
    system: System,
    M: Product | None,
    stopping: Stopping,
    stage: Array,
    first: Result,
    remedy: Remedy = _CG,
) -> tuple[Vector, Result, Array]:
    """Solves A M u = r, with all three brought to a size near one.

    With M on the right, the least-squares answer is that in the norm of M. It is then the
    derivative of the very solution, among the many, that CG with this M returns.
    """
    space, (origin, residual) = system.space, system.start(None)
    noise, M = system.reducible(noise_like(system.b, space.axes, 0)), system.preconditioner(M)
    M = None if M is None else _balanced(M, noise, space)[0]
    metric = M or (lambda v: v)
    A, size = _balanced(lambda v: system.reducible(system.A(v)), metric(noise), space)
    B = jax.jit(lambda v: A(metric(v)))
    balanced = System(B, residual.scaled, space, _dtypes(noise))
    u, result, better = least_squares(
        balanced,
        remedy.method(A if M else B, M, space, noise, stopping.unbatched),
        StabilizedBiconjugate(B, space, shadow=noise, unbatched=stopping.unbatched),
        stopping,
        stage,
        first,
    )
    if not stopping.small_is_zero:
        untrue = better & _leaves_out_small_rows(balanced, u, result, noise)
        result = result._replace(
            status=first_status((untrue, Status.STAGNATED), otherwise=result.status),
            residual=jnp.where(untrue, BROKE_DOWN, result.residual),
        )
    step = tree.scale(residual.unit, _divided(metric(u), size))
    return system.admissible(tree.add(origin, step)), result, better


def _leaves_out_small_rows(system: System, u: Vector, result: Result, noise: Vector) -> Array:
    """Whether what a least-squares answer leaves of b is no null vector after all.

    In the product with a null vector, the terms of each row cancel or are zero. Rows that are too
    small beside the others pass for a null space too, but their terms do not cancel.
    """
    r = system.misfit(system.b, u)
    sums, terms = system.A(r), system.A(tree.multiply(noise, r))
    doubtful = jax.tree.map(lambda x, s, t: jnp.where(4 * abs(s) > abs(t), x, 0), r, sums, terms)
    part, left = system.space.inners((doubtful, doubtful), (r, r))
    error = jnp.maximum(result.residual, epsilon(r) ** 0.5)
    return (2 * part > left) & (left > 1e3 * error**2 * system.reference.square)


def _dtypes(v: Vector) -> tuple[np.dtype, ...]:
    return tuple(x.dtype for x in jax.tree.leaves(v))


def _balanced(product: Product, probe: Vector, space: Space) -> tuple[Product, Array]:
    """`product` over its size, and that size."""
    size = space.max_abs(product(probe))
    size = scaling.power_of_two(scaling.exponent(size), size.dtype)
    return lambda v: product(_divided(v, size)), size


def _divided(v: Vector, size: Array) -> Vector:
    # XLA does not copy a division into the operator's kernels, so all its uses share those.
    return jax.tree.map(lambda x: x / cast(size, x.dtype), v)
