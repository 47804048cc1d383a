"""BiCGSTAB as a solver of its own: with M, complex coefficients, and its best iterate kept."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import epsilon
from jaxcg.core.loops import any_lane, while_loop
from jaxcg.core.records import Vector
from jaxcg.core.space import Measured, Space
from jaxcg.core.status import RUNNING, first_status
from jaxcg.core.words import computed_once
from jaxcg.linear.engine.balanced import Balanced, stored
from jaxcg.linear.engine.best_iterate import (
    Standing,
    first_standing,
    next_standing,
    residual_bound,
)
from jaxcg.linear.engine.biconjugate import next_direction, take_step
from jaxcg.linear.engine.cycle import REBOUNDED, RESTART, CycleEnd, Limits
from jaxcg.linear.engine.hooks import Extension, Iteration, after_iteration
from jaxcg.operators.products import Product


class _State(NamedTuple):
    standing: Standing
    limits: Limits
    rho: Array  # shadow.r
    beta: Array
    omega: Array
    x: Vector
    r: Vector
    p: Vector  # The last direction. To carry the next one would cost a copy.
    AMp: Vector
    best: Vector  # None unless it is kept.
    extension_states: tuple[Any, ...]


class PreconditionedBiconjugate(NamedTuple):
    """M acts on the right, so r is the residual of the system itself.

    The first cycle has the textbook's shadow, its first residual. That breaks down on ordinary
    matrices, such as those with rows of the identity, so later cycles take the `probe`.
    """

    A: Balanced
    M: Product | None
    space: Space
    probe: Vector  # Any vector without structure.
    complex_linear: Array | bool  # Coefficients may be complex, which takes far fewer steps.
    lone: bool = False  # Known not to be a lane of a `vmap`.
    extensions: Sequence[Extension] = ()
    keeps_best: bool = True  # Or else its last finite iterate, which spares two passes over x.

    def cycle(
        self,
        origin: Vector,
        residual: Measured,
        limits: Limits,
        iterations: Array,
        extension_states: tuple[Any, ...],
    ) -> CycleEnd:
        r, is_first, M = residual.scaled, iterations == 0, self.M or (lambda v: v)
        shadow = tree.where(is_first, r, self.probe)

        def A(v: Vector) -> Vector:
            return stored(self.A(v), v)

        def in_units(x: Vector) -> Vector:
            return scaling.shift_far(x, residual.exponent + self.A.power)

        def iterate(s: _State) -> _State:
            p = next_direction(s.r, s.p, s.AMp, s.beta, s.omega)
            step = take_step(A, self._inners, shadow, s.rho, s.r, p, M, epsilon(r) ** 0.75)
            x = tree.add(s.x, step.correction)
            xx = self.space.inner(x, x) if self.keeps_best else None
            standing = _judge(s.standing, s.limits, step.rr, xx, step.beta)
            standing = computed_once(standing, self.lone)
            if self.keeps_best:
                best = tree.where(standing.improved, x, s.best)
            else:
                best, x = None, tree.where(standing.improved, x, s.x)
            event = Iteration(
                ran=s.standing.report.status == RUNNING,
                number=standing.report.iterations,
                x=tree.add(origin, in_units(x)),
                residual_norm=residual._replace(square=step.rr).norm,
            )
            states = after_iteration(self.extensions, s.extension_states, event)
            return _State(
                standing=standing,
                limits=s.limits,
                rho=step.rho,
                beta=step.beta,
                omega=step.omega,
                x=x,
                r=step.r,
                p=p,
                AMp=step.AMp,
                best=best,
                extension_states=states,
            )

        zeros, (rho,) = tree.zeros_like(r), self._inners((shadow, r))
        checked = limits.first
        if self.M is not None:
            # M is not applied to the true residual, so a NaN in it would pass for a breakdown.
            # So would a zero M, which is how a preconditioner refuses traced values.
            image = M(self.probe)
            checked *= lax.sign(self.space.inner(image, image))
        standing = first_standing(limits, checked, lax.sqrt(limits.first), iterations)
        first = _State(
            standing=standing,
            limits=limits,
            rho=rho,
            beta=jnp.zeros_like(rho),
            omega=jnp.zeros_like(rho),
            x=zeros,
            r=r,
            p=zeros,
            AMp=zeros,
            best=zeros if self.keeps_best else None,
            extension_states=extension_states,
        )
        last = while_loop(
            lambda s: any_lane(s.standing.report.status == RUNNING), iterate, first, self.lone
        )
        report, x = last.standing.report, last.best
        if not self.keeps_best:
            # A breakdown may have thrown x far off, and the start is then the better place.
            spoilt = (report.status == REBOUNDED) & (report.rr > limits.first)
            x = tree.where(spoilt, zeros, last.x)
        again = is_first & (report.status == REBOUNDED)
        report = report._replace(status=first_status((again, RESTART), otherwise=report.status))
        return CycleEnd(in_units(x), report, last.extension_states)

    def _inners(self, *pairs: tuple[Vector, Vector]) -> tuple[Array, ...]:
        if isinstance(self.complex_linear, bool):
            return self.space.inners(*pairs, keep_phase=self.complex_linear)
        sums = self.space.inners(*pairs, keep_phase=True)
        return tuple(jnp.where(self.complex_linear, x, (x + x.conj()) / 2) for x in sums)


@jax.jit
def _judge(last: Standing, limits: Limits, rr: Array, xx: Array | None, beta: Array) -> Standing:
    """Without x.x, every finite iterate has the merit of the start, and so replaces the last."""
    if xx is None:
        merit = jnp.where(lax.is_finite(rr), last.merit, jnp.inf)
    else:
        # On a singular system r wanders while x grows, so growth must be paid for by a real gain.
        growth = lax.sqrt(lax.sqrt(lax.sqrt(lax.sqrt(1 + xx / limits.first))))
        merit = growth * residual_bound(lax.sqrt(rr), 1.0, lax.sqrt(xx))
    broke_down = ~(jnp.isfinite(beta) & (beta != 0))
    lost = ~(epsilon(rr) * lax.sqrt(rr) <= last.merit)  # Rounding has wiped out the best r.
    failure = first_status((broke_down | lost, REBOUNDED))
    return next_standing(last, limits, rr, merit, failure)
