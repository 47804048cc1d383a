"""The hooks through which a variant changes a method, and the extensions that any solver may have.

The CG recurrence calls every hook, and shows them its `State`. Its docstring in `cg.py` explains
the scales. Other methods call only `init`, `after_iteration` and `after_cycle`.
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
from jaxcg.linear.driver.stopping import CycleStart, Limits, Report
from jaxcg.linear.driver.system import System
from jaxcg.operators.products import Product


class Coefficients(NamedTuple):
    rho: Array  # r.z
    beta: Array  # The weight of the last direction in the next, after both are scaled.
    p_scale: Array  # The next direction is the textbook's times this.
    r_unit: Array  # The same as `Cycle.r_unit`.


class State(NamedTuple):
    """What the CG loop carries."""

    report: Report
    limits: Limits
    coefficients: Coefficients
    x: Vector  # The correction found so far, in the caller's units.
    r: Vector
    z: Vector  # M r, or None without M.
    p: Vector  # The last direction.
    products: Any  # Results kept from the last iteration, to save a product or an all-reduce.
    extension_states: tuple[Any, ...]


class Step(NamedTuple):
    """A step about to be taken, which extensions may inspect and change."""

    p: Vector
    Ap: Vector
    curvature: Array  # p.Ap
    slope: Array  # r.p
    alpha: Array  # Zero for a step that is not taken.
    status: Array  # RUNNING unless the step ends the cycle.

    @property
    def moves(self) -> Array:
        return self.alpha != 0


class Cycle(NamedTuple):
    """What stays fixed from one restart to the next."""

    origin: Vector  # The iterate that `State.x` corrects.
    r_unit: Array  # The residual is `State.r` times this.
    M_scale: Array
    precondition: Product  # M times `M_scale`.
    norm_exponent: Array | None = None  # That of the unit of |M r|, if that norm is used.


class Restart(NamedTuple):
    """The end of a cycle, after the restart loop has checked the true residual."""

    ran: Array  # False in the finished lanes of a `vmap`.
    discarded: Array  # The cycle was undone, so x is the iterate that it started from.
    iterations: Array
    x: Vector
    residual_norm: Array


class Extension:
    """A set of hooks. Each gets the extension's `own` state, and most return its new value.

    Under `vmap` the loop body also runs for finished lanes, so a hook must leave what
    it reports unchanged unless `step.moves`.
    """

    def init(self, x: Vector, residual_norm: Array) -> Any:
        """The extension's state at the start of a solve."""
        return None

    def preconditioner(self, own: Any, M: Product | None) -> Product | None:
        """The preconditioner for the next cycle."""
        return M

    def before_cycle(self, own: Any, cycle: Cycle, state: State) -> Any:
        return own

    def limit_step(self, own: Any, cycle: Cycle, state: State, step: Step) -> Step:
        """May shorten the step, or end the cycle through its status."""
        return step

    def clean_residual(self, own: Any, cycle: Cycle, r: Vector) -> Vector:
        """Removes from a new residual the components that only rounding can have caused."""
        return r

    def after_step(self, own: Any, cycle: Cycle, before: State, step: Step, after: State) -> Any:
        return own

    def after_iteration(self, own: Any, ran: Array, number: Array, x: Vector, norm: Array) -> Any:
        """Methods other than CG call this in place of the five hooks above. `norm` is |r|."""
        return own

    def after_cycle(self, own: Any, own_before: Any, restart: Restart) -> Any:
        return own


def after_iteration(
    extensions: Sequence[Extension],
    start: CycleStart,
    before: Any,
    iterations: Array,
    correction: Vector,
    rr: Array,
) -> tuple[Any, ...]:
    """Calls that hook of each extension. `before` is the state that the iteration began with."""
    x, norm = tree.add(start.x, correction), start.residual._replace(square=rr).norm
    event = iterations > before.report.iterations, iterations, x, norm
    pairs = zip(extensions, before.extension_states, strict=True)
    return tuple(extension.after_iteration(own, *event) for extension, own in pairs)


class _Log(NamedTuple):
    history: History | None
    beta: Array  # The textbook's, for the next direction.


@dataclasses.dataclass
class Monitor(Extension):
    """Records the history and calls the callback."""

    reporting: Reporting
    tolerance: Array
    unpack: Callable[[Vector], Vector]
    has_coefficients: bool  # The method has CG's alpha and beta.

    def init(self, x: Vector, residual_norm: Array) -> _Log:
        unset = jnp.full_like(residual_norm, jnp.nan)
        more = {"alpha": unset, "beta": unset} if self.has_coefficients else {}
        history = self.reporting.open_history(self.unpack(x), residual_norm=residual_norm, **more)
        return _Log(history, jnp.zeros_like(unset))

    def before_cycle(self, own: _Log, cycle: Cycle, state: State) -> _Log:
        return own._replace(beta=jnp.zeros_like(own.beta))

    def after_step(self, own: _Log, cycle: Cycle, before: State, step: Step, after: State) -> _Log:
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
        return _Log(history, beta=new.beta * (old.p_scale / new.p_scale))

    def after_iteration(self, own: _Log, ran: Array, number: Array, x: Vector, norm: Array) -> _Log:
        history = self.reporting.note(
            own.history, ran, number, self.unpack(x), self.tolerance, residual_norm=norm
        )
        return own._replace(history=history)

    def after_cycle(self, own: _Log, own_before: _Log, restart: Restart) -> _Log:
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


class _Basis(NamedTuple):
    residuals: Vector  # Stacked, each of unit length in the inner product of M.
    filled: Array


@dataclasses.dataclass
class Reorthogonalize(Extension):
    """Keeps the first residuals of a cycle, and orthogonalises later ones against them.

    Orthogonality is lost towards the eigenvectors that have converged. The first residuals span
    those, so they are kept in preference to the latest.
    """

    size: int
    space: Space
    complex_linear: bool

    def init(self, x: Vector, residual_norm: Array) -> _Basis:
        return _Basis(stacks.stack_like(x, self.size), jnp.int32(0))

    def before_cycle(self, own: _Basis, cycle: Cycle, state: State) -> _Basis:
        return self._keep(own._replace(filled=jnp.int32(0)), state)

    def clean_residual(self, own: _Basis, cycle: Cycle, r: Vector) -> Vector:
        # Applying M here as well avoids storing M times each residual.
        overlaps = self.space.project(own.residuals, cycle.precondition(r), self.complex_linear)
        kept = lax.iota("int32", self.size) < own.filled
        return tree.subtract(r, stacks.combine(jnp.where(kept, overlaps, 0), own.residuals))

    def after_step(
        self, own: _Basis, cycle: Cycle, before: State, step: Step, after: State
    ) -> _Basis:
        return self._keep(own, after)

    def _keep(self, basis: _Basis, state: State) -> _Basis:
        rho = state.coefficients.rho
        usable = (rho > 0) & jnp.isfinite(rho)
        unit_residual = tree.scale(lax.rsqrt(rho), state.r)
        stored = stacks.set_row(basis.residuals, basis.filled, unit_residual, usable)
        return _Basis(stored, basis.filled + 1)
