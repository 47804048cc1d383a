"""`jaxcg.sparse`: a sparse matrix packed once for fast products."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO, BCSR
from jax.sharding import NamedSharding
from jax.typing import ArrayLike

from jaxcg.core.dtypes import cast, common_dtype, working_dtype
from jaxcg.core.records import record, static
from jaxcg.core.sharding import compiler_sharded, on_mesh_of, replicated
from jaxcg.frontend import checks
from jaxcg.operators import layouts, sharded
from jaxcg.operators.layouts import Blocks, Diagonals, Layout, Paired, Scattered, Slots
from jaxcg.operators.sharded import Sharded


@record
class SparseMatrix:
    """A packed sparse matrix and a pytree. Make one with `jaxcg.sparse`."""

    _blocks: Blocks
    _layout: Layout | Sharded
    _places: Array  # Where in the blocks each of the user's values is, in the user's order.
    shape: tuple[int, int] = static()

    def __post_init__(self) -> None:
        if isinstance(self._layout, Slots):
            blocks = tuple(layouts.placeholder_if_empty(x, 2) for x in self._blocks)
            object.__setattr__(self, "_blocks", blocks)
        object.__setattr__(self, "_places", layouts.placeholder_if_empty(self._places, 1))

    @property
    def _entry_places(self) -> Any:
        """`_places`, with an empty array for its placeholder."""
        return self._places if self._places.ndim else np.zeros(0, np.int32)

    @property
    def dtype(self) -> np.dtype:
        return self._blocks[0].dtype

    @property
    def values(self) -> Array:
        """The stored values, in the order in which they were given."""
        if isinstance(self._layout, Sharded):
            return self._layout.read_values(self._blocks, self._places)
        return layouts.read_places(self._blocks, self._entry_places)

    @property
    def T(self) -> "SparseMatrix":
        """The transpose, with the same `values`. Take it outside a function that a solver calls.

        Concrete indices are packed again, once. Traced ones give a slower product, unless the
        matrix is banded or was made by `sparse(matrix, transpose=True)`.
        """
        layout, places, shape = self._layout, self._places, self.shape[::-1]
        if isinstance(layout, Sharded):
            layout = dataclasses.replace(layout, is_transposed=not layout.is_transposed)
            return SparseMatrix(self._blocks, layout, places, shape)
        if isinstance(layout, Diagonals):
            return SparseMatrix(*layout.transposed(self._blocks, places), shape)
        if isinstance(layout, Scattered):
            return SparseMatrix(self._blocks, layout.slots, places, shape)
        if isinstance(layout, Slots):
            if not (places.ndim and is_on_host((layout, places))):
                return SparseMatrix(self._blocks, Scattered(layout), places, shape)
            if layout not in _transposes:
                rows, columns = _coordinates(self, np)
                _transposes[layout] = _pack_pattern(columns, rows, shape)
            layout = Paired(layout, *_transposes[layout])
        values = layouts.read_places(self._blocks, places, xp=np if is_on_host(self) else jnp)
        swapped = Paired(layout.other, layout.own, places)
        return _from_values(swapped, layout.other_places, shape, values)

    def with_values(self, values: ArrayLike) -> "SparseMatrix":
        """The same pattern with other values, which may be traced, in the order of `values`."""
        values = checks.as_inexact(values, "values")
        layout, places = self._layout, self._entry_places
        count = layout.value_count if isinstance(layout, Sharded) else len(places)
        if values.shape != (count,):
            raise ValueError(
                f"values must have shape {(count,)}, one for each stored entry; "
                f"got {values.shape}. Use vmap for a batch."
            )
        if isinstance(layout, Sharded):
            return dataclasses.replace(self, _blocks=layout.fill_blocks(places, values))
        blocks = layouts.fill_blocks(layout, places, replicated(values))
        return dataclasses.replace(self, _blocks=blocks)

    def __matmul__(self, v: ArrayLike) -> Array:
        v = checks.as_inexact(v, "the vector")
        if v.ndim not in (1, 2) or v.shape[0] != self.shape[1]:
            raise ValueError(
                f"A sparse matrix of shape {self.shape} cannot multiply shape {v.shape}; "
                f"expected ({self.shape[1]},) or ({self.shape[1]}, k)."
            )
        return _multiply(self, v)

    def __getstate__(self) -> dict[str, Any]:
        # A sharded layout refuses to be pickled. It goes first, before any array is gathered.
        return {"_layout": self._layout} | vars(self) if is_sharded(self) else vars(self)

    def __repr__(self) -> str:
        return f"SparseMatrix(shape={self.shape}, layout={type(self._layout).__name__})"


# A cache of the layout and places of each transpose that has been packed.
_transposes: weakref.WeakKeyDictionary[Slots, Any] = weakref.WeakKeyDictionary()


def sparse(
    matrix: Any, *, transpose: bool = False, sharding: NamedSharding | None = None
) -> SparseMatrix:
    """Packs a SciPy sparse matrix, a BCOO or a BCSR in the layout that suits its pattern.

    The indices must be concrete; the values may be traced. Duplicates add up. The result
    supports `A @ v`, passes through `jit` as an argument, and takes new values, in the
    order of `matrix.data`, through `with_values`. With `transpose` it also holds the pattern
    of its transpose, so that `A.T` and `cgls` stay fast where it is an argument of `jit`.

    `sharding` is the `NamedSharding` of the vectors. Each device then stores its own rows, and
    in a product receives only the entries of the vector that they need. Every process must pass
    the same matrix, and the number of devices must divide its shape.

    >>> import jax.numpy as jnp, scipy.sparse, jaxcg
    >>> A = jaxcg.sparse(scipy.sparse.csr_array([[4.0, 1.0], [0.0, 3.0]]))
    >>> (A.with_values(2 * A.values) @ jnp.ones(2)).tolist()
    [10.0, 6.0]
    """
    checks.check_choice(transpose, "transpose", (False, True))
    if transpose and (sharding is not None or is_sharded(matrix)):
        raise ValueError(
            "A sharded matrix cannot be packed with transpose=True. Its `.T` works without that; "
            "for the fastest transposed product, pack `matrix.T` as well."
        )
    if transpose:
        return sparse(matrix).T.T
    if sharding is not None and has_entries(matrix):
        sharding = sharded.as_row_sharding(sharding, tuple(map(int, matrix.shape)))
    if isinstance(matrix, SparseMatrix) and sharding in (None, _sharding_of(matrix)):
        return matrix
    rows, columns, values = entries(matrix)
    if checks.is_traced((rows, columns)):
        raise ValueError(
            "jaxcg.sparse needs concrete indices. Pack the matrix outside jit or vmap and "
            "pass the result in; `with_values` takes traced values."
        )
    shape = (int(matrix.shape[0]), int(matrix.shape[1]))
    if sharding is None:
        return _from_values(*_pack_pattern(rows, columns, shape), shape, values)
    host_values = np.asarray(values) if is_on_host(values) else None
    packed = SparseMatrix(*sharded.pack(rows, columns, host_values, shape, sharding), shape)
    return packed.with_values(values) if host_values is None else packed


def _pack_pattern(rows: Any, columns: Any, shape: tuple[int, int]) -> tuple[Layout, Array]:
    """The layout for these coordinates, and the place of each entry."""
    rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
    inside = (rows < shape[0]) & (columns < shape[1])  # JAX pads with indices past the end.
    layout, places = layouts.packer(rows[inside], columns[inside], shape)(0)
    return _to_device((layout, layouts.int32_places(layout, len(rows), inside, places)))


def _from_values(layout: Layout, places: Array, shape: Any, values: Any) -> SparseMatrix:
    """A matrix of this pattern. It is concrete if all the arguments are, even inside `jit`."""
    if not is_on_host((layout, places, values)):
        return SparseMatrix((), layout, places, shape).with_values(values)
    blocks = layouts.fill_blocks_on_host(layout, places, values)
    return SparseMatrix(_to_device(blocks), layout, places, shape)


def _to_device(arrays: Any) -> Any:
    with jax.ensure_compile_time_eval():
        return jax.tree.map(jnp.asarray, arrays)


def is_on_host(arrays: Any) -> bool:
    """Whether NumPy can read all these arrays: none is traced, or held by another process."""
    leaves = jax.tree.leaves(arrays)
    return not checks.is_traced(leaves) and all(
        getattr(x, "is_fully_addressable", True) for x in leaves
    )


def _coordinates(matrix: SparseMatrix, xp: Any) -> tuple[Array, Array]:
    """The row and the column of each value. Padding has indices past the end."""
    assert not isinstance(matrix._layout, Sharded)
    places, past_end = matrix._entry_places, max(matrix.shape)
    rows, columns = matrix._layout.coordinates(xp)
    read = functools.partial(layouts.read_places, places=places, missing=past_end, xp=xp)
    return read(rows), read(columns)


def has_entries(matrix: Any) -> bool:
    """Whether `entries` accepts this matrix."""
    return is_sparse(matrix) or (isinstance(matrix, BCOO) and matrix.ndim == 2)


def is_sparse(matrix: Any) -> bool:
    """Whether we multiply by this matrix from its entries. A batched BCOO is faster by itself."""
    if isinstance(matrix, BCOO | BCSR):
        return matrix.ndim == 2 and (matrix.n_batch == 0 or matrix.n_dense > 0)
    return isinstance(matrix, SparseMatrix) or (scipy.sparse.issparse(matrix) and matrix.ndim == 2)


def is_sharded(matrix: Any) -> bool:
    return isinstance(matrix, SparseMatrix) and isinstance(matrix._layout, Sharded)


def split_for(matrix: Any, v: Any) -> Any:
    """A solver's vector v, split as `matrix` needs it if that is sharded over explicit axes."""
    if not (is_sharded(matrix) and matrix._layout.is_explicit):
        return v
    return on_mesh_of(matrix, v, matrix._layout.vector_spec(v))


def _sharding_of(matrix: SparseMatrix) -> NamedSharding | None:
    return matrix._layout.sharding if isinstance(matrix._layout, Sharded) else None


def is_packable(matrix: Any) -> bool:
    """Whether this is a sparse matrix that is packed already, or has concrete indices."""
    if isinstance(matrix, BCOO | BCSR):
        indices = (matrix.indices, getattr(matrix, "indptr", None))
        return is_sparse(matrix) and not checks.is_traced(indices)
    return is_sparse(matrix)


def entries(matrix: Any) -> tuple[Any, Any, Any]:
    """Rows, columns and values in stored order. Padding has indices past the end."""
    if not has_entries(matrix):
        raise TypeError(
            "matrix must be a two-dimensional SciPy sparse matrix, BCOO or BCSR; "
            f"got {type(matrix).__name__} of shape {getattr(matrix, 'shape', None)}."
        )
    if is_sharded(matrix):
        raise TypeError(
            "This needs all the entries of a sparse matrix in one place, but the matrix is "
            "sharded. Pass the matrix that it was made from. Of the preconditioners, jacobi and "
            "nystrom accept a sharded matrix."
        )
    if isinstance(matrix, SparseMatrix):
        return *_coordinates(matrix, jnp), matrix.values
    xp: Any = np if is_packable(matrix) else jnp
    if isinstance(matrix, BCOO) and matrix.n_sparse < 2:
        xp = np if is_on_host(matrix.indices) else jnp
        rows, columns, values = _entries_of_blocks(matrix, xp)
    elif isinstance(matrix, BCOO):
        (rows, columns), values = xp.asarray(matrix.indices).T, matrix.data
    elif isinstance(matrix, BCSR):
        stored = xp.arange(matrix.nse, dtype=matrix.indptr.dtype)
        rows = xp.searchsorted(xp.asarray(matrix.indptr), stored, side="right") - 1
        columns, values = xp.asarray(matrix.indices), matrix.data
    else:
        coo = matrix.tocoo(copy=True)
        rows, columns, values = coo.row, coo.col, coo.data
    if xp is np and rows.size:
        padded = isinstance(matrix, BCOO | BCSR)
        past_end = rows.max() >= matrix.shape[0] or columns.max() >= matrix.shape[1]
        if min(rows.min(), columns.min()) < 0 or (past_end and not padded):
            raise ValueError(f"matrix has an index outside its shape {matrix.shape}.")
    return rows, columns, values


def _entries_of_blocks(matrix: BCOO, xp: Any) -> tuple[Any, Any, Any]:
    """The entries of a BCOO with batch or dense axes, along which every position is stored."""
    batch, dense = matrix.n_batch, matrix.n_dense
    shape = (*matrix.shape[:batch], matrix.nse, *matrix.shape[2 - dense :])
    positions, indices = np.indices(shape, np.int32, sparse=True), xp.asarray(matrix.indices)
    stored = [indices[..., axis][(..., *[None] * dense)] for axis in range(matrix.n_sparse)]
    coordinates = *positions[:batch], *stored, *positions[batch + 1 :]
    rows, columns = (xp.broadcast_to(x, shape).ravel() for x in coordinates)
    values = (np if is_on_host(matrix.data) else jnp).broadcast_to(matrix.data, shape)
    return rows, columns, values.ravel()


@jax.jit
def _multiply(matrix: SparseMatrix, v: Array) -> Array:
    layout, rows, dtype = matrix._layout, matrix.shape[0], common_dtype(matrix.dtype, v.dtype)
    widen = functools.partial(jax.tree.map, lambda x: cast(x, working_dtype(dtype)))
    if isinstance(layout, Sharded):
        return cast(layout.multiply(widen(matrix._blocks), matrix._places, widen(v)), dtype)
    if v.ndim == 2:
        return jax.vmap(_multiply, (None, 1), 1)(matrix, v)
    blocks = layouts.without_padding_derivative(layout, matrix._entry_places, matrix._blocks)
    blocks, v = widen((blocks, v))
    multiply = with_free_sharding(functools.partial(type(layout).multiply, rows=rows), v, rows)
    return cast(multiply(layout, blocks, v), dtype)


def with_free_sharding(product: Callable[..., Array], v: Array, rows: int) -> Callable[..., Array]:
    """`product`, with its gathers sharded by the compiler if the mesh has explicit axes."""
    spec = jax.typeof(v).sharding.spec if rows == len(v) else jax.sharding.PartitionSpec()
    return functools.partial(compiler_sharded, product, spec)
