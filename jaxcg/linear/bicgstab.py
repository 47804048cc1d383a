"""BiCGSTAB, for any square A. It also finishes the derivative solves of the other solvers.

With a fixed shadow vector w, each iteration takes a step of BiCG and then one of least residual:

    p = r + beta (p - omega v),    v = A M p,    alpha = w.r / w.v,    s = r - alpha v,
    t = A M s,    omega = t.s / t.t,    x += alpha M p + omega M s,    r = s - omega t,
    beta = w.r / (omega w.v).

M acts on the right, so r is the residual of the system itself. It rises and falls erratically, so
the best iterate is kept.

Van der Vorst, "Bi-CGSTAB: A Fast and Smoothly Converging Variant of Bi-CG for the Solution of
Nonsymmetric Linear Systems", 1992.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback, public_solver
from jaxcg._jax.loops import cond_any_lane
from jaxcg._jax.staging import Staged
from jaxcg._xla.barriers import stored
from jaxcg._xla.packing import Packing
from jaxcg._xla.words import computed_once
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast, epsilon, is_complex
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Space
from jaxcg.core.status import first_status
from jaxcg.frontend import checks
from jaxcg.linear.autodiff.fallback import (
    SolverWithFallback,
)
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.driver.arguments import UNSET_RTOL, Keywords, set_up
from jaxcg.linear.driver.hooks import Extension, after_iteration
from jaxcg.linear.driver.restarts import Stopping
from jaxcg.linear.driver.solver import Attempt
from jaxcg.linear.driver.stopping import (
    RESTART,
    UNSTABLE,
    CycleEnd,
    CycleStart,
    Limits,
    Report,
    iterate_while_running,
    residual_bound,
    track_best,
)
from jaxcg.linear.driver.system import System
from jaxcg.operators.probes import balance, noise_like
from jaxcg.operators.products import Product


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
    Other arguments are as for `cg`.

    Args:
        M: An approximate inverse of A. It need not be symmetric: reverse mode transposes it.
        maxiter: The limit on iterations, of two products each; ten times the size by default.
        adjoint: A dict with any of "rtol", "maxiter" and "M", for derivative solves. With
            "definite": True they assume a Hermitian, nonsingular A, and have no fallback.

    Returns:
        The solution and a `LinearInfo`.

    >>> import jax.numpy as jnp, jaxcg
    >>> x, info = jaxcg.bicgstab(jnp.array([[2.0, 1.0], [0.0, 1.0]]), jnp.array([4.0, 2.0]))
    >>> [round(entry) for entry in x.tolist()], bool(info.converged)
    ([1, 2], True)
    """
    keywords = Keywords.of("jaxcg.bicgstab", locals())
    setup = set_up(A, b, x0, keywords)
    x, info = implicit_solve(setup.A, setup.operands.b, *setup.solvers(BicgstabSolver))
    return setup.operands.narrow(x), info


class _State(NamedTuple):
    report: Report
    merit: Array  # Of the best iterate.
    limits: Limits
    rho: Array  # w.r
    beta: Array
    omega: Array
    x: Vector
    r: Vector
    p: Vector  # The last direction, or the next one if v is None.
    v: Vector
    best: Vector  # None unless `keeps_best`.
    extension_states: tuple[Any, ...]

    @property
    def direction(self) -> Vector:
        if self.v is None:
            return self.p
        return tree.add_scaled(self.r, self.beta, tree.add_scaled(self.p, -self.omega, self.v))


class Bicgstab(NamedTuple):
    """The recurrence. M and A M have a size of about one, and A is the system's times 2**power.

    The textbook's shadow vector is the first residual. That breaks down on ordinary matrices, such
    as those with rows of the identity. So only a first cycle uses it, and others use the `probe`.
    """

    A: Product
    M: Product | None
    space: Space
    probe: Vector  # A pseudo-random vector.
    power: Array | int = 0
    complex_linear: Array | bool = False  # Allows complex coefficients, which take far fewer steps.
    unbatched: bool = False
    extensions: Sequence[Extension] = ()
    starts_as_textbook: bool = True
    saves_memory: bool = False  # Carry the next direction, not p and v. That costs a copy.
    keeps_best: bool = True  # Otherwise the last finite iterate, which saves two passes over x.

    def cycle(self, start: CycleStart) -> CycleEnd:
        r, limits, M = start.residual.scaled, start.limits, self.M or (lambda v: v)
        is_first = start.iterations == 0
        shadow = tree.where(is_first, r, self.probe) if self.starts_as_textbook else self.probe

        def in_units(x: Vector) -> Vector:
            return scaling.shift_far(x, start.residual.exponent + self.power)

        def carried(s: _State) -> _State:
            return s._replace(p=s.direction, v=None) if self.saves_memory else s

        def iterate(last: _State) -> _State:
            p = last.direction
            v = self.A(Mp := M(p))
            (sigma,) = self._inners((shadow, v))
            alpha = last.rho / sigma
            s = tree.add_scaled(last.r, -alpha, v)
            t = self.A(Ms := M(s))
            omega = _omega(*self._inners((t, s), (t, t)))
            r = tree.add_scaled(s, -omega, t)
            rho, rr = self._inners((shadow, r), (r, r))
            rr, beta = rr.real, rho / (sigma * omega)
            x = tree.add(last.x, tree.add_scaled(tree.scale(alpha, Mp), omega, Ms))

            xx = self.space.inner(x, x) if self.keeps_best else None
            report, merit, improved = computed_once(
                _test(last.report, last.merit, last.limits, rr, xx, beta), self.unbatched
            )
            if self.keeps_best:
                best = tree.where(improved, x, last.best)
            else:
                best, x = None, tree.where(improved, x, last.x)
            states = after_iteration(
                self.extensions, start, last, report.iterations, in_units(x), rr
            )
            new = _State(report, merit, last.limits, rho, beta, omega, x, r, p, v, best, states)
            return carried(new)

        zeros, (rho,) = tree.zeros_like(r), self._inners((shadow, r))
        checked = limits.first_rr
        if self.M is not None:
            # M is not applied to the true residual, so a NaN in M would look like a breakdown.
            # So would a zero M, which is how a preconditioner refuses traced values.
            image = M(self.probe)
            checked *= lax.sign(self.space.inner(image, image))
        first = _State(
            report=Report.first(limits, checked, start.iterations),
            merit=lax.sqrt(limits.first_rr),
            limits=limits,
            rho=rho,
            beta=jnp.zeros_like(rho),
            omega=jnp.zeros_like(rho),
            x=zeros,
            r=r,
            p=zeros,
            v=zeros,
            best=zeros if self.keeps_best else None,
            extension_states=start.extension_states,
        )
        end = iterate_while_running(iterate, carried(first), self.unbatched)
        report, x, broke_down = end.report, end.best, end.report.status == UNSTABLE
        if not self.keeps_best:
            # A breakdown may have thrown x far off, and the start is then the better iterate.
            x = tree.where(broke_down & (report.rr > limits.first_rr), zeros, end.x)
        if self.starts_as_textbook:
            status = first_status((is_first & broke_down, RESTART), otherwise=report.status)
            report = report._replace(status=status)
        return CycleEnd(in_units(x), report, end.extension_states)

    def _inners(self, *pairs: tuple[Vector, Vector]) -> tuple[Array, ...]:
        if isinstance(self.complex_linear, bool):
            return self.space.inners(*pairs, keep_phase=self.complex_linear)
        sums = self.space.inners(*pairs, keep_phase=True)
        return tuple(jnp.where(self.complex_linear, x, (x + x.conj()) / 2) for x in sums)


def _omega(ts: Array, tt: Array) -> Array:
    """t.s / t.t, where t may be zero. beta divides by omega, so a tiny one is replaced."""
    tt = lax.max(tt.real, lax.full_like(tt.real, jnp.finfo(tt.dtype).tiny))
    omega = ts / cast(tt, ts.dtype)
    return jnp.where(abs(omega) < epsilon(tt) ** 0.75, 0.5, omega)


@jax.jit
def _test(
    last: Report, best_merit: Array, limits: Limits, rr: Array, xx: Array | None, beta: Array
) -> tuple[Report, Array, Array]:
    """`track_best` for BiCGSTAB. If x.x is not given, every finite iterate replaces the last."""
    if xx is None:
        merit = jnp.where(lax.is_finite(rr), best_merit, jnp.inf)
    else:
        # On a singular system x grows while r hardly changes, so a longer x must be clearly better.
        growth = lax.sqrt(lax.sqrt(lax.sqrt(lax.sqrt(1 + xx / limits.first_rr))))
        merit = growth * residual_bound(lax.sqrt(rr), 1.0, lax.sqrt(xx))
    broke_down = ~(jnp.isfinite(beta) & (beta != 0))
    too_large = ~(epsilon(rr) * lax.sqrt(rr) <= best_merit)  # The rounding of r exceeds the best r.
    failure = first_status((broke_down | too_large, UNSTABLE))
    return track_best(last, best_merit, limits, rr, merit, failure)


bicgstab_in_fallback = functools.partial(Bicgstab, starts_as_textbook=False, saves_memory=True)


@record
class BicgstabSolver(SolverWithFallback):
    """Its `fallback` also runs CG, and is therefore set in `cg.py`."""

    expects_hermitian: ClassVar[bool] = False

    # If JAX could not transpose M: whether the guess at that transpose has passed its test.
    M_is_true: Array | None = dataclasses.field(default=None, kw_only=True)

    def system(self, A: Product, b: Vector, adjoint: Product | None, packing: Packing) -> System:
        """Solves with the adjoint from the start, since A is not expected to be Hermitian."""
        return super().system(A if adjoint is None else adjoint, b, None, packing)

    def method(self, system: System, M: Product | None, extensions: Sequence[Extension]) -> Any:
        space, options = system.space, self.options
        # Without `stored`, XLA would compute it again for each term of a stencil.
        probe = stored(noise_like(system.b, space.axes, 0), system.reference.scaled)
        A, M = balance(system.A, M, probe, space)
        linear: Array | bool = all(map(is_complex, jax.tree.leaves(probe)))
        if linear and not options.complex_linear:
            linear = _commutes_with_i(A, probe, space)
            if M is not None:
                linear &= _commutes_with_i(M, probe, space)
        return Bicgstab(
            lambda v: stored(A(v), v),
            M,
            space,
            probe,
            A.power,
            linear,
            options.unbatched,
            extensions,
        )

    def solve_derivative(
        self, system: System, M: Product | None, stopping: Stopping, attempt: Attempt
    ) -> tuple[Vector, LinearInfo]:
        if (guess := M) is not None and (is_true := self.M_is_true) is not None:
            # A wrong guess often works, so the first attempt tries it. The fallback does without.
            M = jax.jit(lambda v: cond_any_lane(is_true, guess, v))
        return super().solve_derivative(system, M, stopping, attempt)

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
    """Whether A(i v) = i A(v). A function that conjugates is linear over the reals only."""
    turned = tree.scale(1j, A(probe))
    gap = tree.subtract(A(tree.scale(1j, probe)), turned)
    error, size = space.inners((gap, gap), (turned, turned))
    return error <= (256 * epsilon(probe)) ** 2 * size
