"""The CUTEst problems of `sif2jax`, and the peers' recorded counts."""

import csv
import importlib
import importlib.util
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import data

BUDGET = 10_000  # Evaluations.


class Problem(NamedTuple):
    name: str
    fun: Callable[[jax.Array], jax.Array]
    x0: jax.Array
    recorded: dict[str, int | None]  # None where the peer failed.
    bounds: tuple[jax.Array, jax.Array] | None = None

    def tolerance(self) -> float:
        return max(1e-6, 1e-12 * self.grad_norm(self.x0))

    def grad_norm(self, x: Any) -> float:
        x, g = np.asarray(x), np.asarray(_gradient(self.fun, jnp.asarray(x)))
        return float(abs(g if self.bounds is None else np.clip(x - g, *self.bounds) - x).max())


@jax.jit(static_argnums=0)
def _gradient(fun: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    return jax.grad(fun)(x)


def load(held_out: bool = False) -> list[Problem]:
    """The 88 problems of cutest.csv, or else the package's other unconstrained ones."""
    problems = _module("cutest._unconstrained_minimisation").unconstrained_minimisation_problems
    return _chosen(problems, "cutest.csv", held_out)


def load_bounded(held_out: bool = False) -> list[Problem]:
    """The 51 problems of bounded.csv, or else the package's others with bounds alone."""
    general = _module("cutest._bounded_minimisation").bounded_minimisation_problems
    quadratic = _module("cutest._quadratic_problems").bounded_quadratic_problems
    return _chosen([*general, *quadratic], "bounded.csv", held_out)


def _module(name: str) -> Any:
    # The packages above it take minutes to run, so they are registered with base classes only.
    if "sif2jax" not in sys.modules:
        for package in ("sif2jax", "sif2jax.cutest"):
            spec = importlib.util.find_spec(package)
            sys.modules[package] = importlib.util.module_from_spec(spec)
        bases = vars(importlib.import_module("sif2jax._problem"))
        vars(sys.modules["sif2jax"]).update({k: v for k, v in bases.items() if "Abstract" in k})
    return importlib.import_module(f"sif2jax.{name}")


def _chosen(problems: Any, record: str, held_out: bool) -> list[Problem]:
    with data(record).open() as file:
        rows = {row.pop("name"): row for row in csv.DictReader(file)}
    chosen = {}
    for p in problems:
        if (p.name in rows) != held_out:
            counts = {peer: int(n) if n else None for peer, n in rows.get(p.name, {}).items()}
            x0, bounds = jnp.asarray(p.y0, float), getattr(p, "bounds", None)
            if bounds is not None:
                bounds = tuple(jnp.asarray(bound, float) for bound in bounds)
                x0 = jnp.clip(x0, *bounds)
            chosen[p.name] = Problem(
                p.name, lambda x, p=p: p.objective(x, p.args), x0, counts, bounds
            )
    return [chosen[name] for name in sorted(chosen)]
