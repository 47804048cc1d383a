"""Paige and Saunders's MINRES recurrence, for a Hermitian A of any sign.

Lanczos's process gives a tridiagonal matrix, and reflections from the left make it triangular.
Rotations from the right then make it lower triangular (Stewart's QLP), so that x is a sum along
orthonormal directions. The textbook's directions would cost the residual eps times the square of
the condition number, and would not give the length of x.

`jaxcg.minres`.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback, public_solver
from jaxcg._jax.loops import any_lane, while_loop
from jaxcg._xla.words import computed_once
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Measured, Space
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.linear.autodiff.fallback import Remedy, above_rounding, solve_with_fallback
from jaxcg.linear.autodiff.least_squares import Result
from jaxcg.linear.driver.arguments import UNSET_RTOL, Keywords, either_tolerance, set_up
from jaxcg.linear.driver.cycle import (
    REACHED,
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
from jaxcg.operators.probes import balance, noise_like
from jaxcg.operators.products import Product


class _Rotation(NamedTuple):
    cos: Array
    sin: Array

    @classmethod
    def onto_first(cls, a: Array, b: Array) -> tuple["_Rotation", Array]:
        """The one that takes (a, b) to (length, 0), and that length."""
        length = lax.sqrt(a * a + b * b)
        return cls(a / length, b / length), length

    def __call__(self, u: Vector, v: Vector) -> tuple[Vector, Vector]:
        return (
            tree.add_scaled(tree.scale(self.cos, u), self.sin, v),
            tree.add_scaled(tree.scale(self.cos, v), -self.sin, u),
        )


class _Upper(NamedTuple):
    """The QR factors of the tridiagonal matrix, as far as the next column needs them."""

    reflection: _Rotation
    epsilon: Array  # Of the next column, two rows above the diagonal.
    delta: Array  # One row above, before the last reflection.
    residual: Array  # Its norm, in the inner product of M.


class _Lower(NamedTuple):
    """The last two rows and columns of L u = t, which later rotations still change."""

    diagonal: tuple[Array, Array]
    below: Array
    rhs: tuple[Array, Array]  # Less the terms of the entries of u that are settled.
    settled: Array  # The sum of their squares.


class _Step(NamedTuple):
    rotations: tuple[_Rotation, _Rotation]
    u: tuple[Array, Array, Array]  # Its last entries. The first of these is settled.
    along_v: Array  # r loses this multiple of the next Lanczos vector.


class _State(NamedTuple):
    standing: Standing
    limits: Limits
    beta: Array  # The length of v.
    A_norm: Array
    upper: _Upper
    lower: _Lower
    last_v: Vector  # Of unit length.
    v: Vector
    z: Vector  # M v, or None without M.
    r: Vector  # None where its norm is that of `upper`.
    w: tuple[Vector, Vector]  # The directions that are not settled.
    settled: Vector  # The part of x along the others.
    best: Vector
    extension_states: tuple[Any, ...]


class MinimalResidual(NamedTuple):
    """A M and M have a size near one, and A is the system's matrix times 2**power."""

    A: Product
    M: Product | None
    space: Space
    probe: Vector  # Any vector without structure.
    power: Array | None = None
    on_right: bool = False  # The system's matrix is A M.
    unbatched: bool = False  # Known not to be a lane of a `vmap`.
    extensions: Sequence[Extension] = ()

    def cycle(
        self,
        origin: Vector,
        residual: Measured,
        limits: Limits,
        iterations: Array,
        extension_states: tuple[Any, ...],
    ) -> CycleEnd:
        def in_units(x: Vector) -> Vector:
            power = residual.exponent if self.power is None else residual.exponent + self.power
            return scaling.shift_far(x, power)

        def iterate(s: _State) -> _State:
            v = tree.scale(1 / s.beta, s.v)
            z = v if s.z is None else tree.scale(1 / s.beta, s.z)
            new_v = tree.add_scaled(self.A(z), -s.beta, s.last_v)
            alpha = self.space.inner(z, new_v)
            new_v = tree.add_scaled(new_v, -alpha, v)
            new_z, rho = self._preconditioned(new_v)
            beta, A_norm, upper, lower, step, merit = computed_once(
                _factor(s.upper, s.lower, s.A_norm, alpha, rho), self.unbatched
            )

            done, newest = step.rotations[0](s.w[0], v if self.on_right else z)
            w = step.rotations[1](s.w[1], newest)
            settled = tree.add_scaled(s.settled, step.u[0], done)
            x = tree.add_scaled(tree.add_scaled(settled, step.u[1], w[0]), step.u[2], w[1])
            r, rr = None, upper.residual**2
            if s.r is not None:
                r = tree.add_scaled(tree.scale(upper.reflection.sin**2, s.r), -step.along_v, new_v)
                rr = self.space.inner(r, r)

            standing = computed_once(
                _judge(s.standing, s.limits, rr, merit, rho, upper.residual), self.unbatched
            )
            best = tree.where(standing.improved, x, s.best)
            event = Iteration(
                ran=s.standing.report.status == RUNNING,
                number=standing.report.iterations,
                x=tree.add(origin, in_units(best)),
                residual_norm=residual._replace(square=standing.report.rr).norm,
            )
            return _State(
                standing=standing,
                limits=s.limits,
                beta=beta,
                A_norm=A_norm,
                upper=upper,
                lower=lower,
                last_v=v,
                v=new_v,
                z=new_z,
                r=r,
                w=w,
                settled=settled,
                best=best,
                extension_states=after_iteration(self.extensions, s.extension_states, event),
            )

        first = self._begin(residual.scaled, limits, iterations, extension_states)
        last = while_loop(
            lambda s: any_lane(s.standing.report.status == RUNNING), iterate, first, self.unbatched
        )
        return CycleEnd(in_units(last.best), last.standing.report, last.extension_states)

    def _begin(
        self, r: Vector, limits: Limits, iterations: Array, extension_states: tuple[Any, ...]
    ) -> _State:
        z, rho = self._preconditioned(r)
        beta, zeros = _root(rho), tree.zeros_like(r)
        zero, one = lax.full_like(rho, 0), lax.full_like(rho, 1)
        return _State(
            standing=first_standing(limits, rho, beta, iterations),
            limits=limits,
            beta=beta,
            A_norm=self._size(),
            upper=_Upper(_Rotation(-one, zero), epsilon=zero, delta=zero, residual=beta),
            lower=_Lower(diagonal=(one, one), below=zero, rhs=(zero, zero), settled=zero),
            last_v=zeros,
            v=r,
            z=z,
            r=None if z is None else r,
            w=(zeros, zeros),
            settled=zeros,
            best=zeros,
            extension_states=extension_states,
        )

    def _preconditioned(self, v: Vector) -> tuple[Vector, Array]:
        """M v and v.Mv."""
        z = None if self.M is None else self.M(v)
        return z, self.space.inner(v, v if z is None else z)

    def _size(self) -> Array:
        """A lower bound on the norm of A M. A residual in the null space would show none."""
        z, rho = self._preconditioned(self.probe)
        return _root(self._preconditioned(self.A(self.probe if z is None else z))[1] / rho)


def _root(square: Array) -> Array:
    return lax.sqrt(lax.select(square > 0, square, lax.full_like(square, 0)))


@jax.jit
def _factor(
    upper: _Upper, lower: _Lower, A_norm: Array, alpha: Array, rho: Array
) -> tuple[Array, Array, _Upper, _Lower, _Step, Array]:
    """Takes in a column of the tridiagonal matrix. The last result is the merit of the new x."""
    beta, (cos, sin) = _root(rho), upper.reflection
    delta = cos * upper.delta + sin * alpha
    reflection, gamma = _Rotation.onto_first(sin * upper.delta - cos * alpha, beta)
    t = reflection.cos * upper.residual
    residual = reflection.sin * upper.residual

    # The new column of R is (epsilon, delta, gamma). Two rotations clear it above the diagonal.
    first, pivot = _Rotation.onto_first(lower.diagonal[0], upper.epsilon)
    below, delta = first(lower.below, delta)
    second, middle = _Rotation.onto_first(lower.diagonal[1], delta)
    corner, rest = first.sin * gamma, first.cos * gamma
    settled = lower.rhs[0] / pivot
    lower = _Lower(
        diagonal=(middle, second.cos * rest),
        below=second.sin * rest,
        rhs=(lower.rhs[1] - below * settled, t - corner * settled),
        settled=lower.settled + settled**2,
    )
    before_last = lower.rhs[0] / middle
    last = (lower.rhs[1] - lower.below * before_last) / lower.diagonal[1]

    A_norm = lax.max(A_norm, gamma)
    length = lax.sqrt(lower.settled + before_last**2 + last**2)
    return (
        beta,
        A_norm,
        _Upper(reflection, epsilon=sin * beta, delta=-cos * beta, residual=residual),
        lower,
        _Step((first, second), (settled, before_last, last), along_v=t / gamma),
        residual_bound(residual, A_norm, length),
    )


@jax.jit
def _judge(
    last: Standing, limits: Limits, rr: Array, merit: Array, rho: Array, residual: Array
) -> Standing:
    failure = first_status(
        (~lax.is_finite(rho), Status.NONFINITE),
        (rho < 0, Status.BAD_PRECONDITIONER),
        # x grows and gains nothing, so it is as near a least-squares answer as it will get.
        (~(merit <= 2 * last.merit) | (rho == 0), REACHED),
        # What is left of r is hidden from the norm of a singular M, and no step would lower it.
        (residual < epsilon(merit) * merit, REACHED),
    )
    # With such an M the step had no meaning.
    merit = lax.select(rho >= 0, merit, lax.full_like(merit, float("inf")))
    return next_standing(last, limits, rr, merit, failure)


@public_solver
def minres(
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
    """Solves A x = b for a Hermitian A of any sign, by minimising the residual.

    It converges when the recomputed |b - A x| is at most max(rtol |b|, atol). A singular system
    with no solution ends as `STAGNATED`, near a least-squares answer. Derivatives are those of
    the exact solution, found by further solves.

    Args:
        A: A linear function, a dense or sparse matrix, or anything with `@`.
        b: A pytree of real or complex arrays, taken as one vector.
        x0: A start like `b`; zero by default.
        rtol: The relative tolerance. It may be traced, as may `atol` and `maxiter`.
        atol: The absolute tolerance.
        maxiter: The iteration limit; ten times the size by default.
        M: A positive definite preconditioner, although A is not: at best the inverse of |A|.
        history: True fills `info.history`; "iterates" keeps each x there too.
        callback: Called on the host with a `Progress` after each iteration.
        adjoint: A dict with any of "rtol", "maxiter" and "M", for derivative solves. With
            "definite": True they trust A to be Hermitian and regular, and run MINRES alone.
        on_failure: "report", "warn", "nan" or "raise", for forward and derivative solves.
        axis_name: The `shard_map` axis, or axes, over which vectors are split.
        tol: JAX's name for `rtol`.

    Returns:
        The solution and a `LinearInfo`.

    >>> import jax.numpy as jnp, jaxcg
    >>> x, info = jaxcg.minres(jnp.array([[0.0, 1.0], [1.0, 0.0]]), jnp.array([1.0, 2.0]))
    >>> [round(entry) for entry in x.tolist()], int(info.iterations)
    ([2, 1], 2)
    """
    keywords = Keywords(
        name="jaxcg.minres",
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
    return set_up(A, b, x0, keywords).solve_by(_MinresSolver)


class _ByMinres(Remedy):
    def method(
        self, A: Product, M: Product | None, space: Space, probe: Vector, unbatched: bool
    ) -> Method:
        return MinimalResidual(A, M, space, probe, on_right=True, unbatched=unbatched)

    def seems_singular(self, system: System, x: Vector, result: Result) -> Array:
        """On a regular matrix, only rounding stops MINRES."""
        had_time = cast(result.iterations, np.float32) > system.space.size(x)
        had_time |= is_status(result.status, Status.STAGNATED)
        return had_time & above_rounding(system, x, result)


@record
class _MinresSolver(Solver):
    has_coefficients: ClassVar[bool] = False

    def method(self, system: System, M: Product | None, extensions: Sequence[Extension]) -> Method:
        space = system.space
        probe = noise_like(system.b, space.axes, 0)
        A, M = balance(system.A, M, probe, space)
        return MinimalResidual(
            A, M, space, probe, A.power, unbatched=self.options.unbatched, extensions=extensions
        )

    def with_fallback(
        self,
        system: System,
        M: Product | None,
        stopping: Stopping,
        attempt: Callable[[Stopping], Outcome],
    ) -> tuple[Vector, Result]:
        hermitian, deferred = self.options.hermitian, self.options.deferred
        return solve_with_fallback(system, M, stopping, attempt, hermitian, deferred, _ByMinres())
