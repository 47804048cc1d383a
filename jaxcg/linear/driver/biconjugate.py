"""Van der Vorst's BiCGSTAB recurrence, for any square A of a size near one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._jax.loops import any_lane, while_loop
from jaxcg.core import tree
from jaxcg.core.dtypes import cast
from jaxcg.core.records import Vector
from jaxcg.core.space import Measured, Space
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.linear.driver.cycle import REBOUNDED, CycleEnd, Limits, Report, Trend
from jaxcg.operators.products import Product


class Step(NamedTuple):
    """One iteration: a step of BiCG along M p, then one of least residual along M s."""

    alpha: Array
    omega: Array
    beta: Array
    rho: Array  # shadow.r
    rr: Array
    p: Vector
    Mp: Vector
    AMp: Vector
    Ms: Vector
    r: Vector

    @property
    def correction(self) -> Vector:
        return tree.add_scaled(tree.scale(self.alpha, self.Mp), self.omega, self.Ms)

    @property
    def direction(self) -> Vector:
        return next_direction(self.r, self.p, self.AMp, self.beta, self.omega)


def next_direction(r: Vector, p: Vector, AMp: Vector, beta: Array, omega: Array) -> Vector:
    return tree.add_scaled(r, beta, tree.add_scaled(p, -omega, AMp))


def take_step(
    A: Product,
    inners: Callable[..., tuple[Array, ...]],
    shadow: Vector,
    rho: Array,
    r: Vector,
    p: Vector,
    M: Product = lambda v: v,
    least_omega: float = 0.0,
) -> Step:
    """beta divides by omega, so one below `least_omega` gives way to an ordinary number."""
    v = A(Mp := M(p))
    (sigma,) = inners((shadow, v))
    alpha = rho / sigma
    s = tree.add_scaled(r, -alpha, v)
    t = A(Ms := M(s))
    t_s, t_t = inners((t, s), (t, t))
    t_t = lax.max(t_t.real, lax.full_like(t_t.real, jnp.finfo(t_t.dtype).tiny))  # s may be zero.
    omega = t_s / cast(t_t, t_s.dtype)
    if least_omega:
        omega = jnp.where(abs(omega) < least_omega, 0.5, omega)
    r = tree.add_scaled(s, -omega, t)
    rho, rr = inners((shadow, r), (r, r))
    return Step(alpha, omega, rho / (sigma * omega), rho, rr.real, p, Mp, v, Ms, r)


class _State(NamedTuple):
    report: Report
    limits: Limits
    rho: Array  # shadow.r
    x: Vector
    r: Vector
    p: Vector  # The next direction.


class StabilizedBiconjugate(NamedTuple):
    """The lean cycle that finishes derivative solves. It finds its best iterate by retracing.

    With r as its shadow it would break down wherever r lies in rows of the identity.
    """

    A: Product
    space: Space
    shadow: Vector  # Any vector without structure.
    unbatched: bool = False  # Known not to be a lane of a `vmap`.
    extensions: tuple[Any, ...] = ()

    def cycle(
        self,
        origin: Vector,
        residual: Measured,
        limits: Limits,
        iterations: Array,
        extension_states: tuple[Any, ...],
    ) -> CycleEnd:
        def iterate(state: _State) -> _State:
            step = take_step(self.A, self.space.inners, self.shadow, state.rho, state.r, state.p)
            report = _progress(state.report, state.limits, step.beta, step.rr)
            correction = step.correction
            moves = (state.report.status == RUNNING) & lax.is_finite(step.rr)
            x = tree.where(moves, tree.add(state.x, correction), state.x)
            return state._replace(report=report, rho=step.rho, x=x, r=step.r, p=step.direction)

        r = residual.scaled
        first = _State(
            x=tree.zeros_like(r),
            r=r,
            p=r,
            limits=limits,
            rho=self.space.inner(self.shadow, r),
            report=Report.first(limits, limits.first, iterations),
        )
        last = while_loop(
            lambda s: any_lane(s.report.status == RUNNING), iterate, first, self.unbatched
        )
        return CycleEnd(tree.scale(residual.unit, last.x), last.report)


@jax.jit
def _progress(last: Report, limits: Limits, beta: Array, rr: Array) -> Report:
    moves = (last.status == RUNNING) & lax.is_finite(rr)
    iterations = last.iterations + cast(moves, last.iterations.dtype)
    status = limits.status(rr, lax.min(rr, last.trend.least), rr, iterations)
    broke_down = (status == RUNNING) & ~(lax.is_finite(beta) & (beta != 0))
    status = first_status(
        (last.status != RUNNING, last.status), (broke_down, REBOUNDED), otherwise=status
    )
    # It converges erratically, so after a failure its best iterate is worth retracing.
    failed = (status == REBOUNDED) | is_status(status, Status.MAX_ITERATIONS)
    trend = Trend(
        least=lax.min(rr, last.trend.least),
        shortest=lax.select(failed, lax.full_like(rr, 0), last.trend.shortest),
    )
    report = Report(status=status, iterations=iterations, rr=rr, trend=trend)
    return tree.select(moves, report, last._replace(status=status))
