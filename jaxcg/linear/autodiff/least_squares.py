"""Solving B u = b, where B may be singular or unsymmetric and the system may have no solution.

B c = B b always has a solution, and a Krylov method finds the one in the range of B. That c is the
projection of b on the range. A second solve, B u = c, then gives the least-squares solution that
has no part in the null space.

The method for Hermitian matrices (CG or MINRES) tries B u = b directly, and then those two solves.
If it fails, or B is not Hermitian, the general method (BiCGSTAB) does the same. All these stages
are passes of one loop, so that the compiled program holds one copy of each method.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._jax.loops import any_lane
from jaxcg._xla.words import computed_once, packed_loop
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, epsilon
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector
from jaxcg.core.status import Status, first_status, is_status
from jaxcg.linear.driver import restarts
from jaxcg.linear.driver.restarts import Outcome, Stopping
from jaxcg.linear.driver.stopping import CycleEnd, CycleStart, Method
from jaxcg.linear.driver.system import System

# The stages of the Hermitian method, and then those of the general one. RETRY is for a B that is
# nearly Hermitian, and too ill-conditioned for the general method. CLEAN projects u on the range.
HERMITIAN_DIRECT, HERMITIAN_RETRY = np.int32(-9), np.int32(-8)
HERMITIAN_PROJECT, HERMITIAN_SOLVE, HERMITIAN_CLEAN = map(np.int32, range(-7, -4))
GENERAL_DIRECT, GENERAL_PROJECT, GENERAL_SOLVE, GENERAL_CLEAN, DONE = map(np.int32, range(-4, 1))


class _Progress(NamedTuple):
    stage: Array
    rough: Array  # One if the last stage was a projection that reached `maxiter`, or else zero.
    accepted: Array  # One if the last stage gave the best u so far, or else zero.
    improved: Array  # One if any stage has beaten the earlier attempt, or else zero.
    first_stage: Array  # The Hermitian method retries only if it has not run yet.
    best: LinearInfo  # Its residual is relative to b, and omits the part that no u can remove.


def least_squares(
    system: System,
    hermitian: Method,
    general: Method,
    stopping: Stopping,
    stage: Array,
    earlier: LinearInfo,
) -> tuple[Vector, LinearInfo, Array]:
    """Runs the stages from `stage` on, each for up to `maxiter` iterations.

    B and b must have a size of about one. The result is the best u, its `info`, and whether it
    beats the `earlier` attempt. If not, the `info` keeps that attempt's status and residual.
    """
    b, space, packs = system.b, system.space, stopping.unbatched

    def run_stage(state: tuple[_Progress, Vector, Vector]) -> tuple[_Progress, Vector, Vector]:
        last, best, rhs = state
        given = tree.where(_cleans(last.stage), best, b)
        bb = space.inner(given, given)
        rhs = tree.where(_projects(last.stage), system.A(given), rhs)
        method = _EitherMethod(last.stage < GENERAL_DIRECT, hermitian, general, packs)
        limits = _stage_limits(last.stage, stopping, bb)
        found = restarts.solve(dataclasses.replace(system, b=rhs), method, None, limits)
        u, found = found.x, found._replace(x=None)
        new = computed_once(_after_stage(last, found, bb, space.inner(u, u)), packs)
        rhs = tree.where((new.stage == HERMITIAN_SOLVE) | (new.stage == GENERAL_SOLVE), u, b)
        return new, tree.where(new.accepted != 0, u, best), rhs

    zero = jnp.int32(0)
    first = _Progress(stage, zero, zero, zero, stage, earlier), tree.zeros_like(b), b
    end, u, _ = packed_loop(lambda s: any_lane(s[0].stage < DONE), run_stage, first, packs)
    return u, end.best, end.improved != 0


def _projects(stage: Array) -> Array:
    return (stage == HERMITIAN_PROJECT) | (stage == GENERAL_PROJECT) | _cleans(stage)


def _cleans(stage: Array) -> Array:
    return (stage == HERMITIAN_CLEAN) | (stage == GENERAL_CLEAN)


def _stage_limits(stage: Array, given: Stopping, bb: Array) -> Stopping:
    # The rounding error of B b is proportional to b, however small B b is. A projection that
    # aimed below that error would take it for a part of b, and diverge into the null space.
    rounding = epsilon(bb) * lax.sqrt(jnp.where(stage < GENERAL_DIRECT, 1, 100) * bb)
    return dataclasses.replace(
        given,
        rtol=jnp.where(_projects(stage), 0, given.rtol),
        atol=jnp.where(_projects(stage), rounding, 0),
        maxiter=lax.select(stage < DONE, given.maxiter, np.int32(0)),
    )


@jax.jit
def _after_stage(last: _Progress, found: Outcome, bb: Array, uu: Array) -> _Progress:
    """Chooses the next stage, and decides whether the u that was just `found` is the best."""
    eps, stage, best, after_rough = epsilon(bb), last.stage, last.best, last.rough != 0
    norm = found.residual_norm
    residual = jnp.where(norm == 0, 0, lax.sqrt(norm * norm / bb))
    converged, projects = found.status == 0, _projects(stage)
    at_limit = is_status(found.status, Status.MAX_ITERATIONS)
    # A smaller residual may be BiCGSTAB's own error, or what a projection left of the null space.
    solved = converged | (residual <= max(eps**0.5, 1e5 * eps))
    projected = converged | (residual <= eps**0.75)
    # If the rows differ greatly in size, rounding alone can leave a residual larger than b.
    at_rounding = (stage == GENERAL_DIRECT) & is_status(found.status, Status.STAGNATED)
    at_rounding &= (best.residual_norm > 0.1) & ~found.diverged & (norm <= 8 * eps * lax.sqrt(uu))
    # If the Hermitian method ran out of iterations, the general one would too.
    rough = (stage == HERMITIAN_PROJECT) & ~projected & at_limit
    # A rough projection has left out an unknown part of b.
    residual = lax.select(after_rough, residual + eps**0.25, residual)
    accepted = ~projects & (stage < DONE) & (at_rounding | (residual < best.residual_norm))
    # Rounding leaves a little of c in the null space. BiCGSTAB's erratic steps magnify that in u,
    # and so does any solve that tries in vain to remove it from the residual.
    drifted = (stage == GENERAL_SOLVE) | ((stage == HERMITIAN_SOLVE) & solved)
    next_stage = first_status(
        (_cleans(stage), DONE),
        ((projects & projected) | rough | (drifted & accepted), stage + 1),
        (stage == HERMITIAN_PROJECT, GENERAL_DIRECT),
        (projects | solved | at_rounding, DONE),
        ((stage == HERMITIAN_DIRECT) & (found.diverged | ~at_limit), HERMITIAN_PROJECT),
        ((stage == HERMITIAN_SOLVE) & ~at_limit & ~after_rough, GENERAL_DIRECT),
        ((stage == GENERAL_DIRECT) & (last.first_stage == GENERAL_DIRECT), HERMITIAN_RETRY),
        ((stage == GENERAL_DIRECT) | (stage == HERMITIAN_RETRY), GENERAL_PROJECT),
        otherwise=DONE,
    )
    is_second_solve = (stage == HERMITIAN_SOLVE) | (stage == GENERAL_SOLVE)
    status = first_status(
        (is_second_solve & solved & ~at_limit & ~after_rough, Status.CONVERGED),
        (~accepted, best.status),
        (after_rough, Status.MAX_ITERATIONS),
        (is_status(found.status, Status.NONPOSITIVE_CURVATURE), Status.STAGNATED),
        otherwise=found.status,
    )
    residual = lax.select(accepted, residual, best.residual_norm)
    best = LinearInfo(status, best.iterations + found.iterations, residual)
    # A projection cannot lengthen u. One that does has itself drifted into the null space.
    accepted |= _cleans(stage) & projected & (uu <= (1 + eps**0.5) * bb)
    rough, accepted = cast(rough, np.int32), cast(accepted, np.int32)
    return _Progress(next_stage, rough, accepted, last.improved | accepted, last.first_stage, best)


class _EitherMethod(NamedTuple):
    """Runs both methods, but gives no iterations to the one that a lane has not chosen."""

    takes_first: Array
    first: Method
    second: Method
    unbatched: bool
    extensions: tuple[Any, ...] = ()

    def cycle(self, start: CycleStart) -> CycleEnd:
        def run(method: Method, chosen: Array) -> CycleEnd:
            limits = start.limits._replace(maxiter=jnp.where(chosen, start.limits.maxiter, 0))
            return method.cycle(start._replace(limits=limits))

        first, second = run(self.first, self.takes_first), run(self.second, ~self.takes_first)
        report = tree.select(self.takes_first, first.report, second.report)
        # Packed as CG's loop packs them, so that the restart loop shares the kernels of plain CG.
        report, _ = computed_once((report, start.limits), self.unbatched)
        return CycleEnd(tree.add(first.correction, second.correction), report)
