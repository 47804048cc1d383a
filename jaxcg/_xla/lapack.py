"""Factoring a batch of small matrices on a CPU without a deadlock.

jaxlib hands a large batch to its thread pool, and waits for it on a thread of that same pool. If
each core makes such a call at once, as with one CPU device for each core, no thread is left to do
the work. So on a CPU each device factors its share of a batch in pieces too small to be handed to
the pool. From jax 0.12 on that is not needed.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax
from jax.interpreters import ad
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from jaxcg._jax.primitives import Lowering, Primitive, enter_vmap, result_types
from jaxcg._xla import backend
from jaxcg.core.sharding import axes_of, vary

# A bound on n^3 times the matrices in a piece. jaxlib hands on 200,000 operations or more, and
# none of these factorisations counts for as many as 100 n^3.
_PIECE = 2000

Function = Callable[..., tuple[Array, ...]]


def eigh(matrix: Array) -> tuple[Array, Array]:
    """As `jnp.linalg.eigh`."""
    values, vectors = _in_pieces(_eigh, matrix)
    return values, vectors


def svd(matrix: Array) -> tuple[Array, Array]:
    """The singular values, and the right singular vectors as rows."""
    values, rows = _in_pieces(_svd, matrix)
    return values, rows


def cholesky(matrix: Array) -> Array:
    """The lower factor, or NaN if there is none."""
    return _in_pieces(_cholesky, matrix)[0]


def inverse_cholesky(matrix: Array) -> Array:
    """T with T^H T the inverse of a positive definite matrix, or else NaN."""
    return _in_pieces(_inverse_cholesky, matrix)[0]


def cholesky_solve(factor: Array, columns: Array) -> Array:
    return _in_pieces(_cholesky_solve, factor, columns)[0]


def log_abs_determinant(matrix: Array) -> Array:
    return _in_pieces(_log_abs_determinant, matrix)[0]


def solve(matrix: Array, columns: Array, definite: bool = False) -> Array:
    """As `jnp.linalg.solve`. A matrix that should be `definite`, and is not, gives NaN."""
    axes = axes_of((matrix, columns))
    matrix, columns = vary(matrix, axes), vary(columns, axes)
    method, fixed = _solve_definite if definite else _solve, lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        lambda x: jnp.matmul(matrix, x, precision="highest"),
        columns,
        solve=lambda _, b: _in_pieces(method, fixed, b)[0],
        transpose_solve=lambda _, b: _in_pieces(method, fixed.mT, b)[0],
    )


def _eigh(matrix: Array) -> tuple[Array, ...]:
    return tuple(jnp.linalg.eigh(matrix))


def _svd(matrix: Array) -> tuple[Array, ...]:
    return tuple(jnp.linalg.svd(matrix, full_matrices=matrix.shape[0] < matrix.shape[1])[1:])


def _cholesky(matrix: Array) -> tuple[Array, ...]:
    return (lax.linalg.cholesky(matrix),)


def _inverse_cholesky(matrix: Array) -> tuple[Array, ...]:
    factor = lax.linalg.cholesky(matrix)
    identity = jnp.zeros_like(matrix) + jnp.eye(len(matrix), dtype=matrix.dtype)
    return (lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True),)


def _cholesky_solve(factor: Array, columns: Array) -> tuple[Array, ...]:
    return (jax.scipy.linalg.cho_solve((factor, True), columns),)


def _log_abs_determinant(matrix: Array) -> tuple[Array, ...]:
    return (jnp.linalg.slogdet(matrix).logabsdet,)


def _solve(matrix: Array, columns: Array) -> tuple[Array, ...]:
    return (jnp.linalg.solve(matrix, columns),)


def _solve_definite(matrix: Array, columns: Array) -> tuple[Array, ...]:
    return _cholesky_solve(lax.linalg.cholesky(matrix), columns)


def _in_pieces(function: Function, *matrices: Array) -> Sequence[Array]:
    """`function` of single matrices, over any leading axes that they share."""
    if not backend.HAS_OLD_FAULTS:
        return _all_at_once(*matrices, function=function)
    axes = axes_of(matrices)
    return _lapack(*(vary(x, axes) for x in matrices), function=function)


def _all_at_once(*matrices: Array, function: Function) -> tuple[Array, ...]:
    for _ in matrices[0].shape[:-2]:
        function = jax.vmap(function)
    return function(*matrices)


def _piece_by_piece(*stacks: Array, function: Function, piece: int) -> tuple[Array, ...]:
    """For stacks with one leading axis, which `piece` divides."""
    pieces = [x.reshape(-1, piece, *x.shape[1:]) for x in stacks]
    results = lax.map(lambda each: jax.vmap(function)(*each), pieces)
    return tuple(lax.collapse(x, 0, 2) for x in results)


def _lower_on_cpu(lowering: Lowering, *, function: Function) -> Any:
    shapes = [x.shape for x in lowering.types]
    batch, count = shapes[0][:-2], math.prod(shapes[0][:-2])
    known = all(isinstance(n, int) and n for shape in shapes for n in shape)
    piece = max(_PIECE // max(max(shape[-2:]) for shape in shapes) ** 3, 1) if known else 0
    if not known or count <= piece:
        return lowering.emit(_all_at_once, function=function)

    mesh = _mesh_to_share_over(lowering)
    run: Function = functools.partial(_piece_by_piece, function=function, piece=piece)
    if mesh is not None:
        shares = PartitionSpec(mesh.axis_names)
        run = jax.shard_map(run, mesh=mesh, in_specs=shares, out_specs=shares, check_vma=False)
    padding = -count % (piece * (1 if mesh is None else mesh.size))

    def on_batch(*matrices: Array) -> list[Array]:
        stacks = (lax.collapse(x, 0, len(batch)) for x in matrices)
        results = run(*(jnp.pad(x, ((0, padding), (0, 0), (0, 0)), "edge") for x in stacks))
        return [x[:count].reshape(*batch, *x.shape[1:]) for x in results]

    # JAX would refuse to reshape a sharded batch or to loop over it, so the types hide that.
    plain = [jax.core.ShapedArray(x.shape, x.dtype) for x in lowering.types]
    return lowering.emit(on_batch, plain, mesh)


def _mesh_to_share_over(lowering: Lowering) -> AbstractMesh | None:
    """All the devices, unless there is only one or the program is already that of a shard."""
    mesh = lowering.whole_mesh
    if lowering.in_shard_map or mesh.size == 1:
        return None
    return AbstractMesh(mesh.axis_sizes, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def _types(*types: Any, function: Function) -> Any:
    return result_types(jax.make_jaxpr(functools.partial(_all_at_once, function=function))(*types))


@functools.partial(jax.jit, static_argnames="function")
def _compiled(*matrices: Array, function: Function) -> Any:
    return _lapack(*matrices, function=function)


def _evaluate(*matrices: Array, function: Function) -> Any:
    with jax.disable_jit(False):
        return _compiled(*matrices, function=function)


def _batch(axis: Any, matrices: Sequence[Array], dims: Sequence[Any], *, function: Function) -> Any:
    mapped = any(dim is not None for dim in dims)
    if mapped:
        matrices, _ = enter_vmap(axis, matrices, dims, broadcast=len(matrices))
    results = _lapack(*matrices, function=function)
    return results, [0 if mapped else None] * len(results)


def _jvp(matrices: Sequence[Array], tangents: Sequence[Any], *, function: Function) -> Any:
    """JAX's own, all at once. The solvers differentiate only `solve`, which has a better rule."""
    whole = functools.partial(_all_at_once, function=function)
    return jax.jvp(whole, tuple(matrices), tuple(map(ad.instantiate_zeros, tangents)))


_lapack = Primitive(
    "lapack",
    types=_types,
    evaluate=_evaluate,
    lower=lambda lowering, function: lowering.emit(_all_at_once, function=function),
    lower_on_cpu=_lower_on_cpu,
    batch=_batch,
    jvp=_jvp,
)
