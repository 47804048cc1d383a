"""The least-squares solve as a JAX primitive, with Golub and Pereyra's derivative.

With P the pseudo-inverse of A, the solution nearest to x0 is x = x0 + P (b - A x0). While the rank
stays the same,

    dx = w + P (db - dA x - A w + P^H dA^H r),   w = dx0 + dA^H y,

where r = b - A x and y = P^H (x - x0). Products with P and P^H are calls of this same primitive, so
no solve ever sees the square of the condition number. w matters only if A has a null space, and r
only if A x = b has no solution.

With a preconditioner M, nearest means in the norm of its inverse. Then P = M A^H K^+ for
K = A M A^H, and w = dx0 + d(M A^H) y, where y = K^+ A (x - x0).

Source: Golub and Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares
problems whose variables separate", 1973.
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
from jaxcg.linear.driver.solver import LeastSquaresSolver, Solver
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
    """Returns `forward(A, b)`. Its derivatives solve with `derivative`."""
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


class _Terms:
    """The terms of the formula for one system.

    A vector that is multiplied by both A and P could overflow in between. Such a vector is divided
    by a power of two first, and is returned together with the exponent.
    """

    def __init__(self, task: Task) -> None:
        assert isinstance(task.forward, LeastSquaresSolver)
        assert isinstance(task.derivative, LeastSquaresSolver)
        self.forward, self.derivative = task.forward, task.derivative
        self.b, self.stack, self.damp = task.b, task.A, task.A.damp
        # A damped problem with no preconditioner has shorter formulas for b and `damp`.
        self.is_plain_ridge = self.forward.is_ridge and self.derivative.M is None
        self.is_plain_ridge &= not self.derivative.holds_null_space
        # For a wide A, the stack (A; damp I) has `damp` as a singular value, and would divide the
        # error in r by its square. So differentiate the dual problem instead: the least-norm
        # solution for (A, damp I), whose first part is the same x.
        self.is_dual = self.is_plain_ridge and self.forward.is_wide

    @property
    def A(self) -> Rectangular:
        return self.stack.side_by_side if self.is_dual else self.stack

    def solve(self, A: Rectangular, v: Vector) -> Vector:
        return least_squares_solve(A, v, self.derivative, self.derivative)[0]

    def ridge(self, v: Vector, adjoint: bool = False) -> Vector:
        """The damped solution for the right-hand side v. Its adjoint is the same for A^H."""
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
        """The start, extended for the dual problem if that is in use."""
        return (self.start(), self.A.zero_argument()[1]) if self.is_dual else self.start()

    def solution(self, x: Vector) -> Vector:
        """x, extended for the dual problem if that is in use."""
        if not self.is_dual:
            return x
        return tree.add(self.origin(), self.solve(self.A, self._misfit(self.origin())))

    def residual(self, x: Vector) -> tuple[Vector, Array]:
        """The scaled r, and its exponent."""
        power = self._exponent(self.b)
        return scaling.shift(self._misfit(x), -power), power

    def multipliers(self, A: Rectangular, step: Vector) -> tuple[Vector, Array]:
        """The scaled y = P^H `step`, and its exponent."""
        power = self._exponent(step)
        return self.solve(A.H, scaling.shift(step, -power)), power

    def weighted(self, v: Vector) -> Vector:
        """M v, with M scaled to a size of about one."""
        M, space = self.derivative.M, self.forward.options.space
        assert M is not None
        probe = noise_like(lax.stop_gradient(v), space.axes, 0)
        return Balanced(M, Balanced.on(lax.stop_gradient(M), probe, space).power)(v)

    @property
    def balanced(self) -> tuple[Balanced, Balanced]:
        """The user's A and its adjoint, scaled to a size of about one."""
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
        general = self.derivative.square_solver.extending(self.derivative, M=None, options=options)
        # Where v is A times a vector, CG needs no fallback for the null space of K.
        options = dataclasses.replace(options, definite=not self.stack.is_adjoint)
        return implicit_solve(K, v, dataclasses.replace(general, options=options), general)[0]

    def null_part(self, w: Vector) -> Vector:
        """The projection of w onto the null space of A."""
        return tree.subtract(w, self.solve(self.A, self.A(w)))

    def damping_derivative(self, x: Vector) -> tuple[Vector, Array]:
        """The scaled dx / d damp = -2 damp P P^H x. The general formula would lose its digits."""
        y, power = self.multipliers(self.stack, tree.subtract(x, self.start()))
        return self.solve(self.stack, tree.scale(-2 * self.damp, y)), power

    def tangent(self, db: Vector, d_Ax: Vector, d_AHr: Any, w: Vector) -> Vector:
        """dx, from `d_Ax` = dA x + A w and the scaled `d_AHr` = dA^H r. Zero terms are None."""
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
    """The sum of the terms that are not None, or None if all are."""
    present = [term for term in terms if term is not None]
    return functools.reduce(tree.add, present) if present else None


class _Batch(NamedTuple):
    """The operands of the primitive, with the `vmap`s around it."""

    leaves: Sequence[Any]
    plan: Plan
    levels: Levels
    underived: str | None = None  # From `side_without_derivative`.

    def map(self, rule: Callable[..., Any], *vectors: Vector) -> Any:
        """Calls `rule(terms, *vectors)` with the `_Terms` of each lane."""

        def in_lane(task: Task, *vectors: Vector) -> Any:
            return rule(_Terms(task), *vectors)

        return over_lanes(in_lane, self.plan, self.levels, self.leaves, *vectors)

    def change(
        self, rule: Callable[..., Any], tangents: Tangents, v: Vector, dv: Vector = None
    ) -> Any:
        """The tangent of `map(rule, v)`, for these tangents of the operands and of v."""

        def with_rules(terms: _Terms, v: Vector) -> Any:
            if self.underived is not None:
                terms.stack = with_rule_from_other_side(terms.stack, self.underived)
            return rule(terms, v)

        def mapped(inputs: list[Any]) -> Any:
            return self._replace(leaves=inputs[:-1]).map(with_rules, inputs[-1])

        of_v = {} if dv is None else {len(self.leaves): dv}
        return partial_jvp(mapped, [*self.leaves, v], tangents | of_v)

    def shift(self, v: Vector, power: Array) -> Vector:
        return self.map(lambda _, *pair: scaling.shift(*pair), v, power)


def _jvp(leaves: Sequence[Any], tangents: Sequence[Any], *, plan: Plan, levels: Levels) -> Any:
    results = _least_squares(*leaves, plan=plan, levels=levels)
    x, batch = plan.results.unflatten(results)[0], _Batch(leaves, plan, levels)
    # Each array is replaced by its index here, to find the tangents of each part.
    indices = _Terms(plan.task(range(len(leaves))))

    def moving(*parts: Any) -> Tangents:
        indices = jax.tree.leaves(parts)
        return {i: tangents[i] for i in indices if not isinstance(tangents[i], ad.Zero)}

    A, db, by_b, by_damp, by_M = indices.stack, None, None, None, None
    if moving(A):  # A derivative in b alone does not depend on the forward solve.
        batch = _Batch(*with_failure_flag(leaves, plan, levels, results))
    batch = batch._replace(underived=side_without_derivative(A, moving(A)))
    if moving(indices.b):
        db = jax.tree.map(lambda index: ad.instantiate_zeros(tangents[index]), indices.b)
    if db is not None and indices.is_plain_ridge:
        by_b, db = batch.map(_Terms.ridge, db[0]), None
    if indices.forward.is_ridge and moving(A.damp):
        v, power = batch.map(_Terms.damping_derivative, x)
        by_damp = batch.change(lambda terms, v: tree.scale(terms.damp, v), moving(A.damp), v)
        by_damp = batch.shift(by_damp, power)
    in_A = moving(A.product, A.adjoint) if indices.forward.is_ridge else moving(A)
    in_M = moving(M := indices.derivative.M) if indices.derivative.M_decides else {}
    if in_M and not has_both_modes(M, in_M):
        in_M = {}
    w = None
    if indices.derivative.M_decides and (in_both := in_A | in_M):
        if A.is_adjoint:
            by_M = _tangent_by_weighted_residual(batch, x, in_both)
        else:
            w = _tangent_within_null_space(batch, x, in_both)
    by_rest = _general_tangent(batch, indices, x, db, in_A, moving(indices.forward.x0), w)
    dx = jax.tree.leaves(_total(by_b, by_damp, by_M, by_rest))
    return results, dx + zero_tangents(results[len(dx) :])


def _tangent_within_null_space(batch: _Batch, x: Vector, tangents: Tangents) -> Vector:
    """The term d(M A^H) y of w, for a solve with a preconditioner."""

    def multipliers(terms: _Terms, x: Vector) -> Vector:
        return terms.solve_gram(terms.balanced[0](tree.subtract(x, terms.start())))

    y = batch.map(multipliers, x)
    w = batch.change(lambda terms, y: terms.weighted(terms.balanced[1](y)), tangents, y)
    # The formula itself removes the part of w outside the null space. But that part can be far
    # larger than dx, and one inexact solve would leave enough of it to spoil the result.
    return batch.map(_Terms.null_part, w)


def _tangent_by_weighted_residual(batch: _Batch, x: Vector, tangents: Tangents) -> Vector:
    """The term K^+ d(A M) r of a solve with A^H, in which M weights the residual r."""
    r, power = batch.map(_Terms.residual, x)

    def change(terms: _Terms, r: Vector) -> Vector:
        return terms.balanced[0](terms.weighted(r))

    def solve(terms: _Terms, v: Vector, power: Array) -> Vector:
        return scaling.shift_far(terms.solve_gram(v), power + terms.balanced[0].power)

    return batch.map(solve, batch.change(change, tangents, r), power)


def _general_tangent(
    batch: _Batch,
    indices: _Terms,
    x: Vector,
    db: Vector,
    in_A: Tangents,
    in_x0: Tangents,
    w: Vector,
) -> Vector:
    """dx by the general formula. `w` is a term of w that is known already, or None."""
    # If A has no null space, or M fixes the part of x in it, the term dA^H y is not needed. In a
    # solve with A^H the same holds for the term dA^H r.
    held, is_adjoint = indices.derivative.holds_null_space, indices.stack.is_adjoint
    null_space_moves, range_moves = is_adjoint or not held, not (is_adjoint and held)

    def adjoint(terms: _Terms, v: Vector) -> Vector:
        return terms.A.H(v)

    d_Ax = d_AHr = None
    if in_x0 and not indices.derivative.options.definite:
        w = _total(w, batch.change(lambda terms, _: terms.origin(), in_x0, x))
    if in_A or w is not None:
        x = batch.map(_Terms.solution, x)
        if in_A and null_space_moves:
            y, power = batch.map(
                lambda terms, x: terms.multipliers(terms.A, tree.subtract(x, terms.origin())), x
            )
            w = _total(w, batch.shift(batch.change(adjoint, in_A, y), power))
        if in_A and range_moves:
            r, power = batch.map(_Terms.residual, x)
            d_AHr = batch.change(adjoint, in_A, r), power
        d_Ax = batch.change(lambda terms, x: terms.A(x), in_A, x, w)
    if db is None and d_Ax is None:
        return None
    return batch.map(_Terms.tangent, db, d_Ax, d_AHr, w)


def _transpose(cotangents: Sequence[Any], *leaves: Any, plan: Plan, levels: Levels) -> Any:
    indices = plan.task(range(len(leaves)))
    if any(ad.is_undefined_primal(leaves[index]) for index in jax.tree.leaves(indices.A)):
        raise TypeError("cgls can be transposed in b alone.")
    given = [
        ad.instantiate_zeros(ad.Zero(x.aval)) if ad.is_undefined_primal(x) else x for x in leaves
    ]

    def transposed_solve(terms: _Terms, v: Vector) -> Vector:
        if terms.is_plain_ridge:  # The second part of b = (b, 0) needs no cotangent.
            return tree.conj(terms.ridge(tree.conj(v), adjoint=True))
        return tree.conj(terms.solve(terms.stack.H, tree.conj(v)))

    of_x = plan.results.unflatten(range(len(cotangents)))[0]
    v = jax.tree.map(lambda index: ad.instantiate_zeros(cotangents[index]), of_x)
    solved = dict(enumerate(jax.tree.leaves(_Batch(given, plan, levels).map(transposed_solve, v))))
    return [solved.get(i) if ad.is_undefined_primal(x) else None for i, x in enumerate(leaves)]


_least_squares = solve_primitive("least_squares", _jvp, _transpose)
