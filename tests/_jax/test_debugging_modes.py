"""JAX's debugging modes flag a linear solve only where something is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxcg
from jaxcg import precond
from tests.problems import A2, assert_close, b2, x2

pytestmark = pytest.mark.slow

OPTIONS = {"on_failure": "nan", "history": "iterates"}
REDUNDANT, DEPENDENT = np.array([[1.0, 0], [2, 0]]), np.array([[1.0, 0], [2, 0], [0, 1]])

# Each gives x2 / t.
SOLVES = {
    "cg": lambda t: jaxcg.cg(t * A2, b2, **OPTIONS)[0],
    "raise": lambda t: jaxcg.cg(t * A2, b2, on_failure="raise")[0],
    "truncated": lambda t: jaxcg.truncated_cg(A2, b2, **OPTIONS)[0] / t,
    "projected": lambda t: jaxcg.projected_cg(A2, b2, REDUNDANT, REDUNDANT @ x2, **OPTIONS)[0] / t,
    "span": lambda t: jaxcg.projected_cg(t * A2, b2, span=np.eye(2), **OPTIONS)[0],
    "empty memory": lambda t: jaxcg.empty_memory(b2, 2)(x2 / t),
    "directions": lambda t: jaxcg.conjugate_directions(
        A2, b2 / t, jaxcg.conjugate_basis(A2, DEPENDENT), **OPTIONS
    )[0],
    "block_jacobi": lambda t: precond.block_jacobi(t * A2, 2)(b2),
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_healthy_solve_is_not_flagged(name):
    with jax.debug_nans(True), jax.debug_infs(True):
        assert_close(SOLVES[name](1.0), x2)
    error, x = checkify.checkify(SOLVES[name], checkify.nan_checks)(1.0)
    assert error.get() is None
    assert_close(x, x2)


@pytest.mark.parametrize("disable_jit", [False, True])
def test_the_derivative_of_a_healthy_solve_is_not_flagged(disable_jit):
    with jax.debug_nans(True), jax.debug_infs(True), jax.disable_jit(disable_jit):
        assert_close(jax.grad(lambda t: SOLVES["cg"](t).sum())(1.0), -x2.sum())


def test_a_nan_result_is_flagged():
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        jaxcg.cg(lambda v: jnp.sqrt(-jnp.ones(2) * v @ v) * v, b2)
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        jaxcg.cg(A2, b2, maxiter=1, on_failure="nan")
