"""Projected CG, which minimises x.Ax/2 - b.x subject to C x = d.

It solves [[A, C^H], [C, 0]] (x, multipliers) = (b, d). From a feasible start it runs CG with the
preconditioner z = M (r - C^H y), where y is such that C z = 0. So every step stays feasible. Each
residual is also replaced by r - C^H y, which tends to zero and so limits the rounding errors.

Gould, Hribar and Nocedal, "On the Solution of Equality Constrained Quadratic Programming Problems
Arising in Optimization", 2001.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.sparse import BCOO
from jax.tree_util import keystr
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback, public_solver
from jaxcg._jax.loops import any_lane, while_loop
from jaxcg._jax.staging import Staged, stage
from jaxcg._xla import broadcasts, lapack
from jaxcg._xla.packing import Packing
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import (
    cast,
    common_dtype,
    complex_dtype,
    epsilon,
    is_complex,
    scalar_dtype,
    widen,
    working_dtype,
)
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.sharding import axes_of, vary
from jaxcg.core.space import Measured, Space
from jaxcg.core.status import Status, first_status, is_status
from jaxcg.frontend import checks
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.cg import CgSolver
from jaxcg.linear.constraints import (
    Constraints,
    as_constraint_map,
    factor_constraints,
    rank_tolerance,
)
from jaxcg.linear.driver.arguments import DEFAULT_RTOL, Keywords, set_up
from jaxcg.linear.driver.system import System
from jaxcg.operators.adjoint import adjoint_of
from jaxcg.operators.products import (
    Product,
    as_product,
    conform,
    is_dense,
    is_matrix,
    stage_operands,
)
from jaxcg.operators.sparse import entries, is_packable

_MOST_PASSES = 8  # Of a projection. Each gains at least a quarter of the digits.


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
    keywords = Keywords.of("jaxcg.projected_cg", locals())
    b, space = checks.as_vector(b, "b"), Space.over(axis_name)
    if span is not None:
        if any(other is not None for other in (C, d, G, M)):
            raise TypeError("span takes the place of C and d, and goes with neither G nor M.")
        return _minimize_in_span(A, b, span, x0, keywords)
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
        return tree.add(setup.A(x), adjoint_of(typed, b, d)(multipliers)), typed(x)

    factors = factor_constraints(typed, setup.forward.M, b, d, space)
    forward = _ProjectedSolver.extending(setup.forward, A=setup.A, constraints=factors)
    if setup.derivative.M is not setup.forward.M:
        factors = factor_constraints(typed, setup.derivative.M, b, d, space)
    derivative = _ProjectedSolver.extending(setup.derivative, A=setup.A, constraints=factors)
    (x, multipliers), info = implicit_solve(stage(whole, (b, d)), (b, d), forward, derivative)
    return setup.operands.narrow(x), dataclasses.replace(info, multipliers=multipliers)


@dataclasses.dataclass
class _ConstrainedSystem(System):
    """A system whose iterates satisfy C x = d, and whose residuals are projected."""

    constraints: Constraints
    d: Array

    def __post_init__(self) -> None:
        # Either term of the gradient may be zero, so `rtol` refers to the larger.
        self.nearest = self._feasible(tree.zeros_like(self.b))
        own, Ax = self.space.measure(self.b), self.space.measure(self.A(self.nearest))
        self.reference = tree.where(Ax.norm > own.norm, Ax, own)

    def admissible(self, x: Vector) -> Vector:
        return super().admissible(self._feasible(x))

    def reducible(self, r: Vector) -> Vector:
        return self.constraints.split(r)[0]

    def preconditioner(self, M: Product | None) -> Product:
        return self.constraints.precondition

    def start(self, x0: Vector) -> tuple[Vector, Measured]:
        if x0 is None:
            x = super().admissible(self.nearest)
        else:
            x = self.admissible(tree.scale(self.reference.square != 0, x0))
        return x, self.residual(x, self.reference.exponent)

    def misfit(self, b: Vector, x: Vector) -> Vector:
        return self.split(super().misfit(b, x))[0]

    def split(self, r: Vector) -> tuple[Vector, Array]:
        """`Constraints.split`, repeated while it still removes most of what is left."""
        start = self.space.measure(r)
        floor = epsilon(r) ** 3 * start.square

        def refine(state: Any) -> Any:
            active, count, rest, multipliers, square = state
            new, more = self.constraints.split(rest)
            left = self.space.inner(new, new)
            # A vector that keeps shrinking lies in the range of C^H, so its projection is zero.
            new = tree.where(left <= floor, tree.zeros_like(new), new)
            again = ((count == 0) | (4 * left < square)) & (left > floor) & (count < _MOST_PASSES)
            kept = tree.where(active, (new, multipliers + more), (rest, multipliers))
            return active & again, count + 1, *kept, left

        state = jnp.bool_(True), jnp.int32(0), start.scaled, jnp.zeros_like(self.d), start.square
        parts = while_loop(lambda state: any_lane(state[0]), refine, state)[2:4]
        return scaling.shift(parts, start.exponent)

    def meets(self, x: Vector, tolerance: Array) -> Array:
        """Whether each constraint holds, relative to the size of its own terms."""
        sizes = self.constraints.row_norms * self.space.norm(x) + abs(self.d)
        return jnp.all(abs(self.d - self.constraints.C(x)) <= tolerance * sizes)

    def _feasible(self, x: Vector) -> Vector:
        """The point nearest to x on the constraints, by iterative refinement."""

        def refine(state: Any) -> Any:
            active, count, x, last = state
            step = self.constraints.correction(x, self.d)
            x = tree.where(active, tree.add(x, step), x)
            size = self.space.norm(step)
            again = (size > epsilon(x) * self.space.norm(x)) & (2 * size < last)
            return active & again & (count < _MOST_PASSES), count + 1, x, size

        state = jnp.bool_(True), jnp.int32(0), x, jnp.full((), jnp.inf, scalar_dtype(x))
        return while_loop(lambda state: any_lane(state[0]), refine, state)[2]


@record
class _ProjectedSolver(CgSolver):
    """Solves [[A, C^H], [C, 0]] (x, multipliers) = (b, d)."""

    A: Staged
    constraints: Constraints

    def unknowns(self, b: Vector) -> Vector:
        return b[0]

    def __call__(
        self, A: Product, b: Vector, adjoint: Product | None, packing: Packing
    ) -> tuple[Vector, LinearInfo]:
        """`A` and `adjoint` are the whole block matrix, and `b` is the pair (b, d)."""
        (b, d), whole = b, adjoint
        if whole is not None:
            adjoint = lambda x: whole((x, tree.zeros_like(d)))[0]  # noqa: E731
        system = _ConstrainedSystem.of(
            self.system(self.A, b, adjoint, packing), self.constraints.packed(packing), d
        )
        x, info, _ = self.solve(system, packing)
        multipliers = system.split(tree.subtract(system.b, (system.adjoint or system.A)(x)))[1]

        # Test the point nearest to zero too, since a large x would hide a contradiction.
        eps = epsilon(b)
        tolerance = jnp.clip(self.rtol, 4 * rank_tolerance(eps), eps**0.5)
        met = system.meets(system.nearest, tolerance) & system.meets(x, tolerance + system.eps)
        status = first_status(
            (is_status(info.status, Status.NONFINITE), Status.NONFINITE),
            (~self.constraints.definite, Status.BAD_PRECONDITIONER),
            (~met, Status.INFEASIBLE),
            otherwise=info.status,
        )
        return (packing.unpack(x), multipliers), dataclasses.replace(info, status=status)


def _minimize_in_span(
    A: Any, b: Vector, P: Any, x0: Vector, keywords: Keywords
) -> tuple[Array, LinearInfo]:
    """Minimises over x0 + range(P), by CG on P^H A P.

    CG with the singular preconditioner P P^H has the same iterates, but its residual cannot reach
    zero, and so could not be checked.
    """
    if not is_matrix(P) or A is None:
        raise TypeError(
            f"span must be a matrix and A an operator, got {type(P).__name__} and "
            f"{type(A).__name__}."
        )
    if getattr(b, "ndim", None) != 1 or len(P.shape) != 2 or P.shape[0] != len(b):
        raise ValueError(
            f"span must have shape (n, k) for b of shape (n,); got {P.shape} and "
            f"{jax.tree.map(jnp.shape, b)}."
        )
    x0 = jnp.zeros_like(b) if x0 is None else checks.as_vector(x0, "x0")
    checks.check_like(x0, "x0", b, "b")
    if is_complex([P] if is_dense(P) else entries(P)[2]):
        b = cast(b, complex_dtype(b.dtype))
    operands = stage_operands({"A": A}, b, x0)
    product, b = operands.products["A"], operands.b
    x0 = conform(x0, b)

    restrict = as_constraint_map(_adjoint_matrix(P), b, Space.over(keywords.axis_name))
    rhs = restrict(b - product(broadcasts.materialize(x0)))
    expand = adjoint_of(restrict, b, rhs)
    whole = dataclasses.replace(keywords, axis_name=None)  # Every shard has all the coefficients.
    setup = set_up(lambda y: restrict(product(expand(y))), rhs, None, whole)
    y, info = implicit_solve(setup.A, setup.operands.b, *setup.solvers(CgSolver))
    if info.history is not None and info.history.x is not None:
        unused = jnp.isnan(info.history.x).any(axis=1)  # `checkify` would flag a product with NaN.
        rows = jnp.where(unused[:, None], 0, info.history.x)
        iterates = tree.nan_where(unused, jax.vmap(lambda y: x0 + expand(y))(rows))
        info = dataclasses.replace(info, history=dataclasses.replace(info.history, x=iterates))
    return operands.narrow(x0 + expand(y)), info


def _adjoint_matrix(P: Any) -> Any:
    if is_dense(P):
        return checks.as_inexact(P, "span").conj().T
    rows, columns, values = entries(P)
    with jax.ensure_compile_time_eval():
        indices = jnp.stack([columns, rows], axis=1)
    return BCOO((checks.as_inexact(values, "span").conj(), indices), shape=P.shape[::-1])


def _matched(
    constrain: Callable[[Vector], Array], b: Vector, d: Any, space: Space
) -> tuple[Vector, Array]:
    """Casts `b` and `d` to matching types, so that C maps vectors like b to vectors like d."""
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
    """An M that gives the same preconditioner as G, or zero if G is not definite."""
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
    indefinite = jnp.any(jnp.stack([jnp.any(x.real <= 0) for x in jax.tree.leaves(G)]))
    inverse = jax.tree.map(lambda x: jnp.where(indefinite, 0, 1 / x.real), G)
    return lambda v: tree.multiply(inverse, v)
