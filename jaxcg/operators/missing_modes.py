"""Supplying the mode of differentiation that a user's function lacks.

A `while_loop` has forward mode only, and a `custom_vjp` reverse mode only. There are two remedies.

For a small objective, `in_both_modes` forms the Jacobian by the mode that there is. JAX can apply
and transpose that matrix, and the matrix gets the same rule in turn, for higher derivatives.

For the operator of `cgls`, one side stands in for the other. Say A is `w * project(v)`, and its
adjoint is `back(w * u)` with a callback for `back`. JAX cannot differentiate the adjoint in w. But
v.A^H u = A v.u, so reverse mode can take that derivative from A itself.
"""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxcg._jax.jaxprs import (
    MISSING_RULE,
    can_run,
    has_custom_vjp,
    in_reverse_mode,
    may_lack_a_mode,
)
from jaxcg._jax.primitives import Tangents, partial_in, partial_jvp
from jaxcg._jax.staging import Staged, stage
from jaxcg.core import tree
from jaxcg.core.dtypes import inexact_leaves, is_inexact
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.operators.adjoint import columns_of, from_columns, transposed_by_rule
from jaxcg.operators.rectangular import Rectangular

_MOST_WORK = 2**30  # The limit on the passes through the function, times the size of x.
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

_NO_RULE = (
    "JAX cannot differentiate A, or its adjoint, in what it closes over. Give each callback or "
    "while_loop that depends on those values a custom_vjp that covers them."
)
_OTHER_SIDE = {"product": "adjoint", "adjoint": "product"}

Leaves = list[Array]


def with_gradient(function: Staged, x: Vector, name: str) -> Staged:
    """Gives reverse mode to a function that returns (result, aux), unless it has that already."""

    def result(x: Vector) -> Leaves:
        return inexact_leaves(function(x)[0])

    # The first test spares ordinary objectives a trial of their gradient.
    if not may_lack_a_mode(function) or can_run(in_reverse_mode(result), x):
        return function
    if not can_run(_in_forward_mode(result), x):
        raise TypeError(
            f"JAX can differentiate {name} in neither mode. {_MODES} Use lax.scan for a loop, "
            "and give a callback a custom_jvp or a custom_vjp."
        )
    return stage(lambda x: in_both_modes(Staged.__call__, function, x), x)


def in_both_modes(function: Callable[[Any, Vector], Any], data: Any, x: Vector) -> Any:
    """Calls `function(data, x)` so that both modes work. It must close over nothing traced."""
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
    function: Callable[[Leaves], Any], leaves: Leaves, change: Tangents, image: Leaves, work: Any
) -> Leaves:
    """The tangent of `function`, whose results are like `image`, by the mode that it has."""

    def inexact(leaves: Leaves) -> Leaves:
        return inexact_leaves(function(leaves))

    def forward(leaves: Leaves) -> Callable[[Tangents], Leaves]:
        return lambda change: partial_jvp(inexact, leaves, change)

    def backward(leaves: Leaves) -> Callable[[Leaves], Tangents]:
        return lambda u: jax.vjp(*partial_in(inexact, leaves, change))[1](u)[0]

    like = {i: jnp.zeros_like(leaves[i]) for i in change}
    unit = [jnp.zeros_like(r) for r in image]
    has_forward, has_reverse = can_run(forward(leaves), like), can_run(backward(leaves), unit)
    if has_reverse and (has_forward or not _at_most(Space().size(unit), _MOST_ROWS)):
        return forward(leaves)(change)
    if has_reverse:
        rows = _with_rule(lambda leaves: columns_of(backward(leaves), unit, like), work)(leaves)
        return transposed_by_rule(from_columns(rows), unit)(change)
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


def has_both_modes(function: Any, moving: Collection[int]) -> bool:
    """Whether JAX can differentiate a `Staged` function both ways in the `moving` constants.

    Here and below, each constant has been replaced by its index among the operands of a solve.
    """
    if not (may_lack_a_mode(function) or has_custom_vjp(function)):
        return True
    trials = (_trial(mode, function, moving) for mode in (_in_forward_mode, in_reverse_mode))
    return all(can_run(trial, function.input_types) for trial in trials)


def side_without_derivative(A: Rectangular, moving: Collection[int]) -> str | None:
    """Returns "product" or "adjoint" if JAX cannot differentiate that side of A, or else None."""

    def allows(mode: Callable[..., Any], side: str) -> bool:
        function = getattr(A, side)
        if moving and may_lack_a_mode(function):
            try:
                stage(_trial(mode, function, moving), function.input_types)
            except MISSING_RULE:
                return False
        return True

    side = next((side for side in _OTHER_SIDE if not allows(_in_forward_mode, side)), None)
    if side is not None and not allows(in_reverse_mode, _OTHER_SIDE[side]):
        raise TypeError(_NO_RULE)
    return side


def with_rule_from_other_side(A: Rectangular, side: str) -> Rectangular:
    """The same operator, with a reverse-mode rule for `side` that differentiates the other."""
    own, other = getattr(A, side), getattr(A, _OTHER_SIDE[side])

    @jax.custom_vjp
    def product(constants: Any, of_other: Any, u: Vector) -> Vector:
        return own.with_constants(constants)(u)

    def forward(constants: Any, of_other: Any, u: Any) -> Any:
        moving = {index: x.value for index, x in enumerate(of_other) if x.perturbed}
        values = jax.tree.map(lambda x: x.value, (constants, of_other, u))
        return product(*values), (moving, *values[1:])

    def backward(saved: Any, cotangent: Any) -> Any:
        moving, of_other, u = saved
        v = tree.conj(jax.tree.map(_instantiated, cotangent))

        def image(moving: dict[int, Any]) -> Vector:
            constants = tuple(moving.get(index, x) for index, x in enumerate(of_other))
            return other.with_constants(constants)(v)

        found, pull_back = jax.vjp(image, moving)
        (changes,) = pull_back(tree.conj(u))
        return None, tuple(map(changes.get, range(len(of_other)))), tree.conj(found)

    product.defvjp(forward, backward, symbolic_zeros=True)
    ruled = stage(lambda u: product(own.constants, other.constants, u), other.output_types)
    return dataclasses.replace(A, **{side: ruled})  # type: ignore[arg-type]


def _instantiated(x: Any) -> Any:
    return tree.zeros_of_type(x.aval) if isinstance(x, SymbolicZero) else x


def _trial(mode: Callable[..., Any], function: Staged, moving: Collection[int]) -> Any:
    """A function of all the inputs, whose trace shows whether `mode` works in the moving ones."""
    count = len(function.constants)
    indices = [i for i, operand in enumerate(function.constants) if operand in moving]

    def call(inputs: list[Any]) -> Any:
        return function.with_constants(tuple(inputs[:count]))(inputs[count:])

    def derivative(inputs: Sequence[Any]) -> Any:
        partial, point = partial_in(call, inputs, indices)
        return mode(partial)(point)

    return derivative


def _in_forward_mode(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: jax.jvp(function, (x,), (x,))
