"""Stacks of orthonormal bases that follow the eigenvectors of slowly changing matrices.

A Kronecker-factored estimate of the curvature, learned over the steps from probes.

A probe is a random vector whose second moment is the curvature. Each matrix of parameters
has a basis for its rows and one for its columns, in which the curvature is taken to be
diagonal, with the mean squares of the probes on that diagonal.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._jax.loops import cond_any_lane, while_loop
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, working_dtype
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.operators.products import Product
from jaxcg.training.blocks import Blocks
from jaxcg.training.preconditioners import damped


@jax.jit
def follow(basis: Array, gram: Array, shift: Array) -> tuple[Array, Array, Array]:
    """One step of orthogonal iteration with a semidefinite `gram`, which is held in `basis`.

    Args:
        shift: Of the eigenvalues, as a share of the trace. Below it the basis turns slowly,
            so that rounding does not choose the null vectors of a singular matrix.

    Returns:
        The new basis, the Gram matrix in that, and the new basis in the old.
    """
    identity = jnp.eye(gram.shape[-1], dtype=gram.dtype)[None]
    diagonal = jnp.abs(gram * identity).sum(1)
    trace = diagonal.sum(1)[:, None, None]
    unit = cast(jnp.where(trace > 0, trace, 1), gram.dtype)
    images = contract(gram / unit + cast(shift, gram.dtype) * identity, basis, 1, 2)
    rows = jax.vmap(_orthonormalize)(images, diagonal)
    # A step of Newton and Schulz, as the rows of a nearly singular matrix come out a little skew.
    new = contract(rows, 1.5 * identity - 0.5 * contract(rows.conj(), rows, 2, 2), 1, 1)
    turn = contract(basis.conj(), new, 1, 1)
    return new, contract(turn.conj(), contract(gram, turn, 2, 1), 1, 1), turn


def contract(x: Array, y: Array, x_axis: int, y_axis: int) -> Array:
    """The products of two stacks of matrices, along these axes."""
    return lax.dot_general(x, y, (((x_axis,), (y_axis,)), ((0,), (0,))), "highest")


def _orthonormalize(rows: Array, priority: Array) -> Array:
    """Modified Gram-Schmidt, from the row of highest `priority` down.

    LAPACK's threads wait for each other by spinning: its `eigh` takes thirty times as long
    when another process, such as a data loader, holds one of the cores.
    """
    tiny = float(jnp.finfo(rows.dtype).tiny)

    def eliminate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, rows, waiting = carry
        pivot = jnp.argmax(waiting)
        waiting = jnp.where(lax.iota(pivot.dtype, len(rows)) == pivot, -1, waiting)
        overlaps = jnp.dot(rows, rows[pivot].conj(), precision="highest")
        shares = jnp.where(waiting >= 0, overlaps / (overlaps[pivot] + tiny), 0)
        return count + 1, rows - shares[:, None] * rows[pivot][None], waiting

    start = jnp.int32(1), rows, priority
    rows = while_loop(lambda carry: carry[0] < len(rows), eliminate, start)[1]
    squares = jnp.sum(jnp.square(jnp.abs(rows)), 1, keepdims=True)
    return rows * cast(lax.rsqrt(squares + tiny), rows.dtype)


_SIDES = "rows", "columns"
_LONGEST_SIDE = 1024
_MOST_ELONGATED = 128  # A longer side, relative to the other, gets too few samples.
_MEMORY = 20  # Averages span about this many probes.
_RENEWAL_PERIODS = {4: 2, 16: 4, 48: 8, 128: 16}  # Probes between two turns of the bases.
_FIRST_SHIFT, _LEAST_SHIFT = 1e-3, 1e-6  # A few probes cannot tell small eigenvalues apart.
_OUTLIER = 100  # A probe's square counts for at most this many times the usual.
_WHITENING_FLOOR = 1e-2  # Of the mean square.

Sides = dict[str, Array]  # For one stack of matrices: square matrices for each dense side.


class Factors(NamedTuple):
    """The fields of the state that hold the estimate."""

    probes: Array
    squares: Vector
    bases: tuple[Sides, ...]
    grams: tuple[Sides, ...]  # The probes' mean Gram matrices, in those bases.


def empty_factors(blocks: Blocks, memory_budget: int) -> Factors:
    """The shortest sides are dense, as far as the budget goes."""
    like = blocks.pack(blocks.like)
    stacks = blocks.to_stacks(like)
    bases: list[Sides] = [{} for _ in stacks]
    grams: list[Sides] = [{} for _ in stacks]
    sides = sorted((x.shape[1 + axis], i, axis) for i, x in enumerate(stacks) for axis in (0, 1))
    for length, i, axis in sides:
        x, dtype = stacks[i], working_dtype(stacks[i].dtype)
        cost = 2 * len(x) * length**2 * dtype.itemsize
        longest = min(_LONGEST_SIDE, _MOST_ELONGATED * x.shape[2 - axis])
        if 1 < length <= longest and cost <= memory_budget:
            memory_budget -= cost
            grams[i][_SIDES[axis]] = zeros = jnp.zeros_like(x, dtype, (len(x), length, length))
            bases[i][_SIDES[axis]] = zeros + jnp.eye(length, dtype=dtype)[None]
    squares = tuple(jnp.zeros_like(x, jnp.finfo(working_dtype(x.dtype)).dtype) for x in like)
    return Factors(jnp.zeros((), np.int32), squares, tuple(bases), tuple(grams))


def learn(factors: Factors, probe: Vector, blocks: Blocks, space: Space) -> Factors:
    """From one more probe, unless that is not finite."""
    ones = jax.tree.map(jnp.ones_like, factors.squares)
    square, usual = space.inners((probe, probe), (ones, factors.squares))
    finite, excess = jnp.isfinite(square), (square > _OUTLIER * usual) & (usual > 0)
    probe = tree.scale(jnp.sqrt(jnp.where(excess, _OUTLIER * usual / square, 1)), probe)
    probe = tree.where(finite, probe, tree.zeros_like(probe))
    weight = jnp.maximum(2 / (cast(factors.probes, np.float32) + 2), 1 / _MEMORY)
    weight = jnp.where(finite, weight, 0)

    def blend(mean: Array, sample: Array) -> Array:
        return mean + cast(weight, mean.dtype) * (sample - mean)

    turned = list(map(_to_bases, blocks.to_stacks(probe), factors.bases))
    samples = tuple(jnp.square(jnp.abs(y)) for y in blocks.from_stacks(turned))
    squares = jax.tree.map(blend, factors.squares, samples)
    floor = _WHITENING_FLOOR * jnp.where(usual > 0, usual, square) / space.size(probe)
    floor = jnp.where(finite & (floor > 0), floor, 1)
    grams = tuple(
        {side: blend(gram, _whitened_gram(y, sizes, floor, side)) for side, gram in own.items()}
        for own, y, sizes in zip(factors.grams, turned, blocks.to_stacks(squares), strict=True)
    )
    probes = factors.probes + cast(finite, np.int32)
    due = finite & (probes % period_at(probes, _RENEWAL_PERIODS) == 0)
    return cond_any_lane(
        due, lambda f: _renew(f, blocks), Factors(probes, squares, factors.bases, grams)
    )


def inverse(
    factors: Factors,
    curvature: Callable[[Array], Array],
    damping: Array,
    blocks: Blocks,
    space: Space,
) -> Product:
    """Of the damped estimate, whose eigenvalues are `curvature` of the mean squares."""
    sizes = damped(jax.tree.map(curvature, factors.squares), damping, space)

    def turn(change: Callable[[Array, Sides], Array], v: Vector) -> Vector:
        return blocks.from_stacks(list(map(change, blocks.to_stacks(v), factors.bases)))

    def solve(v: Vector) -> Vector:
        scaled = jax.tree.map(lambda x, size: x / cast(size, x.dtype), turn(_to_bases, v), sizes)
        return turn(_from_bases, scaled)

    return solve


def free_share(
    factors: Factors, curvature: Callable[[Array], Array], damping: Array, space: Space
) -> Array:
    """The share of the directions whose curvature outweighs the damping."""
    sizes = jax.tree.map(curvature, factors.squares)
    inverses = jax.tree.map(jnp.reciprocal, damped(sizes, damping, space))
    return space.inner(sizes, inverses) / space.size(sizes)


def period_at(count: Array, periods: dict[int, int]) -> Array:
    """One at first, and then each of the `periods` from its key on. Curvature settles."""
    period = jnp.ones_like(count)
    for start, later in periods.items():
        period = jnp.where(count >= start, later, period)
    return period


def _whitened_gram(y: Array, squares: Array, floor: Array, side: str) -> Array:
    """Whitened along the other side, every slice counts as a sample, and not just the largest."""
    own = 1 + _SIDES.index(side)
    sizes = squares.mean(own, keepdims=True) + cast(floor, squares.dtype)
    white = y * cast(lax.rsqrt(sizes), y.dtype)
    pair = (white, white.conj()) if side == "rows" else (white.conj(), white)
    return contract(*pair, 3 - own, 3 - own)


def _renew(factors: Factors, blocks: Blocks) -> Factors:
    """Turns each basis towards the eigenvectors of its Gram matrix, and the squares with it."""
    shift = jnp.maximum(_FIRST_SHIFT / cast(factors.probes, np.float32) ** 2, _LEAST_SHIFT)
    followed = jax.tree.map(functools.partial(follow, shift=shift), factors.bases, factors.grams)
    bases, grams, turns = (
        jax.tree.map(lambda _, results, i=i: results[i], factors.bases, followed) for i in range(3)
    )
    shares = jax.tree.map(lambda turn: jnp.square(jnp.abs(turn)), turns)
    squares = blocks.from_stacks(list(map(_to_bases, blocks.to_stacks(factors.squares), shares)))
    return Factors(factors.probes, squares, bases, grams)


def _to_bases(x: Array, bases: Sides) -> Array:
    x = contract(bases["rows"].conj(), x, 1, 1) if "rows" in bases else x
    return contract(x, bases["columns"], 2, 1) if "columns" in bases else x


def _from_bases(x: Array, bases: Sides) -> Array:
    x = contract(bases["rows"], x, 2, 1) if "rows" in bases else x
    return contract(x, bases["columns"].conj(), 2, 2) if "columns" in bases else x
