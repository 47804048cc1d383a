"""Seconds from a jitted call to its first result, each in a fresh process.

python -m benchmarks.first_call [--repeats N] [WORKLOAD ...]
"""

import argparse
import json
import statistics
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxcg
from benchmarks.harness import ROOT, Table, announce, geometric_mean, poisson_stencil


def solve(ours, A, b):
    if ours:
        return jaxcg.cg(A, b, rtol=1e-5)[0]
    return jax.scipy.sparse.linalg.cg(A, b, tol=1e-5)[0]


def stencil(ours, rng):
    def solution(shift, b):
        return solve(ours, lambda u: poisson_stencil(u) + shift * u, b)

    return solution, (rng.uniform(0.1, 0.2, (100, 100)), rng.normal(size=(100, 100)))


def batch(size):
    def workload(ours, rng):
        X = rng.normal(size=(1000, size, 2 * size))
        solutions = jax.vmap(lambda A, b: solve(ours, A, b))
        return solutions, (X @ X.mT / (2 * size), rng.normal(size=(1000, size)))

    return workload


def nested(ours, rng):
    """An operator that holds a solve, as a Schur complement does."""
    inner, data = stencil(ours, rng)
    return lambda shift, b: solve(ours, lambda u: u + 0.1 * inner(shift, u), b), data


def fit(ours, rng, shape=()):
    t = np.linspace(0, 4, 50, dtype=np.float32)

    def residual(p, y):
        return p[0] * jnp.exp(-p[1] * t) + p[2] - y

    def parameters(y):
        if ours:
            return jaxcg.gauss_newton_cg(residual, jnp.ones(3), args=(y,))[0]
        method = optimistix.LevenbergMarquardt(rtol=1e-5, atol=1e-5)
        return optimistix.least_squares(residual, method, jnp.ones(3), y, throw=False).value

    return parameters, (2 * np.exp(-1.3 * t) + 0.5 + 0.02 * rng.normal(size=(*shape, 50)),)


def fits(ours, rng):
    parameters, data = fit(ours, rng, (200,))
    return jax.vmap(parameters), data


def gradient_of(workload):
    def gradient(ours, rng):
        function, data = workload(ours, rng)
        return jax.grad(lambda *data: jnp.sum(function(*data) ** 2)), data

    return gradient


WORKLOADS = {
    "stencil": stencil,
    "batch-24": batch(24),
    "batch-64": batch(64),
    "stencil-gradient": gradient_of(stencil),
    "batch-24-gradient": gradient_of(batch(24)),
    "batch-64-gradient": gradient_of(batch(64)),
    "nested": nested,
    "nested-gradient": gradient_of(nested),
    "fit": fit,
    "fits": fits,
    "fits-gradient": gradient_of(fits),
}


def first_call(name: str, ours: bool) -> dict:
    function, data = WORKLOADS[name](ours, np.random.default_rng(0))
    data = jax.block_until_ready(jax.device_put([x.astype(np.float32) for x in data]))
    start = time.perf_counter()
    result = jax.block_until_ready(jax.jit(function)(*data))
    return {"seconds": time.perf_counter() - start, "result": np.ravel(result)[:100].tolist()}


def in_fresh_process(name: str, side: str) -> dict:
    command = [sys.executable, "-m", "benchmarks.first_call", "--only", side, name]
    return json.loads(subprocess.check_output(command, cwd=ROOT))


def compare(name: str, repeats: int) -> tuple[float, float]:
    runs = [[in_fresh_process(name, side) for side in ("ours", "peer")] for _ in range(repeats)]
    ours, peer = (np.array(run["result"]) for run in runs[0])
    np.testing.assert_allclose(ours, peer, atol=1e-2 * abs(peer).max())
    return tuple(statistics.median(pair[side]["seconds"] for pair in runs) for side in (0, 1))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=("ours", "peer"), help="time one call in this process")
    options = parser.parse_args()
    if options.only:
        print(json.dumps(first_call(options.workloads[0], options.only == "ours")))
        sys.exit()
    announce("The first call, against JAX's cg and optimistix's Levenberg-Marquardt")
    table, ratios = Table("workload", "jaxcg s", "peer s", "ratio"), []
    for name in options.workloads:
        ours, peer = compare(name, options.repeats)
        ratios.append(ours / peer)
        table.row(name, ours, peer, ratios[-1])
    table.row("geometric mean", "", "", geometric_mean(ratios))
