"""Stochastic Lanczos quadrature for log det A, which is the trace of log A.

The trace is the mean of u.log(A)u over random probes u. Each term comes from the coefficients of
CG on A y = u (see `quadrature.py`), and the solutions y give the derivative (see `derivative.py`).

Ubaru, Chen and Saad, "Fast Estimation of tr(f(A)) via Stochastic Lanczos Quadrature", 2017.
"""

import dataclasses
import functools
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback, public_solver
from jaxcg._jax.loops import Lane, vmap_with_gather
from jaxcg._jax.staging import Staged
from jaxcg.core import tree
from jaxcg.core.dtypes import epsilon, is_complex, scalar_dtype, widen
from jaxcg.core.info import History, Info
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Space
from jaxcg.core.status import Status, first_status, is_status
from jaxcg.frontend import checks
from jaxcg.frontend.reporting import Reporting
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.cg import CgSolver
from jaxcg.linear.driver.arguments import Keywords, set_up
from jaxcg.linear.driver.solver import Solver
from jaxcg.linear.logdet.derivative import Solved, Trace, with_derivative
from jaxcg.linear.logdet.quadrature import ProbeSolver, Sample, coordinate_probes, random_probes
from jaxcg.linear.logdet.square_root import HasSquareRoot, analysed, variance
from jaxcg.linear.memory import slots
from jaxcg.operators.products import is_matrix, stage_operands


@record
class LogdetInfo(Info):
    """The outcome of `logdet`. `status` and `iterations` are the worst of any probe."""

    residual_norm: Array  # The largest recomputed one, relative to its probe.
    standard_error: Array
    history: History | None = None

    __repr__ = Info.__repr__


@public_solver
def logdet(
    A: Any,
    like: Vector,
    *,
    key: Array,
    probes: int = 16,
    rtol: ArrayLike = 1e-3,
    maxiter: ArrayLike | None = None,
    M: Any = None,
    history: bool = False,
    callback: Callback | None = None,
    adjoint: Mapping[str, Any] | None = None,
    on_failure: str = "report",
    axis_name: Hashable | None = None,
) -> tuple[Array, LogdetInfo]:
    """Estimates log det A for a Hermitian positive definite A, by Lanczos quadrature.

    It runs CG on random probes, all in one product. The derivative is an estimate of
    trace(A^-1 dA) from the same solves. Other arguments are as for `cg`.

    Args:
        like: A vector of the kind that A takes. Its values do not matter.
        key: A PRNG key.
        probes: How many probes. The error falls with the root of this. With as many as A has
            rows (twice that if complex), they are the coordinate vectors and nothing is random.
        rtol: The relative residual at which a probe stops. The bias goes with its square.
        M: From `precond.nystrom` or `precond.jacobi`. It saves iterations, and lowers the
            noise of the value and of its derivatives.
        history: True keeps the estimate and the largest residual of each iteration.
        adjoint: A dict with "rtol" or "maxiter", for the solves that derivatives rest on.

    Returns:
        The estimate and a `LogdetInfo`, whose `standard_error` covers both the choice of
        probes and the bias of the quadrature.

    >>> import jax, jax.numpy as jnp, jaxcg
    >>> A = 4 * jnp.eye(500) - jnp.eye(500, k=1) - jnp.eye(500, k=-1)
    >>> value, info = jaxcg.logdet(A, jnp.zeros(500), key=jax.random.key(0))
    >>> bool(abs(value - 658.55) < 3 * info.standard_error < 15)
    True
    """
    keywords = Keywords.of("jaxcg.logdet", locals())
    like, space = checks.as_vector(like, "like"), Space.over(axis_name)
    probes = checks.as_count(probes, "probes", 1)
    adjoint = checks.as_options(adjoint, "adjoint", ("rtol", "maxiter"))
    checks.check_choice(history, "history", (False, True))
    _check_key(key)
    product, like = _staged(A, like, M, space)
    log_M, basis = jnp.zeros((), scalar_dtype(like)), None
    if M is not None:
        S, unscaled = lax.stop_gradient(M)._square_root(like, space), product
        log_M, basis = analysed(S, variance(like))
        product = lambda v: S.transposed(unscaled(S(v)))  # noqa: E731

    keywords = dataclasses.replace(keywords, M=None, adjoint={**adjoint, "definite": True})
    setup = set_up(product, like, None, keywords)
    like, size, reporting = setup.operands.b, space.size(like), setup.forward.options.reporting
    exhaustive = not space.axes and isinstance(size, int) and size <= probes * variance(like)
    u = coordinate_probes(like) if exhaustive else random_probes(key, like, probes, space)

    # The probes report together, not each for itself.
    options = dataclasses.replace(setup.forward.options, reporting=Reporting(reporting.name))
    options = dataclasses.replace(options, default_limit=False)  # The sums need the last iterate.
    quiet = dataclasses.replace(setup.forward, options=options)
    y, samples = _sample(*lax.stop_gradient((setup.A, u, quiet)), -log_M, reporting)
    skew = _asymmetry(u, jax.vmap(lax.stop_gradient(setup.A))(u), space)
    value, info = _summary(samples, log_M, skew, lax.stop_gradient(quiet.rtol), size, exhaustive)
    (value, y), info = reporting.enforce(info.status, (value, y), info)
    derivative = CgSolver.extending(setup.derivative)
    forward = derivative if adjoint else Solved.extending(quiet)
    trace = Trace(setup.A, u, y, None if exhaustive else basis, forward, derivative)
    return with_derivative(value, trace), info


def _check_key(key: Any) -> None:
    if isinstance(key, Array | np.ndarray):
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        if key.ndim == 0 if typed else key.ndim == 1 and key.dtype == np.uint32:
            return
        key = jax.typeof(key)
    raise TypeError(f"key must be one PRNG key, such as jax.random.key(0); got {key}.")


def _staged(A: Any, like: Vector, M: Any, space: Space) -> tuple[Any, Vector]:
    """A as a function, and zeros of the types that it takes."""
    if A is None:
        raise TypeError("A must be a function or a matrix, got None.")
    if M is not None and not isinstance(M, HasSquareRoot):
        raise TypeError(
            "logdet needs the determinant of M, so M must come from precond.nystrom or "
            f"precond.jacobi; got {type(M).__name__}."
        )
    if is_matrix(A) and len(A.shape) == 2 and getattr(like, "ndim", 1) != 1:
        raise ValueError(f"A is a matrix, so like must be one vector; got shape {like.shape}.")
    if space.size(like) == 0:
        raise ValueError("like must have at least one entry.")
    # A function rounds what it is given to the dtypes of `like`, which would spoil the quadrature.
    operands = stage_operands({"A": A, "M": M}, widen(like), b_name="like")
    if len(set(map(is_complex, jax.tree.leaves(operands.b)))) > 1:
        raise TypeError("like has both real and complex leaves. Make them all complex.")
    return operands.products["A"], tree.zeros_like(operands.b)


def _sample(A: Staged, probes: Vector, plain: Solver, offset: Array, reporting: Reporting) -> Any:
    """The solution and the `Sample` of each probe."""

    def solve(lane: Lane, u: Vector) -> Any:
        solver = ProbeSolver.extending(plain, lane=lane, offset=offset, reporting=reporting)
        return implicit_solve(A, u, solver, None)

    return vmap_with_gather(solve, slots(probes), probes)


@functools.partial(jax.jit, static_argnames="space")
def _asymmetry(u: Vector, Au: Vector, space: Space) -> Array:
    """About |A - A^H| / |A| in Frobenius's norm. CG may converge although this is large."""
    Au = space.measure(Au)
    gram = space.gram(u, Au.scaled)
    return jnp.sqrt(jnp.sum((gram - gram.T) ** 2) / (len(gram) * Au.square))


@functools.partial(jax.jit, static_argnames=("size", "exhaustive"))
def _summary(
    samples: Sample, log_M: Array, skew: Array, rtol: Array, size: int, exhaustive: bool
) -> tuple[Array, LogdetInfo]:
    # Of the statuses that CG gives, the more serious have the higher codes.
    zero_M, worst = log_M == -jnp.inf, samples.status.max()
    # Inexact products look unsymmetric too, but let no probe converge far below their error.
    allowed = jnp.clip(jnp.where(worst == 0, 4 * rtol, 1), epsilon(skew) ** 0.5, 0.02)
    status = first_status(
        (zero_M, Status.BAD_PRECONDITIONER),
        ((skew > allowed) & (worst < int(Status.NONFINITE)), Status.NONPOSITIVE_CURVATURE),
        otherwise=worst,
    )
    values, count = jnp.where(zero_M, 0, samples.value), len(samples.value)
    value = values.mean()
    sampling = 0 if exhaustive else values.var(ddof=1) / count if count > 1 else jnp.inf
    rounding = 4 * epsilon(value) * (size + abs(log_M) + abs(value + log_M))
    error = jnp.sqrt(sampling + samples.bias.mean() ** 2 + rounding**2)
    error = jnp.where(status >= int(Status.NONPOSITIVE_CURVATURE), jnp.inf, error)
    value, norm, error = tree.nan_where(
        is_status(status, Status.NONFINITE), (value, samples.residual_norm.max(), error)
    )
    history = jax.tree.map(lambda x: x[0], samples.history)
    return value, LogdetInfo(status, samples.iterations.max(), norm, error, history)
