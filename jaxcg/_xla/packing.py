"""A vector of many leaves, held as a few flat buffers while a loop works on it.

Each operation on a vector is compiled once for each leaf, so loops work on buffers and
unpack them only for the user's functions.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxcg._xla import backend
from jaxcg.core.records import Vector
from jaxcg.core.sharding import varying_axes

_FEW_LEAVES = 3  # Up to this many leaves cost less to compile than the copies that join them.
_FEW_KERNELS = 8  # Up to this many kernels are not worth sharing.
# A leaf with this many entries, and at least 1 / _MOST_LARGE of the vector, is not worth copying.
_LARGE_ENTRIES = 2**14
_MOST_LARGE = 8


@dataclasses.dataclass(frozen=True)
class Packing:
    """Which leaves share a buffer. A packed vector is a tuple of buffers.

    Stacks of vectors pack too: leading axes stay in front. None packs to None.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]  # The leaves in each buffer.
    differentiable: bool = True

    @classmethod
    def of(cls, like: Vector, layouts_known: bool, kinds: Sequence[Hashable] = ()) -> "Packing":
        """Joins the leaves that have the same dtype and the same entry in `kinds`, if given.

        A sharded leaf stays apart, since joining would gather it. Unless `layouts_known`, the
        types may not show which leaves are sharded, and so all stay apart.
        """
        leaves, structure = jax.tree.flatten(like)
        sizes = [math.prod(x.shape) for x in leaves]
        joinable = layouts_known and len(leaves) > _FEW_LEAVES
        joinable = joinable and all(isinstance(size, int) for size in sizes)  # Not symbolic.
        large = max(_LARGE_ENTRIES, sum(sizes) // _MOST_LARGE) if joinable else 0
        groups: dict[Hashable, list[int]] = {}
        for index, x in enumerate(leaves):
            joins = joinable and sizes[index] < large and not any(jax.typeof(x).sharding.spec)
            key = (x.dtype, varying_axes(x), kinds[index] if kinds else None) if joins else index
            groups.setdefault(key, []).append(index)
        return cls(structure, tuple(x.shape for x in leaves), tuple(map(tuple, groups.values())))

    @property
    def is_identity(self) -> bool:
        """Whether no leaves are joined. Vectors then keep their structure."""
        return len(self.groups) == len(self.shapes)

    def without_derivative(self) -> "Packing":
        """A packing that is far quicker to compile, but costs a buffer per leaf if transposed."""
        return dataclasses.replace(self, differentiable=False)

    def pack(self, v: Vector) -> Vector:
        if v is None or self.is_identity:
            return v
        leaves = self.structure.flatten_up_to(v)

        def buffer(group: tuple[int, ...]) -> Array:
            if len(group) == 1:
                return leaves[group[0]]
            first = leaves[group[0]]
            leading = first.shape[: first.ndim - len(self.shapes[group[0]])]
            flat = [lax.reshape(leaves[i], (*leading, math.prod(self.shapes[i]))) for i in group]
            return lax.concatenate(flat, len(leading))

        return tuple(map(buffer, self.groups))

    def unpack(self, packed: Vector) -> Vector:
        if packed is None or self.is_identity:
            return packed

        def parts(buffer: Array, group: tuple[int, ...]) -> list[Array]:
            if len(group) == 1:
                return [buffer]
            shapes = [self.shapes[i] for i in group]
            split = lax.split if self.differentiable else _split_at_run_time
            flat = split(buffer, list(map(math.prod, shapes)), buffer.ndim - 1)
            return [lax.reshape(x, (*x.shape[:-1], *s)) for x, s in zip(flat, shapes, strict=True)]

        found = itertools.chain.from_iterable(map(parts, packed, self.groups))
        by_index = dict(zip(itertools.chain(*self.groups), found, strict=True))
        return self.structure.unflatten(by_index[i] for i in range(len(self.shapes)))

    def product(self, function: Callable[[Vector], Vector] | None) -> Any:
        """Turns a function from vectors to like vectors into one on packed vectors."""
        if function is None or self.is_identity:
            return function
        return lambda packed: self.pack(function(self.unpack(packed)))

    def for_buffers(self, kinds: Sequence[Any]) -> tuple[Any, ...]:
        """Given the kind of each leaf, returns the kind of each buffer."""
        return tuple(kinds[group[0]] for group in self.groups)


def _split_at_run_time(buffer: Array, sizes: Sequence[int], axis: int) -> Sequence[Array]:
    """`lax.split`, with offsets that XLA cannot see.

    On a CPU, XLA compiles equal kernels once, and a constant offset would make every kernel
    that reads a leaf differ from those of the other layers.
    """
    if len(sizes) <= _FEW_KERNELS or not backend.IS_TESTED:
        return lax.split(buffer, sizes, axis)
    offsets = list(np.cumsum([0, *sizes[:-1]], dtype=jax.dtypes.canonicalize_dtype(int)))

    def hidden() -> list[Array]:
        # XLA sees through a barrier, but does not run loops.
        two = lax.while_loop(lambda n: n < 2, lambda n: n + 1, np.int32(0))
        return lax.cond(two == 2, lambda: offsets, lambda: [offsets[0]] * len(offsets))

    starts = lax.platform_dependent(cpu=hidden, default=lambda: offsets)
    return [
        lax.dynamic_slice_in_dim(buffer, start, size, axis, allow_negative_indices=False)
        for start, size in zip(starts, sizes, strict=True)
    ]
