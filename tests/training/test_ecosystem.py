"""`hessian_free` with optax, Flax NNX, Equinox and checkpoints."""

import json
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from tests.training.test_hessian_free import (
    PARAMS,
    X,
    Y,
    fit,
    fit_step,
    fitting,
    step,
    train,
)

pytestmark = pytest.mark.slow

LABELS = (X[:, 0] * X[:, 1] > 0).astype(int)


def squared_error(outputs):
    return jnp.mean((outputs - Y[:, None]) ** 2)


def cross_entropy(outputs):
    return optax.softmax_cross_entropy_with_integer_labels(outputs, LABELS).mean()


def test_in_a_chain_with_keywords_meant_for_others():
    chain = optax.chain(optax.zero_nans(), jaxcg.hessian_free(), optax.scale(0.5))
    params, states, _ = train(chain, PARAMS, 1, value=3.0, key="for another", **fitting())
    halfway = jax.tree.map(lambda a, b: (a + b) / 2, PARAMS, fit(1)[0])
    chex.assert_trees_all_close(params, halfway, atol=1e-4)
    assert optax.tree.get(states, "accepted")[0]


def test_flax_nnx():
    nnx = pytest.importorskip("flax.nnx")
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(2, 8, rngs=rngs), jnp.tanh, nnx.Linear(8, 2, rngs=rngs))
    optimizer = nnx.Optimizer(model, jaxcg.hessian_free(), wrt=nnx.Param)

    @nnx.jit
    def train_step(model, optimizer):
        graph, _, rest = nnx.split(model, nnx.Param, ...)
        value, grads = nnx.value_and_grad(lambda m: cross_entropy(m(X)))(model)
        optimizer.update(
            model,
            grads,
            model_fn=lambda p: nnx.merge(graph, p, rest, copy=True)(X),
            loss_fn=cross_entropy,
        )
        return value

    values = [train_step(model, optimizer) for _ in range(40)]
    assert values[-1] < 1e-2 * values[0]


def test_equinox():
    eqx = pytest.importorskip("equinox")
    model = eqx.nn.MLP(2, 2, 8, 1, jnp.tanh, key=jax.random.key(0), dtype=np.float32)
    params, rest = eqx.partition(model, eqx.is_inexact_array)

    def model_fn(params):
        return jax.vmap(eqx.combine(params, rest))(X)

    params, _, _ = train(jaxcg.hessian_free(), params, 40, model_fn=model_fn, loss_fn=squared_error)
    assert squared_error(model_fn(params)) < 1e-2 * squared_error(model_fn(model))


def through_flax(state, directory):
    serialization = pytest.importorskip("flax.serialization")
    blank = jaxcg.hessian_free().init(PARAMS)
    return serialization.from_bytes(blank, serialization.to_bytes(state))


def through_equinox(state, directory):
    eqx = pytest.importorskip("equinox")
    eqx.tree_serialise_leaves(directory / "state", state)
    return eqx.tree_deserialise_leaves(directory / "state", jaxcg.hessian_free().init(PARAMS))


def through_pickle(state, directory):
    return pickle.loads(pickle.dumps(state))


@pytest.mark.parametrize("round_trip", [through_flax, through_equinox, through_pickle])
def test_training_goes_on_unchanged_from_a_checkpoint(round_trip, tmp_path):
    params, state, _ = fit(3)
    chex.assert_trees_all_equal(fit_step(params, round_trip(state, tmp_path), X, Y, 1.0), fit(4))


# Never edit this: it stands for the checkpoints that users hold.
FORMAT_1 = """{
    "count": ["int32", 7],
    "damping": ["float32", 0.25],
    "curvature_scale": ["float32", 8.0],
    "direction": ["float32", [0.5, -0.125]],
    "cg_iterations": ["int32", 2],
    "reduction_ratio": ["float32", 0.875],
    "step_length": ["float32", 1.0],
    "accepted": ["bool", true]
}"""


def test_a_format_1_checkpoint_loads_and_means_the_same():
    stored = {name: np.array(value, dtype) for name, (dtype, value) in json.loads(FORMAT_1).items()}
    optimizer, x = jaxcg.hessian_free(), jnp.array([3.0, 4.0], "float32")
    by_position = jax.tree.unflatten(jax.tree.structure(optimizer.init(x)), stored.values())
    chex.assert_trees_all_equal(by_position, jaxcg.HessianFreeState(**stored))

    curvatures = np.float32([1, 6])
    x, state, _ = step(optimizer, x, by_position, value_fn=lambda x: curvatures @ x**2 / 2)
    np.testing.assert_allclose(x, [2, 1], rtol=1e-5)  # x lambda / (curvature + lambda), lambda = 2.
    assert state.count == 8 and state.curvature_scale == 8
    for written in (state, optimizer.init(x)):
        assert [(name, leaf.dtype) for name, leaf in written._asdict().items()] == [
            (name, leaf.dtype) for name, leaf in stored.items()
        ]


def test_pickles_name_the_public_class():
    assert b"training" not in pickle.dumps(jaxcg.hessian_free().init(jnp.ones(2)))
