"""Known answers of linear CG, and the truth of its status."""

import gc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jaxcg
from jaxcg import Status
from tests.problems import (
    A2,
    assert_close,
    b2,
    compilations,
    status_of,
    tridiagonal,
    tridiagonal_product,
    with_spectrum,
    x2,
)

pytestmark = pytest.mark.usefixtures("strict")


def test_iterates_of_a_diagonal_matrix():
    _, info = jaxcg.cg(np.diag([2.0, 1.0]), np.ones(2), history="iterates")
    assert_close(info.history.x[:3], [[0, 0], [2 / 3, 2 / 3], [1 / 2, 1]])
    assert np.isnan(info.history.x[3:]).all()


def test_warm_start():
    x, info = jaxcg.cg(A2, b2, np.array([2.0, 1.0]), history="iterates")
    assert_close(info.history.alpha[1], 73 / 331)
    assert_close(info.history.x[1], [0.2356, 0.3384], 2e-4)
    assert_close(x, x2)
    assert info.iterations == 2
    assert jaxcg.cg(A2, b2, x2)[1].iterations == 0


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_three_unknowns_take_three_iterations(self):
        A, b = np.array([[3.0, 0, 2], [0, 1, 1], [2, 1, 3]]), np.array([-1.0, 0, 1])
        x, info = self.variant(lambda A, b: jaxcg.cg(A, b, np.ones(3), rtol=1e-12))(A, b)
        assert_close(x, np.linalg.solve(A, b))
        assert info.iterations <= 3


def test_distinct_eigenvalues_bound_the_iterations():
    A, b = with_spectrum(np.repeat([1.0, 2, 5, 9, 20], 6))
    _, info = jaxcg.cg(A, b, rtol=1e-10, history="iterates")
    assert info.iterations == 5
    x = np.asarray(info.history.x[:6])
    residuals, steps = b - x[:5] @ A, np.diff(x, axis=0)
    for gram in (residuals @ residuals.T, steps @ A @ steps.T):
        assert_close(gram, np.diag(np.diag(gram)))
    assert (np.diff(np.sum(x * (x @ A / 2 - b), axis=1)) < 0).all()


def test_iterations_and_memory_do_not_depend_on_size():
    def solve(b):
        return jaxcg.cg(lambda v: tridiagonal_product(v, 4.0), b, rtol=1e-8)[1]

    for n in (10**4, 10**6):
        b = np.random.default_rng(0).normal(size=n)
        program = jax.jit(solve).lower(b).compile()
        assert 13 <= program(b).iterations <= 15
        assert program.memory_analysis().temp_size_in_bytes < 10 * b.nbytes


def test_iteration_limit_and_history():
    _, info = jaxcg.cg(tridiagonal(100), np.ones(100), maxiter=3, history=True)
    assert status_of(info) == Status.MAX_ITERATIONS
    assert "maxiter" in info.message
    assert_close(info.history.residual_norm, [10, 70, 68.586, 67.171], 1e-5)
    for maxiter in (None, 50, 1e12, np.inf):
        _, info = jaxcg.cg(tridiagonal(100), np.ones(100), rtol=1e-10, maxiter=maxiter)
        assert (status_of(info), info.iterations) == (Status.CONVERGED, 50)


def test_no_iterations_returns_the_start():
    x, info = jaxcg.cg(A2, b2, np.ones(2), maxiter=0)
    assert_close(x, [1, 1])
    assert_close(info.residual_norm, np.linalg.norm(b2 - A2.sum(1)))
    assert status_of(info) == Status.MAX_ITERATIONS


def test_an_unreachable_tolerance_stagnates():
    A, b = tridiagonal(200).astype("float32"), np.full(200, 1 / 3, "float32")
    x, info = jaxcg.cg(A, b, rtol=1e-6, maxiter=100_000)
    assert status_of(info) == Status.STAGNATED
    assert info.iterations < 1000
    assert_close(info.residual_norm, np.linalg.norm(b - tridiagonal(200) @ np.asarray(x)), 0.3)
    assert_close(x, np.linalg.solve(tridiagonal(200), b), 1e-4)


@pytest.mark.parametrize("M", [None, np.eye(2) / 3, A2])
def test_zero_tolerances(M):
    x, info = jaxcg.cg(2 * np.eye(2), np.array([2.0, 4.0]), rtol=0, maxiter=50, M=M)
    assert_close(x, [1, 2], 1e-15)
    assert status_of(info) in (Status.CONVERGED, Status.STAGNATED)


def test_zero_right_side():
    x, info = jaxcg.cg(A2, np.zeros(2), np.ones(2))
    assert (x == 0).all() and info.converged and info.residual_norm == 0


def test_indefinite_operators_are_named():
    x, info = jaxcg.cg(np.diag([1.0, -1.0]), np.ones(2))
    assert status_of(info) == Status.NONPOSITIVE_CURVATURE and np.isfinite(x).all()
    for M in (-np.eye(2), np.zeros((2, 2))):
        x, info = jaxcg.cg(A2, b2, M=M)
        assert status_of(info) == Status.BAD_PRECONDITIONER and np.isfinite(x).all()


def test_singular_matrix():
    A = np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
    assert_close(jaxcg.cg(A, np.array([1.0, 0, -1]))[0], [1, 0, -1])
    x, info = jaxcg.cg(A, np.array([1.0, 0, 0]))
    assert not info.converged and np.abs(x).max() < 100


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_consistent_singular_system_survives_zero_tolerance(dtype):
    for seed in range(5):
        A, y = with_spectrum(np.linspace(0, 10, 40), seed)
        x, _ = jaxcg.cg(A.astype(dtype), (A @ y).astype(dtype), rtol=0)
        assert_close(A @ np.asarray(x), A @ y, 1000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("where", ["A", "b", "x0", "M"])
@pytest.mark.parametrize("b", [b2, 0 * b2])
def test_nonfinite_input(where, bad, b):
    given = {"A": A2.copy(), "b": b.copy(), "x0": np.ones(2), "M": np.eye(2)}
    given[where].flat[1] = bad
    x, info = jaxcg.cg(**given)
    assert status_of(info) == Status.NONFINITE
    assert np.isnan(x).all() and np.isnan(info.residual_norm)


def test_leaves_keep_their_dtypes():
    b = {"real": np.ones(3, "float32"), "complex": np.full((2, 2), 1j, "complex64"), "wide": 3.0}
    x, _ = jaxcg.cg(lambda v: jax.tree.map(lambda leaf: 2 * leaf, v), b)
    assert_close(x, jax.tree.map(lambda leaf: leaf / 2, b))
    assert [leaf.dtype for leaf in x.values()] == ["complex64", "float32", "float64"]
    assert jaxcg.cg(A2, b2.astype("float32"))[0].dtype == "float32"


@pytest.mark.parametrize(("dtype", "as_function"), [(jnp.bfloat16, False), (jnp.float16, True)])
def test_half_precision(dtype, as_function):
    # Its squared norm is beyond float16, and a running sum beyond bfloat16.
    b = jnp.asarray(30 + np.random.default_rng(0).normal(size=1000), dtype)
    matrix = tridiagonal(1000, 4.0)
    A = (lambda v: tridiagonal_product(v, 4.0)) if as_function else jnp.asarray(matrix, dtype)
    x, info = jaxcg.cg(A, b, rtol=2e-2)
    assert x.dtype == dtype and info.converged
    wide = np.asarray(b, float)
    assert np.linalg.norm(wide - matrix @ np.asarray(x, float)) < 2.1e-2 * np.linalg.norm(wide)
    assert status_of(jaxcg.cg(A, b, rtol=1e-6)[1]) == Status.STAGNATED


def test_a_complex_matrix_makes_a_real_right_side_complex():
    x, _ = jaxcg.cg(np.array([[2, 1j], [-1j, 2]]), np.array([1.0, 0.0]))
    assert_close(x, [2 / 3, 1j / 3])


def test_kinds_of_operator():
    class Operator:
        def __matmul__(self, v):
            return jnp.asarray(A2) @ v

    integers = A2.astype(int)
    for A in (integers, jnp.asarray(integers), Operator(), scipy.sparse.dia_array(integers)):
        assert_close(jaxcg.cg(A, np.array([1, 2]))[0], x2)
    assert_close(jaxcg.cg(lambda v: 4 * v, 2)[0], 0.5)
    assert_close(jaxcg.cg(A2, np.eye(2), rtol=1e-12)[0], np.linalg.inv(A2))
    assert jaxcg.cg(np.eye(0), np.ones(0))[1].converged


def test_drop_in_for_jax():
    """Two roundings of CG drift apart once it has found an eigenvalue, so these are short."""
    A, b = map(jnp.asarray, with_spectrum(np.linspace(1, 4, 30)))
    for options in (
        {"tol": 1e-3},
        {"tol": 0.0, "atol": 1e-2, "M": jnp.linalg.inv(A + jnp.eye(30))},
        {"maxiter": 4, "x0": b},
    ):
        assert_close(jaxcg.cg(A, b, **options)[0], jax.scipy.sparse.linalg.cg(A, b, **options)[0])


def test_eager_solves_compile_once_and_keep_nothing():
    def solve(seed):
        A, b = map(jnp.asarray, with_spectrum(np.arange(1.0, 8), seed))
        for operator in (A, lambda v: jax.nn.relu(A[0, 0]) / A[0, 0] * (A @ v)):
            assert_close(jaxcg.cg(operator, b, rtol=1e-12 * seed)[0], np.linalg.solve(A, b))

    solve(1)
    gc.collect()
    before = len(jax.live_arrays())
    with compilations() as compiled:
        for seed in range(2, 22):
            solve(seed)
    gc.collect()
    assert not compiled and len(jax.live_arrays()) <= before + 2


def test_a_changed_closure_is_seen():
    def A(v):
        return factor * v

    for factor in (2.0, 4.0, jnp.asarray(8.0)):
        assert_close(jaxcg.cg(A, b2)[0], b2 / factor)


@pytest.mark.parametrize(("dtype", "preconditioned"), [(np.float64, False), (np.complex128, True)])
def test_reorthogonalisation_restores_finite_termination(dtype, preconditioned):
    A, b = with_spectrum(np.geomspace(1, 1e6, 60), dtype=dtype)
    M = np.diag(np.linspace(1, 2, 60)) if preconditioned else None
    infos = [
        jaxcg.cg(A, b, rtol=1e-8, M=M, maxiter=5000, reorthogonalize=k)[1] for k in (0, 30, 99)
    ]
    assert all(info.converged for info in infos)
    plain, partial, full = (info.iterations for info in infos)
    assert full <= 60 < partial < plain


def test_callback_sees_each_iteration():
    seen = []
    _, info = jax.jit(lambda b: jaxcg.cg(A2, b, callback=seen.append, history="iterates"))(b2)
    jax.effects_barrier()
    assert [progress.iteration for progress in seen] == [1, 2]
    assert_close(seen[0].x, info.history.x[1])
    assert_close(seen[0].residual_norm, info.history.residual_norm[1])


def test_traced_settings():
    solve = jax.jit(lambda **o: jaxcg.cg(tridiagonal(100), np.ones(100), history=True, **o)[1])
    assert solve(rtol=1e-8, atol=0.0, maxiter=7).iterations == 7
    assert solve(rtol=1e-8, atol=11.0, maxiter=7).iterations == 0
    assert status_of(solve(rtol=np.nan, atol=0.0, maxiter=7)) == Status.NONFINITE


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_failure_policies(transform):
    def solver(policy):
        return transform(lambda limit: jaxcg.cg(A2, b2, maxiter=limit, on_failure=policy)[0])

    with_nan, raising = solver("nan"), solver("raise")
    assert np.isnan(with_nan(1)).all()
    assert_close(with_nan(2), x2)
    assert_close(raising(2), x2)
    with pytest.raises(Exception, match="MAX_ITERATIONS"):
        raising(1).block_until_ready()


def test_unused_features_cost_nothing():
    def text(**options):
        solve = jax.value_and_grad(lambda b: jaxcg.cg(A2, b, maxiter=776, **options)[0].sum())
        return jax.jit(solve).lower(b2).as_text()

    assert "callback" not in text() and "777x" not in text()
    assert "callback" in text(on_failure="raise") and "777x" in text(history=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": np.ones((2, 3))}, "A must be a square matrix"),
        ({"A": "matrix"}, "A must be a function"),
        ({"A": scipy.sparse.linalg.aslinearoperator(A2)}, "LinearOperator"),
        ({"b": np.ones(3)}, r"b must have shape \(2,\)"),
        ({"b": {"u": b2}}, "b must be one array"),
        ({"b": {"u": "text"}}, r"b\['u'\] must be an array"),
        ({"b": {"u": b2}, "A": lambda v: {"u": v["u"][:1]}}, r"A\(v\)\['u'\] must have the shape"),
        ({"M": lambda v: [v]}, r"M\(v\) must have the structure"),
        ({"x0": np.ones(3)}, "x0 must have the shape of b"),
        ({"rtol": 1e-5, "tol": 1e-5}, "not both"),
        ({"rtol": -1.0}, "rtol must be zero or more"),
        ({"atol": np.ones(2)}, "atol must be a scalar"),
        ({"on_failure": "ignore"}, "on_failure must be one of"),
        ({"adjoint": {"atol": 0}}, "each key of adjoint"),
        ({"reorthogonalize": 1.5}, "reorthogonalize must be a Python integer"),
        ({"callback": 3}, "callback must be a function"),
    ],
)
def test_errors_name_the_argument(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.cg(**{"A": A2, "b": b2, **arguments})


def test_info_prints_briefly():
    _, info = jax.vmap(lambda k: jaxcg.cg(A2, b2, maxiter=k, history=True))(jnp.array([1, 2, 2]))
    assert repr(info).startswith(
        "LinearInfo(status=2 CONVERGED + 1 MAX_ITERATIONS, iterations=1 to 2"
    )
    assert len(repr(info)) < 140 and "1 of 3 lanes" in info.message


@pytest.mark.xla_defaults
@pytest.mark.parametrize("size", [0.0, 1e-300, 1e300])
def test_a_constant_right_hand_side(size):
    x, info = jax.jit(lambda d: jaxcg.cg(lambda v: d * v, jnp.full(2, size)))(b2)
    assert info.converged
    assert_close(x, size / b2)
