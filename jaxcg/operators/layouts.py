"""Ways to store a sparsity pattern so that XLA fuses its product into few loops.

A layout holds indices only. The values live beside it in zero-padded blocks, and the
place of an entry is its index in those blocks, flattened and joined. An array that would
be empty is a scalar placeholder.
"""

import functools
import math
import operator
from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.core.records import record, static

Blocks = tuple[Array, ...]

# Products are unrolled over these, so they bound the compile time.
_MOST_DIAGONALS = 32
_MOST_SLOTS = 32
_SEGMENT = 8

# Each slot is two streams from memory, and a CPU prefetches only so many at a time.
_SLOTS_AT_ONCE = 10
_SLOTS_IN_A_PASS = 8
_CACHED_ENTRIES = 2**16

# Costs in units of one gathered entry, as measured on a CPU.
_DIAGONAL_ENTRY_COST = 0.5
_SCATTER_COST = 4


def placeholder_if_empty(x: Any, ndim: int) -> Any:
    """A zero without the last `ndim` axes if one has no length, which Orbax would refuse.

    It is applied whenever a matrix is built, so a checkpoint that holds the empty array
    still fits: a scalar keeps its place among the leaves.
    """
    if not isinstance(x, np.ndarray | Array) or x.ndim < ndim or all(x.shape[-ndim:]):
        return x
    zero = np.zeros(x.shape[:-ndim], x.dtype)
    return zero if isinstance(x, np.ndarray) else jnp.asarray(zero)


def size_of(shape: tuple[int, ...]) -> int:
    return math.prod(shape) if shape else 0


def joined(arrays: Iterable[Array]) -> Array:
    return jnp.concatenate([x.ravel()[: size_of(x.shape)] for x in arrays])


@record
class Diagonals:
    """For banded matrices and grids: each diagonal multiplies a shifted vector."""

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
        return _total(map(operator.mul, blocks, shifted))

    def coordinates(self) -> tuple[Array, Array]:
        rows = jnp.arange(self.shape[0], dtype=np.int32)
        return jnp.tile(rows, len(self.offsets)), jnp.concatenate([rows + k for k in self.offsets])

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
    """For any pattern: each row fills a fixed number of slots (ELL), and what is left
    of a long row is cut into segments that are added to it.
    """

    columns: Array  # (slots, rows)
    segment_columns: Array  # (_SEGMENT, segments)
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
        return product.at[self.segment_rows].add(
            _gather_sum(blocks[1], self.segment_columns, v),
            indices_are_sorted=True,
            mode="promise_in_bounds",
            wrap_negative_indices=False,
        )

    def coordinates(self) -> tuple[Array, Array]:
        rows = lax.broadcasted_iota(np.int32, self.columns.shape or (0, 0), 1)
        return (
            joined([rows, jnp.broadcast_to(self.segment_rows, self.segment_columns.shape)]),
            joined([self.columns, self.segment_columns]),
        )


@record
class Scattered:
    """The transpose of `slots`, on the same blocks. Its product is about half as fast."""

    slots: Slots

    @property
    def block_shapes(self) -> tuple[tuple[int, ...], ...]:
        return self.slots.block_shapes

    def multiply(self, blocks: Blocks, v: Array, rows: int) -> Array:
        slots, product = self.slots, jnp.zeros(rows, v.dtype)
        if slots.columns.ndim:
            product = _scatter_add(product, slots.columns, blocks[0] * v[None])
        if slots.segment_rows.ndim:
            terms = blocks[1] * _gather(v, slots.segment_rows)[None]
            product = _scatter_add(product, slots.segment_columns, terms)
        return product

    def coordinates(self) -> tuple[Array, Array]:
        return self.slots.coordinates()[::-1]


@record
class Paired:
    """A layout with that of its transpose, which cannot be found from traced indices."""

    own: Diagonals | Slots
    other: Diagonals | Slots
    other_places: Array

    @property
    def block_shapes(self) -> tuple[tuple[int, ...], ...]:
        return self.own.block_shapes

    def multiply(self, blocks: Blocks, v: Array, rows: int) -> Array:
        return self.own.multiply(blocks, v, rows)

    def coordinates(self) -> tuple[Array, Array]:
        return self.own.coordinates()


Layout = Diagonals | Slots | Scattered | Paired


def _total(terms: Iterable[Array]) -> Array:
    # Unrolled: XLA fuses this, and runs `.sum(axis)` several times slower.
    return functools.reduce(operator.add, terms)


def _gather_sum(values: Array, columns: Array, v: Array) -> Array:
    def terms(slots: Iterable[Any]) -> Iterator[Array]:
        return (_slot(values, k) * _gather(v, _slot(columns, k)) for k in slots)

    def at_once() -> Array:
        return _total(terms(range(len(values))))

    def in_passes() -> Array:
        passes = -(-len(values) // _SLOTS_IN_A_PASS)
        width = (len(values) - 1) // passes
        first = len(values) - passes * width

        def add_pass(total: Array, start: Any) -> tuple[Array, None]:
            return total + _total(terms(start + k for k in range(width))), None

        starts = np.arange(first, len(values), width, dtype=np.int32)
        return lax.scan(add_pass, _total(terms(range(first))), starts)[0]

    if len(values) <= _SLOTS_AT_ONCE or values.size <= _CACHED_ENTRIES:
        return at_once()
    return lax.platform_dependent(cpu=in_passes, default=at_once)


def _slot(x: Array, k: Any) -> Array:
    if isinstance(k, int):
        return x[k]
    return lax.dynamic_index_in_dim(x, k, keepdims=False, allow_negative_indices=False)


def _gather(v: Array, index: Array) -> Array:
    return v.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _scatter_add(v: Array, index: Array, terms: Array) -> Array:
    # Flat, or XLA copies the indices in each product.
    return v.at[index.ravel()].add(
        terms.ravel(), mode="promise_in_bounds", wrap_negative_indices=False
    )


def choose_layout(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> tuple[Diagonals | Slots, np.ndarray]:
    """The cheapest layout for these valid coordinates, and the place of each entry."""
    lengths = np.bincount(rows, minlength=shape[0])
    rows_of_length = np.bincount(lengths)
    occurring = np.flatnonzero(rows_of_length)
    costs = [
        width * shape[0]
        + (_SEGMENT + _SCATTER_COST) * _segments(occurring, width) @ rows_of_length[occurring]
        for width in range(_MOST_SLOTS + 1)
    ]
    width = int(np.argmin(costs))

    shifts = columns - rows + shape[0]
    used = np.flatnonzero(np.bincount(shifts))
    diagonal_cost = _DIAGONAL_ENTRY_COST * len(used) * shape[0]
    if 0 < len(used) <= _MOST_DIAGONALS and diagonal_cost <= costs[width]:
        places = np.searchsorted(used, shifts) * shape[0] + rows
        if np.bincount(places).max() == 1:  # Duplicates need places of their own.
            return Diagonals(shape, tuple((used - shape[0]).tolist())), places
    return _pack_slots(rows, columns, lengths, width)


def _segments(lengths: np.ndarray, width: int) -> np.ndarray:
    return -(-np.maximum(lengths - width, 0) // _SEGMENT)


def _pack_slots(
    rows: np.ndarray, columns: np.ndarray, lengths: np.ndarray, width: int
) -> tuple[Slots, np.ndarray]:
    count = len(lengths)
    order = np.argsort(rows, kind="stable")
    rank = np.empty_like(rows)  # Of each entry within its row.
    rank[order] = np.arange(len(rows)) - np.repeat(np.cumsum(lengths) - lengths, lengths)

    segments = _segments(lengths, width)
    segment_rows = np.repeat(np.arange(count), segments)
    segment, slot = np.divmod(rank - width, _SEGMENT)
    segment += (np.cumsum(segments) - segments)[rows]
    overflow = width * count + slot * len(segment_rows) + segment
    places = np.where(rank < width, rank * count + rows, overflow)

    # Padding reads a column that its row reads anyway: it is in cache, and a NaN
    # elsewhere in the vector stays out of the row.
    own_column = np.zeros(count, np.int32)
    own_column[rows] = columns
    flat = np.concatenate([np.tile(own_column, width), np.tile(own_column[segment_rows], _SEGMENT)])
    flat[places] = columns
    layout = Slots(
        jnp.asarray(flat[: width * count].reshape(width, count)),
        jnp.asarray(flat[width * count :].reshape(_SEGMENT, len(segment_rows))),
        jnp.asarray(segment_rows.astype(np.int32)),
    )
    return layout, places
