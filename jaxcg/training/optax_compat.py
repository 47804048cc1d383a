"""What `hessian_free` needs in order to work inside optax's wrappers.

`optax.inject_hyperparams` turns every numeric setting into an array, and builds the optimiser
anew for each step. `optax.masked` and `optax.partition` hide some of the parameters.
"""

import collections
import traceback
from collections.abc import Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxcg.core.dtypes import cast, is_complex
from jaxcg.frontend import checks
from jaxcg.training.state import HessianFreeState

_ARRAY = jax.Array | np.ndarray  # A checkpoint may return either.


class StaticInt(np.int64):
    """An integer default that `inject_hyperparams` leaves alone, as it is no Python int."""

    def __repr__(self) -> str:
        return repr(int(self))


def as_size(x: Any, name: str, least: int = 0) -> int:
    """A setting that fixes shapes, as a Python integer."""
    if checks.is_traced(x):
        raise TypeError(
            f"{name} must be a Python integer, as it fixes shapes. Under "
            f"optax.inject_hyperparams, name it in static_args: static_args={name!r}."
        )
    return checks.as_count(x.item() if isinstance(x, _ARRAY) and not x.ndim else x, name, least)


def as_real(x: Any, name: str) -> Any:
    """A real setting. `inject_hyperparams` gives it the parameters' dtype, which may be complex."""
    made_complex = isinstance(x, _ARRAY) and is_complex(x)
    if made_complex and (checks.is_traced(x) or not np.any(np.imag(x))):
        x = x.real
    return checks.as_scalar(x, name)


def is_injected(damping: Any) -> bool:
    """Whether `damping` comes from `inject_hyperparams`, so that `init` needs an `InjectedState`.

    This reads the call stack, because no argument shows it. Each alternative fails:

    - Inspecting `damping`: optax passes a plain array, often the very one that the user gave it.
    - Seeing that other defaults became arrays: they do not under `static_args`, or where optax
      wraps a user's function that calls `hessian_free`.
    - Extending the state for every array: that of `damping=jnp.array(0.1)` must stay format 1.
    - Waiting until `update`: the state must keep the structure from `init`, as in `lax.scan`.
    """
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return isinstance(damping, jax.Array) and optax.inject_hyperparams.__module__ in callers


_NAMES = *HessianFreeState._fields, "injected_damping"
_Fields = collections.namedtuple("_Fields", _NAMES)  # type: ignore[misc]


class InjectedState(_Fields, HessianFreeState):  # type: ignore[misc]
    """A state that also holds the last `damping` argument, so that a change can be noticed."""

    __slots__ = ()
    __module__, __qualname__ = "jaxcg", "HessianFreeState._Injected"  # The name in pickles.


HessianFreeState._Injected = InjectedState  # type: ignore[attr-defined]


def to_injected(state: HessianFreeState, damping: Any) -> HessianFreeState:
    fields = {**state._asdict(), "injected_damping": jnp.array(damping, state.damping.dtype)}
    return InjectedState(**fields)


def from_injected(state: Any, damping: Any) -> HessianFreeState:
    """The plain state. If the `damping` argument has changed, it replaces the adapted damping."""
    last = jnp.asarray(state.injected_damping)
    setting = cast(damping, last.dtype)
    plain = HessianFreeState._make(state[:-1])
    return plain._replace(damping=jnp.where(setting == last, state.damping, setting))


def is_masked(params: Any) -> bool:
    """Whether `optax.masked` or `optax.partition` has taken leaves out."""
    nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
    return any(isinstance(node, optax.MaskedNode) for node in nodes)


def is_placeholder(params: Any) -> bool:
    """Whether this is the dummy from `optax.tree.map_params`, or a partition with no leaves."""
    is_dummy = not isinstance(params, Sized | None)
    return not jax.tree.leaves(params) and (is_dummy or is_masked(params))
