"""Quasi-Newton steps between Newton steps, for as long as they gain more for each evaluation.

Far from a minimum the Hessian describes ripples and bends, and its steps stay short. The change
of the gradient over whole steps averages those out. Morales and Nocedal interlace the two too.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.core.dtypes import cast, scalar_dtype
from jaxcg.core.loops import only_if
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Space
from jaxcg.core.status import RUNNING
from jaxcg.minimize.engine.limited_memory import LimitedMemory
from jaxcg.minimize.engine.method import Direction, DirectionRule, Step
from jaxcg.minimize.newton.trust_region import Newton, Region
from jaxcg.minimize.search.bracket import Line

_FEWEST_VARIABLES = 32  # Below this a Newton step costs too little to be worth sparing.
_PAIRS = 5
_LONGEST_RUN = 50
_FADING = 0.7


class _Run(NamedTuple):
    """The secant steps since the last Newton step. Both sums fade."""

    steps: Array
    decrease: Array
    evaluations: Array
    newton_rate: Array  # The decrease for each evaluation.


class _State(NamedTuple):
    region: Region
    memory: Any
    run: _Run


def with_secant_steps(newton: Newton, size: Any) -> DirectionRule:
    if isinstance(size, int) and size < _FEWEST_VARIABLES:
        return newton
    return _Interlaced(newton, LimitedMemory(restart_every=jnp.inf, size=_PAIRS, diagonal=False))


@record
class _Interlaced(DirectionRule):
    newton: Newton
    secant: LimitedMemory

    def first_state(self, x: Vector, preconditioned: bool) -> _State:
        zero = jnp.zeros((), scalar_dtype(x))
        return _State(
            region=self.newton.first_state(x, preconditioned),
            memory=self.secant.first_state(x, preconditioned),
            run=_Run(steps=jnp.int32(0), decrease=zero, evaluations=zero, newton_rate=zero),
        )

    def first_direction(self, x: Vector, preconditioned: bool) -> Direction:
        zero = Direction.zero(x, self.first_state(x, preconditioned))
        return zero._replace(prelude=jnp.bool_(False))

    def least_products(self, x: Vector, space: Space) -> int:
        return self.newton.least_products(x, space)

    def next_direction(self, last: Direction, step: Step) -> Direction:
        state: _State = last.state
        assert last.prelude is not None
        run, pays = _review(state, last.prelude, last.products, step)
        memory = self.secant.remember(state.memory, step)
        radius = self.newton.radius(state.region, step)
        radius = jnp.where(last.prelude & ~step.restart, state.region.radius, radius)
        idle = last._replace(
            state=state.region._replace(radius=radius), products=jnp.int32(0), prelude=None
        )

        def secant(idle: Direction) -> Direction:
            return self.secant.direction(memory, idle, step)

        def newton(idle: Direction) -> Direction:
            return self.newton.direction(radius, idle, step._replace(active=step.active & ~prelude))

        pays &= step.active & (memory.stored > 0)
        found = only_if(pays, secant, idle)
        prelude = pays & (found.slope < 0) & jnp.isfinite(found.slope) & (found.status == RUNNING)
        found = only_if(step.active & ~prelude, newton, found)
        return found._replace(state=_State(found.state, memory, run), prelude=prelude)


def _review(state: _State, was_secant: Array, products: Array, step: Step) -> tuple[_Run, Array]:
    """The run with the last step in it, and whether a secant step is to follow."""
    line: Line = step.line
    decrease = -line.change(line.origin, line.last)
    cost = cast(line.trials + products, decrease.dtype)
    old = state.run
    run = _Run(
        steps=jnp.where(was_secant, old.steps + 1, 0),
        decrease=jnp.where(was_secant, _FADING * old.decrease + decrease, 0),
        evaluations=jnp.where(was_secant, _FADING * old.evaluations + cost, 0),
        newton_rate=jnp.where(was_secant, old.newton_rate, decrease / cost),
    )
    ahead = (run.decrease > run.newton_rate * run.evaluations) & (run.steps < _LONGEST_RUN)
    hindered = state.region.truncated | (line.trials > 1)
    return run, jnp.where(was_secant, ahead, hindered) & ~step.restart
