"""Geodesic acceleration (Transtrum and Sethna): a step that bends with a narrow valley.

It needs the residual's second derivative along the step. In a valley one step is nearly parallel
to the next, so the last one shows it. That takes no further call of the model, which might lie
outside the bounds, and no second derivative, which the model might lack.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.core import tree
from jaxcg.core.loops import only_if
from jaxcg.core.records import Vector
from jaxcg.linear.truncated.steihaug import ModelStep
from jaxcg.minimize.engine.method import Direction, Step

_OWN_PRODUCTS = 2


def accelerated(
    direction: Direction,
    wanted: Array,
    units: Vector,
    solve: Callable[[Vector, Step], ModelStep],
    step: Step,
) -> Direction:
    """`solve` gives the damped step for a gradient, in `units`."""
    space, sizes = step.space, jax.tree.map(jnp.reciprocal, units)
    last = tree.subtract(step.new.x, step.old.x)
    v, s = tree.multiply(sizes, direction.d), tree.multiply(sizes, last)
    v_norm, s_norm = space.norm(v), space.norm(s)
    cosine = space.inner(tree.scale(1 / v_norm, v), tree.scale(1 / s_norm, s))
    ratio = cosine * v_norm / s_norm
    wanted &= step.active & (cosine > 0.7) & (ratio < 10)
    step = step.after_spending(direction.products + _OWN_PRODUCTS)
    if step.budget is not None:
        wanted &= step.budget > 0

    def curve(direction: Direction) -> Direction:
        assert step.curvature is not None and step.curvature.pull_back is not None
        change = tree.subtract(step.old.residual, step.new.residual)
        # r_old - r + J s is half the second derivative along s.
        back = step.curvature.pull_back(step.curvature.weighted(change))
        found = solve(tree.add(back, step.curvature.product(last)), step._replace(active=wanted))
        a = tree.scale(ratio * ratio, found.x)
        arc = tree.multiply(units, a)
        usable = space.norm(a) < 0.4 * v_norm
        if step.box:  # The path lies within the triangle of x and these two points.
            usable &= step.box.first_bend(step.new.x, direction.d, space) > 1
            usable &= step.box.first_bend(step.new.x, tree.add(direction.d, arc), space) > 1
        return direction._replace(
            arc=tree.where(usable, arc, direction.arc),
            products=direction.products + _OWN_PRODUCTS + found.iterations,
        )

    return only_if(wanted, curve, direction._replace(arc=tree.zeros_like(direction.d)))
