"""Scaled variables x / units, in which all variables have a similar effect on the objective."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._jax.loops import while_loop
from jaxcg.core import tree
from jaxcg.core.dtypes import epsilon
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.minimize.bounds.box import Box
from jaxcg.minimize.driver.method import Direction, DirectionRule, Point, Step
from jaxcg.minimize.driver.objective import Curvature
from jaxcg.operators.probes import average, random_like
from jaxcg.operators.products import Product

_SAMPLES = 6
_MOST_ROUNDS = 12


def in_units(A: Product, units: Vector) -> Product:
    """The product with diag(units) A diag(units)."""
    return lambda v: tree.multiply(units, A(tree.multiply(units, v)))


def scaled_direction(rule: DirectionRule, last: Direction, step: Step, units: Vector) -> Direction:
    """The rule's next direction, found for x / units. The units are powers of two, or None.

    `step.gtol` and the gradient norm of `step.new` are in those units already.
    """
    if units is None:
        return rule.next_direction(last, step)
    inverse = jax.tree.map(jnp.reciprocal, units)

    def scaled(point: Point) -> Point:
        x, gradient = tree.multiply(inverse, point.x), tree.multiply(units, point.gradient)
        return point._replace(x=x, gradient=gradient)

    old = scaled(step.old)
    step = step._replace(
        old=old._replace(grad_norm=step.space.max_abs(step.face.restrict(old.gradient))),
        new=scaled(step.new),
        curvature=step.curvature and Curvature(in_units(step.curvature.product, units)),
        M=step.M and in_units(step.M, inverse),
        box=step.box and Box(*(tree.multiply(inverse, side) for side in step.box)),
    )
    found = rule.next_direction(last._replace(d=tree.multiply(inverse, last.d)), step)
    return found._replace(d=tree.multiply(units, found.d))


def row_sizes(
    A: Product, like: Vector, zeros: Vector, count: int, seed: Array, space: Space
) -> Vector:
    """Estimates the norm of each row of A, as the mean of abs(A u) over `count` random vectors u.

    The entries of u have sizes near one, which measures a row with a single entry well. They are
    unequal, so that two entries of a row cannot cancel. `zeros` has the type of the result.
    """

    def sample(key: Array) -> Vector:
        u = jax.tree.map(lambda w: w + jnp.sign(w) / 2, random_like(key, like, space.axes))
        return jax.tree.map(jnp.abs, A(u))

    return average(sample, zeros, count, seed)


def spread(sizes: Vector, mask: Vector, space: Space) -> Array:
    """The largest of the `sizes`, over the least of those at which `mask` is not zero."""
    inverses = jax.tree.map(lambda size, mask: jnp.where(mask == 0, 0, 1 / size), sizes, mask)
    return space.max_abs(sizes) * space.max_abs(inverses)


def equilibrate(H: Product, units: Vector, like: Vector, space: Space) -> Vector:
    """Units in which the rows of the Hermitian H have similar sizes.

    The given `units` are kept unless the rows differ enough to cost a solve its accuracy. Each
    round takes about the square root of their spread (Ruiz, "A scaling algorithm to equilibrate
    both rows and columns norms in matrices", 2001).
    """

    def improve(state: tuple[Array, Array, Vector]) -> tuple[Array, Array, Vector]:
        rounds, _, units = state
        rows = row_sizes(in_units(H, units), like, tree.zeros_like(units), _SAMPLES, rounds, space)
        # A row that overflows is as large as can be, and a row of zeros has no size to correct.
        rows = jax.tree.map(lambda r: jnp.where(r < jnp.inf, r, jnp.finfo(r.dtype).max), rows)
        uneven = spread(rows, rows, space) > jnp.where(rounds == 0, epsilon(like) ** -0.25, 8)
        factors = jax.tree.map(lambda r: jnp.where(uneven & (r > 0), lax.rsqrt(r), 1), rows)
        return rounds + 1, uneven & (rounds < _MOST_ROUNDS), tree.multiply(factors, units)

    return while_loop(lambda state: state[1], improve, (jnp.int32(0), jnp.bool_(True), units))[2]
