"""Timing a solve, and printing how it ended."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxcg


def solve_and_show(
    label: str, solve: Callable[..., Any], *arguments: Any
) -> tuple[Any, jaxcg.LinearInfo]:
    """Runs `solve`, whose last argument is b, and prints the outcome of its worst lane."""
    result, info, seconds = timed_solve(solve, *arguments)
    show(label, info, relative(info.residual_norm, norms(arguments[-1])), seconds)
    return result, info


def timed_solve(solve: Callable[..., Any], *arguments: Any) -> tuple[Any, jaxcg.LinearInfo, float]:
    """The time leaves out compilation."""
    program = jax.jit(solve).lower(*arguments).compile()
    start = time.perf_counter()
    result, info = jax.block_until_ready(program(*arguments))
    return result, info, time.perf_counter() - start


def show(label: str, info: jaxcg.LinearInfo, residual: float, seconds: float) -> None:
    print(
        f"{label}: {jaxcg.Status(int(np.max(np.asarray(info.status)))).name}, "
        f"{np.max(np.asarray(info.iterations))} iterations, "
        f"true relative residual {residual:.1e}, time {1e3 * seconds:.1f} ms"
    )


def norms(vectors: Any) -> np.ndarray:
    """Along the last axis, and without squares that could overflow."""
    return np.hypot.reduce(abs(np.asarray(vectors)), axis=-1)


def relative(norm: Any, reference: np.ndarray) -> float:
    """The largest ratio. A zero right-hand side has nothing to be relative to."""
    with np.errstate(invalid="ignore"):
        return float(np.max(np.asarray(norm) / np.where(reference == 0, 1, reference)))
