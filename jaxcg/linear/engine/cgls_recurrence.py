"""Hestenes and Stiefel's CGLS: CG on the normal equations, carrying r = b - A x.

Their residual s = A^H r is found from r in each iteration. A recurrence for s itself would lose
the square of the condition number.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.loops import any_lane, while_loop
from jaxcg.core.records import Vector
from jaxcg.core.space import Measured
from jaxcg.core.status import RUNNING, Status, first_status
from jaxcg.core.words import computed_once
from jaxcg.linear.engine.balanced import stored
from jaxcg.linear.engine.cycle import REACHED, CycleEnd, Limits, Report
from jaxcg.linear.engine.divergence import condition_limit
from jaxcg.linear.engine.hooks import Extension, Iteration, after_iteration
from jaxcg.linear.engine.normal_equations import NormalEquations
from jaxcg.operators.products import Product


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
    lone: bool = False  # Known not to be a lane of a `vmap`.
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
                _step_length(last.report, last.coefficients, curvature, slope), self.lone
            )
            alpha = step.alpha
            x = tree.where(alpha != 0, tree.add_scaled(last.x, alpha, last.p), last.x)
            r = tree.add_scaled(last.r, -alpha, q)
            s = stored(system.BH(Wr := system.weighted(r)), last.p)
            z = s if self.M is None else self.M(s)
            ss, rho, rr = space.inners((s, s), (s, z), scaling.shift((r, Wr), -gap))
            report, coefficients, beta = computed_once(
                _advance(last.report, last.coefficients, last.limits, last.test, step, ss, rho, rr),
                self.lone,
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
        last = while_loop(lambda s: any_lane(s.report.status == RUNNING), iterate, first, self.lone)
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
