"""`jaxcg.precond.nystrom`."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import keystr

from jaxcg._jax.staging import Staged, stage
from jaxcg._xla import lapack
from jaxcg.core import scaling, stacks, tree
from jaxcg.core.dtypes import cast, cast_like, epsilon, is_complex, scalar_dtype
from jaxcg.core.records import Vector, record, static
from jaxcg.core.space import Space
from jaxcg.frontend import checks
from jaxcg.linear.logdet.square_root import HasSquareRoot, SquareRoot
from jaxcg.operators.probes import random_like
from jaxcg.operators.products import conform, is_matrix, stage_operands
from jaxcg.precond import _common
from jaxcg.precond._common import Preconditioner
from jaxcg.precond._jacobi import Jacobi

_NOISE = 4  # Eigenvalues of a Gram matrix below this many epsilons of the largest are rounding.


@record
class Nystrom(Preconditioner, HasSquareRoot):
    """Multiplies by S S / level, where S shrinks each eigenvector by its `damping`.

    As a square it stays positive definite when rounding spoils their orthogonality.
    """

    eigenvectors: Vector  # Stacked.
    damping: Array
    level: Array  # Where the largest eigenvalues end up.
    space: Space = static()
    complex_linear: bool = static()

    def __call__(self, v: Vector) -> Vector:
        v = checks.as_vector(v, "v")
        like = jax.eval_shape(lambda: stacks.row(self.eigenvectors, 0))
        if getattr(like, "ndim", None) == 1 and _common.as_columns(v, len(like)).ndim == 2:
            return jax.vmap(self, 1, 1)(v)
        checks.check_like(v, "v", like, "like")
        if is_complex(v) and not is_complex(like):
            parts = (self(jax.tree.map(part, v)) for part in (jnp.real, jnp.imag))
            return jax.tree.map(
                lambda x, a, b: lax.complex(a, b) if is_complex(x) else a, v, *parts
            )
        result = cast_like(v, like)
        for _ in range(2):
            overlaps = self.space.project(self.eigenvectors, result, self.complex_linear)
            weights = cast(self.damping, overlaps.dtype) * overlaps
            result = tree.subtract(result, stacks.combine(weights, self.eigenvectors))
        result = tree.scale(1 / self.level, result)
        return result if is_complex(like) else cast_like(result, v)

    def _square_root(self, like: Vector, space: Space) -> SquareRoot:
        if space != self.space:
            raise ValueError(
                f"M was built with axis_name={self.space.axes}, but is used with {space.axes}."
            )
        checks.check_like(like, "like", stacks.row(self.eigenvectors, 0), "the like of M")
        dtype = scalar_dtype(like)
        damping, root = cast(self.damping, dtype), lax.rsqrt(cast(self.level, dtype))
        vectors = jax.vmap(lambda v: conform(v, like))(self.eigenvectors)
        if is_complex(like) and (self.complex_linear or not is_complex(self.eigenvectors)):
            # A complex coefficient is two real ones.
            vectors = jax.tree.map(lambda x: jnp.concatenate([x, 1j * x]), vectors)
            damping = jnp.tile(damping, 2)
        diagonal = tree.scale(root, jax.tree.map(lambda x: jnp.ones_like(x.real), like))
        return SquareRoot(diagonal, space, vectors, damping)


@record
class ScaledNystrom(Preconditioner, HasSquareRoot):
    """For K + diag(shift): W `inner` W, where W diag(shift) W is a multiple of the identity."""

    inner: Nystrom  # Of W K W.
    weights: Jacobi  # W

    def __call__(self, v: Vector) -> Vector:
        return self.weights(self.inner(self.weights(v)))

    def _square_root(self, like: Vector, space: Space) -> SquareRoot:
        root = self.inner._square_root(like, space)
        return dataclasses.replace(root, diagonal=self.weights(root.diagonal))


def nystrom(
    K: Any,
    like: Vector,
    *,
    rank: int,
    shift: Vector,
    key: Array,
    axis_name: Hashable | None = None,
) -> Nystrom | ScaledNystrom:
    """A preconditioner for K + diag(shift), from a randomised low-rank sketch of K.

    It suits kernel and curvature matrices, whose eigenvalues fall quickly. It costs one
    batch of `rank` products and as many vectors, and may be built under `jit` and `grad`.

    Args:
        K: A positive semidefinite function or matrix, without the shift.
        like: A vector of the kind that K takes.
        rank: The size of the sketch; at best, the number of eigenvalues above `shift`.
        shift: One number, or a vector like `like` with one for each entry, such as the noise
            of each point. It may be traced.
        key: A PRNG key.
        axis_name: The `shard_map` axis, or axes, over which vectors are split.

    >>> import jax, jax.numpy as jnp, jaxcg
    >>> t = jnp.linspace(0, 1, 200)
    >>> K = jnp.exp(-50 * (t[:, None] - t[None, :]) ** 2)
    >>> M = jaxcg.precond.nystrom(K, t, rank=30, shift=0.1, key=jax.random.key(0))
    >>> x, info = jaxcg.cg(lambda v: K @ v + 0.1 * v, t, M=M, rtol=1e-3)
    >>> bool(info.converged), int(info.iterations) < 5
    (True, True)
    """
    if K is None:
        raise TypeError("K must be a function or a matrix, got None.")
    like, space = checks.as_vector(like, "like"), Space.over(axis_name)
    if is_matrix(K) and getattr(like, "ndim", None) == 2:
        like = like[:, 0]  # A matrix treats all columns alike.
    rank = min(checks.as_count(rank, "rank", 1), space.size(like))
    is_number = jax.tree_util.all_leaves([shift]) and not np.ndim(shift)
    if is_number or shift is None:
        shift, sketch = checks.as_tolerance(shift, "shift", scalar_dtype(like)), _sketch
    else:
        shift, sketch = _as_shifts(shift, like), _scaled_sketch
    operands = stage_operands({"K": K}, like, b_name="like")
    inputs = lax.stop_gradient((operands.products["K"], operands.b, shift))
    return sketch(*inputs, key, rank, space, is_matrix(K))


def _as_shifts(shift: Vector, like: Vector) -> Vector:
    for path, x in jax.tree.leaves_with_path(shift):
        name = "shift" + keystr(path)
        if is_complex(checks.as_inexact(x, name)):
            raise TypeError(f"{name} must be real.")
        if not checks.is_traced(x) and getattr(x, "is_fully_addressable", True):
            x = np.asarray(x)
            if len(bad := np.argwhere(~((x >= 0) & np.isfinite(x)))):
                raise ValueError(
                    f"{name}{bad[0].tolist()} must be finite and zero or more, "
                    f"got {x[tuple(bad[0])]}."
                )
    shift = checks.as_vector(shift, "shift")
    checks.check_like(shift, "shift", like, "like")
    return jax.tree.map(lambda x: cast(x, scalar_dtype(like)), shift)


@functools.partial(jax.jit, static_argnames=("rank", "space", "complex_linear"))
def _scaled_sketch(
    K: Staged,
    like: Vector,
    shift: Vector,
    key: Array,
    rank: int,
    space: Space,
    complex_linear: bool,
) -> ScaledNystrom:
    """W takes every shift to the least positive one, as which a shift of zero counts too."""
    largest = space.max_abs(jax.tree.map(lambda s: jnp.where(s > 0, 1 / s, 0), shift))
    least = jnp.where(largest > 0, 1 / largest, 0)
    W = Jacobi(jax.tree.map(lambda s: jnp.where(s <= least, 1, jnp.sqrt(least / s)), shift))
    scaled = stage(lambda v: W(K(W(v))), like)
    return ScaledNystrom(_sketch(scaled, like, least, key, rank, space, complex_linear), W)


@functools.partial(jax.jit, static_argnames=("rank", "space", "complex_linear"))
def _sketch(
    K: Staged, like: Vector, shift: Array, key: Array, rank: int, space: Space, complex_linear: bool
) -> Nystrom:
    """With Y = K P for random P, K is near Y (P^H Y)^-1 Y^H.

    Only Gram matrices are factored: they are small, and need no vector in one place.
    """
    noise = _NOISE * epsilon(like)
    tiny = jnp.finfo(shift.dtype).tiny  # Keeps K = 0 from dividing by zero.
    probes = jax.vmap(lambda k: random_like(k, like, space.axes))(jax.random.split(key, rank))
    images = jax.vmap(lambda v: conform(K(v), like))(probes)
    exponent = scaling.exponent(space.max_abs(images))
    images = scaling.shift(images, -exponent)

    def whitened(gram: Array, stack: Vector) -> tuple[Array, Vector]:
        values, vectors = lapack.eigh(gram)
        # Raising what is lost in rounding can only lower the approximation.
        raised = jnp.maximum(abs(values), jnp.maximum(noise * abs(values).max(), tiny))
        return values, stacks.combine(stacks.scale_rows(lax.rsqrt(raised), vectors.T), stack)

    _, root = whitened(space.gram(probes, images, complex_linear), images)
    values, eigenvectors = whitened(space.gram(root, root, complex_linear), root)

    values = scaling.shift(jnp.maximum(values, 0), exponent)
    shifted = values + jnp.maximum(shift, 0)
    level = jnp.maximum(shifted[0], noise * values[-1])
    level = jnp.where(level == 0, 1, level)
    damping = 1 - jnp.sqrt(level / jnp.maximum(shifted, level))
    return Nystrom(eigenvectors, damping, level, space, complex_linear)
