"""What the preconditioners share: reading a matrix, and refusing a bad one."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import keystr

from jaxcg.core import tree
from jaxcg.core.dtypes import cast, common_dtype, complex_dtype, is_complex, widen, working_dtype
from jaxcg.core.records import Vector
from jaxcg.core.sharding import compiler_sharded, in_shard_map
from jaxcg.frontend import checks
from jaxcg.operators.products import is_dense, is_matrix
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
    array = widen(checks.as_inexact(values, name))
    return lax.stop_gradient(array) if checks.is_traced(array) else array


def square_size(A: Any, user: str) -> int:
    if not is_matrix(A):
        raise TypeError(f"{user} needs a dense or sparse matrix A, got {type(A).__name__}.")
    shape = tuple(A.shape)
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        hint = " Use vmap for a batch." if len(shape) > 2 else ""
        raise ValueError(f"A must be a square matrix that is not empty, got shape {shape}.{hint}")
    return shape[0]


def host_entries(A: Any, user: str) -> tuple[np.ndarray, np.ndarray, Any]:
    """Concrete rows and columns, and values that are in double precision unless traced."""
    size = square_size(A, user)
    A = lax.stop_gradient(A) if is_dense(A) and checks.is_traced(A) else A
    with jax.ensure_compile_time_eval():
        if is_dense(A):
            A = A if checks.is_traced(A) else np.asarray(A)
            rows, columns = np.nonzero(np.ones(A.shape, bool) if checks.is_traced(A) else A)
            values = A[rows, columns]
        else:
            rows, columns, values = entries(A)
    if checks.is_traced((rows, columns)):
        raise TypeError(
            f"{user} reads the pattern of A on the host, so its indices cannot be traced. "
            "Build it outside jit and vmap and pass it in."
        )
    rows, columns = np.asarray(rows), np.asarray(columns)
    inside = np.flatnonzero((rows < size) & (columns < size))
    # Under a bare `grad` the values are concrete once their derivative is dropped.
    values = fixed(values) if checks.is_traced(values) else values
    if not checks.is_traced(values):
        values = np.asarray(values, complex if np.iscomplexobj(values) else float)
        if not np.isfinite(values[inside]).all():
            raise ValueError(f"{user} needs a finite matrix, but A holds NaN or infinity.")
    return rows[inside].astype(np.int32), columns[inside].astype(np.int32), values[inside]


def stored_dtype(A: Any) -> np.dtype:
    """The dtype in which JAX works with this matrix."""
    inexact = jnp.issubdtype(A.dtype, jnp.inexact)
    return working_dtype(jax.dtypes.canonicalize_dtype(A.dtype if inexact else float))


def _first_unusable(values: Vector, definite: bool) -> tuple[str, Any] | None:
    """The place and the value of the first concrete entry that cannot be a divisor."""
    for path, x in jax.tree.leaves_with_path(values):
        if checks.is_traced(x) or not getattr(x, "is_fully_addressable", True):
            continue
        x = np.asarray(x)
        bad = np.argwhere(~((x > 0 if definite else x != 0) & np.isfinite(x)))
        if len(bad):
            return f"{keystr(path)}{bad[0].tolist()}", x[tuple(bad[0])]
    return None


def refuse_bad_pivots(pivots: Array, user: str) -> None:
    if (bad := _first_unusable(pivots, True)) is not None:
        raise ValueError(
            f"{user} needs a positive definite A, but the pivot of row {bad[0]} is {bad[1]:g}."
        )


def refuse_bad_diagonal(diagonal: Vector, user: str, definite: bool = True) -> None:
    """Raises, naming the first concrete entry that is zero, or if `definite` not positive."""
    if (bad := _first_unusable(diagonal, definite)) is None:
        return
    (place, value), advice = bad, ""
    if value == 0:
        advice = (
            " If that row is empty, as inside an obstacle, and b is zero there, build M from a "
            "copy of A with ones on the diagonal of such rows, and solve with A itself. For the "
            "diagonal d of A, that is jacobi(jnp.where(d == 0, 1, d))."
        )
    elif np.isfinite(value) and user != "fsai":
        advice = " For bicgstab, pass definite=False."
    needed = "a positive definite A" if definite else "a finite diagonal without zeros"
    raise ValueError(f"{user} needs {needed}, but diagonal entry {place} is {value:g}.{advice}")


def zero_if_any_unusable(evidence: Vector, factors: Vector, definite: bool = True) -> Vector:
    """Traced values cannot raise. A zero M makes a solver report `BAD_PRECONDITIONER`."""
    flags = (jnp.any(x <= 0 if definite else x == 0) for x in jax.tree.leaves(evidence))
    return tree.where(functools.reduce(jnp.logical_or, flags), tree.zeros_like(factors), factors)


def as_columns(v: Any, size: int) -> Array:
    """`v`, checked to be one vector of this size, or several as columns."""
    if not hasattr(v, "shape") or v.ndim not in (1, 2) or v.shape[0] != size:
        raise ValueError(
            f"M was built for {size} unknowns, so it needs an array of shape ({size},) or "
            f"({size}, k); got {getattr(v, 'shape', type(v).__name__)}."
        )
    return checks.as_inexact(v, "v")


class MatrixPreconditioner(Preconditioner):
    """One that is built from the entries of a matrix, and so acts on a flat array."""

    size: int
    dtype: np.dtype

    def _apply(self, v: Array) -> Array:
        raise NotImplementedError

    def __call__(self, v: Vector) -> Vector:
        return _apply_to_columns(self, as_columns(v, self.size))


@jax.jit
def _apply_to_columns(M: MatrixPreconditioner, v: Array) -> Array:
    def apply(M: MatrixPreconditioner, v: Array) -> Array:
        return M._apply(v) if v.ndim == 1 else jax.vmap(M._apply, 1, 1)(v)

    wide = cast(v, common_dtype(v.dtype, M.dtype))
    result = compiler_sharded(apply, jax.typeof(v).sharding.spec, M, wide)
    return cast(result, complex_dtype(v.dtype) if is_complex(result) else v.dtype)
