"""Ends a long inner solve as soon as a mean of its iterates would end the minimisation."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.core import tree
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.core.status import RUNNING
from jaxcg.linear.engine.cycle import REACHED
from jaxcg.linear.engine.hooks import Cycle, Extension, State, Step


class Mean(NamedTuple):
    x: Vector
    r: Vector  # As CG's residuals are, in the unit of the cycle.
    rho: Array  # r.Mr
    settled: Array


@dataclasses.dataclass
class Smoothing(Extension):
    """With weights 1 / r.Mr the mean of CG's iterates has the least residual, as MINRES's has.

    On an ill-conditioned matrix that is far below CG's own, which rises and falls.
    """

    tolerance: Array  # For the largest entry of the residual.
    space: Space

    def init(self, x: Vector, residual_norm: Array) -> Mean:
        return Mean(x, x, jnp.zeros_like(residual_norm), jnp.bool_(False))

    def before_cycle(self, own: Mean, cycle: Cycle, state: State) -> Mean:
        return own._replace(r=state.r, rho=state.coefficients.rho)

    def limit_step(self, own: Mean, cycle: Cycle, state: State, step: Step) -> Step:
        return step._replace(
            status=jnp.where(own.settled & (step.status == RUNNING), REACHED, step.status)
        )

    def after_step(self, own: Mean, cycle: Cycle, before: State, step: Step, after: State) -> Mean:
        rho = after.coefficients.rho
        counts = step.moves & (step.status == RUNNING) & (rho >= 0)
        weight = jnp.where(counts, own.rho / (own.rho + rho), 0)
        x = tree.add_scaled(own.x, weight, tree.subtract(after.x, own.x))
        r = tree.add_scaled(own.r, weight, tree.subtract(after.r, own.r))
        settled = counts & (cycle.r_unit * self.space.max_abs(r) <= self.tolerance)
        return Mean(x, r, jnp.where(counts, weight * rho, own.rho), own.settled | settled)
