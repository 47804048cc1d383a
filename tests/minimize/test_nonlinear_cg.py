"""The beta rules, line searches, restarts and memory of `nonlinear_cg`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from tests.problems import ROSENBROCK_START, assert_close, rosenbrock, with_spectrum


def path_of(info):
    return np.asarray(info.history.x[: int(info.iterations) + 1])


def morse_or_rosenbrock(x, morse):
    well = 2.5 * (1 - jnp.exp(-1.5 * (x[0] - 0.5))) ** 2
    return jnp.where(morse, well, rosenbrock(x))


@pytest.mark.parametrize(
    ("beta", "search"),
    [
        ("fletcher_reeves", "strong_wolfe"),
        ("polak_ribiere", "golden_section"),
        ("polak_ribiere_plus", "armijo"),
        ("hestenes_stiefel", "strong_wolfe"),
        ("dai_yuan", "armijo"),
        ("hager_zhang", "hager_zhang"),
    ],
)
def test_each_rule_converges_and_each_search_meets_its_conditions(beta, search):
    @jax.jit
    def solve(x0, morse):
        options = {"beta": beta, "line_search": search, "maxiter": 300, "history": "iterates"}
        return jaxcg.nonlinear_cg(morse_or_rosenbrock, x0, (morse,), gtol=1e-7, **options)

    assert solve(np.ones(2), True)[0][0] == pytest.approx(0.5)
    x, info = solve(ROSENBROCK_START, False)
    assert info.converged
    assert_close(x, [1, 1], 1e-6)

    path = path_of(info)
    steps, gradients = np.diff(path, axis=0), scipy.optimize.rosen_der(path.T).T
    before, after = (np.sum(steps * g, axis=1) for g in (gradients[:-1], gradients[1:]))
    share = 0.1 if search == "hager_zhang" else 1e-4
    assert (before < 0).all() and (np.diff(scipy.optimize.rosen(path.T)) <= share * before).all()
    if search == "hager_zhang":
        assert (after >= 0.9 * before).all()
    if search == "strong_wolfe":
        assert (abs(after) <= -0.1001 * before).all()
    if search == "golden_section":  # Until the steps near rounding level.
        assert (abs(after / before)[:-3] < 1e-6).all()


@pytest.mark.parametrize("search", ["strong_wolfe", "armijo", "golden_section"])
def test_searches_step_back_from_nan_and_work_past_rounding(search):
    def fun(x, barrier):
        return jnp.where(
            barrier, jnp.sum(1000 * x - jnp.log(jnp.where(barrier, x, 1))), rosenbrock(x) + 1000
        )

    solve = jax.jit(
        lambda x, b, gtol: jaxcg.nonlinear_cg(fun, x, (b,), gtol=gtol, line_search=search)
    )
    assert_close(solve(np.full(2, 0.5, "f"), True, 1e-2)[0], [1e-3, 1e-3], 1e-4)
    assert solve(ROSENBROCK_START.astype("f"), False, 1e-3)[1].converged


@pytest.mark.slow
@pytest.mark.parametrize("beta", ["fletcher_reeves", "polak_ribiere", "hestenes_stiefel"])
def test_exact_searches_on_a_quadratic_give_linear_cg(beta):
    A, b = with_spectrum(np.linspace(1, 20, 6))
    M = np.diag(np.linspace(1, 3, 6))
    options = {"M": M, "maxiter": 6, "history": "iterates"}
    linear = jaxcg.cg(A, b, rtol=0, **options)[1].history
    found = jaxcg.nonlinear_cg(
        lambda x: x @ A @ x / 2 - b @ x,
        0 * b,
        gtol=0,
        beta=beta,
        line_search="golden_section",
        **options,
    )[1].history
    for field in ("x", "alpha", "beta"):
        assert_close(getattr(found, field)[1:], getattr(linear, field)[1:], 1e-7)


def test_a_rule_of_the_users_own_sees_the_stated_inner_products():
    M = np.array([[2.0, 0.5], [0.5, 1.0]])

    def rule(g_g, old_g_g, g_y, y_y, d_g, d_y, d_d):
        return 0.1 * (g_g + g_y + y_y + d_g) / (old_g_g + d_y + d_d)

    options = {"M": M, "maxiter": 8, "history": "iterates"}
    info = jaxcg.nonlinear_cg(
        rosenbrock,
        ROSENBROCK_START,
        beta=lambda p: rule(p.g_g, p.old_g_g, p.g_y, p.y_y, p.d_g, p.d_y, p.d_d),
        **options,
    )[1]
    path = path_of(info)
    gradients = scipy.optimize.rosen_der(path.T).T
    directions = np.diff(path, axis=0) / np.asarray(info.history.alpha)[1:, None]
    for k in range(1, 8):
        g, old, d = gradients[k], gradients[k - 1], directions[k - 1]
        y = g - old
        beta = rule(
            g @ M @ g, old @ M @ old, g @ M @ y, y @ M @ y, d @ g, d @ y, d @ np.linalg.solve(M, d)
        )
        beta *= beta * (d @ g) < g @ M @ g  # Or it would not descend.
        assert info.history.beta[k + 1] == pytest.approx(beta)
        assert_close(directions[k], beta * d - M @ g, 1e-7)


def test_restarts():
    def run(beta="polak_ribiere", **restart):
        options = {"maxiter": 20, "history": "iterates", "gtol": 0}
        restart = {"every": None, **restart}
        info = jaxcg.nonlinear_cg(
            rosenbrock, ROSENBROCK_START, beta=beta, restart=restart, **options
        )[1]
        return np.asarray(info.history.beta[1:]), info

    assert np.flatnonzero(run()[0] == 0).tolist() == [0]
    assert np.flatnonzero(run(every=7)[0] == 0).tolist() == [0, 7, 14]
    betas = run(min_beta=0.5)[0]
    assert ((betas == 0) | (betas >= 0.5)).all() and 1 < np.sum(betas == 0) < 20
    betas, info = run(powell=0.2)
    g = scipy.optimize.rosen_der(path_of(info).T).T[:-1]
    lost = abs(np.sum(g[1:] * g[:-1], axis=1)) > 0.2 * np.sum(g[1:] ** 2, axis=1)
    assert ((betas[1:] == 0) == lost).all() and 0 < lost.sum() < 19
    for harmful in (lambda p: 2 * p.g_g / p.d_g, lambda p: jnp.nan):
        betas, info = run(harmful)
        assert not betas.any() and (np.diff(info.history.value) < 0).all()


def test_memory_helps_an_ill_conditioned_problem():
    A, b = with_spectrum(np.geomspace(1, 1e7, 10))

    def solve(memory):
        return jaxcg.nonlinear_cg(lambda x: x @ A @ x / 2 - b @ x, 0 * b, memory=memory, gtol=1e-7)

    (x, info), plain = solve(11), solve(0)[1]
    assert info.converged and 1.5 * info.evaluations < plain.evaluations
    assert_close(x, np.linalg.solve(A, b), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0, 4])
def test_random_logistic_regressions_agree_with_scipy(memory):
    def loss(w, X):
        return jnp.sum(jnp.logaddexp(0, -X @ w)) + 0.05 * w @ w

    rng = np.random.default_rng(0)
    data = rng.normal(size=(12, 30, 6)) * 10 ** rng.uniform(-1, 1, (12, 1, 6))
    solve = jax.vmap(
        lambda X: jaxcg.nonlinear_cg(loss, np.zeros(6), (X,), gtol=1e-9, memory=memory)
    )
    found, info = solve(data)
    assert info.converged.all()
    both = jax.jit(jax.value_and_grad(loss))
    for w, X in zip(found, data, strict=True):
        assert_close(
            w, scipy.optimize.minimize(both, np.zeros(6), (X,), jac=True, tol=1e-9).x, 1e-5
        )
