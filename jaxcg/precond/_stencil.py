"""A matrix that couples neighbouring points of a grid, and how to read one off a function."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._jax.loops import any_lane, while_loop
from jaxcg._xla.barriers import unfused
from jaxcg.core import scaling
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.records import record
from jaxcg.operators.layouts import unrolled_sum
from jaxcg.operators.probes import noise_like

Function = Callable[[Array], Array]


@record
class Stencil:
    """The matrix whose product with x is `row_sums * x + sum(couplings * (neighbours - x))`.

    Unlike the diagonal, the row sums lose no digits to cancellation. So constants stay in the null
    space, and an island of a large coefficient keeps its small energy, even in float32.

    `entries` has an axis of offsets (-1, 0, 1) for each axis of the grid, and then the grid's own
    axes. An axis of length one has only the offset 0. The row sums are at the centre, among the
    couplings. Every axis wraps around, with zero couplings across a boundary that is not periodic.
    """

    entries: Array
    # Where they are false, these two make a product faster. None stands for true.
    periodic: Any = None  # Whether any coupling wraps around.
    corners: Any = None  # Whether any coupling is across more than one axis.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape[self.entries.ndim // 2 :]

    @property
    def row_sums(self) -> Array:
        return self.entries[tuple(width // 2 for width in _widths(self.shape))]

    @property
    def row_sizes(self) -> Array:
        """A bound on the sum of the absolute values in each row. It is exact for most rows."""
        indices = np.ndindex(_widths(self.shape))
        return self.row_sums - 2 * unrolled_sum(jnp.minimum(self.entries[i], 0) for i in indices)

    def plane(self, axis: int, offset: int, function: Function = jnp.positive) -> Array:
        """The sum of a function of each point's entries that have this offset along `axis`."""
        indices = np.ndindex(_widths(self.shape))
        return unrolled_sum(function(self.entries[i]) for i in indices if i[axis] == offset + 1)

    def residual(self, x: Array, v: Any) -> Array:
        """v minus the product with x."""
        widths = _widths(x.shape)

        def subtract(most_axes: int, padded: Array) -> Array:
            def shifted(offset: Any) -> Array:
                return lax.slice(padded, offset + 1, offset + 1 + x.shape)

            own = shifted(np.zeros(x.ndim, int))
            terms = [cast(self.row_sums, x.dtype) * own]
            for index in np.ndindex(widths):
                offset = np.subtract(index, np.floor_divide(widths, 2))
                if 0 < np.count_nonzero(offset) <= most_axes:
                    terms.append(cast(self.entries[index], x.dtype) * (shifted(offset) - own))
            return v - unrolled_sum(terms)

        padded = _branch(self.periodic, _wrapped, lambda x: jnp.pad(x, 1), x)
        full, star = (functools.partial(subtract, most_axes) for most_axes in (3, 1))
        return _branch(self.corners, full, star, padded)

    def dense(self, dtype: np.dtype) -> Array:
        index, point = np.indices(self.entries.shape).reshape(2, len(self.shape), -1)
        neighbour = point + index - np.array(_widths(self.shape))[:, None] // 2
        rows, columns = (np.ravel_multi_index(x, self.shape, "wrap") for x in (point, neighbour))
        values, size = cast(self.entries, dtype).ravel(), math.prod(self.shape)
        matrix = jnp.zeros_like(values, shape=(size, size)).at[rows, columns].add(values)
        return matrix - jnp.diag(jnp.where(np.eye(size, dtype=bool), 0, matrix).sum(1))


def _widths(shape: Sequence[int]) -> tuple[int, ...]:
    """The number of offsets along each axis."""
    return tuple(3 if length > 1 else 1 for length in shape)


def _is_centre(widths: Sequence[int]) -> np.ndarray:
    """True for the place of the row sums, in a shape that broadcasts with the entries."""
    centre = np.zeros((*widths, *[1] * len(widths)), bool)
    centre[tuple(width // 2 for width in widths)] = True
    return centre


def _branch(flag: Any, general: Function, special: Function, x: Array) -> Array:
    """`general(x)`, or the cheaper `special(x)` if `flag` is false in every lane."""
    if flag is None or flag is False:
        return general(x) if flag is None else special(x)
    return lax.cond(any_lane(flag), general, special, x)


def _wrapped(x: Array) -> Array:
    """x with one more point at either end of each axis, copied from the other end."""
    for axis in reversed(range(x.ndim)):  # In this order XLA needs the fewest kernels.
        x = jnp.concatenate([lax.index_in_dim(x, -1, axis), x, lax.index_in_dim(x, 0, axis)], axis)
    return x


def read_stencil(A: Function, ones: Array) -> tuple[Stencil, Array, Array, dict[str, Array]]:
    """The stencil of `scale * A`, that power of two, the coupled rows, and the conditions met.

    A row with nothing off its diagonal is a masked cell or a fixed value. Its column is dropped
    too, so A need be symmetric only among the coupled rows.
    """
    u = unfused(lambda: noise_like(ones, (), 0), lambda: ones)
    coupled, row_sums, Au, Av = _find_coupled_rows(A, u)
    finite = jnp.isfinite(Au + row_sums).all()
    largest = jnp.where(coupled | ~coupled.any(), abs(Au) + abs(row_sums), 0).max()
    scale = scaling.power_of_two(jnp.where(largest > 0, -scaling.exponent(largest), 0), ones.dtype)
    u, Au, Av = (jnp.where(coupled, x, 0) for x in (u, scale * Au, scale * Av))
    asymmetry, spread = abs(jnp.sum(u * (Av - u * Au))), jnp.sqrt(jnp.sum((u * Av) ** 2))
    axes, widths, tolerance = range(ones.ndim), _widths(ones.shape), epsilon(ones) ** (1 / 3)

    def scaled(selected: Array) -> Array:
        return jnp.where(coupled, scale * A(jnp.where(selected & coupled, ones, 0)), 0)

    # Most stencils have no corners, and then whole planes of points can be probed at once. Single
    # precision suffices for the entries, as no product subtracts them from each other.
    entries = sizes = jnp.zeros((), np.float32)
    periodic = jnp.asarray(False)
    for axis in axes:
        line = [width if k == axis else 1 for k, width in enumerate(widths)]
        faces = _probe(scaled, jnp.zeros_like(ones, np.float32, (*line, *ones.shape)), np.True_)
        entries = jnp.where(_is_centre(widths).any(axis, keepdims=True), faces, entries)
        periodic |= lax.index_in_dim(faces[(0,) * ones.ndim], 0, axis).any()
        sizes += unrolled_sum(abs(faces[index]) for index in np.ndindex(*line))
    row_sums = cast(scale * row_sums, np.float32)
    row_sums = jnp.where(abs(row_sums) > 8 * epsilon(ones) * sizes, row_sums, 0)  # Or rounding.
    entries = jnp.where(_is_centre(widths), lax.expand_dims(row_sums, axes), entries)

    def reproduces(corners: bool | None, entries: Array) -> Array:
        errors = Stencil(entries, periodic, corners).residual(u, Au)
        return (abs(errors) <= tolerance * cast(sizes + abs(row_sums), u.dtype)).all()

    corners = ~reproduces(False, entries)
    entries = _probe(scaled, entries, periodic, wanted=corners)
    stencil = Stencil(entries, periodic, corners)
    diagonal = 2 * row_sums - unrolled_sum(entries[index] for index in np.ndindex(widths))
    met = {
        "finite": finite,
        "local": _branch(corners, functools.partial(reproduces, None), lambda _: ~corners, entries),
        "symmetric": asymmetry <= tolerance * spread,
        "positive": jnp.where(coupled, diagonal > 0, diagonal >= 0).all(),
    }
    return stencil, scale, coupled, met


def _find_coupled_rows(A: Function, u: Array) -> tuple[Array, ...]:
    """Which rows have entries off the diagonal, and the products with ones, u and v = u * u.

    If some rows are not coupled, a second pass leaves out their columns.
    """

    def one_pass(state: Any) -> Any:
        _, coupled, row_sums, *_ = state
        sums, Au, Av = (A(jnp.where(coupled, x, 0)) for x in (jnp.ones_like(u), u, u * u))
        rounding, first = 4 * epsilon(u) * abs(sums), coupled.all()
        found = (abs(Au - sums * u) > rounding) | (abs(Av - sums * u * u) > rounding)
        row_sums = jnp.where(coupled, sums, row_sums)
        return first & ~found.all(), jnp.where(first, found, coupled), row_sums, Au, Av

    start = jnp.asarray(True), jnp.ones_like(u, bool), u, u, u
    return while_loop(lambda state: state[0], one_pass, start)[1:]


def stencil_of(A: Function, shape: Sequence[int], dtype: np.dtype, periodic: Array) -> Stencil:
    """The stencil of a linear function that is known to couple only neighbours."""
    entries = jnp.zeros_like(periodic, dtype, (*_widths(shape), *shape))
    return Stencil(_probe(lambda x: A(cast(x, dtype)), entries, periodic, first=-1), periodic)


def _probe(A: Function, entries: Array, periodic: Any, first: int = 0, wanted: Any = True) -> Array:
    """`entries`, with the couplings read off products of A with boolean arrays, if `wanted`.

    The points are coloured so that a point's neighbours all differ. The product with all points
    of one colour then gives each point its coupling to just one of them. Along an axis with one
    offset the colours do not change, which sums the couplings. Probe -1 reads the row sums.
    """
    ndim = entries.ndim // 2
    widths, shape = entries.shape[:ndim], entries.shape[ndim:]
    periodic = any_lane(jnp.asarray(periodic))  # The periodic colours serve every lane.
    axes = [axis for axis in range(ndim) if widths[axis] > 1]
    choices = [[_colours(shape[axis], wraps) for axis in axes] for wraps in (True, False)]
    tables = [jnp.where(periodic, *pair) for pair in zip(*choices, strict=True)]
    # Each probe is one combination of a colour for each axis. The periodic ones need the most.
    combinations = [list(np.ndindex(*(x.max() + 1 for x in each))) for each in choices]
    wrapped, plain = (np.array(each, np.int32) for each in combinations)
    count = jnp.where(periodic, len(wrapped), len(plain))
    colours = jnp.where(periodic, wrapped, np.resize(plain, wrapped.shape))

    def read(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, entries = state
        selected, reached = jnp.ones(shape, bool), jnp.ones([1] * 2 * ndim, bool)
        for axis, table, colour in zip(axes, tables, colours[number], strict=True):
            chosen = (table == colour) | (number < 0)
            selected &= lax.expand_dims(chosen[1], [k for k in range(ndim) if k != axis])
            reached &= lax.expand_dims(chosen, [k for k in range(2 * ndim) if k % ndim != axis])
        reached &= _is_centre(widths) == (number < 0)
        zeros = functools.partial(jnp.zeros_like, entries, shape=shape)
        image = unfused(lambda: cast(A(selected), entries.dtype), zeros)
        return number + 1, jnp.where(reached, lax.expand_dims(image, range(ndim)), entries)

    last = jnp.where(any_lane(jnp.asarray(wanted)), count, 0)
    return while_loop(lambda state: state[0] < last, read, (jnp.int32(first), entries))[1]


def _colours(length: int, periodic: bool) -> np.ndarray:
    """The colour of each point's neighbour along an axis, by offset and point; -1 for none."""
    index = np.arange(-1, length + 1, dtype=np.int32)
    if periodic and length > 2:  # With two points, the wrap would count their coupling twice.
        index %= length
        in_fours = 4 * (length % 3)  # Groups of four colours, until threes divide the rest.
        colours = np.where(index < in_fours, index % 4, (index - in_fours) % 3)
        colours = index if length == 5 else colours
    else:
        colours = np.where((index >= 0) & (index < length), index % 3, -1)
    return np.stack([colours[:-2], colours[1:-1], colours[2:]])
