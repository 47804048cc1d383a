"""Differentiating the operators of `cgls` in their constants, where JAX lacks a rule.

The adjoint of `w * project(v)` is `back(w * u)`, where `back` is the rule of a `custom_vjp`. If
that is a callback, JAX cannot differentiate the adjoint in w. But v.A^H u = A v.u, so reverse mode
can take that derivative from A itself.

The functions that inspect a `Staged` take one whose constants are their places among the operands
of the solve, and the places that move.
"""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import jaxpr_as_fun

from jaxcg._jax.jaxprs import has_custom_vjp, may_lack_a_mode
from jaxcg._jax.staging import Staged, stage
from jaxcg._jax.transposition import MISSING_RULE, can_run
from jaxcg.core import tree
from jaxcg.core.records import Vector
from jaxcg.operators.rectangular import Rectangular

_OTHER = {"product": "adjoint", "adjoint": "product"}
_NO_RULE = (
    "JAX cannot differentiate A, or its adjoint, in what it closes over. Give each callback or "
    "while_loop that depends on those values a custom_vjp that covers them."
)


def has_both_modes(function: Any, moving: Collection[int]) -> bool:
    program = function.program.value
    if not (may_lack_a_mode(program) or has_custom_vjp(program)):
        return True
    return all(can_run(_trial(mode, function, moving), program.in_avals) for mode in (_jvp, _vjp))


def underived_side(A: Rectangular, moving: Collection[int]) -> str | None:
    """The name of the side of A that JAX cannot differentiate, if there is one."""

    def allows(mode: Callable[..., Any], side: str) -> bool:
        function = getattr(A, side)
        if moving and may_lack_a_mode(function.program.value):
            try:
                jax.make_jaxpr(_trial(mode, function, moving))(function.program.value.in_avals)
            except MISSING_RULE:
                return False
        return True

    side = next((side for side in _OTHER if not allows(_jvp, side)), None)
    if side is not None and not allows(_vjp, _OTHER[side]):
        raise TypeError(_NO_RULE)
    return side


def with_rule_from_other_side(A: Rectangular, side: str) -> Rectangular:
    """The same operator, of which this side has the reverse mode that the other implies."""
    own, other = getattr(A, side), getattr(A, _OTHER[side])

    @jax.custom_vjp
    def product(constants: Any, of_other: Any, u: Vector) -> Vector:
        return dataclasses.replace(own, constants=constants)(u)

    def forward(constants: Any, of_other: Any, u: Any) -> Any:
        moving = {index: x.value for index, x in enumerate(of_other) if x.perturbed}
        values = jax.tree.map(lambda x: x.value, (constants, of_other, u))
        return product(*values), (moving, *values[1:])

    def backward(saved: Any, cotangent: Any) -> Any:
        moving, of_other, u = saved
        v = tree.conj(jax.tree.map(_instantiated, cotangent))

        def image(moving: dict[int, Any]) -> Vector:
            constants = tuple(moving.get(index, x) for index, x in enumerate(of_other))
            return dataclasses.replace(other, constants=constants)(v)

        found, pull_back = jax.vjp(image, moving)
        (changes,) = pull_back(tree.conj(u))
        return None, tuple(map(changes.get, range(len(of_other)))), tree.conj(found)

    product.defvjp(forward, backward, symbolic_zeros=True)
    ruled = stage(lambda u: product(own.constants, other.constants, u), other.output_types)
    return dataclasses.replace(A, **{side: ruled})  # type: ignore[arg-type]


def _instantiated(x: Any) -> Any:
    return tree.zeros_of_type(x.aval) if isinstance(x, SymbolicZero) else x


def _trial(mode: Callable[..., Any], function: Staged, moving: Collection[int]) -> Any:
    """From all inputs of the program to a derivative in the moving ones."""

    def derivative(inputs: Sequence[Any]) -> Any:
        def moved(new: dict[int, Any]) -> Any:
            varied = (new.get(index, x) for index, x in enumerate(inputs))
            return jaxpr_as_fun(function.program.value)(*varied)

        places = enumerate(function.constants)
        return mode(moved, {i: jnp.asarray(inputs[i]) for i, place in places if place in moving})

    return derivative


def _jvp(function: Callable[[Any], Any], at: Any) -> Any:
    return jax.jvp(function, (at,), (at,))


def _vjp(function: Callable[[Any], Any], at: Any) -> Any:
    results, pull_back = jax.vjp(function, at)
    return pull_back(results)
