"""The adjoint of the user's operator, as far as JAX can supply it."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxcg.core import tree
from jaxcg.core.dtypes import epsilon
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.core.staging import Staged, stage
from jaxcg.linear.engine.symmetry import are_adjoint
from jaxcg.operators.products import Product, conform


def stage_adjoint(A: Staged, like: Vector, space: Space) -> Staged | None:
    """From A's constants and v to A^H v. None if A must be taken for its own adjoint."""

    def staged(adjoint: Callable[[Product, Vector], Vector]) -> Staged:
        def product(constants: tuple[Any, ...], v: Vector) -> Vector:
            return conform(adjoint(dataclasses.replace(A, constants=constants), v), v)

        return stage(product, A.constants, like)

    # JAX has no one type of error for what it cannot transpose.
    with contextlib.suppress(Exception):
        return staged(_transposed)
    with contextlib.suppress(Exception):
        # Derivative rules need not be true in v: a `stop_gradient` gives zero.
        fixed, pulled_back = lax.stop_gradient((A, staged(_pulled_back)))
        true = are_adjoint(
            fixed, lambda u: pulled_back(fixed.constants, u), like, space, epsilon(like) ** 0.75
        )
        return staged(lambda A, v: tree.where(true, _pulled_back(A, v), A(v)))
    return None


def adjoint_or_same(M: Staged, like: Vector, space: Space) -> Staged:
    """M^H as a product of its own, or M if JAX cannot supply that."""
    adjoint = stage_adjoint(M, like, space)
    return M if adjoint is None else stage(lambda v: adjoint(M.constants, v), like)


def _transposed(A: Product, v: Vector) -> Vector:
    return tree.conj(jax.linear_transpose(A, v)(tree.conj(v))[0])


def _pulled_back(A: Product, v: Vector) -> Vector:
    return tree.conj(jax.vjp(A, tree.zeros_like(v))[1](tree.conj(v))[0])
