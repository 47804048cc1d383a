"""The default test for a minimum, which is free of the units of the objective and of x.

A minimisation has converged when the estimated error of x is small, and stays small over a few
more steps. Where the method stalls before that, the loop evaluates one *probe*, which moves
every variable by a small share of its size and so shows its stiffness. The method then restarts
in variables that are scaled to equal stiffness. Once restarts no longer help, the point counts
as a minimum if rounding accounts for its gradient.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._jax.loops import cond_any_lane
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast
from jaxcg.core.records import Vector
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.minimize.driver.error_estimate import Estimate, Estimator, Pass
from jaxcg.minimize.driver.method import Point
from jaxcg.operators.probes import noise_like

SEARCHING, PROBING, RESTARTING = range(3)
_REVIEW = -2  # In place of a status: a long run is due for a probe, though it has not stalled.

# The run goes on to this gradient where it can, so that `gtol=None` is never less accurate than
# `gtol=1e-5`. No status depends on it.
_USUAL_GTOL = 1e-5
_TOLERANCE = 1e-6  # For the relative error of x in a well-conditioned problem.
_CERTAIN = 3e-13  # An error so small needs no further step to confirm it.
_MOST_STALLS = 12


class Probes(NamedTuple):
    """Of those so far."""

    reason: Array  # The status for which the last one was made.
    stalls: Array
    fruitless: Array  # Stalls in a row that found neither the value nor the gradient lower.
    value: Array
    backward_error: Array
    due: Array  # The iteration of the next review.


class Marks(NamedTuple):
    """The value at the start, and at the last two of ever more distant iterations."""

    first: Array
    older: Array
    newer: Array
    due: Array  # The iteration of the next.

    def after(self, first: Array, value: Array, iterations: Array) -> "Marks":
        moved_on = Marks(self.first, self.newer, value, iterations + iterations // 2 + 8)
        marks = tree.where(iterations >= self.due, moved_on, self)
        return tree.where(first, Marks(value, value, value, marks.due), marks)

    def has_ceased(self, value: Array, eps: float) -> Array:
        """Whether the value has kept eight digits over the last third of the run or more."""
        allowed = 1e-8 * jnp.minimum(abs(value), self.first - value)
        return (allowed > eps * abs(value)) & (self.older - value <= allowed)


class Watch(NamedTuple):
    """What the test carries from pass to pass."""

    estimate: Estimate
    phase: Array
    units: Vector  # The method works on x / units. None if it scales the variables itself.
    confirmations: Array  # Iterations in a row that have seemed near the minimum.
    idle: Array  # Iterations in a row that have changed next to nothing.
    marks: Marks
    largest_grad_norm: Array
    flat: Array  # The gradient is small enough for short steps to mean a minimum.
    close: Array  # Near enough to the minimum to count, should the run be cut short.
    probes: Probes

    @property
    def stiffness_after_stall(self) -> Vector:
        return tree.scale(cast(self.probes.stalls > 0, jnp.float32), self.estimate.stiffness)


class Verdict(NamedTuple):
    watch: Watch
    status: Array
    reduction: Array  # The factor by which the gradient has yet to fall, by estimate.
    sizes: Vector  # Of the variables.


class Plan(NamedTuple):
    """For the next pass."""

    watch: Watch
    status: Array
    d: Vector
    rescaled: Array  # The units have changed.


@dataclasses.dataclass(frozen=True)
class UnitFreeTest:
    estimator: Estimator
    has_curvature: bool  # The method multiplies by a Hessian, or by a stand-in for one.
    exact_steps: bool  # Near the minimum each step is the whole of a Newton step.

    def first_watch(self, zero_value: Array, rescales: bool) -> Watch:
        estimate, zero = self.estimator.first(), jnp.int32(0)
        due = jnp.minimum(50 + 10 * self._count, 2**30) if rescales else 2**30
        return Watch(
            estimate=estimate,
            phase=jnp.int32(SEARCHING),
            units=jax.tree.map(jnp.ones_like, estimate.stiffness) if rescales else None,
            confirmations=zero,
            idle=zero,
            marks=Marks(zero_value, zero_value, zero_value, zero),
            largest_grad_norm=jnp.zeros_like(estimate.error),
            flat=jnp.bool_(False),
            close=jnp.bool_(False),
            probes=Probes(
                reason=zero,
                stalls=zero,
                fruitless=zero,
                value=zero_value + jnp.inf,
                backward_error=estimate.error,
                due=cast(due, jnp.int32),
            ),
        )

    def is_futile(self, watch: Watch, old: Point, trial: Point, rounding: Array) -> Array:
        """Whether a Newton step from a gradient that is only rounding has made it much larger.

        With redundant variables such a step is long, and must not be taken.
        """
        e, eps = watch.estimate, self.estimator.eps
        rounded = (e.backward_error <= 100 * eps) & (e.error <= 1e3 * eps)
        rounded &= e.backward_error * e.condition <= 1e-2
        lower = trial.value < old.value - cast(rounding, old.value.dtype)
        worse = (trial.grad_norm > 10 * old.grad_norm) & ~lower
        return rounded & worse & watch.flat & (watch.phase == SEARCHING) & self.has_curvature

    def judge(
        self, last: Watch, now: Pass, status: Array, iterations: Array, running: Array
    ) -> Verdict:
        """`status` is what the limits and the tests for a stall have found."""
        eps, probing = self.estimator.eps, last.phase == PROBING
        stepped = now.accepted & ~now.first & (last.phase == SEARCHING)
        now = now._replace(accepted=stepped | now.first)
        tolerance, point = self._tolerance(last.estimate.condition), now.point
        margin = jnp.where(probing, tolerance, 0)
        e, sizes = self.estimator.update(
            last.estimate, now, last.confirmations > 0, margin, last.probes.fruitless >= 2
        )

        confirmations = jnp.where(e.step <= 300 * tolerance, last.confirmations + 1, 1)
        confirmations = jnp.where(e.error <= 30 * tolerance, confirmations, 0)
        idle = (e.step <= tolerance) | (e.backward_error <= 100 * eps)
        stalled = probing & (last.probes.reason != _REVIEW)
        watch = last._replace(
            estimate=e,
            confirmations=jnp.where(stepped, confirmations, last.confirmations),
            idle=jnp.where(stepped, jnp.where(idle, last.idle + 1, 0), last.idle),
            marks=last.marks.after(now.first, point.value, iterations),
            largest_grad_norm=jnp.fmax(last.largest_grad_norm, _finite(now.trial.grad_norm)),
            probes=tree.where(probing, _after_probe(last.probes, stalled, now, e), last.probes),
        )

        # Three ways to be at a minimum. In the last, x never settles but the value does.
        needed = 2 + iterations // 10  # A long run can rest for long before it goes on.
        confirmed = (watch.confirmations >= needed) & (e.error <= tolerance)
        confirmed &= e.neglected_error <= 10 * tolerance
        certain = e.error * e.amplification <= _CERTAIN
        fall = cast(watch.marks.first - point.value, e.energy.dtype)
        levelled = e.energy <= max(eps**1.75, 1e-16) * jnp.sqrt(fall)
        flat = self._is_flat(watch, now, fall)
        minimum, usual = flat & (confirmed | certain | levelled), point.grad_norm <= _USUAL_GTOL
        gives_up = stalled & ((watch.probes.fruitless >= 3) | (watch.probes.stalls >= _MOST_STALLS))
        converged = minimum & (usual | (e.error <= 2 * eps) | stalled)
        converged |= now.futile | (stalled & flat & self._is_rounding(watch, gives_up))

        stuck = (watch.idle >= needed) & ((e.step <= 4 * eps) | (e.backward_error <= 4 * eps))
        stuck |= ((watch.idle >= 2 * needed + 5) & ~minimum) | (confirmed & ~flat)
        searching = stepped & (status == RUNNING)
        status = first_status(
            (~running | is_status(status, Status.NONFINITE), status),
            (converged, Status.CONVERGED),
            (gives_up, watch.probes.reason),
            (searching & stuck, Status.STAGNATED),
            (searching & (iterations >= watch.probes.due), _REVIEW),
            otherwise=status,
        )
        close = usual & (minimum | (e.error * e.amplification <= 1e-4))
        close |= watch.marks.has_ceased(point.value, eps) | (minimum & (eps < 1e-10))
        watch = watch._replace(flat=flat, close=jnp.where(running, flat & close, last.close))
        reduction = jnp.where(converged, 1, self._reduction(e, tolerance, point.grad_norm))
        return Verdict(watch, status, reduction, sizes)

    def _is_flat(self, watch: Watch, now: Pass, fall: Array) -> Array:
        """Whether short steps are due to a small gradient. They can have three other causes."""
        point = now.point
        # At a kink the gradient stays large.
        share = 3e-2 if self.exact_steps else 1e-3
        small = point.grad_norm <= share * watch.largest_grad_norm
        # Without a minimum, x can grow until its rounding hides a gradient that never fell.
        runs_away = (point.value < -abs(watch.marks.first)) & (watch.estimate.pull > 0.3 * fall)
        return small & ~runs_away & jnp.logical_not(now.unresolved)

    def _reduction(self, e: Estimate, tolerance: Array, grad_norm: Array) -> Array:
        wanted = jnp.fmin(tolerance / e.error, _USUAL_GTOL / grad_norm)
        # An inner solve that aimed below the rounding would run off along redundant variables.
        least = 400 * self.estimator.eps / e.backward_error / e.amplification
        return jnp.fmin(jnp.fmax(wanted, least), cast(self._caution / 2, wanted.dtype))

    def plan(
        self,
        verdict: Verdict,
        status: Array,
        running: Array,
        iterations: Array,
        d: Vector,
        g: Vector,
    ) -> Plan:
        """Puts a probe in the place of a stall, and a restart after each probe.

        `status` and the direction `d` are what the method has made of the verdict.
        """
        watch, probes = verdict.watch, verdict.watch.probes
        stalls = is_status(status, Status.STAGNATED) | is_status(status, Status.LINE_SEARCH_FAILED)
        begins = running & (watch.phase != PROBING) & (stalls | (status == _REVIEW))
        ends = (watch.phase == PROBING) & (status == RUNNING)

        def prepare(last: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
            d, units, rescaled = last
            if units is not None:
                rescaled = ends & self._is_uneven(watch, g)
                units = tree.where(rescaled, _even_units(watch, g), units)
            return tree.where(begins, self._probe(g, verdict), d), units, rescaled

        d, units, rescaled = cond_any_lane(
            begins | ends, prepare, (d, watch.units, jnp.zeros_like(ends))
        )
        probes = probes._replace(
            reason=jnp.where(begins, status, probes.reason),
            due=jnp.where(iterations >= probes.due, 2 * iterations, probes.due),
        )
        phase = first_status((begins, PROBING), (ends, RESTARTING), otherwise=SEARCHING)
        idle = jnp.where(ends, 0, watch.idle)
        watch = watch._replace(phase=phase, units=units, idle=idle, probes=probes)
        return Plan(watch, first_status((begins, RUNNING), otherwise=status), d, rescaled)

    @property
    def _count(self) -> Array:
        size: Any = self.estimator.space.size(self.estimator.start)
        return jnp.asarray(float(size) if isinstance(size, int) else size, jnp.float32)

    @property
    def _caution(self) -> Array:
        """A factor on tolerances. With few variables the last digits cost little."""
        return jnp.minimum(self._count / 8, 1) ** 5

    def _tolerance(self, condition: Array) -> Array:
        """The estimate misses the error along a valley that no step has entered yet.

        Such valleys are likely where the steps have shown ill-conditioning.
        """
        eps = self.estimator.eps
        if self.exact_steps:
            return jnp.full_like(condition, max(_TOLERANCE, 1e3 * eps))
        tolerance = jnp.maximum(_TOLERANCE * cast(self._caution, condition.dtype), 100 * eps)
        return jnp.maximum(tolerance * jnp.minimum(10 / condition, 1) ** 2, _CERTAIN)

    def _is_rounding(self, watch: Watch, final: Array) -> Array:
        """Whether a stall is at a minimum as good as the arithmetic allows."""
        e, probes = watch.estimate, watch.probes
        eps, forward = self.estimator.eps, e.backward_error * e.condition
        # In too narrow a valley a method stalls anywhere along the floor.
        resolved = jnp.maximum(forward, eps * e.condition) <= (1 if self.has_curvature else 3e-3)
        at_floor = (e.backward_error <= 100 * eps) & resolved
        # One large variable makes the backward error small, however wrong the others are.
        small = e.scaled_gradient <= 0.03 * jnp.sqrt(abs(cast(probes.value, forward.dtype)))
        at_floor &= (e.error <= 3e-3) & (small | (e.backward_error <= 4 * eps))
        # An objective that holds a solver can be far noisier than its dtype.
        noisy = (forward <= _TOLERANCE) & (e.neglected_error <= 100 * _TOLERANCE)
        evident = at_floor & (e.backward_error <= 8 * eps) & (forward <= 1e-4)
        return evident | ((probes.fruitless > 0) | final) & (at_floor | noisy)

    def _probe(self, gradient: Vector, verdict: Verdict) -> Vector:
        """Downhill in each variable, by unequal shares so that their effects do not cancel."""
        # The first may have been too long for the objective to look like a parabola.
        sizes, shorter = verdict.sizes, verdict.watch.probes.stalls % 2 == 1
        share = self.estimator.eps**0.2

        def move(g: Array, size: Array, noise: Array) -> Array:
            length = (
                cast(jnp.where(shorter, share / 300, share), size.dtype)
                * jnp.where(size > 0, size, 1)
                * (1 + noise / 2)
            )
            return -jnp.sign(g) * cast(length, g.dtype)

        return jax.tree.map(move, gradient, sizes, noise_like(sizes, self.estimator.space.axes, 0))

    def _is_uneven(self, watch: Watch, gradient: Vector) -> Array:
        """Whether the stiffness differs widely between variables, in the present units."""
        space, present = self.estimator.space, tree.multiply(watch.units, watch.estimate.stiffness)
        inverses = jax.tree.map(lambda k, g: jnp.where(g == 0, 0, 1 / k), present, gradient)
        return space.max_abs(present) * space.max_abs(inverses) > 100


def _even_units(watch: Watch, gradient: Vector) -> Vector:
    """Powers of two in which each variable has a stiffness near one."""

    def unit(stiffness: Array, g: Array, old: Array) -> Array:
        # A variable that has shown no stiffness gets a unit that makes its gradient large.
        guess = cast(watch.estimate.scaled_x, old.dtype) / abs(g)
        new = jnp.where(stiffness > 0, 1 / stiffness, guess)
        rounded = scaling.power_of_two(scaling.exponent(new), new.dtype)
        return jnp.where((new > 0) & jnp.isfinite(new), rounded, old)

    return jax.tree.map(unit, watch.estimate.stiffness, gradient, watch.units)


def _after_probe(last: Probes, stalled: Array, now: Pass, e: Estimate) -> Probes:
    value = now.old.value
    lower = value < last.value - cast(now.noise, value.dtype)
    helped = lower | (e.backward_error < last.backward_error / 4)
    return last._replace(
        stalls=last.stalls + cast(stalled, jnp.int32),
        fruitless=jnp.where(helped, 0, last.fruitless + cast(stalled, jnp.int32)),
        value=value,
        backward_error=jnp.fmin(e.backward_error, last.backward_error),
    )


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)
