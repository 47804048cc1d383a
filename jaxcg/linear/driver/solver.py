"""The settings of one linear solve, as a pytree that can run it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._jax.staging import Staged
from jaxcg._xla.packing import Packing
from jaxcg.core.dtypes import epsilon
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record, static
from jaxcg.core.space import Space
from jaxcg.core.status import Status, first_status
from jaxcg.frontend.reporting import Reporting
from jaxcg.linear.autodiff.fallback import above_rounding, judged, solve_with_fallback
from jaxcg.linear.autodiff.least_squares import (
    Result,
    cut_short,
    near_enough,
    with_breakdown_marked,
)
from jaxcg.linear.driver.cycle import Method
from jaxcg.linear.driver.hooks import Confine, Extension, Monitor, Reorthogonalize
from jaxcg.linear.driver.recurrence import ConjugateGradients
from jaxcg.linear.driver.restarts import Outcome, Stopping, solve
from jaxcg.linear.driver.system import PreconditionedNorm, System
from jaxcg.operators.products import Product


@dataclasses.dataclass(frozen=True)
class Options:
    """The settings that shape the compiled program."""

    reporting: Reporting
    space: Space
    dtypes: tuple[Any, ...]
    reorthogonalize: int = 0
    single_reduction: bool = False
    flexible: bool = False
    preconditioned_norm: bool = False
    complex_linear: bool = False  # Known of matrices; a function may be real-linear only.
    must_descend: bool = False  # x is a step on a model, which need have no minimum.
    unbatched: bool = False  # Known not to be a lane of a `vmap`.
    default_limit: bool = False  # Nobody asked for the iterate at `maxiter`.
    is_derivative: bool = False
    # Of derivative solves:
    best_effort: bool = False  # `rtol` is only a wish, since the user did not choose it.
    limited: bool = False  # The user chose `maxiter`.
    hermitian: bool = False  # A is known to be.
    definite: bool = False  # The user vouches for that too, so CG needs no fallback.
    guessed_adjoint: bool = False  # JAX could not transpose A, so the result must be checked.
    deferred: bool = False  # The host runs the solve again if it needs the fallback.


@record
class Solver:
    """Plain CG. A variant is a subclass that overrides `__call__`, or only `method`."""

    has_coefficients: ClassVar[bool] = True  # The method has CG's alpha and beta.

    M: Staged | None
    x0: Vector
    rtol: Array
    atol: Array
    maxiter: Array
    options: Options = static()
    # Of a derivative solve: the forward one has failed, so a breakdown is no reason for NaN.
    forward_failed: Array | None = dataclasses.field(default=None, kw_only=True)

    def __call__(
        self, A: Product, b: Vector, adjoint: Product | None, packing: Packing
    ) -> tuple[Vector, LinearInfo]:
        """Solves A x = b, or `adjoint`(x) = b if there is one. The loops hold x so packed."""
        x, info, _ = self.solve(self.system(A, b, adjoint, packing), packing)
        return packing.unpack(x), info

    def unknowns(self, b: Vector) -> Vector:
        """The part of `b` that is like the vectors of the recurrence."""
        return b

    def packing(self, A: Any, b: Vector, kind: type[Packing], layouts_known: bool) -> Any:
        """For `__call__`."""
        return kind.of(self.unknowns(b), layouts_known, self.options.dtypes).without_derivative()

    def system(
        self,
        A: Product,
        b: Vector,
        adjoint: Product | None,
        packing: Packing,
        kind: type[System] = System,
        **more: Any,
    ) -> Any:
        """A packed system of this kind."""
        space, dtypes = self.options.space, packing.for_buffers(self.options.dtypes)
        A, adjoint = packed_product(A, packing), packed_product(adjoint, packing)
        return kind(A, packing.pack(b), space, dtypes, adjoint=adjoint, **more)

    def solve(
        self, system: System, packing: Packing, *extensions: Extension
    ) -> tuple[Vector, LinearInfo, tuple[Any, ...]]:
        """The packed x, its `info`, and the last states of the extensions, these ones first."""
        options, space, M = self.options, self.options.space, packed_product(self.M, packing)
        extensions += (Confine(system),)
        if options.reorthogonalize:
            extensions += (Reorthogonalize(options.reorthogonalize, space, options.complex_linear),)
        if options.preconditioned_norm and M is not None:
            system = PreconditionedNorm.of(system, M)
        watched = options.reporting.rows or options.reporting.callback is not None
        if watched:
            tolerance = jnp.maximum(self.rtol * system.reference.norm, self.atol)
            monitor = Monitor(options.reporting, tolerance, packing.unpack, self.has_coefficients)
            extensions += (monitor,)
        method = self.method(system, M, extensions)
        stopping = Stopping(
            self.rtol,
            self.atol,
            self.maxiter,
            options.unbatched,
            options.must_descend,
            default_limit=options.default_limit,
            # A minimum is not exact, and so neither are the zero rows of its Hessian.
            small_is_zero=options.hermitian,
        )

        def cg(stopping: Stopping) -> Outcome:
            return solve(system, method, packing.pack(self.x0), stopping)

        if options.is_derivative:
            return self._solve_for_derivative(system, M, stopping, cg)
        found = cg(stopping)
        history = found.extension_states[-1].history if watched else None
        info = LinearInfo(found.status, found.iterations, found.residual_norm, history)
        return found.x, info, found.extension_states

    def method(self, system: System, M: Product | None, extensions: Sequence[Extension]) -> Method:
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

    def with_fallback(
        self,
        system: System,
        M: Product | None,
        stopping: Stopping,
        attempt: Callable[[Stopping], Outcome],
    ) -> tuple[Vector, Result]:
        """A derivative solve: an `attempt` by `method`, then whatever else it needs."""
        options = self.options
        M = None if options.flexible else M  # The further methods need a linear one.
        return solve_with_fallback(
            system, M, stopping, attempt, options.hermitian, options.deferred
        )

    def transposed(self, adjoint_of: Callable[[Staged], tuple[Staged, Array | None]]) -> Self:
        """The solver for A^H. A Hermitian M serves both."""
        return self

    def _solve_for_derivative(
        self,
        system: System,
        M: Product | None,
        stopping: Stopping,
        cg: Callable[[Stopping], Outcome],
    ) -> tuple[Vector, LinearInfo, tuple[Any, ...]]:
        """Its `residual_norm` is relative, or `BROKE_DOWN`."""
        if self.options.definite:
            found, reference = cg(stopping), system.reference._replace(scaled=None)
            x, (result, _) = (
                found.x,
                judged(found._replace(x=None), reference, None, self.rtol),
            )
        else:
            x, result = self.with_fallback(system, M, stopping, cg)
        # With rtol = 0 there is no atol to meet either: rounding level is success.
        # A minimiser's rigid modes are null only to about gtol, which leaves a little more.
        lenient = (self.rtol == 0) | self.options.best_effort
        level = max(epsilon(x) ** 0.5, 1e-6 * self.options.best_effort)
        enough = lenient & (result.status > 0) & (result.residual <= level)
        status = first_status((enough, Status.CONVERGED), otherwise=result.status)
        info = LinearInfo(status, result.iterations, result.residual)
        accounted_for = near_enough(result.residual, self.rtol)
        if self.options.hermitian:
            # Away from the exact minimum, redundant parameters give eigenvalues that are small, of
            # either sign, and not zero. What lies along them is best left unsolved.
            accounted_for |= result.residual <= 1e-2
        if self.options.limited:
            accounted_for |= cut_short(info, self.maxiter, system.space.size(x))

        def is_far_off() -> Array:
            return above_rounding(system.plain.exact, x, result)

        return x, with_breakdown_marked(info, accounted_for, is_far_off), ()

    @classmethod
    def extending(cls, plain: "Solver", **more: Any) -> Self:
        shared = {field.name: getattr(plain, field.name) for field in dataclasses.fields(Solver)}
        return cls(**(shared | more))


def packed_product(product: Product | None, packing: Packing) -> Any:
    """Under `jit`, so that all its uses share one trace and one lowering."""
    if product is None:
        return None
    packed = packing.product(product)
    return jax.jit(lambda v: packed(v))
