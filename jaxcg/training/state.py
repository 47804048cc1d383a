"""The optimiser's states. Checkpoints hold them, so their fields and meanings are fixed."""

from typing import Any, NamedTuple

from jax import Array


class HessianFreeState(NamedTuple):
    """The state of `hessian_free`, format 1. Every later release reads it.

    Real scalars are float64 if any parameter is that wide, and otherwise float32.

    Attributes:
        count: Calls of `update` so far, int32.
        damping: The damping of the next step, as a multiple of `curvature_scale`.
        curvature_scale: The curvature along the first gradient; zero before the first step.
        direction: The next solve's warm start, like the parameters.
        cg_iterations: The number of CG iterations in the last step, int32.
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
        repeats: How many calls in a row, up to two, began at the loss that the one before left.
        loss: The loss of the last finite batch, after its step.
        decrease: How much that step lowered that loss.
        radius: The target length of a mini-batch step, before annealing; zero until the first.
        linear: Whether the model was linear over the last step that was tested, bool.
        step_size: A running mean of the best step size along the preconditioned gradient.
        backoff: A factor on the step size, which a rejected step halves and others restore.
        gradient_square: A running mean of g.Mg, with g and the curvature over `curvature_scale`.
        free_share: The fraction of directions whose curvature outweighs the damping.
        probes: The number of random probes that the next three fields have seen, int32.
        squares: The probes' mean squares in the bases: a flat array for each dtype.
        bases: For each stack of matrices of one shape, its dense "rows" and "columns" bases.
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


# Pickles name the package and not this file, so they still load if the file moves.
HessianFreeState.__module__ = AdaptiveState.__module__ = "jaxcg"
