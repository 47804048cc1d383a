"""A linear map between two kinds of vector, together with its adjoint."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec
from jax.typing import DTypeLike

from jaxcg._jax.staging import Staged, stage
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, common_dtype
from jaxcg.core.records import Vector, record, static
from jaxcg.core.sharding import on_mesh_of, varying_axes
from jaxcg.frontend import checks
from jaxcg.operators.adjoint import adjoint_of
from jaxcg.operators.products import Product, conform, is_dense, matrix_product, scattered_product
from jaxcg.operators.sparse import SparseMatrix, entries, has_entries, split_for, with_free_sharding


@record
class Rectangular:
    """A rectangular operator A, or its adjoint if `is_adjoint`.

    With `damp` it is the stack (A; damp I), which maps v to the pair (A v, damp v).
    """

    product: Staged
    adjoint: Staged
    damp: Array | None = None
    is_adjoint: bool = static(default=False)

    def __call__(self, v: Vector) -> Vector:
        if self.damp is None:
            return self.adjoint(v) if self.is_adjoint else self.product(v)
        if self.is_adjoint:
            return tree.add_scaled(self.adjoint(v[0]), self.damp, v[1])
        return self.product(v), tree.scale(self.damp, v)

    @property
    def H(self) -> "Rectangular":
        return dataclasses.replace(self, is_adjoint=not self.is_adjoint)

    @property
    def of_adjoint(self) -> "Rectangular":
        """The stack (A^H; damp I)."""
        return Rectangular(self.adjoint, self.product, self.damp)

    @property
    def side_by_side(self) -> "Rectangular":
        """The wide operator (A, damp I)."""
        return self.of_adjoint.H

    def zero_argument(self) -> Vector:
        """A zero vector of the type that this operator takes."""
        x, image = self.adjoint.output_types, self.product.output_types
        if self.is_adjoint:
            x = image if self.damp is None else (image, x)
        return jax.tree.map(tree.zeros_of_type, x)


def stage_function(product: Product, x: Vector, b: Vector) -> Rectangular:
    """Stages a function from vectors like `x` to vectors like `b`, and finds its adjoint."""
    staged = stage(lambda v: conform(product(v), b), x)
    adjoint = adjoint_of(lambda v: staged(v), x, b)
    return Rectangular(staged, stage(lambda u: conform(adjoint(u), x), b))


def stage_matrix(matrix: Any, x: Array, b: Array) -> Rectangular:
    """Stages a matrix and its adjoint. Its rows may be split over shards that share x."""
    if is_dense(matrix):
        product: Product = functools.partial(_dense_product, matrix, 1, b)
        transpose: Product = functools.partial(_dense_product, matrix, 0, x)
    else:
        product, transpose = matrix_product(matrix, "A"), _sparse_transpose(matrix)

    def adjoint(u: Array) -> Array:
        part = jnp.conj(transpose(jnp.conj(u)))
        shards: list[Hashable] = sorted(varying_axes(part) - varying_axes(x), key=str)
        return conform(lax.psum(part, tuple(shards)) if shards else part, x)

    return Rectangular(stage(lambda v: conform(product(v), b), x), stage(adjoint, b))


def zero_solution(matrix: Any, b: Array, dtype: DTypeLike) -> Array:
    """A zero x for the system, sharded as the columns of the matrix are."""
    columns = jax.typeof(matrix).sharding.spec[1] if is_dense(matrix) else None
    spec = PartitionSpec(columns, *jax.typeof(b).sharding.spec[1:])
    zeros = jnp.zeros((matrix.shape[1], *b.shape[1:]), dtype)
    return split_for(matrix, on_mesh_of((matrix, b), zeros, spec))


def _dense_product(matrix: Array, axis: int, like: Array, v: Array) -> Array:
    dtype, layout = common_dtype(matrix.dtype, v.dtype), jax.typeof(like).sharding
    return lax.dot_general(
        cast(matrix, dtype),
        cast(v, dtype),
        (((axis,), (0,)), ((), ())),
        precision="highest",
        out_sharding=layout if layout.mesh.explicit_axes else None,
    )


def _sparse_transpose(matrix: Any) -> Product:
    if isinstance(matrix, SparseMatrix) or not has_entries(matrix):
        return matrix_product(matrix.T, "A")
    (rows, columns, values), count = entries(matrix), matrix.shape[1]
    product = functools.partial(scattered_product, count)
    values = checks.as_inexact(values, "A")
    return lambda u: with_free_sharding(product, u, count)(columns, rows, values, u)
