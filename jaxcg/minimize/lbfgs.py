"""Directions preconditioned by the last few steps: BFGS updates of M, or of a diagonal."""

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
    s: Vector  # A step.
    y: Vector  # The change of the gradient over it.
    s_y: Array


class _Base(NamedTuple):
    """The matrix that the pairs update: M or the diagonal, times scale / 2**exponent."""

    diagonal: Vector  # Stands in for M where there is none.
    scale: Array
    exponent: Array


class _Memory(NamedTuple):
    pairs: _Pair  # Stacked, in a ring.
    stored: Array  # Since the last restart.
    base: _Base


@record
class LimitedMemory(DirectionRule):
    """The update makes -H g conjugate to the last step already, so beta is zero."""

    restart_every: ArrayLike
    size: int = static()
    diagonal: bool = static(default=True)  # Learn one, where there is no M.

    def first_state(self, x: Vector, preconditioned: bool) -> _Memory:
        one = jnp.ones((), scalar_dtype(x))
        learns = self.diagonal and not preconditioned
        ones = jax.tree.map(lambda leaf: jnp.ones_like(leaf.real), x) if learns else None
        return _Memory(
            pairs=stacks.stack_like(_Pair(s=x, y=x, s_y=one), self.size),
            stored=jnp.int32(0),
            base=_Base(diagonal=ones, scale=one, exponent=jnp.int32(0)),
        )

    def next_direction(self, last: Direction, step: Step) -> Direction:
        step = step._replace(restart=step.restart | (last.state.stored + 1 >= self.restart_every))
        memory = self.remember(last.state, step)
        return self.direction(memory, last._replace(state=memory), step)

    def direction(self, memory: _Memory, last: Direction, step: Step) -> Direction:
        """-H g. The state is that of `last`."""
        g = step.face.restrict(step.new.gradient)
        d = tree.scale(-1, self._two_loops(memory, g, step))
        slope, empty = step.space.inner(g, d), memory.stored == 0
        direction = Direction(
            d=d,
            slope=slope,
            first_alpha=jnp.where(empty, step.guess_alpha(d, slope), 1),
            slope_tolerance=jnp.where(empty, 0.1, jnp.full_like(slope, 0.9)),
            # With pairs, a bad direction fails its search, which empties the memory.
            status=first_status(
                (empty & ~jnp.isfinite(slope), Status.NONFINITE),
                (empty & (slope >= 0), Status.BAD_PRECONDITIONER),
            ),
            products=last.products,
            state=last.state,
        )
        return inward(direction, step)

    def remember(self, memory: _Memory, step: Step) -> _Memory:
        space, new, old = step.space, step.new, step.old
        s, y = tree.subtract(new.x, old.x), tree.subtract(new.gradient, old.gradient)
        exponent = scaling.exponent(jnp.maximum(new.grad_norm, old.grad_norm))
        in_range, diagonal = scaling.shift(_felt(y, s, step), -exponent), memory.base.diagonal
        if diagonal is not None:
            diagonal = _updated(diagonal, space.measure(s).scaled, in_range, space)
            diagonal = tree.where(step.restart, jax.tree.map(jnp.ones_like, diagonal), diagonal)
        s_y, y_y = space.inners((s, in_range), (in_range, _precondition(diagonal, in_range, step)))
        pair, scale = _Pair(s=s, y=y, s_y=scaling.shift(s_y, exponent)), s_y / y_y
        usable = ~step.restart & (pair.s_y > 0) & (scale > 0) & jnp.isfinite(scale)
        stored = jnp.where(step.restart, 0, memory.stored + cast(usable, jnp.int32))
        scale = jnp.where(usable, scale, 1 / jnp.where(y_y > 0, y_y, 1))
        base = _Base(diagonal=diagonal, scale=scale, exponent=exponent)
        return _Memory(
            pairs=stacks.set_row(memory.pairs, memory.stored % self.size, pair, usable),
            stored=stored,
            base=tree.where((stored > 0) & ~usable, memory.base, base),
        )

    def _two_loops(self, memory: _Memory, g: Vector, step: Step) -> Vector:
        """H g by Nocedal's two loops, one pair at a time."""
        space, base, held = step.space, memory.base, jnp.minimum(memory.stored, self.size)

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
            return age - 1, tree.add_scaled(
                z, stacks.row(weights, age) - space.inner(y, z) / s_y, s
            )

        zeros = jnp.zeros_like(memory.pairs.s_y)
        start = jnp.int32(0), g, zeros, zeros if step.box else None
        _, q, weights, curvatures = while_loop(lambda carry: carry[0] < held, backward, start)
        z = tree.scale(
            base.scale, _precondition(base.diagonal, scaling.shift(q, -base.exponent), step)
        )
        z = step.face.restrict(z)
        return while_loop(lambda carry: carry[0] >= 0, forward, (held - 1, z))[1]


def _felt(y: Vector, s: Vector, step: Step) -> Vector:
    """A variable that stayed on its bound has no part in the curvature along s."""
    if step.box is None:
        return y
    return jax.tree.map(lambda y, s, free: jnp.where(free | (s != 0), y, 0), y, s, step.face.free)


def _precondition(diagonal: Vector, v: Vector, step: Step) -> Vector:
    if step.M:
        return step.M(v)
    return v if diagonal is None else tree.multiply(diagonal, v)


def _updated(diagonal: Vector, s: Vector, y: Vector, space: Space) -> Vector:
    """The diagonal of the BFGS update of its inverse, after Gilbert and Lemaréchal."""
    Bs = tree.multiply(jax.tree.map(jnp.reciprocal, diagonal), s)
    s_y, y_y, s_s = space.inners((s, y), (y, tree.multiply(diagonal, y)), (s, Bs))

    def update(d: Array, Bs: Array, y: Array) -> Array:
        gain, loss = abs(y) ** 2 / cast(y_y, d.dtype), abs(Bs) ** 2 / cast(s_s, d.dtype)
        new = 1 / (1 / d + (gain - loss))
        return jnp.where((s_y > 0) & (new > 0) & jnp.isfinite(new), new, d)

    return jax.tree.map(update, diagonal, Bs, y)
