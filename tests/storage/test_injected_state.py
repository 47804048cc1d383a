"""The optimiser's state under `optax.inject_hyperparams`, through `jax.export`."""

import jax
import numpy as np
import optax

import jaxcg
from tests.problems import assert_close


def test_it_passes_through_a_serialised_function():
    state = optax.inject_hyperparams(jaxcg.hessian_free)(damping=0.25).init(np.ones(2)).inner_state
    doubled = jax.jit(lambda state: state._replace(damping=2 * state.damping))
    found = jax.export.deserialize(jax.export.export(doubled)(state).serialize()).call(state)
    assert type(found) is type(state)
    assert_close((found.damping, found.injected_damping), (0.5, 0.25))
