"""The randomised Nyström preconditioner."""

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
    """Multiplies by S S / level, where S = I - U diag(damping) U^H for the eigenvectors U.

    Being a square, it stays positive definite even if rounding spoils the orthogonality of U.
    """

    eigenvectors: Vector  # Stacked along a first axis.
    damping: Array
    level: Array  # The value to which S K S lowers the largest eigenvalues of K.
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
            # `SquareRoot` has real coefficients, so each vector is needed times i too.
            vectors = jax.tree.map(lambda x: jnp.concatenate([x, 1j * x]), vectors)
            damping = jnp.tile(damping, 2)
        diagonal = tree.scale(root, jax.tree.map(lambda x: jnp.ones_like(x.real), like))
        return SquareRoot(diagonal, space, vectors, damping)


@record
class ScaledNystrom(Preconditioner, HasSquareRoot):
    """Multiplies by W `inner` W, where the diagonal W makes W diag(shift) W a multiple of I."""

    inner: Nystrom  # The preconditioner of W (K + diag(shift)) W.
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

    For random columns P, K is approximated by K P (P^H K P)^-1 P^H K = U diag(d) U^H. Then
    M = U diag(d + shift)^-1 U^H + (I - U U^H) / (min(d) + shift) (Frangella, Tropp and Udell,
    "Randomized Nyström preconditioning", 2023). It suits kernel and curvature matrices, whose
    eigenvalues fall quickly. It costs one batch of `rank` products and as many vectors, and may
    be built under `jit` and `grad`.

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
    if bad := _common.first_invalid(shift, lambda x: x >= 0):
        raise ValueError(f"shift{bad[0]} must be finite and zero or more, got {bad[1]}.")
    shift = checks.as_vector(shift, "shift")
    checks.check_like(shift, "shift", like, "like")
    return jax.tree.map(lambda x: cast(x, scalar_dtype(like)), shift)


@functools.partial(jax.jit, static_argnames=("rank", "space", "complex_linear"))
def _scaled_sketch(
    K: Staged, like: Vector, shift: Any, key: Array, rank: int, space: Space, complex_linear: bool
) -> ScaledNystrom:
    """Sketches W K W, where W scales each shift to the least positive one. A zero is not scaled."""
    largest = space.max_abs(jax.tree.map(lambda s: jnp.where(s > 0, 1 / s, 0), shift))
    least = jnp.where(largest > 0, 1 / largest, 0)
    W = Jacobi(jax.tree.map(lambda s: jnp.where(s <= least, 1, jnp.sqrt(least / s)), shift))
    scaled = stage(lambda v: W(K(W(v))), like)
    return ScaledNystrom(_sketch(scaled, like, least, key, rank, space, complex_linear), W)


@functools.partial(jax.jit, static_argnames=("rank", "space", "complex_linear"))
def _sketch(
    K: Staged, like: Vector, shift: Array, key: Array, rank: int, space: Space, complex_linear: bool
) -> Nystrom:
    """Finds the eigenpairs of Y (P^H Y)^-1 Y^H, for random probes P and their images Y = K P.

    Only Gram matrices are factored: they are small, so sharded vectors need not be gathered.
    """
    noise = _NOISE * epsilon(like)
    tiny = jnp.finfo(shift.dtype).tiny  # Keeps K = 0 from dividing by zero.
    probes = jax.vmap(lambda k: random_like(k, like, space.axes))(jax.random.split(key, rank))
    images = jax.vmap(lambda v: conform(K(v), like))(probes)
    exponent = scaling.exponent(space.max_abs(images))
    images = scaling.shift(images, -exponent)

    def whitened(gram: Array, stack: Vector) -> tuple[Array, Vector]:
        """For gram = V diag(d) V^H, the eigenvalues d and the vectors `stack` V diag(d)^-1/2."""
        values, vectors = lapack.eigh(gram)
        # Raising eigenvalues to the rounding level can only make the approximation smaller.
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
