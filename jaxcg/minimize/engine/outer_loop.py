"""The outer loop of every minimiser: x <- x + alpha d, until the gradient is small.

Each pass evaluates one trial point. Either the line search goes on, or the point is accepted
and the rule finds a new direction from it. Having no inner loop, lanes of a `vmap` do not wait
for each other's searches, and the program holds one copy of the objective.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.core import tree
from jaxcg.core.checks import MOST_ITERATIONS
from jaxcg.core.dtypes import cast, epsilon, widen
from jaxcg.core.info import History, MinimizeInfo
from jaxcg.core.loops import any_lane, only_if, while_loop
from jaxcg.core.packing import Packing
from jaxcg.core.records import Vector, record, static
from jaxcg.core.reporting import Reporting
from jaxcg.core.sharding import on_own_mesh
from jaxcg.core.space import Space
from jaxcg.core.staging import Staged
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.minimize.engine import projection
from jaxcg.minimize.engine.box import Box, Face, any_entry
from jaxcg.minimize.engine.coupling import on_any_device
from jaxcg.minimize.engine.evaluation import Curvature
from jaxcg.minimize.engine.method import (
    Direction,
    DirectionRule,
    Point,
    SearchState,
    Step,
    StepLength,
    Trial,
)
from jaxcg.minimize.engine.termination import Termination
from jaxcg.operators.products import Product

_ROUNDINGS = 16  # How many units in the last place a value is at first taken to be off.


@record
class Run:
    """All that one minimisation needs. Its vectors have the user's structure."""

    evaluate: Staged  # From a point to its `Evaluation`.
    M: Staged | None
    M_at: Staged | None  # In place of M: from a point to its preconditioner.
    rule: DirectionRule
    start: Vector
    gtol: Array
    maxiter: Array
    max_evaluations: Array | None
    box: Box | None
    search: StepLength = static()
    reporting: Reporting = static()
    space: Space = static()
    lockstep: tuple[Hashable, ...] = static()  # Axes whose devices must make the same passes.


class _State(NamedTuple):
    point: Point
    direction: Direction
    search: SearchState
    termination: Termination
    iterations: Array
    midway: Array | None  # The last iteration has had only its prelude.
    evaluations: Array
    status: Array
    history: History | None


class Minimum(NamedTuple):
    x: Vector
    info: MinimizeInfo
    units: Vector  # The rule's last.
    gradient: Vector  # With bounds, of which it tells the active ones.


@functools.partial(jax.jit, static_argnums=1)
@on_own_mesh
def minimize(run: Run, layouts_known: bool) -> Minimum:
    packing = Packing.of(run.start, layouts_known).without_derivative()
    box = run.box and Box(*map(packing.pack, run.box))
    loop = _Loop(run, packing, box, layouts_known)
    end = while_loop(loop.proceed, loop.advance, loop.first_state())
    point, status = end.point, end.status
    broken = is_status(status, Status.NONFINITE)
    if box:
        point = point._replace(grad_norm=loop.reported_norm(point))
        judged = broken | is_status(status, Status.INFEASIBLE)
        within = (point.grad_norm <= run.gtol) & ~judged
        status = first_status((within, Status.CONVERGED), otherwise=status)
    x, value, grad_norm = tree.nan_where(broken, (point.x, point.value, point.grad_norm))
    info = MinimizeInfo(
        status=status,
        iterations=end.iterations,
        value=value,
        grad_norm=grad_norm,
        evaluations=end.evaluations,
        aux=point.aux,
        history=end.history,
    )
    return Minimum(
        x=packing.unpack(x),
        info=info,
        units=packing.unpack(run.rule.units(end.direction.state, run.space)),
        gradient=packing.unpack(point.gradient) if box else None,
    )


@dataclasses.dataclass(frozen=True)
class _Loop:
    """Its vectors are packed, and unpacked only for the user's functions and the history."""

    run: Run
    packing: Packing
    box: Box | None
    layouts_known: bool

    def proceed(self, s: _State) -> Array:
        return any_lane(on_any_device(s.status == RUNNING, self.run.lockstep))

    def advance(self, s: _State) -> _State:
        run, running, first = self.run, s.status == RUNNING, s.evaluations == 0

        # The trial point.
        alpha, failed = s.search.alpha, s.search.forced & ~first
        x = projection.trial_point(self.box, s.point.x, alpha, s.direction.chord(alpha))
        point, curvature = self._evaluate(x)
        trial, finite = self._as_trial(s, point)

        # The step length: the search ends here, or has another alpha to try.
        search, ends = run.search.update(s.search, trial)
        left = None if run.max_evaluations is None else run.max_evaluations - s.evaluations - 1
        if left is not None:
            ends |= (left <= 0) & (trial.change < 0)
        ended = running & ends
        accepted = ended & (finite | first)
        moved = accepted & (alpha > 0)
        begins, maxiter, midway = moved, run.maxiter, s.midway
        if midway is not None:
            begins, midway = moved & ~midway, jnp.where(moved, s.direction.prelude, midway)
            maxiter = jnp.where(midway, MOST_ITERATIONS + 1, maxiter)
        iterations = s.iterations + cast(begins, jnp.int32)

        # Termination, which is tested at the end of a search.
        termination = s.termination.update(point.value, point.grad_norm, trial.rounding, failed)
        termination = tree.where(ended, termination, s.termination)
        bracketed = run.search.brackets_minimum(s.search)
        status = termination.status(finite, trial.converged, iterations, maxiter, bracketed)
        status = jnp.where(ended, status, s.status)
        if self.box:
            within = ended & (self.reported_norm(point) <= run.gtol)
            termination, status = termination.landing(within, status)
            crossed = any_entry(jax.tree.map(jnp.greater, *self.box), run.space)
            status = first_status((crossed, Status.INFEASIBLE), otherwise=status)
        if left is not None:
            needed = 1 + jnp.where(accepted, run.rule.least_products(point.x, run.space), 0)
            spent = (status == RUNNING) & (left < needed)
            status = first_status((spent, Status.MAX_ITERATIONS), otherwise=status)

        # The next direction, and a new search along it.
        active = accepted & (status == RUNNING)
        step = Step(
            old=s.point,
            new=point,
            line=search.line,
            curvature=curvature,
            M=None,
            restart=s.search.forced,
            active=active,
            termination=termination,
            gtol=run.gtol,
            space=run.space,
            budget=None if left is None else left - 1,
            box=self.box,
            face=self._face(point.x, point.gradient),
            cut_short=projection.is_cut_short(s.direction, alpha),
        )
        direction = self._next_direction(s.direction, step)
        status = _blame_overflow(jnp.where(active, direction.status, status), running & ~first)
        search = tree.where(accepted, run.search.begin(direction, search, trial, failed), search)

        products = jnp.where(active, direction.products, 0)
        return _State(
            point=tree.where(accepted, point, s.point),
            direction=direction,
            search=search._replace(alpha=jnp.where(status == RUNNING, search.alpha, 0)),
            termination=termination,
            iterations=iterations,
            midway=midway,
            evaluations=s.evaluations + cast(running, jnp.int32) + products,
            status=status,
            history=self._report(s, point, moved, iterations, midway, status),
        )

    def first_state(self) -> _State:
        """A forced step of length zero, so that the first pass evaluates the start."""
        run, types = self.run, self.run.evaluate.output_types
        x, preconditioned = self.packing.pack(run.start), bool(run.M or run.M_at)
        value, aux = jax.tree.map(tree.zeros_of_type, (types.value, types.aux))
        residual = jax.tree.map(tree.zeros_of_type, types.curvature and types.curvature.residual)
        residual = Packing.of(residual, self.layouts_known).pack(residual)
        box = self.box
        x = box.clip(x) if box else x
        direction = run.rule.first_direction(x, preconditioned)
        zero, value = direction.slope, widen(value)
        direction = direction._replace(bend=zero + jnp.inf) if box else direction
        unset = dict.fromkeys(run.rule.coefficients(direction, zero), zero + jnp.nan)
        # Checked here, since the objective itself might hide a NaN in x.
        sound = jnp.isfinite(run.space.measure(x).square) & ~jnp.isnan(run.gtol)
        if box:
            sound &= ~any_entry(jax.tree.map(jnp.isnan, box), run.space)
        return _State(
            point=Point(x, value, tree.zeros_like(x), zero, aux, residual),
            direction=direction,
            search=run.search.first_state(jnp.where(sound, zero, jnp.nan)),
            termination=Termination.first(value, zero, bool(box)),
            iterations=jnp.int32(0),
            midway=direction.prelude,
            evaluations=jnp.int32(0),
            status=jnp.int32(RUNNING),
            history=run.reporting.open_history(
                run.start, value=value + jnp.nan, grad_norm=zero + jnp.nan, **unset
            ),
        )

    def _evaluate(self, x: Vector) -> tuple[Point, Curvature | None]:
        value, gradient, aux, curvature = self.run.evaluate(self.packing.unpack(x))
        gradient = self.packing.pack(gradient)
        grad_norm = self.run.space.max_abs(self._face(x, gradient).restrict(gradient))
        curvature = curvature and curvature.packed(self.packing, self.layouts_known)
        residual = curvature and curvature.residual
        return Point(x, widen(value), gradient, grad_norm, aux, residual), curvature

    def _face(self, x: Vector, gradient: Vector) -> Face:
        return self.box.face(x, gradient) if self.box else Face()

    def reported_norm(self, point: Point) -> Array:
        box, space = self.box, self.run.space
        return box.grad_norm(point.x, point.gradient, space) if box else point.grad_norm

    def _as_trial(self, s: _State, point: Point) -> tuple[Trial, Array]:
        """The point as the search sees it, and whether all is finite there."""
        value_dtype = self.run.evaluate.output_types.value.dtype
        eps = max(float(jnp.finfo(value_dtype).eps), epsilon(point.x))
        # The slope is NaN if any entry of the gradient is, even along a zero direction.
        slope = self.run.space.inner(point.gradient, s.direction.tangent(s.search.alpha))
        finite = jnp.isfinite(point.value) & jnp.isfinite(slope) & jnp.isfinite(s.search.alpha)
        trial = Trial(
            change=jnp.where(finite, cast(point.value - s.point.value, slope.dtype), jnp.nan),
            slope=slope,
            converged=point.grad_norm <= self.run.gtol,
            rounding=_ROUNDINGS * eps * cast(jnp.abs(point.value), slope.dtype),
            max_noise=s.termination.max_noise(s.point.value, eps),
        )
        if self.box:
            trial = projection.along_chord(
                trial, s.point, point, s.direction, s.search.alpha, self.box, self.run.space
            )
        return trial, finite

    def _next_direction(self, last: Direction, step: Step) -> Direction:
        def find(last: Direction) -> Direction:
            # M is set up in here, so that a rejected trial point does not pay for it.
            M = self._preconditioner(step.new.x)
            return self.run.rule.next_direction(last, step._replace(M=M))

        return only_if(step.active, find, last)

    def _preconditioner(self, x: Vector) -> Product | None:
        M, M_at = self.run.M, self.run.M_at
        return self.packing.product(M_at(self.packing.unpack(x)) if M_at else M)

    def _report(
        self, s: _State, point: Point, moved: Array, iterations: Array, midway: Any, status: Array
    ) -> History | None:
        run, first = self.run, s.evaluations == 0
        figures = {"value": point.value, "grad_norm": self.reported_norm(point)}
        figures |= tree.nan_where(first, run.rule.coefficients(s.direction, s.search.alpha))
        x, at_start = self.packing.unpack(point.x), first & (s.status == RUNNING)
        done, also = moved, at_start
        if midway is not None:
            done, also = moved & (~midway | (status != RUNNING)), moved | at_start
        return run.reporting.note(s.history, done, iterations, x, run.gtol, also=also, **figures)


def _blame_overflow(status: Array, past_start: Array) -> Array:
    """Past the start, an overflow is no fault of the input, and must not cost the iterate."""
    overflowed = past_start & is_status(status, Status.NONFINITE)
    return first_status((overflowed, Status.LINE_SEARCH_FAILED), otherwise=status)
