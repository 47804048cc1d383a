"""`jaxcg.cgls`, against the singular value decomposition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg
from jaxcg import Status
from tests.meshes import mesh_for
from tests.problems import assert_close, status_of

SHAPES = {"tall": (60, 20), "wide": (20, 60)}
each_shape = pytest.mark.parametrize("shape", SHAPES)


def with_singular_values(shape, values, seed=0):
    """The matrix, a vector like b and one like x."""
    rng, (rows, columns) = np.random.default_rng(seed), SHAPES[shape]
    U, V = (np.linalg.qr(rng.normal(size=(n, len(values)))).Q for n in (rows, columns))
    return (U * values) @ V.T, rng.normal(size=rows), rng.normal(size=columns)


def ordinary(shape, seed=0):
    return with_singular_values(shape, np.linspace(0.3, 1, 20), seed)


def exact(A, b, damp=0.0, x0=None):
    U, s, V = np.linalg.svd(np.asarray(A, float), full_matrices=False)
    U, s, V = U[:, s > 1e-6], s[s > 1e-6], V[s > 1e-6]
    x = V.T @ (s / (s**2 + damp**2) * (U.T @ b))
    return x if x0 is None or damp else x + x0 - V.T @ (V @ x0)


def dense(A, b, damp):
    """Differentiable, and in the form that is well conditioned."""
    shift = damp**2 * jnp.eye(min(A.shape))
    if A.shape[0] < A.shape[1]:
        return A.T @ jnp.linalg.solve(A @ A.T + shift, b)
    return jnp.linalg.solve(A.T @ A + shift, A.T @ b)


def test_the_least_norm_solution():
    x, info = jaxcg.cgls(np.array([[1, 1]]), np.array([2]))
    assert info.converged and x.tolist() == [1, 1]


@each_shape
def test_ranks_starts_and_damping(shape):
    solve = jax.jit(lambda A, b, x0, damp, rtol: jaxcg.cgls(A, b, x0, damp=damp, rtol=rtol))
    for rank in (20, 7):
        A, b, x0 = with_singular_values(shape, np.linspace(0.1, 1, rank))
        for damp in (0.0, 0.2, 1e8):
            x, info = solve(A, b, x0 / (1 + damp**2), damp, 1e-11)
            assert info.converged
            assert_close(x, exact(A, b, damp, x0), 1e-8)
        # Far past convergence, x must not drift into the null space.
        for rhs in (b, A @ x0):
            x, info = solve(A, rhs, 0 * x0, 0.0, 0.0)
            assert status_of(info) == Status.STAGNATED
            assert_close(x, exact(A, rhs), 1e-11)
    x, info = solve(A, 0 * b, x0, 0.0, 1e-11)
    assert info.converged
    assert_close(x, exact(A, 0 * b, 0.0, x0) if shape == "wide" else 0 * x0)


@each_shape
def test_float32_loses_one_factor_of_the_condition_number(shape):
    A, _, v = with_singular_values(shape, np.geomspace(1e-4, 1, 20))
    A, b = A.astype(np.float32), (A @ v).astype(np.float32)
    assert_close(jaxcg.cgls(A, b, rtol=1e-7, maxiter=5000)[0], exact(A, b), 2e-4)
    # A small residual of the normal equations comes long before a good x.
    x, info = jaxcg.cgls(A, b, rtol=1e-4, maxiter=100)
    assert info.residual_norm < 1e-4 * np.linalg.norm(A.T @ b)
    assert status_of(info) == Status.MAX_ITERATIONS


@pytest.mark.slow
@each_shape
def test_float32_gradients_at_any_damping(shape):
    A, b, weights = (x.astype(np.float32) for x in ordinary(shape))

    def gradient(solve):
        return jax.jit(jax.grad(lambda *given: solve(*given) @ weights, (0, 1, 2)))

    ours = gradient(lambda A, b, damp: jaxcg.cgls(A, b, damp=damp, rtol=1e-6)[0])
    theirs = gradient(dense)
    for damp in (0.0, 1e-6, 1e-3, 0.5):
        expected = theirs(A.astype(float), b.astype(float), damp)
        assert_close(ours(A, b, np.float32(damp)), expected, 3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "mode"), [("tall", jax.jacrev), ("wide", jax.jacfwd)])
def test_float32_gradients_with_dependent_columns_and_little_damping(shape, mode):
    A, b, weights = with_singular_values(shape, np.linspace(0.3, 1, 7))
    pulled = np.linalg.pinv(A, 1e-10) @ np.linalg.pinv(A, 1e-10).T @ weights

    def total(b, damp):
        x, _ = jaxcg.cgls(A.astype(np.float32), b, damp=damp, on_failure="nan")
        return x @ weights.astype(np.float32)

    gradient = jax.jit(mode(total, (0, 1)))
    for damp in (0.0, 1e-6, 1e-4, 1e-3):
        expected = exact(A.T, weights, damp), -2 * damp * pulled @ exact(A, b)
        assert_close(gradient(b.astype(np.float32), np.float32(damp)), expected, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "mode"), [("tall", jax.jacfwd), ("wide", jax.jacrev)])
def test_float32_derivatives_at_any_scale(shape, mode):
    (A, b, weights), dA = (x.astype(np.float32) for x in ordinary(shape)), ordinary(shape, 1)[0]

    def total(t, of_A, of_b):
        matrix, damp = of_A * (A + t[0] * dA.astype(np.float32)), of_A * t[1]
        return jaxcg.cgls(matrix, of_b * b, damp=damp)[0] @ weights

    t, gradient = np.float32([0, 0.3]), jax.jit(mode(total))
    expected = jax.grad(lambda t: dense(A + t[0] * dA, b, t[1]) @ weights)(t)
    for of_A, of_b in np.float32([(1e30, 1e30), (1e-30, 1e-30), (1, 1e30), (1, 1e-30), (1e15, 1)]):
        assert_close(gradient(t, of_A, of_b) * (of_A / of_b), expected, 1e-3)


@pytest.mark.slow
def test_second_derivatives_at_no_damping():
    (A, b, weights), (dA, db, _) = ordinary("tall"), ordinary("tall", 1)

    def hessian(solve):
        def total(t):
            return solve(A + t[0] * dA, b + t[1] * db, t[2]) @ weights

        return jax.jit(jax.hessian(total))

    options = {"rtol": 1e-12, "adjoint": {"definite": True}}
    ours = hessian(lambda A, b, damp: jaxcg.cgls(A, b, damp=damp, **options)[0])
    theirs = hessian(dense)
    for t in (np.zeros(3), np.full(3, 0.1)):
        assert_close(ours(t), theirs(t), 1e-8)


@pytest.mark.slow
@each_shape
def test_derivatives_where_the_null_space_and_the_start_move(shape):
    rng, (rows, columns) = np.random.default_rng(0), SHAPES[shape]
    U, dU, V, dV = (rng.normal(size=(n, 5)) for n in (rows, rows, columns, columns))
    (_, b, x0), (_, db, dx0) = ordinary(shape), ordinary(shape, 1)

    def inputs(t):
        return (U + t * dU) @ (V + t * dV).T, b + t * db, x0 + t * dx0

    found = jax.jvp(lambda t: jaxcg.cgls(*inputs(t), rtol=1e-12)[0], (0.0,), (1.0,))[1]
    ahead, behind = (exact(A, b, 0.0, x0) for A, b, x0 in map(inputs, (1e-5, -1e-5)))
    assert_close(found, (ahead - behind) / 2e-5, 1e-7)


def test_a_preconditioner_changes_the_speed_and_not_the_answer():
    A, b, _ = ordinary("tall")
    A = A * np.geomspace(1e-4, 1e4, 20)
    M = np.diag(1 / (A**2).sum(axis=0))
    x, info = jaxcg.cgls(A, b, M=M, rtol=1e-12)
    assert info.converged and info.iterations < 30
    assert_close(A @ x, A @ exact(A, b), 1e-6)
    x, info = jaxcg.cgls(A, b, M=-M)
    assert status_of(info) == Status.BAD_PRECONDITIONER and not x.any()

    A, b, _ = ordinary("wide")
    assert_close(jaxcg.cgls(A, b, M=np.diag(np.arange(1.0, 61)), rtol=1e-12)[0], exact(A, b))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "dampings"), [("both", [None]), ("forward", [0.0, 0.5]), ("adjoint", [0.0, 0.5])]
)
def test_preconditioned_gradients_with_dependent_columns(given, dampings):
    A, b, weights = with_singular_values("tall", np.linspace(0.3, 1, 7))
    M = None if given == "adjoint" else np.diag(np.geomspace(1, 9, 20))
    adjoint = {} if given == "forward" else {"M": np.diag(np.geomspace(9, 1, 20))}

    def total(b, x0, damp):
        damp = 0.0 if damp is None else damp
        return jaxcg.cgls(A, b, x0, damp=damp, M=M, adjoint=adjoint, rtol=1e-12)[0] @ weights

    with_gradient = jax.jit(jax.value_and_grad(total, (0, 1)))
    for damp in dampings:
        value, (by_b, by_x0) = with_gradient(b, np.ones(20), damp)
        assert_close(by_b @ b + by_x0.sum(), value, 1e-8)  # x is linear in b and x0 together.


RANDOM = scipy.sparse.random_array((40, 15), density=0.4, rng=0, format="coo")
SPARSE = {
    "packed": lambda values: jaxcg.sparse(RANDOM).with_values(values),
    "paired": lambda values: jaxcg.sparse(RANDOM, transpose=True).with_values(values),
    "BCOO": lambda values: BCOO((values, np.stack(RANDOM.coords, 1)), shape=RANDOM.shape),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "passed_in"), [("paired", True), ("packed", False), ("BCOO", True)]
)
def test_sparse_matrices_and_the_gradient_in_their_values(kind, passed_in):
    b = np.cos(np.arange(40.0))

    def solve(A):
        return jaxcg.cgls(A, b, rtol=1e-12, adjoint={"definite": True})[0]

    def total(values):
        return (jax.jit(solve) if passed_in else solve)(SPARSE[kind](values)).sum()

    value, gradient = jax.value_and_grad(total)(RANDOM.data)
    A = RANDOM.toarray()
    x, v = exact(A, b), np.linalg.solve(A.T @ A, np.ones(15))
    expected = np.outer(b - A @ x, v) - np.outer(A @ v, x)
    assert_close((value, gradient), (x.sum(), expected[RANDOM.coords]))


@pytest.mark.slow
def test_the_dtype_of_x():
    A, b, x0 = ordinary("tall")
    C, c = A + 1j * ordinary("tall", 1)[0], b + 1j * b[::-1]
    real = exact(np.vstack([C.real, C.imag]), np.r_[c.real, c.imag])
    assert_close(jaxcg.cgls(lambda v: C @ v, c, x0, rtol=1e-12)[0], real)
    assert_close(jaxcg.cgls(lambda v: A @ v, c, x0, rtol=1e-12)[0], np.linalg.lstsq(A, c)[0])
    assert_close(jaxcg.cgls(C, b, x0, rtol=1e-12)[0], np.linalg.lstsq(C, b)[0])
    packed, B = scipy.sparse.csr_array(C), np.stack([b, c], 1)
    assert_close(jaxcg.cgls(packed, B, rtol=1e-12)[0], np.linalg.lstsq(C, B)[0])


@pytest.mark.slow
def test_functions_that_jax_cannot_simply_transpose():
    A, b, x0 = ordinary("tall")
    product = jax.custom_vjp(lambda s, v: s * (A @ v))
    product.defvjp(
        lambda s, v: (product(s, v), (s, v)), lambda kept, u: (u @ A @ kept[1], kept[0] * (u @ A))
    )

    def total(s):
        return jaxcg.cgls(lambda v: product(s, v), b, x0, rtol=1e-12)[0].sum()

    s = np.array([1.0, 2.0])
    assert_close(jax.grad(lambda s: jax.vmap(total)(s).sum())(s), -exact(A, b).sum() / s**2)

    def looped(v):
        return lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, 2 * s[1]), (0, A @ v))[1]

    assert_close(jaxcg.cgls(looped, b, x0, rtol=1e-12)[0], exact(A, b) / 2)


def test_a_false_transpose_is_reported():
    """With it the normal equations can hold at an x that is no least-squares solution."""
    A, b, x0 = ordinary("tall")
    product = jax.custom_vjp(lambda claimed, v: A @ v)
    product.defvjp(lambda claimed, v: (A @ v, claimed), lambda claimed, u: (None, u @ claimed))
    solve = jax.jit(lambda claimed: jaxcg.cgls(lambda v: product(claimed, v), b, x0, rtol=1e-10))
    x, info = solve(A)
    assert info.converged
    assert_close(x, exact(A, b), 1e-8)
    for claimed in (0 * A, A * (np.arange(20) < 10)):
        x, info = solve(claimed)
        assert status_of(info) == Status.STAGNATED and np.isfinite(x).all()


def test_a_function_that_is_not_linear_stagnates_at_the_start():
    A, b, x0 = ordinary("tall")
    x, info = jaxcg.cgls(lambda v: A @ v**3, b, x0)
    assert (status_of(info), info.iterations) == (Status.STAGNATED, 0)
    assert_close(x, x0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "as_function"), [("auto", True), ("explicit", False), ("shard_map", True)]
)
def test_rows_split_over_devices_that_share_x(mode, as_function):
    (A, b, x0), mesh = ordinary("tall"), mesh_for(mode)
    axis = "x" if mode == "shard_map" else None

    def solve(A, b, damp):
        operator, start = ((lambda v: A @ v), jnp.zeros(20)) if as_function else (A, None)
        return jaxcg.cgls(operator, b, start, damp=damp, rtol=1e-12, axis_name=axis)[0]

    def gradients(solve):
        return jax.jit(jax.value_and_grad(lambda *given: solve(*given) @ x0, (0, 1, 2)))

    expected = gradients(dense)(A, b, 0.1)
    placed = jax.device_put((A, b), NamedSharding(mesh, P("x")))
    if axis is None:
        assert_close(solve(*placed, 0.1), exact(A, b, 0.1))
    with jax.set_mesh(mesh):
        if axis:
            solve = jax.shard_map(solve, in_specs=(P("x"), P("x"), P()), out_specs=P())
        assert_close(gradients(solve)(*placed, 0.1), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"b": np.ones(2)}, r"b must have shape \(3,\)"),
        ({"x0": np.ones(3)}, r"x0 must have shape \(2,\)"),
        ({"b": {"u": np.ones(3)}}, "b must be one array"),
        ({"A": np.ones((4, 3, 2))}, "Use vmap"),
        ({"A": lambda v: v}, "needs x0"),
        ({"A": lambda v: v, "x0": np.ones(2)}, r"A\(v\) must have the shape of b"),
        ({"A": None}, "A must be a function"),
        ({"M": np.eye(3)}, r"M has shape \(3, 3\), so x must"),
        ({"damp": -1.0}, "damp must be zero or more"),
        ({"damp": np.ones(2)}, "damp must be a scalar"),
    ],
)
def test_errors_name_the_argument(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.cgls(**{"A": np.ones((3, 2)), "b": np.ones(3)} | arguments)
