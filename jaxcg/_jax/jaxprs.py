"""Looking into traced programs.

What a traced program holds: its custom rules, its effects and what can have a tangent.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from jaxcg._jax.staging import Staged


def operations(program: Any) -> Iterator[JaxprEqn]:
    """The equations of a jaxpr, with each call, loop or branch replaced by its own."""
    for equation in program.eqns:
        inner = list(jaxprs_in_params(equation.params))
        if not inner:
            yield equation
        for part in inner:
            yield from operations(part)


def all_equations(program: Any) -> Iterator[JaxprEqn]:
    """Every equation at any depth, with those of the functions that an inner solve was given."""
    for equation in program.eqns:
        yield equation
        for part in (*jaxprs_in_params(equation.params), *_unlisted_programs(equation)):
            yield from all_equations(part)


def _unlisted_programs(equation: JaxprEqn) -> Iterator[Any]:
    """Those that JAX does not find, as they lie within another object."""
    if (custom := _new_custom_vjp(equation)) is not None:
        yield custom.traced.jaxpr
    for operands in operands_in_params(equation):
        yield from (function.program.value for function in staged_functions(operands))


def operands_in_params(equation: JaxprEqn) -> Iterator[Any]:
    """Our primitives keep the `structure` of their operands. This fills it with their places."""
    for param in equation.params.values():
        if isinstance(structure := getattr(param, "structure", None), jax.tree_util.PyTreeDef):
            yield structure.unflatten(range(structure.num_leaves))


def staged_functions(values: Any) -> list[Staged]:
    nodes = jax.tree.leaves(values, is_leaf=lambda x: isinstance(x, Staged))
    return [node for node in nodes if isinstance(node, Staged)]


def _new_custom_vjp(equation: JaxprEqn) -> Any:
    """With `jax_custom_vjp3`, a rule is an object in the parameters of a general primitive."""
    rule = equation.params.get("_prim")
    return rule if type(rule).__name__ == "CustomVJPTraced" else None


def is_custom_vjp(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith("custom_vjp") or _new_custom_vjp(equation) is not None


def is_tangent_of_custom_vjp(equation: JaxprEqn) -> bool:
    """Such an equation can be transposed, but not evaluated."""
    name = equation.primitive.name
    if name == "call_hi_primitive_linearized":
        return _new_custom_vjp(equation) is not None
    return name == "custom_lin"


def has_custom_vjp(program: Any) -> bool:
    return any(map(is_custom_vjp, all_equations(program)))


def may_lack_a_mode(program: Any) -> bool:
    """Whether it holds a loop or a call that JAX may be unable to differentiate."""
    names = "while", "pure_callback", "io_callback", "ffi_call"
    return any(equation.primitive.name in names for equation in all_equations(program))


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


def effects_named(kind: str, holder: Any) -> list[Any]:
    """Of a program or an equation. JAX does not export the classes of its effects."""
    return [effect for effect in holder.effects if type(effect).__name__ == kind]


def is_inexact(x: Any) -> bool:
    return bool(jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact))


def inexact_leaves(values: Any) -> list[Any]:
    return [x for x in jax.tree.leaves(values) if is_inexact(x)]


def in_reverse_mode(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A function whose trace shows what reverse mode makes of this one."""

    def reverse(x: Any) -> Any:
        results, pull_back = jax.vjp(function, x)
        return pull_back(results)

    return reverse
