"""What solvers report: the `info` types, histories and a callback's argument."""

import dataclasses
from collections.abc import Mapping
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
    """What `callback` receives on the host after each iteration, and `stop` as traced arrays."""

    iteration: int
    lane: tuple[int, ...]  # The index under `vmap`; empty without it, and for `stop`.
    x: Vector
    tolerance: float  # The target for `residual_norm` or `grad_norm`. It may be an estimate.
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

    def to_dict(self) -> dict[str, Any]:
        """The fields that are set, and `converged`, as data for a log or for `json.dumps`.

        Arrays become Python numbers, or lists of them, and records become dicts. `status` is its
        number. Under `jit` the arrays stay as they are.
        """
        return {"converged": _as_data(self.converged), **_as_data(self)}

    def __repr__(self) -> str:
        fields = ((f.name, getattr(self, f.name)) for f in dataclasses.fields(self))
        shown = (f"{name}={_brief(name, x)}" for name, x in fields if x is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def _as_data(x: Any) -> Any:
    if dataclasses.is_dataclass(x):
        fields = ((field.name, getattr(x, field.name)) for field in dataclasses.fields(x))
        return {name: _as_data(value) for name, value in fields if value is not None}
    if isinstance(x, Mapping):
        return {key: _as_data(value) for key, value in x.items()}
    if isinstance(x, list | tuple):
        return [_as_data(each) for each in x]
    if isinstance(x, jax.core.Tracer) or x is None or isinstance(x, str | int | float):
        return x
    if not isinstance(x, Array | np.ndarray | np.generic | complex):  # Any other pytree, in `aux`.
        leaves = jax.tree.leaves(x)
        return x if len(leaves) == 1 and leaves[0] is x else _as_data(leaves)
    if isinstance(x, Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        x = jax.random.key_data(x)
    x = np.asarray(x)
    if np.iscomplexobj(x):  # JSON has no complex numbers.
        return {"real": x.real.tolist(), "imag": x.imag.tolist()}
    return x.tolist()


def _brief(name: str, x: Any) -> str:
    """Shows a field in a few characters. A batch shows its range, or its count of each status."""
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
