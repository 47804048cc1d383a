"""A Kronecker-factored estimate of the curvature G, learned over the steps from random probes.

A probe is a random vector whose second moment is G. Each matrix of parameters has an orthonormal
basis U for its rows and one V for its columns, which follow the eigenvectors of the probes' Gram
matrices. G is taken to be diagonal in these bases, with the running mean S of |U^H probe V|^2 on
its diagonal. So the preconditioner maps X to U ((U^H X V) / (S + damping)) V^H, where the
division is by entry. A side that is too long for a dense basis keeps the identity.

Sources: George, Laurent, Bouthillier, Ballas and Vincent, "Fast approximate natural gradient
descent in a Kronecker-factored eigenbasis" (2018); for orthogonal iteration on the bases, Vyas
et al., "SOAP: Improving and stabilizing Shampoo using Adam" (2024).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._jax.loops import cond_any_lane, while_loop
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, working_dtype
from jaxcg.core.records import Vector
from jaxcg.core.sharding import varying_axes
from jaxcg.core.space import Space
from jaxcg.operators.products import Product
from jaxcg.training.blocks import Blocks
from jaxcg.training.preconditioners import add_damping, divide, squared

_SIDES = "rows", "columns"
_MAX_DENSE_SIDE = 1024
_MAX_ASPECT_RATIO = 128  # A side that is longer, relative to the other, gets too few samples.
_AVERAGED_PROBES = 20  # Running means span about this many probes.
_ROTATION_PERIODS = {4: 2, 16: 4, 48: 8, 128: 16}  # How often the bases are updated, in probes.
_FIRST_SHIFT, _MIN_SHIFT = 1e-3, 1e-6  # A few probes cannot tell small eigenvalues apart.
_OUTLIER = 100  # A probe's squared norm is clipped to this many times the running mean.
_WHITENING_FLOOR = 1e-2  # As a fraction of the mean square of all entries.

Sides = dict[str, Array]  # For a stack of matrices, a stack of square ones for each dense side.
Curvature = Callable[[Array], Array]  # Maps mean squares of probes to eigenvalues of G.


class Factors(NamedTuple):
    """The fields of `AdaptiveState` that hold the estimate. Vectors are packed by `Blocks`."""

    probes: Array
    squares: Vector
    bases: tuple[Sides, ...]
    grams: tuple[Sides, ...]

    @classmethod
    def initial(cls, blocks: Blocks, memory_budget: int) -> "Factors":
        """Gives identity bases to as many sides as the budget allows, the shortest first."""
        like = blocks.pack(blocks.like)
        stacks = blocks.to_stacks(like)
        bases: list[Sides] = [{} for _ in stacks]
        grams: list[Sides] = [{} for _ in stacks]
        sides = [(x.shape[1 + axis], i, axis) for i, x in enumerate(stacks) for axis in (0, 1)]
        for length, i, axis in sorted(sides):
            x, dtype = stacks[i], working_dtype(stacks[i].dtype)
            cost = 2 * len(x) * length**2 * dtype.itemsize
            longest = min(_MAX_DENSE_SIDE, _MAX_ASPECT_RATIO * x.shape[2 - axis])
            if 1 < length <= longest and cost <= memory_budget:
                memory_budget -= cost
                grams[i][_SIDES[axis]] = zeros = jnp.zeros_like(x, dtype, (len(x), length, length))
                bases[i][_SIDES[axis]] = zeros + jnp.eye(length, dtype=dtype)[None]
        squares = tuple(jnp.zeros_like(x, jnp.finfo(working_dtype(x.dtype)).dtype) for x in like)
        return cls(jnp.zeros((), np.int32), squares, tuple(bases), tuple(grams))

    def update(self, probe: Vector, blocks: Blocks, space: Space) -> "Factors":
        """Adds a probe to the running means, unless it is not finite."""
        ones = jax.tree.map(jnp.ones_like, self.squares)
        square, usual = space.inners((probe, probe), (ones, self.squares))
        finite, outlier = jnp.isfinite(square), (square > _OUTLIER * usual) & (usual > 0)
        probe = tree.scale(jnp.sqrt(jnp.where(outlier, _OUTLIER * usual / square, 1)), probe)
        probe = tree.where(finite, probe, tree.zeros_like(probe))
        weight = jnp.maximum(2 / (cast(self.probes, np.float32) + 2), 1 / _AVERAGED_PROBES)
        weight = jnp.where(finite, weight, 0)

        def blend(mean: Array, sample: Array) -> Array:
            return mean + cast(weight, mean.dtype) * (sample - mean)

        rotated = list(map(_to_bases, blocks.to_stacks(probe), self.bases))
        squares = jax.tree.map(
            blend, self.squares, tuple(map(squared, blocks.from_stacks(rotated)))
        )
        floor = _WHITENING_FLOOR * jnp.where(usual > 0, usual, square) / space.size(probe)
        floor = jnp.where(finite & (floor > 0), floor, 1)
        grams = tuple(
            {side: blend(gram, _whitened_gram(y, S, floor, side)) for side, gram in own.items()}
            for own, y, S in zip(self.grams, rotated, blocks.to_stacks(squares), strict=True)
        )
        new = Factors(self.probes + cast(finite, np.int32), squares, self.bases, grams)
        due = finite & is_due(new.probes, _ROTATION_PERIODS)
        return cond_any_lane(due, lambda factors: _rotate_bases(factors, blocks), new)

    def inverse(
        self, curvature: Curvature, damping: Array, blocks: Blocks, space: Space
    ) -> Product:
        """The preconditioner: the inverse of the estimate plus the damping."""
        eigenvalues = add_damping(jax.tree.map(curvature, self.squares), damping, space)

        def solve(v: Vector) -> Vector:
            v = jax.tree.map(divide, blocks.map_stacks(_to_bases, v, self.bases), eigenvalues)
            return blocks.map_stacks(_from_bases, v, self.bases)

        return solve

    def free_share(self, curvature: Curvature, damping: Array, space: Space) -> Array:
        """The mean of e / (e + damping) over the eigenvalues e: the fraction that is undamped."""
        eigenvalues = jax.tree.map(curvature, self.squares)
        inverses = jax.tree.map(jnp.reciprocal, add_damping(eigenvalues, damping, space))
        return space.inner(eigenvalues, inverses) / space.size(eigenvalues)

    def checked(self, blocks: Blocks, space: Space) -> "Factors":
        """Checks stored factors against the parameters, and restores their types.

        They keep the dense sides that they have, whatever the memory budget is now.
        """
        leaves = jax.tree.leaves(blocks.like)
        likes = [leaves[group[0]] for group in blocks.packing.groups]  # One for each buffer.
        stacks = [(x, s) for x, shapes in zip(likes, blocks.shapes, strict=True) for s in shapes]
        sizes = [(sum(map(math.prod, shapes)),) for shapes in blocks.shapes]
        fits = [x.shape for x in self.squares] == sizes and len(self.bases) == len(stacks)
        if not fits or not all(
            basis.shape[:2] == (shape[0], shape[1 if side == "rows" else 2])
            for own, (_, shape) in zip(self.bases, stacks, strict=True)
            for side, basis in own.items()
        ):
            raise ValueError(
                "state.squares and state.bases were made for other parameters. Make the state "
                "with init(params); if shard_map splits the parameters, call init inside it."
            )

        def restore(x: Array, like: Array, real: bool = False) -> Array:
            dtype = working_dtype(like.dtype)
            x = cast(x, jnp.finfo(dtype).dtype if real else dtype)
            # The user gives `shard_map` one spec for all factors, so those of a replicated
            # parameter arrive typed as varying. A mean of the equal copies undoes that.
            axes = (varying_axes(x) - varying_axes(like)) & set(space.axes)
            return lax.pmean(x, tuple(sorted(axes, key=str))) if axes else x

        def restore_sides(stored: Any) -> tuple[Sides, ...]:
            pairs = zip(stored, stacks, strict=True)
            return tuple({k: restore(x, like) for k, x in own.items()} for own, (like, _) in pairs)

        squares = tuple(map(functools.partial(restore, real=True), self.squares, likes))
        return Factors(self.probes, squares, restore_sides(self.bases), restore_sides(self.grams))


def is_due(count: Array, periods: dict[int, int]) -> Array:
    """Whether a periodic task runs now. The period is one, and `periods[n]` from count n on."""
    period = jnp.ones_like(count)
    for start, later in periods.items():
        period = jnp.where(count >= start, later, period)
    return count % period == 0


def _whitened_gram(y: Array, squares: Array, floor: Array, side: str) -> Array:
    """A Gram matrix of y, after whitening the other side so that large slices do not dominate."""
    axis = 1 + _SIDES.index(side)
    variances = squares.mean(axis, keepdims=True) + cast(floor, squares.dtype)
    white = y * cast(lax.rsqrt(variances), y.dtype)
    pair = (white, white.conj()) if side == "rows" else (white.conj(), white)
    return _contract(*pair, 3 - axis, 3 - axis)


def _rotate_bases(factors: Factors, blocks: Blocks) -> Factors:
    """Rotates each basis towards the eigenvectors of its Gram matrix, and converts the squares."""
    shift = jnp.maximum(_FIRST_SHIFT / cast(factors.probes, np.float32) ** 2, _MIN_SHIFT)
    iterate = functools.partial(orthogonal_iteration, shift=shift)
    triples = jax.tree.map(iterate, factors.bases, factors.grams)
    bases, grams, rotations = (
        jax.tree.map(lambda _, triple, i=i: triple[i], factors.bases, triples) for i in range(3)
    )
    # Variances of uncorrelated entries mix by the squared entries of a rotation.
    squares = blocks.map_stacks(_to_bases, factors.squares, jax.tree.map(squared, rotations))
    return Factors(factors.probes, squares, bases, grams)


@jax.jit
def orthogonal_iteration(basis: Array, gram: Array, shift: Array) -> tuple[Array, Array, Array]:
    """One step towards the eigenvectors, for a stack of semidefinite matrices.

    It replaces `eigh`, which takes thirty times as long when another process, such as a data
    loader, holds one of the cores: LAPACK's threads wait for each other by spinning.

    Args:
        gram: The matrices, expressed in `basis`.
        shift: Added to the eigenvalues, as a fraction of the trace. It keeps rounding errors
            from choosing the null vectors of a singular matrix.

    Returns:
        The new basis, `gram` expressed in it, and the rotation from the old basis to it.
    """
    identity = jnp.eye(gram.shape[-1], dtype=gram.dtype)[None]
    diagonal = jnp.abs(gram * identity).sum(1)
    trace = diagonal.sum(1)[:, None, None]
    unit = cast(jnp.where(trace > 0, trace, 1), gram.dtype)
    images = _contract(gram / unit + cast(shift, gram.dtype) * identity, basis, 1, 2)
    rows = jax.vmap(_orthonormalize)(images, diagonal)
    # A Newton-Schulz step restores the orthogonality that a nearly singular matrix loses.
    new = _contract(rows, 1.5 * identity - 0.5 * _contract(rows.conj(), rows, 2, 2), 1, 1)
    rotation = _contract(basis.conj(), new, 1, 1)
    return new, _contract(rotation.conj(), _contract(gram, rotation, 2, 1), 1, 1), rotation


def _orthonormalize(rows: Array, priority: Array) -> Array:
    """Modified Gram-Schmidt, from the row of highest `priority` down."""
    tiny = float(jnp.finfo(rows.dtype).tiny)

    def eliminate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, rows, priority = carry
        pivot = jnp.argmax(priority)
        priority = jnp.where(lax.iota(pivot.dtype, len(rows)) == pivot, -1, priority)  # Done.
        overlaps = jnp.dot(rows, rows[pivot].conj(), precision="highest")
        multiples = jnp.where(priority >= 0, overlaps / (overlaps[pivot] + tiny), 0)
        return count + 1, rows - multiples[:, None] * rows[pivot][None], priority

    start = jnp.int32(1), rows, priority
    rows = while_loop(lambda carry: carry[0] < len(rows), eliminate, start)[1]
    return rows * cast(lax.rsqrt(jnp.sum(squared(rows), 1, keepdims=True) + tiny), rows.dtype)


def _to_bases(x: Array, bases: Sides) -> Array:
    x = _contract(bases["rows"].conj(), x, 1, 1) if "rows" in bases else x
    return _contract(x, bases["columns"], 2, 1) if "columns" in bases else x


def _from_bases(x: Array, bases: Sides) -> Array:
    x = _contract(bases["rows"], x, 2, 1) if "rows" in bases else x
    return _contract(x, bases["columns"].conj(), 2, 2) if "columns" in bases else x


def _contract(x: Array, y: Array, x_axis: int, y_axis: int) -> Array:
    """Multiplies two stacks of matrices, summing over the given axes."""
    return lax.dot_general(x, y, (((x_axis,), (y_axis,)), ((0,), (0,))), "highest")
