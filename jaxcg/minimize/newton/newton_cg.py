"""`jaxcg.newton_cg`."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

from jax.typing import ArrayLike

from jaxcg.core import checks
from jaxcg.core.eager import public_solver
from jaxcg.core.host import Callback
from jaxcg.core.info import MinimizeInfo
from jaxcg.core.records import Vector
from jaxcg.minimize.engine import driver
from jaxcg.minimize.engine.evaluation import Curvature, Evaluation
from jaxcg.minimize.newton.secant_steps import with_secant_steps
from jaxcg.minimize.newton.trust_region import Newton
from jaxcg.minimize.search.line_searches import SEARCHES, Backtracking


@public_solver
def newton_cg(
    fun: Callable[..., Any],
    x0: Vector,
    args: tuple[Any, ...] = (),
    *,
    method: str = "trust_region",
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    max_evaluations: ArrayLike | None = None,
    bounds: tuple[Any, Any] | None = None,
    line_search: str = "hager_zhang",
    M: Any = None,
    M_at: Callable[..., Any] | None = None,
    hessp: Callable[..., Vector] | None = None,
    has_aux: bool = False,
    history: bool | str = False,
    callback: Callback | None = None,
    adjoint: Mapping[str, Any] | None = None,
    on_failure: str = "report",
    axis_name: Hashable | None = None,
    stop: driver.Stop | None = None,
) -> tuple[Vector, MinimizeInfo]:
    """Minimises `fun(x, *args)` by Newton steps, each found by truncated CG.

    The Hessian is never formed, and negative curvature is followed downhill. The test for
    a minimum, the derivatives and the other arguments are those of `nonlinear_cg`.

    Args:
        method: "trust_region" or "line_search".
        line_search: The search that the second method uses.
        M: A fixed approximate inverse of the Hessian. The trust region is in its norm.
        M_at: In place of M, `M_at(x, *args)` returns one for each iterate.
        hessp: `hessp(x, v, *args)` replaces the Hessian's product in the steps, and may be
            approximate. Derivatives of the result use the true Hessian.

    >>> import jax.numpy as jnp, jaxcg
    >>> x, info = jaxcg.newton_cg(lambda x: jnp.sum(jnp.cos(x)), jnp.array([0.1, 0.1]))
    >>> round(float(info.value), 4), bool(info.converged)
    (-2.0, True)
    """
    checks.check_choice(method, "method", ("trust_region", "line_search"))
    checks.check_choice(line_search, "line_search", SEARCHES)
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
    settings = driver.check("jaxcg.newton_cg", fun, "fun", x0, args, keywords)
    problem = settings.problem
    objective, preconditioner = problem.scalar_objective(), problem.preconditioner(M, M_at)
    if hessp is not None:
        checks.check_function(hessp, "hessp")

    def evaluate(x: Vector) -> Evaluation:
        if hessp is None:
            return objective.second_order(x)
        product = problem.product(lambda v: hessp(problem.narrow(x), v, *problem.args), "hessp")
        return objective.first_order(x)._replace(curvature=Curvature(product))

    trust_region = method == "trust_region"
    rule = Newton(trust_region=trust_region, automatic_hessian=hessp is None)
    newton = driver.Method(
        objective=objective,
        evaluate=evaluate,
        rule=with_secant_steps(rule, problem.space.size(problem.start)),
        search=Backtracking() if trust_region else SEARCHES[line_search](),
        M_at=preconditioner,
    )
    return driver.solve(settings, newton)
