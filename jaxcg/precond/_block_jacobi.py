"""The block Jacobi preconditioner."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxcg._xla import lapack
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.records import record, static
from jaxcg.core.sharding import compiler_sharded
from jaxcg.frontend import checks
from jaxcg.operators.layouts import unrolled_sum
from jaxcg.operators.products import is_dense
from jaxcg.operators.sparse import entries
from jaxcg.precond import _common
from jaxcg.precond._common import MatrixPreconditioner, as_constant

_MAX_UNROLLED = 8  # Up to this width, an unrolled sum beats a batch of tiny matrix products.


@record
class BlockJacobi(MatrixPreconditioner):
    """Multiplies by the inverses of diagonal blocks."""

    inverses: Array  # (blocks, width, width)
    size: int = static()
    dtype: np.dtype = static()

    def _apply(self, v: Array) -> Array:
        count, width, _ = self.inverses.shape
        inverses = cast(self.inverses, v.dtype)
        parts = jnp.pad(v, (0, count * width - self.size)).reshape(count, width)
        if width <= _MAX_UNROLLED:
            result = unrolled_sum(inverses[:, :, j] * parts[:, j, None] for j in range(width))
        else:
            result = jnp.einsum("kij,kj->ki", inverses, parts, precision="highest")
        return result.ravel()[: self.size]


def block_jacobi(A: Any, size: int, *, definite: bool = True) -> BlockJacobi:
    """The block Jacobi preconditioner M = diag(A_11^-1, A_22^-1, ...), for diagonal blocks A_ii.

    See Concus, Golub and Meurant, "Block preconditioning for the conjugate gradient method",
    1985. It may be built under `jit` and `vmap`. A block that is not positive definite raises an
    error, or if it is traced makes the solve report `BAD_PRECONDITIONER`.

    Args:
        A: A dense or sparse matrix.
        size: The number of rows in a block. The last block may have fewer.
        definite: False is for `bicgstab`: each block is inverted as it is, and need only be
            invertible. True inverts its Hermitian part.

    >>> import jax.numpy as jnp, jaxcg
    >>> A = jnp.array([[4.0, 1.0, 0.0], [1.0, 3.0, 0.0], [0.0, 0.0, 2.0]])
    >>> int(jaxcg.cg(A, jnp.ones(3), M=jaxcg.precond.block_jacobi(A, 2))[1].iterations)
    1
    """
    total = _common.square_size(A, "block_jacobi")
    width = min(checks.as_count(size, "size", 1), total)
    checks.check_choice(definite, "definite", (False, True))
    with _common.eager_if_concrete(A):
        inverses, diagonal, failed = _invert(_read_blocks(A, total, width), total, definite)
    if definite:
        _common.refuse_bad_diagonal(diagonal, "block_jacobi")
    if not checks.is_traced(failed) and np.asarray(failed).any():
        first = int(np.asarray(failed).argmax()) * width
        needed = "a positive definite A" if definite else "finite and regular blocks"
        advice = (
            "For bicgstab, pass definite=False."
            if definite
            else "If it has empty rows, build M from a copy of A with ones on their diagonal."
        )
        raise ValueError(
            f"block_jacobi needs {needed}, but the block of rows {first} to "
            f"{min(first + width, total) - 1} is not, in {inverses.dtype}. {advice}"
        )
    return BlockJacobi(inverses, total, inverses.dtype)


def _read_blocks(A: Any, total: int, width: int) -> Array:
    count = -(-total // width)

    def from_dense(A: Array) -> Array:
        index = np.arange(count * width, dtype=np.int32).reshape(count, width)
        return A.at[index[:, :, None], index[:, None, :]].get(mode="fill", fill_value=0)

    if is_dense(A):
        return compiler_sharded(from_dense, PartitionSpec(), as_constant(A))
    rows, columns, values = entries(A)
    values = as_constant(values)
    inside = (rows // width == columns // width) & (rows < total) & (columns < total)
    blocks = jnp.zeros((count, width, width), values.dtype)
    index = rows // width, rows % width, columns % width
    return blocks.at[index].add(jnp.where(inside, values, 0), mode="drop")


@functools.partial(jax.jit, static_argnames=("total", "definite"))
def _invert(blocks: Array, total: int, definite: bool) -> tuple[Array, Array, Array]:
    """The inverses of the blocks, the diagonal of A, and whether each inversion failed."""
    count, width, _ = blocks.shape
    identity = jnp.broadcast_to(jnp.eye(width, dtype=blocks.dtype), blocks.shape)
    padding = jnp.arange(count * width).reshape(count, width, 1) >= total
    blocks = jnp.where(padding, identity, blocks)
    if definite:
        root = lapack.inverse_cholesky(blocks)
        inverses = jnp.einsum("kji,kjl->kil", root.conj(), root, precision="highest")
        failed = ~jnp.isfinite(inverses).all((1, 2))
    else:
        inverses = lapack.solve(blocks, identity)
        # These are the diagonal entries of |B^-1| |B|, which do not depend on the scaling of
        # rows and columns. If one is near 1 / epsilon, the block B is numerically singular.
        sums = jnp.sum(abs(inverses) * abs(blocks.mT), axis=2)
        failed = ~(4 * epsilon(blocks) * sums < 1).all(1)
    # A zero M makes a solver report `BAD_PRECONDITIONER`. A NaN is kept, to give `NONFINITE`.
    inverses = jnp.where(failed.any() & jnp.isfinite(blocks).all(), 0, inverses)
    return inverses, jnp.diagonal(blocks, 0, 1, 2).real.ravel()[:total], failed
