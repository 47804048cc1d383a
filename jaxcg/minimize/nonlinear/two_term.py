"""Conjugate directions by the two-term recurrence d <- -M g + beta d, with restarts.

To stay in range, g and d are divided by a power of two near the size of g, and M is
multiplied by one. That changes no digit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import scalar_dtype
from jaxcg.core.records import Vector, record
from jaxcg.core.staging import Staged
from jaxcg.core.status import Status, first_status
from jaxcg.minimize.engine.method import Direction, DirectionRule, Step
from jaxcg.minimize.engine.projection import inward
from jaxcg.minimize.nonlinear.beta import Inners
from jaxcg.minimize.search.bracket import Line


class Restart(NamedTuple):
    every: Array
    min_beta: Array
    powell: Array

    def is_due(self, beta: Array, p: Inners, age: Array) -> Array:
        descends = jnp.isfinite(beta * beta * p.d_d) & (beta * p.d_g < 0.999 * p.g_g)
        overlap = jnp.abs(p.g_g - p.g_y) > self.powell * p.g_g
        return (age >= self.every) | (beta < self.min_beta) | overlap | ~descends


class _State(NamedTuple):
    """Of the last direction."""

    exponent: Array  # g and d were divided by 2**exponent.
    gain: Array  # M was multiplied by 2**gain.
    z: Vector  # M g, or None without M.
    g_g: Array
    d_d: Array
    beta: Array
    age: Array  # Directions since the last restart.


@record
class TwoTerm(DirectionRule):
    beta: Staged  # A function of `Inners`.
    restart: Restart

    def first_state(self, x: Vector, preconditioned: bool) -> _State:
        zero, none = jnp.zeros((), scalar_dtype(x)), jnp.int32(0)
        z = tree.zeros_like(x) if preconditioned else None
        return _State(exponent=none, gain=none, z=z, g_g=zero, d_d=zero, beta=zero, age=none)

    def coefficients(self, direction: Direction, alpha: Array) -> dict[str, Array]:
        state = direction.state
        return {"alpha": scaling.shift(alpha, state.gain - state.exponent), "beta": state.beta}

    def next_direction(self, last: Direction, step: Step) -> Direction:
        if step.box:
            last, step = _on_face(last, step)
        return inward(self._conjugate(last, step), step)

    def _conjugate(self, last: Direction, step: Step) -> Direction:
        old: _State = last.state
        line: Line = step.line
        exponent = scaling.exponent(step.new.grad_norm)
        rescale = scaling.power_of_two(old.exponent - exponent, last.slope.dtype)  # Old to new.

        g = scaling.shift(step.new.gradient, -exponent)
        y = tree.subtract(g, scaling.shift(step.old.gradient, -exponent))
        z, gain = _precondition(g, old.gain, step)
        My = y if step.M is None else tree.add_scaled(z, -rescale, old.z)
        g_g, g_y, y_y = step.space.inners((g, z), (y, z), (y, My))
        d_g, old_d_g = (
            rescale * scaling.shift(s, -exponent) for s in (line.last.slope, line.slope)
        )
        old_g_g, d_d = (rescale * (rescale * square) for square in (old.g_g, old.d_d))
        p = Inners(g_g=g_g, old_g_g=old_g_g, g_y=g_y, y_y=y_y, d_g=d_g, d_y=d_g - old_d_g, d_d=d_d)

        beta = self.beta(p)
        restart = step.restart | self.restart.is_due(beta, p, old.age)
        beta = jnp.where(restart, 0, beta)
        d = tree.subtract(tree.scale(beta * rescale, last.d), z)

        # The new direction's inner products follow from the old ones.
        new_d_g = jnp.where(restart, -g_g, beta * d_g - g_g)
        new_d_d = jnp.where(restart, g_g, g_g + beta * (beta * d_d - 2 * d_g))
        slope = scaling.shift(new_d_g, exponent)

        # Between two guesses: that the decrease repeats, and that the curvature does.
        same_decrease = line.last.alpha * (line.slope / slope)
        same_curvature = (line.last.alpha / rescale) * (d_d / new_d_d) * (new_d_g / -p.d_y)
        alpha = same_decrease * jnp.sqrt(same_curvature / same_decrease)
        known = ~step.restart & (alpha > 0) & jnp.isfinite(alpha)
        return Direction(
            d=d,
            slope=slope,
            first_alpha=jnp.where(known, alpha, step.guess_alpha(d, slope)),
            slope_tolerance=jnp.full_like(slope, 0.1),
            status=first_status(
                (~jnp.isfinite(g_g), Status.NONFINITE), (g_g <= 0, Status.BAD_PRECONDITIONER)
            ),
            products=last.products,
            state=_State(
                exponent=exponent,
                gain=gain,
                z=None if step.M is None else z,
                g_g=g_g,
                d_d=new_d_d,
                beta=beta,
                age=jnp.where(restart, 1, old.age + 1),
            ),
        )


def _on_face(last: Direction, step: Step) -> tuple[Direction, Step]:
    """The last step as the free variables saw it.

    On a large problem the face changes in nearly every iteration, so that is no cause to restart.
    """
    face, line = step.face, step.line
    old, new = (p._replace(gradient=face.restrict(p.gradient)) for p in (step.old, step.new))
    d = face.restrict(last.d)
    first, final = step.space.inners((old.gradient, d), (new.gradient, d))
    line = line._replace(slope=first, last=line.last._replace(slope=final))
    restart = step.restart | ~(first < 0) | ~(final > first)
    step = step._replace(old=old, new=new, line=line, M=face.product(step.M), restart=restart)
    return last._replace(d=d, state=last.state._replace(z=face.restrict(last.state.z))), step


def _precondition(g: Vector, gain: Array, step: Step) -> tuple[Vector, Array]:
    """2**gain M g, and the gain, which is chosen anew when the past is dropped."""
    if step.M is None:
        return g, gain
    z = step.M(g)
    gain = jnp.where(step.restart, -scaling.exponent(step.space.max_abs(z)), gain)
    return scaling.shift(z, gain), gain
