"""How far a point is from the minimum, as a share of the size of each variable.

A trial step s changes the gradient by y = H s, where H is the Hessian. The step that remains
is about as much shorter than s as the gradient is smaller than y. To compare the entries of
two gradients without regard to their units, each is divided by the *stiffness* of its variable,
the square root of its diagonal entry of H. Every step gives a lower bound for that, since
y_i^2 <= H_ii s.Hs. A variable that the steps have not reached thus counts as far off.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.core import tree
from jaxcg.core.dtypes import cast, scalar_dtype
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.minimize.bounds.box import Box
from jaxcg.minimize.driver.method import Point


class Estimate(NamedTuple):
    """What the steps so far say of the present point. The errors are relative."""

    stiffness: Vector
    changes: Vector  # The largest change of each gradient entry since x has been settling.
    error: Array
    neglected_error: Array  # The same, but larger if the steps leave a gradient entry as it is.
    scaled_gradient: Array  # The largest entry of the gradient over the stiffness.
    scaled_x: Array  # The largest entry of x times the stiffness.
    step: Array  # The length of the last one.
    energy: Array  # The root of the fall in value that the last step, or the next, is worth.
    pull: Array  # The gradient times how much x has grown, entry by entry.
    condition: Array  # The largest condition number of the scaled H that nearby steps have shown.

    @property
    def backward_error(self) -> Array:
        """The change of x that would account for the whole gradient."""
        return self.scaled_gradient / self.scaled_x

    @property
    def amplification(self) -> Array:
        """How much larger than `error` the true one may be, along a valley."""
        return jnp.maximum(self.condition / 10, 1)


class Pass(NamedTuple):
    """One pass of the outer loop, which has evaluated one trial point."""

    old: Point
    trial: Point
    first: Array  # The trial point is the start, and `old` is yet to be filled.
    accepted: Array
    noise: Array  # The rounding error to expect in a value.
    units: Vector  # The rule's own scale for each variable, if it has one.
    unresolved: Array | bool  # The rule has found a valley too narrow for this precision.
    futile: Array  # The trial has shown that `old` cannot be improved.

    @property
    def point(self) -> Point:
        return tree.where(self.accepted, *(p._replace(aux=None) for p in (self.trial, self.old)))


@dataclasses.dataclass(frozen=True)
class Estimator:
    start: Vector
    eps: float  # Of the coarsest dtype in x and the value.
    space: Space
    box: Box | None

    def first(self) -> Estimate:
        zeros = _moduli(tree.zeros_like(self.start))
        one = jnp.ones((), scalar_dtype(self.start))
        unknown = one * jnp.inf
        return Estimate(
            stiffness=zeros,
            changes=zeros,
            error=unknown,
            neglected_error=unknown,
            scaled_gradient=unknown,
            scaled_x=0 * one,
            step=unknown,
            energy=unknown,
            pull=unknown,
            condition=one,
        )

    def update(
        self, last: Estimate, now: Pass, settling: Array, margin: Array, last_resort: Array
    ) -> tuple[Estimate, Vector]:
        """The estimate after this pass, and the sizes to which its errors are relative.

        Args:
            settling: The last point already seemed near the minimum.
            margin: A variable within this share of its size from a bound counts as on it.
            last_resort: Take no size for less than the distance over which the gradient would
                change the value by one rounding. At a start on a minimum at zero nothing else
                gives a scale.
        """
        old, new, point, space = now.old, now.trial, now.point, self.space
        step = tree.subtract(new.x, old.x)
        s, y = _moduli(step), _moduli(tree.subtract(new.gradient, old.gradient))
        known = last.stiffness if now.units is None else jax.tree.map(jnp.reciprocal, now.units)
        reach = tree.multiply(known, s)
        # The third is a bound for s.y that rounding cannot bring to zero.
        before, after, bound, diagonal = space.inners(
            (step, old.gradient), (step, new.gradient), (s, y), (reach, reach)
        )
        change, curvature = cast(new.value - old.value, bound.dtype), abs(after - before)
        usable = ~now.first & (bound > 0) & jnp.isfinite(bound) & jnp.isfinite(change)
        root = jnp.sqrt(bound)
        # Rounding changes the gradient as much as a step in the last digit of x would.
        effect = jnp.maximum(root, self.eps * last.scaled_x)
        shown = tree.where(usable, tree.scale(1 / effect, y), tree.zeros_like(y))
        stiffness = _larger(last.stiffness, shown)
        sizes = self._sizes(point.x, new.x, last.stiffness, stiffness)
        g = self._free_gradient(point, tree.scale(margin, sizes))
        rounding = jnp.where(last_resort, self.eps * abs(point.value), 0)
        sizes = _larger(sizes, tree.scale(rounding, _ratios(jax.tree.map(jnp.sign, g), g)))

        scaled = _ratios(g, stiffness)
        extent = tree.multiply(stiffness, _larger(sizes, _moduli(point.x)))
        length, scaled_gradient, scaled_x = self._largest(_ratios(s, sizes), scaled, extent)
        misfit = jnp.maximum(abs(change - (before + after) / 2) - now.noise, 0) / curvature
        trust = jnp.where(usable, _trust(length, misfit), 0)
        # A gradient entry of this size calls for a step of that times `compliance`.
        compliance = jnp.where(trust > 0, jnp.maximum(length, self.eps) / root / trust, jnp.inf)
        scaled_x = jnp.maximum(scaled_x, 1 / compliance)

        changes = tree.where(usable & now.accepted, _larger(last.changes, y), last.changes)
        changes = tree.where(settling, changes, tree.zeros_like(changes))
        neglected = space.max_abs(_neglected(scaled, g, changes, 4 * self.eps * scaled_x))

        # A trial that was rejected, or too short to tell anything, leaves what was known.
        moved = now.accepted & ((trust > 0) | (length > 8 * self.eps))
        fresh = moved | (trust > 0)
        error = jnp.where(trust > 0, compliance * scaled_gradient, jnp.inf)
        shows_condition = (trust > 0.5) & (curvature > now.noise)
        progress = now.accepted & usable & (change < -1e-3 * abs(cast(new.value, change.dtype)))
        # What a distant region has shown need not hold here.
        condition = last.condition / jnp.where(progress, 1 + length, 1) ** 4
        estimate = Estimate(
            stiffness=tree.where(
                now.accepted & usable,
                tree.scale(trust, stiffness),
                _larger(last.stiffness, tree.scale(trust, shown)),
            ),
            changes=changes,
            error=jnp.where(moved, error, jnp.fmin(error, last.error)),
            neglected_error=jnp.where(neglected == 0, 0, compliance * neglected),
            scaled_gradient=jnp.where(fresh, scaled_gradient / trust**2, last.scaled_gradient),
            scaled_x=jnp.where(fresh, scaled_x, last.scaled_x),
            step=jnp.where(now.accepted, length, last.step),
            energy=jnp.where(now.accepted & usable, jnp.maximum(scaled_gradient, root), jnp.inf),
            pull=space.inner(g, jax.tree.map(_growth, point.x, self.start)),
            condition=jnp.fmax(condition, jnp.where(shows_condition, diagonal / curvature, 1)),
        )
        return estimate, sizes

    def _sizes(self, x: Vector, trial: Vector, known: Vector, stiffness: Vector) -> Vector:
        """The size of each variable: its modulus, with three exceptions.

        `known` is the stiffness before this trial, which a wild trial cannot have inflated.
        """
        single = self.eps > 1e-10

        # Far from zero, as a date is, the distance that it has moved matters more.
        def own(x: Array, trial: Array, start: Array) -> Array:
            distance = jnp.fmax(abs(x - start), abs(trial - start))
            return jnp.clip(100 * distance, (3e-2 if single else 3e-7) * abs(x), abs(x))

        # If all of x tends to zero, the start gives the scale.
        both = x, tree.multiply(known, x), self.start, tree.multiply(known, self.start)
        plain, scaled, first_plain, first_scaled = self._largest(*both)
        zero = 1e-5 if single else 1e-7
        vanished = (plain <= zero * first_plain) & (scaled <= zero * first_scaled)
        sizes = jax.tree.map(own, x, trial, self.start)
        sizes = _larger(sizes, tree.scale(jnp.where(vanished, 0.1, 0), _moduli(self.start)))

        # Among many variables some are near zero by chance. Those are measured by the others,
        # but only if they are small both as they stand and in their effect on the objective.
        count = cast(jnp.asarray(self.space.size(x)), plain.dtype)
        share = jnp.where(vanished, 1, jnp.minimum(count / 20, 1) ** 3)
        plain, scaled = self._largest(sizes, tree.multiply(known, sizes))

        def at_least(size: Array, stiffness: Array) -> Array:
            least = jnp.fmin(cast(plain, size.dtype), cast(scaled, size.dtype) / stiffness)
            return jnp.maximum(size, jnp.where(stiffness > 0, cast(share, size.dtype) * least, 0))

        return jax.tree.map(at_least, sizes, stiffness)

    def _free_gradient(self, point: Point, margins: Vector) -> Vector:
        g = _moduli(point.gradient)
        if self.box is None:
            return g
        room = self.box.room(point.x, jax.tree.map(jnp.negative, point.gradient))
        return jax.tree.map(lambda g, room, near: jnp.where(room > near, g, 0), g, room, margins)

    def _largest(self, *vectors: Vector) -> tuple[Array, ...]:
        """The largest modulus of each, for the price of one collective."""
        peaks, axes = [Space().max_abs(v) for v in vectors], self.space.axes
        return tuple(lax.pmax(jnp.stack(peaks), axes) if axes else peaks)


def _trust(length: Array, misfit: Array) -> Array:
    """The share of the stiffness along a step that is sure to hold at its end.

    `misfit` is how far the values are from a parabola. On a short step that is only noise.
    """
    parabolic = jnp.where(length <= 1e-3, 1, jnp.where(misfit < 0.1, 1 - 10 * misfit, 0))
    return parabolic / jnp.maximum(1 + jnp.minimum(length, 0.1), length)


def _neglected(scaled: Vector, g: Vector, changes: Vector, rounding: Array) -> Vector:
    """The scaled gradient, times the number of steps that each entry would need at this rate."""

    def extrapolated(scaled: Array, g: Array, change: Array) -> Array:
        return jnp.where(scaled <= cast(rounding, scaled.dtype), 0, scaled * (g / change))

    return jax.tree.map(extrapolated, scaled, g, changes)


def _growth(x: Array, start: Array) -> Array:
    return jnp.maximum(abs(x) - 2 * abs(start), 0)


def _moduli(v: Vector) -> Vector:
    return jax.tree.map(jnp.abs, v)


def _larger(u: Vector, v: Vector) -> Vector:
    return jax.tree.map(jnp.maximum, u, v)


def _ratios(u: Vector, v: Vector) -> Vector:
    return jax.tree.map(lambda u, v: jnp.where(u == 0, 0, u / v), u, v)
