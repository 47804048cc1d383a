"""Preconditioners with `definite=False`, for `bicgstab`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxcg
from jaxcg import Status, precond
from tests.problems import assert_close, free_laplacian, status_of


def flow(side, before=-2.0, after=-0.5):
    entries = [before, -before - after, after]
    line = scipy.sparse.diags_array(entries, offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line, format="csr")


def amg(A, **options):
    pytest.importorskip("pyamg")
    return precond.amg(A, **options)


def block_jacobi(A, **options):
    return precond.block_jacobi(A, 3, **options)


def probed(A, **options):
    return precond.jacobi(lambda v: A @ v, A[0], **options)


TRACEABLE = [precond.jacobi, block_jacobi, probed]


@pytest.mark.parametrize("build", TRACEABLE)
def test_a_negative_matrix_under_jit(build):
    A, b = -flow(4).toarray(), np.ones(16)

    @jax.jit
    def solve(A):
        both = (build(A, definite=definite) for definite in (True, False))
        return [jaxcg.bicgstab(A, b, M=M, rtol=1e-10) for M in both]

    (start, refused), (x, info) = solve(A)
    assert status_of(refused) == Status.BAD_PRECONDITIONER and not start.any()
    assert info.converged
    assert_close(x, np.linalg.solve(A, b), 1e-8)
    with pytest.raises(ValueError, match="definite=False"):
        build(A)


def test_blocks_are_inverted_as_they_are(strict):
    A = np.array([[2.0, 1], [-1, 2]])
    assert_close(precond.block_jacobi(A, 2, definite=False)(np.ones(2)), [0.2, 0.6])
    assert_close(precond.block_jacobi(A, 2)(np.ones(2)), [0.5, 0.5])

    rng = np.random.default_rng(0)
    A = (rng.normal(size=(8, 8)) + 1j * rng.normal(size=(8, 8))) * (1 - np.diag(np.arange(8) < 2))
    inverse = np.linalg.inv(scipy.linalg.block_diag(A[:3, :3], A[3:6, 3:6], A[6:, 6:]))
    rows, columns = 10.0 ** rng.integers(-12, 12, (2, 8))
    M = block_jacobi(scipy.sparse.csr_array(rows[:, None] * A * columns), definite=False)
    assert_close(columns[:, None] * np.asarray(M(np.diag(rows))), inverse, 1e-6)


def test_a_diagonal_of_any_phase(strict):
    diagonal = np.array([2j, -4e-9, 1e9 + 1e9j])
    for M in (
        precond.jacobi(diagonal, definite=False),
        precond.jacobi(np.diag(diagonal) + np.eye(3, k=1), definite=False),
        precond.jacobi(scipy.sparse.diags_array(diagonal), definite=False),
        precond.jacobi(lambda v: diagonal * v, diagonal, definite=False),
    ):
        np.testing.assert_allclose(M(np.ones(3)), 1 / diagonal, rtol=1e-6)


def test_a_singular_block_is_named_or_is_a_status():
    A = scipy.linalg.block_diag(np.eye(3), np.arange(1, 10).reshape(3, 3) / 10)
    with pytest.raises(ValueError, match="rows 3 to 5"):
        block_jacobi(A, definite=False)

    @jax.jit
    def statuses(A):
        zero = precond.jacobi(A[0], definite=False)
        both = zero, block_jacobi(A, definite=False)
        return [jaxcg.bicgstab(jnp.eye(6), jnp.ones(6), M=M)[1].status for M in both]

    assert statuses(A) == [Status.BAD_PRECONDITIONER] * 2
    with pytest.raises(ValueError, match="definite must be one of"):
        precond.jacobi(A, definite="no")


@pytest.mark.parametrize("build", [precond.jacobi, probed, block_jacobi, precond.fsai, amg])
def test_the_advice_on_an_obstacle_works(build):
    fluid = np.arange(16) % 5 != 1
    A, b = fluid[:, None] * (free_laplacian(4).toarray() + np.eye(16)) * fluid, 1.0 * fluid
    with pytest.raises(ValueError, match="obstacle.*copy of A with ones on the diagonal"):
        build(A)
    x, info = jaxcg.cg(A, b, M=build(A + np.diag(~fluid)), rtol=1e-10)
    assert info.converged
    assert_close(x, np.linalg.pinv(A) @ b, 1e-8)


SIGNS = scipy.sparse.diags_array(np.where(np.arange(32**2) % 3, -1.0, 1.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("A", "most"),
    [
        (flow(64), 6),
        (SIGNS @ flow(32, -21.0, -1.0), 8),
        (-1e-20 * flow(32, -1.0, -1.0), 6),
        (1j * flow(32) - 0.1 * scipy.sparse.eye_array(32**2), 10),
    ],
    ids=["upwind", "mixed signs", "negative Laplacian", "complex"],
)
def test_multigrid_takes_few_iterations(A, most):
    b = np.ones(A.shape[0])
    M = pickle.loads(pickle.dumps(amg(A, definite=False)))
    x, info = jaxcg.bicgstab(A, b, M=M)
    assert info.iterations <= most
    assert np.linalg.norm(b - A @ x) <= 1e-5 * np.linalg.norm(b)


def test_multigrid_inverts_a_small_matrix_and_can_be_exported():
    A = SIGNS.toarray()[:16, :16] @ flow(4).toarray()
    M = amg(A, definite=False)
    stored = jax.export.export(jax.jit(lambda M, v: M(v)))(M, A).serialize()
    assert_close(jax.export.deserialize(stored).call(M, A), np.eye(16))


@pytest.mark.slow
def test_multigrid_from_a_hierarchy_serves_the_gradient():
    A = flow(10)
    hierarchy = pytest.importorskip("pyamg").air_solver(A, max_levels=2)
    M = amg(hierarchy, definite=False)

    def total(b):
        return jaxcg.bicgstab(A, b, M=M, rtol=1e-9, maxiter=10, on_failure="nan")[0].sum()

    b = np.ones(100)
    assert_close(jax.grad(total)(b), np.linalg.solve(A.toarray().T, b), 1e-7)


@pytest.mark.parametrize("phase", [-1, pytest.param(1 + 1j, marks=pytest.mark.slow)])
def test_the_transpose_of_multigrid_is_a_cycle_too(phase):
    M = amg(phase * flow(24), definite=False)
    u, v = phase * np.random.default_rng(0).normal(size=(2, 24**2))

    def transpose(M, u):
        return jax.linear_transpose(M, u)(u)[0]

    assert M.levels
    assert_close(jax.jit(transpose)(M, u) @ v, u @ M(v))
    # Not a scatter for each slot, which is slow to compile.
    scatters = jax.jit(transpose).lower(M, u).compile().as_text().count(" scatter(")
    assert scatters <= 6 * len(M.levels)


def test_multigrid_can_be_transposed_inside_shard_map():
    M, u = amg(flow(20), definite=False), np.ones(400)
    mesh, split = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,)), jax.P("i")

    @jax.shard_map(mesh=mesh, in_specs=split, out_specs=split)
    def transpose(u):
        return jax.vjp(M, u)[1](u)[0]

    # Lowered only, since the types are what can go wrong.
    assert jax.jit(transpose).lower(u).out_info.shape == u.shape
