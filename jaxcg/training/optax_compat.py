"""Working under `optax.inject_hyperparams`.

It makes an array of every numeric setting, and builds the optimiser anew for each step.
"""

import collections
import traceback
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxcg.core.dtypes import cast, is_complex
from jaxcg.frontend import checks
from jaxcg.training.state import HessianFreeState

_ARRAY = jax.Array | np.ndarray  # A checkpoint may return either.


class Static(np.int64):
    """A default that stays a number, since optax takes only Python's for hyperparameters."""

    def __repr__(self) -> str:
        return repr(int(self))


def as_size(x: Any, name: str, least: int = 0) -> int:
    if checks.is_traced(x):
        raise TypeError(
            f"{name} must be a Python integer, as it fixes shapes. Under "
            f"optax.inject_hyperparams, name it in static_args: static_args={name!r}."
        )
    return checks.as_count(x.item() if isinstance(x, _ARRAY) and not x.ndim else x, name, least)


def as_real(x: Any) -> Any:
    """A setting comes in the dtype of the parameters, which may be complex."""
    widened = isinstance(x, _ARRAY) and is_complex(x)
    return x.real if widened and (checks.is_traced(x) or not np.any(np.imag(x))) else x


def is_injected(setting: Any) -> bool:
    """Only the caller tells this from any other array, whose state must stay plain format 1."""
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return isinstance(setting, jax.Array) and optax.inject_hyperparams.__module__ in callers


_NAMES = *HessianFreeState._fields, "injected_damping"
_Fields = collections.namedtuple("_Fields", _NAMES)  # type: ignore[misc]


class InjectedState(_Fields, HessianFreeState):  # type: ignore[misc]
    """Also holds the last `damping` setting, without which a new one could not be noticed."""

    __slots__ = ()
    __module__, __qualname__ = "jaxcg", "HessianFreeState._Injected"  # The name in pickles.


HessianFreeState._Injected = InjectedState  # type: ignore[attr-defined]


def remember(state: HessianFreeState, damping: Any) -> HessianFreeState:
    fields = {**state._asdict(), "injected_damping": jnp.array(damping, state.damping.dtype)}
    return InjectedState(**fields)


def apply_change(state: Any, damping: Any) -> Any:
    """The plain state, in which a setting that has changed replaces the adapted damping."""
    if not isinstance(state, InjectedState):
        return state
    fields = dict(zip(state._fields, state, strict=True))
    last = jnp.asarray(fields.pop("injected_damping"))
    setting = cast(damping, last.dtype)
    fields["damping"] = jnp.where(setting == last, state.damping, setting)
    return HessianFreeState(**fields)
