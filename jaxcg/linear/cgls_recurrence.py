"""Least squares as the true-residual loop sees it: A^H W (b - A x) = 0.

Hestenes and Stiefel's CGLS: CG on the normal equations, carrying r = b - A x.

Their residual s = A^H r is found from r in each iteration. A recurrence for s itself would lose
the square of the condition number.

The settings of one least-squares solve, as a pytree that can run it.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._jax.loops import any_lane, while_loop
from jaxcg._xla import broadcasts
from jaxcg._xla.packing import Packing
from jaxcg._xla.words import computed_once
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record, static
from jaxcg.core.space import Measured
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.linear.autodiff.least_squares import cut_short, near_enough, with_breakdown_marked
from jaxcg.linear.driver.cycle import REACHED, CycleEnd, Limits, Report, condition_limit
from jaxcg.linear.driver.hooks import Extension, Iteration, Monitor, after_iteration
from jaxcg.linear.driver.restarts import Outcome, Stopping, solve
from jaxcg.linear.driver.solver import Solver, packed_product
from jaxcg.linear.driver.system import System
from jaxcg.operators.probes import Balanced, noise_like, stored
from jaxcg.operators.products import Product
from jaxcg.operators.rectangular import Rectangular


class Residuals(NamedTuple):
    """What stands in `Measured.scaled` for a residual of the normal equations."""

    normal: Vector
    misfit: Measured  # b - A x, with its square in the inner product of W.


@dataclasses.dataclass
class NormalEquations(System):
    """A is rectangular. The product A^H A is never formed, nor is A^H b in its own units."""

    AH: Product
    W: Product | None  # A weight, of a size near one.
    x0: Vector
    zero: Vector  # Like x.
    keeps_start: Array | bool  # A has a null space for certain, whose part of x0 is to stay.

    def __post_init__(self) -> None:
        self.data = System(self.A, self.b, self.space, ())
        self.probe = noise_like(self.zero, self.space.axes, 0)
        self.image = self.space.measure(self.A(self.probe))
        self.power = -self.image.exponent
        self.B, self.BH = Balanced(self.A, self.power), Balanced(self.AH, self.power)
        b = self.data.reference
        self.reference = self._normal(b._replace(scaled=broadcasts.materialize(b.scaled)))
        self.first = self.zero, self.reference
        if self.x0 is not None:
            # For A^H b = 0 an answer is zero. A product, so that a NaN in x0 still shows.
            is_zero = self.reference.square == 0
            x = self.admissible(
                broadcasts.materialize(tree.scale(~is_zero | self.keeps_start, self.x0))
            )
            self.first = x, self.residual(x, self.reference.exponent)
            self.reference = tree.where(is_zero, self.first[1], self.reference)

    def start(self, x0: Vector) -> tuple[Vector, Measured]:
        return self.first

    def residual(self, x: Vector, exponent: Array) -> Measured:
        of_Ax = scaling.exponent(self.space.max_abs(x)) - self.power
        return self._normal(self.data.residual(x, lax.max(self.data.reference.exponent, of_Ax)))

    def weighted(self, r: Vector) -> Vector:
        return r if self.W is None else self.W(r)

    def has_true_adjoint(self) -> Array:
        """JAX transposes a function by its derivative rules, which need not be true."""
        image = self.image
        gap = self.space.inner(self.probe, self.BH(image.scaled)) - image.square
        return ~(16 * abs(gap) > image.square)

    def _normal(self, misfit: Measured) -> Measured:
        Wr = self.weighted(misfit.scaled)
        if self.W is not None:
            misfit = misfit._replace(square=self.space.inner(misfit.scaled, Wr))
        s = self.space.measure(self.BH(Wr))
        exponent = s.exponent + misfit.exponent - self.power
        return Measured(Residuals(s.scaled, misfit), exponent, s.square)


class _Test(NamedTuple):
    """A small s alone allows an error of rtol times the square of the condition number.

    So r must be small too, or s small beside r. Either leaves one factor of it.
    """

    small_r: Array  # A value of r.r.
    ratio: Array  # Of s.s to r.r.
    small_s: Array  # From `atol`.
    r_unit: Array  # That of r.r, over that of s.s, as a ratio of lengths.

    def is_met(self, ss: Array, rr: Array) -> Array:
        return (rr <= self.small_r) | (ss <= self.ratio * rr) | (ss <= self.small_s)


class _Coefficients(NamedTuple):
    rho: Array  # s.Ms
    p_scale: Array  # p is the textbook's times this, which keeps its curvature in range.
    least: Array  # The least rho in the Krylov space, 1 / sum(1 / rho).
    shortest: Array  # The textbook's least alpha. Its inverse is about the square of |A|.


class _Step(NamedTuple):
    alpha: Array  # Zero for a step that is not taken.
    status: Array


class _State(NamedTuple):
    report: Report  # Its `rr` is s.s.
    limits: Limits
    test: _Test
    coefficients: _Coefficients
    x: Vector
    r: Vector
    p: Vector  # The next direction.
    extension_states: tuple[Any, ...]


class LeastSquaresGradients(NamedTuple):
    system: NormalEquations
    M: Product | None  # Of a size near one.
    rtol: Array
    atol: Array
    unbatched: bool = False  # Known not to be a lane of a `vmap`.
    extensions: Sequence[Extension] = ()

    def cycle(
        self,
        origin: Vector,
        residual: Measured,
        limits: Limits,
        iterations: Array,
        extension_states: tuple[Any, ...],
    ) -> CycleEnd:
        system, space, (s, misfit) = self.system, self.system.space, residual.scaled
        # r is held in the unit of s, and measured in its own, as it may be far larger.
        gap = misfit.exponent - residual.exponent - system.power

        def in_units(x: Vector) -> Vector:
            return scaling.shift_far(x, residual.exponent + 2 * system.power)

        def iterate(last: _State) -> _State:
            q = stored(system.B(last.p), last.r)
            Wq = system.weighted(q)
            curvature, slope = space.inners((q, Wq), (last.r, Wq))
            step = computed_once(
                _step_length(last.report, last.coefficients, curvature, slope), self.unbatched
            )
            alpha = step.alpha
            x = tree.where(alpha != 0, tree.add_scaled(last.x, alpha, last.p), last.x)
            r = tree.add_scaled(last.r, -alpha, q)
            s = stored(system.BH(Wr := system.weighted(r)), last.p)
            z = s if self.M is None else self.M(s)
            ss, rho, rr = space.inners((s, s), (s, z), scaling.shift((r, Wr), -gap))
            report, coefficients, beta = computed_once(
                _advance(last.report, last.coefficients, last.limits, last.test, step, ss, rho, rr),
                self.unbatched,
            )
            p = tree.add_scaled(tree.scale(coefficients.p_scale, z), beta, last.p)
            event = Iteration(
                ran=report.iterations > last.report.iterations,
                number=report.iterations,
                x=tree.add(origin, in_units(x)),
                residual_norm=residual._replace(square=ss).norm,
            )
            states = after_iteration(self.extensions, last.extension_states, event)
            return _State(report, last.limits, last.test, coefficients, x, r, p, states)

        z = s if self.M is None else self.M(s)
        rho, test = space.inner(s, z), self._test(residual, gap, iterations)
        # Later cycles only make up for rounding, and a short one shows whether they can.
        short = lax.max(abs(limits.target), limits.first / 256)
        limits = limits._replace(target=lax.select(iterations == 0, limits.target, short))
        target = jnp.where(test.is_met(limits.first, misfit.square), limits.target, -1)
        first = _State(
            report=Report.first(limits._replace(target=target), rho, iterations),
            limits=limits,
            test=test,
            coefficients=_Coefficients(rho, lax.full_like(rho, 1), rho, lax.full_like(rho, np.inf)),
            x=tree.zeros_like(s),
            r=scaling.shift(misfit.scaled, gap),
            p=z,
            extension_states=extension_states,
        )
        last = while_loop(
            lambda s: any_lane(s.report.status == RUNNING), iterate, first, self.unbatched
        )
        return CycleEnd(in_units(last.x), last.report, last.extension_states)

    def _test(self, residual: Measured, gap: Array, iterations: Array) -> _Test:
        """Later cycles need no test but their target."""
        reference, rtol = self.system.reference, self.rtol
        b, misfit = reference.scaled.misfit, residual.scaled.misfit
        shrunk = b.exponent - misfit.exponent
        small_r = scaling.shift(jnp.maximum(rtol, epsilon(rtol) / 64), shrunk) ** 2 * b.square
        ratio = scaling.shift(rtol, reference.exponent - residual.exponent - shrunk) ** 2
        small_s = scaling.shift_far(self.atol, -residual.exponent) ** 2
        return _Test(
            small_r=small_r,
            ratio=ratio * (reference.square / b.square),
            small_s=jnp.where(iterations == 0, small_s, np.inf),
            r_unit=scaling.power_of_two(gap, small_r.dtype),
        )


@jax.jit
def _step_length(last: Report, c: _Coefficients, curvature: Array, slope: Array) -> _Step:
    """The slope p.s is also Ap.r. Where the two part, s is only the rounding of A^H r, and to go
    on would diverge.
    """
    expected = c.p_scale * c.rho
    alpha = expected / curvature
    status = first_status(
        (last.status != RUNNING, last.status),
        (~lax.is_finite(curvature), Status.NONFINITE),
        (~(2 * abs(slope - expected) < expected) | ~lax.is_finite(alpha), REACHED),
    )
    return _Step(lax.select(status == RUNNING, alpha, lax.full_like(alpha, 0)), status)


@jax.jit
def _advance(
    last: Report,
    c: _Coefficients,
    limits: Limits,
    test: _Test,
    step: _Step,
    ss: Array,
    rho: Array,
    rr: Array,
) -> tuple[Report, _Coefficients, Array]:
    """Whether to go on, and the weight of the last direction in the next."""
    moved = step.status == RUNNING
    iterations = last.iterations + cast(moved, last.iterations.dtype)
    new = _Coefficients(
        rho=rho,
        p_scale=scaling.power_of_two(-(scaling.exponent(rho) >> 1), rho.dtype),
        least=c.least * (rho / (c.least + rho)),
        shortest=lax.min(c.shortest, step.alpha * c.p_scale),
    )
    # What is left of s could come from singular values that are only rounding.
    rounding = test.r_unit * (lax.sqrt(rr / new.shortest) / condition_limit(rr))
    at_floor = (rho > 0) & (lax.sqrt(abs(new.least)) <= rounding)
    status = first_status(
        (~moved, step.status),
        (~lax.is_finite(rho), Status.NONFINITE),
        (((ss <= abs(limits.target)) & test.is_met(ss, rr)) | (ss == 0) | at_floor, REACHED),
        (iterations >= limits.maxiter, Status.MAX_ITERATIONS),
        (rho <= 0, Status.BAD_PRECONDITIONER),
    )
    ss = lax.select(moved, ss, last.rr)
    beta = (new.p_scale * rho) / (c.p_scale * c.rho)
    return Report(status, iterations, ss, last.trend._replace(least=ss)), new, beta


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
        method = LeastSquaresGradients(system, M, self.rtol, self.atol, options.unbatched, monitors)
        stopping = Stopping(
            self.rtol, self.atol, self.maxiter, options.unbatched, must_descend=False, own_test=True
        )
        found = solve(system, method, system.x0, stopping)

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
