"""The method of conjugate directions, and Gram-Schmidt in the inner product of A to make them.

For each given direction d in turn it computes

    alpha = d.r / d.Ad,    x += alpha d,    r -= alpha A d.

If d_i.A d_j = 0 for all i != j, the result minimises x.Ax/2 - b.x over x0 + span(D).

Hestenes and Stiefel, "Methods of Conjugate Gradients for Solving Linear Systems", 1952.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import public_solver
from jaxcg._jax.staging import Staged
from jaxcg._xla import broadcasts, lapack
from jaxcg.core import scaling, stacks, tree
from jaxcg.core.dtypes import cast, epsilon, round_to, scalar_dtype
from jaxcg.core.info import History, LinearInfo
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.core.status import Status, first_status, is_status
from jaxcg.frontend import checks
from jaxcg.frontend.reporting import Reporting
from jaxcg.linear.driver.arguments import DEFAULT_RTOL
from jaxcg.linear.memory import as_stack, has_phase, slots
from jaxcg.operators.products import Operands, conform, stage_operands


def conjugate_basis(A: Any, vectors: Vector, *, axis_name: Hashable | None = None) -> Vector:
    """Gram-Schmidt in the inner product of A, done twice so that it is stable.

    Row k of the result lies in the span of the first k + 1 vectors, has d.Ad = 1, and is
    conjugate to the other rows. A vector that depends on those before it is reported by a
    row of zeros; one that is not finite, or has negative curvature, by a row of NaN.

    Args:
        A: A Hermitian positive definite operator, in any form that `cg` takes.
        vectors: One vector for each index of the leading axis.
        axis_name: The `shard_map` axis, or axes, over which vectors are split.

    >>> import jax.numpy as jnp, jaxcg
    >>> vectors = jnp.array([[1.0, 0.0], [3.0, 0.0], [1.0, 1.0]])
    >>> jaxcg.conjugate_basis(4 * jnp.eye(2), vectors).tolist()
    [[0.5, 0.0], [0.0, 0.0], [0.0, 0.5]]
    """
    vectors, space = as_stack(vectors, "vectors"), Space.over(axis_name)
    operands = _stage(A, stacks.row(vectors, 0), None, "a row of vectors")
    inputs = operands.products["A"], operands.b, vectors
    return operands.narrow(_run(_gram_schmidt, inputs, space))


def _gram_schmidt(product: Staged, like: Vector, vectors: Vector, space: Space) -> Vector:
    phase, small = has_phase(like), epsilon(like) ** 0.75

    def norm(v: Vector) -> Array:
        return space.norm(lax.stop_gradient(v))

    def extend(found: Any, inputs: Any) -> tuple[Any, Array]:
        (D, AD), (index, v) = found, inputs
        v = _scaled_to_one(conform(v, like), space)
        size = norm(v)
        for _ in range(2):
            part = stacks.combine(space.project(AD, v, phase), D)
            v, size = tree.subtract(v, part), size + norm(part)
        dependent = norm(v) <= small * size
        v = _scaled_to_one(v, space)
        Av = product(v)
        curvature = space.inner(v, Av)
        usable = ~dependent & (curvature > 0) & jnp.isfinite(curvature)
        pair = tree.scale(lax.rsqrt(jnp.where(usable, curvature, 1)), (v, Av))
        invalid = ~jnp.isfinite(curvature) | (~dependent & (curvature < 0))
        return stacks.set_row(found, index, pair, usable), invalid

    count = slots(vectors)
    empty = stacks.stack_like((like, like), count)
    (D, _), invalid = lax.scan(extend, empty, (lax.iota(np.int32, count), vectors))
    return tree.nan_where(invalid, D)


@public_solver
def conjugate_directions(
    A: Any,
    b: Vector,
    D: Vector,
    x0: Vector = None,
    *,
    rtol: ArrayLike = DEFAULT_RTOL,
    atol: ArrayLike = 0.0,
    history: bool | str = False,
    on_failure: str = "report",
    axis_name: Hashable | None = None,
) -> tuple[Vector, LinearInfo]:
    """Minimises x.Ax/2 - b.x exactly along each direction in turn.

    For conjugate directions the result is the minimiser over x0 + span(D), and has that
    minimiser's derivatives. For other directions the steps are differentiated.
    The status is `MAX_ITERATIONS` if the directions run out with the residual above the tolerance,
    which for b = 0 is relative to the first residual. Other arguments are as for `cg`.

    Args:
        D: One direction for each index of the leading axis. Zero rows are skipped.
        history: Whether to keep the iterates, residual norms and step lengths.

    >>> import jax.numpy as jnp, jaxcg
    >>> A, b = jnp.diag(jnp.array([4.0, 1.0])), jnp.ones(2)
    >>> x, info = jaxcg.conjugate_directions(A, b, jnp.eye(2), history=True)
    >>> info.history.x.tolist()
    [[0.0, 0.0], [0.25, 0.0], [0.25, 1.0]]
    """
    b, D, space = checks.as_vector(b, "b"), as_stack(D, "D"), Space.over(axis_name)
    checks.check_like(stacks.row(D, 0), "a row of D", b, "b")
    x0 = tree.zeros_like(b) if x0 is None else checks.as_vector(x0, "x0")
    checks.check_like(x0, "x0", b, "b")
    count, dtype = slots(D), scalar_dtype(b)
    rtol, atol = checks.as_tolerance(rtol, "rtol", dtype), checks.as_tolerance(atol, "atol", dtype)
    reporting = Reporting.of("jaxcg.conjugate_directions", history, None, on_failure, count, count)
    with jax.numpy_dtype_promotion("standard"):
        operands = _stage(A, b, tree.add(x0, stacks.row(D, 0)), "b")  # Either may make x complex.
    inputs = operands.products["A"], operands.b, x0, D, rtol, atol
    x, info = _run(_take_steps, inputs, space, operands.dtypes, reporting)
    x = operands.narrow(x)
    return (x, info) if on_failure == "nan" else reporting.enforce(info.status, x, info)


def _take_steps(
    product: Staged,
    b: Vector,
    x0: Vector,
    D: Vector,
    rtol: Array,
    atol: Array,
    space: Space,
    dtypes: tuple[np.dtype, ...],
    reporting: Reporting,
) -> tuple[Vector, LinearInfo]:
    count, x0, given = slots(D), conform(x0, b), jax.vmap(lambda d: conform(d, b))(D)
    D = jax.vmap(lambda d: _scaled_to_one(d, space))(given)
    AD, r0 = jax.vmap(product)(D), tree.subtract(b, product(broadcasts.materialize(x0)))
    sizes = jax.vmap(space.norm)(lax.stop_gradient(D))
    phase = has_phase(b)
    lengths, steps = _step_lengths(space.gram(D, AD, phase), space.project(D, r0, phase), sizes)
    x = round_to(tree.add(x0, stacks.combine(lengths, D)), dtypes)

    norm, first, reference = (
        space.norm(lax.stop_gradient(v)) for v in (tree.subtract(b, product(x)), r0, b)
    )
    goal = jnp.maximum(rtol * jnp.where(reference == 0, first, reference), atol)
    status = first_status(
        (~jnp.isfinite(norm) | jnp.isnan(goal), Status.NONFINITE),
        (norm <= goal, Status.CONVERGED),
        (steps < count, Status.NONPOSITIVE_CURVATURE),
        otherwise=Status.MAX_ITERATIONS,
    )
    records = None
    if reporting.rows:
        start, changes = lax.stop_gradient(((x0, r0), (D, tree.scale(-1, AD))))
        lengths = lax.stop_gradient(lengths)
        iterates, residuals = jax.tree.map(
            _running_sums, start, stacks.scale_rows(lengths, changes)
        )
        given_sizes = jax.vmap(space.norm)(lax.stop_gradient(given))
        alpha = lengths.real * sizes / jnp.where(sizes == 0, 1, given_sizes)
        records = History(
            residual_norm=jax.vmap(space.norm)(residuals).at[steps].set(norm),
            alpha=jnp.concatenate(
                [jnp.full(1, jnp.nan, alpha.dtype), jnp.where(sizes == 0, 0, alpha)]
            ),
            x=iterates,
        )
        records = tree.nan_where(lax.iota(np.int32, count + 1) > steps, records)
    as_nan = is_status(status, Status.NONFINITE) | ((status != 0) & (reporting.on_failure == "nan"))
    x = tree.scale(jnp.where(as_nan, jnp.nan, 1), x)  # Multiplying makes derivatives NaN too.
    return x, LinearInfo(status, steps, norm, records)


def _step_lengths(gram: Array, slopes: Array, sizes: Array) -> tuple[Array, Array]:
    """The lengths, and how many steps come before the first one without curvature.

    Each step sees the residual that earlier steps left, so this solves with the lower triangle.
    """
    curvatures = jnp.diagonal(gram).real
    reached = jnp.cumsum((curvatures <= 0) & (sizes != 0)) == 0
    taken = reached & (sizes != 0)
    root = jnp.where(taken, lax.rsqrt(jnp.where(taken, curvatures, 1)), 0)
    root = cast(root, gram.dtype)
    gram = root[:, None] * gram * root[None, :]
    # `coupling` is zero. For conjugate directions it adds the derivative of the upper triangle,
    # which turns the derivative of the steps into that of the minimiser.
    upper = jnp.triu(gram, 1)
    conjugate = abs(upper).max() <= epsilon(gram) ** 0.5
    coupling = jnp.where(conjugate, upper - lax.stop_gradient(upper), 0)
    matrix = jnp.tril(gram, -1) + jnp.eye(len(gram), dtype=gram.dtype) + coupling
    lengths = root * lapack.solve(matrix, (root * slopes)[:, None])[:, 0]
    return lengths, jnp.sum(reached, dtype=np.int32)


def _running_sums(start: Array, changes: Array) -> Array:
    padded = jnp.pad(changes, [(1, 0)] + [(0, 0)] * start.ndim)
    return start[None] + jnp.cumsum(padded, axis=0)


def _scaled_to_one(v: Vector, space: Space) -> Vector:
    return scaling.shift(v, -scaling.exponent(space.max_abs(lax.stop_gradient(v))))


def _run(function: Callable[..., Any], inputs: tuple[Any, ...], *settings: Hashable) -> Any:
    # Eager calls share one compilation. A cache keyed on `Staged` must not be differentiated.
    if checks.is_traced(inputs):
        return function(*inputs, *settings)
    return _compiled(function, inputs, settings)


@functools.partial(jax.jit, static_argnums=(0, 2))
def _compiled(function: Callable[..., Any], inputs: Any, settings: Any) -> Any:
    return function(*inputs, *settings)


def _stage(A: Any, like: Vector, other: Vector, name: str) -> Operands:
    if A is None:
        raise TypeError("A must be a function or a matrix, got None.")
    return stage_operands({"A": A}, like, other, b_name=name)
