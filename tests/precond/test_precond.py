"""Each preconditioner against dense algebra: symmetry, definiteness, gain and refusals."""

import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import jaxcg
from jaxcg import Status, precond
from tests.problems import (
    A2,
    assert_close,
    b2,
    needs_data,
    read_matrix,
    status_of,
    tridiagonal,
    with_spectrum,
)

KEY = jax.random.key(0)


def amg(A):
    pytest.importorskip("pyamg")
    return precond.amg(A)


def nystrom(A):
    return precond.nystrom(A, np.zeros(A.shape[0], A.dtype), rank=20, shift=0, key=KEY)


def block_jacobi(A):
    return precond.block_jacobi(A, 7)


def probed(A):
    return precond.jacobi(lambda v: jnp.asarray(A) @ v, np.zeros(len(A), A.dtype))


FROM_ENTRIES = [precond.jacobi, block_jacobi, precond.fsai, amg]
TRACEABLE = [precond.jacobi, block_jacobi, precond.fsai, probed]


def poisson(side):
    line = scipy.sparse.csr_array(tridiagonal(side))
    return scipy.sparse.kronsum(line, line, format="csr")


def as_dense(M, n, dtype=float):
    return np.asarray(jax.jit(lambda M, v: M @ v)(M, np.eye(n, dtype=dtype)))


def iterations(A, M, rtol=1e-8):
    b = A @ np.random.default_rng(0).normal(size=A.shape[0])
    x, info = jaxcg.cg(A, b, M=M, rtol=rtol)
    assert np.linalg.norm(b - A @ np.asarray(x)) <= 1.01 * rtol * np.linalg.norm(b)
    return int(info.iterations)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("build", [*FROM_ENTRIES, nystrom])
def test_is_hermitian_positive_definite_and_free_of_scale(build, dtype, strict):
    A = poisson(16)
    if dtype == np.complex128:
        phases = scipy.sparse.diags_array(np.exp(1j * np.arange(256)))
        A = scipy.sparse.csr_array(phases @ A @ phases.conj())
    A = A.astype(dtype)
    M = as_dense(build(A), 256, dtype)
    assert M.dtype == dtype
    assert_close(M, M.conj().T, 1e-5)
    assert np.linalg.eigvalsh(M)[0] > 1e-3
    assert np.linalg.cond(M @ A) < 1.1 * np.linalg.cond(A.toarray())
    for scale in (2.0**-90, 2.0**90):
        assert_close(scale * as_dense(build((scale * A).astype(dtype)), 256, dtype), M, 1e-4)


@pytest.mark.parametrize("build", FROM_ENTRIES)
def test_every_kind_of_matrix_gives_the_same(build):
    A = tridiagonal(9, 3.0)
    coo = scipy.sparse.coo_array(A)
    doubled = scipy.sparse.coo_array((np.tile(coo.data / 2, 2), np.tile(coo.coords, 2)))
    kinds = [jnp.asarray(A), A.astype(int), doubled, jaxcg.sparse(doubled)]
    kinds += [BCOO.fromdense(A, nse=30), BCSR.fromdense(A)]
    expected = as_dense(build(A), 9)
    for kind in kinds:
        assert_close(as_dense(build(kind), 9), expected)
    assert_close(jax.jit(lambda v: build(kinds[3])(v))(np.eye(9)), expected)


def test_jacobi_takes_diagonals():
    assert_close(precond.jacobi(A2)(b2), b2 / [4, 3])
    assert_close(precond.jacobi(np.array([4, 3]))(b2), b2 / [4, 3])
    found = precond.jacobi({"w": 2 * np.ones((2, 2)), "c": 4})({"w": np.float32(A2), "c": 1j})
    assert_close(found, {"w": A2 / 2, "c": 0.25j})
    assert found["w"].dtype == np.float32


def test_probes_find_a_diagonal_that_spans_many_orders():
    scales = 10 ** np.random.default_rng(0).uniform(-2, 2, 200)
    A = scales[:, None] * tridiagonal(200, 4.0) * scales
    ratios = np.asarray(probed(A)(np.diag(A)))
    assert ratios.min() > 0.5 and ratios.max() < 2


@pytest.mark.parametrize("size", [1, 3, 10, 99])
def test_block_jacobi_inverts_the_blocks(size):
    A, _ = with_spectrum(np.linspace(1, 50, 14), dtype=np.complex128)
    blocks = (np.linalg.inv(A[i : i + size, i : i + size]) for i in range(0, 14, size))
    assert_close(as_dense(precond.block_jacobi(A, size), 14), scipy.linalg.block_diag(*blocks))


def test_fsai_on_a_full_pattern_is_the_inverse():
    A, _ = with_spectrum(np.logspace(0, 3, 6), dtype=np.complex128)
    assert_close(jax.jit(lambda A: precond.fsai(A)(jnp.eye(6)))(A), np.linalg.inv(A))
    T = tridiagonal(6)
    assert_close(as_dense(precond.fsai(T, power=5), 6), np.linalg.inv(T))


def test_fsai_bounds_a_dense_row():
    A = tridiagonal(300, 4.0)
    A[-1, :-1] = A[:-1, -1] = 0.3
    A[-1, -1] = 50
    M = precond.fsai(A, power=2)
    assert M.factor.values.size < 8 * 300
    assert iterations(A, M) < iterations(A, precond.jacobi(A))


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", ["bcsstk14", "1138_bus", "mhd1280b"])
def test_fsai_halves_the_iterations_of_jacobi(name):
    A = read_matrix(name)
    assert 2 * iterations(A, precond.fsai(A)) <= iterations(A, precond.jacobi(A))


@pytest.mark.slow
def test_amg_iterations_do_not_grow_with_the_grid():
    small, large = (iterations(A, amg(A)) for A in (poisson(20), poisson(80)))
    assert large <= min(small + 2, 10)


@pytest.mark.slow
def test_amg_takes_a_hierarchy_and_matrices_that_do_not_coarsen():
    pyamg = pytest.importorskip("pyamg")
    A, modes = pyamg.gallery.linear_elasticity((16, 16))
    levels = pyamg.smoothed_aggregation_solver(A, B=modes, max_coarse=50)
    assert 2 * iterations(A, precond.amg(levels)) < iterations(A, precond.jacobi(A))
    diagonal = scipy.sparse.diags_array(np.arange(1.0, 2001)).tocsr()
    assert iterations(diagonal, precond.amg(diagonal)) == 1


def test_amg_says_what_it_needs(monkeypatch):
    pytest.importorskip("pyamg")
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(precond.amg)(A2)
    monkeypatch.setitem(sys.modules, "pyamg", None)
    with pytest.raises(ImportError, match=r"jaxcg\[amg\]"):
        precond.amg(A2)


@pytest.mark.parametrize("shift", [1e-1, 1e-3])
def test_nystrom_in_float32_beyond_the_numerical_rank(shift):
    t = np.random.default_rng(0).uniform(size=400)
    K = np.exp(-20 * (t[:, None] - t) ** 2).astype(np.float32)
    build = jax.jit(lambda K, shift: precond.nystrom(K, K[0], rank=100, shift=shift, key=KEY))
    M = as_dense(build(K, shift), 400, np.float32)
    values = np.linalg.eigvals(M @ (K + shift * np.eye(400))).real
    assert values.min() > 0 and values.max() < 3 * values.min()


def test_nystrom_on_pytrees_and_on_zero():
    weights = {"a": np.array([1e4, 0, 0]), "b": np.array([[0, 1e3], [0, 0]])}
    v = jax.tree.map(np.ones_like, weights)
    K = lambda v: jax.tree.map(jnp.multiply, weights, v)  # noqa: E731
    M = precond.nystrom(K, v, rank=4, shift=2.0, key=KEY)
    chex.assert_trees_all_close(M(v), jax.tree.map(lambda w: 1 / (w + 2), weights), atol=1e-8)
    assert_close(nystrom(np.zeros((2, 2)))(b2), b2)


@pytest.mark.slow
@pytest.mark.parametrize("build", [*TRACEABLE, nystrom])
def test_building_from_differentiated_values(build):
    def loss(t):
        return jaxcg.cg(t * A2, b2, M=build(t * jnp.asarray(A2)), rtol=1e-12)[0].sum()

    assert_close(jax.jit(jax.grad(loss))(1.0), -8 / 11)


@pytest.mark.slow
@pytest.mark.parametrize("build", [precond.fsai, amg])
def test_building_from_differentiated_sparse_values(build):
    packed = jaxcg.sparse(scipy.sparse.csr_array(A2))

    def loss(t):
        A = packed.with_values(t * packed.values)
        return jaxcg.cg(A, b2, M=build(A), rtol=1e-12)[0].sum()

    gradient = jax.grad(loss) if build is amg else jax.jit(jax.grad(loss))
    assert_close(gradient(1.0), -8 / 11)


@pytest.mark.parametrize("entry", [0.0, -2.0])
@pytest.mark.parametrize("build", [*FROM_ENTRIES, probed])
def test_a_bad_diagonal_is_named(build, entry):
    with pytest.raises(ValueError, match=rf"diagonal entry \[1\] is {entry:g}"):
        build(np.diag([1.0, entry, 3.0]))


@pytest.mark.parametrize("build", TRACEABLE)
def test_a_bad_traced_diagonal_is_a_status_of_its_lane(build):
    stack = np.stack([A2, np.diag([1.0, -50.0]), np.diag([0.0, 1.0])])
    info = jax.jit(jax.vmap(lambda A: jaxcg.cg(A2, b2, M=build(A))[1]))(stack)
    assert info.status.tolist() == [Status.CONVERGED, *[Status.BAD_PRECONDITIONER] * 2]


@pytest.mark.parametrize("coupling", [1.0, 2.0])
def test_a_positive_diagonal_does_not_hide_an_indefinite_matrix(coupling):
    A = np.array([[1.0, coupling], [coupling, 1.0]])
    with pytest.raises(ValueError, match="rows 0 to 1"):
        block_jacobi(A)
    with pytest.raises(ValueError, match=r"pivot of row \[1\]"):
        precond.fsai(A)
    solve = jax.jit(lambda A: jaxcg.cg(A2, b2, M=precond.fsai(A))[1])
    assert status_of(solve(A)) == Status.BAD_PRECONDITIONER


@pytest.mark.parametrize("build", [*FROM_ENTRIES, nystrom])
def test_wrong_shapes_are_named(build):
    with pytest.raises(ValueError, match=r"square matrix.*\(2, 3\)"):
        build(np.ones((2, 3)))
    with pytest.raises(ValueError, match=r"built for 2 unknowns.*\(3,\)"):
        jaxcg.cg(np.eye(3), np.ones(3), M=build(A2))
