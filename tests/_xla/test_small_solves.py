"""Small solves on a CPU: as one kernel, and in a batch with the lanes last."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding

import jaxcg
from jaxcg import Status
from jaxcg._jax.loops import any_lane
from jaxcg._jax.staging import stage
from jaxcg._xla import backend
from jaxcg._xla.lanes_last import run_lanes_last
from jaxcg._xla.padded_rows import with_padded_rows
from tests.linear.batching.test_vmap import dense, solve, systems
from tests.problems import A2, assert_close, b2, x2

pytestmark = pytest.mark.xla_defaults


def test_the_lanes_last_change_no_result(strict):
    def lane(J, v, shared):
        halved = lax.while_loop(lambda x: x.max() > 1, lambda x: x / 2, jnp.abs(v))
        turned = lax.cond(any_lane(v[0] > 0), jnp.negative, jnp.square, v)
        return turned, J @ v, (J @ v) @ J, v @ (shared * v), halved, J.sum(0), shared + 1

    rng = np.random.default_rng(0)
    J, v, shared = rng.normal(size=(5, 4, 3)), 9 * rng.normal(size=(5, 3)), np.arange(3.0)
    program = jax.make_jaxpr(lane)(J[0], v[0], shared)
    found = jax.jit(lambda *x: run_lanes_last(program, x, 5))(J.transpose(1, 2, 0), v.T, shared)
    halvings = np.ceil(np.log2(np.abs(v).max(axis=1, keepdims=True)))
    expected = [
        -v.T,
        np.einsum("lij,lj->il", J, v),
        np.einsum("lij,lj,lik->kl", J, v, J),
        v**2 @ shared,
        (np.abs(v) / 2**halvings).T,
        J.sum(1).T,
        np.tile(shared + 1, (5, 1)).T,
    ]
    assert_close(found, expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_padded_rows_change_no_product(dtype, strict):
    rng = np.random.default_rng(0)
    J, K, v = (rng.normal(size=shape).astype(dtype) for shape in ((39, 35), (35, 35), 35))
    A = stage(lambda v: {"u": lax.dot(J, v["u"]) @ J + lax.dot(K, lax.dot(K, v["u"]))}, {"u": v})
    padded = with_padded_rows(A, {"u": v})
    assert (39, 48 if dtype == np.float32 else 40) in [x.shape for x in padded.constants]
    assert_close(padded({"u": v})["u"], J @ v @ J + K @ K @ v, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [5, 22, 35], ids=["in order", "queued", "in turn"])
def test_a_bad_lane_harms_no_other(size, strict):
    A, b = systems((301,), size)
    scale, limits = 10.0 ** np.linspace(-200, 200, 301), np.full(301, 1000)
    expected, b = dense(A, b), scale[:, None] * b
    b[3, 1], A[100, 0, 0], A[299], limits[300] = np.nan, np.inf, -A[299], 1

    def lane(A, b, scale, limit):
        return solve(lambda v: scale * (A @ v), b, maxiter=limit)

    x, info = jax.jit(jax.vmap(lane))(A, b, scale, limits)
    statuses = np.zeros(301, int)
    statuses[[3, 100]] = Status.NONFINITE
    statuses[299:] = Status.NONPOSITIVE_CURVATURE, Status.MAX_ITERATIONS
    np.testing.assert_array_equal(info.status, statuses)
    np.testing.assert_array_equal(np.isnan(x).any(axis=1), statuses == Status.NONFINITE)
    assert_close(x[statuses == 0], expected[statuses == 0], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("size", [5, 35], ids=["lanes last", "in turn"])
def test_only_some_lanes_of_a_derivative_need_the_fallback(size, strict):
    A, b = systems((45,), size, hard=0)
    A[3], A[44] = -A[3], A[44] + 2 * np.triu(np.ones((size, size)), 1) / size**0.5
    A[7, 0, 0] = np.nan

    def transposed(A, cotangent):
        return jax.vjp(lambda b: solve(A, b)[0], jnp.zeros(size))[1](cotangent)[0]

    lowered = jax.jit(jax.vmap(transposed)).lower(A, b)
    if backend.USES_KERNEL_ATTRIBUTE:
        assert "xla_cpu_small_call" in lowered.as_text()
    found, finite = np.asarray(lowered.compile()(A, b)), np.arange(45) != 7
    assert np.isnan(found[7]).all()
    assert_close(found[finite], dense(A.mT[finite], b[finite]), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "mapped"), [(6, False), (22, True)])
def test_short_vectors_on_a_mesh(size, mapped):
    A, b = systems((1024,), size)
    mesh = jax.make_mesh((2,), ("lanes",), (AxisType.Explicit,))
    run = jax.vmap(lambda A, b: solve(A, b)[0])
    if mapped:
        run = jax.shard_map(run, mesh=mesh, in_specs=jax.P("lanes"), out_specs=jax.P("lanes"))
    placed = jax.device_put((A, b), NamedSharding(mesh, jax.P("lanes")))
    assert_close(np.asarray(jax.jit(run)(*placed)), dense(A, b), 1e-7)


@pytest.mark.slow
def test_an_explicit_mesh_of_one_device():
    mesh = jax.make_mesh((1,), ("x",), (AxisType.Explicit,))
    A, b = systems((301,), 22)
    rows = NamedSharding(mesh, jax.P("x"))
    x, _ = jax.jit(jax.vmap(solve))(*jax.device_put((A, b), rows))
    assert_close(np.asarray(x), dense(A, b), 1e-7)
    assert_close(np.asarray(jax.jit(solve)(jax.device_put(A2, rows), b2)[0]), x2)


def test_short_leaves_that_are_joined_into_a_long_vector():
    lanes = NamedSharding(jax.make_mesh((2,), ("x",), (AxisType.Auto,)), jax.P("x"))
    b = jax.device_put([np.full((4, 1024), k + 1.0) for k in range(4)], lanes)
    x, _ = jax.vmap(lambda b: solve(lambda v: [2 * leaf for leaf in v], b))(b)
    assert_close(x, [leaf / 2 for leaf in b])


def test_what_needs_a_library_is_not_joined():
    def scattered(v):
        return (A2 @ v).at[np.array([1, 0])].add(v[::-1])

    assert_close(solve(scattered, b2)[0], np.linalg.solve(A2 + np.eye(2), b2))
    long = np.linspace(1, 2, 4096)
    assert_close(solve(lambda v: long * v, long)[0], np.ones(4096), 1e-8)


def test_an_exported_solve_leaves_the_kernels_to_xla():
    solver = jax.jit(lambda A, b: jaxcg.cg(A, b)[0])
    exported = jax.export.export(solver, platforms=["cpu", "cuda", "tpu"])(A2, b2)
    assert "xla_cpu_small_call" not in exported.mlir_module()
    assert_close(exported.call(A2, b2), x2)
