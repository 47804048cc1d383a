"""Directions that lead into the box.

A rule finds its direction on a face of the box, and the search follows clip(x + alpha d). The
gradient frees any number of variables at once, and the clipping fixes any number.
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
from jaxcg.core.status import RUNNING
from jaxcg.minimize.bounds.box import Face, any_entry, overshoot
from jaxcg.minimize.driver.method import Direction, Step

_AT_ONCE = 0.01  # The share of a step within which a bound blocks a variable.
_MOST_ATTEMPTS = 4


class _Attempt(NamedTuple):
    direction: Direction
    face: Face
    landing: Vector  # Takes the blocked variables to their bounds.
    number: Array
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
        again &= (last.number + 1 < _MOST_ATTEMPTS) & (found.status == RUNNING)
        if step.budget is not None:
            again &= spent + found.products < step.budget
        d = tree.add_scaled(found.d, 1 / alpha, last.landing)
        return _Attempt(
            direction=inward(found._replace(d=d, products=spent + found.products), step),
            face=face,
            landing=jax.tree.map(_land, last.landing, blocked, found.d, g, room),
            number=last.number + 1,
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
        wary=jnp.zeros_like(step.active),
    )
