"""The geometry of lower and upper bounds on each variable.

The variables that a minimum holds on their bounds, as its derivative needs them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.core.dtypes import cast
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.operators.products import Product

REACH = 0.9  # Of the way to a bound, within a shrunk box.


class Face(NamedTuple):
    """The variables that may move. Without bounds all may, and it costs nothing."""

    free: Vector = None  # Of booleans.

    def restrict(self, v: Vector) -> Vector:
        """Zero in the held variables, even where `v` is not finite."""
        if self.free is None or v is None:
            return v
        return jax.tree.map(lambda free, x: jnp.where(free, x, 0), self.free, v)

    def product(self, A: Product | None) -> Product | None:
        """The block of A for the free variables, on vectors that are restricted already."""
        return A if A is None or self.free is None else lambda v: self.restrict(A(v))


class Box(NamedTuple):
    """Both bounds are real and shaped as x. A complex leaf has infinite ones."""

    lower: Vector
    upper: Vector

    def is_empty(self, space: Space) -> Array:
        return any_entry(jax.tree.map(jnp.greater, *self), space)

    def clip(self, x: Vector) -> Vector:
        def clipped(x: Array, lower: Array, upper: Array) -> Array:
            x = jnp.where(x.real < lower, cast(lower, x.dtype), x)
            return jnp.where(x.real > upper, cast(upper, x.dtype), x)

        return jax.tree.map(clipped, x, *self)

    def shrunk(self, x: Vector) -> "Box":
        """Each bound moves a tenth of the way to x."""

        def nearer(x: Array, bound: Array) -> Array:
            return x.real + REACH * (bound - x.real)

        return Box(*(jax.tree.map(nearer, x, side) for side in self))

    def room(self, x: Vector, d: Vector) -> Vector:
        """How far each variable can go with the sign of d. Where d is zero, to the nearer bound."""

        def distance(x: Array, d: Array, lower: Array, upper: Array) -> Array:
            down, up = x.real - lower, upper - x.real
            return jnp.where(d.real < 0, down, jnp.where(d.real > 0, up, jnp.minimum(down, up)))

        return jax.tree.map(distance, x, d, *self)

    def face(self, x: Vector, gradient: Vector) -> Face:
        """Holds the variables that lie on a bound, unless the gradient leads them away from it."""
        room = self.room(x, jax.tree.map(jnp.negative, gradient))
        return Face(jax.tree.map(lambda room: room != 0, room))

    def grad_norm(self, x: Vector, gradient: Vector, space: Space) -> Array:
        """The largest entry of clip(x - g) - x, without the rounding of x - g."""
        room = self.room(x, jax.tree.map(jnp.negative, gradient))
        return space.max_abs(jax.tree.map(jnp.minimum, jax.tree.map(abs, gradient), room))

    def first_bend(self, x: Vector, d: Vector, space: Space) -> Array:
        """The least step along d that puts another variable on a bound, despite rounding."""

        def rate(d: Array, room: Array) -> Array:
            return jnp.where(d == 0, 0, abs(d) / room / overshoot(room))

        return 1 / space.max_abs(jax.tree.map(rate, d, self.room(x, d)))


def overshoot(x: Array) -> float:
    """The factor on a distance that makes a step reach its end, whatever the rounding."""
    return 1 + 8 * float(jnp.finfo(x.dtype).eps)


def any_entry(flags: Vector, space: Space) -> Array:
    return space.max_abs(jax.tree.map(lambda flag: cast(flag, jnp.float32), flags)) > 0


class ActiveSet(NamedTuple):
    lower: Vector  # Of booleans, as is the next.
    upper: Vector
    inset: Vector  # Zero, but for a step off each bound on which the slope is infinite.

    @classmethod
    def at(cls, x: Vector, gradient: Vector, box: Box) -> "ActiveSet":
        """`gradient` is that of a `Point`, which marks infinite slopes."""

        def on_lower(free: Array, g: Array, x: Array, lower: Array) -> Array:
            return ~free & ((g.real > 0) | ((g == 0) & (x.real == lower)))

        def inset(free: Array, g: Array, x: Array) -> Array:
            precision = jnp.finfo(x.dtype)
            least = jnp.maximum(float(precision.eps) * abs(x), float(precision.tiny))
            steep = ~free & (abs(g) == precision.tiny)
            return jnp.where(steep, jnp.sign(g) * cast(least, x.dtype), 0)

        free = box.face(x, gradient).free
        lower = jax.tree.map(on_lower, free, gradient, x, box.lower)
        upper = jax.tree.map(lambda free, lower: ~free & ~lower, free, lower)
        return cls(lower=lower, upper=upper, inset=jax.tree.map(inset, free, gradient, x))

    @property
    def face(self) -> Face:
        return Face(jax.tree.map(lambda lower, upper: ~(lower | upper), self.lower, self.upper))

    def follow(self, box: Box, x: Vector) -> Vector:
        """x, with the active variables taken from the bounds."""

        def chosen(x: Array, on_lower: Array, on_upper: Array, lower: Array, upper: Array) -> Array:
            x = jnp.where(on_lower, cast(lower, x.dtype), x)
            return jnp.where(on_upper, cast(upper, x.dtype), x)

        return jax.tree.map(chosen, x, self.lower, self.upper, *box)
