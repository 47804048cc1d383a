"""`jaxcg.precond.multigrid`.

Each level drops every other point, along one axis after another. A dropped point is interpolated
from its two neighbours on that axis, by how strongly the operator couples it to either side, and
the coarse stencil is the Galerkin product (Dendy, "Black box multigrid", 1982).
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxcg._jax.jaxprs import collectives
from jaxcg._jax.staging import Staged
from jaxcg._xla.barriers import unfused
from jaxcg.core.dtypes import cast, common_dtype, is_complex
from jaxcg.core.records import record, static
from jaxcg.core.sharding import axes_of, compiler_sharded, vary
from jaxcg.frontend import checks
from jaxcg.operators.products import is_matrix, stage_operands
from jaxcg.precond._common import Preconditioner
from jaxcg.precond._cycle import chebyshev, dense_inverse, v_cycle
from jaxcg.precond._stencil import Stencil, read_stencil, stencil_of

_LEAST_SWEEPS = 2
_MOST_SWEEPS = 200
_LARGEST_IMBALANCE = 1e4
_LARGEST_FUSED = 2**17  # Points. Fused, the restrictions compile faster but run half as fast.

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
        following = _roll(even, -1, axis)
        odd = left * _part(even, axis, 0, count) + right * _part(following, axis, 0, count)
        # Under a `vmap` along an explicit axis, `jnp.stack` fails if only `odd` is batched.
        halves = [jnp.expand_dims(x, axis + 1) for x in (even, _pad(odd, axis, 0, extra))]
        pairs = jnp.concatenate(halves, axis + 1)
        return _part(lax.collapse(pairs, axis, axis + 2), axis, 0, 2 * count + extra)

    def restrict(self, v: Array) -> Array:
        """The transpose of `prolong`."""
        axis = self.axis
        even, odd = _part(v, axis, 0, None, 2), _part(v, axis, 1, None, 2)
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
    """A stencil, its smoother, and the interpolations from the next coarser grid."""

    stencil: Stencil
    relaxation: Array
    sweeps: Array
    interpolations: tuple[Interpolation, ...]
    coupled: Array | None  # On the finest level, false for masked cells, which get no correction.

    def residual(self, x: Array, v: Array) -> Array:
        return self.stencil.residual(x, v)

    def correction(self, residual: Array, coarse_solve: Callable[[Array], Array]) -> Array:
        return self.prolong(coarse_solve(self.restrict(residual)))

    def restrict(self, v: Array) -> Array:
        v = v if self.coupled is None else jnp.where(self.coupled, v, 0)
        for P in self.interpolations:
            restricted, even = (
                functools.partial(P.restrict, v),
                functools.partial(_part, v, P.axis, 0, None, 2),
            )
            v = unfused(restricted, even) if v.size > _LARGEST_FUSED else restricted()
        return v

    def prolong(self, x: Array) -> Array:
        x = functools.reduce(lambda x, P: P.prolong(x), self.interpolations[::-1], x)
        return x if self.coupled is None else jnp.where(self.coupled, x, 0)

    def galerkin(self, x: Array) -> Array:
        """The product of the next coarser matrix with x."""
        fine = self.prolong(x)
        return -self.restrict(unfused(lambda: self.stencil.residual(fine, 0), lambda: fine))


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
    if jnp.finfo(like.dtype).bits < 32:
        raise TypeError(f"multigrid cannot read A in {like.dtype}. Build it with a float32 like.")
    operands = stage_operands({"A": A}, like.real, b_name="like")
    if is_complex(operands.b):
        raise TypeError("multigrid needs a real A, but A gives complex values for real ones.")
    if collectives(operands.products["A"]):
        raise ValueError(
            "Inside shard_map, multigrid needs an A that does not communicate. Build it from the "
            "shard's own block of A, or outside shard_map, where the compiler shards it."
        )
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
    """M and the conditions that A meets. `like` is no argument, so a batch of them shares one M."""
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
        if x.ndim < like.ndim or x.size <= _coarsest_size(like):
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


def _coarsest_size(like: Any) -> float:
    """The size up to which a dense inverse costs a small part of the set-up.

    It is larger with more axes, as one more level then takes longer to compile.
    """
    return max(64, 3 ** (like.ndim - 1) * like.size ** (1 / 3))


def _hierarchy(A: Any, like: Any, layout: Any) -> tuple[GridMultigrid, dict[str, Array]]:
    ones = vary(jnp.ones(like.shape, like.dtype), axes_of(like))
    ones = ones if layout is None else lax.with_sharding_constraint(ones, layout)
    stencil, scale, coupled, met = read_stencil(A, ones)
    levels: list[GridLevel] = []
    while math.prod(stencil.shape) > _coarsest_size(like):
        levels.append(_level(stencil, None if levels else coupled, len(levels), like.dtype))
        shape = [(length + 1) // 2 for length in stencil.shape]
        stencil = stencil_of(levels[-1].galerkin, shape, like.dtype, stencil.periodic)
    inverse = dense_inverse(stencil.dense(like.dtype), _relaxation(stencil).ravel())
    scale = jnp.where(jnp.stack(list(met.values())).all(), scale, 0)
    return GridMultigrid(tuple(levels), inverse, scale, like.shape), met


def _level(stencil: Stencil, coupled: Array | None, depth: int, dtype: np.dtype) -> GridLevel:
    axes = [axis for axis, length in enumerate(stencil.shape) if length > 1]
    row_sums = stencil.row_sums if coupled is None else jnp.where(coupled, stencil.row_sums, 0)
    strengths = [stencil.plane(axis, -1) + stencil.plane(axis, 1) for axis in axes]
    sweeps = _sweeps([abs(strength) + abs(row_sums) for strength in strengths], depth)

    # Each point's row sum, and the size of its couplings to either side along each axis. Restricted
    # along one axis, they stand for those of the stencil that is coarsened along that axis only.
    sides = (stencil.plane(axis, offset, jnp.abs) for axis in axes for offset in (-1, 1))
    sums, interpolations = (
        lax.optimization_barrier(jnp.stack([jnp.maximum(row_sums, 0), *sides])),
        [],
    )
    for axis in axes:
        interpolations.append(_interpolation(cast(sums[:3], dtype), axis))
        sums = jax.vmap(interpolations[-1].restrict)(jnp.concatenate([sums[:1], sums[3:]]))
    return GridLevel(stencil, _relaxation(stencil), sweeps, tuple(interpolations), coupled)


def _interpolation(sums: Array, axis: int) -> Interpolation:
    """Weights in proportion to the odd points' couplings to either side.

    `sums` holds the row sums, and the sizes of the couplings to the left and to the right.
    """
    own, left, right = (_part(x, axis, 1, None, 2) for x in sums)
    even = _part(sums[0], axis, 0, None, 2)
    before, after = (_part(x, axis, 0, own.shape[axis]) for x in (even, _roll(even, -1, axis)))

    # A row sum draws a point towards zero, but only by what its neighbour does not share: along a
    # Dirichlet boundary, or with a mass term, constants must still be interpolated exactly.
    excess = jnp.maximum(own - jnp.where(left > right, before, after), 0)
    total = (left + right + excess)[None]
    # One minus the left weight, and the right one. Without excess, the weights sum to one exactly.
    shares = jnp.stack([right + excess, right]) / total
    shares = jnp.where((left + right)[None] > 0, shares, 0)  # Else it copies the left point.
    return Interpolation(jnp.where(_is_at(0, shares, 0), 1 - shares, shares), axis)


def _relaxation(stencil: Stencil) -> Array:
    """From Gershgorin's bound, so that the cycle is positive definite for certain."""
    sizes = stencil.row_sizes
    return 1 / jnp.where(sizes > 0, sizes, 1)


def _sweeps(strengths: list[Array], depth: int) -> Array:
    """The degree of the smoother, from how strongly each point is coupled along each axis.

    Where one axis is q times as strong as another, as in stretched cells or in features one cell
    wide, errors with eigenvalues near 1 / q escape the coarse grid. A polynomial damps those from
    a degree of about sqrt(q). The mean over the points leans towards the worst, and deeper levels
    get more sweeps as those are cheap. The constants come from experiments.
    """
    most, least = (functools.reduce(f, strengths) for f in (jnp.maximum, jnp.minimum))
    imbalance = jnp.where(most > least, jnp.minimum(most / least, _LARGEST_IMBALANCE) - 1, 0)
    extra = 0.45 * 2**depth * jnp.mean(imbalance * jnp.sqrt(jnp.sqrt(imbalance))) ** 0.6
    return cast(jnp.fmin(_LEAST_SWEEPS + extra, _MOST_SWEEPS), np.int32)
