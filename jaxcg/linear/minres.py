"""MINRES, for a Hermitian A of any sign.

The Lanczos recurrence, beta' v' = A v - alpha v - beta (the last v), gives an orthonormal basis V
of the Krylov space and a tridiagonal T. Then x = V y, where y minimises |beta_1 e_1 - T y|.

Reflections from the left make T upper triangular, with the right side t. Rotations from the right
then make it lower triangular (a QLP factorisation), so that x = W u with L u = t and an orthonormal
W. With the textbook's directions, rounding would leave a residual of eps times the square of the
condition number, and the length of x would not be known.

Paige and Saunders, "Solution of Sparse Indefinite Systems of Linear Equations", 1975. Choi, Paige
and Saunders, "MINRES-QLP: A Krylov Subspace Method for Indefinite or Singular Symmetric Systems",
2011.
"""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback, public_solver
from jaxcg._xla.words import computed_once
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import epsilon
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Space
from jaxcg.core.status import Status, first_status
from jaxcg.linear.autodiff.fallback import (
    Fallback,
    SolverWithFallback,
    above_rounding,
    had_enough_iterations,
)
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.bicgstab import bicgstab_in_fallback
from jaxcg.linear.driver.arguments import UNSET_RTOL, Keywords, set_up
from jaxcg.linear.driver.hooks import Extension, after_iteration
from jaxcg.linear.driver.stopping import (
    REACHED,
    CycleEnd,
    CycleStart,
    Limits,
    Method,
    Report,
    iterate_while_running,
    residual_bound,
    track_best,
)
from jaxcg.linear.driver.system import System
from jaxcg.operators.probes import balance, noise_like
from jaxcg.operators.products import Product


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
    the exact solution, found by further solves. Other arguments are as for `cg`.

    Args:
        M: A positive definite preconditioner, even if A is not. The ideal is the inverse of |A|.
        adjoint: A dict with any of "rtol", "maxiter" and "M", for derivative solves. With
            "definite": True they assume a Hermitian, nonsingular A, and run only MINRES.

    Returns:
        The solution and a `LinearInfo`.

    >>> import jax.numpy as jnp, jaxcg
    >>> x, info = jaxcg.minres(jnp.array([[0.0, 1.0], [1.0, 0.0]]), jnp.array([1.0, 2.0]))
    >>> [round(entry) for entry in x.tolist()], int(info.iterations)
    ([2, 1], 2)
    """
    keywords = Keywords.of("jaxcg.minres", locals())
    setup = set_up(A, b, x0, keywords)
    x, info = implicit_solve(setup.A, setup.operands.b, *setup.solvers(_MinresSolver))
    return setup.operands.narrow(x), info


class _Rotation(NamedTuple):
    cos: Array
    sin: Array

    @classmethod
    def onto_first(cls, a: Array, b: Array) -> tuple["_Rotation", Array]:
        """The rotation that takes (a, b) to (length, 0), and that length."""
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
    residual: Array  # The norm of r, in the inner product of M.


class _Lower(NamedTuple):
    """The last two rows and columns of L u = t, which later rotations still change."""

    diagonal: tuple[Array, Array]
    below: Array
    rhs: tuple[Array, Array]  # Minus the terms of the entries of u that are final.
    final: Array  # The sum of the squares of those entries.


class _Step(NamedTuple):
    rotations: tuple[_Rotation, _Rotation]
    u: tuple[Array, Array, Array]  # The last entries of u. The first of these is final.
    along_v: Array  # r loses this multiple of the next Lanczos vector.


class _State(NamedTuple):
    report: Report
    merit: Array  # Of the best iterate.
    limits: Limits
    beta: Array  # The length of v.
    A_norm: Array
    upper: _Upper
    lower: _Lower
    last_v: Vector  # Of unit length.
    v: Vector
    z: Vector  # M v, or None without M.
    r: Vector  # None without M, since `upper` then has its 2-norm.
    w: tuple[Vector, Vector]  # The last two columns of W, which are not final yet.
    final: Vector  # The part of x along the other columns.
    best: Vector
    extension_states: tuple[Any, ...]


class MinimalResidual(NamedTuple):
    """The recurrence. M and A M have a size of about one, and A is the system's times 2**power."""

    A: Product
    M: Product | None
    space: Space
    probe: Vector  # A pseudo-random vector.
    power: Array | int = 0
    M_on_right: bool = False  # Solve A M u = b for u.
    unbatched: bool = False
    extensions: Sequence[Extension] = ()

    def cycle(self, start: CycleStart) -> CycleEnd:
        def in_units(x: Vector) -> Vector:
            return scaling.shift_far(x, start.residual.exponent + self.power)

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

            done, newest = step.rotations[0](s.w[0], v if self.M_on_right else z)
            w = step.rotations[1](s.w[1], newest)
            final = tree.add_scaled(s.final, step.u[0], done)
            x = tree.add_scaled(tree.add_scaled(final, step.u[1], w[0]), step.u[2], w[1])
            r, rr = None, upper.residual**2
            if s.r is not None:
                r = tree.add_scaled(tree.scale(upper.reflection.sin**2, s.r), -step.along_v, new_v)
                rr = self.space.inner(r, r)

            report, merit, improved = computed_once(
                _test(s.report, s.merit, s.limits, rr, merit, rho, upper.residual), self.unbatched
            )
            best = tree.where(improved, x, s.best)
            states = after_iteration(
                self.extensions, start, s, report.iterations, in_units(best), report.rr
            )
            return _State(
                report=report,
                merit=merit,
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
                final=final,
                best=best,
                extension_states=states,
            )

        last = iterate_while_running(iterate, self._begin(start), self.unbatched)
        return CycleEnd(in_units(last.best), last.report, last.extension_states)

    def _begin(self, start: CycleStart) -> _State:
        r = start.residual.scaled
        z, rho = self._preconditioned(r)
        beta, zeros = _root(rho), tree.zeros_like(r)
        zero, one = lax.full_like(rho, 0), lax.full_like(rho, 1)
        return _State(
            report=Report.first(start.limits, rho, start.iterations),
            merit=beta,
            limits=start.limits,
            beta=beta,
            A_norm=self._size(),
            upper=_Upper(_Rotation(-one, zero), epsilon=zero, delta=zero, residual=beta),
            lower=_Lower(diagonal=(one, one), below=zero, rhs=(zero, zero), final=zero),
            last_v=zeros,
            v=r,
            z=z,
            r=None if z is None else r,
            w=(zeros, zeros),
            final=zeros,
            best=zeros,
            extension_states=start.extension_states,
        )

    def _preconditioned(self, v: Vector) -> tuple[Vector, Array]:
        """M v and v.Mv."""
        z = None if self.M is None else self.M(v)
        return z, self.space.inner(v, v if z is None else z)

    def _size(self) -> Array:
        """A lower bound on the norm of A M. A residual in the null space would give zero."""
        z, rho = self._preconditioned(self.probe)
        return _root(self._preconditioned(self.A(self.probe if z is None else z))[1] / rho)


def _root(square: Array) -> Array:
    return lax.sqrt(lax.select(square > 0, square, lax.full_like(square, 0)))


@jax.jit
def _factor(
    upper: _Upper, lower: _Lower, A_norm: Array, alpha: Array, rho: Array
) -> tuple[Array, Array, _Upper, _Lower, _Step, Array]:
    """Adds a column of T to the factors. The last result is the merit of the new x."""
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
    final = lower.rhs[0] / pivot
    lower = _Lower(
        diagonal=(middle, second.cos * rest),
        below=second.sin * rest,
        rhs=(lower.rhs[1] - below * final, t - corner * final),
        final=lower.final + final**2,
    )
    before_last = lower.rhs[0] / middle
    last = (lower.rhs[1] - lower.below * before_last) / lower.diagonal[1]

    A_norm = lax.max(A_norm, gamma)
    length = lax.sqrt(lower.final + before_last**2 + last**2)
    return (
        beta,
        A_norm,
        _Upper(reflection, epsilon=sin * beta, delta=-cos * beta, residual=residual),
        lower,
        _Step((first, second), (final, before_last, last), along_v=t / gamma),
        residual_bound(residual, A_norm, length),
    )


@jax.jit
def _test(
    last: Report, best: Array, limits: Limits, rr: Array, merit: Array, rho: Array, residual: Array
) -> tuple[Report, Array, Array]:
    """`track_best` for MINRES. `best` is the best merit, and `residual` is in the norm of M."""
    failure = first_status(
        (~lax.is_finite(rho), Status.NONFINITE),
        (rho < 0, Status.BAD_PRECONDITIONER),
        # x grows while r does not fall, so x is as near a least-squares solution as it will get.
        (~(merit <= 2 * best) | (rho == 0), REACHED),
        # What is left of r is hidden from the norm of a singular M, and no step would lower it.
        (residual < epsilon(merit) * merit, REACHED),
    )
    # With an indefinite M the step has no meaning.
    merit = lax.select(rho >= 0, merit, lax.full_like(merit, float("inf")))
    return track_best(last, best, limits, rr, merit, failure)


def _seems_singular(system: System, x: Vector, info: LinearInfo) -> Array:
    """On a nonsingular matrix, only rounding or a lack of iterations stops MINRES."""
    return had_enough_iterations(system, info) & above_rounding(system, x, info)


@record
class _MinresSolver(SolverWithFallback):
    fallback: ClassVar[Fallback] = Fallback(
        bicgstab_in_fallback, functools.partial(MinimalResidual, M_on_right=True), _seems_singular
    )

    def method(self, system: System, M: Product | None, extensions: Sequence[Extension]) -> Method:
        space = system.space
        probe = noise_like(system.b, space.axes, 0)
        A, M = balance(system.A, M, probe, space)
        return MinimalResidual(
            A, M, space, probe, A.power, unbatched=self.options.unbatched, extensions=extensions
        )
