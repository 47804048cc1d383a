"""Judging a cycle by the true residual that it leaves. Every linear status is decided here."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.space import Measured
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.linear.engine.cycle import REACHED, REBOUNDED, RESTART, Report
from jaxcg.linear.engine.divergence import blew_up

# After a cycle that diverged, the next only recomputes the residual that it started from,
# and the one after retraces its steps as far as its best iterate.
_REWINDING = -5


class Ledger(NamedTuple):
    """How the solve stands between cycles."""

    status: Array
    iterations: Array
    size: Measured  # Of the residual of x, without the vector.
    failure: Array  # RUNNING unless a cycle diverged; then what to report after retracing.
    target: Array  # For the `Limits` of the next cycle.
    maxiter: Array
    discarded: Array  # One if the iterate of the last cycle was.


class _Squares(NamedTuple):
    """Squared residual norms, in the unit of the true residual after a cycle."""

    true: Array
    tolerance: Array
    before: Array  # The cycle.
    believed: Array  # By the recurrence.
    least: Array


class _Findings(NamedTuple):
    converged: Array
    broken: Array  # By a value that is not finite.
    diverged: Array  # An earlier iterate of the cycle is better than its last.
    stuck: Array
    worse: Array  # Than before the cycle.
    lost: Array  # Worse, and not only by the rounding of A x.
    rising: Array  # The residual has fallen, and is now far above its least.


@jax.jit
def open_ledger(size: Measured, reference: Measured, rtol: Array, maxiter: Array) -> Ledger:
    finest = epsilon(size.square) ** 2 * size.square
    target = _larger(_tolerance(size, reference, rtol), finest)
    running = lax.full((), RUNNING, np.int32)
    return Ledger(
        size=size,
        iterations=lax.full((), 0, np.int32),
        status=running,
        failure=running,
        target=target,
        maxiter=maxiter,
        discarded=lax.full((), 0, np.int32),
    )


@jax.jit
def residual_norm(ledger: Ledger) -> Array:
    return tree.nan_where(is_status(ledger.status, Status.NONFINITE), ledger.size.norm)


@jax.jit(static_argnums=(5, 6))
def review(
    last: Ledger,
    cycle: Report,
    size: Measured,
    reference: Measured,
    rtol: Array,
    must_descend: bool,
    default_limit: bool = False,
) -> Ledger:
    """The ledger after a cycle."""
    squares, target = _compare(last.size, cycle, size, reference, rtol)
    found = _examine(last, cycle, squares, must_descend)
    found = found._replace(broken=found.broken | (rtol != rtol))
    status, failure, discarded = _decide(last, cycle, found, must_descend, default_limit)
    target = lax.select(last.status == _REWINDING, last.target, target)
    return Ledger(
        size=tree.select(discarded, last.size, size),
        iterations=cycle.iterations,
        status=status,
        failure=failure,
        target=lax.select(status == _REWINDING, -2 * cycle.trend.least, target),
        maxiter=last.maxiter,
        discarded=cast(discarded, np.int32),
    )


def _compare(
    before: Measured, cycle: Report, size: Measured, reference: Measured, rtol: Array
) -> tuple[_Squares, Array]:
    """The squares, and the target of a further cycle."""
    true, tolerance = size.square, _tolerance(size, reference, rtol)
    ratio = scaling.power_of_two(before.exponent - size.exponent, true.dtype)
    others = (ratio * (ratio * x) for x in (before.square, cycle.rr, cycle.trend.least))
    s = _Squares(true, tolerance, *others)
    # Aim below the tolerance by as much as the recurrence was off. Where it was far off,
    # rounding rules, and a short cycle shows whether anything is left to gain.
    aim = 0.8 * tolerance * lax.min(s.believed / true, lax.full_like(true, 1))
    aim = lax.select(cycle.status == RESTART, tolerance, aim)
    trusted = (4 * s.believed > true) & (cycle.status != REBOUNDED)
    return s, _larger(aim, lax.select(trusted, epsilon(true) ** 2 * true, true / 64))


def _examine(last: Ledger, cycle: Report, s: _Squares, must_descend: bool) -> _Findings:
    converged, worse = (s.true <= s.tolerance) | (s.true == 0), s.true > s.before
    diverged = cycle.trend.singular & blew_up(s.true, s.believed, s.least)
    if must_descend:
        diverged &= ~is_status(cycle.status, Status.BOUNDARY)
    else:
        broke_down = is_status(cycle.status, Status.NONPOSITIVE_CURVATURE)
        broke_down |= is_status(cycle.status, Status.BAD_PRECONDITIONER)
        moved = cycle.iterations > last.iterations
        diverged |= broke_down & moved & (worse | (s.true > 100 * s.least))
    diverged &= ~converged & (last.failure == RUNNING)
    # CG lowers the energy, not the residual, so a first cycle gets a second chance.
    retried = (cycle.status == REACHED) & ((last.iterations > 0) | (cycle.iterations == 0))
    # With stiff parts the rounding of A x can exceed b, although x is right to its last digits.
    # The recurrence does not see that rounding, and so tells such an x from one that ran off.
    solved = (last.iterations == 0) & (1e3 * s.believed < s.before)
    rising = (s.believed > 1e3 * s.least) & (2 * s.least < s.before)
    return _Findings(
        converged=converged,
        broken=is_status(cycle.status, Status.NONFINITE) | ~lax.is_finite(s.true),
        diverged=diverged,
        stuck=(((cycle.status == REBOUNDED) & ~solved) | retried) & ~(s.true < 0.9 * s.before),
        worse=worse,
        lost=worse & ~solved,
        rising=rising,
    )


def _decide(
    last: Ledger, cycle: Report, found: _Findings, must_descend: bool, default_limit: bool
) -> tuple[Array, Array, Array]:
    """The status, `Ledger.failure`, and whether the iterate is discarded."""
    finished, retraced = last.status >= 0, last.failure != RUNNING
    spent = cycle.iterations >= last.maxiter
    status = first_status(
        (finished, last.status),
        (last.status == _REWINDING, RUNNING),
        (found.broken & ~found.diverged, Status.NONFINITE),
        (found.converged, Status.CONVERGED),
        (retraced, last.failure),
        ((cycle.status > 0) & ~found.broken, cycle.status),
        (spent, Status.MAX_ITERATIONS),
        (found.stuck | found.diverged, Status.STAGNATED),
    )
    diverged = found.diverged & ~finished
    # A failed attempt to polish an iterate must not spoil it.
    failed_retry = (last.iterations > 0) & (status > 0) & ~is_status(status, Status.BOUNDARY)
    spoilt = (found.stuck | failed_retry) & found.worse
    if must_descend:
        spoilt &= ~retraced
    elif default_limit:
        # Ten times the steps that exact arithmetic needs have made the residual worse. A matrix
        # that is also ill-conditioned on its range can hide for that long that it is singular.
        spoilt |= is_status(status, Status.MAX_ITERATIONS) & found.lost
    return (
        first_status((diverged & ~spent, _REWINDING), otherwise=status),
        lax.select(diverged | (found.rising & spent & ~finished), status, last.failure),
        finished | diverged | spoilt,
    )


def _tolerance(unit: Measured, reference: Measured, rtol: Array) -> Array:
    """The square of rtol |b|, in the unit of a residual."""
    ratio = rtol * scaling.power_of_two(reference.exponent - unit.exponent, rtol.dtype)
    return ratio * (ratio * reference.square)


def _larger(a: Array, b: Array) -> Array:
    return lax.select(a > b, a, b)  # Passes over a NaN in a.
