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
from jax import Array, lax
from jax.experimental.sparse import BCOO, BCSR
from jax.typing import ArrayLike

from jaxcg.core.dtypes import cast, common_dtype, working_dtype
from jaxcg.core.records import record, static
from jaxcg.frontend import checks
from jaxcg.operators.layouts import (
    Blocks,
    Diagonals,
    Layout,
    Paired,
    Scattered,
    Slots,
    choose_layout,
    joined,
    placeholder_if_empty,
    size_of,
)


@record
class SparseMatrix:
    """A packed sparse matrix and a pytree. Make one with `jaxcg.sparse`."""

    _blocks: Blocks
    _layout: Layout
    _places: Array  # Of the user's values, in the user's order.
    shape: tuple[int, int] = static()

    def __post_init__(self) -> None:
        if isinstance(self._layout, Slots):
            blocks = tuple(placeholder_if_empty(x, 2) for x in self._blocks)
            object.__setattr__(self, "_blocks", blocks)
        object.__setattr__(self, "_places", placeholder_if_empty(self._places, 1))

    @property
    def _stored_places(self) -> Array:
        return self._places if self._places.ndim else jnp.zeros(0, np.int32)

    @property
    def dtype(self) -> np.dtype:
        return self._blocks[0].dtype

    @property
    def values(self) -> Array:
        """The stored values, in the order in which they were given."""
        return _read(joined(self._blocks), self._stored_places)

    @property
    def T(self) -> "SparseMatrix":
        """The transpose, with the same `values`. Take it outside a function that a solver calls.

        Concrete indices are packed again, once. Traced ones give a slower product, unless the
        matrix is banded or was made by `sparse(matrix, transpose=True)`.
        """
        layout, places, shape = self._layout, self._places, self.shape[::-1]
        if isinstance(layout, Diagonals):
            return SparseMatrix(*layout.transposed(self._blocks, places), shape)
        if isinstance(layout, Scattered):
            return SparseMatrix(self._blocks, layout.slots, places, shape)
        if isinstance(layout, Slots):
            if not (places.ndim and _is_on_host((layout, places))):
                return SparseMatrix(self._blocks, Scattered(layout), places, shape)
            if layout not in _transposes:
                _transposes[layout] = _packed_transpose(self)
            layout = Paired(layout, *_transposes[layout])
        empty = SparseMatrix(
            (), Paired(layout.other, layout.own, places), layout.other_places, shape
        )
        return _filled(empty, _on_host(self._blocks, places) if _is_on_host(self) else self.values)

    def with_values(self, values: ArrayLike) -> "SparseMatrix":
        """The same pattern with other values, which may be traced, in that same order."""
        values, places = checks.as_inexact(values, "values"), self._stored_places
        if values.shape != places.shape:
            raise ValueError(
                f"values must have shape {places.shape}, one for each stored entry; "
                f"got {values.shape}. Use vmap for a batch."
            )
        return dataclasses.replace(self, _blocks=_spread(self._layout, places, values))

    def __matmul__(self, v: ArrayLike) -> Array:
        v = checks.as_inexact(v, "the vector")
        if v.ndim not in (1, 2) or v.shape[0] != self.shape[1]:
            raise ValueError(
                f"A sparse matrix of shape {self.shape} cannot multiply shape {v.shape}; "
                f"expected ({self.shape[1]},) or ({self.shape[1]}, k)."
            )
        return _multiply(self, v)

    def __repr__(self) -> str:
        return f"SparseMatrix(shape={self.shape}, layout={type(self._layout).__name__})"


# The layout and places of the transposes that have been packed.
_transposes: weakref.WeakKeyDictionary[Slots, tuple[Diagonals | Slots, Array]] = (
    weakref.WeakKeyDictionary()
)


def sparse(matrix: Any, *, transpose: bool = False) -> SparseMatrix:
    """Packs a SciPy sparse matrix, a BCOO or a BCSR in the layout that suits its pattern.

    The indices must be concrete; the values may be traced. Duplicates add up. The result
    supports `A @ v`, passes through `jit` as an argument, and takes new values, in the
    order of `matrix.data`, through `with_values`. With `transpose` it also holds the pattern
    of its transpose, so that `A.T` and `cgls` stay fast where it is an argument of `jit`.

    >>> import jax.numpy as jnp, scipy.sparse, jaxcg
    >>> A = jaxcg.sparse(scipy.sparse.csr_array([[4.0, 1.0], [0.0, 3.0]]))
    >>> (A.with_values(2 * A.values) @ jnp.ones(2)).tolist()
    [10.0, 6.0]
    """
    checks.check_choice(transpose, "transpose", (False, True))
    if transpose:
        return sparse(matrix).T.T
    if isinstance(matrix, SparseMatrix):
        return matrix
    rows, columns, values = entries(matrix)
    if checks.is_traced((rows, columns)):
        raise ValueError(
            "jaxcg.sparse needs concrete indices. Pack the matrix outside jit or vmap and "
            "pass the result in; `with_values` takes traced values."
        )
    shape = (int(matrix.shape[0]), int(matrix.shape[1]))
    return _filled(SparseMatrix((), *_packed_pattern(rows, columns, shape), shape), values)


def _packed_pattern(
    rows: Any, columns: Any, shape: tuple[int, int]
) -> tuple[Diagonals | Slots, Array]:
    rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
    inside = (rows < shape[0]) & (columns < shape[1])  # JAX pads with indices past the end.
    with jax.ensure_compile_time_eval():
        layout, own_places = choose_layout(rows[inside], columns[inside], shape)
        room = _room(layout)
        if max(room, *shape) >= 2**31:
            raise ValueError(f"matrix needs {room} stored entries, more than 32-bit indices reach.")
        places = np.full(len(rows), room, np.int32)
        places[inside] = own_places
        return layout, jnp.asarray(places)


def _packed_transpose(matrix: SparseMatrix) -> tuple[Diagonals | Slots, Array]:
    slots, past = jax.tree.map(np.asarray, matrix._layout), max(matrix.shape)
    own_rows = np.indices(slots.columns.shape or (0, 0))[1]
    segment_rows = np.broadcast_to(slots.segment_rows, slots.segment_columns.shape)
    rows = _on_host((own_rows, segment_rows), matrix._places, past)
    columns = _on_host((slots.columns, slots.segment_columns), matrix._places, past)
    return _packed_pattern(columns, rows, matrix.shape[::-1])


def _filled(empty: SparseMatrix, values: Any) -> SparseMatrix:
    if not _is_on_host((empty, values)):
        return empty.with_values(values)
    with jax.ensure_compile_time_eval():
        places = np.asarray(empty._stored_places)
        return dataclasses.replace(empty, _blocks=_spread_on_host(empty._layout, places, values))


def _is_on_host(arrays: Any) -> bool:
    """Whether NumPy can read them."""
    leaves = jax.tree.leaves(arrays)
    return not checks.is_traced(leaves) and all(
        getattr(x, "is_fully_addressable", True) for x in leaves
    )


def _on_host(blocks: tuple[Any, ...], places: Array, padding: int = 0) -> np.ndarray:
    """`_read` of joined blocks, which stays concrete under `jit`."""
    parts = [np.ravel(np.asarray(x))[: size_of(x.shape)] for x in blocks]
    return np.concatenate([*parts, np.full(1, padding, parts[0].dtype)])[np.asarray(places)]


def _spread_on_host(layout: Layout, places: np.ndarray, values: Any) -> Blocks:
    """`_spread` with nothing to compile, which also works inside `shard_map`."""
    values = np.asarray(values)
    inexact = jnp.issubdtype(values.dtype, jnp.inexact)
    dtype = jax.dtypes.canonicalize_dtype(values.dtype if inexact else float)
    flat = np.zeros(_room(layout) + 1, dtype)
    np.add.at(flat, places, values.astype(flat.dtype))
    return _cut(layout, flat)


def has_entries(matrix: Any) -> bool:
    """Whether `entries` can read it."""
    return is_sparse(matrix) or (isinstance(matrix, BCOO) and matrix.ndim == 2)


def is_sparse(matrix: Any) -> bool:
    """Whether its product is made from its `entries`. A BCOO with batch axes has a faster one."""
    if isinstance(matrix, BCOO | BCSR):
        return matrix.ndim == 2 and (matrix.n_batch == 0 or matrix.n_dense > 0)
    return isinstance(matrix, SparseMatrix) or (scipy.sparse.issparse(matrix) and matrix.ndim == 2)


def is_packable(matrix: Any) -> bool:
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
    if isinstance(matrix, SparseMatrix):
        rows, columns = matrix._layout.coordinates()
        past = max(matrix.shape)
        return (
            _read(rows, matrix._stored_places, past),
            _read(columns, matrix._stored_places, past),
            matrix.values,
        )
    xp: Any = np if is_packable(matrix) else jnp
    if isinstance(matrix, BCOO) and matrix.n_sparse < 2:
        xp = np if _is_on_host(matrix.indices) else jnp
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
    """For a BCOO with batch or dense axes, along which it stores every position."""
    batch, dense = matrix.n_batch, matrix.n_dense
    shape = (*matrix.shape[:batch], matrix.nse, *matrix.shape[2 - dense :])
    positions, indices = np.indices(shape, np.int32, sparse=True), xp.asarray(matrix.indices)
    stored = [indices[..., axis][(..., *[None] * dense)] for axis in range(matrix.n_sparse)]
    coordinates = *positions[:batch], *stored, *positions[batch + 1 :]
    rows, columns = (xp.broadcast_to(x, shape).ravel() for x in coordinates)
    values = (np if _is_on_host(matrix.data) else jnp).broadcast_to(matrix.data, shape)
    return rows, columns, values.ravel()


def _read(flat: Array, places: Array, padding: int = 0) -> Array:
    return jnp.pad(flat, (0, 1), constant_values=padding)[places]


@jax.jit
def _spread(layout: Layout, places: Array, values: Array) -> Blocks:
    return _cut(layout, jnp.zeros(_room(layout) + 1, values.dtype).at[places].add(values))


def _room(layout: Layout) -> int:
    return sum(map(size_of, layout.block_shapes))


def _cut(layout: Layout, flat: Any) -> Blocks:
    ends = np.cumsum([size_of(shape) for shape in layout.block_shapes])
    parts = (np if isinstance(flat, np.ndarray) else jnp).split(flat, ends)[:-1]
    pairs = zip(parts, layout.block_shapes, strict=True)
    return tuple(
        jnp.asarray(x.reshape(shape) if shape else np.zeros((), x.dtype)) for x, shape in pairs
    )


def _stored_blocks(matrix: SparseMatrix) -> Blocks:
    """The blocks, with no derivative in their padding: training must not fill it in.

    XLA drops a choice between equal values. `scan` would drop a `custom_jvp`.
    """
    places = matrix._stored_places
    stored = _spread(matrix._layout, places, jnp.ones(places.shape, np.int8))
    pairs = zip(stored, matrix._blocks, strict=True)
    return tuple(jnp.where(mask != 0, x, lax.stop_gradient(x)) for mask, x in pairs)


@jax.jit
def _multiply(matrix: SparseMatrix, v: Array) -> Array:
    if v.ndim == 2:
        return jax.vmap(_multiply, (None, 1), 1)(matrix, v)
    dtype = common_dtype(matrix.dtype, v.dtype)
    blocks, v = jax.tree.map(lambda x: cast(x, working_dtype(dtype)), (_stored_blocks(matrix), v))
    rows = matrix.shape[0]
    multiply = with_free_sharding(
        functools.partial(type(matrix._layout).multiply, rows=rows), v, rows
    )
    return cast(multiply(matrix._layout, blocks, v), dtype)


def with_free_sharding(product: Callable[..., Array], v: Array, rows: int) -> Callable[..., Array]:
    """Leaves the inside of a sparse product to the compiler where v is explicitly sharded."""
    layout = jax.typeof(v).sharding
    if not any(layout.spec):
        return product
    out = layout if rows == len(v) else layout.update(spec=jax.sharding.PartitionSpec())
    return jax.sharding.auto_axes(product, axes=layout.mesh.explicit_axes, out_sharding=out)
