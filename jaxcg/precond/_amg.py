"""`jaxcg.precond.amg`."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxcg.core.dtypes import cast
from jaxcg.core.records import record, static
from jaxcg.core.sharding import axes_of, vary, varying_axes
from jaxcg.frontend import checks
from jaxcg.frontend.checks import needs_extra
from jaxcg.operators.layouts import Diagonals
from jaxcg.operators.sparse import SparseMatrix, sparse
from jaxcg.precond import _common
from jaxcg.precond._common import MatrixPreconditioner

_COARSEST = 200  # Below this a dense inverse is cheaper than more levels.
_MOST_DENSE = 1500
_SWEEPS = 2
# Reciprocal roots of the Chebyshev polynomial of the fourth kind, which damps all of (0, 1].
_WEIGHTS = [math.sin(math.pi * (j + 1) / (2 * _SWEEPS + 1)) ** -2 for j in range(_SWEEPS)]
_SETTINGS = {"max_coarse": _COARSEST, "max_levels": 30, "presmoother": None, "postsmoother": None}

Transfers = list[tuple[Any, Any]]  # The restriction and the prolongation of each level.


class Level(NamedTuple):
    matrix: SparseMatrix
    relaxation: Array  # A diagonal that brings the eigenvalues of `matrix` into (0, 1].
    restriction: SparseMatrix | None  # None on a last level that is too large to invert.
    prolongation: SparseMatrix | None


@record
class Multigrid(MatrixPreconditioner):
    """One symmetric V-cycle."""

    weights: ClassVar[list[float]] = _WEIGHTS  # Of the sweeps that smooth.

    levels: tuple[Level, ...]
    coarse_inverse: Array | None
    size: int = static()
    dtype: np.dtype = static()

    def _apply(self, v: Array) -> Array:
        return self._cycle(v)

    def _cycle(self, v: Array, depth: int = 0) -> Array:
        if depth == len(self.levels):
            return jnp.dot(cast(self.coarse_inverse, v.dtype), v, precision="highest")
        A, relaxation, restriction, prolongation = self.levels[depth]
        relaxation = cast(relaxation, v.dtype)

        def smooth(x: Array, weights: list[float]) -> Array:
            for weight in weights:
                x = x + weight * relaxation * (v - _product(A, x))
            return x

        x = smooth(self.weights[0] * relaxation * v, self.weights[1:])
        if restriction is not None and prolongation is not None:
            coarse = self._cycle(_product(restriction, v - _product(A, x)), depth + 1)
            x = x + _product(prolongation, coarse)
        return smooth(x, self.weights[::-1])


@record
class UnsymmetricMultigrid(Multigrid):
    """It smooths by plain sweeps, since Chebyshev's would amplify complex eigenvalues."""

    weights: ClassVar[list[float]] = [1.0] * _SWEEPS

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

    def _transposed(self) -> Multigrid:
        def transposed(x: Any) -> Any:
            return None if x is None else x.T

        levels = tuple(Level(A.T, D, transposed(P), transposed(R)) for A, D, R, P in self.levels)
        return type(self)(levels, transposed(self.coarse_inverse), self.size, self.dtype)


def _product(matrix: SparseMatrix, v: Array) -> Array:
    """`matrix @ v`, kept apart from what computes v.

    XLA would otherwise recompute v for each entry that gathers from it. It fuses across a
    plain barrier, but not across a branch whose outcome the barrier hides.
    """
    if isinstance(matrix._layout, Diagonals):
        return matrix @ v

    def never() -> Array:
        return vary(jnp.zeros(matrix.shape[0], v.dtype), varying_axes(v))

    return lax.cond(lax.optimization_barrier(np.True_), lambda: matrix @ v, never)


def amg(A: Any, *, definite: bool = True) -> Multigrid:
    """Algebraic multigrid: PyAMG builds the levels on the host, and the V-cycle runs in JAX.

    It coarsens classically where A is like a Laplacian, and by smoothed aggregation
    otherwise. It needs the extra `jaxcg[amg]`.

    Args:
        A: A concrete Hermitian matrix; or, for other choices such as the rigid-body modes
            of elasticity, a hierarchy from PyAMG, of which the prolongations are used.
        definite: False is for `bicgstab`: A may be unsymmetric or of any sign, with no zero on
            its diagonal. The restrictions of a hierarchy are then used too.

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
    matrix = scipy.sparse.csr_array((values, (rows, columns)), A.shape)
    matrix.eliminate_zeros()
    diagonal = matrix.diagonal().real if definite else matrix.diagonal()
    _common.refuse_bad_diagonal(diagonal, "amg", definite)
    near_one = matrix / 2.0 ** np.frexp(abs(diagonal).max())[1]
    if definite:
        hierarchy = _coarsen(pyamg, near_one) if hierarchy is None else hierarchy
        transfers = [(P.conj().T, P) for _, P in _transfers(hierarchy)]
    elif hierarchy is None:
        transfers = _unsymmetric_transfers(pyamg, near_one)
    else:
        transfers = _transfers(hierarchy)
    with jax.ensure_compile_time_eval():
        return _pack(matrix, transfers, _common.stored_dtype(A), definite)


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


def _coarsen(pyamg: Any, matrix: scipy.sparse.csr_array, symmetry: str = "hermitian") -> Any:
    if not np.iscomplexobj(matrix):
        # Classical interpolation assumes negative couplings, and that constants are smooth.
        attracting = (matrix.data > 0).sum() == matrix.shape[0]
        if attracting and (matrix.sum(axis=1) >= -1e-3 * matrix.diagonal()).all():
            return pyamg.ruge_stuben_solver(matrix, **_SETTINGS)
    # Local weights need no random estimate of a spectral radius, so the result repeats.
    smooth = ("jacobi", {"weighting": "local"})
    return pyamg.smoothed_aggregation_solver(matrix, symmetry=symmetry, smooth=smooth, **_SETTINGS)


def _pack(matrix: Any, transfers: Transfers, dtype: np.dtype, definite: bool) -> Multigrid:
    def packed(matrix: Any) -> SparseMatrix:
        return sparse(scipy.sparse.csr_array(matrix).astype(dtype))

    size, levels = matrix.shape[0], []
    kind = Multigrid if definite else UnsymmetricMultigrid
    for R, P in transfers:
        if not P.count_nonzero():
            break
        relaxation = _relaxation(matrix, dtype, definite)
        levels.append(Level(packed(matrix), relaxation, packed(R), packed(P)))
        matrix = scipy.sparse.csr_array(R @ matrix @ P)
    if matrix.shape[0] > _MOST_DENSE:  # Coarsening stalled, as it does where couplings are weak.
        levels.append(Level(packed(matrix), _relaxation(matrix, dtype, definite), None, None))
        return kind(tuple(levels), None, size, dtype)
    invert = _dense_inverse if definite else _unsymmetric_inverse
    return kind(tuple(levels), invert(matrix, dtype), size, dtype)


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
