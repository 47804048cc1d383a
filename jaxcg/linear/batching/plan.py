"""The operands of a solve, and the traced program that its primitive runs, batches and lowers."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg._jax.devices import layouts_seem_known
from jaxcg._jax.primitives import shared_traces
from jaxcg._jax.staging import Staged, by_identity
from jaxcg._xla.padded_rows import with_padded_rows
from jaxcg.core import tree
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector
from jaxcg.core.sharding import on_own_mesh
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.linear.driver.solver import BROKE_DOWN, Options, Solver
from jaxcg.operators.adjoint import is_adjoint_at
from jaxcg.operators.products import Product


class Task(NamedTuple):
    """The operands of a solve, in the order of the primitive's flat arguments."""

    b: Vector
    A: Any  # A `Staged`, or for least squares a `Rectangular`.
    adjoint: Staged | None  # Maps A's constants and v to A^H v, if the system is A^H x = b.
    forward: Solver
    derivative: Solver | None

    def product(self, constants: tuple[Any, ...], v: Vector) -> Vector:
        """Applies the system's operator, A or A^H, with these values for A's constants."""
        if self.adjoint is None:
            return dataclasses.replace(self.A, constants=constants)(v)
        return self.adjoint(constants, v)


@functools.partial(jax.jit, static_argnames=("layouts_known", "unbatched"))
@on_own_mesh
def _solve(task: Task, layouts_known: bool, unbatched: bool = True, padded: Any = None) -> Any:
    """Runs the solver, with `padded` in place of A if given. The adjoint keeps A's constants."""
    options = dataclasses.replace(task.forward.options, unbatched=unbatched)
    solver = dataclasses.replace(task.forward, options=options)
    packing = solver.packing(task.A, task.b, layouts_known)
    adjoint = None if task.adjoint is None else functools.partial(task.product, task.A.constants)
    x, info = solver(padded or task.A, task.b, adjoint, packing)
    return _nan_if_wrong(task, adjoint, x, info) if options.is_derivative else (x, info)


def _nan_if_wrong(task: Task, adjoint: Product | None, x: Vector, info: LinearInfo) -> Any:
    """Replaces x by NaN if a derivative solve broke down, or used a wrong guess of A^H."""
    solver, options = task.forward, task.forward.options
    wrong = info.residual_norm == BROKE_DOWN
    if solver.forward_failed is not None:
        wrong &= ~solver.forward_failed
    if adjoint is not None and options.guessed_adjoint:
        eps = max(float(jnp.finfo(dtype).eps) for dtype in options.dtypes)
        bad_guess = ~is_adjoint_at(task.A, adjoint, x, options.space, solver.rtol, eps)
        bad_guess &= ~is_status(info.status, Status.NONFINITE) & (info.status != RUNNING)
        status = first_status((bad_guess, Status.STAGNATED), otherwise=info.status)
        residual = jnp.where(bad_guess, BROKE_DOWN, info.residual_norm)
        wrong, info = wrong | bad_guess, LinearInfo(status, info.iterations, residual)
    return tree.nan_where(wrong, x), info


@functools.partial(jax.jit, static_argnames="layouts_known")
@on_own_mesh
def _outline(task: Task, layouts_known: bool) -> Any:
    """A cheap stand-in for a derivative solve, with the same result types and effects.

    The real solve is traced only when it is lowered. That saves a trace in reverse mode, which
    never lowers the tangent solve that it transposes.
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
    layouts_known: bool  # Whether `program` assumes that the types show all sharding.
    results: Any = dataclasses.field(compare=False, repr=False)  # The structure of (x, info).
    program: Any = dataclasses.field(compare=False, repr=False)  # One lane's solve, or its outline.
    outline: Any = dataclasses.field(compare=False, repr=False)

    @classmethod
    def of(cls, structure: Any, leaves: Sequence[Any], outline: Any = _outline) -> "Plan":
        known, task = layouts_seem_known(leaves), structure.unflatten(leaves)
        function = outline if task.forward.options.is_derivative else _solve
        trace = jax.make_jaxpr(function, static_argnums=1, return_shape=True)
        with shared_traces():
            program, shapes = trace(task, known)
        return cls(structure, known, jax.tree.structure(shapes), program, outline)

    def task(self, leaves: Any) -> Task:
        return self.structure.unflatten(leaves)

    @property
    def options(self) -> Options:
        return self.task(range(self.structure.num_leaves)).forward.options

    def deferring_fallback(self) -> "Plan":
        """The plan of a solve that returns `RUNNING` where it would have run the fallback."""
        task = self.task(range(self.structure.num_leaves))
        options = dataclasses.replace(self.options, deferred=True)
        task = task._replace(forward=dataclasses.replace(task.forward, options=options))
        return dataclasses.replace(self, structure=jax.tree.structure(task))

    def as_traced(self, leaves: Sequence[Any]) -> Any:
        return Staged((), by_identity(self.program), self.results)(leaves)

    def run(self, leaves: Sequence[Any], layouts_known: bool) -> Any:
        """Solves one system. It reuses `program` if that is the real solve for these layouts."""
        if layouts_known != self.layouts_known or self.options.is_derivative:
            return _solve(self.task(leaves), layouts_known)
        return self.as_traced(leaves)

    def run_padded(self, leaves: Sequence[Any]) -> Any:
        """Solves one small system on a CPU, with the rows of its matrices padded."""
        task = self.task(leaves)
        A = with_padded_rows(task.A, task.b) if isinstance(task.A, Staged) else task.A
        return self.run(leaves, True) if A is task.A else _solve(task, True, padded=A)

    def run_as_lane(self, leaves: Sequence[Any], layouts_known: bool) -> Any:
        """Solves one system, with loops that suit `vmap`."""
        return _solve(self.task(leaves), layouts_known, unbatched=False)
