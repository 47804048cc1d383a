"""The adjoint of a linear function, also where JAX has no rule for it.

It is found by the first of these that works:

1. `jax.linear_transpose`, which knows most operations.
2. Reverse mode, which also takes a `custom_vjp`, as around a callback or a `while_loop`.
3. One product with each unit vector.

`adjoint_of` chooses while tracing, and suits a function that JAX has derived, such as a Jacobian.
For the user's own operator, the second way is only a guess, because its derivative rule need not
be true. So `checked_adjoint` tests it on the device, with random vectors.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcg._jax.jaxprs import MISSING_RULE, can_run, collectives, named_axes
from jaxcg._jax.loops import cond_any_lane
from jaxcg._jax.staging import Staged, stage
from jaxcg.core import stacks, tree
from jaxcg.core.dtypes import cast, epsilon, is_complex
from jaxcg.core.records import Vector
from jaxcg.core.sharding import in_shard_map, is_tracked, mean_over
from jaxcg.core.space import Space
from jaxcg.operators.probes import entry_numbers, noise_like
from jaxcg.operators.products import Product, conform

_AdjointProduct = Callable[[Product, Vector], Vector]  # Maps a square A and v to A^H v.

_MOST_ENTRIES = 2**26  # The limit for a Jacobian that is formed as a matrix.
_BATCH = 32  # The number of its columns that are computed together.
_MOST_UNKNOWNS = 512  # Up to this size, one product of A for each entry of A^H v is still quick.


def adjoint_of(linear: Product, like: Vector, image: Vector) -> Product:
    """The adjoint of `linear`, which maps vectors like `like` to vectors like `image`."""
    return conjugated(transposed(linear, like, image))


def conjugated(linear: Product) -> Product:
    """Turns a transpose into an adjoint, and back."""
    return lambda u: tree.conj(linear(tree.conj(u)))


def transposed(linear: Product, like: Vector, image: Vector) -> Product:
    """As `adjoint_of`, without the conjugation."""
    for transpose in (transposed_by_rule, _transposed_by_reverse_mode):
        if can_run(candidate := transpose(linear, like), image):
            return candidate
    return transposed_by_rule(from_columns(columns_of(linear, like, image)), like)


def transposed_by_rule(linear: Product, like: Vector) -> Product:
    """JAX's own transpose, which fails when it is called if a rule is missing."""
    return lambda u: jax.linear_transpose(linear, like)(u)[0]


def _transposed_by_reverse_mode(linear: Product, like: Vector) -> Product:
    def near_zero(x: Array) -> Array:
        # A rule that clips by a norm is linear only near zero, and has no derivative at zero.
        return jnp.full_like(x, float(jnp.finfo(x.dtype).eps) ** 2)

    return lambda u: jax.vjp(linear, jax.tree.map(near_zero, like))[1](u)[0]


def columns_of(linear: Product, like: Vector, image: Vector) -> Vector:
    """The matrix of a linear function, as a stack with one column for each real coordinate."""

    def column(index: Array) -> Vector:
        parts = unravel(jax.nn.one_hot(index, flat.size, dtype=flat.dtype))
        unit = jax.tree.map(lambda x, p: lax.complex(*p) if is_complex(x) else p, like, parts)
        return linear(conform(unit, like))

    flat, unravel = _coordinates(like)
    entries = flat.size * sum(y.size for y in jax.tree.leaves(image))
    if isinstance(entries, int) and entries > _MOST_ENTRIES:
        raise TypeError(
            "The function has only one mode of differentiation, as with a while_loop or a "
            f"callback, so its Jacobian must be formed, and {entries} entries are too many. "
            "Use lax.scan for the loop, or fewer outputs at a time."
        )
    indices = jnp.arange(flat.size)

    def in_batches(indices: Array) -> Vector:
        # The columns of a batch share the work that does not depend on them.
        return lax.map(column, indices, batch_size=_BATCH)

    few = isinstance(entries, int) and entries <= _MOST_ENTRIES // 64
    return in_batches(indices) if few and can_run(in_batches, indices) else lax.map(column, indices)


def from_columns(columns: Vector) -> Product:
    """The linear function whose matrix `columns_of` returned."""
    return lambda v: stacks.combine(_coordinates(v)[0], columns)


def _coordinates(v: Vector) -> tuple[Array, Callable[[Array], Any]]:
    return ravel_pytree(jax.tree.map(lambda x: (x.real, x.imag) if is_complex(x) else x, v))


class Adjoint(NamedTuple):
    product: Staged  # Maps A's constants and v to A^H v.
    is_guess: bool  # If so, the result of a solve with it must be checked against A itself.


def checked_adjoint(
    A: Staged, like: Vector, space: Space, rtol: Array, joined: tuple[Hashable, ...] = ()
) -> Adjoint:
    """The adjoint of a user's square A, for solves to `rtol`. `joined` is from `summed_axes`."""

    def staged(adjoint: _AdjointProduct) -> Staged:
        return _stage_with_constants(adjoint, A, like, joined)

    with contextlib.suppress(*MISSING_RULE):
        return Adjoint(staged(_by_rule), is_guess=False)
    guess, size = _guess(A, like, space, joined), space.size(like)
    if space.axes or in_shard_map() or not isinstance(size, int) or size > _MOST_UNKNOWNS:
        return Adjoint(staged(guess), is_guess=True)
    fixed, guessed = lax.stop_gradient((A, staged(guess)))
    B, probe = functools.partial(guessed, fixed.constants), noise_like(like, (), 2)
    wrong = ~is_adjoint_at(fixed, B, probe, space, lax.stop_gradient(rtol), epsilon(like))

    def corrected(A: Product, v: Vector) -> Vector:
        return cond_any_lane(wrong, lambda _: _entry_by_entry(A, v), conform(guess(A, v), v))

    return Adjoint(staged(corrected), is_guess=True)


def adjoint_preconditioner(M: Staged, like: Vector, space: Space) -> tuple[Staged, Array | None]:
    """Returns M^H and None, or else a guess at M^H and whether it passed the test."""
    with contextlib.suppress(*MISSING_RULE):
        return stage(lambda v: conform(_by_rule(M, v), v), like), None
    guess = _guess(M, like, space)
    adjoint = stage(lambda v: conform(guess(M, v), v), like)
    fixed, guessed = lax.stop_gradient((M, adjoint))
    return adjoint, are_adjoint(fixed, guessed, like, space, epsilon(like) ** 0.75)


def summed_axes(A: Staged, like: Vector, space: Space) -> tuple[Hashable, ...]:
    """The axes of `pmap` or `vmap` over which A sums products, as in `pmean(A @ v, axis)`.

    Their lanes hold copies of one vector, and no type says so. JAX's transpose gives each lane its
    own term of A^H v, and its own cotangent, so both must be averaged.
    """
    axes = {axis for axis in named_axes(A) - set(space.axes) if not is_tracked(axis)}
    if not axes:
        return ()
    with contextlib.suppress(*MISSING_RULE):  # This drops the collectives that act on data alone.
        A = stage(jax.linearize(A, tree.zeros_like(like))[1], like)
    # Any other collective means that the lanes hold different parts of a vector.
    only_sums = set(collectives(A)) - set(collectives(A, sums=False))
    return tuple(sorted(axes & only_sums, key=str))


def _stage_with_constants(
    adjoint: _AdjointProduct, A: Staged, like: Vector, joined: tuple[Hashable, ...]
) -> Staged:
    """Stages the adjoint as a function of A's constants too, for derivatives in them."""

    def product(constants: tuple[Any, ...], v: Vector) -> Vector:
        return conform(mean_over(joined, adjoint(A.with_constants(constants), v)), v)

    return stage(product, A.constants, like)


def _guess(
    A: Staged, like: Vector, space: Space, joined: tuple[Hashable, ...] = ()
) -> _AdjointProduct:
    """Chooses between reverse mode and A itself, which is right if A is symmetric."""
    try:
        reverse = _stage_with_constants(_by_reverse_mode, A, like, joined)
    except MISSING_RULE:
        return lambda A, v: A(v)
    # Reverse mode can be wrong: through a `stop_gradient`, for one, it gives zero.
    fixed, reverse = lax.stop_gradient((A, reverse))
    u, v = noise_like(like, space.axes, 0), noise_like(like, space.axes, 1)
    Av, Bu = fixed(v), reverse(fixed.constants, u)
    u_Av, v_Bu, v_Au = space.inners((u, Av), (v, Bu), (v, fixed(u)))
    is_better = products_agree(u, Av, v, Bu, space, epsilon(like) ** 0.75)
    is_better |= abs(v_Bu - u_Av) < abs(v_Au - u_Av)
    return lambda A, v: tree.where(is_better, _by_reverse_mode(A, v), A(v))


def _by_rule(A: Product, v: Vector) -> Vector:
    return conjugated(transposed_by_rule(A, v))(v)


def _by_reverse_mode(A: Product, v: Vector) -> Vector:
    return conjugated(_transposed_by_reverse_mode(A, v))(v)


def _entry_by_entry(A: Product, v: Vector) -> Vector:
    """Computes each entry of A^H v as the inner product of v with a column of A.

    Unlike `columns_of` this stores no matrix, for which XLA would set memory aside in every call.
    """
    numbers, size, parts = entry_numbers(v), Space().size(v), 2 if is_complex(v) else 1

    def add_entry(found: Vector, index: Array) -> tuple[Vector, None]:
        def unit_in(x: Array, number: Array) -> Array:
            # A may be linear over the reals only, so imaginary parts have columns of their own.
            real, imaginary = (cast(number + part * size == index, x.dtype) for part in (0, 1))
            return real + 1j * imaginary if is_complex(x) else real

        unit = conform(jax.tree.map(unit_in, v, numbers), v)
        return tree.add_scaled(found, Space().inner(A(unit), v), unit), None

    return lax.scan(add_entry, tree.zeros_like(v), jnp.arange(parts * size, dtype=np.uint32))[0]


def are_adjoint(A: Product, B: Product, like: Vector, space: Space, eps: float) -> Array:
    """Tests u.Av = Bu.v on random vectors, with a wide margin for rounding. False for a NaN."""
    u, v = noise_like(like, space.axes, 0), noise_like(like, space.axes, 1)
    return products_agree(u, A(v), v, B(u), space, eps)


def is_adjoint_at(
    A: Product, B: Product, y: Vector, space: Space, rtol: Array, eps: float
) -> Array:
    """Whether B y is A^H y, to this tolerance or as far as the products are exact. False for a NaN.

    For a random u, u.By - Au.y is about as large as the norm of B y - A^H y. If y came from a solve
    with B, that norm is how far its residual is from the true one.
    """
    y, u, v = space.measure(y).scaled, noise_like(y, space.axes, 0), noise_like(y, space.axes, 1)
    By, Au, Av = B(y), A(u), A(v)
    # A product may hold an inner solve, or a lower precision. Then it is not quite linear.
    defect = tree.subtract(A(tree.add(u, v)), tree.add(Au, Av))
    error = jax.tree.map(lambda d, x, y: (16 * abs(d) + 32 * eps * abs(x)) * abs(y), defect, Au, y)
    allowed = jnp.maximum(4 * rtol, 1e-6) * space.norm(By) + space.norm(error)
    u_By, Au_y, v_By, Av_y = space.inners((u, By), (Au, y), (v, By), (Av, y))
    return (abs(u_By - Au_y) <= allowed) & (abs(v_By - Av_y) <= allowed)


def products_agree(u: Vector, Av: Vector, v: Vector, Bu: Vector, space: Space, eps: float) -> Array:
    """The test of `are_adjoint`, for products that are already computed."""
    Av = space.measure(Av)
    u_Av, v_Bu = space.inners((u, Av.scaled), (v, Bu))
    # For random u, u.Av is of about the size of |A v|.
    return jnp.abs(u_Av - v_Bu / Av.unit) <= max(1e-6, min(256 * eps, 0.03)) * lax.sqrt(Av.square)
