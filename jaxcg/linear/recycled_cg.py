"""CG that learns a preconditioner from its own directions, for a sequence of systems.

A `Memory` holds conjugate directions D and their products A D. CG runs with the preconditioner

    H = (I - D (A D)^H) M (I - A D D^H) + D D^H,

for which H A has the eigenvalue one on the span of D. Meanwhile the directions that CG takes are
collected, and the Ritz vectors from both ends of the spectrum become the next memory.

Gratton, Sartenaer and Tshimanga, "On a Class of Limited Memory Preconditioners for Large Scale
Linear Systems with Multiple Right-Hand Sides", 2011.
"""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback, public_solver
from jaxcg._jax.loops import only_if
from jaxcg._xla.packing import Packing
from jaxcg.core import scaling, stacks, tree
from jaxcg.core.dtypes import cast, cast_like, epsilon, scalar_dtype
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record, static
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.frontend import checks
from jaxcg.linear import memory as memories
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.cg import CgSolver
from jaxcg.linear.driver.arguments import DEFAULT_RTOL, Keywords, set_up
from jaxcg.linear.driver.hooks import Cycle, Extension, Restart, State, Step
from jaxcg.linear.driver.solver import packed_product
from jaxcg.linear.driver.stopping import RESTART
from jaxcg.linear.driver.system import System
from jaxcg.linear.memory import Memory
from jaxcg.operators.probes import Balanced
from jaxcg.operators.products import Product, conform


@public_solver
def recycled_cg(
    A: Any,
    b: Vector,
    memory: Memory,
    x0: Vector = None,
    *,
    restart: int | None = None,
    rtol: ArrayLike = DEFAULT_RTOL,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    M: Any = None,
    history: bool | str = False,
    callback: Callback | None = None,
    adjoint: Mapping[str, Any] | None = None,
    on_failure: str = "report",
    axis_name: Hashable | None = None,
) -> tuple[Vector, LinearInfo]:
    """`cg`, preconditioned on top of M by directions remembered from earlier solves.

    `info.memory` is for the next solve, has the type of `memory`, and has no derivative.
    The matrix may change in between, at the cost of one product for each slot. Derivative
    solves use `memory` too. Other arguments are as for `cg`.

    Args:
        memory: From `empty_memory`, or the `info.memory` of an earlier solve.
        restart: Start afresh after every so many iterations, with what has been learnt.

    >>> import jax.numpy as jnp, jaxcg
    >>> A, b = jnp.diag(jnp.array([1.0, 2.0, 4.0])), jnp.ones(3)
    >>> x, first = jaxcg.recycled_cg(A, b, jaxcg.empty_memory(b, 3))
    >>> x, second = jaxcg.recycled_cg(A, jnp.arange(3.0), first.memory)
    >>> int(first.iterations), int(second.iterations)
    (3, 1)
    """
    keywords = Keywords.of("jaxcg.recycled_cg", locals())
    restart = None if restart is None else checks.as_count(restart, "restart", 1)
    setup = set_up(A, b, x0, keywords)
    b = setup.operands.b
    given = lax.stop_gradient(memories.checked(memory, b, "b"))
    like = stacks.stack_like(b, memories.slots(given))
    memory = conform(given, Memory(like, like))
    solvers = setup.solvers(_RecycledSolver, memory=memory, restart=restart)
    x, info = implicit_solve(setup.A, b, *solvers)
    info = dataclasses.replace(info, memory=cast_like(info.memory, given))
    return setup.operands.narrow(x), info


def _refreshed(memory: Memory, system: System) -> Memory:
    """The memory, with new products if A has changed. One product with A shows whether it has."""
    space, eps = system.space, epsilon(system.b)
    index = lax.iota(scalar_dtype(system.b), memories.slots(memory))
    d, stored = stacks.combine(2 + jnp.cos(index), memory)  # Uneven weights do not cancel.
    holds = space.norm(tree.subtract(system.A(d), stored)) <= eps**0.5 * space.norm(stored)

    def recompute(memory: Memory) -> Memory:
        # Rescaled, since the new matrix may be of any other size.
        D = jax.vmap(lambda d: space.measure(d).scaled)(memory.directions)
        return memories.conjugated(Memory(D, jax.vmap(system.A)(D)), space)

    return only_if(~holds, recompute, memory)


@dataclasses.dataclass
class _UseMemory(Extension):
    """Preconditions with a fixed memory, on top of M."""

    memory: Memory
    system: System
    M: Product | None  # The solver's M, scaled to a size of about one.

    def preconditioner(self, own: Any, M: Product | None) -> Product:
        return self._preconditioner_of(self.memory)

    def _preconditioner_of(self, memory: Memory) -> Product:
        """H moves the memory's eigenvalues to one, so M is scaled to put the others near one."""
        space, M, (D, AD) = self.system.space, self.M, memory
        phase, b = memories.has_phase(D), self.system.reference
        r = tree.subtract(b.scaled, stacks.combine(space.project(D, b.scaled, phase), AD))
        z = r if M is None else M(r)
        rest = space.measure(tree.subtract(z, stacks.combine(space.project(AD, z, phase), D)))
        z = rest.scaled
        rr, rz, zAz = space.inners((r, r), (r, z), (z, self.system.A(z)))
        # An exact step length along z. Where b lies within the memory, z is only rounding.
        scale = abs(scaling.shift(rz, -rest.exponent) / zAz)
        usable = (rr > epsilon(r) ** 0.5 * b.square) & (scale > 0) & jnp.isfinite(scale)
        scale = only_if(~usable, lambda _: memories.typical_scale(memory, M, space), scale)
        return memories.inverse(memory, M, scale, space)


class _Collected(NamedTuple):
    memory: Memory  # The one in use, which changes only between cycles.
    pool: Memory  # The best directions so far, then the latest ones.
    latest: Array  # How many of the latest directions there are.
    began: Array  # The iteration at which this cycle began.
    updated_norm: Array  # The residual norm according to the recurrence.
    may_restart: Array


@dataclasses.dataclass
class _UpdateMemory(_UseMemory):
    """Also collects the directions taken, and adopts the best of them after each cycle."""

    restart: int | None

    @property
    def size(self) -> int:
        return memories.slots(self.memory)

    @property
    def room(self) -> int:
        """How many directions are collected before the best are chosen."""
        return max(self.size, 8)

    def init(self, x: Vector, residual_norm: Array) -> _Collected:
        zero = jnp.int32(0)
        return _Collected(
            memory=self.memory,
            pool=self._pool(self.memory),
            latest=zero,
            began=zero,
            updated_norm=residual_norm,
            may_restart=jnp.bool_(True),
        )

    def preconditioner(self, own: _Collected, M: Product | None) -> Product:
        return self._preconditioner_of(own.memory)

    def before_cycle(self, own: _Collected, cycle: Cycle, state: State) -> _Collected:
        return own._replace(began=state.report.iterations)

    def limit_step(self, own: _Collected, cycle: Cycle, state: State, step: Step) -> Step:
        if self.restart is None:
            return step
        due = own.may_restart & (state.report.iterations + 1 - own.began >= self.restart)
        pause = due & step.moves & (step.status == RUNNING)
        return step._replace(status=first_status((pause, RESTART), otherwise=step.status))

    def after_step(
        self, own: _Collected, cycle: Cycle, before: State, step: Step, after: State
    ) -> _Collected:
        pair = tree.scale(lax.rsqrt(step.curvature), Memory(step.p, step.Ap))
        pool = stacks.set_row(own.pool, self.size + own.latest, pair, step.moves)
        latest = own.latest + cast(step.moves, jnp.int32)
        full = latest == self.room
        return own._replace(
            pool=only_if(full, self._keep_best, pool),
            latest=jnp.where(full, 0, latest),
            updated_norm=cycle.r_unit * jnp.sqrt(after.report.rr),
        )

    def after_cycle(self, own: _Collected, own_before: _Collected, restart: Restart) -> _Collected:
        pool = only_if(own.latest > 0, self._keep_best, own.pool)
        # The directions of a cycle that diverged lie in the null space.
        pool = tree.where(restart.discarded, self._pool(own.memory), pool)
        return own._replace(
            memory=jax.tree.map(lambda rows: rows[: self.size], pool),
            pool=pool,
            latest=jnp.zeros_like(own.latest),
            # Once rounding dominates, restarts would hide that the solve has stagnated.
            may_restart=own.may_restart & (restart.residual_norm < 2 * own.updated_norm),
        )

    def _keep_best(self, pool: Memory) -> Memory:
        return self._pool(memories.most_helpful(pool, self.size, self.M, self.system.space))

    def _pool(self, memory: Memory) -> Memory:
        return jax.tree.map(
            lambda x: jnp.pad(x, [(0, self.room)] + [(0, 0)] * (x.ndim - 1)), memory
        )


@record
class _RecycledSolver(CgSolver):
    memory: Memory
    restart: int | None = static(None)

    def __call__(
        self, A: Product, b: Vector, adjoint: Product | None, packing: Packing
    ) -> tuple[Vector, LinearInfo]:
        system, M = self.system(A, b, adjoint, packing), packed_product(self.M, packing)
        memory = _refreshed(Memory(*map(packing.pack, self.memory)), system)
        M = None if M is None else Balanced.on(M, system.reference.scaled, system.space)
        if self.options.is_derivative:
            x, info, _ = self.solve(system, packing, _UseMemory(memory, system, M))
            return packing.unpack(x), info
        x, info, (collected, *_) = self.solve(
            system, packing, _UpdateMemory(memory, system, M, self.restart)
        )
        learnt = Memory(*map(packing.unpack, collected.memory))
        # A non-finite input must not destroy the memory of a whole sequence.
        memory = tree.where(is_status(info.status, Status.NONFINITE), self.memory, learnt)
        return packing.unpack(x), dataclasses.replace(info, memory=memory)
