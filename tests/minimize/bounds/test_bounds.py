"""Minimisation within bounds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg
from jaxcg import Status
from tests.minimize.solvers import DEFINITE, squares
from tests.problems import assert_close, status_of

pytestmark = pytest.mark.slow

METHODS = {
    "cg": (jaxcg.nonlinear_cg, {}),
    "memory": (jaxcg.nonlinear_cg, {"memory": 5}),
    "newton": (jaxcg.newton_cg, {}),
    "gauss_newton": (jaxcg.gauss_newton_cg, {}),
    "golden": (jaxcg.nonlinear_cg, {"line_search": "golden_section"}),
    "armijo": (jaxcg.nonlinear_cg, {"line_search": "armijo", "beta": "polak_ribiere"}),
    "line_search": (jaxcg.newton_cg, {"method": "line_search", "line_search": "strong_wolfe"}),
}
SIZE = 36
points = []


@functools.partial(jax.jit, static_argnums=0)
def fit(method, A, b, x0, lower, upper, warp=0.0, budget=10**6, gtol=1e-10):
    """Linear least squares unless `warp`. One program for each method serves most tests."""
    solver, options = METHODS[method]

    def residual(x):
        jax.debug.callback(lambda x: points.append(np.array(x)), x)
        return A @ (x + warp * jnp.sin(3 * x)) - b

    options = options | {"bounds": (lower, upper), "max_evaluations": budget, "gtol": gtol}
    return solver(squares(solver, residual), x0, **options)


def run(method, A, b, x0, lower, upper, **options):
    points.clear()
    lower, upper = (np.broadcast_to(bound, SIZE) * 1.0 for bound in (lower, upper))
    defaults = {"warp": 0.0, "budget": 10**6, "gtol": 1e-10}
    x, info = jax.block_until_ready(fit(method, A, b, x0, lower, upper, **defaults | options))
    jax.effects_barrier()
    return np.asarray(x), info


def random_system(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(50, SIZE)) + seed % 2 * rng.normal(size=(50, 1))
    return rng, A, A @ rng.normal(size=SIZE) + rng.normal(size=50)


@pytest.mark.parametrize("method", METHODS)
class TestEveryMethod:
    def test_agrees_with_nnls_down_to_its_exact_zeros(self, method):
        for seed in range(4):
            rng, A, b = random_system(seed)
            x, info = run(method, A, b, rng.normal(size=SIZE), 0, np.inf)
            expected = scipy.optimize.nnls(A, b)[0]
            assert info.converged and np.array_equal(x == 0, expected == 0)
            assert_close(x, expected, 1e-8)

    def test_agrees_with_lsq_linear_and_stays_inside(self, method):
        for seed in range(4):
            rng, A, b = random_system(seed)
            lower = np.where(rng.random(SIZE) < 0.2, -np.inf, rng.uniform(-1, 0.3, SIZE))
            upper = np.where(rng.random(SIZE) < 0.2, np.inf, rng.uniform(0.31, 1, SIZE))
            x, info = run(method, A, b, 3 * rng.normal(size=SIZE), lower, upper)
            assert_close(x, scipy.optimize.lsq_linear(A, b, (lower, upper), "bvls").x, 1e-8)
            assert info.converged and np.all((lower <= points) & (points <= upper))

    def test_a_nonconvex_fit_stays_inside_and_meets_the_stated_test(self, method):
        rng, A, b = random_system(0)
        lower, upper = rng.uniform(-2, 0, SIZE), rng.uniform(0.1, 2, SIZE)
        lower[3] = upper[3] = 0.7
        x, info = run(method, A, b, np.zeros(SIZE), lower, upper, warp=0.3, gtol=1e-6)
        g = (1 + 0.9 * np.cos(3 * x)) * (A.T @ (A @ (x + 0.3 * np.sin(3 * x)) - b))
        assert info.converged and np.all((lower <= points) & (points <= upper)) and x[3] == 0.7
        assert info.grad_norm == pytest.approx(
            abs(np.clip(x - g, lower, upper) - x).max(), abs=1e-11
        )

    def test_all_bounds_become_active_or_free_at_once(self, method):
        A = np.eye(50, SIZE) * np.linspace(1, 1.2, SIZE)
        for target, start in (-1.0, np.linspace(1, 2, SIZE)), (1.0, np.zeros(SIZE)):
            x, info = run(method, A, A @ np.full(SIZE, target), start, 0, np.inf, gtol=1e-3)
            assert info.converged and info.iterations <= 6
            assert_close(x, np.full(SIZE, max(target, 0)), 1e-3)

    def test_a_start_within_the_tolerance_of_its_bounds_lands_on_them(self, method):
        A = np.eye(50, SIZE)
        x, info = run(method, A, -np.ones(50), np.full(SIZE, 1e-12), 0, np.inf)
        assert info.converged and not x.any()

    def test_scale_does_not_matter(self, method):
        _, A, b = random_system(0)
        expected = scipy.optimize.lsq_linear(A, b, (-0.5, 0.5), "bvls").x
        for unit in 1e-30, 1e30:
            x, _ = run(method, A / unit, b, np.zeros(SIZE), -unit / 2, unit / 2, gtol=0.0)
            assert_close(x / unit, expected, 1e-7)

    def test_the_budget_is_never_exceeded(self, method):
        _, A, b = random_system(1)
        solve = functools.partial(run, method, A, b, np.ones(SIZE), -1, 1.5, warp=0.3)
        start = solve(budget=1)[1].value
        for budget in [*range(1, 40), 77]:
            _, info = solve(budget=budget)
            assert len(points) <= info.evaluations <= budget < info.evaluations + 10
            assert status_of(info) == Status.MAX_ITERATIONS and info.value <= start
        assert info.value < start / 5
        x, enough = solve()
        assert enough.converged and np.array_equal(solve(budget=int(enough.evaluations) + 2)[0], x)

    def test_bad_traced_bounds_have_their_status(self, method):
        _, A, b = random_system(0)
        x, info = run(method, A, b, np.zeros(SIZE), np.arange(SIZE), 30)
        assert status_of(info) == Status.INFEASIBLE and np.isfinite(x).all()
        x, info = run(method, A, b, np.zeros(SIZE), np.nan, 1)
        assert status_of(info) == Status.NONFINITE and np.isnan(x).all()


def chain(solver, t, lower, upper):
    """Free, it is least at (t, t)."""

    def residual(x):
        return jnp.stack([jnp.sinh(x[0] - t), x[1] - x[0], (x[1] - t) / 2])

    bounds = jnp.stack([lower, -jnp.inf]), jnp.stack([upper, jnp.inf])
    x, info = solver(squares(solver, residual), jnp.zeros(2), bounds=bounds, gtol=1e-11)
    return jnp.append(x, info.value)


@pytest.mark.parametrize(
    ("solver", "mode"), [(jaxcg.nonlinear_cg, jax.jacfwd), (jaxcg.gauss_newton_cg, jax.jacrev)]
)
def test_derivatives_on_both_sides_of_a_bound_in_lanes(solver, mode):
    def with_value(p):
        return (chain(solver, *p),) * 2

    # Free; just free; just on the upper bound; far on it; on the lower one; crossed.
    lanes = np.array([[3, 0, 5], [3, 0, 3.01], [3, 0, 2.99], [3, 0, 1], [-1, 0, 5], [3, 2, 1.0]])
    both = jax.jit(jax.vmap(mode(with_value, has_aux=True)))
    found, value = both(lanes)
    steps = 1e-4 * np.eye(3)
    differences = [(both(lanes + h)[1] - both(lanes - h)[1]) / 2e-4 for h in steps]
    assert_close(found[:5], np.stack(differences, -1)[:5], 1e-6)
    assert_close(value[3, :2], [1, 1.4])
    assert np.isnan(found[5, :, 0]).all()


@pytest.mark.parametrize("method", ["memory", "gauss_newton"])
def test_a_square_root_needs_no_margin(method):
    solver, options = METHODS[method]
    t = np.linspace(0, 10, 40)

    def residual(p):
        return (jnp.sqrt(p[0]) - 0.7) * np.sqrt(t) + p[1] - 2 + (p[2] - 0.3) * t

    starts = 10 ** np.random.default_rng(0).uniform(-1, 1, (30, 3)) * [0.5, 2, 0.3]
    solve = functools.partial(solver, squares(solver, residual), bounds=(0, None), **options)
    x, info = jax.vmap(solve)(starts)
    assert info.converged.all()
    assert_close(x, np.tile([0.49, 2, 0.3], (30, 1)), 1e-4)


def test_derivatives_beside_an_infinite_slope_and_of_a_tiny_free_variable():
    def minimum(t):
        def fun(x):
            roots = jnp.sum((x[:2] - np.array([-1, 3])) ** 2 / 2 + t * jnp.sqrt(x[:2]))
            return roots + jnp.cosh(x[2] * 1e6 - t)

        x = jaxcg.nonlinear_cg(fun, jnp.array([1, 1, 1e-6]), bounds=(0, None), memory=5)[0]
        return (x * np.array([1, 1, 1e6]),) * 2

    slope, x = jax.jit(jax.jacrev(minimum, has_aux=True))(0.5)
    assert x[0] == 0
    assert_close(slope, [0, -0.5 * x[1] ** -0.5 / (1 - x[1] ** -1.5 / 8), 1], 1e-6)


def test_second_derivatives_reach_the_bounds():
    def value(p):
        return chain(jaxcg.newton_cg, p[0], 0.0, p[1])[2]

    def closed_form(p):
        return jnp.sinh(p[1] - p[0]) ** 2 / 2 + (p[1] - p[0]) ** 2 / 10

    p = jnp.array([2.0, 1.0])
    assert_close(jax.jit(jax.hessian(value))(p), jax.jit(jax.hessian(closed_form))(p), 1e-8)


def test_a_prefix_of_a_pytree_with_mixed_leaves_and_a_preconditioner(strict):
    def fun(p):
        parts = [p["z"] - (1 + 2j), p["w"]["a"] + 1, p["w"]["b"] - 9, p["pair"][0] + p["pair"][1]]
        return sum(jnp.sum(jnp.abs(part) ** 2) for part in parts) + jnp.sqrt(p["root"])

    zero = jnp.zeros((), "f")
    leaves = {"a": jnp.ones(3, "f"), "b": jnp.ones((2, 2), "f")}
    x0 = {"z": jnp.zeros((), "F"), "w": leaves, "pair": (zero, zero), "root": zero + 1}
    lower = {"z": None, "w": 0, "pair": [2, -1], "root": 0}
    upper = {"z": None, "w": {"a": None, "b": np.array([4, 5])}, "pair": None, "root": np.inf}
    x, info = jaxcg.nonlinear_cg(fun, x0, bounds=(lower, upper), M=lambda v: v, memory=3)
    expected = {"z": 1 + 2j, "w": {"a": np.zeros(3), "b": np.array([[4, 5]] * 2)}}
    assert info.converged and x["w"]["b"].dtype == "f"
    assert_close(x, expected | {"pair": (2, -1), "root": 0}, 1e-5)


@pytest.mark.parametrize("mode", ["explicit", "shard_map", "joined", "typed"])
def test_bounds_on_several_devices(mode):
    target, upper = jnp.arange(8.0), jnp.linspace(5, 2, 8)
    kind = AxisType.Explicit if mode == "explicit" else AxisType.Auto
    mesh = jax.make_mesh((4,), ("i",), (kind,))
    shared = {"gtol": 1e-9, **DEFINITE}

    def nearest(target, upper, **options):
        def fun(x):
            return jnp.sum(jnp.cosh(x - target))

        return jaxcg.newton_cg(fun, 0 * target, bounds=(1, upper), **shared, **options)[0]

    def joined(upper, target=target):
        def fun(x):
            return jax.lax.pmean(jnp.sum((x - target) ** 2), "i")

        return jaxcg.newton_cg(fun, jnp.zeros(8), bounds=(1, upper), **shared)[0]

    split = functools.partial(nearest, axis_name="i")
    typed = jax.shard_map(lambda u, t: joined(u[0], t), mesh=mesh, in_specs=P("i"), out_specs=P())
    solve = {
        "explicit": nearest,
        "shard_map": jax.shard_map(split, mesh=mesh, in_specs=P("i"), out_specs=P("i")),
        "joined": lambda t, u: jax.vmap(joined, axis_name="i")(jnp.stack([u, u + 1, u]))[1],
        "typed": lambda t, u: typed(jnp.stack([u + 2, u + 1, u, u]), jnp.stack([t] * 4)),
    }[mode]

    def total(upper, target):
        x = solve(target, upper)
        return x.sum(), x

    arguments = jax.device_put((upper, target), NamedSharding(mesh, P("i")))
    with jax.set_mesh(mesh):
        slope, x = jax.jit(jax.grad(total, has_aux=True))(*arguments)
    assert_close(x, np.clip(target, 1, upper))
    assert_close(slope, 1.0 * (target > upper))


@pytest.mark.parametrize(
    "x0, options, message",
    [
        (np.zeros(3), {"bounds": [(0, 1)] * 3}, "must be a pair"),
        (np.zeros(2), {"bounds": ((0, 1), (0, 1))}, "a pair for each variable"),
        ([0.0, 0.0], {"bounds": [(0, 5), (1, 6)]}, "a pair for each variable"),
        (np.zeros(2), {"bounds": scipy.optimize.Bounds(0, 1)}, "b.lb, b.ub"),
        (np.zeros(2), {"bounds": (np.zeros(3), None)}, r"bounds\[0\] must broadcast"),
        ({"a": 0.0}, {"bounds": (None, {"b": 1})}, r"bounds\[1\] must .* structure of x0"),
        ({"a": np.zeros(2)}, {"bounds": (np.array([0, 2]), 1)}, r"x0\['a'\] .* in 1 entry"),
        (0j, {"bounds": (0, None)}, "must be real"),
        (0.0, {"bounds": ("low", None)}, r"bounds\[0\] must be an array"),
        (0.0, {"max_evaluations": 0}, "at least 1"),
    ],
)
def test_bad_bounds_are_named_under_jit_too(x0, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.jit(lambda x0: jaxcg.nonlinear_cg(lambda x: 0.0, x0, **options)).trace(x0)
