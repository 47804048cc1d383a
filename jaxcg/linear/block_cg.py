"""Block CG, which solves A X = B for all columns in one Krylov space.

It runs on an orthonormal basis W of the residuals, R = W C. Columns that are dependent, or that
converge at different rates, then do not make the small matrices singular. Each iteration computes

    xi = (P^H A P)^-1 P^H W,    X += P xi C,    W C = (W - A P xi) C,
    P = M W - P (P^H A P)^-1 (A P)^H M W.

P^H W and the last product could be derived from the factors of W. They are computed directly, so
that each step lowers the error even after rounding has damaged the basis.

The code is written for one column, and runs under a `vmap` in which a `Lane` can gather the other
columns. The restart loop, the reporting and the derivative rule thus see ordinary single systems,
while the products with A and between columns become products of matrices.

O'Leary, "The Block Conjugate Gradient Algorithm and Related Methods", 1980. Dubrulle, "Retooling
the Method of Block Conjugate Gradients", 2001.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec
from jax.tree_util import keystr
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback, public_solver
from jaxcg._jax.loops import Lane, vmap_with_gather, while_loop
from jaxcg._xla import lapack
from jaxcg.core import scaling, stacks, tree
from jaxcg.core.dtypes import cast, complex_dtype, epsilon, is_complex
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Space
from jaxcg.core.status import RUNNING, first_status
from jaxcg.frontend import checks
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.cg import CgSolver
from jaxcg.linear.driver.arguments import DEFAULT_RTOL, Keywords, set_up
from jaxcg.linear.driver.hooks import Extension, after_iteration
from jaxcg.linear.driver.stopping import (
    RESTART,
    CycleEnd,
    CycleStart,
    Limits,
    Method,
    Report,
    iterate_while_running,
)
from jaxcg.linear.driver.system import System
from jaxcg.operators.products import Product, is_matrix

_NOISE = 32  # Eigenvalues of a Gram matrix below this many epsilons of the largest are rounding.


@public_solver
def block_cg(
    A: Any,
    B: Vector,
    X0: Vector = None,
    *,
    rtol: ArrayLike = DEFAULT_RTOL,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    M: Any = None,
    history: bool | str = False,
    callback: Callback | None = None,
    adjoint: Mapping[str, Any] | None = None,
    on_failure: str = "report",
    axis_name: Hashable | None = None,
) -> tuple[Vector, LinearInfo]:
    """Solves A X = B for a Hermitian positive definite A, all columns in one Krylov space.

    Each column searches along the directions of all, so it needs fewer iterations than in
    `vmap(cg)`. With k columns of n entries, an iteration costs one batch of k products and
    O(n k^2) more. Columns may be dependent, zero or of any size, and more than n. Derivative
    solves are block solves too. Other arguments are as for `cg`.

    Args:
        A: As for `cg`: it acts on one column, as does `M`. A function must support `vmap`.
        B: A pytree of arrays, whose last axis counts the columns.
        X0: A start like `B`; zero by default.
        rtol: The tolerance of each column, relative to its own norm. Like `atol`, it is one
            number, or an array with one for each column.

    Returns:
        X, like `B`, and a `LinearInfo` whose arrays have a leading axis for the columns.

    >>> import jax.numpy as jnp, jaxcg
    >>> X, info = jaxcg.block_cg(jnp.array([[4.0, 1.0], [1.0, 3.0]]), jnp.eye(2))
    >>> jnp.round(11 * X).tolist(), info.iterations.tolist()
    ([[3.0, -1.0], [-1.0, 4.0]], [1, 1])
    """
    keywords = Keywords.of("jaxcg.block_cg", locals())
    B = checks.as_vector(B, "B")
    count = _count_columns(B)
    for name, operator in (("A", A), ("M", M)):
        _check_matrix(operator, name, B)
    if X0 is not None:
        X0 = checks.as_vector(X0, "X0")
        checks.check_like(X0, "X0", B, "B")
    given = {"rtol": rtol, "atol": atol}
    each = {name: _per_column(x, name, count) for name, x in given.items() if np.ndim(x)}

    def solve(lane: Lane, b: Vector, x0: Vector, own: Any) -> tuple[Vector, LinearInfo]:
        setup = set_up(A, b, x0, dataclasses.replace(keywords, **own), "a column of B")
        x, info = implicit_solve(setup.A, setup.operands.b, *setup.solvers(_BlockSolver, lane=lane))
        return setup.operands.narrow(x), info

    X, info = vmap_with_gather(solve, count, *jax.tree.map(_as_rows, (B, X0)), each)
    return jax.tree.map(_as_columns, X, B), info


class _Basis(NamedTuple):
    """The residuals as W C, where W^H M W = I. Each field holds one lane's column."""

    w: Vector  # Zero if the residuals span fewer dimensions than there are columns.
    z: Vector  # M w, or None without M.
    c: Array
    indefinite: Array  # M was found to be indefinite.


@dataclasses.dataclass(frozen=True)
class _BlockSpace:
    """Inner products between columns. They are complex if the operators are `complex_linear`."""

    space: Space
    lane: Lane
    complex_linear: bool

    def project(self, stack: Vector, v: Vector) -> Array:
        return self.space.project(stack, v, self.complex_linear)

    def gram(self, stack: Vector, v: Vector) -> Array:
        return self.lane.gathered(self.project(stack, v)).T

    def orthonormalized(self, basis: _Basis) -> _Basis:
        """The same W C with an orthonormal W. Before the last update its columns had unit length.

        This factors the Gram matrix, which needs no sharded vector to be gathered. That resolves
        lengths only down to the root of epsilon, so shorter directions are scaled up for a second
        pass. Those that are still too short are rounding errors, and are dropped from the block.
        """
        eps = epsilon(basis.w)

        def one_pass(state: tuple[Array, Array, _Basis]) -> tuple[Array, Array, _Basis]:
            _, last, (w, z, c, indefinite) = state
            W, Z = self.lane.gathered((w, z))
            values, vectors = lapack.eigh(self.gram(W, w if z is None else z))
            largest = jnp.maximum(values[-1], 1)
            floor = _NOISE * eps * largest
            lengths = jnp.sqrt(jnp.maximum(values, floor))
            kept = ~last | (values > floor)
            weights = self.lane.own(stacks.scale_rows(jnp.where(kept, 1 / lengths, 0), vectors.T))
            c = jnp.matmul(vectors.conj().T, c, precision="highest")
            after = _Basis(
                w=stacks.combine(weights, W),
                z=stacks.combine(weights, Z),
                c=cast(jnp.where(kept, lengths, 0), c.dtype) * c,
                indefinite=indefinite | (values[0] < -(eps**0.5) * largest),
            )
            return ~last & (values[0] < _NOISE * floor), jnp.ones_like(last), after

        return while_loop(lambda s: s[0], one_pass, (jnp.bool_(True), jnp.bool_(False), basis))[2]

    def residual_square(self, basis: _Basis) -> Array:
        if basis.z is None:
            return jnp.sum(abs(basis.c) ** 2)
        r = stacks.combine(basis.c, self.lane.gathered(basis.w))
        return self.space.inner(r, r)


_ALONE = -6  # The status of a column that is left to plain CG.


class _State(NamedTuple):
    x: Vector  # The correction found so far.
    basis: _Basis
    p: Vector
    report: Report
    extension_states: tuple[Any, ...]


class _BlockCg(NamedTuple):
    """The recurrence.

    If the block breaks down, it is not known which column is the cause. Each column then runs
    `plain` CG from the start of the cycle, and so gets the status that it would have had alone.
    """

    plain: Method
    A: Product
    M: Product | None
    block: _BlockSpace

    @property
    def extensions(self) -> Sequence[Any]:
        return self.plain.extensions

    def cycle(self, start: CycleStart) -> CycleEnd:
        lane, residual, limits = self.block.lane, start.residual, start.limits

        def iterate(s: _State) -> _State:
            p, Ap = self._with_product(s.p)
            P, AP = lane.gathered((p, Ap))
            inverse, definite = self._inverse(self.block.gram(P, Ap), s.basis)
            xi = inverse(self.block.project(P, s.basis.w))
            w = tree.subtract(s.basis.w, stacks.combine(xi, AP))
            z = None if self.M is None else self.M(w)
            basis = self.block.orthonormalized(s.basis._replace(w=w, z=z))
            z = basis.w if z is None else basis.z
            p = tree.subtract(z, stacks.combine(inverse(self.block.project(AP, z)), P))

            rr = self.block.residual_square(basis)
            report = _advance(s.report, limits, rr, definite & ~basis.indefinite, lane)
            moves = report.iterations > s.report.iterations
            step = stacks.combine(jnp.matmul(s.basis.c, lane.gathered(xi), precision="highest"), P)
            x = tree.where(moves, tree.add_scaled(s.x, residual.unit, step), s.x)
            states = after_iteration(self.extensions, start, s, report.iterations, x, report.rr)
            return _State(x, basis, p, report, states)

        last = iterate_while_running(iterate, self._begin(start), unbatched=False)
        alone = last.report.status == _ALONE
        budget = limits._replace(maxiter=jnp.where(alone, limits.maxiter, 0))
        end = self.plain.cycle(
            CycleStart(start.x, residual, budget, last.report.iterations, last.extension_states)
        )
        correction, report = tree.where(alone, end[:2], (last.x, last.report))
        return CycleEnd(correction, report, end.extension_states)

    def _begin(self, start: CycleStart) -> _State:
        r, (_, _, limits, iterations, states) = start.residual.scaled, start
        z = None if self.M is None else self.M(r)
        rho = limits.first_rr if z is None else self.block.space.inner(r, z)
        report = Report.first(limits, rho, iterations)
        # Leave to plain CG a column that fails at once, or whose plain cycle is being replayed.
        alone = (report.status > 0) | (limits.target < 0)
        report = report._replace(status=first_status((alone, _ALONE), otherwise=report.status))
        joins = report.status == RUNNING
        length = jnp.sqrt(jnp.where(joins, rho, 1))
        w, z = tree.where(joins, tree.scale(1 / length, (r, z)), tree.zeros_like((r, z)))
        has_phase = self.block.complex_linear and is_complex(r)
        dtype = complex_dtype(rho.dtype) if has_phase else rho.dtype
        c = cast(length, dtype) * self.block.lane.own(jnp.eye(self.block.lane.count, dtype=dtype))
        basis = self.block.orthonormalized(_Basis(w, z, c, jnp.bool_(False)))
        return _State(tree.zeros_like(r), basis, basis.w if z is None else basis.z, report, states)

    def _with_product(self, p: Vector) -> tuple[Vector, Vector]:
        """p and A p, scaled so that p.Ap is within range whatever the size of A."""
        Ap, space = self.A(p), self.block.space
        size = scaling.exponent(space.max_abs(p)) + scaling.exponent(space.max_abs(Ap))
        return scaling.shift((p, Ap), -(size >> 1))

    def _inverse(self, curvature: Array, basis: _Basis) -> tuple[Callable[[Array], Array], Array]:
        """A function that solves with P^H A P, and whether that matrix is clearly definite."""
        unused = self.block.lane.gathered(self.block.space.max_abs(basis.w) == 0)
        curvature += jnp.diag(cast(unused, curvature.dtype))
        factor = lapack.cholesky(curvature)
        pivots = jnp.diagonal(factor).real ** 2
        definite = jnp.all(pivots > 4 * epsilon(pivots) * jnp.diagonal(curvature).real)
        lane = self.block.lane
        return lambda v: lane.own(lapack.cholesky_solve(factor, lane.gathered(v).T).T), definite


def _advance(last: Report, limits: Limits, rr: Array, definite: Array, lane: Lane) -> Report:
    """The report after a step. A column takes it only if it is running and the block is healthy."""
    running, eps, least = last.status == RUNNING, epsilon(rr), last.trend.least_rr
    # CG's r.r can grow by no more than the condition number, so A is singular beyond this.
    healthy = definite & ~jnp.any(lane.gathered(running & ~(eps * rr <= least)))
    moves = running & healthy
    iterations = last.iterations + cast(moves, last.iterations.dtype)
    rr = jnp.where(moves, rr, last.rr)
    least = jnp.minimum(least, rr)
    status = first_status(
        (~running, last.status),
        (healthy, limits.status(rr, least, jnp.ones_like(rr), iterations)),
        (rr < eps**0.5 * limits.first_rr, RESTART),  # Too much progress to throw away.
        otherwise=_ALONE,
    )
    return Report(status, iterations, rr, last.trend._replace(least_rr=least))


@record
class _BlockSolver(CgSolver):
    has_coefficients: ClassVar[bool] = False

    lane: Lane

    def method(self, system: System, M: Product | None, extensions: Sequence[Extension]) -> Method:
        plain = super().method(system, M, extensions)
        if self.lane.count < 2:
            return plain
        space = _BlockSpace(system.space, self.lane, self.options.complex_linear)
        return _BlockCg(plain, system.A, M, space)


def _count_columns(B: Vector) -> int:
    leaves = jax.tree.leaves_with_path(B)
    for path, x in leaves:
        if not x.ndim or x.shape[-1] != leaves[0][1].shape[-1]:
            raise ValueError(
                "The last axis of each leaf of B counts the columns, and must have one length; "
                f"B{keystr(path)} has shape {x.shape}."
            )
    return leaves[0][1].shape[-1]


def _check_matrix(operator: Any, name: str, B: Vector) -> None:
    if not is_matrix(operator) or len(shape := tuple(operator.shape)) != 2 or shape[0] != shape[1]:
        return
    if getattr(B, "shape", ())[:-1] != shape[:1]:
        raise ValueError(
            f"{name} has shape {shape}, so B must be an array of shape ({shape[0]}, k); "
            f"got {jax.tree.map(jnp.shape, B)}. For one right-hand side, use cg."
        )


def _per_column(tolerance: Any, name: str, count: int) -> Array:
    if np.shape(tolerance) != (count,):
        raise ValueError(
            f"{name} must be a scalar, or have shape ({count},) with one entry for each column; "
            f"got shape {np.shape(tolerance)}."
        )
    if not checks.is_traced(tolerance):
        for entry in np.asarray(tolerance):
            checks.as_scalar(entry, name)
    return jnp.asarray(tolerance)


def _as_rows(x: Array) -> Array:
    """Moves the columns to the front. They are combined, so no mesh axis may split them."""
    return jnp.moveaxis(_with_last_axis_on(None, x), -1, 0)


def _as_columns(rows: Array, like: Array) -> Array:
    return _with_last_axis_on(jax.typeof(like).sharding.spec[-1], jnp.moveaxis(rows, 0, -1))


def _with_last_axis_on(mesh_axis: Any, x: Array) -> Array:
    layout = jax.typeof(x).sharding
    if layout.spec[-1] == mesh_axis:
        return x
    mesh = layout.mesh if checks.is_traced(x) else x.sharding.mesh  # type: ignore[attr-defined]
    spec = PartitionSpec(*layout.spec[:-1], mesh_axis)
    return jax.sharding.reshard(x, jax.NamedSharding(mesh, spec))
