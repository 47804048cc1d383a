"""Storage formats for a sparsity pattern, chosen so that XLA fuses a product into few loops.

A layout holds indices only. The values are kept beside it, in a few zero-padded arrays called
blocks. The place of an entry is its index in the concatenation of the flattened blocks.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.core.records import record, static

Blocks = tuple[Array, ...]

# A product is unrolled over the diagonals or slots, so these limits bound the compile time.
_MAX_DIAGONALS = 32
_MAX_SLOTS = 32
_SEGMENT_LENGTH = 8

# Each slot reads two arrays, and a CPU prefetches only so many at a time. So a matrix that has
# many slots and does not fit in the cache is multiplied in several passes.
_MAX_SLOTS_IN_ONE_PASS = 10
_SLOTS_PER_PASS = 8
_CACHED_ENTRIES = 2**16

# Costs in units of one gathered entry, as measured on a CPU.
_DIAGONAL_ENTRY_COST = 0.5
_SCATTER_COST = 4

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def placeholder_if_empty(x: Any, ndim: int) -> Any:
    """Replaces the last `ndim` axes by a scalar zero if one is empty: Orbax refuses empty arrays.

    Unlike None, a scalar is a leaf, so checkpoints that hold the empty array still load.
    """
    if not isinstance(x, np.ndarray | Array) or x.ndim < ndim or all(x.shape[-ndim:]):
        return x
    zero = np.zeros(x.shape[:-ndim], x.dtype)
    return zero if isinstance(x, np.ndarray) else jnp.asarray(zero)


@record
class Diagonals:
    """The DIA format, for banded matrices and grids: each diagonal multiplies a shifted vector."""

    shape: tuple[int, int] = static()
    offsets: tuple[int, ...] = static()

    @property
    def block_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((self.shape[0],),) * len(self.offsets)

    def multiply(self, blocks: Blocks, v: Array, rows: int) -> Array:
        columns = self.shape[1]
        before = max(0, -self.offsets[0])
        padded = jnp.pad(v, (before, max(0, self.offsets[-1] + rows - columns)))
        shifted = (padded[before + k : before + k + rows] for k in self.offsets)
        return unrolled_sum(map(operator.mul, blocks, shifted))

    def coordinates(self, xp: Any) -> tuple[Blocks, Blocks]:
        """The row and the column of each place, computed with `xp`: NumPy or `jax.numpy`."""
        rows = xp.arange(self.shape[0], dtype=np.int32)
        return (rows,) * len(self.offsets), tuple(rows + k for k in self.offsets)

    def transposed(self, blocks: Blocks, places: Array) -> tuple[Blocks, "Diagonals", Array]:
        """The blocks, layout and places of the transpose: each diagonal moves by its offset."""
        (rows, columns), count = self.shape, len(self.offsets)
        moved = tuple(
            lax.pad(block, np.zeros((), block.dtype), [(k, columns - rows - k, 0)])
            for block, k in zip(blocks, self.offsets, strict=True)
        )
        diagonal, row = jnp.divmod(places, rows)
        column = row + jnp.asarray([*self.offsets, 0], np.int32)[diagonal]
        places = jnp.where(
            diagonal < count, (count - 1 - diagonal) * columns + column, count * columns
        )
        layout = Diagonals((columns, rows), tuple(-k for k in reversed(self.offsets)))
        return moved[::-1], layout, places


@record
class Slots:
    """The ELL format, for any pattern: each row has the same number of slots for its entries.

    The rest of a longer row is cut into segments, whose sums are added to that row.
    """

    columns: Array  # (slots, rows)
    segment_columns: Array  # (_SEGMENT_LENGTH, segments)
    segment_rows: Array  # (segments,), sorted

    def __post_init__(self) -> None:
        for name, ndim in (("columns", 2), ("segment_columns", 2), ("segment_rows", 1)):
            object.__setattr__(self, name, placeholder_if_empty(getattr(self, name), ndim))

    @property
    def block_shapes(self) -> tuple[tuple[int, ...], ...]:
        return self.columns.shape, self.segment_columns.shape

    def multiply(self, blocks: Blocks, v: Array, rows: int) -> Array:
        if self.columns.ndim:
            product = _gather_sum(blocks[0], self.columns, v)
        else:
            product = jnp.zeros(rows, v.dtype)
        if not self.segment_rows.ndim:
            return product
        sums = _gather_sum(blocks[1], self.segment_columns, v)
        return product.at[self.segment_rows].add(sums, indices_are_sorted=True, **_IN_BOUNDS)

    def coordinates(self, xp: Any) -> tuple[Blocks, Blocks]:
        rows = xp.indices(self.columns.shape or (0, 0), np.int32)[1]
        segment_rows = xp.broadcast_to(self.segment_rows, self.segment_columns.shape)
        return (rows, segment_rows), (self.columns, self.segment_columns)


@record
class Scattered:
    """The transpose of `slots`, with the same blocks. Its product scatters, at half the speed."""

    slots: Slots

    @property
    def block_shapes(self) -> tuple[tuple[int, ...], ...]:
        return self.slots.block_shapes

    def multiply(self, blocks: Blocks, v: Array, rows: int) -> Array:
        slots, product = self.slots, jnp.zeros(rows, v.dtype)
        if slots.columns.ndim:
            product = scatter_add(product, slots.columns, blocks[0] * v[None])
        if slots.segment_rows.ndim:
            terms = blocks[1] * gather(v, slots.segment_rows)[None]
            product = scatter_add(product, slots.segment_columns, terms)
        return product

    def coordinates(self, xp: Any) -> tuple[Blocks, Blocks]:
        return self.slots.coordinates(xp)[::-1]


@record
class Paired:
    """A layout together with that of its transpose, since traced indices cannot be repacked."""

    own: Diagonals | Slots
    other: Diagonals | Slots
    other_places: Array

    @property
    def block_shapes(self) -> tuple[tuple[int, ...], ...]:
        return self.own.block_shapes

    def multiply(self, blocks: Blocks, v: Array, rows: int) -> Array:
        return self.own.multiply(blocks, v, rows)

    def coordinates(self, xp: Any) -> tuple[Blocks, Blocks]:
        return self.own.coordinates(xp)


Layout = Diagonals | Slots | Scattered | Paired


def place_count(layout: Any) -> int:
    """The total size of the blocks. As a place, it marks an entry that is not stored."""
    return sum(map(_size, layout.block_shapes))


def _size(shape: tuple[int, ...]) -> int:
    return math.prod(shape) if shape else 0  # A scalar is a placeholder for an empty array.


def read_places(blocks: Blocks, places: Array, missing: int = 0, xp: Any = jnp) -> Array:
    """The entries of `blocks` at `places`, with `missing` for an entry that is not stored."""
    flat = [xp.asarray(x).ravel()[: _size(x.shape)] for x in blocks]
    return xp.concatenate([*flat, np.full(1, missing, flat[0].dtype)])[xp.asarray(places)]


@jax.jit
def fill_blocks(layout: Any, places: Array, values: Array) -> Blocks:
    """Blocks that hold `values` at `places`, and zero elsewhere."""
    return _split(layout, jnp.zeros(place_count(layout) + 1, values.dtype).at[places].add(values))


def fill_blocks_on_host(layout: Any, places: Any, values: Any) -> Blocks:
    """`fill_blocks` in NumPy, which compiles nothing and stays concrete inside `shard_map`."""
    flat = np.zeros(place_count(layout) + 1, float_dtype(values.dtype))
    np.add.at(flat, np.asarray(places), np.asarray(values, flat.dtype))
    return _split(layout, flat)


def float_dtype(dtype: Any) -> np.dtype:
    """The dtype in which JAX stores matrix entries of `dtype`. Integers become floats."""
    return jax.dtypes.canonicalize_dtype(dtype if jnp.issubdtype(dtype, jnp.inexact) else float)


def _split(layout: Layout, flat: Any) -> tuple[Any, ...]:
    ends = np.cumsum([_size(shape) for shape in layout.block_shapes])
    parts = (np if isinstance(flat, np.ndarray) else jnp).split(flat, ends)[:-1]
    pairs = zip(parts, layout.block_shapes, strict=True)
    return tuple(x.reshape(shape) if shape else np.zeros((), x.dtype) for x, shape in pairs)


def without_padding_derivative(layout: Any, places: Array, blocks: Blocks) -> Blocks:
    """`blocks`, with a zero derivative in the padding, so that a gradient step keeps the pattern.

    XLA removes the `where` from the product itself. A `custom_jvp` would be lost inside `scan`.
    """
    stored = fill_blocks(layout, places, jnp.ones(places.shape, np.int8))
    pairs = zip(stored, blocks, strict=True)
    return tuple(jnp.where(mask != 0, x, lax.stop_gradient(x)) for mask, x in pairs)


def unrolled_sum(terms: Iterable[Array]) -> Array:
    """The sum of a few arrays. XLA fuses it, whereas `.sum(axis)` runs several times slower."""
    return functools.reduce(operator.add, terms)


def _gather_sum(values: Array, columns: Array, v: Array) -> Array:
    """The sum of `values[k] * v[columns[k]]` over all slots k."""

    def sum_over(slots: Iterable[Any]) -> Array:
        return unrolled_sum(_slot(values, k) * gather(v, _slot(columns, k)) for k in slots)

    def in_passes() -> Array:
        passes = -(-len(values) // _SLOTS_PER_PASS)
        width = (len(values) - 1) // passes
        first = len(values) - passes * width

        def add_pass(total: Array, start: Any) -> tuple[Array, None]:
            return total + sum_over(start + k for k in range(width)), None

        starts = np.arange(first, len(values), width, dtype=np.int32)
        return lax.scan(add_pass, sum_over(range(first)), starts)[0]

    if len(values) <= _MAX_SLOTS_IN_ONE_PASS or values.size <= _CACHED_ENTRIES:
        return sum_over(range(len(values)))
    return lax.platform_dependent(cpu=in_passes, default=lambda: sum_over(range(len(values))))


def _slot(x: Array, k: Any) -> Array:
    if isinstance(k, int):
        return x[k]
    return lax.dynamic_index_in_dim(x, k, keepdims=False, allow_negative_indices=False)


def gather(v: Array, index: Array) -> Array:
    """`v[index]`, for indices that are known to be in bounds."""
    return v.at[index].get(**_IN_BOUNDS)


def scatter_add(v: Array, index: Array, terms: Array) -> Array:
    """Adds `terms` to `v[index]`. The indices are flattened, or XLA copies them each time."""
    return v.at[index.ravel()].add(terms.ravel(), **_IN_BOUNDS)


def packer(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], parts: int = 1
) -> Callable[[int], tuple[Any, np.ndarray]]:
    """Chooses the layout with the cheapest product, for `parts` matrices of this shape.

    The matrices are stacked, so `rows` counts through all of them. The result is a function that
    packs one of them, giving its layout in NumPy arrays and the place of each of its entries.
    """
    if max(shape) >= 2**31:
        raise ValueError(f"matrix has shape {shape}, more than 32-bit indices reach.")
    height, total = shape[0], shape[0] * parts
    lengths = np.bincount(rows, minlength=total)
    rows_of_length = np.bincount(lengths)
    occurring = np.flatnonzero(rows_of_length)
    segment_costs = (_SEGMENT_LENGTH + _SCATTER_COST) * rows_of_length[occurring]
    costs = [w * total + _segments(occurring, w) @ segment_costs for w in range(_MAX_SLOTS + 1)]
    width = int(np.argmin(costs))

    part_of, part_rows = np.divmod(rows, max(height, 1))
    shifts = columns - part_rows + height
    used = np.flatnonzero(np.bincount(shifts))
    diagonal_cost = _DIAGONAL_ENTRY_COST * len(used) * total
    banded = 0 < len(used) <= _MAX_DIAGONALS and diagonal_cost <= costs[width]
    if banded:
        diagonals = np.searchsorted(used, shifts)
        banded = np.bincount(diagonals * total + rows).max() == 1  # Duplicates need slots.

    def pack(part: int) -> tuple[Any, np.ndarray]:
        own = slice(None) if parts == 1 else part_of == part
        if banded:
            places = diagonals[own] * height + part_rows[own]
            return Diagonals(shape, tuple((used - height).tolist())), places
        by_part = lengths.reshape(parts, height)
        segment_count = _segments(by_part, width).sum(axis=1).max()
        return _pack_slots(part_rows[own], columns[own], by_part[part], width, segment_count)

    return pack


def int32_places(layout: Any, count: int, stored: Any, places: np.ndarray) -> np.ndarray:
    """The places of `count` entries, of which only those at the indices `stored` have one."""
    if (unstored := place_count(layout)) >= 2**31:
        raise ValueError(f"matrix needs {unstored} stored entries, more than 32-bit indices reach.")
    result = np.full(count, unstored, np.int32)
    result[stored] = places
    return result


def _segments(lengths: np.ndarray, width: int) -> np.ndarray:
    """The number of segments that rows of these lengths need beyond `width` slots."""
    return -(-np.maximum(lengths - width, 0) // _SEGMENT_LENGTH)


def _pack_slots(
    rows: Any, columns: Any, lengths: np.ndarray, width: int, segment_count: int
) -> tuple[Slots, Any]:
    count = len(lengths)
    order = np.argsort(rows, kind="stable")
    rank = np.empty_like(rows)  # The position of each entry within its row.
    rank[order] = np.arange(len(rows)) - np.repeat(np.cumsum(lengths) - lengths, lengths)

    segments = _segments(lengths, width)
    segments[-1:] += segment_count - segments.sum()  # The last row gets any that are spare.
    segment_rows: Any = np.repeat(np.arange(count, dtype=np.int32), segments)
    segment, slot = np.divmod(rank - width, _SEGMENT_LENGTH)
    segment += (np.cumsum(segments) - segments)[rows]
    overflow = width * count + slot * len(segment_rows) + segment
    places = np.where(rank < width, rank * count + rows, overflow)

    # Padding reads a column that its row reads anyway. That entry of the vector is in the cache,
    # and a NaN elsewhere in the vector cannot reach the row.
    padding = np.zeros(count, np.int32)
    padding[rows] = columns
    flat = np.append(np.tile(padding, width), np.tile(padding[segment_rows], _SEGMENT_LENGTH))
    flat[places] = columns
    in_slots: Any = flat[: width * count].reshape(width, count)
    in_segments: Any = flat[width * count :].reshape(_SEGMENT_LENGTH, len(segment_rows))
    return Slots(in_slots, in_segments, segment_rows), places
