"""`cg` and `bicgstab` with the signatures and the results of `jax.scipy.sparse.linalg`.

Their callers get no status to read. So these continue wherever JAX's do, whatever the signs of A
and M, and give the last iterate at `maxiter`. They have the derivatives of `jaxcg.cg`.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import public_solver, warn_unless_zero
from jaxcg._jax.weak_types import typed_as_by_jax
from jaxcg._xla.packing import Packing
from jaxcg.core import tree
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.status import Status, is_status
from jaxcg.frontend import checks
from jaxcg.frontend.reporting import Reporting
from jaxcg.linear.autodiff.fallback import Fallback
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.bicgstab import BicgstabSolver
from jaxcg.linear.cg import CgSolver, cg_in_fallback
from jaxcg.linear.driver.arguments import Keywords, set_up
from jaxcg.linear.driver.hooks import Extension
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

    A and M may be positive or negative definite. If either is indefinite the iteration continues,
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
    return _solve("cg", _Cg, locals()), None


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
    return _solve("bicgstab", _Bicgstab, locals()), None


def _solve(name: str, kind: type[Solver], given: dict[str, Any]) -> Vector:
    """Solves with this `kind` of solver. `given` holds the arguments of the public function."""
    A, b, x0, tol, maxiter = (given[key] for key in ("A", "b", "x0", "tol", "maxiter"))
    checks.as_scalar(tol, "tol")  # An error from `set_up` would call it rtol.
    keywords = Keywords(
        name=f"jaxcg.compat.{name}", rtol=tol, atol=given["atol"], maxiter=maxiter, M=given["M"]
    )
    setup = set_up(A, b, x0, keywords)
    expected = (Status.CONVERGED,) if maxiter is None else (Status.CONVERGED, Status.MAX_ITERATIONS)
    reporting = _WarnOfBreakdown(keywords.name, successes=expected)
    options = dataclasses.replace(setup.forward.options, reporting=reporting, default_limit=False)
    solvers = kind.extending(setup.forward, options=options), kind.extending(setup.derivative)
    x, _ = implicit_solve(setup.A, setup.operands.b, *solvers)
    return typed_as_by_jax(setup.operands.narrow(x), b, functools.partial(_product_type, A), name)


def _product_type(A: Any, b: Vector) -> Vector:
    if is_matrix(A):
        return jax.eval_shape(lambda b: b * jnp.ones((), A.dtype), b)
    return jax.eval_shape(lambda b: A(b) if callable(A) else A @ b, b)


@dataclasses.dataclass(frozen=True)
class _WarnOfBreakdown(Reporting):
    """Warns only in eager calls, so that compiled programs need no callback."""

    def enforce(self, status: Array, x: Vector, info: Any) -> tuple[Vector, Any]:
        if not checks.is_traced(status) and status.is_fully_addressable:
            # A tolerance that rounding does not allow is no breakdown.
            eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(x))
            fine = np.isin(status, self.successes) | (np.asarray(info.residual_norm) <= eps**0.25)
            warn_unless_zero(self.name, np.where(fine, 0, status))
        return x, info


@record
class _RelativeResidual(Solver):
    """A solver whose `residual_norm` is relative to |b|, as `_WarnOfBreakdown` needs it."""

    def solve(
        self, system: System, packing: Packing, *extensions: Extension
    ) -> tuple[Vector, LinearInfo, tuple[Any, ...]]:
        x, info, states = super().solve(system, packing, *extensions)
        if self.options.is_derivative:  # Its residual is relative already.
            return x, info, states
        size = system.reference.norm
        relative = info.residual_norm / jnp.where(size == 0, 1, size)
        # A preconditioner that refuses traced values is zero. Do not return x0 as the answer.
        refused = is_status(info.status, Status.BAD_PRECONDITIONER) & (info.iterations == 0)
        x = tree.nan_where(refused, x)
        return x, dataclasses.replace(info, residual_norm=relative), states


@record
class _Cg(_RelativeResidual, CgSolver):
    fallback: ClassVar[Fallback] = CgSolver.fallback._replace(
        hermitian=functools.partial(cg_in_fallback, any_sign=True)
    )

    def method(self, system: System, M: Product | None, extensions: Sequence[Extension]) -> Any:
        method = super().method(system, M, extensions)
        return method._replace(any_sign=True, ignores_singularity=not self.options.is_derivative)


@record
class _Bicgstab(_RelativeResidual, BicgstabSolver):
    def method(self, system: System, M: Product | None, extensions: Sequence[Extension]) -> Any:
        method = super().method(system, M, extensions)
        return method._replace(keeps_best=self.options.is_derivative)
