"""The implicit derivative of a minimiser."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from tests.minimize.solvers import DEFINITE, nearest, squares
from tests.minimize.test_gauss_newton_cg import NOISY, decay
from tests.problems import A2, assert_close, b2, quartic, tridiagonal

pytestmark = pytest.mark.slow


def quartic_fit(x, t):
    """Has the minimiser of `quartic` for t > 0, and no residual there."""
    return x**3 + x - t


CASES = {
    "cg": (jaxcg.nonlinear_cg, quartic),
    "newton": (jaxcg.newton_cg, quartic),
    "gauss_newton": (jaxcg.gauss_newton_cg, quartic_fit),
}


@pytest.mark.parametrize(("name", "mode"), [("cg", jax.jacfwd), ("gauss_newton", jax.jacrev)])
def test_through_args_and_closures_beside_integers_and_keys(name, mode):
    minimize, fun = CASES[name]

    @jax.jit
    def solve(t, u, counts, key):
        def objective(x, t, counts, key):
            return fun(x, (t + u) * counts[0] + 0 * jax.random.normal(key)), (x**2, counts, key)

        x, info = minimize(objective, t, (t, counts, key), gtol=1e-12, has_aux=True, **DEFINITE)
        return jnp.stack([x, info.aux[0], info.value, info.grad_norm])

    value_slope = -1 if fun is quartic else 0
    for slopes in mode(solve, (0, 1))(1.5, 0.5, jnp.array([1, 2]), jax.random.key(0)):
        assert_close(slopes, [1 / 4, 1 / 2, value_slope, 0])


@pytest.mark.parametrize(("outer", "inner"), [(jax.jacrev, jax.jacfwd), (jax.jacfwd, jax.jacrev)])
def test_second_derivatives(outer, inner):
    def solve(t):
        x, info = jaxcg.nonlinear_cg(lambda x: (quartic(x, t), x**2), 0.0, gtol=1e-12, has_aux=True)
        return jnp.stack([x, info.value, info.aux])

    assert_close(jax.jit(outer(inner(solve)))(2.0), [-3 / 32, -1 / 4, 1 / 8 - 3 / 16])


@pytest.mark.xla_defaults
def test_under_vmap_and_scan_a_bad_lane_harms_no_other():
    def twice(t):
        def step(t, _):
            x, _ = jaxcg.gauss_newton_cg(quartic_fit, 0.0, (t,), gtol=1e-12, **DEFINITE)
            return 2 * x, None

        return jax.lax.scan(step, t, length=2)[0]

    slopes = jax.jit(jax.grad(lambda t: jax.vmap(twice)(t).sum()))(jnp.array([2.0, jnp.nan]))
    np.testing.assert_allclose(slopes, [1 / 4, np.nan])


@pytest.mark.parametrize("name", CASES)
def test_many_copies_in_linear_memory(name):
    minimize, fun = CASES[name]
    join = jnp.sum if fun is quartic else jnp.ravel

    def total(t):
        x = minimize(lambda x: join(fun(x, t)), jnp.zeros_like(t), gtol=1e-10)[0]
        return x.sum(), x

    t = jnp.full(100_000, 2.0)
    program = jax.jit(jax.grad(total, has_aux=True)).lower(t).compile()
    assert_close(program(t), (t / 8, t / 2))
    assert program.memory_analysis().temp_size_in_bytes < 40 * t.nbytes


def test_least_squares_uses_the_full_hessian_in_any_units():
    units = np.array([1e-9, 1e7])

    @jax.jit
    def fit(y):
        def residual(p):
            return decay(p * units, y)

        start = jnp.array([1.0, 0.0]) / units
        return units * jaxcg.gauss_newton_cg(residual, start, gtol=0)[0]

    change, p = np.cos(np.arange(12.0)), fit(NOISY)
    expected = (fit(NOISY + 1e-5 * change) - fit(NOISY - 1e-5 * change)) / 2e-5
    assert_close(jax.jacrev(fit)(NOISY) @ change, expected, 1e-7)
    approximate = np.linalg.lstsq(jax.jacfwd(decay)(p, NOISY), change)[0]
    assert abs(approximate - expected).max() > 1e-3


def test_complex_variables():
    H = np.array([[2, 1j], [-1j, 2]])

    def loss(solve):
        return jax.jit(jax.grad(lambda b: jnp.sum(jnp.sin(solve(b))).imag))(b2 + 0.5j)

    def minimum(b):
        def fun(z):
            return jnp.vdot(z, H @ z).real / 2 - jnp.vdot(z, b).real

        return jaxcg.newton_cg(fun, jnp.zeros(2, complex), gtol=1e-12)[0]

    assert_close(loss(minimum), loss(lambda b: jnp.linalg.solve(H, b)))


def test_an_objective_with_a_custom_vjp():
    @jax.custom_vjp
    def fun(x, t):
        return quartic(x, t)

    fun.defvjp(lambda *a: (fun(*a), a), lambda a, c: (c * quartic_fit(*a), -c * a[0]))
    slope = jax.grad(lambda t: jaxcg.newton_cg(fun, 0.0, (t,), gtol=1e-12)[0])(2.0)
    assert slope == pytest.approx(1 / 4)


def test_the_start_and_the_preconditioner_get_zero():
    def total(x0, M):
        return jaxcg.nonlinear_cg(lambda x: x @ A2 @ x / 2 - b2 @ x, x0, M=M)[0].sum()

    chex.assert_trees_all_equal(jax.grad(total, (0, 1))(b2, np.eye(2)), (0 * b2, np.zeros((2, 2))))


def test_failures_show_in_the_derivative():
    T, identity = tridiagonal(30), np.eye(30)

    @functools.partial(jax.jit, static_argnums=0)
    def slope(on_failure, maxiter, adjoint):
        def total(b):
            options = {"on_failure": on_failure, "maxiter": maxiter, "adjoint": adjoint}
            return jaxcg.newton_cg(lambda x: x @ T @ x / 2 - b @ x, 0 * b, **options)[0].sum()

        return jax.grad(total)(np.ones(30))

    cut_short, exact = {"maxiter": 3, "M": identity}, {"maxiter": 2, "M": np.linalg.inv(T)}
    assert np.isfinite(slope("report", 100, cut_short)).all()
    assert np.isnan(slope("nan", 100, cut_short)).all()
    assert np.isnan(slope("nan", 0, exact)).all()
    assert_close(slope("raise", 100, exact), np.linalg.solve(T, np.ones(30)))
    with pytest.raises(Exception, match="derivative solve of jaxcg.newton_cg"):
        slope("raise", 100, cut_short).block_until_ready()


def test_the_rule_survives_lax_map():
    def inner(t):
        return lax.map(lambda t: nearest(jaxcg.newton_cg, t, **DEFINITE)[0], t[None])[0]

    def outer(s):
        def fun(t):
            return (inner(t) - s) ** 2 + t**2

        return jaxcg.nonlinear_cg(fun, 0.0, gtol=1e-12, **DEFINITE)[0]

    assert jax.jit(jax.hessian(lambda t: inner(t) ** 2))(1.0) == pytest.approx(2)
    assert jax.jit(jax.grad(outer))(1.0) == pytest.approx(1 / 2)


def test_a_third_derivative_through_scan_cond_checkpoint_and_a_named_vmap():
    def root(t):
        return jaxcg.nonlinear_cg(lambda x: jnp.exp(x) - t * x, 0.0, gtol=1e-13, **DEFINITE)[0]

    def nested(root):
        def step(t, _):
            both = jax.vmap(jax.checkpoint(root), axis_name="i")(jnp.stack([t, t * t]))
            return lax.cond(t > 0, jnp.sum, jnp.prod, both), None

        return jax.grad(jax.jacfwd(jax.grad(lambda t: lax.scan(step, t, length=2)[0])))

    assert_close(jax.jit(nested(root))(2.0), jax.jit(nested(jnp.log))(2.0))


def test_forward_mode_through_a_while_loop():
    def halved(t):
        return lax.while_loop(lambda t: t > 1, lambda t: nearest(jaxcg.newton_cg, t / 2)[0], t)

    assert jax.jvp(halved, (3.0,), (1.0,)) == pytest.approx((3 / 4, 1 / 4))


@pytest.mark.parametrize("solver", [jaxcg.nonlinear_cg, jaxcg.gauss_newton_cg])
def test_python_numbers_as_primals_and_tangents(solver):
    def solve(t, u, x0, gtol):
        return solver(squares(solver, lambda x, u: x - t - u), x0, (u,), gtol=gtol, **DEFINITE)[0]

    assert jax.jvp(solve, (1.0, 2.0, 0.0, 1e-12), (1.0, 3.0, 1.0, 1.0)) == pytest.approx((3, 4))


@pytest.mark.parametrize("solver", [jaxcg.newton_cg, jaxcg.gauss_newton_cg])
def test_a_custom_vjp_in_both_x_and_t_keeps_its_rule_for_t(solver):
    @jax.custom_vjp
    def stepped(x, t):
        return (x - 1) ** 2 + jnp.round(t)

    stepped.defvjp(lambda x, t: (stepped(x, t), x), lambda x, c: (2 * (x - 1) * c, c))
    if solver is jaxcg.gauss_newton_cg:  # The same value, as a sum of squares.
        straight = jax.custom_vjp(lambda t: jnp.round(t))
        straight.defvjp(lambda t: (jnp.round(t), None), lambda _, c: (c,))

        def fun(x, t):
            return (x - 1, jnp.sqrt(2 * straight(t))), x + 2 * straight(t)
    else:

        def fun(x, t):
            return stepped(x, t), x + 2 * stepped(x, t)

    def solve(t):
        x, info = solver(fun, 0.0, (t,), has_aux=True, gtol=1e-10, **DEFINITE)
        return jnp.stack([x, info.value, info.aux])

    def total(t):
        return jax.vmap(solve)(t).sum(0)

    assert_close(jax.jacfwd(solve)(1.2), [0, 1, 2])
    assert_close(jax.jit(jax.jacrev(total))(jnp.array([1.2, 2.3])), [[0, 0], [1, 1], [2, 2]])


def test_a_custom_vjp_that_cannot_be_transposed_has_reverse_mode():
    clipped = jax.custom_vjp(lambda t: t)
    clipped.defvjp(lambda t: (t, None), lambda _, c: (jnp.clip(c, -0.25, 0.25),))

    def total(t):
        return jax.vmap(lambda t: jaxcg.nonlinear_cg(lambda x: x**2 / 2 - x * clipped(t), 0.0)[0])(
            t
        ).sum()

    assert_close(jax.jit(jax.grad(total))(jnp.ones(2)), [0.25, 0.25])
