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
    """From the even points along an axis to all, with the weights of each odd point's neighbours."""

    left: Array
    right: Array
    axis: int = static()

    def odd_points(self, coarse: Array) -> Array:
        left, right = _either_side(coarse, self.left, self.axis)
        return cast(self.left, coarse.dtype) * left + cast(self.right, coarse.dtype) * right

    def prolong(self, coarse: Array) -> Array:
        axis, odd = self.axis, self.odd_points(coarse)
        pairs = lax.collapse(jnp.stack([coarse, _after(odd, coarse, axis)], axis + 1), axis, axis + 2)
        return lax.slice_in_dim(pairs, 0, coarse.shape[axis] + odd.shape[axis], axis=axis)

    def restrict(self, even: Array, odd: Array) -> Array:
        """The transpose of `prolong`, for a vector that is split into even and odd points."""
        left, right = (cast(x, odd.dtype) * odd for x in (self.left, self.right))
        return even + _after(left, even, self.axis) + _before(right, even, self.axis)


def _split(x: Array, axis: int) -> tuple[Array, Array]:
    """The even and the odd points along `axis`."""
    return lax.slice_in_dim(x, 0, None, 2, axis), lax.slice_in_dim(x, 1, None, 2, axis)


def _pad(x: Array, axis: int, low: int, high: int, value: float = 0) -> Array:
    margins = [(low, high, 0) if k == axis else (0, 0, 0) for k in range(x.ndim)]
    return lax.pad(x, np.array(value, x.dtype), margins)


def _after(odd: Array, even: Array, axis: int, missing: float = 0) -> Array:
    """For each even point the value at the next odd one. An odd length leaves the last without."""
    return _pad(odd, axis, 0, even.shape[axis] - odd.shape[axis], missing)


def _before(odd: Array, even: Array, axis: int, missing: float = 0) -> Array:
    """For each even point the value at the previous odd one, with the axis wrapped around."""
    rest = even.shape[axis] - 1
    shifted = _pad(lax.slice_in_dim(odd, 0, rest, axis=axis), axis, 1, 0, missing)
    if rest == odd.shape[axis]:
        return shifted
    return jnp.where(_is_at(0, even, axis), lax.index_in_dim(odd, rest, axis), shifted)


def _either_side(even: Array, odd: Array, axis: int) -> tuple[Array, Array]:
    """For each odd point the values at the previous and at the next even one."""
    left, right = lax.slice_in_dim(even, 0, odd.shape[axis], axis=axis), lax.slice_in_dim(even, 1, None, axis=axis)
    if right.shape == left.shape:
        return left, right
    last = _is_at(right.shape[axis], even, axis)
    return left, jnp.where(last, lax.index_in_dim(even, 0, axis), _pad(right, axis, 0, 1))


def _is_at(index: int, like: Array, axis: int) -> Array:
    shape = [n if k == axis else 1 for k, n in enumerate(like.shape)]
    return lax.broadcasted_iota(np.int32, shape, axis) == index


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
            residual = interpolation.restrict(*_split(residual, interpolation.axis))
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
    ndim, dtype = row_sums.ndim, row_sums.dtype
    along, across = ndim + axis, [k for k in range(ndim) if k != axis and couplings.shape[k] > 1]
    (even, odd), (even_sums, odd_sums) = _split(couplings, along), _split(row_sums, axis)
    totals = odd.sum([k for k in range(ndim) if k != axis], dtype)
    weights = _weights(totals, abs(odd).sum([k for k in range(ndim) if k != axis]), row_sums, axis)
    P = Interpolation(weights[0], weights[1], axis)

    # The weights at each point's neighbours within its plane, laid out like the couplings.
    padded = wrapped(weights, [1 + k for k in across])
    widths = [3 if k in across else 1 for k in range(ndim)]
    shifted = [lax.slice(padded, (0, *i), np.add((0, *i), weights.shape)) for i in np.ndindex(*widths)]
    lefts, rights, shortfalls = lax.optimization_barrier(
        jnp.stack(shifted, 1).reshape(3, *widths, *odd_sums.shape)
    )
    left, right, diagonal = (
        lax.expand_dims(x, range(ndim)) for x in (P.left, P.right, odd_sums - unrolled_sum(totals))
    )
    back, own, ahead = (cast(x, dtype) for x in jnp.split(even, 3, axis))
    odd_back, odd_own, odd_ahead = (cast(x, dtype) for x in jnp.split(odd, 3, axis))
    odd_own = jnp.where(is_centre(odd_own), diagonal, odd_own)

    # The odd rows of A P have a part for the coarse plane on either side. On a periodic axis of
    # odd length the last and the first plane are both coarse, which the `missing` weights express.
    to_left, to_right = odd_back + odd_own * lefts, odd_ahead + odd_own * rights
    before, after = (functools.partial(f, even=own, axis=along) for f in (_before, _after))
    own += back * before(rights) + ahead * after(lefts)
    planes = [
        back * before(lefts, missing=1) + before(right * to_left),
        without_centre(own + before(right * to_right) + after(left * to_left)),
        ahead * after(rights, missing=1) + after(left * to_right),
    ]
    if own.shape[along] == 1:
        planes = [without_centre(unrolled_sum(planes))]

    # The coarse row sums are P^T A P 1, and P 1 is one minus the shortfall.
    even_sums -= over_offsets(back * before(shortfalls) + ahead * after(shortfalls))
    odd_sums -= over_offsets(odd_own * shortfalls)
    return P, jnp.concatenate(planes, axis), P.restrict(even_sums, odd_sums)


def _weights(totals: Array, sizes: Array, row_sums: Array, axis: int) -> Array:
    """The odd points' left and right weights, and by how much those fall short of one.

    `totals` and `sizes` are the sums of their couplings to each plane, with and without signs.
    """
    # Where couplings of both signs cancel, their sizes are the better guide.
    left, _, right = jnp.maximum(-totals, cast(sizes, totals.dtype) / 2)
    both = left + right

    # A row sum draws a point towards zero, but only by what its neighbours do not share: along a
    # Dirichlet boundary, or with a mass term, constants must still be interpolated exactly.
    even_sums, odd_sums = _split(jnp.maximum(row_sums, 0), axis)
    shared = Interpolation(left / both, right / both, axis).odd_points(even_sums)
    excess = jnp.where(both > 0, jnp.maximum(odd_sums - shared, 0), 0)

    left = jnp.where(both > 0, left, 1)  # A point coupled to neither side copies one.
    return jnp.stack([left, right, excess]) / (left + right + excess)[None]
