"""Checks the argument `bounds`, and gives each bound the shape of x."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import keystr

from jaxcg._jax.primitives import with_derivative_of
from jaxcg.core.dtypes import cast, is_complex, widen
from jaxcg.core.records import Vector
from jaxcg.frontend import checks
from jaxcg.minimize.bounds.box import Box
from jaxcg.minimize.driver.collectives import Axes
from jaxcg.operators.products import conform


def as_box(bounds: Any, x0: Vector) -> Box | None:
    """Bounds with the structure and the precision of `x0`, but not yet with its shapes."""
    if bounds is None:
        return None
    _check_pair(bounds, x0)
    if bounds[0] is None and bounds[1] is None:
        return None
    lower, upper = (_for_each_leaf(bounds[side], f"bounds[{side}]", x0) for side in (0, 1))
    pairs = [
        _leaf_bounds(low, high, x, keystr(path))
        for low, high, (path, x) in zip(lower, upper, jax.tree.leaves_with_path(x0), strict=True)
    ]
    return Box(
        *(jax.tree.unflatten(jax.tree.structure(x0), side) for side in zip(*pairs, strict=True))
    )


def _check_pair(bounds: Any, x0: Vector) -> None:
    advice = "Each is None, a scalar, or arrays like x0; SciPy's Bounds give (b.lb, b.ub)."
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        got = f"{len(bounds)} items" if isinstance(bounds, tuple | list) else type(bounds).__name__
        raise TypeError(f"bounds must be a pair (lower, upper), got {got}. {advice}")
    # For two variables, SciPy's [(min, max), (min, max)] has the same shape as ours.
    pairs = all(isinstance(side, tuple | list) and len(side) == 2 for side in bounds)
    two = isinstance(x0, tuple | list) and [getattr(x, "shape", 0) for x in x0] == [(), ()]
    two |= getattr(x0, "shape", None) == (2,)
    like_x0 = list if isinstance(x0, Array) else type(x0)
    if pairs and two and not (isinstance(bounds, tuple) and type(bounds[0]) is like_x0):
        raise TypeError(
            f"bounds={bounds!r} could hold a pair for each variable, as in SciPy's minimize. "
            "Give a tuple (lower, upper), each of the same type as x0."
        )


def _for_each_leaf(given: Any, name: str, x0: Vector, path: str = "") -> list[Any]:
    """The bound for each leaf of `x0`. The structure of `given` may be a prefix of that of `x0`."""
    if given is None or jax.tree_util.all_leaves([given]) or isinstance(x0, Array):
        return [given] * len(jax.tree.leaves(x0))
    (parts, structure), (values, given_structure) = _children(x0), _children(given)
    sequences = {type(given), type(x0)} <= {tuple, list} and len(parts) == len(values)
    if given_structure != structure and not sequences:
        raise ValueError(
            f"{name}{path} must be None, a scalar, or have the structure of x0{path}, "
            f"{structure}; got {given_structure}."
        )
    return [
        leaf
        for (_, value), (key, part) in zip(values, parts, strict=True)
        for leaf in _for_each_leaf(value, name, part, path + keystr(key))
    ]


def _children(node: Any) -> tuple[list[tuple[Any, Any]], Any]:
    return jax.tree.flatten_with_path(node, is_leaf=lambda part: part is not node)


def _leaf_bounds(lower: Any, upper: Any, x: Array, path: str) -> list[Array]:
    if is_complex(x) and not (lower is None and upper is None):
        raise TypeError(f"x0{path} must be real to have bounds. Give None for a complex leaf.")
    given = -np.inf if lower is None else lower, np.inf if upper is None else upper
    dtype, bounds = jnp.finfo(x.dtype).dtype, []
    for side, value in enumerate(given):
        bound = checks.as_inexact(value, name := f"bounds[{side}]{path}")
        if is_complex(bound):
            raise TypeError(f"{name} must be real, got {bound.dtype}.")
        lengths = zip(bound.shape[::-1], x.shape[::-1], strict=False)
        if bound.ndim > x.ndim or any(length not in (1, wanted) for length, wanted in lengths):
            raise ValueError(
                f"{name} must broadcast to the shape of x0{path}, {x.shape}; got {bound.shape}."
            )
        bounds.append(widen(cast(bound, dtype)))
    if count := _count_crossed(given, dtype):
        raise ValueError(
            f"bounds is (lower, upper), but for x0{path} the lower bound is above the upper in "
            f"{count} {'entry' if count == 1 else 'entries'}."
        )
    return bounds


def _count_crossed(bounds: tuple[Any, Any], dtype: np.dtype) -> int:
    """Counts the lower bounds above their upper ones, or returns 0 if the host cannot see them."""
    elsewhere = (not getattr(b, "is_fully_addressable", True) for b in jax.tree.leaves(bounds))
    if checks.is_traced(bounds) or any(elsewhere):
        return 0
    with np.errstate(over="ignore"):
        return int(np.sum(np.asarray(bounds[0], dtype) > np.asarray(bounds[1], dtype)))


def shaped_as(box: Box, x: Vector, joined: Axes) -> Box:
    """The box for vectors typed as x. Lanes that share one x take the tightest of their bounds."""

    def shaped(bound: Array, x: Array, sign: int) -> Array:
        if joined:
            bound = sign * _largest_over(joined, sign * bound)
        return conform(jnp.broadcast_to(bound, x.shape), x.real)

    return Box(
        lower=jax.tree.map(lambda bound, x: shaped(bound, x, 1), box.lower, x),
        upper=jax.tree.map(lambda bound, x: shaped(bound, x, -1), box.upper, x),
    )


def _largest_over(axes: Axes, bound: Array) -> Array:
    """`pmax` with a derivative, which the lanes that attain the maximum share equally."""
    largest = lax.pmax(lax.stop_gradient(bound), axes)
    tied = bound == largest
    mean = lax.psum(jnp.where(tied, bound, 0), axes) / lax.psum(cast(tied, bound.dtype), axes)
    return with_derivative_of(mean, largest)
