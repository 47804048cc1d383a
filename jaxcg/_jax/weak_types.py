"""The weak types that the solvers of `jax.scipy.sparse.linalg` give their results."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._jax.staging import evaluates_eagerly
from jaxcg.core.dtypes import complex_dtype
from jaxcg.core.records import Vector


def typed_as_by_jax(x: Vector, b: Vector, type_of_Ab: Callable[[Vector], Any], name: str) -> Vector:
    """Gives x the type that JAX's solver of this `name` would.

    Where b is weakly typed, as a Python number is, x takes the dtype of A b. Under `jit` JAX leaves
    such an x weak. Outside `jit` it does so only if nothing in the system has a strong type, and
    in `cg` only from jax 0.12 on.
    """
    if not any(map(_is_weak, jax.tree.leaves(b))):
        return x
    image, can_stay_weak = type_of_Ab(b), name != "cg" or jax.__version_info__ >= (0, 12)
    stays_weak = not evaluates_eagerly() or (
        can_stay_weak and all(map(_is_weak, jax.tree.leaves(image)))
    )

    def retyped(leaf: Array, given: Any, product: Any) -> Array:
        if not _is_weak(given) or not jnp.issubdtype(product.dtype, jnp.inexact):
            return leaf
        dtype = complex_dtype(product.dtype) if jnp.iscomplexobj(leaf) else product.dtype
        weak = stays_weak and dtype == leaf.dtype
        return lax.convert_element_type_p.bind(leaf, new_dtype=dtype, weak_type=weak, sharding=None)

    return jax.tree.map(retyped, x, b, image)


def _is_weak(x: Any) -> bool:
    return type(x) in (float, complex) or getattr(x, "weak_type", False)
