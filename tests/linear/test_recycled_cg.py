"""`recycled_cg`, its memory, and explicit conjugate directions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from jaxcg import Status
from tests.problems import A2, assert_close, b2, g2, status_of, with_spectrum, x2

N = 300
BULK = np.linspace(1, 4, N - 20)
SIDES = np.random.default_rng(1).normal(size=(6, N))


@jax.jit
def sequence(matrices, sides):
    def one(memory, inputs):
        x, info = jaxcg.recycled_cg(*inputs, memory, rtol=1e-8)
        return info.memory, (x, info.status, info.iterations, jaxcg.cg(*inputs, rtol=1e-8)[1])

    return lax.scan(one, jaxcg.empty_memory(sides[0], 40), (matrices, sides))


@pytest.mark.parametrize("drift", [0, 1e-3])
@pytest.mark.parametrize(
    "outliers",
    [
        np.logspace(2, 4, 20),
        np.logspace(-4, -2, 20),
        np.r_[np.logspace(-3, -2, 10), np.logspace(2, 3, 10)],
    ],
)
def test_later_solves_take_half_the_iterations(outliers, drift):
    A, _ = with_spectrum(np.r_[outliers, BULK])
    scalings = 1 + drift * np.arange(6)[:, None] * np.cos(np.arange(N))
    matrices = scalings[:, :, None] * A * scalings[:, None, :]
    memory, (x, status, counts, plain) = sequence(matrices, SIDES)
    assert not status.any()
    assert_close(np.einsum("kij,kj->ki", matrices, x), SIDES, 1e-7)
    assert (2 * counts[2:] <= plain.iterations[2:]).all()
    D = np.asarray(memory.directions)
    assert_close(D @ matrices[-1] @ D.T, np.eye(40), 1e-6)
    assert_close(jax.vmap(memory)(D @ matrices[-1]), D, 1e-6)


def test_memory_survives_other_matrices_scales_and_bad_input():
    A, _ = with_spectrum(np.r_[np.logspace(2, 4, 20), BULK])
    other, _ = with_spectrum(np.linspace(1, 9, N), seed=5)
    matrices = np.stack([A, A, np.nan * A, 1e-100 * A, 1e100 * A, other])
    _, (x, status, counts, plain) = sequence(matrices, SIDES)
    assert status.tolist() == [0, 0, Status.NONFINITE, 0, 0, 0]
    assert max(counts[3:5]) <= counts[1] + 1 and counts[5] <= plain.iterations[5] + 5
    assert_close(other @ x[5], SIDES[5], 1e-7)


def test_directions_after_a_restart_are_conjugate_to_those_before():
    A, b = with_spectrum(np.linspace(1, 100, 30))
    memory = jaxcg.empty_memory(b, 12)
    _, info = jaxcg.recycled_cg(A, b, memory, restart=4, maxiter=12, history="iterates")
    assert status_of(info) == Status.MAX_ITERATIONS
    assert not info.history.beta[1::4].any() and info.history.beta[2::4].all()
    steps = np.diff(info.history.x, axis=0)
    steps /= np.sqrt(np.einsum("ki,ij,kj->k", steps, A, steps))[:, None]
    assert_close(steps @ A @ steps.T, np.eye(12))
    assert_close(jax.vmap(info.memory)(steps @ A), steps)


def test_restarts_do_not_hide_stagnation(strict):
    A, b = with_spectrum(np.logspace(0, 3, 60), dtype=np.float32)
    x, info = jaxcg.recycled_cg(A, b, jaxcg.empty_memory(b, 8), restart=3, rtol=0, maxiter=10**5)
    assert status_of(info) == Status.STAGNATED and info.iterations < 10**4
    assert_close(x, np.linalg.solve(A, b), 1e-3)


def test_complex_pytrees_on_top_of_a_preconditioner(strict):
    A, b = with_spectrum(np.logspace(0, 2, 10), dtype=np.complex128)

    @jax.jit
    def solve(b, memory):
        def product(v):
            return jnp.split(1e200 * A @ jnp.concatenate(v), [3])

        M = jaxcg.precond.jacobi(np.split(1e-200 * np.diag(A), [3]))
        return jaxcg.recycled_cg(product, jnp.split(b, [3]), memory, M=M, rtol=1e-9)

    _, info = solve(b, jaxcg.empty_memory(np.split(b, [3]), 16))
    x, info = solve(1j * b[::-1], info.memory)
    assert info.iterations <= 2
    assert_close(1e200 * np.concatenate(x), np.linalg.solve(A, 1j * b[::-1]), 1e-8)


def test_the_memory_in_a_scan_has_no_derivative():
    def loss(t, b, memory):
        def one(memory, scale):
            x, info = jaxcg.recycled_cg(scale * t * A2, b, memory, rtol=1e-12)
            return info.memory, x.sum()

        memory, sums = lax.scan(one, memory, jnp.array([1.0, 2.0]))
        return sums.sum() + memory.directions.sum()

    dt, db, dmemory = jax.jit(jax.grad(loss, (0, 1, 2)))(1.0, b2, jaxcg.empty_memory(b2, 1))
    assert_close((dt, db), (-1.5 * 8 / 11, 1.5 * g2))
    assert not np.any(dmemory)


def test_each_lane_has_the_result_it_would_have_alone():
    A, b = with_spectrum(np.logspace(0, 2, 30))
    sides = np.stack([b, np.nan * b, 0 * b, b])

    def solve(b, rtol):
        x, info = jaxcg.recycled_cg(A, b, jaxcg.empty_memory(b, 4), rtol=rtol)
        return x, info.memory(b), info.iterations

    *batch, counts = jax.vmap(solve)(sides, np.array([1e-1, 1e-9, 1e-9, 1e-9]))
    *alone, count = solve(b, 1e-1)
    assert counts[:3].tolist() == [count, 0, 0]
    assert_close([x[0] for x in batch], alone, 1e-6)
    assert_close(batch[0][3], np.linalg.solve(A, b), 1e-7)


def test_a_checkpoint_of_format_1_opens():
    saved = {
        "directions": [[0.5, 0.0], [0.0, 0.0], [-0.15075567228888181, 0.6030226891555273]],
        "products": [[2.0, 0.5], [0.0, 0.0], [0.0, 1.6583123951777]],
    }
    memory = jaxcg.Memory(**{name: np.array(rows) for name, rows in saved.items()})
    assert memory._fields == ("directions", "products")
    assert pickle.loads(b"cjaxcg.linear.memory\nMemory\n.") is jaxcg.Memory
    x, info = jaxcg.recycled_cg(A2, b2, memory, rtol=1e-12)
    assert info.iterations == 1
    assert_close(x, x2)


@pytest.mark.parametrize(
    ("memory", "message"),
    [
        (None, "must come from"),
        (jaxcg.Memory(np.zeros((4, 3)), np.zeros((4, 3))), r"shape of b, \(2,\)"),
        (jaxcg.Memory(np.zeros((4, 2)), np.zeros((3, 2))), "memory.products"),
        (jaxcg.Memory(*np.zeros((2, 4, 2), complex)), "holds complex128"),
    ],
)
def test_a_wrong_memory_is_named(memory, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.recycled_cg(A2, b2, memory)
