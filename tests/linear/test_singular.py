"""Singular systems: a sane iterate where there is no solution, and `nullspace`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg

import jaxcg
from jaxcg import Status
from tests.problems import assert_close, free_laplacian, status_of, with_spectrum

pytestmark = pytest.mark.slow

SOLVERS = {
    "cg": jaxcg.cg,
    "single reduction": lambda A, b: jaxcg.cg(A, b, single_reduction=True),
    "reorthogonalised": lambda A, b: jaxcg.cg(A, b, reorthogonalize=8),
    "Jacobi": lambda A, b: jaxcg.cg(A, b, M=jaxcg.precond.jacobi(A)),
    "recycled_cg": lambda A, b: jaxcg.recycled_cg(A, b, jaxcg.empty_memory(b, 4)),
    "projected_cg": lambda A, b: jaxcg.projected_cg(A, b, A[:1], jnp.zeros(1)),
    "truncated_cg": jaxcg.truncated_cg,
}


@pytest.mark.parametrize(
    ("name", "dtype"), [*((name, "float64") for name in SOLVERS), ("cg", "float32")]
)
def test_a_system_with_no_solution_leaves_a_sane_iterate(name, dtype):
    rng, solve = np.random.default_rng(0), jax.jit(SOLVERS[name])
    for seed in range(60):
        spectrum = np.geomspace(0.03, 1, 30) if seed % 2 else rng.integers(1, 4, 30) / 3
        spectrum[: 1 + seed % 3] = 0
        A, b = with_spectrum(spectrum, seed, dtype)
        x, info = solve(A, b)
        residual, size = np.linalg.norm(b - A @ np.asarray(x)), np.linalg.norm(b)
        assert not info.converged and np.linalg.norm(x) < 1000 * size, seed
        if name == "truncated_cg":
            assert_close(info.model_decrease, b @ x - x @ A @ x / 2, 1e-6)
            assert b @ x > 0 or status_of(info) == Status.MAX_ITERATIONS
        else:
            assert info.residual_norm <= 1.001 * size, seed
        if name != "projected_cg":
            assert_close(info.residual_norm, residual, 1e-3)


@pytest.mark.parametrize("name", ["cg", "Jacobi", "recycled_cg"])
def test_an_ill_conditioned_system_with_no_solution_leaves_a_sane_iterate(name):
    solve = jax.jit(SOLVERS[name])
    for seed in range(100):
        spectrum = np.r_[0, np.logspace(-seed / 6.6, 0, 23)]
        A, b = with_spectrum(spectrum, seed)
        x, info = solve(A, b)
        assert not info.converged and info.residual_norm <= 1.001 * np.linalg.norm(b), seed
        assert np.linalg.norm(b - A @ np.asarray(x)) <= 1.1 * np.linalg.norm(b), seed


def test_a_point_source_with_no_boundary_values():
    x, info = jaxcg.cg(free_laplacian(8), np.eye(64)[0], history="iterates")
    assert not info.converged and "nullspace" in info.message
    assert abs(x).max() < 10 and info.residual_norm < 0.5
    assert_close(info.history.x[info.iterations], x)


def test_a_nearly_consistent_system_keeps_what_it_had_reached():
    A, f = free_laplacian(32), np.random.default_rng(0).normal(size=1024)
    x, info = jaxcg.cg(A, f - f.mean() + 1e-7, rtol=1e-8)
    assert not info.converged and "nullspace" in info.message and info.iterations < 1000
    assert_close(x, np.linalg.solve(A.toarray() + 1, f - f.mean()), 1e-4)


def test_the_limit_on_a_definite_system_gives_the_last_iterate():
    A, b = with_spectrum(np.r_[1e-10, np.geomspace(1e-2, 1, 39)])
    for maxiter in (3, 20, 45):
        x, info = jaxcg.cg(A, b, maxiter=maxiter)
        assert status_of(info) == Status.MAX_ITERATIONS
        expected = scipy.sparse.linalg.cg(A, b, maxiter=maxiter)[0]
        assert 0.1 < np.linalg.norm(x) / np.linalg.norm(expected) < 10
    # The best iterate would be below b. How far above it the last one is depends on rounding.
    assert info.residual_norm > 2 * np.linalg.norm(b)


def test_a_penalty_is_not_taken_for_a_null_space():
    A = free_laplacian(12).toarray() + 1e20 * np.diag(np.arange(144) < 12)
    x, info = jaxcg.cg(A, np.ones(144), rtol=1e-9)
    assert info.converged
    assert_close(x, np.linalg.solve(A, np.ones(144)), 1e-7)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_nullspace_gives_the_pseudo_inverse_with_any_start_and_M(dtype, strict):
    A, b = with_spectrum(np.r_[0, 0, np.geomspace(1, 100, 18)], dtype=dtype)
    u, v = np.linalg.eigh(A)[1].T[:2]
    nullspace = np.stack([1e-30 * u, 1e30 * (u + 1e-3 * v), v, 0 * v])
    M = np.diag(np.geomspace(1, 50, 20))
    x, info = jaxcg.cg(A, b, b, M=M, nullspace=nullspace, rtol=1e-11)
    assert info.converged
    assert_close(x, np.linalg.pinv(A, 1e-10) @ b)


def test_nullspace_of_a_pytree_in_a_batch():
    A = jnp.asarray(free_laplacian(4).toarray(), "float32")
    ones = {"u": np.ones((1, 16)), "w": np.zeros((1, 2))}

    def solve(u):
        b = {"u": u, "w": jnp.zeros(2, "float32")}
        return jaxcg.cg(lambda v: {"u": A @ v["u"], "w": v["w"]}, b, nullspace=ones)

    b = np.float32([np.arange(16), np.full(16, 0.1), np.full(16, np.nan)])
    x, info = jax.vmap(solve)(b)
    assert info.status.tolist() == [0, 0, Status.NONFINITE] and not x["u"][1].any()
    assert_close(x["u"][0], np.linalg.pinv(np.float64(A), 1e-10) @ b[0], 1e-4)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_follow_a_null_space_that_moves(mode):
    L, b = free_laplacian(3).toarray(), np.arange(9.0)

    def jacobian(solve):
        return jax.jit(mode(lambda d: solve(d[:, None] * L * d, 1 / d[None])))(1 + b / 9)

    found = jacobian(lambda A, N: jaxcg.cg(A, b, nullspace=N, rtol=1e-12)[0])
    assert_close(found, jacobian(lambda A, N: jnp.linalg.pinv(A, 1e-10) @ b))


def test_a_wrong_nullspace_stagnates_or_is_refused():
    A, b = with_spectrum(np.arange(1.0, 9))
    assert status_of(jaxcg.cg(A, b, nullspace=np.ones((1, 8)))[1]) == Status.STAGNATED
    for nullspace, message in [
        (np.ones(8), "leading axis"),
        (np.ones((8, 2)), "a row of nullspace"),
        (1j * np.ones((1, 8)), "complex"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            jaxcg.cg(A, b, nullspace=nullspace)
