"""Telling a derivative solve that broke down from one that is only rough.

A derivative has no `info` in which a failure would show, so a breakdown must make it NaN. A result
stays if it is near its tolerance, as good as rounding allows, or cut short by the user's limit.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.info import LinearInfo
from jaxcg.core.loops import rarely
from jaxcg.core.status import Status, is_status

BROKE_DOWN = np.inf  # In place of the relative residual in the `info` of a derivative solve.


def near_enough(residual: Array, rtol: Array) -> Array:
    """Whether a relative residual is about what this tolerance, or the default one, allows."""
    return residual <= jnp.maximum(10 * rtol, max(1e-4, 4 * epsilon(residual) ** 0.5))


def cut_short(info: LinearInfo, maxiter: Array, size: int) -> Array:
    """Whether a limit that the user chose accounts for the residual."""
    spent = is_status(info.status, Status.MAX_ITERATIONS)
    # One method may use up the limit, and leave the verdict to another.
    spent |= is_status(info.status, Status.STAGNATED) & (info.iterations >= maxiter)
    # A limit as generous as the default does not account for a solve that got nowhere.
    return spent & ((cast(maxiter, np.float32) / 10 < size) | (info.residual_norm < 0.5))


def with_breakdown_marked(
    info: LinearInfo, accounted_for: Array, is_far_off: Callable[[], Array]
) -> LinearInfo:
    """`is_far_off` may take products, as it runs only after a failure that nothing accounts for."""
    failed = (info.status > 0) & ~is_status(info.status, Status.NONFINITE) & ~accounted_for
    broke_down = rarely(failed, lambda _: is_far_off(), failed)
    residual = jnp.where(broke_down, BROKE_DOWN, info.residual_norm)
    return LinearInfo(info.status, info.iterations, residual)
