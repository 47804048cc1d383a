"""Looking into traced programs."""

from collections.abc import Iterator
from typing import Any

from jax.extend.core import JaxprEqn, jaxprs_in_params


def operations(program: Any) -> Iterator[JaxprEqn]:
    """The equations of a jaxpr, with each call, loop or branch replaced by its own."""
    for equation in program.eqns:
        inner = list(jaxprs_in_params(equation.params))
        if not inner:
            yield equation
        for part in inner:
            yield from operations(part)


def holds(program: Any, primitive: str) -> bool:
    return any(equation.primitive.name == primitive for equation in operations(program))


def types_of(equation: JaxprEqn) -> list[Any]:
    """Those of its inputs, then of its results."""
    return [x.aval for x in (*equation.invars, *equation.outvars)]
