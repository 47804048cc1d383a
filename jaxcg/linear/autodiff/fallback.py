"""Finishing a derivative solve on which the solver's own method fails.

A forward solve can converge although A is singular or not quite symmetric, because its start and
its right-hand side avoid the trouble. A tangent or a cotangent need not. So a derivative solve

1. runs the solver's own method, and checks the result against the true operator;
2. after a failure, eliminates any rows that only fix a boundary value, and runs `least_squares`;
3. marks the result as a breakdown, which makes the derivative NaN, unless it is near its
   tolerance, as good as rounding allows, or cut short by a limit that the user set.

A derivative has no `info` in which a failure would show, hence the NaN.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._jax.loops import cond_any_lane
from jaxcg._xla.words import codec, packed_loop
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.sharding import in_shard_map
from jaxcg.core.space import Measured, Space
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.linear.autodiff.least_squares import (
    DONE,
    GENERAL_DIRECT,
    HERMITIAN_DIRECT,
    HERMITIAN_PROJECT,
    least_squares,
)
from jaxcg.linear.driver.restarts import Outcome, Stopping, relative_norm
from jaxcg.linear.driver.solver import BROKE_DOWN, Attempt, Solver
from jaxcg.linear.driver.stopping import Method
from jaxcg.linear.driver.system import System
from jaxcg.operators.adjoint import products_agree
from jaxcg.operators.probes import noise_like
from jaxcg.operators.products import Product

_SMALL = 256  # Up to this size a failed solve costs too little to test the symmetry beforehand.


class Fallback(NamedTuple):
    """The methods that `least_squares` runs, and the test for whether it is worth running."""

    # Each is called with the keywords A, M, space, probe and unbatched, and solves A M u = b for u.
    general: Callable[..., Method]
    hermitian: Callable[..., Method]
    # Takes the system, and the x and `info` of a failed attempt. Returns False if that attempt
    # only ran out of iterations or of precision.
    may_help: Callable[[System, Vector, LinearInfo], Array]


class _FirstAttempt(NamedTuple):
    info: LinearInfo
    diverged: Array
    refuted: Array  # It solved with A in place of A^H, and the residual with A^H is far larger.


class _DiagonalRows(NamedTuple):
    """The rows of A that hold only their diagonal entry.

    Boundary values are often imposed by such rows. Without them and their columns the matrix is
    symmetric again, and CG solves it where BiCGSTAB may not.
    """

    inverse: Vector  # The inverses of their diagonal entries, and zero in the other rows.
    passes: Array  # How many passes `_probe_rows` has made.
    symmetric: Array  # Whether A is symmetric.
    rest_symmetric: Array  # Whether A is symmetric without these rows and columns.

    def remove(self, v: Vector) -> Vector:
        """v with zeros in these rows."""
        return jax.tree.map(lambda w, x: jnp.where(w == 0, x, 0), self.inverse, v)


_State = tuple[Vector, _FirstAttempt, _DiagonalRows | None]


@record
class SolverWithFallback(Solver):
    """A solver whose derivative solves take the three steps above."""

    fallback: ClassVar[Fallback]
    expects_hermitian: ClassVar[bool] = True  # Its own method needs a Hermitian A.

    def solve_derivative(
        self, system: System, M: Product | None, stopping: Stopping, attempt: Attempt
    ) -> tuple[Vector, LinearInfo]:
        options, size = self.options, system.space.size(system.b)
        rows, limit = None, stopping.maxiter
        if self._tests_symmetry and not (isinstance(size, int) and size <= _SMALL):
            rows = _probe_rows(system.plain, None, 1, options.unbatched)
            limit = jnp.where(rows.symmetric, limit, 0)
        found = attempt(dataclasses.replace(stopping, maxiter=limit))

        reference, true = system.reference._replace(scaled=None), None
        if system.adjoint is not None and not options.definite:
            true = system.exact.residual(found.x, reference.exponent)._replace(scaled=None)
        first = _checked(found._replace(x=None), reference, true, self.rtol)
        if options.definite:
            return found.x, self._final_info(system, found.x, first.info)

        def fall_back(state: _State) -> _State:
            x, info = self._second_attempt(system.plain, M, stopping, state)
            return x, state[1]._replace(info=self._final_info(system, x, info)), state[2]

        x, last, _ = _if_failed(fall_back, (found.x, first, rows), options.unbatched)
        return x, last.info

    @property
    def _tests_symmetry(self) -> bool:
        return self.expects_hermitian and not (self.options.hermitian or self.options.definite)

    def _second_attempt(
        self, system: System, M: Product | None, stopping: Stopping, state: _State
    ) -> tuple[Vector, LinearInfo]:
        """Step 2. The `state` holds the result of a first pass of `_probe_rows`, if one has run."""
        x, first, rows = state
        options, info = self.options, first.info
        # Rows cannot be eliminated within a subspace.
        eliminates = self._tests_symmetry and type(system) is System and not options.deferred
        if self._tests_symmetry and (eliminates or rows is None):
            rows = _probe_rows(system, rows, 2 if eliminates else 1, options.unbatched)
        may_help = self.fallback.may_help(system, x, info)
        if self.expects_hermitian:
            unsymmetric = first.refuted if rows is None else first.refuted | ~rows.symmetric
            cases = [(unsymmetric, GENERAL_DIRECT), (may_help | first.diverged, HERMITIAN_PROJECT)]
        else:
            cases = [(may_help, GENERAL_DIRECT)]
        stage = first_status((~_failed(info), DONE), *cases, otherwise=DONE)
        if options.deferred:
            return x, _with_status(info, stage != DONE, RUNNING)
        M = None if options.flexible else M  # The methods of the fallback need a linear M.
        if eliminates and rows is not None:
            new, info, better = self._solve_other_rows(system, rows, M, stopping, stage, info)
        else:
            new, info, better = self._solve_scaled(system.exact, M, stopping, stage, info)
        return tree.where(better, new, x), info

    def _solve_other_rows(
        self,
        system: System,
        rows: _DiagonalRows,
        M: Product | None,
        stopping: Stopping,
        stage: Array,
        first: LinearInfo,
    ) -> tuple[Vector, LinearInfo, Array]:
        """`_solve_scaled`, after the diagonal rows have been eliminated."""
        exact, b, is_adjoint = system.exact, system.reference.scaled, system.adjoint is not None
        has_rows = (system.space.max_abs(rows.inverse) > 0) & (stage != DONE)
        stage = first_status((has_rows & rows.rest_symmetric, HERMITIAN_DIRECT), otherwise=stage)
        # The residual of the first attempt cannot be compared with that of the smaller system.
        residual = jnp.where(has_rows, jnp.inf, first.residual_norm)
        first = dataclasses.replace(first, residual_norm=residual)
        # A is block triangular. Its diagonal rows are solved first, and those of A^H last.
        fixed = None if is_adjoint else tree.multiply(rows.inverse, b)
        rest = rows.remove(b if is_adjoint else exact.misfit(b, fixed))
        smaller = _OtherRows(exact.A, rest, system.space, _dtypes(b), rows)
        x, info, better = self._solve_scaled(smaller, M, stopping, stage, first)
        if is_adjoint:
            fixed = tree.multiply(tree.conj(rows.inverse), exact.misfit(b, x))
        x = tree.scale(system.reference.unit, tree.add(x, fixed))
        return system.admissible(x), info, better

    def _solve_scaled(
        self, system: System, M: Product | None, stopping: Stopping, stage: Array, first: LinearInfo
    ) -> tuple[Vector, LinearInfo, Array]:
        """Runs `least_squares` on A M u = r, with all three scaled to a size of about one.

        With M on the right, the least-squares solution is that in the norm of M. It is therefore
        the derivative of the one solution, among many, that CG with this M returns.

        Returns:
            A new x, its `info`, and whether it is better than that of the `first` attempt.
        """
        space, (origin, residual) = system.space, system.start(None)
        probe, M = system.reducible(noise_like(system.b, space.axes, 0)), system.preconditioner(M)
        M = None if M is None else _normalized(M, probe, space)[0]
        right = M or (lambda v: v)
        A, size = _normalized(lambda v: system.reducible(system.A(v)), right(probe), space)
        AM = jax.jit(lambda v: A(right(v)))
        scaled = System(AM, residual.scaled, space, _dtypes(probe))
        shared = {"space": space, "probe": probe, "unbatched": stopping.unbatched}
        hermitian = self.fallback.hermitian(A=AM if M is None else A, M=M, **shared)
        general = self.fallback.general(A=AM, M=None, **shared)
        u, info, better = least_squares(scaled, hermitian, general, stopping, stage, first)
        # A minimum is not exact, so small rows of its Hessian may well stand for zero rows.
        if not self.options.hermitian:
            wrong = better & _ignores_small_rows(scaled, u, info, probe)
            info = _with_breakdown(_with_status(info, wrong, Status.STAGNATED), wrong)
        step = tree.scale(residual.unit, _divided(right(u), size))
        return system.admissible(tree.add(origin, step)), info, better

    def _final_info(self, system: System, x: Vector, info: LinearInfo) -> LinearInfo:
        """Turns a harmless failure into a success, and marks a breakdown."""
        options, residual = self.options, info.residual_norm
        # With rtol = 0 there is no atol to meet either, so rounding level is a success. The rigid
        # modes at a minimum are null vectors only to about gtol, which leaves a little more.
        lenient = (self.rtol == 0) | options.best_effort
        level = max(epsilon(x) ** 0.5, 1e-6 * options.best_effort)
        enough = lenient & (info.status > 0) & (residual <= level)
        info = _with_status(info, enough, Status.CONVERGED)
        acceptable = near_tolerance(residual, self.rtol)
        if options.hermitian:
            # Away from the exact minimum, redundant parameters give small eigenvalues of either
            # sign. The part of b along their eigenvectors is best left unsolved.
            acceptable |= residual <= 1e-2
        if options.limited:
            acceptable |= stopped_by_limit(info, self.maxiter, system.space.size(x))
        return mark_breakdown(info, acceptable, lambda: above_rounding(system.plain.exact, x, info))


def near_tolerance(residual: Array, rtol: Array) -> Array:
    """Whether a relative residual is about what this tolerance, or the default one, allows."""
    return residual <= jnp.maximum(10 * rtol, max(1e-4, 4 * epsilon(residual) ** 0.5))


def had_enough_iterations(system: System, info: LinearInfo) -> Array:
    """Whether a solve stagnated, or took more steps than it would need in exact arithmetic."""
    too_many = cast(info.iterations, np.float32) > system.space.size(system.b)
    return too_many | is_status(info.status, Status.STAGNATED)


def stopped_by_limit(info: LinearInfo, maxiter: Array, size: int) -> Array:
    """Whether a `maxiter` that the user chose explains the residual."""
    at_limit = is_status(info.status, Status.MAX_ITERATIONS)
    # One stage may use up the limit, and a later one set the status.
    at_limit |= is_status(info.status, Status.STAGNATED) & (info.iterations >= maxiter)
    # A limit as generous as the default does not explain a solve that got nowhere.
    return at_limit & ((cast(maxiter, np.float32) / 10 < size) | (info.residual_norm < 0.5))


def above_rounding(system: System, x: Vector, info: LinearInfo) -> Array:
    """Whether the relative residual far exceeds what errors in the last digits of x would leave."""
    space, b, residual = system.space, system.reference, info.residual_norm
    half = b.exponent >> 1  # As in `System.residual`.
    change = system.A(tree.multiply(noise_like(x, space.axes, 1), scaling.shift(x, -half)))
    change = scaling.shift(change, half - b.exponent)
    rounding = (32 * system.eps) ** 2 * space.inner(change, change)
    return ~(residual**2 * b.square <= rounding) | (residual == BROKE_DOWN)


def mark_breakdown(
    info: LinearInfo, acceptable: Array, is_far_off: Callable[[], Array]
) -> LinearInfo:
    """Marks a failure that is not `acceptable` and `is_far_off`. The latter test runs only then."""
    suspect = _failed(info) & ~acceptable
    return _with_breakdown(info, cond_any_lane(suspect, lambda _: is_far_off(), suspect))


def _if_failed(change: Callable[[_State], _State], state: _State, unbatched: bool) -> _State:
    """A branch. Outside `vmap` its scalars are packed, or each would have a kernel to compile."""
    if not unbatched or in_shard_map():
        return cond_any_lane(_failed(state[1].info), change, state)
    encode, decode = codec(state)
    arrays, vectors = encode(state)
    words = lax.optimization_barrier(arrays), vectors
    failed = _failed(decode(words)[1].info)
    return decode(cond_any_lane(failed, lambda words: encode(change(decode(words))), words))


def _failed(info: LinearInfo) -> Array:
    return (info.status > 0) & ~is_status(info.status, Status.NONFINITE)  # A NaN shows by itself.


def _with_status(info: LinearInfo, condition: Array, status: int) -> LinearInfo:
    new = first_status((condition, status), otherwise=info.status)
    return dataclasses.replace(info, status=new)


def _with_breakdown(info: LinearInfo, condition: Array) -> LinearInfo:
    residual = jnp.where(condition, BROKE_DOWN, info.residual_norm)
    return dataclasses.replace(info, residual_norm=residual)


@jax.jit
def _checked(found: Outcome, b: Measured, true: Measured | None, rtol: Array) -> _FirstAttempt:
    """The outcome of the first attempt, corrected by the residual of the `true` operator."""
    nonfinite, refuted = is_status(found.status, Status.NONFINITE), lax.full((), False, bool)
    residual = tree.nan_where(nonfinite, relative_norm(found.residual, b))
    if true is not None:
        # The products with A and with its adjoint round differently.
        allowed = 4 * lax.max(residual, jnp.maximum(rtol, 4 * epsilon(rtol)))
        true_residual = relative_norm(true, b)
        refuted = ~(true_residual <= allowed) & (b.square != 0) & ~nonfinite
        residual = lax.select(refuted, true_residual, residual)
    status = first_status((refuted, Status.STAGNATED), otherwise=found.status)
    return _FirstAttempt(LinearInfo(status, found.iterations, residual), found.diverged, refuted)


def _probe_rows(
    system: System, rows: _DiagonalRows | None, passes: int, unbatched: bool
) -> _DiagonalRows:
    """Continues the search for diagonal `rows`, until it has made this many `passes` of two.

    The first pass takes the rows that scale two random vectors by the same factor. The second
    zeroes those entries of the vectors, and keeps the rows whose product is then zero. Each pass
    also tests the symmetry of the remaining rows.
    """
    A, space, eps = system.A, system.space, system.eps

    def inverse(first: Array, known: Array, u: Array, v: Array, Au: Array, Av: Array) -> Array:
        same_factor = jnp.abs(Au * v - Av * u) < 4 * eps * jnp.abs(Au * v)
        return jnp.where(first, jnp.where(same_factor, u / Au, 0), jnp.where(Au == 0, known, 0))

    def run_pass(rows: _DiagonalRows) -> _DiagonalRows:
        u, v = (rows.remove(noise_like(system.b, space.axes, seed)) for seed in (0, 1))
        Au, Av, first = A(u), A(v), rows.passes == 0
        symmetric = products_agree(u, Av, v, Au, space, eps)
        return _DiagonalRows(
            passes=rows.passes + 1,
            inverse=jax.tree.map(lambda *x: inverse(first, *x), rows.inverse, u, v, Au, Av),
            symmetric=jnp.where(first, symmetric, rows.symmetric),
            rest_symmetric=symmetric,
        )

    if rows is None:
        unknown = jnp.bool_(False)
        rows = _DiagonalRows(tree.zeros_like(system.b), jnp.int32(0), unknown, unknown)
    # The barrier keeps XLA from unrolling one pass, so that all passes share their kernels.
    limit = lax.optimization_barrier(np.int32(passes))
    return packed_loop(lambda rows: rows.passes < limit, run_pass, rows, unbatched)


@dataclasses.dataclass
class _OtherRows(System):
    """The system without its diagonal rows, in which b and every iterate are zero."""

    rows: _DiagonalRows

    def reducible(self, r: Vector) -> Vector:
        return self.rows.remove(r)

    def preconditioner(self, M: Product | None) -> Product | None:
        return None if M is None else lambda r: self.rows.remove(M(r))


def _ignores_small_rows(system: System, u: Vector, info: LinearInfo, noise: Vector) -> Array:
    """Whether the part of b that the least-squares solution u leaves is not really a null vector.

    In the product with a null vector, the terms of each row cancel or are zero. Rows that are very
    small beside the others look like a null space too, but their terms do not cancel.
    """
    r = system.misfit(system.b, u)
    sums, terms = system.A(r), system.A(tree.multiply(noise, r))
    doubtful = jax.tree.map(lambda x, s, t: jnp.where(4 * abs(s) > abs(t), x, 0), r, sums, terms)
    part, whole = system.space.inners((doubtful, doubtful), (r, r))
    error = jnp.maximum(info.residual_norm, epsilon(r) ** 0.5)
    return (2 * part > whole) & (whole > 1e3 * error**2 * system.space.inner(system.b, system.b))


def _dtypes(v: Vector) -> tuple[np.dtype, ...]:
    return tuple(x.dtype for x in jax.tree.leaves(v))


def _normalized(product: Product, probe: Vector, space: Space) -> tuple[Product, Array]:
    """`product` divided by its size, and that size, which is a power of two."""
    size = space.max_abs(product(probe))
    size = scaling.power_of_two(scaling.exponent(size), size.dtype)
    return lambda v: product(_divided(v, size)), size


def _divided(v: Vector, size: Array) -> Vector:
    # XLA does not copy a division into the operator's kernels, so all products share those.
    return jax.tree.map(lambda x: x / cast(size, x.dtype), v)
