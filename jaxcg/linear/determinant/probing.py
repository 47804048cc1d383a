"""The probes, and CG on all of them at once, with the quadrature as its by-product."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.core import stacks, tree
from jaxcg.core.dtypes import cast, is_complex
from jaxcg.core.info import History
from jaxcg.core.lanes import Lane
from jaxcg.core.packing import Packing
from jaxcg.core.records import Vector, record, static
from jaxcg.core.reporting import Reporting
from jaxcg.core.space import Space
from jaxcg.linear.determinant.quadrature import Quadrature
from jaxcg.linear.engine.hooks import Cycle, Extension, Restart, State, Step
from jaxcg.linear.engine.solver import Solver
from jaxcg.operators.probes import entry_numbers, random_like
from jaxcg.operators.products import Product, conform

_STREAM = 0x4C444554


# Only the type of `like` is used, but it tells `jit` the devices.
@functools.partial(jax.jit, static_argnames=("count", "space"), keep_unused=True)
def random_probes(key: Array, like: Vector, count: int, space: Space) -> Vector:
    """A stack of vectors whose entries are independent and of modulus one."""

    def sign(x: Array) -> Array:
        if is_complex(x):
            return lax.complex(sign(x.real), sign(x.imag)) * 0.5**0.5
        return 1 - 2 * cast(x < 0, x.dtype)

    def draw(key: Array) -> Vector:
        return jax.tree.map(sign, random_like(key, like, space.axes))

    # Probes that repeated the sketch of a preconditioner with this same key would be biased.
    return jax.vmap(draw)(jax.random.split(jax.random.fold_in(key, _STREAM), count))


@functools.partial(jax.jit, keep_unused=True)
def coordinate_probes(like: Vector) -> Vector:
    """One along each real coordinate, as long as a random one. Their mean has no error."""
    size, numbers = Space().size(like), entry_numbers(like)

    def along(index: Array) -> Vector:
        ones = conform(jax.tree.map(lambda n: n == index % size, numbers), like)
        phase = jnp.where(index < size, 1, 1j) if is_complex(like) else 1
        return tree.scale(size**0.5 * phase, ones)

    return jax.vmap(along)(lax.iota(np.uint32, size * (1 + is_complex(like))))


@record
class Sample:
    """What one probe gives. The value and its bias are for the whole log-determinant."""

    status: Array
    iterations: Array
    residual_norm: Array  # Relative.
    value: Array
    bias: Array
    history: History | None  # Of all probes together.


class _Tally(NamedTuple):
    quadrature: Quadrature
    open: Array  # Only the first cycle starts from the probe. Later ones polish y.
    singular: Array
    reported: Array  # The last iteration that was.
    history: History | None


@dataclasses.dataclass
class _Integrate(Extension):
    """Feeds the quadrature, and the history and the callback with the estimate so far."""

    solver: "ProbeSolver"
    length: Array  # Of the probe.

    def value(self, quadrature: Quadrature) -> Array:
        return self.length**2 * quadrature.value + self.solver.offset

    def init(self, x: Vector, residual_norm: Array) -> _Tally:
        one = jnp.ones((), residual_norm.dtype)
        history = self.solver.reporting.open_history(
            None, residual_norm=one, value=jnp.full_like(one, jnp.nan)
        )
        flags = jnp.bool_(True), jnp.bool_(False)
        return _Tally(Quadrature.start(one.dtype), *flags, jnp.int32(0), history)

    def after_step(
        self, own: _Tally, cycle: Cycle, before: State, step: Step, after: State
    ) -> _Tally:
        alpha = step.alpha * before.coefficients.p_scale
        beta = after.coefficients.rho / before.coefficients.rho
        quadrature = tree.where(
            own.open & step.moves, own.quadrature.after(alpha, beta), own.quadrature
        )
        own = own._replace(
            quadrature=quadrature, singular=own.singular | after.report.trend.singular
        )
        reporting = self.solver.reporting
        if not reporting.rows and reporting.callback is None:
            return own
        iteration = self.solver.lane.gathered(after.report.iterations).max()
        history = reporting.note(
            own.history,
            iteration > own.reported,
            iteration,
            None,
            self.solver.rtol,
            residual_norm=self._worst(cycle.r_unit * jnp.sqrt(after.report.rr)),
            value=self.solver.lane.gathered(self.value(quadrature)).mean(),
        )
        return own._replace(reported=iteration, history=history)

    def after_cycle(self, own: _Tally, own_before: _Tally, restart: Restart) -> _Tally:
        if (history := own.history) is not None:
            norm = self._worst(restart.residual_norm)
            norms = stacks.set_row(history.residual_norm, own.reported, norm)
            history = dataclasses.replace(history, residual_norm=norms)
        return own._replace(open=jnp.bool_(False), history=history)

    def _worst(self, residual_norm: Array) -> Array:
        return self.solver.lane.gathered(residual_norm / self.length).max()


@record
class ProbeSolver(Solver):
    """CG on one probe, whose `info` is a `Sample`."""

    lane: Lane
    offset: Array  # To add to the quadrature.
    reporting: Reporting = static()

    def __call__(self, A: Product, b: Vector, adjoint: Product | None, packing: Packing) -> Any:
        system = self.system(A, b, adjoint, packing)
        integrate = _Integrate(self, system.reference.norm)
        y, info, (tally, *_) = self.solve(system, packing, integrate)
        # The bound leaves out eigenvalues at rounding level, which a converged probe has met.
        unbounded = tally.singular & ~info.converged
        return packing.unpack(y), Sample(
            status=info.status,
            iterations=info.iterations,
            residual_norm=info.residual_norm / integrate.length,
            value=integrate.value(tally.quadrature),
            bias=jnp.where(unbounded, jnp.inf, integrate.length**2 * tally.quadrature.bias),
            history=tally.history,
        )
