"""An orthonormal basis for the residuals of a block, of which each lane holds one vector.

The block CG recurrence, written for one column, which is a lane of a `vmap`.

The true-residual loop, the reporting and the derivative rule so see one system each, while
products with A, and with the other columns, become products of matrices.

As in Dubrulle's form, it runs on an orthonormal basis W of the residuals R = W C, so that
columns which are dependent, or converge at different rates, do not spoil the small matrices:

    xi = (P^H A P)^-1 P^H W,    X += P xi C,    W C = (W - A P xi) C,
    P = M W - P (P^H A P)^-1 (A P)^H M W.

P^H W and the last product could be had from the factors of W. Computed as they stand, each step
lowers the error even when rounding has spoilt the basis.

`jaxcg.block_cg`.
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
from jaxcg._jax.loops import Lane, any_lane, vmap_with_gather, while_loop
from jaxcg._xla import lapack
from jaxcg.core import scaling, stacks, tree
from jaxcg.core.dtypes import cast, complex_dtype, epsilon, is_complex
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Measured, Space
from jaxcg.core.status import RUNNING, first_status
from jaxcg.frontend import checks
from jaxcg.linear.driver.arguments import DEFAULT_RTOL, Keywords, set_up
from jaxcg.linear.driver.cycle import RESTART, CycleEnd, Limits, Method, Report
from jaxcg.linear.driver.hooks import Extension, Iteration, after_iteration
from jaxcg.linear.driver.solver import Solver
from jaxcg.linear.driver.system import System
from jaxcg.operators.products import Product, is_matrix

_NOISE = 32  # Eigenvalues of a Gram matrix below this many epsilons of the largest are rounding.


class Basis(NamedTuple):
    """The residuals as W C, where W^H M W = I. Each field is this column's."""

    w: Vector  # Zero if the residuals span fewer dimensions than there are columns.
    z: Vector  # M w, or None without M.
    c: Array
    indefinite: Array  # M has proved to be.


@dataclasses.dataclass(frozen=True)
class BlockSpace:
    """Inner products between columns. They keep their phase if operators are `complex_linear`."""

    space: Space
    lane: Lane
    complex_linear: bool

    def project(self, stack: Vector, v: Vector) -> Array:
        return self.space.project(stack, v, self.complex_linear)

    def gram(self, stack: Vector, v: Vector) -> Array:
        return self.lane.gathered(self.project(stack, v)).T

    def orthonormalized(self, basis: Basis) -> Basis:
        """The same W C, for columns of W that had unit length before they cancelled.

        Only Gram matrices are factored, as they need no vector in one place. One resolves
        lengths down to the root of epsilon, so what is shorter is stretched and looked at
        again. What is still too short then is rounding, and leaves the block.
        """
        eps = epsilon(basis.w)

        def one_pass(state: tuple[Array, Array, Basis]) -> tuple[Array, Array, Basis]:
            _, last, (w, z, c, indefinite) = state
            W, Z = self.lane.gathered((w, z))
            values, vectors = lapack.eigh(self.gram(W, w if z is None else z))
            largest = jnp.maximum(values[-1], 1)
            floor = _NOISE * eps * largest
            lengths = jnp.sqrt(jnp.maximum(values, floor))
            kept = ~last | (values > floor)
            weights = self.lane.own(stacks.scale_rows(jnp.where(kept, 1 / lengths, 0), vectors.T))
            c = jnp.matmul(vectors.conj().T, c, precision="highest")
            after = Basis(
                w=stacks.combine(weights, W),
                z=stacks.combine(weights, Z),
                c=cast(jnp.where(kept, lengths, 0), c.dtype) * c,
                indefinite=indefinite | (values[0] < -(eps**0.5) * largest),
            )
            return ~last & (values[0] < _NOISE * floor), jnp.ones_like(last), after

        return while_loop(lambda s: s[0], one_pass, (jnp.bool_(True), jnp.bool_(False), basis))[2]

    def residual_square(self, basis: Basis) -> Array:
        if basis.z is None:
            return jnp.sum(abs(basis.c) ** 2)
        r = stacks.combine(basis.c, self.lane.gathered(basis.w))
        return self.space.inner(r, r)


_ALONE = -6  # The column is left to plain CG.


class _State(NamedTuple):
    x: Vector  # The correction found so far.
    basis: Basis
    p: Vector
    report: Report
    extension_states: tuple[Any, ...]


class BlockConjugateGradients(NamedTuple):
    """A block that breaks down cannot tell which column is to blame. Each then runs `plain` CG
    from where the cycle started, and so gets the status that it would have had alone.
    """

    plain: Method
    A: Product
    M: Product | None
    block: BlockSpace

    @property
    def extensions(self) -> Sequence[Any]:
        return self.plain.extensions

    def cycle(
        self,
        origin: Vector,
        residual: Measured,
        limits: Limits,
        iterations: Array,
        extension_states: tuple[Any, ...],
    ) -> CycleEnd:
        lane = self.block.lane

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
            norm = residual.unit * jnp.sqrt(report.rr)
            event = Iteration(moves, report.iterations, tree.add(origin, x), norm)
            states = after_iteration(self.extensions, s.extension_states, event)
            return _State(x, basis, p, report, states)

        first = self._begin(residual.scaled, limits, iterations, extension_states)
        last = while_loop(lambda s: any_lane(s.report.status == RUNNING), iterate, first)

        alone = last.report.status == _ALONE
        limits = limits._replace(maxiter=jnp.where(alone, limits.maxiter, 0))
        end = self.plain.cycle(
            origin, residual, limits, last.report.iterations, last.extension_states
        )
        correction, report = tree.where(alone, end[:2], (last.x, last.report))
        return CycleEnd(correction, report, end.extension_states)

    def _begin(self, r: Vector, limits: Limits, iterations: Array, states: Any) -> _State:
        z = None if self.M is None else self.M(r)
        rho = limits.first if z is None else self.block.space.inner(r, z)
        report = Report.first(limits, rho, iterations)
        # Plain CG judges what M does to one column, and retraces its own steps.
        alone = (report.status > 0) | (limits.target < 0)
        report = report._replace(status=first_status((alone, _ALONE), otherwise=report.status))
        joins = report.status == RUNNING
        length = jnp.sqrt(jnp.where(joins, rho, 1))
        w, z = tree.where(joins, tree.scale(1 / length, (r, z)), tree.zeros_like((r, z)))
        has_phase = self.block.complex_linear and is_complex(r)
        dtype = complex_dtype(rho.dtype) if has_phase else rho.dtype
        c = cast(length, dtype) * self.block.lane.own(jnp.eye(self.block.lane.count, dtype=dtype))
        basis = self.block.orthonormalized(Basis(w, z, c, jnp.bool_(False)))
        return _State(tree.zeros_like(r), basis, basis.w if z is None else basis.z, report, states)

    def _with_product(self, p: Vector) -> tuple[Vector, Vector]:
        """p and A p, scaled so that p.Ap is within range whatever the size of A."""
        Ap, space = self.A(p), self.block.space
        size = scaling.exponent(space.max_abs(p)) + scaling.exponent(space.max_abs(Ap))
        return scaling.shift((p, Ap), -(size >> 1))

    def _inverse(self, curvature: Array, basis: Basis) -> tuple[Callable[[Array], Array], Array]:
        """Solves with P^H A P, and whether that is definite beyond rounding."""
        unused = self.block.lane.gathered(self.block.space.max_abs(basis.w) == 0)
        curvature += jnp.diag(cast(unused, curvature.dtype))
        factor = lapack.cholesky(curvature)
        pivots = jnp.diagonal(factor).real ** 2
        definite = jnp.all(pivots > 4 * epsilon(pivots) * jnp.diagonal(curvature).real)
        lane = self.block.lane
        return lambda v: lane.own(lapack.cholesky_solve(factor, lane.gathered(v).T).T), definite


def _advance(last: Report, limits: Limits, rr: Array, definite: Array, lane: Lane) -> Report:
    """The report after a step, which only a running column of a sound block takes."""
    running, eps, least = last.status == RUNNING, epsilon(rr), last.trend.least
    # CG's r.r can grow by no more than the condition number, so A is singular beyond this.
    sound = definite & ~jnp.any(lane.gathered(running & ~(eps * rr <= least)))
    moves = running & sound
    iterations = last.iterations + cast(moves, last.iterations.dtype)
    rr = jnp.where(moves, rr, last.rr)
    least = jnp.minimum(least, rr)
    status = first_status(
        (~running, last.status),
        (sound, limits.status(rr, least, jnp.ones_like(rr), iterations)),
        (rr < eps**0.5 * limits.first, RESTART),  # Too much progress to throw away.
        otherwise=_ALONE,
    )
    return Report(status, iterations, rr, last.trend._replace(least=least))


@record
class _BlockSolver(Solver):
    has_coefficients: ClassVar[bool] = False

    lane: Lane

    def method(self, system: System, M: Product | None, extensions: Sequence[Extension]) -> Method:
        plain = super().method(system, M, extensions)
        if self.lane.count < 2:
            return plain
        space = BlockSpace(system.space, self.lane, self.options.complex_linear)
        return BlockConjugateGradients(plain, system.A, M, space)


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
        keywords = Keywords(
            name="jaxcg.block_cg",
            **(given | own),
            maxiter=maxiter,
            M=M,
            history=history,
            callback=callback,
            adjoint=adjoint,
            on_failure=on_failure,
            axis_name=axis_name,
        )
        return set_up(A, b, x0, keywords, "a column of B").solve_by(_BlockSolver, lane=lane)

    X, info = vmap_with_gather(solve, count, *jax.tree.map(_as_rows, (B, X0)), each)
    return jax.tree.map(_as_columns, X, B), info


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
    """Each column is combined with all the others, so no mesh axis may split them."""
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
