"""The adjoint of the user's operator or preconditioner, for reverse mode.

JAX transposes most functions by rule. For a callback or a `while_loop` it has none, and what a
`custom_vjp` claims need not be true. Their adjoints are guesses, which are tested on the device.

Testing an operator's symmetry or its adjoint, by products with vectors without structure.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._jax.jaxprs import operations
from jaxcg._jax.loops import cond_any_lane
from jaxcg._jax.staging import Staged, stage
from jaxcg._jax.transposition import MISSING_RULE
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, epsilon, is_complex
from jaxcg.core.records import Vector
from jaxcg.core.sharding import in_shard_map, is_tracked
from jaxcg.core.space import Space
from jaxcg.operators.probes import entry_numbers, noise_like
from jaxcg.operators.products import Product, conform

_Means = Callable[[Product, Vector], Vector]  # From A and v to A^H v.

# Up to this size, one product of A for each entry of A^H v is still quick.
_MOST_ENTRIES = 512


class Adjoint(NamedTuple):
    product: Staged  # From A's constants and v to A^H v.
    is_guess: bool  # A solve with it must be checked against A itself.


def stage_adjoint(
    A: Staged, like: Vector, space: Space, rtol: Array, joined: tuple[Hashable, ...] = ()
) -> Adjoint:
    """The adjoint of A, for solves to this tolerance. `joined` is from `joined_axes`."""

    def staged(means: _Means) -> Staged:
        return _staged(lambda A, v: mean_over(joined, means(A, v)), A, like)

    with contextlib.suppress(*MISSING_RULE):
        return Adjoint(staged(_transposed), is_guess=False)
    guess, size = _guess(A, like, space, joined), space.size(like)
    if space.axes or in_shard_map() or not isinstance(size, int) or size > _MOST_ENTRIES:
        return Adjoint(staged(guess), is_guess=True)
    fixed, guessed = lax.stop_gradient((A, staged(guess)))
    B, probe = functools.partial(guessed, fixed.constants), noise_like(like, (), 2)
    wrong = ~is_adjoint_at(fixed, B, probe, space, lax.stop_gradient(rtol), epsilon(like))

    def checked(A: Product, v: Vector) -> Vector:
        return cond_any_lane(wrong, lambda _: _entry_by_entry(A, v), conform(guess(A, v), v))

    return Adjoint(staged(checked), is_guess=True)


def adjoint_preconditioner(M: Staged, like: Vector, space: Space) -> tuple[Staged, Array | None]:
    """M^H or a guess at it, and for a guess whether it has passed the test."""
    with contextlib.suppress(*MISSING_RULE):
        return stage(lambda v: conform(_transposed(M, v), v), like), None
    guess = _guess(M, like, space)
    adjoint = stage(lambda v: conform(guess(M, v), v), like)
    fixed, guessed = lax.stop_gradient((M, adjoint))
    return adjoint, are_adjoint(fixed, guessed, like, space, epsilon(like) ** 0.75)


def joined_axes(A: Staged, like: Vector, space: Space) -> tuple[Hashable, ...]:
    """The axes of `pmap` or `vmap` over which A sums products, as in `pmean(A @ v, axis)`.

    Their lanes hold copies of one vector, and no type says so. JAX's transpose gives each lane its
    own term of A^H v, and its own cotangent, so both must be averaged.
    """
    named = _named_axes(A.program.value) - set(space.axes)
    if not (axes := {axis for axis in named if not is_tracked(axis)}):
        return ()
    program = A.program.value
    with contextlib.suppress(*MISSING_RULE):  # Without the collectives that act on data alone.
        program = jax.make_jaxpr(jax.linearize(A, tree.zeros_like(like))[1])(like)
    for op in operations(program):
        if op.primitive.name not in ("psum", "axis_index"):
            axes -= _named_axes(op)  # The lanes exchange parts of a vector.
    sums = (_named_axes(op) for op in operations(program) if op.primitive.name == "psum")
    return tuple(sorted(axes & set().union(*sums), key=str))


def mean_over(axes: tuple[Hashable, ...], v: Vector) -> Vector:
    return lax.pmean(v, axes) if axes else v


def _named_axes(holder: Any) -> set[Hashable]:
    return {effect.name for effect in holder.effects if hasattr(effect, "name")}


def _staged(means: _Means, A: Staged, like: Vector) -> Staged:
    def product(constants: tuple[Any, ...], v: Vector) -> Vector:
        return conform(means(dataclasses.replace(A, constants=constants), v), v)

    return stage(product, A.constants, like)


def _guess(A: Staged, like: Vector, space: Space, joined: tuple[Hashable, ...] = ()) -> _Means:
    """Reverse mode, or A itself if that is nearer to the truth."""
    try:
        pulled_back = _staged(lambda A, v: mean_over(joined, _pulled_back(A, v)), A, like)
    except MISSING_RULE:
        return lambda A, v: A(v)
    # Derivative rules need not be true in v: a `stop_gradient` gives zero.
    fixed, pulled_back = lax.stop_gradient((A, pulled_back))
    u, v = noise_like(like, space.axes, 0), noise_like(like, space.axes, 1)
    Av, Bu = fixed(v), pulled_back(fixed.constants, u)
    u_Av, v_Bu, v_Au = space.inners((u, Av), (v, Bu), (v, fixed(u)))
    true = products_agree(u, Av, v, Bu, space, epsilon(like) ** 0.75)
    true |= abs(v_Bu - u_Av) < abs(v_Au - u_Av)
    return lambda A, v: tree.where(true, _pulled_back(A, v), A(v))


def _transposed(A: Product, v: Vector) -> Vector:
    return tree.conj(jax.linear_transpose(A, v)(tree.conj(v))[0])


def _pulled_back(A: Product, v: Vector) -> Vector:
    return tree.conj(jax.vjp(A, tree.zeros_like(v))[1](tree.conj(v))[0])


def _entry_by_entry(A: Product, v: Vector) -> Vector:
    """Each entry of A^H v is the inner product of v with a column of A. No matrix is stored."""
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
    """Whether u.Av = Bu.v, well beyond a rounding error of `eps`. False for a NaN."""
    u, v = noise_like(like, space.axes, 0), noise_like(like, space.axes, 1)
    return products_agree(u, A(v), v, B(u), space, eps)


def is_adjoint_at(
    A: Product, B: Product, y: Vector, space: Space, rtol: Array, eps: float
) -> Array:
    """Whether B y is A^H y, to this tolerance or as far as the products are exact. False for a NaN.

    For a u without structure, u.By - Au.y is of about the size of the difference. At the result of
    a solve with B, that is the error of its residual.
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
    Av = space.measure(Av)
    u_Av, v_Bu = space.inners((u, Av.scaled), (v, Bu))
    # For random u, u.Av is of about the size of |A v|.
    return jnp.abs(u_Av - v_Bu / Av.unit) <= max(1e-6, min(256 * eps, 0.03)) * lax.sqrt(Av.square)
