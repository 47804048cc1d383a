"""The state of the CG recurrence, and the hooks through which a variant of CG changes it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array

from jaxcg.core.records import Vector
from jaxcg.linear.engine.cycle import Limits, Report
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
