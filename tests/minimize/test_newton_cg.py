"""What is particular to `newton_cg`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.problems import assert_close


@pytest.mark.parametrize("method", ["trust_region", "line_search"])
def test_negative_curvature_leads_away_from_a_saddle(method):
    def fun(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2

    x, info = jaxcg.newton_cg(fun, jnp.array([1.0, 1e-3]), method=method, gtol=1e-9)
    assert_close(x, [0, 1])
    assert info.iterations < 20


@pytest.mark.parametrize("method", ["trust_region", "line_search"])
def test_negative_curvature_along_a_narrow_valley(method):
    def fun(x):
        return 1e8 * (x[0] - x[1]) ** 2 + jnp.cos(x[0] + x[1])

    info = jaxcg.newton_cg(fun, jnp.array([0.2, 0.1]), method=method)[1]
    assert info.value == pytest.approx(-1) and info.iterations < 20


def test_a_preconditioner_is_built_once_at_each_iterate():
    weights, points = np.geomspace(1, 1e4, 300), []

    def fun(x, c):
        return jnp.sum(weights * (jnp.exp(x) - c * x))

    def M_at(x, c):
        jax.debug.callback(points.append, x)
        return jaxcg.precond.jacobi(weights * jnp.exp(x))

    options = {"gtol": 1e-7, "maxiter": 50, "history": "iterates"}
    plain = jaxcg.newton_cg(fun, np.linspace(-1, 1, 300), (2.0,), **options)[1]
    x, info = jaxcg.newton_cg(fun, np.linspace(-1, 1, 300), (2.0,), M_at=M_at, **options)
    jax.effects_barrier()
    assert_close(x, np.full(300, np.log(2)), 1e-7)
    assert_close(np.array(points), info.history.x[: int(info.iterations)])
    assert 10 * info.evaluations < plain.evaluations


@pytest.mark.parametrize("solver", [jaxcg.newton_cg, jaxcg.gauss_newton_cg])
def test_the_objective_runs_once_for_each_step_and_never_in_a_product(solver):
    calls = []

    def fun(x):
        jax.debug.callback(lambda: calls.append(1))
        r = jnp.sinh(x) * np.arange(1, 9) + jnp.sum(x) / 4 - 1
        return r if solver is jaxcg.gauss_newton_cg else r @ r

    info = solver(fun, jnp.full(8, 0.3))[1]
    jax.effects_barrier()
    assert info.converged and len(calls) == info.iterations + 1 < info.evaluations / 3


def test_a_large_rippled_bowl_is_crossed_in_few_evaluations():
    def fun(x):
        v = x + jnp.roll(x, 1) + x[np.arange(400) * 7 % 400]
        return jnp.sum(v**2 + 4 * jnp.cos(v))

    calls, start = [], jnp.arange(400.0)
    options = {"history": True, "callback": lambda p: calls.append(int(p.iteration))}
    x, info = jaxcg.newton_cg(fun, start, max_evaluations=110, **options)
    # No term is below 2.3, and Newton steps alone need twice these evaluations.
    assert info.value < 400 * 2.5 and info.evaluations <= 110
    values = info.history.value[: int(info.iterations) + 1]
    assert np.all(np.diff(values) < 0) and values[-1] == info.value == pytest.approx(fun(x))
    assert calls == list(range(1, int(info.iterations) + 1))


def test_an_ill_conditioned_solve_ends_when_the_least_residual_would_do():
    weights = np.geomspace(1e-9, 1, 500)

    def fun(x):
        return jnp.sum(weights * x**2) / 2

    x, info = jaxcg.newton_cg(fun, jnp.ones(500), gtol=1e-6)
    assert info.converged and abs(weights * x).max() <= 1e-6
    assert info.evaluations < 2500
