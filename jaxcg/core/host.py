"""What happens on the host, on request only: callbacks, warnings and errors."""

import dataclasses
import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcg.core.info import Progress
from jaxcg.core.records import Vector
from jaxcg.core.status import Status, describe

Callback = Callable[[Progress], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Occasional:
    """A callback for the first iteration and each `period` more. The others stay on the device."""

    callback: Callback
    period: int

    def __call__(self, progress: Progress) -> None:
        self.callback(progress)


def call_back(callback: Callback, progress: Progress) -> None:
    try:
        callback(progress)
    except StopIteration as error:  # SciPy's way to end a minimisation.
        raise RuntimeError(
            "A callback cannot end a solve by raising StopIteration, since it runs on the host. "
            "Give a minimiser a traced test instead, as in stop=lambda p: p.value < 0.1. "
            "For a linear solver set maxiter, rtol or atol."
        ) from error


def report(
    callback: Callback, active: Array, iteration: Array, x: Vector, **figures: Array
) -> None:
    """Calls `callback` for each active lane, in one trip to the host."""

    def deliver(active: Any, iteration: Any, x: Vector, figures: dict[str, Any]) -> None:
        active, iteration, x, figures = jax.tree.map(np.asarray, (active, iteration, x, figures))
        for lane in map(tuple, np.argwhere(active).tolist()):
            own_x = jax.tree.map(lambda leaf: leaf[lane], x)  # noqa: B023
            own = {name: float(figure[lane]) for name, figure in figures.items()}
            call_back(callback, Progress(int(iteration[lane]), lane, own_x, **own))

    # JAX's own rule would put one call for each lane into the program.
    @custom_vmap
    def send(*arguments: Any) -> None:
        call = functools.partial(jax.debug.callback, deliver, *arguments)
        if isinstance(callback, Occasional):
            lax.cond(arguments[0].any(), call, lambda: None)
        else:
            call()

    @send.def_vmap
    def send_batch(size: int, batched: Any, *arguments: Any) -> tuple[None, None]:
        def spread(has_axis: bool, leaf: Array) -> Array:
            return leaf if has_axis else lax.broadcast(leaf, (size,))

        send(*jax.tree.map(spread, tuple(batched), arguments))
        return None, None

    if isinstance(callback, Occasional):
        active &= (iteration - 1) % callback.period == 0
    send(active, iteration, x, figures)


def raise_unless_zero(what: str, status: Any) -> None:
    """Raises an error that names each failure among concrete statuses."""
    if np.any(status):
        raise RuntimeError(complaint(what, status))


def warn_unless_zero(what: str, status: Any) -> None:
    """Gives one warning that names each failure among concrete statuses."""
    if np.any(status):
        warnings.warn(complaint(what, status), RuntimeWarning, stacklevel=_depth_of_caller())


def complaint(what: str, status: Any) -> str:
    lines = describe(status).splitlines()
    failures = (line for line in lines if not line.startswith(Status.CONVERGED.name))
    return f"{what} did not converge. " + "\n".join(failures)


def _depth_of_caller() -> int:
    """The `stacklevel` of the user's code, since Python shows a warning once for each line."""
    frame, depth = sys._getframe(1), 1
    libraries = ("jaxcg", "jax", "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in libraries:
        frame, depth = frame.f_back, depth + 1
    return depth
