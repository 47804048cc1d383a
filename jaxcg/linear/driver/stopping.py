"""The tests that stop a cycle, and what a method reports to the restart loop.

A cycle is one run of a recurrence, from a recomputed (true) residual until the recurrence stops.
Within a cycle, r is divided by a power of two that brings its first value to a size of about one,
and `rr` stands for r.r in that unit. Under `vmap`, each problem of the batch is called a lane.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxcg._jax.loops import any_lane
from jaxcg._xla.words import packed_loop
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.records import Vector
from jaxcg.core.space import Measured
from jaxcg.core.status import RUNNING, Status, first_status

# Besides a `Status`, a cycle may end with one of these. The restart loop then decides what follows.
REACHED = -2  # The residual of the recurrence met the target.
UNSTABLE = -3  # The recurrence broke down, or its residual grew too far to fall again.
RESTART = -4  # The method asks to continue from a true residual.


def condition_limit(x: Array) -> float:
    """The condition number beyond which a matrix counts as singular, in the precision of x."""
    return 1 / (epsilon(x) * (64 if x.dtype == np.float64 else 2))


class Trend(NamedTuple):
    """Two scalars that tell a cycle which diverges from one which is only slow.

    CG's residual may grow by the root of the condition number before it falls, so growth alone
    proves nothing. But on a singular system with no solution the directions approach the null
    space, and the step lengths become as large as rounding allows.
    """

    least_rr: Array  # The least r.r in the Krylov space, until A was found to be singular.
    least_alpha: Array  # In the scale of the next direction. Zero marks A as singular.

    @property
    def singular(self) -> Array:
        return self.least_alpha == 0

    def after(self, alpha: Array, rescale: Array, last_rr: Array, rr: Array) -> "Trend":
        """The trend after a CG step of length alpha, which took r.r from `last_rr` to `rr`."""
        # Both 1 / alpha and the direction's Rayleigh quotient, least_rr / (alpha last_rr), lie
        # within the spectrum. So their spread is a lower bound on the condition number.
        limit, (least_rr, least_alpha) = condition_limit(rr), self
        too_long = alpha * (last_rr / least_rr) > limit * least_alpha
        singular = too_long | ((limit * alpha < least_alpha) & lax.is_finite(least_alpha))
        least_alpha = lax.min(alpha, least_alpha) / rescale
        return Trend(
            # The least r.r over the Krylov space is 1 / sum(1 / r.r) over CG's residuals.
            least_rr=lax.select(singular, least_rr, least_rr * (rr / (least_rr + rr))),
            least_alpha=lax.select(singular, lax.full_like(rr, 0), least_alpha),
        )


class Limits(NamedTuple):
    """When a cycle stops."""

    target: Array  # For r.r. If negative, its modulus is a target for `Trend.least_rr` instead.
    first_rr: Array
    maxiter: Array

    def status(self, rr: Array, least_rr: Array, rho: Array, iterations: Array) -> Array:
        """The status after an iteration, where `rho` is r.Mr."""
        eps = epsilon(rr)
        # A singular system that is consistent up to rounding gets this low, and then diverges.
        at_rounding = least_rr < self.first_rr * (100 * eps) ** 2
        ceiling = lax.select(at_rounding, 1e4 * least_rr, self.first_rr * eps**-2)
        return first_status(
            (~lax.is_finite(rho), Status.NONFINITE),
            ((rr <= self.target) | (least_rr < -self.target), REACHED),
            (rr > ceiling, UNSTABLE),
            (iterations >= self.maxiter, Status.MAX_ITERATIONS),
            (rho <= 0, Status.BAD_PRECONDITIONER),
        )


class Report(NamedTuple):
    """The progress of a cycle according to its recurrence, which rounding may have falsified."""

    status: Array
    iterations: Array  # Of the whole solve.
    rr: Array
    trend: Trend

    @classmethod
    def first(cls, limits: Limits, rho: Array, iterations: Array) -> "Report":
        """The report before the first step, where `rho` is r.Mr."""
        rr = limits.first_rr
        status = first_status(
            (~lax.is_finite(rho), Status.NONFINITE),
            (rr <= limits.target, REACHED),
            (iterations >= limits.maxiter, Status.MAX_ITERATIONS),
            (rho <= 0, Status.BAD_PRECONDITIONER),
        )
        return cls(status, iterations, rr, Trend(rr, lax.full_like(rr, np.inf)))


class CycleStart(NamedTuple):
    x: Vector
    residual: Measured  # b - A x
    limits: Limits
    iterations: Array  # Those of earlier cycles.
    extension_states: tuple[Any, ...]


class CycleEnd(NamedTuple):
    correction: Vector  # To be added to `CycleStart.x`.
    report: Report
    extension_states: tuple[Any, ...] = ()


class Method(Protocol):
    """A Krylov method, as the restart loop sees it."""

    @property
    def extensions(self) -> Sequence[Any]: ...

    def cycle(self, start: CycleStart) -> CycleEnd:
        """Runs the recurrence until it meets one of the limits."""


S = TypeVar("S", bound=Any)


def iterate_while_running(iterate: Callable[[S], S], first: S, unbatched: bool) -> S:
    """The loop of a cycle, for a state with a `report`. `unbatched` is true outside `vmap`.

    Under `vmap` it runs until every lane has stopped, so `iterate` must leave the iterate and the
    report of a stopped lane unchanged.
    """
    return packed_loop(lambda s: any_lane(s.report.status == RUNNING), iterate, first, unbatched)


def residual_bound(residual: Array, A_norm: Array | float, x_norm: Array) -> Array:
    """How large the true residual may be, given that of the recurrence and the rounding of A x."""
    return residual + A_norm * x_norm / condition_limit(residual)


@jax.jit
def track_best(
    last: Report, best_merit: Array, limits: Limits, rr: Array, merit: Array, failure: Array
) -> tuple[Report, Array, Array]:
    """The stopping test of a method that returns its best iterate, not its last.

    Iterates are ranked by a `merit` such as `residual_bound`, which also counts their length and so
    keeps x out of a null space. `failure` is RUNNING unless the method cannot continue.

    Returns:
        The report and the merit of the best iterate, and whether the new iterate is the best.
    """
    running = last.status == RUNNING
    reached = (rr <= limits.target) & lax.is_finite(merit)
    improved = running & (reached | (merit <= best_merit))
    # A small r with a huge x means that A is either badly scaled or singular. Report it as
    # singular. If the true residual confirms that, the restart loop returns to the previous best.
    doubtful = reached & (merit > 2 * best_merit)
    best_rr = lax.select(improved, rr, last.rr)
    iterations = last.iterations + cast(running, last.iterations.dtype)
    status = first_status(
        (reached | (1.99 * best_rr < -limits.target), REACHED),
        (failure != RUNNING, failure),
        (iterations >= limits.maxiter, Status.MAX_ITERATIONS),
    )
    trend = Trend(
        least_rr=lax.select(doubtful, last.rr, best_rr),
        least_alpha=lax.select(doubtful, lax.full_like(rr, 0), lax.full_like(rr, np.inf)),
    )
    report = tree.select(running, Report(status, iterations, best_rr, trend), last)
    return report, lax.select(improved, merit, best_merit), improved
