"""`cg` and `bicgstab` with the signatures and the results of `jax.scipy.sparse.linalg`.

Their callers get no status to read. So these go on wherever JAX's do, whatever the signs of A
and M, and give the last iterate at `maxiter`. They have the derivatives of `jaxcg.cg`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import public_solver, warn_unless_zero
from jaxcg._jax.staging import evaluates_eagerly
from jaxcg._xla.packing import Packing
from jaxcg.core import tree
from jaxcg.core.dtypes import complex_dtype
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Space
from jaxcg.core.status import Status, is_status
from jaxcg.frontend import checks
from jaxcg.frontend.reporting import Reporting
from jaxcg.linear.autodiff.fallback import Remedy, solve_with_fallback
from jaxcg.linear.autodiff.least_squares import Result
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.bicgstab import _BicgstabSolver
from jaxcg.linear.driver.arguments import Keywords, set_up
from jaxcg.linear.driver.cycle import Method
from jaxcg.linear.driver.hooks import Extension
from jaxcg.linear.driver.recurrence import ConjugateGradients
from jaxcg.linear.driver.restarts import Outcome, Stopping
from jaxcg.linear.driver.solver import Solver
from jaxcg.linear.driver.system import System
from jaxcg.operators.products import Product, is_matrix

__all__ = ["bicgstab", "cg"]


@public_solver
def cg(
    A: Any,
    b: Vector,
    x0: Vector = None,
    *,
    tol: ArrayLike = 1e-5,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    M: Any = None,
) -> tuple[Vector, None]:
    """Solves A x = b for a Hermitian A, in place of `jax.scipy.sparse.linalg.cg`.

    A and M may be positive or negative definite. If either is indefinite the iteration goes on,
    and usually converges. Outside `jit` a breakdown warns. For a status, call `jaxcg.cg`.

    Args:
        A: A linear function, a dense or sparse matrix, or anything with `@`.
        b: A pytree of real or complex arrays, taken as one vector.
        x0: A start like `b`; zero by default.
        tol: It stops when |b - A x| is at most max(tol |b|, atol).
        atol: The absolute tolerance.
        maxiter: The iteration limit, at which x is the last iterate; ten times the size by default.
        M: An approximate inverse of A, in any form that A may have.

    Returns:
        The solution and None.

    >>> import jax.numpy as jnp
    >>> from jaxcg.compat import cg
    >>> x, _ = cg(-jnp.array([[4.0, 1.0], [1.0, 3.0]]), jnp.array([1.0, 2.0]))
    >>> [round(11 * entry) for entry in x.tolist()]
    [-1, -7]
    """
    return _solve("cg", _ForwardCg, _AnySignCg, A, b, x0, tol, atol, maxiter, M), None


@public_solver
def bicgstab(
    A: Any,
    b: Vector,
    x0: Vector = None,
    *,
    tol: ArrayLike = 1e-5,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    M: Any = None,
) -> tuple[Vector, None]:
    """Solves A x = b for any square A, in place of `jax.scipy.sparse.linalg.bicgstab`.

    The arguments and results are those of `compat.cg`. It restarts after a breakdown, and outside
    `jit` warns if that does not help. For a status, call `jaxcg.bicgstab`.

    >>> import jax.numpy as jnp
    >>> from jaxcg.compat import bicgstab
    >>> x, _ = bicgstab(jnp.array([[2.0, 1.0], [0.0, 1.0]]), jnp.array([4.0, 2.0]))
    >>> [round(entry) for entry in x.tolist()]
    [1, 2]
    """
    solvers = _ForwardBicgstab, _BicgstabSolver
    return _solve("bicgstab", *solvers, A, b, x0, tol, atol, maxiter, M), None


def _solve(
    name: str,
    forward: type[Solver],
    derivative: type[Solver],
    A: Any,
    b: Vector,
    x0: Vector,
    tol: ArrayLike,
    atol: ArrayLike,
    maxiter: ArrayLike | None,
    M: Any,
) -> Vector:
    checks.as_scalar(tol, "tol")  # `set_up` would call it rtol.
    keywords = Keywords(
        name=f"jaxcg.compat.{name}",
        rtol=tol,
        atol=atol,
        maxiter=maxiter,
        M=M,
        history=False,
        callback=None,
        on_failure="report",
        axis_name=None,
    )
    setup = set_up(A, b, x0, keywords)
    expected = (Status.CONVERGED,) if maxiter is None else (Status.CONVERGED, Status.MAX_ITERATIONS)
    reporting = _WarnOfBreakdown(keywords.name, successes=expected)
    options = dataclasses.replace(setup.forward.options, reporting=reporting, default_limit=False)
    solvers = (
        forward.extending(setup.forward, options=options),
        derivative.extending(setup.derivative),
    )
    x, _ = implicit_solve(setup.A, setup.operands.b, *solvers)
    can_stay_weak = name == "bicgstab" or jax.__version_info__ >= (0, 12)
    return _typed_as_by_jax(setup.operands.narrow(x), A, b, can_stay_weak)


def _typed_as_by_jax(x: Vector, A: Any, b: Vector, can_stay_weak: bool) -> Vector:
    """Where b is weakly typed, as a Python number is, x takes the dtype that A gives it.

    Under `jit` JAX leaves such an x weak. Outside it does so only if nothing in the system has
    a strong type, and in `cg` only from jax 0.12 on.
    """
    if not any(map(_is_weak, jax.tree.leaves(b))):
        return x
    if is_matrix(A):
        image = jax.eval_shape(lambda b: b * jnp.ones((), A.dtype), b)
    else:
        image = jax.eval_shape(lambda b: A(b) if callable(A) else A @ b, b)
    stays_weak = not evaluates_eagerly() or (
        can_stay_weak and all(map(_is_weak, jax.tree.leaves(image)))
    )

    def retyped(leaf: Array, given: Any, product: Any) -> Array:
        if not _is_weak(given) or not jnp.issubdtype(product.dtype, jnp.inexact):
            return leaf
        dtype = complex_dtype(product.dtype) if jnp.iscomplexobj(leaf) else product.dtype
        weak = stays_weak and dtype == leaf.dtype
        return lax.convert_element_type_p.bind(leaf, new_dtype=dtype, weak_type=weak, sharding=None)

    return jax.tree.map(retyped, x, b, image)


def _is_weak(x: Any) -> bool:
    return type(x) in (float, complex) or getattr(x, "weak_type", False)


@dataclasses.dataclass(frozen=True)
class _WarnOfBreakdown(Reporting):
    """Warns where the host sees the status anyway, so that programs hold no callback."""

    def enforce(self, status: Array, x: Vector, info: Any) -> tuple[Vector, Any]:
        if not checks.is_traced(status) and status.is_fully_addressable:
            # A tolerance that rounding does not allow is no breakdown.
            eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(x))
            fine = np.isin(status, self.successes) | (np.asarray(info.residual_norm) <= eps**0.25)
            warn_unless_zero(self.name, np.where(fine, 0, status))
        return x, info


@record
class _RelativeResidual(Solver):
    """Its `residual_norm` is relative to |b|, as only `_WarnOfBreakdown` reads it."""

    def solve(
        self, system: System, packing: Packing, *extensions: Extension
    ) -> tuple[Vector, LinearInfo, tuple[Any, ...]]:
        x, info, states = super().solve(system, packing, *extensions)
        size = system.reference.norm
        relative = info.residual_norm / jnp.where(size == 0, 1, size)
        # A preconditioner that refuses traced values is zero. The start would pass for an answer.
        refused = is_status(info.status, Status.BAD_PRECONDITIONER) & (info.iterations == 0)
        x = tree.nan_where(refused, x)
        return x, dataclasses.replace(info, residual_norm=relative), states


class _AnySignRemedy(Remedy):
    def method(
        self, A: Product, M: Product | None, space: Space, probe: Vector, unbatched: bool
    ) -> Method:
        return ConjugateGradients(A, None, space, metric=M, unbatched=unbatched, any_sign=True)


@record
class _AnySignCg(Solver):
    def method(self, system: System, M: Product | None, extensions: Sequence[Extension]) -> Method:
        space, unbatched = system.space, self.options.unbatched
        return ConjugateGradients(
            system.A, M, space, extensions, unbatched=unbatched, any_sign=True
        )

    def with_fallback(
        self,
        system: System,
        M: Product | None,
        stopping: Stopping,
        attempt: Callable[[Stopping], Outcome],
    ) -> tuple[Vector, Result]:
        hermitian, deferred = self.options.hermitian, self.options.deferred
        remedy = _AnySignRemedy()
        return solve_with_fallback(system, M, stopping, attempt, hermitian, deferred, remedy)


@record
class _ForwardCg(_RelativeResidual, _AnySignCg):
    def method(self, system: System, M: Product | None, extensions: Sequence[Extension]) -> Method:
        method: Any = super().method(system, M, extensions)
        return method._replace(persists=True)


@record
class _ForwardBicgstab(_RelativeResidual, _BicgstabSolver):
    def method(self, system: System, M: Product | None, extensions: Sequence[Extension]) -> Method:
        method: Any = super().method(system, M, extensions)
        return method._replace(keeps_best=False)
