"""Objectives that contain collectives, under `pmap`, `shard_map` or a named `vmap`.

A *lane* is one device or batch member along a named axis. If a collective acts on something that
depends on x, the lanes of its axis are *joined*: they solve one problem, and share one x. If it
acts on data alone, each lane keeps its own problem, but every device must call the objective
equally often, or the collective would deadlock.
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
    """The axes of the collectives that lie between x and the value of `function`."""
    if not collectives(function):
        return ()
    plain = stage(lambda x: inexact_leaves(function(x)[0]), x)
    # Differentiation adds a collective for each one between x and the value, so count them by axis.
    # Forward mode also adds some for the auxiliary output, and reverse mode for what it recomputes.
    # So an axis is joined only if its count grows in both modes.
    forward = stage(lambda x, dx: jax.jvp(plain, (x,), (dx,)), x, x)
    reverse = stage(in_reverse_mode(plain), x)
    primal = collectives(plain)
    return in_order((collectives(forward) - primal) & (collectives(reverse) - primal))


def in_order(axes: Iterable[Hashable]) -> Axes:
    """Sorts axis names, so that the program does not depend on the order of a set."""
    return tuple(sorted(axes, key=str))


def on_any_device(flag: Array, axes: Axes) -> Array:
    return lax.pmax(cast(flag, jnp.int32), axes) > 0 if axes else flag


def least_over(axes: Axes, limits: Any) -> Any:
    """The least of each tolerance or limit over the lanes, so that they stop together."""
    return lax.pmin(lax.stop_gradient(jax.tree.map(jnp.asarray, limits)), axes) if axes else limits


def agreed(v: Vector, axes: Axes) -> Vector:
    """The mean of each leaf over the lanes, or NaN if they differ by a relative sqrt(eps)."""

    def common(x: Array) -> Array:
        if not is_inexact(x):
            return x
        mean = lax.pmean(widen(x), axes)
        slack = float(jnp.finfo(x.dtype).eps) ** 0.5 * jnp.max(jnp.abs(mean), initial=0)
        differs = on_any_device(jnp.any(jnp.abs(widen(x) - mean) > slack), axes)
        return cast(tree.nan_where(differs, mean), x.dtype)

    return jax.tree.map(common, v)


def sharing_x(function: Staged, axes: Axes) -> Callable[[Vector], tuple[Any, Any]]:
    """Wraps `function` so that all joined lanes get the same, complete gradient.

    This is for axes that JAX's types do not track (`pmap`, `vmap`, `check_vma=False`). There each
    lane gets only the gradient through its own copy of x. The `pmean` of equal copies changes
    nothing, but its transpose averages those gradients.
    """

    def shared(x: Vector) -> tuple[Any, Any]:
        result, aux = function(lax.pmean(x, axes))
        return agreed(result, axes), aux

    return shared
