"""The block CG recurrence, written for one column, which is a lane of a `vmap`.

The true-residual loop, the reporting and the derivative rule so see one system each, while
products with A, and with the other columns, become products of matrices.

As in Dubrulle's form, it runs on an orthonormal basis W of the residuals R = W C, so that
columns which are dependent, or converge at different rates, do not spoil the small matrices:

    xi = (P^H A P)^-1 P^H W,    X += P xi C,    W C = (W - A P xi) C,
    P = M W - P (P^H A P)^-1 (A P)^H M W.

P^H W and the last product could be had from the factors of W. Computed as they stand, each step
lowers the error even when rounding has spoilt the basis.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.core import lapack, scaling, stacks, tree
from jaxcg.core.dtypes import cast, complex_dtype, epsilon, is_complex
from jaxcg.core.lanes import Lane
from jaxcg.core.loops import any_lane, while_loop
from jaxcg.core.records import Vector
from jaxcg.core.space import Measured
from jaxcg.core.status import RUNNING, first_status
from jaxcg.linear.block.basis import Basis, BlockSpace
from jaxcg.linear.engine.cycle import RESTART, CycleEnd, Limits, Method, Report
from jaxcg.linear.engine.hooks import Iteration, after_iteration
from jaxcg.operators.products import Product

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
