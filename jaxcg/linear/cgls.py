"""CGLS, for least squares: CG on the normal equations A^H A x = A^H b, without forming A^H A.

It carries r = b - A x. Starting from s = A^H r and p = z = M s, each iteration computes

    q = A p,    alpha = s.z / q.q,    x += alpha p,    r -= alpha q,
    s = A^H r,    z = M s,    beta = s.z / (the last s.z),    p = z + beta p.

Updating s by a recurrence of its own would lose accuracy by the square of the condition number.
Damping stacks A on damp I. In reverse mode a weight W takes the place of M, and s = A^H W r.

Hestenes and Stiefel, "Methods of Conjugate Gradients for Solving Linear Systems", 1952.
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
from jaxcg._jax.staging import Staged, stage
from jaxcg._xla import broadcasts
from jaxcg._xla.barriers import stored
from jaxcg._xla.packing import Packing
from jaxcg._xla.words import computed_once
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast, complex_dtype, epsilon, is_complex, scalar_dtype, widen
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record, static
from jaxcg.core.sharding import axes_of, is_tracked, on_mesh_of, vary
from jaxcg.core.space import Measured, Space
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.frontend import checks
from jaxcg.linear.autodiff.fallback import mark_breakdown, near_tolerance, stopped_by_limit
from jaxcg.linear.autodiff.pseudoinverse import least_squares_solve
from jaxcg.linear.cg import CgSolver
from jaxcg.linear.driver.arguments import DEFAULT_RTOL, Keywords, Setup, set_up
from jaxcg.linear.driver.hooks import Extension, after_iteration
from jaxcg.linear.driver.restarts import Outcome, Stopping, solve
from jaxcg.linear.driver.solver import LeastSquaresSolver, Solver, packed_product
from jaxcg.linear.driver.stopping import (
    REACHED,
    CycleEnd,
    CycleStart,
    Limits,
    Report,
    condition_limit,
    iterate_while_running,
)
from jaxcg.linear.driver.system import System
from jaxcg.operators.probes import Balanced, noise_like
from jaxcg.operators.products import Product, function_product, is_dense, is_matrix
from jaxcg.operators.rectangular import Rectangular, stage_function, stage_matrix, zero_solution
from jaxcg.operators.sparse import is_packable, sparse


@public_solver
def cgls(
    A: Any,
    b: Vector,
    x0: Vector = None,
    *,
    damp: ArrayLike = 0.0,
    rtol: ArrayLike = DEFAULT_RTOL,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    M: Any = None,
    history: bool | str = False,
    callback: Callback | None = None,
    adjoint: Mapping[str, Any] | None = None,
    on_failure: str = "report",
    axis_name: Hashable | None = None,
) -> tuple[Vector, LinearInfo]:
    """Minimises |A x - b|^2 + damp^2 |x|^2 by conjugate gradients, without forming A^H A.

    If there are many minimisers, it finds the one nearest to `x0`. It converges when the recomputed
    s = A^H (b - A x) - damp^2 x, whose norm is `info.residual_norm`, is at most
    max(rtol |A^H b|, atol). It also iterates until |b - A x|, or |s| / |b - A x|, has fallen by the
    factor `rtol`. Derivatives are those of the exact solution, found by further solves. Other
    arguments are as for `cg`.

    Args:
        A: A dense or sparse matrix of any shape, or a linear function between pytrees.
        x0: A start; zero by default. A function needs it for the shapes and dtypes of x.
        damp: The weight of |x|. It may be traced, as may `rtol`, `atol` and `maxiter`.
        maxiter: The iteration limit; ten times the larger of the two sizes by default.
        M: An approximate inverse of A^H A + damp^2 I. A wide A without damping does not use it,
            as it would change the answer.
        adjoint: A dict with any of "rtol", "maxiter" and "M", for derivative solves. With
            "definite": True they assume that a tall A has independent columns, which saves a solve.
            Without that or damping, they use the M of the forward solve.
        axis_name: The `shard_map` axis, or axes, over which vectors are split. The shards of a
            matrix hold its rows, and share x.

    Returns:
        The solution and a `LinearInfo`.

    >>> import jax.numpy as jnp, jaxcg
    >>> x, info = jaxcg.cgls(jnp.array([[1.0, 1.0]]), jnp.array([2.0]))
    >>> x.tolist(), int(info.iterations)
    ([1.0, 1.0], 1)
    """
    keywords = Keywords.of("jaxcg.cgls", locals())
    space, b = Space.over(axis_name), checks.as_vector(b, "b")
    x0 = None if x0 is None else checks.as_vector(x0, "x0")
    damp = given_damp = checks.as_scalar(damp, "damp")
    given = (_Matrix if is_matrix(A) else _Function)(A, b, x0, space)

    # Other mesh axes hold separate problems, not shards of one.
    axes = (given.axes | axes_of((b, damp))) - set(space.axes)
    like = jax.tree.map(lambda x: vary(x, axes), given.like)
    rows, columns = space.size(b), space.size(like)
    # M and the settings belong to the normal equations, whose vectors are like x.
    setup = set_up(lambda v: v, like, x0, keywords, "x", jax.core.max_dim(rows, columns))
    x = setup.operands.b
    operator, b = given.staged(x, b)
    if checks.is_traced(damp) or damp != 0:
        damp = checks.as_tolerance(damp, "damp", scalar_dtype(x))
        operator, b = dataclasses.replace(operator, damp=damp), (b, tree.zeros_like(x))

    is_wide = isinstance(rows - columns, int) and rows < columns
    is_damped = operator.damp is not None and not checks.is_traced(given_damp)
    forward, derivative = _solvers(setup, operator.damp, is_damped, is_wide, not is_matrix(A))
    x, info = least_squares_solve(operator, b, forward, derivative)
    return setup.operands.narrow(x), info


def _solvers(
    setup: Setup, damp: Array | None, is_damped: bool, is_wide: bool, is_function: bool
) -> tuple[Solver, Solver]:
    """The forward and the derivative solver. `is_damped` means that `damp` is surely not zero."""

    def if_damped(M: Staged | None, otherwise: Staged | None) -> Staged | None:
        """M if `damp` is not zero. Without damping, M would decide x's part in a null space."""
        if damp is None or M is otherwise:
            return otherwise
        damped, undamped = (each or (lambda v: v) for each in (M, otherwise))
        return stage(lambda v: tree.where(damp == 0, undamped(v), damped(v)), setup.operands.b)

    forward, derivative = setup.forward, setup.derivative
    is_unique = derivative.options.definite and not is_wide
    deciding = None if is_wide else forward.M
    options = dataclasses.replace(derivative.options, definite=is_unique)
    return (
        _CglsSolver.extending(
            forward,
            M=if_damped(forward.M, deciding),
            is_wide=is_wide,
            is_ridge=damp is not None,
            checks_adjoint=is_function,
        ),
        _CglsSolver.extending(
            derivative,
            M=derivative.M if is_unique else if_damped(derivative.M, deciding),
            options=options,
            holds_null_space=is_unique or deciding is not None,
            M_decides=deciding is not None and not (is_unique or is_damped),
        ),
    )


class _Residuals(NamedTuple):
    """Both residuals. They take the place of the vector in a `Measured`."""

    normal: Vector  # s
    misfit: Measured  # b - A x, with its square in the inner product of W.


@dataclasses.dataclass
class _NormalEquations(System):
    """A^H W (b - A x) = 0. B is A scaled to a size of about one, so that A^H b cannot overflow."""

    AH: Product
    W: Product | None  # A weight, of a size near one.
    x0: Vector
    zero: Vector  # Like x.
    keeps_start: Array | bool  # A surely has a null space, and x keeps x0's part in it.

    def __post_init__(self) -> None:
        self.data = System(self.A, self.b, self.space, ())
        self.probe = noise_like(self.zero, self.space.axes, 0)
        self.image = self.space.measure(self.A(self.probe))
        self.power = -self.image.exponent
        self.B, self.BH = Balanced(self.A, self.power), Balanced(self.AH, self.power)
        b = self.data.reference
        self.reference = self._normal(b._replace(scaled=broadcasts.materialize(b.scaled)))
        self.first = self.zero, self.reference
        if self.x0 is not None:
            # For A^H b = 0 an answer is zero. Multiplying by zero lets a NaN in x0 still show.
            is_zero = self.reference.square == 0
            x = self.admissible(
                broadcasts.materialize(tree.scale(~is_zero | self.keeps_start, self.x0))
            )
            self.first = x, self.residual(x, self.reference.exponent)
            self.reference = tree.where(is_zero, self.first[1], self.reference)

    def start(self, x0: Vector) -> tuple[Vector, Measured]:
        return self.first

    def residual(self, x: Vector, exponent: Array) -> Measured:
        of_Ax = scaling.exponent(self.space.max_abs(x)) - self.power
        return self._normal(self.data.residual(x, lax.max(self.data.reference.exponent, of_Ax)))

    def weighted(self, r: Vector) -> Vector:
        return r if self.W is None else self.W(r)

    def has_true_adjoint(self) -> Array:
        """Tests the adjoint, which JAX derives from derivative rules that may be wrong."""
        image = self.image
        gap = self.space.inner(self.probe, self.BH(image.scaled)) - image.square
        return ~(16 * abs(gap) > image.square)

    def _normal(self, misfit: Measured) -> Measured:
        Wr = self.weighted(misfit.scaled)
        if self.W is not None:
            misfit = misfit._replace(square=self.space.inner(misfit.scaled, Wr))
        s = self.space.measure(self.BH(Wr))
        exponent = s.exponent + misfit.exponent - self.power
        return Measured(_Residuals(s.scaled, misfit), exponent, s.square)


class _Test(NamedTuple):
    """The further stopping test: either r is small too, or s is small compared with r.

    A small s alone would allow an error of rtol times the square of the condition number. Either
    of these conditions reduces that to the first power.
    """

    small_r: Array  # A value of r.r.
    ratio: Array  # Of s.s to r.r.
    small_s: Array  # From `atol`.
    r_unit: Array  # The unit of r divided by that of s.

    def is_met(self, ss: Array, rr: Array) -> Array:
        return (rr <= self.small_r) | (ss <= self.ratio * rr) | (ss <= self.small_s)


class _Coefficients(NamedTuple):
    rho: Array  # s.Ms
    p_scale: Array  # p is the textbook's times this, which keeps its curvature in range.
    least_rho: Array  # The least rho in the Krylov space, 1 / sum(1 / rho).
    least_alpha: Array  # The least unscaled alpha. Its inverse is about the square of |A|.


class _Step(NamedTuple):
    alpha: Array  # Zero for a step that is not taken.
    status: Array


class _State(NamedTuple):
    report: Report  # Its `rr` is s.s.
    limits: Limits
    test: _Test
    coefficients: _Coefficients
    x: Vector
    r: Vector
    p: Vector  # The next direction.
    extension_states: tuple[Any, ...]


class _Cgls(NamedTuple):
    """The recurrence."""

    system: _NormalEquations
    M: Product | None  # Of a size near one.
    rtol: Array
    atol: Array
    unbatched: bool = False
    extensions: Sequence[Extension] = ()

    def cycle(self, start: CycleStart) -> CycleEnd:
        _, residual, limits, iterations, extension_states = start
        system, space, (s, misfit) = self.system, self.system.space, residual.scaled
        # r is stored in the unit of s. It may be far larger, so it is measured in its own unit.
        gap = misfit.exponent - residual.exponent - system.power

        def in_units(x: Vector) -> Vector:
            return scaling.shift_far(x, residual.exponent + 2 * system.power)

        def iterate(last: _State) -> _State:
            q = stored(system.B(last.p), last.r)
            Wq = system.weighted(q)
            curvature, slope = space.inners((q, Wq), (last.r, Wq))
            step = computed_once(
                _step_length(last.report, last.coefficients, curvature, slope), self.unbatched
            )
            alpha = step.alpha
            x = tree.where(alpha != 0, tree.add_scaled(last.x, alpha, last.p), last.x)
            r = tree.add_scaled(last.r, -alpha, q)
            s = stored(system.BH(Wr := system.weighted(r)), last.p)
            z = s if self.M is None else self.M(s)
            ss, rho, rr = space.inners((s, s), (s, z), scaling.shift((r, Wr), -gap))
            report, coefficients, beta = computed_once(
                _advance(last.report, last.coefficients, last.limits, last.test, step, ss, rho, rr),
                self.unbatched,
            )
            p = tree.add_scaled(tree.scale(coefficients.p_scale, z), beta, last.p)
            states = after_iteration(
                self.extensions, start, last, report.iterations, in_units(x), ss
            )
            return _State(report, last.limits, last.test, coefficients, x, r, p, states)

        z = s if self.M is None else self.M(s)
        rho, test = space.inner(s, z), self._test(residual, gap, iterations)
        # Later cycles only make up for rounding, and a short one shows whether they can.
        short = lax.max(abs(limits.target), limits.first_rr / 256)
        limits = limits._replace(target=lax.select(iterations == 0, limits.target, short))
        target = jnp.where(test.is_met(limits.first_rr, misfit.square), limits.target, -1)
        first = _State(
            report=Report.first(limits._replace(target=target), rho, iterations),
            limits=limits,
            test=test,
            coefficients=_Coefficients(rho, lax.full_like(rho, 1), rho, lax.full_like(rho, np.inf)),
            x=tree.zeros_like(s),
            r=scaling.shift(misfit.scaled, gap),
            p=z,
            extension_states=extension_states,
        )
        last = iterate_while_running(iterate, first, self.unbatched)
        return CycleEnd(in_units(last.x), last.report, last.extension_states)

    def _test(self, residual: Measured, gap: Array, iterations: Array) -> _Test:
        """The further test for the first cycle. In later cycles it always passes."""
        reference, rtol = self.system.reference, self.rtol
        b, misfit = reference.scaled.misfit, residual.scaled.misfit
        shrunk = b.exponent - misfit.exponent
        small_r = scaling.shift(jnp.maximum(rtol, epsilon(rtol) / 64), shrunk) ** 2 * b.square
        ratio = scaling.shift(rtol, reference.exponent - residual.exponent - shrunk) ** 2
        small_s = scaling.shift_far(self.atol, -residual.exponent) ** 2
        return _Test(
            small_r=small_r,
            ratio=ratio * (reference.square / b.square),
            small_s=jnp.where(iterations == 0, small_s, np.inf),
            r_unit=scaling.power_of_two(gap, small_r.dtype),
        )


@jax.jit
def _step_length(last: Report, c: _Coefficients, curvature: Array, slope: Array) -> _Step:
    """Computes alpha, or stops the cycle if it would diverge.

    The slope p.s equals q.r. If the two differ, then s is only the rounding error of A^H r.
    """
    expected = c.p_scale * c.rho
    alpha = expected / curvature
    status = first_status(
        (last.status != RUNNING, last.status),
        (~lax.is_finite(curvature), Status.NONFINITE),
        (~(2 * abs(slope - expected) < expected) | ~lax.is_finite(alpha), REACHED),
    )
    return _Step(lax.select(status == RUNNING, alpha, lax.full_like(alpha, 0)), status)


@jax.jit
def _advance(
    last: Report,
    c: _Coefficients,
    limits: Limits,
    test: _Test,
    step: _Step,
    ss: Array,
    rho: Array,
    rr: Array,
) -> tuple[Report, _Coefficients, Array]:
    """Tests whether to stop, and computes the next coefficients and beta."""
    moved = step.status == RUNNING
    iterations = last.iterations + cast(moved, last.iterations.dtype)
    new = _Coefficients(
        rho=rho,
        p_scale=scaling.power_of_two(-(scaling.exponent(rho) >> 1), rho.dtype),
        least_rho=c.least_rho * (rho / (c.least_rho + rho)),
        least_alpha=lax.min(c.least_alpha, step.alpha * c.p_scale),
    )
    # What is left of s could come from singular values that are only rounding.
    rounding = test.r_unit * (lax.sqrt(rr / new.least_alpha) / condition_limit(rr))
    at_rounding = (rho > 0) & (lax.sqrt(abs(new.least_rho)) <= rounding)
    status = first_status(
        (~moved, step.status),
        (~lax.is_finite(rho), Status.NONFINITE),
        (((ss <= abs(limits.target)) & test.is_met(ss, rr)) | (ss == 0) | at_rounding, REACHED),
        (iterations >= limits.maxiter, Status.MAX_ITERATIONS),
        (rho <= 0, Status.BAD_PRECONDITIONER),
    )
    ss = lax.select(moved, ss, last.rr)
    beta = (new.p_scale * rho) / (c.p_scale * c.rho)
    return Report(status, iterations, ss, last.trend._replace(least_rr=ss)), new, beta


@record
class _CglsSolver(LeastSquaresSolver):
    """Applies the pseudo-inverse of a `Rectangular`.

    If A is an adjoint, M weights the residual, which gives the adjoint of the preconditioned solve.
    """

    square_solver: ClassVar[type[Solver]] = CgSolver

    checks_adjoint: bool = static(False)  # A is a function, whose transpose may be wrong.

    def packing(self, A: Any, b: Vector, layouts_known: bool) -> Any:
        """The packings of x and of b."""
        x = A.zero_argument()
        packings = Packing.of(x, layouts_known, self._dtypes(x)), Packing.of(b, layouts_known)
        return tuple(packing.without_derivative() for packing in packings)

    def __call__(
        self, A: Any, b: Vector, adjoint: Product | None, packing: Any
    ) -> tuple[Vector, LinearInfo]:
        options, (columns, rows) = self.options, packing
        system, M = self._system(A, b, columns, rows)
        monitors = self.monitors(system, columns)
        method = _Cgls(system, M, self.rtol, self.atol, options.unbatched, monitors)
        stopping = Stopping(self.rtol, self.atol, self.maxiter, options.unbatched, own_test=True)
        found = solve(system, method, system.x0, stopping)

        status, norm = found.status, found.residual_norm
        if options.is_derivative:
            info = self._derivative_info(system, found)
            status, norm = info.status, info.residual_norm
        if self.checks_adjoint:
            wrong = (status == 0) & ~system.has_true_adjoint()
            status = first_status((wrong, Status.STAGNATED), otherwise=status)
        history = found.extension_states[0].history if monitors else None
        return columns.unpack(found.x), LinearInfo(status, found.iterations, norm, history)

    def _dtypes(self, x: Vector) -> tuple[Any, ...]:
        own = tuple(leaf.dtype for leaf in jax.tree.leaves(x))
        return own if self.options.is_derivative else self.options.dtypes

    def _system(
        self, A: Rectangular, b: Vector, columns: Packing, rows: Packing
    ) -> tuple[_NormalEquations, Product | None]:
        space, zero = self.options.space, A.zero_argument()
        side, like = (rows, b) if A.is_adjoint else (columns, zero)
        M = packed_product(self.M, side)
        if M is not None:
            M = Balanced.on(M, noise_like(side.pack(like), space.axes, 0), space)
        system = _NormalEquations(
            A=jax.jit(lambda v: rows.pack(A(columns.unpack(v)))),
            AH=jax.jit(lambda u: columns.pack(A.H(rows.unpack(u)))),
            b=rows.pack(b),
            space=space,
            dtypes=columns.for_buffers(self._dtypes(zero)),
            W=M if A.is_adjoint else None,
            x0=columns.pack(self.x0),
            zero=columns.pack(zero),
            keeps_start=self.is_wide and (A.damp is None or A.damp == 0),
        )
        return system, None if A.is_adjoint else M

    def _derivative_info(self, system: _NormalEquations, found: Outcome) -> LinearInfo:
        """The `info` of a derivative solve.

        Its residual is relative to |A| |b|, since a tangent may be almost orthogonal to the range.
        """
        b, s = system.data.reference, found.residual
        relative = s._replace(exponent=s.exponent + system.power - b.exponent).norm
        relative = jnp.where(s.square == 0, 0, relative / jnp.sqrt(b.square))
        # With rtol = 0 there is no atol to meet either: rounding level is success.
        level = jnp.where(self.rtol == 0, epsilon(relative) ** 0.5, self.rtol)
        enough = is_status(found.status, Status.STAGNATED) | ((self.rtol == 0) & (found.status > 0))
        enough &= relative <= level
        status = first_status((enough, Status.CONVERGED), otherwise=found.status)
        if system.W is not None:  # A weight that maps b to zero would look like convergence.
            hides_b = (b.square > 0) & (system.reference.scaled.misfit.square <= 0)
            status = first_status((hides_b, Status.BAD_PRECONDITIONER), otherwise=status)
        info, space = LinearInfo(status, found.iterations, relative), system.space

        def over_b(size: Measured, power: Array | int = 0) -> Array:
            return size._replace(exponent=size.exponent - power - b.exponent).norm / b.square**0.5

        def is_far_off() -> Array:
            # A small s comes long before a good x. So, as in the test for convergence, the misfit
            # must be small too, or far larger than s.
            misfit = over_b(system.data.residual(found.x, b.exponent))
            near = near_tolerance(jnp.minimum(misfit, relative / misfit), self.rtol)
            near |= is_status(status, Status.STAGNATED)
            rounding = 32 * epsilon(relative) * over_b(space.measure(found.x), system.power)
            near = (near & near_tolerance(relative, self.rtol)) | (relative <= rounding)
            return ~near | is_status(status, Status.BAD_PRECONDITIONER)

        size = jax.core.max_dim(space.size(system.b), space.size(found.x))
        acceptable = stopped_by_limit(info, self.maxiter, size) & self.options.limited
        return mark_breakdown(info, acceptable, is_far_off)


class _Matrix:
    """A matrix, checked against b and x0. x has the dtype of b, unless A makes it complex."""

    def __init__(self, A: Any, b: Vector, x0: Vector, space: Space) -> None:
        _check_shapes(tuple(A.shape), b, x0)
        if not all(map(is_tracked, space.axes)):
            raise ValueError(
                "With axis_name, a matrix A needs a shard_map with check_vma=True, which tells "
                "shared vectors from split ones. Or pass A as a function, with x0 split too."
            )
        if is_dense(A):
            A = widen(checks.as_inexact(np.asarray(A) if isinstance(A, np.ndarray) else A, "A"))
        self.A = sparse(A) if is_packable(A) else A
        self.axes = axes_of(self.A)
        dtype = (
            complex_dtype(b.dtype) if np.issubdtype(self.A.dtype, np.complexfloating) else b.dtype
        )
        self.like = (
            zero_solution(self.A, b, dtype)
            if x0 is None
            else on_mesh_of((self.A, b), jnp.zeros_like(x0, dtype))
        )

    def staged(self, x: Array, b: Array) -> tuple[Rectangular, Array]:
        """The operator on vectors like x, and b in the type of its results."""
        b = on_mesh_of(x, vary(cast(b, x.dtype), self.axes | axes_of(x)))
        return stage_matrix(self.A, x, b), b


class _Function:
    """A function, checked against b. x has the dtypes of x0, so it may be real and b complex."""

    def __init__(self, A: Any, b: Vector, x0: Vector, space: Space) -> None:
        self.function, self.space = function_product(A, "A", x0, b, "b"), space
        if x0 is None:
            raise TypeError("A is not a matrix, so cgls needs x0 for the shape of x. Pass zeros.")
        self.like = on_mesh_of(b, x0)
        self.product = stage(self.function, widen(self.like))
        self.axes = axes_of(self.product.output_types)
        if is_complex(b) and not is_complex((x0, self.product.output_types)):
            self.like = jax.tree.map(lambda x: cast(x, complex_dtype(x.dtype)), self.like)

    def staged(self, x: Vector, b: Vector) -> tuple[Rectangular, Vector]:
        product, real = self.product, scalar_dtype(x)
        traced_on = product.argument_types
        if traced_on != [jax.typeof(leaf) for leaf in jax.tree.leaves(x)]:
            product = stage(self.function, x)
        separate = axes_of(x) - set(self.space.axes)

        def typed(leaf: Array, result: Any) -> Array:
            dtype = complex_dtype(real) if is_complex((leaf, result)) else real
            return vary(cast(leaf, dtype), separate | axes_of(result))

        b = on_mesh_of(x, jax.tree.map(typed, b, product.output_types))
        return stage_function(product, x, b), b


def _check_shapes(shape: tuple[int, ...], b: Vector, x0: Vector) -> None:
    if len(shape) != 2:
        hint = " Use vmap for a batch." if len(shape) > 2 else ""
        raise ValueError(f"A must be a matrix with two axes, got shape {shape}.{hint}")
    for name, v in (("b", b), ("x0", x0)):
        if v is not None and not checks.is_array(v):
            raise ValueError(
                f"A is a matrix, so {name} must be one array, got {jax.tree.structure(v)}. "
                "Pass A as a function to act on a pytree."
            )
    if b.ndim not in (1, 2) or b.shape[0] != shape[0]:
        raise ValueError(
            f"A has shape {shape}, so b must have shape ({shape[0]},) or ({shape[0]}, k); "
            f"got {b.shape}."
        )
    if x0 is not None and x0.shape != (expected := (shape[1], *b.shape[1:])):
        raise ValueError(f"A has shape {shape}, so x0 must have shape {expected}; got {x0.shape}.")
