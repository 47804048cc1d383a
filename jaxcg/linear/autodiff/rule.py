"""The linear solve as a JAX primitive, with its implicit derivative.

From A x = b follows A dx = db - dA x, another solve with the same matrix, whose transpose
is a solve with A^H. `lax.custom_linear_solve` has the same rules, but reuses the forward
settings for derivatives, cannot perturb part of a pytree, and gives no say in how a batch
is run.

A named `vmap` whose lanes all have the same system.

They do if nothing has the axis, or if only the operators have it and a collective removes it, as
in `lambda v: pmean(A @ v, name)`. The `vmap` then moves inside the operators. One solve serves all
lanes, and its result has no axis, which `out_axes=None` relies on.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcg._jax.callbacks import debug_checks_x_only, warn_unless_zero
from jaxcg._jax.staging import Staged, evaluates_eagerly, stage
from jaxcg.core import tree
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector
from jaxcg.core.sharding import with_lanes_split_as
from jaxcg.core.status import RUNNING, Status, is_status
from jaxcg.linear.batching.plan import Plan, Task
from jaxcg.linear.batching.run import run_batch
from jaxcg.linear.batching.schedule import Level, Schedule, for_arrays, for_program
from jaxcg.linear.driver.solver import Options, Solver
from jaxcg.operators.adjoint import adjoint_preconditioner, joined_axes, mean_over, stage_adjoint

Levels = tuple[Level, ...]

_USEFUL = 0.05  # The relative residual up to which a stagnated derivative is only rough.


def implicit_solve(
    A: Staged, b: Vector, forward: Solver, derivative: Solver | None, adjoint: Staged | None = None
) -> tuple[Vector, LinearInfo]:
    """`forward(A, b)`, differentiated by solves with `derivative`, if there is one."""
    leaves, structure = jax.tree.flatten(Task(b, A, adjoint, forward, derivative))
    plan = Plan.of(structure, leaves)
    return plan.results.unflatten(_solve.bind(*leaves, plan=plan, levels=()))


@functools.partial(jax.jit, static_argnames=("plan", "levels", "schedule"))
def _run(*leaves: Array, plan: Plan, levels: Levels, schedule: Schedule) -> Any:
    return run_batch(plan, list(leaves), levels, schedule)


@debug_checks_x_only
def _evaluate(*leaves: Any, plan: Plan, levels: Levels) -> list[Array]:
    options, schedule = plan.task(leaves).forward.options, for_arrays(leaves, plan, levels)
    run = functools.partial(_run, *leaves, levels=levels, schedule=schedule)
    seen = (
        options.is_derivative
        and evaluates_eagerly()
        and all(getattr(x, "is_fully_addressable", True) for x in leaves)
    )
    # The host can look at the status, and so compile the fallback only if it is needed.
    x, info = run(plan=plan.deferring_fallback() if seen else plan)
    if seen and np.any(np.asarray(info.status) == RUNNING):
        x, info = run(plan=plan)
    if seen and options.reporting.on_failure == "report":
        _warn_of_breakdown(info, options)
    return jax.tree.leaves(options.reporting.enforce(info.status, x, info))


def _warn_of_breakdown(info: LinearInfo, options: Options) -> None:
    """A derivative has no `info` in which that would show."""
    status = np.asarray(info.status)
    # A NaN shows by itself, and rounding level or the user's own limit is no breakdown.
    expected = np.isin(status, [Status.NONFINITE, *[Status.MAX_ITERATIONS] * options.limited])
    expected |= (status == Status.STAGNATED) & (np.asarray(info.residual_norm) < _USEFUL)
    warn_unless_zero(options.reporting.name, np.where(expected, 0, status))


def _abstract(*types: Any, plan: Plan, levels: Levels) -> Any:
    def lane(leaves: list[Array]) -> list[Array]:
        task = plan.task(leaves)
        return jax.tree.leaves(
            plan.as_traced(leaves)
            if task.forward.options.is_derivative
            else plan.run_as_lane(leaves, plan.layouts_known, False)
        )

    for level in reversed(levels):
        lane = level.vmap(lane, (level.in_axes,))
    traced = jax.make_jaxpr(lane)(list(types)) if levels else plan.program
    return traced.out_avals, traced.effects


def _lower(context: Any, *operands: Any, plan: Plan, levels: Levels, cpu: bool) -> Any:
    def solve(*leaves: Array) -> list[Array]:
        x, info = run_batch(plan, list(leaves), levels, for_program(context, plan, levels, cpu))
        reporting = plan.task(leaves).forward.options.reporting
        return jax.tree.leaves(reporting.enforce(info.status, x, info))

    return mlir.lower_fun(solve)(context, *operands)


def _batch(
    primitive: Primitive,
    axis: Any,
    leaves: Sequence[Any],
    dims: Sequence[int | None],
    **params: Any,
) -> Any:
    """Notes one more `vmap`, so that the primitive survives to be differentiated."""
    plan, levels = params["plan"], params["levels"]
    # b gets the axis in any case, so that its cotangent has the shape of the result's.
    count = len(jax.tree.leaves(plan.task(leaves).b))
    mapped = tuple(dim is not None or index < count for index, dim in enumerate(dims))
    level = Level(axis.size, mapped, axis.name, axis.spmd_name)
    if all(dim is None for dim in dims) and not level.is_named:
        results = primitive.bind(*leaves, **params)
        return results, [None] * len(results)
    if level.is_named and (results := _solve_once(primitive, axis, leaves, dims, plan, levels)):
        return results, [None] * len(results)
    leaves = [
        batching.bdim_at_front(x, dim, axis.size, axis.explicit_mesh_axis) if has_axis else x
        for x, dim, has_axis in zip(leaves, dims, mapped, strict=True)
    ]
    if axis.explicit_mesh_axis is not None and any(dim is not None for dim in dims):
        model = next(x for x, dim in zip(leaves, dims, strict=True) if dim is not None)
        leaves[:count] = (with_lanes_split_as(model, x) for x in leaves[:count])
    results = primitive.bind(*leaves, plan=plan, levels=(level, *levels))
    return results, [0] * len(results)


def _solve_once(
    primitive: Primitive,
    axis: Any,
    leaves: Sequence[Any],
    dims: Sequence[int | None],
    plan: Plan,
    levels: Levels,
) -> list[Array] | None:
    """The results without the axis of a named `vmap`, if all its lanes have the same system."""
    task_dims = plan.task(dims)
    if not may_be_shared(task_dims, axis.name):
        return None

    def solve(task: Task) -> list[Array] | None:
        if (shared := shared_task(task, task_dims, axis)) is None:
            return None
        own, structure = jax.tree.flatten(shared)
        return primitive.bind(*own, plan=Plan.of(structure, own, plan.outline), levels=())

    # The axes of inner `vmap`s must come first.
    depths = (sum(level.mapped[index] for level in levels) for index in range(len(leaves)))
    moved = [
        x if dim is None else jnp.moveaxis(x, dim, depth)
        for x, dim, depth in zip(leaves, dims, depths, strict=True)
    ]
    return over_lanes(solve, plan, levels, moved)


def solve_primitive(name: str, jvp: Callable[..., Any], transpose: Callable[..., Any]) -> Primitive:
    """A primitive that runs, batches and lowers a `Plan`, and has these derivative rules."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(_as_traced(_evaluate))
    primitive.def_effectful_abstract_eval(_as_traced(_abstract))
    mlir.register_lowering(primitive, _as_traced(_lower, cpu=False))
    mlir.register_lowering(primitive, _as_traced(_lower, cpu=True), platform="cpu")
    batching.fancy_primitive_batchers[primitive] = _as_traced(functools.partial(_batch, primitive))
    ad.primitive_jvps[primitive] = _as_traced(jvp)
    ad.primitive_transposes[primitive] = _as_traced(transpose)
    return primitive


def _as_traced(rule: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`rule`, with the precision that was set when the solve was called."""

    def call(*arguments: Any, plan: Plan, levels: Levels) -> Any:
        with jax.enable_x64(plan.x64):
            return rule(*arguments, plan=plan, levels=levels, **options)

    return call


def over_lanes(
    rule: Callable[..., Any], plan: Plan, levels: Levels, leaves: Sequence[Any], *more: Any
) -> Any:
    """`rule(task, *more)` for a batch, from the flat operands. `more` has every axis."""

    def lane(leaves: Any, more: Any) -> Any:
        return rule(plan.task(leaves), *more)

    for level in reversed(levels):
        lane = level.vmap(lane, (level.in_axes, 0))
    return lane(list(leaves), more)


def noting_failure(
    leaves: Sequence[Any], plan: Plan, levels: Levels, results: Sequence[Array]
) -> tuple[list[Any], Plan, Levels]:
    """For `over_lanes`: the operands, with the derivative's solver told how the solve ended."""
    shape = plan.task(leaves)
    assert shape.derivative is not None
    if shape.forward.options.is_derivative or shape.derivative.forward_failed is not None:
        return list(leaves), plan, levels

    def told(leaves: Sequence[Any], failed: Any) -> tuple[list[Any], Any]:
        task = plan.task(leaves)
        assert task.derivative is not None
        solver = dataclasses.replace(task.derivative, forward_failed=failed)
        return jax.tree.flatten(task._replace(derivative=solver))

    # A solve that stagnates is mostly as good as rounding allows.
    status = plan.results.unflatten(results)[1].status
    operands, structure = told(leaves, (status != 0) & ~is_status(status, Status.STAGNATED))
    wider = (dataclasses.replace(v, mapped=tuple(told(v.mapped, True)[0])) for v in levels)
    return operands, dataclasses.replace(plan, structure=structure), tuple(wider)


def _derivative_solve(task: Task, adjoint: Staged | None) -> Vector:
    assert task.derivative is not None
    return implicit_solve(task.A, task.b, task.derivative, task.derivative, adjoint)[0]


def _jvp(leaves: Sequence[Any], tangents: Sequence[Any], *, plan: Plan, levels: Levels) -> Any:
    shape = plan.task(leaves)
    if shape.derivative is None:
        raise TypeError(
            f"{shape.forward.options.reporting.name} has no derivative: a truncated step is "
            "not the solution of an equation. Apply lax.stop_gradient to its inputs, or use cg."
        )
    count = len(jax.tree.leaves(shape.b))
    end = count + len(shape.A.constants)
    moving = [None if isinstance(t, ad.Zero) else t for t in tangents[:end]]
    results = _solve.bind(*leaves, plan=plan, levels=levels)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    if all(t is None for t in moving):
        return results, zeros

    def product(task: Task, x: list[Array]) -> Vector:
        return task.product(task.A.constants, jax.tree.unflatten(jax.tree.structure(task.b), x))

    def products(varied: dict[int, Any]) -> list[Array]:
        operands = [varied.get(index, x) for index, x in enumerate(leaves)]
        return jax.tree.leaves(over_lanes(product, plan, levels, operands, results[:count]))

    rhs = list(map(ad.instantiate_zeros, tangents[:count]))
    if in_A := {index: t for index, t in enumerate(moving) if index >= count and t is not None}:
        # Outside the `vmap`, since the tangent of a `custom_vjp` cannot be batched.
        varied = {index: jnp.asarray(leaves[index]) for index in in_A}
        rhs = tree.subtract(rhs, jax.jvp(products, (varied,), (in_A,))[1])
        # Only here: a derivative in b alone does not depend on the forward solve, nor wait for it.
        leaves, plan, levels = noting_failure(leaves, plan, levels, results)
    operands = [*rhs, *leaves[count:]]
    dx = over_lanes(lambda task: _derivative_solve(task, task.adjoint), plan, levels, operands)
    return results, jax.tree.leaves(dx) + zeros[count:]


def _transpose(cotangents: Sequence[Any], *leaves: Any, plan: Plan, levels: Levels) -> Any:
    shape = plan.task(leaves)
    count = len(jax.tree.leaves(shape.b, is_leaf=ad.is_undefined_primal))
    fixed = jax.tree.leaves(shape.A, is_leaf=ad.is_undefined_primal)
    if shape.derivative is None or any(map(ad.is_undefined_primal, fixed)):
        raise TypeError("A solve can be transposed in b alone, and only if it is not truncated.")
    # The cotangent takes the place of b. A start made from b has no effect, so is zero.
    rest = [ad.Zero(x.aval) if ad.is_undefined_primal(x) else x for x in leaves[count:]]
    given = list(map(ad.instantiate_zeros, [*cotangents[:count], *rest]))

    def transposed_solve(task: Task) -> Vector:
        assert task.derivative is not None
        options, adjoint = task.derivative.options, None
        solver = task.derivative.transposed(
            lambda M: adjoint_preconditioner(M, task.b, options.space)
        )
        # A minimiser, whose Hessian is the one matrix known to be Hermitian, joins its own lanes.
        joined = () if options.hermitian else joined_axes(task.A, task.b, options.space)
        if task.adjoint is None and not (options.hermitian or options.definite):
            adjoint, is_guess = stage_adjoint(task.A, task.b, options.space, solver.rtol, joined)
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


_solve = solve_primitive("jaxcg_solve", _jvp, _transpose)


def may_be_shared(dims: Task, name: Hashable) -> bool:
    """`dims` holds the place of the axis in each operand, or None."""
    mapped = jax.tree.leaves(dims, is_leaf=_is_function)
    return name not in dims.forward.options.space.axes and all(map(_is_function, mapped))


def shared_task(task: Task, dims: Task, axis: Any) -> Task | None:
    """The task of all lanes, or None if they differ. Constants have the axis in front."""

    def uses_axis(function: Staged, dims: Staged) -> bool:
        names = (getattr(effect, "name", None) for effect in function.program.value.effects)
        return bool(jax.tree.leaves(dims)) or axis.name in names

    def for_all_lanes(function: Any, dims: Any) -> Any:
        if not (_is_function(function) and uses_axis(function, dims)):
            return function

        def lane(constants: tuple[Any, ...], arguments: Any) -> Any:
            return dataclasses.replace(function, constants=constants)(*arguments)

        in_axes = tuple(None if dim is None else 0 for dim in dims.constants), None
        lanes = jax.vmap(lane, in_axes, None, axis.name, axis.size, axis.spmd_name)
        types = function.program.value.in_avals[len(function.constants) :]
        return stage(lambda *arguments: lanes(function.constants, arguments), *types)

    if task.adjoint is not None and uses_axis(task.A, dims.A):
        return None  # The adjoint takes the constants of one lane.
    try:
        return jax.tree.map(for_all_lanes, task, dims, is_leaf=_is_function)
    except ValueError:  # How `vmap` says that a product has the axis.
        return None


def _is_function(x: Any) -> bool:
    return isinstance(x, Staged)
