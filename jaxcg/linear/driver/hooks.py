"""The state of the CG recurrence, and the hooks through which a variant of CG changes it.

The extensions that any linear solver can have: monitoring and reorthogonalisation.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.core import scaling, stacks, tree
from jaxcg.core.info import History
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.frontend.reporting import Reporting
from jaxcg.linear.driver.cycle import Limits, Report
from jaxcg.linear.driver.system import System
from jaxcg.operators.products import Product


class Coefficients(NamedTuple):
    rho: Array  # r.z
    beta: Array  # The weight of the last direction in the next, as the two are scaled.
    p_scale: Array  # The next direction is the textbook's times this.
    r_unit: Array  # As in `Cycle`.


class State(NamedTuple):
    report: Report
    limits: Limits
    coefficients: Coefficients
    x: Vector  # The correction found so far, in the caller's units.
    r: Vector
    z: Vector  # M r, or None without M.
    p: Vector  # The last direction.
    products: Any  # What the reductions keep, to spare a product or a collective.
    extension_states: tuple[Any, ...]


class Step(NamedTuple):
    """A step about to be taken, for extensions to look at and to change."""

    p: Vector
    Ap: Vector
    curvature: Array  # p.Ap
    slope: Array  # r.p
    alpha: Array  # Zero for a step that is not taken.
    status: Array  # After it; RUNNING unless it ends the cycle.

    @property
    def moves(self) -> Array:
        return self.alpha != 0


class Cycle(NamedTuple):
    """What stays fixed from one restart to the next."""

    origin: Vector  # The iterate that `State.x` corrects.
    r_unit: Array
    M_scale: Array
    precondition: Product  # M times `M_scale`.
    norm_exponent: Array | None = None  # Of the unit of the norm, where that is not `r_unit`.


class Iteration(NamedTuple):
    """What a method other than CG tells of each iteration."""

    ran: Array  # False in the finished lanes of a `vmap`.
    number: Array
    x: Vector
    residual_norm: Array


class Restart(NamedTuple):
    """The end of a cycle, as the true-residual loop has judged it."""

    ran: Array  # False in the finished lanes of a `vmap`.
    discarded: Array  # x is the iterate that the cycle started from.
    iterations: Array
    x: Vector
    residual_norm: Array


class Extension:
    """Each hook is given the extension's `own` state, which the loops carry for it.

    Under `vmap` the loop body also runs for finished lanes, so a hook must leave what
    it reports unchanged unless `step.moves`.
    """

    def init(self, x: Vector, residual_norm: Array) -> Any:
        """Its state at the start of a solve."""
        return None

    def preconditioner(self, own: Any, M: Product | None) -> Product | None:
        return M

    def before_cycle(self, own: Any, cycle: Cycle, state: State) -> Any:
        return own

    def limit_step(self, own: Any, cycle: Cycle, state: State, step: Step) -> Step:
        return step

    def clean_residual(self, own: Any, cycle: Cycle, r: Vector) -> Vector:
        """Removes from a new residual what only rounding can have put there."""
        return r

    def after_step(self, own: Any, cycle: Cycle, before: State, step: Step, after: State) -> Any:
        return own

    def after_iteration(self, own: Any, iteration: Iteration) -> Any:
        """In place of all the hooks within a cycle, for a method other than CG."""
        return own

    def after_cycle(self, own: Any, own_before: Any, restart: Restart) -> Any:
        return own


def after_iteration(
    extensions: Sequence[Extension], states: tuple[Any, ...], iteration: Iteration
) -> tuple[Any, ...]:
    pairs = zip(extensions, states, strict=True)
    return tuple(extension.after_iteration(own, iteration) for extension, own in pairs)


class Log(NamedTuple):
    history: History | None
    beta: Array  # Of the next direction, unscaled.


@dataclasses.dataclass
class Monitor(Extension):
    """Feeds the history and the callback."""

    reporting: Reporting
    tolerance: Array
    unpack: Callable[[Vector], Vector]
    has_coefficients: bool = True  # The method has CG's alpha and beta.

    def init(self, x: Vector, residual_norm: Array) -> Log:
        unset = jnp.full_like(residual_norm, jnp.nan)
        more = {"alpha": unset, "beta": unset} if self.has_coefficients else {}
        history = self.reporting.open_history(self.unpack(x), residual_norm=residual_norm, **more)
        return Log(history, jnp.zeros_like(unset))

    def before_cycle(self, own: Log, cycle: Cycle, state: State) -> Log:
        return own._replace(beta=jnp.zeros_like(own.beta))

    def after_step(self, own: Log, cycle: Cycle, before: State, step: Step, after: State) -> Log:
        norm, old, new = jnp.sqrt(after.report.rr), before.coefficients, after.coefficients
        if cycle.norm_exponent is None:
            norm *= cycle.r_unit
        else:
            norm = scaling.shift_far(norm, cycle.norm_exponent)
        more = {"alpha": step.alpha * old.p_scale * cycle.M_scale, "beta": own.beta}
        history = self.reporting.note(
            own.history,
            step.moves,
            after.report.iterations,
            self.unpack(tree.add(cycle.origin, after.x)),
            self.tolerance,
            residual_norm=norm,
            **(more if self.has_coefficients else {}),
        )
        return Log(history, beta=new.beta * (old.p_scale / new.p_scale))

    def after_iteration(self, own: Log, iteration: Iteration) -> Log:
        ran, number, x, norm = iteration
        history = self.reporting.note(
            own.history, ran, number, self.unpack(x), self.tolerance, residual_norm=norm
        )
        return own._replace(history=history)

    def after_cycle(self, own: Log, own_before: Log, restart: Restart) -> Log:
        if (history := own.history) is None:
            return own
        row, ran, x = restart.iterations, restart.ran, history.x
        norms = stacks.set_row(history.residual_norm, row, restart.residual_norm, ran)
        x = None if x is None else stacks.set_row(x, row, self.unpack(restart.x), ran)
        return own._replace(history=dataclasses.replace(history, residual_norm=norms, x=x))


@dataclasses.dataclass
class Confine(Extension):
    """Keeps CG in the subspace of a system, from which rounding would make it drift."""

    system: System

    def preconditioner(self, own: Any, M: Any) -> Any:
        return self.system.preconditioner(M)

    def clean_residual(self, own: Any, cycle: Cycle, r: Vector) -> Vector:
        return self.system.reducible(r)


class Basis(NamedTuple):
    residuals: Vector  # Stacked, each of unit length in the inner product of M.
    filled: Array


@dataclasses.dataclass
class Reorthogonalize(Extension):
    """Keeps the first residuals of a cycle, and orthogonalises later ones against them.

    The first, not the latest: orthogonality is lost towards the eigenvectors that have
    converged, and the first residuals span those.
    """

    size: int
    space: Space
    complex_linear: bool

    def init(self, x: Vector, residual_norm: Array) -> Basis:
        return Basis(stacks.stack_like(x, self.size), jnp.int32(0))

    def before_cycle(self, own: Basis, cycle: Cycle, state: State) -> Basis:
        return self._keep(own._replace(filled=jnp.int32(0)), state)

    def clean_residual(self, own: Basis, cycle: Cycle, r: Vector) -> Vector:
        # Applying M here as well spares storing M times each residual.
        overlaps = self.space.project(own.residuals, cycle.precondition(r), self.complex_linear)
        kept = lax.iota("int32", self.size) < own.filled
        return tree.subtract(r, stacks.combine(jnp.where(kept, overlaps, 0), own.residuals))

    def after_step(
        self, own: Basis, cycle: Cycle, before: State, step: Step, after: State
    ) -> Basis:
        return self._keep(own, after)

    def _keep(self, basis: Basis, state: State) -> Basis:
        rho = state.coefficients.rho
        usable = (rho > 0) & jnp.isfinite(rho)
        unit_residual = tree.scale(lax.rsqrt(rho), state.r)
        stored = stacks.set_row(basis.residuals, basis.filled, unit_residual, usable)
        return Basis(stored, basis.filled + 1)
