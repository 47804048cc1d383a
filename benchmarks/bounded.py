"""The minimisers with bounds, in float64.

    python -m benchmarks.bounded counts [--held-out] [--largest N] [--only NAME ...]
    python -m benchmarks.bounded times
    python -m benchmarks.bounded fits

Solved means that the largest entry of clip(x - g) - x, recomputed, is at most max(1e-6, 1e-12
times that at the start) within 10,000 evaluations. The CUTEst problems come as objectives, so
only `fits` has `gauss_newton_cg`.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks.cutest import OURS, evaluations, ours
from benchmarks.cutest_problems import BUDGET, Problem, load_bounded
from benchmarks.harness import Table, announce, compiled, geometric_mean, in_turns

MEMORY = 11
SOLVERS = ["L-BFGS-B", *OURS, "jaxopt"]


def scipy_run(p: Problem, gtol: float) -> Callable[[], Any]:
    both = jax.jit(jax.value_and_grad(p.fun))

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(x)
        return float(value), np.asarray(gradient)

    bounds = scipy.optimize.Bounds(*map(np.asarray, p.bounds))
    options = {"maxcor": MEMORY, "ftol": 0, "gtol": gtol, "maxfun": BUDGET, "maxiter": BUDGET}
    keywords = {"jac": True, "method": "L-BFGS-B", "bounds": bounds, "options": options}
    return functools.partial(scipy.optimize.minimize, objective, np.asarray(p.x0), **keywords)


def jaxopt_result(p: Problem, gtol: float) -> tuple[Any, int]:
    import jaxopt

    solver = jaxopt.LBFGSB(p.fun, history_size=MEMORY)

    def goes_on(step: Any) -> Any:
        return (step.state.error > gtol) & (step.state.num_fun_eval <= BUDGET)

    @jax.jit
    def solve(x0: jax.Array, bounds: Any) -> Any:
        first = jaxopt.OptStep(x0, solver.init_state(x0, bounds))
        return jax.lax.while_loop(goes_on, lambda step: solver.update(*step, bounds), first)

    x, state = solve(p.x0, p.bounds)
    return x, int(state.num_fun_eval)


def count(name: str, p: Problem) -> int | None:
    gtol = p.tolerance()
    if name in OURS:
        return evaluations(ours(name, p, gtol)[0](), p, gtol)
    if name == "jaxopt":
        x, used = jaxopt_result(p, gtol)
    elif "scipy_lbfgsb" in p.recorded:
        return p.recorded["scipy_lbfgsb"]
    else:
        found = scipy_run(p, gtol)()
        x, used = found.x, found.nfev
    return used if used <= BUDGET and p.grad_norm(x) <= gtol else None


def counts(problems: list[Problem], names: list[str]) -> None:
    announce("CUTEst with bounds: evaluations")
    names = list(dict.fromkeys(["L-BFGS-B", *names]))
    table, rows = Table("Problem", "n", *names), []
    for p in problems:
        rows.append({name: count(name, p) for name in names})
        table.row(p.name, p.x0.size, *(used or "" for used in rows[-1].values()))
        jax.clear_caches()
    table = Table(f"Of {len(rows)}", "Solved", "Evaluations over L-BFGS-B's")
    for name in names:
        both = [row[name] / row["L-BFGS-B"] for row in rows if row[name] and row["L-BFGS-B"]]
        table.row(name, sum(bool(row[name]) for row in rows), geometric_mean(both))


def times(problems: list[Problem]) -> None:
    announce("CUTEst with bounds: L-BFGS-B's warm time over that of memory=11")
    table, rows = Table("Problem", "n", "Ours (ms)", "Speed-up", "Compile (s)"), []
    for p in problems:
        if not p.recorded["scipy_lbfgsb"]:
            continue
        gtol = p.tolerance()
        run, compiling = ours("memory=11", p, gtol)
        results, seconds = in_turns({"ours": run, "scipy": scipy_run(p, gtol)}, 3)
        if evaluations(results["ours"], p, gtol) and p.grad_norm(results["scipy"].x) <= gtol:
            rows.append((seconds["scipy"] / seconds["ours"], compiling))
            table.row(p.name, p.x0.size, 1e3 * seconds["ours"], *rows[-1])
        jax.clear_caches()
    ratios, compiling = zip(*rows, strict=True)
    table = Table("Both solve", "Speed-up", "Least", "Compile (s)")
    table.row(len(rows), geometric_mean(ratios), min(ratios), geometric_mean(compiling))


def fits() -> None:
    announce("1,000 non-negative fits of a exp(-b t) + c + d t to 32 points, with their gradients")
    rng, t, start = np.random.default_rng(0), np.linspace(0, 4, 32), np.ones(4)
    a, b, c, d = np.maximum(rng.uniform([1, 0.5, -1, -0.2], [3, 2, 1, 0.2], (1000, 4)), 0).T[
        ..., None
    ]
    data = a * np.exp(-b * t) + c + d * t + 0.05 * rng.normal(size=(1000, 32))

    def residual(p: Any, y: Any, exp: Any = jnp.exp) -> Any:
        return p[0] * exp(-p[1] * t) + p[2] + p[3] * t - y

    def loss(p: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum(residual(p, y) ** 2) / 2

    def rate_and_fit(solver: Any, fun: Any, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        p = solver(fun, start, (y,), bounds=(0, None), gtol=1e-8)[0]
        return p[1], p

    def jacobian(p: np.ndarray, *_: Any) -> np.ndarray:
        decay = np.exp(-p[1] * t)
        return np.stack([decay, -p[0] * t * decay, np.ones_like(t), t], axis=1)

    def by_scipy(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the rate in y is worked out by hand, as SciPy has none."""
        tolerances = {"gtol": 1e-8, "ftol": None, "xtol": 1e-15}
        found = scipy.optimize.least_squares(
            residual, start, jacobian, (0, np.inf), "dogbox", args=(y, np.exp), **tolerances
        )
        p, free, J = found.x, found.active_mask == 0, jacobian(found.x)
        H, weighted = J.T @ J, found.fun * t * J[:, 0]
        H[:2, :2] += [[0, -weighted.sum()], [-weighted.sum(), p[0] * weighted @ t]]
        return J[:, free] @ np.linalg.solve(H[np.ix_(free, free)], np.eye(4)[1, free]), p

    solvers = {name: (solver, loss) for name, (solver, _) in OURS.items()}
    solvers["gauss_newton_cg"] = jaxcg.gauss_newton_cg, residual
    programs = {
        name: compiled(jax.vmap(jax.grad(functools.partial(rate_and_fit, *s), has_aux=True)), data)
        for name, s in solvers.items()
    }
    programs["SciPy"] = lambda: list(map(np.stack, zip(*map(by_scipy, data), strict=True))), 0.0
    results, seconds = in_turns({name: run for name, (run, _) in programs.items()}, 3)
    table = Table("Solver", "Time (ms)", "Speed-up", "Solved", "Gradient as SciPy's", "Compile (s)")
    for name, (slopes, p) in results.items():
        left = abs(np.maximum(p - jax.vmap(jax.grad(loss))(p, data), 0) - p).max(axis=1)
        errors = abs(slopes - results["SciPy"][0]).max(axis=1) / abs(slopes).max(axis=1)
        shares = (
            f"{np.mean(left <= 1e-6):.1%}",
            f"{np.mean(errors <= 1e-4):.1%}" * (name != "SciPy"),
        )
        speed_up = seconds["SciPy"] / seconds[name]
        table.row(name, round(1e3 * seconds[name]), speed_up, *shares, programs[name][1])
    print(f"\n{np.mean((results['SciPy'][1] == 0).any(axis=1)):.0%} of the fits end on a bound.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["counts", "times", "fits"])
    parser.add_argument("--held-out", action="store_true", help="the problems not tuned on")
    parser.add_argument("--only", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--largest", type=int, default=10_000, help="the most variables")
    arguments = parser.parse_args()
    if arguments.part == "fits":
        fits()
    else:
        chosen = [p for p in load_bounded(arguments.held_out) if p.x0.size <= arguments.largest]
        counts(chosen, arguments.only) if arguments.part == "counts" else times(chosen)
