"""The settings of one least-squares solve, as a pytree that can run it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.core.dtypes import epsilon
from jaxcg.core.info import LinearInfo
from jaxcg.core.packing import Packing
from jaxcg.core.records import Vector, record, static
from jaxcg.core.space import Measured
from jaxcg.core.status import Status, first_status, is_status
from jaxcg.linear.engine import true_residual
from jaxcg.linear.engine.balanced import Balanced
from jaxcg.linear.engine.breakdown import cut_short, near_enough, with_breakdown_marked
from jaxcg.linear.engine.cgls_recurrence import LeastSquaresGradients
from jaxcg.linear.engine.extensions import Monitor
from jaxcg.linear.engine.normal_equations import NormalEquations
from jaxcg.linear.engine.solver import Solver, packed_product
from jaxcg.linear.engine.true_residual import Outcome, Stopping
from jaxcg.operators.probes import noise_like
from jaxcg.operators.products import Product
from jaxcg.operators.rectangular import Rectangular


@record
class CglsSolver(Solver):
    """Applies the pseudo-inverse of a `Rectangular`.

    For an adjoint, M weights the residual: that is the adjoint of the preconditioned solve.
    """

    is_wide: bool = static(False)  # Before any damping, A has more columns than rows.
    is_ridge: bool = static(False)  # A is a stack, and the second part of b is zero.
    checks_adjoint: bool = static(False)
    holds_null_space: bool = static(False)  # There is none, or M decides where x lies in it.
    M_decides: bool = static(False)  # The latter may be so.

    def packing(self, A: Any, b: Vector, kind: type[Packing], layouts_known: bool) -> Any:
        """Those of x and of b."""
        x = A.zero_argument()
        packings = kind.of(x, layouts_known, self._dtypes(x)), kind.of(b, layouts_known)
        return tuple(packing.without_derivative() for packing in packings)

    def __call__(
        self, A: Any, b: Vector, adjoint: Product | None, packing: Any
    ) -> tuple[Vector, LinearInfo]:
        options, (columns, rows) = self.options, packing
        system, M = self._system(A, b, columns, rows)
        monitors: tuple[Monitor, ...] = ()
        if options.reporting.rows or options.reporting.callback is not None:
            tolerance = jnp.maximum(self.rtol * system.reference.norm, self.atol)
            monitors = (
                Monitor(options.reporting, tolerance, columns.unpack, has_coefficients=False),
            )
        method = LeastSquaresGradients(system, M, self.rtol, self.atol, options.lone, monitors)
        stopping = Stopping(
            self.rtol, self.atol, self.maxiter, options.lone, must_descend=False, own_test=True
        )
        found = true_residual.solve(system, method, system.x0, stopping)

        status, norm = found.status, found.residual_norm
        if options.is_derivative:
            judged = self._judge_derivative(system, found)
            status, norm = judged.status, judged.residual_norm
        if self.checks_adjoint:
            untrue = (status == 0) & ~system.has_true_adjoint()
            status = first_status((untrue, Status.STAGNATED), otherwise=status)
        history = found.extension_states[0].history if monitors else None
        return columns.unpack(found.x), LinearInfo(status, found.iterations, norm, history)

    def _dtypes(self, x: Vector) -> tuple[Any, ...]:
        own = tuple(leaf.dtype for leaf in jax.tree.leaves(x))
        return own if self.options.is_derivative else self.options.dtypes

    def _system(
        self, A: Rectangular, b: Vector, columns: Packing, rows: Packing
    ) -> tuple[NormalEquations, Product | None]:
        space, zero = self.options.space, A.zero_argument()
        side, like = (rows, b) if A.is_adjoint else (columns, zero)
        M = packed_product(self.M, side)
        if M is not None:
            M = Balanced.on(M, noise_like(side.pack(like), space.axes, 0), space)
        system = NormalEquations(
            A=jax.jit(lambda v: rows.pack(A(columns.unpack(v)))),
            AH=jax.jit(lambda u: columns.pack(A.H(rows.unpack(u)))),
            b=rows.pack(b),
            space=space,
            dtypes=columns.for_buffers(self._dtypes(zero)),
            W=M if A.is_adjoint else None,
            x0=columns.pack(self.x0),
            zero=columns.pack(zero),
            keeps_start=self.is_wide and (A.damp is None or A.damp == 0),
        )
        return system, None if A.is_adjoint else M

    def _judge_derivative(self, system: NormalEquations, found: Outcome) -> LinearInfo:
        """By the residual over |A| |b|, since a tangent may be all but orthogonal to the range."""
        b, s = system.data.reference, found.size
        assert s is not None
        relative = s._replace(exponent=s.exponent + system.power - b.exponent).norm
        relative = jnp.where(s.square == 0, 0, relative / jnp.sqrt(b.square))
        # With rtol = 0 there is no atol to meet either: rounding level is success.
        level = jnp.where(self.rtol == 0, epsilon(relative) ** 0.5, self.rtol)
        enough = is_status(found.status, Status.STAGNATED) | ((self.rtol == 0) & (found.status > 0))
        enough &= relative <= level
        status = first_status((enough, Status.CONVERGED), otherwise=found.status)
        if system.W is not None:  # A weight that hides b would pass for convergence.
            hides_b = (b.square > 0) & (system.reference.scaled.misfit.square <= 0)
            status = first_status((hides_b, Status.BAD_PRECONDITIONER), otherwise=status)
        info, space = LinearInfo(status, found.iterations, relative), system.space

        def over_b(size: Measured, power: Array | int = 0) -> Array:
            return size._replace(exponent=size.exponent - power - b.exponent).norm / b.square**0.5

        def is_far_off() -> Array:
            # A small s comes long before a good x. So, as in the test for convergence, the misfit
            # must be small too, or far larger than s.
            misfit = over_b(system.data.residual(found.x, b.exponent))
            near = near_enough(jnp.minimum(misfit, relative / misfit), self.rtol)
            near |= is_status(status, Status.STAGNATED)
            rounding = 32 * epsilon(relative) * over_b(space.measure(found.x), system.power)
            near = (near & near_enough(relative, self.rtol)) | (relative <= rounding)
            return ~near | is_status(status, Status.BAD_PRECONDITIONER)

        size = jax.core.max_dim(space.size(system.b), space.size(found.x))
        accounted_for = cut_short(info, self.maxiter, size) & self.options.limited
        return with_breakdown_marked(info, accounted_for, is_far_off)
