"""`jaxcg.gauss_newton_cg`."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcg.core import broadcasts, checks, tree
from jaxcg.core.dtypes import cast_like, widen
from jaxcg.core.eager import public_solver
from jaxcg.core.host import Callback
from jaxcg.core.info import MinimizeInfo
from jaxcg.core.records import Vector
from jaxcg.core.staging import stage
from jaxcg.minimize.engine import driver
from jaxcg.minimize.engine.evaluation import Curvature, Evaluation
from jaxcg.minimize.engine.problem import Problem
from jaxcg.minimize.gauss_newton.levenberg_marquardt import LevenbergMarquardt
from jaxcg.minimize.gauss_newton.losses import LOSSES, RobustLoss
from jaxcg.minimize.search.line_searches import Backtracking
from jaxcg.operators import curvature
from jaxcg.operators.products import conform, stage_product


@public_solver
def gauss_newton_cg(
    residual: Callable[..., Any],
    x0: Vector,
    args: tuple[Any, ...] = (),
    *,
    gtol: ArrayLike | None = None,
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
    stop: driver.Stop | None = None,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
) -> tuple[Vector, MinimizeInfo]:
    """Minimises half the squared norm of `residual(x, *args)`, a pytree of arrays.

    It takes damped Gauss-Newton steps, by products with the Jacobian and its transpose.
    Each variable is scaled by an estimate of its column of the Jacobian, so units do not
    matter. Derivatives use the full Hessian, and `covariance` gives error bars.
    The other arguments are those of `newton_cg`.

    Args:
        loss: "linear" for least squares. "huber", "soft_l1", "cauchy" and "arctan" give
            outliers ever less weight, as in SciPy's `least_squares`.
        f_scale: The size of a residual beyond which a robust loss takes it for an outlier.
            It may be traced, and derivatives reach it.

    >>> import jax.numpy as jnp, jaxcg
    >>> t = jnp.linspace(0, 1, 10)
    >>> misfit = lambda p, y: p[0] * jnp.exp(p[1] * t) - y
    >>> p, info = jaxcg.gauss_newton_cg(misfit, jnp.ones(2), args=(3 * jnp.exp(-2 * t),))
    >>> [round(entry, 3) for entry in p.tolist()]
    [3.0, -2.0]
    """
    checks.check_choice(loss, "loss", LOSSES)
    rho, scale = LOSSES[loss], _as_scale(f_scale)
    robust = rho and RobustLoss(rho, scale)
    keywords = driver.Keywords(
        gtol=gtol,
        stop=stop,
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
    settings = driver.check(
        "jaxcg.gauss_newton_cg", residual, "residual", x0, args, keywords, robust and scale
    )
    problem, squares = settings.problem, _Squares(settings.problem, robust)
    method = driver.Method(
        objective=problem.objective(squares.value),
        evaluate=squares.evaluate,
        rule=LevenbergMarquardt(),
        search=Backtracking(),
        M_at=problem.preconditioner(M, M_at),
    )
    return driver.solve(settings, method)


def _as_scale(f_scale: Any) -> Array:
    scale = checks.as_real(f_scale, "f_scale")
    if not checks.is_traced(scale) and not 0 < scale < np.inf:
        raise ValueError(f"f_scale must be positive and finite, got {f_scale}.")
    scale = checks.as_inexact(scale, "f_scale")
    return tree.nan_where(scale <= 0, scale)


@dataclasses.dataclass
class _Squares:
    problem: Problem
    loss: RobustLoss | None

    def __post_init__(self) -> None:
        types = jax.tree.leaves(self.problem.function.output_types[0])
        if not types or not all(jnp.issubdtype(r.dtype, jnp.inexact) for r in types):
            raise TypeError(f"residual must return real or complex arrays, got {types}.")

    def residual(self, x: Vector) -> tuple[Vector, Any]:
        r, aux = self.problem.function(x)
        return widen(r), aux

    def value(self, x: Vector) -> tuple[Array, Any]:
        r, aux = self.residual(x)
        return self._value_of(r), aux

    def _value_of(self, r: Vector) -> Array:
        if self.loss is None:
            return self.problem.space.inner(r, r) / 2
        terms = jax.tree.map(self.loss.terms, r)
        ones = broadcasts.hidden(jax.tree.map(jnp.ones_like, terms))
        return self.problem.space.inner(ones, terms) / 2

    def evaluate(self, x: Vector) -> Evaluation:
        r, forward, backward, aux = curvature.jacobian(self.residual, x)
        pulls, weights = r, None
        if self.loss is not None:
            leaves, structure = jax.tree.flatten(r)
            first, second = zip(*map(self.loss.weights, leaves), strict=True)
            pulls = tree.multiply(jax.tree.unflatten(structure, first), r)
            weights = cast_like(jax.tree.unflatten(structure, map(jnp.sqrt, second)), r)

        def weighted(u: Vector) -> Vector:
            return u if weights is None else tree.multiply(weights, u)

        pull_back = stage(lambda u: conform(backward(u), x), r)
        model = Curvature(
            product=stage_product(lambda v: backward(weighted(weighted(forward(v)))), x),
            residual=r,
            pull_back=stage(lambda u: pull_back(weighted(u)), r),
            weights=weights,
        )
        return Evaluation(self._value_of(r), pull_back(pulls), aux, model)
