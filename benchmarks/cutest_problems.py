"""The CUTEst problems of `sif2jax`, and the peers' recorded counts."""

import csv
import importlib
import importlib.util
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from benchmarks.harness import data

BUDGET = 10_000  # Evaluations.


class Problem(NamedTuple):
    name: str
    fun: Callable[[jax.Array], jax.Array]
    x0: jax.Array
    recorded: dict[str, int | None]  # None where the peer failed.

    def tolerance(self) -> float:
        return max(1e-6, 1e-12 * self.grad_norm(self.x0))

    def grad_norm(self, x: Any) -> float:
        return float(jnp.max(jnp.abs(_gradient(self.fun, jnp.asarray(x)))))


@jax.jit(static_argnums=0)
def _gradient(fun: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    return jax.grad(fun)(x)


def load(held_out: bool = False) -> list[Problem]:
    """The 88 problems of cutest.csv, or else the package's other unconstrained ones."""
    # The packages above this one take minutes to run, so they are registered empty.
    for package in ("sif2jax", "sif2jax.cutest"):
        if package not in sys.modules:
            spec = importlib.util.find_spec(package)
            sys.modules[package] = importlib.util.module_from_spec(spec)
    module = importlib.import_module("sif2jax.cutest._unconstrained_minimisation")
    with data("cutest.csv").open() as file:
        rows = {row.pop("name"): row for row in csv.DictReader(file)}
    problems = {}
    for p in module.unconstrained_minimisation_problems:
        if (p.name in rows) != held_out:
            counts = {peer: int(n) if n else None for peer, n in rows.get(p.name, {}).items()}
            x0 = jnp.asarray(p.y0, float)
            problems[p.name] = Problem(p.name, lambda x, p=p: p.objective(x, p.args), x0, counts)
    return [problems[name] for name in sorted(problems)]
