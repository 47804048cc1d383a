"""Timing in turns, tables, and the inputs that several benchmarks share."""

import os
import pathlib
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.sparse

ROOT = pathlib.Path(__file__).resolve().parent.parent
DATA = pathlib.Path(os.environ.get("JAXCG_DATA", ROOT.parent / "shared" / "data"))


def announce(title: str) -> None:
    print(f"\n## {title} (jax {jax.__version__}, {jax.default_backend()})", flush=True)


def data(name: str) -> pathlib.Path:
    if not (DATA / name).exists():
        sys.exit(f"{DATA / name} is missing. Set JAXCG_DATA; docs/benchmarks.md lists the files.")
    return DATA / name


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return result, time.perf_counter() - start


def in_turns(runs: Mapping[str, Callable[[], Any]], repeats: int) -> tuple[dict, dict]:
    """The result of a warm-up call of each run, and its median time after that."""
    results = {name: timed(run)[0] for name, run in runs.items()}
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(repeats):
        for name, run in runs.items():
            times[name].append(timed(run)[1])
    return results, {name: statistics.median(seconds) for name, seconds in times.items()}


def program(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], float]:
    """`function` compiled for arguments like these, and the time to trace and compile it."""
    return timed(lambda: jax.jit(function).lower(*arguments).compile())


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[[], Any], float]:
    """The same, with these arguments bound."""
    run, seconds = program(function, *arguments)
    return lambda: run(*arguments), seconds


def geometric_mean(values: Iterable[float]) -> float:
    return statistics.geometric_mean(values)


class Table:
    """A Markdown table, printed as its rows arrive."""

    def __init__(self, *headings: str) -> None:
        print()
        self.row(*headings)
        self.row(*["---"] * len(headings))

    def row(self, *cells: Any) -> None:
        shown = (f"{c:.3g}" if isinstance(c, float | np.floating) else str(c) for c in cells)
        print(f"| {' | '.join(shown)} |", flush=True)


def read_matrix(name: str) -> scipy.sparse.csr_array:
    matrix = scipy.io.mmread(data(f"matrices/{name}.mtx.gz"), spmatrix=False)
    return scipy.sparse.csr_array(matrix) * 1.0


def poisson_matrix(side: int) -> scipy.sparse.csr_array:
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line, format="csr")


def poisson_stencil(u: jax.Array) -> jax.Array:
    padded = jnp.pad(u, 1)
    return 4 * u - padded[:-2, 1:-1] - padded[2:, 1:-1] - padded[1:-1, :-2] - padded[1:-1, 2:]


def relative_residual(matrix: Any, x: Any, b: Any) -> float:
    x, b = np.asarray(x), np.asarray(b)
    return float(np.linalg.norm(b - matrix @ x) / np.linalg.norm(b))
