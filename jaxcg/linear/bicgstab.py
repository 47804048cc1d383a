"""`jaxcg.bicgstab`."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg.core import checks, tree
from jaxcg.core.dtypes import epsilon, is_complex
from jaxcg.core.eager import public_solver
from jaxcg.core.host import Callback
from jaxcg.core.info import LinearInfo
from jaxcg.core.loops import rarely
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Space
from jaxcg.core.staging import Staged
from jaxcg.linear.engine.balanced import balance, stored
from jaxcg.linear.engine.cycle import Method
from jaxcg.linear.engine.fallback import (
    solve_unsymmetric,
)
from jaxcg.linear.engine.hooks import Extension
from jaxcg.linear.engine.least_squares import Result
from jaxcg.linear.engine.preconditioned_biconjugate import PreconditionedBiconjugate
from jaxcg.linear.engine.solver import Solver
from jaxcg.linear.engine.system import System
from jaxcg.linear.engine.true_residual import Outcome, Stopping
from jaxcg.linear.keywords import UNSET_RTOL, Keywords, either_tolerance, set_up
from jaxcg.operators.probes import noise_like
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
        return PreconditionedBiconjugate(A, M, space, probe, linear, options.lone, extensions)

    def with_fallback(
        self,
        system: System,
        M: Product | None,
        stopping: Stopping,
        attempt: Callable[[Stopping], Outcome],
    ) -> tuple[Vector, Result]:
        if (guess := M) is not None and (is_true := self.M_is_true) is not None:
            # A wrong guess often serves, and the residual shows if it did. If not, do without.
            M = jax.jit(lambda v: rarely(is_true, guess, v))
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
