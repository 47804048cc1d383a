"""`jaxcg.block_cg`."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec
from jax.tree_util import keystr
from jax.typing import ArrayLike

from jaxcg.core import checks
from jaxcg.core.eager import public_solver
from jaxcg.core.host import Callback
from jaxcg.core.info import LinearInfo
from jaxcg.core.lanes import Lane, together
from jaxcg.core.records import Vector, record
from jaxcg.linear.block.basis import BlockSpace
from jaxcg.linear.block.recurrence import BlockConjugateGradients
from jaxcg.linear.engine.cycle import Method
from jaxcg.linear.engine.hooks import Extension
from jaxcg.linear.engine.solver import Solver
from jaxcg.linear.engine.system import System
from jaxcg.linear.keywords import DEFAULT_RTOL, Keywords, set_up
from jaxcg.operators.products import Product, is_matrix


@record
class _BlockSolver(Solver):
    has_coefficients: ClassVar[bool] = False

    lane: Lane

    def method(self, system: System, M: Product | None, extensions: Sequence[Extension]) -> Method:
        plain = super().method(system, M, extensions)
        if self.lane.count < 2:
            return plain
        space = BlockSpace(system.space, self.lane, self.options.complex_linear)
        return BlockConjugateGradients(plain, system.A, M, space)


@public_solver
def block_cg(
    A: Any,
    B: Vector,
    X0: Vector = None,
    *,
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
    """Solves A X = B for a Hermitian positive definite A, all columns in one Krylov space.

    Each column searches along the directions of all, so it needs fewer iterations than in
    `vmap(cg)`. With k columns of n entries, an iteration costs one batch of k products and
    O(n k^2) more. Columns may be dependent, zero or of any size, and more than n. Derivative
    solves are block solves too. Other arguments are as for `cg`.

    Args:
        A: As for `cg`: it acts on one column, as does `M`. A function must support `vmap`.
        B: A pytree of arrays, whose last axis counts the columns.
        X0: A start like `B`; zero by default.
        rtol: The tolerance of each column, relative to its own norm. Like `atol`, it is one
            number, or an array with one for each column.

    Returns:
        X, like `B`, and a `LinearInfo` whose arrays have a leading axis for the columns.

    >>> import jax.numpy as jnp, jaxcg
    >>> X, info = jaxcg.block_cg(jnp.array([[4.0, 1.0], [1.0, 3.0]]), jnp.eye(2))
    >>> jnp.round(11 * X).tolist(), info.iterations.tolist()
    ([[3.0, -1.0], [-1.0, 4.0]], [1, 1])
    """
    B = checks.as_vector(B, "B")
    count = _count_columns(B)
    for name, operator in (("A", A), ("M", M)):
        _check_matrix(operator, name, B)
    if X0 is not None:
        X0 = checks.as_vector(X0, "X0")
        checks.check_like(X0, "X0", B, "B")
    given = {"rtol": rtol, "atol": atol}
    each = {name: _per_column(x, name, count) for name, x in given.items() if np.ndim(x)}

    def solve(lane: Lane, b: Vector, x0: Vector, own: Any) -> tuple[Vector, LinearInfo]:
        keywords = Keywords(
            name="jaxcg.block_cg",
            **(given | own),
            maxiter=maxiter,
            M=M,
            history=history,
            callback=callback,
            adjoint=adjoint,
            on_failure=on_failure,
            axis_name=axis_name,
        )
        return set_up(A, b, x0, keywords, "a column of B").solve_by(_BlockSolver, lane=lane)

    X, info = together(solve, count, *jax.tree.map(_as_rows, (B, X0)), each)
    return jax.tree.map(_as_columns, X, B), info


def _count_columns(B: Vector) -> int:
    leaves = jax.tree.leaves_with_path(B)
    for path, x in leaves:
        if not x.ndim or x.shape[-1] != leaves[0][1].shape[-1]:
            raise ValueError(
                "The last axis of each leaf of B counts the columns, and must have one length; "
                f"B{keystr(path)} has shape {x.shape}."
            )
    return leaves[0][1].shape[-1]


def _check_matrix(operator: Any, name: str, B: Vector) -> None:
    if not is_matrix(operator) or len(shape := tuple(operator.shape)) != 2 or shape[0] != shape[1]:
        return
    if getattr(B, "shape", ())[:-1] != shape[:1]:
        raise ValueError(
            f"{name} has shape {shape}, so B must be an array of shape ({shape[0]}, k); "
            f"got {jax.tree.map(jnp.shape, B)}. For one right-hand side, use cg."
        )


def _per_column(tolerance: Any, name: str, count: int) -> Array:
    if np.shape(tolerance) != (count,):
        raise ValueError(
            f"{name} must be a scalar, or have shape ({count},) with one entry for each column; "
            f"got shape {np.shape(tolerance)}."
        )
    if not checks.is_traced(tolerance):
        for entry in np.asarray(tolerance):
            checks.as_scalar(entry, name)
    return jnp.asarray(tolerance)


def _as_rows(x: Array) -> Array:
    """Each column is combined with all the others, so no mesh axis may split them."""
    return jnp.moveaxis(_with_last_axis_on(None, x), -1, 0)


def _as_columns(rows: Array, like: Array) -> Array:
    return _with_last_axis_on(jax.typeof(like).sharding.spec[-1], jnp.moveaxis(rows, 0, -1))


def _with_last_axis_on(mesh_axis: Any, x: Array) -> Array:
    layout = jax.typeof(x).sharding
    if layout.spec[-1] == mesh_axis:
        return x
    mesh = layout.mesh if checks.is_traced(x) else x.sharding.mesh  # type: ignore[attr-defined]
    spec = PartitionSpec(*layout.spec[:-1], mesh_axis)
    return jax.sharding.reshard(x, jax.NamedSharding(mesh, spec))
