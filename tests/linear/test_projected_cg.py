"""`projected_cg` against dense KKT solves."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxcg
from jaxcg import Status
from tests.problems import A2, assert_close, status_of, with_spectrum

pytestmark = pytest.mark.slow

N, ROWS = 12, 4


def problem(seed=0, dtype=np.float64):
    """A is indefinite, but positive definite on the null space of C."""
    rng = np.random.default_rng(seed + 100)
    A, b = with_spectrum(np.linspace(1, 30, N), seed, dtype)
    draws = rng.normal(size=(ROWS, N + 1))
    if np.iscomplexobj(A):
        draws = draws + 1j * rng.normal(size=draws.shape)
    C, d = draws[:, 1:].astype(dtype), draws[:, 0].astype(dtype)
    return A - 5 * C.conj().T @ C, b, C, d


@jax.jit
def dense(A, b, C, d):
    whole = jnp.block([[A, C.conj().T], [C, jnp.zeros((len(d), len(d)), A.dtype)]])
    solution = jnp.linalg.solve(whole, jnp.concatenate([b, d]))
    return solution[: len(b)], solution[len(b) :]


@jax.jit
def solve(A, b, C, d, rtol=1e-12):
    return jaxcg.projected_cg(A, b, C, d, rtol=rtol)


def ours(*arguments, **options):
    x, info = jaxcg.projected_cg(*arguments, rtol=1e-12, **options)
    return x, info.multipliers


def test_the_known_case_and_its_derivatives():
    def x(c):
        return ours(A2, np.zeros(2), np.ones((1, 2)), c[None])[0]

    assert_close(jax.jvp(x, (jnp.ones(()),), (jnp.ones(()),)), (np.array([0.4, 0.6]),) * 2)
    assert_close(jax.jit(jax.hessian(lambda c: x(c)[0] ** 2))(jnp.ones(())), 0.32)


@pytest.mark.parametrize("seed", range(5))
def test_indefinite_matrices(seed):
    inputs = problem(seed)
    assert np.linalg.eigvalsh(inputs[0])[0] < 0
    x, info = solve(*inputs)
    assert info.converged and info.iterations <= N - ROWS + 1
    assert_close((x, info.multipliers), dense(*inputs))


def test_derivatives_in_every_input_with_complex_values(strict):
    def loss(solver, A, *rest):
        x, multipliers = solver((A + A.conj().T) / 2, *rest)
        return jnp.sum(jnp.sin(x).real) + jnp.sum(abs(multipliers) ** 2)

    found, expected = (
        jax.jit(jax.grad(functools.partial(loss, solver), (0, 1, 2, 3)))(*problem(0, complex))
        for solver in (ours, dense)
    )
    assert_close(found, expected, 1e-8)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, BCOO.fromdense])
def test_sparse_constraints(kind):
    A, b, C, d = problem()
    assert_close(ours(A, b, kind(C), d, np.ones(N)), dense(A, b, C, d))


def test_derivative_in_sparse_values():
    A, b, C, d = problem()
    packed = jaxcg.sparse(scipy.sparse.csr_array(C))
    found = jax.jit(jax.grad(lambda v: ours(A, b, packed.with_values(v), d)[0].sum()))(C.ravel())
    assert_close(found, jax.grad(lambda C: dense(A, b, C, d)[0].sum())(C).ravel(), 1e-8)


def test_pytrees_and_functions(strict):
    A, b, C, d = problem(dtype=np.float32)

    def split(v):
        return {"head": v[:4].reshape(2, 2), "tail": v[4:]}

    def join(v):
        return jnp.concatenate([v["head"].ravel(), v["tail"]])

    x, info = jaxcg.projected_cg(
        lambda v: split(A @ join(v)), split(b), lambda v: C @ join(v), d, G=split(1 + b**2)
    )
    assert info.converged and info.multipliers.dtype == np.float32
    assert_close((join(x), info.multipliers), dense(A, b, C, d), 1e-4)


def test_preconditioners():
    A, b, C, d = problem()
    x, info = jaxcg.projected_cg(A, b, C, d, G=A, rtol=1e-10)
    assert info.iterations == 1
    assert_close((x, info.multipliers), dense(A, b, C, d))

    diagonal = np.logspace(0, 6, N)
    A = np.diag(diagonal)
    forms = {"G": diagonal}, {"G": scipy.sparse.csr_array(A)}, {"M": jaxcg.precond.jacobi(A)}
    for form in forms:
        x, info = jaxcg.projected_cg(A, b, C, d, rtol=1e-10, **form)
        assert info.iterations == 1
        assert_close(x, dense(A, b, C, d)[0])


def test_bad_preconditioners():
    A, b, C, d = problem()
    with pytest.raises(ValueError, match=r"G\[0\] is 0"):
        jaxcg.projected_cg(A, b, C, d, G=np.arange(N))
    run = jax.jit(lambda G: jaxcg.projected_cg(A, b, C, d, G=G))
    for G in (np.arange(N) - 0.5, -np.eye(N)):
        x, info = run(G)
        assert status_of(info) == Status.BAD_PRECONDITIONER and np.isfinite(x).all()


def test_redundant_and_contradictory_constraints():
    A, b, C, d = problem()
    expected, multipliers = dense(A, b, C, d)
    more = np.r_[C, C[:1], 0 * C[:1]]
    x, info = solve(A, b, more, np.r_[d, d[0], 0])
    assert info.converged
    assert_close(x, expected)
    assert_close(info.multipliers[np.array([0, 4])], np.full(2, multipliers[0] / 2))

    mixed = np.random.default_rng(0).normal(size=(6, ROWS))
    x, info = solve(A, b, mixed @ C, mixed @ d)
    assert info.converged
    assert_close(x, expected)

    for values in (np.r_[d, d[0] + 1e-6, 0], np.r_[d, d[0], 1e-30]):
        x, info = solve(A, 1e9 * b, more, values)
        assert status_of(info) == Status.INFEASIBLE and "constraints" in info.message
        assert np.isfinite(x).all()


def test_derivative_with_a_constraint_given_twice():
    def first(c):
        return ours(A2, np.zeros(2), np.ones((2, 2)), jnp.stack([c, c]), on_failure="nan")[0][0]

    assert_close(jax.jit(jax.grad(first))(1.0), 0.4)


def test_nearly_dependent_constraints_are_still_met():
    A, b, C, d = problem()
    mixing = np.eye(ROWS)
    mixing[1, :2] = 1, 1e-9
    x, info = solve(A, b, mixing @ C, mixing @ d, 1e-5)
    assert info.converged
    assert_close(x, dense(A, b, C, d)[0], 1e-4)


@pytest.mark.parametrize("size", [1e-15, 1e15])
def test_scale_changes_nothing_in_float32(size):
    A, b, C, d = problem(dtype=np.float32)
    rows = np.float32([1e-18, 1, 1e18, 1e-7])
    x, info = solve(A * np.float32(size), b * np.float32(size), rows[:, None] * C, rows * d, 1e-5)
    assert info.converged
    assert_close((x, info.multipliers * rows / size), dense(A, b, C, d), 1e-4)


def test_the_scale_of_G_changes_nothing_in_float32():
    A, b, C, d = problem(dtype=np.float32)
    run = jax.jit(lambda G, t: jaxcg.projected_cg(A, t * b, C, t * d, G=G * (1 + b**2)))
    for G, t in np.float32([[1e-30, 1e25], [1e30, 1e-25]]):
        x, info = run(G, t)
        assert info.converged
        assert_close(x / t, dense(A, b, C, d)[0], 1e-3)


def test_degenerate_sizes_and_sides():
    A, b, C, d = problem()
    x, info = solve(A, 0 * b, C, 0 * d)
    assert info.converged and not x.any()
    x, info = solve(A, C.T @ d, C, 0 * d)
    assert info.converged and info.iterations == 0
    assert_close(info.multipliers, d)
    x, info = solve(-A2, np.ones(2), A2, np.ones(2), 0.0)
    assert info.converged
    assert_close(A2 @ x, np.ones(2))
    assert_close(solve(A2, np.ones(2), np.ones((0, 2)), np.ones(0))[0], [2 / 11, 3 / 11])


def test_constraints_do_not_drift_in_a_long_float32_solve():
    A, b = with_spectrum(np.logspace(0, 4, 150), dtype=np.float32)
    C = np.random.default_rng(1).normal(size=(20, 150)).astype(np.float32)
    x, info = jaxcg.projected_cg(A, b, C, b[:20], rtol=0, history="iterates")
    assert status_of(info) == Status.STAGNATED and 100 < info.iterations < 1500
    iterates = np.asarray(info.history.x[: info.iterations + 1], float)
    assert abs(iterates @ C.T - b[:20]).max() < 2e-5
    assert_close(x, dense(*(np.float64(v) for v in (A, b, C, b[:20])))[0], 1e-4)


def test_lanes_have_their_own_status():
    A, b, C, d = problem()
    twice = np.r_[C[:3], C[:1]]
    lanes = np.stack([A, A, A, -A]), np.stack([C, twice, np.nan * C, C])
    x, info = jax.vmap(solve, (0, None, 0, None))(lanes[0], b, lanes[1], d)
    expected = "CONVERGED", "INFEASIBLE", "NONFINITE", "NONPOSITIVE_CURVATURE"
    assert info.status.tolist() == [Status[name] for name in expected]
    assert_close(x[0], dense(A, b, C, d)[0])
    assert np.isnan(x[2]).all()


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_an_affine_subspace(kind):
    A, b, C, d = problem()
    P = scipy.linalg.null_space(C)
    P = kind(np.c_[P, P[:, 0]])

    def search(b, d):
        start = np.linalg.pinv(C) @ d
        return jaxcg.projected_cg(A, b, x0=start, span=P, rtol=1e-12)[0]

    found, expected = (
        jax.jit(lambda b, d, f=f: (f(b, d), jax.jacrev(f, (0, 1))(b, d)))(b, d)
        for f in (search, lambda b, d: dense(A, b, C, d)[0])
    )
    assert_close(found, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"C": np.ones((1, 3))}, r"C must have shape \(m, 2\)"),
        ({"d": np.ones(2)}, r"d must have shape \(1,\)"),
        ({"d": None}, "both C and d"),
        ({"G": np.ones(3)}, "G must have the shape of b"),
        ({"G": A2, "M": A2}, "either G or M"),
        ({"span": A2}, "takes the place of C"),
    ],
)
def test_wrong_arguments_are_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.projected_cg(A2, np.ones(2), **{"C": np.ones((1, 2)), "d": np.ones(1), **change})
