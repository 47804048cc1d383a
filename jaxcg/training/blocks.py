"""A view of any pytree of parameters as stacks of matrices, for the adaptive preconditioner.

Each leaf is reshaped to a matrix. A bias joins its layer's weights as one more row, and matrices
of one shape form a stack. The view depends only on paths, shapes and dtypes. Stored states rely
on it, so it must not change.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec
from jax.tree_util import keystr

from jaxcg._xla.packing import Packing
from jaxcg.core.records import Vector
from jaxcg.core.sharding import varying_axes


class Matrix(NamedTuple):
    leaves: tuple[int, ...]  # The indices of the weights, and perhaps of a bias.
    rows: int
    columns: int
    transposed: bool = False  # Whether the weights are stored with their outputs first.


@dataclasses.dataclass(frozen=True)
class Blocks:
    """Packs a vector into flat, replicated buffers, in which each stack is contiguous."""

    like: Vector
    packing: Packing
    shapes: tuple[
        tuple[tuple[int, int, int], ...], ...
    ]  # For each buffer, the shapes of its stacks.
    transposed: dict[int, int]  # Maps the index of each transposed leaf to its number of outputs.

    @classmethod
    def of(cls, like: Vector) -> "Blocks":
        paths, leaves = zip(*jax.tree.leaves_with_path(like), strict=True)
        buffers: dict[Hashable, dict[tuple[int, int], list[Matrix]]] = {}
        matrices = _matrices(paths, leaves)
        for matrix in matrices:
            stacks = buffers.setdefault(_buffer_key(leaves[matrix.leaves[0]]), {})
            stacks.setdefault((matrix.rows, matrix.columns), []).append(matrix)
        groups = tuple(
            tuple(i for stack in stacks.values() for matrix in stack for i in matrix.leaves)
            for stacks in buffers.values()
        )
        sizes = tuple((x.size,) for x in leaves)
        packing = Packing(jax.tree.structure([0] * len(leaves)), sizes, groups).without_derivative()
        shapes = tuple(tuple((len(s), *shape) for shape, s in b.items()) for b in buffers.values())
        transposed = {matrix.leaves[0]: matrix.columns for matrix in matrices if matrix.transposed}
        return cls(like, packing, shapes, transposed)

    def pack(self, v: Vector) -> Vector:
        def flat(i: int, x: Array) -> Array:
            if any((layout := jax.typeof(x).sharding).spec):
                x = jax.sharding.reshard(x, layout.update(spec=PartitionSpec()))
            return (x.reshape(self.transposed[i], -1).T if i in self.transposed else x).ravel()

        if v is None:
            return None
        return tuple(self.packing.pack([flat(i, x) for i, x in enumerate(jax.tree.leaves(v))]))

    def unpack(self, packed: Vector) -> Vector:
        def shaped(i: int, x: Array, like: Array) -> Array:
            x = x.reshape(-1, self.transposed[i]).T if i in self.transposed else x
            x, layout = x.reshape(like.shape), jax.typeof(like).sharding
            return jax.sharding.reshard(x, layout) if any(layout.spec) else x

        leaves, structure = jax.tree.flatten(self.like)
        flat = self.packing.unpack(list(packed))
        return jax.tree.unflatten(structure, map(shaped, range(len(leaves)), flat, leaves))

    def product(self, function: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
        return lambda packed: self.pack(function(self.unpack(packed)))

    def to_stacks(self, packed: Vector) -> list[Array]:
        stacks: list[Array] = []
        for buffer, shapes in zip(packed, self.shapes, strict=True):
            stacks += map(jnp.reshape, lax.split(buffer, list(map(math.prod, shapes))), shapes)
        return stacks

    def from_stacks(self, stacks: Sequence[Array]) -> Vector:
        flat = (stack.ravel() for stack in stacks)
        return tuple(lax.concatenate([next(flat) for _ in shapes], 0) for shapes in self.shapes)

    def map_stacks(self, function: Callable[..., Array], packed: Vector, others: Any) -> Vector:
        """Applies `function` to each stack and its item in `others`, and packs the results."""
        return self.from_stacks(list(map(function, self.to_stacks(packed), others)))


def _matrices(paths: Sequence[Any], leaves: Sequence[Array]) -> list[Matrix]:
    """Pairs each bias with the first unpaired weights in its layer that have as many outputs."""
    layers: dict[Hashable, list[int]] = {}
    for i, x in enumerate(leaves):
        layers.setdefault((_parent(paths, i), _buffer_key(x)), []).append(i)
    matrices = []
    for members in layers.values():
        free = dict.fromkeys(members)
        # Try the axis order that a leaf's name suggests, and then the other.
        for as_usual, bias, leaf in itertools.product((True, False), members, members):
            if bias in free and leaf in free:
                # Equinox and PyTorch, which use this name, put the outputs first.
                outputs_first = as_usual == (keystr(paths[leaf][-1:], simple=True) == "weight")
                if matrix := _with_bias(leaves, leaf, bias, outputs_first):
                    matrices.append(matrix)
                    del free[leaf], free[bias]
        matrices += [Matrix((i,), *_squarest(leaves[i].shape)) for i in free]
    return sorted(matrices)


def _parent(paths: Sequence[Any], i: int) -> Hashable:
    """The nearest ancestor of leaf i that holds other leaves. Flax wraps each leaf in a node."""
    neighbours = (paths[j] for j in (i - 1, i + 1) if 0 <= j < len(paths))
    shared = (_shared_length(paths[i], other) for other in neighbours)
    return keystr(paths[i][: max(shared, default=0)])


def _shared_length(path: Any, other: Any) -> int:
    return next((n for n, (a, b) in enumerate(zip(path, other, strict=False)) if a != b), 0)


def _with_bias(leaves: Sequence[Array], leaf: int, bias: int, outputs_first: bool) -> Matrix | None:
    """The matrix that these weights and this bias form, or None if their shapes do not match."""
    shape, size = leaves[leaf].shape, leaves[bias].size
    outputs = tuple(n for n in leaves[bias].shape if n > 1) or (1,)
    end = shape[: len(outputs)] if outputs_first else shape[-len(outputs) :]
    if leaf == bias or not size * leaves[leaf].size or len(shape) <= len(outputs) or end != outputs:
        return None
    return Matrix((leaf, bias), leaves[leaf].size // size + 1, size, outputs_first)


def _squarest(shape: tuple[int, ...]) -> tuple[int, int]:
    """The most nearly square reshape. In a convolution or attention it splits off the outputs."""
    cuts = ((math.prod(shape[:n]), math.prod(shape[n:])) for n in range(len(shape) or 1))
    return min(cuts, key=max)


def _buffer_key(x: Array) -> Hashable:
    return x.dtype, varying_axes(x)
