"""`jaxcg.cg` as a lineax solver, and so one for optimistix and diffrax."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._jax.loops import cond_any_lane
from jaxcg.core import tree
from jaxcg.core.dtypes import widen
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.core.status import Status, first_status, is_status
from jaxcg.frontend import checks
from jaxcg.frontend.checks import needs_extra
from jaxcg.linear.autodiff.fallback import above_rounding
from jaxcg.linear.cg import cg
from jaxcg.linear.driver.arguments import DEFAULT_RTOL
from jaxcg.linear.driver.system import System
from jaxcg.operators.products import Product, as_product

with needs_extra("lineax", "lineax"):
    import equinox
    import lineax

__all__ = ["CG"]

_LARGEST_ROUNDING = 0.05  # The largest relative residual that may count as rounding error.


class CG(lineax.AbstractLinearSolver):
    """Takes the place of `lineax.CG`, for operators tagged positive or negative semidefinite.

    It reads the options "preconditioner" (positive definite, whatever the operator's sign)
    and "y0". lineax runs derivative solves with these same settings, so leave `atol` at
    zero if tangents may be small. With both tolerances zero, `max_steps` is a fixed budget,
    and using it up is a success. So is an answer as good as rounding allows.

    >>> import jax.numpy as jnp, lineax
    >>> from jaxcg.interop.lineax import CG
    >>> A = lineax.MatrixLinearOperator(2 * jnp.eye(2), lineax.positive_semidefinite_tag)
    >>> lineax.linear_solve(A, jnp.array([2.0, 4.0]), CG(rtol=1e-6)).value.tolist()
    [1.0, 2.0]
    """

    rtol: float = DEFAULT_RTOL
    atol: float = 0.0
    max_steps: int | None = equinox.field(default=None, kw_only=True)
    reorthogonalize: int = equinox.field(default=0, kw_only=True, static=True)

    def __check_init__(self) -> None:
        for name in ("rtol", "atol"):
            if isinstance(tolerance := getattr(self, name), int | float):
                checks.as_scalar(tolerance, name)

    def init(self, operator: Any, options: dict[str, Any]) -> Any:
        if not (
            lineax.is_positive_semidefinite(operator) or lineax.is_negative_semidefinite(operator)
        ):
            raise ValueError("CG needs an operator tagged as positive or negative semidefinite.")
        return lineax.linearise(operator)

    def compute(self, state: Any, vector: Vector, options: dict[str, Any]) -> tuple[Any, Any, Any]:
        sign = 1 if lineax.is_positive_semidefinite(state) else -1
        preconditioner = options.get("preconditioner")
        if preconditioner is not None and not hasattr(preconditioner, "mv"):
            raise ValueError("The preconditioner must be a lineax linear operator.")

        def A(v: Vector) -> Vector:
            return tree.scale(sign, state.mv(v))

        b = tree.scale(sign, vector)
        x, info = cg(
            A,
            b,
            options.get("y0"),
            rtol=self.rtol,
            atol=self.atol,
            maxiter=self.max_steps,
            M=None if preconditioner is None else preconditioner.mv,
            reorthogonalize=self.reorthogonalize,
        )
        stats = {
            "num_steps": info.iterations,
            "max_steps": self.max_steps,
            "residual_norm": info.residual_norm,
        }
        return x, self._result(_accepting_rounding(A, b, x, info)), stats

    def _result(self, status: Array) -> Any:
        results = lineax.RESULTS
        equivalents = {
            Status.CONVERGED: results.successful,
            Status.MAX_ITERATIONS: results.max_steps_reached,
            Status.STAGNATED: results.singular,  # `stagnation` would advise options of GMRES.
            Status.NONFINITE: results.nonfinite_input,
        }
        if self.max_steps is None:  # As lineax reads a solve that outlasts the default limit.
            equivalents[Status.MAX_ITERATIONS] = results.singular
        else:
            budgeted = jnp.logical_and(self.rtol == 0, self.atol == 0)
            for end in (Status.MAX_ITERATIONS, Status.STAGNATED):
                equivalents[end] = results.where(budgeted, results.successful, equivalents[end])
        result = results.breakdown
        for code, equivalent in equivalents.items():
            result = results.where(is_status(status, code), equivalent, result)
        return result

    def transpose(self, state: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return state.transpose(), _mapped(lambda M: M.transpose(), options)

    def conj(self, state: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return lineax.conj(state), _mapped(lineax.conj, options)

    def assume_full_rank(self) -> bool:
        return True


def _accepting_rounding(A: Product, b: Vector, x: Vector, info: LinearInfo) -> Array:
    """The status, with CONVERGED for an x whose residual only rounding keeps above the tolerance.

    lineax raises an error at any failure, and its own CG never recomputes the residual.
    """
    dtypes = tuple(leaf.dtype for leaf in jax.tree.leaves(x))
    system = System(as_product(A, "A", x), widen(b), Space(), dtypes)
    result = LinearInfo(info.status, info.iterations, info.residual_norm / system.reference.norm)
    short = is_status(info.status, Status.STAGNATED) | is_status(info.status, Status.MAX_ITERATIONS)

    def accept(status: Array) -> Array:
        at_rounding = ~above_rounding(system, widen(x), result)
        return first_status((at_rounding, Status.CONVERGED), otherwise=status)

    # Rounding also explains the residual of an x that has run far into a null space.
    return cond_any_lane(short & (result.residual_norm < _LARGEST_ROUNDING), accept, info.status)


def _mapped(change: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The options of a related solve, to which the start does not carry over."""
    preconditioner = options.get("preconditioner")
    return {} if preconditioner is None else {"preconditioner": change(preconditioner)}
