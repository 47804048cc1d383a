"""Checks the arguments that the linear solvers share, and builds the settings of a solve."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback
from jaxcg._jax.staging import Staged
from jaxcg.core.dtypes import scalar_dtype
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.core.status import Status
from jaxcg.frontend import checks
from jaxcg.frontend.reporting import Reporting
from jaxcg.linear.driver.solver import Options, Solver
from jaxcg.operators.products import Operands, conform, is_matrix, stage_operands

DEFAULT_RTOL = 1e-5
ADJOINT_KEYS = ("rtol", "maxiter", "M", "definite")


class _Default(float):
    """Tells a default from the same number given by the caller."""


UNSET_RTOL = _Default(DEFAULT_RTOL)


S = TypeVar("S", bound=Solver)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Keywords:
    """The options that the user passed to the solver of this `name`, not yet checked."""

    name: str
    rtol: ArrayLike
    atol: ArrayLike = 0.0
    maxiter: ArrayLike | None
    M: Any
    history: bool | str = False
    callback: Callback | None = None
    on_failure: str = "report"
    axis_name: Hashable | Sequence[Hashable] | None = None
    adjoint: Mapping[str, Any] | None = None
    reorthogonalize: int = 0
    single_reduction: bool = False
    flexible: bool = False
    norm: str = "residual"
    successes: tuple[Status, ...] = (Status.CONVERGED,)

    @classmethod
    def of(cls, name: str, arguments: Mapping[str, Any], **changed: Any) -> "Keywords":
        """Picks the options from a solver's `arguments`, which are its `locals()` on entry."""
        names = arguments.keys() & {field.name for field in dataclasses.fields(cls)}
        given = {key: arguments[key] for key in names} | changed
        if arguments.get("tol") is not None:
            if arguments["rtol"] is not UNSET_RTOL:
                raise TypeError("Give either rtol or tol, its name in JAX, not both.")
            given["rtol"] = arguments["tol"]
        return cls(name=name, **given)


class Setup(NamedTuple):
    """The traced operands, and the settings of the forward solve and of derivative solves."""

    operands: Operands
    forward: Solver
    derivative: Solver

    @property
    def A(self) -> Staged:
        return self.operands.products["A"]

    def solvers(self, kind: type[S], **fields: Any) -> tuple[S, S]:
        """The forward and the derivative solver, of this `kind` and with its further `fields`."""
        return kind.extending(self.forward, **fields), kind.extending(self.derivative, **fields)


def set_up(
    A: Any, b: Vector, x0: Vector, given: Keywords, b_name: str = "b", size: int | None = None
) -> Setup:
    """Checks and traces the arguments. The default `maxiter` is ten times `size`, or b's size."""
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
    # A limit that suits a warm start is too low for derivative solves, which start from zero.
    default = checks.as_limit(None, "maxiter", 10 * size)
    inherited = maxiter if x0 is None else jnp.maximum(maxiter, default)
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
            definite=assumes_definite(adjoint),
        ),
    )
    return Setup(operands, forward, derivative)


def assumes_definite(adjoint: Mapping[str, Any]) -> bool:
    """Whether the user says that the matrix is Hermitian and positive definite."""
    definite = adjoint.get("definite", False)
    checks.check_choice(definite, "adjoint['definite']", (False, True))
    return bool(definite)
