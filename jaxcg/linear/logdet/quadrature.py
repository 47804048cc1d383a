"""Gauss quadrature for u.log(A)u / u.u, from the coefficients of CG on A y = u.

The coefficients factor the Lanczos matrix T, with pivots 1 / alpha. The quadrature is the first
entry of

    log T = integral over t > 0 of 1 / (1 + t) - (T + t)^-1,

and that of (T + t)^-1 is a sum with one positive term for each iteration. So these sums, at
fixed shifts t, take the place of T and its eigenvectors, and nothing grows with the iterations.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._jax.loops import Lane
from jaxcg._xla.packing import Packing
from jaxcg.core import stacks, tree
from jaxcg.core.dtypes import cast, epsilon, is_complex
from jaxcg.core.info import History
from jaxcg.core.records import Vector, record, static
from jaxcg.core.space import Space
from jaxcg.frontend.reporting import Reporting
from jaxcg.linear.cg import CgSolver
from jaxcg.linear.driver.hooks import Cycle, Extension, Restart, State, Step
from jaxcg.operators.probes import entry_numbers, random_like
from jaxcg.operators.products import Product, conform


@functools.cache
def _trapezoid_rule(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The shifts, in units of the first pivot, and the weights of the trapezoid rule in log t.

    The poles lie pi off that axis, so its error is about exp(-2 pi^2 / spacing). The shifts
    reach far down, since a few huge eigenvalues can put the first pivot far above the rest.
    """
    digits = -np.log(np.finfo(dtype).eps)
    spacing, lowest, highest = 16 / digits, -64 - digits, 1.25 * digits
    shifts = np.exp(spacing * np.arange(lowest // spacing, highest // spacing))
    return shifts.astype(dtype), (spacing * shifts).astype(dtype)


class _Quadrature(NamedTuple):
    """The running sums. All but the first two fields have one entry for each shift."""

    first_alpha: Array  # Zero before the first step.
    least_pivot: Array
    excess: Array  # Of the next pivot of T + t over that of T.
    rr: Array  # The relative r.r that CG would have on A + t.
    sums: Array  # Weighted, and without the first term, which gives the log of the first pivot.

    @classmethod
    def start(cls, dtype: np.dtype) -> "_Quadrature":
        shifts, zero = jnp.asarray(_trapezoid_rule(dtype)[0]), jnp.zeros((), dtype)
        return cls(zero, zero + 1, shifts, jnp.ones_like(shifts), jnp.zeros_like(shifts))

    def after(self, alpha: Array, beta: Array) -> "_Quadrature":
        """The sums after a step of length alpha, which multiplied r.r by beta. No terms cancel."""
        (shifts, weights), begun = _trapezoid_rule(alpha.dtype), self.first_alpha != 0
        first_alpha = jnp.where(begun, self.first_alpha, alpha)
        pivot = first_alpha / alpha
        shifted = pivot + self.excess
        ratio = pivot / shifted
        return _Quadrature(
            first_alpha=first_alpha,
            least_pivot=jnp.minimum(self.least_pivot, pivot),
            excess=shifts + beta * ratio * self.excess,
            rr=beta * ratio**2 * self.rr,
            sums=self.sums + jnp.where(begun, weights / shifted * self.rr, 0),
        )

    @property
    def value(self) -> Array:
        """An upper bound, which falls with each step."""
        first = jnp.log(jnp.where(self.first_alpha != 0, self.first_alpha, 1))
        return -first - jnp.sum(self.sums)

    @property
    def bias(self) -> Array:
        """How far `value` may yet fall, by the Gauss-Radau rule, whose next pivot is zero.

        It assumes that no eigenvalue is below the rounding error of the least pivot.
        """
        shifts, weights = _trapezoid_rule(self.rr.dtype)
        counted = shifts > epsilon(self.rr) * self.least_pivot
        bound = jnp.sum(jnp.where(counted, weights / self.excess * self.rr, 0))
        # The lowest sum is the share of what lies below the shifts, anywhere in the dtype's range.
        bound -= self.sums[0] * float(np.log(np.finfo(shifts.dtype).tiny))
        bound += epsilon(bound) * jnp.sum(self.sums)  # They may cancel the first term.
        return jnp.where(self.first_alpha != 0, bound, jnp.inf)


_STREAM = 0x4C444554  # An arbitrary number to fold into the key.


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
    """A probe along each real coordinate, as long as a random one. They give the exact trace."""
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


class _Running(NamedTuple):
    quadrature: _Quadrature
    in_first_cycle: Array  # Only this cycle starts from the probe. Later ones refine y.
    singular: Array
    reported: Array  # The last iteration that was reported.
    history: History | None


@dataclasses.dataclass
class _Integrate(Extension):
    """Updates the quadrature, and passes the current estimate to the history and the callback."""

    solver: "ProbeSolver"
    length: Array  # Of the probe.

    def value(self, quadrature: _Quadrature) -> Array:
        return self.length**2 * quadrature.value + self.solver.offset

    def init(self, x: Vector, residual_norm: Array) -> _Running:
        one = jnp.ones((), residual_norm.dtype)
        history = self.solver.reporting.open_history(
            None, residual_norm=one, value=jnp.full_like(one, jnp.nan)
        )
        flags = jnp.bool_(True), jnp.bool_(False)
        return _Running(_Quadrature.start(one.dtype), *flags, jnp.int32(0), history)

    def after_step(
        self, own: _Running, cycle: Cycle, before: State, step: Step, after: State
    ) -> _Running:
        alpha = step.alpha * before.coefficients.p_scale
        beta = after.coefficients.rho / before.coefficients.rho
        quadrature = tree.where(
            own.in_first_cycle & step.moves, own.quadrature.after(alpha, beta), own.quadrature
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

    def after_cycle(self, own: _Running, own_before: _Running, restart: Restart) -> _Running:
        if (history := own.history) is not None:
            norm = self._worst(restart.residual_norm)
            norms = stacks.set_row(history.residual_norm, own.reported, norm)
            history = dataclasses.replace(history, residual_norm=norms)
        return own._replace(in_first_cycle=jnp.bool_(False), history=history)

    def _worst(self, residual_norm: Array) -> Array:
        return self.solver.lane.gathered(residual_norm / self.length).max()


@record
class ProbeSolver(CgSolver):
    """CG on one probe, whose `info` is a `Sample`."""

    lane: Lane
    offset: Array  # To add to the quadrature.
    reporting: Reporting = static()

    def __call__(self, A: Product, b: Vector, adjoint: Product | None, packing: Packing) -> Any:
        system = self.system(A, b, adjoint, packing)
        integrate = _Integrate(self, system.reference.norm)
        y, info, (running, *_) = self.solve(system, packing, integrate)
        # The bound leaves out eigenvalues at rounding level, which only convergence rules out.
        unbounded = running.singular & ~info.converged
        return packing.unpack(y), Sample(
            status=info.status,
            iterations=info.iterations,
            residual_norm=info.residual_norm / integrate.length,
            value=integrate.value(running.quadrature),
            bias=jnp.where(unbounded, jnp.inf, integrate.length**2 * running.quadrature.bias),
            history=running.history,
        )
