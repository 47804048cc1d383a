"""What solvers report: the `info` types, histories and a callback's argument."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg.core.records import Vector, record
from jaxcg.core.status import Status, describe, is_status


@record
class History:
    """Row k describes iterate k; row 0 is the start, and unused rows are NaN.

    A field that the solver does not record is None.
    """

    residual_norm: Any = None
    value: Any = None
    grad_norm: Any = None
    alpha: Any = None  # The length of the step that led to this iterate.
    beta: Any = None  # The weight of the previous direction in that step.
    x: Vector = None


@dataclasses.dataclass(frozen=True)
class Progress:
    """What `callback` receives on the host after each iteration."""

    iteration: int
    lane: tuple[int, ...]  # The index under `vmap`; empty without it.
    x: Vector
    tolerance: float  # What `residual_norm` or `grad_norm` has to reach.
    residual_norm: float | None = None
    value: float | None = None
    grad_norm: float | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Info:
    """The part of `info` that all solvers share."""

    status: Array
    iterations: Array

    @property
    def converged(self) -> Array:
        return is_status(self.status, Status.CONVERGED)

    @property
    def message(self) -> str:
        """What happened and what to try. Needs values, so read it outside `jit`."""
        return describe(self.status)

    def __repr__(self) -> str:
        fields = ((f.name, getattr(self, f.name)) for f in dataclasses.fields(self))
        shown = (f"{name}={_brief(name, x)}" for name, x in fields if x is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(name: str, x: Any) -> str:
    nested = name in ("history", "memory", "multipliers", "aux")
    if (
        nested
        or isinstance(x, jax.core.Tracer)
        or not isinstance(x, Array | np.ndarray | np.generic)
    ):
        return "..."
    if not x.size or x.dtype.kind not in "if" or not getattr(x, "is_fully_addressable", True):
        return "..."
    x = np.asarray(x)
    if name == "status" and np.isin(x, list(Status)).all():
        counts = zip(*np.unique(x, return_counts=True), strict=True)
        names = (f"{n} {Status(code).name}" if x.ndim else Status(code).name for code, n in counts)
        return " + ".join(names)
    style = "d" if x.dtype.kind == "i" else ".4g"
    low, high = (format(end.reduce(x.ravel()), style) for end in (np.fmin, np.fmax))
    return low if low == high else f"{low} to {high}"


@record
class LinearInfo(Info):
    """The outcome of a linear solve. `residual_norm` is recomputed from `x`."""

    residual_norm: Array
    history: History | None = None
    model_decrease: Array | None = None  # From `truncated_cg`.
    multipliers: Array | None = None  # From `projected_cg`.
    memory: Any = None  # From `recycled_cg`.

    __repr__ = Info.__repr__


@record
class MinimizeInfo(Info):
    """The outcome of a minimisation. `value`, `grad_norm` and `aux` are those at `x`."""

    value: Array
    grad_norm: Array  # The largest modulus in the gradient g, or with bounds in clip(x - g) - x.
    evaluations: Array  # Calls of the objective, plus curvature products.
    aux: Any = None
    history: History | None = None

    __repr__ = Info.__repr__
