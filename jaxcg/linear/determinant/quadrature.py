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

    The poles lie pi off that axis, so its error is about exp(-2 pi^2 / spacing).
    """
    digits = -np.log(np.finfo(dtype).eps)
    spacing = 16 / digits
    shifts = np.exp(spacing * np.arange(-3 * digits // spacing, 1.25 * digits // spacing))
    return shifts.astype(dtype), (spacing * shifts).astype(dtype)


class Quadrature(NamedTuple):
    """All but the first field have one entry for each shift."""

    first_alpha: Array  # Zero before the first step.
    excess: Array  # Of the next pivot of T + t over that of T.
    rr: Array  # The relative r.r that CG would have on A + t.
    sums: Array  # Without the first term, whose integral is the log of the first pivot.

    @classmethod
    def start(cls, dtype: np.dtype) -> "Quadrature":
        shifts = jnp.asarray(_rule(dtype)[0])
        return cls(jnp.zeros((), dtype), shifts, jnp.ones_like(shifts), jnp.zeros_like(shifts))

    def after(self, alpha: Array, beta: Array) -> "Quadrature":
        """After a step of length alpha, which multiplied r.r by beta. Nothing cancels."""
        begun = self.first_alpha != 0
        first_alpha = jnp.where(begun, self.first_alpha, alpha)
        pivot = first_alpha / alpha
        shifted = pivot + self.excess
        ratio = pivot / shifted
        return Quadrature(
            first_alpha=first_alpha,
            excess=_rule(alpha.dtype)[0] + beta * ratio * self.excess,
            rr=beta * ratio**2 * self.rr,
            sums=self.sums + jnp.where(begun, self.rr / shifted, 0),
        )

    @property
    def value(self) -> Array:
        """An upper bound, which falls with each step."""
        first = jnp.log(jnp.where(self.first_alpha != 0, self.first_alpha, 1))
        return -first - jnp.sum(_rule(first.dtype)[1] * self.sums)

    @property
    def bias(self) -> Array:
        """How far `value` may yet fall, by the Gauss-Radau rule, whose next pivot is zero.

        It takes no eigenvalue to be below the rounding error of their mean.
        """
        shifts, weights = _rule(self.rr.dtype)
        bound = jnp.sum(np.where(shifts > epsilon(self.rr), weights, 0) * self.rr / self.excess)
        return jnp.where(self.first_alpha != 0, bound, jnp.inf)
