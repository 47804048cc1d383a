"""The V-cycle and the smoother that `amg` and `multigrid` share.

The smoother is the Chebyshev polynomial of the fourth kind (Lottes, "Optimal polynomial smoothers
for multigrid V-cycles", 2023). It damps all of (0, 1], so it needs no lower bound on the spectrum.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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

    def residual(self, x: Array, v: Array) -> Array:
        """v minus the product of the level's matrix with x."""

    def correction(self, residual: Array, coarse_solve: Callable[[Array], Array]) -> Array:
        """Restricts the residual, solves on the coarser levels, and prolongs the solution."""


def chebyshev(sweep: Any) -> tuple[Any, Any]:
    """The weights of the recurrence, which is stable at any degree. Sweep 0 has no old step."""
    factor = 1 / (2 * sweep + 3)
    return (2 * sweep - 1 + abs(2 * sweep - 1)) / 2 * factor, (8 * sweep + 4) * factor


def v_cycle(levels: Sequence[CycleLevel], coarse_inverse: Any, weights: Weights, v: Array) -> Array:
    """One cycle from a zero start.

    The same polynomial smooths before and after the correction, so for Hermitian levels the cycle
    is a Hermitian positive definite linear map, however poor the coarse levels are.
    """
    if not levels:
        solution = jnp.dot(cast(coarse_inverse, v.dtype), v.ravel(), precision="highest")
        return solution.reshape(v.shape)
    level = levels[0]
    relaxation, unrolled = cast(level.relaxation, v.dtype), isinstance(level.sweeps, int)
    coarse_solve = functools.partial(v_cycle, levels[1:], coarse_inverse, weights)

    def repeat(count: Any, body: Callable[[Any, Any], Any], state: Any) -> Any:
        if unrolled:
            return functools.reduce(lambda state, k: body(k, state), range(count), state)
        return lax.fori_loop(jnp.zeros_like(count), count, body, state)

    def half_cycle(half: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Smooths, and in the first half makes the coarse correction the next step."""

        def sweep(count: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, step, _ = state
            x = x + step
            residual, number = level.residual(x, v), count + 1 - half
            old, new = weights(number if unrolled else cast(number, v.dtype))
            return x, old * step + new * relaxation * residual, residual

        x, step, residual = repeat(level.sweeps, sweep, (*state, v))
        if unrolled:
            return x, step if half else level.correction(residual, coarse_solve)
        return x, lax.cond(
            half == 0, lambda: level.correction(residual, coarse_solve), lambda: step
        )

    # The first step needs no product, as x is zero. In a loop, the smoother is compiled only once.
    x, step = repeat(np.int32(2), half_cycle, (jnp.zeros_like(v), weights(0)[1] * relaxation * v))
    return x + step


def dense_inverse(matrix: Array, relaxation: Array) -> Array:
    """A positive definite inverse of the coarsest matrix, which may be singular."""
    root = jnp.sqrt(cast(relaxation, matrix.dtype))
    values, vectors = lapack.eigh(root[:, None] * matrix * root[None, :])
    # What is singular to rounding is treated as a smoother would treat it.
    values = jnp.where(abs(values) > max(4 * epsilon(values), 1e-13) * values[-1], abs(values), 1)
    factor = root[:, None] * vectors / cast(jnp.sqrt(values), matrix.dtype)[None, :]
    return jnp.matmul(factor, factor.conj().T, precision="highest")
