"""Preconditioners, constraints and memory on four devices, and lowered for accelerators."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg
from jaxcg import precond
from tests.meshes import assert_sharded_alike, lowered_types, other_typed_modes
from tests.problems import assert_close, tridiagonal

pytestmark = pytest.mark.slow

N = 32
rng = np.random.default_rng(0)
INPUTS = 1 + 9 * rng.random(N), rng.normal(size=N), rng.normal(size=(3, N))
SPECS = P("x"), P("x"), P(None, "x")


def projected(w, b, rows, **axis):
    return jaxcg.projected_cg(lambda v: w * v, b, rows, np.ones(3), G=w**0.5, rtol=1e-12, **axis)[0]


def subspace(w, b, rows, **axis):
    return jaxcg.projected_cg(lambda v: w * v, b, span=rows.T, rtol=1e-12, **axis)[0]


def recycled(w, b, rows, **axis):
    memory = jaxcg.empty_memory(b, 4)
    return jaxcg.recycled_cg(lambda v: w * v, b, memory, restart=9, rtol=1e-12, **axis)[0]


def conjugate(w, b, rows, **axis):
    D = jaxcg.conjugate_basis(lambda v: w * v, rows, **axis)
    return jaxcg.conjugate_directions(lambda v: w * v, b, D, history=True, **axis)[0]


def matrix_free(w, b, rows, **axis):
    first = precond.jacobi(lambda v: w * v, b, **axis)
    second = precond.nystrom(lambda v: w * v, b, rank=4, shift=0, key=jax.random.key(0), **axis)
    options = {"M": first, "maxiter": 1, "adjoint": {"M": second, "maxiter": 100}}
    return jaxcg.cg(lambda v: w * v, b, rtol=1e-12, **options, **axis)[0]


SOLVERS = [projected, subspace, recycled, conjugate, matrix_free]


def with_gradient(solve):
    def loss(*inputs):
        x = solve(*inputs)
        return jnp.sum(jnp.sin(x)), x

    return jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))


@contextlib.contextmanager
def placed(mode):
    mesh = jax.make_mesh((4,), ("x",), (AxisType.Auto if mode == "auto" else AxisType.Explicit,))
    with contextlib.nullcontext() if mode == "auto" else jax.set_mesh(mesh):
        yield jax.device_put(INPUTS, tuple(NamedSharding(mesh, spec) for spec in SPECS))


COMPILED = [
    (projected, "shard_map"),
    (subspace, "explicit"),
    (recycled, "auto"),
    (conjugate, "shard_map"),
    (matrix_free, "explicit"),
]


def in_mode(solve, mode):
    if mode == "shard_map":
        return jax.shard_map(functools.partial(solve, axis_name="x"), out_specs=P("x"))
    return solve


def dense_answer(solve, w, b, rows):
    if solve is projected:
        multipliers = jnp.linalg.solve(rows / w @ rows.T, rows @ (b / w) - 1)
        return (b - multipliers @ rows) / w
    if solve in (subspace, conjugate):
        return jnp.linalg.solve(rows * w @ rows.T, rows @ b) @ rows
    return b / w


@pytest.mark.parametrize(("solve", "mode"), COMPILED)
def test_answers_and_gradients(solve, mode):
    expected = with_gradient(functools.partial(dense_answer, solve))(*INPUTS)
    with placed(mode) as inputs:
        program = with_gradient(in_mode(solve, mode)).lower(*inputs).compile()
        found = program(*inputs)
    assert_close(found, expected)
    assert_sharded_alike(found[1], inputs[1])
    assert "all-gather" not in program.as_text()


@pytest.mark.parametrize(("solve", "mode"), other_typed_modes(SOLVERS, COMPILED))
def test_the_types_of_answers_and_gradients(solve, mode):
    with placed(mode) as inputs:
        found = lowered_types(with_gradient(in_mode(solve, mode)), *inputs)
    assert_sharded_alike(found, (inputs, inputs[1]))


@pytest.mark.parametrize(
    ("name", "mode"),
    [("jacobi", "auto"), ("block_jacobi", "explicit"), ("fsai", "explicit"), ("amg", "explicit")],
)
def test_preconditioners_of_matrices_take_sharded_vectors(name, mode):
    if name == "amg":
        pytest.importorskip("pyamg")
    A = scipy.sparse.csr_array(tridiagonal(N))
    M = getattr(precond, name)(A, *[3] * (name == "block_jacobi"))
    expected = M(INPUTS[1])
    with placed(mode) as (_, b, _):
        assert_close(M(b), expected)
        x, _ = jaxcg.cg(A, b, M=M, rtol=1e-12)
    assert_close(A @ np.asarray(x), INPUTS[1])


@pytest.mark.parametrize("mode", ["explicit", "shard_map"])
def test_sparse_constraints_on_sharded_vectors(mode):
    local = mode == "shard_map"
    C = scipy.sparse.csr_array(np.ones((1, N // 4 if local else N)))

    def solve(w, b):
        axis_name = "x" if local else None
        return jaxcg.projected_cg(lambda v: w * v, b, C, np.ones(1), G=w, axis_name=axis_name)[0]

    with placed(mode) as (w, b, _):
        x = jax.jit(jax.shard_map(solve, out_specs=P("x")) if local else solve)(w, b)
    w, b, _ = INPUTS
    assert_close(x, (b - (np.sum(b / w) - 1) / np.sum(1 / w)) / w)


@pytest.mark.parametrize("solve", SOLVERS)
def test_lowers_for_accelerators_in_full_precision(solve):
    inputs = jax.tree.map(np.float32, INPUTS)
    text = jax.export.export(with_gradient(solve), platforms=["cuda", "tpu"])(*inputs).mlir_module()
    assert "callback" not in text
    assert "HIGHEST" in text
