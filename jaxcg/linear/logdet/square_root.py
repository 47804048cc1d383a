"""A preconditioner as M = S S^T, so that log det A = log det (S^T A S) - log det M."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._xla import lapack
from jaxcg.core import stacks, tree
from jaxcg.core.dtypes import cast, is_complex
from jaxcg.core.records import Vector, record, static
from jaxcg.core.space import Space


def variance(like: Vector) -> float:
    """The variance of each real coordinate of a probe.

    A complex operator is taken as a real one of twice the size, as `Space` does. Its trace and
    its log-determinant are this share of the real one's.
    """
    return 0.5 if is_complex(like) else 1.0


@record
class SquareRoot:
    """S = D (I - U diag(damping) U^T), with real coefficients and a diagonal D."""

    diagonal: Vector
    space: Space = static()
    vectors: Vector = None  # U, stacked, and only roughly orthonormal.
    damping: Array | None = None

    def __call__(self, v: Vector) -> Vector:
        return tree.multiply(self.diagonal, self._damped(v))

    def transposed(self, v: Vector) -> Vector:
        return self._damped(tree.multiply(self.diagonal, v))

    def _damped(self, v: Vector) -> Vector:
        if self.damping is None:
            return v
        weights = self.damping * self.space.project(self.vectors, v)
        return tree.subtract(v, stacks.combine(weights, self.vectors))


class HasSquareRoot:
    """A preconditioner that `logdet` takes."""

    def _square_root(self, like: Vector, space: Space) -> SquareRoot:
        """S with M = S S^T, for vectors with the types of `like`."""
        raise NotImplementedError


@functools.partial(jax.jit, static_argnames="variance")
def analysed(S: SquareRoot, variance: float) -> tuple[Array, Vector]:
    """log det (S S^T), and an orthonormal basis for U, some of whose rows may be zero."""
    logs = jax.tree.map(jnp.log, S.diagonal)
    half = S.space.inner(jax.tree.map(jnp.ones_like, logs), logs)
    if S.damping is None:
        return 2 * half, None
    # Rounding leaves U^T U different from the identity, so use the S that is really applied.
    gram = S.space.gram(S.vectors, S.vectors)
    small = jnp.eye(len(gram), dtype=gram.dtype) - stacks.scale_rows(S.damping, gram)
    values, vectors = lapack.eigh(gram)
    weights = cast(values > 0.01, values.dtype) * lax.rsqrt(jnp.maximum(values, 0.01))
    basis = stacks.combine(stacks.scale_rows(weights, vectors.T), S.vectors)
    return 2 * (half + variance * lapack.log_abs_determinant(small)), basis
