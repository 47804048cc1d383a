"""What the preconditioners share: reading a matrix, and refusing a bad one."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.tree_util import keystr

from jaxcg.core import checks, tree
from jaxcg.core.loops import in_shard_map, varying_axes
from jaxcg.core.tree import Vector
from jaxcg.operators.products import conform, is_dense, is_matrix
from jaxcg.operators.sparse import entries


class Preconditioner:
    """A pytree that approximates an inverse. Apply it as `M(v)` or `M @ v`."""

    def __call__(self, v: Vector) -> Vector:
        raise NotImplementedError

    def __matmul__(self, v: Vector) -> Vector:
        return self(v)


def eagerly(*inputs: Any) -> Any:
    """A context in which concrete inputs give concrete results, even inside `jit`."""
    staged = checks.is_traced(inputs) or in_shard_map()
    return contextlib.nullcontext() if staged else jax.ensure_compile_time_eval()


def fixed(values: Any, name: str = "A") -> Array:
    """Numbers in working precision that carry no derivative."""
    array = tree.widen(checks.as_inexact(values, name))
    return lax.stop_gradient(array) if checks.is_traced(array) else array


def square_size(A: Any, user: str) -> int:
    if not is_matrix(A):
        raise TypeError(f"{user} needs a dense or sparse matrix A, got {type(A).__name__}.")
    shape = tuple(A.shape)
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        hint = " Use vmap for a batch." if len(shape) > 2 else ""
        raise ValueError(f"A must be a square matrix that is not empty, got shape {shape}.{hint}")
    return shape[0]


def host_matrix(A: Any, user: str) -> scipy.sparse.csr_array:
    """A copy of a concrete matrix in double precision, without duplicates or stored zeros."""
    size = square_size(A, user)
    if checks.is_traced(A):
        raise TypeError(
            f"{user} is built on the host, so A cannot be traced. Build it outside jit, grad "
            "and vmap, from a matrix like those to be solved, and pass it in."
        )
    with jax.ensure_compile_time_eval():
        if is_dense(A):
            rows, columns = np.nonzero(np.asarray(A))
            values = np.asarray(A)[rows, columns]
        else:
            rows, columns, values = map(np.asarray, entries(A))
    inside = (rows < size) & (columns < size)
    values = values[inside].astype(complex if np.iscomplexobj(values) else float)
    if not np.isfinite(values).all():
        raise ValueError(f"{user} needs a finite matrix, but A holds NaN or infinity.")
    index = rows[inside].astype(np.int32), columns[inside].astype(np.int32)
    matrix = scipy.sparse.csr_array((values, index), (size, size))
    matrix.eliminate_zeros()
    refuse_nonpositive(matrix.diagonal().real, "diagonal entry", user)
    return matrix


def stored_dtype(A: Any) -> np.dtype:
    """The dtype in which JAX works with this matrix."""
    inexact = jnp.issubdtype(A.dtype, jnp.inexact)
    return tree.working_dtype(jax.dtypes.canonicalize_dtype(A.dtype if inexact else float))


def refuse_nonpositive(values: Vector, what: str, user: str) -> None:
    """Raises, naming the first concrete entry that is not a positive number."""
    for path, x in jax.tree.leaves_with_path(values):
        if checks.is_traced(x) or not getattr(x, "is_fully_addressable", True):
            continue
        x = np.asarray(x)
        bad = np.argwhere(~((x > 0) & np.isfinite(x)))
        if len(bad):
            raise ValueError(
                f"{user} needs a positive definite A, but {what} {keystr(path)}"
                f"{bad[0].tolist()} is {x[tuple(bad[0])]:g}."
            )


def zero_if_any_nonpositive(evidence: Vector, factors: Vector) -> Vector:
    """Traced values cannot raise. A zero M makes a solver report `BAD_PRECONDITIONER`."""
    bad = functools.reduce(jnp.logical_or, (jnp.any(x <= 0) for x in jax.tree.leaves(evidence)))
    return tree.where(bad, tree.zeros_like(factors), factors)


def as_columns(v: Any, size: int) -> Array:
    """`v`, checked to be one vector of this size, or several as columns."""
    if not hasattr(v, "shape") or v.ndim not in (1, 2) or v.shape[0] != size:
        raise ValueError(
            f"M was built for {size} unknowns, so it needs an array of shape ({size},) or "
            f"({size}, k); got {getattr(v, 'shape', type(v).__name__)}."
        )
    return checks.as_inexact(v, "v")


def random_signs(key: Array, like: Vector, axes: tuple[Any, ...]) -> Vector:
    """A vector of independent signs, typed and sharded as `like`."""
    leaves, structure = jax.tree.flatten(like)

    def draw(key: Array, x: Array) -> Array:
        for axis in axes:
            if axis in varying_axes(x) or not varying_axes(lax.axis_index(axis)):
                key = jax.random.fold_in(key, lax.axis_index(axis))
        return jax.random.rademacher(key, x.shape, np.int8)

    keys = jax.random.split(key, len(leaves))
    return conform(structure.unflatten(map(draw, keys, leaves)), like)
