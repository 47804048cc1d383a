"""Both modes of differentiation for a small function that has only one.

A `while_loop` has forward mode only, and a `custom_vjp` reverse mode only. The rule here forms
the Jacobian by the mode that there is. That is a matrix, which JAX can apply and transpose, and
which gets the same rule in turn.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxcg._jax.jaxprs import in_reverse_mode, inexact_leaves, is_inexact, may_lack_a_mode
from jaxcg._jax.staging import Staged, stage
from jaxcg._jax.transposition import by_rule, can_run, columns_of, from_columns
from jaxcg.core.records import Vector
from jaxcg.core.space import Space

_MOST_WORK = 2**30  # Passes through the function, times the size of x.
_MOST_ROWS = 64  # With more, a derivative in reverse mode would pay too much for forward mode.

_MODES = (
    "A while_loop has forward mode only, a custom_vjp (as in odeint and diffrax's default) reverse "
    "mode only, and a callback neither."
)
NO_SECOND_DERIVATIVE = (
    "JAX cannot differentiate the function twice, as newton_cg and the derivative of a minimum "
    f"must. {_MODES} Give diffrax adjoint=diffrax.ForwardMode(), or write the function's rule in "
    "JAX with lax.scan. For the minimum alone, use nonlinear_cg or gauss_newton_cg, or give hessp."
)

Leaves = list[Array]
Change = dict[int, Array]  # By the place of the leaf.


def with_gradient(function: Staged, x: Vector, name: str) -> Staged:
    """`function`, which returns (result, aux), unchanged if it has reverse mode."""

    def result(x: Vector) -> Leaves:
        return inexact_leaves(function(x)[0])

    # The first test spares ordinary objectives a trial of their gradient.
    if not may_lack_a_mode(function.program.value) or can_run(in_reverse_mode(result), x):
        return function
    if not can_run(lambda x: jax.jvp(result, (x,), (x,)), x):
        raise TypeError(
            f"JAX can differentiate {name} in neither mode. {_MODES} Use lax.scan for a loop, "
            "and give a callback a custom_jvp or a custom_vjp."
        )
    return stage(lambda x: in_both_modes(Staged.__call__, function, x), x)


def in_both_modes(function: Callable[[Any, Vector], Any], data: Any, x: Vector) -> Any:
    """`function(data, x)`, which must close over nothing that is traced."""
    leaves, structure = jax.tree.flatten((data, x))
    call = _with_rule(
        lambda leaves: function(*jax.tree.unflatten(structure, leaves)), Space().size(x)
    )
    return call(leaves)


def _with_rule(function: Callable[[Leaves], Any], work: Any) -> Callable[[Leaves], Any]:
    call = jax.custom_jvp(lambda leaves: function(leaves))

    def rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        leaves, results = primals[0], call(primals[0])
        change = {
            i: dx
            for i, dx in enumerate(tangents[0])
            if not isinstance(dx, SymbolicZero) and is_inexact(leaves[i])
        }
        found = iter(_tangent(function, leaves, change, inexact_leaves(results), work))
        return results, jax.tree.map(
            lambda r: next(found) if is_inexact(r) else zero_from_primal(r), results
        )

    call.defjvp(rule, symbolic_zeros=True)
    return call


def _tangent(
    function: Callable[[Leaves], Any], leaves: Leaves, change: Change, image: Leaves, work: Any
) -> Leaves:
    def around(leaves: Leaves) -> tuple[Callable[[Change], Leaves], Change]:
        def moved(new: Change) -> Leaves:
            return inexact_leaves(function([new.get(i, x) for i, x in enumerate(leaves)]))

        return moved, {i: leaves[i] for i in change}

    def forward(leaves: Leaves) -> Callable[[Change], Leaves]:
        moved, at = around(leaves)
        return lambda change: jax.jvp(moved, (at,), (change,))[1]

    def backward(leaves: Leaves) -> Callable[[Leaves], Change]:
        return lambda u: jax.vjp(*around(leaves))[1](u)[0]

    like = {i: jnp.zeros_like(leaves[i]) for i in change}
    unit = [jnp.zeros_like(r) for r in image]
    has_forward, has_reverse = can_run(forward(leaves), like), can_run(backward(leaves), unit)
    if has_reverse and (has_forward or not _at_most(Space().size(unit), _MOST_ROWS)):
        return forward(leaves)(change)
    if has_reverse:
        rows = _with_rule(lambda leaves: columns_of(backward(leaves), unit, like), work)(leaves)
        return by_rule(from_columns(rows), unit)(change)
    if not has_forward:
        raise TypeError(NO_SECOND_DERIVATIVE)
    passes = Space().size(like)
    if not _at_most(work := work * passes, _MOST_WORK):
        raise TypeError(
            f"The function has forward mode only, which takes one pass for each of {passes} "
            f"numbers, and that is too many. {_MODES} Use lax.scan for the loop, or give it a "
            "custom_vjp."
        )
    columns = _with_rule(lambda leaves: columns_of(forward(leaves), like, unit), work)(leaves)
    return from_columns(columns)(change)


def _at_most(count: Any, limit: int) -> bool:
    return isinstance(count, int) and count <= limit  # A symbolic size may be any.
