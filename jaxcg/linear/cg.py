"""The conjugate gradient method, for a Hermitian positive definite A. Every CG variant runs it.

Starting from r = b - A x and p = z = M r, each iteration computes

    alpha = r.z / p.Ap,    x += alpha p,    r -= alpha A p,
    z = M r,    beta = r.z / (the last r.z),    p = z + beta p.

Three scalings keep the inner products within the range of the dtype. All are powers of two, so
they change no digit:

- r is divided by `r_unit`, the size of the residual that the cycle started from;
- M is multiplied by `M_scale`, which is about one over the root of its size;
- p is multiplied by `p_scale`, which keeps p.Ap near one.

Hestenes and Stiefel, "Methods of Conjugate Gradients for Solving Linear Systems", 1952. The form
with one all-reduce is from Chronopoulos and Gear, "s-step Iterative Methods for Symmetric Linear
Systems", 1989.
"""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback, public_solver
from jaxcg._xla.packing import Packing
from jaxcg._xla.words import computed_once
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Space
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.frontend import checks
from jaxcg.linear.autodiff.fallback import (
    Fallback,
    SolverWithFallback,
    above_rounding,
    had_enough_iterations,
)
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.bicgstab import BicgstabSolver, bicgstab_in_fallback
from jaxcg.linear.driver.arguments import UNSET_RTOL, Keywords, set_up
from jaxcg.linear.driver.hooks import Coefficients, Cycle, Extension, State, Step
from jaxcg.linear.driver.stopping import (
    UNSTABLE,
    CycleEnd,
    CycleStart,
    Limits,
    Report,
    iterate_while_running,
)
from jaxcg.linear.driver.system import PreconditionedNorm, System
from jaxcg.linear.nullspace import SingularSystem, orthonormal_basis, solve_with_nullspace
from jaxcg.linear.unrolled import check_unrolled, solve_unrolled
from jaxcg.operators.products import Product

_Pairs = list[tuple[Vector, Vector]]
_Sums = tuple[Sequence[Array], Any]  # Inner products, and the next `State.products`.


@public_solver
def cg(
    A: Any,
    b: Vector,
    x0: Vector = None,
    *,
    rtol: ArrayLike = UNSET_RTOL,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    M: Any = None,
    reorthogonalize: int = 0,
    history: bool | str = False,
    callback: Callback | None = None,
    adjoint: Mapping[str, Any] | None = None,
    on_failure: str = "report",
    axis_name: Hashable | None = None,
    single_reduction: bool = False,
    tol: ArrayLike | None = None,
    nullspace: Vector = None,
    flexible: bool = False,
    norm: str = "residual",
    derivative: str = "implicit",
) -> tuple[Vector, LinearInfo]:
    """Solves A x = b for a Hermitian positive definite A by conjugate gradients.

    It converges when the recomputed |b - A x| is at most max(rtol |b|, atol).
    Derivatives are those of the exact solution, found by further solves.

    Args:
        A: A linear function, a dense or sparse matrix, or anything with `@`.
        b: A pytree of real or complex arrays, taken as one vector.
        x0: A start like `b`; zero by default.
        rtol: The relative tolerance. It may be traced, as may `atol` and `maxiter`.
        atol: The absolute tolerance.
        maxiter: The iteration limit; ten times the size by default.
        M: An approximate inverse of A, in any form that A may have.
        reorthogonalize: How many residuals to keep and orthogonalise against.
        history: True fills `info.history`; "iterates" keeps each x there too.
        callback: Called on the host with a `Progress` after each iteration.
        adjoint: A dict with any of "rtol", "maxiter" and "M", for derivative solves. With
            "definite": True they assume a Hermitian positive definite A, and run only CG.
        on_failure: "report", "warn", "nan" or "raise", for forward and derivative solves.
        axis_name: The `shard_map` axis, or axes, over which vectors are split.
        single_reduction: Use one all-reduce in each iteration, not two.
        tol: JAX's name for `rtol`.
        nullspace: For a singular A, vectors like `b` that span its null space, stacked along
            a leading axis. The part of `b` in that space is ignored, and x has no part in it.
        flexible: M may be nonlinear, or differ from call to call, as an inner solve does.
        norm: "preconditioned" puts |M (b - A x)| and |M b| in place of the plain norms.
        derivative: "unrolled" differentiates the iterations that ran, also in `x0` and `M`. It
            needs a concrete `maxiter`, and reverse mode keeps a few vectors for each iteration.

    Returns:
        The solution and a `LinearInfo`.

    >>> import jax.numpy as jnp, jaxcg
    >>> x, info = jaxcg.cg(jnp.array([[4.0, 1.0], [1.0, 3.0]]), jnp.array([1.0, 2.0]))
    >>> [round(11 * entry) for entry in x.tolist()], int(info.iterations)
    ([1, 7], 2)
    """
    keywords = Keywords.of("jaxcg.cg", locals())
    checks.check_choice(derivative, "derivative", ("implicit", "unrolled"))
    setup = set_up(A, b, x0, keywords)
    b, basis = setup.operands.b, None
    solvers = setup.solvers(CgSolver)
    if nullspace is not None:
        basis = orthonormal_basis(nullspace, b, setup.forward.options.space)
        solvers = setup.solvers(_NullspaceSolver, basis=lax.stop_gradient(basis))
    if derivative == "unrolled":
        check_unrolled(keywords)
        x, info = solve_unrolled(setup.A, b, *solvers, basis)
    elif basis is not None:
        x, info = solve_with_nullspace(setup.A, b, *solvers, basis)
    else:
        x, info = implicit_solve(setup.A, b, *solvers)
    return setup.operands.narrow(x), info


class ConjugateGradients(NamedTuple):
    """The recurrence. `Extension` describes the hooks that it calls."""

    A: Product
    M: Product | None
    space: Space
    extensions: Sequence[Extension] = ()
    single_reduction: bool = False
    right_M: Product | None = None  # In place of M: solve A M u = b for u.
    unbatched: bool = False
    flexible: bool = False  # M may change from call to call.
    preconditioned_norm: bool = False  # The system is a `PreconditionedNorm`.
    any_sign: bool = False  # p.Ap and r.Mr may be negative. Only a zero is a breakdown.
    ignores_singularity: bool = False  # Continue, and keep the iterate, if A seems singular.

    def cycle(self, start: CycleStart) -> CycleEnd:
        cycle, first = self._begin(start)

        def iterate(s: State) -> State:
            extensions = list(zip(self.extensions, s.extension_states, strict=True))
            p = _direction(s, s.r if s.z is None else s.z, s.p)
            Ap, curvature = self._reductions.curvature(s, p)
            slope, alpha, status = computed_once(
                _step_length(s.coefficients, s.report.status, curvature, self.any_sign),
                self.unbatched,
            )
            step = Step(p, Ap, curvature, slope, alpha, status)
            for extension, own in extensions:
                step = extension.limit_step(own, cycle, s, step)
            x = tree.where(
                step.moves, tree.add_scaled(s.x, step.alpha * s.coefficients.r_unit, p), s.x
            )
            r = tree.add_scaled(s.r, -step.alpha, Ap)
            for extension, own in extensions:
                r = extension.clean_residual(own, cycle, r)
            z = None if s.z is None else cycle.precondition(r)
            sums, products = self._reductions.residuals(s, r, z, step, self._pairs(cycle, r, z, Ap))
            rr, rho = sums[0], sums[-1]
            scalars = step._replace(p=None, Ap=None)
            coefficients, report = _advance(
                s.coefficients,
                s.report,
                s.limits,
                scalars,
                rr,
                rho,
                self.any_sign,
                self.ignores_singularity,
            )
            if self.flexible and z is not None:
                # Polak and Ribiere's beta keeps the next direction conjugate to this one.
                beta = -coefficients.p_scale * sums[1] / curvature
                coefficients = coefficients._replace(beta=beta)
            after = s._replace(
                x=x, r=r, z=z, p=p, coefficients=coefficients, report=report, products=products
            )
            states = tuple(e.after_step(own, cycle, s, step, after) for e, own in extensions)
            return after._replace(extension_states=states)

        last = iterate_while_running(iterate, first, self.unbatched)
        return CycleEnd(last.x, last.report, last.extension_states)

    def _begin(self, start: CycleStart) -> tuple[Cycle, State]:
        origin, residual, limits, iterations, extension_states = start
        M, norm_exponent = self.M, None
        if self.preconditioned_norm:
            residual, norm_exponent = residual.scaled, residual.exponent
        extensions = list(zip(self.extensions, extension_states, strict=True))
        for extension, own in extensions:
            M = extension.preconditioner(own, M)
        r, zeros = residual.scaled, tree.zeros_like(residual.scaled)
        z = None if M is None else M(r)
        rho = None if M is None else self.space.inner(r, z)
        coefficients, report = _first_scalars(
            residual.exponent, rho, limits, iterations, self.any_sign
        )
        if self.right_M is not None:
            coefficients = coefficients._replace(rho=self.space.inner(r, self.right_M(r)))
        M_scale = coefficients.p_scale
        z = tree.scale(M_scale, z)
        cycle = Cycle(
            origin=origin,
            r_unit=coefficients.r_unit,
            M_scale=M_scale,
            precondition=lambda v: v if M is None else M(tree.scale(M_scale, v)),
            norm_exponent=norm_exponent,
        )
        state = State(
            x=zeros,
            r=r,
            z=z,
            p=zeros,
            coefficients=coefficients,
            report=report,
            limits=limits,
            products=self._reductions.first(r, z, M_scale),
            extension_states=extension_states,
        )
        states = tuple(e.before_cycle(own, cycle, state) for e, own in extensions)
        return cycle, state._replace(extension_states=states)

    @property
    def _reductions(self) -> "_TwoReductions":
        if self.right_M is not None:
            return _RightPreconditioned(self.A, self.space, self.right_M)
        return (_OneReduction if self.single_reduction else _TwoReductions)(self.A, self.space)

    def _pairs(self, cycle: Cycle, r: Vector, z: Vector, Ap: Vector) -> _Pairs:
        """The pairs whose inner products are the squared norm, z.Ap if M is flexible, and r.z."""
        pairs = _residual_pairs(r, z)
        if cycle.norm_exponent is not None:
            power = scaling.exponent(cycle.r_unit) - scaling.exponent(cycle.M_scale)
            pairs[0] = (scaling.shift(z, power - cycle.norm_exponent),) * 2
        if self.flexible and z is not None:
            pairs.insert(1, (z, Ap))
        return pairs


def _direction(s: State, z: Vector, p: Vector) -> Vector:
    """z + beta p, in the scale of the next direction."""
    return tree.add_scaled(tree.scale(s.coefficients.p_scale, z), s.coefficients.beta, p)


def _abs_if(x: Array, any_sign: bool) -> Array:
    """Hides the sign of x from the tests for a positive definite A and M, if `any_sign`."""
    return lax.abs(x) if any_sign else x


@jax.jit(static_argnames="any_sign")
def _step_length(
    c: Coefficients, status: Array, curvature: Array, any_sign: bool
) -> tuple[Array, Array, Array]:
    """Returns r.p, alpha = r.p / p.Ap, and the status. alpha is zero if no step is to be taken."""
    slope = c.p_scale * c.rho
    outcome = first_status(
        (~lax.is_finite(curvature), Status.NONFINITE),
        (_abs_if(curvature, any_sign) <= 0, Status.NONPOSITIVE_CURVATURE),
    )
    moves = (status == RUNNING) & (outcome == RUNNING)
    return slope, lax.select(moves, slope / curvature, lax.full_like(slope, 0)), outcome


@jax.jit(static_argnames=("any_sign", "ignores_singularity"))
def _advance(
    c: Coefficients,
    last: Report,
    limits: Limits,
    step: Step,
    rr: Array,
    rho: Array,
    any_sign: bool,
    ignores_singularity: bool,
) -> tuple[Coefficients, Report]:
    """Computes beta and the next `p_scale`, and tests whether to stop."""
    beta = rho / c.rho
    rescale = scaling.power_of_two(-(scaling.exponent(step.curvature) >> 1), rho.dtype)
    iterations = last.iterations + cast(step.moves, last.iterations.dtype)
    if ignores_singularity:
        trend = last.trend._replace(least_rr=lax.min(last.trend.least_rr, rr))
    else:
        trend = last.trend.after(_abs_if(step.alpha, any_sign), rescale, last.rr, rr)
    unstable = ~step.moves  # alpha has underflowed.
    if rr.dtype == np.float64:
        # Stop as soon as growth proves A singular. In single precision, large definite systems
        # come too near that limit.
        unstable |= trend.singular & ~last.trend.singular & (rr > 1e8 * trend.least_rr)
    status = first_status(
        (last.status != RUNNING, last.status),
        (step.status != RUNNING, step.status),
        (unstable, UNSTABLE),
        otherwise=limits.status(rr, trend.least_rr, _abs_if(rho, any_sign), iterations),
    )
    # A step that ends the cycle may be cut short, and then says nothing of the spectrum.
    trend = tree.select(step.moves & (step.status == RUNNING), trend, last.trend)
    report = Report(status, iterations, lax.select(step.moves, rr, last.rr), trend)
    return c._replace(rho=rho, beta=beta * rescale, p_scale=c.p_scale * rescale), report


@jax.jit(static_argnames="any_sign")
def _first_scalars(
    exponent: Array, rho: Array | None, limits: Limits, iterations: Array, any_sign: bool
) -> tuple[Coefficients, Report]:
    """Chooses the scales of a cycle. `rho` is r.Mr before M is scaled, or None without M."""
    rr, zero = limits.first_rr, lax.full_like(limits.first_rr, 0)
    if rho is None:
        M_scale, rho = zero + 1, rr
    else:
        M_scale = scaling.power_of_two(
            (scaling.exponent(rr) - scaling.exponent(rho)) >> 1, rr.dtype
        )
        rho = M_scale * rho
    coefficients = Coefficients(
        rho=rho, beta=zero, p_scale=M_scale, r_unit=scaling.power_of_two(exponent, rr.dtype)
    )
    report = Report.first(limits, _abs_if(rho, any_sign), iterations)
    return coefficients, report


@dataclasses.dataclass
class _TwoReductions:
    """The inner products of an iteration, in two all-reduces. z is None without M."""

    A: Product
    space: Space

    def first(self, r: Vector, z: Vector, p_scale: Array) -> Any:
        """`State.products` at the start of a cycle."""
        return None

    def curvature(self, s: State, p: Vector) -> tuple[Vector, Array]:
        """A p and p.Ap."""
        Ap = self.A(p)
        return Ap, self.space.inner(p, Ap)

    def residuals(self, s: State, r: Vector, z: Vector, step: Step, pairs: _Pairs) -> _Sums:
        """The inner products of the `pairs`, and the next `State.products`."""
        return self.space.inners(*pairs), None


@dataclasses.dataclass
class _RightPreconditioned(_TwoReductions):
    """The inner products for the operator A M, which is Hermitian in the inner product u.Mv.

    `State.products` holds M r and the last M p, from which the next M p follows as p does from z.
    """

    M: Product

    def first(self, r: Vector, z: Vector, p_scale: Array) -> tuple[Vector, Vector]:
        return self.M(r), tree.zeros_like(r)

    def curvature(self, s: State, p: Vector) -> tuple[Vector, Array]:
        return super().curvature(s, _direction(s, *s.products))

    def residuals(self, s: State, r: Vector, z: Vector, step: Step, pairs: _Pairs) -> _Sums:
        return self.space.inners(*pairs, (r, Mr := self.M(r))), (Mr, _direction(s, *s.products))


class _Products(NamedTuple):
    Az: Vector
    zAz: Array
    z_scale: Array  # The factor on z in the two above.
    last_Ap: Vector
    last_curvature: Array


class _OneReduction(_TwoReductions):
    """Needs one all-reduce: A p and p.Ap follow from A z, as p is conjugate to the last p."""

    def first(self, r: Vector, z: Vector, p_scale: Array) -> _Products:
        pairs = _residual_pairs(r, z)
        return self._reduce(r, z, p_scale, tree.zeros_like(r), jnp.zeros_like(p_scale), pairs)[1]

    def curvature(self, s: State, p: Vector) -> tuple[Vector, Array]:
        known, c = s.products, s.coefficients
        ratio, beta = c.p_scale / known.z_scale, c.beta
        Ap = tree.add_scaled(tree.scale(ratio, known.Az), beta, known.last_Ap)
        return Ap, ratio * (ratio * known.zAz) - beta * (beta * known.last_curvature)

    def residuals(self, s: State, r: Vector, z: Vector, step: Step, pairs: _Pairs) -> _Sums:
        return self._reduce(r, z, s.coefficients.p_scale, step.Ap, step.curvature, pairs)

    def _reduce(
        self, r: Vector, z: Vector, scale: Array, Ap: Vector, curvature: Array, pairs: _Pairs
    ) -> _Sums:
        scaled = tree.scale(scale, r if z is None else z)
        Az = self.A(scaled)
        zAz, *sums = self.space.inners((scaled, Az), *pairs)
        products = _Products(Az=Az, zAz=zAz, z_scale=scale, last_Ap=Ap, last_curvature=curvature)
        return sums, products


def _residual_pairs(r: Vector, z: Vector) -> _Pairs:
    return [(r, r)] if z is None else [(r, r), (r, z)]


def cg_in_fallback(M: Product | None, probe: Vector, **settings: Any) -> ConjugateGradients:
    return ConjugateGradients(M=None, right_M=M, **settings)


def _seems_singular(system: System, x: Vector, info: LinearInfo) -> Array:
    """Whether CG's failure points to a singular or an indefinite A.

    CG may divide by eigenvalues that are only rounding. x then lies along their eigenvectors, and
    the residual is as large as the part of b along x.
    """
    space, b = system.space, system.reference
    size = space.measure(x)
    along_x = space.inner(size.scaled, b.scaled) * lax.rsqrt(size.square * b.square)
    in_null_space = had_enough_iterations(system, info) & (abs(along_x) < 8 * info.residual_norm)
    return in_null_space | is_status(info.status, Status.NONPOSITIVE_CURVATURE)


@record
class CgSolver(SolverWithFallback):
    """Plain CG. A variant overrides `method`, or adds extensions in `__call__`."""

    has_coefficients: ClassVar[bool] = True
    fallback: ClassVar[Fallback] = Fallback(bicgstab_in_fallback, cg_in_fallback, _seems_singular)

    def method(self, system: System, M: Product | None, extensions: Sequence[Extension]) -> Any:
        options = self.options
        return ConjugateGradients(
            system.A,
            M,
            options.space,
            extensions,
            options.single_reduction,
            unbatched=options.unbatched,
            flexible=options.flexible,
            preconditioned_norm=isinstance(system, PreconditionedNorm),
        )


# CG and BiCGSTAB fall back on each other, and only one of their files can import the other.
BicgstabSolver.fallback = CgSolver.fallback._replace(may_help=above_rounding)


@record
class _NullspaceSolver(CgSolver):
    basis: Vector  # Of the null space, and orthonormal. A row may be zero.

    def system(self, A: Product, b: Vector, adjoint: Product | None, packing: Packing) -> System:
        return SingularSystem.of(super().system(A, b, adjoint, packing), packing.pack(self.basis))
