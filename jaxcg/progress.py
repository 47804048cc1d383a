"""A tqdm progress bar as a `callback`."""

import math
import threading
from typing import Any, Self

import jax

from jaxcg.core.info import Progress
from jaxcg.frontend.checks import needs_extra


class ProgressBar:
    """A `callback` for any solver, also under `jit`. Keywords go to tqdm.

    The bar fills as the residual or gradient norm closes in on its tolerance, counted
    in digits. Under `vmap` one bar shows the mean of the lanes. A further solve with
    the same bar starts it again.

    >>> import jax.numpy as jnp, jaxcg
    >>> with jaxcg.ProgressBar(desc="solving") as bar:
    ...     x, info = jaxcg.cg(jnp.diag(jnp.arange(1.0, 9.0)), jnp.ones(8), callback=bar)
    """

    def __init__(self, **tqdm_options: Any) -> None:
        with needs_extra("progress", "tqdm"):
            from tqdm.auto import tqdm

        layout = "{l_bar}{bar}| {elapsed}{postfix}"
        self._bar = tqdm(**{"total": 100, "miniters": 0, "bar_format": layout, **tqdm_options})
        self._first_norms: dict[tuple[int, ...], float] = {}
        self._fractions: dict[tuple[int, ...], float] = {}
        self._fraction_sum = 0.0
        self._lock = threading.Lock()  # Devices call from threads of their own.

    def __call__(self, progress: Progress) -> None:
        name = "grad_norm" if progress.residual_norm is None else "residual_norm"
        norm, lane = getattr(progress, name), progress.lane
        with self._lock:
            if progress.iteration == 1 and lane in self._fractions:
                self._first_norms, self._fractions, self._fraction_sum = {}, {}, 0.0
            first = self._first_norms[lane] = max(self._first_norms.get(lane, norm), norm)
            before = self._fractions.get(lane, 0.0)
            self._fractions[lane] = max(before, _fraction_done(first, norm, progress.tolerance))
            self._fraction_sum += self._fractions[lane] - before

            lanes = len(self._fractions)
            detail = f"{lanes} lanes" if lane else f"{name} {norm:.2e}"
            self._bar.set_postfix_str(f"iteration {progress.iteration}, {detail}", refresh=False)
            self._bar.update(round(self._bar.total * self._fraction_sum / lanes) - self._bar.n)

    def close(self) -> None:
        """Waits for the solves under way, and ends the bar."""
        jax.effects_barrier()
        self._bar.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _fraction_done(first: float, norm: float, tolerance: float) -> float:
    """How far `norm` has come from `first` to the tolerance, on a logarithmic scale."""
    goal = max(tolerance, first * math.ulp(1.0))
    if norm <= goal:
        return 1.0
    return math.log(first / norm) / math.log(first / goal) if norm < first < math.inf else 0.0
