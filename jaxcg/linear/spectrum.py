"""Eigenvalue estimates from the coefficients of a CG solve."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxcg.core.info import LinearInfo
from jaxcg.core.status import Status
from jaxcg.frontend import checks


class Spectrum(NamedTuple):
    smallest: np.ndarray
    largest: np.ndarray
    condition: np.ndarray


def spectrum(info: LinearInfo) -> Spectrum:
    """The extreme eigenvalues of A, or of M A, as far as a solve has seen them.

    They are those of the Lanczos matrix, which follows from CG's coefficients. They lie
    inside the true spectrum, so `condition` is a lower bound. A batch gives arrays with an entry
    for each system, and a solve that took no step gives NaN. It runs on the host.

    >>> import jax.numpy as jnp, jaxcg
    >>> _, info = jaxcg.cg(jnp.diag(jnp.array([1.0, 2.0, 8.0])), jnp.ones(3), history=True)
    >>> round(float(jaxcg.spectrum(info).condition), 3)
    8.0
    """
    if not isinstance(info, LinearInfo) or info.history is None or info.history.alpha is None:
        raise ValueError("spectrum needs the info of a linear CG solve run with history=True.")
    if checks.is_traced(info):
        raise ValueError(
            "spectrum runs on the host. Return info from jit or vmap, and call it then."
        )
    alpha, beta = (np.asarray(x, float) for x in (info.history.alpha, info.history.beta))
    status = np.asarray(info.status)
    # The last step of a truncated solve is cut short, so its length says nothing.
    cut = np.isin(status, (Status.BOUNDARY, Status.NONPOSITIVE_CURVATURE))
    steps = np.maximum(np.asarray(info.iterations) - cut, 0)
    ends = np.full((2, *status.shape), np.nan)
    for lane in np.ndindex(status.shape):
        taken = slice(1, steps[lane] + 1)
        ends[:, *lane] = _extremes(alpha[lane][taken], beta[lane][taken])
    return Spectrum(ends[0], ends[1], ends[1] / ends[0])


def _extremes(alpha: np.ndarray, beta: np.ndarray) -> list[float]:
    if not alpha.size or not np.isfinite(alpha + beta).all():
        return [np.nan, np.nan]
    inverse = alpha[0] / alpha  # Relative to the first, since LAPACK squares the entries.
    diagonal = inverse + np.r_[0, beta[1:] * inverse[:-1]]
    beside = np.sqrt(beta[1:]) * inverse[:-1]
    return [
        scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, "i", (index, index))[0] / alpha[0]
        for index in (0, alpha.size - 1)
    ]
