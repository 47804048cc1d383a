"""`hessian_free` under optax's conventions and wrappers."""

import functools
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg

CURVATURES, START = np.array([1.0, 6.0]), np.array([3.0, 4.0])
SCALE = np.linalg.norm(CURVATURES**2 * START) / np.linalg.norm(CURVATURES * START)


def bowl(x):
    return CURVATURES @ x**2 / 2


def damped_step(x, damping):
    return -CURVATURES * x / (CURVATURES + damping * SCALE)


def stepper(optimizer):
    @jax.jit
    def step(x, state):
        return optimizer.update(CURVATURES * x, state, x, value_fn=bowl)

    return step


@pytest.mark.parametrize("given", ["value_fn", "model_fn loss_fn", "model_fn loss_fn value_fn"])
def test_complex_gradients_may_follow_either_convention(given):
    target = np.array([1 + 2j, -3 + 1e-12j, 5])
    functions = {
        "model_fn": lambda p: jnp.append(p["z"], p["real"]),
        "loss_fn": lambda y: jnp.sum(jnp.abs(y - target) ** 2),
    }
    functions["value_fn"] = lambda p: functions["loss_fn"](functions["model_fn"](p))
    optimizer, params = jaxcg.hessian_free(damping=0), {"z": np.zeros(2, complex), "real": 1.0}

    @jax.jit
    def step(grads):
        keywords = {name: functions[name] for name in given.split()}
        return optimizer.update(grads, optimizer.init(params), params, **keywords)[0]

    grads = jax.grad(functions["value_fn"])(params)
    wanted = {"z": target[:2], "real": 4.0}
    chex.assert_trees_all_close(wanted, step(grads), step(optax.tree.conj(grads)))


def test_keywords_reach_the_functions_that_name_them():
    def model_fn(x, gain):
        return gain * x

    def loss_fn(outputs, *, y=0.0):
        return jnp.sum((outputs - y) ** 2)

    def value_fn(x, gain, y=0.0):
        return loss_fn(model_fn(x, gain), y=y)

    optimizer, x = jaxcg.hessian_free(damping=0), np.zeros(2)
    # `x` and `outputs` name first arguments, which are not the caller's to set.
    keywords = {"gain": 2.0, "y": START, "x": None, "outputs": None, "key": "for another"}
    grads = jax.grad(value_fn)(x, 2.0, START)
    for functions in ({"value_fn": jax.jit(value_fn)}, {"model_fn": model_fn, "loss_fn": loss_fn}):
        updates, _ = optimizer.update(grads, optimizer.init(x), x, **functions, **keywords)
        np.testing.assert_allclose(updates, START / 2)


@pytest.mark.parametrize(
    "optimizer",
    [
        jaxcg.hessian_free(),
        optax.chain(optax.masked(jaxcg.hessian_free(), {"w": True}), optax.scale(1.0)),
        optax.inject_hyperparams(jaxcg.hessian_free, hyperparam_dtype=float)(),
    ],
    ids=["plain", "masked", "injected"],
)
def test_map_params_finds_the_direction(optimizer):
    state = optimizer.init({"w": START})
    mapped = optax.tree.map_params(
        optimizer, lambda x: x + 1, state, transform_non_params=lambda _: None
    )
    chex.assert_trees_all_equal(jax.tree.leaves(mapped), [jnp.ones(2)])


def test_an_injected_damping_adapts_until_it_is_changed():
    optimizer = optax.inject_hyperparams(lambda start: jaxcg.hessian_free(damping=start))(0.3)
    step, state = stepper(optimizer), optimizer.init(START)
    for setting, used in [(0.3, 0.3), (0.3, 0.2), (9.0, 9.0), (9.0, 6.0), (0.0, 0.0)]:
        state.hyperparams["start"] = jnp.array(setting, float)
        updates, state = step(START, pickle.loads(pickle.dumps(state)))
        np.testing.assert_allclose(updates, damped_step(START, used))
    assert isinstance(state.inner_state, jaxcg.HessianFreeState)
    assert b"training" not in pickle.dumps(state)


def test_an_injected_schedule_sets_the_damping():
    optimizer = optax.inject_hyperparams(jaxcg.hessian_free)(damping=lambda n: 1.0 + n, maxiter=7)
    step, state = stepper(optimizer), optimizer.init(START)
    for used in (1, 2, 3):
        updates, state = step(START, state)
        np.testing.assert_allclose(updates, damped_step(START, used))
    state.hyperparams["maxiter"] = jnp.ones_like(state.hyperparams["maxiter"])
    assert step(START[::-1], state)[1].inner_state.cg_iterations == 1


def test_only_injection_adds_to_the_state_and_a_plain_state_serves_there():
    plain = jaxcg.hessian_free(damping=jnp.array(0.5)).init(START)
    assert type(plain) is jaxcg.HessianFreeState
    optimizer = optax.inject_hyperparams(jaxcg.hessian_free)(damping=0.1)
    updates, state = stepper(optimizer)(START, optimizer.init(START)._replace(inner_state=plain))
    np.testing.assert_allclose(updates, damped_step(START, 0.5))
    assert type(state.inner_state) is jaxcg.HessianFreeState


def test_injection_with_complex_parameters():
    optimizer, z = optax.inject_hyperparams(jaxcg.hessian_free)(damping=1.0), jnp.array(2 + 4j)
    update = functools.partial(optimizer.update, value_fn=lambda z: jnp.abs(z) ** 2 / 2)
    np.testing.assert_allclose(jax.jit(update)(z, optimizer.init(z), z)[0], -z / 2)


def test_an_injected_memory_budget_must_be_static():
    optimizer = optax.inject_hyperparams(jaxcg.hessian_free)(memory_budget=0)
    with pytest.raises(TypeError, match="static_args='memory_budget'"):
        stepper(optimizer)(START, optimizer.init(START))


def test_a_partition_trains_its_own_parameters_or_says_what_it_needs():
    params, labels = {"x": START, "frozen": np.array(2.0)}, {"x": "newton", "frozen": "none"}
    optimizers = {name: jaxcg.hessian_free(damping=0) for name in ("newton", "empty")}
    optimizer = optax.partition({**optimizers, "none": optax.set_to_zero()}, labels)

    def loss(p):
        return bowl(p["x"] - p["frozen"])

    def filled(p):
        return jax.tree.map(lambda a, b: a if isinstance(b, optax.MaskedNode) else b, params, p)

    arguments = jax.grad(loss)(params), optimizer.init(params), params
    updates, _ = optimizer.update(*arguments, value_fn=lambda p: loss(filled(p)))
    chex.assert_trees_all_close(updates, {"x": 2 - START, "frozen": 0.0})
    with pytest.raises(TypeError, match="optax.masked or optax.partition"):
        optimizer.update(*arguments, value_fn=loss)


def test_accumulated_and_guarded_gradients():
    inner = optax.apply_if_finite(jaxcg.hessian_free(), 3)
    optimizer = optax.MultiSteps(inner, 2, accumulator_dtype=float)
    update = jax.jit(functools.partial(optimizer.update, value_fn=bowl))
    updates, state = update(CURVATURES * START + 1, optimizer.init(START), START)
    assert not updates.any()
    updates, _ = update(CURVATURES * START - 1, state, START)
    np.testing.assert_allclose(updates, damped_step(START, 0.1))
    updates, state = update(np.nan * START, state, START)
    assert not updates.any() and state.inner_opt_state.notfinite_count == 1


def test_a_wrapper_that_drops_keywords_is_named():
    optimizer = optax.lookahead(jaxcg.hessian_free(), 2, 0.5)
    params = optax.LookaheadParams.init_synced(START)
    with pytest.raises(TypeError, match="passes on no keywords"):
        optimizer.update(START, optimizer.init(params), params)
