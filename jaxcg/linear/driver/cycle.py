"""Telling a cycle that diverged from one that is only slow.

CG's residual may grow by the root of the condition number before it falls, so growth
alone shows nothing. On a singular system with no solution, the directions close in on the
null space, and the steps along them become as long as rounding allows.

A cycle is one run of a recurrence, from a true residual until it stops or restarts.

This is all that the true-residual loop knows of a method.

Choosing the iterate that a cycle returns, for methods whose last may be far from their best.

The residual of a recurrence says nothing once it is below the rounding of A x. So iterates are
ranked by a merit that also counts their length, which keeps x out of a null space.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array, lax

from jaxcg.core import tree
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.records import Vector
from jaxcg.core.space import Measured
from jaxcg.core.status import RUNNING, Status, first_status


class Trend(NamedTuple):
    """The course of a cycle in two scalars. The best iterate is found again, not stored."""

    # The least r.r in the Krylov space, 1 / sum(1 / r.r), until A proved singular.
    least: Array
    # The least alpha, in the scale of the next direction. Zero once A has proved singular.
    shortest: Array

    @classmethod
    def first(cls, rr: Array) -> "Trend":
        return cls(least=rr, shortest=lax.full_like(rr, np.inf))

    @property
    def singular(self) -> Array:
        return self.shortest == 0

    def after(self, alpha: Array, rescale: Array, last_rr: Array, rr: Array) -> "Trend":
        """1 / alpha lies within the spectrum, and so does the direction's Rayleigh quotient,
        `least` / (alpha `last_rr`). Their spread is a lower bound on the condition number.
        """
        limit = condition_limit(rr)
        too_long = alpha * (last_rr / self.least) > limit * self.shortest
        singular = too_long | ((limit * alpha < self.shortest) & lax.is_finite(self.shortest))
        shortest = lax.min(alpha, self.shortest) / rescale
        return Trend(
            least=lax.select(singular, self.least, self.least * (rr / (self.least + rr))),
            shortest=lax.select(singular, lax.full_like(rr, 0), shortest),
        )

    def runs_away(self, last: "Trend", rr: Array) -> Array | bool:
        """Whether growth has just proved A singular, so that going on would be a waste.

        In single precision large definite systems come too near the limit to give up.
        """
        return _is_double(rr) and self.singular & ~last.singular & (rr > 1e8 * self.least)


def condition_limit(x: Array) -> float:
    """The condition number beyond which a matrix counts as singular, in the precision of x."""
    return 1 / (epsilon(x) * (64 if _is_double(x) else 2))


def _is_double(x: Array) -> bool:
    return x.dtype == np.float64


def blew_up(true: Array, believed: Array, least: Array) -> Array:
    """Whether a cycle that found A singular ended far out in the null space.

    A definite system that is badly scaled looks singular too. But it gets below the `least`
    squared residual, or its recurrence keeps track of the true one, which the rounding of a
    huge A x does not allow.
    """
    lost_track = 64 * lax.abs(lax.sqrt(true) - lax.sqrt(believed)) > lax.sqrt(least)
    return ~(2 * true < least) & (lost_track | ~(true < 1e6 * least))


# A cycle ends with these too, and leaves the verdict to its caller.
REACHED = -2  # Its own residual met the target.
REBOUNDED = -3  # Its residual grew back beyond what rounding lets it recover from.
RESTART = -4  # It wants to go on from a true residual.


class Limits(NamedTuple):
    """When a cycle stops. The first two are values of r.r, in the unit of the first r."""

    target: Array  # A negative one is, without its sign, a target for `Trend.least`.
    first: Array
    maxiter: Array

    def status(self, rr: Array, least: Array, rho: Array, iterations: Array) -> Array:
        """`least` is that of a `Trend`, and `rho` is r.Mr."""
        eps = epsilon(rr)
        # A singular system that is consistent to rounding gets this low, then diverges.
        at_floor = least < self.first * (100 * eps) ** 2
        ceiling = lax.select(at_floor, 1e4 * least, self.first * eps**-2)
        return first_status(
            (~lax.is_finite(rho), Status.NONFINITE),
            ((rr <= self.target) | (least < -self.target), REACHED),
            (rr > ceiling, REBOUNDED),
            (iterations >= self.maxiter, Status.MAX_ITERATIONS),
            (rho <= 0, Status.BAD_PRECONDITIONER),
        )


class Report(NamedTuple):
    """How a cycle stands, by its own account."""

    status: Array
    iterations: Array  # Of the whole solve.
    rr: Array
    trend: Trend

    @classmethod
    def first(cls, limits: Limits, rho: Array, iterations: Array) -> "Report":
        status = first_status(
            (~lax.is_finite(rho), Status.NONFINITE),
            (limits.first <= limits.target, REACHED),
            (iterations >= limits.maxiter, Status.MAX_ITERATIONS),
            (rho <= 0, Status.BAD_PRECONDITIONER),
        )
        return cls(status, iterations, limits.first, Trend.first(limits.first))


class CycleEnd(NamedTuple):
    correction: Vector  # To the iterate that it started from.
    report: Report
    extension_states: tuple[Any, ...] = ()


class Method(Protocol):
    @property
    def extensions(self) -> Sequence[Any]: ...

    def cycle(
        self,
        origin: Vector,
        residual: Measured,
        limits: Limits,
        iterations: Array,
        extension_states: tuple[Any, ...],
    ) -> CycleEnd:
        """Iterates from `origin` until it meets one of the `limits`."""


class Standing(NamedTuple):
    report: Report  # Its `rr` is that of the best iterate.
    merit: Array  # Of the best iterate.
    improved: Array  # The last iterate is the best.


def residual_bound(residual: Array, A_norm: Array | float, x_norm: Array) -> Array:
    """What the true residual may be, when that of the recurrence is `residual`."""
    return residual + A_norm * x_norm / condition_limit(residual)


def first_standing(limits: Limits, rho: Array, merit: Array, iterations: Array) -> Standing:
    return Standing(Report.first(limits, rho, iterations), merit, lax.full((), False, bool))


@jax.jit
def next_standing(
    last: Standing, limits: Limits, rr: Array, merit: Array, failure: Array
) -> Standing:
    """After an iteration. `failure` is RUNNING unless the method cannot go on."""
    before, running = last.report, last.report.status == RUNNING
    reached = (rr <= limits.target) & lax.is_finite(merit)
    improved = running & (reached | (merit <= last.merit))
    # Either A is badly scaled, or this solves for an eigenvalue that is only rounding. The true
    # residual will tell, and in the second case the cycle is run again without its target.
    doubtful = reached & (merit > 2 * last.merit)
    kept = lax.select(improved, rr, before.rr)
    iterations = before.iterations + cast(running, before.iterations.dtype)
    status = first_status(
        (reached | (1.99 * kept < -limits.target), REACHED),
        (failure != RUNNING, failure),
        (iterations >= limits.maxiter, Status.MAX_ITERATIONS),
    )
    trend = Trend(
        least=lax.select(doubtful, before.rr, kept),
        shortest=lax.select(doubtful, lax.full_like(rr, 0), lax.full_like(rr, np.inf)),
    )
    report = tree.select(running, Report(status, iterations, kept, trend), before)
    return Standing(report, lax.select(improved, merit, last.merit), improved)
