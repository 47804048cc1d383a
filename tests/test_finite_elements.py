"""Two inverse problems on meshes from scikit-fem, against direct solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import skfem
from skfem.models import laplace, mass

import jaxcg
from tests.problems import assert_close

pytestmark = pytest.mark.slow

MESH = skfem.MeshTri.init_circle(4)
BASIS = skfem.Basis(MESH, skfem.ElementTriP1())
SIZE, (X, Y) = BASIS.N, MESH.p
BOUNDARY = np.isin(np.arange(SIZE), MESH.boundary_nodes())
WEIGHTS = mass.assemble(BASIS) @ np.ones(SIZE)
LOCAL = laplace.elemental(BASIS)
ROWS, COLUMNS = LOCAL.indices
PATTERN = jaxcg.sparse(scipy.sparse.coo_array((LOCAL.data, (ROWS, COLUMNS))))
MATERIAL = np.random.default_rng(0).normal(size=MESH.nelements) / 2


def stiffness(log_conductivity):
    return (LOCAL.data.reshape(9, -1) * jnp.exp(log_conductivity)).ravel()


def assembled(values):
    return jnp.zeros((SIZE, SIZE)).at[ROWS, COLUMNS].add(values)


def check(loss, ours, direct, *inputs):
    """The gradient, and a derivative in forward mode."""
    expected = jax.jit(jax.grad(lambda *x: loss(direct(*x)), (0, 1)))(*inputs)
    assert_close(jax.jit(jax.grad(lambda *x: loss(ours(*x)), (0, 1)))(*inputs), expected, 1e-7)
    slope = jax.jit(lambda *x: jax.jvp(lambda *x: loss(ours(*x)), x, x)[1])(*inputs)
    assert_close(slope, sum(map(np.vdot, expected, inputs)), 1e-7)


def test_element_matrices_are_assembled_and_solved_as_by_scikit_fem():
    """The pattern repeats each entry once for every element that adds to it."""
    K, matrix = PATTERN.with_values(stiffness(0.0)), laplace.assemble(BASIS)
    assert_close(K @ np.eye(SIZE), matrix.toarray())
    u, info = jaxcg.cg(lambda u: ~BOUNDARY * (K @ u), ~BOUNDARY * WEIGHTS, rtol=1e-11)
    assert info.converged
    assert_close(u, skfem.solve(*skfem.condense(matrix, WEIGHTS, D=MESH.boundary_nodes())))
    assert_close(u, (1 - X**2 - Y**2) / 4, 1e-2)  # The exact solution on the disc.


@pytest.mark.parametrize("preconditioned", [False, True])
def test_replaced_boundary_rows(preconditioned):
    def system(material, boundary_value):
        values = jnp.where(BOUNDARY[ROWS], 0, stiffness(material))
        return values, jnp.where(BOUNDARY, boundary_value * (1 + X), WEIGHTS)

    def ours(*inputs):
        values, b = system(*inputs)
        K = PATTERN.with_values(values)
        diagonal = jnp.diagonal(assembled(values)) + BOUNDARY
        M = jaxcg.precond.jacobi(diagonal) if preconditioned else None
        options = {"M": M, "rtol": 1e-11, "on_failure": "raise"}
        return jaxcg.cg(lambda u: K @ u + BOUNDARY * u, b, BOUNDARY * b, **options)[0]

    def direct(*inputs):
        values, b = system(*inputs)
        return jnp.linalg.solve(assembled(values) + np.diag(BOUNDARY), b)

    check(lambda u: WEIGHTS @ (u - X * Y) ** 2, ours, direct, MATERIAL, 0.7)


@pytest.mark.parametrize("variant", ["plain", "Jacobi", "nullspace"])
def test_no_boundary_values(variant):
    def load(flux):
        f = WEIGHTS * jnp.sin(3 * Y) + flux * BOUNDARY * (1 + X) / BOUNDARY.sum()
        return f - f.mean()

    def ours(material, flux):
        K = PATTERN.with_values(stiffness(material))
        M = None if variant == "plain" else jaxcg.precond.jacobi(K)
        nullspace = jnp.ones((1, SIZE)) if variant == "nullspace" else None
        u = jaxcg.cg(K, load(flux), M=M, nullspace=nullspace, rtol=1e-11, on_failure="nan")[0]
        # With M alone, which of the solutions comes out depends on M.
        return u - u.mean() if variant == "Jacobi" else u

    def direct(material, flux):
        return jnp.linalg.solve(assembled(stiffness(material)) + 1 / SIZE, load(flux))

    check(lambda u: WEIGHTS @ (u - 1 - X) ** 2, ours, direct, MATERIAL, 0.7)
