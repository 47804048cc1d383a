"""Telling a derivative solve that broke down from one that is only rough.

A derivative has no `info` in which a failure would show, so a breakdown must make it NaN. A result
stays if it is near its tolerance, as good as rounding allows, or cut short by the user's limit.

Solving B u = b where B may be singular, and b may then have no solution.

B c = B b has one, and a Krylov method finds that in the range of B: the part of b that can
be solved for. B u = c then gives the least-squares answer, with no part in the null space.

For a Hermitian B, CG tries B u = b itself, and then those two solves. If B is not, or CG fails,
BiCGSTAB does the same. All are passes of one loop, so that the program holds one copy of each
method.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._jax.loops import any_lane, cond_any_lane, while_loop
from jaxcg._xla.words import computed_once
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector
from jaxcg.core.space import Measured
from jaxcg.core.status import Status, first_status, is_status
from jaxcg.linear.driver.cycle import CycleEnd, Limits, Method
from jaxcg.linear.driver.restarts import Outcome, Stopping, solve
from jaxcg.linear.driver.system import System

BROKE_DOWN = np.inf  # In place of the relative residual in the `info` of a derivative solve.


def near_enough(residual: Array, rtol: Array) -> Array:
    """Whether a relative residual is about what this tolerance, or the default one, allows."""
    return residual <= jnp.maximum(10 * rtol, max(1e-4, 4 * epsilon(residual) ** 0.5))


def cut_short(info: LinearInfo, maxiter: Array, size: int) -> Array:
    """Whether a limit that the user chose accounts for the residual."""
    spent = is_status(info.status, Status.MAX_ITERATIONS)
    # One method may use up the limit, and leave the verdict to another.
    spent |= is_status(info.status, Status.STAGNATED) & (info.iterations >= maxiter)
    # A limit as generous as the default does not account for a solve that got nowhere.
    return spent & ((cast(maxiter, np.float32) / 10 < size) | (info.residual_norm < 0.5))


def with_breakdown_marked(
    info: LinearInfo, accounted_for: Array, is_far_off: Callable[[], Array]
) -> LinearInfo:
    """`is_far_off` may take products, as it runs only after a failure that nothing accounts for."""
    failed = (info.status > 0) & ~is_status(info.status, Status.NONFINITE) & ~accounted_for
    broke_down = cond_any_lane(failed, lambda _: is_far_off(), failed)
    residual = jnp.where(broke_down, BROKE_DOWN, info.residual_norm)
    return LinearInfo(info.status, info.iterations, residual)


# The stages of CG, then those of BiCGSTAB. CG_RETRIES is for a B that is nearly Hermitian, and
# too ill-conditioned for BiCGSTAB.
CG_WHOLE, CG_RETRIES, CG_PROJECTS, CG_SOLVES = map(np.int32, range(-7, -3))
WHOLE, PROJECTS, SOLVES, DONE = map(np.int32, range(-3, 1))


class Result(NamedTuple):
    status: Array
    iterations: Array
    residual: Array  # Its norm over that of b, without the part that no u can remove.


class _Plan(NamedTuple):
    stage: Array
    rtol: Array
    atol: Array
    maxiter: Array
    rough: Array  # One if a projection was cut short.
    accepted: Array  # One if the last solve gave the best u so far.
    result: Result


def least_squares(
    system: System, cg: Method, bicgstab: Method, stopping: Stopping, stage: Array, rival: Result
) -> tuple[Vector, Result, Array]:
    """u, how it was found, and whether it beats the `rival`.

    B and b have a size near one. Each solve from `stage` on may take `maxiter` iterations.
    """
    b, given, bb = system.b, stopping, system.space.inner(system.b, system.b)

    def advance(state: tuple[_Plan, Vector, Vector]) -> tuple[_Plan, Vector, Vector]:
        plan, best, rhs = state
        rhs = tree.where(_projects(plan.stage), system.A(rhs), rhs)
        method = _Either(plan.stage <= CG_SOLVES, cg, bicgstab, given.unbatched)
        stopping = dataclasses.replace(given, rtol=plan.rtol, atol=plan.atol, maxiter=plan.maxiter)
        outcome = solve(dataclasses.replace(system, b=rhs), method, None, stopping)
        u = outcome.x
        uu = system.space.inner(u, u)
        plan = _next_plan(plan, outcome._replace(x=None), bb, uu, given, stage == WHOLE)
        plan = computed_once(plan, given.unbatched)
        rhs = tree.where((plan.stage == CG_SOLVES) | (plan.stage == SOLVES), u, b)
        return plan, tree.where(plan.accepted != 0, u, best), rhs

    first = _plan(stage, given, bb, jnp.int32(0), jnp.int32(0), rival), tree.zeros_like(b), b
    plan, u, _ = while_loop(lambda s: any_lane(s[0].stage < DONE), advance, first, given.unbatched)
    return u, plan.result, plan.result.residual != rival.residual


def _projects(stage: Array) -> Array:
    return (stage == CG_PROJECTS) | (stage == PROJECTS)


def _plan(
    stage: Array, given: Stopping, bb: Array, rough: Array, accepted: Array, result: Result
) -> _Plan:
    # B b is rounded by a share of b, however small it is. A solve that aimed below that would
    # take the rounding for a part of b, and run on into the null space.
    rounding = epsilon(bb) * lax.sqrt(bb)
    return _Plan(
        stage=stage,
        rtol=jnp.where(_projects(stage), 0, given.rtol),
        atol=jnp.where(stage == PROJECTS, 10 * rounding, jnp.where(_projects(stage), rounding, 0)),
        maxiter=lax.select(stage < DONE, given.maxiter, np.int32(0)),
        rough=rough,
        accepted=accepted,
        result=result,
    )


@jax.jit
def _next_plan(
    last: _Plan, outcome: Outcome, bb: Array, uu: Array, given: Stopping, cg_untried: Array
) -> _Plan:
    eps, was, best = epsilon(bb), last.stage, last.result
    residual = jnp.where(bb == 0, 0, outcome.residual_norm * lax.rsqrt(bb))
    converged, projects = outcome.status == 0, _projects(was)
    spent = is_status(outcome.status, Status.MAX_ITERATIONS)
    curved = is_status(outcome.status, Status.NONPOSITIVE_CURVATURE)
    # A smaller residual may be BiCGSTAB's own error, or what a projection left of the null space.
    solved = converged | (residual <= max(eps**0.5, 1e5 * eps))
    projected = converged | (residual <= eps**0.75)
    # Where rows differ greatly in size, rounding alone can leave a residual above b.
    at_floor = (was == WHOLE) & is_status(outcome.status, Status.STAGNATED) & (best.residual > 0.1)
    at_floor &= ~outcome.diverged & (outcome.residual_norm <= 8 * eps * lax.sqrt(uu))
    # What CG had no time for, BiCGSTAB has none for either.
    rough = (was == CG_PROJECTS) & ~projected & spent
    stage = first_status(
        ((projects & projected) | rough, was + 1),
        (was == CG_PROJECTS, WHOLE),
        (projects | solved | at_floor, DONE),
        ((was == CG_WHOLE) & (outcome.diverged | ~spent), CG_PROJECTS),
        ((was == CG_SOLVES) & ~spent & (last.rough == 0), WHOLE),
        ((was == WHOLE) & cg_untried, CG_RETRIES),
        ((was == WHOLE) | (was == CG_RETRIES), PROJECTS),
        otherwise=DONE,
    )
    # A rough projection has left out an unknown part of b.
    residual = lax.select(last.rough != 0, residual + eps**0.25, residual)
    accepted = ~projects & (was < DONE) & (at_floor | (residual < best.residual))
    least = ((was == CG_SOLVES) | (was == SOLVES)) & solved & ~spent & (last.rough == 0)
    status = first_status(
        (least, Status.CONVERGED),
        (~accepted, best.status),
        (last.rough != 0, Status.MAX_ITERATIONS),
        (curved, Status.STAGNATED),
        otherwise=outcome.status,
    )
    result = Result(
        status=status,
        iterations=best.iterations + outcome.iterations,
        residual=lax.select(accepted, residual, best.residual),
    )
    return _plan(stage, given, bb, cast(rough, np.int32), cast(accepted, np.int32), result)


class _Either(NamedTuple):
    """In each lane, the method that is not chosen takes no step."""

    takes_first: Array
    first: Method
    second: Method
    unbatched: bool
    extensions: tuple[Any, ...] = ()

    def cycle(
        self,
        origin: Vector,
        residual: Measured,
        limits: Limits,
        iterations: Array,
        extension_states: tuple[Any, ...],
    ) -> CycleEnd:
        def run(method: Method, chosen: Array) -> CycleEnd:
            own = limits._replace(maxiter=jnp.where(chosen, limits.maxiter, 0))
            return method.cycle(origin, residual, own, iterations, ())

        first, second = run(self.first, self.takes_first), run(self.second, ~self.takes_first)
        report = tree.select(self.takes_first, first.report, second.report)
        report, _ = computed_once((report, limits), self.unbatched)  # As a lone method leaves them.
        return CycleEnd(tree.add(first.correction, second.correction), report)
