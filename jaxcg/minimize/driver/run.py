"""What every minimiser does around its method: check, run, enforce and differentiate."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._jax.callbacks import Callback
from jaxcg._jax.devices import call_with_layouts
from jaxcg._jax.jaxprs import has_checks
from jaxcg._jax.staging import Staged, stage
from jaxcg.core.dtypes import epsilon, scalar_dtype, working_dtype
from jaxcg.core.info import MinimizeInfo, Progress
from jaxcg.core.records import Vector
from jaxcg.core.sharding import axes_of, vary
from jaxcg.core.space import Space
from jaxcg.core.status import Status, is_status
from jaxcg.frontend import checks
from jaxcg.frontend.reporting import Reporting
from jaxcg.linear.cg import CgSolver
from jaxcg.linear.driver.arguments import ADJOINT_KEYS, assumes_definite
from jaxcg.linear.driver.solver import Options, Solver
from jaxcg.minimize.autodiff import HessianSolve, with_derivative
from jaxcg.minimize.bounds.arguments import as_box, shaped_as
from jaxcg.minimize.bounds.box import ActiveSet, Box
from jaxcg.minimize.driver.arguments import Problem
from jaxcg.minimize.driver.collectives import least_over, on_any_device
from jaxcg.minimize.driver.loop import Minimum, Run, minimize
from jaxcg.minimize.driver.method import DirectionRule, StepLength
from jaxcg.minimize.driver.objective import Evaluation, Objective

DEFAULT_MAXITER = 10_000

Stop = Callable[[Progress], Any]


class Keywords(NamedTuple):
    """Those that all minimisers share, as the user gave them."""

    gtol: Any
    stop: Stop | None
    maxiter: Any
    max_evaluations: Any
    bounds: Any
    has_aux: bool
    history: bool | str
    callback: Callback | None
    adjoint: Mapping[str, Any] | None
    on_failure: str
    axis_name: Hashable | None


class Settings(NamedTuple):
    """The arguments that all minimisers share, checked."""

    problem: Problem
    gtol: Any
    stop: Stop | None
    maxiter: Any
    max_evaluations: Any
    box: Box | None
    reporting: Reporting
    adjoint: Mapping[str, Any]


class Method(NamedTuple):
    """What sets one minimiser apart from another."""

    objective: Objective
    evaluate: Callable[[Vector], Evaluation]
    rule: DirectionRule
    search: StepLength
    M_at: Staged | None  # From a point to its preconditioner.
    fixed_M: bool = False  # Set it up once, at the start.


def check(
    name: str, fun: Any, fun_name: str, x0: Vector, args: Any, keywords: Keywords, data: Any = None
) -> Settings:
    """`data` are further arrays on which the objective depends."""
    x0 = checks.as_vector(x0, "x0")
    gtol = keywords.gtol
    if gtol is not None:
        gtol = checks.as_tolerance(gtol, "gtol", scalar_dtype(x0))
    maxiter = checks.as_limit(keywords.maxiter, "maxiter", DEFAULT_MAXITER)
    space = Space.over(keywords.axis_name)
    budget, box = _as_budget(keywords.max_evaluations), as_box(keywords.bounds, x0)
    limits = gtol, maxiter, budget, box, data
    problem = Problem.of(fun, fun_name, x0, args, keywords.has_aux, space, limits)
    reporting = Reporting.of(
        name,
        keywords.history,
        keywords.callback,
        keywords.on_failure,
        maxiter,
        DEFAULT_MAXITER,
        successes=(Status.CONVERGED, Status.STOPPED),
    )
    return Settings(
        problem=problem,
        gtol=None if gtol is None else least_over(problem.sharing, gtol),
        stop=keywords.stop,
        maxiter=least_over(problem.sharing, maxiter),
        max_evaluations=None if budget is None else least_over(problem.sharing, budget),
        box=box and shaped_as(box, problem.start, problem.sharing),
        reporting=reporting,
        adjoint=checks.as_options(keywords.adjoint, "adjoint", ADJOINT_KEYS),
    )


def _as_budget(max_evaluations: Any) -> Any:
    if max_evaluations is None:
        return None
    budget = checks.as_limit(max_evaluations, "max_evaluations", 0)
    if not checks.is_traced(budget) and budget < 1:
        raise ValueError(f"max_evaluations must be at least 1, for the start; got {budget}.")
    return budget


def _staged_stop(stop: Stop, problem: Problem, value_dtype: Any) -> Staged:
    checks.check_function(stop, "stop")
    start, space = problem.start, problem.space
    own_axes = axes_of(start) - set(space.axes)

    def asks(iteration: Any, x: Vector, tolerance: Any, value: Any, grad_norm: Any) -> Array:
        progress = Progress(iteration, (), problem.narrow(x), tolerance, None, value, grad_norm)
        try:
            answer = stop(progress)
        except jax.errors.ConcretizationTypeError as error:
            raise TypeError(
                "stop is traced, so it cannot turn an array into a Python value. Write & and | "
                "for `and` and `or`, and jnp.where for `if`."
            ) from error
        if (
            not isinstance(answer, bool | np.bool_ | Array)
            or jnp.shape(answer)
            or jnp.result_type(answer).kind != "b"
        ):
            raise TypeError(f"stop must return one boolean, got {answer!r}.")
        # All that share one x must stop together.
        sharing = {*space.axes, *problem.sharing, *(axes_of(jnp.asarray(answer)) - own_axes)}
        return on_any_device(jnp.asarray(answer), tuple(sorted(sharing, key=str)))

    dtype = scalar_dtype(start)
    types = jnp.int32, dtype, working_dtype(value_dtype), dtype
    iteration, *figures = (vary(jnp.zeros((), kind), own_axes) for kind in types)
    return stage(asks, iteration, start, *figures)


def solve(settings: Settings, method: Method) -> tuple[Vector, MinimizeInfo]:
    problem, reporting, M_at = settings.problem, settings.reporting, method.M_at
    evaluate = stage(method.evaluate, problem.start)
    stop = None
    if settings.stop is not None:
        stop = _staged_stop(settings.stop, problem, evaluate.output_types.value.dtype)
    run = Run(
        evaluate=evaluate,
        M=M_at(problem.start) if M_at and method.fixed_M else None,
        M_at=None if method.fixed_M else M_at,
        rule=method.rule,
        start=problem.start,
        gtol=settings.gtol,
        stop=stop,
        maxiter=settings.maxiter,
        max_evaluations=settings.max_evaluations,
        box=settings.box,
        search=method.search,
        reporting=reporting,
        space=problem.space,
        lockstep=problem.lockstep_axes(evaluate, stop),
    )
    run = _without_derivative(run)
    found = _run_loop(run)
    x, info = reporting.enforce(found.info.status, found.x, found.info)

    if "M" in settings.adjoint:
        M_at = problem.preconditioner(settings.adjoint["M"], None, "adjoint['M']")
    solver = _derivative_solver(settings)
    if checks.is_traced((method.objective, settings.box)):
        broken = is_status(info.status, Status.NONFINITE)
        if run.box:
            broken |= is_status(info.status, Status.INFEASIBLE)
        stopped = is_status(info.status, Status.STOPPED)
        cut_short = stopped | is_status(info.status, Status.MAX_ITERATIONS)
        solver = jax.tree.map(lambda limit: least_over(problem.joined, limit), solver)
        hessian_solve = HessianSolve(
            solver=dataclasses.replace(solver, forward_failed=cut_short),
            M_at=M_at,
            units=found.units,
            spoiled=~(info.converged | stopped) if reporting.on_failure == "nan" else broken,
            active=run.box and ActiveSet.at(found.x, found.gradient, run.box),
            joined=problem.joined,
        )
        x, value, aux = with_derivative(
            method.objective, settings.box, hessian_solve, x, info.value, info.aux
        )
        info = dataclasses.replace(info, value=value, aux=aux)
    return problem.narrow(x), info


def _without_derivative(values: Any) -> Any:
    return lax.stop_gradient(values) if checks.is_traced(values) else values


def _run_loop(run: Run) -> Minimum:
    """The loop steps back from NaN by design, so JAX's checks for NaN see only how it ends."""
    if any(has_checks(f) for f in (run.evaluate, run.M, run.M_at, run.stop) if f):
        return minimize(run, False)  # `checkify` must reach the user's own checks.
    found = call_with_layouts(minimize, run, "The loop of a minimiser has no derivative.")
    # They look at the results of arithmetic, and a broken solve must not slip by.
    return found._replace(info=dataclasses.replace(found.info, grad_norm=1 * found.info.grad_norm))


def _derivative_solver(settings: Settings) -> Solver:
    """gtol says nothing of a relative residual, so these aim near rounding level."""
    adjoint, x, space = settings.adjoint, settings.problem.start, settings.problem.space
    dtype = scalar_dtype(x)
    rtol = adjoint.get("rtol", epsilon(x) ** 0.75)
    options = Options(
        settings.reporting.for_derivatives(),
        space,
        tuple(leaf.dtype for leaf in jax.tree.leaves(x)),
        is_derivative=True,
        best_effort="rtol" not in adjoint,
        limited="maxiter" in adjoint,
        hermitian=True,
        definite=assumes_definite(adjoint),
    )
    return CgSolver(
        None,
        None,
        checks.as_tolerance(rtol, "adjoint['rtol']", dtype),
        checks.as_tolerance(0, "atol", dtype),
        checks.as_limit(adjoint.get("maxiter"), "adjoint['maxiter']", 10 * space.size(x) + 100),
        options,
    )
