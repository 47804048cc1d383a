"""How much of a proposed step to take, and how to damp the next."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.core.loops import while_loop

_MOST_TRIALS = 8
_ARMIJO = 1e-2  # The share of the first-order decrease that a step must achieve.
NEGLIGIBLE = 1e-3  # Damping that explains less of the model's decrease has no effect.


class LineSearch(NamedTuple):
    length: Array  # Accepted, or else next to try.
    first_decrease: Array  # Of the loss, at length one.
    decrease: Array  # At the last length tried.
    accepted: Array
    trials: Array


def backtrack(
    decrease_at: Callable[[Array], Array], slope: Array, noise: Array, enabled: Array
) -> LineSearch:
    """Shortens a step until it meets Armijo's condition. Tries nothing unless `enabled`.

    A decrease below `noise` cannot be seen, so such a step need only do no harm.
    """

    def attempt(s: LineSearch) -> LineSearch:
        decrease, linear = decrease_at(s.length), s.length * slope
        finite = jnp.isfinite(decrease)
        accepted = finite & (decrease >= jnp.maximum(_ARMIJO * linear - noise, 0))
        parabola = linear / (linear - decrease) / 2
        shrink = jnp.where(finite & (parabola > 0.1), jnp.minimum(parabola, 0.5), 0.1)
        return LineSearch(
            length=jnp.where(accepted, s.length, shrink * s.length),
            first_decrease=jnp.where(s.trials == 0, decrease, s.first_decrease),
            decrease=decrease,
            accepted=accepted,
            trials=s.trials + 1,
        )

    start = LineSearch(
        length=jnp.ones_like(slope),
        first_decrease=jnp.zeros_like(slope),
        decrease=jnp.zeros_like(slope),
        accepted=jnp.zeros_like(enabled),
        trials=jnp.int32(0),
    )
    return while_loop(lambda s: enabled & ~s.accepted & (s.trials < _MOST_TRIALS), attempt, start)


def next_damping(
    damping: Array, ratio: Array, step_length: Array, curvature: Array, above_noise: Array
) -> Array:
    """Levenberg and Marquardt's rule, with limits that are relative to the step.

    Args:
        ratio: The loss's decrease over the model's.
        curvature: Of the damped model along the step, in the unit of `damping`.
        above_noise: Whether the predicted decrease stood out from the rounding of the loss.
    """
    least = NEGLIGIBLE * curvature
    lowered = jnp.where(damping > least, damping * (2 / 3), damping)
    raised = jnp.maximum(damping, least) * jnp.clip(1 / step_length, 1.5, 10)
    # A step lost in noise says nothing about the model, and a longer one would say more.
    good = jnp.where(above_noise, ratio > 0.75, jnp.isfinite(ratio))
    result = jnp.where(good, lowered, jnp.where(ratio >= 0.25, damping, raised))
    return jnp.where(jnp.isfinite(result), result, damping)
