"""The optimiser's state. Checkpoints hold it, so its fields and their meanings are fixed."""

from typing import Any, NamedTuple

from jax import Array


class HessianFreeState(NamedTuple):
    """The state of `hessian_free`, format 1. Every later release reads it.

    Real scalars are float64 if any parameter is that wide, and otherwise float32.

    Attributes:
        count: Calls of `update` so far, int32.
        damping: For the next step, as a multiple of `curvature_scale`.
        curvature_scale: The curvature met by the first step; zero until then.
        direction: The next solve's warm start, like the parameters.
        cg_iterations: Of the last step, int32.
        reduction_ratio: The loss's decrease over the model's, for the last step at full
            length. Zero where that is not a finite number.
        step_length: The fraction of the last step that was taken; zero if rejected.
        accepted: Whether the last step was taken, bool.
    """

    count: Array  # type: ignore[assignment]
    damping: Array
    curvature_scale: Array
    direction: Any
    cg_iterations: Array
    reduction_ratio: Array
    step_length: Array
    accepted: Array


HessianFreeState.__module__ = "jaxcg"  # Pickles then outlive a move of this file.
