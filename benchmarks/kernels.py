"""Kernel matrices: many right-hand sides, and the likelihood of a Gaussian process."""

import argparse
import functools

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import lax
from matfree import decomp, funm, stochtrace

import jaxcg
from benchmarks.harness import (
    Table,
    announce,
    compiled,
    geometric_mean,
    in_turns,
    poisson_matrix,
    timed,
)

PARAMETERS = np.log(np.float32([1.0, 2.0, 0.1]))  # Variance, length and noise.
RTOL = 1e-3
RANK, PROBES, LIKELIHOOD_RTOL = 320, 32, 1e-2
BLOCK_ROWS = 250
COMPILING = {}  # Matrices of one type share a program, which only the first has to wait for.


def observations(n):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 5))
    return jnp.float32(X), jnp.float32(np.sin(X.sum(axis=1)) + 0.3 * rng.normal(size=n))


def squared_distances(t, X, Y):
    X, Y = X * jnp.exp(-t[1]), Y * jnp.exp(-t[1])
    return jnp.sum(X**2, axis=1)[:, None] + jnp.sum(Y**2, axis=1) - 2 * X @ Y.T


def rbf(t, X, Y):
    return jnp.exp(t[0] - squared_distances(t, X, Y) / 2)


def matern(t, X, Y):
    r = jnp.sqrt(3 * jnp.maximum(squared_distances(t, X, Y), 0))
    return (1 + r) * jnp.exp(t[0] - r)


def by_block_cg(A, B):
    return jaxcg.block_cg(A, B, rtol=RTOL)


def by_jax(A, B):
    return jax.vmap(lambda b: jax.scipy.sparse.linalg.cg(lambda v: A @ v, b, tol=RTOL)[0], 1, 1)(B)


def by_cholesky(A, B):
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(A), True), B)


def compare_solves(table, name, A, dense, columns):
    B = jnp.float32(np.random.default_rng(1).normal(size=(len(dense), columns)))
    ours, compiling = compiled(by_block_cg, A, B)
    compiling = COMPILING.setdefault((type(A), columns), compiling)
    peers = {"jax": compiled(by_jax, A, B)[0], "cholesky": compiled(by_cholesky, dense, B)[0]}
    found, times = in_turns({"ours": ours, **peers}, 2)
    found["ours"], info = found["ours"]
    assert info.converged.all()
    for X in found.values():
        assert np.all(
            np.linalg.norm(B - dense @ X, axis=0) < 1.5 * RTOL * np.linalg.norm(B, axis=0)
        )
    ratios = [times[peer] / times["ours"] for peer in peers]
    table.row(name, columns, int(info.iterations.max()), times["ours"], *ratios, compiling)
    return ratios[0]


def many_columns(n):
    announce(f"Many right-hand sides: n = {n}, float32, rtol {RTOL}")
    table = Table(
        "matrix", "columns", "iterations", "s", "JAX's cg / ours", "Cholesky / ours", "compile s"
    )
    X, leads = observations(n)[0], []
    for name, kernel in (("RBF", rbf), ("Matern 3/2", matern)):
        A = kernel(PARAMETERS, X, X) + 0.1 * jnp.eye(n)
        leads += [compare_solves(table, name, A, A, columns) for columns in (16, 64)]
    grid = poisson_matrix(int(n**0.5))
    compare_solves(table, "Poisson, sparse", jaxcg.sparse(grid), jnp.asarray(grid.toarray()), 16)
    print(f"\nOn kernels, {geometric_mean(leads):.3g} times JAX's vmapped cg (goal: 2.5).")


def stored(t, X):
    return functools.partial(jnp.matmul, rbf(t, X, X))


def in_blocks(t, X):
    def product(v):
        # The checkpoint keeps reverse mode from storing every block.
        rows = jax.checkpoint(lambda block: rbf(t, block, X) @ v)
        return lax.map(rows, X.reshape(-1, BLOCK_ROWS, X.shape[1])).ravel()

    return product


def negative_log_likelihood(fit, logdet, y):
    return (fit + logdet + len(y) * np.log(2 * np.pi)) / 2


def with_jaxcg(t, X, y, key, kernel=stored):
    K, noise = kernel(t, X), jnp.exp(t[2])

    def A(v):
        return K(v) + noise * v

    M = jaxcg.precond.nystrom(K, y, rank=RANK, shift=noise, key=key)
    options = {"M": M, "rtol": LIKELIHOOD_RTOL, "on_failure": "nan"}
    logdet, _ = jaxcg.logdet(A, y, key=key, probes=PROBES, **options)
    # y.x is the largest value of 2 y.x - x.Ax, so the gradient needs no second solve.
    x = lax.stop_gradient(jaxcg.cg(A, y, **options)[0])
    return negative_log_likelihood(x @ (2 * y - A(x)), logdet, y)


def with_cholesky(t, X, y, key):
    L = jnp.linalg.cholesky(rbf(t, X, X) + jnp.exp(t[2]) * jnp.eye(len(y)))
    z = jax.scipy.linalg.solve_triangular(L, y, lower=True)
    return negative_log_likelihood(z @ z, 2 * jnp.sum(jnp.log(jnp.diag(L))), y)


def with_matfree(t, X, y, key):
    def A(v, K, noise):
        return K @ v + noise * v

    data = rbf(t, X, X), jnp.exp(t[2])
    quadrature = funm.monte_carlo_funm_sym_logdet(decomp.tridiag_sym(60))
    estimate = stochtrace.estimator_monte_carlo(quadrature, stochtrace.sampler_signs(y, num=16))
    x = lax.stop_gradient(jax.scipy.sparse.linalg.cg(lambda v: A(v, *data), y, tol=RTOL)[0])
    return negative_log_likelihood(x @ (2 * y - A(x, *data)), estimate(A, key, *data), y)


def likelihood(n):
    announce(f"A likelihood and its gradient: n = {n}, RBF, float32")
    data = jnp.asarray(PARAMETERS), *observations(n)
    methods = {"ours": with_jaxcg, "Cholesky": with_cholesky, "matfree": with_matfree}
    programs, compiling, key = {}, {}, jax.random.key(0)
    for name, method in methods.items():
        build = jax.jit(jax.value_and_grad(method))
        programs[name], compiling[name] = timed(lambda b=build: b.lower(*data, key).compile())
    runs = {name: functools.partial(program, *data, key) for name, program in programs.items()}
    slowest = runs.pop("matfree")
    found, times = in_turns(runs, 2)
    found["matfree"], times["matfree"] = timed(slowest)

    draws = {name: [result] for name, result in found.items()}
    draws["ours"] += [programs["ours"](*data, jax.random.key(seed)) for seed in range(1, 8)]
    value, gradient = found["Cholesky"]
    table = Table("method", "s", "time / ours", "value error", "gradient error", "compile s")
    for name, results in draws.items():
        errors = [
            (abs(v / value - 1), np.linalg.norm(g - gradient) / np.linalg.norm(gradient))
            for v, g in results
        ]
        ratio = times[name] / times["ours"]
        table.row(name, times[name], ratio, *np.max(errors, axis=0), compiling[name])
    print("\nErrors are relative to Cholesky, and ours the worst of 8 keys (goals: 1e-3, 0.02).")


def memory(sizes):
    announce("Memory of that gradient, with the kernel computed in blocks")
    table = Table("n", "MB", "kB / n", "MB of the kernel matrix")
    program = jax.jit(jax.value_and_grad(functools.partial(with_jaxcg, kernel=in_blocks)))
    for n in sizes:
        lowered = program.lower(PARAMETERS, *observations(n), jax.random.key(0))
        used = lowered.compile().memory_analysis()
        total = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
        table.row(n, round(total / 1e6), total / n / 1e3, round(4 * n**2 / 1e6))


PARTS = {
    "columns": lambda: many_columns(5000),
    "likelihood": lambda: likelihood(6000),
    "memory": lambda: memory((5000, 10_000, 20_000)),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, help="run one part")
    only = parser.parse_args().only
    for part in [only] if only else PARTS:
        PARTS[part]()
