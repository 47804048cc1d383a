"""The functions given to `update`: bound to their keywords, checked and traced.

Measurements of the curvature G, each for about half the price of a Gauss-Newton product.

The loss near the parameters: its value, its curvature and its rounding error.
"""

import functools
import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxcg._jax.jaxprs import collectives, named_axes, without_checks
from jaxcg._jax.staging import Staged, stage
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, is_complex, scalar_dtype, widen
from jaxcg.core.records import Vector, record, static
from jaxcg.core.sharding import axes_of, is_tracked, vary, varying_axes
from jaxcg.core.space import Space
from jaxcg.frontend import checks
from jaxcg.operators.curvature import Quadratic, gauss_newton, hessian, value_and_gradient
from jaxcg.operators.probes import entry_numbers, probe_key, signs_like
from jaxcg.operators.products import conform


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
    lanes = {axis for axis in named_axes(loss) if not is_tracked(axis)}
    if lanes and (axes := lanes & set(collectives(stage(jax.linearize(loss, params)[1], params)))):
        raise ValueError(
            f"The loss joins the lanes of the vmap over {sorted(axes, key=str)}, where its "
            "derivatives would leave out the other lanes. Put the vmap inside the loss, or "
            "call hessian_free in shard_map with check_vma=True."
        )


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


@record
class Samples:
    along: Staged  # From v to v.Gv.
    bend: Staged  # From a step to its relative departure from the model that G belongs to.
    draw: Staged
    squared: bool = static()  # A Hessian has no root at hand, so its probes measure its square.
    axes: frozenset[Hashable] = static()  # Along these, each shard trains a model of its own.

    def probe(self, seed: Array, unit: Array) -> Vector:
        """A random vector whose second moment is G / unit, or else the square of that."""
        return self.draw((vary(seed, self.axes), vary(unit, self.axes)))

    def curvature(self, moment: Array) -> Array:
        return jnp.sqrt(moment) if self.squared else moment


def stage_samples(
    function: Callable[[Vector], Any], quadratic: Quadratic, params: Vector, space: Space
) -> Samples:
    """`function` is the model of a Gauss-Newton `quadratic`, or the loss of a Hessian's."""
    wide, dtype = widen(params), scalar_dtype(params)
    if quadratic.parts is None:
        like, H = params, quadratic.product
        backward = forward = lambda v: v
    else:
        like, (backward, H, forward) = quadratic.outputs, quadratic.parts
        space = quadratic.output_space

    def square(change: Any) -> Array:
        return cast(space.inner(widen(change), widen(H(change))), dtype)

    def along(v: Vector) -> Array:
        return square(forward(conform(v, params)))

    def bend(step: Vector) -> Array:
        step = conform(step, params)
        there, change = function(tree.add(params, step)), forward(step)
        if quadratic.parts is None:
            slope = space.inner(widen(quadratic.gradient), widen(step))
            return jnp.abs((cast(there - quadratic.value, dtype) - square(change) / 2) / slope - 1)
        error = tree.subtract(tree.subtract(there, like), change)
        error = jax.tree.map(lambda e, y: jnp.where(jnp.isinf(y), 0, e), error, like)  # Masked.
        return jnp.sqrt(jnp.abs(square(error) / square(change)))

    def draw(arguments: tuple[Array, Array]) -> Vector:
        seed, unit = arguments

        def scaled(y: Array) -> Array:
            y = widen(y) / cast(unit, widen(y).dtype)
            return y if quadratic.parts is None else _signed_root(y)

        y = jax.tree.map(scaled, H(_signs(seed, like, space.axes)))
        return conform(y if quadratic.parts is None else backward(conform(y, like)), wide)

    axes = axes_of(quadratic.value)
    arguments = tuple(vary(jnp.zeros((), kind), axes) for kind in (np.int32, dtype))
    return Samples(
        along=without_checks(stage(along, wide), wide),
        bend=without_checks(stage(bend, wide), wide),
        draw=without_checks(stage(draw, arguments), arguments),
        squared=quadratic.parts is None,
        axes=axes,
    )


def _signed_root(y: Array) -> Array:
    """Of H z, for signs z. If H is diagonal or a softmax's, the mean squares are its diagonal."""
    if is_complex(y):
        return lax.complex(_signed_root(y.real), _signed_root(y.imag))
    return jnp.sign(y) * jnp.sqrt(jnp.abs(y))


def _signs(seed: Array, like: Any, axes: tuple[Hashable, ...]) -> Any:
    """The shards of a batch draw the signs that the whole batch would."""
    leaves, structure = jax.tree.flatten(like)
    key, drawn = probe_key(seed), 0

    def numbers(x: Array) -> Array:
        nonlocal drawn
        first, size = jnp.asarray(drawn), x.size
        for axis in (axis for axis in axes if axis in varying_axes(x)):
            first, size = (
                first + size * cast(lax.axis_index(axis), first.dtype),
                size * lax.axis_size(axis),
            )
        drawn += size
        return entry_numbers(x) + cast(first, np.uint32)

    return signs_like(key, like, jax.tree.unflatten(structure, map(numbers, leaves)), ())


_ROUNDINGS = 4  # How many units in the last place a computed value is taken to be off.


class QuadraticModel(NamedTuple):
    loss: Staged  # Judges steps.
    value: Array  # Of `loss`, at the parameters.
    noise: Array  # The rounding error to expect in that.
    gradient: Vector  # Uphill. None for real parameters, whose `grads` leave no doubt.
    curvature: Staged  # On vectors in working precision.
    samples: Samples | None


def quadratic_model(losses: Losses, params: Vector, sampled_in: Space | None) -> QuadraticModel:
    """Linearises once: Gauss-Newton if there is a model, and otherwise the Hessian."""
    dtype, wide = scalar_dtype(params), widen(params)
    if losses.model_fn is None or losses.loss_fn is None:
        quadratic, noise = hessian(losses.judge, params), jnp.zeros((), dtype)
    else:
        quadratic = gauss_newton(losses.model_fn, losses.loss_fn, params)
        noise = cast(_noise_from_outputs(quadratic), dtype)

    value, gradient = quadratic.value, quadratic.gradient
    if losses.model_fn is not None and losses.value_fn is not None:
        if is_complex(params):
            value, gradient = value_and_gradient(losses.judge, params)
        else:
            value = losses.judge(params)
    curvature = stage(lambda v: conform(quadratic.product(conform(v, params)), v), wide)
    samples = None
    if sampled_in is not None:
        samples = stage_samples(losses.model_fn or losses.judge, quadratic, params, sampled_in)
    return QuadraticModel(
        loss=without_checks(losses.judge, params),
        value=value,
        noise=_ROUNDINGS * (noise + cast(_last_place(value), dtype)),
        gradient=conform(gradient, wide) if is_complex(params) else None,
        curvature=without_checks(curvature, wide),
        samples=samples,
    )


def _noise_from_outputs(quadratic: Quadratic) -> Array:
    """What rounding the outputs does to the loss. Near a perfect fit that is the main error."""

    def effect(output: Array, slope: Array) -> Array:
        finite = jnp.where(jnp.isfinite(output), output, 0)  # A masked logit is infinite.
        change = _last_place(finite) * jnp.abs(widen(slope))
        return jnp.where(jnp.isfinite(change), change, 0)

    effects = jax.tree.map(effect, quadratic.outputs, quadratic.output_gradient)
    return quadratic.output_space.norm(effects)


def _last_place(x: Array) -> Array:
    return float(jnp.finfo(x.dtype).eps) * jnp.abs(widen(x))
