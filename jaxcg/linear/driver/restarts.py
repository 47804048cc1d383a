"""Judging a cycle by the true residual that it leaves. Every linear status is decided here.

Restarts a method until the true residual agrees with it, or no longer improves.

The check is a loop around the recurrence, not a branch inside it, because `vmap` would take
the branch in every iteration.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._jax.loops import any_lane, while_loop
from jaxcg._xla.words import computed_once
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.records import Vector, record, static
from jaxcg.core.space import Measured
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.linear.driver.cycle import REACHED, REBOUNDED, RESTART, Limits, Method, Report, blew_up
from jaxcg.linear.driver.hooks import Restart
from jaxcg.linear.driver.system import System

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


@record
class Stopping:
    """When a solve ends."""

    rtol: Array
    atol: Array
    maxiter: Array
    unbatched: bool = static(False)  # Known not to be a lane of a `vmap`.
    must_descend: bool = static(False)  # x is a step on a model, which need have no minimum.
    own_test: bool = static(default=False)  # The method's first cycle has a further test to meet.
    default_limit: bool = static(default=False)  # Nobody asked for the iterate at `maxiter`.
    small_is_zero: bool = static(default=False)  # Rows far smaller than the rest count as null.


class Outcome(NamedTuple):
    x: Vector
    status: Array
    iterations: Array
    residual_norm: Array
    diverged: Array  # The method failed in a way that more iterations would not mend.
    extension_states: tuple[Any, ...]
    size: Measured | None = None  # Of the residual, whose norm may be out of range.


class _State(NamedTuple):
    x: Vector
    r: Vector
    ledger: Ledger
    extension_states: tuple[Any, ...]


def solve(system: System, method: Method, x0: Vector, stopping: Stopping) -> Outcome:
    """Each cycle starts from a true residual, and one ends the solve."""
    reference = system.reference._replace(scaled=None)
    # Hidden, so that solves with other tolerances share their kernels.
    rtol = lax.optimization_barrier(_relative_tolerance(reference, stopping))

    def restart(s: _State) -> _State:
        last = s.ledger
        start = last.size._replace(scaled=s.r)
        budget = lax.select(last.status == RUNNING, last.maxiter, np.int32(0))
        limits = Limits(last.target, start.square, budget)
        end = method.cycle(s.x, start, limits, last.iterations, s.extension_states)
        x = system.admissible(tree.add(s.x, end.correction))
        residual = system.residual(x, lax.max(reference.exponent, start.exponent))
        size = residual._replace(scaled=None)
        enough = rtol
        if stopping.own_test:
            cut_short = is_status(end.report.status, Status.MAX_ITERATIONS) & (last.iterations == 0)
            enough = jnp.where(cut_short, 0 * rtol, rtol)
        ledger = review(
            last, end.report, size, reference, enough, stopping.must_descend, stopping.default_limit
        )
        ledger = computed_once(ledger, stopping.unbatched)
        discarded = ledger.discarded != 0
        x = tree.where(discarded, s.x, x)
        x = tree.nan_where(is_status(ledger.status, Status.NONFINITE), x)
        states = end.extension_states
        if method.extensions:
            event = Restart(last.status < 0, discarded, ledger.iterations, x, residual_norm(ledger))
            owns = zip(method.extensions, states, s.extension_states, strict=True)
            states = tuple(e.after_cycle(own, before, event) for e, own, before in owns)
        return _State(x, residual.scaled, ledger, states)

    x, residual = system.start(x0)
    ledger = open_ledger(residual._replace(scaled=None), reference, rtol, stopping.maxiter)
    states = tuple(e.init(x, residual_norm(ledger)) for e in method.extensions)
    first = _State(x, residual.scaled, ledger, states)
    x, _, ledger, states = while_loop(
        lambda s: any_lane(s.ledger.status < 0), restart, first, stopping.unbatched
    )
    return Outcome(
        x=x,
        status=ledger.status,
        iterations=ledger.iterations,
        residual_norm=residual_norm(ledger),
        diverged=ledger.failure != RUNNING,
        extension_states=states,
        size=ledger.size if stopping.own_test else None,
    )


@jax.jit
def _relative_tolerance(reference: Measured, stopping: Stopping) -> Array:
    """max(rtol, atol / |b|). For b = 0 the answer is zero, so it does not matter."""
    square = lax.max(reference.square, lax.full_like(reference.square, epsilon(reference.square)))
    absolute = scaling.shift(stopping.atol, -reference.exponent) * lax.rsqrt(square)
    absolute = lax.min(absolute, lax.full_like(absolute, jnp.finfo(absolute.dtype).max))
    return lax.select(stopping.atol == 0, stopping.rtol, lax.max(stopping.rtol, absolute))
