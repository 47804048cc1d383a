"""What a traced program holds: its custom rules, its effects and what can have a tangent."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params


def has_custom_vjp(program: Any) -> bool:
    return _has(program, ("custom_vjp",))


def may_lack_a_mode(program: Any) -> bool:
    return _has(program, ("while", "pure_callback", "io_callback", "ffi_call"))


def _has(program: Any, names: tuple[str, ...]) -> bool:
    return any(
        equation.primitive.name.startswith(names)
        or any(_has(part, names) for part in jaxprs_in_params(equation.params))
        for equation in program.eqns
    )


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
