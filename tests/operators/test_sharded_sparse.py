"""`jaxcg.sparse(matrix, sharding=...)` on four devices, against SciPy and dense solves."""

import copy
import math
import operator
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg
from tests.meshes import mesh_for
from tests.problems import assert_close, tridiagonal

pytestmark = pytest.mark.usefixtures("strict")
N = 24
AUTO, EXPLICIT = AxisType.Auto, AxisType.Explicit


def scattered(shape, count):
    """Unsymmetric and unsorted, with duplicates and empty rows."""
    rng = np.random.default_rng(0)
    where = tuple(rng.integers(0, n, count) for n in shape)
    return scipy.sparse.coo_array((rng.normal(size=count), where), shape)


def normal(*shape):
    return np.random.default_rng(1).normal(size=shape)


def by_rows(mode="auto"):
    return NamedSharding(mesh_for(mode), P("x"))


def run(function, *arguments, allowed=()):
    """The result and the compiled program, whose only other collectives must be `allowed`."""
    compiled = jax.jit(function).lower(*arguments).compile()
    text = compiled.as_text()
    assert set(re.findall(r" (all-[a-z-]+|reduce-scatter)\(", text)) <= set(allowed)
    return compiled(*arguments), text


def entries_sent(text):
    messages = re.findall(r"= \w+\[([\d,]+)\]\S* collective-permute\(.*?pairs=\{(.*?\})\}", text)
    return sum(math.prod(map(int, size.split(","))) * pairs.count("{") for size, pairs in messages)


def assert_split(arrays, devices=4):
    for x in jax.tree.leaves(arrays):
        assert x.sharding.shard_shape(x.shape)[0] * devices == len(x)


BAND = scipy.sparse.csr_array(tridiagonal(N))
UNSYMMETRIC = (scattered((N, N), 42) + 8 * scipy.sparse.eye_array(N)).tocoo()
SYMMETRIC = (UNSYMMETRIC + UNSYMMETRIC.T).tocoo()
PATTERNS = {
    "banded": BAND,
    "all remote": scipy.sparse.eye_array(N, k=6, format="csc"),
    "tall and complex": scattered((40, 8), 90) * (1 + 2j),
    "one long row": scipy.sparse.vstack([scattered((1, 80), 100), scattered((79, 80), 60)]).tocoo(),
    "no entries": scattered((4, 8), 0),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_products_and_values(name):
    matrix, sharding = PATTERNS[name], by_rows()
    A, other = jaxcg.sparse(matrix, sharding=sharding), matrix.copy()
    other.data = normal(len(matrix.data))
    u, V = normal(matrix.shape[0]), normal(matrix.shape[1], 2)

    def products(A, values, u, V):
        return A @ V, A.T @ u, A.T.with_values(values).T @ V[:, 0]

    found, _ = run(products, A, other.data, *jax.device_put((u, V), sharding))
    assert_close(found, (matrix @ V, matrix.T @ u, other @ V[:, 0]))
    assert_split((A, found))
    np.testing.assert_array_equal(A.values, matrix.data)


def test_only_the_entries_that_neighbours_need_are_sent():
    # On an 8 by 8 grid, three cuts separate the devices, and a line crosses each in both ways.
    grid = scipy.sparse.kronsum(BAND[:8, :8], BAND[:8, :8], format="csr")
    # Two rows of the first device read one entry of the third, and nothing goes back.
    one_way = scipy.sparse.eye_array(64, format="lil")
    one_way[:2, 40] = 1
    v = jax.device_put(normal(64), by_rows())
    for matrix, count in ((grid, 3 * 2 * 8), (one_way, 1)):
        found, text = run(operator.matmul, jaxcg.sparse(matrix, sharding=by_rows()), v)
        assert_close(found, matrix @ normal(64))
        assert entries_sent(text) == count


def test_each_device_stores_a_quarter():
    matrix = scipy.sparse.kronsum(BAND, BAND, format="csr")
    whole = sum(x.nbytes for x in jax.tree.leaves(jaxcg.sparse(matrix)))
    arrays = jax.tree.leaves(jaxcg.sparse(matrix, sharding=by_rows()))
    halo = 2 * N * 8 * (8 + 4)  # Two lines of the grid, with a segment of eight for each row.
    assert sum(x.addressable_shards[0].data.nbytes for x in arrays) < 1.1 * whole / 4 + halo


@pytest.mark.parametrize(("mode", "count"), [("auto", 40), ("explicit", 40), ("explicit", 41)])
def test_gradients_under_vmap(mode, count):
    matrix, sharding = scattered((N, N), count), by_rows(mode)
    A, V = jaxcg.sparse(matrix, sharding=sharding), normal(2, N)

    def loss(values, v, A):
        return jnp.sum((A.with_values(values) @ v) ** 2) / 2

    gradients = jax.vmap(jax.grad(loss, (0, 1)), (None, 0, None))
    placed = jax.device_put(V, sharding.update(spec=P(None, "x")))
    # Values that cannot be split are held by every device, so their gradient is summed.
    found, _ = run(gradients, A.values, placed, A, allowed=["all-reduce"] * (count % 4))
    Y = V @ matrix.T
    assert_close(found, (Y[:, matrix.row] * V[:, matrix.col], Y @ matrix))


def test_a_gradient_step_on_the_pytree_keeps_the_pattern():
    A = jaxcg.sparse(UNSYMMETRIC, sharding=by_rows())

    def stepped(A):
        gradient = jax.grad(lambda A: (A @ jnp.ones(N)).sum(), allow_int=True)(A)
        moved = jax.tree.map(lambda x, g: x + g if x.dtype == float else x, A, gradient)
        return moved @ jnp.eye(N)

    assert_close(jax.jit(stepped)(A), UNSYMMETRIC.toarray() + (UNSYMMETRIC.toarray() != 0))


@pytest.mark.parametrize(
    ("types", "spec"),
    [
        ((AUTO, AUTO), P("y", "x")),
        ((EXPLICIT, EXPLICIT), P("x", "y")),
        ((AUTO, EXPLICIT), P("x", "y")),
        ((EXPLICIT, EXPLICIT), P(("y", "x"), None)),
    ],
)
def test_meshes_with_two_axes(types, spec):
    sharding = NamedSharding(jax.make_mesh((2, 2), ("x", "y"), types), spec)
    A, V = jaxcg.sparse(UNSYMMETRIC, sharding=sharding), normal(N, 2)

    found, _ = run(operator.matmul, A, jax.device_put(V, sharding))
    assert found.sharding.is_equivalent_to(sharding, 2)
    lanes = jax.jit(jax.vmap(operator.matmul, (None, 1), 1))(A, jax.device_put(V, sharding))
    assert_close((found, lanes), (UNSYMMETRIC @ V,) * 2)


def test_jacobi_exchanges_only_a_flag():
    matrix = scattered((8, 8), 300)
    matrix.data = abs(matrix.data)
    assert (matrix.row == matrix.col).sum() > 8  # The diagonal has duplicates.
    A = jaxcg.sparse(matrix, sharding=by_rows())
    M, text = run(jaxcg.precond.jacobi, A, allowed=["all-reduce"])
    assert_close(M.inverse, 1 / matrix.diagonal())
    assert_split(M)
    assert "collective-permute" not in text
    assert re.findall(r"= \w+(\S+) all-reduce\(", text) == ["[]"]
    with pytest.raises(ValueError, match=r"diagonal entry \[0\] is -"):
        jaxcg.precond.jacobi(jaxcg.sparse(-BAND, sharding=by_rows()))


def test_an_eager_solve_splits_b():
    A, b = jaxcg.sparse(SYMMETRIC, sharding=by_rows("explicit")), normal(N)
    M = jaxcg.precond.jacobi(A)
    x, info = jaxcg.cg(A, b, M=M, rtol=1e-12)
    assert info.converged
    assert_close(SYMMETRIC @ np.asarray(x), b)
    assert_split(x)


@pytest.mark.slow
@pytest.mark.xla_defaults
def test_the_gradient_of_an_unsymmetric_solve():
    matrix = scipy.sparse.diags_array([-1.5, 4.0, -0.5], offsets=[-3, 0, 1], shape=(N, N)).tocoo()
    A, b = jaxcg.sparse(matrix, sharding=by_rows()), normal(N)

    def total(values, b, A):
        A = A.with_values(values)
        return jaxcg.bicgstab(A, b, M=jaxcg.precond.jacobi(A), rtol=1e-12)[0].sum()

    placed = jax.device_put(b, by_rows())
    found, _ = run(jax.grad(total, (0, 1)), A.values, placed, A, allowed=["all-reduce"])
    x, y = np.linalg.solve(matrix.toarray(), b), np.linalg.solve(matrix.toarray().T, np.ones(N))
    assert_close(found, (-y[matrix.row] * x[matrix.col], y))
    assert_split(found)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["auto", "explicit"])
def test_least_squares(mode):
    matrix, b = scattered((40, 8), 90), normal(40)
    A = jaxcg.sparse(matrix, sharding=by_rows(mode))
    placed = jax.device_put(b, by_rows(mode))
    x, _ = run(lambda A, b: jaxcg.cgls(A, b, rtol=1e-12)[0], A, placed, allowed=["all-reduce"])
    assert_close(x, np.linalg.lstsq(matrix.toarray(), b)[0])


def test_other_kinds_of_input():
    sharding, v = by_rows(), normal(N)
    indices = jnp.asarray(np.append(np.stack(UNSYMMETRIC.coords, 1), [[N, N]], 0))  # Padded.

    def from_traced_values(values):
        return jaxcg.sparse(BCOO((values, indices), shape=(N, N)), sharding=sharding) @ v

    assert_close(jax.jit(from_traced_values)(np.append(UNSYMMETRIC.data, 5)), UNSYMMETRIC @ v)
    A = jaxcg.sparse(jaxcg.sparse(BAND.astype(int)), sharding=sharding)
    assert_close(A @ v, BAND.astype(int) @ v)
    assert jaxcg.sparse(A) is A and jaxcg.sparse(A, sharding=sharding) is A


def test_it_is_copied_but_not_stored():
    A = jaxcg.sparse(BAND, sharding=by_rows())
    assert_close(copy.deepcopy(A) @ normal(N), BAND @ normal(N))
    with pytest.raises(TypeError, match="pack that again"):
        pickle.dumps(A)
    with pytest.raises(TypeError, match="pack that again"):
        jax.export.export(jax.jit(lambda A: A))(A).serialize()


def test_refusals():
    sharding = by_rows()
    A = jaxcg.sparse(BAND, sharding=sharding)
    with pytest.raises(ValueError, match=r"Pad it to \(24, 24\).*eye_array\(2\)"):
        jaxcg.sparse(BAND[:22, :22], sharding=sharding)
    with pytest.raises(TypeError, match="NamedSharding"):
        jaxcg.sparse(BAND, sharding=P("x"))
    mixed = NamedSharding(jax.make_mesh((2, 2), ("x", "y"), (AUTO, EXPLICIT)), P(("x", "y")))
    for wrong in (sharding.update(spec=P()), sharding.update(spec=P(None, "x")), mixed):
        with pytest.raises(ValueError, match="must split the first axis"):
            jaxcg.sparse(BAND, sharding=wrong)
    with pytest.raises(ValueError, match="transpose=True"):
        jaxcg.sparse(BAND, transpose=True, sharding=sharding)
    with pytest.raises(ValueError, match=r"values must have shape \(70,\)"):
        A.with_values(np.ones(72))
    with pytest.raises(ValueError, match="inside a shard_map"):
        jax.jit(jax.shard_map(operator.matmul, mesh=sharding.mesh, in_specs=P(), out_specs=P()))(
            A, np.ones(N)
        )
    precond = jaxcg.precond
    for build in (precond.fsai, precond.amg, lambda A: precond.block_jacobi(A, 2)):
        with pytest.raises(TypeError, match="the matrix that it was made from"):
            build(A)


def test_unsharded_objects_take_values_that_are_split_explicitly():
    pytest.importorskip("pyamg")
    matrix = scipy.sparse.coo_array(SYMMETRIC)
    padding = np.zeros(-matrix.nnz % 4, int)  # So that the devices can split the values.
    where = np.r_[matrix.row, padding], np.r_[matrix.col, padding]
    matrix, b = scipy.sparse.coo_array((np.r_[matrix.data, padding], where)), normal(N)
    values = jax.device_put(2 * matrix.data, by_rows("explicit"))
    assert_close(jaxcg.sparse(matrix).with_values(values) @ b, 2 * matrix @ b)
    assert_close(2 * matrix @ np.asarray(jaxcg.precond.amg(matrix).with_values(values) @ b), b)


def test_a_matrix_fetched_to_the_host_still_multiplies():
    A, v = jaxcg.sparse(SYMMETRIC, sharding=by_rows("explicit")), normal(N)
    assert_close(jax.jit(operator.matmul)(jax.device_get(A), v), SYMMETRIC @ v)
