"""What `minres`, `bicgstab` and `cgls` promise alike, against dense answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxcg
from jaxcg import Status
from tests.problems import assert_close, status_of, with_spectrum

pytestmark = pytest.mark.usefixtures("strict")
each_solver = pytest.mark.parametrize("name", ["minres", "bicgstab", "cgls"])
N = 12


def problem(name, dtype=np.float64, seed=0):
    """A matrix that `cg` cannot solve, and a right-hand side."""
    signs = (-1.0) ** np.arange(N) if name == "minres" else 1
    A, b = with_spectrum(signs * np.linspace(1, 4, N), seed, dtype)
    if name != "minres":
        A = A + np.triu(with_spectrum(np.linspace(-1, 1, N), seed + 1, dtype)[0])
    return (A[:, :-3] if name == "cgls" else A), b


def dense(A, b):
    A = jnp.asarray(A)
    return jnp.linalg.solve(A.conj().T @ A, A.conj().T @ b)


def residual(name, A, b, x):
    r = b - A @ np.asarray(x)
    return np.linalg.norm(A.conj().T @ r if name == "cgls" else r)


@each_solver
def test_answer_history_and_callback(name):
    (A, b), heard = problem(name), []
    x0, M = np.ones(A.shape[1]), np.diag(np.linspace(1, 2, A.shape[1]))
    x, info = getattr(jaxcg, name)(
        A, b, x0, rtol=1e-10, M=M, maxiter=40, history="iterates", callback=heard.append
    )
    count, history = int(info.iterations), info.history
    assert info.converged and count > 5
    assert_close(x, np.linalg.lstsq(A, b)[0], 1e-8)
    assert info.residual_norm == pytest.approx(residual(name, A, b, x), abs=1e-13)

    true = [residual(name, A, b, iterate) for iterate in history.x[: count + 1]]
    assert_close(history.residual_norm[: count + 1], true)
    assert_close((history.x[0], history.x[count]), (x0, x))
    assert np.isnan(history.residual_norm[count + 1 :]).all() and history.alpha is None
    assert [each.iteration for each in heard] == list(range(1, count + 1))
    assert_close(heard[2].x, history.x[3])
    assert heard[2].residual_norm == pytest.approx(true[3])
    assert heard[2].tolerance == pytest.approx(1e-10 * residual(name, A, b, 0 * x0))


@each_solver
def test_each_lane_has_its_own_scale_and_status(name):
    A, b = problem(name, np.float32)
    scales = [(1, 1), (1e30, 1e30), (1e-30, 1e-30), (1e30, 1), (1e-30, 1), (1, 1e30), (1, 1e-30)]
    scales += [(1, 0), (np.nan, 1), (1, np.inf), (1, 1)]
    of_A, of_b = np.array(scales, np.float32).T
    limits = np.array([200] * 10 + [2])

    def solve(of_A, of_b, maxiter):
        return getattr(jaxcg, name)(of_A * A, of_b * b, maxiter=maxiter)

    x, info = jax.jit(jax.vmap(solve))(of_A, of_b, limits)
    failures = [Status.NONFINITE, Status.NONFINITE, Status.MAX_ITERATIONS]
    assert info.status.tolist() == [Status.CONVERGED] * 8 + failures
    assert x.dtype == np.float32
    for lane in range(7):
        assert_close(x[lane] * (of_A[lane] / of_b[lane]), np.linalg.lstsq(A, b)[0], 1e-4)
    assert not x[7].any() and info.iterations[7] == 0 and np.isnan(x[8:10]).all()
    assert info.iterations[10] == 2 and np.linalg.norm(b - A @ x[10]) < np.linalg.norm(b)


@pytest.mark.slow
@each_solver
def test_complex_pytrees_and_their_gradients(name):
    A, b = problem(name, np.complex128)

    def split(v):
        return {"a": v[:4].reshape(2, 2), "b": (v[4], v[5:6], v[6:8]), "c": v[8:]}

    def solve(A, b):
        def product(v):
            return split(A @ ravel_pytree(v)[0])

        x0 = split(jnp.zeros(A.shape[1], complex))
        x = getattr(jaxcg, name)(product, split(b), x0, rtol=1e-12, on_failure="nan")[0]
        return ravel_pytree(x)[0]

    def gradients(solve):
        return jax.value_and_grad(lambda A, b: jnp.sin(solve(A, b)).sum().imag, (0, 1))(A, b)

    assert_close(gradients(solve), jax.jit(lambda: gradients(dense))())


@pytest.mark.slow
@pytest.mark.parametrize(("name", "inner"), [("minres", jax.jacfwd), ("bicgstab", jax.jacrev)])
def test_second_derivatives(name, inner):
    """Those of `cgls` are in its own tests."""
    (A, b), (dA, db) = problem(name), problem(name, seed=5)
    M = np.diag(np.linspace(1, 2, A.shape[1]))

    def hessian(solve):
        def f(t):
            return jnp.sin(solve(A + t[0] * t[1] * dA, b + t[1] * db)).sum()

        return jax.jit(jax.jacrev(inner(f)))(jnp.array([0.2, 0.3]))

    found = hessian(lambda A, b: getattr(jaxcg, name)(A, b, M=M, rtol=1e-12, on_failure="nan")[0])
    assert_close(found, hessian(dense))


@pytest.mark.slow
@each_solver
def test_half_precision_and_failure(name):
    A, b = problem(name)
    x, info = getattr(jaxcg, name)(A, jnp.asarray(b, jnp.bfloat16), rtol=0.03)
    assert x.dtype == jnp.bfloat16 and status_of(info) == Status.CONVERGED
    assert_close(x.astype(float), np.linalg.lstsq(A, b)[0], 0.1)
    with pytest.raises(RuntimeError, match=f"jaxcg.{name} did not converge. MAX_ITERATIONS"):
        getattr(jaxcg, name)(A, b, maxiter=1, on_failure="raise")


@pytest.mark.slow
@each_solver
def test_a_plain_solve_calls_no_host_and_passes_debugging_modes(name):
    solver, (A, b) = getattr(jaxcg, name), problem(name)
    assert "callback" not in jax.jit(solver).lower(A, b).as_text()
    with jax.debug_nans(True):
        assert solver(A, b, history=True, on_failure="nan")[1].converged
    sizes = jax.export.symbolic_shape("m, n")
    rows, columns = sizes if name == "cgls" else sizes[:1] * 2
    shapes = jax.ShapeDtypeStruct((rows, columns), float), jax.ShapeDtypeStruct((rows,), float)
    x, _ = jax.export.export(jax.jit(solver))(*shapes).call(A, b)
    assert_close(x, np.linalg.lstsq(A, b)[0], 1e-4)


@pytest.mark.parametrize("name", ["cg", "minres", "bicgstab"])
def test_a_rectangular_matrix_is_sent_to_cgls(name):
    with pytest.raises(ValueError, match=r"A must be a square matrix, got shape \(3, 2\).*cgls"):
        getattr(jaxcg, name)(np.ones((3, 2)), np.ones(3))
