"""The quadratic model of the loss at the current parameters, built from the user's functions.

Its curvature G is the Hessian of `value_fn`, or the Gauss-Newton matrix J^H H J, where J is the
Jacobian of `model_fn` and H the Hessian of `loss_fn`. G is never formed: a product with it takes
one forward and one backward pass. The functions are traced here, outside the jitted step, so
that the arrays they close over become arguments of the step.

Source: Schraudolph, "Fast curvature matrix-vector products for second-order gradient descent"
(2002).
"""

import functools
import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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
from jaxcg.training.optax_compat import is_masked

_ULPS = 4  # The error assumed in a computed value, in units in the last place.


class QuadraticModel(NamedTuple):
    loss: Staged  # What a step must lower: `value_fn`, or else `loss_fn` of `model_fn`.
    value: Array  # The value of `loss` at the parameters.
    noise: Array  # The rounding error to expect in `value`.
    gradient: Vector  # Only for complex parameters, to tell whether `grads` is conjugated.
    curvature: Staged  # The product with G, in working precision.
    samples: Any  # `Samples` for the adaptive step, and otherwise None.


def quadratic_model(
    params: Vector,
    model_fn: Any,
    loss_fn: Any,
    value_fn: Any,
    extra_args: Mapping[str, Any],
    space: Space,
    with_samples: bool,
) -> QuadraticModel:
    """Checks the functions that `update` was given, and linearises them once."""
    if (model_fn is None) != (loss_fn is None) or (model_fn is None and value_fn is None):
        raise TypeError(
            "hessian_free's update needs model_fn and loss_fn together (Gauss-Newton), "
            "value_fn (Hessian), or all three. A wrapper that passes on no keywords, such as "
            "optax.lookahead or Flax's TrainState.apply_gradients, cannot call it."
        )
    # If types do not track shards, the transpose of a model omits the sum over a split batch.
    if not all(map(is_tracked, jax.sharding.get_abstract_mesh().manual_axes)):
        raise ValueError("hessian_free needs shard_map with check_vma=True, and not pmap.")
    if model_fn is not None:
        model_fn = _bind_keywords(model_fn, "model_fn", extra_args)
        loss_fn = _checked_loss(loss_fn, "loss_fn", extra_args, params, space)
        loss = _stage_loss(lambda p: loss_fn(model_fn(p)), params)
    if value_fn is not None:
        loss = _stage_loss(_checked_loss(value_fn, "value_fn", extra_args, params, space), params)

    dtype, wide = scalar_dtype(params), widen(params)
    if model_fn is None:
        quadratic, noise = hessian(loss, params), jnp.zeros((), dtype)
    else:
        quadratic = gauss_newton(model_fn, loss_fn, params)
        noise = cast(_noise_from_outputs(quadratic), dtype)
    value, gradient = quadratic.value, quadratic.gradient
    if model_fn is not None and value_fn is not None:  # Then G may belong to a smaller batch.
        value, gradient = (
            value_and_gradient(loss, params) if is_complex(params) else (loss(params), None)
        )
    curvature = stage(lambda v: conform(quadratic.product(conform(v, params)), v), wide)
    samples = stage_samples(model_fn or loss, quadratic, params, space) if with_samples else None
    return QuadraticModel(
        loss=without_checks(loss, params),
        value=value,
        noise=_ULPS * (noise + cast(_ulp(value), dtype)),
        gradient=conform(gradient, wide) if is_complex(params) else None,
        curvature=without_checks(curvature, wide),
        samples=samples,
    )


def _bind_keywords(function: Any, name: str, extra_args: Mapping[str, Any]) -> Any:
    """Binds the `extra_args` that `function` has parameters for, other than its first."""
    checks.check_function(function, name)
    try:
        arguments = list(inspect.signature(function).parameters.values())[1:] if extra_args else []
    except ValueError:  # Some built-in functions have no signature.
        arguments = []
    names = [a.name for a in arguments if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]
    return functools.partial(function, **{n: extra_args[n] for n in names if n in extra_args})


def _checked_loss(
    function: Any, name: str, extra_args: Mapping[str, Any], params: Vector, space: Space
) -> Callable[[Any], Array]:
    """Binds the keywords of `function`, and checks that it gives one real scalar for each model."""
    function = _bind_keywords(function, name, extra_args)
    # Along these axes of `shard_map`, each shard trains a model of its own.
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


def _stage_loss(function: Callable[[Vector], Array], params: Vector) -> Staged:
    try:
        loss = stage(function, params)
    except Exception as error:
        if not is_masked(params):
            raise
        raise TypeError(
            "Under optax.masked or optax.partition, hessian_free is given only its own "
            "parameters, and calls your functions with optax.MaskedNode in place of the others. "
            "They failed on that. Fill the gaps first: jax.tree.map(lambda whole, own: whole if "
            "isinstance(own, optax.MaskedNode) else own, params, p)."
        ) from error
    # A `vmap` does not track whether its lanes hold copies of one model or parts of it.
    lanes = {axis for axis in named_axes(loss) if not is_tracked(axis)}
    if lanes and (axes := lanes & set(collectives(stage(jax.linearize(loss, params)[1], params)))):
        raise ValueError(
            f"The loss joins the lanes of the vmap over {sorted(axes, key=str)}, where its "
            "derivatives would leave out the other lanes. Put the vmap inside the loss, or "
            "call hessian_free in shard_map with check_vma=True."
        )
    return loss


def _noise_from_outputs(quadratic: Quadratic) -> Array:
    """The error in the loss from rounding the model's outputs. It dominates near a perfect fit."""

    def effect(output: Array, slope: Array) -> Array:
        finite = jnp.where(jnp.isfinite(output), output, 0)  # A masked logit is infinite.
        change = _ulp(finite) * jnp.abs(widen(slope))
        return jnp.where(jnp.isfinite(change), change, 0)

    effects = jax.tree.map(effect, quadratic.outputs, quadratic.output_gradient)
    return quadratic.output_space.norm(effects)


def _ulp(x: Array) -> Array:
    return float(jnp.finfo(x.dtype).eps) * jnp.abs(widen(x))


@record
class Samples:
    """Measurements of G for the adaptive step. Each costs about half a Gauss-Newton product."""

    quadratic_form: Staged  # Maps v to v.Gv.
    nonlinearity: Staged  # Maps a step to the relative error of the approximation behind G.
    draw: Staged  # Maps (seed, scale) to a probe.
    is_hessian: bool = static()
    independent_axes: frozenset[Hashable] = static()  # Along these, shards train separate models.

    def probe(self, seed: Array, scale: Array) -> Vector:
        """A random vector with second moment G / scale, or for a Hessian the square of that."""
        return self.draw((vary(seed, self.independent_axes), vary(scale, self.independent_axes)))

    def curvature(self, mean_square: Array) -> Array:
        """The curvature in a direction, from the mean square of the probes in that direction."""
        return jnp.sqrt(mean_square) if self.is_hessian else mean_square


def stage_samples(
    function: Callable[[Vector], Any], quadratic: Quadratic, params: Vector, space: Space
) -> Samples:
    """Traces the measurements. `function` is the model, or for a Hessian the loss."""
    wide, dtype, is_hessian = widen(params), scalar_dtype(params), quadratic.parts is None
    # Write G as backward(H(forward(v))), where H acts on vectors like `outputs`.
    if quadratic.parts is None:
        outputs, H = params, quadratic.product
        backward = forward = lambda v: v
    else:
        outputs, (backward, H, forward) = quadratic.outputs, quadratic.parts
        space = quadratic.output_space

    def H_square(y: Any) -> Array:
        return cast(space.inner(widen(y), widen(H(y))), dtype)

    def nonlinearity(step: Vector) -> Array:
        step = conform(step, params)
        actual, change = function(tree.add(params, step)), forward(step)
        if is_hessian:  # The error of the quadratic model, relative to its linear term.
            slope = space.inner(widen(quadratic.gradient), widen(step))
            linear = cast(actual - quadratic.value, dtype) - H_square(change) / 2
            return jnp.abs(linear / slope - 1)
        # The error of the linearised outputs, relative to their change. Masked logits are infinite.
        error = tree.subtract(tree.subtract(actual, outputs), change)
        error = jax.tree.map(lambda e, y: jnp.where(jnp.isinf(y), 0, e), error, outputs)
        return jnp.sqrt(jnp.abs(H_square(error) / H_square(change)))

    def draw(arguments: tuple[Array, Array]) -> Vector:
        seed, scale = arguments

        def scaled(y: Array) -> Array:
            y = widen(y) / cast(scale, widen(y).dtype)
            return y if is_hessian else _signed_root(y)

        y = jax.tree.map(scaled, H(_random_signs(seed, outputs, space.axes)))
        return conform(y if is_hessian else backward(conform(y, outputs)), wide)

    def staged(measure: Callable[[Any], Any], like: Any) -> Staged:
        return without_checks(stage(measure, like), like)

    axes = axes_of(quadratic.value)
    seed_and_scale = tuple(vary(jnp.zeros((), kind), axes) for kind in (np.int32, dtype))
    return Samples(
        quadratic_form=staged(lambda v: H_square(forward(conform(v, params))), wide),
        nonlinearity=staged(nonlinearity, wide),
        draw=staged(draw, seed_and_scale),
        is_hessian=is_hessian,
        independent_axes=axes,
    )


def _signed_root(y: Array) -> Array:
    """sign(y) sqrt(|y|). For y = H z with random signs z, this stands in for H^(1/2) z.

    Its mean squares are the diagonal of H, if H is diagonal or comes from a softmax.
    """
    if is_complex(y):
        return lax.complex(_signed_root(y.real), _signed_root(y.imag))
    return jnp.sign(y) * jnp.sqrt(jnp.abs(y))


def _random_signs(seed: Array, like: Any, axes: tuple[Hashable, ...]) -> Any:
    """Signs that are the same whether or not the batch is split over `axes`."""
    leaves, structure = jax.tree.flatten(like)
    key, numbers, drawn = probe_key(seed), [], 0
    for x in leaves:  # Number each entry by its place in the whole batch.
        first, size = jnp.asarray(drawn), x.size
        for axis in (axis for axis in axes if axis in varying_axes(x)):
            first += size * cast(lax.axis_index(axis), first.dtype)
            size *= lax.axis_size(axis)
        numbers.append(entry_numbers(x) + cast(first, np.uint32))
        drawn += size
    return signs_like(key, like, jax.tree.unflatten(structure, numbers), ())
