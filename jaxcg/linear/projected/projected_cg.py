"""`jaxcg.projected_cg`."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import keystr
from jax.typing import ArrayLike

from jaxcg.core import checks, lapack, tree
from jaxcg.core.dtypes import (
    cast,
    common_dtype,
    complex_dtype,
    is_complex,
    scalar_dtype,
    widen,
    working_dtype,
)
from jaxcg.core.eager import public_solver
from jaxcg.core.host import Callback
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector
from jaxcg.core.sharding import axes_of, vary
from jaxcg.core.space import Space
from jaxcg.core.staging import stage
from jaxcg.linear.keywords import DEFAULT_RTOL, Keywords, set_up
from jaxcg.linear.projected.constraints import adjoint_of, as_constraint_map, factor_constraints
from jaxcg.linear.projected.saddle_point import ProjectedSolver
from jaxcg.linear.projected.subspace import search_subspace
from jaxcg.linear.transforms.primitive import implicit_solve
from jaxcg.operators.products import Product, as_product, conform, is_dense, is_matrix
from jaxcg.operators.sparse import entries, is_packable


@public_solver
def projected_cg(
    A: Any,
    b: Vector,
    C: Any = None,
    d: ArrayLike | None = None,
    x0: Vector = None,
    *,
    G: Any = None,
    span: Any = None,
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
    """Minimises x.Ax/2 - b.x subject to C x = d, for A positive definite where C x = 0.

    It converges when |b - A x - C^H `info.multipliers`| is at most `atol`, or `rtol` times
    the larger of |b| and |A x| at the feasible point nearest to zero. Constraints may be
    redundant; if they contradict each other the status is `INFEASIBLE`. Both x and the
    multipliers have derivatives in A, b, C and d. Other arguments are as for `cg`.

    Args:
        C: A dense or sparse matrix with m rows, or a linear function to m values. A dense
            m by m matrix is factored once.
        d: The m values.
        x0: A start, which need not be feasible.
        G: An approximation of A for the preconditioner [[G, C^H], [C, 0]]: a positive
            diagonal like `b`, or a matrix, which is factored densely unless diagonal.
        M: In place of G, its positive definite inverse, such as one from `jaxcg.precond`.
        span: In place of C and d, a matrix P: the search is then over x0 + range(P), by
            `cg` on the coefficients of its columns.

    >>> import jax.numpy as jnp, jaxcg
    >>> A = jnp.array([[4.0, 1.0], [1.0, 3.0]])
    >>> x, info = jaxcg.projected_cg(A, jnp.zeros(2), jnp.ones((1, 2)), jnp.ones(1))
    >>> [round(entry, 4) for entry in x.tolist() + info.multipliers.tolist()]
    [0.4, 0.6, -2.2]
    """
    b, space = checks.as_vector(b, "b"), Space.over(axis_name)
    keywords = Keywords(
        name="jaxcg.projected_cg",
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
    if span is not None:
        if any(other is not None for other in (C, d, G, M)):
            raise TypeError("span takes the place of C and d, and goes with neither G nor M.")
        return search_subspace(A, b, span, x0, keywords)
    if C is None or d is None:
        raise TypeError("projected_cg needs both C and d, or else span.")
    if G is not None and M is not None:
        raise TypeError("Give either G or M, its inverse, not both.")

    constrain = as_constraint_map(C, b, space)
    b, d = _matched(constrain, b, d, space)
    if G is not None:
        keywords = dataclasses.replace(keywords, M=_inverse_of(G, constrain, b, d, space))
    setup = set_up(A, b, x0, keywords)
    b, d = _matched(constrain, setup.operands.b, d, space)

    def typed(x: Vector) -> Array:
        return conform(constrain(x), d)

    def whole(unknowns: tuple[Vector, Array]) -> tuple[Vector, Array]:
        x, multipliers = unknowns
        return tree.add(setup.A(x), adjoint_of(typed, b)(multipliers)), typed(x)

    factors = factor_constraints(typed, setup.forward.M, b, d, space)
    forward = ProjectedSolver.extending(setup.forward, A=setup.A, constraints=factors)
    if setup.derivative.M is not setup.forward.M:
        factors = factor_constraints(typed, setup.derivative.M, b, d, space)
    derivative = ProjectedSolver.extending(setup.derivative, A=setup.A, constraints=factors)
    (x, multipliers), info = implicit_solve(stage(whole, (b, d)), (b, d), forward, derivative)
    return setup.operands.narrow(x), dataclasses.replace(info, multipliers=multipliers)


def _matched(
    constrain: Callable[[Vector], Array], b: Vector, d: Any, space: Space
) -> tuple[Vector, Array]:
    """`b` and `d` in types that C maps into each other."""
    d = checks.as_inexact(d, "d")
    image = stage(constrain, widen(b)).output_types
    if getattr(image, "ndim", None) != 1:
        raise ValueError(f"C(x) must be one 1-D array, got {image}.")
    if d.shape != image.shape:
        raise ValueError(
            f"d must have shape {image.shape}, one value for each constraint; got {d.shape}."
        )
    dtype = scalar_dtype(b)
    if is_complex((image, d)):
        dtype = complex_dtype(dtype)
        if not is_complex(b):
            b = jax.tree.map(lambda x: cast(x, complex_dtype(x.dtype)), b)
    # Mesh axes that hold separate problems, not shards of one.
    axes = axes_of((b, d, image)) - set(space.axes)
    if any(jax.typeof(d).sharding.spec):
        d = jax.sharding.reshard(d, jax.typeof(d).sharding.update(spec=jax.P()))
    return jax.tree.map(lambda x: vary(x, axes), (b, cast(d, dtype)))


def _inverse_of(
    G: Any, constrain: Callable[[Vector], Array], b: Vector, d: Array, space: Space
) -> Product:
    """An inverse that gives the same preconditioner as G, or zero if there is none."""
    if callable(G):
        raise TypeError("G must be a diagonal or a matrix. Pass a function for its inverse as M.")
    if not is_matrix(G) or (is_dense(G) and (G.ndim != 2 or G.shape == getattr(b, "shape", None))):
        return _inverse_of_diagonal(G, b)
    product = as_product(G, "G", b)
    if is_packable(G):
        with jax.ensure_compile_time_eval():
            rows, columns, _ = entries(G)
        if not checks.is_traced(rows) and np.array_equal(rows, columns):
            return _inverse_of_diagonal(product(jax.tree.map(jnp.ones_like, widen(b))), b)
    if space.axes or b.ndim != 1:
        raise ValueError("A matrix G needs a whole 1-D b. Pass a diagonal, or its inverse as M.")

    # G matters on the null space alone, and need be definite only there. The rest of the
    # space gets a multiple of the identity.
    dense = lax.stop_gradient(product(jnp.eye(len(b), dtype=working_dtype(b.dtype))))
    x = jnp.zeros(len(b), common_dtype(dense.dtype, d.dtype))
    x, d = _matched(constrain, x, d, space)
    factors = factor_constraints(lambda x: conform(constrain(x), d), None, x, d, space)
    project = jax.vmap(lambda v: factors.precondition(factors.precondition(v)), 1, 1)
    identity = jnp.eye(len(b), dtype=x.dtype)
    reduced = project(project(cast(dense, x.dtype)).conj().T)
    size = abs(dense).max()
    root = lapack.inverse_cholesky(reduced + tree.scale(size, identity - project(identity)))
    definite = jnp.isfinite(root).all() | ~jnp.isfinite(reduced).all()
    inverse = jnp.matmul(root.conj().T, root, precision="highest")
    return as_product(jnp.where(definite, inverse, 0), "G", b)


def _inverse_of_diagonal(G: Vector, b: Vector) -> Product:
    for path, x in jax.tree.leaves_with_path(G):
        concrete = not checks.is_traced(x) and getattr(x, "is_fully_addressable", True)
        bad: Any = np.argwhere(~(np.asarray(x).real > 0)) if concrete else []
        if len(bad):
            raise ValueError(
                f"The diagonal G must be positive, but G{keystr(path)}{bad[0].tolist()} is "
                f"{np.asarray(x)[tuple(bad[0])]:g}."
            )
    G = lax.stop_gradient(widen(checks.as_vector(G, "G")))
    checks.check_like(G, "G", b, "b")
    spoilt = jnp.any(jnp.stack([jnp.any(x.real <= 0) for x in jax.tree.leaves(G)]))
    inverse = jax.tree.map(lambda x: jnp.where(spoilt, 0, 1 / x.real), G)
    return lambda v: tree.multiply(inverse, v)
