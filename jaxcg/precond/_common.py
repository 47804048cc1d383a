"""What the preconditioners share: base classes, and reading and checking a matrix."""

import contextlib
import functools
from collections.abc import Callable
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
from jaxcg.operators.layouts import float_dtype
from jaxcg.operators.products import is_dense, is_matrix
from jaxcg.operators.sparse import entries, is_on_host


class Preconditioner:
    """A pytree that approximates an inverse. Apply it as `M(v)` or `M @ v`."""

    def __call__(self, v: Vector) -> Vector:
        raise NotImplementedError

    def __matmul__(self, v: Vector) -> Vector:
        return self(v)


def eager_if_concrete(*inputs: Any) -> Any:
    """A context in which concrete inputs give concrete results, even inside `jit`."""
    staged = checks.is_traced(inputs) or in_shard_map()
    return contextlib.nullcontext() if staged else jax.ensure_compile_time_eval()


def as_constant(values: Any, name: str = "A") -> Array:
    """`values` as an array in working precision, with no derivative."""
    array = widen(checks.as_inexact(values, name))
    return lax.stop_gradient(array) if checks.is_traced(array) else array


def square_size(A: Any, method: str) -> int:
    """The number of rows of A, which must be a square matrix. Errors name `method`."""
    if not is_matrix(A):
        raise TypeError(f"{method} needs a dense or sparse matrix A, got {type(A).__name__}.")
    shape = tuple(A.shape)
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        hint = " Use vmap for a batch." if len(shape) > 2 else ""
        raise ValueError(f"A must be a square matrix that is not empty, got shape {shape}.{hint}")
    return shape[0]


def host_entries(A: Any, method: str) -> tuple[np.ndarray, np.ndarray, Any]:
    """The rows and columns of A in NumPy, and its values, in double precision unless traced."""
    size = square_size(A, method)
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
            f"{method} reads the pattern of A on the host, so its indices cannot be traced. "
            "Build it outside jit and vmap and pass it in."
        )
    rows, columns = np.asarray(rows), np.asarray(columns)
    inside = np.flatnonzero((rows < size) & (columns < size))
    # Under a bare `grad` the values are concrete once their derivative is dropped.
    values = as_constant(values) if checks.is_traced(values) else values
    if not checks.is_traced(values):
        values = np.asarray(values, complex if np.iscomplexobj(values) else float)
        if not np.isfinite(values[inside]).all():
            raise ValueError(f"{method} needs a finite matrix, but A holds NaN or infinity.")
    return rows[inside].astype(np.int32), columns[inside].astype(np.int32), values[inside]


def stored_dtype(A: Any) -> np.dtype:
    """The dtype in which JAX works with this matrix."""
    return working_dtype(float_dtype(A.dtype))


def first_invalid(values: Vector, is_valid: Callable[[Any], Any]) -> tuple[str, Any] | None:
    """The index and the value of the first concrete entry that is invalid or not finite."""
    for path, x in jax.tree.leaves_with_path(values):
        if is_on_host(x):
            x = np.asarray(x)
            if len(bad := np.argwhere(~(is_valid(x) & np.isfinite(x)))):
                return f"{keystr(path)}{bad[0].tolist()}", x[tuple(bad[0])]
    return None


def refuse_bad_diagonal(diagonal: Vector, method: str, definite: bool = True) -> None:
    """Raises an error for the first concrete entry that is zero or, if `definite`, negative."""
    if (bad := first_invalid(diagonal, lambda x: x > 0 if definite else x != 0)) is None:
        return
    (place, value), advice = bad, ""
    if value == 0:
        advice = (
            " If that row is empty, as inside an obstacle, and b is zero there, build M from a "
            "copy of A with ones on the diagonal of such rows, and solve with A itself. For the "
            "diagonal d of A, that is jacobi(jnp.where(d == 0, 1, d))."
        )
    elif np.isfinite(value) and method not in ("fsai", "with_values"):
        advice = " For bicgstab, pass definite=False."
    needed = "a positive definite A" if definite else "a finite diagonal without zeros"
    raise ValueError(f"{method} needs {needed}, but diagonal entry {place} is {value:g}.{advice}")


def zero_if_any_unusable(divisors: Vector, factors: Vector, definite: bool = True) -> Vector:
    """`factors`, or zeros if a divisor is zero or, if `definite`, negative.

    Traced values cannot raise an error, but a zero M makes a solver report `BAD_PRECONDITIONER`.
    """
    flags = (jnp.any(x <= 0 if definite else x == 0) for x in jax.tree.leaves(divisors))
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
    """A preconditioner for a matrix. `_apply` takes one vector; a call takes columns too."""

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
