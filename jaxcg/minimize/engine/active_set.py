"""The variables that a minimum holds on their bounds, as its derivative needs them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.core.dtypes import cast
from jaxcg.core.records import Vector
from jaxcg.minimize.engine.box import Box, Face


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
