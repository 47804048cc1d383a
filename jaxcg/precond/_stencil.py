"""A matrix that couples neighbouring points of a grid, and how to read one off a function."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._jax.loops import any_lane, only_if, while_loop
from jaxcg.core import scaling
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.records import record
from jaxcg.operators.layouts import unrolled_sum
from jaxcg.operators.probes import noise_like

Function = Callable[[Array], Array]


@record
class Stencil:
    """The matrix whose product with v is `row_sums * v + sum(couplings * (neighbours - v))`.

    Unlike the diagonal, the row sums lose no digits to cancellation. So constants stay in the null
    space, and an island of a large coefficient keeps its small energy, even in float32.

    `couplings` has an axis of offsets (-1, 0, 1) for each axis of the grid, followed by the grid's
    own. An axis of length one has only the offset 0. Every axis wraps around, with zero couplings
    across a boundary that is not periodic. The point's own entry is zero.
    """

    couplings: Array
    row_sums: Array
    # Where they are known to be false, these two make a product faster.
    periodic: Any = None  # Whether a coupling wraps around.
    corners: Any = None  # Whether a coupling is across more than one axis.

    def residual(self, x: Array, v: Array) -> Array:
        """v minus the product with x."""
        axes = range(x.ndim)
        padded = _branch(self.periodic, lambda x: wrapped(x, axes), lambda x: jnp.pad(x, 1), x)
        widths = self.couplings.shape[: x.ndim]

        def subtract(most_axes: int, padded: Array) -> Array:
            def shifted(offset: Any) -> Array:
                return lax.slice(padded, offset + 1, offset + 1 + x.shape)

            own = shifted(np.zeros(x.ndim, int))
            terms = [cast(self.row_sums, x.dtype) * own]
            for index in np.ndindex(widths):
                offset = np.subtract(index, np.floor_divide(widths, 2))
                if 0 < np.count_nonzero(offset) <= most_axes:
                    terms.append(cast(self.couplings[index], x.dtype) * (shifted(offset) - own))
            return v - unrolled_sum(terms)

        return _branch(self.corners, *(functools.partial(subtract, k) for k in (3, 1)), padded)

    @property
    def diagonal(self) -> Array:
        return self.row_sums - over_offsets(self.couplings, self.row_sums.dtype)

    @property
    def row_sizes(self) -> Array:
        """The diagonal plus the absolute values of the rest of each row."""
        negative = over_offsets(jnp.minimum(self.couplings, 0))
        return self.row_sums - 2 * cast(negative, self.row_sums.dtype)

    def dense(self) -> Array:
        shape = self.row_sums.shape
        indices = np.indices(self.couplings.shape).reshape(2, len(shape), -1)
        offsets = indices[0] - np.array(self.couplings.shape[: len(shape)])[:, None] // 2
        rows = np.ravel_multi_index(tuple(indices[1]), shape)
        columns = np.ravel_multi_index(tuple(indices[1] + offsets), shape, mode="wrap")
        values = cast(self.couplings, self.row_sums.dtype).ravel()
        return jnp.diag(self.diagonal.ravel()).at[rows, columns].add(values)


def _branch(flag: Any, general: Function, special: Function, v: Array) -> Array:
    """`general(v)`, or the cheaper `special(v)` if `flag` is false in every lane."""
    if flag is None or flag is False:
        return general(v) if flag is None else special(v)
    return lax.cond(any_lane(flag), general, special, v)


def wrapped(x: Array, axes: Sequence[int], width: int = 1) -> Array:
    """x with `width` more points at either end of these axes, copied from the other end."""
    for axis in reversed(axes):  # In this order XLA needs the fewest kernels.
        last, first = (lax.slice_in_dim(x, *ends, axis=axis) for ends in ((-width, None), (0, width)))
        x = jnp.concatenate([last, x, first], axis)
    return x


def over_offsets(x: Array, dtype: Any = None) -> Array:
    """The sum over the offsets of an array that is laid out like `couplings`."""
    return x.sum(range(x.ndim // 2), dtype)


def is_centre(couplings: Array) -> np.ndarray:
    """True for the points' own entries, in a shape that broadcasts with `couplings`."""
    widths = couplings.shape[: couplings.ndim // 2]
    centre = np.zeros(widths + (1,) * len(widths), bool)
    centre[tuple(width // 2 for width in widths)] = True
    return centre


def without_centre(couplings: Array) -> Array:
    return jnp.where(is_centre(couplings), 0, couplings)


def read_stencil(A: Function, ones: Array) -> tuple[Stencil, Array, Array, dict[str, Array]]:
    """The stencil of `scale * A`, that power of two, the coupled rows, and which requirements A meets.

    A row with nothing off its diagonal is a masked cell or a fixed value. Its column is dropped
    too, so A need be symmetric only among the other points.
    """
    noise = [noise_like(ones, (), seed) for seed in (0, 1)]
    probes, eps = lax.optimization_barrier(jnp.stack([ones, *noise])), epsilon(ones)
    tolerance = eps ** (1 / 3)

    def find_coupled(state: Any) -> Any:
        """The first pass finds the coupled rows. A second, without the others, may be needed."""
        _, coupled, own, _ = state
        images = lax.map(lambda v: A(jnp.where(coupled, v, 0)), probes)
        own = jnp.where(coupled, images[0], own)
        others = (abs(images[k] - own * probes[k]) > 4 * eps * abs(own) for k in (1, 2))
        first = coupled.all()
        coupled = jnp.where(first, jnp.logical_or(*others), coupled)
        return first & ~coupled.all(), coupled, own, images

    start = np.True_, ones > 0, ones, probes
    _, coupled, row_sums, images = while_loop(lambda state: state[0], find_coupled, start)
    finite = jnp.isfinite(images[1] + row_sums).all()
    largest = jnp.where(coupled | ~coupled.any(), abs(images[1]) + abs(row_sums), 0).max()
    scale = scaling.power_of_two(jnp.where(largest > 0, -scaling.exponent(largest), 0), ones.dtype)
    row_sums = scale * row_sums
    (u, v), (Au, Av) = ([jnp.where(coupled, x[k], 0) for k in (1, 2)] for x in (probes, images))
    Au, Av = scale * Au, scale * Av

    def column(selected: Array) -> Array:
        # Single precision suffices for the couplings, since the row sums are kept apart.
        image = jnp.where(coupled, scale * A(jnp.where(selected & coupled, ones, 0)), 0)
        return lax.expand_dims(cast(image, np.float32), range(ones.ndim))

    def reproduces(couplings: Array, corners: bool | None) -> Array:
        stencil = Stencil(couplings, row_sums, corners=corners)
        return (abs(stencil.residual(u, Au)) <= tolerance * abs(stencil.row_sizes)).all()

    def with_corners(_: Any) -> tuple[Array, Array]:
        couplings = without_centre(_probe(column, coupled, range(ones.ndim)))
        return couplings, reproduces(couplings, None)

    # Most stencils have no corners, and then whole planes of points can be probed at once.
    widths = [3 if length > 1 else 1 for length in ones.shape]
    couplings = unrolled_sum(
        _centred(without_centre(_probe(column, coupled, [axis])), widths)
        for axis in range(ones.ndim)
    )
    corners = ~reproduces(couplings, False)
    couplings, local = only_if(corners, with_corners, (couplings, ~corners))

    diagonal = Stencil(couplings, row_sums).diagonal
    row_sums = jnp.where(abs(row_sums) > 8 * eps * diagonal, row_sums, 0)  # The rest is rounding.
    stencil = Stencil(couplings, row_sums, _wraps_around(couplings), corners)
    met = {
        "finite": finite,
        "local": local,
        "symmetric": abs(jnp.sum(u * Av - v * Au)) <= tolerance * jnp.sqrt(jnp.sum((u * Av) ** 2)),
        "positive": jnp.where(coupled, diagonal > 0, diagonal >= 0).all(),
    }
    return stencil, scale, coupled, met


def _probe(column: Function, selected: Array, axes: Sequence[int]) -> Array:
    """The couplings by their offsets along `axes`, summed over the offsets along other axes.

    Three planes in a row have different colours, so the product with all the planes of one colour
    gives each point its coupling to just one of them.
    """
    if not axes:
        return column(selected)
    axis, ndim = axes[0], selected.ndim
    colours = _neighbour_colours(selected.shape[axis])
    own = np.expand_dims(colours[len(colours) // 2], [k for k in range(ndim) if k != axis])
    colours = np.expand_dims(colours, [k for k in range(2 * ndim) if k % ndim != axis])

    def read_colour(state: tuple[Array, Array]) -> tuple[Array, Array]:
        colour, found = state
        image = _probe(column, selected & (own == colour), axes[1:])
        return colour + 1, jnp.where(colours == colour, image, found)

    widths = [3 if k in axes and n > 1 else 1 for k, n in enumerate(selected.shape)]
    start = np.int32(0), jnp.zeros((*widths, *selected.shape), np.float32)
    return while_loop(lambda state: state[0] <= colours.max(), read_colour, start)[1]


def _neighbour_colours(length: int) -> np.ndarray:
    """The colour of each point's neighbour, by offset and point, on an axis that wraps around."""
    if length < 3:  # With two points the wrap would count their coupling twice, so it gets -1.
        return np.array([[0]] if length == 1 else [[-1, 0], [0, 1], [1, -1]], np.int32)
    index = np.arange(length, dtype=np.int32)
    in_fours = 4 * (length % 3)  # Groups of four colours, until threes divide the rest.
    colours = np.where(index < in_fours, index % 4, (index - in_fours) % 3)
    return np.stack([np.roll(index if length == 5 else colours, k) for k in (1, 0, -1)])


def _centred(couplings: Array, widths: Sequence[int]) -> Array:
    """`couplings`, padded with zeros to these numbers of offsets."""
    margins = [((width - k) // 2,) * 2 for width, k in zip(widths, couplings.shape, strict=False)]
    return jnp.pad(couplings, margins + [(0, 0)] * len(widths))


def _wraps_around(couplings: Array) -> Array:
    ndim = couplings.ndim // 2
    seams = (
        lax.index_in_dim(lax.index_in_dim(couplings, 0, axis), 0, ndim + axis)
        for axis in range(ndim)
        if couplings.shape[axis] > 1
    )
    return functools.reduce(jnp.logical_or, (x.any() for x in seams), jnp.asarray(False))
