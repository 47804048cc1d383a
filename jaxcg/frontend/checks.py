"""Checking arguments at trace time, with errors that name the argument and the leaf."""

import contextlib
import numbers
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr
from jax.typing import DTypeLike

from jaxcg._jax.staging import snapshot
from jaxcg.core.dtypes import cast
from jaxcg.core.records import Vector

MOST_ITERATIONS = 2**31 - 2


def is_array(v: Any) -> bool:
    """Whether a vector is one array. A pytree class may have a `shape` too."""
    return jax.tree_util.all_leaves([v]) and hasattr(v, "shape")


def is_traced(x: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))


def as_inexact(x: Any, name: str) -> jax.Array:
    """An array of floats or complex numbers, with a fixed dtype."""
    try:
        array = jnp.asarray(_on_host_as_floats(x))
        numeric = jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool
    except (TypeError, ValueError, OverflowError):
        numeric = False
    if not numeric:
        raise TypeError(f"{name} must be an array of numbers, got {type(x).__name__}.")
    inexact = jnp.issubdtype(array.dtype, jnp.inexact)
    return cast(array, array.dtype if inexact else jnp.result_type(float))


def _on_host_as_floats(x: Any) -> Any:
    """Converts integers to floats in NumPy. Without x64, JAX would first overflow large ones."""
    if isinstance(x, list | tuple):
        return [_on_host_as_floats(each) for each in x]
    if isinstance(x, int):
        return float(x)
    if isinstance(x, np.ndarray | np.generic) and x.dtype.kind in "iu":
        return x.astype(float)
    return snapshot(x)


def as_vector(v: Any, name: str) -> Vector:
    if not jax.tree.leaves(v):
        raise ValueError(f"{name} must hold at least one array, got {v!r}.")
    return jax.tree.map_with_path(lambda path, x: as_inexact(x, name + keystr(path)), v)


def check_like(v: Vector, name: str, like: Vector, like_name: str) -> None:
    """Raises unless `v` has the structure and the shapes of `like`."""
    found: Any = jax.tree.structure(v)
    expected: Any = jax.tree.structure(like)
    if found != expected:
        raise ValueError(f"{name} must have the structure of {like_name}, {expected}; got {found}.")
    for (path, x), y in zip(jax.tree.leaves_with_path(v), jax.tree.leaves(like), strict=True):
        if np.shape(x) != y.shape:
            leaf = keystr(path)
            raise ValueError(
                f"{name}{leaf} must have the shape of {like_name}{leaf}, {y.shape}; "
                f"got {np.shape(x)}."
            )


def as_real(x: Any, name: str) -> Any:
    if type(x) is int and abs(x) >= 2**63:  # NumPy would hold it as an object.
        x = float(x)
    array = x if is_traced(x) and isinstance(x, jax.Array) else np.asarray(x)
    real = jnp.issubdtype(array.dtype, jnp.integer) or jnp.issubdtype(array.dtype, jnp.floating)
    if not real:
        raise TypeError(f"{name} must be a real number, got {x!r}.")
    if array.shape:
        raise ValueError(f"{name} must be a scalar, got shape {array.shape}. Use vmap for a batch.")
    return array


def as_scalar(x: Any, name: str) -> Any:
    """A real scalar that must not be negative. The sign of a traced one cannot be checked."""
    array = as_real(x, name)
    if not is_traced(array) and not array >= 0:
        raise ValueError(f"{name} must be zero or more, got {x}.")
    return array


def as_tolerance(x: Any, name: str, dtype: DTypeLike) -> Any:
    with np.errstate(over="ignore"):
        return as_scalar(x, name).astype(dtype)


def as_limit(x: Any, name: str, default: int) -> Any:
    """An iteration limit as an int32."""
    x = default if x is None else x
    limit = as_scalar(jnp.asarray(x) if jax.export.is_symbolic_dim(x) else x, name)
    if not is_traced(limit):
        return np.asarray(min(float(limit), MOST_ITERATIONS), np.int32)
    if limit.dtype != np.int32:
        limit = jnp.minimum(cast(limit, jnp.result_type(float)), 2.0**31 - 256)
    return cast(limit, np.int32)


def as_count(x: Any, name: str, least: int = 0) -> int:
    """A size, which fixes shapes and so cannot be traced."""
    if isinstance(x, bool) or not isinstance(x, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer, got {x!r}.")
    if int(x) < least:
        raise ValueError(f"{name} must be at least {least}, got {x}.")
    return int(x)


def check_choice(x: Any, name: str, choices: Collection[Any]) -> None:
    if not isinstance(x, str | bool | np.bool_) or x not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {x!r}.")


def check_function(x: Any, name: str) -> None:
    if not callable(x):
        raise TypeError(f"{name} must be a function, got {type(x).__name__}.")


def as_options(x: Any, name: str, keys: Collection[str]) -> Mapping[str, Any]:
    if x is None:
        return {}
    if not isinstance(x, Mapping):
        raise TypeError(f"{name} must be a dict with keys among {', '.join(keys)}; got {x!r}.")
    for key in x:
        check_choice(key, f"each key of {name}", keys)
    return x


@contextlib.contextmanager
def needs_extra(extra: str, package: str) -> Iterator[None]:
    """Turns a failed import inside it into advice on what to install."""
    try:
        yield
    except ImportError as error:
        advice = f"This needs {package}: run `pip install {package}`, or install jaxcg[{extra}]."
        raise ImportError(advice) from error
