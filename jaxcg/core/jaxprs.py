"""Looking into traced programs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params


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


def bind(equation: JaxprEqn, *inputs: Any) -> Sequence[Any]:
    """Its results for these inputs."""
    primitive = equation.primitive
    results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def evaluate(
    program: Any, inputs: Sequence[Any], apply: Callable[[JaxprEqn, list[Any]], Sequence[Any]]
) -> list[Any]:
    """The results of a closed jaxpr, with `apply` giving those of each equation."""
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for op in jaxpr.eqns:
        values.update(zip(op.outvars, apply(op, list(map(read, op.invars))), strict=True))
    return list(map(read, jaxpr.outvars))
