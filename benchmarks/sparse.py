"""Jacobi-preconditioned float64 solves on real sparse matrices, Poisson grids and meshes."""

import argparse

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
# The dimension, the nodes, and whether each has an unknown for every direction.
MESHES = (
    (2, 5_000, False), (2, 40_000, False), (2, 10_000, True),
    (3, 4_000, False), (3, 27_000, False), (3, 1_500, True), (3, 8_000, True),
)  # fmt: skip


def ours(A, M, b):
    return jaxcg.cg(A, b, M=M, rtol=RTOL)


def with_jax(A, inverse_diagonal, b):
    return jax.scipy.sparse.linalg.cg(
        lambda v: A @ v, b, M=lambda v: inverse_diagonal * v, tol=RTOL
    )


def problem(matrix: scipy.sparse.csr_array) -> tuple[np.ndarray, dict, float, float]:
    """b, the runs of ours and of SciPy's cg, and our times to pack and to compile."""
    b = matrix @ np.random.default_rng(0).normal(size=matrix.shape[0])
    inverse = 1 / matrix.diagonal()
    M = scipy.sparse.linalg.LinearOperator(matrix.shape, lambda v: inverse * v, dtype=float)
    packed, packing = timed(lambda: jaxcg.sparse(matrix))
    jax.clear_caches()  # A matrix of the same shapes may have come before.
    run, compiling = compiled(ours, packed, jaxcg.precond.jacobi(matrix), jnp.asarray(b))
    runs = {"jaxcg": run, "SciPy": lambda: scipy.sparse.linalg.cg(matrix, b, M=M, rtol=RTOL)}
    return b, runs, packing, compiling


def compare(table: Table, name: str, matrix: scipy.sparse.csr_array) -> tuple[float, float]:
    b, runs, packing, compiling = problem(matrix)
    inputs = BCOO.from_scipy_sparse(matrix), jnp.asarray(1 / matrix.diagonal()), jnp.asarray(b)
    runs = {"jaxcg": runs["jaxcg"], "JAX": compiled(with_jax, *inputs)[0], "SciPy": runs["SciPy"]}
    results, times = in_turns(runs, 9)
    ratios = times["JAX"] / times["jaxcg"], times["SciPy"] / times["jaxcg"]
    residuals = (harness.relative_residual(matrix, x, b) for x, _ in results.values())
    iterations = int(results["jaxcg"][1].iterations)
    table.row(name, iterations, 1e3 * times["jaxcg"], *ratios, *residuals, packing, compiling)
    return ratios


def real_matrices() -> None:
    table = Table(
        "matrix", "iterations", "jaxcg ms", "over JAX", "over SciPy",
        "residual, jaxcg", "JAX", "SciPy", "pack s", "compile s",
    )  # fmt: skip
    real = [compare(table, name, harness.read_matrix(name)) for name in REAL]
    for side in (128, 384):
        compare(table, f"Poisson {side} x {side}", harness.poisson_matrix(side))
    over_jax, over_scipy = map(geometric_mean, zip(*real, strict=True))
    print(f"\nReal matrices, geometric mean: {over_jax:.2f} over JAX, {over_scipy:.2f} over SciPy")


def product_and_stream(matrix: scipy.sparse.csr_array) -> tuple[float, float]:
    """Bytes per second of our product, and of a plain reading of as much memory.

    The product is credited with what any layout must move: each value with a 32-bit column,
    and the two vectors. Padding is not counted.
    """
    size, repeats = 12 * matrix.nnz + 16 * matrix.shape[0], 30
    packed = jaxcg.sparse(matrix / abs(matrix).sum(axis=1).max())

    def products(A, v):
        return jax.lax.fori_loop(0, repeats, lambda _, v: A @ v, v)

    memory = np.ones(size // 8)
    runs = {
        "product": compiled(products, packed, jnp.asarray(matrix.diagonal()))[0],
        "stream": lambda: [memory @ memory for _ in range(repeats)],  # BLAS, on every core.
    }
    times = in_turns(runs, 7)[1]
    return repeats * size / times["product"], repeats * size / times["stream"]


def on_meshes() -> None:
    from benchmarks.meshes import stiffness

    table = Table(
        "mesh", "unknowns", "iterations", "jaxcg ms", "over SciPy", "product GB/s",
        "share of bandwidth", "residual, jaxcg", "SciPy", "pack s", "compile s",
    )  # fmt: skip
    ratios, shares = [], []
    for dimension, nodes, elastic in MESHES:
        for shuffled in (False, True):
            matrix = stiffness(dimension, nodes, elastic, shuffled)
            b, runs, packing, compiling = problem(matrix)
            results, times = in_turns(runs, 3)
            product, stream = product_and_stream(matrix)
            ratios.append(times["SciPy"] / times["jaxcg"])
            shares.append(product / stream)
            table.row(
                f"{dimension}-D {'elasticity' if elastic else 'heat'}{', shuffled' * shuffled}",
                len(b), int(results["jaxcg"][1].iterations), 1e3 * times["jaxcg"], ratios[-1],
                product / 1e9, shares[-1],
                *(harness.relative_residual(matrix, x, b) for x, _ in results.values()),
                packing, compiling,
            )  # fmt: skip
    ratio, share = geometric_mean(ratios), geometric_mean(shares)
    print(f"\nGeometric mean: {ratio:.2f} over SciPy, and {share:.0%} of the bandwidth")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meshes", action="store_true", help="finite elements, against SciPy")
    jax.config.update("jax_enable_x64", True)
    if parser.parse_args().meshes:
        harness.announce("Sparse solves on unstructured meshes")
        on_meshes()
    else:
        harness.announce("Sparse solves")
        real_matrices()
