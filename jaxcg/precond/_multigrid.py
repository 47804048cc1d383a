"""`jaxcg.precond.multigrid`.

Each level drops every other point, along one axis after another. A dropped point is interpolated
from its two neighbours on that axis, by how strongly the operator couples it to either side, and
the coarse stencil is the Galerkin product (Dendy, "Black box multigrid", 1982).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxcg._jax.staging import Staged
from jaxcg.core.dtypes import cast, common_dtype, is_complex
from jaxcg.core.records import record, static
from jaxcg.core.sharding import axes_of, compiler_sharded, vary
from jaxcg.frontend import checks
from jaxcg.operators.layouts import unrolled_sum
from jaxcg.operators.products import is_matrix, stage_operands
from jaxcg.precond._common import Preconditioner
from jaxcg.precond._cycle import chebyshev, dense_inverse, v_cycle
from jaxcg.precond._stencil import Stencil, is_centre, over_offsets, read_stencil, without_centre, wrapped

_LEAST_SWEEPS = 2
_MOST_SWEEPS = 150
_LARGEST_IMBALANCE = 1e4

_FAULTS = {
    "finite": "A gives NaN or infinity.",
    "local": "A is not linear, or it couples points that are more than one step apart along an "
    "axis. Build M from an operator that does not, such as a scheme of second order, and solve "
    "with A itself.",
    "symmetric": "A is not symmetric. If its rows are divided by the volumes of the cells, "
    "multiply A and b by those.",
    "positive": "the diagonal of A is not positive. For a Laplacian, change the sign of A and b.",
}


@record
class Interpolation:
    """From the even points along an axis to all the points."""

    weights: Array  # Of the left and of the right neighbour of each odd point, stacked.
    axis: int = static()

    def prolong(self, even: Array) -> Array:
        axis, (left, right) = self.axis, cast(self.weights, even.dtype)
        count, extra = left.shape[axis], even.shape[axis] - left.shape[axis]
        odd = left * _part(even, axis, 0, count) + right * _part(_roll(even, -1, axis), axis, 0, count)
        pairs = jnp.stack([even, _pad(odd, axis, 0, extra)], axis + 1)
        return _part(lax.collapse(pairs, axis, axis + 2), axis, 0, 2 * count + extra)

    def restrict(self, v: Array) -> Array:
        """The transpose of `prolong`."""
        axis, even, odd = self.axis, _part(v, self.axis, 0, None, 2), _part(v, self.axis, 1, None, 2)
        extra = even.shape[axis] - odd.shape[axis]
        left, right = (_pad(x * odd, axis, 0, extra) for x in cast(self.weights, v.dtype))
        return even + left + _roll(right, 1, axis)


def _part(x: Array, axis: int, start: int, stop: int | None, step: int = 1) -> Array:
    return lax.slice_in_dim(x, start, stop, step, axis)


def _pad(x: Array, axis: int, low: int, high: int) -> Array:
    return jnp.pad(x, [(low, high) if k == axis else (0, 0) for k in range(x.ndim)])


def _is_at(index: int, x: Array, axis: int) -> np.ndarray:
    """True at one index of an axis, in a shape that broadcasts with x."""
    flags = np.arange(x.shape[axis]) == index % x.shape[axis]
    return np.expand_dims(flags, [k for k in range(x.ndim) if k != axis])


def _roll(x: Array, shift: int, axis: int) -> Array:
    """`jnp.roll` by 1 or -1, in a form for which XLA needs fewer kernels."""
    if shift == 1:
        rest, first = _pad(_part(x, axis, 0, -1), axis, 1, 0), _part(x, axis, -1, None)
        return jnp.where(_is_at(0, x, axis), first, rest)
    rest, last = _pad(_part(x, axis, 1, None), axis, 0, 1), _part(x, axis, 0, 1)
    return jnp.where(_is_at(-1, x, axis), last, rest)


@record
class GridLevel:
    stencil: Stencil
    relaxation: Array
    sweeps: Array
    interpolations: tuple[Interpolation, ...]
    coupled: Array | None  # On the finest level, false for masked cells, which get no correction.

    def residual(self, x: Array, v: Array) -> Array:
        return self.stencil.residual(x, v)

    def correction(self, residual: Array, coarse_solve: Callable[[Array], Array]) -> Array:
        def masked(x: Array) -> Array:
            return x if self.coupled is None else jnp.where(self.coupled, x, 0)

        residual = masked(residual)
        for interpolation in self.interpolations:
            residual = interpolation.restrict(residual)
        error = coarse_solve(residual)
        for interpolation in reversed(self.interpolations):
            error = interpolation.prolong(error)
        return masked(error)


@record
class GridMultigrid(Preconditioner):
    """One symmetric V-cycle on a grid."""

    levels: tuple[GridLevel, ...]
    coarse_inverse: Array
    scale: Array  # The levels are those of `scale * A`. It is zero if A is unsuitable.
    shape: tuple[int, ...] = static()

    def __call__(self, v: Array) -> Array:
        if getattr(v, "shape", None) != self.shape:
            raise ValueError(
                f"M was built for an array of shape {self.shape}; got "
                f"{getattr(v, 'shape', type(v).__name__)}. Use vmap for a batch."
            )
        return _apply(self, checks.as_inexact(v, "v"))


@jax.jit
def _apply(M: GridMultigrid, v: Array) -> Array:
    def apply(M: GridMultigrid, v: Array) -> Array:
        axes = axes_of((M, v))  # `custom_linear_solve` cannot mix shared and varying operands.
        M, v = jax.tree.map(lambda x: vary(x, axes), (lax.stop_gradient(M), v))

        def cycle(_: Any, v: Array) -> Array:
            x = v_cycle(M.levels, M.coarse_inverse, chebyshev, v)
            return jnp.where(M.scale > 0, cast(M.scale, v.dtype) * x, 0)

        # JAX cannot transpose the smoother's loops, so it is told that the cycle is symmetric.
        return lax.custom_linear_solve(lambda x: x, v, cycle, symmetric=True)

    wide = cast(v, common_dtype(v.dtype, M.scale.dtype))
    return cast(compiler_sharded(apply, jax.typeof(v).sharding.spec, M, wide), v.dtype)


def multigrid(A: Any, like: Any) -> GridMultigrid:
    """Multigrid for a function on a grid. It may be built under `jit`, `vmap`, `scan` and `grad`.

    The stencil, the boundary conditions and masked cells are all read off products with A.
    An unsuitable A raises an error that says why. Where A is traced, the solve reports
    `BAD_PRECONDITIONER` instead.

    Args:
        A: A real, symmetric, positive semidefinite linear function that couples each point only
            to its neighbours, those across corners and periodic boundaries included.
        like: An array with one to three axes, of the shape and dtype that A takes.

    >>> import jax.numpy as jnp, jaxcg
    >>> A = lambda u: -jnp.diff(u, 2, prepend=0.0, append=0.0)
    >>> b = jnp.ones(300)
    >>> x, info = jaxcg.cg(A, b, M=jaxcg.precond.multigrid(A, b), rtol=1e-2)
    >>> bool(info.converged), int(info.iterations) < 10
    (True, True)
    """
    if A is None or is_matrix(A):
        raise TypeError(
            "multigrid needs a function A on a grid. For a matrix use amg, or pass "
            "lambda u: (A @ u.ravel()).reshape(u.shape)."
        )
    like = checks.as_vector(like, "like")
    if not checks.is_array(like) or not 1 <= like.ndim <= 3 or not like.size:
        found = like.shape if checks.is_array(like) else jax.tree.structure(like)
        raise ValueError(f"like must be one array with 1 to 3 axes that is not empty, got {found}.")
    operands = stage_operands({"A": A}, like.real, b_name="like")
    if is_complex(operands.b):
        raise TypeError("multigrid needs a real A, but A gives complex values for real ones.")
    product = lax.stop_gradient(operands.products["A"])
    layout = jax.typeof(operands.b).sharding if checks.is_traced(like) else like.sharding
    split = isinstance(layout, NamedSharding) and any(layout.spec)
    M, met = _build(product, layout if split else None)
    for name, fault in _FAULTS.items():
        if not checks.is_traced(met[name]) and not met[name]:
            raise ValueError(f"multigrid cannot be built: {fault}")
    return M


@functools.partial(jax.jit, static_argnums=1)
def _build(A: Staged, layout: Any) -> tuple[GridMultigrid, dict[str, Array]]:
    """It takes the sharding of `like` and not its values, so a batch of those shares one M."""
    like = A.output_types
    if not any(like.sharding.spec):
        return _hierarchy(A, like, layout)

    # With explicit mesh axes only A keeps them, and the compiler shards the rest.
    mesh, spec = like.sharding.mesh, like.sharding.spec
    specs = jax.tree.map(lambda x: jax.typeof(x).sharding.spec, A), spec
    product = jax.sharding.explicit_axes(
        lambda A, v: A(v), axes=mesh.explicit_axes, in_sharding=specs
    )

    def spec_of(x: Any) -> PartitionSpec:
        if x.ndim < like.ndim or x.size <= _coarsest_size(like.size):
            return PartitionSpec()
        parts = np.floor_divide(like.shape, like.sharding.shard_shape(like.shape))
        axes = zip(spec, x.shape[-like.ndim :], parts, strict=True)
        names = (None if length % count else name for name, length, count in axes)
        return PartitionSpec(*[None] * (x.ndim - like.ndim), *names)

    def build(A: Staged) -> Any:
        return _hierarchy(functools.partial(product, A), like, spec)

    with jax.sharding.use_abstract_mesh(mesh):
        shapes = jax.eval_shape(lambda: _hierarchy(lambda v: v, like, None))
        automatic = jax.sharding.auto_axes(
            build, axes=mesh.explicit_axes, out_sharding=jax.tree.map(spec_of, shapes)
        )
        return automatic(A)


def _coarsest_size(size: int) -> float:
    """The size up to which a dense inverse costs a small part of the set-up."""
    return max(200, 5 * size ** (1 / 3))


def _hierarchy(A: Any, like: Any, layout: Any) -> tuple[GridMultigrid, dict[str, Array]]:
    ones = vary(jnp.ones(like.shape, like.dtype), axes_of(like))
    ones = ones if layout is None else lax.with_sharding_constraint(ones, layout)
    stencil, scale, coupled, met = read_stencil(A, ones)
    levels: list[GridLevel] = []
    while stencil.row_sums.size > _coarsest_size(like.size):
        couplings, row_sums, interpolations = stencil.couplings, stencil.row_sums, []
        mask = None if levels else coupled
        row_sums = row_sums if mask is None else jnp.where(mask, row_sums, 0)
        for axis in np.flatnonzero(np.greater(row_sums.shape, 1)).tolist():
            # Without the barrier XLA would compute parts of the result again for each use.
            P, couplings, row_sums = lax.optimization_barrier(_coarsen(couplings, row_sums, axis))
            interpolations.append(P)
        sweeps = _sweeps(stencil, len(levels))
        levels.append(GridLevel(stencil, _relaxation(stencil), sweeps, tuple(interpolations), mask))
        stencil = Stencil(couplings, row_sums, stencil.periodic)
    inverse = dense_inverse(stencil.dense(), _relaxation(stencil).ravel())
    scale = jnp.where(jnp.stack(list(met.values())).all(), scale, 0)
    return GridMultigrid(tuple(levels), inverse, scale, like.shape), met


def _relaxation(stencil: Stencil) -> Array:
    """Gershgorin's bound, so that the cycle is positive definite for certain."""
    sizes = stencil.row_sizes
    return 1 / jnp.where(sizes > 0, sizes, 1)


def _sweeps(stencil: Stencil, depth: int) -> Array:
    """The degree of the smoother: higher where the coarse grid misses more.

    If a point is coupled q times more strongly along one axis than along another, as in stretched
    cells or features one cell wide, errors with eigenvalues near 1 / q escape the coarse grid. A
    polynomial damps those from a degree of about sqrt(q). Sweeps on deeper levels are cheaper.
    """
    couplings, row_sums = stencil.couplings, cast(stencil.row_sums, stencil.couplings.dtype)
    offsets = list(np.ndindex(couplings.shape[: row_sums.ndim]))
    strengths = [
        abs(unrolled_sum(couplings[index] for index in offsets if index[axis] != 1)) + abs(row_sums)
        for axis in range(row_sums.ndim)
        if row_sums.shape[axis] > 1
    ]
    most, least = (functools.reduce(f, strengths) for f in (jnp.maximum, jnp.minimum))
    imbalance = jnp.where(most > 0, jnp.minimum(most / least, _LARGEST_IMBALANCE) - 1, 0).mean()
    extra = jnp.nan_to_num(1.2 * 1.5**depth * jnp.sqrt(imbalance))
    return cast(jnp.minimum(_LEAST_SWEEPS + extra, _MOST_SWEEPS), np.int32)


def _coarsen(couplings: Array, row_sums: Array, axis: int) -> tuple[Interpolation, Array, Array]:
    """The interpolation P along `axis`, and the couplings and row sums of P^T A P."""
    ndim, dtype, length = row_sums.ndim, row_sums.dtype, row_sums.shape[axis]
    along, row_sums = ndim + axis, lax.expand_dims(row_sums, range(ndim))

    def planes(x: Array) -> list[Array]:
        return [cast(_part(x, axis, k, k + 1), dtype) for k in range(3)]

    # The planes on both sides of every even one: the odd planes, with the ends wrapped around.
    ends = [_part(couplings, along, 0, 1)] if length % 2 else []
    parts = _part(couplings, along, -1, None), _part(couplings, along, 1, None, 2), *ends
    odd = lax.optimization_barrier(jnp.concatenate(parts, along))
    padded = wrapped(row_sums, [along], 2)
    sums = [_part(padded, along, k, k + 2 * odd.shape[along] - 1, 2) for k in range(3)]
    others = [k for k in range(ndim) if k != axis]
    totals, sizes = odd.sum(others, dtype, keepdims=True), abs(odd).sum(others, keepdims=True)
    weights = _weights(planes(totals), planes(sizes), sums, axis)
    if length % 2:  # The wrapped ends are then even planes themselves, and copy their own values.
        for end in (0, -1):
            copies = _is_at(end, weights, axis).astype(dtype)
            weights = jnp.where(_is_at(end, weights, along), copies, weights)
    nearby = weights = lax.optimization_barrier(weights)
    for k in others:  # The weights of each point's neighbours in its plane, laid out as couplings.
        if couplings.shape[k] > 1:
            padded, size = wrapped(nearby, [ndim + k]), couplings.shape[ndim + k]
            shifted = [_part(padded, ndim + k, start, start + size) for start in range(3)]
            nearby = lax.optimization_barrier(jnp.concatenate(shifted, k))

    def through(side: slice, outer: int) -> list[Array]:
        """The paths from the even planes through the odd ones on this side: to the even plane on
        the left of those, to the row sum, and to the even plane on their right."""

        def at_side(x: Array) -> Array:
            return _part(x, along, side.start, side.stop)

        weight = planes(at_side(weights))[2 - outer]
        back, own, ahead = planes(at_side(odd))
        diagonal = at_side(sums[1]) - unrolled_sum(planes(at_side(totals)))
        into_odd = even[outer] + weight * jnp.where(is_centre(own), diagonal, own)
        left, shortfall, right = planes(at_side(nearby))
        # The coarse row sums are P^T A P 1, and P 1 is one minus the shortfall.
        to_sum = jnp.where(is_centre(own), weight * at_side(sums[1]), 0) - into_odd * shortfall
        return [into_odd * left + weight * back, to_sum, into_odd * right + weight * ahead]

    even = planes(_part(couplings, along, 0, None, 2))
    before, after = through(slice(0, -1), 0), through(slice(1, None), 2)
    coarse = [before[0], without_centre(even[1] + before[2] + after[0]), after[2]]
    if length == 2:
        coarse = [without_centre(unrolled_sum(coarse))]
    gained = over_offsets(lax.optimization_barrier(before[1] + after[1]))
    sides = _part(_part(weights, axis, 0, None, 2), along, 1, 1 + length // 2)
    return (
        Interpolation(sides.reshape(2, *sides.shape[ndim:]), axis),
        jnp.concatenate(coarse, axis),
        _part(row_sums, along, 0, None, 2)[(0,) * ndim] + gained,
    )


def _weights(totals: list[Array], sizes: list[Array], row_sums: list[Array], axis: int) -> Array:
    """For odd points: the left weight, what both weights lack of one, and the right weight.

    Each list has an entry for the plane on the left, the point's own, and the one on the right.
    `totals` and `sizes` are the sums of the point's couplings to them, with and without signs.
    """
    # Where couplings of both signs cancel, their sizes are the better guide.
    left, right = (jnp.maximum(-totals[k], sizes[k] / 2) for k in (0, 2))
    coupled = left + right > 0

    # A row sum draws a point towards zero, but only by what its neighbours do not share: along a
    # Dirichlet boundary, or with a mass term, constants must still be interpolated exactly.
    shared = jnp.maximum(jnp.where(left > right, row_sums[0], row_sums[2]), 0)
    excess = jnp.where(coupled, jnp.maximum(row_sums[1] - shared, 0), 0)

    left = jnp.where(coupled, left, 1)  # A point coupled to neither side copies one.
    slot = np.expand_dims(np.arange(3), [k for k in range(left.ndim) if k != axis])
    return jnp.where(slot == 0, left, jnp.where(slot == 1, excess, right)) / (left + excess + right)
