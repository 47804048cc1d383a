"""Measurements of the curvature G, each for about half the price of a Gauss-Newton product."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.core import tree
from jaxcg.core.dtypes import cast, is_complex, scalar_dtype, widen
from jaxcg.core.records import Vector, record, static
from jaxcg.core.sharding import axes_of, vary, varying_axes
from jaxcg.core.space import Space
from jaxcg.core.staging import Staged, stage
from jaxcg.operators.curvature import Quadratic
from jaxcg.operators.probes import entry_numbers, probe_key, signs_like
from jaxcg.operators.products import conform
from jaxcg.training.losses import without_checks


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
