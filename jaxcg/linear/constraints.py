"""Linear constraints C x = d, and the factors of the constraint preconditioner.

With M the inverse of G, a solve with [[G, C^H], [C, 0]] reduces to one with the small
matrix S = C M C^H. Its pseudo-inverse is kept as T^H T, so constraints may be redundant.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._jax.staging import Staged, stage
from jaxcg._xla import broadcasts, lapack
from jaxcg._xla.packing import Packing
from jaxcg.core import scaling, stacks, tree
from jaxcg.core.dtypes import cast, complex_dtype, epsilon, is_complex
from jaxcg.core.records import Vector
from jaxcg.core.sharding import vary, varying_axes
from jaxcg.core.space import Space
from jaxcg.frontend import checks
from jaxcg.operators.adjoint import adjoint_of
from jaxcg.operators.probes import Balanced
from jaxcg.operators.products import Product, is_dense, is_matrix, matrix_product

_BATCH_ENTRIES = 2**22  # Of the rows of C that are held as dense vectors at one time.


def rank_tolerance(eps: float) -> float:
    """Rows of unit length count as dependent where a singular value is below this."""
    return eps**0.75


def as_constraint_map(C: Any, like: Vector, space: Space) -> Callable[[Vector], Array]:
    """The function x -> C x. Inside `shard_map` a matrix holds the columns of its own shard."""
    if not is_matrix(C):
        if not callable(C):
            raise TypeError(f"C must be a matrix or a linear function, got {type(C).__name__}.")
        return C
    if getattr(like, "ndim", None) != 1:
        raise ValueError("C is a matrix, so b must be one 1-D array. Pass C as a function.")
    if len(C.shape) != 2 or C.shape[1] != len(like):
        raise ValueError(
            f"C must have shape (m, {len(like)}), one row for each constraint; got {C.shape}."
        )
    if is_dense(C):
        rows = jnp.conj(checks.as_inexact(C, "C"))

        def dense(x: Array) -> Array:
            dtype = complex_dtype(x.dtype) if is_complex(rows) else x.dtype
            return space.project(cast(rows, dtype), cast(x, dtype), keep_phase=True)

        return dense
    product = matrix_product(C, "C")

    def sparse_product(x: Array) -> Array:
        local = product(x)
        if any(jax.typeof(local).sharding.spec):
            local = jax.sharding.reshard(local, jax.typeof(local).sharding.update(spec=jax.P()))
        return lax.psum(local, space.axes) if space.axes else local

    return sparse_product


class Constraints(NamedTuple):
    """C and M, with the factors that project onto C x = d in the metric of G."""

    C: Callable[[Vector], Array]
    adjoint: Callable[[Array], Vector]
    M: Product | None
    row_norms: Array
    row_scales: Array  # The factors that give each row unit length in the metric.
    root: Array  # T, for the scaled rows.
    definite: Array  # False if M has shown that it is not positive definite.

    def packed(self, packing: Packing) -> "Constraints":
        """The same constraints on packed vectors."""
        return self._replace(
            C=lambda x: self.C(packing.unpack(x)),
            adjoint=lambda y: packing.pack(self.adjoint(y)),
            M=packing.product(self.M),
        )

    def metric(self, r: Vector) -> Vector:
        return r if self.M is None else self.M(r)

    def solve(self, values: Array) -> Array:
        """Applies the pseudo-inverse of S."""
        half = _dot(self.root, self.row_scales * values)
        return self.row_scales * _dot(half.conj(), self.root).conj()

    def split(self, r: Vector) -> tuple[Vector, Array]:
        """Splits r into rest + C^H multipliers, such that C M rest = 0, and returns both."""
        multipliers = self.solve(self.C(self.metric(r)))
        return tree.subtract(r, self.adjoint(multipliers)), multipliers

    def precondition(self, r: Vector) -> Vector:
        return self.metric(self.split(r)[0])

    def correction(self, x: Vector, d: Array) -> Vector:
        """The shortest step from x to the constraints."""
        gap = d - self.C(x)
        power = scaling.exponent(jnp.max(abs(self.row_scales * gap), initial=0))
        return scaling.shift(
            self.metric(self.adjoint(self.solve(scaling.shift(gap, -power)))), power
        )


def factor_constraints(
    C: Callable[[Vector], Array], M: Staged | None, x: Vector, d: Array, space: Space
) -> Constraints:
    """Factors S, for vectors like `x` and `d`. The result carries no derivative."""
    products = stage(C, x), stage(adjoint_of(C, x, d), d), M
    return _factor(*lax.stop_gradient((*products, x, d)), space)


@functools.partial(jax.jit, static_argnames="space")
def _factor(
    C: Staged, adjoint: Staged, M: Staged | None, x: Vector, d: Array, space: Space
) -> Constraints:
    ones = broadcasts.materialize(jax.tree.map(jnp.ones_like, x))
    metric = None if M is None else Balanced.on(M, ones, space)
    size = space.inner(ones, ones if metric is None else metric(ones))
    identity = vary(jnp.eye(len(d), dtype=d.dtype), varying_axes(d))
    unit = Constraints(C, adjoint, metric, d.real, d, identity, ~(size <= 0))
    if not len(d):
        return unit
    entries = space.size(x)
    batch = max(_BATCH_ENTRIES // entries, 1) if isinstance(entries, int) else 1

    def each_row(function: Callable[[Array], Any], rows: Array) -> Any:
        if batch >= len(rows):
            return jax.vmap(function)(rows)
        return lax.map(function, rows, batch_size=batch)

    def column(selector: Array) -> tuple[Array, Array]:
        row = space.measure(adjoint(selector))
        length = jnp.sqrt(jnp.where(row.square == 0, 1, row.square))
        return C(unit.metric(tree.scale(1 / length, row.scaled))), row.norm

    # Rows are normalised before they are multiplied, so that their sizes do not matter.
    columns, norms = each_row(column, identity)
    inverse_norms = jnp.where(norms == 0, 0, 1 / norms)
    S = stacks.scale_rows(inverse_norms, columns.T)
    diagonal = jnp.diagonal(S).real
    balance = jnp.where(diagonal <= 0, 0, lax.rsqrt(diagonal))
    S = stacks.scale_rows(balance, stacks.scale_rows(balance, S).T).T
    scales = cast(balance * inverse_norms, d.dtype)

    def times_S(y: Array) -> Array:
        return scales * C(unit.metric(adjoint(scales * y)))

    root, semidefinite = _inverse_root(S, lambda Y: each_row(times_S, Y.T).T)
    definite = unit.definite & semidefinite & ~jnp.any((diagonal <= 0) & (norms > 0))
    return Constraints(C, adjoint, metric, norms, scales, root, definite)


def _inverse_root(S: Array, times_S: Callable[[Array], Array]) -> tuple[Array, Array]:
    """T with T^H T = S^+, for S with a unit diagonal, and whether S is semidefinite."""
    eps = epsilon(S)
    by_cholesky = lapack.inverse_cholesky(S)
    sizes = jnp.where(
        jnp.isfinite(by_cholesky), abs(by_cholesky), jnp.inf
    )  # `checkify` would flag a NaN.
    bound = jnp.minimum(jnp.sum(sizes**2), sizes.sum(0).max() * sizes.sum(1).max())

    def by_svd() -> tuple[Array, Array]:
        # Forming S squared the condition of C. Products with C itself, in a basis that
        # nearly whitens S, recover the lost digits, and give F with F^H F = S.
        values, V = lapack.eigh(S)
        top = jnp.maximum(values[-1], 1)
        roots = jnp.sqrt(jnp.maximum(values, 10 * eps * top))
        basis = stacks.scale_rows(1 / roots, V.T).T
        rest, W = lapack.eigh(_dot(basis.conj().T, times_S(basis)))
        outer = stacks.scale_rows(jnp.sqrt(jnp.maximum(rest, 0)), W.conj().T)
        F = _dot(outer, stacks.scale_rows(roots, V.conj().T))
        singular, right = lapack.svd(jnp.where(jnp.isfinite(F), F, 0))
        weights = jnp.where(singular > rank_tolerance(eps) * singular[0], 1 / singular, 0)
        return stacks.scale_rows(weights, right), ~(values[0] < -(eps**0.5) * top)

    accurate = bound < eps**-0.5
    return lax.cond(accurate, lambda: (by_cholesky, accurate), by_svd)


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
