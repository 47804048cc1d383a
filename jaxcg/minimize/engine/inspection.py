"""What a traced program holds: its custom rules, its effects and what can have a tangent."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.core.jaxprs import has_custom_vjp as has_custom_vjp
from jaxcg.core.jaxprs import may_lack_a_mode as may_lack_a_mode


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
