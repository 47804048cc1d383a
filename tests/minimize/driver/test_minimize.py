"""What all minimisers share: the known cases, statuses, options and transformations."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental import checkify

import jaxcg
from jaxcg import Status
from tests.minimize.solvers import each_solver, nearest, squares
from tests.problems import (
    A2,
    ROSENBROCK_START,
    assert_close,
    b2,
    compilations,
    quartic,
    rosenbrock,
    status_of,
    x2,
)

SOLVERS = {
    "cg": jaxcg.nonlinear_cg,
    "memory": functools.partial(jaxcg.nonlinear_cg, memory=5),
    "trust_region": jaxcg.newton_cg,
    "line_search": functools.partial(jaxcg.newton_cg, method="line_search"),
}


@pytest.fixture(params=SOLVERS)
def minimize(request):
    return SOLVERS[request.param]


def one_of_many(x, which):
    """Several objectives in one program, to be compiled once."""
    cases = [
        lambda x: jnp.sum(1000 * x - jnp.log(x)),
        lambda x: jnp.sum(x**2) - 2,
        lambda x: jnp.sum(jnp.cos(x)),
        lambda x: -jnp.sum(x),
        lambda x: -jnp.sum(x**2),
        lambda x: x[0] ** 2 - jnp.exp(x[1]),
        lambda x: jnp.sum(jnp.logaddexp(x - 3, 3 - x)),
        lambda x: jax.lax.stop_gradient(2 * jnp.sum(x**2)) - jnp.sum(x**2),
        lambda x: (x[0] - 1) ** 2,
    ]
    return jax.lax.switch(which, cases, x)


def test_known_cases(minimize):
    solve = jax.jit(lambda x0, which: minimize(one_of_many, x0, (which,), gtol=1e-8))

    def run(which, *start):
        x, info = solve(jnp.array(start, float), which)
        return x, info, status_of(info)

    x, _, status = run(0, 0.5, 0.5)
    assert status == Status.CONVERGED
    assert_close(x, [1e-3, 1e-3])
    x, info, status = run(0, -1, -1)
    assert (status, info.evaluations) == (Status.NONFINITE, 1) and np.isnan(x).all()
    assert np.abs(run(1, 1, 1)[0]).max() < 1e-8
    assert run(2, 0.1, 0.1)[1].value == pytest.approx(-2)
    for unbounded in (3, 4, 5):
        x, info, status = run(unbounded, 1, 1)
        assert status not in (Status.CONVERGED, Status.NONFINITE) and np.isfinite(x).all()
    for far in (1e-30, 0, 30, 1e4):  # There the curvature is zero.
        assert_close(run(6, far, -far)[0], [3, 3], 1e-7)
    x, info, status = run(7, 1, 1)  # The gradient has the wrong sign.
    assert status in (Status.LINE_SEARCH_FAILED, Status.STAGNATED) and info.value < 2.001
    assert_close(run(8, 5, 7)[0], [1, 7], 1e-8)
    assert run(8, 5, np.nan)[2] == Status.NONFINITE


@pytest.mark.slow
@pytest.mark.parametrize("dtype, extreme", [("float64", 1e200), ("float32", 1e25)])
def test_scale_and_offset_do_not_matter(minimize, dtype, extreme, strict):
    def scaled(x, scale, offset):
        return scale * rosenbrock(x) + offset

    @jax.jit
    def solve(scale, offset, gtol):
        start = jnp.asarray(ROSENBROCK_START, dtype)
        return minimize(scaled, start, (scale, offset), gtol=gtol * scale)

    gtol = 1e-3 if dtype == "float32" else 1e-7
    cases = [(s, 0, gtol) for s in (1, 1e-12, 1e12, extreme, 1 / extreme)]
    cases += [(1, 1000, gtol), (1, 1e7, gtol)]
    results = [solve(*np.array(case, dtype)) for case in cases]
    for x, info in results:
        assert info.converged and x.dtype == dtype
        assert_close(x, [1, 1], 5 * gtol)
    counts = [int(info.iterations) for _, info in results[:5]]
    assert max(counts) <= 1.3 * min(counts)


@pytest.mark.slow
def test_noisy_values_and_a_zero_tolerance(minimize):
    weights = np.linspace(1, 30, 50, dtype="float32")

    def cancelling(x):  # Zero at the minimum, as a difference of large terms.
        return jnp.sum(weights * (x**4 - 4 * x + 3)) + jnp.sum(jnp.diff(x) ** 2)

    solve = jax.jit(lambda gtol: minimize(cancelling, jnp.linspace(2, 3, 50, dtype="f"), gtol=gtol))
    assert solve(2e-4)[1].converged
    x, info = solve(0.0)
    assert status_of(info) in (Status.STAGNATED, Status.CONVERGED) and info.evaluations < 1000
    assert_close(x, np.ones(50), 1e-6)


@pytest.mark.slow
def test_pytrees_keep_their_dtypes(minimize):
    def fun(p):
        real = jnp.sum((p["half"].astype("float32") - 2) ** 2) + (p["whole"] - 0.5) ** 4
        return real + jnp.abs(p["z"] - (1 + 2j)) ** 2 + p["whole"] ** 2, {"seen": jnp.int32(7)}

    start = {"z": np.complex64(0), "half": jnp.zeros(3, "bfloat16"), "whole": 3}
    x, info = minimize(fun, start, has_aux=True, gtol=1e-4)
    assert info.converged and info.aux == {"seen": 7}
    chex.assert_type([x[k] for k in start], [jnp.complex64, jnp.bfloat16, jnp.float64])
    assert abs(x["z"] - (1 + 2j)) < 1e-4 and (x["half"] == 2).all()


def test_each_lane_has_its_own_status(minimize, capfd):
    def solve(t, gtol, maxiter):
        return minimize(quartic, 0.0, (t,), gtol=gtol, maxiter=maxiter, on_failure="nan")

    t, limits = jnp.array([2, jnp.nan, 10, 10, 10]), jnp.array([99, 99, 99, 0, 99])
    x, info = jax.vmap(solve)(t, jnp.array([1e-9, 1e-9, 1e-9, 1e-9, 1]), limits)
    assert info.status.tolist() == [0, Status.NONFINITE, 0, Status.MAX_ITERATIONS, 0]
    np.testing.assert_allclose(x[:4], [1, np.nan, 2, np.nan])
    assert info.evaluations[1] == 1 and info.evaluations[4] < info.evaluations[2]
    assert capfd.readouterr() == ("", "")


def test_history_callback_and_evaluations(minimize):
    calls, products, seen = [], [], []
    chex.clear_trace_counter()

    @chex.assert_max_traces(1)
    def fun(x):
        jax.debug.callback(lambda: calls.append(1))
        return rosenbrock(x)

    def hessp(x, v):
        jax.debug.callback(lambda: products.append(1))
        return jax.hessian(rosenbrock)(x) @ v

    more = {"hessp": hessp} if getattr(minimize, "func", minimize) is jaxcg.newton_cg else {}
    x, info = minimize(
        fun, ROSENBROCK_START, maxiter=80, history="iterates", callback=seen.append, **more
    )
    jax.effects_barrier()
    assert info.converged
    assert info.evaluations == len(calls) + len(products)
    count, history = int(info.iterations), info.history
    path = np.asarray(history.x[: count + 1])
    np.testing.assert_array_equal(path[[0, -1]], [ROSENBROCK_START, x])
    assert_close(history.value[: count + 1], scipy.optimize.rosen(path.T))
    assert_close(history.grad_norm[: count + 1], abs(scipy.optimize.rosen_der(path.T)).max(0))
    assert np.isnan(history.value[count + 1 :]).all() and len(history.value) == 81
    assert sorted(p.iteration for p in seen) == list(range(1, count + 1))


def test_preconditioners(minimize):
    def fun(x):
        return x @ A2 @ x / 2 - b2 @ x

    solve = jax.jit(lambda M: minimize(fun, jnp.zeros(2), M=M, gtol=1e-9))
    for scale in (1, 1e-150, 1e150):
        x, info = solve(scale * np.linalg.inv(A2))
        assert info.iterations == 1
        assert_close(x, x2)
    x, info = solve(-np.eye(2))
    assert status_of(info) == Status.BAD_PRECONDITIONER and np.isfinite(x).all()
    assert status_of(solve(np.full((2, 2), np.nan))[1]) == Status.NONFINITE


@pytest.mark.parametrize("solver", [jaxcg.nonlinear_cg, jaxcg.newton_cg, jaxcg.gauss_newton_cg])
def test_eager_calls_compile_once_and_never_call_the_host(solver):
    def solve(data, shift):
        return solver(lambda x, shift: jnp.sum((x - data - shift) ** 2), jnp.ones(3), (shift,))

    solve(np.arange(3.0), 0.5)
    with compilations() as events:
        x, _ = solve(np.arange(3.0) + 1, 0.25)
    assert not events
    assert_close(x, np.arange(3.0) + 1.25, 1e-2)
    assert "callback" not in jax.jit(solve).lower(np.ones(3), 1.0).as_text()


def test_failure_can_raise_under_jit():
    def solve(x0):
        return jaxcg.nonlinear_cg(rosenbrock, x0, maxiter=2, on_failure="raise")[0]

    with pytest.raises(Exception, match="nonlinear_cg did not converge. MAX_ITERATIONS"):
        jax.jit(solve)(ROSENBROCK_START).block_until_ready()


def test_args_that_must_stay_python_values():
    def fun(x, target, name):
        return (x - (target if name == "up" and target > 0 else 0)) ** 2

    assert jaxcg.nonlinear_cg(fun, 0.0, (2.0, "up"))[0] == pytest.approx(2)


@pytest.mark.slow
@each_solver
def test_a_float_in_args_may_be_a_static_argument(solver):
    def residual(x, order):
        return jnp.linalg.norm(x, order) - 2

    x, info = solver(squares(solver, residual), jnp.ones(2), (3.0,), gtol=1e-10)
    assert info.converged and np.linalg.norm(x, 3) == pytest.approx(2)


@pytest.mark.slow
@each_solver
def test_export_with_a_symbolic_size(solver):
    def total(t):
        x = solver(squares(solver, lambda x: x**3 + x - t), jnp.zeros_like(t), gtol=1e-10)[0]
        return x.sum(), x

    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    program = jax.export.export(jax.jit(jax.grad(total, has_aux=True)))(like)
    assert_close(program.call(np.array([2.0, 10.0])), (np.array([1 / 4, 1 / 13]), np.array([1, 2])))


@pytest.mark.slow
@each_solver
def test_checks_for_nan_flag_only_a_broken_solve(solver):
    def solve(t):
        return nearest(solver, t, on_failure="nan")[0]

    checked = jax.jit(checkify.checkify(solve, checkify.float_checks))
    error, x = checked(2.0)
    assert error.get() is None and x == pytest.approx(2)
    assert "nan" in checked(np.nan)[0].get()


@pytest.mark.slow
def test_checks_for_nan_do_not_flag_a_healthy_derivative():
    slope = jax.value_and_grad(lambda t: nearest(jaxcg.newton_cg, t, on_failure="nan")[0])
    error, found = jax.jit(checkify.checkify(slope, checkify.float_checks))(2.0)
    assert error.get() is None and found == pytest.approx((2, 1))
    with jax.debug_nans(True):
        assert slope(2.0) == pytest.approx((2, 1))


@pytest.mark.slow
def test_debug_nans_passes_a_history_and_stops_at_a_broken_solve():
    with jax.debug_nans(True):
        options = {"history": True, "maxiter": 9, "on_failure": "raise"}
        assert nearest(jaxcg.nonlinear_cg, 2.0, **options)[1].converged
        with pytest.raises(FloatingPointError):
            jaxcg.nonlinear_cg(jnp.log, -1.0, history=True, maxiter=9)


@pytest.mark.slow
def test_the_users_own_checks_and_ordered_prints_still_work(capfd):
    def fun(x):
        checkify.check(x < 5, "too large")
        return (x - 1) ** 2

    solve = jax.jit(checkify.checkify(lambda x0: jaxcg.nonlinear_cg(fun, x0)[0]))
    assert solve(0.0)[0].get() is None and "too large" in solve(6.0)[0].get()

    def talking(x):
        jax.debug.print("called", ordered=True)
        return (x - 1) ** 2

    info = jax.jit(lambda x0: jaxcg.nonlinear_cg(talking, x0)[1])(0.0)
    jax.effects_barrier()
    assert capfd.readouterr().out.count("called") == info.evaluations


@pytest.mark.parametrize(
    "solver, fun, options, message",
    [
        (jaxcg.nonlinear_cg, lambda x: x, {}, "one real scalar"),
        (jaxcg.nonlinear_cg, lambda x: (x[0], 1), {}, "has_aux=True"),
        (jaxcg.nonlinear_cg, rosenbrock, {"has_aux": True}, "must return a pair"),
        (jaxcg.nonlinear_cg, rosenbrock, {"args": np.ones(2)}, "args must be a tuple"),
        (jaxcg.nonlinear_cg, rosenbrock, {"beta": "newton"}, "beta must be one of"),
        (jaxcg.nonlinear_cg, rosenbrock, {"beta": lambda p: jnp.ones(2)}, "beta must return"),
        (jaxcg.nonlinear_cg, rosenbrock, {"line_search": "exact"}, "line_search must be"),
        (jaxcg.nonlinear_cg, rosenbrock, {"restart": {"often": 1}}, "each key of restart"),
        (jaxcg.nonlinear_cg, rosenbrock, {"memory": -1}, "memory must be at least"),
        (jaxcg.nonlinear_cg, rosenbrock, {"gtol": -1}, "gtol must be zero or more"),
        (jaxcg.nonlinear_cg, rosenbrock, {"M": np.eye(3)}, r"M has shape \(3, 3\)"),
        (jaxcg.newton_cg, rosenbrock, {"method": "dogleg"}, "method must be one of"),
        (jaxcg.newton_cg, rosenbrock, {"hessp": lambda x, v: v[0]}, r"hessp\(v\) must have"),
        (jaxcg.newton_cg, rosenbrock, {"M": np.eye(2), "M_at": jnp.diag}, "not both"),
        (jaxcg.gauss_newton_cg, lambda x: x > 0, {}, "residual must return real"),
    ],
)
def test_bad_arguments_are_named(solver, fun, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solver(fun, ROSENBROCK_START, **options)
