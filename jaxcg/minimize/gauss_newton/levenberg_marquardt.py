"""Levenberg and Marquardt's steps, in variables scaled by the columns of the Jacobian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.core import tree
from jaxcg.core.dtypes import cast, epsilon, scalar_dtype
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Space
from jaxcg.linear.truncated.steihaug import ModelStep
from jaxcg.minimize.engine.method import Direction, DirectionRule, Step
from jaxcg.minimize.engine.projection import feasible_direction
from jaxcg.minimize.engine.rescaling import in_units, random_near_one
from jaxcg.minimize.engine.subproblem import as_direction, is_small, solve_model
from jaxcg.minimize.gauss_newton.geodesic import accelerated
from jaxcg.minimize.search.bracket import Line
from jaxcg.operators.probes import average

_EASY_STEPS = 10  # Most fits end within these, and acceleration would only cost them time.


class _State(NamedTuple):
    """Of the last direction."""

    column_sizes: Vector
    damping: Array
    length: Array
    decrease: Array  # Of the undamped model.
    age: Array  # Directions since the last restart.
    unresolved: Array


@record
class LevenbergMarquardt(DirectionRule):
    """Damping follows a curved valley in far fewer steps than truncation at a radius."""

    def first_state(self, x: Vector, preconditioned: bool) -> _State:
        zero = jnp.zeros((), scalar_dtype(x))
        sizes = jax.tree.map(lambda leaf: jnp.zeros_like(leaf.real), x)
        return _State(
            column_sizes=sizes,
            damping=zero,
            length=zero,
            decrease=zero,
            age=jnp.int32(0),
            unresolved=jnp.bool_(False),
        )

    def units(self, state: _State, space: Space) -> Vector:
        """The change of each variable that moves the residual by about one."""
        largest = space.max_abs(state.column_sizes)
        usual = jnp.where(largest > 0, largest, 1)
        return jax.tree.map(
            lambda size: 1 / jnp.where(size > 0, size, cast(usual, size.dtype)), state.column_sizes
        )

    def first_direction(self, x: Vector, preconditioned: bool) -> Direction:
        zero = Direction.zero(x, self.first_state(x, preconditioned))
        return zero._replace(arc=zero.d)

    def least_products(self, x: Vector, space: Space) -> int:
        return _probes(x, space) + 1

    def has_exact_steps(self, x: Vector, space: Space) -> bool:
        return is_small(space.size(x))

    def is_unresolved(self, state: _State) -> Array:
        return state.unresolved

    def next_direction(self, last: Direction, step: Step) -> Direction:
        probes = _probes(step.new.x, step.space)
        found = _column_sizes(step, probes)
        # A column that vanishes must not set its variable free at once.
        faded = tree.scale(jnp.where(step.restart, 0, 0.7), last.state.column_sizes)
        sizes = jax.tree.map(jnp.maximum, found, faded)
        age = jnp.where(step.restart, 0, last.state.age + 1)
        state = last.state._replace(column_sizes=sizes, age=age)
        if step.stiffness is not None:  # For the default test.
            # Where a column is zero, as for p**2 at zero, the residuals' own curvature remains.
            sizes = jax.tree.map(jnp.maximum, sizes, step.stiffness)
            state = state._replace(column_sizes=sizes, unresolved=_terms_cancel(found, step))
            probes += 1
        units = self.units(state, step.space)
        g = tree.multiply(units, step.face.restrict(step.new.gradient))
        state = state._replace(damping=_next_damping(state, step, g))
        step = step.after_spending(probes)
        direction = feasible_direction(lambda step: _damped_step(state, units, step), step, last)
        return direction._replace(products=direction.products + probes)


def _damped_step(state: _State, units: Vector, step: Step) -> Direction:
    """Solves (J^H J + damping I) v = -g in those units, and bends v where the path is slow."""
    assert step.curvature is not None
    normal, damping = in_units(step.curvature.product, units), state.damping
    M = step.M and in_units(step.M, jax.tree.map(jnp.reciprocal, units))

    # A loose solve finds only the way down to a valley's floor, and not the way along it.
    slow = state.age >= _EASY_STEPS
    small = is_small(step.space.size(units))
    loosest = jnp.where((slow | step.settling) & small, 0.0, 0.1)
    step = step._replace(gtol=jnp.where(step.settling & small, 0, step.gtol))

    def damped(v: Vector) -> Vector:
        return tree.add_scaled(normal(v), damping, v)

    def solve(gradient: Vector, step: Step) -> ModelStep:
        return solve_model(step, damped, tree.multiply(units, gradient), M, jnp.inf, loosest)

    found = solve(step.new.gradient, step)
    length = step.space.norm(found.x)
    decrease = found.decrease + damping * length * length / 2
    state = state._replace(length=length, decrease=decrease)
    direction = as_direction(tree.multiply(units, found.x), found, step, state)
    slow &= damping * length * length > 0.01 * decrease
    return accelerated(direction, slow, units, solve, step)


def _probes(x: Vector, space: Space) -> int:
    # Among many columns some are badly misjudged, which a truncated solve does not mend.
    return 8 if is_small(space.size(x)) else 24


def _column_sizes(step: Step, probes: int) -> Vector:
    """The mean of abs(J^H u), over random u with entries of about one."""

    def sample(key: Array) -> Vector:
        assert step.curvature is not None and step.curvature.pull_back is not None
        u = random_near_one(key, step.curvature.residual, step.space.axes)
        return jax.tree.map(jnp.abs, step.curvature.pull_back(u))

    zeros = jax.tree.map(lambda leaf: jnp.zeros_like(leaf.real), step.new.x)
    return average(sample, zeros, probes, jnp.int32(0))


def _terms_cancel(column_sizes: Vector, step: Step) -> Array:
    """Whether J x is so far below its terms that J^H J is singular to rounding.

    A polynomial in the year does that in float32. Where J x is zero, the model merely ignores
    the scale of x.
    """
    assert step.curvature is not None
    x, eps = step.face.restrict(step.new.x), epsilon(step.new.x)
    x = tree.scale(1 / step.space.norm(tree.multiply(column_sizes, x)), x)
    left = step.space.inner(x, step.curvature.product(x))
    return (left < 2 * eps) & (left > (10 * eps) ** 2)


def _next_damping(last: _State, step: Step, g: Vector) -> Array:
    line: Line = step.line
    space, eps = step.space, epsilon(g)
    # Nielsen's rule. A rise starts from where damping begins to shorten the step.
    rho = jnp.minimum(line.gain_ratio(last.decrease), 1)
    factor = jnp.maximum(0.05, 1 - (2 * rho - 1) ** 3)
    # Where damping sets the length of a step, a bold cut would overshoot a valley's bend.
    share = last.damping * last.length / -line.slope * last.length
    factor = jnp.where(last.age > _EASY_STEPS, jnp.maximum(factor, share / 2), factor)
    factor = jnp.where(line.trials > 1, jnp.maximum(2, 1 / line.last.alpha), factor)
    felt = -0.1 * line.slope / last.length / last.length
    damping = factor * jnp.where(factor > 1, jnp.maximum(last.damping, felt), last.damping)
    damping = jnp.where(step.cut_short, jnp.minimum(damping, last.damping), damping)
    # The first step may be a few times as long as x itself.
    extent = space.norm(tree.multiply(last.column_sizes, step.new.x))
    first = jnp.where(extent > 0, space.norm(g) / extent / 3, 1e-3)
    # Near the minimum, more would hide what remains to be done along a valley.
    damping = jnp.where(step.settling & (factor <= 1), jnp.minimum(damping, first), damping)
    return jnp.clip(jnp.where(step.restart | jnp.isnan(damping), first, damping), eps, 1 / eps)
