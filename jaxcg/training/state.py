"""The optimiser's states. Checkpoints hold them, so their fields and meanings are fixed."""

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


class AdaptiveState(NamedTuple):
    """The state of `hessian_free(preconditioner="adaptive")`, format 1.

    The first eight fields are those of `HessianFreeState`, except that `direction` is in
    working precision, and on mini-batches is the momentum.

    Attributes:
        damping_setting: The last `damping` argument. A new one replaces the adapted damping.
        age: Calls of `update` on finite batches, int32.
        repeats: How many of those in a row, up to two, met the loss that the last one left.
        loss: That loss: of the last finite batch, after its step.
        decrease: Of that loss, by that step.
        radius: The length at which mini-batch steps aim at first; zero until the first.
        linear: Whether the model was linear over the last step that was tested, bool.
        step_size: The mean best multiple of the preconditioned gradient.
        backoff: A further factor, which a veto halves and other steps restore.
        gradient_square: The mean of g.Mg, in the unit `curvature_scale`.
        free_share: Of the directions, those whose curvature outweighs the damping.
        probes: How many the next three fields have learned from, int32.
        squares: Their mean squares in the bases: a flat array for each dtype.
        bases: For each stack of equal matrices, those of its "rows" and "columns", if dense.
        grams: Like `bases`: the probes' mean Gram matrices, in those bases.
    """

    count: Array  # type: ignore[assignment]
    damping: Array
    curvature_scale: Array
    direction: Any
    cg_iterations: Array
    reduction_ratio: Array
    step_length: Array
    accepted: Array
    damping_setting: Array
    age: Array
    repeats: Array
    loss: Array
    decrease: Array
    radius: Array
    linear: Array
    step_size: Array
    backoff: Array
    gradient_square: Array
    free_share: Array
    probes: Array
    squares: Any
    bases: Any
    grams: Any


# Pickles then outlive a move of this file.
HessianFreeState.__module__ = AdaptiveState.__module__ = "jaxcg"
