"""The restart loop, which decides the status of every linear solve.

Rounding makes the residual that a recurrence updates drift away from the true one, b - A x. So
after each cycle of the method this loop recomputes b - A x, and starts another cycle from it until
it meets the tolerance or no longer improves. Most solves take one cycle. The check is a loop around
the recurrence and not a branch inside it, because `vmap` would take the branch in every iteration.

If a cycle diverges, its best iterate has not been stored. The loop then discards the cycle,
recomputes the residual that it started from, and replays it as far as that iterate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._jax.loops import any_lane
from jaxcg._xla.words import computed_once, packed_loop
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.records import Vector, record, static
from jaxcg.core.space import Measured
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.linear.driver.hooks import Restart
from jaxcg.linear.driver.stopping import (
    REACHED,
    RESTART,
    UNSTABLE,
    CycleStart,
    Limits,
    Method,
    Report,
)
from jaxcg.linear.driver.system import System


@record
class Stopping:
    """When a solve ends. `Options` explains the first three flags."""

    rtol: Array
    atol: Array
    maxiter: Array
    unbatched: bool = static(default=False)
    must_descend: bool = static(default=False)
    default_limit: bool = static(default=False)
    own_test: bool = static(
        default=False
    )  # The first cycle must also meet a test of the method's own.


class Outcome(NamedTuple):
    x: Vector
    status: Array
    iterations: Array
    residual: Measured  # Without its vector.
    diverged: Array  # The method failed in a way that more iterations would not mend.
    extension_states: tuple[Any, ...]

    @property
    def residual_norm(self) -> Array:
        return _residual_norm(self.status, self.residual)


class _Summary(NamedTuple):
    """The scalars that the loop carries from one cycle to the next."""

    status: Array
    iterations: Array
    residual: Measured  # The true one of x, without its vector.
    failure: Array  # RUNNING, or the status to report after the replay. NONFINITE for a NaN rtol.
    target: Array  # For the `Limits` of the next cycle.
    maxiter: Array
    discarded: Array  # One if the iterate of the last cycle was discarded, and otherwise zero.


def solve(system: System, method: Method, x0: Vector, stopping: Stopping) -> Outcome:
    """Runs cycles of `method` from x0, which may be None for zero."""
    reference = system.reference._replace(scaled=None)
    # The barriers hide constants, so that solves with other settings share their kernels.
    settings = _relative_tolerance(reference, stopping), stopping.maxiter, stopping.default_limit
    rtol, maxiter, default_limit = map(lax.optimization_barrier, settings)

    def run_cycle(state: tuple[Vector, Vector, _Summary, Any]) -> Any:
        last_x, r, last, last_states = state
        budget = lax.select(
            (last.status == RUNNING) & (last.discarded == 0), last.maxiter, np.int32(0)
        )
        limits = Limits(last.target, last.residual.square, budget)
        residual = last.residual._replace(scaled=r)
        correction, report, states = method.cycle(
            CycleStart(last_x, residual, limits, last.iterations, last_states)
        )
        x = system.admissible(tree.add(last_x, correction))
        residual = system.residual(x, lax.max(reference.exponent, residual.exponent))
        required = rtol
        if stopping.own_test:
            unmet = is_status(report.status, Status.MAX_ITERATIONS) & (last.iterations == 0)
            required = jnp.where(unmet, 0 * rtol, rtol)
        size = residual._replace(scaled=None)
        new = _after_cycle(
            last, report, size, reference, required, default_limit, stopping.must_descend
        )
        new = computed_once(new, stopping.unbatched)
        discarded = new.discarded != 0
        x = tree.where(discarded, last_x, x)
        x = tree.nan_where(is_status(new.status, Status.NONFINITE), x)
        if method.extensions:
            norm = _residual_norm(new.status, new.residual)
            event = Restart(last.status == RUNNING, discarded, new.iterations, x, norm)
            each = zip(method.extensions, states, last_states, strict=True)
            states = tuple(e.after_cycle(own, before, event) for e, own, before in each)
        return x, residual.scaled, new, states

    x, residual = system.start(x0)
    first = _first_summary(residual._replace(scaled=None), reference, rtol, maxiter)
    states = tuple(e.init(x, residual.norm) for e in method.extensions)
    x, _, end, states = packed_loop(
        lambda state: any_lane(state[2].status == RUNNING),
        run_cycle,
        (x, residual.scaled, first, states),
        stopping.unbatched,
    )
    return Outcome(x, end.status, end.iterations, end.residual, end.failure != RUNNING, states)


def relative_norm(v: Measured, reference: Measured) -> Array:
    """|v| / |reference|, although either norm may be out of range. Zero if v is zero."""
    ratio = scaling.shift(lax.sqrt(v.square / reference.square), v.exponent - reference.exponent)
    return jnp.where(v.square == 0, 0, ratio)


@jax.jit
def _residual_norm(status: Array, residual: Measured) -> Array:
    return tree.nan_where(is_status(status, Status.NONFINITE), residual.norm)


@jax.jit
def _relative_tolerance(reference: Measured, stopping: Stopping) -> Array:
    """max(rtol, atol / |b|). For b = 0 the answer is zero, so any value will do."""
    square = lax.max(reference.square, lax.full_like(reference.square, epsilon(reference.square)))
    absolute = scaling.shift(stopping.atol, -reference.exponent) * lax.rsqrt(square)
    absolute = lax.min(absolute, lax.full_like(absolute, jnp.finfo(absolute.dtype).max))
    return lax.select(stopping.atol == 0, stopping.rtol, lax.max(stopping.rtol, absolute))


def _tolerance(residual: Measured, reference: Measured, rtol: Array) -> Array:
    """The square of rtol |b|, in the unit of `residual`."""
    ratio = rtol * scaling.power_of_two(reference.exponent - residual.exponent, rtol.dtype)
    return ratio * (ratio * reference.square)


def _larger(a: Array, b: Array) -> Array:
    return lax.select(a > b, a, b)  # Unlike `lax.max`, this ignores a NaN in a.


@jax.jit
def _first_summary(residual: Measured, b: Measured, rtol: Array, maxiter: Array) -> _Summary:
    finest = epsilon(residual.square) ** 2 * residual.square
    target = _larger(_tolerance(residual, b, rtol), finest)
    running, zero = lax.full((), RUNNING, np.int32), lax.full((), 0, np.int32)
    failure = first_status((rtol != rtol, Status.NONFINITE))
    return _Summary(running, zero, residual, failure, target, maxiter, zero)


@jax.jit(static_argnames="must_descend")
def _after_cycle(
    last: _Summary,
    cycle: Report,
    residual: Measured,
    reference: Measured,
    rtol: Array,
    default_limit: Array,
    must_descend: bool,
) -> _Summary:
    """Compares the true `residual` with the report of the cycle, and decides what follows."""
    # All of these are squared residual norms, in the unit of the new true residual.
    true, tolerance = residual.square, _tolerance(residual, reference, rtol)
    ratio = scaling.power_of_two(last.residual.exponent - residual.exponent, true.dtype)
    before, updated, least = (
        ratio * (ratio * rr) for rr in (last.residual.square, cycle.rr, cycle.trend.least_rr)
    )
    converged, worse = (true <= tolerance) | (true == 0), true > before
    nonfinite = is_status(cycle.status, Status.NONFINITE) | ~lax.is_finite(true)
    nonfinite |= is_status(last.failure, Status.NONFINITE)
    finished, replayed = last.status >= 0, last.failure != RUNNING
    before_replay = last.discarded != 0  # This pass has only recomputed the residual.
    is_first, at_limit = last.iterations == 0, cycle.iterations >= last.maxiter

    # A cycle has diverged if an earlier iterate of it is better than its last.
    diverged = cycle.trend.singular & _ended_in_null_space(true, updated, least)
    if must_descend:
        diverged &= ~is_status(cycle.status, Status.BOUNDARY)
    else:
        indefinite = is_status(cycle.status, Status.NONPOSITIVE_CURVATURE)
        indefinite |= is_status(cycle.status, Status.BAD_PRECONDITIONER)
        moved = cycle.iterations > last.iterations
        diverged |= indefinite & moved & (worse | (true > 100 * least))
    diverged &= ~converged & ~replayed & ~finished

    # For a badly scaled A the rounding of A x can exceed b, although x is right to its last digits.
    # The updated residual is free of that rounding, and so tells such an x from a diverged one.
    accurate = is_first & (1e3 * updated < before)
    # CG lowers the energy and not the residual, so a first cycle is never taken for stagnation.
    repeated = (cycle.status == REACHED) & (~is_first | (cycle.iterations == 0))
    stagnated = (((cycle.status == UNSTABLE) & ~accurate) | repeated) & ~(true < 0.9 * before)
    status = first_status(
        (finished, last.status),
        (before_replay, RUNNING),
        (nonfinite & ~diverged, Status.NONFINITE),
        (converged, Status.CONVERGED),
        (replayed, last.failure),
        ((cycle.status > 0) & ~nonfinite, cycle.status),
        (at_limit, Status.MAX_ITERATIONS),
        (stagnated | diverged, Status.STAGNATED),
    )

    # A failed attempt to refine an iterate must not make it worse.
    failed_refinement = ~is_first & (status > 0) & ~is_status(status, Status.BOUNDARY)
    discard = (stagnated | failed_refinement) & worse
    if must_descend:
        discard &= ~replayed
    else:
        # Ten times the steps that exact arithmetic needs have made the residual worse. A matrix
        # that is also ill-conditioned on its range can hide for that long that it is singular.
        discard |= default_limit & is_status(status, Status.MAX_ITERATIONS) & worse & ~accurate
    discard |= finished | diverged

    # Aim below the tolerance by as much as the updated residual was off. If it was far off, then
    # rounding dominates, and a short cycle shows whether anything is left to gain.
    aim = 0.8 * tolerance * lax.min(updated / true, lax.full_like(true, 1))
    aim = lax.select(cycle.status == RESTART, tolerance, aim)
    trusted = (4 * updated > true) & (cycle.status != UNSTABLE)
    target = _larger(aim, lax.select(trusted, epsilon(true) ** 2 * true, true / 64))
    target = lax.select(before_replay, last.target, target)

    will_replay = diverged & ~at_limit
    rising = (updated > 1e3 * least) & (2 * least < before)
    return _Summary(
        status=first_status((will_replay, RUNNING), otherwise=status),
        iterations=cycle.iterations,
        residual=tree.select(discard, last.residual, residual),
        failure=lax.select(diverged | (rising & at_limit & ~finished), status, last.failure),
        target=lax.select(will_replay, -2 * cycle.trend.least_rr, target),
        maxiter=last.maxiter,
        discarded=cast(discard, np.int32),
    )


def _ended_in_null_space(true: Array, updated: Array, least: Array) -> Array:
    """Whether a cycle that found A singular left x far out in the null space.

    A badly scaled definite system looks singular too. But there the `true` squared residual gets
    below the `least` one, or the `updated` one follows it, which a huge x would prevent.
    """
    drifted = 64 * lax.abs(lax.sqrt(true) - lax.sqrt(updated)) > lax.sqrt(least)
    return ~(2 * true < least) & (drifted | ~(true < 1e6 * least))
