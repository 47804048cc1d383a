"""`logdet`, against dense determinants."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg
from jaxcg import Status, precond
from jaxcg.core.space import Space
from jaxcg.linear.logdet.square_root import analysed, variance
from tests.problems import assert_close, status_of, tridiagonal, with_spectrum

pytestmark = pytest.mark.slow

N = 60
KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 200)
ZERO = np.zeros(N)
A = with_spectrum(np.logspace(0, 3, N))[0]
POINTS = np.random.default_rng(0).normal(size=(N, 2))
SQUARES = ((POINTS[:, None] - POINTS) ** 2).sum(-1)
T = np.log([1.0, 1.2, 0.05])


def exact(A):
    return jnp.linalg.slogdet(A).logabsdet


compiled = jax.jit(jaxcg.logdet)


def estimate(A, rtol=1e-3, maxiter=10 * N):
    return compiled(A, A[0], key=KEY, rtol=rtol, maxiter=maxiter)


@jax.jit
def for_many_keys(A):
    return lax.map(lambda key: jaxcg.logdet(A, A[0], key=key, rtol=1e-2), KEYS)


def assert_unbiased(draws, expected):
    assert np.all(abs(draws.mean(0) - expected) < 4 * draws.std(0) / len(draws) ** 0.5 + 1e-8)


@pytest.mark.parametrize("matrix", [A, tridiagonal(N), np.exp(-SQUARES) + 0.01 * np.eye(N)])
def test_the_standard_error_covers_as_often_as_it_should(matrix):
    values, info = for_many_keys(np.float32(matrix))
    assert info.converged.all()
    assert_unbiased(values, exact(matrix))
    # Student's law for 16 probes gives 0.67 and 0.94.
    errors = abs(values - exact(matrix)) / info.standard_error
    assert 0.57 < np.mean(errors < 1) < 0.77 and 0.88 < np.mean(errors < 2) < 0.99


@pytest.mark.parametrize("maxiter", [1, 4, 12])
def test_the_standard_error_covers_the_bias_of_an_early_stop(maxiter):
    matrix = np.diag(np.logspace(0, 3, N))  # Every probe gives the same.
    value, info = estimate(matrix, 1e-3, maxiter)
    assert status_of(info) == Status.MAX_ITERATIONS and info.iterations == maxiter
    assert 0.1 < value - exact(matrix) < info.standard_error < np.inf


@pytest.mark.parametrize("decades", [0, 1, 6, 12])
def test_the_quadrature_is_exact_to_rounding(decades):
    matrix = np.diag(np.repeat(np.logspace(-decades, 0, 6), N // 6))
    value, info = estimate(matrix, 1e-12)
    assert info.converged and abs(value - exact(matrix)) <= info.standard_error < 1e-9


@pytest.mark.parametrize("rtol", [1e-3, 1e-1])
@pytest.mark.parametrize("penalty", [1e12, 1e20, 1e30])
def test_a_huge_eigenvalue_does_not_hide_the_bias(penalty, rtol):
    diagonal = np.float32(np.r_[penalty, np.linspace(1, 2, N - 1)])
    value, info = estimate(np.diag(diagonal), rtol)
    assert abs(value - np.log(diagonal).sum()) < 3 * info.standard_error


def test_scale_does_not_matter():
    value, info = estimate(np.float32(A))
    assert value.dtype == np.float32 and abs(value - exact(A)) < 3 * info.standard_error
    for power in (-100, 100):
        scaled, same = estimate(np.float32(A * 2.0**power))
        assert same.converged and abs(scaled - value - N * power * np.log(2)) < 0.01
        assert same.standard_error == pytest.approx(float(info.standard_error), rel=0.01)


def test_bad_lanes_have_a_true_status_and_harm_no_other():
    indefinite, singular = (with_spectrum(np.r_[x, 1:N])[0] for x in (-1.0, 0.0))
    values, info = jax.vmap(estimate)(np.stack([A, A * np.nan, indefinite, 0 * A, singular]))
    assert info.status[:4].tolist() == [0, Status.NONFINITE, *[Status.NONPOSITIVE_CURVATURE] * 2]
    assert abs(values[0] - estimate(A)[0]) < 1e-3 and np.isnan(values[1])
    assert not info.converged[4] and np.isfinite(values[2:]).all()
    assert np.isinf(info.standard_error[2:]).all()


def test_an_unsymmetric_matrix_is_a_failure_even_where_cg_converges():
    plain = 4 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
    for matrix in (plain + 0.1 * np.eye(N, k=1), np.linalg.cholesky(plain)):
        _, info = estimate(matrix)
        assert status_of(info) == Status.NONPOSITIVE_CURVATURE and np.isinf(info.standard_error)
    assert estimate(plain + 1e-5 * np.eye(N, k=1))[1].converged


def kernel(t):
    return jnp.exp(t[0] - SQUARES / (2 * jnp.exp(2 * t[1])))


def covariance(t):
    return kernel(t) + jnp.exp(t[2]) * jnp.eye(N)


def preconditioned(t, key, kind):
    """One key for both, as a user may well do."""
    M = {
        "none": lambda: None,
        "nystrom": lambda: precond.nystrom(kernel(t), ZERO, rank=20, shift=jnp.exp(t[2]), key=key),
        "stale": lambda: precond.nystrom(kernel(T + 0.3), ZERO, rank=20, shift=0.2, key=key),
    }[kind]()
    return jaxcg.logdet(covariance(t), ZERO, key=key, M=M, rtol=1e-4)


@pytest.mark.parametrize("kind", ["none", "nystrom"])
def test_value_and_gradient_are_unbiased(kind):
    run = jax.value_and_grad(functools.partial(preconditioned, kind=kind), has_aux=True)
    (values, info), gradients = jax.jit(lambda: lax.map(lambda key: run(T, key), KEYS))()
    value, gradient = jax.jit(jax.value_and_grad(lambda t: exact(covariance(t))))(T)
    assert_unbiased(values, value)
    assert_unbiased(gradients, gradient)
    assert 0.88 < np.mean(abs(values - value) < 2 * info.standard_error) < 0.99
    if kind == "nystrom":
        # Plain probes of A^-1 dA have a known variance.
        change = np.linalg.solve(covariance(T), jax.jacfwd(covariance)(T).T)
        coupling = (change + change.mT) / 2 * (1 - np.eye(N))
        assert np.all(gradients.std(0) < np.sqrt(2 * (coupling**2).sum((1, 2)) / 16) / 3)


def test_second_derivatives_are_unbiased():
    hessian = jax.jacrev(jax.jacfwd(lambda t, key: preconditioned(t, key, "stale")[0]))
    found = jax.jit(lambda: lax.map(lambda key: hessian(T, key), KEYS[:100]))()
    assert_unbiased(found, jax.jit(jax.hessian(lambda t: exact(covariance(t))))(T))


def test_with_as_many_probes_as_rows_the_third_derivative_is_exact():
    """Through the sine it depends on the value and on each lower derivative."""

    def ours(t):
        matrix = covariance(t)[:5, :5]
        return jaxcg.logdet(matrix, ZERO[:5], key=KEY, M=precond.jacobi(matrix), rtol=1e-12)[0]

    def third(f):
        return jax.jit(jax.grad(jax.jacfwd(jax.grad(lambda s: jnp.sin(f(T + s))))))(0.0)

    assert_close(third(ours), third(lambda t: exact(covariance(t)[:5, :5])))


def test_adjoint_sets_the_accuracy_of_the_gradient():
    def ours(A):
        return jaxcg.logdet(A, A[0], key=KEY, rtol=0.5, adjoint={"rtol": 1e-12})[0]

    assert_close(jax.jit(jax.grad(ours))(A[:9, :9]), np.linalg.inv(A[:9, :9]))


@pytest.mark.parametrize("kind", ["jacobi", "real", "matrix", "function", "float32"])
def test_the_determinant_is_that_of_what_a_preconditioner_applies(kind):
    H = with_spectrum(np.logspace(0, 5, 8), dtype=float if kind == "real" else complex)[0]
    like = jnp.zeros(8, H.dtype)
    if kind == "jacobi":
        M = precond.jacobi(H)
    elif kind == "float32":  # Whose vectors are far from orthonormal.
        low_rank = np.float32(A[:8, :2] @ A[:2, :8])
        M = precond.nystrom(low_rank, np.float32(like.real), rank=6, shift=1e-3, key=KEY)
    else:
        M = precond.nystrom(
            (lambda v: H @ v) if kind == "function" else H, like, rank=3, shift=1, key=KEY
        )
    M = jax.tree.map(lambda x: x.astype(np.promote_types(x.dtype, float)), M)

    @jax.jit
    def both(M):
        directions = jnp.concatenate([jnp.eye(8), 1j * jnp.eye(8)])
        S, applied = M._square_root(directions[0], Space()), jax.vmap(M)(directions)
        as_real = jnp.concatenate([applied.real, applied.imag], axis=1)
        ours = jax.vmap(lambda v: S(S(v)))(directions), analysed(S, variance(directions))[0]
        return ours, (applied, exact(as_real) / 2)

    assert_close(*both(M))


@pytest.mark.parametrize("probes", [16, 24])
def test_complex_pytrees(probes, strict):
    H = with_spectrum(np.logspace(0, 2, 12), dtype=complex)[0]

    def split(v):
        return {"a": v[0], "b": v[1:7].reshape(2, 3), "c": v[7:9], "d": v[9:]}

    def product(v):
        return split(H @ jnp.concatenate([x.ravel() for x in v.values()]))

    def run(shift, key):
        M = precond.nystrom(product, split(H[0]), rank=8, shift=shift, key=key)

        def shifted(v):
            return jax.tree.map(lambda x, y: x + shift.astype(complex) * y, product(v), v)

        return jaxcg.logdet(shifted, split(H[0]), key=key, M=M, probes=probes, rtol=1e-11)[0]

    each = functools.partial(jax.value_and_grad(run), jnp.float64(0.5))
    values, gradients = jax.jit(lambda: lax.map(each, KEYS[:40]))()
    eigenvalues = np.logspace(0, 2, 12) + 0.5
    assert_unbiased(np.asarray(values), np.log(eigenvalues).sum())
    assert_unbiased(np.asarray(gradients), (1 / eigenvalues).sum())
    assert (np.std(np.asarray(values)) < 1e-9) == (probes == 24)


def test_nystrom_at_the_ends_of_float32():
    def scaled(t, K, noise):
        M = precond.nystrom(K, K[0], rank=30, shift=noise, key=KEY)
        return jaxcg.logdet(lambda v: t * (K @ v + noise * v), K[0], key=KEY, M=M)

    run = jax.jit(jax.value_and_grad(scaled, has_aux=True))
    for scale in (1e-30, 1e30, 0.0):
        K, noise = np.float32(scale * kernel(T)), np.float32(0.05 * (scale or 1))
        (value, info), slope = run(np.float32(1), K, noise)
        assert info.converged and slope == pytest.approx(N, rel=0.01)
        assert abs(value - exact(K + noise * np.eye(N))) < 3 * info.standard_error < 1


def test_history_callback_and_on_failure():
    seen, matrix = [], scipy.sparse.csr_array(np.diag(np.arange(1.0, N + 1)))
    options = {"maxiter": 4, "history": True, "callback": seen.append, "on_failure": "nan"}
    value, info = jaxcg.logdet(matrix, ZERO, key=jax.random.PRNGKey(0), **options)
    assert np.isnan(value) and [p.iteration for p in seen] == [1, 2, 3, 4]
    assert_close(info.history.value[1:], [p.value for p in seen])
    assert_close(info.history.residual_norm, [1, *(p.residual_norm for p in seen)])
    assert seen[0].value == pytest.approx(N * np.log((N + 1) / 2))
    assert seen[-1].value == pytest.approx(float(estimate(matrix.toarray(), 1e-3, 4)[0]))
    assert pickle.loads(pickle.dumps(info)).standard_error == info.standard_error


def test_failures_are_named():
    with pytest.raises(RuntimeError, match="logdet did not converge. NONPOSITIVE_CURVATURE:"):
        jaxcg.logdet(-A, ZERO, key=KEY, on_failure="raise")
    value, info = jax.jit(lambda A: jaxcg.logdet(A, ZERO, key=KEY, M=precond.jacobi(-A)))(A)
    assert status_of(info) == Status.BAD_PRECONDITIONER and np.isfinite(value)


def test_memory_does_not_grow_with_the_iterations():
    def lowered(maxiter):
        return jax.jit(lambda A: jaxcg.logdet(A, ZERO, key=KEY, maxiter=maxiter)).lower(A).as_text()

    text = lowered(98765)
    assert "callback" not in text and "9876" in text and "9876" not in text.replace("<98765>", "")


@pytest.mark.parametrize(
    ("mode", "kind"), [("auto", "jacobi"), ("explicit", "nystrom"), ("shard_map", "nystrom")]
)
def test_sharding(mode, kind):
    w = np.r_[np.logspace(3, 1, 4), np.linspace(1, 2, N - 4)]

    def diagonal(w, **axis):
        sketch = {"rank": 8, "shift": 0, "key": KEY, **axis}
        M = (
            precond.nystrom(lambda v: w * v, w, **sketch)
            if kind == "nystrom"
            else precond.jacobi(w**0.5)
        )
        return jaxcg.logdet(
            lambda v: w * v, w, key=KEY, M=M, rtol=1e-8, probes=32, history=True, **axis
        )

    if mode == "shard_map":
        diagonal = jax.shard_map(functools.partial(diagonal, axis_name="x"), out_specs=P())
    mesh = jax.make_mesh((4,), ("x",), (AxisType.Auto if mode == "auto" else AxisType.Explicit,))
    with jax.set_mesh(mesh):
        placed = jax.device_put(w, NamedSharding(mesh, P("x")))
        program = jax.jit(jax.value_and_grad(diagonal, has_aux=True)).lower(placed).compile()
        (value, info), gradient = jax.device_get(program(placed))
    assert info.converged and abs(value - np.log(w).sum()) < 4 * info.standard_error < 4
    assert_close(gradient * w, np.ones(N), 0.3 if kind == "nystrom" else 1e-6)
    assert "all-gather" not in program.as_text()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"M": lambda v: v}, "precond.nystrom or precond.jacobi; got function"),
        ({"M": np.eye(N)}, "got ndarray"),
        ({"M": precond.jacobi(np.ones(3))}, "M was built for 3 unknowns"),
        ({"like": ZERO[1:]}, r"like must have shape \(60,\)"),
        ({"like": A}, "like must be one vector"),
        ({"A": lambda v: v, "like": (1.0, 1j)}, "real and complex leaves"),
        ({"key": 0}, "key must be one PRNG key"),
        ({"key": KEYS}, "key must be one PRNG key"),
        ({"probes": 0}, "probes must be at least 1"),
        ({"adjoint": {"M": None}}, "each key of adjoint"),
    ],
)
def test_wrong_arguments_are_refused_by_name(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.logdet(**{"A": A, "like": ZERO, "key": KEY, **changes})


def test_each_lane_has_the_derivative_of_its_own_adjoint_settings():
    def value(shift, rtol):
        options = {"key": KEY, "rtol": 0.5, "adjoint": {"rtol": rtol}}
        return jaxcg.logdet(lambda v: A @ v + shift * v, ZERO, **options)[0]

    rtols = np.array([0.5, 1e-8])
    apart = jax.jit(jax.vmap(jax.jacfwd(value), (None, 0)))(0.0, rtols)
    assert abs(apart[0] / apart[1] - 1) > 1e-2
    assert_close(jax.jit(jax.jacfwd(jax.vmap(value, (None, 0))))(0.0, rtols), apart, 1e-4)
