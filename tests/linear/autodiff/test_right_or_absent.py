"""A derivative is right, or it is NaN or refused. It is never a plausible wrong number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax import lax

import jaxcg
from tests.problems import A2, assert_close, b2, g2, tridiagonal, with_spectrum

pytestmark = pytest.mark.slow

MODES = [jax.jacfwd, jax.jacrev]


def on_host(function):
    def call(v):
        like = jax.ShapeDtypeStruct(v.shape, v.dtype)
        return jax.pure_callback(
            lambda v: function(np.asarray(v)), like, v, vmap_method="sequential"
        )

    return call


def flow(side):
    line = scipy.sparse.diags_array([-2, 2.5, -0.5], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line).tocsc()


@pytest.mark.parametrize("maxiter", [None, 8])
def test_a_preconditioner_that_jax_cannot_transpose(maxiter):
    A = flow(16)
    M = on_host(scipy.sparse.linalg.spilu(A).solve)

    def total(s):
        return jaxcg.bicgstab(A, s * jnp.ones(256), M=M, maxiter=maxiter)[0].sum()

    expected = scipy.sparse.linalg.spsolve(A, np.ones(256)).sum()
    assert_close(jax.jit(jax.grad(total))(1.0), expected, 1e-4)


def test_a_symmetric_preconditioner_on_the_host_is_kept():
    A, calls = tridiagonal(200), []

    def M(v):
        calls.append(1)
        return np.linalg.solve(A, v)

    gradient = jax.grad(lambda b: jaxcg.bicgstab(A, b, M=on_host(M), maxiter=2)[0].sum())
    assert_close(gradient(np.ones(200)), np.linalg.solve(A, np.ones(200)), 1e-6)
    assert len(calls) < 30


def stepped(size, weights, count=None):
    """v - step^count(v) as a loop, or with no count the matrix of five steps."""
    own, left, right = weights

    def step(v, roll=jnp.roll):
        return own * v + left * roll(v, 1, 0) + right * roll(v, -1, 0)

    def product(v):
        return (
            v - lax.while_loop(lambda s: s[0] < count, lambda s: (s[0] + 1, step(s[1])), (0, v))[1]
        )

    if count is not None:
        return product
    return np.eye(size) - np.linalg.matrix_power(step(np.eye(size), np.roll), 5)


@pytest.mark.parametrize("weights", [(0.5, 0.4, 0), (0.5, 0.3j, 0.1)])
def test_a_small_operator_that_jax_cannot_transpose(weights):
    b = np.eye(16)[0].astype(np.array(weights).dtype)

    def entry(s, count):
        return jaxcg.bicgstab(stepped(16, weights, count), s * b, rtol=1e-10)[0][3].real

    expected = np.linalg.solve(stepped(16, weights), b)[3].real
    assert_close(jax.jit(jax.grad(entry))(1.0, 5), expected, 1e-8)


def test_cg_on_a_callback_with_a_replaced_row():
    A = np.array([[1.0, 0, 0], [-1, 2, -1], [0, -1, 2]])

    def total(b, t):
        return jaxcg.cg(lambda v: t * on_host(A.dot)(v), b, rtol=1e-12)[0].sum()

    b = np.array([0.0, 1, 1])
    assert_close(jax.grad(total)(b, 1.0), [2, 1, 1])
    assert_close(jax.jit(jax.jacrev(jax.grad(total), 1))(b, 1.0), [-2, -1, -1])


def test_a_large_operator_that_jax_cannot_transpose_must_be_symmetric():
    b = np.eye(600)[0]

    def gradient(right, count, **options):
        def entry(s):
            A = stepped(600, (0.3, 0.3, right), count)
            return jaxcg.bicgstab(A, s * b, rtol=1e-9, **options)[0][3]

        return jax.grad(entry)(1.0)

    found = jax.jit(jax.vmap(gradient, (0, None)))(np.array([0.3, 0.2999, 0.0]), 5)
    assert_close(found[0], np.linalg.solve(stepped(600, (0.3, 0.3, 0.3)), b)[3], 1e-7)
    assert np.isnan(found[1:]).all()
    with pytest.warns(RuntimeWarning, match="custom_vjp"):
        assert np.isnan(gradient(0.0, 5))
    with pytest.raises(Exception, match="custom_vjp"):
        float(jax.jit(lambda count: gradient(0.0, count, on_failure="raise"))(5))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_inexact_products_are_not_taken_for_asymmetry(dtype):
    A, b = with_spectrum(np.geomspace(1e-3, 1, 600))
    product = on_host(lambda v: (np.float32(A) @ np.float32(v)).astype(dtype))
    gradient = jax.grad(lambda b: jaxcg.cg(product, b, rtol=1e-4)[0][0])
    assert_close(jax.jit(gradient)(b.astype(dtype)), np.linalg.inv(A)[0], 1e-3)


def test_an_error_in_the_users_rule_is_not_hidden():
    def backward(_, u):
        raise RuntimeError("the user's own")

    product = jax.custom_vjp(on_host(A2.dot))
    product.defvjp(lambda v: (product(v), None), backward)
    with pytest.raises(RuntimeError, match="the user's own"):
        jax.grad(lambda b: jaxcg.cg(product, b)[0].sum())(b2)


def minimum(A, b, **options):
    return jaxcg.newton_cg(lambda x: x @ A @ x / 2 - b @ x, jnp.zeros(2), **options)


SOLVERS = {
    "cg": jaxcg.cg,
    "minres": jaxcg.minres,
    "cgls": lambda A, b, adjoint: jaxcg.cgls(A, b, adjoint=adjoint | {"definite": True}),
    "block_cg": lambda A, b, **options: jaxcg.block_cg(A, b[:, None], **options),
    "newton_cg": minimum,
}


@pytest.mark.parametrize(
    "name",
    [pytest.param("cg", marks=pytest.mark.xla_defaults), "minres", "cgls", "block_cg", "newton_cg"],
)
def test_a_breakdown_is_nan_in_its_own_lane(name):
    def total(t, sign):
        return SOLVERS[name](t * A2, b2, adjoint={"M": sign * jnp.eye(2)})[0].sum()

    mode = jax.jacfwd if name == "minres" else jax.jacrev
    found = jax.jit(jax.vmap(mode(total), (None, 0)))(1.0, np.array([1.0, 0.0]))
    assert_close(found[0], -g2 @ b2, 1e-5)
    assert np.isnan(found[1])


@pytest.mark.parametrize("mode", MODES)
def test_a_false_promise_of_definiteness_is_nan(mode):
    A = np.diag([1.0, 2, -4])

    def total(t):
        b = jnp.array([1, 1, 0]) + t * jnp.array([0, 0, 1])
        return jaxcg.cg(A, b, adjoint={"definite": True})[0].sum()

    assert np.isnan(jax.jit(mode(total))(0.0))


def test_bicgstab_on_a_matrix_that_defeats_it():
    """The eigenvalues surround zero. The forward solve is one step, as b is an eigenvector."""

    def first(b, maxiter):
        return jaxcg.bicgstab(lambda v: jnp.roll(v, 1), b, maxiter=maxiter)[0][0]

    for maxiter in (None, 5000):
        found = jax.jit(jax.grad(first))(np.ones(200), maxiter)
        assert np.isnan(found).all() or np.allclose(found, np.eye(200)[1], atol=1e-3)


@pytest.mark.parametrize("solver", [jaxcg.cg, jaxcg.bicgstab])
def test_small_rows_are_not_taken_for_a_null_space(solver):
    A, b = with_spectrum(np.linspace(0.1, 1, 12))
    gradient = jax.jit(jax.grad(lambda b, A: solver(A, b)[0].sum()))
    for smallest in (1e-2, 1e-10, 1e-15, 1e-30):
        units = np.r_[smallest, smallest**0.5, np.ones(10)]
        found = gradient(A[0] * units, units[:, None] * A * units)
        expected = np.linalg.solve(A, 1 / units) / units
        is_right = np.allclose(found, expected, 0, 1e-3 * expected.max())
        assert is_right or (smallest <= 1e-10 and np.isnan(found).all())


def test_redundant_parameters_keep_their_least_squares_derivative():
    def fit(t):
        return jaxcg.nonlinear_cg(lambda x: (x[0] + x[1] - t) ** 2, jnp.zeros(3))[0]

    assert_close(jax.jit(jax.jacrev(fit))(1.0), [0.5, 0.5, 0])


def test_redundant_parameters_keep_their_derivative_at_an_inexact_minimum():
    """The product of two factors is the best approximation of rank two, however they share it."""

    def corner(target, start):
        def misfit(p):
            return jnp.sum((p[:2].T @ p[2:] - target) ** 2)

        p, _ = jaxcg.nonlinear_cg(misfit, start, gtol=1e-4)
        return p[:2, 0] @ p[2:, 0]

    def exact(target):
        U, s, V = jnp.linalg.svd(target)
        return (U[0, :2] * s[:2]) @ V[:2, 0]

    rng, gradient = np.random.default_rng(0), jax.jit(jax.grad(corner))
    target = with_spectrum(np.array([3, 1, 0.3, 0.2, 0.1, 0.05]))[0]
    for start in rng.normal(size=(20, 4, 6)):
        assert_close(gradient(target, start), jax.grad(exact)(target), 1e-2)


def test_a_derivative_that_is_inexact_by_rounding_is_returned():
    A = tridiagonal(700)

    def total(b):
        return jaxcg.cg(np.float32(A), b, rtol=1e-7)[0].sum() / 3

    found = jax.jit(jax.grad(total))(np.ones(700, "float32"))
    assert np.linalg.norm(3 * A @ np.float64(found) - 1) > 2e-3 * 700**0.5
    assert_close(found, np.linalg.solve(A, np.ones(700)) / 3, 1e-2)


@pytest.mark.parametrize("solver", [jaxcg.cg, jaxcg.bicgstab, jaxcg.cgls])
def test_a_derivative_that_is_inexact_by_maxiter_is_returned(solver):
    A, b = with_spectrum(np.geomspace(0.2, 1, 30))
    found = jax.jit(jax.grad(lambda b: solver(A, b, maxiter=3)[0][0]))(b)
    assert 1e-4 < np.linalg.norm(found - np.linalg.inv(A)[0]) < np.linalg.norm(found)


def test_a_failed_forward_solve_shows_in_its_info_and_keeps_a_finite_derivative():
    def total(t):
        x, info = jaxcg.cg(t * A2, b2, maxiter=1, adjoint={"M": jnp.zeros((2, 2))})
        return x.sum(), info

    gradient, info = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert not info.converged and np.isfinite(gradient)


def test_a_singular_system_whose_left_null_space_moves():
    """It defines x[0] - x[1] = t, and not x[0]."""

    def difference(t):
        x, _ = jaxcg.bicgstab(jnp.array([[1, -1], [-t, t]]), t * jnp.array([1, -t]))
        return x[0] - x[1]

    assert_close([mode(difference)(2.0) for mode in MODES], [1.0, 1.0], 1e-6)


@pytest.mark.parametrize("mode", MODES)
def test_unrolled_iterations_at_a_zero_right_side(mode):
    def solve(b):
        return jaxcg.cg(A2, b, maxiter=2, derivative="unrolled")[0]

    found = jax.jit(jax.vmap(mode(solve)))(np.stack([0 * b2, b2]))
    assert_close(found, [np.linalg.inv(A2)] * 2)


def dependent_columns():
    """A(t) of rank three, M(t), and the least-squares answer of least norm in M's inverse."""
    rng = np.random.default_rng(0)
    U, dU, V, dV = (rng.normal(size=(n, 3)) for n in (9, 9, 5, 5))
    b, weights = rng.normal(size=9), np.geomspace(1, 9, 5)

    def given(t):
        return U + t[0] * dU, V + t[0] * dV, jnp.diag(weights + t[1] * weights[::-1])

    def ours(t, scale=1.0, **options):
        U, V, M = given(t)
        return jaxcg.cgls(scale * U @ V.T, scale * b, M=M / scale**2, rtol=1e-12, **options)[0]

    def exact(t):
        U, V, M = given(t)
        return M @ V @ jnp.linalg.solve(V.T @ M @ V, jnp.linalg.solve(U.T @ U, U.T @ b))

    return ours, exact


@pytest.mark.parametrize("mode", MODES)
def test_cgls_with_M_where_the_null_space_moves(mode):
    (ours, exact), t = dependent_columns(), np.zeros(2)
    jacobian = jax.jit(mode(lambda t, scale, damp: ours(t, scale, damp=damp)))
    for scale in (1.0, 1e-100):
        assert_close(jacobian(t, scale, 0.0), mode(exact)(t), 1e-8)


def test_the_second_derivative_of_cgls_with_M_where_the_null_space_moves():
    def second(solve):
        return jax.jacfwd(jax.grad(lambda s: solve(jnp.array([s, s]))[0]))

    ours, exact = dependent_columns()
    found, expected = (jax.jit(second(f))(0.0) for f in (ours, exact))
    assert_close(found, expected, 1e-7)


@pytest.mark.parametrize("dtype", [float, complex])
def test_cgls_on_a_callback_with_a_custom_vjp(dtype):
    rng = np.random.default_rng(0)
    B, b, w = rng.normal(size=(7, 3)), rng.normal(size=7), rng.uniform(1, 2, 7)
    if dtype is complex:
        B, b, w = B + 1j * B[::-1], b + 1j * w, w + 1j * b

    def by_host(matrix, v):
        like = jax.ShapeDtypeStruct(matrix.shape[:1], v.dtype)
        return jax.pure_callback(
            lambda v: matrix @ np.asarray(v), like, v, vmap_method="sequential"
        )

    project = jax.custom_vjp(lambda v: by_host(B, v))
    project.defvjp(lambda v: (project(v), None), lambda _, u: (by_host(B.T, u),))

    def ours(w):
        x, _ = jaxcg.cgls(lambda v: w * project(v), b, np.zeros(3, dtype), rtol=1e-12)
        return x.real.sum()

    def dense(w):
        A = w[:, None] * B
        return jnp.linalg.solve(A.conj().T @ A, A.conj().T @ b).real.sum()

    def gradient(f):
        return jax.jit(jax.grad(lambda w: jax.vmap(f)(w).sum()))(np.stack([w, w[::-1]]))

    assert_close(gradient(ours), gradient(dense), 1e-8)


def test_cgls_refuses_an_operator_with_no_derivative():
    def first(w):
        return jaxcg.cgls(lambda v: on_host(np.sin)(w) * v, b2, b2)[0][0]

    with pytest.raises(TypeError, match="custom_vjp that covers"):
        jax.grad(first)(b2)
