"""`precond.multigrid` against dense algebra. Most cases share one shape, and so one compilation."""

import io
import itertools
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg
from jaxcg import Status
from jaxcg.precond import multigrid
from tests.meshes import mesh_for
from tests.problems import assert_close

SHAPE = 29, 28  # It gives two levels, and three divides neither length.
ROW, COLUMN = np.indices(SHAPE)
ONES = np.ones(SHAPE)
DISC = (ROW - 13.3) ** 2 + (COLUMN - 11.6) ** 2 < 38
NOISE = np.random.default_rng(0).random(SHAPE)


def diffusion(k, boundary="dirichlet", weights=(1, 1, 1)):
    """The dense matrix of finite volumes, with harmonic means of k on the faces."""
    numbers, matrix = np.arange(k.size).reshape(k.shape), np.zeros((k.size, k.size))
    for axis, point in itertools.product(range(k.ndim), np.ndindex(k.shape)):
        i, at_end = numbers[point], point[axis] == k.shape[axis] - 1
        j = np.take(numbers, point[axis] + 1, axis, mode="wrap")[point[:axis] + point[axis + 1 :]]
        if boundary == "dirichlet":
            matrix[i, i] += 2 * weights[axis] * k[point] * (int(at_end) + int(point[axis] == 0))
        if (boundary == "periodic" or not at_end) and k.flat[i] * k.flat[j]:
            face = weights[axis] * 2 / (1 / k.flat[i] + 1 / k.flat[j])
            np.add.at(matrix, ([i, j, i, j], [i, j, j, i]), [face, face, -face, -face])
    return matrix


def line(n, diagonal, beside, periodic=False):
    shift = np.roll(np.eye(n), 1, 1) if periodic else np.eye(n, k=1)
    return diagonal * np.eye(n) + beside * (shift + shift.T)


def bilinear_elements(stretch=1.0, periodic=False):
    (K0, M0), (K1, M1) = ((line(n, 2, -1, periodic), line(n, 4, 1, periodic)) for n in SHAPE)
    return np.kron(K0, M1) * stretch + np.kron(M0, K1) / stretch


def with_identity_rows(matrix, where):
    """The columns stay, so the matrix is symmetric only among the other points."""
    return np.where(where.reshape(-1, 1), np.eye(len(matrix)), matrix)


def on_grid(matrix):
    matrix = jnp.asarray(matrix)
    return lambda u: (matrix @ u.ravel()).reshape(u.shape)


def as_matrix(M, like):
    identity = np.eye(like.size, dtype=like.dtype)
    return np.asarray(jax.vmap(M)(identity.reshape(-1, *like.shape)), float).reshape(identity.shape)


def condition(matrix, inverse, nullity=0):
    """Of `inverse @ matrix`. Cholesky's factorisation fails unless the inverse is definite."""
    root = np.linalg.cholesky((inverse + inverse.T) / 2)
    values = np.linalg.eigvalsh(root.T @ matrix @ root)
    assert values[-1] < 1.01
    return values[-1] / values[nullity]


# Each has the dimension of its null space, and a bound on the preconditioned condition number.
PROBLEMS = {
    "dirichlet": (lambda: diffusion(ONES), 0, 1.5),
    "neumann": (lambda: diffusion(ONES, "neumann"), 1, 1.5),
    "periodic": (lambda: diffusion(ONES, "periodic"), 1, 1.5),
    "mass term": (lambda: diffusion(ONES, "neumann") + 0.01 * np.eye(ONES.size), 0, 1.5),
    "diagonal": (lambda: np.diag(1 + NOISE.ravel()), 0, 1.5),
    "island": (lambda: diffusion(np.where(DISC, 1e4, 1)), 0, 4),
    "checkerboard": (lambda: diffusion(np.where((ROW // 5 + COLUMN // 5) % 2, 1e4, 1)), 0, 15),
    "random": (lambda: diffusion(1e4**NOISE, "periodic"), 1, 15),
    "long cells": (lambda: diffusion(ONES, weights=(100, 1)), 0, 2),
    "wide cells": (lambda: diffusion(ONES, "neumann", (1, 100)), 1, 2),
    "corners": (bilinear_elements, 0, 1.5),
    "periodic stretched corners": (lambda: bilinear_elements(10, True), 1, 2),
    "obstacle": (lambda: diffusion(1.0 * ~DISC, "neumann"), 1 + DISC.sum(), 3),
    "tiny units": (lambda: 1e-200 * diffusion(ONES), 0, 1.5),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_is_symmetric_definite_and_near_the_inverse(name):
    make, nullity, bound = PROBLEMS[name]
    matrix = make()
    inverse = as_matrix(multigrid(on_grid(matrix), ONES), ONES)
    assert abs(inverse - inverse.T).max() < 1e-10 * abs(inverse).max()
    assert condition(matrix, inverse, nullity) < bound


def test_fixed_values_stay_apart_from_the_other_points():
    fixed = (DISC | (ROW == 0)).ravel()
    matrix = with_identity_rows(1e-6 * diffusion(ONES, "neumann"), fixed)
    inverse, free = as_matrix(multigrid(on_grid(matrix), ONES), ONES), np.ix_(~fixed, ~fixed)
    assert not inverse[np.ix_(fixed, ~fixed)].any()
    assert condition(matrix[free], inverse[free]) < 2


@pytest.mark.parametrize(
    "shape", [(1,), (101,), pytest.param((5, 2, 16), marks=pytest.mark.slow), (7, 1, 4)], ids=str
)
def test_other_shapes(shape):
    k = 1 + np.random.default_rng(0).random(shape)
    for boundary in ("dirichlet", "periodic"):
        matrix = diffusion(k, boundary) + 1e-3 * np.eye(k.size)
        assert condition(matrix, as_matrix(multigrid(on_grid(matrix), k), k)) < 2


@pytest.mark.slow
def test_float32_in_any_units(strict):
    k = np.where(DISC, 1e4, 1)[5:21, 4:20].astype(np.float32)
    for unit, boundary in [(1e-25, "dirichlet"), (1e25, "periodic")]:
        matrix = unit * diffusion(k, boundary)
        M = multigrid(on_grid(matrix.astype(np.float32)), k)
        assert M(k).dtype == np.float32
        assert condition(matrix, as_matrix(M, k), int(boundary == "periodic")) < 4


def far_reaching():
    return diffusion(ONES) + 0.05 * np.kron(
        np.eye(SHAPE[0]), line(SHAPE[1], 2, -1) @ line(SHAPE[1], 2, -1)
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (far_reaching, "more than one step apart"),
        (lambda: diffusion(ONES) + 1 / ONES.size, "more than one step apart"),
        (lambda: diffusion(ONES) / (1 + ROW.reshape(-1, 1) / 100), "not symmetric"),
        (lambda: -diffusion(ONES), "change the sign"),
        (lambda: np.nan * diffusion(ONES), "NaN"),
    ],
)
def test_an_unsuitable_matrix_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        multigrid(on_grid(make()), ONES)


def test_wrong_arguments():
    with pytest.raises(TypeError, match="For a matrix use amg"):
        multigrid(np.eye(3), np.ones(3))
    for like in (np.ones((2, 2, 2, 2)), 1.0, {"u": ONES}, np.ones(0)):
        with pytest.raises(ValueError, match="1 to 3 axes"):
            multigrid(lambda u: u, like)
    with pytest.raises(TypeError, match="float32 like"):
        multigrid(lambda u: u, ONES.astype(np.float16))
    with pytest.raises(TypeError, match="real A"):
        multigrid(lambda u: 1j * u, ONES)
    with pytest.raises(ValueError, match=r"shape \(29, 28\); got \(812,\)"):
        multigrid(on_grid(diffusion(ONES)), ONES)(ONES.ravel())


def ring(k):
    """Diffusion with k on the faces of a periodic grid, plus a small mass term."""

    def along(u, axis):
        flux = k * (jnp.roll(u, -1, axis) - u)
        return jnp.roll(flux, 1, axis) - flux

    return lambda u: 0.01 * u + sum(along(u, axis) for axis in range(u.ndim))


@pytest.mark.slow
def test_a_bad_lane_is_reported_and_harms_no_other():
    def solve(bend):
        def A(u):
            return ring(1.0)(u) + bend * u**3

        return jaxcg.cg(ring(1.0), b, M=multigrid(A, b), rtol=1e-9)

    b = np.sin(np.arange(100.0) ** 2)
    x, info = jax.jit(jax.vmap(solve))(np.array([0, 0.5]))
    assert info.status.tolist() == [Status.CONVERGED, Status.BAD_PRECONDITIONER]
    assert info.iterations[0] < 10
    assert_close(ring(1.0)(x[0]), b, 1e-8)


@pytest.mark.slow
def test_gradient_through_a_scan():
    def loss(k, solve):
        def step(u, _):
            return solve(ring(k * (1 + u**2)), u) / 100, None

        return jnp.sum(jax.lax.scan(step, jnp.sin(np.arange(90.0) / 9), length=2)[0] ** 2)

    def iterative(A, b):
        options = {"rtol": 1e-11, "maxiter": 15, "adjoint": {"definite": True}, "on_failure": "nan"}
        return jaxcg.cg(A, b, M=multigrid(A, b), **options)[0]

    def direct(A, b):
        return jnp.linalg.solve(jax.vmap(A)(jnp.eye(len(b))), b)

    k, gradient = 1 + NOISE.ravel()[:90], jax.jit(jax.grad(loss), static_argnums=1)
    assert_close(gradient(k, iterative), gradient(k, direct), 1e-7)


def test_is_its_own_transpose():
    M = multigrid(on_grid(diffusion(ONES)), ONES)
    assert_close(jax.linear_transpose(M, ONES)(NOISE)[0], M(NOISE))


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["auto", "explicit"])
def test_stays_sharded(mode):
    mesh, k = mesh_for(mode), 1 + np.random.default_rng(0).random((32, 24))
    matrix = np.asarray(jax.jit(jax.vmap(ring(k)))(np.eye(k.size).reshape(-1, *k.shape)))

    def apply(k):
        def A(u):
            product = lambda k, u: ring(k)(u)  # noqa: E731
            if mode == "explicit":
                product = jax.sharding.auto_axes(product, out_sharding=P("x"))
            return product(k, u)

        M = multigrid(A, k)
        return M, M(A(k))

    with jax.set_mesh(mesh):
        placed = jax.device_put(k, NamedSharding(mesh, P("x")))
        program = jax.jit(apply).lower(placed).compile()
        M, x = program(placed)
    assert x.sharding.shard_shape(x.shape) == (8, 24)
    entries = M.levels[0].stencil.entries
    assert entries.sharding.shard_shape(entries.shape) == (3, 3, 8, 24)
    gathered = re.findall(r"\[([\d,]+)\]\S* all-gather", program.as_text())
    assert not [shape for shape in gathered if shape.endswith(("32,24", "34,26", "16,24"))]
    error, matrix = (np.asarray(x) - k).ravel(), matrix.reshape(k.size, k.size)
    assert error @ matrix @ error < 0.1 * k.ravel() @ matrix @ k.ravel()


def test_inside_shard_map_the_operator_must_be_local():
    def build(A):
        inside = jax.shard_map(
            lambda u: multigrid(A, u)(u), mesh=mesh_for("auto"), in_specs=P("x"), out_specs=P("x")
        )
        return jax.eval_shape(inside, np.ones(400))

    assert build(ring(1.0)).shape == (400,)
    with pytest.raises(ValueError, match="does not communicate"):
        build(lambda u: 2 * u - jax.lax.psum(u, "x") / 8)


def test_is_stored_under_public_names():
    class PublicOnly(pickle.Unpickler):
        def find_class(self, module, name):
            assert not module.startswith("jaxcg.")
            return super().find_class(module, name)

    M = multigrid(on_grid(diffusion(ONES)), ONES)
    assert_close(PublicOnly(io.BytesIO(pickle.dumps(M))).load()(NOISE), M(NOISE))
    exported = jax.export.deserialize(jax.export.export(jax.jit(lambda M: M))(M).serialize())
    assert exported.in_tree == jax.tree.structure(((M,), {}))


@pytest.mark.slow
def test_a_batch_of_fields_split_along_an_explicit_axis():
    def solve(k):
        def A(u):
            return k * u - jnp.diff(u, 2, prepend=0.0, append=0.0)

        return jaxcg.cg(A, jnp.ones(100), M=multigrid(A, k), rtol=1e-10)[0]

    fields, mesh = np.linspace(0.1, 1, 400).reshape(4, 100), mesh_for("explicit")
    with jax.set_mesh(mesh):
        x = jax.jit(jax.vmap(solve))(jax.device_put(fields, NamedSharding(mesh, P("x"))))
    assert_close(x, [np.linalg.solve(line(100, 2, -1) + np.diag(k), np.ones(100)) for k in fields])
