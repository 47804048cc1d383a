"""The Jacobi preconditioner, from a known or an estimated diagonal."""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import keystr

from jaxcg._jax.loops import while_loop
from jaxcg._jax.staging import Staged
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, cast_like, complex_dtype, is_complex
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Space
from jaxcg.frontend import checks
from jaxcg.linear.logdet.square_root import HasSquareRoot, SquareRoot
from jaxcg.operators.probes import random_like
from jaxcg.operators.products import is_dense, is_matrix, stage_operands
from jaxcg.operators.sparse import entries, is_sharded
from jaxcg.precond import _common
from jaxcg.precond._common import Preconditioner, as_constant


@record
class Jacobi(Preconditioner, HasSquareRoot):
    """Multiplies by the inverse of a diagonal."""

    inverse: Vector

    def __call__(self, v: Vector) -> Vector:
        v, inverse = checks.as_vector(v, "v"), self.inverse
        if getattr(inverse, "ndim", None) == 1:
            v = _common.as_columns(v, len(inverse))
            inverse = jnp.expand_dims(inverse, tuple(range(1, v.ndim)))
        else:
            checks.check_like(v, "v", inverse, "the diagonal of M")
        return tree.multiply(inverse, jax.tree.map(_complex_like, inverse, v))

    def _square_root(self, like: Vector, space: Space) -> SquareRoot:
        diagonal = self(jax.tree.map(jnp.ones_like, like))
        # A negative entry becomes a zero, for which `logdet` reports a bad preconditioner.
        return SquareRoot(jax.tree.map(lambda x: jnp.sqrt(jnp.maximum(x.real, 0)), diagonal), space)


def _complex_like(weights: Array, x: Array) -> Array:
    return cast(x, complex_dtype(x.dtype)) if is_complex(weights) else x


def jacobi(
    A: Any,
    like: Vector = None,
    *,
    key: Array | None = None,
    probes: int = 64,
    axis_name: Hashable | None = None,
    definite: bool = True,
) -> Jacobi:
    """The Jacobi preconditioner M = diag(A)^-1. It may be built under `jit`, `vmap` and `grad`.

    The diagonal of a function is estimated as the mean of z * A(z) over random signs z (Bekas,
    Kokiopoulou and Saad, "An estimator for the diagonal of a matrix", 2007). An entry that is
    not positive raises an error, or if it is traced makes the solve report `BAD_PRECONDITIONER`.

    Args:
        A: A dense or sparse matrix; its diagonal, as a 1-D array or a pytree like the
            vectors; or a linear function, whose diagonal is estimated.
        like: For a function, a vector of the kind that it takes.
        key: For a function, the PRNG key of the probes; a fixed one by default.
        probes: For a function, how many products to spend on the estimate.
        axis_name: For a function, the `shard_map` axes over which vectors are split.
        definite: False is for `bicgstab`: the entries may be negative or complex, but not zero.

    >>> import jax.numpy as jnp, jaxcg
    >>> jaxcg.precond.jacobi(jnp.array([[4.0, 1.0], [1.0, 2.0]]))(jnp.ones(2)).tolist()
    [0.25, 0.5]
    """
    checks.check_choice(definite, "definite", (False, True))
    if is_sharded(A):  # JAX cannot evaluate a `shard_map` at trace time.
        _common.square_size(A, "jacobi")
        return _from_diagonal(as_constant(A._layout.diagonal(A._blocks)), definite)
    if is_matrix(A) or not (callable(A) or hasattr(A, "__matmul__")):
        with _common.eager_if_concrete(A):
            return _from_diagonal(_read_diagonal(A), definite)
    if like is None:
        raise TypeError("A is a function, so jacobi needs `like`, a vector that A takes.")
    probes = checks.as_count(probes, "probes", 8)
    operands = stage_operands({"A": A}, checks.as_vector(like, "like"), b_name="like")
    product, like = lax.stop_gradient((operands.products["A"], operands.b))
    key = jax.random.key(0) if key is None else key
    diagonal = _estimate_diagonal(product, like, key, probes, Space.over(axis_name), definite)
    return _from_diagonal(diagonal, definite)


def _from_diagonal(diagonal: Vector, definite: bool) -> Jacobi:
    if definite:
        diagonal = jax.tree.map(jnp.real, diagonal)
    _common.refuse_bad_diagonal(diagonal, "jacobi", definite)
    inverse = jax.tree.map(jnp.reciprocal, diagonal)
    return Jacobi(_common.zero_if_any_unusable(diagonal, inverse, definite))


def _read_diagonal(A: Any) -> Vector:
    if not is_matrix(A) or (is_dense(A) and A.ndim < 2):
        if isinstance(A, list) and any(isinstance(row, list) for row in A):
            raise TypeError("A is a nested list. Pass a matrix as an array.")
        given = checks.as_vector(A, "A")
        return jax.tree.map_with_path(lambda path, x: as_constant(x, "A" + keystr(path)), given)
    size = _common.square_size(A, "jacobi")
    if isinstance(A, np.ndarray):
        return as_constant(np.asarray(A).diagonal())
    if is_dense(A):
        # A masked sum, since indexing would gather a sharded matrix.
        return jnp.sum(jnp.where(jnp.eye(size, dtype=bool), as_constant(A), 0), axis=1)
    rows, columns, values = entries(A)
    return jax.ops.segment_sum(jnp.where(rows == columns, as_constant(values), 0), rows, size)


@functools.partial(jax.jit, static_argnames=("probes", "space", "definite"))
def _estimate_diagonal(
    A: Staged, like: Vector, key: Array, probes: int, space: Space, definite: bool
) -> Vector:
    """The mean of z * A(z) over vectors z of random signs.

    The error in an entry grows with the rest of its row, and can swamp a small entry. So the
    probes are spent in four rounds, each on D^-1/2 A D^-1/2 for the previous estimate D.
    """
    ends = np.array([probes // 8, probes // 4, probes // 2, probes], np.int32)
    zeros = jax.tree.map(lambda x: jnp.zeros_like(x.real), like)
    ones = jax.tree.map(jnp.ones_like, zeros)
    zero_mean = zeros if definite else tree.zeros_like(like)

    def inverse_root(diagonal: Vector) -> Vector:
        return jax.tree.map(lambda d: lax.rsqrt(jnp.where(d > 0, d, 1)), diagonal)

    def one_round(state: Any) -> Any:
        index, first, diagonal, _ = state
        last, root = jnp.asarray(ends)[index], inverse_root(diagonal)
        count = cast(last - first, np.float32)

        def probe(sums: Any) -> Any:
            number, mean, mean_abs = sums
            z = random_like(jax.random.fold_in(key, number), like, space.axes)
            z = cast_like(jax.tree.map(lambda x: jnp.where(x.real < 0, -1, 1), z), like)
            image = tree.multiply(z, A(tree.multiply(root, z)))
            image = jax.tree.map(jnp.real, image) if definite else image
            sample = jax.tree.map(lambda y, s: y / cast(s, y.dtype), image, root)
            mean_abs = tree.add_scaled(mean_abs, 1 / count, jax.tree.map(jnp.abs, sample))
            return number + 1, tree.add_scaled(mean, 1 / count, sample), mean_abs

        _, mean, mean_abs = while_loop(lambda s: s[0] < last, probe, (first, zero_mean, zeros))
        # An estimate that is below its sampling error is raised to that error.
        estimate = mean if definite else jax.tree.map(jnp.abs, mean)
        diagonal = jax.tree.map(jnp.maximum, estimate, tree.scale(lax.rsqrt(count), mean_abs))
        return index + 1, last, diagonal, mean

    start = jnp.int32(0), jnp.int32(0), ones, zero_mean
    _, _, diagonal, mean = while_loop(lambda s: s[0] < len(ends), one_round, start)
    if not definite:
        signs = jax.tree.map(lambda m: jnp.where(m == 0, 1, jnp.sign(m)), mean)
        return tree.multiply(diagonal, signs)

    # A negative mean may be sampling error. So the most negative entries are kept only if
    # v^H A v <= 0 for a vector v on those entries, which proves that A is not positive definite.
    deficit = jax.tree.map(lambda m, d: jnp.where(m < 0, -m / d, 0), mean, diagonal)
    largest = space.max_abs(deficit)
    worst = jax.tree.map(lambda x: (x > 0) & (cast(x, largest.dtype) == largest), deficit)
    v = cast_like(tree.multiply(worst, inverse_root(diagonal)), like)
    indefinite = space.inner(v, A(v)) <= 0
    return jax.tree.map(lambda w, m, d: jnp.where(w & indefinite, m, d), worst, mean, diagonal)
