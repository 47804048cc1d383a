"""`nystrom` with a shift for each point."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import precond
from tests.problems import assert_close

N, KEY = 300, jax.random.key(0)
POINTS = np.linspace(0, 1, N)
K = np.exp(-50 * (POINTS[:, None] - POINTS) ** 2)
NOISE = np.random.default_rng(0).permutation(np.geomspace(1e-4, 1, N))
Y = np.sin(9 * POINTS) + np.cos(np.arange(N) ** 2)


@pytest.mark.parametrize(("unit", "zeros"), [(1.0, 0), (1e-30, 0), (1.0, 2)])
def test_a_few_iterations(unit, zeros):
    noise = unit * NOISE * (np.arange(N) % 150 >= zeros / 2)
    M = precond.nystrom(unit * K, Y, rank=40, shift=noise, key=KEY)
    A = unit * K + np.diag(noise)
    x, info = jaxcg.cg(A, Y, M=pickle.loads(pickle.dumps(M)), rtol=1e-8)
    assert info.iterations <= 4 + 3 * zeros
    assert_close(x, np.linalg.solve(A, Y), 1e-6)


def test_a_full_sketch_is_the_inverse_for_complex_columns_and_for_pytrees(strict):
    root = np.exp(1j * np.outer(np.arange(5.0), np.arange(3.0)))
    gram, shift = root @ root.conj().T, np.array([0.1, 2, 3, 1e-2, 5])
    M = precond.nystrom(gram, root, rank=5, shift=shift, key=KEY)
    assert_close(M(gram + np.diag(shift)), np.eye(5), 1e-6)

    def split(v):
        return {"a": v[:2], "b": v[2:]}

    def product(v):
        return split(gram.real @ jnp.concatenate([v["a"], v["b"]]))

    M = precond.nystrom(product, split(shift), rank=5, shift=split(shift), key=KEY)
    expected = np.linalg.solve(gram.real + np.diag(shift), np.ones(5))
    assert_close(M(split(np.ones(5))), split(expected), 1e-3)


@pytest.mark.slow
def test_the_log_determinant_and_its_gradient():
    def estimate(s):
        M = precond.nystrom(K, Y, rank=40, shift=s * NOISE, key=KEY)
        return jaxcg.logdet(lambda v: K @ v + s * NOISE * v, Y, key=KEY, M=M)

    (value, info), slope = jax.jit(jax.value_and_grad(estimate, has_aux=True))(1.0)
    A = K + np.diag(NOISE)
    assert info.converged and info.iterations <= 3
    assert value == pytest.approx(np.linalg.slogdet(A).logabsdet, abs=1e-2)
    assert slope == pytest.approx(np.diag(np.linalg.inv(A)) @ NOISE, rel=1e-2)


def test_bad_shifts_are_named():
    for shift, kind, message in (
        (NOISE[:5], ValueError, "shift must have the shape of like"),
        (NOISE - 0.5, ValueError, r"shift\[\d+\] must be finite and zero or more"),
        (1j * NOISE, TypeError, "shift must be real"),
    ):
        with pytest.raises(kind, match=message):
            precond.nystrom(K, Y, rank=4, shift=shift, key=KEY)
