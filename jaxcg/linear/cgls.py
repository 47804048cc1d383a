"""`jaxcg.cgls`."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback, public_solver
from jaxcg._jax.staging import Staged, stage
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, complex_dtype, is_complex, scalar_dtype, widen
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector
from jaxcg.core.sharding import axes_of, is_tracked, on_mesh_of, vary
from jaxcg.core.space import Space
from jaxcg.frontend import checks
from jaxcg.linear.autodiff.pseudoinverse import least_squares_solve
from jaxcg.linear.cgls_recurrence import CglsSolver
from jaxcg.linear.driver.arguments import DEFAULT_RTOL, Keywords, Setup, set_up
from jaxcg.linear.driver.solver import Solver
from jaxcg.operators.products import function_product, is_dense, is_matrix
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

    Of many minimisers it finds the one nearest to `x0`. It converges when the recomputed
    s = A^H (b - A x) - damp^2 x, whose norm is `info.residual_norm`, is at most
    max(rtol |A^H b|, atol). It iterates until, besides, the misfit or the ratio of s to it has
    fallen by `rtol`. Derivatives are those of the exact solution, found by further solves.

    Args:
        A: A dense or sparse matrix of any shape, or a linear function between pytrees.
        b: A pytree of real or complex arrays, taken as one vector.
        x0: A start; zero by default. A function needs it for the shapes and dtypes of x.
        damp: The weight of |x|. It may be traced, as may `rtol`, `atol` and `maxiter`.
        rtol: The relative tolerance.
        atol: The absolute tolerance.
        maxiter: The iteration limit; ten times the larger of the two sizes by default.
        M: An approximate inverse of A^H A + damp^2 I. A wide A without damping does not use it,
            as it would change the answer.
        history: True fills `info.history`; "iterates" keeps each x there too.
        callback: Called on the host with a `Progress` after each iteration.
        adjoint: A dict with any of "rtol", "maxiter" and "M", for derivative solves. With
            "definite": True they trust a tall A to have independent columns, which saves one.
            Without that or damping they keep to the M of the forward solve.
        on_failure: "report", "warn", "nan" or "raise", for forward and derivative solves.
        axis_name: The `shard_map` axis, or axes, over which vectors are split. The shards of a
            matrix hold its rows, and share x.

    Returns:
        The solution and a `LinearInfo`.

    >>> import jax.numpy as jnp, jaxcg
    >>> x, info = jaxcg.cgls(jnp.array([[1.0, 1.0]]), jnp.array([2.0]))
    >>> x.tolist(), int(info.iterations)
    ([1.0, 1.0], 1)
    """
    keywords = Keywords(
        name="jaxcg.cgls",
        rtol=rtol,
        atol=atol,
        maxiter=maxiter,
        M=M,
        history=history,
        callback=callback,
        adjoint=adjoint,
        on_failure=on_failure,
        axis_name=axis_name,
    )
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
    """`is_damped`: `damp` is known not to be zero."""

    def if_damped(M: Staged | None, otherwise: Staged | None) -> Staged | None:
        """Where there is a null space, the choice of M decides where x lies within it."""
        if damp is None or M is otherwise:
            return otherwise
        damped, undamped = (each or (lambda v: v) for each in (M, otherwise))
        return stage(lambda v: tree.where(damp == 0, undamped(v), damped(v)), setup.operands.b)

    forward, derivative = setup.forward, setup.derivative
    is_unique = derivative.options.definite and not is_wide
    deciding = None if is_wide else forward.M
    options = dataclasses.replace(derivative.options, definite=is_unique)
    return (
        CglsSolver.extending(
            forward,
            M=if_damped(forward.M, deciding),
            is_wide=is_wide,
            is_ridge=damp is not None,
            checks_adjoint=is_function,
        ),
        CglsSolver.extending(
            derivative,
            M=derivative.M if is_unique else if_damped(derivative.M, deciding),
            options=options,
            holds_null_space=is_unique or deciding is not None,
            M_decides=deciding is not None and not (is_unique or is_damped),
        ),
    )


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
