"""`amg(A).with_values`, against the Galerkin products of SciPy and against dense solves."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxcg
from jaxcg import Status
from jaxcg.precond import amg
from tests.problems import assert_close

pyamg = pytest.importorskip("pyamg")


def bar(elements):
    """The finite-element recipe: the entries of each element, then a spring at the first node."""
    nodes = np.stack([np.arange(elements), np.arange(1, elements + 1)], axis=1)
    rows, columns = np.repeat(nodes, 2, axis=1).ravel(), np.tile(nodes, 2).ravel()

    def values(stiffness):
        return jnp.append(jnp.outer(stiffness, np.array([1.0, -1, -1, 1])).ravel(), 1.0)

    def matrix(stiffness):
        return scipy.sparse.coo_array((values(stiffness), (np.r_[rows, 0], np.r_[columns, 0])))

    return values, matrix


def stiffnesses(count):
    return 1 + np.random.default_rng(0).random(count)


def test_equals_a_hierarchy_with_the_same_prolongations():
    """Half the stored entries are zero at first, and the values do not keep the first order."""
    first, modes = pyamg.gallery.linear_elasticity((10, 10), format="csr")
    rng, full = np.random.default_rng(0), first.toarray()
    rows, columns = np.nonzero(
        np.kron(abs(full[::2, ::2]) + abs(full[1::2, 1::2]), np.ones((2, 2)))
    )
    decoupled = np.where((rows - columns) % 2, 0, full[rows, columns])
    first = scipy.sparse.csr_array((decoupled, (rows.astype("i"), columns.astype("i"))))
    hierarchy = pyamg.smoothed_aggregation_solver(first.copy(), B=modes[:, :2], max_coarse=5)
    hierarchy.levels[0].A = first
    M = amg(hierarchy)
    assert len(M.levels) == 2

    scales = 10 ** rng.random(len(full))
    hierarchy.levels[0].A = second = scipy.sparse.csr_array(scales[:, None] * full * scales)
    refreshed = jax.jit(lambda M, values: M.with_values(values))(M, second[rows, columns])
    assert jax.tree.structure(refreshed) == jax.tree.structure(M)
    v = rng.normal(size=len(full))
    assert_close(refreshed(v), amg(hierarchy)(v))


@pytest.mark.parametrize("elements", [50, pytest.param(500, marks=pytest.mark.slow)])
def test_duplicates_under_vmap_and_grad(elements):
    values, matrix = bar(elements)
    pattern, M = jaxcg.sparse(matrix(np.ones(elements))), amg(matrix(np.ones(elements)))
    load = np.eye(elements + 1)[-1]

    def compliance(stiffness, M):
        K, M = pattern.with_values(values(stiffness)), M.with_values(values(stiffness))
        u, info = jaxcg.cg(K, load, M=M, rtol=1e-9, adjoint={"definite": True})
        return load @ u, info

    lanes = np.stack([stiffnesses(elements), 1e3 * stiffnesses(elements)[::-1]])
    gradients, info = jax.jit(jax.vmap(jax.grad(compliance, has_aux=True), (0, None)))(lanes, M)
    assert info.converged.all() and (info.iterations < 15).all()
    for found, stiffness in zip(gradients, lanes, strict=True):
        assert_close(found * stiffness**2, -np.ones(elements), 1e-6)  # Springs in series.


@pytest.mark.parametrize("elements", [20, 300])
def test_bad_values(elements):
    values, matrix = bar(elements)
    M, good = amg(matrix(np.ones(elements))), values(stiffnesses(elements))
    with pytest.raises(ValueError, match="one for each stored entry"):
        M.with_values(good[1:])
    with pytest.raises(TypeError, match="complex"):
        M.with_values(1j * good)
    with pytest.raises(ValueError, match=r"diagonal entry \[0\] is -"):
        M.with_values(-good)
    zero = jax.jit(M.with_values)(-good)
    info = jaxcg.cg(lambda v: v, np.ones(elements + 1), M=zero)[1]
    assert info.status == Status.BAD_PRECONDITIONER


@pytest.mark.parametrize("elements", [20, 300])
def test_padding_is_ignored_and_pickles_refresh(elements):
    matrix = bar(elements)[1](stiffnesses(elements))
    padded = BCOO.fromdense(matrix.toarray(), nse=3 * elements + 5)
    M, v = pickle.loads(pickle.dumps(amg(padded))), np.arange(elements + 1.0)
    values = np.asarray(padded.data)
    assert_close(M.with_values(np.where(values == 0, 7, 4 * values))(v), M(v) / 4, 1e-7)


def test_rigid_modes_are_used():
    A, modes = pyamg.gallery.linear_elasticity((19, 19), format="csr")
    hierarchy = pyamg.smoothed_aggregation_solver(A, B=modes, max_coarse=200)
    M = amg(A, near_nullspace=modes.T)
    assert M.levels[0].prolongation.shape == hierarchy.levels[0].P.shape
    with pytest.raises(ValueError, match=r"shape \(k, 722\)"):
        amg(A, near_nullspace=modes)
    with pytest.raises(ValueError, match="neither a hierarchy"):
        amg(hierarchy, near_nullspace=modes.T)


def test_what_cannot_be_refreshed_says_so():
    values, matrix = bar(500)
    A = matrix(np.ones(500))
    with pytest.raises(TypeError, match="definite=False"):
        amg(A, definite=False).with_values(A.data)

    # Earlier releases listed the coarse entries row by row, and kept no pattern of a small A.
    M = amg(A)
    finest, coarse = M.levels
    by_rows = jaxcg.sparse(scipy.sparse.csr_array(coarse.matrix @ np.eye(coarse.matrix.shape[0])))
    old = dataclasses.replace(M, levels=(finest, coarse._replace(matrix=by_rows)))
    small = jaxcg.unpickle(
        "amg", {"levels": (), "coarse_inverse": np.eye(1), "size": 1, "dtype": M.dtype}
    )
    for stored, given in [(old, A.data), (small, np.ones(1))]:
        with pytest.raises(ValueError, match="Build it again"):
            stored.with_values(given)
