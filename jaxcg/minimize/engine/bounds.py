"""The argument `bounds`, checked and shaped as x."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import keystr

from jaxcg.core import checks
from jaxcg.core.dtypes import cast, is_complex, widen
from jaxcg.core.records import Vector
from jaxcg.core.surrogate import with_derivative_of
from jaxcg.minimize.engine.box import Box
from jaxcg.minimize.engine.coupling import Axes
from jaxcg.operators.products import conform


def as_box(bounds: Any, x0: Vector) -> Box | None:
    """Each bound has a leaf for each of `x0`, in its precision, but not yet in its shape."""
    if bounds is None:
        return None
    _check_pair(bounds, x0)
    if bounds[0] is None and bounds[1] is None:
        return None
    box = Box(_side(bounds[0], "bounds[0]", -np.inf, x0), _side(bounds[1], "bounds[1]", np.inf, x0))
    for (path, lower), upper in zip(
        jax.tree.leaves_with_path(box.lower), jax.tree.leaves(box.upper), strict=True
    ):
        if not checks.is_traced((lower, upper)) and (count := _count_crossed(lower, upper)):
            raise ValueError(
                f"bounds is (lower, upper), but for x0{keystr(path)} the lower bound is above the "
                f"upper in {count} {'entry' if count == 1 else 'entries'}."
            )
    return box


def _count_crossed(lower: Any, upper: Any) -> int:
    with jax.ensure_compile_time_eval(), jax.numpy_rank_promotion("allow"):
        return int((lower > upper).sum())


def _check_pair(bounds: Any, x0: Vector) -> None:
    advice = "Each is None, a scalar, or arrays like x0; SciPy's Bounds give (b.lb, b.ub)."
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        got = f"{len(bounds)} items" if isinstance(bounds, tuple | list) else type(bounds).__name__
        raise TypeError(f"bounds must be a pair (lower, upper), got {got}. {advice}")
    # For two variables, SciPy's [(min, max), (min, max)] has the same shape as ours.
    doubtful = (tuple, list) if isinstance(bounds, list) else (tuple,)
    pairs = all(isinstance(side, doubtful) and len(side) == 2 for side in bounds)
    if pairs and getattr(x0, "shape", None) == (2,):
        raise TypeError(
            f"bounds={bounds!r} could hold a pair for each variable, as in SciPy's minimize. "
            "Give (lower, upper) as two arrays."
        )


def _side(given: Any, name: str, absent: float, x0: Vector, path: str = "") -> Vector:
    """`given`, which may be a prefix of `x0`, with a leaf for each of its leaves."""
    if isinstance(x0, Array):
        return _leaf(
            absent if given is None else given, name + path, x0, "x0" + path, given is None
        )
    parts, structure = _children(x0)
    given_parts, given_structure = _children(given)
    if given is None or jax.tree_util.all_leaves([given]):
        values = [given] * len(parts)
    elif given_structure == structure or _are_sequences(given, x0):
        values = [part for _, part in given_parts]
    else:
        raise ValueError(
            f"{name}{path} must be None, a scalar, or have the structure of x0{path}, "
            f"{structure}; got {given_structure}."
        )
    return structure.unflatten(
        _side(value, name, absent, part, path + keystr(key))
        for value, (key, part) in zip(values, parts, strict=True)
    )


def _children(node: Any) -> tuple[list[tuple[Any, Any]], Any]:
    return jax.tree.flatten_with_path(node, is_leaf=lambda part: part is not node)


def _are_sequences(given: Any, x0: Any) -> bool:
    return type(given) in (tuple, list) and type(x0) in (tuple, list) and len(given) == len(x0)


def _leaf(given: Any, name: str, x: Array, x_name: str, absent: bool) -> Any:
    """A concrete bound stays so under `jit`, so that crossed ones raise there too."""
    with jax.ensure_compile_time_eval():
        bound = checks.as_inexact(given, name)
        if is_complex(bound) or (is_complex(x) and not absent):
            raise TypeError(
                f"{name} and {x_name} must be real. Give None as the bound of a complex leaf."
            )
        bound = widen(cast(bound, jnp.finfo(x.dtype).dtype))
    lengths = zip(bound.shape[::-1], x.shape[::-1], strict=False)
    if bound.ndim > x.ndim or any(length not in (1, wanted) for length, wanted in lengths):
        raise ValueError(
            f"{name} must broadcast to the shape of {x_name}, {x.shape}; got {bound.shape}."
        )
    return bound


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
    """Equal lanes share the derivative, which `pmax` lacks."""
    largest = lax.pmax(lax.stop_gradient(bound), axes)
    tied = bound == largest
    mean = lax.psum(jnp.where(tied, bound, 0), axes) / lax.psum(cast(tied, bound.dtype), axes)
    return with_derivative_of(mean, largest)
