"""Plots of the histories of solves, with matplotlib."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core.info import History, Info
from jaxcg.frontend.checks import needs_extra

with needs_extra("plot", "matplotlib"):
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator

__all__ = ["convergence", "path"]

Results = Info | Sequence[Info] | Mapping[str, Info]
_GRID = 120  # The points along each axis at which `path` evaluates the function.


def convergence(results: Results, *, ax: Axes | None = None) -> Axes:
    """Plots the residual or gradient norm against the iteration, and returns the axes.

    Args:
        results: One `info` with a history, a list of them, or a dict from labels to them.
            A batch is drawn as one thin line for each lane.
        ax: Where to draw; a new figure by default.
    """
    histories = _histories(results, "True")
    ax = ax or pyplot.subplots(layout="constrained")[1]
    quantities = set()
    for label, history in histories:
        linear = history.residual_norm is not None
        quantities.add("residual norm" if linear else "largest gradient entry")
        norms = np.asarray(history.residual_norm if linear else history.grad_norm)
        norms = norms.reshape(-1, norms.shape[-1])
        norms = norms[:, : np.flatnonzero(~np.isnan(norms).all(axis=0)).max(initial=0) + 1]
        _draw_lanes(ax, np.broadcast_to(np.arange(norms.shape[1]), norms.shape), norms, label)
    ax.set(xlabel="iteration", ylabel=" or ".join(sorted(quantities)), yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    return _with_legend(ax)


def path(results: Results, fun: Callable[[Any], Any], *, ax: Axes | None = None) -> Axes:
    """Draws the iterates of a problem in two unknowns over the contours of `fun`.

    Args:
        results: As for `convergence`, from solves with `history="iterates"`.
        fun: A scalar JAX function of x. For A x = b take x.Ax/2 - b.x.
        ax: Where to draw; a new figure by default.
    """
    histories = _histories(results, '"iterates"')
    tracks = [_points(history) for _, history in histories]
    ax = ax or pyplot.subplots(layout="constrained")[1]
    everything = np.concatenate([track.reshape(-1, 2) for track, _ in tracks])
    low, high = np.nanmin(everything, axis=0), np.nanmax(everything, axis=0)
    margin = 0.3 * (np.max(high - low) or 1)
    grid = np.stack(np.meshgrid(*np.linspace(low - margin, high + margin, _GRID).T), axis=-1)
    as_x = tracks[0][1]
    values = np.asarray(jax.vmap(jax.vmap(lambda point: fun(as_x(point))))(grid))
    # Levels at quantiles put enough contour lines into a narrow valley.
    levels = np.unique(np.quantile(values[np.isfinite(values)], np.linspace(0.05, 0.95, 12) ** 2))
    ax.contour(
        grid[..., 0], grid[..., 1], values, levels, colors="0.75", linewidths=0.8, linestyles="-"
    )
    for (label, _), (track, _) in zip(histories, tracks, strict=True):
        _draw_lanes(ax, track[..., 0], track[..., 1], label, marker="o", markersize=3)
    ax.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    return _with_legend(ax)


def _histories(results: Results, option: str) -> list[tuple[str | None, History]]:
    labelled: list[tuple[Any, Any]]
    if isinstance(results, Mapping):
        labelled = list(results.items())
    else:
        labelled = [(None, info) for info in ([results] if isinstance(results, Info) else results)]
    histories: list[Any] = [(label, getattr(info, "history", None)) for label, info in labelled]
    if not histories or any(h is None or (option != "True" and h.x is None) for _, h in histories):
        raise ValueError(f"results must hold the info of solves run with history={option}.")
    return histories


def _points(history: History) -> tuple[np.ndarray, Callable[[Any], Any]]:
    """The iterates with shape (lanes, rows, 2), and a function from such a point to a pytree x."""
    rows = (history.grad_norm if history.residual_norm is None else history.residual_norm).shape
    leaves, structure = jax.tree.flatten(history.x)
    shapes = [leaf.shape[len(rows) :] for leaf in leaves]
    sizes = [int(np.prod(shape)) for shape in shapes]
    if sum(sizes) != 2 or any(np.iscomplexobj(leaf) for leaf in leaves):
        raise ValueError(f"path needs exactly two real unknowns; x has shapes {shapes}.")

    def as_x(point: jax.Array) -> Any:
        parts = jnp.split(point, np.cumsum(sizes)[:-1])
        return jax.tree.unflatten(structure, map(jnp.reshape, parts, shapes))

    flat = np.concatenate([np.reshape(leaf, (*rows, -1)) for leaf in leaves], axis=-1)
    return flat.reshape(-1, rows[-1], 2), as_x


def _draw_lanes(ax: Axes, x: np.ndarray, y: np.ndarray, label: str | None, **style: Any) -> None:
    """Draws all lanes as one line with gaps between them, so that a batch has one colour."""
    if len(x) > 1:
        style |= {"linewidth": 0.6, "alpha": 0.6}
    gap = np.full((len(x), 1), np.nan)
    ax.plot(np.hstack([x, gap]).ravel(), np.hstack([y, gap]).ravel(), label=label, **style)


def _with_legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax
