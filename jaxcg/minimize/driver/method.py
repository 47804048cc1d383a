"""The two parts of a method: a rule for the direction, and a search for the step length."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcg.core import tree
from jaxcg.core.dtypes import cast, scalar_dtype
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.core.status import RUNNING
from jaxcg.minimize.bounds.box import Box, Face
from jaxcg.minimize.driver.objective import Curvature
from jaxcg.minimize.driver.termination import Termination
from jaxcg.operators.products import Product


class Point(NamedTuple):
    x: Vector
    value: Array
    gradient: Vector
    grad_norm: Array  # With bounds, over the variables that are free.
    aux: Any
    residual: Vector = None  # For least squares.


class Direction(NamedTuple):
    """A direction of descent, and how to search along it."""

    d: Vector
    slope: Array  # g.d
    first_alpha: Array  # The step length to try first.
    slope_tolerance: Array  # The share of the slope that the search may leave: Wolfe's c2.
    status: Array  # RUNNING, unless no direction could be found.
    products: Array  # With the curvature, to find this direction.
    state: Any  # What the rule carries from one iteration to the next.
    bend: Array | None = None  # With bounds, the step length at which it first meets one.
    wary: Array | None = None  # With bounds, the search stops short of them.
    prelude: Array | None = None  # The step counts as a part of the next iteration.
    arc: Vector = None  # The path is x + alpha d + alpha^2 arc.

    @classmethod
    def zero(cls, x: Vector, state: Any) -> "Direction":
        zero = jnp.zeros((), scalar_dtype(x))
        return cls(
            d=tree.zeros_like(x),
            slope=zero,
            first_alpha=zero,
            slope_tolerance=zero,
            status=jnp.int32(RUNNING),
            products=jnp.int32(0),
            state=state,
        )

    def is_cut_short(self, alpha: Array) -> Array | bool:
        """Whether a bound, and nothing else, made this step differ from the one that was meant."""
        if self.bend is None:
            return False
        return (alpha == self.bend) | ((alpha > self.bend) & (alpha >= self.first_alpha))

    def chord(self, alpha: Array) -> Vector:
        return self.d if self.arc is None else tree.add_scaled(self.d, alpha, self.arc)

    def tangent(self, alpha: Array) -> Vector:
        return self.d if self.arc is None else tree.add_scaled(self.d, 2 * alpha, self.arc)


class Step(NamedTuple):
    """The step just taken, from which a rule finds the next direction."""

    old: Point
    new: Point
    line: Any  # What the search learnt along the step.
    curvature: Curvature | None  # At the new point, as is M.
    M: Product | None
    restart: Array  # At the start, or after a failed search: the past is no guide.
    active: Array  # False in lanes of a `vmap` that need no direction now.
    termination: Termination
    gtol: Array
    space: Space
    budget: Array | None  # The most products that the rule may spend.
    box: Box | None
    face: Face  # The variables that the direction may move.
    cut_short: Array | bool  # By a bound, so that the step says little of the model behind it.
    settling: Array | bool  # x seems near the minimum, and this step is to confirm that.
    stiffness: Vector  # After a stall, a lower bound for the root of the Hessian's diagonal.

    def after_spending(self, products: Array | int) -> "Step":
        return self if self.budget is None else self._replace(budget=self.budget - products)

    def guess_alpha(self, d: Vector, slope: Array) -> Array:
        """A step length along d, for when nothing is known of the curvature."""
        size, reach = self.space.max_abs(self.new.x), self.space.max_abs(d)
        to_zero = 2 * jnp.abs(cast(self.new.value, slope.dtype) / slope)
        alpha = 1 / reach
        for guess in (to_zero, 0.1 * size / reach):
            alpha = jnp.where((guess > 0) & jnp.isfinite(guess), guess, alpha)
        return alpha


class DirectionRule(Protocol):
    def first_state(self, x: Vector, preconditioned: bool) -> Any: ...

    def first_direction(self, x: Vector, preconditioned: bool) -> Direction:
        """Of length zero, and with the fields that this rule's directions have."""
        return Direction.zero(x, self.first_state(x, preconditioned))

    def next_direction(self, last: Direction, step: Step) -> Direction: ...

    def least_products(self, x: Vector, space: Space) -> int:
        """What a budget must have left for a direction to be found."""
        return 0

    def has_exact_steps(self, x: Vector, space: Space) -> bool:
        """Whether a step that is `settling` goes the whole way to the minimum of its model."""
        return False

    def is_unresolved(self, state: Any) -> Array | bool:
        """Whether the last direction has shown a valley too narrow for this precision."""
        return False

    def coefficients(self, direction: Direction, alpha: Array) -> dict[str, Array]:
        """What the history records of a step along this direction."""
        return {"alpha": alpha}

    def units(self, state: Any, space: Space) -> Vector:
        """The scale of each variable, if the rule estimates it."""
        return None


class Bend(NamedTuple):
    """Where bounds turn the path of a search."""

    alpha: Array  # Of the first turn.
    slope_beyond: Array  # Of the path, from the trial point on.


class Trial(NamedTuple):
    """What a search is told of the trial point x + alpha d."""

    change: Array  # Of the value. NaN if anything there is not finite.
    slope: Array
    converged: Array
    rounding: Array  # The least error to expect in the value.
    max_noise: Array  # The most that may be put down to rounding.
    bend: Bend | None = None


class SearchState(NamedTuple):
    alpha: Array  # The step length to try next.
    forced: Array  # It is taken whatever it gives: the start, or the best of a failed search.
    line: Any


class StepLength(Protocol):
    """A line search, which the outer loop feeds one trial point at a time."""

    def first_state(self, alpha: Array) -> SearchState: ...

    def update(self, state: SearchState, trial: Trial) -> tuple[SearchState, Array]:
        """The state in which to go on, and whether the search ends at this trial instead."""

    def begin(
        self, direction: Direction, last: SearchState, trial: Trial, failed: Array
    ) -> SearchState:
        """A new search from `trial`, at which the `last` one ended."""

    def brackets_minimum(self, state: SearchState) -> Array:
        """Whether the slope is known to change sign along the line."""
