"""Models that JAX can differentiate in one mode only."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental.ode import odeint

import jaxcg
from tests.minimize.solvers import squares
from tests.problems import assert_close

pytestmark = pytest.mark.slow

TIMES = np.linspace(0, 2, 9)
DATA = 3 * np.exp(-1.5 * TIMES) + 0.1 * np.sin(9 * TIMES)


def by_loop(p, source):
    """y' = source - p[1] y from p[0], with a series for the exponential."""

    def add_term(carry):
        k, term, total = carry
        return k + 1, term * -p[1] * TIMES / k, total + term

    start = 1.0, jnp.ones(9), jnp.zeros(9)
    decay = jax.lax.while_loop(lambda c: abs(c[1]).max() > 1e-17, add_term, start)[2]
    return source / p[1] + (p[0] - source / p[1]) * decay


def by_odeint(p, source):
    return odeint(lambda y, t: source - p[1] * y, p[0], TIMES, rtol=1e-11, atol=1e-11)


def expected_fit(source):
    def residual(p):
        return source / p[1] + (p[0] - source / p[1]) * np.exp(-p[1] * TIMES) - DATA

    tight = {"gtol": 1e-15, "ftol": 1e-15, "xtol": 1e-15}
    return scipy.optimize.least_squares(residual, [1.0, 1.0], "cs", **tight).x


def fit(solver, model, source):
    fun = squares(solver, lambda p: model(p, source) - DATA)
    return solver(fun, jnp.ones(2), gtol=1e-8)[0]


@pytest.mark.parametrize(
    ("solver", "model"),
    [
        (jaxcg.newton_cg, by_loop),
        (jaxcg.gauss_newton_cg, by_loop),
        (jaxcg.gauss_newton_cg, by_odeint),
    ],
)
def test_the_fit_is_scipys(solver, model):
    assert_close(fit(solver, model, 0.2), expected_fit(0.2), 1e-6)


@pytest.mark.parametrize(("model", "mode"), [(by_loop, jax.jacrev), (by_odeint, jax.jacfwd)])
def test_the_fit_has_a_derivative_in_the_mode_that_its_model_lacks(model, mode):
    found = jax.jit(jax.vmap(mode(lambda s: fit(jaxcg.nonlinear_cg, model, s))))(jnp.array([0.2]))
    assert_close(found[0], (expected_fit(0.201) - expected_fit(0.199)) / 0.002, 1e-4)


def on_host(function, x):
    return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@jax.custom_vjp
def host_exp(x):
    return on_host(np.exp, x)


host_exp.defvjp(lambda x: (host_exp(x), x), lambda x, u: (u * on_host(np.exp, x),))


def doubled_twice(x):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]


@pytest.mark.parametrize(
    "solver, model, size, message",
    [
        (jaxcg.nonlinear_cg, lambda x: on_host(np.exp, x), 2, "neither mode"),
        (jaxcg.gauss_newton_cg, lambda x: host_exp(doubled_twice(x)), 2, "neither mode"),
        (jaxcg.newton_cg, host_exp, 2, "twice.*give hessp"),
        (jaxcg.nonlinear_cg, doubled_twice, 10**5, "too many.*lax.scan"),
        (jaxcg.gauss_newton_cg, doubled_twice, 10**4, "too many.*lax.scan"),
    ],
)
def test_what_cannot_be_differentiated_is_refused_with_advice(solver, model, size, message):
    with pytest.raises(TypeError, match=message):
        solver(squares(solver, model), jnp.ones(size))
