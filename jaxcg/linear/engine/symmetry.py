"""Testing an operator's symmetry or its adjoint, by products with vectors without structure."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.core import tree
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.operators.probes import noise_like
from jaxcg.operators.products import Product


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
