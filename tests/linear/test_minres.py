"""`jaxcg.minres`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.problems import (
    A2,
    assert_close,
    b2,
    free_laplacian,
    needs_data,
    read_matrix,
    status_of,
    with_spectrum,
    x2,
)

N = 36
SIGNS = (-1.0) ** np.arange(N)
GRID = free_laplacian(6, np.random.default_rng(0).random(60) + 0.1).toarray()
SINGULAR = {
    "grid": (GRID, np.eye(N)[0]),
    "all null": (GRID, np.ones(N)),
    "indefinite": with_spectrum(SIGNS * np.linspace(1, 3, N) * (np.arange(N) > 1)),
    "projector": with_spectrum(np.arange(N) % 2),
    "zero": (np.zeros((N, N)), np.ones(N)),
}


def test_it_solves_what_cg_refuses():
    assert "minres" in jaxcg.cg(-A2, b2)[1].message
    x, info = jaxcg.minres(-A2, b2)
    assert info.converged
    assert_close(x, -x2)


def test_each_iterate_has_the_least_residual_of_its_krylov_space():
    A, b = with_spectrum(SIGNS * np.linspace(1, 5, N))
    for count in (1, 2, 5):
        basis = np.stack([np.linalg.matrix_power(A, k) @ b for k in range(count)], 1)
        x, info = jaxcg.minres(A, b, maxiter=count)
        assert status_of(info) == Status.MAX_ITERATIONS
        assert_close(x, basis @ np.linalg.lstsq(A @ basis, b)[0])


@pytest.mark.parametrize("name", SINGULAR)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_system_without_a_solution_gets_the_least_residual(name, dtype):
    A, b = SINGULAR[name]
    x, info = jaxcg.minres(A.astype(dtype), b.astype(dtype))
    best = np.linalg.lstsq(A, b, 1e-10)[0]
    assert status_of(info) == Status.STAGNATED and "cgls" in info.message
    assert np.linalg.norm(b - A @ x) < 1.001 * np.linalg.norm(b - A @ best)
    assert np.linalg.norm(x) <= 5 * np.linalg.norm(best) + 1e-6


def test_float32_loses_one_factor_of_the_condition_number():
    A, b = with_spectrum(SIGNS * np.geomspace(1e-4, 1, N), dtype=np.float32)
    x, _ = jaxcg.minres(A, b, maxiter=5000)
    assert_close(x, np.linalg.solve(A.astype(float), b), 1e-3)


def test_preconditioners_good_and_bad():
    (A, b), d = with_spectrum(SIGNS * np.linspace(1, 5, N)), np.geomspace(1e-4, 1e4, N)
    x, info = jaxcg.minres(d[:, None] * A * d, d * b, M=np.diag(d**-2), rtol=1e-12)
    assert info.converged and info.iterations < 2 * N
    assert_close(d * x, np.linalg.solve(A, b), 1e-6)
    for diagonal in (SIGNS, 1 - 2 * np.eye(N)[0], np.zeros(N)):
        x, info = jaxcg.minres(A, b, M=np.diag(diagonal))
        assert status_of(info) == Status.BAD_PRECONDITIONER
        assert np.linalg.norm(b - A @ x) <= np.linalg.norm(b)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["singular", "preconditioned", "replaced row"])
def test_gradients_that_need_the_fallback(case):
    (A, v), M = SINGULAR["indefinite"], None
    b = A @ v
    expected = np.linalg.pinv(A, 1e-10) @ np.ones(N)
    if case == "preconditioned":
        root = np.diag(np.linspace(1, 2, N))
        M, expected = root**2, root @ np.linalg.pinv(root @ A @ root, 1e-10) @ root @ np.ones(N)
    if case == "replaced row":
        A = with_spectrum(SIGNS * np.linspace(1, 5, N))[0]
        A[0], b[0] = np.eye(N)[0], 0
        expected = np.linalg.solve(A.T, np.ones(N))

    def total(b):
        return jaxcg.minres(A, b, M=M, rtol=1e-10, on_failure="nan")[0].sum()

    assert_close(jax.grad(total)(jnp.asarray(b)), expected, 1e-7)


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", ["bcsstm10", "tumorAntiAngiogenesis_2"])
def test_real_indefinite_matrices(name):
    A = read_matrix(name)
    b = A @ np.ones(A.shape[0])
    x, info = jaxcg.minres(A, b, rtol=1e-8, maxiter=100_000)
    assert info.converged and np.linalg.norm(b - A @ x) <= 1.001e-8 * np.linalg.norm(b)


def test_a_singular_preconditioner_stagnates_before_the_limit():
    A, b = with_spectrum(SIGNS * np.linspace(1, 3, N))
    x, info = jaxcg.minres(A, b, M=np.diag(np.minimum(np.arange(N), 1.0)))
    assert status_of(info) == Status.STAGNATED and info.iterations < 6 * N
    assert_close(info.residual_norm, np.linalg.norm(b - A @ x))


def test_tol_is_another_name_for_rtol():
    A, b = with_spectrum(SIGNS * np.linspace(1, 5, N))
    x, _ = jaxcg.minres(A, b, tol=0.1)
    assert 1e-3 < np.linalg.norm(b - A @ x) / np.linalg.norm(b) <= 0.1
    with pytest.raises(TypeError, match="either rtol or tol"):
        jaxcg.minres(A, b, rtol=1e-5, tol=1e-5)
