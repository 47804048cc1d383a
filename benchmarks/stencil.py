"""A matrix-free Poisson stencil: what the safeguards cost, and how cost grows."""

import statistics

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks.harness import Table, announce, compiled, in_turns, poisson_stencil


def right_side(side: int, dtype: str) -> jax.Array:
    return jnp.asarray(np.random.default_rng(0).normal(size=(side, side)), dtype)


def against_jax(table: Table, side: int, dtype: str, rtol: float, shift: float) -> None:
    def A(u):
        return poisson_stencil(u) + shift * u

    solvers = {
        "jaxcg": lambda b: jaxcg.cg(A, b, rtol=rtol),
        "JAX": lambda b: jax.scipy.sparse.linalg.cg(A, b, tol=rtol),
    }
    b = right_side(side, dtype)
    runs, compiling = {}, {name: [] for name in solvers}
    for _ in range(3):
        for name, solve in solvers.items():
            jax.clear_caches()
            runs[name], seconds = compiled(solve, b)
            compiling[name].append(seconds)
    results, times = in_turns(runs, 3 if side > 500 and not shift else 11)
    ours, theirs = map(statistics.median, compiling.values())
    table.row(
        side**2, dtype, shift, int(results["jaxcg"][1].iterations), times["jaxcg"],
        times["jaxcg"] / times["JAX"], ours, ours / theirs,
        *(float(jnp.linalg.norm(b - A(x)) / jnp.linalg.norm(b)) for x, _ in results.values()),
    )  # fmt: skip


def peak_vectors(function, b: jax.Array) -> float:
    memory = jax.jit(function).lower(b).compile().memory_analysis()
    total = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return total / b.nbytes


def growth() -> None:
    table = Table(
        "unknowns", "iterations", "ns per unknown and iteration", "vectors, solve", "gradient"
    )
    for side in (1000, 1800, 3163):
        b = right_side(side, "float32")
        for steps in (50, 200):

            def solve(b, weight=1.0, steps=steps):
                return jaxcg.cg(lambda u: weight * poisson_stencil(u), b, rtol=0, maxiter=steps)[0]

            def gradient(b, solve=solve):
                return jax.grad(lambda b, w: jnp.sum(solve(b, w) ** 2), (0, 1))(b, jnp.float32(1))

            seconds = in_turns({"solve": compiled(solve, b)[0]}, 3)[1]["solve"]
            each = 1e9 * seconds / steps / b.size
            table.row(b.size, steps, each, peak_vectors(solve, b), peak_vectors(gradient, b))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    announce("Matrix-free stencil")
    table = Table(
        "unknowns", "dtype", "shift", "iterations", "jaxcg s", "time / JAX's",
        "compile s", "compile / JAX's", "residual, jaxcg", "JAX",
    )  # fmt: skip
    for side in (142, 400, 1000):
        against_jax(table, side, "float32", 1e-3, 0.0)
        against_jax(table, side, "float64", 1e-8, 0.0)
        against_jax(table, side, "float32", 1e-5, 0.1)
    growth()
