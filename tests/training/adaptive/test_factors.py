"""The learned preconditioner: its view of a pytree, its probes, and what it learns."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg.core.space import Space
from jaxcg.operators.curvature import gauss_newton
from jaxcg.training.adaptive.factors import Factors, orthogonal_iteration
from jaxcg.training.blocks import Blocks
from jaxcg.training.model import stage_samples

# Stored states rely on these views. The shapes of the leaves, and the stacks that they make.
VIEWS = {
    "flax": (
        {"a": {"bias": (4,), "kernel": (3, 4)}, "norm": {"scale": (4,)}},
        [(1, 4, 4), (1, 1, 4)],
    ),
    "boxed": ({"bias": {"value": (4,)}, "kernel": {"value": (3, 4)}}, [(1, 4, 4)]),
    "equinox": ({"bias": (4, 1, 1), "weight": (4, 2, 3, 3)}, [(1, 19, 4)]),
    "convolution": ({"bias": (8,), "kernel": (3, 3, 2, 8)}, [(1, 19, 8)]),
    "attention": (
        {"out": {"bias": (6,), "kernel": (2, 3, 6)}, "q": {"bias": (2, 3), "kernel": (6, 2, 3)}},
        [(2, 7, 6)],
    ),
    "flat": ({"b1": (5,), "b2": (1,), "w1": (2, 5), "w2": (5, 1)}, [(1, 3, 5), (1, 6, 1)]),
    "no biases": ([(2, 3, 4, 5), (), (), (0, 2)], [(1, 6, 20), (2, 1, 1), (1, 1, 0)]),
}


@pytest.mark.parametrize(("shapes", "stacks"), VIEWS.values(), ids=VIEWS)
def test_the_view_of_a_pytree(shapes, stacks):
    rng = np.random.default_rng(0)
    params = jax.tree.map(lambda s: rng.normal(size=s), shapes, is_leaf=lambda s: type(s) is tuple)
    blocks = Blocks.of(params)
    assert blocks.shapes == (tuple(stacks),)
    there_and_back = jax.jit(lambda p: blocks.from_stacks(blocks.to_stacks(blocks.pack(p))))
    chex.assert_trees_all_equal(jax.jit(blocks.unpack)(there_and_back(params)), params)


@pytest.mark.parametrize("name", ["kernel", "weight"])
def test_a_bias_is_the_row_of_a_constant_input(name):
    W, b = np.arange(9.0).reshape(3, 3), -np.arange(3.0)
    params = {"bias": b, name: W.T if name == "weight" else W}
    blocks = Blocks.of(params)
    np.testing.assert_array_equal(blocks.to_stacks(blocks.pack(params))[0][0], np.vstack([W, b]))


def definite(n, dtype, condition, rank=None):
    random = np.random.default_rng(n).normal(size=(2, n, n))
    Q = np.linalg.qr(random[0] + 1j * random[1] if dtype is complex else random[0])[0]
    return Q * (np.geomspace(1, 1 / condition, n) * (np.arange(n) < (rank or n))) @ Q.conj().T


def test_bases_find_eigenvectors_and_stay_orthonormal_for_singular_matrices():
    grams = [definite(12, float, 1e4), definite(12, float, 1, rank=1), np.zeros((12, 12))]
    grams = np.float32([*grams, 1e30 * grams[0]])
    basis, gram = np.float32([np.eye(12)] * 4), grams
    for _ in range(12):
        basis, gram, _ = orthogonal_iteration(basis, gram, 1e-6)
        np.testing.assert_allclose(basis.mT @ basis, [np.eye(12)] * 4, atol=0.01)
    for found, given in zip(np.asarray(basis), grams, strict=True):
        values, atol = np.linalg.eigvalsh(given), 1e-5 * np.abs(given).max()
        np.testing.assert_allclose(np.sort(np.diag(found.T @ given @ found)), values, 1e-2, atol)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_factors_learn_a_kronecker_product_and_shrug_off_bad_probes(dtype):
    left, right = definite(8, dtype, 30), definite(10, dtype, 30)
    noise = np.random.default_rng(0).normal(size=(2, 200, 8, 10))
    probes = left @ (noise[0] + 1j * noise[1] if dtype is complex else noise[0]) @ right.T
    probes[20, 0, 0], probes[30] = np.nan, 1e30 * probes[30]
    G, blocks = np.kron(left @ left, right @ right), Blocks.of(probes[0])

    @jax.jit
    def preconditioned(probes):
        def body(factors, probe):
            return factors.update(blocks.pack(probe), blocks, Space()), None

        factors = jax.lax.scan(body, Factors.initial(blocks, 2**20), probes)[0]
        M = factors.inverse(lambda x: x, jnp.zeros(()), blocks, Space())
        return jax.vmap(lambda column: M((column,))[0])(G.T), factors.probes

    MG, count = preconditioned(probes)
    eigenvalues = np.linalg.eigvals(MG).real
    assert count == 199 and np.linalg.cond(G) > 5e5
    assert 0 < eigenvalues.max() < 30 * eigenvalues.min()


def test_dense_sides_keep_to_the_memory_budget():
    def dense_sides(budget):
        def made(params):
            return Factors.initial(Blocks.of(params), budget)

        shapes = (50_000, 64), (300, 200)
        factors = jax.eval_shape(made, [jax.ShapeDtypeStruct(s, "float32") for s in shapes])
        assert 4 * sum(x.size for x in jax.tree.leaves((factors.bases, factors.grams))) <= budget
        return [x.shape[1] for x in jax.tree.leaves(factors.bases)]

    assert [dense_sides(budget) for budget in (0, 400_000, 2**28)] == [
        [],
        [64, 200],
        [64, 200, 300],
    ]


def test_samples_measure_the_gauss_newton_matrix():
    rng = np.random.default_rng(0)
    J, weights, x, v = rng.normal(size=(7, 3)), rng.uniform(1, 5, 7), np.ones(3), rng.normal(size=3)
    G = J.T * weights @ J

    @jax.jit
    def measured(x):
        quadratic = gauss_newton(lambda x: J @ x, lambda y: weights @ y**2 / 2, x)
        samples = stage_samples(lambda x: J @ x, quadratic, x, Space())
        seeds = jnp.arange(20_000, dtype="int32")
        return samples.quadratic_form(v), jax.vmap(samples.probe, (0, None))(seeds, jnp.float64(4))

    along, probes = measured(x)
    np.testing.assert_allclose(along, v @ G @ v)
    np.testing.assert_allclose(probes.T @ probes / len(probes), G / 4, atol=0.01 * G.max())
