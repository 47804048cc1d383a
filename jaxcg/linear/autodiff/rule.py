"""The linear solve as a JAX primitive, with its implicit derivative.

Differentiating A x = b gives A dx = db - dA x. That is another solve with the same matrix, and its
transpose is a solve with A^H. `lax.custom_linear_solve` has the same rules, but it reuses the
forward settings for derivatives, cannot perturb part of a pytree, and gives no say in how a batch
is run.

The primitive's operands are the leaves of a `Task`, and a `Plan` holds their structure.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import ad

from jaxcg._jax.callbacks import debug_checks_x_only, warn_unless_zero
from jaxcg._jax.jaxprs import named_axes
from jaxcg._jax.primitives import (
    Levels,
    Lowering,
    Primitive,
    VmapLevel,
    enter_vmap,
    in_each_lane,
    partial_jvp,
    result_types,
    vmap_level,
    zero_tangents,
)
from jaxcg._jax.staging import Staged, evaluates_eagerly, stage
from jaxcg.core import tree
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector
from jaxcg.core.sharding import mean_over, with_lanes_split_as
from jaxcg.core.status import RUNNING, Status, is_status
from jaxcg.linear.batching.plan import Plan, Task
from jaxcg.linear.batching.run import run_batch
from jaxcg.linear.batching.schedule import Schedule, for_arrays, for_program
from jaxcg.linear.driver.solver import Options, Solver
from jaxcg.operators.adjoint import adjoint_preconditioner, checked_adjoint, summed_axes

_USEFUL = 0.05  # Below this relative residual, a derivative solve that stagnates gives no warning.


def implicit_solve(
    A: Staged, b: Vector, forward: Solver, derivative: Solver | None, adjoint: Staged | None = None
) -> tuple[Vector, LinearInfo]:
    """Returns `forward(A, b)`. Its derivatives solve with `derivative`, or are refused if None."""
    leaves, structure = jax.tree.flatten(Task(b, A, adjoint, forward, derivative))
    plan = Plan.of(structure, leaves)
    return plan.results.unflatten(_solve(*leaves, plan=plan, levels=()))


@functools.partial(jax.jit, static_argnames=("plan", "levels", "schedule"))
def _run(*leaves: Array, plan: Plan, levels: Levels, schedule: Schedule) -> Any:
    return run_batch(plan, list(leaves), levels, schedule)


@debug_checks_x_only
def _evaluate(*leaves: Any, plan: Plan, levels: Levels) -> list[Array]:
    options, schedule = plan.task(leaves).forward.options, for_arrays(leaves, plan, levels)
    run = functools.partial(_run, *leaves, levels=levels, schedule=schedule)
    on_host = (
        options.is_derivative
        and evaluates_eagerly()
        and all(getattr(x, "is_fully_addressable", True) for x in leaves)
    )
    # Outside `jit` the host sees the status, so it compiles the fallback only if that is needed.
    x, info = run(plan=plan.deferring_fallback() if on_host else plan)
    if on_host and np.any(np.asarray(info.status) == RUNNING):
        x, info = run(plan=plan)
    if on_host and options.reporting.on_failure == "report":
        _warn_of_breakdown(info, options)
    return jax.tree.leaves(options.reporting.enforce(info.status, x, info))


def _warn_of_breakdown(info: LinearInfo, options: Options) -> None:
    """Warns, since a derivative has no `info` in which the user could see a failure."""
    status = np.asarray(info.status)
    # A NaN shows by itself, and rounding level or the user's own limit is no breakdown.
    expected = np.isin(status, [Status.NONFINITE, *[Status.MAX_ITERATIONS] * options.limited])
    expected |= (status == Status.STAGNATED) & (np.asarray(info.residual_norm) < _USEFUL)
    warn_unless_zero(options.reporting.name, np.where(expected, 0, status))


def _result_types(*types: Any, plan: Plan, levels: Levels) -> Any:
    def lane(leaves: list[Array]) -> list[Array]:
        task = plan.task(leaves)
        return jax.tree.leaves(
            plan.as_traced(leaves)
            if task.forward.options.is_derivative
            else plan.run_as_lane(leaves, plan.layouts_known)
        )

    batched = functools.partial(in_each_lane, lane, levels)
    return result_types(jax.make_jaxpr(batched)(list(types)) if levels else plan.program)


def _lower(lowering: Lowering, *, plan: Plan, levels: Levels, cpu: bool = False) -> Any:
    def solve(*leaves: Array) -> list[Array]:
        x, info = run_batch(plan, list(leaves), levels, for_program(lowering, plan, levels, cpu))
        reporting = plan.task(leaves).forward.options.reporting
        return jax.tree.leaves(reporting.enforce(info.status, x, info))

    return lowering.emit(solve)


def solve_primitive(name: str, jvp: Callable[..., Any], transpose: Callable[..., Any]) -> Primitive:
    """A primitive that runs, batches and lowers a `Plan`, and has these derivative rules."""
    primitive: Primitive = Primitive(
        name,
        types=_result_types,
        evaluate=_evaluate,
        lower=_lower,
        lower_on_cpu=functools.partial(_lower, cpu=True),
        batch=lambda *arguments, **params: _batch(primitive, *arguments, **params),
        jvp=jvp,
        transpose=transpose,
    )
    return primitive


def _batch(
    primitive: Primitive, axis: Any, leaves: Any, dims: Any, *, plan: Plan, levels: Levels
) -> Any:
    level = vmap_level(axis, dims)
    if level.can_be_skipped:
        results = primitive(*leaves, plan=plan, levels=levels)
        return results, [None] * len(results)
    if level.is_named and (results := _solve_once(primitive, level, leaves, dims, plan, levels)):
        return results, [None] * len(results)
    # b gets the axis in any case, so that its cotangent has the shape of the result's.
    count = len(jax.tree.leaves(plan.task(leaves).b))
    leaves, level = enter_vmap(axis, leaves, dims, broadcast=count)
    if axis.explicit_mesh_axis is not None and any(dim is not None for dim in dims):
        sharded = next(x for x, dim in zip(leaves, dims, strict=True) if dim is not None)
        leaves[:count] = (with_lanes_split_as(sharded, x) for x in leaves[:count])
    results = primitive(*leaves, plan=plan, levels=(level, *levels))
    return results, [0] * len(results)


def _solve_once(
    primitive: Primitive, level: VmapLevel, leaves: Any, dims: Any, plan: Plan, inner: Levels
) -> list[Array]:
    """Solves once for a named `vmap` whose lanes all have the same system, or else returns [].

    They do if only the operators have the axis and a collective removes it, as in
    `lambda v: pmean(A @ v, name)`. The `vmap` then moves inside the operators. The result has no
    axis, which `out_axes=None` relies on.
    """
    task_dims = plan.task(dims)
    only_operators = all(map(_is_function, jax.tree.leaves(task_dims, is_leaf=_is_function)))
    if not only_operators or level.name in task_dims.forward.options.space.axes:
        return []

    def solve(task: Task) -> list[Array]:
        if (shared := _with_vmap_inside(task, task_dims, level)) is None:
            return []
        own, structure = jax.tree.flatten(shared)
        return primitive(*own, plan=Plan.of(structure, own, plan.outline), levels=())

    # The axes of inner `vmap`s must come first.
    depths = (sum(each.mapped[index] for each in inner) for index in range(len(leaves)))
    moved = [
        x if dim is None else jnp.moveaxis(x, dim, depth)
        for x, dim, depth in zip(leaves, dims, depths, strict=True)
    ]
    return over_lanes(solve, plan, inner, moved)


def _with_vmap_inside(task: Task, dims: Task, level: VmapLevel) -> Task | None:
    """The task with each operator mapped over its constants, or None if the products differ."""

    def uses_axis(function: Staged, dims: Staged) -> bool:
        return bool(jax.tree.leaves(dims)) or level.name in named_axes(function)

    def for_all_lanes(function: Any, dims: Any) -> Any:
        if not (_is_function(function) and uses_axis(function, dims)):
            return function

        def lane(constants: tuple[Any, ...], arguments: Any) -> Any:
            return function.with_constants(constants)(*arguments)

        in_axes = tuple(None if dim is None else 0 for dim in dims.constants), None
        lanes = jax.vmap(lane, in_axes, None, level.name, level.size, level.spmd_name)
        return stage(lambda *x: lanes(function.constants, x), *function.argument_types)

    if task.adjoint is not None and uses_axis(task.A, dims.A):
        return None  # The adjoint takes the constants of one lane.
    try:
        return jax.tree.map(for_all_lanes, task, dims, is_leaf=_is_function)
    except ValueError:  # This is how `vmap` says that a product still has the axis.
        return None


def _is_function(x: Any) -> bool:
    return isinstance(x, Staged)


def over_lanes(
    rule: Callable[..., Any], plan: Plan, levels: Levels, leaves: Sequence[Any], *more: Any
) -> Any:
    """Calls `rule(task, *more)` in each lane of a batch. `more` has the axes of all levels."""
    return in_each_lane(lambda own, *more: rule(plan.task(own), *more), levels, leaves, *more)


def with_failure_flag(
    leaves: Sequence[Any], plan: Plan, levels: Levels, results: Sequence[Array]
) -> tuple[list[Any], Plan, Levels]:
    """Adds an operand that tells the solver for derivatives whether the forward solve failed."""
    task = plan.task(leaves)
    assert task.derivative is not None
    if task.forward.options.is_derivative or task.derivative.forward_failed is not None:
        return list(leaves), plan, levels

    def with_flag(leaves: Sequence[Any], failed: Any) -> tuple[list[Any], Any]:
        task = plan.task(leaves)
        assert task.derivative is not None
        solver = dataclasses.replace(task.derivative, forward_failed=failed)
        return jax.tree.flatten(task._replace(derivative=solver))

    # Stagnation is no failure here: it mostly means that x is as good as rounding allows.
    status = plan.results.unflatten(results)[1].status
    operands, structure = with_flag(leaves, (status != 0) & ~is_status(status, Status.STAGNATED))
    wider = (dataclasses.replace(v, mapped=tuple(with_flag(v.mapped, True)[0])) for v in levels)
    return operands, dataclasses.replace(plan, structure=structure), tuple(wider)


def _derivative_solve(task: Task, adjoint: Staged | None) -> Vector:
    assert task.derivative is not None
    return implicit_solve(task.A, task.b, task.derivative, task.derivative, adjoint)[0]


def _jvp(leaves: Sequence[Any], tangents: Sequence[Any], *, plan: Plan, levels: Levels) -> Any:
    task = plan.task(leaves)
    if task.derivative is None:
        raise TypeError(
            f"{task.forward.options.reporting.name} has no derivative: a truncated step is "
            "not the solution of an equation. Apply lax.stop_gradient to its inputs, or use cg."
        )
    count = len(jax.tree.leaves(task.b))
    end = count + len(task.A.constants)
    moving = [None if isinstance(t, ad.Zero) else t for t in tangents[:end]]
    results = _solve(*leaves, plan=plan, levels=levels)
    zeros = zero_tangents(results)
    if all(t is None for t in moving):
        return results, zeros

    def product(task: Task, x: list[Array]) -> Vector:
        return task.product(task.A.constants, jax.tree.unflatten(jax.tree.structure(task.b), x))

    def products(operands: list[Any]) -> list[Array]:
        return jax.tree.leaves(over_lanes(product, plan, levels, operands, results[:count]))

    rhs = list(map(ad.instantiate_zeros, tangents[:count]))
    if in_A := {index: t for index, t in enumerate(moving) if index >= count and t is not None}:
        rhs = tree.subtract(rhs, partial_jvp(products, leaves, in_A))
        # A derivative in b alone needs no flag: it neither depends on x nor waits for it.
        leaves, plan, levels = with_failure_flag(leaves, plan, levels, results)
    operands = [*rhs, *leaves[count:]]
    dx = over_lanes(lambda task: _derivative_solve(task, task.adjoint), plan, levels, operands)
    return results, jax.tree.leaves(dx) + zeros[count:]


def _transpose(cotangents: Sequence[Any], *leaves: Any, plan: Plan, levels: Levels) -> Any:
    task = plan.task(leaves)
    count = len(jax.tree.leaves(task.b, is_leaf=ad.is_undefined_primal))
    fixed = jax.tree.leaves(task.A, is_leaf=ad.is_undefined_primal)
    if task.derivative is None or any(map(ad.is_undefined_primal, fixed)):
        raise TypeError("A solve can be transposed in b alone, and only if it is not truncated.")
    # The cotangent takes the place of b. An x0 that was made from b has no effect, so becomes zero.
    rest = [ad.Zero(x.aval) if ad.is_undefined_primal(x) else x for x in leaves[count:]]
    given = list(map(ad.instantiate_zeros, [*cotangents[:count], *rest]))

    def transposed_solve(task: Task) -> Vector:
        assert task.derivative is not None
        options, adjoint = task.derivative.options, None
        solver = task.derivative.transposed(
            lambda M: adjoint_preconditioner(M, task.b, options.space)
        )
        # Only a minimiser's Hessian is known to be Hermitian, and it averages over lanes itself.
        joined = () if options.hermitian else summed_axes(task.A, task.b, options.space)
        if task.adjoint is None and not (options.hermitian or options.definite):
            adjoint, is_guess = checked_adjoint(task.A, task.b, options.space, solver.rtol, joined)
            if is_guess and not options.guessed_adjoint:
                solver = dataclasses.replace(solver, options=_with_guessed_adjoint(options))
        task = task._replace(b=tree.conj(mean_over(joined, task.b)), derivative=solver)
        return tree.conj(_derivative_solve(task, adjoint))

    solved = jax.tree.leaves(over_lanes(transposed_solve, plan, levels, given))
    wanted = [
        x if ad.is_undefined_primal(y) else None for x, y in zip(solved, leaves, strict=False)
    ]
    return wanted + [None] * (len(leaves) - count)


def _with_guessed_adjoint(options: Options) -> Options:
    name = f"{options.reporting.name}, which needs A to be symmetric or to have a true custom_vjp,"
    reporting = dataclasses.replace(options.reporting, name=name)
    return dataclasses.replace(options, guessed_adjoint=True, reporting=reporting)


_solve = solve_primitive("solve", _jvp, _transpose)
