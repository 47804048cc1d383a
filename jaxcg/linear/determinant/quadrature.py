"""Gauss quadrature for u.log(A)u / u.u, from the coefficients of CG on A y = u.

They factor the Lanczos matrix T, with pivots d = 1 / alpha. The quadrature is the corner of

    log T = integral over t > 0 of 1 / (1 + t) - (T + t)^-1,

and the corner of (T + t)^-1 is a sum with one positive term for each iteration. So the sums at
fixed shifts t take the place of T and its eigenvectors, and nothing grows with the iterations.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.core.dtypes import epsilon


@functools.cache
def _rule(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Shifts, in units of the first pivot, and their weights: the trapezoid rule in log t.

    The poles lie pi off that axis, so its error is about exp(-2 pi^2 / spacing). The shifts
    reach far down, since a few huge eigenvalues can put the first pivot far above the rest.
    """
    digits = -np.log(np.finfo(dtype).eps)
    spacing, lowest, highest = 16 / digits, -64 - digits, 1.25 * digits
    shifts = np.exp(spacing * np.arange(lowest // spacing, highest // spacing))
    return shifts.astype(dtype), (spacing * shifts).astype(dtype)


class Quadrature(NamedTuple):
    """All but the first two fields have one entry for each shift."""

    first_alpha: Array  # Zero before the first step.
    least_pivot: Array
    excess: Array  # Of the next pivot of T + t over that of T.
    rr: Array  # The relative r.r that CG would have on A + t.
    sums: Array  # Weighted, and without the first term, which gives the log of the first pivot.

    @classmethod
    def start(cls, dtype: np.dtype) -> "Quadrature":
        shifts, zero = jnp.asarray(_rule(dtype)[0]), jnp.zeros((), dtype)
        return cls(zero, zero + 1, shifts, jnp.ones_like(shifts), jnp.zeros_like(shifts))

    def after(self, alpha: Array, beta: Array) -> "Quadrature":
        """After a step of length alpha, which multiplied r.r by beta. Nothing cancels."""
        (shifts, weights), begun = _rule(alpha.dtype), self.first_alpha != 0
        first_alpha = jnp.where(begun, self.first_alpha, alpha)
        pivot = first_alpha / alpha
        shifted = pivot + self.excess
        ratio = pivot / shifted
        return Quadrature(
            first_alpha=first_alpha,
            least_pivot=jnp.minimum(self.least_pivot, pivot),
            excess=shifts + beta * ratio * self.excess,
            rr=beta * ratio**2 * self.rr,
            sums=self.sums + jnp.where(begun, weights / shifted * self.rr, 0),
        )

    @property
    def value(self) -> Array:
        """An upper bound, which falls with each step."""
        first = jnp.log(jnp.where(self.first_alpha != 0, self.first_alpha, 1))
        return -first - jnp.sum(self.sums)

    @property
    def bias(self) -> Array:
        """How far `value` may yet fall, by the Gauss-Radau rule, whose next pivot is zero.

        It takes no eigenvalue to be below the rounding error of the least pivot.
        """
        shifts, weights = _rule(self.rr.dtype)
        counted = shifts > epsilon(self.rr) * self.least_pivot
        bound = jnp.sum(jnp.where(counted, weights / self.excess * self.rr, 0))
        # The lowest sum is the share of what lies below the shifts, anywhere in the dtype's range.
        bound -= self.sums[0] * float(np.log(np.finfo(shifts.dtype).tiny))
        bound += epsilon(bound) * jnp.sum(self.sums)  # They may cancel the first term.
        return jnp.where(self.first_alpha != 0, bound, jnp.inf)
