"""Questions about traced programs: what they hold, and which derivatives they allow."""

import collections
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
from jax.experimental import checkify
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from jaxcg._jax.staging import Staged, stage

# What JAX raises for an operation that lacks the mode of differentiation asked of it.
MISSING_RULE = AssertionError, NotImplementedError, TypeError, ValueError

_SEND_NOTHING = "axis_index", "pvary"  # These name an axis, but are no collectives.
_USE_THE_MESH = "shard_map", "sharding_constraint", "custom_partitioning", "device_put", "reshard"


def equations(program: Any, into_solves: bool = False) -> Iterator[JaxprEqn]:
    """Every equation of a jaxpr, at any depth of calls, loops and branches.

    `into_solves` adds the programs that JAX does not list because they lie inside another object:
    the user's functions in our own primitives, and the newer form of a `custom_vjp`.
    """
    for equation in program.eqns:
        yield equation
        inner = list(jaxprs_in_params(equation.params))
        if into_solves:
            inner += (f.program.value for f in staged_functions(_operands_in_params(equation)))
            if (rule := _new_custom_vjp(equation)) is not None:
                inner.append(rule.traced.jaxpr)
        for part in inner:
            yield from equations(part, into_solves)


def operations(program: Any) -> Iterator[JaxprEqn]:
    """The `equations` that hold no further ones."""
    return (each for each in equations(program) if not list(jaxprs_in_params(each.params)))


def _all_equations(function: Staged) -> Iterator[JaxprEqn]:
    return equations(function.program.value, into_solves=True)


def _operands_in_params(equation: JaxprEqn) -> list[Any]:
    """Our primitives keep the `structure` of their operands. This fills it with their indices."""
    structures = (getattr(param, "structure", None) for param in equation.params.values())
    trees = (each for each in structures if isinstance(each, jax.tree_util.PyTreeDef))
    return [each.unflatten(range(each.num_leaves)) for each in trees]


def staged_functions(values: Any) -> list[Staged]:
    nodes = jax.tree.leaves(values, is_leaf=lambda x: isinstance(x, Staged))
    return [node for node in nodes if isinstance(node, Staged)]


def inner_calls(function: Staged) -> Iterator[Any]:
    """The operands of each of our primitives that the function calls, with indices for leaves."""
    return (each for op in _all_equations(function) for each in _operands_in_params(op))


def needs_whole_mesh(function: Staged) -> bool:
    """Whether the function places arrays on the mesh, or has all devices warn or raise together."""
    names = *_USE_THE_MESH, "jaxcg_alarm"
    return any(equation.primitive.name in names for equation in _all_equations(function))


def _new_custom_vjp(equation: JaxprEqn) -> Any:
    """With `jax_custom_vjp3`, a rule is an object in the parameters of a general primitive."""
    rule = equation.params.get("_prim")
    return rule if type(rule).__name__ == "CustomVJPTraced" else None


def has_custom_vjp(function: Staged) -> bool:
    return any(
        equation.primitive.name.startswith("custom_vjp") or _new_custom_vjp(equation) is not None
        for equation in _all_equations(function)
    )


def may_lack_a_mode(function: Staged) -> bool:
    """Whether the function holds a loop or a call that JAX may be unable to differentiate."""
    names = "while", "pure_callback", "io_callback", "ffi_call"
    return any(equation.primitive.name in names for equation in _all_equations(function))


def can_run(function: Callable[[Any], Any], like: Any) -> bool:
    """Whether JAX has every rule that a derivative or a transpose needs, at an argument `like`."""

    def is_tangent_of_custom_vjp(equation: JaxprEqn) -> bool:
        if equation.primitive.name == "call_hi_primitive_linearized":
            return _new_custom_vjp(equation) is not None
        return equation.primitive.name == "custom_lin"

    try:
        program = jax.make_jaxpr(lambda v: function(v))(like)
    except MISSING_RULE:
        return False
    # The forward mode of a `custom_vjp` can be traced, and fails only when it is compiled.
    return not any(map(is_tangent_of_custom_vjp, operations(program)))


def in_reverse_mode(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A function whose trace shows what reverse mode makes of this one."""

    def reverse(x: Any) -> Any:
        results, pull_back = jax.vjp(function, x)
        return pull_back(results)

    return reverse


def _effects(kind: str, holder: Any) -> list[Any]:
    """The effects of a program or an equation, by class name: JAX does not export the classes."""
    return [effect for effect in holder.effects if type(effect).__name__ == kind]


def has_checks(function: Staged) -> bool:
    """Whether the function calls `checkify.check`."""
    return bool(_effects("ErrorEffect", function.program.value))


def without_checks(function: Staged, like: Any) -> Staged:
    """The same function without its `checkify` checks, which cannot reach into our primitives."""
    program = function.program.value
    if not program.effects or all(op.primitive.name != "check" for op in operations(program)):
        return function
    return stage(lambda x: checkify.checkify(function)(x)[1], like)


def named_axes(function: Staged) -> set[Hashable]:
    """The axes of `vmap`, `pmap` or `shard_map` around the function that it refers to."""
    # On jax 0.10 a `ppermute` has no effect, so the program's effects alone would miss its axis.
    found = list(_all_equations(function))
    permuted = set().union(*(_axes(op) for op in found if op.primitive.name == "ppermute"))
    inner = (op.params["mesh"].axis_names for op in found if op.primitive.name == "shard_map")
    return _effect_axes(function.program.value) | permuted.difference(*inner)


def _effect_axes(holder: Any) -> set[Hashable]:
    return {effect.name for effect in _effects("NamedAxisEffect", holder)}


def _axes(equation: JaxprEqn) -> set[Hashable]:
    return _effect_axes(equation) | set(jax.tree.leaves(equation.params.get("axis_name")))


def collectives(function: Staged | None, sums: bool = True) -> collections.Counter[Hashable]:
    """Counts the function's collectives for each of its `named_axes`, with or without `sums`."""
    if function is None or not (outer := named_axes(function)):
        return collections.Counter()
    ignored = _SEND_NOTHING if sums else (*_SEND_NOTHING, "psum")
    counted = (op for op in operations(function.program.value) if op.primitive.name not in ignored)
    return collections.Counter(axis for op in counted for axis in _axes(op) & outer)


def types_of(equation: JaxprEqn) -> list[Any]:
    """The types of an equation's inputs, followed by those of its results."""
    return [x.aval for x in (*equation.invars, *equation.outvars)]


def bind(equation: JaxprEqn, *inputs: Any) -> Sequence[Any]:
    """Applies an equation's operation to these inputs."""
    primitive = equation.primitive
    results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def evaluate(
    program: Any, inputs: Sequence[Any], apply: Callable[[JaxprEqn, list[Any]], Sequence[Any]]
) -> list[Any]:
    """Evaluates a closed jaxpr, with `apply` giving the results of each equation."""
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for op in jaxpr.eqns:
        values.update(zip(op.outvars, apply(op, list(map(read, op.invars))), strict=True))
    return list(map(read, jaxpr.outvars))
