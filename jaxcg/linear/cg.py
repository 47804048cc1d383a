"""`jaxcg.cg`."""

from collections.abc import Hashable, Mapping
from typing import Any

from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback, public_solver
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector
from jaxcg.frontend import checks
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.driver.arguments import UNSET_RTOL, Keywords, either_tolerance, set_up
from jaxcg.linear.nullspace import solve_beside
from jaxcg.linear.unrolled import solve_unrolled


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
            "definite": True they trust A to be Hermitian positive definite, and run CG alone.
        on_failure: "report", "warn", "nan" or "raise", for forward and derivative solves.
        axis_name: The `shard_map` axis, or axes, over which vectors are split.
        single_reduction: Use one all-reduce in each iteration, not two.
        tol: JAX's name for `rtol`.
        nullspace: For a singular A, vectors like `b` that span its null space, stacked along
            a leading axis. Their part of `b` is dropped, and x has none.
        flexible: M may be nonlinear, or differ from call to call, as an inner solve does.
        norm: "preconditioned" puts |M (b - A x)| and |M b| in place of the plain norms.
        derivative: "unrolled" gives that of the iterations that ran, in `x0` and `M` too. It
            needs a concrete `maxiter`, and reverse mode keeps a few vectors for each iteration.

    Returns:
        The solution and a `LinearInfo`.

    >>> import jax.numpy as jnp, jaxcg
    >>> x, info = jaxcg.cg(jnp.array([[4.0, 1.0], [1.0, 3.0]]), jnp.array([1.0, 2.0]))
    >>> [round(11 * entry) for entry in x.tolist()], int(info.iterations)
    ([1, 7], 2)
    """
    keywords = Keywords(
        name="jaxcg.cg",
        rtol=either_tolerance(rtol, tol),
        atol=atol,
        maxiter=maxiter,
        M=M,
        reorthogonalize=reorthogonalize,
        history=history,
        callback=callback,
        adjoint=adjoint,
        on_failure=on_failure,
        axis_name=axis_name,
        single_reduction=single_reduction,
        flexible=flexible,
        norm=norm,
    )
    checks.check_choice(derivative, "derivative", ("implicit", "unrolled"))
    setup = set_up(A, b, x0, keywords)
    if derivative == "unrolled":
        x, info = solve_unrolled(setup, keywords, nullspace)
    elif nullspace is not None:
        x, info = solve_beside(nullspace, setup)
    else:
        x, info = implicit_solve(setup.A, setup.operands.b, setup.forward, setup.derivative)
    return setup.operands.narrow(x), info
