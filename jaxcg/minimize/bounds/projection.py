"""Search directions and line searches that respect the bounds.

A rule finds its direction d among the free variables, and the search follows the projected path
clip(x + alpha d). This path bends at a *breakpoint* wherever a variable meets a bound. So one step
can put any number of variables on bounds, and the next gradient can free any number. See Nocedal
and Wright, "Numerical Optimization", 2006, section 16.7.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._jax.loops import while_loop
from jaxcg.core import tree
from jaxcg.core.dtypes import cast
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.core.status import RUNNING
from jaxcg.minimize.bounds.box import Box, Face, any_entry, overshoot
from jaxcg.minimize.driver.method import Direction, Point, Step
from jaxcg.minimize.line_search import Breakpoint, SearchState, Trial

_BLOCKING = 0.01  # A bound blocks a variable if it is met within this share of the step.
_MOST_ATTEMPTS = 4
_INSIDE = 0.9  # A search that stays inside covers at most this share of the way to each bound.


class _Attempt(NamedTuple):
    direction: Direction
    face: Face
    to_bounds: Vector  # The step that takes the blocked variables to their bounds.
    number: Array
    again: Array


def feasible_direction(find: Callable[[Step], Direction], step: Step, like: Direction) -> Direction:
    """Calls `find(step)` until its direction, which is typed as `like`, leads into the box.

    If a bound blocks a variable at once, the step is wrong for all that are coupled to it. So that
    variable is held, and the direction is found again for the others.
    """
    if (box := step.box) is None:
        return find(step)
    x, g, space = step.new.x, step.new.gradient, step.space

    def attempt(last: _Attempt) -> _Attempt:
        spent = last.direction.products
        found = find(step.after_spending(spent)._replace(face=last.face, active=last.again))
        alpha, room = found.first_alpha, box.room(x, found.d)
        stride = tree.scale(_BLOCKING * alpha, found.d)
        blocked = jax.tree.map(lambda s, room: abs(s) > room, stride, room)
        face = Face(jax.tree.map(lambda free, blocked: free & ~blocked, last.face.free, blocked))
        again = any_entry(blocked, space) & (space.max_abs(face.restrict(g)) > 0)
        again &= (last.number + 1 < _MOST_ATTEMPTS) & (found.status == RUNNING)
        if step.budget is not None:
            again &= spent + found.products < step.budget
        d = tree.add_scaled(found.d, 1 / alpha, last.to_bounds)
        return _Attempt(
            direction=inward(found._replace(d=d, products=spent + found.products), step),
            face=face,
            to_bounds=jax.tree.map(_step_to_bound, last.to_bounds, blocked, found.d, g, room),
            number=last.number + 1,
            again=again,
        )

    like = like._replace(products=jnp.zeros_like(like.products))
    first = _Attempt(like, step.face, tree.zeros_like(x), jnp.int32(0), step.active)
    return while_loop(lambda last: last.again, attempt, first).direction


def _step_to_bound(to_bounds: Array, blocked: Array, d: Array, g: Array, room: Array) -> Array:
    """Moves a blocked variable only if that is downhill, so that the whole direction descends."""
    downhill = blocked & (jnp.sign(d.real) != jnp.sign(g.real))
    return jnp.where(downhill, cast(jnp.sign(d.real) * room * overshoot(room), d.dtype), to_bounds)


def inward(direction: Direction, step: Step) -> Direction:
    """Zeroes the entries of d that lead out of the box. They are uphill, so d still descends."""
    if step.box is None:
        return direction
    x = step.new.x
    room = step.box.room(x, direction.d)
    d = jax.tree.map(lambda d, room: jnp.where(room == 0, 0, d), direction.d, room)
    return direction._replace(
        d=d,
        slope=step.space.inner(step.new.gradient, d),
        breakpoint=step.box.first_breakpoint(x, d, step.space),
        stays_inside=jnp.zeros_like(step.active),
    )


def _allowed(box: Box, x: Vector, direction: Direction) -> Box:
    """The box in which a search from x must stay."""
    assert direction.stays_inside is not None
    inner = (jax.tree.map(lambda x, b: x.real + _INSIDE * (b - x.real), x, side) for side in box)
    return tree.where(direction.stays_inside, Box(*inner), box)


def clip_trial(x: Vector, old_x: Vector, direction: Direction, box: Box) -> Vector:
    """Moves a trial point into the box, even if the step to it was NaN."""
    x = jax.tree.map(lambda new, old: jnp.where(jnp.isnan(new), old, new), x, old_x)
    return _allowed(box, old_x, direction).clip(x)


def retry_inside(
    direction: Direction, trial: Trial, search: SearchState
) -> tuple[Direction, Array]:
    """The direction from now on, and whether to try this alpha again, but short of the bounds.

    Objectives are often singular or flat exactly on a bound. So a step may end there only if the
    objective is finite, and levels off along the step no sooner than a parabola would.
    """
    first, inside, alpha = direction.breakpoint, direction.stays_inside, search.alpha
    assert first is not None and inside is not None
    misfit = trial.change - alpha * (direction.slope + trial.slope) / 2
    flattens = (trial.change < -trial.rounding) & (misfit > trial.rounding - trial.change / 4)
    retry = ~search.forced & (alpha >= first) & ~inside & (flattens | jnp.isnan(trial.change))
    first = jnp.where(retry, _INSIDE * first, first)
    return direction._replace(breakpoint=first, stays_inside=inside | retry), retry


def along_chord(
    trial: Trial, old: Point, new: Point, direction: Direction, alpha: Array, box: Box, space: Space
) -> Trial:
    """Presents a trial beyond a breakpoint as the end of the straight line from `old` to `new`.

    The change and the slope are scaled so that this chord starts with the slope of the direction.
    The conditions of a line search then apply as they stand.
    """
    assert direction.breakpoint is not None
    d, tangent, bent = direction.d, direction.tangent(alpha), alpha >= direction.breakpoint
    stopped = jax.tree.map(lambda room: room == 0, _allowed(box, old.x, direction).room(new.x, d))
    moved = tree.scale(1 / alpha, tree.subtract(new.x, old.x))
    first, last, beyond = space.inners(
        (old.gradient, jax.tree.map(jnp.where, stopped, moved, d)),
        (new.gradient, jax.tree.map(jnp.where, stopped, moved, tangent)),
        (new.gradient, jax.tree.map(jnp.where, stopped, tree.zeros_like(d), tangent)),
    )
    scale, slope = direction.slope / first, direction.slope
    descends = (scale > 0) & jnp.isfinite(scale)
    # A chord that starts uphill is presented as a parabola whose minimum lies at alpha / 4.
    rise = jnp.where(jnp.isnan(trial.change), jnp.nan, -alpha * slope)
    return trial._replace(
        change=jnp.where(bent, jnp.where(descends, scale * trial.change, rise), trial.change),
        slope=jnp.where(bent, jnp.where(descends, scale * last, -3 * slope), trial.slope),
        breakpoint=Breakpoint(alpha=direction.breakpoint, slope_beyond=scale * beyond),
    )
