"""Derivatives where the forward solve converges and CG alone would fail on a tangent."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import skfem
from skfem.models.elasticity import linear_elasticity

import jaxcg
from tests.problems import A2, assert_close, b2, free_laplacian, g2, tridiagonal, with_spectrum

pytestmark = pytest.mark.slow

MODES = [jax.jacfwd, jax.jacrev]
REPLACED = np.array([[1.0, 0, 0], [-1, 2, -1], [0, -1, 2]])
SOLVERS = {
    "cg": jaxcg.cg,
    "recycled_cg": lambda A, b, **o: jaxcg.recycled_cg(A, b, jaxcg.empty_memory(b, 2), **o),
}


def beam(cells, length):
    """The stiffness of plane elasticity, and each unknown's place along the beam."""
    along, across = np.linspace(0, length, cells[0] + 1), np.linspace(0, 1, cells[1] + 1)
    element = skfem.ElementVector(skfem.ElementTriP1())
    basis = skfem.Basis(skfem.MeshTri.init_tensor(along, across), element)
    return linear_elasticity(0.6, 0.4).assemble(basis).toarray(), basis.doflocs[0]


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
def test_a_replaced_row(solver, strict):
    gradient = jax.grad(lambda b: solver(REPLACED, b, rtol=1e-12)[0].sum())(np.array([0.0, 1, 1]))
    assert_close(gradient, [2, 1, 1])


def test_a_boundary_value():
    def middle(u):
        A, b = np.array([[1.0, 0, 0], [-1, 2, -1], [0, 0, 1]]), jnp.array([u, 1, 0])
        return jaxcg.cg(A, b, jnp.array([u, 0, 0]), rtol=1e-12, on_failure="raise")[0][1]

    assert_close([mode(middle)(3.0) for mode in MODES], [0.5, 0.5])


def test_an_approximate_adjoint():
    A = np.array([[4, 1.05], [0.95, 3]])
    gradient = jax.grad(lambda b: jaxcg.cg(A, b, rtol=1e-6, maxiter=500)[0][0])(b2)
    assert_close(gradient, np.linalg.inv(A)[0], 1e-5)


def test_constraints_on_a_matrix_with_a_replaced_row():
    A, C = np.r_[np.eye(1, 5), tridiagonal(5, 3.0)[1:]], np.array([[0.0, 1, 1, 0, 1]])
    whole = np.block([[A, C.T], [C, np.zeros((1, 1))]])

    def total(sides):
        x, info = jaxcg.projected_cg(A, sides[:5], C, sides[5:], rtol=1e-12, on_failure="nan")
        return x.sum() + info.multipliers.sum()

    assert_close(jax.grad(total)(np.arange(6.0)), np.linalg.solve(whole.T, np.ones(6)))


def test_second_derivatives_treat_the_entries_as_independent():
    def hessian(solve):
        return jax.jit(jax.hessian(lambda A: jnp.sin(solve(A, b2)).sum()))(A2)

    assert_close(hessian(lambda A, b: jaxcg.cg(A, b, rtol=1e-13)[0]), hessian(jnp.linalg.solve))


def test_a_large_grid_takes_few_more_products():
    side, products = 100, []
    inside = np.pad(np.ones((side - 2, side - 2)), 1).ravel()
    matrix = scipy.sparse.diags_array(inside) @ free_laplacian(side)
    matrix = (matrix + scipy.sparse.diags_array(1 - inside)).tocsr()
    A, weights = jaxcg.sparse(matrix), 1 / matrix.diagonal()
    b, g = np.random.default_rng(0).normal(size=(2, side**2))

    def M(v):
        jax.debug.callback(lambda: products.append(1))
        return weights * v

    x, pull_back, info = jax.vjp(
        lambda b: jaxcg.cg(A, b, (1 - inside) * b, M=M, rtol=1e-9), b, has_aux=True
    )
    jax.effects_barrier()
    forward = len(products)
    assert_close(pull_back(g)[0], scipy.sparse.linalg.spsolve(matrix.T.tocsc(), g), 1e-6)
    jax.effects_barrier()
    assert info.converged and len(products) - forward < 1.7 * forward


@pytest.mark.parametrize(("dtype", "modulus", "error"), [("f8", 1.0, 1e-7), ("f4", 2e11, 2e-3)])
def test_replaced_rows_where_bicgstab_would_fail(dtype, modulus, error):
    """A slender cantilever, with a limit that suits the forward solve."""
    K, x = beam(cells=(40, 2), length=20 if dtype == "f8" else 3)
    clamped = x == 0
    A = np.where(clamped[:, None], np.eye(len(K)), modulus * K).astype(dtype)
    g, change = np.random.default_rng(0).normal(size=(2, len(K))).astype(dtype)

    def solve(b):
        options = {"rtol": error / 10, "maxiter": 2 * len(K), "on_failure": "nan"}
        return jaxcg.cg(A, b, M=jaxcg.precond.jacobi(A), **options)[0]

    @jax.jit
    def both_modes(b):
        return jax.vjp(solve, b)[1](g)[0], jax.jvp(solve, (b,), (change,))[1]

    inverse = np.linalg.inv(np.where(clamped[:, None], np.eye(len(K)), K))
    inverse *= np.where(clamped, 1, 1 / modulus)
    smooth = np.where(clamped, 0, K @ np.sin(np.arange(len(K)))).astype(dtype)
    pulled, pushed = both_modes(smooth)
    for part in (clamped, ~clamped):
        assert_close(pulled[part], (g @ inverse)[part], error)
    assert_close(pushed, inverse @ change, error)


@pytest.mark.xla_defaults
def test_a_free_beam_in_single_precision():
    """CG would solve for the rounding of its rigid modes, and end far out among them."""
    K, x = beam(cells=(20, 6), length=4)
    losses = np.r_[np.eye(len(K))[::19], [np.arange(len(K)) % 2 * (x > 2)]].astype("f")
    A, b = K.astype("f"), (K @ np.sin(x)).astype("f")
    pull_back = jax.jit(jax.grad(lambda b, g: g @ jaxcg.cg(A, b, rtol=1e-4)[0]))
    for g, expected in zip(losses, losses @ np.linalg.pinv(K, 1e-12), strict=True):
        assert_close(pull_back(b, g), expected, 0.03)


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
def test_a_cotangent_with_a_part_in_the_null_space(solver):
    A = free_laplacian(2).toarray()
    gradient = jax.grad(lambda f: solver(A, f - f.mean(), rtol=1e-12)[0][0])(np.arange(4.0))
    assert_close(gradient, np.array([5, -1, -1, -3]) / 16)


@pytest.mark.xla_defaults
def test_lanes_of_every_kind_and_scale():
    """The pseudo-inverse's derivative. Lanes differ in the method that they need."""
    rng, side, dtype = np.random.default_rng(0), 18, np.float32
    size, edges = side**2, 2 * side * (side - 1)
    free = free_laplacian(side, rng.uniform(0.5, 2, edges)).toarray()
    pinned = np.r_[np.eye(side, size), free[side:]]
    two_parts = np.kron(np.eye(2), free[: size // 2, : size // 2])
    two_parts -= np.diag(two_parts.sum(1))
    kinds = np.stack([free + np.eye(size), free, pinned, two_parts, np.nan * free])
    scales = np.array([1, 1e-20, 1e20])
    A = (scales[:, None, None, None] * kinds).reshape(-1, size, size).astype(dtype)
    x, g = rng.normal(size=(2, size)).astype(dtype)
    x[:side] = 0

    def gradient(A):
        return jax.grad(lambda b: g @ jaxcg.cg(A, b, rtol=1e-4)[0])(A @ x)

    found = jax.jit(jax.vmap(gradient))(A).reshape(3, 5, size)
    for kind, matrix in enumerate(kinds[:4]):
        for scale, own in zip(scales, found[:, kind], strict=True):
            assert_close(scale * np.asarray(own), g @ np.linalg.pinv(matrix, 1e-12), 5e-3)
    assert np.isnan(found[:, 4]).all()


def test_with_M_it_is_the_derivative_of_the_solution_that_is_returned():
    A = free_laplacian(24, np.random.default_rng(0).uniform(0.1, 9, 1104))
    M, (f, change) = jaxcg.precond.jacobi(A), np.random.default_rng(1).normal(size=(2, 576))
    first = jax.jit(lambda f: jaxcg.cg(A, f - f.mean(), M=M, rtol=1e-11, on_failure="nan")[0][0])
    assert_close(jax.grad(first)(f) @ change, first(change), 1e-7)  # It is linear.


def test_complex_and_singular():
    A, y = with_spectrum(np.r_[0, 0, np.arange(1.0, 7)], dtype=np.complex128)

    def pulled_back(solve):
        return jax.vjp(solve, A @ y)[1](y)

    found = pulled_back(lambda b: jaxcg.cg(A, b, rtol=1e-12)[0])
    assert_close(found, pulled_back(lambda b: np.linalg.pinv(A, 1e-10) @ b))


def test_an_indefinite_matrix_that_the_forward_solve_did_not_notice():
    A = np.diag([1.0, 2.0, -4.0])
    jacobian = jax.jacrev(lambda b: jaxcg.cg(A, b, rtol=1e-12)[0])(np.array([1.0, 1, 0]))
    assert_close(jacobian, np.linalg.inv(A))


@pytest.mark.parametrize(
    ("solver", "mode"), [(jaxcg.newton_cg, jax.jacfwd), (jaxcg.gauss_newton_cg, jax.jacrev)]
)
def test_a_molecule_with_rigid_modes(solver, mode):
    i, j = np.triu_indices(4, 1)
    start = np.random.default_rng(0).normal(size=(4, 3))

    def distances(x):
        return jnp.linalg.norm(x[i] - x[j], axis=1)

    def relaxed(rest):
        def strain(x):
            return jnp.concatenate([distances(x) - rest, distances(x) ** 2 / 9])

        energy = strain if solver is jaxcg.gauss_newton_cg else lambda x: strain(x) @ strain(x)
        return (distances(solver(energy, start, gtol=1e-10, on_failure="nan")[0]),) * 2

    rest, both = np.linspace(1, 1.3, 6), jax.jit(mode(relaxed, has_aux=True))
    expected = [(both(rest + h)[1] - both(rest - h)[1]) / 2e-4 for h in 1e-4 * np.eye(6)]
    assert_close(both(rest)[0].T, expected, 1e-5)


def test_rigid_modes_at_a_loose_tolerance_are_no_failure():
    """The rotations then have small eigenvalues of either sign."""
    rng, (i, j) = np.random.default_rng(1), np.triu_indices(4, 1)

    def distances(x):
        return jnp.linalg.norm(x[i] - x[j], axis=1)

    @jax.jit
    @jax.grad
    def first_bond(rest, start):
        def energy(x):
            return jnp.sum((distances(x) - rest) ** 2)

        x, info = jaxcg.nonlinear_cg(energy, start, on_failure="nan")
        return distances(x)[0]

    corners = np.r_[np.eye(3), -np.ones((1, 3)) / 3]
    for start in corners + 0.1 * rng.normal(size=(40, 4, 3)):
        rest = distances(start) * rng.uniform(0.95, 1.05, 6)
        assert_close(first_bond(rest, start), np.eye(6)[0], 1e-3)


def test_a_slow_lane_is_as_accurate_as_alone():
    size, rng = 30, np.random.default_rng(0)
    spectra = np.tile(np.linspace(1, 3, size), (400, 1))
    spectra[333] = np.linspace(1, 7, size)
    Q, b = np.linalg.qr(rng.normal(size=(size, size))).Q, rng.normal(size=size)
    A = Q * spectra[:, None] @ Q.T

    def total(b, A):
        return jaxcg.newton_cg(lambda x: x @ A @ x / 2 - b @ x, 0 * b, gtol=1e-12)[0].sum()

    found = jax.jit(jax.vmap(jax.grad(total)))(np.tile(b, (400, 1)), A)
    assert_close(found, np.linalg.solve(A, np.ones(size)), 2e-11)


def test_maxiter_bounds_the_work():
    products, A = [], free_laplacian(20).toarray()
    A[0] = np.eye(400)[0]

    def product(v):
        jax.debug.callback(lambda: products.append(1))
        return A @ v

    jax.jvp(lambda b: jaxcg.cg(product, b, maxiter=10)[0], (np.ones(400),), (np.ones(400),))
    jax.effects_barrier()
    assert 30 < len(products) < 80


def test_a_matrix_declared_definite_compiles_no_fallback():
    def loops(**options):
        gradient = jax.grad(lambda b: jnp.sin(jaxcg.cg(A2, b, **options)[0]).sum())
        return jax.jit(gradient).lower(b2).compile().as_text().count(" while(")

    assert loops(adjoint={"definite": True}) == 4 < loops()
    with pytest.raises(ValueError, match=r"adjoint\['definite'\]"):
        jaxcg.cg(A2, b2, adjoint={"definite": "yes"})


def through_the_host(v):
    return jax.pure_callback(lambda v: A2 @ v, v, v, vmap_method="sequential")


@jax.custom_vjp
def with_no_rule_for_v(v):
    return A2 @ v


with_no_rule_for_v.defvjp(lambda v: (A2 @ v, None), lambda _, c: (None,))


@pytest.mark.parametrize(
    "A", [through_the_host, with_no_rule_for_v, lambda v: jax.lax.stop_gradient(A2 @ v)]
)
def test_an_operator_without_a_true_transpose_is_taken_as_symmetric(A):
    assert_close(jax.grad(lambda b: jaxcg.cg(A, b, on_failure="nan")[0].sum())(b2), g2)


def test_a_custom_vjp_in_a_batch():
    @jax.custom_vjp
    def multiply(s, v):
        return s * (REPLACED @ v)

    def backward(saved, c):
        s, v = saved
        return c @ REPLACED @ v, s * (c @ REPLACED)

    multiply.defvjp(lambda s, v: (multiply(s, v), (s, v)), backward)

    def total(s, b):
        return jax.vmap(lambda s: jaxcg.cg(lambda v: multiply(s, v), b, rtol=1e-12)[0])(s).sum()

    found = jax.grad(total, (0, 1))(np.array([1.0, 2.0]), np.array([0.0, 1, 1]))
    assert_close(found, (np.array([-2, -0.5]), 1.5 * np.array([2, 1, 1])))


def test_an_eager_breakdown_warns():
    def gradient(**adjoint):
        return jax.grad(lambda b: jaxcg.cg(A2, b, adjoint=adjoint)[0].sum())(b2)

    with pytest.warns(RuntimeWarning, match="derivative solve.*BAD_PRECONDITIONER"):
        gradient(M=-np.eye(2))
    with warnings.catch_warnings(action="error"):
        gradient(maxiter=1)
        gradient(rtol=1e-30)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jaxcg.cg, jaxcg.minres])
def test_a_least_squares_derivative_has_no_part_in_the_null_space(solver):
    A, _ = with_spectrum(np.r_[0, 0, 0, np.geomspace(0.015, 1, 37)])
    gradient = jax.jit(jax.grad(lambda b, g: g @ solver(np.float32(A), b)[0]))
    for g in np.random.default_rng(0).normal(size=(8, 40)).astype("f"):
        assert_close(gradient(np.zeros(40, "f"), g), g @ np.linalg.pinv(A, 1e-10), 2e-2)
