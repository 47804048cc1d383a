"""The transpose of a linear function, also where JAX has no rule for it.

A `custom_vjp` has reverse mode only and a `while_loop` forward mode only, while a
Gauss-Newton product needs both.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcg._jax.jaxprs import is_tangent_of_custom_vjp, operations
from jaxcg.core import stacks
from jaxcg.core.dtypes import is_complex
from jaxcg.core.records import Vector
from jaxcg.operators.products import Product, conform

# What JAX raises for an operation that lacks the mode asked of it.
MISSING_RULE = AssertionError, NotImplementedError, TypeError, ValueError
_MOST_ENTRIES = 2**26  # Of a Jacobian that is formed as a matrix.
_BATCH = 32


def can_run(function: Callable[[Any], Any], like: Any) -> bool:
    """Whether JAX has every rule that a derived function needs."""
    try:
        program = jax.make_jaxpr(lambda v: function(v))(like)
    except MISSING_RULE:
        return False
    # The forward mode of a `custom_vjp` traces, and fails only when it is compiled.
    return not any(map(is_tangent_of_custom_vjp, operations(program)))


def transposed(linear: Product, like: Vector, image: Vector) -> Product:
    """The transpose of `linear`, from vectors like `like` to vectors like `image`."""
    for means in (by_rule, _by_reverse_mode):
        if can_run(candidate := means(linear, like), image):
            return candidate
    return by_rule(from_columns(columns_of(linear, like, image)), like)


def by_rule(linear: Product, like: Vector) -> Product:
    """JAX's own transpose, which fails when it is called if a rule is missing."""
    return lambda u: jax.linear_transpose(linear, like)(u)[0]


def _by_reverse_mode(linear: Product, like: Vector) -> Product:
    """For a backward rule that calls a `custom_vjp` itself, or is linear only near zero."""

    def near_zero(x: Array) -> Array:
        # Not zero itself, where a rule that clips by a norm has no derivative.
        return jnp.full_like(x, float(jnp.finfo(x.dtype).eps) ** 2)

    return lambda u: jax.vjp(linear, jax.tree.map(near_zero, like))[1](u)[0]


def columns_of(linear: Product, like: Vector, image: Vector) -> Vector:
    """The stacked images of each real coordinate of a vector like `like`."""

    def column(index: Array) -> Vector:
        parts = unravel(jax.nn.one_hot(index, flat.size, dtype=flat.dtype))
        unit = jax.tree.map(lambda x, p: lax.complex(*p) if is_complex(x) else p, like, parts)
        return linear(conform(unit, like))

    flat, unravel = _coordinates(like)
    entries = flat.size * sum(y.size for y in jax.tree.leaves(image))
    if isinstance(entries, int) and entries > _MOST_ENTRIES:
        raise TypeError(
            "The function has only one mode of differentiation, as with a while_loop or a "
            f"callback, so its Jacobian must be formed, and {entries} entries are too many. "
            "Use lax.scan for the loop, or fewer outputs at a time."
        )
    indices = jnp.arange(flat.size)

    def in_batches(indices: Array) -> Vector:
        # The columns of a batch share the work that does not depend on them.
        return lax.map(column, indices, batch_size=_BATCH)

    few = isinstance(entries, int) and entries <= _MOST_ENTRIES // 64
    return in_batches(indices) if few and can_run(in_batches, indices) else lax.map(column, indices)


def from_columns(columns: Vector) -> Product:
    return lambda v: stacks.combine(_coordinates(v)[0], columns)


def _coordinates(v: Vector) -> tuple[Array, Callable[[Array], Any]]:
    return ravel_pytree(jax.tree.map(lambda x: (x.real, x.imag) if is_complex(x) else x, v))
