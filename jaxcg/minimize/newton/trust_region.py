"""Newton directions by truncated CG, with or without a trust region."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast, scalar_dtype
from jaxcg.core.records import Vector, record, static
from jaxcg.core.space import Space
from jaxcg.core.status import Status, is_status
from jaxcg.minimize.engine.method import Direction, DirectionRule, Step
from jaxcg.minimize.engine.projection import feasible_direction
from jaxcg.minimize.engine.subproblem import as_direction, solve_model
from jaxcg.minimize.search.bracket import Line


class Region(NamedTuple):
    """Of the last direction."""

    radius: Array
    length: Array
    decrease: Array  # Of the model.
    truncated: Array  # At the radius, or at negative curvature.


@record
class Newton(DirectionRule):
    trust_region: bool = static()
    automatic_hessian: bool = static()  # Not the user's `hessp`.

    def first_state(self, x: Vector, preconditioned: bool) -> Region:
        zero = jnp.zeros((), scalar_dtype(x))
        return Region(radius=zero, length=zero, decrease=zero, truncated=jnp.bool_(False))

    def least_products(self, x: Vector, space: Space) -> int:
        return 1

    def next_direction(self, last: Direction, step: Step) -> Direction:
        return self.direction(self.radius(last.state, step), last, step)

    def direction(self, radius: Array, like: Direction, step: Step) -> Direction:
        return feasible_direction(lambda step: self._within(radius, step), step, like)

    def _within(self, radius: Array, step: Step) -> Direction:
        g = step.face.restrict(step.new.gradient)
        H = functools.partial(self._product, step)
        found = solve_model(step, H, g, step.M, radius, loosest=0.5, gradient_units=True)

        # Too little curvature can overflow the step, and the gradient is then as good.
        overflowed = ~jnp.isfinite(step.space.inner(g, found.x))
        downhill = tree.scale(-1, scaling.shift(g, -scaling.exponent(step.new.grad_norm)))
        d = tree.where(overflowed, downhill, found.x)
        length = jnp.where(overflowed, jnp.inf, found.length)
        curved = is_status(found.status, Status.NONPOSITIVE_CURVATURE)
        truncated = curved | is_status(found.status, Status.BOUNDARY)
        region = Region(radius=radius, length=length, decrease=found.decrease, truncated=truncated)
        direction = as_direction(d, found, step, region)

        # With no curvature to go by and no radius, the length of d means nothing.
        flat = curved & (found.iterations == 1)
        unscaled = overflowed | (flat & jnp.isinf(radius))
        guess = step.guess_alpha(d, direction.slope)
        alpha = jnp.where(unscaled, guess, _plausible_alpha(direction, step))
        return direction._replace(first_alpha=alpha)

    def _product(self, step: Step, v: Vector) -> Vector:
        assert step.curvature is not None
        Hv = step.curvature.product(v)
        if not self.automatic_hessian:
            return Hv
        # The curvature of abs(z)**2 comes out NaN at zero, and the step can do without it.
        return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), Hv)

    def radius(self, last: Region, step: Step) -> Array:
        """Infinite until the model first fails, since no length suits every problem."""
        if not self.trust_region:
            return jnp.full_like(last.radius, jnp.inf)
        line: Line = step.line
        rho, taken = line.gain_ratio(last.decrease), line.last.alpha * last.length
        # The slope that is left says how much further the step could have gone.
        growth = jnp.clip(1 / jnp.maximum(1 - line.slope_ratio, 0), 2, 10)
        radius = jnp.where(line.last.alpha == 1, last.radius, taken)
        radius = jnp.where(rho > 0.75, jnp.maximum(radius, growth * taken), radius)
        radius = jnp.where(line.trials > 1, taken, jnp.where(rho < 0.25, taken / 2, radius))
        radius = jnp.where(step.cut_short, jnp.maximum(radius, last.radius), radius)
        return jnp.where(step.restart | ~(radius > 0), jnp.inf, radius)


def _plausible_alpha(direction: Direction, step: Step) -> Array:
    """One, unless that step would dwarf both x and the value."""
    extent = step.space.max_abs(step.new.x) / step.space.max_abs(direction.d)
    depth = jnp.abs(cast(step.new.value, extent.dtype) / direction.slope)
    plausible = 1e3 * jnp.maximum(extent, depth)
    return jnp.where((plausible > 0) & (plausible < 1), plausible, 1)
