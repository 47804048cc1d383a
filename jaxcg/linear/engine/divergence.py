"""Telling a cycle that diverged from one that is only slow.

CG's residual may grow by the root of the condition number before it falls, so growth
alone shows nothing. On a singular system with no solution, the directions close in on the
null space, and the steps along them become as long as rounding allows.
"""

from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxcg.core.dtypes import epsilon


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
