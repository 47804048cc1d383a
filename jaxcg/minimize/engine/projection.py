"""Directions and trial points within bounds.

A rule finds its direction on a face of the box, and the search follows clip(x + alpha d). The
gradient frees any number of variables at once, and the clipping fixes any number.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.core import tree
from jaxcg.core.dtypes import cast
from jaxcg.core.loops import while_loop
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.core.status import RUNNING
from jaxcg.minimize.engine.box import Box, Face, any_entry, overshoot
from jaxcg.minimize.engine.method import Bend, Direction, Point, Step, Trial

_AT_ONCE = 0.01  # The share of a step within which a bound blocks a variable.
_MOST_ATTEMPTS = 4


class _Attempt(NamedTuple):
    direction: Direction
    face: Face
    landing: Vector  # Takes the blocked variables to their bounds.
    count: Array
    again: Array


def feasible_direction(find: Callable[[Step], Direction], step: Step, like: Direction) -> Direction:
    """`find(step)`, a direction on `step.face`, made to lead into the box.

    A variable that the direction takes out of the box at once spoils the step of all that are
    coupled to it. So it is held, and the direction is found again for the others.
    """
    if (box := step.box) is None:
        return find(step)
    x, g, space = step.new.x, step.new.gradient, step.space

    def attempt(last: _Attempt) -> _Attempt:
        spent = last.direction.products
        found = find(step.after_spending(spent)._replace(face=last.face, active=last.again))
        alpha, room = found.first_alpha, box.room(x, found.d)
        stride = tree.scale(_AT_ONCE * alpha, found.d)
        blocked = jax.tree.map(lambda s, room: abs(s) > room, stride, room)
        face = Face(jax.tree.map(lambda free, blocked: free & ~blocked, last.face.free, blocked))
        again = any_entry(blocked, space) & (space.max_abs(face.restrict(g)) > 0)
        again &= (last.count + 1 < _MOST_ATTEMPTS) & (found.status == RUNNING)
        if step.budget is not None:
            again &= spent + found.products < step.budget
        d = tree.add_scaled(found.d, 1 / alpha, last.landing)
        return _Attempt(
            direction=inward(found._replace(d=d, products=spent + found.products), step),
            face=face,
            landing=jax.tree.map(_land, last.landing, blocked, found.d, g, room),
            count=last.count + 1,
            again=again,
        )

    like = like._replace(products=jnp.zeros_like(like.products))
    first = _Attempt(like, step.face, tree.zeros_like(x), jnp.int32(0), step.active)
    return while_loop(lambda last: last.again, attempt, first).direction


def _land(landing: Array, blocked: Array, d: Array, g: Array, room: Array) -> Array:
    """Only downhill, so that the whole direction descends."""
    downhill = blocked & (jnp.sign(d.real) != jnp.sign(g.real))
    return jnp.where(downhill, cast(jnp.sign(d.real) * room * overshoot(room), d.dtype), landing)


def inward(direction: Direction, step: Step) -> Direction:
    """Drops what leads out from a bound. That is uphill, so the slope can only steepen."""
    if step.box is None:
        return direction
    x = step.new.x
    room = step.box.room(x, direction.d)
    d = jax.tree.map(lambda d, room: jnp.where(room == 0, 0, d), direction.d, room)
    return direction._replace(
        d=d,
        slope=step.space.inner(step.new.gradient, d),
        bend=step.box.first_bend(x, d, step.space),
    )


def trial_point(box: Box | None, x: Vector, alpha: Array, d: Vector) -> Vector:
    """Inside the box, even if the step is NaN."""
    ahead = tree.add_scaled(x, alpha, d)
    if box is None:
        return ahead
    return box.clip(jax.tree.map(lambda new, old: jnp.where(jnp.isnan(new), old, new), ahead, x))


def is_cut_short(direction: Direction, alpha: Array) -> Array | bool:
    """Whether a bound, and no more, made the step differ from the one that was meant."""
    if direction.bend is None:
        return False
    return (alpha == direction.bend) | ((alpha > direction.bend) & (alpha >= direction.first_alpha))


def along_chord(
    trial: Trial, old: Point, new: Point, direction: Direction, alpha: Array, box: Box, space: Space
) -> Trial:
    """A trial beyond a bend, as the end of the straight line that leads to it.

    Value and slope are scaled so that the line starts with the slope of the direction. The tests
    of a search, and its estimate of a change from two slopes, then hold as they stand.
    """
    d, bent = direction.d, alpha >= direction.bend
    stopped = jax.tree.map(lambda room: room == 0, box.room(new.x, d))
    moved = tree.scale(1 / alpha, tree.subtract(new.x, old.x))
    tangent = direction.tangent(alpha)
    first, last, beyond = space.inners(
        (old.gradient, jax.tree.map(jnp.where, stopped, moved, d)),
        (new.gradient, jax.tree.map(jnp.where, stopped, moved, tangent)),
        (new.gradient, jax.tree.map(jnp.where, stopped, tree.zeros_like(d), tangent)),
    )
    scale, slope = direction.slope / first, direction.slope
    descends = (scale > 0) & jnp.isfinite(scale)
    # A chord that starts uphill is shown as a parabola whose minimum lies at a quarter.
    rise = jnp.where(jnp.isnan(trial.change), jnp.nan, -alpha * slope)
    return trial._replace(
        change=jnp.where(bent, jnp.where(descends, scale * trial.change, rise), trial.change),
        slope=jnp.where(bent, jnp.where(descends, scale * last, -3 * slope), trial.slope),
        bend=Bend(alpha=direction.bend, slope_beyond=scale * beyond),
    )
