"""The functions given to `update`: bound to their keywords, checked and traced."""

import functools
import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.experimental import checkify

from jaxcg.core import checks
from jaxcg.core.jaxprs import holds, operations
from jaxcg.core.records import Vector
from jaxcg.core.sharding import axes_of, is_tracked, varying_axes
from jaxcg.core.space import Space
from jaxcg.core.staging import Staged, stage


class Losses(NamedTuple):
    judge: Staged  # The loss that a step must lower: `value_fn`, or else the other two.
    model_fn: Callable[[Vector], Any] | None
    loss_fn: Callable[[Any], Array] | None
    value_fn: Callable[[Vector], Array] | None


def stage_losses(
    params: Vector,
    model_fn: Any,
    loss_fn: Any,
    value_fn: Any,
    extra_args: Mapping[str, Any],
    space: Space,
) -> Losses:
    if (model_fn is None) != (loss_fn is None) or (model_fn is None and value_fn is None):
        raise TypeError(
            "hessian_free's update needs model_fn and loss_fn together (Gauss-Newton), "
            "value_fn (Hessian), or all three. A wrapper that passes on no keywords, such as "
            "optax.lookahead or Flax's TrainState.apply_gradients, cannot call it."
        )
    _check_shards_are_tracked()

    def scalar(function: Any, name: str) -> Callable[[Any], Array]:
        return _scalar_valued(_bound(function, name, extra_args), name, params, space)

    if model_fn is not None:
        model_fn, loss_fn = _bound(model_fn, "model_fn", extra_args), scalar(loss_fn, "loss_fn")
        judge = _stage_loss(lambda p: loss_fn(model_fn(p)), params)
    if value_fn is not None:
        value_fn = scalar(value_fn, "value_fn")
        judge = _stage_loss(value_fn, params)
    return Losses(judge=judge, model_fn=model_fn, loss_fn=loss_fn, value_fn=value_fn)


def without_checks(function: Staged, like: Any) -> Staged:
    """`checkify` cannot reach into a step, so a user's checks see the parameters, no trial."""
    if not function.program.value.effects or not holds(function.program.value, "check"):
        return function
    return stage(lambda x: checkify.checkify(function)(x)[1], like)


def is_masked(params: Any) -> bool:
    """Whether `optax.masked` or `optax.partition` has taken leaves out."""

    def is_gap(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    return any(map(is_gap, jax.tree.leaves(params, is_gap)))


def _bound(function: Any, name: str, extra_args: Mapping[str, Any]) -> Callable[[Any], Any]:
    """`function` with the keywords that it names after its first argument."""
    checks.check_function(function, name)
    try:
        arguments = inspect.signature(function).parameters.values() if extra_args else ()
    except ValueError:  # Some built-in functions have no signature.
        arguments = ()
    names = [a.name for a in arguments if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]
    first = next((a.name for a in arguments), None)
    keywords = {key: extra_args[key] for key in names if key in extra_args and key != first}
    return functools.partial(function, **keywords)


def _stage_loss(loss: Callable[[Vector], Array], params: Vector) -> Staged:
    try:
        staged = stage(loss, params)
    except Exception as error:
        if not is_masked(params):
            raise
        raise TypeError(
            "Under optax.masked or optax.partition, hessian_free is given only its own "
            "parameters, and calls your functions with optax.MaskedNode in place of the others. "
            "They failed on that. Fill the gaps first: jax.tree.map(lambda whole, own: whole if "
            "isinstance(own, optax.MaskedNode) else own, params, p)."
        ) from error
    _check_lanes_are_apart(staged, params)
    return staged


def _check_shards_are_tracked() -> None:
    # Untracked, the transpose of a model leaves out the sum over the shards of its batch.
    for axis in jax.sharding.get_abstract_mesh().manual_axes:
        if not is_tracked(axis):
            raise ValueError("hessian_free needs shard_map with check_vma=True, and not pmap.")


def _check_lanes_are_apart(loss: Staged, params: Vector) -> None:
    """A `vmap` does not track whether its lanes hold copies of one model or parts of it."""
    lanes = {axis for axis in _named_axes(loss.program.value) if not is_tracked(axis)}
    if not lanes:
        return
    tangent = jax.make_jaxpr(jax.linearize(loss, params)[1])(params)
    for operation in operations(tangent):
        if operation.primitive.name != "axis_index" and (axes := lanes & _named_axes(operation)):
            raise ValueError(
                f"The loss joins the lanes of the vmap over {sorted(axes, key=str)}, where its "
                "derivatives would leave out the other lanes. Put the vmap inside the loss, or "
                "call hessian_free in shard_map with check_vma=True."
            )


def _named_axes(program: Any) -> set[Hashable]:
    return {effect.name for effect in program.effects if hasattr(effect, "name")}


def _scalar_valued(
    function: Callable[[Any], Any], name: str, params: Vector, space: Space
) -> Callable[[Any], Array]:
    # Along these axes each shard trains a model of its own.
    independent = axes_of(params) - set(space.axes)

    def checked(x: Any) -> Array:
        value = function(x)
        if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
            found = jax.typeof(value) if isinstance(value, Array) else type(value).__name__
            raise TypeError(f"{name} must return one real scalar array, got {found}.")
        if axes := varying_axes(value) - independent:
            raise ValueError(
                f"{name} differs between the shards of {sorted(axes, key=str)}, which train one "
                "model. Return the whole loss, with lax.pmean or lax.psum."
            )
        if axes := independent - varying_axes(value):
            raise ValueError(
                f"params are split over {sorted(axes, key=str)} and {name} joins them. "
                "Give hessian_free that axis_name."
            )
        return value

    return checked
