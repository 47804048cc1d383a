"""A two-dimensional BCOO with batch or dense axes is a matrix like any other."""

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jaxcg
from tests.problems import assert_close, tridiagonal

SQUARE = tridiagonal(5, 3.0)
TALL = np.vstack([SQUARE, np.eye(5)[:1], np.zeros((1, 5))])
LAYOUTS = [(1, 0), (0, 1), (1, 1), (2, 0), (0, 2)]


@pytest.mark.slow
@pytest.mark.parametrize(("n_batch", "n_dense"), LAYOUTS)
def test_its_entries_are_read(n_batch, n_dense):
    tall, square = (BCOO.fromdense(x, n_batch=n_batch, n_dense=n_dense) for x in (TALL, SQUARE))
    b = np.arange(7.0)
    assert_close(jaxcg.cgls(tall, b, rtol=1e-12)[0], np.linalg.pinv(TALL) @ b)
    assert_close(jaxcg.sparse(tall) @ np.eye(5), TALL)
    assert_close(jax.jit(jaxcg.precond.jacobi)(square)(np.ones(5)), np.full(5, 1 / 3))
    assert_close(jaxcg.precond.block_jacobi(square, 5)(SQUARE), np.eye(5))


def test_rows_that_share_their_indices():
    A = BCOO((np.array([[1.0, 2], [3, 4]]), np.array([[[2], [0]]])), shape=(2, 3))
    assert_close(jaxcg.sparse(A) @ np.eye(3), [[2, 0, 1], [4, 0, 3]])


def test_the_gradient_of_least_squares_with_traced_indices():
    A, b = BCOO.fromdense(TALL, n_batch=1), np.arange(7.0)

    def total(s, A):
        return jaxcg.cgls(BCOO((s * A.data, A.indices), shape=A.shape), b, rtol=1e-12)[0].sum()

    assert_close(jax.jit(jax.grad(total))(1.0, A), -(np.linalg.pinv(TALL) @ b).sum())
