"""The minimisers' default test on the CUTEst lists, against a run with gtol=0, in float64.

    python -m benchmarks.defaults [--bounded] [--held-out] [--largest N] [--only NAME ...]

A value agrees if it exceeds that of the tight run by at most 1e-6 of its size plus 1e-10 of the
fall from the start. Every run may take 10,000 evaluations.
"""

import argparse
import collections
from typing import Any

import jax

from benchmarks.cutest import OURS
from benchmarks.cutest_problems import BUDGET, Problem, load, load_bounded
from benchmarks.harness import Table, announce, geometric_mean
from jaxcg import Status

TESTS = {"default": None, "gtol=1e-5": 1e-5}
OUTCOMES = ["Converged, agrees", "Converged, higher", "Out of budget", "Gave up, agrees", "Gave up"]


def outcome(info: Any, tight: Any, first_value: float) -> str:
    least = float(tight.value)
    agrees = info.value <= least + 1e-6 * abs(least) + 1e-10 * (first_value - least)
    if info.converged:
        return OUTCOMES[0 if agrees else 1]
    return OUTCOMES[2 if info.status == Status.MAX_ITERATIONS else 3 if agrees else 4]


def results(name: str, p: Problem) -> dict[str, tuple[str, Any]]:
    @jax.jit
    def solve(x0: jax.Array, bounds: Any, gtol: Any) -> Any:
        return OURS[name][0](p.fun, x0, gtol=gtol, bounds=bounds, max_evaluations=BUDGET)[1]

    tight, first_value = solve(p.x0, p.bounds, 0.0), float(jax.jit(p.fun)(p.x0))
    infos = {test: solve(p.x0, p.bounds, gtol) for test, gtol in TESTS.items()}
    return {test: (outcome(info, tight, first_value), info) for test, info in infos.items()}


def compare(problems: list[Problem], names: list[str]) -> None:
    announce("CUTEst: the default test and gtol=1e-5, against gtol=0")
    table = Table("Problem", "n", "Solver", *TESTS)
    counts: dict[Any, Any] = collections.defaultdict(collections.Counter)
    costs: dict[str, list[float]] = {name: [] for name in names}
    for p in problems:
        for name in names:
            found = results(name, p)
            cells = (f"{kind}: {i.value:.9g} in {i.evaluations}" for kind, i in found.values())
            table.row(p.name, p.x0.size, name, *cells)
            for test, (kind, _) in found.items():
                counts[name, test][kind] += 1
            if all(kind == OUTCOMES[0] for kind, _ in found.values()):
                ours, usual = (int(info.evaluations) for _, info in found.values())
                costs[name].append(ours / usual)
        jax.clear_caches()
    table = Table(f"Of {len(problems)}", "Test", *OUTCOMES, "Evaluations over gtol=1e-5's")
    for (name, test), count in counts.items():
        cost = geometric_mean(costs[name]) if test == "default" and costs[name] else ""
        table.row(name, test, *(count[kind] for kind in OUTCOMES), cost)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--bounded", action="store_true", help="the problems with bounds")
    parser.add_argument("--held-out", action="store_true", help="the problems not tuned on")
    parser.add_argument("--only", nargs="+", choices=list(OURS), default=list(OURS))
    parser.add_argument("--largest", type=int, default=10_000, help="the most variables")
    arguments = parser.parse_args()
    listed = (load_bounded if arguments.bounded else load)(arguments.held_out)
    compare([p for p in listed if p.x0.size <= arguments.largest], arguments.only)
