"""The geometry of lower and upper bounds on each variable.

A variable is *held* (or active) if it lies on a bound and the gradient pushes it outwards. The
others are *free*, and span a face of the box.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.core.dtypes import cast
from jaxcg.core.records import Vector
from jaxcg.core.space import Space


class Face(NamedTuple):
    """The free variables. Without bounds all are free, and no mask is traced."""

    free: Vector = None  # A vector of booleans.

    def restrict(self, v: Vector) -> Vector:
        """Sets the held variables to zero, even where `v` is not finite."""
        if self.free is None or v is None:
            return v
        return jax.tree.map(lambda free, x: jnp.where(free, x, 0), self.free, v)

    def product(self, A: Any) -> Any:
        """The block of a product A (or None) for the free variables, on restricted vectors."""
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

    def room(self, x: Vector, d: Vector) -> Vector:
        """How far each variable can go with the sign of d. Where d is zero, to the nearer bound."""

        def distance(x: Array, d: Array, lower: Array, upper: Array) -> Array:
            down, up = x.real - lower, upper - x.real
            return jnp.where(d.real < 0, down, jnp.where(d.real > 0, up, jnp.minimum(down, up)))

        return jax.tree.map(distance, x, d, *self)

    def grad_norm(self, x: Vector, gradient: Vector, space: Space) -> Array:
        """The largest entry of clip(x - g) - x, without the rounding of x - g."""
        room = self.room(x, jax.tree.map(jnp.negative, gradient))
        return space.max_abs(jax.tree.map(jnp.minimum, jax.tree.map(abs, gradient), room))

    def first_breakpoint(self, x: Vector, d: Vector, space: Space) -> Array:
        """The least step length along d that puts another variable on a bound, rounded up."""

        def rate(d: Array, room: Array) -> Array:
            return jnp.where(d == 0, 0, abs(d) / room / overshoot(room))

        return 1 / space.max_abs(jax.tree.map(rate, d, self.room(x, d)))

    def finite_gradient(
        self, x: Vector, gradient: Vector, old_x: Vector, gtol: Any, space: Space
    ) -> Vector:
        """Replaces an infinite slope on a bound, like that of a square root, and keeps its sign.

        It becomes the least positive number if it holds its variable, which marks it for
        `ActiveSet`. Otherwise it becomes as large as the largest finite entry.
        """
        finite = jax.tree.map(lambda g: jnp.where(jnp.isinf(g), 0, g), gradient)
        large = jnp.maximum(space.max_abs(finite), 2 * gtol)
        large = jnp.where(large > 0, large, 1)

        def replaced(g: Array, free: Array, room: Array, x: Array, old_x: Array) -> Array:
            size = jnp.where(free, cast(large, room.dtype), float(jnp.finfo(g.dtype).tiny))
            # A step onto a bound that then repels the variable went too far, and must fail.
            applies = jnp.isinf(g) & (~free | ((room == 0) & (x == old_x)))
            return jnp.where(applies, jnp.sign(g) * cast(size, g.dtype), g)

        free = free_face(self, x, gradient).free
        return jax.tree.map(replaced, gradient, free, self.room(x, gradient), x, old_x)


def free_face(box: Box | None, x: Vector, gradient: Vector) -> Face:
    """Holds the variables that lie on a bound, unless the gradient leads them away from it."""
    if box is None:
        return Face()
    room = box.room(x, jax.tree.map(jnp.negative, gradient))
    return Face(jax.tree.map(lambda room: room != 0, room))


def overshoot(x: Array) -> float:
    """The factor on a distance that makes a step reach its end, whatever the rounding."""
    return 1 + 8 * float(jnp.finfo(x.dtype).eps)


def any_entry(flags: Vector, space: Space) -> Array:
    return space.max_abs(jax.tree.map(lambda flag: cast(flag, jnp.float32), flags)) > 0


class ActiveSet(NamedTuple):
    """The variables that a minimum holds on their bounds, as its derivative needs them."""

    lower: Vector  # A vector of booleans, as is `upper`.
    upper: Vector
    inset: Vector  # A tiny step off each bound on which the slope is infinite, and elsewhere zero.

    @classmethod
    def at(cls, x: Vector, gradient: Vector, box: Box) -> "ActiveSet":
        def on_lower(free: Array, g: Array, x: Array, lower: Array) -> Array:
            return ~free & ((g.real > 0) | ((g == 0) & (x.real == lower)))

        def inset(free: Array, g: Array, x: Array) -> Array:
            precision = jnp.finfo(x.dtype)
            least = jnp.maximum(float(precision.eps) * abs(x), float(precision.tiny))
            steep = ~free & (abs(g) == precision.tiny)
            return jnp.where(steep, jnp.sign(g) * cast(least, x.dtype), 0)

        free = free_face(box, x, gradient).free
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
