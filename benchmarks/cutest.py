"""The minimisers on CUTEst problems, in float64.

    python -m benchmarks.cutest counts [--held-out] [--plot FILE] [--only NAME ...]
    python -m benchmarks.cutest times [--largest N]

Solved means that the largest gradient entry, recomputed, is at most max(1e-6, 1e-12 times that
at the start) within 10,000 evaluations. `counts` compares with the recorded peers; `times` runs
SciPy, optimistix and jaxopt on the problems that they are recorded to solve.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks.cutest_problems import BUDGET, Problem, load
from benchmarks.harness import Table, announce, compiled, geometric_mean, in_turns

OURS = {
    "nonlinear_cg": (jaxcg.nonlinear_cg, "cg_descent"),
    "memory=11": (functools.partial(jaxcg.nonlinear_cg, memory=11), "cg_descent_memory11"),
    "newton_cg": (jaxcg.newton_cg, "scipy_trust_ncg"),
}
PEERS = {
    "cg_descent": "CG_DESCENT",
    "cg_descent_memory11": "CG_DESCENT, memory 11",
    "scipy_cg": "SciPy CG",
    "scipy_trust_ncg": "SciPy trust-ncg",
}


def ours(name: str, p: Problem, gtol: float) -> tuple[Callable[[], Any], float]:
    def solve(x0: jax.Array, bounds: Any) -> Any:
        return OURS[name][0](p.fun, x0, gtol=gtol, bounds=bounds, max_evaluations=BUDGET)

    return compiled(solve, p.x0, p.bounds)


def evaluations(result: Any, p: Problem, gtol: float) -> int | None:
    x, info = result
    return int(info.evaluations) if info.evaluations <= BUDGET and p.grad_norm(x) <= gtol else None


def counts(problems: list[Problem], names: list[str], plot: str | None) -> None:
    announce("CUTEst: evaluations")
    table, rows = Table("Problem", "n", *names), []
    for p in problems:
        gtol = p.tolerance()
        found = {name: evaluations(ours(name, p, gtol)[0](), p, gtol) for name in names}
        table.row(p.name, p.x0.size, *(count or "" for count in found.values()))
        rows.append(found | p.recorded)
        jax.clear_caches()
    table = Table(f"Of {len(rows)}", "Solved", "Peer", "Solved", "Evaluations over the peer's")
    for name in names:
        peer = OURS[name][1]
        both = [row[name] / row[peer] for row in rows if row[name] and row.get(peer)]
        solved = (sum(bool(row.get(solver)) for row in rows) for solver in (name, peer))
        if both:
            table.row(name, next(solved), PEERS[peer], next(solved), geometric_mean(both))
        else:
            table.row(name, next(solved), "", "", "")
    if plot:
        profile(rows, {name: f"jaxcg {name}" for name in names} | PEERS, plot)


def profile(rows: list[dict[str, int | None]], labels: dict[str, str], path: str) -> None:
    import matplotlib.pyplot as plt

    costs = np.array([[row[solver] or np.nan for solver in labels] for row in rows])
    ratios = costs / np.fmin.reduce(costs, axis=1, keepdims=True)
    factors = np.geomspace(1, 100, 400)
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    colours = {peer: f"C{index}" for index, (_, peer) in enumerate(OURS.values())}
    for column, (solver, label) in zip(ratios.T, labels.items(), strict=True):
        colour = colours.get(OURS[solver][1] if solver in OURS else solver, "grey")
        solved = np.sum(column[:, None] <= factors, axis=0)
        axes.semilogx(factors, solved, "-" if solver in OURS else "--", color=colour, label=label)
    axes.set(xlabel="Evaluations, as a multiple of the fewest that any solver took", xlim=(1, 100))
    axes.set(ylabel=f"Problems solved, of {len(rows)}", ylim=(0, len(rows)))
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def scipy_run(method: str, p: Problem, gtol: float) -> Callable[[], Any]:
    both = jax.jit(jax.value_and_grad(p.fun))
    product = jax.jit(lambda x, v: jax.jvp(jax.grad(p.fun), (x,), (v,))[1])
    last = [np.inf]

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(x)
        last[0] = np.asarray(gradient)
        return float(value), last[0]

    def stop(x: np.ndarray) -> None:  # Its own test is in the 2-norm, which would take longer.
        if np.abs(last[0]).max() <= gtol:
            raise StopIteration

    options = {"method": method, "jac": True, "options": {"gtol": gtol, "maxiter": BUDGET}}
    if method == "trust-ncg":
        options |= {"hessp": lambda x, v: np.asarray(product(x, v)), "callback": stop}
    return lambda: scipy.optimize.minimize(objective, np.asarray(p.x0), **options).x


def optimistix_run(p: Problem, gtol: float) -> Callable[[], Any]:
    import optimistix

    def solve(tolerance: jax.Array, x0: jax.Array) -> jax.Array:
        solver = optimistix.NonlinearCG(rtol=tolerance, atol=tolerance)
        options = {"max_steps": BUDGET, "throw": False}
        return optimistix.minimise(lambda x, _: p.fun(x), solver, x0, **options).value

    # It has no test of the gradient, so it gets the loosest tolerance that meets ours.
    run = jax.jit(solve)
    ladder = (10.0**-k for k in range(2, 17))
    enough = next((t for t in ladder if p.grad_norm(run(t, p.x0)) <= gtol), 0.0)
    return lambda: run(enough, p.x0)


def jaxopt_run(p: Problem, gtol: float) -> Callable[[], Any]:
    import jaxopt

    solver = jaxopt.NonlinearCG(p.fun, maxiter=2500, tol=gtol)
    return compiled(lambda x0: solver.run(x0).params, p.x0)[0]


RIVALS = {  # Each is named by its column in the record.
    "scipy_cg": ("nonlinear_cg", functools.partial(scipy_run, "CG")),
    "optimistix_solved": ("nonlinear_cg", optimistix_run),
    "jaxopt_solved": ("nonlinear_cg", jaxopt_run),
    "scipy_trust_ncg": ("newton_cg", functools.partial(scipy_run, "trust-ncg")),
}


def times(problems: list[Problem]) -> None:
    announce("CUTEst: each peer's warm time over ours")
    labels = [rival.removesuffix("_solved") for rival in RIVALS]
    table = Table("Problem", "n", *labels)
    ratios: dict[str, list[float]] = {rival: [] for rival in RIVALS}
    compiling: dict[str, list[float]] = {"nonlinear_cg": [], "newton_cg": []}
    for p in problems:
        gtol = p.tolerance()
        runs = {rival: make(p, gtol) for rival, (_, make) in RIVALS.items() if p.recorded[rival]}
        for name in {RIVALS[rival][0] for rival in runs}:
            runs[name], seconds = ours(name, p, gtol)
            compiling[name].append(seconds)
        results, seconds = in_turns(runs, 3)
        row = dict.fromkeys(RIVALS, "")
        for rival in RIVALS.keys() & runs:
            name = RIVALS[rival][0]
            if evaluations(results[name], p, gtol) and p.grad_norm(results[rival]) <= gtol:
                row[rival] = seconds[rival] / seconds[name]
                ratios[rival].append(row[rival])
        table.row(p.name, p.x0.size, *row.values())
        jax.clear_caches()
    table = Table("Peer", "Ours", "Both solve", "Time over ours", "Our compile time (s)")
    for label, (rival, (name, _)) in zip(labels, RIVALS.items(), strict=True):
        if ratios[rival]:
            means = map(geometric_mean, (ratios[rival], compiling[name]))
            table.row(label, name, len(ratios[rival]), *means)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["counts", "times"])
    parser.add_argument("--held-out", action="store_true", help="the problems not tuned on")
    parser.add_argument("--plot", help="where to save the performance profile")
    parser.add_argument("--only", nargs="+", choices=list(OURS), default=list(OURS))
    parser.add_argument("--largest", type=int, default=5000, help="the most variables")
    arguments = parser.parse_args()
    chosen = [p for p in load(arguments.held_out) if p.x0.size <= arguments.largest]
    if arguments.part == "counts":
        counts(chosen, arguments.only, arguments.plot)
    else:
        times(chosen)
