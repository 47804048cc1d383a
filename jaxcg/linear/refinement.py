"""Runs the recurrence until the true residual agrees with it, or no longer improves."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.core import tree
from jaxcg.core.loops import any_lane, while_loop
from jaxcg.core.space import Measured, Space
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.core.tree import Vector
from jaxcg.linear.recurrence import PAUSED, REACHED, REBOUNDED, Recurrence
from jaxcg.operators.products import Product


@dataclasses.dataclass
class System:
    """A x = b, where x must fit in `dtypes`."""

    A: Product
    b: Vector
    space: Space
    dtypes: tuple[np.dtype, ...]

    def __post_init__(self) -> None:
        self.reference = self.space.measure(self.b)  # What `rtol` is relative to.

    def settle(self, x: Vector) -> Vector:
        """The iterate as it would be returned."""
        return tree.round_to(x, self.dtypes)

    def first(self, x0: Vector) -> tuple[Vector, Measured]:
        """The start point and its residual."""
        if x0 is None:
            return tree.zeros_like(self.b), self.reference
        # For b = 0 the answer is zero. A product, so that a NaN in x0 still shows.
        x = self.settle(tree.scale(self.reference.square != 0, x0))
        return x, self.residual(x)

    def residual(self, x: Vector) -> Measured:
        # Scaled halfway to one, where neither A x nor a small difference leaves the range.
        half = tree.power_of_two(jnp.sqrt(self.reference.unit))
        r = tree.subtract(tree.scale(1 / half, self.b), self.A(tree.scale(1 / half, x)))
        scaled, unit, square = self.space.measure(r)
        return Measured(scaled, unit * half, square)


class Outcome(NamedTuple):
    x: Vector
    residual: Measured
    reduction: Array  # What the next run aims for.
    iterations: Array
    status: Array
    notes: tuple[Any, ...]


def refine(
    system: System, recurrence: Recurrence, x0: Vector, rtol: Array, atol: Array, maxiter: Array
) -> Outcome:
    """Solves `system`. Each run starts from a true residual, and one ends the solve.

    The check is a loop around the recurrence, not a branch inside it, because `vmap`
    would take the branch in every iteration.
    """
    eps = tree.epsilon(system.b)
    reference = system.reference

    def needed(residual: Measured) -> Array:
        """The factor by which a residual must still shrink; one or more if it need not."""
        relative = rtol * _ratio(reference, residual)
        absolute = atol / residual.unit / jnp.sqrt(residual.square)
        return jnp.where(residual.square == 0, 1, jnp.fmax(relative, absolute))

    def run(s: Outcome) -> Outcome:
        running = s.status == RUNNING
        budget = jnp.where(running, maxiter, 0)
        inner = recurrence.run(s.x, s.residual, s.reduction, s.iterations, budget, s.notes)
        x = system.settle(tree.add(s.x, inner.x))
        residual = system.residual(x)

        progress, remaining = _ratio(residual, s.residual), needed(residual)
        rebounded = inner.status == REBOUNDED
        # CG lowers the energy, not the residual, so a first run gets a second chance.
        retried = (inner.status == REACHED) & ((s.iterations > 0) | (inner.iterations == 0))
        stuck = (rebounded | retried) & ~(progress < 0.95)
        nonfinite = ~jnp.isfinite(residual.square + inner.rr)
        status = first_status(
            (~running, s.status),
            (nonfinite | is_status(inner.status, Status.NONFINITE), Status.NONFINITE),
            (jnp.isnan(rtol + atol), Status.NONFINITE),
            (remaining >= 1, Status.CONVERGED),
            (inner.status > 0, inner.status),
            (inner.iterations >= maxiter, Status.MAX_ITERATIONS),
            (stuck, Status.STAGNATED),
        )
        worse = stuck & (progress > 1)
        x, unit, square = tree.where(
            running & ~worse, (x, *residual[1:]), (s.x, *s.residual[1:])
        )
        residual = Measured(residual.scaled, unit, square)

        # Where the recurrence was far off, rounding rules, and a short run shows
        # whether anything is left to gain. Otherwise aim a little below the tolerance.
        agreement = jnp.minimum(jnp.sqrt(inner.rr / s.residual.square) / progress, 1)
        boldest = jnp.where((agreement > 0.5) & ~rebounded, eps, 0.125)
        margin = jnp.where(inner.status == PAUSED, 1, 0.9 * agreement)
        reduction = jnp.maximum(margin * remaining, tree.cast(boldest, remaining.dtype))
        notes = tuple(
            extension.end(own, running, inner.iterations, x, residual.norm)
            for extension, own in zip(recurrence.extensions, inner.notes, strict=True)
        )
        return Outcome(x, residual, reduction, inner.iterations, status, notes)

    x, residual = system.first(x0)
    reduction = jnp.maximum(needed(residual), eps)
    notes = recurrence.start(x, residual.norm)
    start = Outcome(x, residual, reduction, jnp.int32(0), jnp.int32(RUNNING), notes)
    end = while_loop(lambda s: any_lane(s.status == RUNNING), run, start)
    failed = is_status(end.status, Status.NONFINITE)
    x, square = tree.nan_where(failed, (end.x, end.residual.square))
    return end._replace(x=x, residual=end.residual._replace(square=square))


def _ratio(first: Measured, second: Measured) -> Array:
    return first.unit / second.unit * jnp.sqrt(first.square / second.square)
