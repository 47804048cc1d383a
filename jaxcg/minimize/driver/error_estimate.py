"""An estimate of how far x is from the minimum, relative to the size of each variable.

A trial step s changes the gradient by y = H s, where H is the Hessian. The distance that remains
is about |s| |g| / |y|. To compare the entries of two gradients regardless of their units, each is
divided by the *stiffness* of its variable, the square root of its diagonal entry of H. Every step
gives a lower bound for the stiffness, since y_i^2 <= H_ii s.Hs. A variable that no step has
affected has a stiffness of zero, and so counts as far from the minimum.
"""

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


class Pass(NamedTuple):
    """What a convergence test is told of one pass of the outer loop."""

    start: Vector
    old: Point
    trial: Point
    box: Box | None
    running: Array  # False in the finished lanes of a `vmap`.
    first: Array  # The trial point is the start, and `old` holds only zeros.
    accepted: Array
    vetoed: Array | bool  # The test itself has rejected the trial point.
    iterations: Array
    noise: Array  # The rounding error to expect in a value.
    units: Vector  # From `DirectionRule.units`.
    ill_conditioned: Array | bool  # From `DirectionRule.is_ill_conditioned`.

    @property
    def point(self) -> Point:
        """The iterate after this pass."""
        return tree.where(self.accepted, *(p._replace(aux=None) for p in (self.trial, self.old)))


class Estimate(NamedTuple):
    """What the steps so far say about the present iterate."""

    sizes: Vector  # Of the variables. Errors and step lengths are relative to these.
    stiffness: Vector
    changes: Vector  # The largest change of each gradient entry since x first seemed near.
    error: Array
    cautious_error: Array  # The same, but larger if the steps hardly change some gradient entry.
    scaled_gradient: Array  # The largest entry of the gradient over the stiffness.
    scaled_x: Array  # The largest entry of x times the stiffness.
    step: Array  # The length of the last step.
    root_decrease: Array  # The square root of the decrease that the last or the next step yields.
    growth_slope: Array  # The gradient times the growth of x beyond twice its start.
    condition: Array  # The largest condition number of the scaled H that nearby steps have shown.

    @classmethod
    def first(cls, x: Vector) -> "Estimate":
        zeros, one = _moduli(tree.zeros_like(x)), jnp.ones((), scalar_dtype(x))
        known = dict(sizes=zeros, stiffness=zeros, changes=zeros, scaled_x=0 * one, condition=one)
        return cls(**dict.fromkeys(cls._fields, one * jnp.inf) | known)

    @property
    def backward_error(self) -> Array:
        """The relative change of x that would account for the whole gradient."""
        return self.scaled_gradient / self.scaled_x

    @property
    def amplification(self) -> Array:
        """The factor by which the true error may exceed `error`, along a valley."""
        return jnp.maximum(self.condition / 10, 1)

    def update(
        self,
        now: Pass,
        eps: float,
        space: Space,
        confirming: Array,
        margin: Array,
        last_resort: Array,
    ) -> "Estimate":
        """The estimate after a pass.

        Args:
            confirming: The last iterate already seemed near the minimum.
            margin: A variable within this share of its size from a bound counts as on the bound.
            last_resort: Take each size to be at least the distance over which the gradient would
                change the value by one rounding. Nothing else gives a scale to a run that starts
                on a minimum at zero.
        """
        old, new, point = now.old, now.trial, now.point

        # The curvature along the step, and the stiffness that it shows.
        step = tree.subtract(new.x, old.x)
        s, y = _moduli(step), _moduli(tree.subtract(new.gradient, old.gradient))
        known = self.stiffness if now.units is None else jax.tree.map(jnp.reciprocal, now.units)
        scaled_s = tree.multiply(known, s)
        # The third is an upper bound for s.y that cancellation cannot bring to zero.
        before, after, bound, diagonal = space.inners(
            (step, old.gradient), (step, new.gradient), (s, y), (scaled_s, scaled_s)
        )
        change, curvature = cast(new.value - old.value, bound.dtype), abs(after - before)
        usable = ~now.first & (bound > 0) & jnp.isfinite(bound) & jnp.isfinite(change)
        taken, root = usable & now.accepted, jnp.sqrt(bound)
        # Rounding changes the gradient as much as a step in the last digit of x would.
        shown = tree.scale(1 / jnp.maximum(root, eps * self.scaled_x), y)
        shown = tree.where(usable, shown, tree.zeros_like(y))
        stiffness = _larger(self.stiffness, shown)

        # The size of each variable, and the gradient of the free ones.
        sizes, g = _sizes(now, self.stiffness, stiffness, eps, space), _moduli(point.gradient)
        if now.box:
            room = now.box.room(point.x, jax.tree.map(jnp.negative, point.gradient))
            near = tree.scale(margin, sizes)
            g = jax.tree.map(lambda g, room, near: jnp.where(room > near, g, 0), g, room, near)
        rounding = jnp.where(last_resort, eps * abs(point.value), 0)
        sizes = _larger(sizes, tree.scale(rounding, _ratios(jax.tree.map(jnp.sign, g), g)))

        # The `compliance` is the relative step that a scaled gradient of one calls for.
        scaled = _ratios(g, stiffness)
        extent = tree.multiply(stiffness, _larger(sizes, _moduli(point.x)))
        length, scaled_gradient, scaled_x = _largest(space, _ratios(s, sizes), scaled, extent)
        misfit = jnp.maximum(abs(change - (before + after) / 2) - now.noise, 0) / curvature
        trust = jnp.where(usable, _trust(length, misfit), 0)
        compliance = jnp.where(trust > 0, jnp.maximum(length, eps) / root / trust, jnp.inf)
        error = jnp.where(trust > 0, compliance * scaled_gradient, jnp.inf)
        scaled_x = jnp.maximum(scaled_x, 1 / compliance)

        # Each gradient entry counts as often as it would take steps like these to remove it.
        def extrapolated(scaled: Array, g: Array, change: Array) -> Array:
            is_noise = scaled <= cast(4 * eps * scaled_x, scaled.dtype)
            return jnp.where(is_noise, 0, scaled * (g / change))

        changes = tree.where(taken, _larger(self.changes, y), self.changes)
        changes = tree.where(confirming, changes, tree.zeros_like(changes))
        slowest = space.max_abs(jax.tree.map(extrapolated, scaled, g, changes))

        # The condition number of a distant region need not hold here, so it fades as x moves.
        advanced = taken & (change < -1e-3 * abs(cast(new.value, change.dtype)))
        condition = self.condition / jnp.where(advanced, 1 + length, 1) ** 4
        shows_condition = (trust > 0.5) & (curvature > now.noise)

        # A trial that was rejected, or too short to show anything, leaves what was known.
        moved = now.accepted & ((trust > 0) | (length > 8 * eps))
        fresh = moved | (trust > 0)
        growth = jax.tree.map(
            lambda x, x0: jnp.maximum(abs(x) - 2 * abs(x0), 0), point.x, now.start
        )
        return Estimate(
            sizes=sizes,
            stiffness=tree.where(
                taken,
                tree.scale(trust, stiffness),
                _larger(self.stiffness, tree.scale(trust, shown)),
            ),
            changes=changes,
            error=jnp.where(moved, error, jnp.fmin(error, self.error)),
            cautious_error=jnp.where(slowest == 0, 0, compliance * slowest),
            scaled_gradient=jnp.where(fresh, scaled_gradient / trust**2, self.scaled_gradient),
            scaled_x=jnp.where(fresh, scaled_x, self.scaled_x),
            step=jnp.where(now.accepted, length, self.step),
            root_decrease=jnp.where(taken, jnp.maximum(scaled_gradient, root), jnp.inf),
            growth_slope=space.inner(g, growth),
            condition=jnp.fmax(condition, jnp.where(shows_condition, diagonal / curvature, 1)),
        )


def _sizes(now: Pass, known: Vector, stiffness: Vector, eps: float, space: Space) -> Vector:
    """The size of each variable, which is its modulus with three exceptions.

    `known` is the stiffness before this trial, which a wild trial cannot have inflated.
    """
    x, start, single_precision = now.point.x, now.start, eps > 1e-10

    # For a variable far from zero, such as a date, the distance that it has moved matters more.
    def own_size(x: Array, trial: Array, start: Array) -> Array:
        distance = jnp.fmax(abs(x - start), abs(trial - start))
        return jnp.clip(100 * distance, (3e-2 if single_precision else 3e-7) * abs(x), abs(x))

    # If all of x tends to zero, the start gives the scale.
    vectors = x, tree.multiply(known, x), start, tree.multiply(known, start)
    plain, scaled, first_plain, first_scaled = _largest(space, *vectors)
    zero = 1e-5 if single_precision else 1e-7
    vanished = (plain <= zero * first_plain) & (scaled <= zero * first_scaled)
    sizes = jax.tree.map(own_size, x, now.trial.x, start)
    sizes = _larger(sizes, tree.scale(jnp.where(vanished, 0.1, 0), _moduli(start)))

    # Among many variables some are near zero by chance. They take their size from the others,
    # but only if they are small both as they stand and in their effect on the objective.
    count = cast(jnp.asarray(space.size(x)), plain.dtype)
    share = jnp.where(vanished, 1, jnp.minimum(count / 20, 1) ** 3)
    plain, scaled = _largest(space, sizes, tree.multiply(known, sizes))

    def at_least(size: Array, stiffness: Array) -> Array:
        least = jnp.fmin(cast(plain, size.dtype), cast(scaled, size.dtype) / stiffness)
        return jnp.maximum(size, jnp.where(stiffness > 0, cast(share, size.dtype) * least, 0))

    return jax.tree.map(at_least, sizes, stiffness)


def _trust(length: Array, misfit: Array) -> Array:
    """The share of the stiffness along a step that is sure to hold at the end of the step.

    `misfit` is how far the values are from a parabola. On a short step that is only noise.
    """
    parabolic = jnp.where(length <= 1e-3, 1, jnp.where(misfit < 0.1, 1 - 10 * misfit, 0))
    return parabolic / jnp.maximum(1 + jnp.minimum(length, 0.1), length)


def _largest(space: Space, *vectors: Vector) -> tuple[Array, ...]:
    """The largest modulus in each vector, for the price of one collective."""
    peaks = [Space().max_abs(v) for v in vectors]
    return tuple(lax.pmax(jnp.stack(peaks), space.axes) if space.axes else peaks)


def _moduli(v: Vector) -> Vector:
    return jax.tree.map(jnp.abs, v)


def _larger(u: Vector, v: Vector) -> Vector:
    return jax.tree.map(jnp.maximum, u, v)


def _ratios(u: Vector, v: Vector) -> Vector:
    """u / v, where 0 / 0 is zero."""
    return jax.tree.map(lambda u, v: jnp.where(u == 0, 0, u / v), u, v)
