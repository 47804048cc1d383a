"""`hessian_free(preconditioner="adaptive")`, on mini-batches and on a batch that repeats."""

import functools
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import jaxcg
from tests.problems import ROOT
from tests.training import test_sharding as sharding
from tests.training.test_hessian_free import KNOWN_MINIMA, step, train

pytestmark = pytest.mark.slow

ADAPTIVE = jaxcg.hessian_free(preconditioner="adaptive")
RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, (600, 64, 2)).astype(np.float32)
Y = np.sin(2 * X[..., 0]) * X[..., 1]
PARAMS = {
    "hidden": {"kernel": RNG.normal(size=(2, 8)), "bias": RNG.normal(size=8)},
    "out": RNG.normal(size=8) / 3,
    "unused": np.ones(8),
}
PARAMS = jax.tree.map(np.float32, PARAMS)


def network(p, x):
    return jnp.tanh(x @ p["hidden"]["kernel"] + p["hidden"]["bias"][None]) @ p["out"]


def error(params):
    return np.mean((network(params, X[-1]) - Y[-1]) ** 2)


@functools.partial(jax.jit, donate_argnums=1)
def fit_step(params, state, x, y, factor, unit):
    functions = {
        "model_fn": lambda p: network(optax.tree.scale(1 / unit, p), x),
        "loss_fn": lambda outputs: factor * jnp.mean((outputs - y) ** 2),
    }
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return step(ADAPTIVE, params, state, **functions)


def fit(batches, start=None, x=X, y=Y, factor=1.0, unit=1.0):
    """The last parameters, and the state and the loss after each step."""
    params = jax.tree.map(lambda p: np.float32(unit) * p, PARAMS)
    params, state = start or (params, ADAPTIVE.init(params))
    log = []
    for i in batches:
        params, state, value = fit_step(params, state, x[i], y[i], *np.float32([factor, unit]))
        log.append(jax.tree.map(np.array, (state, value)))
    return params, *jax.tree.map(lambda *x: np.stack(x), *log)


def resumed(batches):
    params, states, _ = fit(batches)
    return params, jax.tree.map(lambda x: x[-1], states)


def test_mini_batches_take_one_iteration_and_beat_adam():
    params, states, _ = fit(range(500))
    assert np.all(states.cg_iterations == 1) and states.accepted.mean() > 0.8
    chex.assert_trees_all_equal(params["unused"], PARAMS["unused"])

    @jax.vmap
    def after_adam(rate):
        adam = optax.adam(lambda n: rate * optax.cosine_decay_schedule(1.0, 500)(n))

        def body(carry, batch):
            grads = jax.grad(lambda p: jnp.mean((network(p, batch[0]) - batch[1]) ** 2))(carry[0])
            updates, state = adam.update(grads, carry[1])
            return (optax.apply_updates(carry[0], updates), state), None

        return error(jax.lax.scan(body, (PARAMS, adam.init(PARAMS)), (X[:500], Y[:500]))[0][0])

    assert error(params) < 0.1 * after_adam(jnp.float32([0.01, 0.03, 0.1, 0.3])).min()


def test_noisy_labels_are_averaged_and_not_fitted():
    noisy = Y + np.random.default_rng(1).normal(size=Y.shape).astype(np.float32)
    params, states, _ = fit(range(599), y=noisy)
    # Fitting the 32 parameters to each batch of 64 would leave an error of 1.
    assert error(params) < 0.05
    assert 0 < states.damping[-1] < 1e3 and np.median(states.backoff) == 1


@pytest.mark.parametrize("size", [0.0, 1e3], ids=["zero", "coarse"])
def test_losses_that_agree_by_rounding_are_not_taken_for_repeats(size):
    x, y = X.copy(), Y.copy()
    x[:, 0], y[:, 0] = 0, size  # An error that no batch can tell from another's.
    states = fit(range(60), x=x, y=y, factor=float(size > 0))[1]
    assert states.cg_iterations.max() <= 1


def test_a_last_layer_of_zeros_does_not_pass_for_a_linear_model():
    params = {**PARAMS, "out": 0 * PARAMS["out"]}
    params, states, _ = fit(range(300), (params, ADAPTIVE.init(params)))
    assert states.linear[0] and not states.linear[50:].any()
    assert states.radius[-1] < 0.05 * optax.tree.norm(params) and error(params) < 1e-3


def test_noise_dies_down_in_a_long_run():
    noisy = np.tile(Y, (16, 1)) + np.random.default_rng(2).normal(size=(9600, 64)) / 10
    start, errors = None, []
    for first in range(0, 9600, 200):
        data = np.tile(X, (16, 1, 1)), np.float32(noisy)
        params, states, _ = fit(range(first, first + 200), start, *data)
        start = params, jax.tree.map(lambda x: x[-1], states)
        errors.append(error(params))
    assert np.mean(errors[-8:]) < 0.5 * np.mean(errors[2:6])


def test_a_repeated_batch_gets_newton_steps_until_it_changes():
    params, states, values = fit([0] * 150 + [1, 2, 3])
    assert values[149] < 1e-5 and np.all(np.diff(values[:150]) <= 1e-3 * values[1:150])
    assert np.all(states.cg_iterations[2:50] > 1) and np.median(states.cg_iterations) < 10
    assert np.all(states.cg_iterations[[0, 1, 150, 151, 152]] == 1) and error(params) < 1e-4


@pytest.mark.parametrize("batches", [range(12), [0] * 12], ids=["fresh", "repeated"])
def test_scales_change_nothing(batches):
    plain = fit(batches)[0]
    for power in (-61, 60):
        chex.assert_trees_all_equal(fit(batches, factor=2.0**power)[0], plain)
    for unit in (2.0**-20, 2.0**20):
        chex.assert_trees_all_equal(optax.tree.scale(1 / unit, fit(batches, unit=unit)[0]), plain)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("batches", [[0, 1, 2, 3, 4], [0] * 5], ids=["fresh", "repeated"])
@pytest.mark.parametrize("place", [0, 3])
def test_a_bad_batch_leaves_no_trace(bad, batches, place):
    y = Y.copy()
    y[9, 5] = bad
    params, states, _ = fit([*batches[:place], 9, *batches[place:]], y=y)
    assert not states.accepted[place] and states.step_length[place] == 0
    chex.assert_tree_all_finite(states)
    chex.assert_trees_all_equal(params, fit(batches)[0])


def test_training_survives_an_enormous_finite_batch():
    y = Y.copy()
    y[100] *= 1e12
    assert error(fit(range(300), y=y)[0]) < 10 * error(fit(range(300))[0])


def through_orbax(state, directory):
    with pytest.importorskip("orbax.checkpoint").StandardCheckpointer() as checkpointer:
        checkpointer.save(directory / "state", jax.tree.map(jnp.asarray, state))
        checkpointer.wait_until_finished()
        return checkpointer.restore(directory / "state", ADAPTIVE.init(PARAMS))


def through_flax(state, directory):
    serialization = pytest.importorskip("flax.serialization")
    return serialization.from_bytes(ADAPTIVE.init(PARAMS), serialization.to_bytes(state))


def through_pickle(state, directory):
    assert b"training" not in pickle.dumps(state)
    return pickle.loads(pickle.dumps(state))


@pytest.mark.parametrize("round_trip", [through_orbax, through_flax, through_pickle])
def test_training_goes_on_unchanged_from_a_checkpoint(round_trip, tmp_path):
    params, state = resumed(range(5))
    after = fit(range(5, 10), (params, round_trip(state, tmp_path)))[0]
    chex.assert_trees_all_equal(after, fit(range(10))[0])


def test_a_format_1_checkpoint_loads_and_means_the_same():
    # Never remake this file: it stands for the checkpoints that users hold.
    stored = np.load(ROOT / "tests/storage/adaptive_format_1.npz")

    def restored(prefix, like):
        return jax.tree.map_with_path(lambda p, _: stored[prefix + jax.tree_util.keystr(p)], like)

    blank = ADAPTIVE.init(PARAMS)
    params, state = restored("params", PARAMS), restored("state", blank)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, blank)
    assert len(stored) == len(jax.tree.leaves((params, state, params)))
    after = fit([41], (params, state))[0]
    # Loose enough for later tuning, but not for a basis or a momentum that is misread.
    then = restored("next", PARAMS)
    distance, length = (optax.tree.norm(optax.tree.sub(then, p)) for p in (after, params))
    assert distance < 0.1 * length


def test_other_states_are_taken_over_or_refused():
    def next_state(optimizer, state):
        return jax.eval_shape(lambda: step(optimizer, PARAMS, state, value_fn=error)[1])

    plain, state = jaxcg.hessian_free(), ADAPTIVE.init(PARAMS)
    chex.assert_trees_all_equal_shapes_and_dtypes(next_state(ADAPTIVE, plain.init(PARAMS)), state)
    with pytest.raises(TypeError, match="state must be a HessianFreeState"):
        next_state(plain, state)
    with pytest.raises(ValueError, match="made for other parameters"):
        next_state(ADAPTIVE, state._replace(bases=state.bases[::-1]))


def test_optax_maps_over_the_direction_and_injects_a_damping():
    optimizer = optax.inject_hyperparams(jaxcg.hessian_free)(preconditioner="adaptive")
    state = optimizer.init(np.ones(()))
    mapped = optax.tree.map_params(optimizer, jnp.cos, state, transform_non_params=lambda _: None)
    chex.assert_trees_all_equal(jax.tree.leaves(mapped), [1.0])
    update = jax.jit(functools.partial(optimizer.update, value_fn=lambda x: x**2 / 2))
    state.hyperparams["damping"] = jnp.array(1e4, float)
    assert update(np.ones(()), state, np.ones(()))[1].inner_state.damping > 1e3


@pytest.mark.parametrize(("fun", "start", "minimum"), KNOWN_MINIMA.values(), ids=KNOWN_MINIMA)
def test_known_minima(fun, start, minimum):
    x, _, _ = train(ADAPTIVE, jnp.asarray(np.array(start)), 80, value_fn=fun)
    np.testing.assert_allclose(x, minimum, atol=1e-7)


def regression(x, y):
    def body(carry, batch):
        functions = {
            "model_fn": lambda w: batch[0] @ w,
            "loss_fn": lambda outputs: jnp.mean(jnp.abs(outputs - batch[1]) ** 2),
        }
        return step(ADAPTIVE, *carry, **functions)[:2], None

    start = jnp.zeros((x.shape[-1], y.shape[-1]), y.dtype)
    return jax.lax.scan(body, (start, ADAPTIVE.init(start)), (x, y))[0][0]


def test_complex_regressions_from_zero_in_lanes_of_which_one_is_bad():
    x, w = (RNG.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(3, 600, 32, 4), (4, 4)])
    x = x * np.geomspace(1, 1e-2, 4) @ np.linalg.qr(w)[0]
    x[1], x[2] = np.nan, x[2, 0]
    found = jax.jit(jax.vmap(regression))(x, x @ w)
    np.testing.assert_allclose(found, [w, 0 * w, w], atol=1e-3)


@pytest.mark.parametrize("features", [10, 100])
def test_a_linear_model_goes_far_from_its_start_even_on_small_batches(features):
    rng, scales = np.random.default_rng(0), np.geomspace(1, 1e-2, features)
    x, w = rng.normal(size=(3000, 16, features)) * scales, rng.normal(size=features) / scales
    found = jax.jit(regression)(x, x @ w[:, None])[:, 0]
    assert np.linalg.norm(found - w) < 1e-2 * np.linalg.norm(w)


def test_mixed_dtypes_are_kept(strict):
    dtypes = {"half": "bfloat16", "single": "float32", "complex": "complex64"}
    params = {name: jnp.zeros((2, 2), dtype) for name, dtype in dtypes.items()}
    params["empty"] = jnp.zeros((0, 2), "float32")

    def loss_fn(outputs):
        return sum(jnp.sum(jnp.abs(y - 2).astype("float32") ** 2) for y in outputs.values())

    end, states, _ = train(ADAPTIVE, params, 30, model_fn=lambda p: p, loss_fn=loss_fn)
    assert states.accepted[1:5].any()  # The first step overshoots, and its momentum is dropped.
    chex.assert_trees_all_equal_dtypes(end, params)
    for leaf in end.values():
        np.testing.assert_allclose(np.asarray(leaf, complex), 2, rtol=1e-2)


def on_devices(mode, layout):
    """Two steps with momentum, and one of Newton's."""
    mesh, arguments = sharding.placed(
        layout, AxisType.Auto if mode == "auto" else AxisType.Explicit
    )
    function, specs = (
        functools.partial(sharding.run, preconditioner="adaptive"),
        sharding.LAYOUTS[layout],
    )
    if mode == "shard_map":
        local = functools.partial(
            function, join=sharding.psum, axis_name="i" if layout == "model" else None
        )
        function = jax.shard_map(local, in_specs=specs, out_specs=specs[0])
    with jax.set_mesh(mesh):
        result = jax.jit(function)(*arguments)
    assert mode == "auto" or result["w"].sharding.is_equivalent_to(arguments[0]["w"].sharding, 2)
    return jax.device_get(result)


@pytest.mark.parametrize("case", ["auto-data", "explicit-model", "shard_map-data"])
def test_same_steps_as_on_one_device(case):
    wanted = sharding.on_one_device(preconditioner="adaptive")
    chex.assert_trees_all_close(on_devices(*case.split("-")), wanted, rtol=1e-7)


def test_each_shard_of_split_parameters_learns_its_own_factors():
    mesh, (params, x, y) = sharding.placed("model", AxisType.Explicit)
    optimizer, specs = (
        jaxcg.hessian_free(preconditioner="adaptive", axis_name="i"),
        sharding.LAYOUTS["model"],
    )
    shared = jaxcg.AdaptiveState(*[P()] * len(jaxcg.AdaptiveState._fields))
    state_specs = shared._replace(direction=specs[0], squares=P("i"), bases=P("i"), grams=P("i"))

    def local_step(params, state, x, y):
        functions = {
            "model_fn": lambda p: p["gain"] * jnp.tanh(x @ p["w"]),
            "loss_fn": lambda outputs: sharding.psum(jnp.sum((outputs - y) ** 2)),
        }
        return step(optimizer, params, state, **functions)

    with jax.set_mesh(mesh):
        state = jax.shard_map(optimizer.init, in_specs=(specs[0],), out_specs=state_specs)(params)
        both = specs[0], state_specs
        advance = jax.jit(
            jax.shard_map(local_step, in_specs=(*both, *specs[1:]), out_specs=(*both, P()))
        )
        for _ in range(12):
            params, state, value = advance(params, state, x, y)
    alone = sharding.on_one_device()
    assert value < np.sum((alone["gain"] * np.tanh(sharding.X @ alone["w"]) - sharding.Y) ** 2)


def test_exports_with_a_symbolic_batch_and_no_call_to_the_host():
    (rows,) = jax.export.symbolic_shape("rows")
    batch = jax.ShapeDtypeStruct((rows, 2), X.dtype), jax.ShapeDtypeStruct((rows,), Y.dtype)
    arguments = PARAMS, ADAPTIVE.init(PARAMS), *batch, *np.ones(2, "float32")
    exported = jax.export.export(fit_step, platforms=["cpu", "cuda", "tpu"])(*arguments)
    assert "callback" not in jax.export.deserialize(exported.serialize()).mlir_module()
