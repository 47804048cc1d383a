"""Restarts a method until the true residual agrees with it, or no longer improves.

The check is a loop around the recurrence, not a branch inside it, because `vmap` would take
the branch in every iteration.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import epsilon
from jaxcg.core.loops import any_lane, while_loop
from jaxcg.core.records import Vector, record, static
from jaxcg.core.space import Measured
from jaxcg.core.status import RUNNING, Status, is_status
from jaxcg.core.words import computed_once
from jaxcg.linear.engine.cycle import Limits, Method
from jaxcg.linear.engine.hooks import Restart
from jaxcg.linear.engine.ledger import Ledger, open_ledger, residual_norm, review
from jaxcg.linear.engine.system import System


@record
class Stopping:
    """When a solve ends."""

    rtol: Array
    atol: Array
    maxiter: Array
    lone: bool = static(False)  # Known not to be a lane of a `vmap`.
    must_descend: bool = static(False)  # x is a step on a model, which need have no minimum.
    own_test: bool = static(default=False)  # The method's first cycle has a further test to meet.
    default_limit: bool = static(default=False)  # Nobody asked for the iterate at `maxiter`.
    small_is_zero: bool = static(default=False)  # Rows far smaller than the rest count as null.


class Outcome(NamedTuple):
    x: Vector
    status: Array
    iterations: Array
    residual_norm: Array
    diverged: Array  # The method failed in a way that more iterations would not mend.
    extension_states: tuple[Any, ...]
    size: Measured | None = None  # Of the residual, whose norm may be out of range.


class _State(NamedTuple):
    x: Vector
    r: Vector
    ledger: Ledger
    extension_states: tuple[Any, ...]


def solve(system: System, method: Method, x0: Vector, stopping: Stopping) -> Outcome:
    """Each cycle starts from a true residual, and one ends the solve."""
    reference = system.reference._replace(scaled=None)
    # Hidden, so that solves with other tolerances share their kernels.
    rtol = lax.optimization_barrier(_relative_tolerance(reference, stopping))

    def restart(s: _State) -> _State:
        last = s.ledger
        start = last.size._replace(scaled=s.r)
        budget = lax.select(last.status == RUNNING, last.maxiter, np.int32(0))
        limits = Limits(last.target, start.square, budget)
        end = method.cycle(s.x, start, limits, last.iterations, s.extension_states)
        x = system.admissible(tree.add(s.x, end.correction))
        residual = system.residual(x, lax.max(reference.exponent, start.exponent))
        size = residual._replace(scaled=None)
        enough = rtol
        if stopping.own_test:
            cut_short = is_status(end.report.status, Status.MAX_ITERATIONS) & (last.iterations == 0)
            enough = jnp.where(cut_short, 0 * rtol, rtol)
        ledger = review(
            last, end.report, size, reference, enough, stopping.must_descend, stopping.default_limit
        )
        ledger = computed_once(ledger, stopping.lone)
        discarded = ledger.discarded != 0
        x = tree.where(discarded, s.x, x)
        x = tree.nan_where(is_status(ledger.status, Status.NONFINITE), x)
        states = end.extension_states
        if method.extensions:
            event = Restart(last.status < 0, discarded, ledger.iterations, x, residual_norm(ledger))
            owns = zip(method.extensions, states, s.extension_states, strict=True)
            states = tuple(e.after_cycle(own, before, event) for e, own, before in owns)
        return _State(x, residual.scaled, ledger, states)

    x, residual = system.start(x0)
    ledger = open_ledger(residual._replace(scaled=None), reference, rtol, stopping.maxiter)
    states = tuple(e.init(x, residual_norm(ledger)) for e in method.extensions)
    first = _State(x, residual.scaled, ledger, states)
    x, _, ledger, states = while_loop(
        lambda s: any_lane(s.ledger.status < 0), restart, first, stopping.lone
    )
    return Outcome(
        x=x,
        status=ledger.status,
        iterations=ledger.iterations,
        residual_norm=residual_norm(ledger),
        diverged=ledger.failure != RUNNING,
        extension_states=states,
        size=ledger.size if stopping.own_test else None,
    )


@jax.jit
def _relative_tolerance(reference: Measured, stopping: Stopping) -> Array:
    """max(rtol, atol / |b|). For b = 0 the answer is zero, so it does not matter."""
    square = lax.max(reference.square, lax.full_like(reference.square, epsilon(reference.square)))
    absolute = scaling.shift(stopping.atol, -reference.exponent) * lax.rsqrt(square)
    absolute = lax.min(absolute, lax.full_like(absolute, jnp.finfo(absolute.dtype).max))
    return lax.select(stopping.atol == 0, stopping.rtol, lax.max(stopping.rtol, absolute))
