"""`info.to_dict()`."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.problems import A2, b2


def through_json(info):
    return json.loads(json.dumps(info.to_dict()))


def test_a_linear_solve_and_a_batch():
    found = through_json(jaxcg.cg(A2, b2, maxiter=1)[1])
    assert found == {
        "converged": False,
        "status": 1,
        "iterations": 1,
        "residual_norm": pytest.approx(5**0.5 / 4),
    }
    info = jax.vmap(lambda A: jaxcg.cg(A, b2, maxiter=2, history=True)[1])(np.stack([A2, -A2]))
    found = through_json(info)
    assert found["converged"] == [True, False] and found["iterations"] == [2, 0]
    assert found["history"]["residual_norm"][1][0] == pytest.approx(5**0.5)
    assert "value" not in found["history"]


def test_nested_and_complex_fields():
    aux = {"z": jnp.array([1 + 2j]), "pair": (jnp.bfloat16(3), None), "key": jax.random.key(7)}
    zero = jnp.zeros(())
    found = through_json(jaxcg.MinimizeInfo(jnp.int32(0), jnp.int32(4), zero, zero, 9, aux))
    assert found["aux"] == {"z": {"real": [1], "imag": [2]}, "pair": [3, None], "key": [0, 7]}
    assert found["converged"] is True and found["evaluations"] == 9


def test_under_jit_it_keeps_the_arrays():
    found = jax.jit(lambda b: jaxcg.cg(A2, b)[1].to_dict())(b2)
    assert found["converged"] and found["iterations"] == 2
