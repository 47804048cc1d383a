"""Preconditioners and recycling.

python -m benchmarks.preconditioners [amg] [real] [kernel] [recycling]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.sparse import BCOO

import jaxcg
from benchmarks import harness
from benchmarks.harness import Table, compiled, geometric_mean, in_turns, relative_residual, timed
from jaxcg import precond

POSITIVE_DEFINITE = (
    "nos4", "bcsstk03", "mesh3e1", "494_bus", "nos3", "bcsstk08", "1138_bus", "mhd1280b",
    "bcsstk14", "Trefethen_2000", "bcsstk13", "bcsstk16", "fv3", "bcsstk18", "bodyy6",
)  # fmt: skip
BUILDERS = {
    "jacobi": precond.jacobi,
    "block_jacobi(6)": lambda A: precond.block_jacobi(A, 6),
    "fsai": precond.fsai,
    "amg": precond.amg,
}


def solve(A, M, b):
    return jaxcg.cg(A, b, M=M, rtol=1e-8)


def amg() -> None:
    import pyamg

    harness.announce("Multigrid on Poisson grids, float64, rtol 1e-8")
    side = 512
    matrix = harness.poisson_matrix(side)
    b = np.random.default_rng(0).normal(size=side**2)
    M, building = timed(lambda: precond.amg(matrix))
    run, compiling = compiled(solve, jaxcg.sparse(matrix), M, jnp.asarray(b))
    runs, set_up = {"jaxcg": lambda: run()[0]}, {"jaxcg": building}
    for name, build in (
        ("PyAMG's CG, classical", pyamg.ruge_stuben_solver),
        ("PyAMG's CG, aggregation", pyamg.smoothed_aggregation_solver),
    ):
        levels, set_up[name] = timed(lambda build=build: build(matrix))
        runs[name] = lambda levels=levels: levels.solve(b, tol=1e-8, accel="cg")
    runs["JAX's cg, stencil"] = compiled(
        lambda b: jax.scipy.sparse.linalg.cg(harness.poisson_stencil, b, tol=1e-8)[0].ravel(),
        jnp.asarray(b).reshape(side, side),
    )[0]
    runs["JAX's cg, BCOO"] = compiled(
        lambda A, b: jax.scipy.sparse.linalg.cg(lambda v: A @ v, b, tol=1e-8)[0],
        BCOO.from_scipy_sparse(matrix),
        jnp.asarray(b),
    )[0]
    results, times = in_turns(runs, 3)
    table = Table(f"{side**2} unknowns", "solve s", "time / jaxcg's", "set-up s", "residual")
    for name, x in results.items():
        ratio = times[name] / times["jaxcg"]
        table.row(name, times[name], ratio, set_up.get(name, 0), relative_residual(matrix, x, b))
    print(f"\njaxcg compiles in {compiling:.2g} s.")

    table = Table("unknowns", "iterations", "solve s", "set-up s", "compile s", "residual")
    for side in (128, 500, 1582):
        matrix = harness.poisson_matrix(side)
        b = jnp.asarray(np.random.default_rng(0).normal(size=side**2))
        M, building = timed(lambda matrix=matrix: precond.amg(matrix))
        run, compiling = compiled(solve, jaxcg.sparse(matrix), M, b)
        run()[0].block_until_ready()
        (x, info), seconds = timed(run)
        residual = relative_residual(matrix, x, b)
        table.row(side**2, int(info.iterations), seconds, building, compiling, residual)


def real() -> None:
    harness.announce("Real matrices, float64, rtol 1e-8: iterations / set-up ms / solve ms")
    table = Table("matrix", "unknowns", *BUILDERS, "worst residual")
    gains = {name: [] for name in BUILDERS}
    for title in POSITIVE_DEFINITE:
        matrix = harness.read_matrix(title)
        b = jnp.asarray(matrix @ np.random.default_rng(0).normal(size=matrix.shape[0]))
        A, runs, set_up = jaxcg.sparse(matrix), {}, {}
        for name, build in BUILDERS.items():
            build(matrix)  # The first call for a shape also compiles.
            M, set_up[name] = timed(lambda build=build, matrix=matrix: build(matrix))
            runs[name] = compiled(solve, A, M, b)[0]
        results, times = in_turns(runs, 5)
        counts = {name: int(info.iterations) for name, (_, info) in results.items()}
        cells = (f"{counts[k]} / {1e3 * set_up[k]:.1f} / {1e3 * times[k]:.2f}" for k in runs)
        worst = max(relative_residual(matrix, x, b) for x, _ in results.values())
        table.row(title, matrix.shape[0], *cells, worst)
        for name in runs:
            gains[name].append((counts[name] / counts["jacobi"], times[name] / times["jacobi"]))
        jax.clear_caches()
    table = Table("geometric mean", "iterations / Jacobi's", "solve time / Jacobi's")
    for name, pairs in gains.items():
        table.row(name, *map(geometric_mean, zip(*pairs, strict=True)))


def kernel(n: int = 6000, rank: int = 150, rtol: float = 1e-3) -> None:
    harness.announce(f"Gaussian-process regression, n = {n}, float32, rtol {rtol}, rank {rank}")
    rng = np.random.default_rng(0)
    points = jnp.asarray(rng.uniform(size=(n, 3)), "float32")
    y = jnp.sin(6 * points).sum(axis=1) + jnp.asarray(0.3 * rng.normal(size=n), "float32")
    parameters = jnp.array([0.3, 1.0, 0.1], "float32")  # Length, signal and noise variance.

    def gram(parameters, points):
        squares = sum((t[:, None] - t[None, :]) ** 2 for t in points.T)
        return parameters[1] * jnp.exp(-squares / (2 * parameters[0] ** 2))

    def shifted(K, noise):
        return lambda v: jnp.dot(K, v, precision="highest") + noise * v

    def with_nystrom(K, noise, y):
        M = precond.nystrom(K, y, rank=rank, shift=noise, key=jax.random.key(0))
        return jaxcg.cg(shifted(K, noise), y, M=M, rtol=rtol)

    solvers = {
        "jaxcg, nystrom": with_nystrom,
        "jaxcg": lambda K, noise, y: jaxcg.cg(shifted(K, noise), y, rtol=rtol),
        "JAX": lambda K, noise, y: jax.scipy.sparse.linalg.cg(shifted(K, noise), y, tol=rtol),
    }

    def gradient(solver):
        return jax.grad(lambda p, points, y: y @ solver(gram(p, points), p[2], y)[0])

    K = gram(parameters, points)
    results, times = in_turns(
        {name: compiled(f, K, parameters[2], y)[0] for name, f in solvers.items()}, 3
    )
    slopes, slope_times = in_turns(
        {name: compiled(gradient(f), parameters, points, y)[0] for name, f in solvers.items()}, 3
    )
    exact = np.asarray(K, float) + float(parameters[2]) * np.eye(n)
    table = Table(
        "solver", "iterations", "set-up and solve s", "over JAX", "residual",
        "gradient s", "over JAX", "gradient of y.x",
    )  # fmt: skip
    for name, (x, info) in results.items():
        table.row(
            name, "" if info is None else int(info.iterations), times[name],
            times["JAX"] / times[name], relative_residual(exact, x, y),
            slope_times[name], slope_times["JAX"] / slope_times[name],
            ", ".join(f"{g:.4g}" for g in slopes[name].tolist()),
        )  # fmt: skip


def recycling(n: int = 1500, solves: int = 8, size: int = 40) -> None:
    harness.announce(f"{solves} dense solves, n = {n}, 20 outliers, memory {size}, rtol 1e-8")
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.normal(size=(n, n))).Q
    sides = jnp.asarray(rng.normal(size=(solves, n)))
    change = jnp.asarray(rng.uniform(size=n))

    def sequence(step):
        def run(A, drift, sides):
            def one(memory, inputs):
                index, b = inputs
                scaling = 1 + index * drift * change
                x, info = step(lambda v: scaling * (A @ (scaling * v)), b, memory)
                residual = jnp.linalg.norm(b - scaling * (A @ (scaling * x))) / jnp.linalg.norm(b)
                return info.memory or memory, (info.iterations, residual)

            return lax.scan(one, jaxcg.empty_memory(sides[0], size), (jnp.arange(solves), sides))[1]

        return jax.jit(run)

    plain = sequence(lambda A, b, memory: jaxcg.cg(A, b, rtol=1e-8))
    recycled = sequence(lambda A, b, memory: jaxcg.recycled_cg(A, b, memory, rtol=1e-8))
    table = Table(
        "outliers, beside 1 to 10", "drift", "cg, mean", "recycled, each solve", "later / cg's",
        "time / cg's", "worst residual",
    )  # fmt: skip
    for name, outliers in (
        ("1e2 to 1e4", np.logspace(2, 4, 20)),
        ("1e-4 to 1e-2", np.logspace(-4, -2, 20)),
        ("half of each", np.r_[np.logspace(-4, -2, 10), np.logspace(2, 4, 10)]),
    ):
        A = jnp.asarray((Q * np.r_[outliers, np.linspace(1, 10, n - 20)]) @ Q.T)
        for drift in (0.0, 1e-3):
            inputs = A, jnp.asarray(drift), sides
            runs = {"cg": lambda a=inputs: plain(*a), "recycled": lambda a=inputs: recycled(*a)}
            results, times = in_turns(runs, 1)
            theirs, (ours, residuals) = results["cg"][0], results["recycled"]
            table.row(
                name, drift, float(theirs.mean()), " ".join(map(str, ours.tolist())),
                float(ours[1:].sum() / theirs[1:].sum()), times["recycled"] / times["cg"],
                float(residuals.max()),
            )  # fmt: skip
    print(f"\nWith drift, each later solve also spends one batch of {size} products on its memory.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (amg, real, kernel, recycling)}
    for name in sys.argv[1:] or parts:
        parts[name]()
