"""Jacobi-preconditioned float64 solves on real sparse matrices and Poisson grids."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import jaxcg
from benchmarks import harness
from benchmarks.harness import Table, compiled, geometric_mean, in_turns, timed

RTOL = 1e-10
REAL = ("bcsstk13", "bcsstk14", "bcsstk16", "bcsstk18", "bodyy6", "fv3")


def ours(A, M, b):
    return jaxcg.cg(A, b, M=M, rtol=RTOL)


def with_jax(A, inverse_diagonal, b):
    return jax.scipy.sparse.linalg.cg(
        lambda v: A @ v, b, M=lambda v: inverse_diagonal * v, tol=RTOL
    )


def compare(table: Table, name: str, matrix: scipy.sparse.csr_array) -> tuple[float, float]:
    b = matrix @ np.random.default_rng(0).normal(size=matrix.shape[0])
    inverse = 1 / matrix.diagonal()
    M = scipy.sparse.linalg.LinearOperator(matrix.shape, lambda v: inverse * v, dtype=float)
    packed, packing = timed(lambda: jaxcg.sparse(matrix))
    run, compiling = compiled(ours, packed, jaxcg.precond.jacobi(matrix), jnp.asarray(b))
    runs = {
        "jaxcg": run,
        "JAX": compiled(
            with_jax, BCOO.from_scipy_sparse(matrix), jnp.asarray(inverse), jnp.asarray(b)
        )[0],
        "SciPy": lambda: scipy.sparse.linalg.cg(matrix, b, M=M, rtol=RTOL),
    }
    results, times = in_turns(runs, 9)
    ratios = times["JAX"] / times["jaxcg"], times["SciPy"] / times["jaxcg"]
    residuals = (harness.relative_residual(matrix, x, b) for x, _ in results.values())
    iterations = int(results["jaxcg"][1].iterations)
    table.row(name, iterations, 1e3 * times["jaxcg"], *ratios, *residuals, packing, compiling)
    return ratios


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    harness.announce("Sparse solves")
    table = Table(
        "matrix", "iterations", "jaxcg ms", "over JAX", "over SciPy",
        "residual, jaxcg", "JAX", "SciPy", "pack s", "compile s",
    )  # fmt: skip
    real = [compare(table, name, harness.read_matrix(name)) for name in REAL]
    for side in (128, 384):
        compare(table, f"Poisson {side} x {side}", harness.poisson_matrix(side))
    over_jax, over_scipy = map(geometric_mean, zip(*real, strict=True))
    print(f"\nReal matrices, geometric mean: {over_jax:.2f} over JAX, {over_scipy:.2f} over SciPy")
