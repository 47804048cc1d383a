"""Checks of the arguments that all minimisers share."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._jax.staging import Staged, stage
from jaxcg.core.dtypes import scalar_dtype, working_dtype
from jaxcg.core.info import Progress
from jaxcg.core.records import Vector
from jaxcg.core.sharding import axes_of, vary
from jaxcg.core.space import Space
from jaxcg.core.status import Status
from jaxcg.frontend import checks
from jaxcg.frontend.reporting import Reporting
from jaxcg.linear.driver.arguments import ADJOINT_KEYS
from jaxcg.minimize.bounds.arguments import as_box, shaped_as
from jaxcg.minimize.bounds.box import Box
from jaxcg.minimize.driver.collectives import in_order, least_over, on_any_device
from jaxcg.minimize.driver.objective import Problem

DEFAULT_MAXITER = 10_000

Stop = Callable[[Progress], Any]


class Limits(NamedTuple):
    gtol: Any  # None for the default test.
    maxiter: Any
    max_evaluations: Any  # None for no limit.
    box: Box | None


class Settings(NamedTuple):
    """The shared arguments, checked."""

    problem: Problem
    limits: Limits
    stop: Stop | None
    reporting: Reporting
    adjoint: Mapping[str, Any]


def check(name: str, fun_name: str, arguments: Mapping[str, Any], data: Any = None) -> Settings:
    """Checks a minimiser's `arguments`, which are its `locals()`, and traces its function.

    The objective may depend on further `data`, besides what the function closes over.
    """
    given, fun = SimpleNamespace(**arguments), arguments[fun_name]
    x0 = checks.as_vector(given.x0, "x0")
    gtol, budget = given.gtol, given.max_evaluations
    if gtol is not None:
        gtol = checks.as_tolerance(gtol, "gtol", scalar_dtype(x0))
    maxiter = checks.as_limit(given.maxiter, "maxiter", DEFAULT_MAXITER)
    if budget is not None:
        budget = checks.as_limit(budget, "max_evaluations", 0)
        if not checks.is_traced(budget) and budget < 1:
            raise ValueError(f"max_evaluations must be at least 1, for the start; got {budget}.")
    space, box = Space.over(given.axis_name), as_box(given.bounds, x0)
    numbers = gtol, maxiter, budget
    problem = Problem.of(fun, fun_name, x0, given.args, given.has_aux, space, (numbers, box, data))
    successes = Status.CONVERGED, Status.STOPPED
    reporting = Reporting.of(
        name, given.history, given.callback, given.on_failure, maxiter, DEFAULT_MAXITER, successes
    )
    gtol, maxiter, budget = least_over(problem.sharing, numbers)
    limits = Limits(gtol, maxiter, budget, box and shaped_as(box, problem.start, problem.sharing))
    adjoint = checks.as_options(given.adjoint, "adjoint", ADJOINT_KEYS)
    return Settings(problem, limits, given.stop, reporting, adjoint)


def staged_stop(stop: Stop | None, problem: Problem, value_dtype: Any) -> Staged | None:
    """Traces the user's `stop` as a function of the fields of a `Progress`."""
    if stop is None:
        return None
    checks.check_function(stop, "stop")
    start, space = problem.start, problem.space
    own_axes = axes_of(start) - set(space.axes)

    def should_stop(iteration: Any, x: Vector, tolerance: Any, value: Any, grad_norm: Any) -> Array:
        progress = Progress(iteration, (), problem.narrow(x), tolerance, None, value, grad_norm)
        try:
            answer = stop(progress)
        except jax.errors.ConcretizationTypeError as error:
            raise TypeError(
                "stop is traced, so it cannot turn an array into a Python value. Write & and | "
                "for `and` and `or`, and jnp.where for `if`."
            ) from error
        is_array = isinstance(answer, bool | np.bool_ | Array)
        if not is_array or jnp.shape(answer) or jnp.result_type(answer).kind != "b":
            raise TypeError(f"stop must return one boolean, got {answer!r}.")
        # All devices and lanes that share one x must stop together.
        sharing = {*space.axes, *problem.sharing, *(axes_of(jnp.asarray(answer)) - own_axes)}
        return on_any_device(jnp.asarray(answer), in_order(sharing))

    dtype = scalar_dtype(start)
    types = jnp.int32, dtype, working_dtype(value_dtype), dtype
    iteration, *figures = (vary(jnp.zeros((), kind), own_axes) for kind in types)
    return stage(should_stop, iteration, start, *figures)
