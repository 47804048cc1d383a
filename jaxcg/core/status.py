"""Why a solver stopped, and what to do about it."""

import enum
from typing import Any

import numpy as np
from jax import Array, lax


class Status(enum.IntEnum):
    """Why a solver stopped. Compare it with `info.status`."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    STAGNATED = 2
    NONPOSITIVE_CURVATURE = 3
    BAD_PRECONDITIONER = 4
    NONFINITE = 5
    BOUNDARY = 6
    LINE_SEARCH_FAILED = 7
    INFEASIBLE = 8
    STOPPED = 9


RUNNING = -1  # The status inside a loop that has not ended. No result carries it.

_ADVICE = {
    Status.CONVERGED: "the tolerance is met.",
    Status.MAX_ITERATIONS: (
        "the iteration limit came first. Raise maxiter or max_evaluations, or precondition. If "
        "the matrix is singular, give cg its nullspace, or use cgls. If it is not symmetric, use "
        "bicgstab. If M is not a fixed linear map, give cg flexible=True."
    ),
    Status.STAGNATED: (
        "further iterations no longer help. Loosen the tolerance or use float64; if the "
        "result is far off, the matrix may be singular (give cg its nullspace, or use cgls) or "
        "not symmetric (use bicgstab, and where that fails cgls). A minimiser may have met a "
        "kink in the objective, or variables too strongly correlated for this precision."
    ),
    Status.NONPOSITIVE_CURVATURE: (
        "the matrix or Hessian is not positive definite in this precision. If it is negative "
        "definite or indefinite, use minres; if it is not symmetric, bicgstab. If it is singular, "
        "give cg its nullspace, use cgls, or add a multiple of the identity."
    ),
    Status.BAD_PRECONDITIONER: (
        "the preconditioner M is zero or not positive definite. Check it, leave it out, or use "
        "bicgstab, which takes any regular M. For that, build one from jaxcg.precond with "
        "definite=False. A zero on the diagonal of A, as in an obstacle, needs a one in its place."
    ),
    Status.NONFINITE: "an input, or a value computed from one, is NaN or infinite.",
    Status.BOUNDARY: "the step reached the trust radius.",
    Status.LINE_SEARCH_FAILED: (
        "no acceptable step was found. Check that the objective is smooth and bounded "
        "below and that its gradient is right, or give a looser gtol."
    ),
    Status.INFEASIBLE: (
        "the constraints C x = d cannot be met: they contradict each other, or are too "
        "nearly dependent for this precision. Or a lower bound is above its upper bound."
    ),
    Status.STOPPED: "the function given as stop ended the run.",
}


def first_status(*cases: tuple[Any, Any], otherwise: Any = RUNNING) -> Array:
    """The status of the first (condition, status) pair whose condition holds."""

    def code(status: Any) -> Any:
        return np.int32(status) if isinstance(status, int) else status

    result = code(otherwise)
    for condition, status in reversed(cases):
        result = lax.select(condition, code(status), result)
    return result


def is_status(status: Array, wanted: int) -> Array:
    # A bare enum member is an int64 to JAX, which strict promotion refuses.
    return status == int(wanted)


def describe(status: Any) -> str:
    """One line for each status that occurs in a host array of them."""
    status = np.asarray(status)
    lines = []
    for code, count in zip(*np.unique(status, return_counts=True), strict=True):
        lanes = f" in {count} of {status.size} lanes" if status.ndim else ""
        lines.append(f"{Status(code).name}{lanes}: {_ADVICE[Status(code)]}")
    return "\n".join(lines)
