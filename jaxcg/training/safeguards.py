"""How much of a proposed step to take, and how to damp the next."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.core.loops import while_loop

_MOST_TRIALS = 8
_SUFFICIENT = 1e-2  # The share of the first-order decrease that a step must achieve.
_NEGLIGIBLE = 1e-3  # Damping that explains less of the model's decrease has no effect.


class Search(NamedTuple):
    length: Array  # Accepted, or else next to try.
    first_decrease: Array  # Of the loss, at length one.
    accepted: Array
    trials: Array


def backtrack(
    decrease_at: Callable[[Array], Array], slope: Array, noise: Array, wanted: Array
) -> Search:
    """Shortens a step until the loss falls enough. Tries nothing unless `wanted`.

    A decrease below `noise` cannot be seen, so such a step need only do no harm.
    """

    def attempt(s: Search) -> Search:
        decrease, linear = decrease_at(s.length), s.length * slope
        finite = jnp.isfinite(decrease)
        accepted = finite & (decrease >= jnp.maximum(_SUFFICIENT * linear - noise, 0))
        parabola = linear / (linear - decrease) / 2
        shrink = jnp.where(finite & (parabola > 0.1), jnp.minimum(parabola, 0.5), 0.1)
        first = jnp.where(s.trials == 0, decrease, s.first_decrease)
        return Search(
            jnp.where(accepted, s.length, shrink * s.length), first, accepted, s.trials + 1
        )

    start = Search(
        jnp.ones_like(slope), jnp.zeros_like(slope), jnp.zeros_like(wanted), jnp.int32(0)
    )
    return while_loop(lambda s: wanted & ~s.accepted & (s.trials < _MOST_TRIALS), attempt, start)


def next_damping(damping: Array, ratio: Array, search: Search, felt: Array, seen: Array) -> Array:
    """Levenberg and Marquardt's rule, with limits that are relative to the step.

    Args:
        felt: The damping that would rival the curvature along this step.
        seen: Whether the predicted decrease stood out from the rounding of the loss.
    """
    least = _NEGLIGIBLE * felt
    lowered = jnp.where(damping > least, damping * (2 / 3), damping)
    raised = jnp.maximum(damping, least) * jnp.clip(1 / search.length, 1.5, 10)
    # An unseen step says nothing about the model, and a longer one would say more.
    good = jnp.where(seen, ratio > 0.75, jnp.isfinite(ratio))
    result = jnp.where(good, lowered, jnp.where(ratio >= 0.25, damping, raised))
    return jnp.where(jnp.isfinite(result), result, damping)
