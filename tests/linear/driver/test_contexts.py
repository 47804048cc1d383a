"""Solves inside precision contexts, named `vmap`s, objectives and unusual pytrees."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from tests.problems import A2, assert_close, b2, tridiagonal, tridiagonal_product, x2

pytestmark = pytest.mark.slow


def fit(t):
    return jaxcg.newton_cg(lambda x: t * (x @ A2 @ x) / 2 - b2 @ x, jnp.zeros(2), gtol=1e-12)[0]


IN_FLOAT64 = {
    "batch": lambda t: jax.vmap(lambda s: jaxcg.cg(s * A2, b2)[0])(t * jnp.ones(40))[7],
    "gradient": lambda t: jax.grad(lambda c: c @ A2 @ jaxcg.cg(t * A2, c)[0])(x2) / 2,
    "raising": lambda t: jaxcg.cgls(t * A2, b2, rtol=1e-13, on_failure="raise")[0],
    "minimiser": fit,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", IN_FLOAT64)
def test_float64_that_is_enabled_inside_jit(name):
    def solve(t):
        with jax.enable_x64(True):
            return IN_FLOAT64[name](t.astype(np.float64))

    with jax.enable_x64(False):
        x = np.asarray(jax.jit(solve)(np.float32(1)))
    assert x.dtype == np.float64
    assert_close(x, x2, 1e-12)


STACK = np.stack([A2, 3 * A2 + np.eye(2)])
AVERAGED = {
    "matrix": lambda A: lax.pmean(A, "i"),
    "product": lambda A: lambda v: lax.pmean(A @ v, "i"),
}


@pytest.mark.parametrize("form", AVERAGED)
def test_lanes_that_share_a_system_share_its_solution(form):
    def shared(stack, B):
        def solve(A):
            return jax.vmap(lambda b: jaxcg.cg(AVERAGED[form](A), b, rtol=1e-12)[0])(B)

        return jax.vmap(solve, 2, None, axis_name="i")(jnp.moveaxis(stack, 0, 2))

    def dense(stack, B):
        return jnp.linalg.solve(stack.mean(0), B.T).T

    def results(f):
        both = jax.value_and_grad(lambda *given: jnp.sin(f(*given)).sum(), (0, 1))
        return jax.jit(both)(STACK, np.stack([b2, x2, -b2]))

    assert_close(results(shared), results(dense))


def test_lanes_that_differ_only_by_their_index_stay_apart():
    def solve():
        return jaxcg.cg(lambda v: (1 + lax.axis_index("i")) * (A2 @ v), b2)[0]

    assert_close(jax.vmap(solve, axis_name="i", axis_size=2)(), [x2, x2 / 2])


@pytest.mark.parametrize("mapped", [jax.vmap, jax.pmap])
def test_each_lane_takes_its_gradient_through_an_averaged_product(mapped):
    weights = np.stack([b2, x2])

    def loss(A, w):
        return w @ jaxcg.cg(AVERAGED["product"](A), b2, rtol=1e-12)[0]

    expected = jax.grad(lambda As: weights.sum(0) @ jnp.linalg.solve(As.mean(0), b2))(STACK)
    assert_close(mapped(jax.grad(loss), axis_name="i")(STACK, weights), expected)


def test_a_collective_on_the_data_leaves_each_lane_its_own_gradient():
    weights = np.stack([b2, x2])

    def loss(b, A, w):
        return w @ jaxcg.cg(lambda v: lax.pmean(A, "i") @ v, b, rtol=1e-12)[0]

    found = jax.jit(jax.vmap(jax.grad(loss), axis_name="i"))(weights, STACK, weights)
    assert_close(found, np.linalg.solve(STACK.mean(0), weights.T).T)


@pytest.mark.parametrize("solver", [jaxcg.nonlinear_cg, jaxcg.gauss_newton_cg])
def test_an_objective_that_solves_with_a_loop_in_its_parameter(solver):
    target = np.linalg.solve(A2 + 4 * np.eye(2), b2)

    def residual(p):
        def A(v):
            square = lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, p * s[1]), (0, v))[1]
            return A2 @ v + square

        return 30 * (jaxcg.cg(A, b2, rtol=1e-12, adjoint={"definite": True})[0] - target)

    fun = residual if solver is jaxcg.gauss_newton_cg else lambda p: jnp.sum(residual(p) ** 2)
    assert_close(solver(fun, 1.0)[0], 2.0, 1e-4)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Field:
    values: jax.Array

    @property
    def shape(self):
        return self.values.shape


def test_a_pytree_class_with_a_shape():
    def solve(b):
        return jaxcg.cg(lambda v: Field(tridiagonal_product(jnp.cos(0.0 * b) * v.values)), Field(b))

    B = np.random.default_rng(0).normal(size=(300, 16))
    assert_close(jax.vmap(solve)(B)[0].values, np.linalg.solve(tridiagonal(16), B.T).T, 1e-4)
    for solver in (jaxcg.cg, jaxcg.cgls):
        with pytest.raises(ValueError, match="b must be one array"):
            solver(A2, Field(b2))


@pytest.fixture
def new_custom_vjp():
    if jax.__version_info__ < (0, 12):
        pytest.skip("jax_custom_vjp3 is complete from jax 0.12 on")
    before = jax.config.values["jax_custom_vjp3"]
    jax.config.update("jax_custom_vjp3", True)
    yield
    jax.config.update("jax_custom_vjp3", before)


def test_the_new_custom_vjp(new_custom_vjp):
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda x: (exp(x), x), lambda x, u: (u * jnp.exp(x),))

    def fitted(t):
        return jaxcg.gauss_newton_cg(lambda x: exp(x + t) - b2, jnp.zeros(2), gtol=1e-10)[0]

    x, slope = jax.jvp(fitted, (jnp.ones(2),), (b2,))
    assert_close((x, slope), (np.log(b2) - 1, -b2), 1e-7)
