"""The steps of `hessian_free`: right ones, safe ones, and refusals."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from jaxcg._xla.packing import Packing
from jaxcg.core.space import Space
from jaxcg.training.preconditioners import Probing, diagonal, kronecker
from tests.problems import compilations

RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, (64, 2)).astype(np.float32)
Y = np.sin(2 * X[:, 0]) * X[:, 1]
PARAMS = {
    "hidden": RNG.normal(size=(2, 8)).astype(np.float32),
    "bias": RNG.normal(size=8).astype(np.float32),
    "out": RNG.normal(size=8).astype(np.float32) / 3,
    "unused": np.ones((3, 2), np.float32),
}


def network(p, x):
    return jnp.tanh(x @ p["hidden"] + p["bias"][None]) @ p["out"]


def step(optimizer, params, state, **functions):
    fun = functions.get("value_fn") or (lambda p: functions["loss_fn"](functions["model_fn"](p)))
    updates, state = optimizer.update(jax.grad(fun)(params), state, params, **functions)
    params = optax.apply_updates(params, updates)
    return params, state, fun(params)


def train(optimizer, params, steps, **functions):
    """The last parameters, and the state and the loss after each step."""

    def body(carry, _):
        params, state, value = step(optimizer, *carry, **functions)
        return (params, state), (state, value)

    (params, _), (states, values) = jax.lax.scan(
        body, (params, optimizer.init(params)), None, steps
    )
    return params, states, values


def fitting(x=X, y=Y, factor=1.0):
    return {
        "model_fn": lambda p: network(p, x),
        "loss_fn": lambda outputs: factor * jnp.mean((outputs - y) ** 2),
    }


@jax.jit
def fit_step(params, state, x, y, factor=1.0):
    return step(jaxcg.hessian_free(), params, state, **fitting(x, y, factor))


def fit(steps, factor=1.0):
    params, state = PARAMS, jaxcg.hessian_free().init(PARAMS)
    for _ in range(steps):
        params, state, value = fit_step(params, state, X, Y, factor)
    return params, state, value


def least_squares(rows, columns, condition):
    left = np.linalg.qr(np.random.default_rng(1).normal(size=(rows, columns)))[0]
    right = np.linalg.qr(np.random.default_rng(2).normal(size=(columns, columns)))[0]
    J = left * np.geomspace(1, condition**-0.5, columns) @ right
    b = np.random.default_rng(3).normal(size=rows)
    return J, b, {"model_fn": lambda x: J @ x, "loss_fn": lambda y: jnp.sum((y - b) ** 2) / 2}


@pytest.mark.parametrize("curvature", ["gauss_newton", "hessian"])
def test_an_undamped_step_solves_a_quadratic(curvature):
    J, b, functions = least_squares(40, 25, 1e6)
    if curvature == "hessian":
        functions = {"value_fn": lambda x: jnp.sum((J @ x - b) ** 2) / 2}
    x, states, _ = train(jaxcg.hessian_free(damping=0, progress_tol=0), np.ones(25), 1, **functions)
    np.testing.assert_allclose(x, np.linalg.lstsq(J, b)[0], rtol=1e-7)
    np.testing.assert_allclose(states.reduction_ratio, 1)
    assert states.accepted[0] and states.step_length[0] == 1


def test_a_damped_step_solves_the_damped_system_with_the_given_preconditioner():
    J, b, functions = least_squares(12, 8, 1e3)
    G, g = J.T @ J, J.T @ b
    scale = np.linalg.norm(G @ g) / np.linalg.norm(g)
    inverse = np.linalg.inv(G + 0.5 * scale * np.eye(8))
    optimizer = jaxcg.hessian_free(damping=0.5, maxiter=1)
    x, states, _ = train(optimizer, np.zeros(8), 1, M=inverse, **functions)
    np.testing.assert_allclose(x, inverse @ g)
    np.testing.assert_allclose(states.curvature_scale, scale)
    np.testing.assert_allclose(states.reduction_ratio, 1)
    assert states.damping[0] < 0.5


def test_progress_stops_cg_and_kept_residuals_speed_it():
    _, _, functions = least_squares(80, 60, 1e8)
    functions["loss_fn"] = lambda y: jnp.sum(y**2)

    @functools.partial(jax.jit, static_argnums=1)
    def iterations(progress_tol, memory_budget):
        settings = {"progress_tol": progress_tol, "memory_budget": memory_budget}
        optimizer = jaxcg.hessian_free(damping=0, maxiter=200, **settings)
        return train(optimizer, np.ones(60), 1, **functions)[1].cg_iterations[0]

    assert 10 <= iterations(0.1, 2**20) < iterations(1e-4, 2**20) < iterations(0.0, 2**20) <= 62
    assert iterations(0.0, 0) == 200


def test_the_warm_start_carries_progress_between_steps():
    J, b, functions = least_squares(30, 30, 1e3)
    optimizer = jaxcg.hessian_free(damping=0, maxiter=2)
    advance = jax.jit(lambda x, state: step(optimizer, x, state, **functions))
    x, state, _ = advance(np.zeros(30), optimizer.init(np.zeros(30)))
    chex.assert_trees_all_equal(state.direction, x)
    # Any multiple of the way to the solution, even a negative one, leads there at once.
    state = state._replace(direction=-7 * (np.linalg.solve(J, b) - x))
    np.testing.assert_allclose(advance(x, state)[0], np.linalg.solve(J, b), rtol=1e-9)


def test_fits_a_function_in_float32_with_strict_promotion(strict):
    optimizer = jaxcg.hessian_free()
    _, states, values = train(optimizer, PARAMS, 200, **fitting())
    assert values[-1] < 1e-5
    assert np.all(np.diff(values) <= 1e-3 * values[1:])
    assert values.dtype == states.damping.dtype == states.direction["out"].dtype == np.float32


@pytest.mark.parametrize("power", [-60, 60])
def test_the_scale_of_the_loss_changes_nothing(power):
    chex.assert_trees_all_equal(fit(10, 2.0**power)[0], fit(10)[0])


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("steps_before", [0, 3])
def test_a_bad_batch_is_rejected_and_the_next_trains(bad, steps_before):
    params, state = fit(3)[:2] if steps_before else (PARAMS, jaxcg.hessian_free().init(PARAMS))
    after, rejected, _ = fit_step(params, state, X, np.where(np.arange(64) == 5, bad, Y), 1.0)
    chex.assert_trees_all_equal(after, params)
    assert not rejected.accepted and rejected.step_length == 0
    chex.assert_tree_all_finite(rejected)

    after, state, value = fit_step(after, rejected, X, Y, 1.0)
    assert state.accepted and value < np.mean((network(params, X) - Y) ** 2)
    chex.assert_trees_all_equal(after, fit(steps_before + 1)[0])
    chex.assert_trees_all_equal(after["unused"], PARAMS["unused"])


def test_a_worsening_step_is_rejected_and_raises_the_damping():
    optimizer, x = jaxcg.hessian_free(), jnp.array([1.0, 2.0])
    updates, state = optimizer.update(-x, optimizer.init(x), x, value_fn=lambda x: x @ x / 2)
    chex.assert_trees_all_equal(updates, np.zeros(2))
    assert not state.accepted and state.reduction_ratio < 0 and state.damping > 0.1


def test_training_resumes_after_resting_at_a_minimum():
    def body(carry, target):
        functions = {"model_fn": jnp.sinh, "loss_fn": lambda y: jnp.sum((y - target) ** 2) + 1}
        x, state, _ = step(optimizer, *carry, **functions)
        return (x, state), x

    optimizer, x = jaxcg.hessian_free(), jnp.zeros(2, "float32")
    targets = np.repeat(np.float32([0, 1.3, -4]), [5, 500, 25])
    path = jax.lax.scan(body, (x, optimizer.init(x)), targets)[1]
    np.testing.assert_allclose(path[np.array([4, 504, -1]), 0], np.arcsinh([0, 1.3, -4]), rtol=1e-3)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


KNOWN_MINIMA = {
    "back from NaN": (lambda x: 1000 * x - jnp.log(x), 0.5, 0.001),
    "negative curvature": (lambda x: jnp.sum(jnp.cos(x)), [0.1, 0.2], [np.pi, np.pi]),
    "no curvature at first": (lambda x: optax.huber_loss(x, 30.0), 0.0, 30),
    "a value of zero": (lambda x: x @ x - 2, [1.0, 1.0], [0, 0]),
    "rosenbrock": (rosenbrock, [-1.2, 1.0], [1, 1]),
    "complex": (lambda z: jnp.abs(z - (1 + 2j)) ** 2 + (z.real - 1) ** 4, 0j, 1 + 2j),
}


@pytest.mark.parametrize(("fun", "start", "minimum"), KNOWN_MINIMA.values(), ids=KNOWN_MINIMA)
def test_known_minima(fun, start, minimum):
    x, _, _ = train(jaxcg.hessian_free(), jnp.asarray(np.array(start)), 60, value_fn=fun)
    np.testing.assert_allclose(x, minimum, atol=1e-7)


def test_a_loss_without_a_lower_bound_leaves_everything_finite():
    result = train(jaxcg.hessian_free(), jnp.ones(2, "float32"), 400, value_fn=lambda x: -x @ x)
    chex.assert_tree_all_finite(result)
    assert result[2][-1] < -1e30


def test_a_bad_lane_harms_no_other():
    def solve(t):
        functions = {"value_fn": lambda x: x**4 / 4 + x**2 / 2 - t * x}
        return train(jaxcg.hessian_free(), jnp.array(0.5, float), 20, **functions)

    x, states, _ = jax.vmap(solve)(jnp.array([2, np.nan, 10]))
    np.testing.assert_allclose(x, [1, 0.5, 2], rtol=1e-7)
    assert not states.accepted[1].any() and not states.cg_iterations[1].any()


def test_curvature_comes_from_the_small_batch_and_acceptance_from_the_whole():
    J, b, _ = least_squares(40, 4, 2)

    def value_fn(x):
        return jnp.mean((J @ x - b) ** 2) / 2

    small = {"model_fn": lambda x: J[:20] @ x, "loss_fn": lambda y: jnp.mean((y - b[:20]) ** 2) / 2}
    optimizer = jaxcg.hessian_free(damping=0)
    x, states, values = train(optimizer, np.zeros(4), 60, value_fn=value_fn, **small)
    gradient = -J.T @ b / 40
    newton = np.linalg.solve(J[:20].T @ J[:20] / 20, -gradient)
    np.testing.assert_allclose(states.direction[0], states.step_length[0] * newton)
    ratio = (value_fn(np.zeros(4)) - value_fn(newton)) / (-gradient @ newton / 2)
    np.testing.assert_allclose(states.reduction_ratio[0], ratio)
    np.testing.assert_allclose(x, np.linalg.lstsq(J, b)[0], rtol=1e-5)


def test_mixed_dtypes_are_kept(strict):
    params = {
        "half": jnp.zeros((2, 2), "bfloat16"),
        "single": jnp.zeros((), "float32"),
        "complex": jnp.zeros((2, 3), "complex64"),
        "empty": jnp.zeros((0, 2), "float32"),
    }

    def loss_fn(outputs):
        errors = (jnp.abs(y - 2).astype("float32") for y in jax.tree.leaves(outputs))
        return sum(jnp.sum(error**2) for error in errors)

    optimizer = jaxcg.hessian_free(preconditioner="kronecker")
    end, states, _ = train(optimizer, params, 10, model_fn=lambda p: p, loss_fn=loss_fn)
    for name, leaf in params.items():
        assert end[name].dtype == states.direction[name].dtype == leaf.dtype
        np.testing.assert_allclose(np.asarray(end[name], complex), 2, rtol=1e-2)


def probing(G, like):
    return Probing(G, like, Packing.of(like, True), Space(), seed=jnp.int32(0))


def test_the_diagonal_preconditioner_inverts_a_diagonal_matrix():
    d = jnp.array([1e-3, -2.0, 50.0])
    M = diagonal(probing(lambda v: d * v, d), jnp.array(0.5))
    np.testing.assert_allclose(M(jnp.ones(3)), 1 / (np.abs(d) + 0.5))


@pytest.mark.parametrize(("shape", "dtype"), [((12, 16), complex), ((4, 5, 6), float)])
def test_the_kronecker_preconditioner_nearly_inverts_a_kronecker_product(shape, dtype):
    def factor(n):
        random = np.random.default_rng(n).normal(size=(2, n, n))
        Q = np.linalg.qr(random[0] + 1j * random[1] if dtype is complex else random[0])[0]
        return Q * np.geomspace(1, 0.03, n) @ Q.conj().T

    G = functools.reduce(np.kron, map(factor, shape))

    @jax.jit
    def preconditioned():
        like = jnp.zeros(shape, dtype)
        M = kronecker(probing(lambda v: (G @ v.ravel()).reshape(shape), like), 0.0)
        return jax.vmap(lambda column: M(column.reshape(shape)).ravel())(G.T)

    eigenvalues = np.linalg.eigvals(preconditioned()).real
    assert np.linalg.cond(G) > 1e3
    assert 0 < eigenvalues.max() < 25 * eigenvalues.min()


@pytest.mark.slow
@pytest.mark.parametrize("preconditioner", ["diagonal", "kronecker"])
def test_preconditioners_undo_badly_scaled_features(preconditioner):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 20)) * np.geomspace(1, 1e-2, 20)
    y = x @ rng.normal(size=(20, 10))
    functions = {"model_fn": lambda p: x @ p[0], "loss_fn": lambda o: jnp.mean((o - y) ** 2)}
    params = np.zeros((20, 10)), np.ones((2, 2))
    plain, helped = (
        train(jaxcg.hessian_free(damping=0, maxiter=5, preconditioner=p), params, 6, **functions)
        for p in (None, preconditioner)
    )
    assert helped[2][-1] < 1e-2 * plain[2][-1]
    chex.assert_trees_all_equal(helped[0][1], params[1])


def test_memory_follows_the_budget_and_ten_million_parameters_fit():
    def peak(**settings):
        optimizer = jaxcg.hessian_free(**settings)

        def one_step(w, state, x):
            functions = {"model_fn": lambda w: jnp.tanh(x @ w), "loss_fn": lambda y: jnp.sum(y**2)}
            return step(optimizer, w, state, **functions)

        w, x = (jax.ShapeDtypeStruct(shape, "float32") for shape in [(2500, 4000), (32, 2500)])
        program = jax.jit(one_step).lower(w, jax.eval_shape(optimizer.init, w), x).compile()
        use = program.memory_analysis()
        return use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes

    default = peak()
    assert default < 2e9
    assert 0.5 * 2**30 < peak(memory_budget=2**28 + 2**30) - default < 1.2 * 2**30


def test_eager_steps_share_one_compilation_and_trace_the_model_a_few_times():
    optimizer, calls = jaxcg.hessian_free(), []

    def eager(target):
        x = jnp.ones(3)
        functions = {
            "model_fn": lambda x: calls.append(1) or jnp.sin(x),
            "loss_fn": lambda y: jnp.sum((y - target) ** 2),
        }
        return step(optimizer, x, optimizer.init(x), **functions)[0]

    first = eager(jnp.zeros(3))
    assert len(calls) <= 5  # Two of them are this test's own.
    with compilations() as events:
        second = eager(jnp.ones(3))
    assert not events
    assert np.all(first < 1) and np.all(second > 1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"damping": -1.0}, "damping must be zero or more"),
        ({"damping": np.inf}, "damping must be finite"),
        ({"maxiter": 0}, "maxiter must be at least 1"),
        ({"progress_tol": np.nan}, "progress_tol"),
        ({"memory_budget": 1e9}, "memory_budget must be a Python integer"),
        ({"preconditioner": "kfac"}, "preconditioner must be one of"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.hessian_free(**settings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"params": None}, "needs params"),
        ({"loss_fn": None}, "model_fn and loss_fn together"),
        ({"loss_fn": None, "model_fn": None}, "value_fn"),
        ({"loss_fn": lambda y: y}, r"loss_fn must return one real scalar.*\[64\]"),
        ({"value_fn": lambda p: (p["out"][0], {})}, "value_fn must return one real scalar"),
        ({"model_fn": 3}, "model_fn must be a function"),
        ({"updates": {**PARAMS, "out": np.ones(3)}}, r"grads\['out'\] must have the shape"),
        ({"params": {**PARAMS, "out": np.arange(8)}}, r"params\['out'\] must be real or complex"),
        ({"state": ()}, "state must be a HessianFreeState"),
        ({"M": lambda v: v["out"]}, r"M\(v\) must have the structure of params"),
    ],
)
def test_bad_calls(change, message):
    optimizer = jaxcg.hessian_free()
    arguments = {"updates": PARAMS, "state": optimizer.init(PARAMS), "params": PARAMS, **fitting()}
    with pytest.raises((TypeError, ValueError), match=message):
        optimizer.update(**{**arguments, **change})
