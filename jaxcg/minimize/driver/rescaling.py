"""Working on x / units, in which the variables have similar effects on the objective."""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._jax.loops import while_loop
from jaxcg.core import tree
from jaxcg.core.dtypes import epsilon
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.linear.truncated_cg import Truncation, model_step
from jaxcg.minimize.bounds.box import Box
from jaxcg.minimize.driver.method import Direction, DirectionRule, Point, Step
from jaxcg.minimize.driver.objective import Curvature
from jaxcg.operators.probes import average, noise_like, random_like
from jaxcg.operators.products import Product

_PROBES = 6
_MOST_ROUNDS = 12
_MOST_TRIAL_STEPS = 300


def in_units(A: Product, units: Vector) -> Product:
    """The product with diag(units) A diag(units)."""
    return lambda v: tree.multiply(units, A(tree.multiply(units, v)))


def scaled_direction(rule: DirectionRule, last: Direction, step: Step, units: Vector) -> Direction:
    """The rule's next direction, found for x / units. Powers of two change no digit.

    The gradient norm of `step.new`, and its `gtol`, are in those units already.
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


def equilibrate(H: Product, units: Vector, like: Vector, space: Space) -> Vector:
    """Units in which the rows of the Hermitian H have similar sizes, by Ruiz's iteration.

    It starts from `units`, and keeps them unless the rows differ enough to cost a solve its
    accuracy. Each round takes a few random products, and roughly halves the spread's exponent.
    """

    def improve(state: tuple[Array, Array, Vector]) -> tuple[Array, Array, Vector]:
        rounds, _, units = state
        A = in_units(H, units)

        def sample(key: Array) -> Vector:
            return jax.tree.map(jnp.abs, A(random_near_one(key, like, space.axes)))

        rows = average(sample, tree.zeros_like(units), _PROBES, rounds)
        # A row of zeros has no size to correct, and one that overflows is as large as can be.
        rows = jax.tree.map(lambda r: jnp.where(r < jnp.inf, r, jnp.finfo(r.dtype).max), rows)
        inverses = jax.tree.map(lambda r: jnp.where(r > 0, 1 / r, 0), rows)
        spread = space.max_abs(rows) * space.max_abs(inverses)
        uneven = spread > jnp.where(rounds == 0, epsilon(like) ** -0.25, 8)
        factors = jax.tree.map(lambda r: jnp.where(uneven & (r > 0), lax.rsqrt(r), 1), rows)
        return rounds + 1, uneven & (rounds < _MOST_ROUNDS), tree.multiply(factors, units)

    return while_loop(lambda state: state[1], improve, (jnp.int32(0), jnp.bool_(True), units))[2]


def is_singular_but_solvable(
    H: Product, plain: Vector, even: Vector, like: Vector, space: Space
) -> Array:
    """Whether CG, in `plain` units, solves H y = H z in every row, and finds a y that is not z.

    Both are judged in `even` units, which hide no row.
    """
    rtol, inverse = epsilon(like) ** 0.75, jax.tree.map(jnp.reciprocal, even)
    noise = noise_like(like, space.axes, 0)
    b = H(tree.multiply(even, noise))
    A, limit = in_units(H, plain), jnp.int32(_MOST_TRIAL_STEPS)
    found = model_step(A, tree.multiply(plain, b), None, space, rtol, limit, Truncation())
    y = tree.multiply(plain, found.x)
    size, left = (space.norm(tree.multiply(even, v)) for v in (b, tree.subtract(b, H(y))))
    # A variable that H ignores, or a bound holds, is no sign that the others are redundant.
    error = tree.subtract(tree.multiply(inverse, y), noise)
    error = jax.tree.map(lambda error, b: jnp.where(b == 0, 0, error), error, b)
    return (left <= 30 * rtol * size) & (space.max_abs(error) > 0.05)


def random_near_one(key: Array, like: Vector, axes: tuple[Hashable, ...]) -> Vector:
    """Sizes near one measure a lone entry of a row well. Unequal ones keep two from cancelling."""
    return jax.tree.map(lambda w: w + jnp.sign(w) / 2, random_like(key, like, axes))
