"""Hides from XLA that a vector is one number repeated, which it can miscompile.

On a CPU, the XLA of jax 0.10 fuses a matrix product with a sum that follows it. If one factor is
a broadcast scalar, the fused kernel reads whatever lies beside that scalar in memory:
`((X @ jnp.full((20, 20), s)) * T).sum(1)` is garbage under `jit`. The Jacobian of a network has
that form, and a start of zeros or a cotangent of ones is such a factor.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._xla import backend
from jaxcg.core.records import Vector


def materialize(v: Vector) -> Vector:
    """Returns a copy of `v` to which an operator can safely be applied outside a loop."""
    if not backend.HAS_OLD_FAULTS:
        return v
    zero = lax.optimization_barrier(np.int32(0))

    def by_position(x: Array) -> Array:
        if not x.ndim:
            return x
        # This always holds, but XLA cannot tell, and so computes each entry.
        position = lax.broadcasted_iota(np.int32, x.shape, x.ndim - 1)
        return jnp.where(position >= zero, x, jnp.zeros((), x.dtype))

    return jax.tree.map(by_position, v)
