"""Robust losses, which limit the pull of an outlier on a fit.

Each is a function rho of z = |r / f_scale|^2, and the objective is the sum of
f_scale^2 rho(z) / 2. All start as rho(z) = z, which is least squares.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.core.dtypes import cast

# An outlier keeps this share of its weight in the curvature. With less, steps from a poor start
# overshoot into other minima. With more, the last digits come slowly.
_LEAST_CURVATURE = 0.5


def _huber(z: Array) -> Array:
    return jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1)


def _soft_l1(z: Array) -> Array:
    return 2 * z / (jnp.sqrt(1 + z) + 1)  # 2 (sqrt(1 + z) - 1), without the cancellation.


LOSSES: dict[str, Callable[[Array], Array] | None] = {
    "linear": None,
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


class RobustLoss(NamedTuple):
    """Its methods work on one array of residuals, entry by entry."""

    rho: Callable[[Array], Array]
    scale: Array

    def terms(self, r: Array) -> Array:
        """Twice the contribution of each residual to the objective."""
        scale = cast(self.scale, r.real.dtype)
        return scale * (scale * self.rho(self._z(r)))

    def weights(self, r: Array) -> tuple[Array, Array]:
        """The weight of each residual in the gradient, and in the curvature (Triggs et al.)."""

        def slope(z: Array) -> Array:
            return jax.jvp(self.rho, (z,), (jnp.ones_like(z),))[1]

        z = self._z(r)
        first, z_times_second = jax.jvp(slope, (z,), (z,))
        return first, jnp.fmax(first + 2 * z_times_second, _LEAST_CURVATURE * first)

    def _z(self, r: Array) -> Array:
        u = r / cast(self.scale, r.dtype)
        return (u * jnp.conj(u)).real
