"""Minimising over x0 + range(P).

CG on P^H A P has the iterates of CG with the singular preconditioner P P^H, but a
residual that can reach zero, and so can be checked.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.sparse import BCOO

from jaxcg.core import broadcasts, checks, tree
from jaxcg.core.dtypes import cast, complex_dtype, is_complex
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.linear.keywords import Keywords, set_up
from jaxcg.linear.projected.constraints import adjoint_of, as_constraint_map
from jaxcg.linear.transforms.primitive import implicit_solve
from jaxcg.operators.products import conform, is_dense, is_matrix, stage_operands
from jaxcg.operators.sparse import entries


def search_subspace(
    A: Any, b: Vector, P: Any, x0: Vector, keywords: Keywords
) -> tuple[Array, LinearInfo]:
    if not is_matrix(P) or A is None:
        raise TypeError(
            f"span must be a matrix and A an operator, got {type(P).__name__} and "
            f"{type(A).__name__}."
        )
    if getattr(b, "ndim", None) != 1 or len(P.shape) != 2 or P.shape[0] != len(b):
        raise ValueError(
            f"span must have shape (n, k) for b of shape (n,); got {P.shape} and "
            f"{jax.tree.map(jnp.shape, b)}."
        )
    x0 = jnp.zeros_like(b) if x0 is None else checks.as_vector(x0, "x0")
    checks.check_like(x0, "x0", b, "b")
    if is_complex([P] if is_dense(P) else entries(P)[2]):
        b = cast(b, complex_dtype(b.dtype))
    operands = stage_operands({"A": A}, b, x0)
    product, b = operands.products["A"], operands.b
    x0 = conform(x0, b)

    restrict = as_constraint_map(_adjoint_matrix(P), b, Space.over(keywords.axis_name))
    expand = adjoint_of(restrict, b)
    rhs = restrict(b - product(broadcasts.hidden(x0)))
    whole = dataclasses.replace(keywords, axis_name=None)  # Every shard has all the coefficients.
    setup = set_up(lambda y: restrict(product(expand(y))), rhs, None, whole)
    y, info = implicit_solve(setup.A, setup.operands.b, setup.forward, setup.derivative)
    if info.history is not None and info.history.x is not None:
        unused = jnp.isnan(info.history.x).any(axis=1)  # `checkify` would flag a product with NaN.
        rows = jnp.where(unused[:, None], 0, info.history.x)
        iterates = tree.nan_where(unused, jax.vmap(lambda y: x0 + expand(y))(rows))
        info = dataclasses.replace(info, history=dataclasses.replace(info.history, x=iterates))
    return operands.narrow(x0 + expand(y)), info


def _adjoint_matrix(P: Any) -> Any:
    if is_dense(P):
        return checks.as_inexact(P, "span").conj().T
    rows, columns, values = entries(P)
    with jax.ensure_compile_time_eval():
        indices = jnp.stack([columns, rows], axis=1)
    return BCOO((checks.as_inexact(values, "span").conj(), indices), shape=P.shape[::-1])
