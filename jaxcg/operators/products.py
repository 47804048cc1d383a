"""Turning a square operator of any kind into a staged function that multiplies a vector."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax import Array, lax
from jax.experimental.sparse import BCOO, BCSR

from jaxcg._jax.staging import Staged, stage
from jaxcg.core.dtypes import cast, common_dtype, complex_dtype, is_complex, widen
from jaxcg.core.records import Vector
from jaxcg.core.sharding import axes_of, on_common_mesh, vary, varying_axes
from jaxcg.frontend import checks
from jaxcg.operators.sparse import (
    SparseMatrix,
    entries,
    is_packable,
    is_sparse,
    sparse,
    split_for,
    with_free_sharding,
)

Product = Callable[[Vector], Vector]


def is_dense(operator: Any) -> bool:
    return isinstance(operator, Array | np.ndarray)


def is_matrix(operator: Any) -> bool:
    return is_dense(operator) or is_sparse(operator) or isinstance(operator, BCOO | BCSR)


def as_product(operator: Any, name: str, like: Vector, like_name: str = "b") -> Product:
    """`operator` as a function of vectors like `like`, widened to working precision.

    The result has that same shape, and the dtype that the operator gives it.
    """
    if is_matrix(operator):
        _check_square(operator, name, like, like_name)
        return matrix_product(operator, name)
    return function_product(operator, name, like, like, like_name)


def function_product(
    operator: Any, name: str, like: Vector, image: Vector, image_name: str
) -> Product:
    """The product with a function or an object with `@`, which must give vectors like `image`."""
    if isinstance(operator, scipy.sparse.linalg.LinearOperator):
        raise TypeError(
            f"{name} is a SciPy LinearOperator, which JAX cannot trace. Pass a JAX function."
        )
    if not callable(operator) and not hasattr(operator, "__matmul__"):
        raise TypeError(
            f"{name} must be a function, an array, a sparse matrix or an object with @; "
            f"got {type(operator).__name__}."
        )

    def product(v: Vector) -> Vector:
        v = jax.tree.map(_narrow, v, like)
        result = operator(v) if callable(operator) else operator @ v
        checks.check_like(result, f"{name}(v)", image, image_name)
        return jax.tree.map(jnp.asarray, result)

    return product


def _narrow(x: Array, like: Array) -> Array:
    return x if is_complex(x) else cast(x, like.dtype)


def _check_square(matrix: Any, name: str, like: Vector, like_name: str) -> None:
    shape = tuple(matrix.shape)
    if len(shape) != 2 or shape[0] != shape[1]:
        hint = " Use vmap for a batch." if len(shape) > 2 else ""
        if name == "A" and len(shape) == 2:
            hint = " For least squares, use cgls."
        raise ValueError(f"{name} must be a square matrix, got shape {shape}.{hint}")
    if not checks.is_array(like):
        raise ValueError(
            f"{name} is a matrix, so {like_name} must be one array, got "
            f"{jax.tree.structure(like)}. Pass {name} as a function to act on a pytree."
        )
    if like.ndim not in (1, 2) or like.shape[0] != shape[0]:
        raise ValueError(
            f"{name} has shape {shape}, so {like_name} must have shape ({shape[0]},) or "
            f"({shape[0]}, k); got {like.shape}."
        )


def matrix_product(matrix: Any, name: str) -> Product:
    """The full-precision product with a dense or sparse matrix of any shape."""
    if is_dense(matrix):
        dense = widen(
            checks.as_inexact(
                np.asarray(matrix) if isinstance(matrix, np.ndarray) else matrix, name
            )
        )
        return lambda v: _dense_product(dense, v)
    if is_packable(matrix):
        packed: SparseMatrix = sparse(matrix)
        return lambda v: packed @ v
    if is_sparse(matrix):
        rows, columns, values = entries(matrix)
        values = checks.as_inexact(values, name)
        product = functools.partial(scattered_product, matrix.shape[0])
        return lambda v: with_free_sharding(product, v, matrix.shape[0])(rows, columns, values, v)
    return lambda v: matrix @ v


def _dense_product(matrix: Array, v: Array) -> Array:
    dtype = common_dtype(matrix.dtype, v.dtype)
    layout, matrix_layout = jax.typeof(v).sharding, jax.typeof(matrix).sharding
    explicit = any(layout.spec) or any(matrix_layout.spec)
    out = matrix_layout.update(spec=layout.spec) if any(matrix_layout.spec) else layout
    return lax.dot(
        cast(matrix, dtype),
        cast(v, dtype),
        precision="highest",
        out_sharding=out if explicit else None,
    )


def scattered_product(count: int, rows: Array, columns: Array, values: Array, v: Array) -> Array:
    """The product with a matrix of `count` rows that is given as a list of its entries."""
    dtype = common_dtype(values.dtype, v.dtype)
    gathered = cast(v, dtype).at[columns].get(mode="fill", fill_value=0)
    weights = jnp.expand_dims(cast(values, dtype), tuple(range(1, v.ndim)))
    return jax.ops.segment_sum(weights * gathered, rows, count)


class Operands(NamedTuple):
    """A right-hand side and operators that agree in their types."""

    b: Vector  # In working precision.
    products: dict[str, Staged]
    dtypes: tuple[np.dtype, ...]  # Those in which the solution's leaves are returned.

    def narrow(self, x: Vector) -> Vector:
        leaves, structure = jax.tree.flatten(x)
        return jax.tree.unflatten(structure, map(cast, leaves, self.dtypes))


def stage_operands(
    operators: Mapping[str, Any], b: Vector, x0: Vector = None, scalars: Any = (), b_name: str = "b"
) -> Operands:
    """Stages the operators that are not None, on vectors like `b`.

    A leaf of b keeps its dtype, unless an operator or `x0` makes it complex. Inside `shard_map` it
    is also marked as varying along each axis along which they or the `scalars` vary.
    """
    given = {k: as_product(v, k, b, b_name) for k, v in operators.items() if v is not None}
    shared = axes_of(scalars)

    def promote(x: Array, *others: Any) -> Array:
        dtype = complex_dtype(x.dtype) if is_complex(others) else x.dtype
        return vary(cast(x, dtype), shared.union(*map(varying_axes, others)))

    def staged(product: Product, like: Vector) -> Staged:
        def typed(v: Vector) -> Vector:
            return jax.tree.map(lambda y, x: _retyped(y, promote(x, y)), product(v), v)

        return stage(typed, like)

    wide = jax.tree.map(promote, widen(b), b if x0 is None else x0)
    for operator in operators.values():
        wide = split_for(operator, wide)
    if jax.sharding.get_abstract_mesh().explicit_axes:
        wide = on_common_mesh(wide)
    while True:  # Each operator must take what any of them returns.
        products = {name: staged(product, wide) for name, product in given.items()}
        promoted = jax.tree.map(promote, wide, *(p.output_types for p in products.values()))
        if _types(promoted) == _types(wide):
            break
        wide = promoted
    pairs = zip(jax.tree.leaves(wide), jax.tree.leaves(b), strict=True)
    return Operands(wide, products, tuple((x if is_complex(x) else y).dtype for x, y in pairs))


def conform(v: Vector, like: Vector) -> Vector:
    """`v` with the dtypes and the sharding types of `like`."""
    return jax.tree.map(_retyped, v, like)


def stage_product(product: Product, like: Vector) -> Staged:
    """`product`, staged to take and to return vectors typed as `like`."""
    return stage(lambda v: conform(product(v), v), like)


def _retyped(x: Array, like: Array) -> Array:
    layout = jax.typeof(like).sharding
    if jax.typeof(x).sharding.spec != layout.spec and not layout.mesh.empty:
        x = jax.sharding.reshard(x, layout)
    return vary(cast(x, like.dtype), varying_axes(like))


def _types(v: Vector) -> list[Any]:
    return [jax.typeof(x) for x in jax.tree.leaves(v)]
