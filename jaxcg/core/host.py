"""The two calls to the host, both made on request only: callbacks and errors."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcg.core import tree
from jaxcg.core.info import Progress
from jaxcg.core.status import describe
from jaxcg.core.tree import Vector

Callback = Callable[[Progress], Any]
T = TypeVar("T")


def report(callback: Callback, active: Array, iteration: Array, x: Vector, **figures: Array) -> None:
    """Calls `callback` for each active lane, in one trip to the host."""

    def deliver(active: Any, iteration: Any, x: Vector, figures: dict[str, Any]) -> None:
        active, iteration, x, figures = jax.tree.map(np.asarray, (active, iteration, x, figures))
        for lane in map(tuple, np.argwhere(active).tolist()):
            own_x = jax.tree.map(lambda leaf: leaf[lane], x)  # noqa: B023
            own = {name: float(figure[lane]) for name, figure in figures.items()}
            callback(Progress(int(iteration[lane]), lane, own_x, **own))

    # JAX's own rule would put one call for each lane into the program.
    @custom_vmap
    def send(*arguments: Any) -> None:
        jax.debug.callback(deliver, *arguments)

    @send.def_vmap
    def send_batch(size: int, batched: Any, *arguments: Any) -> tuple[None, None]:
        def spread(has_axis: bool, leaf: Array) -> Array:
            return leaf if has_axis else lax.broadcast(leaf, (size,))

        send(*jax.tree.map(spread, tuple(batched), arguments))
        return None, None

    send(active, iteration, x, figures)


def raise_if_failed(what: str, status: Any) -> np.ndarray:
    """On the host: raises unless every status is zero, and returns True."""
    if np.any(status):
        raise RuntimeError(f"{what} did not converge. {describe(status)}")
    return np.ones(np.shape(status), bool)


def apply_failure_policy(policy: str, what: str, status: Array, x: Vector, info: T) -> tuple[Vector, T]:
    """Carries out `on_failure`. `status` may have leading axes of lanes."""
    if policy == "nan":
        return tree.nan_where(status != 0, x), info
    if policy == "report":
        return x, info
    worst = jnp.max(status, initial=0)
    if not isinstance(worst, jax.core.Tracer):
        raise_if_failed(what, worst)
        return x, info
    check = functools.partial(raise_if_failed, what)
    passed = jax.pure_callback(check, jax.ShapeDtypeStruct((), bool), worst, vmap_method="expand_dims")
    # Every result depends on the check, so that XLA keeps it whichever is used.
    return tree.where(passed, (x, info), tree.zeros_like((x, info)))
