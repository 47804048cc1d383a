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
from jaxcg.precond._stencil import Stencil, over_offsets, read_stencil, without_centre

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
        axis, count = self.axis, self.left.shape[self.axis]
        left, right = (
            lax.slice_in_dim(x, 0, count, axis=axis) for x in (coarse, jnp.roll(coarse, -1, axis))
        )
        return cast(self.left, coarse.dtype) * left + cast(self.right, coarse.dtype) * right

    def prolong(self, coarse: Array) -> Array:
        return _interleave(coarse, self.odd_points(coarse), self.axis)

    def restrict(self, fine: Array) -> Array:
        """The transpose of `prolong`."""
        even, odd = _split(fine, self.axis)
        left, right = (cast(x, fine.dtype) * odd for x in (self.left, self.right))
        return even + _after(left, even, self.axis) + _before(right, even, self.axis)


def _split(x: Array, axis: int) -> tuple[Array, Array]:
    """The even and the odd points along `axis`."""
    return lax.slice_in_dim(x, 0, None, 2, axis), lax.slice_in_dim(x, 1, None, 2, axis)


def _interleave(even: Array, odd: Array, axis: int) -> Array:
    """The inverse of `_split`."""
    pairs = lax.collapse(jnp.stack([even, _after(odd, even, axis)], axis + 1), axis, axis + 2)
    return lax.slice_in_dim(pairs, 0, even.shape[axis] + odd.shape[axis], axis=axis)


def _after(odd: Array, even: Array, axis: int, missing: float = 0) -> Array:
    """For each even point the value at the next odd one. An odd length leaves the last without."""
    margins = [(0, 0)] * odd.ndim
    margins[axis] = 0, even.shape[axis] - odd.shape[axis]
    return jnp.pad(odd, margins, constant_values=missing)


def _before(odd: Array, even: Array, axis: int, missing: float = 0) -> Array:
    """For each even point the value at the previous odd one, with the axis wrapped around."""
    return jnp.roll(_after(odd, even, axis, missing), 1, axis)


@record
class GridLevel:
    stencil: Stencil
    relaxation: Array
    sweeps: Array
    coupled: Array  # The other points are left to the smoother, so masked cells stay zero.
    interpolations: tuple[Interpolation, ...]

    def multiply(self, x: Array) -> Array:
        return self.stencil @ x

    def correct(self, x: Array, v: Array, coarse_solve: Callable[[Array], Array]) -> Array:
        r = jnp.where(self.coupled, v - self.stencil @ x, 0)
        for interpolation in self.interpolations:
            r = interpolation.restrict(r)
        error = coarse_solve(r)
        for interpolation in reversed(self.interpolations):
            error = interpolation.prolong(error)
        return x + jnp.where(self.coupled, error, 0)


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
    stencil, scale, met = read_stencil(A, ones)
    levels: list[GridLevel] = []
    while stencil.row_sums.size > _coarsest_size(like.size):
        coupled, interpolations = stencil.coupling_size > 0, []
        couplings, row_sums = stencil.couplings, jnp.where(coupled, stencil.row_sums, 0)
        for axis in np.flatnonzero(np.greater(row_sums.shape, 1)).tolist():
            interpolation, couplings, row_sums = _coarsen(couplings, row_sums, axis)
            interpolations.append(interpolation)
        sweeps = _sweeps(stencil, len(levels))
        levels.append(
            GridLevel(stencil, _relaxation(stencil), sweeps, coupled, tuple(interpolations))
        )
        stencil = Stencil(couplings, row_sums, stencil.periodic)
    inverse = dense_inverse(stencil.dense(), _relaxation(stencil).ravel())
    scale = jnp.where(jnp.stack(list(met.values())).all(), scale, 0)
    return GridMultigrid(tuple(levels), inverse, scale, like.shape), met


def _relaxation(stencil: Stencil) -> Array:
    """Gershgorin's bound, so that the cycle is positive definite for certain."""
    sizes = abs(stencil.diagonal) + stencil.coupling_size
    return 1 / jnp.where(sizes > 0, sizes, 1)


def _sweeps(stencil: Stencil, depth: int) -> Array:
    """The degree of the smoother: higher where the coarse grid misses more.

    If a point is coupled q times more strongly along one axis than along another, as in stretched
    cells or features one cell wide, errors with eigenvalues near 1 / q escape the coarse grid. A
    polynomial damps those from a degree of about sqrt(q). Sweeps on deeper levels are cheaper.
    """
    couplings, row_sums = cast(stencil.couplings, stencil.row_sums.dtype), stencil.row_sums
    strengths = [
        abs(over_offsets(_split(couplings, axis)[0])) + abs(row_sums)
        for axis in range(row_sums.ndim)
        if row_sums.shape[axis] > 1
    ]
    most, least = (functools.reduce(f, strengths) for f in (jnp.maximum, jnp.minimum))
    imbalance = jnp.where(most > 0, jnp.minimum(most / least, _LARGEST_IMBALANCE) - 1, 0).mean()
    extra = jnp.nan_to_num(1.2 * 1.5**depth * jnp.sqrt(imbalance))
    return cast(jnp.minimum(_LEAST_SWEEPS + extra, _MOST_SWEEPS), np.int32)


def _interpolation(couplings: Array, row_sums: Array, axis: int) -> tuple[Interpolation, Array]:
    """The interpolation along `axis`, and by how much its two weights fall short of one."""
    odd = _split(couplings, row_sums.ndim + axis)[1]
    # Where couplings of both signs cancel, their sizes are the better guide.
    left, right = (
        jnp.maximum(-over_offsets(side), over_offsets(abs(side)) / 2)
        for side in jnp.split(odd, 3, axis)[::2]
    )
    both = left + right
    left = jnp.where(both > 0, left / both, 1)  # A point coupled to neither side copies one.
    right = jnp.where(both > 0, right / both, 0)

    # A row sum draws a point towards zero, but only by what its neighbours do not share: along a
    # Dirichlet boundary, or with a mass term, constants must still be interpolated exactly.
    even_sums, odd_sums = _split(jnp.maximum(row_sums, 0), axis)
    excess = jnp.maximum(odd_sums - Interpolation(left, right, axis).odd_points(even_sums), 0)
    shortfall = jnp.where(both > 0, excess / (both + excess), 0)
    return Interpolation(left * (1 - shortfall), right * (1 - shortfall), axis), shortfall


def _coarsen(couplings: Array, row_sums: Array, axis: int) -> tuple[Interpolation, Array, Array]:
    """The interpolation P along `axis`, and the couplings and row sums of P^T A P."""
    ndim, couplings = row_sums.ndim, cast(couplings, row_sums.dtype)
    P, shortfall = _interpolation(couplings, row_sums, axis)
    along, stencil = ndim + axis, Stencil(couplings, row_sums)

    def at_offsets(x: Array) -> Array:
        """The values of x at each point's neighbours within its plane across `axis`."""
        for k in range(ndim):
            if k != axis and couplings.shape[k] > 1:
                x = jnp.concatenate([jnp.roll(x, shift, ndim + k) for shift in (1, 0, -1)], k)
        return x

    left, right = (lax.expand_dims(x, range(ndim)) for x in (P.left, P.right))
    lefts, rights = at_offsets(left), at_offsets(right)
    (back, odd_back), (own, odd_own), (ahead, odd_ahead) = (
        _split(x, along) for x in jnp.split(couplings, 3, axis)
    )
    diagonal = lax.expand_dims(_split(stencil.diagonal, axis)[1], range(ndim))
    odd_own = odd_own + jnp.where(without_centre(jnp.ones_like(odd_own, bool)), 0, diagonal)

    # The odd rows of A P have a part for the coarse plane on either side. On a periodic axis of
    # odd length the last and the first plane are both coarse, which the `missing` weights express.
    to_left, to_right = odd_back + odd_own * lefts, odd_ahead + odd_own * rights
    before, after = (functools.partial(f, even=own, axis=along) for f in (_before, _after))
    planes = [
        back * before(lefts, missing=1) + before(right * to_left),
        own
        + back * before(rights)
        + ahead * after(lefts)
        + before(right * to_right)
        + after(left * to_left),
        ahead * after(rights, missing=1) + after(left * to_right),
    ]
    coarse = unrolled_sum(planes) if own.shape[along] == 1 else jnp.concatenate(planes, axis)

    # The coarse row sums are P^T A P 1, and P 1 is one minus the shortfall.
    missed = _interleave(jnp.zeros_like(_split(row_sums, axis)[0]), shortfall, axis)
    return P, without_centre(coarse), P.restrict(row_sums - stencil @ missed)
