"""Small dense solves one after another in a `scan`, each waiting for the last."""

import jax
import numpy as np

from benchmarks.batched import SOLVERS, systems, worst_residual
from benchmarks.harness import Table, announce, compiled, in_turns

SIZES = 3, 4, 8, 16, 32, 64


def in_a_scan(solve):
    def step(x, system):
        A, load = system
        b = load + x / 2
        x = solve(A, b)
        return x, (x, b)

    return lambda A, loads: jax.lax.scan(step, loads[0], (A, loads))[1]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    announce("Small solves in a scan")
    table = Table(
        "size", "dtype", "jaxcg us per solve", "time / JAX's",
        "worst residual, jaxcg", "JAX", "compile s, jaxcg", "JAX",
    )  # fmt: skip
    for size in SIZES:
        for dtype in (np.float32, np.float64):
            count = min(4096, 2**21 // size**2)
            A, loads = (x.astype(dtype) for x in systems(count, size, mixed=False))
            built = {k: compiled(in_a_scan(SOLVERS[k]), A, loads) for k in ("jaxcg", "JAX")}
            results, times = in_turns({name: run for name, (run, _) in built.items()}, 15)
            table.row(
                size, dtype.__name__, 1e6 * times["jaxcg"] / count, times["jaxcg"] / times["JAX"],
                *(worst_residual(A, *found) for found in results.values()),
                *(seconds for _, seconds in built.values()),
            )  # fmt: skip
