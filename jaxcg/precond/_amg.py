"""`jaxcg.precond.amg`."""

import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._jax.loops import while_loop
from jaxcg._xla.barriers import unfused
from jaxcg.core.dtypes import cast, is_complex
from jaxcg.core.records import record, static
from jaxcg.core.sharding import axes_of, replicated, vary, varying_axes
from jaxcg.frontend import checks
from jaxcg.frontend.checks import needs_extra
from jaxcg.operators.layouts import Diagonals
from jaxcg.operators.sparse import SparseMatrix, entries, has_entries, is_on_host, sparse
from jaxcg.precond import _common
from jaxcg.precond._common import MatrixPreconditioner
from jaxcg.precond._cycle import chebyshev, dense_inverse, v_cycle

_COARSEST = 200  # Below this a dense inverse is cheaper than more levels.
_MOST_DENSE = 1500
_SWEEPS = 2
_PROBES_AT_ONCE = 8  # They share the reading of a matrix, and each gather fetches a cache line.
_LONGEST_COLOURED_ROW = 400  # With longer rows, each column is a colour of its own.
_SETTINGS = {"max_coarse": _COARSEST, "max_levels": 30, "presmoother": None, "postsmoother": None}
_TOO_OLD = "M was stored by a release without with_values. Build it again."

Transfers = list[tuple[Any, Any]]  # The restriction and the prolongation of each level.


class Level(NamedTuple):
    matrix: SparseMatrix
    relaxation: Array  # A diagonal that brings the eigenvalues of `matrix` into (0, 1].
    restriction: SparseMatrix | None  # None on a last level that is too large to invert.
    prolongation: SparseMatrix | None

    @property
    def sweeps(self) -> int:
        return _SWEEPS

    def residual(self, x: Array, v: Array) -> Array:
        return v - _product(self.matrix, x)

    def correction(self, residual: Array, coarse_solve: Callable[[Array], Array]) -> Array:
        if self.restriction is None or self.prolongation is None:
            return jnp.zeros_like(residual)
        return _product(self.prolongation, coarse_solve(_product(self.restriction, residual)))

    def galerkin(self, columns: Array) -> Array:
        """The product of the next coarser matrix with these columns."""
        for matrix in (self.prolongation, self.matrix, self.restriction):
            columns = _product(matrix, columns)
        return columns


@dataclasses.dataclass(frozen=True, eq=False)
class ValueOrder:
    """For each of the user's values, the entry of the finest matrix to which it is added.

    It is static, so that checkpoints keep their leaves. A missing one equals any other, so that an
    M which was stored without one still has the pytree structure of a new M.
    """

    entries: Any = None  # Indices into the sorted entries, or into the flattened dense matrix.

    @functools.cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(np.asarray(self.entries, np.int32).tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ValueOrder):
            return NotImplemented
        return self.entries is None or other.entries is None or self._digest == other._digest

    def __hash__(self) -> int:
        return 0


@record
class Multigrid(MatrixPreconditioner):
    """One symmetric V-cycle.

    Each coarse matrix lists its entries colour by colour, which is all that `with_values` needs
    to compute it again; see `_by_colour`.
    """

    levels: tuple[Level, ...]
    coarse_inverse: Array | None
    size: int = static()
    dtype: np.dtype = static()
    order: ValueOrder = static(default=ValueOrder())

    def _apply(self, v: Array) -> Array:
        return v_cycle(self.levels, self.coarse_inverse, chebyshev, v)

    def with_values(self, values: ArrayLike) -> "Multigrid":
        """The same coarsening, with every level computed from new values of A.

        It works under `jit`, `vmap` and `grad`. A diagonal entry that is not positive raises an
        error. Where the values are traced, the solve reports `BAD_PRECONDITIONER` instead.

        Args:
            values: One for each stored entry, in the order of `jaxcg.sparse(A).values`. Duplicates
                add up. If M came from a PyAMG hierarchy, A is the matrix of its first level.
        """
        values = _common.as_constant(values, "values")
        if is_complex(values) and not np.issubdtype(self.dtype, np.complexfloating):
            raise TypeError("values are complex, but M was built from a real matrix.")
        if self.order.entries is None:
            raise ValueError(_TOO_OLD)
        if values.shape != (len(self.order.entries),):
            raise ValueError(
                f"values must have shape ({len(self.order.entries)},), one for each stored entry; "
                f"got {values.shape}. Use vmap for a batch."
            )
        M, diagonal, coloured = _refreshed(self, replicated(cast(values, self.dtype)))
        _common.refuse_bad_diagonal(diagonal, "with_values")
        if is_on_host(coloured) and not coloured:
            raise ValueError(_TOO_OLD)
        return M


@record
class UnsymmetricMultigrid(Multigrid):
    """It smooths by plain sweeps, since Chebyshev's would amplify complex eigenvalues."""

    def with_values(self, values: ArrayLike) -> Multigrid:
        raise TypeError(
            "with_values needs a positive definite A. With definite=False the coarsening follows "
            "the signs and the flow of the old values, so build amg again."
        )

    def _cycle(self, v: Array) -> Array:
        return v_cycle(self.levels, self.coarse_inverse, lambda sweep: (0, 1), v)

    def _apply(self, v: Array) -> Array:
        """Its transpose is the cycle of the transposed matrices.

        JAX's own takes a scatter for each slot of each product, and far longer to compile.
        """
        if axes_of((self, v)):  # `custom_linear_solve` cannot mix shared and varying operands.
            return self._cycle(v)
        return lax.custom_linear_solve(
            lambda x: x,  # It serves only for derivatives in the levels, which are constants.
            v,
            solve=lambda _, v: self._cycle(v),
            transpose_solve=lambda _, v: self._transposed()._cycle(v),
        )

    def _transposed(self) -> "UnsymmetricMultigrid":
        def transposed(x: Any) -> Any:
            return None if x is None else x.T

        levels = tuple(Level(A.T, D, transposed(P), transposed(R)) for A, D, R, P in self.levels)
        return type(self)(levels, transposed(self.coarse_inverse), self.size, self.dtype)


def _product(matrix: Any, v: Array) -> Array:
    """`matrix @ v`, without computing v again for each entry that gathers from it."""
    if isinstance(matrix._layout, Diagonals):
        return matrix @ v

    def never() -> Array:
        return vary(jnp.zeros((matrix.shape[0], *v.shape[1:]), v.dtype), varying_axes(v))

    return unfused(lambda: matrix @ v, never)


@jax.jit
def _refreshed(M: Multigrid, values: Array) -> tuple[Multigrid, Array, Array]:
    """M for these values, the diagonal of A, and whether the coarse matrices are coloured."""
    count = len(M.levels[0].matrix.values) if M.levels else M.size**2
    if not np.array_equal(M.order.entries, np.arange(count)):
        values = jax.ops.segment_sum(values, np.asarray(M.order.entries, np.int32), count)
    levels, diagonals, coloured = [], [], jnp.asarray(True)
    for level, coarser in itertools.zip_longest(M.levels, M.levels[1:]):
        matrix = level.matrix.with_values(values)
        rows, columns, _ = entries(level.matrix)
        on_diagonal = jnp.where(rows == columns, values.real, 0)
        diagonals.append(jax.ops.segment_sum(on_diagonal, rows, matrix.shape[0]))
        root = lax.rsqrt(jnp.where(diagonals[-1] > 0, diagonals[-1], jnp.inf))
        sums = _product(jax.tree.map(lambda x: abs(x) if x.dtype == M.dtype else x, matrix), root)
        relaxation = cast(root / jnp.where(sums > 0, sums, 1), M.dtype)  # As in `_relaxation`.
        levels.append(level._replace(matrix=matrix, relaxation=relaxation))
        if coarser is not None:
            values, valid = _coarse_values(levels[-1], coarser.matrix)
            coloured &= valid
    inverse = M.coarse_inverse
    if inverse is not None:
        if levels:
            size = len(inverse)
            identity = jnp.eye(size, size + -size % _PROBES_AT_ONCE, dtype=M.dtype)
            probes = identity.reshape(size, -1, _PROBES_AT_ONCE).swapaxes(0, 1)
            dense = lax.map(levels[-1].galerkin, probes).swapaxes(0, 1).reshape(size, -1)[:, :size]
        else:
            dense = values.reshape(M.size, M.size)
        diagonals.append(dense.diagonal().real)
        inverse = dense_inverse(dense, 1 / jnp.where(diagonals[-1] > 0, diagonals[-1], jnp.inf))

    # Traced values cannot raise an error, but a zero M makes a solver report BAD_PRECONDITIONER.
    factors = [level.relaxation for level in levels], inverse
    relaxations, inverse = _common.zero_if_any_unusable(
        (diagonals[0], cast(coloured, np.int8)), factors
    )
    levels = [level._replace(relaxation=x) for level, x in zip(levels, relaxations, strict=True)]
    M = dataclasses.replace(M, levels=tuple(levels), coarse_inverse=inverse)
    return M, diagonals[0], coloured


def _coarse_values(level: Level, pattern: SparseMatrix) -> tuple[Array, Array]:
    """The values of the next coarser matrix, and whether its entries are listed by colour.

    No row has two columns of one colour. So the product with the sum of all the columns of a
    colour holds each of their entries by itself.
    """
    rows, columns, _ = entries(pattern)
    colours = jnp.cumsum(jnp.diff(rows, prepend=rows[:1] - 1) <= 0, dtype=np.int32)
    column_colours = jnp.full(pattern.shape[1], -1, np.int32).at[columns].set(colours)
    valid = (column_colours[columns] == colours).all()

    def read(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, values = state
        probes = column_colours[:, None] == first + np.arange(_PROBES_AT_ONCE, dtype=np.int32)[None]
        images = level.galerkin(cast(probes, values.dtype))
        found = images.ravel()[rows * _PROBES_AT_ONCE + colours % _PROBES_AT_ONCE]
        return first + _PROBES_AT_ONCE, jnp.where(colours >= first, found, values)

    last, start = jnp.where(valid, colours[-1], -1), jnp.zeros(rows.shape, pattern.dtype)
    return while_loop(lambda state: state[0] <= last, read, (jnp.int32(0), start))[1], valid


def amg(A: Any, *, definite: bool = True, near_nullspace: Any = None) -> Multigrid:
    """Algebraic multigrid: PyAMG builds the levels on the host, and the V-cycle runs in JAX.

    It coarsens classically where A is like a Laplacian, and by smoothed aggregation
    otherwise. It needs the extra `jaxcg[amg]`. For a matrix whose values change, call
    `with_values` on the result, which needs no host.

    Args:
        A: A concrete Hermitian matrix; or, for other choices of coarsening, a hierarchy from
            PyAMG, of which the prolongations are used.
        definite: False is for `bicgstab`: A may be unsymmetric or of any sign, with no zero on
            its diagonal. The restrictions of a hierarchy are then used too.
        near_nullspace: Vectors of little energy that the coarse levels must represent, such as
            the rigid-body modes of elasticity, stacked along a leading axis.

    >>> import jax.numpy as jnp, pyamg, jaxcg
    >>> A = pyamg.gallery.poisson((30, 30), format="csr")
    >>> x, info = jaxcg.cg(A, jnp.ones(900), M=jaxcg.precond.amg(A), rtol=1e-4)
    >>> bool(info.converged), int(info.iterations) < 10
    (True, True)
    """
    checks.check_choice(definite, "definite", (False, True))
    with needs_extra("amg", "pyamg"):
        import pyamg

    hierarchy = A if isinstance(A, pyamg.MultilevelSolver) else None
    A = A if hierarchy is None else hierarchy.levels[0].A
    rows, columns, values = _common.host_entries(A, "amg")
    if checks.is_traced(values):
        raise TypeError(
            "amg is built on the host, so A cannot be traced. Build it outside jit and vmap, "
            "from a matrix like those to be solved, and pass it in."
        )
    stored = scipy.sparse.csr_array((values, (rows, columns)), A.shape)
    matrix = stored.copy()
    matrix.eliminate_zeros()
    diagonal = matrix.diagonal().real if definite else matrix.diagonal()
    _common.refuse_bad_diagonal(diagonal, "amg", definite)
    near_one = matrix / 2.0 ** np.frexp(abs(diagonal).max())[1]
    if near_nullspace is not None and not (definite and hierarchy is None):
        raise ValueError("near_nullspace goes with neither a hierarchy nor definite=False.")
    if definite:
        if hierarchy is None:
            hierarchy = _coarsen(pyamg, near_one, _as_modes(near_nullspace, matrix))
        transfers = [(P.conj().T, P) for _, P in _transfers(hierarchy)]
    elif hierarchy is None:
        transfers = _unsymmetric_transfers(pyamg, near_one)
    else:
        transfers = _transfers(hierarchy)
    with jax.ensure_compile_time_eval():
        dtype = _common.stored_dtype(A)
        if not definite:
            return _pack(matrix, transfers, dtype, False)
        # The zeros stay in the pattern, as other values may take their place.
        given = entries(A)[:2] if has_entries(A) else (rows, columns)
        return _in_order_of(_pack(stored, transfers, dtype, True), *given)


def _as_modes(near_nullspace: Any, matrix: Any) -> np.ndarray | None:
    """The vectors as columns, which is how PyAMG takes them."""
    if near_nullspace is None:
        return None
    if checks.is_traced(near_nullspace):
        raise TypeError("amg is built on the host, so near_nullspace cannot be traced.")
    modes, size = np.asarray(near_nullspace), matrix.shape[0]
    if modes.ndim != 2 or modes.shape[1] != size or not 0 < len(modes) <= size:
        raise ValueError(f"near_nullspace must have shape (k, {size}), got {modes.shape}.")
    if not np.isfinite(modes).all() or not np.can_cast(modes.dtype, matrix.dtype, "same_kind"):
        raise ValueError("near_nullspace must be finite, and real if A is.")
    return np.ascontiguousarray(modes.T, matrix.dtype)


def _transfers(hierarchy: Any) -> Transfers:
    as_csr = scipy.sparse.csr_array
    return [(as_csr(level.R), as_csr(level.P)) for level in hierarchy.levels[:-1]]


def _unsymmetric_transfers(pyamg: Any, matrix: scipy.sparse.csr_array) -> Transfers:
    """PyAMG expects a positive diagonal, so it sees the rows times the signs that give one."""
    signs = scipy.sparse.diags_array(_inverse_signs(matrix))
    turned = scipy.sparse.csr_array(signs @ matrix)
    turned.sort_indices()
    if abs(turned - turned.conj().T).max() <= 1e-6 * abs(turned).max():
        hierarchy = _coarsen(pyamg, turned)
    elif np.iscomplexobj(turned):
        hierarchy = _coarsen(pyamg, turned, symmetry="nonsymmetric")
    else:
        # Approximate ideal restriction follows the flow, also where that dominates diffusion.
        hierarchy = pyamg.air_solver(turned, **_SETTINGS)
    transfers = _transfers(hierarchy)
    return [(R @ signs, P) for R, P in transfers[:1]] + transfers[1:]


def _coarsen(pyamg: Any, matrix: Any, modes: Any = None, symmetry: str = "hermitian") -> Any:
    if modes is None and not np.iscomplexobj(matrix):
        # Classical interpolation assumes negative couplings, and that constants are smooth.
        attracting = (matrix.data > 0).sum() == matrix.shape[0]
        if attracting and (matrix.sum(axis=1) >= -1e-3 * matrix.diagonal()).all():
            return pyamg.ruge_stuben_solver(matrix, **_SETTINGS)
    # Local weights need no random estimate of a spectral radius, so the result repeats.
    smooth = ("jacobi", {"weighting": "local"})
    return pyamg.smoothed_aggregation_solver(
        matrix, modes, symmetry=symmetry, smooth=smooth, **_SETTINGS
    )


def _pack(matrix: Any, transfers: Transfers, dtype: np.dtype, definite: bool) -> Multigrid:
    def packed(matrix: Any) -> SparseMatrix:
        return sparse(scipy.sparse.csr_array(matrix).astype(dtype))

    def level(matrix: Any, R: SparseMatrix | None, P: SparseMatrix | None) -> Level:
        A = sparse(_by_colour(matrix.astype(dtype))) if definite and levels else packed(matrix)
        return Level(A, _relaxation(matrix, dtype, definite), R, P)

    levels: list[Level] = []
    size, kind = matrix.shape[0], Multigrid if definite else UnsymmetricMultigrid
    for R, P in transfers:
        if not P.count_nonzero():
            break
        levels.append(level(matrix, packed(R), packed(P)))
        matrix = _galerkin(R, matrix, P) if definite else scipy.sparse.csr_array(R @ matrix @ P)
    if matrix.shape[0] > _MOST_DENSE:  # Coarsening stalled, as it does where couplings are weak.
        return kind((*levels, level(matrix, None, None)), None, size, dtype)
    invert = _dense_inverse if definite else _unsymmetric_inverse
    return kind(tuple(levels), invert(matrix, dtype), size, dtype)


def _pattern(matrix: Any) -> scipy.sparse.csr_array:
    """True at every stored entry of a CSR matrix, be it zero or not."""
    flags = np.ones(matrix.nnz, bool)
    return scipy.sparse.csr_array((flags, matrix.indices, matrix.indptr), matrix.shape)


def _galerkin(R: Any, matrix: Any, P: Any) -> scipy.sparse.csr_array:
    """R A P, with a stored zero wherever other values of A could give an entry."""
    product = scipy.sparse.csr_array(R @ matrix @ P).tocoo()
    possible = ((R != 0) @ _pattern(matrix) @ (P != 0)).tocoo()
    rows, columns = np.r_[product.row, possible.row], np.r_[product.col, possible.col]
    values = np.r_[product.data, np.zeros(possible.nnz)]
    return scipy.sparse.csr_array((values, (rows, columns)), product.shape)


def _in_order_of(M: Multigrid, rows: Any, columns: Any) -> Multigrid:
    """M, made to take values in the order of these entries, which it has sorted and summed."""
    rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
    # JAX pads with indices past the end. Their index is past the end too, so they are dropped.
    indices = np.where(np.maximum(rows, columns) < M.size, rows * M.size + columns, M.size**2)
    if M.levels:
        indices = np.unique(indices, return_inverse=True)[1]
    return dataclasses.replace(M, order=ValueOrder(indices.astype(np.int32)))


def _by_colour(matrix: scipy.sparse.csr_array) -> scipy.sparse.coo_array:
    """The matrix with its entries sorted by the colour of their column, and then by their row.

    Columns that share a row differ in colour. So the rows increase within a colour, and
    `_coarse_values` finds the colours again from where they do not.
    """
    from pyamg.graph import vertex_coloring

    lengths, colours = np.diff(matrix.indptr).astype(np.int64), np.arange(matrix.shape[1])
    if lengths @ lengths <= _LONGEST_COLOURED_ROW * matrix.nnz:
        colours = vertex_coloring((_pattern(matrix).T @ _pattern(matrix)).tocsr(), "MIS")
    order, coo = np.argsort(colours[matrix.indices], kind="stable"), matrix.tocoo()
    return scipy.sparse.coo_array((coo.data[order], (coo.row[order], coo.col[order])), coo.shape)


def _inverse_signs(matrix: Any) -> np.ndarray:
    """Of the diagonal, with one for a zero."""
    diagonal = np.where(matrix.diagonal() == 0, 1, matrix.diagonal())
    return diagonal.conj() / abs(diagonal)


def _inverse_root(matrix: Any) -> np.ndarray:
    """Of the diagonal. A coarse level may have unused unknowns, which get zero."""
    diagonal = matrix.diagonal().real
    if (diagonal < -1e-8 * diagonal.max()).any():
        raise ValueError("amg needs a positive definite A, but a coarse level of it is not.")
    return np.where(diagonal > 0, diagonal, np.inf) ** -0.5


def _relaxation(matrix: Any, dtype: np.dtype, definite: bool) -> Array:
    """Gershgorin's bound, not an estimate: the cycle is then positive definite for certain."""
    if not definite:
        # Plain sums, which do not depend on the units of the equations.
        sums = abs(matrix).sum(axis=1)
        return jnp.asarray(_inverse_signs(matrix) / np.where(sums > 0, sums, np.inf), dtype)
    root = _inverse_root(matrix)
    sums = abs(matrix) @ root
    return jnp.asarray(root / np.where(sums > 0, sums, 1), dtype)


def _dense_inverse(matrix: Any, dtype: np.dtype) -> Array:
    root = _inverse_root(matrix)
    eigenvalues, vectors = np.linalg.eigh(root[:, None] * matrix.toarray() * root)
    if eigenvalues[0] < -1e-8 * eigenvalues[-1]:
        raise ValueError("amg needs a positive definite A, but its coarsest level is not.")
    # What is singular to rounding is treated as a smoother would treat it.
    regular = eigenvalues > max(np.finfo(dtype).eps, 1e-12) * eigenvalues[-1]
    vectors = root[:, None] * vectors
    return jnp.asarray((vectors / np.where(regular, eigenvalues, 1)) @ vectors.conj().T, dtype)


def _unsymmetric_inverse(matrix: Any, dtype: np.dtype) -> Array:
    def reciprocal(sizes: np.ndarray) -> np.ndarray:
        return 1 / np.where(sizes > 0, sizes, np.inf)

    # Rows and columns are brought to one size, so that only dependence makes a value small.
    rows = reciprocal(abs(matrix).sum(axis=1))
    dense = rows[:, None] * matrix.toarray()
    columns = reciprocal(abs(dense).max(axis=0))
    left, values, right = np.linalg.svd(dense * columns)
    regular = values > max(np.finfo(dtype).eps, 1e-12) * values[0]
    inverse = (right.conj().T / np.where(regular, values, 1)) @ left.conj().T
    return jnp.asarray(columns[:, None] * inverse * rows, dtype)
