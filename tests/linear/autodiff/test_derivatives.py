"""The implicit derivative of linear CG, against dense solves and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from tests.problems import A2, assert_close, b2, g2, tridiagonal, tridiagonal_product, with_spectrum

MODES = [jax.jacfwd, jax.jacrev]


def ours(A, b, **options):
    return jaxcg.cg(A, b, rtol=1e-13, **options)[0]


@pytest.mark.xla_defaults
def test_tiny_cotangents_in_float32():
    A = (1e12 * A2).astype("float32")
    M = jaxcg.precond.jacobi(A)
    gradient = jax.grad(lambda b: 1e-13 * jaxcg.cg(A, b, M=M)[0].sum())(b2.astype("float32"))
    assert_close(gradient, 1e-25 * g2, 1e-5)


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        (jax.jacfwd, {"atol": 1e-4}),
        (jax.jacrev, {"atol": 1e-4, "x0": np.ones(2)}),
        (jax.jacrev, {"atol": 1e-4, "rtol": 0, "on_failure": "nan"}),
        (jax.jacfwd, {"x0": np.linalg.solve(A2, b2), "maxiter": 0, "on_failure": "nan"}),
    ],
)
def test_derivative_solves_ignore_settings_that_suit_only_the_forward_solve(mode, options):
    assert_close(mode(lambda b: 1e-6 * jaxcg.cg(A2, b, **options)[0].sum())(b2), 1e-6 * g2)


def test_zero_right_side():
    assert_close(jax.grad(lambda b: jaxcg.cg(A2, b, np.ones(2))[0].sum())(np.zeros(2)), g2)


@pytest.mark.parametrize("mode", MODES)
def test_start_and_preconditioner_get_zero(mode):
    def total(t):
        return ours(t * A2, b2, x0=t * jnp.ones(2), M=jaxcg.precond.jacobi(t * A2)).sum()

    assert_close(mode(total)(1.0), -8 / 11)
    assert mode(lambda t: ours(A2, b2, M=lambda v: t * v).sum())(1.0) == 0


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_part_of_a_pytree(mode, strict):
    def solve(t, u):
        x = ours(lambda v: {"u": t * (A2 @ v["u"]), "w": 3 * v["w"]}, {"u": u, "w": jnp.ones(3)})
        return x["u"].sum() + x["w"].sum()

    assert_close(mode(solve, 0)(1.0, b2), -8 / 11)
    assert_close(mode(solve, 1)(1.0, b2), g2)


@pytest.mark.slow
def test_failure_of_a_derivative_solve():
    def derivative(policy, **adjoint):
        def total(t):
            options = {"adjoint": {"maxiter": 3, **adjoint}, "on_failure": policy}
            return jaxcg.cg(tridiagonal(100), t * jnp.ones(100), **options)[0].sum()

        return jax.jit(jax.grad(total))(1.0).block_until_ready()

    assert np.isfinite(derivative("report")) and np.isnan(derivative("nan"))
    inverse = np.linalg.inv(tridiagonal(100))
    assert_close(derivative("raise", M=inverse), inverse.sum())
    with pytest.raises(Exception, match="derivative solve.*MAX_ITERATIONS"):
        derivative("raise")


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_as_the_tangent_solve_of_custom_root(mode):
    def root(t):
        def newton(f, x):
            return lax.fori_loop(0, 30, lambda _, x: x - f(x) / jax.grad(f)(x), x)

        return lax.custom_root(
            lambda x: x**3 + x - t, 0.0, newton, lambda g, y: jaxcg.cg(g, y, y)[0]
        )

    assert_close(mode(root)(2.0), 1 / 4)
    assert_close(mode(mode(root))(2.0), -3 / 32)


@pytest.mark.slow
@pytest.mark.xla_defaults
@pytest.mark.parametrize("M", [None, np.array([[1, 0.3j], [-0.3j, 2]])])
def test_complex(M):
    A, b = np.array([[2, 1j], [-1j, 2]]), np.array([1.0 + 0j, 0.0])
    directions, cotangent = (
        (np.array([[1, 2j], [3, 1 - 1j]]), np.array([1j, 2])),
        np.array([1 + 2j, 3j]),
    )

    def derivatives(solve):
        return jax.jvp(solve, (A, b), directions), jax.vjp(solve, A, b)[1](cotangent)

    assert_close(derivatives(lambda A, b: ours(A, b, M=M)), derivatives(jnp.linalg.solve))


def parametrised(solve):
    A, b = with_spectrum(np.arange(1.0, 6))

    def loss(theta):
        matrix = jnp.exp(theta[0]) * A + theta[1] ** 2 * jnp.eye(5)
        return jnp.sum(jnp.sin(solve(matrix, b * theta[1])))

    return loss


def through_closure(A, b):
    order = jnp.arange(5)
    return ours(lambda v: A[order] @ v, b)


def scanned(f):
    return lambda theta: lax.scan(
        lambda c, w: (c + f(w * theta + c), None), 0.0, jnp.array([0.5, 1])
    )[0]


def mapped(f):
    return lambda theta: jax.vmap(f)(jnp.stack([theta, theta / 2, theta**2])).sum()


NESTINGS = {
    "forward twice": (jax.jacfwd, jax.jacfwd),
    "reverse twice": (jax.jacrev, jax.jacrev),
    "mixed": (jax.jacfwd, jax.jacrev),
    "batch": (jax.grad, mapped),
    "nested batches": (jax.jacfwd, mapped, jax.jit, mapped),
    "scan": (jax.grad, mapped, scanned, jax.checkpoint),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("forward twice", ours),
        ("reverse twice", through_closure),
        ("mixed", ours),
        pytest.param("batch", through_closure, marks=pytest.mark.xla_defaults),
        ("nested batches", ours),
        ("scan", through_closure),
    ],
)
def test_nested_transformations(name, solver):
    def transformed(solve):
        f = parametrised(solve)
        for transform in reversed(NESTINGS[name]):
            f = transform(f)
        return jax.jit(f)(jnp.array([0.3, 0.7]))

    with jax.checking_leaks():
        found = transformed(solver)
    assert_close(found, transformed(jnp.linalg.solve), 1e-8)


@pytest.mark.slow
def test_a_solve_inside_the_operator():
    def total(solve, t):
        return solve(lambda v: v + ours(t * A2, v), b2).sum()

    def dense(A, b):
        return jnp.linalg.solve(jax.jacfwd(A)(b), b)

    assert_close(jax.grad(total, 1)(ours, 2.0), jax.grad(total, 1)(dense, 2.0))


def test_closures_that_differ_only_in_a_derivative_rule():
    def gradient(weight):
        @jax.custom_jvp
        def identity(t):
            return t

        identity.defjvp(lambda t, dt: (t[0], weight * dt[0]))
        return jax.grad(lambda t: ours(lambda v: identity(t) * v, b2).sum())(1.0)

    assert_close([gradient(1.0), gradient(5.0)], [-3, -15])


@pytest.mark.slow
@pytest.mark.parametrize(("definite", "vectors"), [(True, 10), (False, 20)])
def test_memory_does_not_grow_with_the_iterations(definite, vectors):
    b, adjoint = jnp.ones(10_000), {"definite": definite}

    def memory(maxiter):
        def loss(t, b):
            x, _ = jaxcg.cg(
                lambda v: t * tridiagonal_product(v), b, maxiter=maxiter, adjoint=adjoint
            )
            return x.sum()

        program = jax.jit(jax.grad(loss, (0, 1))).lower(1.0, b).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(10) == memory(100_000) < vectors * b.nbytes
