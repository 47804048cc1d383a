"""Iterations and evaluations so far."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.core.dtypes import cast


class Counts(NamedTuple):
    iterations: Array
    evaluations: Array
    midway: Array | None  # The last iteration has had only preludes, if the rule has any.

    @classmethod
    def first(cls, prelude: Array | None) -> "Counts":
        return cls(iterations=jnp.int32(0), evaluations=jnp.int32(0), midway=prelude)

    def after_trial(self, running: Array, moved: Array, prelude: Array | None) -> "Counts":
        begins, midway = moved, None
        if self.midway is not None and prelude is not None:
            begins, midway = moved & ~self.midway, jnp.where(moved, prelude, self.midway)
        return Counts(
            iterations=self.iterations + cast(begins, jnp.int32),
            evaluations=self.evaluations + cast(running, jnp.int32),
            midway=midway,
        )

    def between_iterations(self, flag: Array) -> Array:
        return flag if self.midway is None else flag & ~self.midway
