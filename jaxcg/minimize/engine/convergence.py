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

from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast
from jaxcg.core.loops import rarely
from jaxcg.core.records import Vector
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.minimize.engine.error_estimate import Estimate, Estimator, Pass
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
    """The value at the start, and at two iterations that are each half again as late as the last."""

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

        needed = 2 + iterations // 10  # A long run can rest for long before it goes on.
        confirmations = jnp.where(e.step <= 300 * tolerance, last.confirmations + 1, 1)
        confirmations = jnp.where(e.error <= 30 * tolerance, confirmations, 0)
        confirmations = jnp.where(stepped, confirmations, last.confirmations)
        confirmed = (confirmations >= needed) & (e.error <= tolerance)
        confirmed &= e.neglected_error <= 10 * tolerance
        certain = e.error * jnp.maximum(e.condition / 10, 1) <= _CERTAIN

        # At a flat minimum, or an infimum at infinity, x never settles but the value does.
        marks = last.marks.after(now.first, point.value, iterations)
        fall = cast(marks.first - point.value, e.energy.dtype)
        levelled = e.energy <= max(eps**1.5, 1e-16) * jnp.sqrt(fall)
        # At a kink the steps are short too, but the gradient stays large.
        largest = jnp.fmax(last.largest_grad_norm, _finite(now.trial.grad_norm))
        flat = point.grad_norm <= 1e-3 * largest
        # Without a minimum, x can grow until its rounding hides a gradient that never fell.
        flat &= e.pull <= 0.3 * jnp.maximum(fall, 0) + eps * abs(cast(marks.first, fall.dtype))
        minimum = flat & (confirmed | certain | levelled)
        usual = point.grad_norm <= _USUAL_GTOL
        stalled = probing & (last.probes.reason != _REVIEW)
        converged = minimum & (usual | (e.error <= 2 * eps) | stalled)

        idle = (e.step <= tolerance) | (e.backward_error <= 100 * eps)
        idle = jnp.where(stepped, jnp.where(idle, last.idle + 1, 0), last.idle)
        stuck = (idle >= needed) & ((e.step <= 4 * eps) | (e.backward_error <= 4 * eps))
        stuck |= ((idle >= 2 * needed + 5) & ~minimum) | (confirmed & ~flat)

        probes = tree.where(probing, _after_probe(last.probes, stalled, now, e), last.probes)
        gives_up = stalled & ((probes.fruitless >= 3) | (probes.stalls >= _MOST_STALLS))
        rounded = stalled & flat & self._is_rounding(e, probes, gives_up)
        searching = stepped & (status == RUNNING)
        status = first_status(
            (~running | is_status(status, Status.NONFINITE), status),
            (converged | rounded, Status.CONVERGED),
            (gives_up, probes.reason),
            (searching & stuck, Status.STAGNATED),
            (searching & (iterations >= probes.due), _REVIEW),
            otherwise=status,
        )
        close = usual & (e.error <= 100 * tolerance) & (confirmations >= iterations // 10)
        close |= marks.has_ceased(point.value, eps)
        watch = last._replace(
            estimate=e,
            confirmations=confirmations,
            idle=jnp.where(probing, 0, idle),
            marks=marks,
            largest_grad_norm=largest,
            close=jnp.where(running, minimum | (flat & close), last.close),
            probes=probes,
        )
        reduction = jnp.fmin(tolerance / e.error, _USUAL_GTOL / point.grad_norm)
        reduction = jnp.fmin(reduction, cast(self._caution / 2, reduction.dtype))
        return Verdict(watch, status, jnp.where(converged | rounded, 1, reduction), sizes)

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
            return tree.where(begins, self._probe(g, verdict.sizes), d), units, rescaled

        d, units, rescaled = rarely(begins | ends, prepare, (d, watch.units, jnp.zeros_like(ends)))
        probes = probes._replace(
            reason=jnp.where(begins, status, probes.reason),
            due=jnp.where(iterations >= probes.due, 2 * iterations, probes.due),
        )
        phase = first_status((begins, PROBING), (ends, RESTARTING), otherwise=SEARCHING)
        watch = watch._replace(phase=phase, units=units, probes=probes)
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

    def _is_rounding(self, e: Estimate, probes: Probes, final: Array) -> Array:
        """Whether a stall is at a minimum as good as the arithmetic allows."""
        eps, forward = self.estimator.eps, e.backward_error * e.condition
        # In too narrow a valley a method stalls anywhere along the floor.
        resolved = forward <= (1 if self.has_curvature else 3e-3)
        at_floor = (e.backward_error <= 100 * eps) & resolved
        # An objective that holds a solver can be far noisier than its dtype.
        noisy = (forward <= _TOLERANCE) & (e.neglected_error <= 100 * _TOLERANCE)
        evident = at_floor & (forward <= 1e-4)
        return evident | ((probes.fruitless > 0) | final) & (at_floor | noisy)

    def _probe(self, gradient: Vector, sizes: Vector) -> Vector:
        """Downhill in each variable, by unequal shares so that their effects do not cancel."""
        share = self.estimator.eps**0.2

        def move(g: Array, size: Array, noise: Array) -> Array:
            length = share * jnp.where(size > 0, size, 1) * (1 + noise / 2)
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
        # A variable that has shown no stiffness is taken to promise as much as x as a whole.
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
