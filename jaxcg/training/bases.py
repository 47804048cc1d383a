"""Stacks of orthonormal bases that follow the eigenvectors of slowly changing matrices."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.core.dtypes import cast
from jaxcg.core.loops import while_loop


@jax.jit
def follow(basis: Array, gram: Array, shift: Array) -> tuple[Array, Array, Array]:
    """One step of orthogonal iteration with a semidefinite `gram`, which is held in `basis`.

    Args:
        shift: Of the eigenvalues, as a share of the trace. Below it the basis turns slowly,
            so that rounding does not choose the null vectors of a singular matrix.

    Returns:
        The new basis, the Gram matrix in that, and the new basis in the old.
    """
    identity = jnp.eye(gram.shape[-1], dtype=gram.dtype)[None]
    diagonal = jnp.abs(gram * identity).sum(1)
    trace = diagonal.sum(1)[:, None, None]
    unit = cast(jnp.where(trace > 0, trace, 1), gram.dtype)
    images = contract(gram / unit + cast(shift, gram.dtype) * identity, basis, 1, 2)
    rows = jax.vmap(_orthonormalize)(images, diagonal)
    # A step of Newton and Schulz, as the rows of a nearly singular matrix come out a little skew.
    new = contract(rows, 1.5 * identity - 0.5 * contract(rows.conj(), rows, 2, 2), 1, 1)
    turn = contract(basis.conj(), new, 1, 1)
    return new, contract(turn.conj(), contract(gram, turn, 2, 1), 1, 1), turn


def contract(x: Array, y: Array, x_axis: int, y_axis: int) -> Array:
    """The products of two stacks of matrices, along these axes."""
    return lax.dot_general(x, y, (((x_axis,), (y_axis,)), ((0,), (0,))), "highest")


def _orthonormalize(rows: Array, priority: Array) -> Array:
    """Modified Gram-Schmidt, from the row of highest `priority` down.

    LAPACK's threads wait for each other by spinning: its `eigh` takes thirty times as long
    when another process, such as a data loader, holds one of the cores.
    """
    tiny = float(jnp.finfo(rows.dtype).tiny)

    def eliminate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, rows, waiting = carry
        pivot = jnp.argmax(waiting)
        waiting = jnp.where(lax.iota(pivot.dtype, len(rows)) == pivot, -1, waiting)
        overlaps = jnp.dot(rows, rows[pivot].conj(), precision="highest")
        shares = jnp.where(waiting >= 0, overlaps / (overlaps[pivot] + tiny), 0)
        return count + 1, rows - shares[:, None] * rows[pivot][None], waiting

    start = jnp.int32(1), rows, priority
    rows = while_loop(lambda carry: carry[0] < len(rows), eliminate, start)[1]
    squares = jnp.sum(jnp.square(jnp.abs(rows)), 1, keepdims=True)
    return rows * cast(lax.rsqrt(squares + tiny), rows.dtype)
