"""Limited-memory BFGS directions, for `nonlinear_cg(memory=...)` and for `newton_cg`.

The direction is -H g. H is an initial matrix, updated by BFGS with the last few pairs of a step s
and the change y of the gradient over it. The initial matrix is a multiple of M, or of a diagonal
that is learnt from the same pairs. H is applied by the two-loop recursion of Nocedal, "Updating
quasi-Newton matrices with limited storage", 1980.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg._jax.loops import while_loop
from jaxcg.core import scaling, stacks, tree
from jaxcg.core.dtypes import cast, epsilon, scalar_dtype
from jaxcg.core.records import Vector, record, static
from jaxcg.core.space import Space
from jaxcg.core.status import Status, first_status
from jaxcg.minimize.bounds.projection import inward
from jaxcg.minimize.driver.method import Direction, DirectionRule, Step


class _Pair(NamedTuple):
    s: Vector
    y: Vector
    s_y: Array


class _Initial(NamedTuple):
    """The initial matrix: M or the diagonal, times scale / 2**exponent."""

    diagonal: Vector  # Learnt only if there is no M.
    scale: Array
    exponent: Array


class _Memory(NamedTuple):
    pairs: _Pair  # Stacked in a ring buffer.
    stored: Array  # The number of pairs since the last restart.
    initial: _Initial


@record
class LimitedMemory(DirectionRule):
    restart_every: ArrayLike
    size: int = static()  # The number of pairs to keep.
    diagonal: bool = static(default=True)  # Learn a diagonal if there is no M.

    def first_direction(self, x: Vector, preconditioned: bool) -> Direction:
        one = jnp.ones((), scalar_dtype(x))
        learns = self.diagonal and not preconditioned
        ones = jax.tree.map(lambda leaf: jnp.ones_like(leaf.real), x) if learns else None
        pairs = stacks.stack_like(_Pair(s=x, y=x, s_y=one), self.size)
        return Direction.zero(x, _Memory(pairs, jnp.int32(0), _Initial(ones, one, jnp.int32(0))))

    def next_direction(self, last: Direction, step: Step) -> Direction:
        step = step._replace(restart=step.restart | (last.state.stored + 1 >= self.restart_every))
        memory = self.remember(last.state, step)
        return self.direction(memory, last._replace(state=memory), step)

    def direction(self, memory: _Memory, last: Direction, step: Step) -> Direction:
        """The direction -H g, which keeps the state and the count of products of `last`."""
        g = step.face.restrict(step.new.gradient)
        d = tree.scale(-1, self._two_loops(memory, g, step))
        slope, empty = step.space.inner(g, d), memory.stored == 0
        direction = last._replace(
            d=d,
            slope=slope,
            first_alpha=jnp.where(empty, step.guess_alpha(d, slope), 1),
            slope_tolerance=jnp.where(empty, 0.1, jnp.full_like(slope, 0.9)),
            # If there are pairs, a bad direction fails its search instead, which drops them.
            status=first_status(
                (empty & ~jnp.isfinite(slope), Status.NONFINITE),
                (empty & (slope >= 0), Status.BAD_PRECONDITIONER),
            ),
        )
        return inward(direction, step)

    def remember(self, memory: _Memory, step: Step) -> _Memory:
        """Adds the pair of this step if its curvature is positive. A restart drops all pairs."""
        space, new, old = step.space, step.new, step.old
        s, y = tree.subtract(new.x, old.x), tree.subtract(new.gradient, old.gradient)
        exponent = scaling.exponent(jnp.maximum(new.grad_norm, old.grad_norm))
        scaled_y = scaling.shift(_without_held(y, s, step), -exponent)
        diagonal = memory.initial.diagonal
        if diagonal is not None:
            diagonal = _updated_diagonal(diagonal, space.measure(s).scaled, scaled_y, space)
            diagonal = tree.where(step.restart, jax.tree.map(jnp.ones_like, diagonal), diagonal)
        s_y, y_y = space.inners((s, scaled_y), (scaled_y, _precondition(diagonal, scaled_y, step)))
        pair, scale = _Pair(s=s, y=y, s_y=scaling.shift(s_y, exponent)), s_y / y_y
        usable = ~step.restart & (pair.s_y > 0) & (scale > 0) & jnp.isfinite(scale)
        stored = jnp.where(step.restart, 0, memory.stored + cast(usable, jnp.int32))
        scale = jnp.where(usable, scale, 1 / jnp.where(y_y > 0, y_y, 1))
        initial = _Initial(diagonal=diagonal, scale=scale, exponent=exponent)
        return _Memory(
            pairs=stacks.set_row(memory.pairs, memory.stored % self.size, pair, usable),
            stored=stored,
            initial=tree.where((stored > 0) & ~usable, memory.initial, initial),
        )

    def _two_loops(self, memory: _Memory, g: Vector, step: Step) -> Vector:
        """H g, by one loop from the newest pair to the oldest and one loop back."""
        space, initial, count = step.space, memory.initial, jnp.minimum(memory.stored, self.size)

        def pair(age: Array) -> _Pair:
            s, y, s_y = stacks.row(memory.pairs, (memory.stored - 1 - age) % self.size)
            return _Pair(step.face.restrict(s), step.face.restrict(y), s_y)

        def backward(carry: tuple[Array, Vector, Array, Any]) -> tuple[Array, Vector, Array, Any]:
            age, q, weights, curvatures = carry
            s, y, s_y = pair(age)
            if step.box:  # A pair with no curvature on this face drops out.
                on_face = space.inner(s, y)
                s_y = jnp.where(on_face > epsilon(s_y) ** 0.5 * s_y, on_face, jnp.inf)
                curvatures = stacks.set_row(curvatures, age, s_y)
            weight = space.inner(s, q) / s_y
            q = tree.add_scaled(q, -weight, y)
            return age + 1, q, stacks.set_row(weights, age, weight), curvatures

        def forward(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
            age, z = carry
            s, y, s_y = pair(age)
            s_y = stacks.row(curvatures, age) if step.box else s_y
            weight = stacks.row(weights, age) - space.inner(y, z) / s_y
            return age - 1, tree.add_scaled(z, weight, s)

        zeros = jnp.zeros_like(memory.pairs.s_y)
        start = jnp.int32(0), g, zeros, zeros if step.box else None
        _, q, weights, curvatures = while_loop(lambda carry: carry[0] < count, backward, start)
        z = _precondition(initial.diagonal, scaling.shift(q, -initial.exponent), step)
        z = step.face.restrict(tree.scale(initial.scale, z))
        return while_loop(lambda carry: carry[0] >= 0, forward, (count - 1, z))[1]


def _without_held(y: Vector, s: Vector, step: Step) -> Vector:
    """Zeroes y where a variable stayed on its bound, and so has no part in the curvature."""
    if step.box is None:
        return y
    return jax.tree.map(lambda y, s, free: jnp.where(free | (s != 0), y, 0), y, s, step.face.free)


def _precondition(diagonal: Vector, v: Vector, step: Step) -> Vector:
    if step.M:
        return step.M(v)
    return v if diagonal is None else tree.multiply(diagonal, v)


def _updated_diagonal(diagonal: Vector, s: Vector, y: Vector, space: Space) -> Vector:
    """Applies BFGS to the inverse B of the diagonal matrix, and keeps the diagonal of the result.

    See Gilbert and Lemaréchal, "Some numerical experiments with variable-storage quasi-Newton
    algorithms", 1989.
    """
    Bs = tree.multiply(jax.tree.map(jnp.reciprocal, diagonal), s)
    s_y, y_y, s_s = space.inners((s, y), (y, tree.multiply(diagonal, y)), (s, Bs))

    def update(d: Array, Bs: Array, y: Array) -> Array:
        gain, loss = abs(y) ** 2 / cast(y_y, d.dtype), abs(Bs) ** 2 / cast(s_s, d.dtype)
        new = 1 / (1 / d + (gain - loss))
        return jnp.where((s_y > 0) & (new > 0) & jnp.isfinite(new), new, d)

    return jax.tree.map(update, diagonal, Bs, y)
