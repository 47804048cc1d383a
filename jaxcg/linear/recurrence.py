"""The conjugate gradient recurrence. Every linear solve in the package runs this loop.

It is the textbook's, in three scalings that keep each inner product within the range of
the dtype. All are powers of two, so they change no digit:

- the residual is divided by `unit`, the size of the one it started from;
- M is multiplied by `gain`, which meets the size of M halfway;
- the direction is multiplied by `scale`, which keeps its curvature near one.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.core import tree
from jaxcg.core.loops import any_lane, while_loop
from jaxcg.core.space import Measured, Space
from jaxcg.core.status import RUNNING, Status, first_status
from jaxcg.core.tree import Vector
from jaxcg.operators.products import Product

# The recurrence ends with these too, and leaves the verdict to its caller.
REACHED = -2  # Its own residual met the target.
REBOUNDED = -3  # Its residual grew back beyond what rounding lets it recover from.
PAUSED = -4  # An extension wants a restart.


class State(NamedTuple):
    x: Vector  # The correction found so far, in the caller's units.
    r: Vector
    z: Vector  # M r, or None without M.
    p: Vector  # The last direction.
    rr: Array
    rz: Array
    beta: Array  # The weight of the last direction in the next,
    keep: Array  # and the same for directions as they are scaled.
    scale: Array
    ceiling: Array  # The value of rr that counts as a rebound.
    iterations: Array
    status: Array
    ahead: Any  # For a single reduction: A z, z.Az, and the last A p and p.Ap.
    notes: tuple[Any, ...]  # One for each extension.


class Step(NamedTuple):
    """A step about to be taken, for extensions to look at and to change."""

    p: Vector
    Ap: Vector
    curvature: Array  # p.Ap
    slope: Array  # r.p
    length: Array
    moves: Array  # Whether the step is taken.
    verdict: Array  # The status after it, or RUNNING.


class Frame(NamedTuple):
    """What stays fixed during one run of the recurrence."""

    origin: Vector  # The iterate that `State.x` corrects.
    unit: Array
    gain: Array
    precondition: Product


class Extension:
    """A variant of CG changes the recurrence through these hooks, and keeps `notes`.

    Under `vmap` the loop body also runs for finished lanes, so a hook must leave what
    it reports unchanged unless `step.moves`.
    """

    def start(self, x: Vector, residual_norm: Array) -> Any:
        """The first notes of a solve."""
        return None

    def preconditioner(self, notes: Any, M: Product | None) -> Product | None:
        return M

    def begin(self, notes: Any, frame: Frame, state: State) -> Any:
        """Called before each run of the recurrence."""
        return notes

    def limit(self, notes: Any, frame: Frame, state: State, step: Step) -> Step:
        return step

    def clean(self, notes: Any, frame: Frame, r: Vector) -> Vector:
        """Removes from a new residual what only rounding can have put there."""
        return r

    def record(self, notes: Any, frame: Frame, before: State, step: Step, after: State) -> Any:
        return notes

    def end(self, notes: Any, ran: Array, iterations: Array, x: Vector, norm: Array) -> Any:
        """Called with the iterate and its true residual norm after each run."""
        return notes


class Recurrence(NamedTuple):
    A: Product
    M: Product | None
    space: Space
    extensions: Sequence[Extension] = ()
    single_reduction: bool = False

    def start(self, x: Vector, residual_norm: Array) -> tuple[Any, ...]:
        return tuple(extension.start(x, residual_norm) for extension in self.extensions)

    def run(
        self,
        origin: Vector,
        residual: Measured,
        reduction: Array,
        iterations: Array,
        maxiter: Array,
        notes: tuple[Any, ...],
    ) -> State:
        """Iterates from `origin` until its `residual` is `reduction` times as large."""
        eps = tree.epsilon(residual.scaled)
        target = reduction**2 * residual.square
        rounding_level = (100 * eps) ** 2 * residual.square

        def judge(rr: Array, rz: Array, ceiling: Array, iterations: Array) -> Array:
            return first_status(
                (~jnp.isfinite(rz), Status.NONFINITE),
                (rr <= target, REACHED),
                (rr > ceiling, REBOUNDED),
                (iterations >= maxiter, Status.MAX_ITERATIONS),
                (rz <= 0, Status.BAD_PRECONDITIONER),
            )

        def iterate(s: State) -> State:
            running = s.status == RUNNING
            p = tree.add_scaled(tree.scale(s.scale, s.r if s.z is None else s.z), s.keep, s.p)
            Ap, curvature = self._curvature(s, p)
            slope = s.scale * s.rz
            verdict = first_status(
                (~jnp.isfinite(curvature), Status.NONFINITE),
                (curvature <= 0, Status.NONPOSITIVE_CURVATURE),
            )
            moves = running & (verdict == RUNNING)
            step = Step(p, Ap, curvature, slope, slope / curvature, moves, verdict)
            for extension, own in zip(self.extensions, s.notes, strict=True):
                step = extension.limit(own, frame, s, step)
            alpha = jnp.where(step.moves, step.length, 0)

            x = tree.where(step.moves, tree.add_scaled(s.x, alpha * frame.unit, p), s.x)
            r = tree.add_scaled(s.r, -alpha, Ap)
            for extension, own in zip(self.extensions, s.notes, strict=True):
                r = extension.clean(own, frame, r)
            z = None if s.z is None else frame.precondition(r)
            rr, rz, ahead = self._reduce(r, z, s.scale, (Ap, curvature))
            beta = rz / s.rz

            rescale = tree.power_of_two(lax.rsqrt(jnp.abs(curvature)))
            count = s.iterations + tree.cast(step.moves, s.iterations.dtype)
            # A singular system that is consistent to rounding gets this low, then diverges.
            ceiling = jnp.where(rr < rounding_level, jnp.minimum(s.ceiling, 1e4 * rr), s.ceiling)
            status = first_status(
                (~running, s.status),
                (step.verdict != RUNNING, step.verdict),
                otherwise=judge(rr, rz, s.ceiling, count),
            )
            rr = jnp.where(step.moves, rr, s.rr)
            scalars = rr, rz, beta, beta * rescale, s.scale * rescale, ceiling, count, status
            after = State(x, r, z, p, *scalars, ahead, s.notes)
            return self._noted(after, lambda e, own: e.record(own, frame, s, step, after))

        frame, state = self._begin(origin, residual, iterations, notes)
        state = state._replace(status=judge(state.rr, state.rz, state.ceiling, iterations))
        state = self._noted(state, lambda e, own: e.begin(own, frame, state))
        return while_loop(lambda s: any_lane(s.status == RUNNING), iterate, state)

    def _begin(
        self, origin: Vector, residual: Measured, iterations: Array, notes: tuple[Any, ...]
    ) -> tuple[Frame, State]:
        M = self.M
        for extension, own in zip(self.extensions, notes, strict=True):
            M = extension.preconditioner(own, M)
        r, unit, rr = residual
        z, rz, gain = None, rr, jnp.ones_like(rr)
        if M is not None:
            z = M(r)
            rz = self.space.inner(r, z)
            gain = tree.power_of_two(jnp.where(rz > 0, jnp.sqrt(rr) * lax.rsqrt(rz), 1))
            z, rz = tree.scale(gain, z), gain * rz
        zeros, zero = tree.zeros_like(r), jnp.zeros_like(rr)
        ahead = self._reduce(r, z, gain, (zeros, zero))[2] if self.single_reduction else None
        ceiling = rr / tree.epsilon(r) ** 2
        scalars = rr, rz, zero, zero, gain, ceiling, iterations, jnp.int32(RUNNING)
        frame = Frame(origin, unit, gain, lambda v: v if M is None else M(tree.scale(gain, v)))
        return frame, State(zeros, r, z, zeros, *scalars, ahead, notes)

    def _curvature(self, s: State, p: Vector) -> tuple[Vector, Array]:
        if not self.single_reduction:
            Ap = self.A(p)
            return Ap, self.space.inner(p, Ap)
        # Chronopoulos and Gear: both follow from A z, since p is conjugate to the last p.
        (Az, zAz, z_scale), (last_Ap, last_curvature) = s.ahead
        ratio = s.scale / z_scale
        Ap = tree.add_scaled(tree.scale(ratio, Az), s.keep, last_Ap)
        return Ap, ratio * (ratio * zAz) - s.keep * (s.keep * last_curvature)

    def _reduce(self, r: Vector, z: Vector, scale: Array, last: Any) -> tuple[Array, Array, Any]:
        """r.r, r.z and what a single reduction needs ahead, in one collective."""
        pairs = [(r, r)] if z is None else [(r, r), (r, z)]
        if not self.single_reduction:
            sums = self.space.inners(*pairs)
            return sums[0], sums[-1], None
        scaled = tree.scale(scale, r if z is None else z)
        Az = self.A(scaled)
        zAz, *rest = self.space.inners((scaled, Az), *pairs)
        return rest[0], rest[-1], ((Az, zAz, scale), last)

    def _noted(self, state: State, hook: Callable[[Extension, Any], Any]) -> State:
        return state._replace(notes=tuple(map(hook, self.extensions, state.notes)))
