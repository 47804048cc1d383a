"""`block_cg`, against dense solves."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg
from jaxcg import Status
from tests.problems import assert_close, free_laplacian, tridiagonal, with_spectrum

N, K = 48, 8
A = with_spectrum(np.logspace(0, 3, N))[0]
B = np.random.default_rng(1).normal(size=(N, K))
DEFINITE = {"adjoint": {"definite": True}}  # Spares compiling the fallback.


compiled = jax.jit(jaxcg.block_cg)


def solve(A, B, rtol=1e-10, maxiter=10 * N):
    return compiled(A, B, rtol=rtol * np.ones(K), maxiter=maxiter)


def residuals(A, X, B):
    unit = np.abs(B).max(axis=0).astype(float)
    return np.linalg.norm((B - A.astype(float) @ X) / unit, axis=0) / np.linalg.norm(
        B / unit, axis=0
    )


def test_a_block_of_k_columns_takes_n_over_k_iterations():
    X, info = solve(A, B)
    assert_close(X, np.linalg.solve(A, B))
    assert info.converged.all() and info.iterations.max() <= N // K + 2
    np.testing.assert_allclose(info.residual_norm, np.linalg.norm(B - A @ X, axis=0), atol=1e-12)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-10), (np.float32, 2e-4)])
def test_repeated_zero_tiny_and_nan_columns(dtype, rtol):
    C = B.astype(dtype)
    C[:, 1], C[:, 2], C[:, 3], C[7, 4] = C[:, 0], 0, 1e-12 * C[:, 3], np.nan
    C[:, 5], C[:, 6] = C[:, 0] - C[:, 7], C[:, 0] + 1e-5 * C[:, 6]
    X, info = solve(A.astype(dtype), C, rtol)
    assert X.dtype == dtype and info.status.tolist() == [0, 0, 0, 0, Status.NONFINITE, 0, 0, 0]
    assert np.isnan(X[:, 4]).all() and not X[:, 2].any() and info.iterations[2] == 0
    rest = [0, 1, 3, 5, 6, 7]
    assert residuals(A.astype(dtype), X[:, rest], C[:, rest]).max() < 1.2 * rtol
    assert info.iterations.max() < N


@pytest.mark.parametrize(("a", "b"), [(100, 0), (-100, 0), (100, 100), (-100, -100)])
def test_scale_does_not_matter(a, b):
    matrix, C = np.float32(A * 2.0**a), np.float32(B * 2.0**b)
    X, info = solve(matrix, C, 1e-3)
    assert info.converged.all() and info.iterations.max() <= N // K + 4
    assert residuals(matrix, X, C).max() < 1.1e-3


def test_each_column_has_its_own_tolerance_and_all_one_limit():
    easy, rtol = tridiagonal(N, 6.0), np.logspace(-1, -4, K)
    X, info = solve(easy, B, rtol)
    assert (residuals(easy, X, B) <= rtol).all() and info.iterations[0] < info.iterations[-1]
    X, info = solve(easy, B, rtol, 2)
    assert info.converged[0] and info.status[-1] == Status.MAX_ITERATIONS
    assert info.iterations.max() == 2 and residuals(easy, X, B).max() < 0.1


@pytest.mark.parametrize("first", [0.0, -3.0], ids=["singular", "indefinite"])
def test_a_column_that_has_no_answer_harms_no_other(first):
    matrix, C = np.diag(np.r_[first, np.linspace(1, 9, N - 1)]), B.copy()
    C[0, 1:] = 0
    X, info = solve(matrix, C)
    assert info.status[0] in (Status.STAGNATED, Status.NONPOSITIVE_CURVATURE)
    assert info.converged[1:].all() and residuals(matrix, X, C)[1:].max() < 1e-10
    assert residuals(matrix, X, C)[0] <= 1 and abs(X).max() < 1e3


def test_statuses_of_bad_matrices_and_of_no_tolerance():
    for matrix, status in ((-A, Status.NONPOSITIVE_CURVATURE), (A * np.nan, Status.NONFINITE)):
        X, info = solve(matrix, B)
        assert (info.status == status).all() and np.isnan(X).any() == (status == Status.NONFINITE)
    X, info = solve(A, B, 0.0)
    assert (info.status == Status.STAGNATED).all() and residuals(A, X, B).max() < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(("n", "k"), [(3, 7), (1, 2), (5, 1), (5, 0), (9, 8)])
def test_any_number_of_columns(n, k):
    X, info = jaxcg.block_cg(A[:n, :n], B[:n, :k], rtol=1e-12)
    assert info.converged.all() and info.status.shape == (k,)
    assert_close(X, np.linalg.solve(A[:n, :n], B[:n, :k]))


@pytest.mark.slow
def test_pytrees_complex_values_a_start_and_a_preconditioner(strict):
    scale = np.logspace(0, 6, 12)
    H = scale[:, None] * with_spectrum(np.arange(1.0, 13), dtype=np.complex128)[0] * scale
    C = scale[:, None] * (B[:12, :4] + 1j * B[:12, 4:])

    def split(v):
        return {"a": v[0], "b": v[1:7].reshape(2, 3, *v.shape[1:]), "c": v[7:9], "d": v[9:]}

    def product(v):
        return split(H @ jnp.concatenate([x.ravel() for x in v.values()]))

    M = jaxcg.precond.jacobi(split(np.diag(H).real))
    start = split(np.ones((12, 4)) / scale[:, None])
    X, info = jaxcg.block_cg(product, split(C), start, M=M, rtol=1e-13)
    assert info.converged.all() and info.iterations.max() <= 8
    assert_close(X, split(np.linalg.solve(H, C)), 1e-6)


@pytest.mark.slow
def test_a_complex_matrix_keeps_the_phase():
    H, C = with_spectrum(np.logspace(0, 2, 12), dtype=np.complex128)[0], B[:12, :4] + 1j
    X, info = jaxcg.block_cg(H, C, rtol=1e-10)
    assert info.iterations.max() == 3
    assert_close(X, np.linalg.solve(H, C))


@pytest.mark.slow
def test_a_sparse_matrix_and_preconditioners_good_and_bad():
    matrix = scipy.sparse.csr_array(tridiagonal(N))
    X, _ = jaxcg.block_cg(matrix, B, M=jaxcg.precond.fsai(matrix), rtol=1e-11)
    assert_close(matrix @ np.asarray(X), B)
    _, info = jaxcg.block_cg(matrix, B, M=lambda v: -v)
    assert (info.status == Status.BAD_PRECONDITIONER).all()


def test_a_matrix_meets_all_columns_in_one_product():
    text = compiled.lower(A, B).as_text()
    found = [x for x in text.splitlines() if "dot_general" in x and f"<{N}x{N}xf64>" in x]
    assert found and all(f"<{K}x{N}xf64>" in x or f"<{N}x{K}xf64>" in x for x in found)
    assert "callback" not in text


@pytest.mark.slow
def test_second_derivatives():
    def hessian(solve):
        def loss(t):
            matrix = jnp.exp(t[0]) * A[:6, :6] + t[1] ** 2 * jnp.eye(6)
            return jnp.sum(jnp.sin(99 * solve(matrix, jnp.sin(t[1] * B[:6, :3]))))

        return jax.jit(jax.hessian(loss))(np.array([0.3, 0.8]))

    found = hessian(lambda A, B: jaxcg.block_cg(A, B, rtol=1e-13, **DEFINITE)[0])
    assert_close(found, hessian(jnp.linalg.solve))


def test_derivative_solves_are_block_solves():
    """Plain CG is far from done after so few iterations."""
    options = {"rtol": 1e-10, "maxiter": N // K + 2, **DEFINITE}
    _, tangent = jax.jvp(lambda B: jaxcg.block_cg(A, B, **options)[0], (B,), (B[::-1],))
    assert_close(tangent, np.linalg.solve(A, B[::-1]), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["replaced row", "singular"])
def test_derivatives_that_need_the_fallback(kind):
    matrix, C, weights = free_laplacian(3).toarray(), B[:9, :3] - B[:9, :3].mean(0), B[9:18, :3]
    if kind == "replaced row":
        matrix[0] = np.eye(9)[0]

    def loss(C):
        start = C if kind == "replaced row" else None
        return jnp.sum(weights * jaxcg.block_cg(matrix, C, start, rtol=1e-12)[0])

    assert_close(jax.jit(jax.grad(loss))(C), np.linalg.pinv(matrix).T @ weights)


def test_vmap_with_bad_lanes():
    X, info = jax.vmap(solve, (0, None))(np.stack([A, -A, A * np.nan, tridiagonal(N)]), B)
    assert info.status.tolist() == [[code] * K for code in (0, 3, 5, 0)]
    assert_close(X[::3], np.linalg.solve([A, tridiagonal(N)], B[None]))
    assert info.iterations[::3].max() <= N // K + 2


def test_history_callback_and_on_failure():
    seen, C = [], np.c_[B[:, :2], np.zeros(N)]
    X, info = jaxcg.block_cg(A, C, maxiter=3, history=True, callback=seen.append, on_failure="nan")
    assert np.isnan(X[:, :2]).all() and not X[:, 2].any()
    assert [(p.iteration, p.lane) for p in seen] == [(i, (j,)) for i in (1, 2, 3) for j in (0, 1)]
    for p in seen:
        true = np.linalg.norm(C[:, p.lane[0]] - A @ p.x)
        assert_close(
            np.array([p.residual_norm, info.history.residual_norm[*p.lane, p.iteration]]), true
        )
    assert info.history.residual_norm.shape == (3, 4) and info.history.alpha is None


@pytest.mark.slow
def test_a_failure_can_raise():
    with pytest.raises(RuntimeError, match=r"block_cg did not .*MAX_ITERATIONS in 8 of 8"):
        jaxcg.block_cg(A, B, maxiter=1, on_failure="raise")


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["auto", "explicit", "explicit columns", "shard_map"])
def test_sharding(mode):
    w = np.linspace(1, 50, N)

    def diagonal(w, B, **axis):
        options = {"rtol": 1e-12, "M": lambda v: v / w**0.5, **DEFINITE, **axis}
        return jaxcg.block_cg(lambda v: w * v, B, **options)[0]

    if mode == "shard_map":
        diagonal = jax.shard_map(functools.partial(diagonal, axis_name="x"), out_specs=P("x"))

    def loss(w, B):
        return jnp.sum((X := diagonal(w, B)) ** 2), X

    mesh = jax.make_mesh((4,), ("x",), (AxisType.Auto if mode == "auto" else AxisType.Explicit,))
    specs = (P(), P(None, "x")) if mode == "explicit columns" else (P("x"), P("x"))
    with jax.set_mesh(mesh):
        inputs = jax.device_put((w, B), tuple(NamedSharding(mesh, spec) for spec in specs))
        program = jax.jit(jax.grad(loss, has_aux=True)).lower(*inputs).compile()
        gradient, X = program(*inputs)
    chex.assert_trees_all_close(
        (gradient, X), (-2 * (B**2).sum(1) / w**3, B / w[:, None]), atol=1e-9
    )
    assert X.sharding.is_equivalent_to(inputs[1].sharding, 2)
    assert mode == "explicit columns" or "all-gather" not in program.as_text()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((A, B[:, 0]), {}, r"B must be an array of shape \(48, k\).*use cg"),
        ((A, B.T), {}, r"B must be an array of shape \(48, k\)"),
        ((A[:5], B), {}, "A must be a square matrix"),
        ((abs, {"u": B, "v": B.T}), {}, r"B\['v'\] has shape \(8, 48\)"),
        ((abs, 1.0), {}, "counts the columns"),
        ((A, B, B[:, 0]), {}, "X0 must have the shape of B"),
        ((A, B), {"rtol": np.ones(3)}, "one entry for each column"),
        ((A, B), {"atol": -np.ones(K)}, "atol must be zero or more"),
    ],
)
def test_wrong_arguments_are_refused_by_name(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jaxcg.block_cg(*arguments, **options)
