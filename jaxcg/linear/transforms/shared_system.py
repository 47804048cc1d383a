"""A named `vmap` whose lanes all have the same system.

They do if nothing has the axis, or if only the operators have it and a collective removes it, as
in `lambda v: pmean(A @ v, name)`. The `vmap` then moves inside the operators. One solve serves all
lanes, and its result has no axis, which `out_axes=None` relies on.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax

from jaxcg.core.staging import Staged, stage
from jaxcg.linear.transforms.plan import Task


def may_be_shared(dims: Task, name: Hashable) -> bool:
    """`dims` holds the place of the axis in each operand, or None."""
    mapped = jax.tree.leaves(dims, is_leaf=_is_function)
    return name not in dims.forward.options.space.axes and all(map(_is_function, mapped))


def shared_task(task: Task, dims: Task, axis: Any) -> Task | None:
    """The task of all lanes, or None if they differ. Constants have the axis in front."""

    def uses_axis(function: Staged, dims: Staged) -> bool:
        names = (getattr(effect, "name", None) for effect in function.program.value.effects)
        return bool(jax.tree.leaves(dims)) or axis.name in names

    def for_all_lanes(function: Any, dims: Any) -> Any:
        if not (_is_function(function) and uses_axis(function, dims)):
            return function

        def lane(constants: tuple[Any, ...], arguments: Any) -> Any:
            return dataclasses.replace(function, constants=constants)(*arguments)

        in_axes = tuple(None if dim is None else 0 for dim in dims.constants), None
        lanes = jax.vmap(lane, in_axes, None, axis.name, axis.size, axis.spmd_name)
        types = function.program.value.in_avals[len(function.constants) :]
        return stage(lambda *arguments: lanes(function.constants, arguments), *types)

    if task.adjoint is not None and uses_axis(task.A, dims.A):
        return None  # The adjoint takes the constants of one lane.
    try:
        return jax.tree.map(for_all_lanes, task, dims, is_leaf=_is_function)
    except ValueError:  # How `vmap` says that a product has the axis.
        return None


def _is_function(x: Any) -> bool:
    return isinstance(x, Staged)
