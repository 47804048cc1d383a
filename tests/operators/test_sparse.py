"""`jaxcg.sparse` and sparse operators, against SciPy and dense products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import jaxcg
from jaxcg.operators.sparse import entries
from tests.problems import A2, assert_close, b2, tridiagonal, x2

pytestmark = pytest.mark.usefixtures("strict")


def scattered(shape, count, seed=0):
    """Unsorted, with duplicates and empty rows."""
    rng = np.random.default_rng(seed)
    where = tuple(rng.integers(0, max(n, 1), count) for n in shape)
    return scipy.sparse.coo_array((rng.normal(size=count), where), shape)


def arrow(n):
    matrix = scipy.sparse.lil_array((n, n))
    matrix[0, :] = matrix[:, 0] = 1
    matrix.setdiag(2 * n)
    return matrix.tocsr()


PATTERNS = {
    "banded": scipy.sparse.csc_array(tridiagonal(30)),
    "wide band": scipy.sparse.diags_array([1.0, 2.0], offsets=[1, 9], shape=(20, 31)).tocsr(),
    "tall band": scipy.sparse.diags_array([1.0, 2.0], offsets=[-3, -1], shape=(31, 28)).tocsr(),
    "few": scattered((50, 40), 12),
    "many": scattered((9, 70), 900),
    "complex": scattered((20, 20), 90) * (1 + 2j),
    "dense row": arrow(100),
    "no entries": scattered((4, 3), 0),
    "no rows": scattered((0, 3), 0),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_products_and_values(name):
    matrix, rng = PATTERNS[name], np.random.default_rng(1)
    packed, v = jaxcg.sparse(matrix), rng.normal(size=(matrix.shape[1], 3))
    assert_close(packed @ v, matrix @ v)
    np.testing.assert_array_equal(packed.values, matrix.data)
    other = matrix.copy()
    other.data = rng.normal(size=matrix.data.shape)
    product = jax.jit(lambda A, values: A.with_values(values) @ v[:, 0])
    assert_close(product(packed, other.data), other @ v[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["wide band", "tall band", "many", "complex", "dense row", "no entries"]
)
def test_the_transpose(name):
    matrix, rng = PATTERNS[name], np.random.default_rng(1)
    u, v = rng.normal(size=matrix.shape[0]), rng.normal(size=matrix.shape[1])
    other = matrix.copy()
    other.data = rng.normal(size=matrix.data.shape)

    def uses(A):
        changed = A.T.with_values(other.data)
        rebuilt = entries(A.T)
        return A.T @ u, A.T.T @ v, A.T.values, changed @ u, changed.T @ v, rebuilt[:2]

    coo = matrix.tocoo()
    expected = matrix.T @ u, matrix @ v, matrix.data, other.T @ u, other @ v, (coo.col, coo.row)
    plain, paired = jaxcg.sparse(matrix), jaxcg.sparse(matrix, transpose=True)
    assert plain.T.shape == matrix.shape[::-1]
    assert_close(plain.T @ u, expected[0])
    found = jax.jit(lambda A, B: (uses(A), uses(B), uses(plain)))(plain, paired)
    assert_close(found, (expected,) * 3)


def test_long_rows_are_taken_in_passes_on_a_cpu_alone():
    matrix, rng = scattered((4000, 300), 80_000), np.random.default_rng(1)
    packed, u, v = jaxcg.sparse(matrix), rng.normal(size=4000), rng.normal(size=(300, 2))

    def uses(A):
        product, pull_back = jax.vjp(lambda x, v: A.with_values(x) @ v, A.values, v[:, 0])
        return product, pull_back(u), A @ v

    gradients = u[matrix.row] * v[matrix.col, 0], matrix.T @ u
    assert_close(jax.jit(uses)(packed), (matrix @ v[:, 0], gradients, matrix @ v))
    traced = jax.jit(lambda A: A @ v[:, 0]).trace(packed)
    for platform in ("cpu", "cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert ("stablehlo.while" in text) == (platform == "cpu")


def test_a_stored_transpose_stays_packed_under_jit():
    order = np.random.default_rng(0).permutation(200)
    matrix = scipy.sparse.eye_array(200, format="csr")[order]

    def scatters(A):
        transposed = jax.jit(lambda A: A.T)(A)
        return "Scattered" in repr(transposed)

    assert scatters(jaxcg.sparse(matrix)) and not scatters(jaxcg.sparse(matrix, transpose=True))


def test_memory_follows_the_nonzeros():
    matrix = arrow(3000)
    assert sum(x.nbytes for x in jax.tree.leaves(jaxcg.sparse(matrix))) < 30 * matrix.nnz
    b = np.ones(3000)
    assert_close(matrix @ np.asarray(jaxcg.cg(matrix, b, rtol=1e-12)[0]), b)


def test_untidy_scipy_input_is_left_alone():
    data, indices = np.array([1, 3, 1, 3, 1]), np.array([1, 0, 0, 1, 0])
    matrix = scipy.sparse.csr_matrix((data.copy(), indices.copy(), [0, 3, 5]), (2, 2))
    assert_close(jaxcg.cg(matrix, b2)[0], x2)
    np.testing.assert_array_equal([matrix.data, matrix.indices], [data, indices])


@pytest.mark.parametrize("kind", [BCOO, BCSR])
def test_padded_and_traced_jax_matrices(kind):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        matrix = kind.fromdense(jnp.asarray(A2), nse=7)
    assert_close(jaxcg.cg(matrix, b2)[0], x2)
    assert_close(jax.jit(lambda A: jaxcg.cg(A, b2)[0])(matrix), x2)
    with pytest.raises(ValueError, match="concrete indices"):
        jax.jit(jaxcg.sparse)(matrix)


ROWS, COLUMNS = jnp.array([0, 0, 1, 1]), jnp.array([0, 1, 0, 1])
BUILDERS = {
    "BCOO": lambda values: BCOO((values, jnp.stack([ROWS, COLUMNS], 1)), shape=(2, 2)),
    "BCSR": lambda values: BCSR((values, COLUMNS, jnp.array([0, 2, 4])), shape=(2, 2)),
    "packed": jaxcg.sparse(scipy.sparse.csr_array(A2)).with_values,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "transform"), [("BCOO", jax.jit), ("BCSR", lambda f: f), ("packed", jax.jit)]
)
def test_gradient_in_the_stored_values(kind, transform):
    gradient = jax.grad(lambda values: jaxcg.cg(BUILDERS[kind](values), b2)[0].sum())
    expected = -np.array([2, 14, 3, 21]) / 121
    assert_close(transform(gradient)(A2.ravel()), expected)
    batch = np.stack([A2.ravel(), 2 * A2.ravel()])
    assert_close(transform(jax.vmap(gradient))(batch), [expected, expected / 4])


def test_a_gradient_step_on_the_pytree_keeps_the_pattern():
    matrix = PATTERNS["banded"]
    packed = jaxcg.sparse(arrow(30))
    gradient = jax.grad(lambda A: (A @ jnp.ones(30)).sum(), allow_int=True)(packed)
    moved = jax.tree.map(lambda x, g: x + g if x.dtype == float else x, packed, gradient)
    assert_close(moved @ matrix.toarray(), (arrow(30) + (arrow(30) != 0)) @ matrix.toarray())


def test_the_padding_has_no_second_derivative_under_scan():
    matrix = scipy.sparse.csr_array(np.array([[1.0, 2, 0], [1, 3, 4], [0, 0, 5]]))
    packed = jaxcg.sparse(matrix)
    blocks, structure = jax.tree.flatten(packed)

    def loss(blocks):
        return jnp.sum((structure.unflatten([*blocks, jax.tree.leaves(packed)[-1]]) @ v) ** 2)

    def scanned(blocks):
        return jax.lax.map(loss, [x[None] for x in blocks]).sum()

    v, blocks = np.ones(3), blocks[:-1]
    second = jax.grad(lambda blocks: sum(x.sum() for x in jax.grad(scanned)(blocks)))(blocks)
    assert_close(second, [2.0 * np.diff(matrix.indptr) * (x != 0) for x in map(np.asarray, blocks)])


def test_errors():
    packed = jaxcg.sparse(PATTERNS["few"])
    with pytest.raises(ValueError, match=r"expected \(40,\)"):
        packed @ np.ones(50)
    with pytest.raises(ValueError, match=r"values must have shape \(12,\)"):
        packed.with_values(np.ones(3))
    with pytest.raises(TypeError, match="SciPy sparse matrix"):
        jaxcg.sparse(A2)
    for column in (-1, 2):
        broken = scipy.sparse.csr_array(A2)
        broken.indices[0] = column
        with pytest.raises(ValueError, match="index"):
            jaxcg.sparse(broken)
