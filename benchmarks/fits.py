"""Least squares and batches of small fits.

python -m benchmarks.fits [nist] [curves] [large] [batch]
"""

import collections
import functools
import itertools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks import nist_problems
from benchmarks.harness import Table, announce, compiled, in_turns, timed


def nist() -> None:
    announce("NIST regressions with the defaults, float64; right means three digits")
    table = Table("Problem", "Residuals times", "Start", "Status", "Digits", "Of the deviations")
    tally: dict[Any, Any] = collections.defaultdict(collections.Counter)
    least, longest = np.inf, 0
    for name in sorted(nist_problems.MODELS):
        fit = nist_problems.load(name)

        def residual(b: Any, unit: float, fit: Any = fit) -> jax.Array:
            return unit * fit.residual(b, fit.x, fit.y)

        compiled_residual, covariance = (
            jax.jit(residual),
            jax.jit(jaxcg.covariance, static_argnums=0),
        )
        for unit, (number, start) in itertools.product((1.0, 1e-8, 1e8), enumerate(fit.starts, 1)):
            b, info = jaxcg.gauss_newton_cg(residual, start, (unit,))
            deviations = np.sqrt(np.diag(covariance(residual, b, (unit,))))
            digits = fit.digits(b), fit._replace(certified=fit.deviations).digits(deviations)
            table.row(name, unit, number, jaxcg.Status(int(info.status)).name, *digits)
            tally["gauss_newton_cg", unit][digits[0] >= 3, bool(info.converged)] += 1
            least, longest = min(least, digits[0]), max(longest, int(info.iterations))
            peer = scipy.optimize.least_squares(compiled_residual, start, method="lm", args=(unit,))
            tally["MINPACK", unit][fit.digits(peer.x) >= 3, peer.success] += 1
    table = Table("Solver", "Residuals times", "Right and converged", "Wrong and converged")
    for (solver, unit), count in sorted(tally.items()):
        table.row(solver, unit, count[True, True], count[False, True])
    print(f"\nOurs have at least {least:.1f} digits. The longest takes {longest} steps.")


def curves() -> None:
    """Damped cosines of amplitudes from 1e-6 to 1e6, over times in milliseconds."""
    import optimistix

    announce("2,000 weighted fits of four parameters to 100 points, with error bars and defaults")
    rng, t, count = np.random.default_rng(0), np.linspace(0, 5e-3, 100), 2000

    def model(t: Any, size: Any, rate: Any, frequency: Any, phase: Any, xp: Any = np) -> Any:
        return size * xp.exp(-rate * t) * xp.cos(frequency * t + phase)

    true = rng.uniform([-6, 300, 2800, -0.5], [6, 700, 3200, 0.5], (count, 4))
    true[:, 0] = 10 ** true[:, 0]
    sigmas = true[:, :1] * rng.uniform(0.02, 0.1, (count, len(t)))
    data = model(t, *true.T[..., None]) + sigmas * rng.normal(size=sigmas.shape)
    starts = np.column_stack([abs(data).max(axis=1), np.tile([500, 3000, 0.1], (count, 1))])

    def by_scipy(starts: np.ndarray, **options: Any) -> tuple[np.ndarray, ...]:
        fits = [
            scipy.optimize.curve_fit(model, t, y, start, sigma, absolute_sigma=True, **options)
            for start, y, sigma in zip(starts, data, sigmas, strict=True)
        ]
        return np.array([p for p, _ in fits]), np.sqrt([np.diag(C) for _, C in fits])

    def residual(p: jax.Array, y: jax.Array, sigma: jax.Array) -> jax.Array:
        return (model(t.astype(p.dtype), *p, xp=jnp) - y) / sigma

    def ours(start: jax.Array, *curve: jax.Array) -> Any:
        p, info = jaxcg.gauss_newton_cg(residual, start, curve)
        C = jaxcg.covariance(residual, p, curve, absolute_sigma=True)
        return p, jnp.sqrt(jnp.diag(C)), info.converged

    def by_optimistix(start: jax.Array, *curve: jax.Array) -> Any:
        # It has neither default tolerances nor error bars. It gets MINPACK's sqrt(eps).
        tolerance = float(jnp.finfo(start.dtype).eps) ** 0.5
        solver = optimistix.LevenbergMarquardt(rtol=tolerance, atol=tolerance)
        found = optimistix.least_squares(
            lambda p, curve: residual(p, *curve), solver, start, curve, throw=False
        )
        J = jax.jacfwd(residual)(found.value, *curve)
        bars = jnp.sqrt(jnp.diag(jnp.linalg.inv(J.T @ J)))
        return found.value, bars, found.result == optimistix.RESULTS.successful

    def jacobian(t: np.ndarray, size: float, rate: float, frequency: float, phase: float) -> Any:
        even, odd = (model(t, 1, rate, frequency, phase + turn) for turn in (0, np.pi / 2))
        return np.column_stack([even, -t * size * even, t * size * odd, size * odd])

    best, bars = by_scipy(true, jac=jacobian, ftol=1e-14, xtol=1e-14)
    programs = {"SciPy's curve_fit in a loop": (lambda: (*by_scipy(starts), np.ones(count)), 0.0)}
    for dtype in ("float32", "float64"):
        jax.config.update("jax_enable_x64", dtype == "float64")  # optimistix needs them to agree.
        inputs = [jnp.asarray(array, dtype) for array in (starts, data, sigmas)]
        for name, solve in (("jaxcg", ours), ("optimistix", by_optimistix)):
            programs[f"{name}, {dtype}"] = compiled(jax.vmap(solve), *inputs)
    results, seconds = in_turns({name: run for name, (run, _) in programs.items()}, 5)
    table = Table("Solver", "Time (ms)", "Right", "Right and reported so", "Compile (s)")
    for name, (p, found_bars, success) in results.items():
        errors = np.maximum(abs(p - best), abs(found_bars - bars)) / bars
        right = errors.max(axis=1) <= 0.01
        shares = (f"{np.mean(flags):.1%}" for flags in (right, right & (success > 0)))
        table.row(name, round(1e3 * seconds[name]), *shares, programs[name][1])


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
    parts = {part.__name__: part for part in (nist, curves, large, batch)}
    for chosen in sys.argv[1:] or parts:
        jax.config.update("jax_enable_x64", chosen != "batch")
        parts[chosen]()
