"""The factorised sparse approximate inverse (FSAI) preconditioner."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse import csr_array

from jaxcg._xla import lapack
from jaxcg.core.records import record, static
from jaxcg.frontend import checks
from jaxcg.operators.sparse import SparseMatrix, sparse
from jaxcg.precond import _common
from jaxcg.precond._common import MatrixPreconditioner

# The rows of G are padded to these lengths and solved in batches. No row is longer than the last.
_WIDTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_BATCH_ENTRIES = 2**22
_DROP_TOLERANCE = 0.02  # Relative to the row's diagonal entry, once A has a unit diagonal.


@record
class Fsai(MatrixPreconditioner):
    """Multiplies by G^H G."""

    factor: SparseMatrix
    adjoint: SparseMatrix
    size: int = static()
    dtype: np.dtype = static()

    def _apply(self, v: Array) -> Array:
        return self.adjoint @ (self.factor @ v)


def fsai(A: Any, *, power: int = 1) -> Fsai:
    """A factored sparse approximate inverse G^H G, applied by two sparse products.

    G is lower triangular, and G A G^H is near the identity. If row i of G has the pattern J, it
    is y^H / sqrt(y_i), where A[J, J] y = e_i (Kolotilina and Yeremin, "Factorized sparse
    approximate inverse preconditionings I", 1993). The pattern of A must be concrete. If a row
    shows that A is not positive definite, that raises an error, or if the values are traced
    makes the solve report `BAD_PRECONDITIONER`.

    Args:
        A: A sparse or dense Hermitian matrix.
        power: G has the pattern of this power of A, up to 64 entries in a row.

    >>> import jax.numpy as jnp, scipy.sparse, jaxcg
    >>> A = scipy.sparse.csr_array([[4.0, 1.0], [1.0, 3.0]])
    >>> int(jaxcg.cg(A, jnp.ones(2), M=jaxcg.precond.fsai(A))[1].iterations)
    1
    """
    power = checks.as_count(power, "power", 1)
    rows, columns, values = _common.host_entries(A, "fsai")
    size, traced = A.shape[0], checks.is_traced(values)
    places, values = _index_entries(rows, columns, values, size)
    diagonal = values[places.diagonal()].real
    _common.refuse_bad_diagonal(diagonal, "fsai")

    # A is scaled to a unit diagonal, so that entries can be compared. Traced values cannot be,
    # and then those nearest to the diagonal count as the strongest.
    root = diagonal**-0.5
    stored = places.tocoo()
    weights = (root[stored.row] * root[stored.col]).astype(values.dtype)
    values = (jnp if traced else np).pad(values[1:] * weights, (1, 0))
    strength = 1 / (1.0 + abs(stored.row - stored.col)) if traced else abs(values[1:])
    pattern = _choose_pattern(csr_array((strength, stored.coords), stored.shape), power)
    factor, pivots = _solve_rows(pattern, places, values)
    if bad := _common.first_invalid(pivots, lambda x: x > 0):
        raise _pivot_error(*bad)
    if not traced:
        # Small entries cost as much as large ones, so drop them and solve the rows again.
        last = np.repeat(factor[pattern.indptr[1:] - 1].real, np.diff(pattern.indptr))
        pattern.data = 1.0 * (abs(factor) >= _DROP_TOLERANCE * last)
        if not pattern.data.all():
            pattern.eliminate_zeros()
            factor, pivots = _solve_rows(pattern, places, values)

    dtype = _common.stored_dtype(A)
    factor = (factor * root[pattern.indices].astype(factor.dtype)).astype(dtype)
    lower = pattern.tocoo()
    if not traced:
        lower.data = factor
        return Fsai(sparse(lower), sparse(lower.conj().T), size, dtype)
    factor = _common.zero_if_any_unusable((diagonal, pivots), factor)
    packed = sparse(lower).with_values(factor), sparse(lower.T).with_values(factor.conj())
    return Fsai(*packed, size, dtype)


def _pivot_error(row: str, pivot: float) -> ValueError:
    return ValueError(f"fsai needs a positive definite A, but the pivot of row {row} is {pivot:g}.")


def _index_entries(rows: Any, columns: Any, values: Any, size: int) -> tuple[csr_array, Any]:
    """A matrix `places` and an array `sums` such that A[i, j] is `sums[places[i, j]]`."""
    keys, merged = np.unique(rows.astype(np.int64) * size + columns, return_inverse=True)
    places = csr_array((np.arange(1, len(keys) + 1), np.divmod(keys, size)), (size, size))
    if checks.is_traced(values):
        return places, jax.ops.segment_sum(values, merged + 1, len(keys) + 1)
    sums = np.zeros(len(keys) + 1, values.dtype)
    np.add.at(sums, merged + 1, values)
    return places, sums


def _choose_pattern(strength: csr_array, power: int) -> csr_array:
    """The pattern of G: the strongest entries of A^power below the diagonal, and the diagonal."""
    strength.eliminate_zeros()
    reach = strength
    for _ in range(power - 1):
        # The rows are trimmed first, since one dense row would make the whole product dense.
        reach = _strongest(reach, 2 * _WIDTHS[-1]) @ _strongest(strength, 2 * _WIDTHS[-1]) + reach
    below = _strongest(csr_array(scipy.sparse.tril(reach, -1)), _WIDTHS[-1] - 1)
    pattern = csr_array(below + scipy.sparse.eye_array(strength.shape[0]))
    pattern.sort_indices()
    return pattern


def _strongest(strength: csr_array, limit: int) -> csr_array:
    """The `limit` largest entries of each row."""
    lengths = np.diff(strength.indptr)
    if lengths.max() <= limit:
        return strength
    rows = np.repeat(np.arange(len(lengths)), lengths)
    order = np.lexsort((-strength.data, rows))
    kept = order[np.arange(len(rows)) - strength.indptr[rows] < limit]
    return csr_array((strength.data[kept], (rows[kept], strength.indices[kept])), strength.shape)


def _solve_rows(pattern: csr_array, places: csr_array, values: Any) -> tuple[Any, Any]:
    """The entries of G in the order of `pattern`, and the pivot of each row."""
    xp: Any = jnp if checks.is_traced(values) else np
    solve: Any = lapack.solve if checks.is_traced(values) else np.linalg.solve
    lengths = np.diff(pattern.indptr)
    widths = np.take(_WIDTHS, np.searchsorted(_WIDTHS, lengths))
    solutions, positions = [], []
    for width in np.unique(widths).tolist():
        members = np.flatnonzero(widths == width)
        for rows in np.array_split(members, -(-len(members) * width**2 // _BATCH_ENTRIES)):
            position = pattern.indptr[rows + 1, None] + np.arange(-width, 0)  # Padded in front.
            used = position >= pattern.indptr[rows, None]
            columns = pattern.indices[np.where(used, position, 0)]
            pairs = used[:, :, None] & used[:, None, :]
            i, j = np.broadcast_arrays(columns[:, :, None], columns[:, None, :])
            index = np.zeros(pairs.shape, np.int32)
            index[pairs] = places[i[pairs], j[pairs]]
            identity = np.eye(width, dtype=values.dtype)[None]
            systems = xp.where(pairs, values[index], identity)
            last = np.broadcast_to(identity[..., -1:], (len(rows), width, 1))
            try:
                solutions.append(solve(systems, last).ravel()[np.flatnonzero(used)])
            except np.linalg.LinAlgError:
                row = rows[np.argmin(abs(np.linalg.det(systems)))]
                raise _pivot_error(f"[{row}]", 0) from None
            positions.append(position[used])
    solved = xp.concatenate(solutions)[np.argsort(np.concatenate(positions))]
    diagonal = solved[pattern.indptr[1:] - 1].real
    with np.errstate(all="ignore"):  # The caller reports bad pivots.
        pivots = xp.where(xp.isfinite(diagonal), 1 / diagonal, 0)
        roots = xp.sqrt(pivots)[np.repeat(np.arange(len(lengths)), lengths)]
        return solved.conj() * roots.astype(solved.dtype), pivots
