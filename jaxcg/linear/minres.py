"""`jaxcg.minres`."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcg.core.dtypes import cast
from jaxcg.core.eager import public_solver
from jaxcg.core.host import Callback
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Space
from jaxcg.core.status import Status, is_status
from jaxcg.linear.engine.balanced import balance
from jaxcg.linear.engine.cycle import Method
from jaxcg.linear.engine.fallback import (
    Remedy,
    above_rounding,
    solve_with_fallback,
)
from jaxcg.linear.engine.hooks import Extension
from jaxcg.linear.engine.least_squares import Result
from jaxcg.linear.engine.minimal_residual import MinimalResidual
from jaxcg.linear.engine.solver import Solver
from jaxcg.linear.engine.system import System
from jaxcg.linear.engine.true_residual import Outcome, Stopping
from jaxcg.linear.keywords import UNSET_RTOL, Keywords, either_tolerance, set_up
from jaxcg.operators.probes import noise_like
from jaxcg.operators.products import Product


@public_solver
def minres(
    A: Any,
    b: Vector,
    x0: Vector = None,
    *,
    rtol: ArrayLike = UNSET_RTOL,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    M: Any = None,
    history: bool | str = False,
    callback: Callback | None = None,
    adjoint: Mapping[str, Any] | None = None,
    on_failure: str = "report",
    axis_name: Hashable | None = None,
    tol: ArrayLike | None = None,
) -> tuple[Vector, LinearInfo]:
    """Solves A x = b for a Hermitian A of any sign, by minimising the residual.

    It converges when the recomputed |b - A x| is at most max(rtol |b|, atol). A singular system
    with no solution ends as `STAGNATED`, near a least-squares answer. Derivatives are those of
    the exact solution, found by further solves.

    Args:
        A: A linear function, a dense or sparse matrix, or anything with `@`.
        b: A pytree of real or complex arrays, taken as one vector.
        x0: A start like `b`; zero by default.
        rtol: The relative tolerance. It may be traced, as may `atol` and `maxiter`.
        atol: The absolute tolerance.
        maxiter: The iteration limit; ten times the size by default.
        M: A positive definite preconditioner, although A is not: at best the inverse of |A|.
        history: True fills `info.history`; "iterates" keeps each x there too.
        callback: Called on the host with a `Progress` after each iteration.
        adjoint: A dict with any of "rtol", "maxiter" and "M", for derivative solves. With
            "definite": True they trust A to be Hermitian and regular, and run MINRES alone.
        on_failure: "report", "warn", "nan" or "raise", for forward and derivative solves.
        axis_name: The `shard_map` axis, or axes, over which vectors are split.
        tol: JAX's name for `rtol`.

    Returns:
        The solution and a `LinearInfo`.

    >>> import jax.numpy as jnp, jaxcg
    >>> x, info = jaxcg.minres(jnp.array([[0.0, 1.0], [1.0, 0.0]]), jnp.array([1.0, 2.0]))
    >>> [round(entry) for entry in x.tolist()], int(info.iterations)
    ([2, 1], 2)
    """
    keywords = Keywords(
        name="jaxcg.minres",
        rtol=either_tolerance(rtol, tol),
        atol=atol,
        maxiter=maxiter,
        M=M,
        history=history,
        callback=callback,
        adjoint=adjoint,
        on_failure=on_failure,
        axis_name=axis_name,
    )
    return set_up(A, b, x0, keywords).solve_by(_MinresSolver)


class _ByMinres(Remedy):
    def method(
        self, A: Product, M: Product | None, space: Space, probe: Vector, lone: bool
    ) -> Method:
        return MinimalResidual(A, M, space, probe, on_right=True, lone=lone)

    def seems_singular(self, system: System, x: Vector, result: Result) -> Array:
        """On a regular matrix, only rounding stops MINRES."""
        had_time = cast(result.iterations, np.float32) > system.space.size(x)
        had_time |= is_status(result.status, Status.STAGNATED)
        return had_time & above_rounding(system, x, result)


@record
class _MinresSolver(Solver):
    has_coefficients: ClassVar[bool] = False

    def method(self, system: System, M: Product | None, extensions: Sequence[Extension]) -> Method:
        space = system.space
        probe = noise_like(system.b, space.axes, 0)
        A, M = balance(system.A, M, probe, space)
        return MinimalResidual(
            A, M, space, probe, A.power, lone=self.options.lone, extensions=extensions
        )

    def with_fallback(
        self,
        system: System,
        M: Product | None,
        stopping: Stopping,
        attempt: Callable[[Stopping], Outcome],
    ) -> tuple[Vector, Result]:
        hermitian, deferred = self.options.hermitian, self.options.deferred
        return solve_with_fallback(system, M, stopping, attempt, hermitian, deferred, _ByMinres())
