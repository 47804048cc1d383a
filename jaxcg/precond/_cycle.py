"""The V-cycle and the smoother that `amg` and `multigrid` share.

The smoother is the Chebyshev polynomial of the fourth kind (Lottes, "Optimal polynomial smoothers
for multigrid V-cycles", 2023). It damps all of (0, 1], so it needs no lower bound on the spectrum.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._jax.loops import while_loop
from jaxcg._xla import lapack
from jaxcg.core.dtypes import cast, epsilon

# From the number of a sweep to the weights of the previous step and of the relaxed residual.
Weights = Callable[[Any], tuple[Any, Any]]


class CycleLevel(Protocol):
    """What the cycle needs to know of one level."""

    @property
    def relaxation(self) -> Array:
        """A diagonal that brings the eigenvalues of the level's matrix into (0, 1]."""

    @property
    def sweeps(self) -> Any:
        """The degree of the smoother: a Python integer, which is unrolled, or an array."""

    def multiply(self, x: Array) -> Array:
        """The product of the level's matrix with x."""

    def correct(self, x: Array, v: Array, coarse_solve: Callable[[Array], Array]) -> Array:
        """x plus the coarse levels' solution for the residual `v - multiply(x)`."""


def chebyshev(sweep: Any) -> tuple[Any, Any]:
    """The weights of the three-term recurrence, which is stable at any degree."""
    return (2 * sweep - 1) / (2 * sweep + 3), (8 * sweep + 4) / (2 * sweep + 3)


def v_cycle(levels: Sequence[CycleLevel], coarse_inverse: Any, weights: Weights, v: Array) -> Array:
    """One cycle from a zero start.

    The same polynomial smooths before and after the correction, so for Hermitian levels the cycle
    is a Hermitian positive definite linear map, however poor the coarse levels are.
    """
    if not levels:
        solution = jnp.dot(cast(coarse_inverse, v.dtype), v.ravel(), precision="highest")
        return solution.reshape(v.shape)
    level = levels[0]
    relaxation = cast(level.relaxation, v.dtype)

    def sweep(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        number, x, step = state
        old, new = weights(number if isinstance(number, int) else cast(number, v.dtype))
        step = old * step + new * relaxation * (v - level.multiply(x))
        return number + 1, x + step, step

    def smooth(first: int, x: Array, step: Array) -> Array:
        if not isinstance(level.sweeps, int):
            return while_loop(lambda s: s[0] < level.sweeps, sweep, (np.int32(first), x, step))[1]
        for number in range(first, level.sweeps):
            _, x, step = sweep((number, x, step))
        return x

    x = weights(0)[1] * relaxation * v  # The first sweep, from zero, needs no product.
    x = smooth(1, x, x)
    x = level.correct(x, v, lambda r: v_cycle(levels[1:], coarse_inverse, weights, r))
    return smooth(0, x, jnp.zeros_like(x))


def dense_inverse(matrix: Array, relaxation: Array) -> Array:
    """A positive definite inverse of the coarsest matrix, which may be singular."""
    root = cast(jnp.sqrt(relaxation.real), matrix.dtype)
    values, vectors = lapack.eigh(root[:, None] * matrix * root[None, :])
    # What is singular to rounding is treated as a smoother would treat it.
    values = jnp.where(abs(values) > max(4 * epsilon(values), 1e-13), abs(values), 1)
    factor = root[:, None] * vectors / cast(jnp.sqrt(values), matrix.dtype)[None, :]
    return jnp.matmul(factor, factor.conj().T, precision="highest")
