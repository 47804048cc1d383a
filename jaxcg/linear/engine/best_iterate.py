"""Choosing the iterate that a cycle returns, for methods whose last may be far from their best.

The residual of a recurrence says nothing once it is below the rounding of A x. So iterates are
ranked by a merit that also counts their length, which keeps x out of a null space.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxcg.core import tree
from jaxcg.core.dtypes import cast
from jaxcg.core.status import RUNNING, Status, first_status
from jaxcg.linear.engine.cycle import REACHED, Limits, Report
from jaxcg.linear.engine.divergence import Trend, condition_limit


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
