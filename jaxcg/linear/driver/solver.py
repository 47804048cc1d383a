"""The settings of one linear solve, as a pytree that can run it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._jax.staging import Staged
from jaxcg._xla.packing import Packing
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record, static
from jaxcg.core.space import Space
from jaxcg.frontend.reporting import Reporting
from jaxcg.linear.driver import restarts
from jaxcg.linear.driver.hooks import Confine, Extension, Monitor, Reorthogonalize
from jaxcg.linear.driver.restarts import Outcome, Stopping
from jaxcg.linear.driver.stopping import Method
from jaxcg.linear.driver.system import PreconditionedNorm, System
from jaxcg.operators.products import Product

# The `residual_norm` of a derivative solve is relative to |b|. This value marks a breakdown.
BROKE_DOWN = np.inf

Attempt = Callable[[Stopping], Outcome]  # Runs a solver's own method with these limits.


@dataclasses.dataclass(frozen=True)
class Options:
    """The settings that shape the compiled program."""

    reporting: Reporting
    space: Space
    dtypes: tuple[Any, ...]  # Those of the leaves of the result.
    reorthogonalize: int = 0
    single_reduction: bool = False
    flexible: bool = False
    preconditioned_norm: bool = False
    complex_linear: bool = False  # True of matrices. A function may be linear over the reals only.
    must_descend: bool = False  # x is a step that must lower a model, which may have no minimum.
    unbatched: bool = False  # The solve is known not to run under `vmap`.
    default_limit: bool = False  # `maxiter` is the default, so nobody wants the iterate there.
    is_derivative: bool = False  # The solve is for a tangent or a cotangent.
    # The rest apply to derivative solves only.
    best_effort: bool = False  # The user did not choose `rtol`, so coming close is a success.
    limited: bool = False  # The user chose `maxiter`.
    hermitian: bool = False  # A is known to be Hermitian.
    definite: bool = False  # The user says that A is also definite, so no fallback is needed.
    guessed_adjoint: bool = False  # JAX could not transpose A, so the result must be checked.
    deferred: bool = False  # Leave out the fallback, and report RUNNING where it is needed.


@record
class Solver:
    """The settings that all solvers share. A subclass supplies the `method`."""

    has_coefficients: ClassVar[bool] = False  # The history can show CG's alpha and beta.

    M: Staged | None
    x0: Vector
    rtol: Array
    atol: Array
    maxiter: Array
    options: Options = static()
    # For a derivative solve. If the forward solve has reported a failure, a breakdown is no NaN.
    forward_failed: Array | None = dataclasses.field(default=None, kw_only=True)

    @classmethod
    def extending(cls, settings: "Solver", **fields: Any) -> Self:
        """A solver of this class, with the shared `settings` and with further or other `fields`."""
        shared = {field.name: getattr(settings, field.name) for field in dataclasses.fields(Solver)}
        return cls(**(shared | fields))

    def __call__(
        self, A: Product, b: Vector, adjoint: Product | None, packing: Packing
    ) -> tuple[Vector, LinearInfo]:
        """Solves A x = b, or `adjoint`(x) = b if that is given. The loops run on packed vectors."""
        x, info, _ = self.solve(self.system(A, b, adjoint, packing), packing)
        return packing.unpack(x), info

    def method(self, system: System, M: Product | None, extensions: Sequence[Extension]) -> Method:
        raise NotImplementedError

    def solve_derivative(
        self, system: System, M: Product | None, stopping: Stopping, attempt: Attempt
    ) -> tuple[Vector, LinearInfo]:
        """Makes the `attempt`, and then whatever else a derivative solve needs."""
        raise NotImplementedError

    def transposed(self, adjoint_of: Callable[[Staged], tuple[Staged, Array | None]]) -> Self:
        """The solver for A^H. A Hermitian M serves for both."""
        return self

    def unknowns(self, b: Vector) -> Vector:
        """The part of `b` that has the structure of the recurrence's vectors."""
        return b

    def packing(self, A: Any, b: Vector, layouts_known: bool) -> Any:
        """How the loops join the leaves of a vector into buffers."""
        return Packing.of(self.unknowns(b), layouts_known, self.options.dtypes).without_derivative()

    def system(self, A: Product, b: Vector, adjoint: Product | None, packing: Packing) -> System:
        """The system on packed vectors."""
        space, dtypes = self.options.space, packing.for_buffers(self.options.dtypes)
        A, adjoint = packed_product(A, packing), packed_product(adjoint, packing)
        return System(A, packing.pack(b), space, dtypes, adjoint=adjoint)

    def monitors(self, system: System, packing: Packing) -> tuple[Monitor, ...]:
        """The extension for the history and the callback, if either is wanted."""
        reporting = self.options.reporting
        if not reporting.rows and reporting.callback is None:
            return ()
        tolerance = jnp.maximum(self.rtol * system.reference.norm, self.atol)
        return (Monitor(reporting, tolerance, packing.unpack, self.has_coefficients),)

    def solve(
        self, system: System, packing: Packing, *extensions: Extension
    ) -> tuple[Vector, LinearInfo, tuple[Any, ...]]:
        """The packed x, its `info`, and the last states of the extensions, the given ones first."""
        options, space, M = self.options, self.options.space, packed_product(self.M, packing)
        extensions += (Confine(system),)
        if options.reorthogonalize:
            extensions += (Reorthogonalize(options.reorthogonalize, space, options.complex_linear),)
        if options.preconditioned_norm and M is not None:
            system = PreconditionedNorm.of(system, system, M)
        monitors = self.monitors(system, packing)
        method = self.method(system, M, extensions + monitors)
        flags = options.unbatched, options.must_descend, options.default_limit
        stopping = Stopping(self.rtol, self.atol, self.maxiter, *flags)

        def attempt(stopping: Stopping) -> Outcome:
            return restarts.solve(system, method, packing.pack(self.x0), stopping)

        if options.is_derivative:
            return *self.solve_derivative(system, M, stopping, attempt), ()
        found = attempt(stopping)
        history = found.extension_states[-1].history if monitors else None
        info = LinearInfo(found.status, found.iterations, found.residual_norm, history)
        return found.x, info, found.extension_states


@record
class LeastSquaresSolver(Solver):
    """What the derivative rule of a least-squares solve needs to know about its solver."""

    square_solver: ClassVar[type[Solver]]  # For the rule's solves with A M A^H.

    is_wide: bool = static(False)  # Before any damping, A has more columns than rows.
    is_ridge: bool = static(False)  # A is stacked on damp I, and b on zeros.
    holds_null_space: bool = static(False)  # A has no null space, or M decides x's part in it.
    M_decides: bool = static(False)  # A may have a null space, in which M decides x's part.


def packed_product(product: Product | None, packing: Packing) -> Any:
    """The product on packed vectors. It is jitted, so that it is traced and lowered only once."""
    if product is None:
        return None
    packed = packing.product(product)
    return jax.jit(lambda v: packed(v))
