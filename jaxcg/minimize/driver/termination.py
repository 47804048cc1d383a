"""The reasons to stop other than convergence: the iteration limit, a stall and failed searches."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.core import tree
from jaxcg.core.dtypes import cast
from jaxcg.core.status import Status, first_status


class Counts(NamedTuple):
    """An iteration consists of any number of substeps and then one full step."""

    iterations: Array
    evaluations: Array
    in_substeps: Array | None  # The last step was a substep. None if the rule takes none.

    def after_trial(self, running: Array, moved: Array, is_substep: Array | None) -> "Counts":
        return Counts(
            iterations=self.iterations + cast(self.between_iterations(moved), jnp.int32),
            evaluations=self.evaluations + cast(running, jnp.int32),
            in_substeps=tree.where(moved, is_substep, self.in_substeps),
        )

    def between_iterations(self, flag: Array) -> Array:
        """`flag`, but False while an iteration is unfinished."""
        return flag if self.in_substeps is None else flag & ~self.in_substeps


class ProgressTracker(NamedTuple):
    """The extremes of the value and the gradient so far, by which a stall is recognised."""

    lowest_value: Array
    largest_value: Array  # In modulus.
    lowest_grad_norm: Array
    first_grad_norm: Array
    stalls: Array  # The searches since the value or the gradient last fell to a new low.
    failures: Array  # The searches that failed in a row.

    @classmethod
    def first(cls, zero_value: Array, zero_norm: Array) -> "ProgressTracker":
        none = jnp.int32(0)
        return cls(zero_value + jnp.inf, zero_value, zero_norm + jnp.inf, zero_norm, none, none)

    def update(
        self, value: Array, grad_norm: Array, noise: Array, failed: Array
    ) -> "ProgressTracker":
        """Records a search that ended at this value and gradient norm."""
        lower = value < self.lowest_value - cast(noise, value.dtype)
        flatter = grad_norm < 0.9 * self.lowest_grad_norm
        return ProgressTracker(
            lowest_value=jnp.where(lower, value, self.lowest_value),
            largest_value=jnp.maximum(self.largest_value, jnp.abs(value)),
            lowest_grad_norm=jnp.where(flatter, grad_norm, self.lowest_grad_norm),
            first_grad_norm=jnp.where(self.first_grad_norm > 0, self.first_grad_norm, grad_norm),
            stalls=jnp.where(lower | flatter, 0, self.stalls + 1),
            failures=jnp.where(failed, self.failures + 1, 0),
        )

    def status(self, counts: Counts, maxiter: Array, bracketed: Array, patience: int) -> Array:
        """RUNNING, or the reason to stop. `patience` searches may fail in a row.

        A search that fails although it has `bracketed` a minimum is limited by rounding.
        """
        stuck = self.failures >= patience
        return first_status(
            (counts.between_iterations(counts.iterations >= maxiter), Status.MAX_ITERATIONS),
            (stuck & ~bracketed, Status.LINE_SEARCH_FAILED),
            (stuck | (self.stalls > 50 + (counts.iterations >> 1)), Status.STAGNATED),
        )

    def restarted(self, rescaled: Array) -> "ProgressTracker":
        """Forgets the stall, and also the first gradient if the variables have been `rescaled`."""
        return self._replace(
            lowest_grad_norm=self.lowest_grad_norm + jnp.inf,
            first_grad_norm=jnp.where(rescaled, 0, self.first_grad_norm),
            stalls=jnp.zeros_like(self.stalls),
            failures=jnp.zeros_like(self.failures),
        )

    def max_noise(self, value: Array, eps: float) -> Array:
        """The largest change of the value that may be blamed on rounding.

        Any rise above the lowest value is subtracted, so that small rises cannot add up.
        """
        allowance = eps**0.5 * self.largest_value - jnp.maximum(value - self.lowest_value, 0)
        return cast(jnp.maximum(allowance, 0), self.lowest_grad_norm.dtype)
