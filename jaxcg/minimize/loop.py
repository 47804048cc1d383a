"""The outer loop of every minimiser. Each pass evaluates the objective once.

A pass either accepts its point, and the method sets a new course from there, or goes on
with the search. Having no inner loop, lanes of a `vmap` do not wait for each other's
searches, and the program holds one copy of the objective.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from jaxcg.core import tree
from jaxcg.core.info import History, MinimizeInfo
from jaxcg.core.loops import any_lane, only_if, while_loop
from jaxcg.core.reporting import Reporting
from jaxcg.core.space import Space
from jaxcg.core.staging import Staged
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.core.tree import Vector, record, static
from jaxcg.minimize.line import Line, Sample
from jaxcg.minimize.searches import Search

_ROUNDINGS = 16  # How many units in the last place a value is at first taken to be off.


class Point(NamedTuple):
    x: Vector
    value: Array
    gradient: Vector
    grad_norm: Array
    aux: Any


class Course(NamedTuple):
    """A direction to search along."""

    direction: Vector
    slope: Array
    step: Array  # The first to try.
    aim: Array  # The share of the slope that the search may leave.
    status: Array  # RUNNING, unless no direction could be found.
    products: Array  # With the curvature, to find this one.
    notes: Any  # The method's own.

    @classmethod
    def blank(cls, x: Vector, notes: Any) -> "Course":
        zero = jnp.zeros((), tree.scalar_dtype(x))
        return cls(tree.zeros_like(x), zero, zero, zero, jnp.int32(RUNNING), jnp.int32(0), notes)


class Arrival(NamedTuple):
    """The end of a search."""

    old: Point
    new: Point
    local: Any  # The curvature at the new point.
    line: Line
    fresh: Array  # At the start, or after a failed search: the past is no guide.
    idle: Array  # Searches since the value or the gradient last fell to a new low.
    wanted: Array  # False in lanes of a `vmap` that only keep the others company.
    first_grad_norm: Array
    gtol: Array
    space: Space

    def opening_step(self, direction: Vector, slope: Array) -> Array:
        """A step for when nothing is known of the curvature."""
        size, reach = self.space.max_abs(self.new.x), self.space.max_abs(direction)
        to_zero = 2 * jnp.abs(tree.cast(self.new.value, slope.dtype) / slope)
        step = 1 / reach
        for guess in (to_zero, 0.1 * size / reach):
            step = jnp.where((guess > 0) & jnp.isfinite(guess), guess, step)
        return step


class Method(Protocol):
    @property
    def search(self) -> Search: ...

    def first_notes(self, x: Vector) -> Any: ...

    def steer(self, course: Course, arrival: Arrival) -> Course: ...

    def figures(self, course: Course, step: Array) -> dict[str, Array]:
        """What the history records of a step along this course."""


@record
class Run:
    evaluate: Staged
    method: Method
    start: Vector
    gtol: Array
    maxiter: Array
    reporting: Reporting = static()
    space: Space = static()


class _Watch(NamedTuple):
    """The records so far, by which noise and stagnation are told."""

    lowest: Array
    flattest: Array
    first_grad_norm: Array
    highest: Array  # The largest value in size.
    idle: Array  # Searches since the last record.
    failures: Array  # Searches that failed in a row.

    def after(self, point: Point, noise: Array, failed: Array) -> "_Watch":
        lower = point.value < self.lowest - tree.cast(noise, point.value.dtype)
        flatter = point.grad_norm < 0.9 * self.flattest
        return _Watch(
            jnp.where(lower, point.value, self.lowest),
            jnp.where(flatter, point.grad_norm, self.flattest),
            jnp.where(self.first_grad_norm > 0, self.first_grad_norm, point.grad_norm),
            jnp.maximum(self.highest, tree.cast(jnp.abs(point.value), self.highest.dtype)),
            jnp.where(lower | flatter, 0, self.idle + 1),
            jnp.where(failed, self.failures + 1, 0),
        )


class _State(NamedTuple):
    point: Point
    course: Course
    line: Line
    step: Array  # The next to try.
    forced: Array  # It is taken whatever it gives: the start, or the best of a failed search.
    watch: _Watch
    iterations: Array
    evaluations: Array
    status: Array
    history: History | None


@jax.jit
def minimize(run: Run) -> tuple[Vector, MinimizeInfo, Any]:
    """The last iterate, its `info`, and the method's last notes."""
    end = while_loop(
        lambda s: any_lane(s.status == RUNNING), lambda s: _pass(run, s), _first_state(run)
    )
    point, broken = end.point, is_status(end.status, Status.NONFINITE)
    x, value, grad_norm = tree.nan_where(broken, (point.x, point.value, point.grad_norm))
    info = MinimizeInfo(
        end.status, end.iterations, value, grad_norm, end.evaluations, point.aux, end.history
    )
    return x, info, end.course.notes


def _first_state(run: Run) -> _State:
    x, types = run.start, run.evaluate.output_types
    value, aux = jax.tree.map(ad.zeros_like_aval, (types.value, types.aux))
    course, none = Course.blank(x, run.method.first_notes(x)), jnp.int32(0)
    zero, value = course.slope, tree.widen(value)
    unset = dict.fromkeys(run.method.figures(course, zero), zero + jnp.nan)
    history = run.reporting.open_history(
        x, value=value + jnp.nan, grad_norm=zero + jnp.nan, **unset
    )
    # Zero, or NaN if x is not finite, which the objective itself might hide.
    first_step = run.space.inner(course.direction, x) + jnp.where(
        jnp.isnan(run.gtol), jnp.nan, zero
    )
    return _State(
        Point(x, value, tree.zeros_like(x), zero, aux),
        course,
        Line.open(zero, zero, zero),
        first_step,
        jnp.bool_(True),
        _Watch(value + jnp.inf, zero + jnp.inf, zero, zero, none, none),
        none,
        none,
        jnp.int32(RUNNING),
        history,
    )


def _pass(run: Run, s: _State) -> _State:
    search, running, first = run.method.search, s.status == RUNNING, s.evaluations == 0
    x = tree.add_scaled(s.point.x, s.step, s.course.direction)
    value, gradient, aux, local = run.evaluate(x)
    eps = max(float(jnp.finfo(value.dtype).eps), tree.epsilon(x))
    new = Point(x, tree.widen(value), gradient, run.space.max_abs(gradient), aux)

    # The slope is NaN if any entry of the gradient is, even along a zero direction.
    slope = run.space.inner(gradient, s.course.direction)
    finite = jnp.isfinite(new.value) & jnp.isfinite(slope) & jnp.isfinite(s.step)
    change = jnp.where(finite, tree.cast(new.value - s.point.value, slope.dtype), jnp.nan)
    loudest = eps ** (1 / 3) * s.watch.highest
    line = s.line.add(Sample(s.step, change, slope), search.share, loudest)
    converged = new.grad_norm <= run.gtol
    passed = search.allows(line) & (search.is_content(line) | converged)
    accepted = running & (s.forced | passed)
    moved = accepted & (s.step > 0)

    iterations = s.iterations + tree.cast(moved, jnp.int32)
    watch = tree.where(accepted, s.watch.after(new, line.noise, s.forced & ~first), s.watch)
    # A bracket that closed on a change of sign has found a minimiser, to rounding.
    turned = s.line.bracketed & (s.line.high.slope > 0) & ~jnp.isnan(s.line.high.change)
    status = first_status(
        (~accepted, s.status),
        (~finite, Status.NONFINITE),
        (converged, Status.CONVERGED),
        (iterations >= run.maxiter, Status.MAX_ITERATIONS),
        ((watch.failures >= 2) & ~turned, Status.LINE_SEARCH_FAILED),
        ((watch.failures >= 2) | (watch.idle > 50 + iterations // 2), Status.STAGNATED),
    )
    figures = {"value": new.value, "grad_norm": new.grad_norm}
    figures |= tree.nan_where(first, run.method.figures(s.course, s.step))
    history = run.reporting.note(
        s.history, moved, iterations, x, run.gtol, also=running & first, **figures
    )

    steering = accepted & (status == RUNNING)
    arrival = Arrival(
        s.point,
        new,
        local,
        line,
        s.forced,
        watch.idle,
        steering,
        watch.first_grad_norm,
        run.gtol,
        run.space,
    )
    course = only_if(steering, lambda course: run.method.steer(course, arrival), s.course)
    status = jnp.where(steering, course.status, status)

    # Noise that was learned fades as soon as progress stands out from it.
    learned = jnp.where(first, 0, jnp.where(change < -line.noise, line.noise / 8, line.noise))
    noise = jnp.maximum(learned, _ROUNDINGS * eps * tree.cast(jnp.abs(new.value), slope.dtype))
    step = jnp.where(line.exhausted, line.low.step, search.next_step(line))
    return _State(
        tree.where(accepted, new, s.point),
        course,
        tree.where(accepted, Line.open(course.slope, course.aim, noise), line),
        jnp.where(status == RUNNING, jnp.where(accepted, course.step, step), 0),
        ~accepted & line.exhausted,
        watch,
        iterations,
        s.evaluations + tree.cast(running, jnp.int32) + jnp.where(steering, course.products, 0),
        status,
        history,
    )
