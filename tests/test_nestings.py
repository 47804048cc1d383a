"""Random nestings of transformations around each differentiable solver, against dense twins.

JAXCG_NESTINGS sets how many are drawn for each solver. By default it is one, and definite
matrices are then declared to be so, since the fallback of their derivatives is slow to compile.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from tests.problems import assert_close, free_laplacian, with_spectrum

pytestmark = pytest.mark.slow

COUNT = int(os.environ.get("JAXCG_NESTINGS", 1))
K, F = with_spectrum(np.arange(1.0, 5))
L = free_laplacian(2).toarray()
C = np.array([[1.0, 2, 0, -1]])
TIGHT = {"rtol": 1e-13}
ADJOINT = {"definite": COUNT == 1}
STATIONARY = {"gtol": 1e-12, "adjoint": ADJOINT}


def matrix(t):
    return jnp.exp(t[0]) * K + jnp.diag(jnp.arange(4.0)) * t[1] ** 2


def load(t):
    return F * t[1] + t[0] ** 2


def dense(t):
    return jnp.linalg.solve(matrix(t), load(t))


def replaced(t):
    return matrix(t).at[0].set(jnp.eye(4)[0])


def floating(t):
    return jnp.exp(t[0]) * L + t[1] ** 2 * L @ L


def centred(v):
    return v - v.mean()


def floating_twin(t):
    return jnp.linalg.solve(floating(t) + 1, centred(load(t)))


def constrained(t):
    x, info = jaxcg.projected_cg(matrix(t), load(t), C + t[0], t[1:], **TIGHT)
    return jnp.concatenate([x, info.multipliers])


def constrained_twin(t):
    whole = jnp.block([[matrix(t), (C + t[0]).T], [C + t[0], jnp.zeros((1, 1))]])
    return jnp.linalg.solve(whole, jnp.concatenate([load(t), t[1:]]))


def signed(t):
    return matrix(t) - 3.5 * jnp.eye(4)


def skewed(t):
    return matrix(t) + t[1] * jnp.eye(4, k=1)


def ridge(rows, columns):
    def solve(t):
        return jaxcg.cgls(skewed(t)[rows, columns], load(t)[rows], damp=t[0], **TIGHT)[0]

    def twin(t):
        A = skewed(t)[rows, columns]
        return jnp.linalg.solve(A.T @ A + t[0] ** 2 * jnp.eye(A.shape[1]), A.T @ load(t)[rows])

    return solve, twin


def factors(t):
    """Of a matrix of rank two, whose range and null space both move."""
    return skewed(t)[:, :2], matrix(t)[2:]


def low_rank_twin(t):
    U, V = factors(t)
    return V.T @ jnp.linalg.solve(U.T @ U @ V @ V.T, U.T @ load(t))


def two_steps(t):
    """CG's second iterate has the least energy in the span of b and A b."""
    A, b = matrix(t), load(t)
    V = jnp.stack([b, A @ b], 1)
    return V @ jnp.linalg.solve(V.T @ A @ V, V.T @ b)


def energy(y, t):
    x = jnp.sinh(y)
    return x @ matrix(t) @ x / 2 - load(t) @ x


def minimum(solver, t):
    x, info = solver(energy, jnp.zeros(4), (t,), **STATIONARY)
    return x + info.value


def minimum_twin(t):
    return jnp.arcsinh(dense(t)) - load(t) @ dense(t) / 2


def fit(t):
    def residual(y):
        return jnp.concatenate([matrix(t) @ jnp.sinh(y) - load(t), jnp.sinh(y)])

    return jaxcg.gauss_newton_cg(residual, jnp.zeros(4), **STATIONARY)[0]


def fit_twin(t):
    A = matrix(t)
    return jnp.arcsinh(jnp.linalg.solve(A.T @ A + jnp.eye(4), A.T @ load(t)))


def loads(t):
    return jnp.stack([load(t), 2 * load(t), jnp.cos(load(t))], axis=1)


def log_determinant(t):
    """A sketch of full rank leaves two probes nothing to chance."""
    key = jax.random.key(0)
    M = jaxcg.precond.nystrom(matrix(t), F, rank=4, shift=0, key=key)
    return jaxcg.logdet(matrix(t), F, key=key, probes=2, M=M, **TIGHT)[0]


SOLVERS = {
    "cg": (
        lambda t: jaxcg.cg(matrix(t), load(t), M=jaxcg.precond.jacobi(matrix(t)), **TIGHT)[0],
        dense,
    ),
    "replaced row": (
        lambda t: jaxcg.cg(lambda v: replaced(t) @ v, load(t), load(t), **TIGHT)[0],
        lambda t: jnp.linalg.solve(replaced(t), load(t)),
    ),
    "singular": (lambda t: jaxcg.cg(floating(t), centred(load(t)), **TIGHT)[0], floating_twin),
    "nullspace": (
        lambda t: jaxcg.cg(floating(t), load(t), nullspace=jnp.ones((1, 4)), **TIGHT)[0],
        floating_twin,
    ),
    "unrolled": (
        lambda t: jaxcg.cg(matrix(t), load(t), maxiter=2, derivative="unrolled")[0],
        two_steps,
    ),
    "minres": (
        lambda t: jaxcg.minres(signed(t), load(t), adjoint=ADJOINT, **TIGHT)[0],
        lambda t: jnp.linalg.solve(signed(t), load(t)),
    ),
    "bicgstab": (
        lambda t: jaxcg.bicgstab(skewed(t), load(t), M=jnp.triu(K), **TIGHT)[0],
        lambda t: jnp.linalg.solve(skewed(t), load(t)),
    ),
    "tall cgls": ridge(slice(4), slice(3)),
    "wide cgls": ridge(slice(2), slice(4)),
    "deficient cgls": (
        lambda t: jaxcg.cgls(jnp.matmul(*factors(t)), load(t), **TIGHT)[0],
        low_rank_twin,
    ),
    "block_cg": (
        lambda t: jaxcg.block_cg(matrix(t), loads(t), adjoint=ADJOINT, **TIGHT)[0],
        lambda t: jnp.linalg.solve(matrix(t), loads(t)),
    ),
    "logdet": (log_determinant, lambda t: jnp.linalg.slogdet(matrix(t)).logabsdet),
    "projected_cg": (constrained, constrained_twin),
    "recycled_cg": (
        lambda t: jaxcg.recycled_cg(matrix(t), load(t), jaxcg.empty_memory(F, 2), **TIGHT)[0],
        dense,
    ),
    "conjugate_directions": (
        lambda t: jaxcg.conjugate_directions(
            matrix(t), load(t), jaxcg.conjugate_basis(matrix(t), jnp.eye(4))
        )[0],
        dense,
    ),
    "nonlinear_cg": (lambda t: minimum(jaxcg.nonlinear_cg, t), minimum_twin),
    "newton_cg": (lambda t: minimum(jaxcg.newton_cg, t), minimum_twin),
    "gauss_newton_cg": (fit, fit_twin),
}


# Each takes a function from two numbers to one, and gives another.
def vmap(f):
    return lambda t: jax.vmap(f)(jnp.stack([t, t / 2])) @ jnp.array([1.0, 2.0])


def lax_map(f):
    return lambda t: lax.map(f, jnp.stack([t, t**2])).sum()


def scan(f):
    def step(carry, weight, t):
        return carry + f(weight * t + jnp.sin(carry) / 9), None

    return lambda t: lax.scan(lambda c, w: step(c, w, t), 0.0, jnp.array([0.5, 1.0]))[0]


def invariant_in_scan(f):
    """JAX moves this call out of the loop."""
    return lambda t: lax.scan(lambda c, _: (c / 2 + f(t), None), t[0], length=2)[0]


def cond(f):
    return lambda t: lax.cond(t[1] > 0.3, f, lambda t: t @ t, t)


def forward(f):
    return lambda t: jax.jvp(f, (t,), (jnp.array([1.0, -0.7]),))[1]


def reverse(f):
    return lambda t: jax.grad(f)(t) @ jnp.array([0.6, 1.0])


OTHERS = [jax.jit, vmap, lax_map, scan, invariant_in_scan, jax.checkpoint, cond]
# Their second derivatives take up to 40 s to compile, and their own tests have one each.
FIRST_ORDER = "tall cgls", "deficient cgls", "block_cg"


def draw(name, index):
    rng = np.random.default_rng([index, *name.encode()])
    derivatives = rng.choice([forward, reverse], rng.choice([1, 2], p=[0.3, 0.7]))
    if index == 0 and name in FIRST_ORDER:
        derivatives = derivatives[:1]
    return rng.permutation([*derivatives, *rng.choice(OTHERS, rng.integers(2, 5))])


@pytest.mark.parametrize("index", range(COUNT))
@pytest.mark.parametrize("name", SOLVERS)
def test_a_random_nesting(name, index):
    nesting = draw(name, index)

    def transformed(solve):
        def f(t):
            return jnp.sum(jnp.sin(solve(t) + 0.3))

        for transform in nesting:
            f = transform(f)
        return jax.jit(f)(jnp.array([0.3, 0.8]))

    print("From the inside out:", *(transform.__name__ for transform in nesting))
    found, expected = map(transformed, SOLVERS[name])
    assert abs(expected) > 1e-6
    assert_close(found, expected, 1e-7)
    jax.clear_caches()
