"""Starts and right-hand sides that are one number repeated, which XLA has miscompiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

pytestmark = [pytest.mark.slow, pytest.mark.xla_defaults]  # The fault is in an optimisation.


@jax.jit
def first_steps(X, T, b, y, s):
    def J(v):
        return ((X @ v.reshape(20, 20)) * T).sum(1)

    def A(v):
        return (X.T @ (J(v)[:, None] * T)).ravel() / 1008 + v

    start = jnp.full(400, s)
    return jaxcg.cg(A, b, start, maxiter=1)[0], jaxcg.cgls(J, y, start, maxiter=1)[0]


def steepest_descent(A, b):
    r = b - A @ np.full(400, 1.5)
    return 1.5 + r * (r @ r) / (r @ A @ r)


def test_a_constant_start_has_its_true_residual():
    rng = np.random.default_rng(0)
    X, T = rng.normal(size=(2, 1008, 20))
    b, y = rng.normal(size=400), rng.normal(size=1008)
    J = (X[:, :, None] * T[:, None, :]).reshape(1008, 400)
    expected = steepest_descent(J.T @ J / 1008 + np.eye(400), b), steepest_descent(J.T @ J, J.T @ y)
    np.testing.assert_allclose(first_steps(X, T, b, y, 1.5), expected, atol=1e-9)
