"""The two tests for a minimum: a given `gtol`, and the default, which is free of units.

By default a run has converged when the estimated relative error of x (`error_estimate.py`) is
small, and stays small over a few more steps. If the method stalls before that, the loop evaluates
one *probe*: a point at which every variable has moved by a small share of its size, which
reveals the stiffness of each. The method then restarts, in variables that are scaled to equal
stiffness. Once restarts no longer help, x counts as a minimum if rounding explains its gradient.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._jax.loops import cond_any_lane
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.info import History
from jaxcg.core.records import Vector, record, static
from jaxcg.core.space import Space
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.minimize.bounds.box import free_face
from jaxcg.minimize.driver.error_estimate import Estimate, Pass
from jaxcg.minimize.driver.method import Direction, DirectionRule, Point
from jaxcg.minimize.driver.objective import Evaluation
from jaxcg.minimize.driver.rescaling import spread
from jaxcg.minimize.driver.termination import Counts, ProgressTracker
from jaxcg.minimize.line_search import SearchState
from jaxcg.operators.probes import noise_like

SEARCHING, PROBING, RESTARTING = range(3)  # The purposes for which a pass evaluates its point.
_PROBE_DUE = -2  # In place of a status: a long run gets a probe although it has not stalled.

# The run goes on to this gradient where it can, so that `gtol=None` is never less accurate than
# `gtol=1e-5`. No status depends on it.
_USUAL_GTOL = 1e-5
_TOLERANCE = 1e-6  # For the relative error of x in a well-conditioned problem.
_CERTAIN = 3e-13  # An error this small needs no further step to confirm it.
_MOST_STALLS = 12


class State(NamedTuple):
    """The carry of the outer loop."""

    point: Point
    direction: Direction
    search: SearchState
    progress: ProgressTracker
    counts: Counts
    test: "GradientTest | UnitFreeTest"
    status: Array
    history: History | None


@record
class GradientTest:
    """Converges when no gradient entry exceeds `gtol`. `UnitFreeTest` has the same interface."""

    gtol: Array
    patience = 2  # The run ends when this many searches have failed in a row.
    phase = SEARCHING
    units = None  # If given, the rule works on x / units.
    confirming = False  # This and `stiffness` are passed to the rule, in its `Step`.
    stiffness = None

    def vetoes(self, old: Point, trial: Point, rounding: Array) -> bool:
        """Whether the trial point must be rejected, whatever the line search says."""
        return False

    def judge(self, now: Pass, status: Array) -> tuple["GradientTest", Array]:
        """The test and the status after a pass. The given `status` accounts for `gtol` already."""
        return self, status

    def target(self, grad_norm: Array) -> Array:
        """The gradient norm at which the run is expected to converge."""
        return self.gtol

    def plan_next_pass(self, s: State, now: Pass) -> State:
        """Stores the test in the state, where it may also replace the next trial point."""
        return s

    def final_status(self, status: Array, grad_norm: Array) -> Array:
        """The status to report. With bounds, a run may go on and stall within the tolerance."""
        invalid = is_status(status, Status.NONFINITE) | is_status(status, Status.INFEASIBLE)
        within = (grad_norm <= self.gtol) & ~invalid
        return first_status((within, Status.CONVERGED), otherwise=status)


class _Probes(NamedTuple):
    """A summary of the probes so far."""

    reason: Array  # The status that the last probe replaced.
    stalls: Array  # The number of probes that followed a stall.
    fruitless: Array  # The stalls in a row that found neither the value nor the gradient lower.
    value: Array  # At the last probe.
    backward_error: Array  # The least at any probe.

    def after_probe(self, stalled: Array, now: Pass, e: Estimate) -> "_Probes":
        value = now.old.value
        lower = value < self.value - cast(now.noise, value.dtype)
        helped = lower | (e.backward_error < self.backward_error / 4)
        return self._replace(
            stalls=self.stalls + cast(stalled, jnp.int32),
            fruitless=jnp.where(helped, 0, self.fruitless + cast(stalled, jnp.int32)),
            value=value,
            backward_error=jnp.fmin(e.backward_error, self.backward_error),
        )


class _PastValues(NamedTuple):
    """The value at the start, and at the last two of a geometric sequence of iterations."""

    first: Array
    older: Array
    newer: Array
    due: Array  # The next iteration in that sequence.

    def update(self, now: Pass, value: Array) -> "_PastValues":
        due = now.iterations + (now.iterations >> 1) + 8
        shifted = _PastValues(self.first, self.newer, value, due)
        past = tree.where(now.iterations >= self.due, shifted, self)
        return tree.where(now.first, _PastValues(value, value, value, past.due), past)

    def has_settled(self, value: Array, eps: float) -> Array:
        """Whether the value has kept eight digits over the last third of the run or more."""
        allowed = 1e-8 * jnp.minimum(abs(value), self.first - value)
        return (allowed > eps * abs(value)) & (self.older - value <= allowed)


@record
class UnitFreeTest:
    """The default test. `GradientTest` describes the interface."""

    estimate: Estimate
    phase: Array
    units: Vector  # None if the rule scales the variables itself.
    probe_due: Array | None  # The iteration at which to check the `units`, stalled or not.
    probes: _Probes
    past: _PastValues
    confirmations: Array  # The iterations in a row that have seemed near the minimum.
    idle: Array  # The iterations in a row that have changed next to nothing.
    largest_grad_norm: Array
    reduction: Array  # The estimated factor by which the gradient has yet to fall.
    flat: Array  # The gradient is small enough for short steps to mean a minimum.
    close: Array  # x counts as converged if a limit ends the run now.
    eps: float = static()  # That of the coarsest dtype in x and the value.
    space: Space = static()
    has_curvature: bool = static()  # The method multiplies by a Hessian, or an approximation.
    exact_steps: bool = static()  # Near the minimum, each step is a whole Newton step.
    gtol = 0.0
    patience = 1  # A failed search is followed by a probe and a restart.

    @classmethod
    def first(
        cls,
        start: Point,
        rule: DirectionRule,
        direction: Direction,
        types: Evaluation,
        space: Space,
    ) -> "UnitFreeTest":
        e, value, zero = Estimate.first(start.x), start.value, jnp.int32(0)
        units = probe_due = None
        if rule.units(direction.state, space) is None:
            units = jax.tree.map(jnp.ones_like, e.stiffness)
            probe_due = cast(jnp.minimum(50 + 10 * _count(start.x, space), 2**30), jnp.int32)
        return cls(
            estimate=e,
            phase=jnp.int32(SEARCHING),
            units=units,
            probe_due=probe_due,
            probes=_Probes(zero, zero, zero, value + jnp.inf, e.error),
            past=_PastValues(value, value, value, zero),
            confirmations=zero,
            idle=zero,
            largest_grad_norm=start.grad_norm,
            reduction=start.grad_norm,
            flat=jnp.bool_(False),
            close=jnp.bool_(False),
            eps=max(map(epsilon, [*jax.tree.leaves(start.x), types.value])),
            space=space,
            has_curvature=types.curvature is not None,
            exact_steps=rule.has_exact_steps(start.x, space),
        )

    @property
    def confirming(self) -> Array:
        return self.confirmations > 0

    @property
    def stiffness(self) -> Vector:
        """The estimated stiffness once the method has stalled, and zero before that."""
        return tree.scale(cast(self.probes.stalls > 0, jnp.float32), self.estimate.stiffness)

    def target(self, grad_norm: Array) -> Array:
        return self.reduction * grad_norm

    def final_status(self, status: Array, grad_norm: Array) -> Array:
        at_limit = is_status(status, Status.MAX_ITERATIONS)
        return first_status((at_limit & self.close, Status.CONVERGED), otherwise=status)

    def vetoes(self, old: Point, trial: Point, rounding: Array) -> Array:
        """Rejects every probe, and a Newton step that enlarges a gradient at rounding level.

        With redundant variables such a step is long, and shows that `old` cannot be improved.
        """
        e, eps = self.estimate, self.eps
        at_rounding = (e.backward_error <= 100 * eps) & (e.error <= 1e3 * eps)
        at_rounding &= e.backward_error * e.condition <= 1e-2
        lower = trial.value < old.value - cast(rounding, old.value.dtype)
        worse = (trial.grad_norm > 10 * old.grad_norm) & ~lower
        harmful = at_rounding & worse & self.flat & (self.phase == SEARCHING) & self.has_curvature
        return harmful | (self.phase == PROBING)

    def judge(self, now: Pass, status: Array) -> tuple["UnitFreeTest", Array]:
        eps, probing = self.eps, self.phase == PROBING
        stepped = now.accepted & ~now.first & (self.phase == SEARCHING)
        stalled = probing & (self.probes.reason != _PROBE_DUE)
        now = now._replace(accepted=stepped | now.first)
        tolerance, point = self._tolerance(), now.point
        margin, last_resort = jnp.where(probing, tolerance, 0), self.probes.fruitless >= 2
        e = self.estimate.update(now, eps, self.space, self.confirming, margin, last_resort)

        confirmations = jnp.where(e.step <= 300 * tolerance, self.confirmations + 1, 1)
        confirmations = jnp.where(e.error <= 30 * tolerance, confirmations, 0)
        confirmations = jnp.where(stepped, confirmations, self.confirmations)
        unchanged = (e.step <= tolerance) | (e.backward_error <= 100 * eps)
        idle = jnp.where(stepped, jnp.where(unchanged, self.idle + 1, 0), self.idle)
        probes = tree.where(probing, self.probes.after_probe(stalled, now, e), self.probes)
        past = self.past.update(now, point.value)
        fall = cast(past.first - point.value, e.error.dtype)
        finite_norm = jnp.where(jnp.isfinite(now.trial.grad_norm), now.trial.grad_norm, 0)
        largest_grad_norm = jnp.fmax(self.largest_grad_norm, finite_norm)

        # Short steps have three causes besides a minimum. At a kink the gradient stays large.
        # Without a minimum, x can grow until its rounding hides a gradient that never fell. And a
        # valley can be too narrow for this precision.
        small = point.grad_norm <= (3e-2 if self.exact_steps else 1e-3) * largest_grad_norm
        diverges = (point.value < -abs(past.first)) & (e.growth_slope > 0.3 * fall)
        flat = small & ~diverges & jnp.logical_not(now.ill_conditioned)

        # There are three ways to be at a minimum. In the last, only the value settles, and not x.
        needed = 2 + lax.div(now.iterations, jnp.int32(10))  # A long run can pause for long.
        confirmed = (confirmations >= needed) & (e.error <= tolerance)
        confirmed &= e.cautious_error <= 10 * tolerance
        certain = e.error * e.amplification <= _CERTAIN
        levelled = e.root_decrease <= max(eps**1.75, 1e-16) * jnp.sqrt(fall)
        minimum, usual = flat & (confirmed | certain | levelled), point.grad_norm <= _USUAL_GTOL
        gives_up = stalled & ((probes.fruitless >= 3) | (probes.stalls >= _MOST_STALLS))
        converged = minimum & (usual | (e.error <= 2 * eps) | stalled)
        converged |= stalled & flat & self._is_rounding(e, probes, gives_up)
        converged |= now.vetoed & ~probing

        stuck = (idle >= needed) & ((e.step <= 4 * eps) | (e.backward_error <= 4 * eps))
        stuck |= ((idle >= 2 * needed + 5) & ~minimum) | (confirmed & ~flat)
        due = self.probe_due is not None and now.iterations >= self.probe_due
        going_on = stepped & (status == RUNNING)
        status = first_status(
            (~now.running | is_status(status, Status.NONFINITE), status),
            (converged, Status.CONVERGED),
            (gives_up, probes.reason),
            (going_on & stuck, Status.STAGNATED),
            (going_on & due, _PROBE_DUE),
            otherwise=status,
        )
        close = usual & (minimum | (e.error * e.amplification <= 1e-4))
        close |= past.has_settled(point.value, eps) | (minimum & (eps < 1e-10))
        test = replace(
            self,
            estimate=e,
            probes=probes,
            past=past,
            confirmations=confirmations,
            idle=idle,
            largest_grad_norm=largest_grad_norm,
            reduction=jnp.where(converged, 1, self._reduction(e, tolerance, point.grad_norm)),
            flat=flat,
            close=jnp.where(now.running, flat & close, self.close),
        )
        return test, status

    def plan_next_pass(self, s: State, now: Pass) -> State:
        """Follows a stall with a probe, and a probe with a restart, which is a step of zero."""
        status, search, probed = s.status, s.search, self.phase == PROBING
        stalls = is_status(status, Status.STAGNATED) | is_status(status, Status.LINE_SEARCH_FAILED)
        probes = now.running & ~probed & (stalls | (status == _PROBE_DUE))
        restarts = probed & (status == RUNNING)

        def prepare(last: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
            d, units, rescaled = last
            g = free_face(now.box, s.point.x, s.point.gradient).restrict(s.point.gradient)
            if units is not None:
                stiffness = tree.multiply(units, self.estimate.stiffness)
                rescaled = restarts & (spread(stiffness, g, self.space) > 100)
                units = tree.where(rescaled, self._even_units(g), units)
            return tree.where(probes, self._probe(g), d), units, rescaled

        unchanged = s.direction.d, self.units, jnp.zeros_like(restarts)
        d, units, rescaled = cond_any_lane(probes | restarts, prepare, unchanged)
        arc, due = s.direction.arc, self.probe_due
        if due is not None:
            due = jnp.where(now.iterations >= due, 2 * now.iterations, due)
        test = replace(
            self,
            phase=first_status((probes, PROBING), (restarts, RESTARTING), otherwise=SEARCHING),
            units=units,
            probe_due=due,
            probes=self.probes._replace(reason=jnp.where(probes, status, self.probes.reason)),
            idle=jnp.where(restarts, 0, self.idle),
        )
        alpha = jnp.where(probes, 1, jnp.where(restarts, 0, search.alpha))
        return s._replace(
            direction=s.direction._replace(d=d, arc=tree.where(probes, tree.zeros_like(arc), arc)),
            search=search._replace(alpha=alpha, forced=restarts | (search.forced & ~probes)),
            progress=tree.where(restarts, s.progress.restarted(rescaled), s.progress),
            test=test,
            status=first_status((probes, RUNNING), otherwise=status),
        )

    @property
    def _strictness(self) -> Array:
        """A factor on tolerances. With few variables the last digits cost little."""
        return jnp.minimum(_count(self.estimate.sizes, self.space) / 8, 1) ** 5

    def _tolerance(self) -> Array:
        """The relative error of x to aim at.

        The estimate misses the error along a valley that no step has entered yet. Such valleys
        are likely where the steps have shown ill-conditioning, so the tolerance is tighter there.
        """
        condition = self.estimate.condition
        if self.exact_steps:
            return jnp.full_like(condition, max(_TOLERANCE, 1e3 * self.eps))
        strictness = cast(self._strictness, condition.dtype)
        tolerance = jnp.maximum(_TOLERANCE * strictness, 100 * self.eps)
        return jnp.maximum(tolerance * jnp.minimum(10 / condition, 1) ** 2, _CERTAIN)

    def _reduction(self, e: Estimate, tolerance: Array, grad_norm: Array) -> Array:
        wanted = jnp.fmin(tolerance / e.error, _USUAL_GTOL / grad_norm)
        # An inner solve that aimed below rounding level would diverge along redundant variables.
        least = 400 * self.eps / e.backward_error / e.amplification
        return jnp.fmin(jnp.fmax(wanted, least), cast(self._strictness / 2, wanted.dtype))

    def _is_rounding(self, e: Estimate, probes: _Probes, final: Array) -> Array:
        """Whether a stall is at a minimum that is as good as the arithmetic allows."""
        eps, forward = self.eps, e.backward_error * e.condition
        # In too narrow a valley a method stalls anywhere along the floor.
        resolved = jnp.maximum(forward, eps * e.condition) <= (1 if self.has_curvature else 3e-3)
        at_rounding = (e.backward_error <= 100 * eps) & resolved
        # One large variable makes the backward error small, however wrong the others are.
        small = e.scaled_gradient <= 0.03 * jnp.sqrt(abs(cast(probes.value, forward.dtype)))
        at_rounding &= (e.error <= 3e-3) & (small | (e.backward_error <= 4 * eps))
        # An objective that contains a solver can be far noisier than its dtype.
        noisy = (forward <= _TOLERANCE) & (e.cautious_error <= 100 * _TOLERANCE)
        evident = at_rounding & (e.backward_error <= 8 * eps) & (forward <= 1e-4)
        return evident | ((probes.fruitless > 0) | final) & (at_rounding | noisy)

    def _probe(self, gradient: Vector) -> Vector:
        """A step downhill in each variable, by unequal shares so that no two effects cancel."""
        # Every other probe is shorter, in case the objective was no parabola over the last one.
        share, sizes = self.eps**0.2, self.estimate.sizes
        shorter = (self.probes.stalls & 1) == 1

        def move(g: Array, size: Array, noise: Array) -> Array:
            length = cast(jnp.where(shorter, share / 300, share), size.dtype)
            length = length * jnp.where(size > 0, size, 1) * (1 + noise / 2)
            return -jnp.sign(g) * cast(length, g.dtype)

        return jax.tree.map(move, gradient, sizes, noise_like(sizes, self.space.axes, 0))

    def _even_units(self, gradient: Vector) -> Vector:
        """Powers of two in which each variable has a stiffness near one."""

        def unit(stiffness: Array, g: Array, old: Array) -> Array:
            # A variable that has shown no stiffness gets a unit that makes its gradient large.
            guess = cast(self.estimate.scaled_x, old.dtype) / abs(g)
            new = jnp.where(stiffness > 0, 1 / stiffness, guess)
            rounded = scaling.power_of_two(scaling.exponent(new), new.dtype)
            return jnp.where((new > 0) & jnp.isfinite(new), rounded, old)

        return jax.tree.map(unit, self.estimate.stiffness, gradient, self.units)


def _count(x: Vector, space: Space) -> Array:
    """The number of variables, as a float. It is symbolic under `jax.export`."""
    size: Any = space.size(x)
    return jnp.asarray(float(size) if isinstance(size, int) else size, jnp.float32)
