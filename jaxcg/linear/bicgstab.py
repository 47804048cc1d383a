"""BiCGSTAB as a solver of its own: with M, complex coefficients, and its best iterate kept.

`jaxcg.bicgstab`.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback, public_solver
from jaxcg._jax.loops import any_lane, cond_any_lane, while_loop
from jaxcg._jax.staging import Staged
from jaxcg._xla.words import computed_once
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import epsilon, is_complex
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Measured, Space
from jaxcg.core.status import RUNNING, first_status
from jaxcg.frontend import checks
from jaxcg.linear.autodiff.fallback import solve_unsymmetric
from jaxcg.linear.autodiff.least_squares import Result
from jaxcg.linear.driver.arguments import UNSET_RTOL, Keywords, either_tolerance, set_up
from jaxcg.linear.driver.biconjugate import next_direction, take_step
from jaxcg.linear.driver.cycle import (
    REBOUNDED,
    RESTART,
    CycleEnd,
    Limits,
    Method,
    Standing,
    first_standing,
    next_standing,
    residual_bound,
)
from jaxcg.linear.driver.hooks import Extension, Iteration, after_iteration
from jaxcg.linear.driver.restarts import Outcome, Stopping
from jaxcg.linear.driver.solver import Solver
from jaxcg.linear.driver.system import System
from jaxcg.operators.probes import Balanced, balance, noise_like, stored
from jaxcg.operators.products import Product


class _State(NamedTuple):
    standing: Standing
    limits: Limits
    rho: Array  # shadow.r
    beta: Array
    omega: Array
    x: Vector
    r: Vector
    p: Vector  # The last direction. To carry the next one would cost a copy.
    AMp: Vector
    best: Vector  # None unless it is kept.
    extension_states: tuple[Any, ...]


class PreconditionedBiconjugate(NamedTuple):
    """M acts on the right, so r is the residual of the system itself.

    The first cycle has the textbook's shadow, its first residual. That breaks down on ordinary
    matrices, such as those with rows of the identity, so later cycles take the `probe`.
    """

    A: Balanced
    M: Product | None
    space: Space
    probe: Vector  # Any vector without structure.
    complex_linear: Array | bool  # Coefficients may be complex, which takes far fewer steps.
    unbatched: bool = False  # Known not to be a lane of a `vmap`.
    extensions: Sequence[Extension] = ()
    keeps_best: bool = True  # Or else its last finite iterate, which spares two passes over x.

    def cycle(
        self,
        origin: Vector,
        residual: Measured,
        limits: Limits,
        iterations: Array,
        extension_states: tuple[Any, ...],
    ) -> CycleEnd:
        r, is_first, M = residual.scaled, iterations == 0, self.M or (lambda v: v)
        shadow = tree.where(is_first, r, self.probe)

        def A(v: Vector) -> Vector:
            return stored(self.A(v), v)

        def in_units(x: Vector) -> Vector:
            return scaling.shift_far(x, residual.exponent + self.A.power)

        def iterate(s: _State) -> _State:
            p = next_direction(s.r, s.p, s.AMp, s.beta, s.omega)
            step = take_step(A, self._inners, shadow, s.rho, s.r, p, M, epsilon(r) ** 0.75)
            x = tree.add(s.x, step.correction)
            xx = self.space.inner(x, x) if self.keeps_best else None
            standing = _judge(s.standing, s.limits, step.rr, xx, step.beta)
            standing = computed_once(standing, self.unbatched)
            if self.keeps_best:
                best = tree.where(standing.improved, x, s.best)
            else:
                best, x = None, tree.where(standing.improved, x, s.x)
            event = Iteration(
                ran=s.standing.report.status == RUNNING,
                number=standing.report.iterations,
                x=tree.add(origin, in_units(x)),
                residual_norm=residual._replace(square=step.rr).norm,
            )
            states = after_iteration(self.extensions, s.extension_states, event)
            return _State(
                standing=standing,
                limits=s.limits,
                rho=step.rho,
                beta=step.beta,
                omega=step.omega,
                x=x,
                r=step.r,
                p=p,
                AMp=step.AMp,
                best=best,
                extension_states=states,
            )

        zeros, (rho,) = tree.zeros_like(r), self._inners((shadow, r))
        checked = limits.first
        if self.M is not None:
            # M is not applied to the true residual, so a NaN in it would pass for a breakdown.
            # So would a zero M, which is how a preconditioner refuses traced values.
            image = M(self.probe)
            checked *= lax.sign(self.space.inner(image, image))
        standing = first_standing(limits, checked, lax.sqrt(limits.first), iterations)
        first = _State(
            standing=standing,
            limits=limits,
            rho=rho,
            beta=jnp.zeros_like(rho),
            omega=jnp.zeros_like(rho),
            x=zeros,
            r=r,
            p=zeros,
            AMp=zeros,
            best=zeros if self.keeps_best else None,
            extension_states=extension_states,
        )
        last = while_loop(
            lambda s: any_lane(s.standing.report.status == RUNNING), iterate, first, self.unbatched
        )
        report, x = last.standing.report, last.best
        if not self.keeps_best:
            # A breakdown may have thrown x far off, and the start is then the better place.
            spoilt = (report.status == REBOUNDED) & (report.rr > limits.first)
            x = tree.where(spoilt, zeros, last.x)
        again = is_first & (report.status == REBOUNDED)
        report = report._replace(status=first_status((again, RESTART), otherwise=report.status))
        return CycleEnd(in_units(x), report, last.extension_states)

    def _inners(self, *pairs: tuple[Vector, Vector]) -> tuple[Array, ...]:
        if isinstance(self.complex_linear, bool):
            return self.space.inners(*pairs, keep_phase=self.complex_linear)
        sums = self.space.inners(*pairs, keep_phase=True)
        return tuple(jnp.where(self.complex_linear, x, (x + x.conj()) / 2) for x in sums)


@jax.jit
def _judge(last: Standing, limits: Limits, rr: Array, xx: Array | None, beta: Array) -> Standing:
    """Without x.x, every finite iterate has the merit of the start, and so replaces the last."""
    if xx is None:
        merit = jnp.where(lax.is_finite(rr), last.merit, jnp.inf)
    else:
        # On a singular system r wanders while x grows, so growth must be paid for by a real gain.
        growth = lax.sqrt(lax.sqrt(lax.sqrt(lax.sqrt(1 + xx / limits.first))))
        merit = growth * residual_bound(lax.sqrt(rr), 1.0, lax.sqrt(xx))
    broke_down = ~(jnp.isfinite(beta) & (beta != 0))
    lost = ~(epsilon(rr) * lax.sqrt(rr) <= last.merit)  # Rounding has wiped out the best r.
    failure = first_status((broke_down | lost, REBOUNDED))
    return next_standing(last, limits, rr, merit, failure)


@public_solver
def bicgstab(
    A: Any,
    b: Vector,
    x0: Vector = None,
    *,
    rtol: ArrayLike = UNSET_RTOL,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    M: Any = None,
    history: bool | str = False,
    callback: Callback | None = None,
    adjoint: Mapping[str, Any] | None = None,
    on_failure: str = "report",
    axis_name: Hashable | None = None,
    tol: ArrayLike | None = None,
) -> tuple[Vector, LinearInfo]:
    """Solves A x = b for any square A, by stabilised biconjugate gradients.

    It takes every call of `jax.scipy.sparse.linalg.bicgstab`, and converges when the recomputed
    |b - A x| is at most max(rtol |b|, atol). After a breakdown it restarts, and after a failure
    x is its best iterate. Derivatives are those of the exact solution, found by further solves.

    Args:
        A: A linear function, a dense or sparse matrix, or anything with `@`.
        b: A pytree of real or complex arrays, taken as one vector.
        x0: A start like `b`; zero by default.
        rtol: The relative tolerance. It may be traced, as may `atol` and `maxiter`.
        atol: The absolute tolerance.
        maxiter: The limit on iterations, of two products each; ten times the size by default.
        M: An approximate inverse of A. It need not be symmetric: reverse mode transposes it.
        history: True fills `info.history`; "iterates" keeps each x there too.
        callback: Called on the host with a `Progress` after each iteration.
        adjoint: A dict with any of "rtol", "maxiter" and "M", for derivative solves. With
            "definite": True they trust A to be Hermitian and regular, and have no fallback.
        on_failure: "report", "warn", "nan" or "raise", for forward and derivative solves.
        axis_name: The `shard_map` axis, or axes, over which vectors are split.
        tol: JAX's name for `rtol`.

    Returns:
        The solution and a `LinearInfo`.

    >>> import jax.numpy as jnp, jaxcg
    >>> x, info = jaxcg.bicgstab(jnp.array([[2.0, 1.0], [0.0, 1.0]]), jnp.array([4.0, 2.0]))
    >>> [round(entry) for entry in x.tolist()], bool(info.converged)
    ([1, 2], True)
    """
    keywords = Keywords(
        name="jaxcg.bicgstab",
        rtol=either_tolerance(rtol, tol),
        atol=atol,
        maxiter=maxiter,
        M=M,
        history=history,
        callback=callback,
        adjoint=adjoint,
        on_failure=on_failure,
        axis_name=axis_name,
    )
    return set_up(A, b, x0, keywords).solve_by(_BicgstabSolver)


@record
class _BicgstabSolver(Solver):
    has_coefficients: ClassVar[bool] = False

    # If JAX could not transpose M: whether the guess at that transpose has passed its test.
    M_is_true: Array | None = dataclasses.field(default=None, kw_only=True)

    def system(
        self, A: Product, b: Vector, adjoint: Product | None, *more: Any, **named: Any
    ) -> Any:
        """A cannot stand in for its adjoint."""
        return super().system(A if adjoint is None else adjoint, b, None, *more, **named)

    def method(self, system: System, M: Product | None, extensions: Sequence[Extension]) -> Method:
        space, options = system.space, self.options
        # Stored, or XLA would draw it again for each term of a stencil.
        probe = stored(noise_like(system.b, space.axes, 0), system.reference.scaled)
        A, M = balance(system.A, M, probe, space)
        linear: Array | bool = all(map(is_complex, jax.tree.leaves(probe)))
        if linear and not options.complex_linear:
            linear = _commutes_with_i(A, probe, space)
            if M is not None:
                linear &= _commutes_with_i(M, probe, space)
        return PreconditionedBiconjugate(A, M, space, probe, linear, options.unbatched, extensions)

    def with_fallback(
        self,
        system: System,
        M: Product | None,
        stopping: Stopping,
        attempt: Callable[[Stopping], Outcome],
    ) -> tuple[Vector, Result]:
        if (guess := M) is not None and (is_true := self.M_is_true) is not None:
            # A wrong guess often serves, and the residual shows if it did. If not, do without.
            M = jax.jit(lambda v: cond_any_lane(is_true, guess, v))
        return solve_unsymmetric(system, M, stopping, attempt(stopping), self.options.deferred)

    def transposed(self, adjoint_of: Callable[[Staged], tuple[Staged, Array | None]]) -> Self:
        if self.M is None:
            return self
        (M, is_true), maxiter = adjoint_of(self.M), self.maxiter
        if is_true is not None:
            # A limit that suits M is too low without it.
            size = self.options.space.size(M.output_types)
            default = checks.as_limit(None, "maxiter", 10 * size)
            maxiter = jnp.where(is_true, maxiter, jnp.maximum(maxiter, default))
        return dataclasses.replace(self, M=M, M_is_true=is_true, maxiter=maxiter)


def _commutes_with_i(A: Product, probe: Vector, space: Space) -> Array:
    """A function that conjugates, or takes a real part, is linear over the reals only."""
    turned = tree.scale(1j, A(probe))
    gap = tree.subtract(A(tree.scale(1j, probe)), turned)
    error, size = space.inners((gap, gap), (turned, turned))
    return error <= (256 * epsilon(probe)) ** 2 * size
