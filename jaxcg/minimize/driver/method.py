"""The interface between the outer loop and a minimiser's rule for the search direction."""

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
from jaxcg.minimize.driver.termination import ProgressTracker
from jaxcg.minimize.line_search import Line
from jaxcg.operators.products import Product


class Point(NamedTuple):
    x: Vector
    value: Array
    gradient: Vector
    grad_norm: Array  # The largest entry. With bounds, only the free variables count.
    aux: Any
    residual: Vector = None  # For least squares.


class Direction(NamedTuple):
    """A descent direction d, and how to search along it."""

    d: Vector
    slope: Array  # g.d
    first_alpha: Array  # The step length to try first.
    slope_tolerance: Array  # The constant c2 of Wolfe's curvature condition.
    status: Array  # RUNNING, unless no direction could be found.
    products: Array  # The number of Hessian or Jacobian products that finding d took.
    state: Any  # What the rule carries from one iteration to the next.
    breakpoint: Array | None = None  # The step length at which the path first meets a bound.
    stays_inside: Array | None = None  # The search must stop short of the bounds.
    is_substep: Array | None = None  # The step counts as a part of the next iteration.
    arc: Vector = None  # If given, the search follows the curve x + alpha d + alpha^2 arc.

    @classmethod
    def zero(cls, x: Vector, state: Any) -> "Direction":
        zero = jnp.zeros((), scalar_dtype(x))
        return cls(tree.zeros_like(x), zero, zero, zero, jnp.int32(RUNNING), jnp.int32(0), state)

    def is_clipped(self, alpha: Array) -> Array | bool:
        """Whether a bound, and nothing else, kept this step from being the intended one."""
        if (first := self.breakpoint) is None:
            return False
        return (alpha == first) | ((alpha > first) & (alpha >= self.first_alpha))

    def chord(self, alpha: Array) -> Vector:
        """The displacement at this step length, divided by alpha."""
        return self.d if self.arc is None else tree.add_scaled(self.d, alpha, self.arc)

    def tangent(self, alpha: Array) -> Vector:
        return self.chord(2 * alpha)


class Step(NamedTuple):
    """The step just taken, from which a rule finds the next direction."""

    old: Point
    new: Point
    line: Line  # The line search that led from `old` to `new`.
    curvature: Curvature | None  # At the new point.
    restart: Array  # The rule must forget its state: at the start, or after a failed search.
    active: Array  # False in the lanes of a `vmap` that need no direction now.
    progress: ProgressTracker
    gtol: Array  # The gradient norm to aim at.
    space: Space
    budget: Array | None  # The most products that the rule may spend.
    box: Box | None
    face: Face  # The variables that the direction may move.
    clipped: Array | bool  # A bound changed the step, so it says little about the model.
    confirming: Array | bool  # x seems near the minimum, and the next step is to confirm that.
    stiffness: Vector  # A lower bound for the square root of the Hessian's diagonal, or None.
    M: Product | None = None  # The preconditioner at the new point.

    def after_spending(self, products: Array | int) -> "Step":
        return self if self.budget is None else self._replace(budget=self.budget - products)

    def guess_alpha(self, d: Vector, slope: Array) -> Array:
        """A step length along d that needs no knowledge of the curvature.

        It changes x by a tenth. If x is zero, it leads to the minimum of a parabola that falls to
        zero. If the value is zero too, the step has length one.
        """
        x_size, d_size = self.space.max_abs(self.new.x), self.space.max_abs(d)
        alpha = 1 / d_size
        for guess in (2 * abs(cast(self.new.value, slope.dtype) / slope), 0.1 * x_size / d_size):
            alpha = jnp.where((guess > 0) & jnp.isfinite(guess), guess, alpha)
        return alpha


class DirectionRule(Protocol):
    """A method for choosing search directions. Only the first two functions are required."""

    def first_direction(self, x: Vector, preconditioned: bool) -> Direction:
        """A zero direction with the rule's first state, and with all the fields that it uses."""

    def next_direction(self, last: Direction, step: Step) -> Direction: ...

    def least_products(self, x: Vector, space: Space) -> int:
        """The fewest products with which the rule can find a direction."""
        return 0

    def has_exact_steps(self, x: Vector, space: Space) -> bool:
        """Whether a step that is `confirming` goes the whole way to the minimum of its model."""
        return False

    def is_ill_conditioned(self, state: Any) -> Array | bool:
        """Whether the last direction showed the problem to be too much for this precision."""
        return False

    def coefficients(self, direction: Direction, alpha: Array) -> dict[str, Array]:
        """What the history records of a step along this direction."""
        return {"alpha": alpha}

    def units(self, state: Any, space: Space) -> Vector:
        """The scale of each variable if the rule estimates it, or else None."""
        return None
