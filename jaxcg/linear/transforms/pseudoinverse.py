"""The least-squares solve as a JAX primitive, with Golub and Pereyra's derivative.

With P the pseudo-inverse of A, the solution nearest to x0 is x = x0 + P (b - A x0). While the rank
stays the same,

    dx = w + P (db - dA x - A w + P^H dA^H r),   w = dx0 + dA^H y,

where r = b - A x and y = P^H (x - x0). P and P^H are this same primitive, so no solve ever sees
the square of the condition number. w counts only where A has a null space, and r only where
A x = b has no solution.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import ad

from jaxcg.core import tree
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector
from jaxcg.core.sharding import on_own_mesh
from jaxcg.linear.engine.solver import Solver
from jaxcg.linear.transforms.plan import Plan, Task
from jaxcg.linear.transforms.primitive import Levels, over_lanes, solve_primitive
from jaxcg.operators.rectangular import Rectangular


def least_squares_solve(
    A: Rectangular, b: Vector, forward: Solver, derivative: Solver
) -> tuple[Vector, LinearInfo]:
    """`forward(A, b)`, differentiated by solves with `derivative`."""
    leaves, structure = jax.tree.flatten(Task(b, A, None, forward, derivative))
    plan = Plan.of(structure, leaves, _outline)
    return plan.results.unflatten(_least_squares.bind(*leaves, plan=plan, levels=()))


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


def _pseudoinverse(task: Task, A: Rectangular, v: Vector) -> Vector:
    assert task.derivative is not None
    return least_squares_solve(A, v, task.derivative, task.derivative)[0]


class _Terms:
    """The parts of the formula, for one lane.

    A wide A with damping is taken as (A, damp I), whose least-norm solution begins with the same x.
    The stack (A; damp I) has `damp` as a singular value, and would divide the error in r by its
    square. But M is made for the stack.
    """

    def __init__(self, task: Task) -> None:
        solver: Any = task.forward
        assert task.derivative is not None
        self.task, self.damp = task, task.A.damp
        self.is_dual = solver.is_wide and self.damp is not None and task.derivative.M is None

    @property
    def A(self) -> Rectangular:
        return self.task.A.side_by_side if self.is_dual else self.task.A

    def data(self, b: Vector) -> Vector:
        return b[0] if self.is_dual else b

    def start(self) -> Vector:
        """The point that x is nearest to. With damping it has no effect."""
        x0, zero = self.task.forward.x0, self.A.zero_argument()
        if x0 is None:
            return zero
        if self.damp is not None:
            x0 = tree.where(self.damp == 0, x0, tree.zeros_like(x0))
        return (x0, zero[1]) if self.is_dual else x0

    def solution(self, x: Vector) -> Vector:
        if not self.is_dual:
            return x
        return tree.add(self.start(), _pseudoinverse(self.task, self.A, self.misfit(self.start())))

    def misfit(self, x: Vector) -> Vector:
        return tree.subtract(self.data(self.task.b), self.A(x))

    def multipliers(self, x: Vector) -> Vector:
        """y."""
        return _pseudoinverse(self.task, self.A.H, tree.subtract(x, self.start()))

    def tangent(self, db: Vector, d_Ax: Vector, d_AHr: Vector, w: Vector) -> Vector:
        """`d_Ax` is dA x + A w. A term that is known to vanish is None."""
        rhs = self.data(db)
        if d_Ax is not None:
            rhs = tree.subtract(rhs, d_Ax)
        if d_AHr is not None:
            rhs = tree.add(rhs, _pseudoinverse(self.task, self.A.H, d_AHr))
        dx = _pseudoinverse(self.task, self.A, rhs)
        dx = dx if w is None else tree.add(dx, w)
        return dx[0] if self.is_dual else dx


def _jvp(leaves: Sequence[Any], tangents: Sequence[Any], *, plan: Plan, levels: Levels) -> Any:
    results = _least_squares.bind(*leaves, plan=plan, levels=levels)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    x, places = plan.results.unflatten(results)[0], plan.task(range(len(leaves)))

    def moving(part: Any) -> dict[int, Any]:
        return {
            i: tangents[i] for i in jax.tree.leaves(part) if not isinstance(tangents[i], ad.Zero)
        }

    def lanes(rule: Callable[..., Any], *vectors: Vector, varied: Any = None) -> Any:
        operands = [(varied or {}).get(index, leaf) for index, leaf in enumerate(leaves)]
        return over_lanes(lambda task, *v: rule(_Terms(task), *v), plan, levels, operands, *vectors)

    def change(rule: Callable[..., Any], of: dict[int, Any], v: Vector, dv: Vector = None) -> Any:
        """Outside the `vmap`, since the tangent of a `custom_vjp` cannot be batched."""
        fixed = {index: jnp.asarray(leaves[index]) for index in of}
        if dv is None:
            return jax.jvp(lambda varied: lanes(rule, v, varied=varied), (fixed,), (of,))[1]
        return jax.jvp(lambda varied, v: lanes(rule, v, varied=varied), (fixed, v), (of, dv))[1]

    # The columns of the user's matrix are known to be independent, and so the rows of its adjoint.
    assert places.derivative is not None
    definite, is_adjoint = places.derivative.options.definite, places.A.is_adjoint
    has_null_space, is_solvable = is_adjoint or not definite, is_adjoint and definite
    in_A, in_x0 = moving(places.A), moving(places.forward.x0) if has_null_space else {}
    if not (in_A or in_x0 or moving(places.b)):
        return results, zeros

    d_Ax = d_AHr = w = None
    if in_x0:
        w = change(lambda terms, _: terms.start(), in_x0, x)
    if in_A or in_x0:
        z = lanes(_Terms.solution, x)
        if in_A and has_null_space:
            d_AHy = change(lambda terms, y: terms.A.H(y), in_A, lanes(_Terms.multipliers, z))
            w = d_AHy if w is None else tree.add(w, d_AHy)
        if in_A and not is_solvable:
            d_AHr = change(lambda terms, r: terms.A.H(r), in_A, lanes(_Terms.misfit, z))
        d_Ax = change(lambda terms, z: terms.A(z), in_A, z, w)
    db = jax.tree.map(lambda index: ad.instantiate_zeros(tangents[index]), places.b)
    dx = jax.tree.leaves(lanes(_Terms.tangent, db, d_Ax, d_AHr, w))
    return results, dx + zeros[len(dx) :]


def _transpose(cotangents: Sequence[Any], *leaves: Any, plan: Plan, levels: Levels) -> Any:
    places = plan.task(range(len(leaves)))
    if any(ad.is_undefined_primal(leaves[index]) for index in jax.tree.leaves(places.A)):
        raise TypeError("cgls can be transposed in b alone.")
    given = [
        ad.instantiate_zeros(ad.Zero(x.aval)) if ad.is_undefined_primal(x) else x for x in leaves
    ]
    of_x = plan.results.unflatten(range(len(cotangents)))[0]

    def transposed_solve(task: Task, v: Vector) -> Vector:
        return tree.conj(_pseudoinverse(task, task.A.H, tree.conj(v)))

    v = jax.tree.map(lambda index: ad.instantiate_zeros(cotangents[index]), of_x)
    solved = dict(enumerate(jax.tree.leaves(over_lanes(transposed_solve, plan, levels, given, v))))
    return [solved.get(i) if ad.is_undefined_primal(x) else None for i, x in enumerate(leaves)]


_least_squares = solve_primitive("jaxcg_least_squares", _jvp, _transpose)
