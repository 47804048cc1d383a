"""The two kinds of pytree that solvers pass around: vectors, and records with named fields."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

Vector = Any  # A pytree of real or complex arrays.


T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """Marks a field of a `record` as part of its structure, not a leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def record(cls: type[T]) -> type[T]:
    """Makes a class a frozen dataclass and a pytree."""
    frozen = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(frozen)
