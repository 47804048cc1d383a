"""A sparse matrix on one CPU device and split over two: time, and bytes exchanged."""

import argparse
import math
import re

import jax
import numpy as np
import scipy.sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcg
from benchmarks import harness
from benchmarks.harness import Table, compiled, in_turns, timed

ITERATIONS = 100
DEVICES = 2


def poisson_cube(side: int) -> scipy.sparse.csr_array:
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(harness.poisson_matrix(side), line, format="csr")


def mesh_matrix(
    dimension: int, nodes: int, elastic: bool, shuffled: bool
) -> scipy.sparse.csr_array:
    from benchmarks.meshes import stiffness

    matrix = stiffness(dimension, nodes, elastic, shuffled)
    padding = scipy.sparse.eye_array(-matrix.shape[0] % DEVICES)
    return scipy.sparse.block_diag([matrix, padding], format="csr")


MATRICES = {
    "Poisson 128 x 128": lambda: harness.poisson_matrix(128),
    "Poisson 384 x 384": lambda: harness.poisson_matrix(384),
    "Poisson 1000 x 1000": lambda: harness.poisson_matrix(1000),
    "Poisson 100 cubed": lambda: poisson_cube(100),
    "2-D heat mesh": lambda: mesh_matrix(2, 250_000, False, False),
    "2-D heat mesh, shuffled": lambda: mesh_matrix(2, 250_000, False, True),
    "3-D elasticity mesh": lambda: mesh_matrix(3, 15_000, True, False),
}


def solve(A, M, b):
    """A fixed number of iterations, so that both runs do the same work."""
    return jaxcg.cg(A, b, M=M, rtol=0.0, maxiter=ITERATIONS)


def bytes_exchanged(A: jaxcg.SparseMatrix, v: jax.Array) -> int:
    """The bytes that all devices send in one product, read from the compiled program."""
    text = jax.jit(lambda A, v: A @ v).lower(A, v).compile().as_text()
    assert not re.search(r"all-gather|all-reduce|all-to-all", text)
    messages = re.findall(r"= f64\[([\d,]+)\]\S* collective-permute\(.*?pairs=\{(.*?\})\}", text)
    return sum(8 * math.prod(map(int, n.split(","))) * pairs.count("{") for n, pairs in messages)


def compare(table: Table, name: str, matrix: scipy.sparse.csr_array) -> None:
    mesh = jax.make_mesh((DEVICES,), ("rows",), (AxisType.Auto,))
    rows = NamedSharding(mesh, PartitionSpec("rows"))
    b = matrix @ np.random.default_rng(0).normal(size=matrix.shape[0])
    whole = jaxcg.sparse(matrix)
    split, packing = timed(lambda: jaxcg.sparse(matrix, sharding=rows))
    b_split = jax.device_put(b, rows)
    runs = {
        "one": compiled(solve, whole, jaxcg.precond.jacobi(whole), jax.device_put(b))[0],
        "two": compiled(solve, split, jaxcg.precond.jacobi(split), b_split)[0],
    }
    results, times = in_turns(runs, 5)
    assert all(info.iterations == ITERATIONS for _, info in results.values())
    table.row(
        name, len(b), bytes_exchanged(split, b_split), *(1e3 * t for t in times.values()),
        times["one"] / times["two"],
        *(harness.relative_residual(matrix, x, b) for x, _ in results.values()), packing,
    )  # fmt: skip


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", DEVICES)
    harness.announce(f"{ITERATIONS} iterations of cg with Jacobi, on one device and on two")
    table = Table(
        "matrix", "unknowns", "bytes in a product", "one device, ms", "two, ms", "speed-up",
        "residual, one", "two", "pack s",
    )  # fmt: skip
    for name, make in MATRICES.items():
        compare(table, name, make())
