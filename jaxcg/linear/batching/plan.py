"""One solve, traced once, for the primitive to run, batch and lower."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxcg._jax.devices import layouts_seem_known
from jaxcg._jax.staging import Staged
from jaxcg._xla.packing import Packing
from jaxcg._xla.padded_rows import with_padded_rows
from jaxcg.core import tree
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector
from jaxcg.core.sharding import on_own_mesh
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.frontend.checks import is_array
from jaxcg.linear.driver.solver import BROKE_DOWN, Solver
from jaxcg.operators.adjoint import is_adjoint_at
from jaxcg.operators.products import Product


class Task(NamedTuple):
    """The operands of a solve, in the order of the primitive's flat arguments."""

    b: Vector
    A: Any  # A `Staged`, or for least squares a `Rectangular`.
    adjoint: Staged | None  # From A's constants and v to A^H v, if that is what to solve with.
    forward: Solver
    derivative: Solver | None

    def product(self, constants: tuple[Any, ...], v: Vector) -> Vector:
        """The true operator, as a function of what it closes over."""
        if self.adjoint is None:
            return dataclasses.replace(self.A, constants=constants)(v)
        return self.adjoint(constants, v)


# Before jax 0.12, a loop over a vector of these sizes is unrolled and then vectorised
# across lanes, with gathers. Folded into rows of one register it runs far faster.
_ROW = 8
_FOLDED_SHAPES = [(16,), (24,), (32,)] if jax.__version_info__ < (0, 12) else []


class _Folding(Packing):
    is_identity = False

    def pack(self, v: Vector) -> Vector:
        return None if v is None else v.reshape(-1, _ROW)

    def unpack(self, packed: Vector) -> Vector:
        return packed.ravel()


@functools.partial(jax.jit, static_argnames=("layouts_known", "unbatched", "short_rows"))
@on_own_mesh
def _forward(
    task: Task, layouts_known: bool, unbatched: bool = True, short_rows: bool = False
) -> Any:
    options, b = dataclasses.replace(task.forward.options, unbatched=unbatched), task.b
    solver = dataclasses.replace(task.forward, options=options)
    is_plain = type(solver).__name__ == "CgSolver"
    folds = short_rows and is_plain and is_array(b) and b.shape in _FOLDED_SHAPES
    packing = solver.packing(task.A, b, _Folding if folds else Packing, layouts_known)
    adjoint = None if task.adjoint is None else functools.partial(task.product, task.A.constants)
    x, info = solver(task.A, b, adjoint, packing)
    return _right_or_nan(task, adjoint, x, info) if options.is_derivative else (x, info)


def _right_or_nan(task: Task, adjoint: Product | None, x: Vector, info: LinearInfo) -> Any:
    """The results of a derivative solve, with NaN for a number that is only plausible."""
    solver, options = task.forward, task.forward.options
    wrong = info.residual_norm == BROKE_DOWN
    if solver.forward_failed is not None:
        wrong &= ~solver.forward_failed
    if adjoint is not None and options.guessed_adjoint:
        eps = max(float(jnp.finfo(dtype).eps) for dtype in options.dtypes)
        untrue = ~is_adjoint_at(task.A, adjoint, x, options.space, solver.rtol, eps)
        untrue &= ~is_status(info.status, Status.NONFINITE) & (info.status != RUNNING)
        status = first_status((untrue, Status.STAGNATED), otherwise=info.status)
        residual = jnp.where(untrue, BROKE_DOWN, info.residual_norm)
        wrong, info = wrong | untrue, LinearInfo(status, info.iterations, residual)
    return tree.nan_where(wrong, x), info


@functools.partial(jax.jit, static_argnames="layouts_known")
@on_own_mesh
def _outline(task: Task, layouts_known: bool) -> Any:
    """Stands in for a derivative solve until it is lowered, with its types and its effects.

    Reverse mode never lowers the tangent solve that it transposes.
    """
    solver, v = task.forward, task.forward.unknowns(task.b)
    task.product(task.A.constants, task.b)
    norm = solver.options.space.inner(v, v if solver.M is None else solver.M(v))
    count = lax.convert_element_type(norm, np.int32)
    return task.b, LinearInfo(count, count, norm)


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static part of a `Task`. With the types of the leaves it fixes the program."""

    structure: Any = dataclasses.field(repr=False)
    layouts_known: bool  # As `program` takes it.
    results: Any = dataclasses.field(compare=False, repr=False)
    program: Any = dataclasses.field(compare=False, repr=False)
    outline: Any = dataclasses.field(compare=False, repr=False)

    @classmethod
    def of(cls, structure: Any, leaves: Sequence[Any], outline: Any = _outline) -> "Plan":
        known, task = layouts_seem_known(leaves), structure.unflatten(leaves)
        function = outline if task.forward.options.is_derivative else _forward
        trace = jax.make_jaxpr(function, static_argnums=1, return_shape=True)
        program, shapes = trace(task, known)
        return cls(structure, known, jax.tree.structure(shapes), program, outline)

    def task(self, leaves: Any) -> Task:
        return self.structure.unflatten(leaves)

    def deferring_fallback(self) -> "Plan":
        task = self.task(range(self.structure.num_leaves))
        options = dataclasses.replace(task.forward.options, deferred=True)
        task = task._replace(forward=dataclasses.replace(task.forward, options=options))
        return dataclasses.replace(self, structure=jax.tree.structure(task))

    def as_traced(self, leaves: Sequence[Any]) -> Any:
        return self.results.unflatten(jaxpr_as_fun(self.program)(*leaves))

    def run(self, leaves: Sequence[Any], layouts_known: bool) -> Any:
        task = self.task(leaves)
        if layouts_known != self.layouts_known or task.forward.options.is_derivative:
            return _forward(task, layouts_known)
        return self.as_traced(leaves)

    def run_in_cache(self, leaves: Sequence[Any]) -> Any:
        """The same solve, in the form that suits a small one on a CPU."""
        task = self.task(leaves)
        A = with_padded_rows(task.A, task.b) if isinstance(task.A, Staged) else task.A
        return self.run(leaves, True) if A is task.A else _forward(task._replace(A=A), True)

    def run_as_lane(self, leaves: Sequence[Any], layouts_known: bool, short_rows: bool) -> Any:
        """The same solve, in the form that suits `vmap`."""
        return _forward(self.task(leaves), layouts_known, unbatched=False, short_rows=short_rows)
