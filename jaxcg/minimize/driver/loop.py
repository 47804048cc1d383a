"""The outer loop of every minimiser: x <- x + alpha d, until x is at a minimum.

Each pass evaluates one trial point. Either the line search goes on, or the point is accepted
and the rule finds a new direction from it. Since the search has no loop of its own, the lanes of
a `vmap` do not wait for each other's searches, and the program holds one copy of the objective.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._jax.devices import call_with_layouts
from jaxcg._jax.jaxprs import has_checks
from jaxcg._jax.loops import any_lane, only_if, while_loop
from jaxcg._jax.staging import Staged, stage
from jaxcg._xla.packing import Packing
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, epsilon, scalar_dtype, widen
from jaxcg.core.info import History, MinimizeInfo
from jaxcg.core.records import Vector, record, static
from jaxcg.core.sharding import on_own_mesh
from jaxcg.core.space import Space
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.frontend import checks
from jaxcg.frontend.reporting import Reporting
from jaxcg.minimize.autodiff import with_derivative
from jaxcg.minimize.bounds import projection
from jaxcg.minimize.bounds.box import ActiveSet, Box, any_entry, free_face
from jaxcg.minimize.driver.arguments import Limits, Settings, staged_stop
from jaxcg.minimize.driver.collectives import Axes, on_any_device
from jaxcg.minimize.driver.convergence import PROBING, SEARCHING, GradientTest, State, UnitFreeTest
from jaxcg.minimize.driver.error_estimate import Pass
from jaxcg.minimize.driver.method import Direction, DirectionRule, Point, Step
from jaxcg.minimize.driver.objective import Curvature, Evaluation, Objective
from jaxcg.minimize.driver.rescaling import scaled_direction
from jaxcg.minimize.driver.termination import Counts, ProgressTracker
from jaxcg.minimize.line_search import Search, Trial

_VALUE_ULPS = 16  # A value is taken to be off by at least this many units in the last place.

# A variable that is merely near a bound meets the tolerance too. A derivative must know whether
# it ends on the bound or inside, so the run goes on until this many searches have gained nothing.
_STALLS_AT_BOUNDS = 10


def minimize(
    settings: Settings,
    objective: Objective,
    evaluate: Callable[[Vector], Evaluation],
    rule: DirectionRule,
    search: Search,
    M_at: Staged | None,
    fixed_M: bool = False,
) -> tuple[Vector, MinimizeInfo]:
    """Runs the loop, carries out `on_failure`, and attaches the derivative to the result.

    `M_at` maps a point to its preconditioner. With `fixed_M` it is called once, at the start.
    """
    problem, staged = settings.problem, stage(evaluate, settings.problem.start)
    stop = staged_stop(settings.stop, problem, staged.output_types.value.dtype)
    run = _Run(
        evaluate=staged,
        M=M_at(problem.start) if M_at and fixed_M else None,
        M_at=None if fixed_M else M_at,
        stop=stop,
        rule=rule,
        start=problem.start,
        limits=settings.limits,
        search=search,
        reporting=settings.reporting,
        space=problem.space,
        lockstep=problem.lockstep_axes(staged, stop),
    )
    run = lax.stop_gradient(run) if checks.is_traced(run) else run
    if any(has_checks(f) for f in (run.evaluate, run.M, run.M_at, run.stop) if f):
        found = _run_loop(run, False)  # `checkify` must reach the user's own checks.
    else:
        found = call_with_layouts(_run_loop, run, "The loop of a minimiser has no derivative.")
    # The loop steps back from NaN by design, and JAX's checks for NaN do not look inside it. They
    # look at the results of arithmetic, so this product shows them a run that ended in NaN.
    info = dataclasses.replace(found.info, grad_norm=1 * found.info.grad_norm)
    x, info = settings.reporting.enforce(info.status, found.x, info)
    x, info = with_derivative(x, info, objective, settings, M_at, found.units, found.active)
    return problem.narrow(x), info


@record
class _Run:
    """The input of the compiled loop. Its vectors have the user's structure."""

    evaluate: Staged  # Maps a point to its `Evaluation`.
    M: Staged | None
    M_at: Staged | None  # In place of M, this maps a point to its preconditioner.
    stop: Staged | None  # Maps the fields of a `Progress` to whether to stop.
    rule: DirectionRule
    start: Vector
    limits: Limits
    search: Search = static()
    reporting: Reporting = static()
    space: Space = static()
    lockstep: Axes = static()  # The devices along these axes must make the same number of passes.


class _Result(NamedTuple):
    x: Vector
    info: MinimizeInfo
    units: Vector  # The rule's last estimate of the scale of each variable.
    active: ActiveSet | None


@jax.jit(static_argnums=1)
@on_own_mesh
def _run_loop(run: _Run, layouts_known: bool) -> _Result:
    loop = _Loop(run, layouts_known)
    end = while_loop(loop.proceed, loop.advance, loop.first_state())
    point, unpack, box = end.point, loop.packing.unpack, run.limits.box
    grad_norm = loop.reported_norm(point)
    status = end.test.final_status(end.status, grad_norm)
    broken = is_status(status, Status.NONFINITE)
    x, value, grad_norm = tree.nan_where(broken, (point.x, point.value, grad_norm))
    x, (iterations, evaluations, _) = unpack(x), end.counts
    info = MinimizeInfo(status, iterations, value, grad_norm, evaluations, point.aux, end.history)
    units = unpack(run.rule.units(end.direction.state, run.space))
    return _Result(x, info, units, box and ActiveSet.at(x, unpack(point.gradient), box))


class _Loop:
    """The loop works on packed vectors, and unpacks them for the user's functions and history."""

    def __init__(self, run: _Run, layouts_known: bool) -> None:
        self.run, self.space, self.layouts_known = run, run.space, layouts_known
        self.packing = Packing.of(run.start, layouts_known).without_derivative()
        self.box = run.limits.box and Box(*map(self.packing.pack, run.limits.box))
        start = self.packing.pack(run.start)
        self.start = self.box.clip(start) if self.box else start

    def first_state(self) -> State:
        """Sets up a forced step of length zero, so that the first pass evaluates the start."""
        run, x, types = self.run, self.start, self.run.evaluate.output_types
        unknown = types.value, types.aux, types.curvature and types.curvature.residual
        value, aux, residual = jax.tree.map(tree.zeros_of_type, unknown)
        residual = Packing.of(residual, self.layouts_known).pack(residual)
        value, zero = widen(value), jnp.zeros((), scalar_dtype(x))
        point = Point(x, value, tree.zeros_like(x), zero, aux, residual)
        direction = run.rule.first_direction(x, bool(run.M or run.M_at))
        test: GradientTest | UnitFreeTest = GradientTest(run.limits.gtol)
        if run.limits.gtol is None:
            test = UnitFreeTest.first(point, run.rule, direction, types, self.space)
        # The input is checked here, since the objective might hide a NaN in x.
        valid = jnp.isfinite(self.space.measure(x).square) & ~jnp.isnan(test.gtol)
        if self.box:
            valid &= ~any_entry(jax.tree.map(jnp.isnan, self.box), self.space)
            direction = direction._replace(breakpoint=zero + jnp.inf, stays_inside=jnp.bool_(False))
        names = "grad_norm", *run.rule.coefficients(direction, zero)
        unset = dict.fromkeys(names, zero + jnp.nan)
        return State(
            point=point,
            direction=direction,
            search=run.search.first_state(jnp.where(valid, zero, jnp.nan)),
            progress=ProgressTracker.first(value, zero),
            counts=Counts(jnp.int32(0), jnp.int32(0), direction.is_substep),
            test=test,
            status=jnp.int32(RUNNING),
            history=run.reporting.open_history(run.start, value=value + jnp.nan, **unset),
        )

    def proceed(self, s: State) -> Array:
        return any_lane(on_any_device(s.status == RUNNING, self.run.lockstep))

    def advance(self, s: State) -> State:
        run, rule, space, box = self.run, self.run.rule, self.space, self.box
        running, first, alpha = s.status == RUNNING, s.counts.evaluations == 0, s.search.alpha
        budget = run.limits.max_evaluations
        left = None if budget is None else budget - s.counts.evaluations - 1  # After this trial.

        # Evaluate the trial point. The line search either ends there, or has another alpha to try.
        point, curvature = self._evaluate(s)
        trial, finite = self._trial(s, point)
        search, ends = run.search.update(s.search, trial)
        direction = s.direction
        if box:
            direction, retry = projection.retry_inside(direction, trial, s.search)
            search, ends = tree.where(retry, s.search, search), ends & ~retry
        if left is not None:
            ends |= (left <= 0) & (trial.change < 0)
        vetoed = s.test.vetoes(s.point, point, trial.rounding)
        ended = running & ends & jnp.logical_not(vetoed)
        accepted = ended & (finite | first)
        moved = accepted & (alpha > 0)
        failed = s.search.forced & ~first & (s.test.phase == SEARCHING)
        counts = s.counts.after_trial(running, moved, s.direction.is_substep)

        # Decide whether to stop.
        face, reported = free_face(box, point.x, point.gradient), self.reported_norm(point)
        grad_norm, units = point.grad_norm, s.test.units
        if units is not None:
            grad_norm = space.max_abs(tree.multiply(units, face.restrict(point.gradient)))
        progress = s.progress.update(point.value, grad_norm, trial.rounding, failed)
        progress = tree.where(ended, progress, s.progress)
        status = first_status(
            (~ended, s.status),
            (~finite, Status.NONFINITE),
            (trial.converged, Status.CONVERGED),
            otherwise=progress.status(
                counts, run.limits.maxiter, s.search.line.brackets_minimum, s.test.patience
            ),
        )
        now = Pass(
            start=self.start,
            old=s.point,
            trial=point,
            box=box,
            running=running,
            first=first,
            accepted=accepted,
            vetoed=vetoed,
            iterations=counts.iterations,
            noise=jnp.maximum(search.line.noise, jnp.where(finite, trial.rounding, 0)),
            units=rule.units(s.direction.state, space),
            ill_conditioned=rule.is_ill_conditioned(s.direction.state),
        )
        test, status = s.test.judge(now, status)
        tolerance = test.target(reported)
        if box:
            settled = ended & (reported <= test.gtol) & (progress.stalls >= _STALLS_AT_BOUNDS)
            status = first_status(
                (box.is_empty(space), Status.INFEASIBLE),
                (settled & (status == RUNNING), Status.CONVERGED),
                otherwise=status,
            )
        if run.stop:
            x = self.packing.unpack(point.x)
            asked = moved & run.stop(counts.iterations, x, tolerance, point.value, reported)
            asked = counts.between_iterations(asked) & ~is_status(status, Status.CONVERGED)
            status = first_status((asked, Status.STOPPED), otherwise=status)

        # Find the next direction, and begin a search along it.
        wanted = accepted & (status == RUNNING)
        active = wanted if left is None else wanted & (left > rule.least_products(point.x, space))
        step = Step(
            old=s.point,
            new=point._replace(grad_norm=grad_norm),
            line=search.line,
            curvature=curvature,
            restart=s.search.forced,
            active=active,
            progress=progress,
            gtol=test.target(grad_norm),
            space=space,
            budget=None if left is None else left - 1,
            box=box,
            face=face,
            clipped=s.direction.is_clipped(alpha),
            confirming=test.confirming,
            stiffness=test.stiffness,
        )
        direction = only_if(active, lambda last: self._next_direction(last, step, units), direction)
        status = jnp.where(active, direction.status, status)
        # Past the start, an overflow is no fault of the input, and must not turn x into NaN.
        overflowed = running & ~first & is_status(status, Status.NONFINITE)
        status = first_status((overflowed, Status.LINE_SEARCH_FAILED), otherwise=status)
        evaluations = counts.evaluations + jnp.where(active, direction.products, 0)
        begun = run.search.begin(direction, search.line, trial, failed)
        after = s._replace(
            point=tree.where(accepted, point, s.point),
            direction=direction,
            search=tree.where(accepted, begun, search),
            progress=progress,
            counts=counts._replace(evaluations=evaluations),
            status=status,
        )
        after = test.plan_next_pass(after, now)

        status = after.status
        if budget is not None:
            spent = (status == RUNNING) & ((evaluations >= budget) | (wanted & ~active))
            status = first_status((spent, Status.MAX_ITERATIONS), otherwise=status)
        # The finished lanes of a `vmap` go on evaluating their last point.
        search = after.search._replace(alpha=jnp.where(status == RUNNING, after.search.alpha, 0))
        history = self._report(s, point, reported, tolerance, moved, counts, status)
        return after._replace(search=search, status=status, history=history)

    def reported_norm(self, point: Point) -> Array:
        """The gradient norm that the user sees, which with bounds is that of clip(x - g) - x."""
        box = self.box
        return box.grad_norm(point.x, point.gradient, self.space) if box else point.grad_norm

    def _evaluate(self, s: State) -> tuple[Point, Curvature | None]:
        box, old, alpha = self.box, s.point, s.search.alpha
        x = tree.add_scaled(old.x, alpha, s.direction.chord(alpha))
        if box:
            x = projection.clip_trial(x, old.x, s.direction, box)
        value, gradient, aux, curvature = self.run.evaluate(self.packing.unpack(x))
        gradient = self.packing.pack(gradient)
        curvature = curvature and curvature.packed(self.packing, self.layouts_known)
        residual, face = curvature and curvature.residual, free_face(box, x, gradient)
        if box and residual is None:
            gradient = box.finite_gradient(x, gradient, old.x, s.test.gtol, self.space)
        grad_norm = self.space.max_abs(face.restrict(gradient))
        return Point(x, widen(value), gradient, grad_norm, aux, residual), curvature

    def _trial(self, s: State, new: Point) -> tuple[Trial, Array]:
        """The new point as the line search sees it, and whether all is finite there."""
        old, alpha = s.point, s.search.alpha
        eps = max(float(jnp.finfo(self.run.evaluate.output_types.value.dtype).eps), epsilon(new.x))
        # The slope is NaN if any entry of the gradient is, even along a zero direction.
        slope = self.space.inner(new.gradient, s.direction.tangent(alpha))
        finite = jnp.isfinite(new.value) & jnp.isfinite(slope) & jnp.isfinite(alpha)
        trial = Trial(
            change=jnp.where(finite, cast(new.value - old.value, slope.dtype), jnp.nan),
            slope=slope,
            converged=new.grad_norm <= s.test.gtol,
            rounding=_VALUE_ULPS * eps * cast(jnp.abs(new.value), slope.dtype),
            # A probe is not on the line of the search, which must not take its value for noise.
            max_noise=jnp.where(s.test.phase == PROBING, 0, s.progress.max_noise(old.value, eps)),
        )
        if self.box:
            trial = projection.along_chord(
                trial, old, new, s.direction, alpha, self.box, self.space
            )
        return trial, finite

    def _next_direction(self, last: Direction, step: Step, units: Vector) -> Direction:
        # M is set up only here, so that a rejected trial point does not pay for it.
        run = self.run
        M = self.packing.product(run.M_at(self.packing.unpack(step.new.x)) if run.M_at else run.M)
        return scaled_direction(run.rule, last, step._replace(M=M), units)

    def _report(
        self,
        s: State,
        point: Point,
        grad_norm: Array,
        tolerance: Array,
        moved: Array,
        counts: Counts,
        status: Array,
    ) -> History | None:
        """Passes an accepted point to the history and the callback. The start gets only a row."""
        run, first = self.run, s.counts.evaluations == 0
        figures = {"value": point.value, "grad_norm": grad_norm}
        figures |= tree.nan_where(first, run.rule.coefficients(s.direction, s.search.alpha))
        x, done, also = self.packing.unpack(point.x), moved, first & (s.status == RUNNING)
        if counts.in_substeps is not None:
            # A substep writes its row of the history, and only a finished iteration calls back.
            done, also = moved & (~counts.in_substeps | (status != RUNNING)), also | moved
        return run.reporting.note(
            s.history, done, counts.iterations, x, tolerance, also=also, **figures
        )
