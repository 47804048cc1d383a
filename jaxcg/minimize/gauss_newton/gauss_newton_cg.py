"""`jaxcg.gauss_newton_cg`."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg.core.dtypes import widen
from jaxcg.core.eager import public_solver
from jaxcg.core.host import Callback
from jaxcg.core.info import MinimizeInfo
from jaxcg.core.records import Vector
from jaxcg.core.staging import stage
from jaxcg.minimize.engine import driver
from jaxcg.minimize.engine.evaluation import Curvature, Evaluation
from jaxcg.minimize.engine.problem import Problem
from jaxcg.minimize.gauss_newton.levenberg_marquardt import LevenbergMarquardt
from jaxcg.minimize.search.line_searches import Backtracking
from jaxcg.operators import curvature
from jaxcg.operators.products import conform, stage_product


@public_solver
def gauss_newton_cg(
    residual: Callable[..., Any],
    x0: Vector,
    args: tuple[Any, ...] = (),
    *,
    gtol: ArrayLike = 1e-5,
    maxiter: ArrayLike | None = None,
    max_evaluations: ArrayLike | None = None,
    bounds: tuple[Any, Any] | None = None,
    M: Any = None,
    M_at: Callable[..., Any] | None = None,
    has_aux: bool = False,
    history: bool | str = False,
    callback: Callback | None = None,
    adjoint: Mapping[str, Any] | None = None,
    on_failure: str = "report",
    axis_name: Hashable | None = None,
) -> tuple[Vector, MinimizeInfo]:
    """Minimises half the squared norm of `residual(x, *args)`, a pytree of arrays.

    It takes damped Gauss-Newton steps, by products with the Jacobian and its transpose.
    Each variable is scaled by an estimate of its column of the Jacobian, so units do not
    matter to the steps. They do to the gradient: `gtol=0` fits as far as the arithmetic
    goes, and then reports `STAGNATED`.
    Arguments are as for `newton_cg`, and derivatives use the full Hessian.

    >>> import jax.numpy as jnp, jaxcg
    >>> t = jnp.linspace(0, 1, 10)
    >>> misfit = lambda p, y: p[0] * jnp.exp(p[1] * t) - y
    >>> p, info = jaxcg.gauss_newton_cg(misfit, jnp.ones(2), args=(3 * jnp.exp(-2 * t),))
    >>> [round(entry, 3) for entry in p.tolist()]
    [3.0, -2.0]
    """
    keywords = driver.Keywords(
        gtol=gtol,
        maxiter=maxiter,
        max_evaluations=max_evaluations,
        bounds=bounds,
        has_aux=has_aux,
        history=history,
        callback=callback,
        adjoint=adjoint,
        on_failure=on_failure,
        axis_name=axis_name,
    )
    settings = driver.check("jaxcg.gauss_newton_cg", residual, "residual", x0, args, keywords)
    problem, squares = settings.problem, _Squares(settings.problem)
    method = driver.Method(
        objective=problem.objective(squares.value),
        evaluate=squares.evaluate,
        rule=LevenbergMarquardt(),
        search=Backtracking(),
        M_at=problem.preconditioner(M, M_at),
    )
    return driver.solve(settings, method)


@dataclasses.dataclass
class _Squares:
    problem: Problem

    def __post_init__(self) -> None:
        types = jax.tree.leaves(self.problem.function.output_types[0])
        if not types or not all(jnp.issubdtype(r.dtype, jnp.inexact) for r in types):
            raise TypeError(f"residual must return real or complex arrays, got {types}.")

    def residual(self, x: Vector) -> tuple[Vector, Any]:
        r, aux = self.problem.function(x)
        return widen(r), aux

    def value(self, x: Vector) -> tuple[Array, Any]:
        r, aux = self.residual(x)
        return self.problem.space.inner(r, r) / 2, aux

    def evaluate(self, x: Vector) -> Evaluation:
        r, forward, backward, aux = curvature.jacobian(self.residual, x)
        pull_back = stage(lambda u: conform(backward(u), x), r)
        normal = stage_product(lambda v: backward(forward(v)), x)
        return Evaluation(
            value=self.problem.space.inner(r, r) / 2,
            gradient=pull_back(r),
            aux=aux,
            curvature=Curvature(product=normal, residual=r, pull_back=pull_back),
        )
