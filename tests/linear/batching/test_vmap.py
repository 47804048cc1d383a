"""Batches: each lane gets what it would get alone, however the lanes are scheduled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.problems import A2, assert_close, b2, tridiagonal, x2

pytestmark = [pytest.mark.slow, pytest.mark.xla_defaults]


def systems(shape, size, hard=0.05):
    rng = np.random.default_rng(0)
    condition = np.where(rng.random(shape) < hard, 1e4, 3.0)
    Q = np.linalg.qr(rng.normal(size=(*shape, size, size))).Q
    A = (Q * condition[..., None, None] ** np.linspace(0, 1, size)) @ Q.mT
    return A, rng.normal(size=(*shape, size))


def solve(A, b, **options):
    return jaxcg.cg(A, b, rtol=1e-10, **options)


def dense(A, b):
    return np.linalg.solve(A, b[..., None])[..., 0]


def test_each_lane_has_its_own_outcome(strict):
    b = np.array([1, 1e-12, 0, np.nan])[:, None] * np.ones(100)
    x, info = jax.vmap(lambda b: solve(tridiagonal(100), b))(b)
    assert info.status.tolist() == [0, 0, 0, Status.NONFINITE]
    assert info.iterations.tolist() == [50, 50, 0, 0]
    for lane in range(3):
        assert_close(x[lane], dense(tridiagonal(100), b[lane]))
    assert np.isnan(x[3]).all()


@pytest.mark.parametrize(
    ("count", "size"), [(0, 4), (1, 4), (1201, 7), (307, 32), (23, 130), (3, 300)]
)
def test_any_batch_size(count, size, strict):
    A, b = systems((count,), size)
    x, info = jax.jit(jax.vmap(solve))(A, b)
    assert info.converged.all()
    assert_close(x, dense(A, b), 1e-7)


@pytest.mark.parametrize("hard", [0.03, 0.6])
def test_requeued_lanes_get_the_same_results(hard):
    A, b = systems((700,), 16, hard)
    b[650], A[500], A[400, 0, 0] = np.nan, -A[500], np.inf
    limits = np.where(np.arange(700) % 3, 200, 20)

    def lane(A, b, limit):
        M = jnp.diag(1 / jnp.abs(jnp.diag(A)))
        return jaxcg.cg(A, b, b, M=M, rtol=1e-6, maxiter=limit, history=True, on_failure="nan")

    x, info = jax.vmap(lane)(A, b, limits)
    plain_x, plain = jax.vmap(lane, axis_name="not grouped")(A, b, limits)
    np.testing.assert_array_equal(info.status, plain.status)
    assert set(info.status.tolist()) == {0, 1, 3, 5}
    # Rounding moves the count of a hard lane by a few.
    np.testing.assert_allclose(info.iterations, plain.iterations, rtol=0.25, atol=1)
    np.testing.assert_allclose(x, plain_x, atol=1e-4)
    np.testing.assert_array_equal(np.isnan(x).any(axis=1), ~info.converged)
    recorded = np.isfinite(info.history.residual_norm).sum(axis=1)
    np.testing.assert_array_equal(recorded[info.converged], info.iterations[info.converged] + 1)


def test_nested_and_partial_batches():
    A, b = systems((90, 5), 12)
    twice = jax.vmap(jax.vmap(solve))(A, b)[0]
    assert_close(twice, dense(A, b), 1e-7)
    many_right_sides = jax.vmap(jax.vmap(solve, (None, 0)))(A[:, 0], b)[0]
    assert_close(many_right_sides, dense(A[:, :1], b), 1e-7)
    crossed = jax.vmap(jax.vmap(solve, (2, None)), (None, 0))(A[:, 0].transpose(1, 2, 0), b[0])[0]
    assert_close(crossed, dense(A[None, :, 0], b[0][:, None]), 1e-7)


def test_gradients_of_a_grouped_batch():
    A, b = systems((300,), 20)

    def gradients(solver):
        return jax.grad(lambda A, b: jnp.sin(jax.vmap(solver, (0, None))(A, b)).sum(), (0, 1))(
            A, b[0]
        )

    assert_close(gradients(lambda A, b: solve(A, b)[0]), gradients(jnp.linalg.solve), 1e-7)


def test_only_lanes_with_their_own_matrices_are_grouped():
    A, b = systems((512,), 32)

    def loops(in_axes, *arguments):
        return (
            jax.jit(jax.vmap(solve, in_axes)).lower(*arguments).as_text().count("stablehlo.while")
        )

    assert loops(0, A, b) > loops((None, 0), A[0], b) == 2  # The recurrence and its restarts.


def test_the_callback_is_called_only_for_running_lanes():
    seen = []
    jax.vmap(lambda k: jaxcg.cg(A2, b2, maxiter=k, callback=seen.append))(jnp.array([1, 0, 5]))
    jax.effects_barrier()
    assert [(p.lane, p.iteration) for p in seen] == [((0,), 1), ((2,), 1), ((2,), 2)]


def test_raising_in_a_batch():
    run = jax.jit(jax.vmap(lambda k: jaxcg.cg(A2, b2, maxiter=k, on_failure="raise")[0]))
    assert_close(run(jnp.array([2, 3])), [x2, x2])
    with pytest.raises(Exception, match="MAX_ITERATIONS"):
        run(jnp.array([2, 1])).block_until_ready()


def test_a_named_axis_can_split_the_vector():
    A, b = systems((), 12, hard=0)

    def part(rows, b):
        return solve(lambda v: rows @ jax.lax.all_gather(v, "i", tiled=True), b, axis_name="i")[0]

    def total(b):
        return jax.vmap(part, axis_name="i")(A.reshape(3, 4, 12), b.reshape(3, 4)).sum()

    assert_close(jax.value_and_grad(total)(b), (dense(A, b).sum(), dense(A, np.ones(12))))
