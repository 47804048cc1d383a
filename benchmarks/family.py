"""`cgls`, `minres` and `bicgstab` beside their peers, in float64.

The peers' stopping rules differ from ours, so for the first two every solver is given just the
iterations that it needs for the same error or true residual.
"""

import bisect

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import jaxcg
from benchmarks import harness
from benchmarks.harness import Table, compiled, in_turns, relative_residual, timed
from benchmarks.tomography import phantom, projection_matrix

DAMP, ERROR, RTOL = 2.0, 1e-4, 1e-8
INDEFINITE = ("bcsstm10", "tumorAntiAngiogenesis_2")


def least_squares(table: Table, side: int, angles: int) -> None:
    matrix = projection_matrix(side, angles)
    b = matrix @ phantom(side).ravel()
    b += 0.01 * b.std() * np.random.default_rng(0).normal(size=b.shape)

    def lsmr(steps):
        return scipy.sparse.linalg.lsmr(matrix, b, DAMP, 0, 0, 0, steps)[0]

    def ours(A, b, steps):
        return jaxcg.cgls(A, b, damp=DAMP, rtol=0.0, maxiter=steps)[0]

    def with_lineax(A, b):
        like = jax.ShapeDtypeStruct(A.shape[1:], b.dtype)
        operator = lineax.FunctionLinearOperator(
            lambda v: (A @ v, DAMP * v), like
        )  # It has no damp.
        solver = lineax.LSMR(1e-30, 1e-30, max_steps=their_steps)
        return lineax.linear_solve(operator, (b, jnp.zeros(like.shape)), solver, throw=False).value

    def error(x):
        return float(np.linalg.norm(x - exact) / np.linalg.norm(exact))

    exact = scipy.sparse.linalg.lsmr(matrix, b, DAMP, 1e-10, 1e-10)[0]
    paired, packing = timed(lambda: jaxcg.sparse(matrix, transpose=True))
    history = jaxcg.cgls(paired, b, damp=DAMP, rtol=0.0, maxiter=100, history="iterates")[1].history
    steps = [error(x) <= ERROR for x in np.asarray(history.x)].index(True)
    their_steps = bisect.bisect(
        range(steps + 15), False, steps, key=lambda k: error(lsmr(k)) <= ERROR
    )

    run, compiling = compiled(ours, paired, jnp.asarray(b), steps)
    runs = {
        "jaxcg": run,
        "SciPy": lambda: lsmr(their_steps),
        "lineax": compiled(with_lineax, BCOO.from_scipy_sparse(matrix), jnp.asarray(b))[0],
        "scattering": compiled(ours, jaxcg.sparse(matrix), jnp.asarray(b), steps)[0],
    }
    results, times = in_turns(runs, 3)
    own = times.pop("jaxcg")
    table.row(
        "{} x {}".format(*matrix.shape), steps, their_steps, 1e3 * own,
        *(seconds / own for seconds in times.values()),
        *map(error, list(results.values())[:3]), packing, compiling,
    )  # fmt: skip


def indefinite(table: Table, name: str) -> None:
    matrix = harness.read_matrix(name)
    b, limit, norms = matrix @ np.random.default_rng(0).normal(size=matrix.shape[0]), 50_000, []

    def theirs(steps, callback=None):
        return scipy.sparse.linalg.minres(matrix, b, rtol=0, maxiter=steps, callback=callback)

    def ours(A, b):
        return jaxcg.minres(A, b, rtol=RTOL, maxiter=limit)

    run, compiling = compiled(ours, jaxcg.sparse(matrix), jnp.asarray(b))
    steps = int(run()[1].iterations)
    theirs(2 * steps, lambda x: norms.append(relative_residual(matrix, x, b)))
    their_steps = 1 + int(np.argmin(np.maximum(norms, RTOL)))
    results, times = in_turns({"jaxcg": run, "SciPy": lambda: theirs(their_steps)}, 5)
    residuals = (relative_residual(matrix, x, b) for x, _ in results.values())
    own = times["jaxcg"]
    table.row(name, steps, their_steps, 1e3 * own, times["SciPy"] / own, *residuals, compiling)


def convection(wind: jax.Array, u: jax.Array) -> jax.Array:
    """Diffusion with an upwind flow along the first axis, in one implicit time step."""
    return harness.poisson_stencil(u) + wind * (u - jnp.pad(u, ((1, 0), (0, 0)))[:-1]) + 0.01 * u


def unsymmetric(table: Table, name: str, product, data, shape: tuple[int, ...]) -> None:
    def solver(solve):
        return lambda data, b: solve(lambda v: product(data, v), b, tol=RTOL)

    b = jnp.asarray(np.random.default_rng(0).normal(size=shape))
    run, compiling = compiled(solver(jaxcg.bicgstab), data, b)
    with_jax, their_compiling = compiled(solver(jax.scipy.sparse.linalg.bicgstab), data, b)
    results, times = in_turns({"jaxcg": run, "JAX": with_jax}, 7)
    norm = jnp.linalg.norm
    residuals = (float(norm(b - product(data, x)) / norm(b)) for x, _ in results.values())
    steps, own = int(results["jaxcg"][1].iterations), times["jaxcg"]
    table.row(name, steps, 1e3 * own, own / times["JAX"], *residuals, compiling, their_compiling)


def all_unsymmetric(table: Table) -> None:
    for side in (32, 128, 256):
        unsymmetric(table, f"flow, {side} x {side}", convection, jnp.asarray(0.1), (side, side))
    size = 1500
    dense = np.random.default_rng(1).normal(size=(size, size)) / size**0.5 + 1.1 * np.eye(size)
    unsymmetric(table, f"dense, {size}", jnp.matmul, jnp.asarray(dense), (size,))
    matrix = harness.read_matrix("fv3")
    matrix = jaxcg.sparse(matrix + 0.02 * (scipy.sparse.triu(matrix) - scipy.sparse.tril(matrix)))
    unsymmetric(table, "fv3, skewed", lambda A, v: A @ v, matrix, matrix.shape[:1])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    harness.announce(f"cgls: damped tomography to an error of {ERROR:g}")
    table = Table(
        "matrix", "iterations", "of LSMR", "jaxcg ms", "over SciPy", "over lineax",
        "over jaxcg without transpose=True", "error, jaxcg", "SciPy", "lineax",
        "pack s", "compile s",
    )  # fmt: skip
    for side, angles in ((64, 90), (96, 60)):
        least_squares(table, side, angles)

    harness.announce(f"minres: indefinite matrices to a residual of {RTOL:g}")
    table = Table(
        "matrix", "iterations", "of SciPy", "jaxcg ms", "over SciPy",
        "residual, jaxcg", "SciPy", "compile s",
    )  # fmt: skip
    for name in INDEFINITE:
        indefinite(table, name)

    harness.announce(f"bicgstab: the same product for both, to a residual of {RTOL:g}")
    all_unsymmetric(
        Table(
            "operator", "iterations", "jaxcg ms", "time, as a share of JAX's",
            "residual, jaxcg", "JAX", "compile s", "JAX",
        )
    )  # fmt: skip
