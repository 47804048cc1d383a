"""`jaxcg.compat`, against `jax.scipy.sparse.linalg` and against dense solves."""

import inspect
import warnings

import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg as theirs
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxcg
from jaxcg import compat
from tests.problems import A2, assert_close, b2, free_laplacian, with_spectrum, x2

pytestmark = pytest.mark.filterwarnings("error")

N = 24
DTYPES = np.float32, np.float64, np.complex64, np.complex128
both = pytest.mark.parametrize("name", ["cg", "bicgstab"])


@both
def test_the_signature_is_that_of_jax(name):
    def parameters(module):
        found = inspect.signature(getattr(module, name)).parameters.values()
        return [(p.name, p.kind, p.default) for p in found]

    assert parameters(compat) == parameters(theirs)


def test_a_negative_definite_matrix():
    x, nothing = compat.cg(-A2, b2)
    assert nothing is None
    assert_close(x, -x2)


def as_tree(v):
    return {"w": v[:12].reshape(3, 4), "rest": (v[12], v[13:])}


def on_trees(matrix):
    return lambda v: as_tree(matrix @ jnp.concatenate([v["w"].ravel(), *map(jnp.ravel, v["rest"])]))


@both
@pytest.mark.parametrize("seed", range(5))
def test_drawn_calls_give_the_results_of_jax(name, seed):
    """Each seed compiles one form of call, and draws signs, starts and limits for it.

    The matrices are well conditioned, so that rounding does not part the two iterations.
    """
    rng = np.random.default_rng(seed)
    dtype, has_M, is_tree = DTYPES[(seed + seed // 4) % 4], seed % 2 == 1, seed % 3 == 1
    has_start, eps = seed % 4 in (1, 2), np.finfo(dtype).eps

    @jax.jit(static_argnums=0)
    def solve(module, A, b, x0, M, limits):
        if is_tree:
            A, b, x0, M = on_trees(A), as_tree(b), as_tree(x0), on_trees(M)
        x0, M = x0 if has_start else None, M if has_M else None
        return getattr(module, name)(A, b, x0, M=M, **limits)

    for draw in range(24):
        A, b = with_spectrum(rng.uniform(1, 4, N), rng, dtype)
        M, x0 = with_spectrum(rng.uniform(1, 2, N), rng, dtype)
        if name == "bicgstab":
            A, M = A + np.triu(A, 1) / 2, M + np.tril(M, -1) / 2
        tol, atol = rng.permutation([0, 1]) * float(eps) ** rng.choice([0.4, 0.6])
        maxiter = (0, 1, 2, 3, 240, 240)[draw % 6]
        limits = {"tol": tol, "atol": atol, "maxiter": maxiter}
        # These signs change no iterate. JAX's cg is spared them, as from 0.12 on it would stop.
        sign, M_sign = rng.choice([-1, 1], 2).tolist()
        found = solve(compat, sign * A, sign * b, x0, M_sign * M, limits)
        expected = solve(theirs, A, b, x0, M, limits)
        assert jax.tree.map(jax.typeof, found) == jax.tree.map(jax.typeof, expected)
        # Either may stop anywhere within the tolerance.
        allowed = 2000 * eps if maxiter < 240 else 100 * max(tol, atol)
        assert_close(ravel_pytree(found)[0], ravel_pytree(expected)[0], allowed)


@pytest.mark.parametrize("sign", [1, -1])
def test_cg_goes_on_through_an_indefinite_matrix(sign):
    A, b = with_spectrum(sign * np.r_[-3, -2, np.linspace(1, 4, N - 2)])
    assert_close(compat.cg(A, b, tol=1e-11)[0], np.linalg.solve(A, b), 1e-8)


def test_the_limit_gives_the_last_iterate_although_it_is_worse_than_the_start():
    A, b = jnp.array([[0.1, 2.0, 0], [-2, 0.1, 1], [0, -1, 0.2]]), jnp.array([1.0, 2, 1])
    x = compat.bicgstab(A, b, maxiter=1)[0]
    assert np.linalg.norm(b - A @ x) > 5 * np.linalg.norm(b)
    assert_close(x, theirs.bicgstab(A, b, maxiter=1)[0])

    # In single precision this matrix seems singular. Its steps are exact to a few digits.
    A, b = jnp.diag(np.float32([1, 1e-4, 1e-9])), jnp.asarray(np.float32([1, 1, 1e-2]))
    assert_close(compat.cg(A, b, maxiter=2)[0], theirs.cg(A, b, maxiter=2)[0], 1e-2)


@pytest.mark.slow
@both
def test_weak_types(name):
    def types(solve):
        weak = jnp.full(2, 1.0)
        calls = (lambda v: 2 * v, 1.0), (lambda v: v, (weak, jnp.ones(2))), (jnp.eye(2), weak)
        eager = [solve(A, b)[0] for A, b in calls]
        traced = [jax.eval_shape(lambda b, A=A: solve(A, b)[0], b) for A, b in calls]
        return [(x.dtype, x.weak_type) for x in jax.tree.leaves((eager, traced))]

    solve = getattr(compat, name)
    assert types(solve) == types(getattr(theirs, name))
    assert jax.grad(lambda b: solve(lambda v: 4 * v, b)[0])(1.0) == pytest.approx(0.25)


def test_a_breakdown_warns_outside_jit_and_adds_no_callback():
    swap, first = np.eye(2)[::-1], np.eye(2)[0]
    with pytest.warns(RuntimeWarning, match="compat.cg did not converge") as heard:
        assert np.isfinite(compat.cg(swap, first)[0]).all()
    assert heard[0].filename == __file__
    with pytest.warns(RuntimeWarning, match="1 of 2 lanes"):
        jax.vmap(lambda A: compat.cg(A, first)[0])(np.stack([swap, -A2]))
    with pytest.warns(RuntimeWarning, match="compat.bicgstab did not converge"):
        assert np.isfinite(compat.bicgstab(np.diag([0.0, 1.0]), first)[0]).all()
    assert "callback" not in jax.jit(compat.cg).lower(swap, first).as_text()


@both
def test_neither_a_limit_nor_rounding_warns(name):
    A, b = with_spectrum(np.linspace(1, 50, N), dtype=np.float32)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        getattr(compat, name)(A, b, maxiter=1)
        for size in (1, 1e-25):
            x, _ = getattr(compat, name)(A, np.float32(size) * b, tol=0)
            assert_close(x / size, np.linalg.solve(A, b), 1e-4)
    assert not heard


@pytest.mark.slow
@both
def test_derivatives_with_negative_operators(name):
    A, b = with_spectrum(-np.linspace(1, 4, 8))
    A = A + (name == "bicgstab") * np.triu(A, 1)

    def derivatives(solve):
        def loss(s, b):
            return jnp.sin(solve(A - s * jnp.eye(8), b)).sum()

        return jax.jit(jax.grad(loss, (0, 1)))(0.5, b)

    def solve(A, b):
        return getattr(compat, name)(A, b, b, tol=1e-12, M=lambda v: v / jnp.diag(A))[0]

    assert_close(derivatives(solve), derivatives(jnp.linalg.solve))


@pytest.mark.slow
def test_the_pressure_of_a_closed_box_and_its_gradient():
    """The Laplacian is negative and singular, and the cotangent has a part in its null space."""
    A, b = -free_laplacian(6).toarray(), np.cos(np.arange(36.0))

    def corner(b):
        return compat.cg(A, b - b.mean(), tol=1e-11)[0][0]

    row = np.linalg.pinv(A, 1e-10)[0]
    assert_close(jax.jit(jax.value_and_grad(corner))(b), (row @ b, row), 1e-7)


def test_bad_arguments_are_named_as_jax_names_them():
    with pytest.raises(ValueError, match="^tol must be zero or more"):
        compat.cg(A2, b2, tol=-1.0)
    with pytest.raises(ValueError, match="x0 must have the shape of b"):
        compat.bicgstab(A2, b2, np.ones(3))


@both
def test_a_refused_preconditioner_gives_nan_and_not_the_start(name):
    @jax.jit
    def solve(A):
        return getattr(compat, name)(A, b2, M=jaxcg.precond.jacobi(A))[0]

    assert_close(solve(A2), x2)
    assert np.isnan(solve(-A2)).all()


@pytest.mark.parametrize(("cg", "contrast"), [(jaxcg.cg, 1e2), (compat.cg, 1e4)])
def test_an_answer_stays_although_the_rounding_of_its_residual_exceeds_b(cg, contrast):
    """A loaded bar of stiff and soft parts, in single precision. Its forces are known."""
    size, rng = 300 if contrast < 1e3 else 60, np.random.default_rng(0)
    load = np.full(size, 1e3, np.float32)

    @jax.jit
    def solve(stiffness):
        def product(u):
            force = stiffness * jnp.diff(u, prepend=u[:1] * 0)
            return -jnp.diff(force, append=u[:1] * 0)

        return cg(product, load)[0]

    for _ in range(40):
        soft = np.where(np.arange(size) % 20 < 10, 1, 1 / contrast)
        stiffness = np.float32(2e11 * rng.uniform(1, 1.3) * soft)
        expected = np.cumsum(1e3 * np.arange(size, 0, -1) / stiffness)
        assert_close(solve(stiffness), expected, 1e-2)
