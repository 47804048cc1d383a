"""`jaxcg.nonlinear_cg`."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcg.core import checks
from jaxcg.core.dtypes import cast, is_complex, scalar_dtype
from jaxcg.core.eager import public_solver
from jaxcg.core.host import Callback
from jaxcg.core.info import MinimizeInfo
from jaxcg.core.records import Vector
from jaxcg.core.sharding import axes_of, vary
from jaxcg.core.staging import Staged, stage
from jaxcg.minimize.engine import driver
from jaxcg.minimize.engine.limited_memory import LimitedMemory
from jaxcg.minimize.engine.method import DirectionRule
from jaxcg.minimize.engine.problem import Problem
from jaxcg.minimize.nonlinear.beta import RULES, Inners
from jaxcg.minimize.nonlinear.two_term import Restart, TwoTerm
from jaxcg.minimize.search.line_searches import SEARCHES


@public_solver
def nonlinear_cg(
    fun: Callable[..., Any],
    x0: Vector,
    args: tuple[Any, ...] = (),
    *,
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    max_evaluations: ArrayLike | None = None,
    bounds: tuple[Any, Any] | None = None,
    beta: str | Callable[[Any], ArrayLike] = "hager_zhang",
    line_search: str = "hager_zhang",
    restart: int | Mapping[str, Any] | None = None,
    memory: int = 0,
    M: Any = None,
    has_aux: bool = False,
    history: bool | str = False,
    callback: Callback | None = None,
    adjoint: Mapping[str, Any] | None = None,
    on_failure: str = "report",
    axis_name: Hashable | None = None,
    stop: driver.Stop | None = None,
) -> tuple[Vector, MinimizeInfo]:
    """Minimises `fun(x, *args)` by nonlinear conjugate gradients.

    x, `info.value` and `info.aux` are differentiated implicitly, in `args` and in what `fun`
    closes over.

    Args:
        fun: Returns a real scalar, or with `has_aux` that and any pytree of arrays.
        x0: The start, a pytree of real or complex arrays.
        gtol: By default it converges when x is estimated to be right to about six digits, or
            as right as rounding allows, in whatever units. With a number, it converges when no
            gradient entry exceeds that in size. It may be traced, as may `maxiter`.
        maxiter: The iteration limit; 10,000 by default.
        max_evaluations: A cap on `info.evaluations`. Reaching it is `MAX_ITERATIONS`.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree like `x0` or a prefix of it.
            `fun` is evaluated only within them, and a `gtol` is on `clip(x - g) - x`.
            They may be traced, and derivatives reach them.
        beta: "hager_zhang", "fletcher_reeves", "polak_ribiere", "polak_ribiere_plus",
            "hestenes_stiefel", "dai_yuan", or a function of the inner products `g_g`,
            `old_g_g`, `g_y`, `y_y`, `d_g`, `d_y` and `d_d`, as `lambda p: p.g_y / p.d_y`.
        line_search: "hager_zhang", "strong_wolfe", "armijo" or "golden_section".
        restart: When to drop the last direction, as is always done if the new one does not
            descend. A dict with any of "every" (iterations), "min_beta" and "powell" (the
            overlap of two gradients, such as 0.2), where None means never; or just "every".
        memory: Precondition with this many last steps, at two vectors each. That makes the
            direction conjugate already, so `beta` plays no part, nor any restart but "every".
        M: An approximate inverse of the Hessian, in any form that `cg` takes.
        history, callback, adjoint, on_failure, axis_name: As for `cg`.
        stop: A traced function from a `Progress` to a boolean, tested after each iteration.
            True ends the run with the status `STOPPED`, as in `lambda p: p.value < 0.1`.

    >>> import jax.numpy as jnp, jaxcg
    >>> rosenbrock = lambda x, a: (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
    >>> x, info = jaxcg.nonlinear_cg(rosenbrock, jnp.zeros(2), args=(2.0,))
    >>> [round(entry, 1) for entry in x.tolist()], bool(info.converged)
    ([2.0, 4.0], True)
    """
    checks.check_choice(line_search, "line_search", SEARCHES)
    memory = checks.as_count(memory, "memory")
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
    settings = driver.check("jaxcg.nonlinear_cg", fun, "fun", x0, args, keywords)
    problem = settings.problem
    objective, M_at = problem.scalar_objective(), problem.preconditioner(M, None)
    restarts = _restart(restart, beta, memory, problem)
    rule: DirectionRule = TwoTerm(beta=_staged_beta(beta, problem), restart=restarts)
    if memory:
        rule = LimitedMemory(restart_every=restarts.every, size=memory)
    method = driver.Method(
        objective=objective,
        evaluate=objective.first_order,
        rule=rule,
        # A change of face spoils the conjugacy that an exact search would buy the memory.
        search=SEARCHES[line_search](exact_on_parabolas=not (memory and settings.box)),
        M_at=M_at,
        fixed_M=True,
    )
    return driver.solve(settings, method)


def _staged_beta(beta: Any, problem: Problem) -> Staged:
    if not callable(beta):
        checks.check_choice(beta, "beta", RULES)
    rule = beta if callable(beta) else RULES[beta]
    zero = jnp.zeros((), scalar_dtype(problem.start))
    zero = vary(zero, axes_of(problem.start) - set(problem.space.axes))

    def checked(inners: Inners) -> Array:
        value = checks.as_inexact(rule(inners), "What beta returns")
        if value.shape or is_complex(value):
            raise TypeError(f"beta must return one real scalar, got {jax.typeof(value)}.")
        return cast(value, zero.dtype)

    return stage(checked, Inners(*[zero] * len(Inners._fields)))


def _restart(restart: Any, beta: Any, memory: int, problem: Problem) -> Restart:
    if restart is not None and np.ndim(restart) == 0 and not isinstance(restart, Mapping | str):
        restart = {"every": restart}
    # These two rules jam after a short step, where the others restart by themselves.
    jams = isinstance(beta, str) and beta in ("fletcher_reeves", "dai_yuan")
    every = (100 if memory else 6) * problem.space.size(problem.start)
    given = {"every": every, "min_beta": None, "powell": 0.2 if jams else None}
    given |= checks.as_options(restart, "restart", Restart._fields)
    dtype = scalar_dtype(problem.start)
    min_beta = -np.inf if given["min_beta"] is None else given["min_beta"]
    powell = np.inf if given["powell"] is None else given["powell"]
    return Restart(
        every=checks.as_limit(given["every"], "restart['every']", checks.MOST_ITERATIONS),
        min_beta=checks.as_real(min_beta, "restart['min_beta']").astype(dtype),
        powell=checks.as_tolerance(powell, "restart['powell']", dtype),
    )
