"""Iterations and evaluations so far.

When a minimisation stops: at its tolerance, at its limit, or in a stall.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.core.dtypes import cast
from jaxcg.core.status import Status, first_status


class Counts(NamedTuple):
    iterations: Array
    evaluations: Array
    midway: Array | None  # The last iteration has had only preludes, if the rule has any.

    @classmethod
    def first(cls, prelude: Array | None) -> "Counts":
        return cls(iterations=jnp.int32(0), evaluations=jnp.int32(0), midway=prelude)

    def after_trial(self, running: Array, moved: Array, prelude: Array | None) -> "Counts":
        begins, midway = moved, None
        if self.midway is not None and prelude is not None:
            begins, midway = moved & ~self.midway, jnp.where(moved, prelude, self.midway)
        return Counts(
            iterations=self.iterations + cast(begins, jnp.int32),
            evaluations=self.evaluations + cast(running, jnp.int32),
            midway=midway,
        )

    def between_iterations(self, flag: Array) -> Array:
        return flag if self.midway is None else flag & ~self.midway


_LANDING_STALLS = 10


class Termination(NamedTuple):
    """The progress so far, by which a stall and noise are told."""

    lowest_value: Array
    largest_value: Array  # In size.
    lowest_grad_norm: Array
    first_grad_norm: Array
    stalls: Array  # Searches since the value or the gradient last fell to a new low.
    failures: Array  # Searches that failed in a row.

    @classmethod
    def first(cls, zero_value: Array, zero_norm: Array) -> "Termination":
        return cls(
            lowest_value=zero_value + jnp.inf,
            largest_value=zero_value,
            lowest_grad_norm=zero_norm + jnp.inf,
            first_grad_norm=zero_norm,
            stalls=jnp.int32(0),
            failures=jnp.int32(0),
        )

    def update(self, value: Array, grad_norm: Array, noise: Array, failed: Array) -> "Termination":
        """After a search that ended at this value and gradient."""
        lower = value < self.lowest_value - cast(noise, value.dtype)
        flatter = grad_norm < 0.9 * self.lowest_grad_norm
        return Termination(
            lowest_value=jnp.where(lower, value, self.lowest_value),
            largest_value=jnp.maximum(self.largest_value, jnp.abs(value)),
            lowest_grad_norm=jnp.where(flatter, grad_norm, self.lowest_grad_norm),
            first_grad_norm=jnp.where(self.first_grad_norm > 0, self.first_grad_norm, grad_norm),
            stalls=jnp.where(lower | flatter, 0, self.stalls + 1),
            failures=jnp.where(failed, self.failures + 1, 0),
        )

    def status(
        self,
        finite: Array,
        converged: Array,
        counts: Counts,
        maxiter: Array,
        bracketed: Array,
        patience: int,
    ) -> Array:
        """Searches that fail though they have `bracketed` a minimum have met rounding.

        `patience` is the number of failures in a row that end the run.
        """
        stuck = self.failures >= patience
        return first_status(
            (~finite, Status.NONFINITE),
            (converged, Status.CONVERGED),
            (counts.between_iterations(counts.iterations >= maxiter), Status.MAX_ITERATIONS),
            (stuck & ~bracketed, Status.LINE_SEARCH_FAILED),
            (stuck | (self.stalls > 50 + counts.iterations // 2), Status.STAGNATED),
        )

    def restarted(self, rescaled: Array) -> "Termination":
        """Gradients from before the variables were `rescaled` are no measure of progress."""
        return self._replace(
            lowest_grad_norm=self.lowest_grad_norm + jnp.inf,
            first_grad_norm=jnp.where(rescaled, 0, self.first_grad_norm),
            stalls=jnp.zeros_like(self.stalls),
            failures=jnp.zeros_like(self.failures),
        )

    def has_landed(self, within: Array) -> Array:
        """With bounds, whether to stop at a point `within` the tolerance.

        A variable that is merely near a bound meets it too. Going on while that helps puts the
        variable on its bound or in its place inside, and a derivative must know which.
        """
        return within & (self.stalls >= _LANDING_STALLS)

    def max_noise(self, value: Array, eps: float) -> Array:
        """The most that may be put down to rounding. Rises in value use it up."""
        allowance = eps**0.5 * self.largest_value - jnp.maximum(value - self.lowest_value, 0)
        return cast(jnp.maximum(allowance, 0), self.lowest_grad_norm.dtype)
