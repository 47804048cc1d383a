"""Checking the arguments that linear solvers share, and building their two `Solver`s."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback
from jaxcg._jax.staging import Staged
from jaxcg.core.dtypes import scalar_dtype
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.core.status import Status
from jaxcg.frontend import checks
from jaxcg.frontend.reporting import Reporting
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.driver.solver import Options, Solver
from jaxcg.operators.products import Operands, conform, is_matrix, stage_operands

DEFAULT_RTOL = 1e-5
ADJOINT_KEYS = ("rtol", "maxiter", "M", "definite")


class _Default(float):
    """A default that can be told from the same number given by the caller."""


UNSET_RTOL = _Default(DEFAULT_RTOL)


def either_tolerance(rtol: ArrayLike, tol: ArrayLike | None) -> ArrayLike:
    if tol is not None and rtol is not UNSET_RTOL:
        raise TypeError("Give either rtol or tol, its name in JAX, not both.")
    return rtol if tol is None else tol


@dataclasses.dataclass(frozen=True, kw_only=True)
class Keywords:
    """What the user gave a solver of this `name`, unchecked."""

    name: str
    rtol: ArrayLike
    atol: ArrayLike
    maxiter: ArrayLike | None
    M: Any
    history: bool | str
    callback: Callback | None
    on_failure: str
    axis_name: Hashable | Sequence[Hashable] | None
    adjoint: Mapping[str, Any] | None = None
    reorthogonalize: int = 0
    single_reduction: bool = False
    flexible: bool = False
    norm: str = "residual"
    successes: tuple[Status, ...] = (Status.CONVERGED,)


class Setup(NamedTuple):
    operands: Operands
    forward: Solver
    derivative: Solver

    @property
    def A(self) -> Staged:
        return self.operands.products["A"]

    def solve_by(self, kind: type[Solver], **fields: Any) -> tuple[Vector, LinearInfo]:
        forward, derivative = (kind.extending(s, **fields) for s in (self.forward, self.derivative))
        x, info = implicit_solve(self.A, self.operands.b, forward, derivative)
        return self.operands.narrow(x), info


def set_up(
    A: Any, b: Vector, x0: Vector, given: Keywords, b_name: str = "b", size: int | None = None
) -> Setup:
    """`size` sets the default limits; it is that of b by default."""
    if A is None:
        raise TypeError("A must be a function or a matrix, got None.")
    b = checks.as_vector(b, "b")
    if x0 is not None:
        x0 = checks.as_vector(x0, "x0")
        checks.check_like(x0, "x0", b, "b")
    adjoint = checks.as_options(given.adjoint, "adjoint", ADJOINT_KEYS)
    checks.check_choice(given.single_reduction, "single_reduction", (False, True))
    checks.check_choice(given.flexible, "flexible", (False, True))
    checks.check_choice(given.norm, "norm", ("residual", "preconditioned"))

    space, dtype = Space.over(given.axis_name), scalar_dtype(b)
    size = space.size(b) if size is None else size
    rtol = checks.as_tolerance(given.rtol, "rtol", dtype)
    atol = checks.as_tolerance(given.atol, "atol", dtype)
    maxiter = checks.as_limit(given.maxiter, "maxiter", 10 * size)
    adjoint_rtol = checks.as_tolerance(adjoint.get("rtol", rtol), "adjoint['rtol']", dtype)
    # A limit that suits a warm start is too low for derivative solves, which start cold.
    cold_limit = checks.as_limit(None, "maxiter", 10 * size)
    inherited = maxiter if x0 is None else jnp.maximum(maxiter, cold_limit)
    adjoint_maxiter = checks.as_limit(
        adjoint.get("maxiter", inherited), "adjoint['maxiter']", 10 * size
    )

    operators = {"A": A, "M": given.M, "adjoint['M']": adjoint.get("M")}
    operands = stage_operands(
        operators, b, x0, (rtol, atol, maxiter, adjoint_rtol, adjoint_maxiter), b_name
    )
    reporting = Reporting.of(
        given.name,
        given.history,
        given.callback,
        given.on_failure,
        maxiter,
        10 * size,
        given.successes,
    )
    kept = checks.as_count(given.reorthogonalize, "reorthogonalize")
    if kept and given.flexible:
        raise ValueError("reorthogonalize needs a fixed M, so it does not go with flexible=True.")
    options = Options(
        reporting=reporting,
        space=space,
        dtypes=operands.dtypes,
        reorthogonalize=min(kept, size) if isinstance(size, int) else kept,
        single_reduction=bool(given.single_reduction),
        flexible=bool(given.flexible),
        preconditioned_norm=given.norm == "preconditioned",
        complex_linear=all(x is None or is_matrix(x) for x in operators.values()),
        default_limit=given.maxiter is None,
    )
    forward = Solver(
        M=operands.products.get("M"),
        x0=None if x0 is None else conform(x0, operands.b),
        rtol=rtol,
        atol=atol,
        maxiter=maxiter,
        options=options,
    )
    derivative = Solver(
        M=operands.products.get("adjoint['M']" if "M" in adjoint else "M"),
        x0=None,
        rtol=adjoint_rtol,
        atol=checks.as_tolerance(0, "atol", dtype),
        maxiter=adjoint_maxiter,
        options=dataclasses.replace(
            options,
            reporting=reporting.for_derivatives(),
            default_limit=False,
            is_derivative=True,
            limited=adjoint.get("maxiter", given.maxiter) is not None,
            definite=vouches(adjoint),
        ),
    )
    return Setup(operands, forward, derivative)


def vouches(adjoint: Mapping[str, Any]) -> bool:
    """Whether the user says that the matrix is Hermitian and positive definite."""
    definite = adjoint.get("definite", False)
    checks.check_choice(definite, "adjoint['definite']", (False, True))
    return bool(definite)
