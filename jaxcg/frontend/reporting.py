"""The options that every solver has for showing progress and failure."""

import dataclasses
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback, report
from jaxcg._jax.on_failure import warn_or_raise
from jaxcg._jax.staging import by_identity
from jaxcg.core import stacks, tree
from jaxcg.core.info import History
from jaxcg.core.records import Vector
from jaxcg.core.sharding import axes_of
from jaxcg.core.status import Status, is_status
from jaxcg.frontend import checks

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Reporting:
    """`history`, `callback` and `on_failure`, checked and hashable."""

    name: str
    on_failure: str = "report"
    rows: int = 0  # The length of the history, or zero for none.
    keep_iterates: bool = False
    callback: Any = None
    successes: tuple[Status, ...] = (Status.CONVERGED,)

    @classmethod
    def of(
        cls,
        name: str,
        history: bool | str,
        callback: Callback | None,
        on_failure: str,
        maxiter: Any,
        default_maxiter: int,
        successes: tuple[Status, ...] = (Status.CONVERGED,),
    ) -> "Reporting":
        checks.check_choice(history, "history", (False, True, "iterates"))
        checks.check_choice(on_failure, "on_failure", ("report", "warn", "nan", "raise"))
        if callback is not None:
            checks.check_function(callback, "callback")
        # A traced limit cannot size a buffer.
        steps = default_maxiter if checks.is_traced(maxiter) else int(maxiter)
        rows = steps + 1 if history else 0
        return cls(
            name,
            on_failure,
            rows,
            history == "iterates",
            None if callback is None else by_identity(callback),
            successes,
        )

    def for_derivatives(self) -> "Reporting":
        return Reporting(f"The derivative solve of {self.name}", self.on_failure)

    def enforce(self, status: Array, x: Vector, info: T) -> tuple[Vector, T]:
        """Carries out `on_failure`. `status` may have leading axes of lanes."""
        if self.on_failure == "report":
            return x, info
        failure = status
        for success in self.successes:
            failure = jnp.where(is_status(status, success), 0, failure)
        if self.on_failure == "nan":
            return tree.nan_where(failure != 0, x), info
        split = axes_of(x) - axes_of(status)
        failure = warn_or_raise(self.name, failure, self.on_failure == "raise", split)
        if not checks.is_traced(failure):
            return x, info
        if self.on_failure == "raise":
            x = tree.nan_where(failure != 0, x)  # For a shard that cannot raise.
        # The condition never holds. It makes every result depend on the call to the host, so that
        # XLA keeps that call whichever result is used.
        return tree.where(jnp.any(failure < 0), tree.zeros_like((x, info)), (x, info))

    def open_history(self, x: Vector, **figures: Array) -> History | None:
        """A history that holds the start point."""
        if not self.rows:
            return None
        first = History(x=x if self.keep_iterates else None, **figures)
        return stacks.set_row(stacks.stack_like(first, self.rows, np.nan), jnp.int32(0), first)

    def note(
        self,
        history: History | None,
        active: Array,
        iteration: Array,
        x: Vector,
        tolerance: Array,
        also: ArrayLike = False,
        **figures: Array,
    ) -> History | None:
        """Reports an `active` iteration. One that is only `also` goes to the history alone."""
        if self.callback is not None:
            shown = {k: v for k, v in figures.items() if k not in ("alpha", "beta")}
            report(self.callback.value, active, iteration, x, tolerance=tolerance, **shown)
        if history is None:
            return None
        entry = History(x=x if self.keep_iterates else None, **figures)
        return stacks.set_row(history, iteration, entry, active | also)
