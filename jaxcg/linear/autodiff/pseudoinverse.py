"""The least-squares solve as a JAX primitive, with Golub and Pereyra's derivative.

With P the pseudo-inverse of A, the solution nearest to x0 is x = x0 + P (b - A x0). While the rank
stays the same,

    dx = w + P (db - dA x - A w + P^H dA^H r),   w = dx0 + dA^H y,

where r = b - A x and y = P^H (x - x0). P and P^H are this same primitive, so no solve ever sees
the square of the condition number. w counts only where A has a null space, and r only where
A x = b has no solution.

With a preconditioner M, nearest means in the norm of its inverse. Then P = M A^H K^+ for
K = A M A^H, and w = dx0 + d(M A^H) y, where y = K^+ A (x - x0).
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad

from jaxcg._jax.primitives import Levels, Tangents, partial_jvp, zero_tangents
from jaxcg.core import scaling, tree
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector
from jaxcg.core.sharding import on_own_mesh
from jaxcg.linear.autodiff.rule import (
    implicit_solve,
    over_lanes,
    solve_primitive,
    with_failure_flag,
)
from jaxcg.linear.batching.plan import Plan, Task
from jaxcg.linear.cgls_recurrence import CglsSolver
from jaxcg.linear.driver.solver import Solver
from jaxcg.operators.missing_modes import (
    has_both_modes,
    side_without_derivative,
    with_rule_from_other_side,
)
from jaxcg.operators.probes import Balanced, noise_like
from jaxcg.operators.products import stage_product
from jaxcg.operators.rectangular import Rectangular


def least_squares_solve(
    A: Rectangular, b: Vector, forward: Solver, derivative: Solver
) -> tuple[Vector, LinearInfo]:
    """`forward(A, b)`, differentiated by solves with `derivative`."""
    leaves, structure = jax.tree.flatten(Task(b, A, None, forward, derivative))
    plan = Plan.of(structure, leaves, _outline)
    return plan.results.unflatten(_least_squares(*leaves, plan=plan, levels=()))


@functools.partial(jax.jit, static_argnames="layouts_known")
@on_own_mesh
def _outline(task: Task, layouts_known: bool) -> Any:
    """Stands in for a derivative solve until it is lowered, with its types and its effects."""
    A, solver, x = task.A, task.forward, task.A.H(task.b)
    if solver.M is not None:
        solver.M(task.b if A.is_adjoint else x)
    norm = solver.options.space.inner(task.b, A(x))
    count = lax.convert_element_type(norm, np.int32)
    return x, LinearInfo(count, count, norm)


class _Lane:
    """The parts of the formula. Vectors that meet both A and P are first brought to size one."""

    def __init__(self, task: Task) -> None:
        assert isinstance(task.forward, CglsSolver) and isinstance(task.derivative, CglsSolver)
        self.forward, self.derivative = task.forward, task.derivative
        self.b, self.stack, self.damp = task.b, task.A, task.A.damp
        self.is_plain_ridge = self.forward.is_ridge and self.derivative.M is None
        self.is_plain_ridge &= not self.derivative.holds_null_space
        # The stack of a wide A has `damp` as a singular value, and would divide the error in r by
        # its square. The least-norm solution for (A, damp I) begins with the same x.
        self.is_dual = self.is_plain_ridge and self.forward.is_wide

    @property
    def A(self) -> Rectangular:
        return self.stack.side_by_side if self.is_dual else self.stack

    def solve(self, A: Rectangular, v: Vector) -> Vector:
        return least_squares_solve(A, v, self.derivative, self.derivative)[0]

    def ridge(self, v: Vector, adjoint: bool = False) -> Vector:
        """The damped solution for v. Its adjoint is that of A^H, and as safe at any rank."""
        A = self.stack.of_adjoint if adjoint else self.stack
        solver = dataclasses.replace(
            self.derivative, is_ridge=True, is_wide=self.forward.is_wide != adjoint
        )
        return least_squares_solve(A, (v, A.zero_argument()), solver, self.derivative)[0]

    def start(self) -> Vector:
        """The point that x is nearest to. With damping it has no effect."""
        x0, zero = self.forward.x0, self.stack.zero_argument()
        if x0 is None or self.damp is None:
            return zero if x0 is None else x0
        return tree.where(self.damp == 0, x0, zero)

    def origin(self) -> Vector:
        """The start as an argument of `A`."""
        return (self.start(), self.A.zero_argument()[1]) if self.is_dual else self.start()

    def solution(self, x: Vector) -> Vector:
        """x as an argument of `A`."""
        if not self.is_dual:
            return x
        return tree.add(self.origin(), self.solve(self.A, self._misfit(self.origin())))

    def residual(self, x: Vector) -> tuple[Vector, Array]:
        """r over a power of two, and that power."""
        power = self._exponent(self.b)
        return scaling.shift(self._misfit(x), -power), power

    def multipliers(self, A: Rectangular, step: Vector) -> tuple[Vector, Array]:
        """y over a power of two, and that power."""
        power = self._exponent(step)
        return self.solve(A.H, scaling.shift(step, -power)), power

    def weighted(self, v: Vector) -> Vector:
        """M v, with M brought to size one."""
        M, space = self.derivative.M, self.forward.options.space
        assert M is not None
        probe = noise_like(lax.stop_gradient(v), space.axes, 0)
        return Balanced(M, Balanced.on(lax.stop_gradient(M), probe, space).power)(v)

    @property
    def balanced(self) -> tuple[Balanced, Balanced]:
        """The user's A and its adjoint, brought to size one."""
        A, space = self.stack.H if self.stack.is_adjoint else self.stack, self.forward.options.space
        probe = noise_like(A.zero_argument(), space.axes, 0)
        power = Balanced.on(lax.stop_gradient(A), probe, space).power
        return Balanced(A, power), Balanced(A.H, power)

    def solve_gram(self, v: Vector) -> Vector:
        """K^+ v, for the `balanced` A and the `weighted` M. With damping no term needs it."""
        A, AH = self.balanced
        if self.damp is not None:
            v = tree.scale(self.damp == 0, v)
        K = stage_product(lambda u: A(self.weighted(AH(u))), v)
        dtypes = tuple(leaf.dtype for leaf in jax.tree.leaves(v))
        options = dataclasses.replace(self.derivative.options, dtypes=dtypes, hermitian=True)
        general = Solver.extending(self.derivative, M=None, options=options)
        # Where v is A times a vector, CG needs no fallback for the null space of K.
        options = dataclasses.replace(options, definite=not self.stack.is_adjoint)
        return implicit_solve(K, v, dataclasses.replace(general, options=options), general)[0]

    def null_part(self, w: Vector) -> Vector:
        return tree.subtract(w, self.solve(self.A, self.A(w)))

    def shrinkage(self, x: Vector) -> tuple[Vector, Array]:
        """dx / d damp = -2 damp P P^H x, likewise. The general formula would cancel."""
        y, power = self.multipliers(self.stack, tree.subtract(x, self.start()))
        return self.solve(self.stack, tree.scale(-2 * self.damp, y)), power

    def tangent(self, db: Vector, d_Ax: Vector, d_AHr: Any, w: Vector) -> Vector:
        """`d_Ax` is dA x + A w, and `d_AHr` comes with its power. A term that vanishes is None."""
        rhs = _total(db, tree.scale(-1, d_Ax))
        if d_AHr is not None:
            rhs = tree.add(rhs, scaling.shift(self.solve(self.A.H, d_AHr[0]), d_AHr[1]))
        dx = _total(self.solve(self.A, rhs), w)
        return dx[0] if self.is_dual else dx

    def _misfit(self, x: Vector) -> Vector:
        return tree.subtract(self.b[0] if self.is_dual else self.b, self.A(x))

    def _exponent(self, v: Vector) -> Array:
        size = self.forward.options.space.max_abs(lax.stop_gradient(v))
        return jnp.where(size == 0, 0, scaling.exponent(size))


def _total(*terms: Vector) -> Vector:
    present = [term for term in terms if term is not None]
    return functools.reduce(tree.add, present) if present else None


class _Batch(NamedTuple):
    """The operands of the primitive. Tangents are dicts from their places."""

    leaves: Sequence[Any]
    plan: Plan
    levels: Levels
    underived: str | None = None  # From `side_without_derivative`.

    def map(self, rule: Callable[..., Any], *vectors: Vector) -> Any:
        """`rule(lane, *vectors)` in each lane."""

        def in_lane(task: Task, *vectors: Vector) -> Any:
            return rule(_Lane(task), *vectors)

        return over_lanes(in_lane, self.plan, self.levels, self.leaves, *vectors)

    def change(
        self, rule: Callable[..., Any], tangents: Tangents, v: Vector, dv: Vector = None
    ) -> Any:
        """The tangent of `map(rule, v)`, for these tangents of the operands and of v."""

        def with_rules(lane: _Lane, v: Vector) -> Any:
            if self.underived is not None:
                lane.stack = with_rule_from_other_side(lane.stack, self.underived)
            return rule(lane, v)

        def mapped(inputs: list[Any]) -> Any:
            return self._replace(leaves=inputs[:-1]).map(with_rules, inputs[-1])

        of_v = {} if dv is None else {len(self.leaves): dv}
        return partial_jvp(mapped, [*self.leaves, v], tangents | of_v)

    def shift(self, v: Vector, power: Array) -> Vector:
        return self.map(lambda _, *pair: scaling.shift(*pair), v, power)


def _jvp(leaves: Sequence[Any], tangents: Sequence[Any], *, plan: Plan, levels: Levels) -> Any:
    results = _least_squares(*leaves, plan=plan, levels=levels)
    x, batch = plan.results.unflatten(results)[0], _Batch(leaves, plan, levels)
    places = _Lane(plan.task(range(len(leaves))))

    def moving(*parts: Any) -> Tangents:
        indices = jax.tree.leaves(parts)
        return {i: tangents[i] for i in indices if not isinstance(tangents[i], ad.Zero)}

    A, db, by_b, by_damp, by_M = places.stack, None, None, None, None
    if moving(A):  # A derivative in b alone does not depend on the forward solve.
        batch = _Batch(*with_failure_flag(leaves, plan, levels, results))
    batch = batch._replace(underived=side_without_derivative(A, moving(A)))
    if moving(places.b):
        db = jax.tree.map(lambda index: ad.instantiate_zeros(tangents[index]), places.b)
    if db is not None and places.is_plain_ridge:
        by_b, db = batch.map(_Lane.ridge, db[0]), None
    if places.forward.is_ridge and moving(A.damp):
        v, power = batch.map(_Lane.shrinkage, x)
        by_damp = batch.change(lambda lane, v: tree.scale(lane.damp, v), moving(A.damp), v)
        by_damp = batch.shift(by_damp, power)
    in_A = moving(A.product, A.adjoint) if places.forward.is_ridge else moving(A)
    in_M = moving(M := places.derivative.M) if places.derivative.M_decides else {}
    if in_M and not has_both_modes(M, in_M):
        in_M = {}
    w = None
    if places.derivative.M_decides and (in_both := in_A | in_M):
        if A.is_adjoint:
            by_M = _tangent_by_weighted_residual(batch, x, in_both)
        else:
            w = _tangent_within_null_space(batch, x, in_both)
    by_rest = _general_tangent(batch, places, x, db, in_A, moving(places.forward.x0), w)
    dx = jax.tree.leaves(_total(by_b, by_damp, by_M, by_rest))
    return results, dx + zero_tangents(results[len(dx) :])


def _tangent_within_null_space(batch: _Batch, x: Vector, tangents: Tangents) -> Vector:
    """The term of w that M has a part in."""

    def multipliers(lane: _Lane, x: Vector) -> Vector:
        return lane.solve_gram(lane.balanced[0](tree.subtract(x, lane.start())))

    y = batch.map(multipliers, x)
    w = batch.change(lambda lane, y: lane.weighted(lane.balanced[1](y)), tangents, y)
    # The formula removes the rest of w too. But that can be far larger than dx, and after one
    # inexact solve enough of it is left to spoil the derivative for independent columns.
    return batch.map(_Lane.null_part, w)


def _tangent_by_weighted_residual(batch: _Batch, x: Vector, tangents: Tangents) -> Vector:
    """For the adjoint, whose residual r is weighted by M: K^+ d(A M) r."""
    r, power = batch.map(_Lane.residual, x)

    def change(lane: _Lane, r: Vector) -> Vector:
        return lane.balanced[0](lane.weighted(r))

    def solve(lane: _Lane, v: Vector, power: Array) -> Vector:
        return scaling.shift_far(lane.solve_gram(v), power + lane.balanced[0].power)

    return batch.map(solve, batch.change(change, tangents, r), power)


def _general_tangent(
    batch: _Batch,
    places: _Lane,
    x: Vector,
    db: Vector,
    in_A: Tangents,
    in_x0: Tangents,
    w: Vector,
) -> Vector:
    """`w` is a term of w that is known already, or None."""
    # Without a null space one term vanishes, and another for the adjoint. With M they differ.
    held, is_adjoint = places.derivative.holds_null_space, places.stack.is_adjoint
    null_space_moves, range_moves = is_adjoint or not held, not (is_adjoint and held)

    def adjoint(lane: _Lane, v: Vector) -> Vector:
        return lane.A.H(v)

    d_Ax = d_AHr = None
    if in_x0 and not places.derivative.options.definite:
        w = _total(w, batch.change(lambda lane, _: lane.origin(), in_x0, x))
    if in_A or w is not None:
        x = batch.map(_Lane.solution, x)
        if in_A and null_space_moves:
            y, power = batch.map(
                lambda lane, x: lane.multipliers(lane.A, tree.subtract(x, lane.origin())), x
            )
            w = _total(w, batch.shift(batch.change(adjoint, in_A, y), power))
        if in_A and range_moves:
            r, power = batch.map(_Lane.residual, x)
            d_AHr = batch.change(adjoint, in_A, r), power
        d_Ax = batch.change(lambda lane, x: lane.A(x), in_A, x, w)
    if db is None and d_Ax is None:
        return None
    return batch.map(_Lane.tangent, db, d_Ax, d_AHr, w)


def _transpose(cotangents: Sequence[Any], *leaves: Any, plan: Plan, levels: Levels) -> Any:
    places = plan.task(range(len(leaves)))
    if any(ad.is_undefined_primal(leaves[index]) for index in jax.tree.leaves(places.A)):
        raise TypeError("cgls can be transposed in b alone.")
    given = [
        ad.instantiate_zeros(ad.Zero(x.aval)) if ad.is_undefined_primal(x) else x for x in leaves
    ]

    def transposed_solve(lane: _Lane, v: Vector) -> Vector:
        if lane.is_plain_ridge:  # The second part of its b is a constant.
            return tree.conj(lane.ridge(tree.conj(v), adjoint=True))
        return tree.conj(lane.solve(lane.stack.H, tree.conj(v)))

    of_x = plan.results.unflatten(range(len(cotangents)))[0]
    v = jax.tree.map(lambda index: ad.instantiate_zeros(cotangents[index]), of_x)
    solved = dict(enumerate(jax.tree.leaves(_Batch(given, plan, levels).map(transposed_solve, v))))
    return [solved.get(i) if ad.is_undefined_primal(x) else None for i, x in enumerate(leaves)]


_least_squares = solve_primitive("least_squares", _jvp, _transpose)
