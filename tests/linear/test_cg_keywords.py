"""`flexible`, `norm` and `derivative` of `jaxcg.cg`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.problems import A2, assert_close, b2, free_laplacian, status_of, with_spectrum

K, F = with_spectrum(np.linspace(1, 30, 12))
DIAGONAL = np.linspace(1, 2, 12)
PENALISED = np.array([[1e6, -1, 0], [-1, 2, -1], [0, -1, 2]])


def poisson(u):
    padded = jnp.pad(u, 1)
    return 4 * u - padded[:-2, 1:-1] - padded[2:, 1:-1] - padded[1:-1, :-2] - padded[1:-1, 2:]


def textbook(A, b, x, M, steps, flexible=False):
    r = b - A @ x
    p = z = M(r)
    for _ in range(steps):
        alpha = jnp.vdot(r, z).real / jnp.vdot(p, A @ p).real
        x, new = x + alpha * p, r - alpha * (A @ p)
        beta = jnp.vdot(new - flexible * r, M(new)).real / jnp.vdot(r, z).real
        r, z, p = new, M(new), M(new) + beta * p
    return x


@pytest.mark.parametrize("single_reduction", [False, True])
def test_an_inner_solve_as_the_preconditioner(single_reduction):
    b = np.random.default_rng(0).normal(size=(48, 48))
    x, info = jaxcg.cg(
        poisson,
        b,
        M=lambda r: jaxcg.cg(poisson, r, rtol=0.3)[0],
        flexible=True,
        rtol=1e-8,
        single_reduction=single_reduction,
    )
    assert info.converged and info.iterations <= 20
    assert np.linalg.norm(b - poisson(x)) <= 1e-8 * np.linalg.norm(b)


@pytest.mark.slow
def test_flexible_keeps_the_coefficients_of_a_fixed_preconditioner_and_has_derivatives():
    plain, flexible = (
        jaxcg.cg(K, F, M=np.diag(DIAGONAL), maxiter=5, history=True, flexible=each)[1].history
        for each in (False, True)
    )
    assert_close((flexible.alpha[1:], flexible.beta[1:]), (plain.alpha[1:], plain.beta[1:]))

    def total(b):
        def M(r):
            return jaxcg.cg(K, r, maxiter=2)[0]

        return jaxcg.cg(K, b, M=M, flexible=True, rtol=1e-11, on_failure="nan")[0].sum()

    assert_close(jax.jit(jax.grad(total))(F), np.linalg.solve(K, np.ones(12)))


def test_the_preconditioned_norm_is_not_dominated_by_a_penalty():
    b, M = np.array([1e6, 0, 0]), np.diag(1 / np.diag(PENALISED))
    expected = np.linalg.solve(PENALISED, b)

    def solve(b):
        return jaxcg.cg(PENALISED, b, M=M, norm="preconditioned", history="iterates")

    x, dx, info = jax.jvp(solve, (b,), (b,), has_aux=True)
    assert info.converged
    assert_close((x, dx), (expected, expected), 1e-5)
    rows = info.history.x[: int(info.iterations) + 1]
    norms = np.linalg.norm((b - rows @ PENALISED) @ M, axis=1)
    assert_close(info.history.residual_norm[: len(rows)], norms)


def test_the_preconditioned_norm_at_any_scale_and_with_a_bad_preconditioner():
    A, b, d = (x.astype(np.float32) for x in (K, F, DIAGONAL))

    @jax.jit
    def solve(of_A, of_M, rtol, atol):
        M = jnp.diag(of_M * d)
        return jaxcg.cg(of_A * A, b, M=M, norm="preconditioned", rtol=rtol, atol=atol)

    for of_A, of_M in ((1.0, 1.0), (1e30, 1e-30), (1e-30, 1e30), (1.0, 1e30)):
        for rtol, atol in ((1e-2, 0.0), (0.0, 1e-2 * of_M * np.linalg.norm(DIAGONAL * F))):
            x, info = solve(*np.float32([of_A, of_M, rtol, atol]))
            norm = np.linalg.norm(DIAGONAL * (F - of_A * K @ np.asarray(x)))
            assert info.converged and 1e-3 < norm / np.linalg.norm(DIAGONAL * F) <= 1e-2
            assert float(info.residual_norm) / of_M == pytest.approx(norm, rel=1e-3)
    for of_M in (0.0, -1.0):
        info = solve(*np.float32([1, of_M, 1e-2, 0]))[1]
        assert status_of(info) == Status.BAD_PRECONDITIONER


def test_the_derivative_of_one_step():
    def first(t):
        A = jnp.diag(jnp.array([1.0, t]))
        return jaxcg.cg(A, jnp.ones(2), maxiter=1, derivative="unrolled")[0][0]

    assert_close(jax.jit(jax.grad(first))(3.0), -1 / 8)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "flexible", "complex", "nullspace"])
def test_unrolled_gradients_are_those_of_the_textbook_loop(case):
    A, b = with_spectrum(np.linspace(1, 30, 12), dtype=complex if case == "complex" else float)
    b[3], options, project = 0, {"flexible": case == "flexible"}, lambda v: v
    if case == "nullspace":
        centring = np.eye(12) - 1 / 12
        A, project = centring @ A @ centring, lambda v: centring @ v
        options["nullspace"] = np.ones((1, 12))

    def precondition(d, r):
        return d * r * (1 + r**2 / (r @ r)) if case == "flexible" else d * r

    def ours(A, b, x0, d):
        M = jax.tree_util.Partial(precondition, d)
        return jaxcg.cg(A, b, x0, M=M, maxiter=4, derivative="unrolled", **options)[0]

    def theirs(A, b, x0, d):
        def M(r):
            return project(precondition(d, project(r)))

        return textbook(A, project(b), project(x0), M, 4, options["flexible"])

    def gradients(solve):
        loss = jax.value_and_grad(lambda *given: jnp.sin(solve(*given)).sum().real, (0, 1, 2, 3))
        return jax.jit(loss)(A, b, b[::-1] / 9, DIAGONAL)

    assert_close(gradients(ours), gradients(theirs))


def test_unrolled_lanes_stop_on_their_own_with_finite_gradients():
    A = np.diag(np.float32([1, 2, 4, -1]))
    loads = np.float32(
        [[1, 0, 0, 0], [0, 0, 0, 0], [1, 1, 1, 0], [1e30, 1e30, 1e30, 0], [0, 0, 0, 1]]
    )

    def total(s, b):
        x, info = jaxcg.cg(s * A, b, maxiter=9, derivative="unrolled")
        return x.sum(), info.iterations

    found, counts = jax.jit(jax.vmap(jax.grad(total, has_aux=True), (None, 0)))(
        np.float32(1), loads
    )
    assert counts.tolist() == [1, 0, 3, 3, 0]
    np.testing.assert_allclose(found, [-1, 0, -1.75, -1.75e30, 0], rtol=1e-5)


@pytest.mark.slow
def test_the_unrolled_derivative_is_that_of_the_iterate_returned():
    """The solve diverges, and goes back. Every iterate is proportional to b."""
    A, b = free_laplacian(8).toarray(), np.eye(64)[0]

    def solve(s):
        return jaxcg.cg(A, s * b, maxiter=200, derivative="unrolled")[0]

    x, dx = jax.jvp(solve, (1.0,), (1.0,))
    assert 0 < np.abs(x).max() < 10
    assert_close(dx, x, 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"norm": "energy"}, "norm must be one of"),
        ({"flexible": "yes"}, "flexible must be one of"),
        ({"flexible": True, "reorthogonalize": 2}, "fixed M"),
        ({"derivative": "forward"}, "derivative must be one of"),
        ({"derivative": "unrolled"}, "concrete maxiter"),
        ({"derivative": "unrolled", "maxiter": "traced"}, "concrete maxiter"),
        ({"derivative": "unrolled", "maxiter": 2, "adjoint": {"rtol": 0.1}}, "no adjoint"),
        ({"derivative": "unrolled", "maxiter": 2, "reorthogonalize": 2}, "reorthogonalize"),
    ],
)
def test_refusals(options, message):
    def solve(limit):
        return jaxcg.cg(A2, b2, **{k: limit if v == "traced" else v for k, v in options.items()})

    with pytest.raises(ValueError, match=message):
        jax.eval_shape(solve, 3)
