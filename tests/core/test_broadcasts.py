"""Starts and right-hand sides that are one number repeated, which XLA has miscompiled."""

import subprocess
import sys

import pytest

from tests.problems import ROOT

# In a process of its own, since the suite turns off the optimisations that have the fault.
PROGRAM = """
import jax, jax.numpy as jnp, numpy as np, jaxcg
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
X, T = rng.normal(size=(2, 1008, 20))
dense = (X[:, :, None] * T[:, None, :]).reshape(1008, 400)
gram, b, y = dense.T @ dense / 1008 + np.eye(400), rng.normal(size=400), rng.normal(size=1008)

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

expected = steepest_descent(gram, b), steepest_descent(dense.T @ dense, dense.T @ y)
np.testing.assert_allclose(first_steps(X, T, b, y, 1.5), expected, atol=1e-9)
"""


@pytest.mark.slow
def test_a_constant_start_has_its_true_residual():
    subprocess.run([sys.executable, "-c", PROGRAM], cwd=ROOT, check=True, timeout=300)
