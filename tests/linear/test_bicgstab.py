"""`jaxcg.bicgstab`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.problems import A2, assert_close, b2, free_laplacian, tridiagonal

N = 36
FIRST, SKEW = np.eye(N)[0], np.eye(N, k=1) - np.eye(N, k=-1)
FLOW, LOAD = tridiagonal(N, 2.5) + 0.5 * SKEW, np.cos(np.arange(N))
BREAKDOWNS = {
    "a row of the identity": (np.vstack([FIRST, tridiagonal(N)[1:]]), FIRST),
    "rotations": (np.kron(np.eye(N // 2), [[0.0, 1], [-1, 0]]), LOAD),
    "a swap": (np.eye(N)[::-1], FIRST),
    "strong convection": (tridiagonal(N) + 0.9 * SKEW, np.ones(N)),
}


def test_it_takes_the_steps_of_jax_with_its_keywords():
    A, b = FLOW + 1j * np.diag(LOAD), LOAD + 2j
    options = {"x0": b, "tol": 1e-12, "atol": 0.0, "maxiter": 4, "M": lambda v: v / (2 + LOAD)}
    expected = jax.scipy.sparse.linalg.bicgstab(lambda v: A @ v, b, **options)[0]
    assert_close(jaxcg.bicgstab(lambda v: A @ v, b, **options)[0], expected)
    with pytest.raises(TypeError, match="either rtol or tol"):
        jaxcg.bicgstab(A2, b2, rtol=1e-5, tol=1e-5)


@pytest.mark.parametrize("name", BREAKDOWNS)
def test_it_recovers_from_a_breakdown(name):
    A, b = BREAKDOWNS[name]
    x, info = jaxcg.bicgstab(A, b, rtol=1e-11)
    assert info.converged
    assert_close(x, np.linalg.solve(A, b), 1e-8)


@pytest.mark.parametrize(
    "A", [free_laplacian(6).toarray(), np.roll(np.eye(N), 1, 0) - np.eye(N), np.zeros((N, N))]
)
def test_a_system_without_a_solution_leaves_a_sane_iterate(A):
    x, info = jaxcg.bicgstab(A, FIRST)
    assert not info.converged and np.linalg.norm(x) < 100
    assert info.residual_norm == pytest.approx(np.linalg.norm(FIRST - A @ x))
    assert info.residual_norm <= 1


@pytest.mark.slow
def test_an_operator_that_conjugates():
    b = LOAD + 1j * LOAD[::-1]
    x, info = jaxcg.bicgstab(lambda v: FLOW @ v + 0.3j * v.conj(), b, rtol=1e-11)
    assert info.converged
    assert_close(FLOW @ x + 0.3j * x.conj(), b)


def test_reverse_mode_transposes_the_preconditioner():
    def total(b):
        M = np.linalg.inv(FLOW)
        return jaxcg.bicgstab(FLOW, b, M=M, rtol=1e-10, maxiter=1, on_failure="nan")[0].sum()

    assert_close(jax.grad(total)(LOAD), np.linalg.solve(FLOW.T, np.ones(N)))


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_the_gradient_of_a_singular_system(transform):
    A = tridiagonal(N, 3.0) + 0.3 * SKEW
    A -= A.mean(axis=1, keepdims=True)
    A -= A.mean(axis=0, keepdims=True)

    def first(b):
        return jaxcg.bicgstab(A, b - b.mean(), rtol=1e-10, on_failure="nan")[0][0]

    assert_close(transform(jax.grad(first))(jnp.asarray(LOAD)), np.linalg.pinv(A, 1e-10)[0], 1e-7)
