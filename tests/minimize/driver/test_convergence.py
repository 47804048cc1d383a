"""The default test for a minimum: true, free of units, and cheap on well-scaled problems."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from benchmarks import nist_problems
from jaxcg import Status
from tests.minimize.solvers import each_solver, squares
from tests.problems import assert_close, needs_data, status_of, with_spectrum

each_dtype = pytest.mark.parametrize("dtype", ["float64", "float32"])
for_objectives = pytest.mark.parametrize("solver", [jaxcg.nonlinear_cg, jaxcg.newton_cg])

TIMES = np.linspace(0, 4, 30)
DECAY = 2 * np.exp(-1.3 * TIMES) + 0.5 + 0.05 * np.sin(17 * TIMES)


def decay(p, shift=0.0):
    t, y = TIMES.astype(p.dtype), DECAY.astype(p.dtype)
    return p[0] * jnp.exp(-p[1] * t) + p[2] - y * (1 + shift * t)


def by_scipy(residual, start, **options):
    residual, jacobian = jax.jit(residual), jax.jit(jax.jacfwd(residual))
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": None}
    return scipy.optimize.least_squares(residual, start, jacobian, **tight, **options).x


def test_a_small_objective_is_minimised():
    x, info = jaxcg.nonlinear_cg(lambda x: 1e-6 * (x - 3) ** 2, 0.0)
    assert info.converged and x == pytest.approx(3)
    x, info = jaxcg.nonlinear_cg(lambda x: 1e-6 * (x - 3) ** 2, 0.0, gtol=1e-5)
    assert info.converged and x == 0  # A number keeps its meaning.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "dtype", "bounded"),
    [
        (jaxcg.nonlinear_cg, "float32", False),
        (jaxcg.nonlinear_cg, "float64", True),
        (jaxcg.newton_cg, "float32", False),
        (jaxcg.newton_cg, "float64", True),
        (jaxcg.gauss_newton_cg, "float32", False),
        (jaxcg.gauss_newton_cg, "float64", True),
    ],
)
def test_units_change_neither_answer_nor_status_nor_derivative(solver, dtype, bounded):
    rng, start, upper = np.random.default_rng(0), np.array([1, 1, 0.0]), np.array([9, 9, 0.45])
    limits = {"bounds": (-np.inf, upper)} if bounded else {}
    answers = [
        by_scipy(functools.partial(decay, shift=shift), start, **limits)
        for shift in (-1e-3, 0, 1e-3)
    ]

    def fit(shift, sizes, scale, constant):
        def residual(x):
            return jnp.sqrt(scale) * jnp.append(decay(x / sizes, shift), jnp.sqrt(constant))

        bounds = (None, upper.astype(dtype) * sizes) if bounded else None
        x, info = solver(squares(solver, residual), start.astype(dtype) * sizes, bounds=bounds)
        return x / sizes, (x / sizes, info.status)

    sizes, scales = 10 ** rng.uniform(-6, 9, (24, 3)), 10 ** rng.uniform(-12, 12, 24)
    if dtype == "float32":  # Its range cannot hold the Hessian at both extremes.
        sizes, scales = sizes**0.7, scales**0.7
    constants = 10 ** rng.uniform(0, 3, 24) * (np.arange(24) % 2)
    lanes = (array.astype(dtype) for array in (np.zeros(24), sizes, scales, constants))
    slopes, (x, status) = jax.jit(jax.vmap(jax.jacrev(fit, has_aux=True)))(*lanes)
    assert (status == 0).all()
    tolerance = 1e-5 if dtype == "float64" else 1e-3
    np.testing.assert_allclose(x, np.tile(answers[1], (24, 1)), rtol=tolerance)
    assert_close(slopes, np.tile((answers[2] - answers[0]) / 2e-3, (24, 1)), 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "mode", "gtol"),
    [
        (jaxcg.nonlinear_cg, jax.jacfwd, None),
        (jaxcg.newton_cg, jax.jacrev, 1.0),
        (jaxcg.gauss_newton_cg, jax.jacfwd, 1.0),
    ],
)
def test_the_derivative_of_a_badly_scaled_minimum(solver, mode, gtol):
    def minimum(t):
        def residual(x):
            u, v = x[0] / 1e6, x[1] * 1e6
            return jnp.stack([u - t, v - t, u - v])

        # With a tolerance, from the answer: the scaling must not come from the steps.
        start = jnp.zeros(2) if gtol is None else jnp.array([2e6, 2e-6])
        return solver(squares(solver, residual), start, gtol=gtol)[0] * jnp.array([1e-6, 1e6])

    assert_close(mode(minimum)(2.0), [1, 1])


@pytest.mark.slow
def test_the_derivative_with_many_badly_scaled_variables():
    A, b = with_spectrum(np.geomspace(1, 100, 300))
    sizes, answer = 10 ** np.random.default_rng(1).uniform(-6, 9, 300), np.linalg.solve(A, b)

    def minimum(t):
        def fun(x):
            return (x / sizes) @ (A @ (x / sizes) / 2 - t * b)

        return jaxcg.newton_cg(fun, answer * sizes, gtol=1.0)[0] / sizes

    assert_close(jax.jvp(minimum, (1.0,), (1.0,))[1], answer, 1e-8)


@pytest.mark.slow
def test_among_many_minima_the_derivative_is_that_of_the_one_returned():
    rng = np.random.default_rng(0)
    A, b = (rng.normal(size=(5, 20)) * np.geomspace(0.1, 10, 20)).astype("f"), np.ones(5, "f")

    def minimum(t):
        return jaxcg.nonlinear_cg(lambda x: jnp.sum((A @ x - t * b) ** 2), jnp.zeros(20, "f"))[0]

    for found in jax.jvp(minimum, (np.float32(1),), (np.float32(1),)):
        assert_close(found, np.linalg.pinv(A) @ b, 1e-3)


@pytest.mark.slow
def test_float32_fits_with_large_offsets_say_what_they_have_reached():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 40, dtype="f")
    data = (1e4 + 6 * t + 0.05 * rng.normal(size=(20, 40))).astype("f")

    def line(y):
        start = jnp.zeros(2, "f")
        return jaxcg.gauss_newton_cg(
            lambda p: p[0] * t + p[1] - y, start, loss="huber", f_scale=0.05
        )

    p, info = jax.vmap(line)(data)
    assert info.converged.all() and np.abs(p - np.array([6, 1e4])).max() < 0.15

    # A parabola over the years is too much for float32, even from a start that is nearly right.
    years, y = 1990 + 30 * t, (9 * (t - 0.3) ** 2 + 0.5 * t).astype("f")
    start = np.array([0.01, -39.98, 39960], "f")
    _, info = jaxcg.gauss_newton_cg(lambda p: jnp.polyval(p, years) - y, start, maxiter=200)
    assert not info.converged or info.value < 1e-3
    assert info.value <= np.sum((np.polyval(start, years) - y) ** 2) / 2


@pytest.mark.slow
@each_solver
def test_a_fit_of_exact_data_may_start_from_its_answer(solver):
    fun = squares(solver, lambda p: p[0] * jnp.exp(-TIMES / p[1]) + p[2] - 2 * np.exp(-TIMES))
    p = jnp.array([1, 2, 1.0])
    for _ in range(2):
        p, info = solver(fun, p)
        assert info.converged and np.abs(p - np.array([2, 1, 0])).max() < 1e-6


@for_objectives
@each_dtype
def test_degenerate_minima_converge_and_non_minima_do_not(solver, dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 2)).astype(dtype)
    X -= X.mean(axis=0)
    labels = np.sign(X @ np.array([1, -2], dtype))
    cases = [
        lambda x: jnp.mean(jnp.logaddexp(0, -labels * (X @ x))),  # Separable.
        lambda x: jnp.sum(x**4),
        lambda x: jnp.sum((x - 3) ** 4) + 100,
        lambda x: jnp.sum((X - x) ** 2),  # Least at zero, where its gradient is rounding.
        lambda x: jnp.sum(jnp.exp(x) - 2 * x),  # Falls by 1e17 on the way.
        lambda x: (x[0] - 3 * x[1]) ** 2 - x[0] - x[1],  # Falls for ever along a valley.
        lambda x: jnp.abs(x[0] - x[1]) * 10 + jnp.abs(x[0] + x[1] - 6),
    ]

    @jax.jit
    def solve(which, start, scale):
        return solver(lambda x: scale * jax.lax.switch(which, cases, x), start)

    for scale in np.array([1, 1e-9], dtype):

        def run(which, *start, scale=scale):
            x, info = solve(which, np.array(start, dtype), scale)
            return x, bool(info.converged), info.value / scale

        _, converged, value = run(0, 0, 0)
        assert converged and value < 1e-6
        for which, start, answer in [
            (1, (1, 2), 0),
            (2, (1, 2), 3),
            (3, (0, 0), 0),
            (3, (1, 2), 0),
            (4, (40, 30), np.log(2)),
            (4, [np.log(2)] * 2, np.log(2)),
        ]:
            x, converged, _ = run(which, *start)
            assert converged and np.abs(x - answer).max() < (1e-2 if which < 3 else 1e-5), which
        assert not run(5, 1, 2)[1]
        _, converged, value = run(6, 0.3, 1)  # A method can stick anywhere along a kink.
        assert not converged or value < 1e-4


@pytest.mark.slow
@for_objectives
def test_the_default_costs_little_on_well_scaled_problems(solver):
    rng = np.random.default_rng(0)
    A, b = with_spectrum(np.geomspace(1, 300, 30))
    X, labels = rng.normal(size=(200, 30)), rng.choice([-1, 1], 200)
    cases = [
        lambda x: x @ A @ x / 2 - b @ x,
        lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
        lambda x: jnp.sum(jnp.logaddexp(0, -labels * (X @ x))) + x @ x,
        lambda x: jnp.sum(jnp.cosh(x - b)),
    ]

    @jax.jit
    def solve(which, gtol):
        return solver(lambda x: jax.lax.switch(which, cases, x), jnp.zeros(30), gtol=gtol)[1]

    for which in range(len(cases)):
        default, usual = solve(which, None), solve(which, 1e-5)
        assert default.converged and default.grad_norm <= 1e-5
        assert default.evaluations <= 1.5 * usual.evaluations


@pytest.mark.slow
@each_solver
def test_a_faint_line_far_from_zero(solver):
    waves, line = np.linspace(6500, 6620, 100), np.array([1e-6, 6563, 8])

    def profile(p):
        return p[0] * jnp.exp(-(((waves - p[1]) / p[2]) ** 2) / 2)

    fun = squares(solver, lambda p: profile(p) - profile(line))
    p, info = solver(fun, jnp.array([7e-7, 6558, 12]))
    assert info.converged
    np.testing.assert_allclose(p, line, rtol=1e-6)


@pytest.mark.slow
@for_objectives
def test_a_nearly_absolute_loss(solver):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 5))
    y = X @ np.arange(1, 6) + 0.01 * rng.standard_t(2, 200)

    def loss(w):
        r = jnp.abs(X @ w - y)
        return jnp.mean(jnp.where(r < 1e-3, r**2 / 2, 1e-3 * (r - 5e-4)))

    best = by_scipy(lambda w: X @ w - y, np.arange(1.0, 6), loss="huber", f_scale=1e-3)
    _, info = solver(loss, jnp.zeros(5))
    assert info.converged and info.value <= loss(best) * (1 + 1e-7)


@each_solver
@pytest.mark.slow
def test_small_data_with_bounds(solver):
    t = np.arange(1.0, 10)
    y, bounds = 0.009 + 2e-4 * np.exp(-t / 3) + 2e-6 * np.sin(5 * t), (0, np.array([1, 1, 0.01]))

    def residual(p):
        return p[0] * jnp.exp(-p[1] * t) + p[2] - y

    start = np.array([1e-3, 0.5, 0.005])
    p, info = solver(squares(solver, residual), start, bounds=bounds)
    assert info.converged
    np.testing.assert_allclose(p, by_scipy(residual, start, bounds=bounds, x_scale="jac"), 1e-4)


@pytest.mark.slow
def test_float32_fits_of_large_data_converge():
    rng, t = np.random.default_rng(0), np.linspace(0, 5, 100, dtype="f")

    def residual(p, y):
        return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t) - y

    start = np.array([1000, 0.5, 3], "f")
    data = np.asarray(residual(start * np.float32(1.05), 0) + 20 * rng.normal(size=(300, 100)), "f")
    p, info = jax.vmap(lambda y: jaxcg.gauss_newton_cg(residual, start, (y,)))(data)
    assert info.converged.all()
    np.testing.assert_allclose(p[0], by_scipy(lambda p: residual(p, data[0]), start * 1.0), 1e-4)

    X = np.asarray(rng.normal(size=(20, 400, 3)) * [0, 1, 10] + [1, 0, 40], "f")
    counts = rng.poisson(np.exp(X @ [1, 0.3, 0.02])).astype("f")

    def regression(solver, X, y):
        return solver(lambda w: jnp.sum(jnp.exp(X @ w) - y * (X @ w)), jnp.zeros(3, X.dtype))

    tight = functools.partial(regression, functools.partial(jaxcg.newton_cg, gtol=0))
    best = jax.vmap(tight)(X.astype(float), counts.astype(float))[0]
    for solver in (jaxcg.nonlinear_cg, jaxcg.newton_cg):
        w, info = jax.vmap(functools.partial(regression, solver))(X, counts)
        assert info.converged.all()
        np.testing.assert_allclose(w, best, 2e-3)


@pytest.mark.slow
def test_a_fit_in_which_a_column_of_the_jacobian_vanishes():
    def residual(p):
        return p[0] * jnp.exp(-p[1] * TIMES) + p[2] ** 2 - (DECAY - 0.6)

    p, info = jaxcg.gauss_newton_cg(residual, jnp.array([1, 1, 0.5]))
    assert info.converged
    assert_close(p, [*by_scipy(lambda p: residual(jnp.append(p, 0)), np.ones(2)), 0], 1e-5)


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("name", ["Bennett5", "Lanczos3", "MGH10", "MGH17", "Misra1c", "Thurber"])
def test_certified_fits_in_three_units(name):
    fit = nist_problems.load(name)

    def residual(b, unit):
        return unit * fit.residual(b, fit.x, fit.y)

    for unit in (1.0, 1e-8, 1e8):
        for start in fit.starts:
            b, info = jaxcg.gauss_newton_cg(residual, start, (unit,))
            assert info.converged and fit.digits(b) > 4
        deviations = np.sqrt(np.diag(jaxcg.covariance(residual, b, (unit,))))
        np.testing.assert_allclose(deviations, fit.deviations, 1e-3)


@pytest.mark.slow
@needs_data
@for_objectives
def test_a_narrow_valley_is_not_taken_for_a_minimum(solver):
    fit = nist_problems.load("Bennett5")
    fun = squares(solver, lambda b, unit: unit * fit.residual(b, fit.x, fit.y))
    for unit in (1.0, 1e-8):
        for start in fit.starts:
            b, info = solver(fun, start, (unit,), maxiter=1500)
            assert fit.digits(b) > 3 or not info.converged
            assert info.value < 1e-3 * fun(start, unit)  # It has at least reached the valley.


@pytest.mark.slow
@each_solver
def test_stop_ends_only_its_own_lane(solver):
    def fit(level, shift):
        fun = squares(solver, lambda p: decay(p, shift))
        options = {"stop": lambda p: (p.value < level) & (p.x[0] > 0), "on_failure": "nan"}
        return solver(fun, jnp.array([1, 1, 0.0]), history=True, maxiter=200, **options)

    program = jax.jit(jax.vmap(fit, (0, None))).lower(jnp.array([0.5, 0.0]), 0.0)
    assert "callback" not in program.as_text()
    x, info = program.compile()(jnp.array([0.5, 0.0]), 0.0)
    assert info.status.tolist() == [Status.STOPPED, Status.CONVERGED] and np.isfinite(x).all()
    last = int(info.iterations[0])
    assert info.history.value[0, last - 1] >= 0.5 > info.value[0]
    assert_close(x[1], by_scipy(decay, np.ones(3)), 1e-5)


def test_stop_counts_iterations_and_refuses_what_is_no_boolean():
    def solve(stop):
        return jaxcg.nonlinear_cg(squares(None, decay), jnp.ones(3), gtol=0, stop=stop)[1]

    info = solve(lambda p: p.iteration >= 3)
    assert (status_of(info), info.iterations) == (Status.STOPPED, 3) and "stop" in info.message
    for stop, message in [
        (lambda p: p.value, "one boolean"),
        (lambda p: p.x > 0, "one boolean"),
        (lambda p: None, "one boolean"),
        (lambda p: p.value < 1 and p.iteration > 2, "stop is traced"),
        (3, "stop must be a function"),
    ]:
        with pytest.raises(TypeError, match=message):
            solve(stop)


def test_a_callback_that_raises_stop_iteration_is_told_of_stop():
    def callback(progress):
        raise StopIteration

    with pytest.raises(Exception, match="stop=lambda"):
        jaxcg.nonlinear_cg(lambda x: (x - 1) ** 2, 0.0, callback=callback)
