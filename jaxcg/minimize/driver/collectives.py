"""Objectives that contain collectives, under `pmap`, `shard_map` or a named `vmap`.

If a collective acts on something that depends on x, the lanes of its axis are *joined*: they
solve one problem, and share one x. If it acts on data alone, each lane keeps its own problem, but
every device must call the objective equally often.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._jax.jaxprs import collectives, in_reverse_mode
from jaxcg._jax.staging import Staged, stage
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, inexact_leaves, is_inexact, widen
from jaxcg.core.records import Vector

Axes = tuple[Hashable, ...]


def joined_axes(function: Staged, x: Vector) -> Axes:
    """The axes of the collectives that a change of x passes through on its way to the result."""
    if not collectives(function):
        return ()
    plain = stage(lambda x: inexact_leaves(function(x)[0]), x)
    # Both modes of differentiation add a collective for each one between x and the result. Forward
    # mode also adds some for aux, and reverse mode for what it recomputes, so both must agree.
    forward = stage(lambda x, dx: jax.jvp(plain, (x,), (dx,)), x, x)
    reverse = stage(in_reverse_mode(plain), x)
    once = collectives(plain)
    return in_order((collectives(forward) - once) & (collectives(reverse) - once))


def in_order(axes: Iterable[Hashable]) -> Axes:
    return tuple(sorted(axes, key=str))


def on_any_device(flag: Array, axes: Axes) -> Array:
    return lax.pmax(cast(flag, jnp.int32), axes) > 0 if axes else flag


def least_over(axes: Axes, limits: Any) -> Any:
    """The least of each tolerance or limit over the lanes, so that they stop together."""
    return lax.pmin(lax.stop_gradient(jax.tree.map(jnp.asarray, limits)), axes) if axes else limits


def agreed(v: Vector, axes: Axes) -> Vector:
    """The mean of `v` over the lanes if they agree to rounding, or else NaN."""

    def common(x: Array) -> Array:
        if not is_inexact(x):
            return x
        mean = lax.pmean(widen(x), axes)
        slack = float(jnp.finfo(x.dtype).eps) ** 0.5 * jnp.max(jnp.abs(mean), initial=0)
        differs = on_any_device(jnp.any(jnp.abs(widen(x) - mean) > slack), axes)
        return cast(tree.nan_where(differs, mean), x.dtype)

    return jax.tree.map(common, v)


def sharing_x(function: Staged, axes: Axes) -> Callable[[Vector], tuple[Any, Any]]:
    """`function` of the one x that joined lanes share, for axes that types do not track.

    JAX gives each lane the gradient of its own part. Taking the mean of equal x changes nothing,
    but its transpose averages those gradients.
    """

    def shared(x: Vector) -> tuple[Any, Any]:
        result, aux = function(lax.pmean(x, axes))
        return agreed(result, axes), aux

    return shared
