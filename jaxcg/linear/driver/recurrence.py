"""The inner products of a CG iteration, in two collectives or in one.

The conjugate gradient recurrence. Every variant of CG in the package runs this loop.

It is the textbook's, in three scalings that keep each inner product within the range of
the dtype. All are powers of two, so they change no digit:

- r is divided by `r_unit`, the size of the residual that the cycle started from;
- M is multiplied by `M_scale`, which meets the size of M halfway;
- p is multiplied by `p_scale`, which keeps its curvature near one.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._jax.loops import any_lane, while_loop
from jaxcg._xla.words import computed_once
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast
from jaxcg.core.records import Vector
from jaxcg.core.space import Measured, Space
from jaxcg.core.status import RUNNING, Status, first_status
from jaxcg.linear.driver.cycle import REBOUNDED, CycleEnd, Limits, Report
from jaxcg.linear.driver.hooks import Coefficients, Cycle, Extension, State, Step
from jaxcg.operators.products import Product

Pairs = list[tuple[Vector, Vector]]
Sums = Sequence[Array]


@dataclasses.dataclass
class TwoReductions:
    """The textbook's. z is None without M."""

    A: Product
    space: Space

    def first(self, r: Vector, z: Vector, p_scale: Array) -> Any:
        """`State.products` at the start of a cycle."""
        return None

    def curvature(self, s: State, p: Vector) -> tuple[Vector, Array]:
        Ap = self.A(p)
        return Ap, self.space.inner(p, Ap)

    def residuals(
        self, s: State, r: Vector, z: Vector, step: Step, pairs: Pairs
    ) -> tuple[Sums, Any]:
        """The inner products of the `pairs`, which end with r.z; and the next `State.products`."""
        return self.space.inners(*pairs), None


@dataclasses.dataclass
class InMetric(TwoReductions):
    """For the operator A M, which is Hermitian in the inner product u.Mv.

    `State.products` holds M r and the last M p, from which the next M p follows as p does.
    """

    M: Product

    def first(self, r: Vector, z: Vector, p_scale: Array) -> tuple[Vector, Vector]:
        return self.M(r), tree.zeros_like(r)

    def curvature(self, s: State, p: Vector) -> tuple[Vector, Array]:
        return super().curvature(s, self._Mp(s))

    def residuals(
        self, s: State, r: Vector, z: Vector, step: Step, pairs: Pairs
    ) -> tuple[Sums, Any]:
        return self.space.inners(*pairs, (r, Mr := self.M(r))), (Mr, self._Mp(s))

    def _Mp(self, s: State) -> Vector:
        (Mr, last), c = s.products, s.coefficients
        return tree.add_scaled(tree.scale(c.p_scale, Mr), c.beta, last)


class _Products(NamedTuple):
    Az: Vector
    zAz: Array
    z_scale: Array  # By which z was multiplied for these two.
    last_Ap: Vector
    last_curvature: Array


class OneReduction(TwoReductions):
    """Chronopoulos and Gear's: A p and p.Ap follow from A z, as p is conjugate to the last p."""

    def first(self, r: Vector, z: Vector, p_scale: Array) -> _Products:
        pairs = residual_pairs(r, z)
        return self._reduce(r, z, p_scale, tree.zeros_like(r), jnp.zeros_like(p_scale), pairs)[1]

    def curvature(self, s: State, p: Vector) -> tuple[Vector, Array]:
        known, c = s.products, s.coefficients
        ratio, beta = c.p_scale / known.z_scale, c.beta
        Ap = tree.add_scaled(tree.scale(ratio, known.Az), beta, known.last_Ap)
        return Ap, ratio * (ratio * known.zAz) - beta * (beta * known.last_curvature)

    def residuals(
        self, s: State, r: Vector, z: Vector, step: Step, pairs: Pairs
    ) -> tuple[Sums, Any]:
        return self._reduce(r, z, s.coefficients.p_scale, step.Ap, step.curvature, pairs)

    def _reduce(
        self, r: Vector, z: Vector, scale: Array, Ap: Vector, curvature: Array, pairs: Pairs
    ) -> tuple[Sums, _Products]:
        scaled = tree.scale(scale, r if z is None else z)
        Az = self.A(scaled)
        zAz, *sums = self.space.inners((scaled, Az), *pairs)
        products = _Products(Az=Az, zAz=zAz, z_scale=scale, last_Ap=Ap, last_curvature=curvature)
        return sums, products


def residual_pairs(r: Vector, z: Vector) -> Pairs:
    return [(r, r)] if z is None else [(r, r), (r, z)]


class ConjugateGradients(NamedTuple):
    A: Product
    M: Product | None
    space: Space
    extensions: Sequence[Extension] = ()
    single_reduction: bool = False
    metric: Product | None = None  # In place of M, and on the right: the operator is A metric.
    unbatched: bool = False  # Known not to be a lane of a `vmap`.
    flexible: bool = False  # M may change from call to call.
    preconditioned_norm: bool = False  # The system is a `PreconditionedNorm`.
    any_sign: bool = False  # p.Ap and r.Mr may be negative. Only a zero is a breakdown.
    persists: bool = False  # It goes on, and keeps its iterate, although A seems singular.

    def cycle(
        self,
        origin: Vector,
        residual: Measured,
        limits: Limits,
        iterations: Array,
        extension_states: tuple[Any, ...],
    ) -> CycleEnd:
        cycle, first = self._begin(origin, residual, iterations, limits, extension_states)

        def iterate(s: State) -> State:
            p = _direction(s)  # z + beta p
            Ap, curvature = self._reductions.curvature(s, p)  # A p and p.Ap
            slope, alpha, status = computed_once(
                _step_length(s.coefficients, s.report.status, curvature, self.any_sign),
                self.unbatched,
            )
            step = self._limited(cycle, s, Step(p, Ap, curvature, slope, alpha, status))
            x = tree.where(
                step.moves, tree.add_scaled(s.x, step.alpha * s.coefficients.r_unit, p), s.x
            )
            r = self._cleaned(cycle, s, tree.add_scaled(s.r, -step.alpha, Ap))
            z = None if s.z is None else cycle.precondition(r)
            sums, products = self._reductions.residuals(s, r, z, step, self._pairs(cycle, r, z, Ap))
            rr, rho = sums[0], sums[-1]
            scalars = step._replace(p=None, Ap=None)
            coefficients, report = _advance(
                s.coefficients, s.report, s.limits, scalars, rr, rho, self.any_sign, self.persists
            )
            if self.flexible and z is not None:
                # Polak and Ribiere's beta keeps the next direction conjugate to this one.
                beta = -coefficients.p_scale * sums[1] / curvature
                coefficients = coefficients._replace(beta=beta)
            after = s._replace(
                x=x, r=r, z=z, p=p, coefficients=coefficients, report=report, products=products
            )
            return self._with_hook(after, lambda e, own: e.after_step(own, cycle, s, step, after))

        last = while_loop(
            lambda s: any_lane(s.report.status == RUNNING), iterate, first, self.unbatched
        )
        return CycleEnd(last.x, last.report, last.extension_states)

    def _begin(
        self,
        origin: Vector,
        residual: Measured,
        iterations: Array,
        limits: Limits,
        extension_states: tuple[Any, ...],
    ) -> tuple[Cycle, State]:
        M, norm_exponent = self.M, None
        if self.preconditioned_norm:
            residual, norm_exponent = residual.scaled, residual.exponent
        for extension, own in zip(self.extensions, extension_states, strict=True):
            M = extension.preconditioner(own, M)
        r, zeros = residual.scaled, tree.zeros_like(residual.scaled)
        z = None if M is None else M(r)
        rho = None if M is None else self.space.inner(r, z)
        coefficients, report = _first_scalars(
            residual.exponent, rho, limits, iterations, self.any_sign
        )
        if self.metric is not None:
            coefficients = coefficients._replace(rho=self.space.inner(r, self.metric(r)))
        M_scale = coefficients.p_scale
        z = tree.scale(M_scale, z)
        cycle = Cycle(
            origin=origin,
            r_unit=coefficients.r_unit,
            M_scale=M_scale,
            precondition=lambda v: v if M is None else M(tree.scale(M_scale, v)),
            norm_exponent=norm_exponent,
        )
        state = State(
            x=zeros,
            r=r,
            z=z,
            p=zeros,
            coefficients=coefficients,
            report=report,
            limits=limits,
            products=self._reductions.first(r, z, M_scale),
            extension_states=extension_states,
        )
        return cycle, self._with_hook(state, lambda e, own: e.before_cycle(own, cycle, state))

    @property
    def _reductions(self) -> TwoReductions:
        if self.metric is not None:
            return InMetric(self.A, self.space, self.metric)
        return (OneReduction if self.single_reduction else TwoReductions)(self.A, self.space)

    def _pairs(self, cycle: Cycle, r: Vector, z: Vector, Ap: Vector) -> Pairs:
        """Their inner products are the squared norm, z.Ap if M is flexible, and r.z."""
        pairs = residual_pairs(r, z)
        if cycle.norm_exponent is not None:
            power = scaling.exponent(cycle.r_unit) - scaling.exponent(cycle.M_scale)
            pairs[0] = (scaling.shift(z, power - cycle.norm_exponent),) * 2
        if self.flexible and z is not None:
            pairs.insert(1, (z, Ap))
        return pairs

    def _limited(self, cycle: Cycle, state: State, step: Step) -> Step:
        for extension, own in zip(self.extensions, state.extension_states, strict=True):
            step = extension.limit_step(own, cycle, state, step)
        return step

    def _cleaned(self, cycle: Cycle, state: State, r: Vector) -> Vector:
        for extension, own in zip(self.extensions, state.extension_states, strict=True):
            r = extension.clean_residual(own, cycle, r)
        return r

    def _with_hook(self, state: State, hook: Callable[[Extension, Any], Any]) -> State:
        states = tuple(map(hook, self.extensions, state.extension_states))
        return state._replace(extension_states=states)


def _direction(s: State) -> Vector:
    z, c = s.r if s.z is None else s.z, s.coefficients
    return tree.add_scaled(tree.scale(c.p_scale, z), c.beta, s.p)


def _as_judged(x: Array, any_sign: bool) -> Array:
    """What stands for x in the tests that assume a positive definite A and M."""
    return lax.abs(x) if any_sign else x


@jax.jit(static_argnames="any_sign")
def _step_length(
    c: Coefficients, status: Array, curvature: Array, any_sign: bool
) -> tuple[Array, Array, Array]:
    """r.p, then alpha = r.p / p.Ap or zero where there is no step, then the step's status."""
    slope = c.p_scale * c.rho
    outcome = first_status(
        (~lax.is_finite(curvature), Status.NONFINITE),
        (_as_judged(curvature, any_sign) <= 0, Status.NONPOSITIVE_CURVATURE),
    )
    moves = (status == RUNNING) & (outcome == RUNNING)
    return slope, lax.select(moves, slope / curvature, lax.full_like(slope, 0)), outcome


@jax.jit(static_argnames=("any_sign", "persists"))
def _advance(
    c: Coefficients,
    last: Report,
    limits: Limits,
    step: Step,
    rr: Array,
    rho: Array,
    any_sign: bool,
    persists: bool,
) -> tuple[Coefficients, Report]:
    """beta, and whether to go on."""
    beta = rho / c.rho
    rescale = scaling.power_of_two(-(scaling.exponent(step.curvature) >> 1), rho.dtype)
    iterations = last.iterations + cast(step.moves, last.iterations.dtype)
    if persists:
        trend = last.trend._replace(least=lax.min(last.trend.least, rr))
    else:
        trend = last.trend.after(_as_judged(step.alpha, any_sign), rescale, last.rr, rr)
    status = first_status(
        (last.status != RUNNING, last.status),
        (step.status != RUNNING, step.status),
        (~step.moves | trend.runs_away(last.trend, rr), REBOUNDED),  # Or alpha underflowed.
        otherwise=limits.status(rr, trend.least, _as_judged(rho, any_sign), iterations),
    )
    # A step that ends the cycle may be cut short, and then says nothing of the spectrum.
    trend = tree.select(step.moves & (step.status == RUNNING), trend, last.trend)
    return (
        c._replace(rho=rho, beta=beta * rescale, p_scale=c.p_scale * rescale),
        Report(
            rr=lax.select(step.moves, rr, last.rr),
            iterations=iterations,
            status=status,
            trend=trend,
        ),
    )


@jax.jit(static_argnames="any_sign")
def _first_scalars(
    exponent: Array, rho: Array | None, limits: Limits, iterations: Array, any_sign: bool
) -> tuple[Coefficients, Report]:
    """`rho` is r.Mr before M is scaled, or None without M."""
    rr, zero = limits.first, lax.full_like(limits.first, 0)
    if rho is None:
        M_scale, rho = zero + 1, rr
    else:
        M_scale = scaling.power_of_two(
            (scaling.exponent(rr) - scaling.exponent(rho)) >> 1, rr.dtype
        )
        rho = M_scale * rho
    coefficients = Coefficients(
        rho=rho, beta=zero, p_scale=M_scale, r_unit=scaling.power_of_two(exponent, rr.dtype)
    )
    report = Report.first(limits, _as_judged(rho, any_sign), iterations)
    return coefficients, report
