"""Least squares and batches of small fits.

python -m benchmarks.fits [nist] [large] [batch]
"""

import functools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import nist_problems
from benchmarks.harness import Table, announce, compiled, in_turns, timed


def nist() -> None:
    announce("NIST regressions, gauss_newton_cg with gtol=0, float64")
    steps = []
    table, digits = Table("Problem", "Digits, start 1", "Iterations", "Start 2", "Iterations"), []
    for name in sorted(nist_problems.MODELS):
        fit, cells = nist_problems.load(name), []
        for start in fit.starts:
            b, info = jaxcg.gauss_newton_cg(fit.residual, start, (fit.x, fit.y), gtol=0)
            digits.append(fit.digits(b))
            steps.append(int(info.iterations))
            cells += [digits[-1], int(info.iterations)]
        table.row(name, *cells)
    right = sum(d >= 6 for d in digits)
    print(f"\n{right} of {len(digits)} have six digits; the least is {min(digits):.1f}.")
    print(f"The longest takes {max(steps)} steps.")


def large() -> None:
    announce("Broyden's tridiagonal residual, variables in units from 1e-3 to 1e3, float64")

    def residual(y: jax.Array, units: jax.Array) -> jax.Array:
        x = jnp.pad(y * units, 1)
        return (3 - 2 * x[1:-1]) * x[1:-1] - x[:-2] - 2 * x[2:] + 1

    def solve(units: jax.Array) -> Any:
        return jaxcg.gauss_newton_cg(residual, -1 / units, (units,), gtol=1e-6)

    table = Table("Parameters", "Largest residual", "Iterations", "Time (s)", "Memory (vectors)")
    for n in (10**5, 10**6):
        units = jnp.asarray(10 ** np.random.default_rng(0).uniform(-3, 3, n))
        program = jax.jit(solve).lower(units).compile()
        (y, info), seconds = timed(functools.partial(program, units))
        vectors = program.memory_analysis().temp_size_in_bytes / units.nbytes
        table.row(n, float(abs(residual(y, units)).max()), int(info.iterations), seconds, vectors)


def batch() -> None:
    import optimistix

    announce("1,000 fits of a exp(-b t) + c to 32 noisy points, float32, gradient below 1e-4")
    rng, t = np.random.default_rng(0), jnp.linspace(0, 4, 32, dtype="float32")
    a, b, c = rng.uniform([1, 0.5, -1], [3, 2, 1], (1000, 3)).T[..., None]
    data = jnp.asarray(a * np.exp(-b * t) + c + 0.05 * rng.normal(size=(1000, 32)), "float32")
    start = jnp.array([1, 1, 0], "float32")

    def residual(p: jax.Array, y: jax.Array) -> jax.Array:
        return p[0] * jnp.exp(-p[1] * t) + p[2] - y

    def loss(p: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum(residual(p, y) ** 2) / 2

    def peer(solve: Any, fun: Any, kind: Any) -> Any:
        solver = kind(rtol=1e-6, atol=1e-6)
        return lambda y: solve(fun, solver, start, y, max_steps=2000, throw=False).value

    solvers = {
        "nonlinear_cg": lambda y: jaxcg.nonlinear_cg(loss, start, (y,), gtol=1e-4)[0],
        "newton_cg": lambda y: jaxcg.newton_cg(loss, start, (y,), gtol=1e-4)[0],
        "gauss_newton_cg": lambda y: jaxcg.gauss_newton_cg(residual, start, (y,), gtol=1e-4)[0],
        "optimistix NonlinearCG": peer(optimistix.minimise, loss, optimistix.NonlinearCG),
        "optimistix BFGS": peer(optimistix.minimise, loss, optimistix.BFGS),
        "optimistix LevenbergMarquardt": peer(
            optimistix.least_squares, residual, optimistix.LevenbergMarquardt
        ),
    }
    programs = {name: compiled(jax.vmap(solve), data) for name, solve in solvers.items()}
    results, seconds = in_turns({name: run for name, (run, _) in programs.items()}, 5)
    table = Table("Solver", "Time (ms)", "Converged", "Compile (s)")
    for name, found in results.items():
        share = np.mean(np.abs(jax.vmap(jax.grad(loss))(found, data)).max(axis=1) <= 1e-4)
        table.row(name, round(1e3 * seconds[name]), f"{share:.1%}", programs[name][1])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (nist, large, batch)}
    for chosen in sys.argv[1:] or parts:
        jax.config.update("jax_enable_x64", chosen != "batch")
        parts[chosen]()
