"""NumPy and SciPy input: arrays that change in place, and integers beyond 32 bits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax

import jaxcg
from tests.problems import assert_close, compilations

pytestmark = pytest.mark.slow

ONES = np.ones(2)
SOLVERS = {
    "cg": lambda A: jaxcg.cg(A, ONES)[0],
    "conjugate_directions": lambda A: jaxcg.conjugate_directions(A, ONES, np.eye(2))[0],
    "jacobi": lambda A: jaxcg.precond.jacobi(A, ONES)(ONES),
    "nonlinear_cg": lambda A: jaxcg.nonlinear_cg(lambda x: x @ (A(x) / 2 - 1), 0 * ONES)[0],
}


@pytest.mark.parametrize("name", SOLVERS)
def test_a_jitted_operator_whose_matrix_changes(name):
    K = np.eye(2)
    for expected in (1, 1 / 2):
        assert_close(SOLVERS[name](jax.jit(lambda v: K @ v)), expected * ONES, 1e-5)  # noqa: B023
        K *= 2


def test_programs_are_shared_by_the_contents_of_deep_constants():
    def solve(K):
        inner = jax.jit(lambda v: K @ v)
        return SOLVERS["cg"](lambda v: lax.map(inner, v[None])[0])

    K = 3 * np.eye(2)
    solve(K)
    K *= 2
    with compilations() as events:
        assert_close(solve(3 * np.eye(2)), ONES / 3)
    assert not events
    assert_close(solve(K), ONES / 6)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_cached_program_does_not_follow_a_scalar(wrap):
    def solve(scale, b):
        return jaxcg.cg(wrap(lambda v: scale * v), b)[0]

    b, scale = np.ones(7), np.array(1.0)
    solve(scale, b)
    scale *= 8
    assert_close(solve(np.array(1.0), b), b)
    assert_close(jax.vmap(lambda b: solve(np.array(1.0), b))(b[None]), [b])
    assert_close(solve(scale, b), b / 8)


def aligned(values):
    """JAX takes such an array without a copy."""
    room = np.empty(values.size + 8)
    array = room[-room.ctypes.data % 64 // 8 :][: values.size].reshape(values.shape)
    array[...] = values
    return array


@pytest.mark.parametrize("as_operator", [lambda K: K, lambda K: lambda v: K @ v])
def test_operands_may_change_once_the_call_has_returned(as_operator):
    K, b, x0, M = arrays = [*map(aligned, (2 * np.eye(2), ONES, ONES, np.eye(2)))]

    def solve(b):
        return jaxcg.cg(as_operator(K), b, x0, M=as_operator(M))[0]

    (x, pull_back), y = jax.vjp(solve, ONES), solve(b)
    for array in arrays:
        array[...] = np.nan
    assert_close((x, y, *pull_back(ONES)), (ONES / 2,) * 3)


def test_large_integers_without_x64():
    large, identity = np.array([3_000_000_000, 1]), np.eye(2, dtype=int)
    matrix = scipy.sparse.csr_array(np.diag(large))
    with jax.enable_x64(False):
        found = [
            jaxcg.cg(identity, large)[0],
            jaxcg.cg(identity, ONES, large, maxiter=0, atol=10**20)[0],
            jaxcg.cg(np.diag(large), ONES, M=jaxcg.precond.jacobi(large))[0] ** -1,
            jaxcg.cg(lambda v: v, [3_000_000_000, np.uint64(1)])[0],
            jaxcg.projected_cg(identity, ONES, identity, large.tolist())[0],
            jaxcg.sparse(matrix) @ ONES,
            jaxcg.sparse(matrix).with_values(large).values,
            jaxcg.precond.jacobi(matrix)(ONES) ** -1,
            jaxcg.precond.block_jacobi(np.diag(large), 1)(ONES) ** -1,
            jaxcg.precond.fsai(matrix)(ONES) ** -1,
        ]
        np.testing.assert_allclose(jnp.array(found), [large] * len(found), 1e-5)
