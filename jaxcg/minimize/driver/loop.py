"""The outer loop of every minimiser: x <- x + alpha d, until x is at a minimum.

Each pass evaluates one trial point. Either the line search goes on, or the point is accepted
and the rule finds a new direction from it. Having no inner loop, lanes of a `vmap` do not wait
for each other's searches, and the program holds one copy of the objective.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._jax.loops import any_lane, only_if, while_loop
from jaxcg._jax.staging import Staged
from jaxcg._xla.packing import Packing
from jaxcg.core import tree
from jaxcg.core.dtypes import epsilon, scalar_dtype
from jaxcg.core.info import History, MinimizeInfo
from jaxcg.core.records import Vector, record, static
from jaxcg.core.sharding import on_own_mesh
from jaxcg.core.space import Space
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.frontend.reporting import Reporting
from jaxcg.minimize.bounds.box import Box, any_entry
from jaxcg.minimize.driver.collectives import on_any_device
from jaxcg.minimize.driver.convergence import (
    PROBING,
    RESTARTING,
    SEARCHING,
    UnitFreeTest,
    Verdict,
    Watch,
)
from jaxcg.minimize.driver.error_estimate import Estimator, Pass
from jaxcg.minimize.driver.method import (
    Direction,
    DirectionRule,
    Point,
    SearchState,
    Step,
    StepLength,
)
from jaxcg.minimize.driver.rescaling import scaled_direction
from jaxcg.minimize.driver.termination import Counts, Termination
from jaxcg.minimize.driver.trials import Trials
from jaxcg.operators.products import Product


@record
class Run:
    """All that one minimisation needs. Its vectors have the user's structure."""

    evaluate: Staged  # From a point to its `Evaluation`.
    M: Staged | None
    M_at: Staged | None  # In place of M: from a point to its preconditioner.
    rule: DirectionRule
    start: Vector
    gtol: Array | None  # None for the test that is free of units.
    stop: Staged | None  # From the fields of a `Progress` to whether to stop.
    maxiter: Array
    max_evaluations: Array | None
    box: Box | None
    search: StepLength = static()
    reporting: Reporting = static()
    space: Space = static()
    lockstep: tuple[Hashable, ...] = static()  # Axes whose devices must make the same passes.


class Minimum(NamedTuple):
    x: Vector
    info: MinimizeInfo
    units: Vector  # The rule's last.
    gradient: Vector  # With bounds, of which it tells the active ones.


class _State(NamedTuple):
    point: Point
    direction: Direction
    search: SearchState
    termination: Termination
    counts: Counts
    status: Array
    history: History | None
    watch: Watch | None  # Without a `gtol`.


@functools.partial(jax.jit, static_argnums=1)
@on_own_mesh
def minimize(run: Run, layouts_known: bool) -> Minimum:
    packing = Packing.of(run.start, layouts_known).without_derivative()
    box = run.box and Box(*map(packing.pack, run.box))
    gtol = jnp.zeros((), scalar_dtype(run.start)) if run.gtol is None else run.gtol
    trials = Trials(run.evaluate, packing, box, gtol, run.space, layouts_known)
    loop = _Loop(run, trials, packing, box, _default_test(run, trials))
    end = while_loop(loop.proceed, loop.advance, loop.first_state())
    point, status, grad_norm = end.point, end.status, trials.reported_norm(end.point)
    broken = is_status(status, Status.NONFINITE)
    if end.watch:
        cut_short = is_status(status, Status.MAX_ITERATIONS)
        status = first_status((cut_short & end.watch.close, Status.CONVERGED), otherwise=status)
    elif box:  # Whatever ended the steps that land on bounds.
        within = (grad_norm <= gtol) & ~broken & ~is_status(status, Status.INFEASIBLE)
        status = first_status((within, Status.CONVERGED), otherwise=status)
    x, value, grad_norm = tree.nan_where(broken, (point.x, point.value, grad_norm))
    info = MinimizeInfo(
        status=status,
        iterations=end.counts.iterations,
        value=value,
        grad_norm=grad_norm,
        evaluations=end.counts.evaluations,
        aux=point.aux,
        history=end.history,
    )
    return Minimum(
        x=packing.unpack(x),
        info=info,
        units=packing.unpack(run.rule.units(end.direction.state, run.space)),
        gradient=packing.unpack(point.gradient) if box else None,
    )


def _default_test(run: Run, trials: Trials) -> UnitFreeTest | None:
    if run.gtol is not None:
        return None
    start, types = trials.first_point(run.start).x, run.evaluate.output_types
    eps = max(map(epsilon, [*jax.tree.leaves(start), types.value]))
    return UnitFreeTest(
        estimator=Estimator(start, eps, run.space, trials.box),
        has_curvature=types.curvature is not None,
        exact_steps=run.rule.has_exact_steps(start, run.space),
    )


@dataclasses.dataclass(frozen=True)
class _Loop:
    """Its vectors are packed, and unpacked only for the user's functions and the history."""

    run: Run
    trials: Trials
    packing: Packing
    box: Box | None
    test: UnitFreeTest | None

    def proceed(self, s: _State) -> Array:
        return any_lane(on_any_device(s.status == RUNNING, self.run.lockstep))

    def advance(self, s: _State) -> _State:
        run, running, first = self.run, s.status == RUNNING, s.counts.evaluations == 0
        left = None  # Of the evaluations, after this one.
        if run.max_evaluations is not None:
            left = run.max_evaluations - s.counts.evaluations - 1

        # The trial point. A probe or a restart of the default test is no part of a search.
        searching = s.watch.phase == SEARCHING if s.watch else True
        alpha, failed = s.search.alpha, s.search.forced & ~first & searching
        point, curvature = self.trials.point(s.point, s.direction, alpha)
        trial, finite = self.trials.for_search(s.point, point, s.direction, alpha, s.termination)

        # The step length: the search ends here, or has another alpha to try.
        search, ends = run.search.update(s.search, trial)
        direction = s.direction
        if self.box:
            direction, again = self.trials.warily(direction, trial, alpha, ~s.search.forced)
            search, ends = tree.where(again, s.search, search), ends & ~again
        if left is not None:
            ends |= (left <= 0) & (trial.change < 0)
        if self.test and s.watch:
            futile = self.test.is_futile(s.watch, s.point, point, trial.rounding)
            probing = s.watch.phase == PROBING
            search, ends = tree.where(probing, s.search, search), ends & ~probing & ~futile
        ended = running & ends
        accepted = ended & (finite | first)
        moved = accepted & (alpha > 0)
        counts = s.counts.after_trial(running, moved, s.direction.prelude)

        # Termination, which is tested at the end of a search.
        units = s.watch and s.watch.units
        grad_norm, reported = self._norm_in(units, point), self.trials.reported_norm(point)
        termination = s.termination.update(point.value, grad_norm, trial.rounding, failed)
        termination = tree.where(ended, termination, s.termination)
        bracketed = run.search.brackets_minimum(s.search)
        patience = 1 if s.watch else 2  # The default test follows a failure with a probe.
        status = termination.status(
            finite, trial.converged, counts, run.maxiter, bracketed, patience
        )
        status = jnp.where(ended, status, s.status)
        verdict, gtol, tolerance = None, self.trials.gtol, self.trials.gtol
        if self.test and s.watch:
            noise = jnp.maximum(search.line.noise, jnp.where(finite, trial.rounding, 0))
            own_units = run.rule.units(s.direction.state, run.space)
            unresolved = run.rule.is_unresolved(s.direction.state)
            now = Pass(s.point, point, first, accepted, noise, own_units, unresolved, futile)
            verdict = self.test.judge(s.watch, now, status, counts.iterations, running)
            status = verdict.status
            gtol, tolerance = verdict.reduction * grad_norm, verdict.reduction * reported
        if self.box:
            landed = termination.has_landed(ended & (reported <= self.trials.gtol))
            status = first_status(
                (self.box.is_empty(run.space), Status.INFEASIBLE),
                (landed & (status == RUNNING), Status.CONVERGED),
                otherwise=status,
            )
        if run.stop:
            x = self.packing.unpack(point.x)
            asked = moved & run.stop(counts.iterations, x, tolerance, point.value, reported)
            asked = counts.between_iterations(asked) & ~is_status(status, Status.CONVERGED)
            status = first_status((asked, Status.STOPPED), otherwise=status)
        if left is not None:
            needed = 1 + jnp.where(accepted, run.rule.least_products(point.x, run.space), 0)
            spent = (status == RUNNING) & (left < needed)
            status = first_status((spent, Status.MAX_ITERATIONS), otherwise=status)

        # The next direction, and a new search along it.
        active = accepted & (status == RUNNING)
        step = Step(
            old=s.point,
            new=point._replace(grad_norm=grad_norm),
            line=search.line,
            curvature=curvature,
            M=None,
            restart=s.search.forced,
            active=active,
            termination=termination,
            gtol=gtol,
            space=run.space,
            budget=None if left is None else left - 1,
            box=self.box,
            face=self.trials.face(point.x, point.gradient),
            cut_short=s.direction.is_cut_short(alpha),
            settling=verdict is not None and verdict.watch.confirmations > 0,
            stiffness=verdict and verdict.watch.stiffness_after_stall,
        )
        direction = self._next_direction(direction, step, units)
        status = _blame_overflow(jnp.where(active, direction.status, status), running & ~first)
        search = tree.where(accepted, run.search.begin(direction, search, trial, failed), search)

        products = jnp.where(active, direction.products, 0)
        after = s._replace(
            point=tree.where(accepted, point, s.point),
            direction=direction,
            search=search,
            termination=termination,
            counts=counts._replace(evaluations=counts.evaluations + products),
            status=status,
        )
        if verdict:
            after = self._next_phase(after, verdict, running)
        alpha = jnp.where(after.status == RUNNING, after.search.alpha, 0)
        return after._replace(
            search=after.search._replace(alpha=alpha),
            history=self._report(s, point, moved, counts, after.status, tolerance),
        )

    def _next_phase(self, s: _State, verdict: Verdict, running: Array) -> _State:
        """A probe is a trial that is never accepted. A restart evaluates the same point again."""
        assert self.test is not None
        gradient = self.trials.face(s.point.x, s.point.gradient).restrict(s.point.gradient)
        plan = self.test.plan(
            verdict, s.status, running, s.counts.iterations, s.direction.d, gradient
        )
        status, direction, search = plan.status, s.direction, s.search
        if self.run.max_evaluations is not None:
            spent = (status == RUNNING) & (s.counts.evaluations >= self.run.max_evaluations)
            status = first_status((spent, Status.MAX_ITERATIONS), otherwise=status)
        probes, restarts = plan.watch.phase == PROBING, plan.watch.phase == RESTARTING
        arc = tree.where(probes, tree.zeros_like(direction.arc), direction.arc)
        alpha = jnp.where(probes, 1, jnp.where(restarts, 0, search.alpha))
        return s._replace(
            direction=direction._replace(d=plan.d, arc=arc),
            search=search._replace(alpha=alpha, forced=restarts | (search.forced & ~probes)),
            termination=tree.where(restarts, s.termination.restarted(plan.rescaled), s.termination),
            status=status,
            watch=plan.watch,
        )

    def _norm_in(self, units: Vector, point: Point) -> Array:
        if units is None:
            return point.grad_norm
        gradient = self.trials.face(point.x, point.gradient).restrict(point.gradient)
        return self.run.space.max_abs(tree.multiply(units, gradient))

    def first_state(self) -> _State:
        """A forced step of length zero, so that the first pass evaluates the start."""
        run, point = self.run, self.trials.first_point(self.run.start)
        direction = run.rule.first_direction(point.x, bool(run.M or run.M_at))
        zero, value = direction.slope, point.value
        unset = dict.fromkeys(run.rule.coefficients(direction, zero), zero + jnp.nan)
        # Checked here, since the objective itself might hide a NaN in x.
        sound = jnp.isfinite(run.space.measure(point.x).square) & ~jnp.isnan(self.trials.gtol)
        if self.box:
            sound &= ~any_entry(jax.tree.map(jnp.isnan, self.box), run.space)
            direction = direction._replace(bend=zero + jnp.inf, wary=jnp.bool_(False))
        rescales = run.rule.units(direction.state, run.space) is None
        return _State(
            point=point,
            direction=direction,
            search=run.search.first_state(jnp.where(sound, zero, jnp.nan)),
            termination=Termination.first(value, zero),
            counts=Counts.first(direction.prelude),
            status=jnp.int32(RUNNING),
            history=run.reporting.open_history(
                run.start, value=value + jnp.nan, grad_norm=zero + jnp.nan, **unset
            ),
            watch=self.test.first_watch(value, rescales) if self.test else None,
        )

    def _next_direction(self, last: Direction, step: Step, units: Vector) -> Direction:
        def find(last: Direction) -> Direction:
            # M is set up in here, so that a rejected trial point does not pay for it.
            M = self._preconditioner(step.new.x)
            return scaled_direction(self.run.rule, last, step._replace(M=M), units)

        return only_if(step.active, find, last)

    def _preconditioner(self, x: Vector) -> Product | None:
        M, M_at = self.run.M, self.run.M_at
        return self.packing.product(M_at(self.packing.unpack(x)) if M_at else M)

    def _report(
        self, s: _State, point: Point, moved: Array, counts: Counts, status: Array, tolerance: Array
    ) -> History | None:
        run, first = self.run, s.counts.evaluations == 0
        figures = {"value": point.value, "grad_norm": self.trials.reported_norm(point)}
        figures |= tree.nan_where(first, run.rule.coefficients(s.direction, s.search.alpha))
        x, done, also = self.packing.unpack(point.x), moved, first & (s.status == RUNNING)
        if counts.midway is not None:  # A prelude's row stands until the iteration is done.
            done, also = moved & (~counts.midway | (status != RUNNING)), also | moved
        return run.reporting.note(
            s.history, done, counts.iterations, x, tolerance, also=also, **figures
        )


def _blame_overflow(status: Array, past_start: Array) -> Array:
    """Past the start, an overflow is no fault of the input, and must not cost the iterate."""
    overflowed = past_start & is_status(status, Status.NONFINITE)
    return first_status((overflowed, Status.LINE_SEARCH_FAILED), otherwise=status)
