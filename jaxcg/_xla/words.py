"""Scalars packed as the integer words of a few small arrays, which are quicker to compile.

On a CPU, XLA builds a kernel for each scalar that a loop carries, and copies a scalar's whole
formula into the kernel of every vector that uses it. A kernel takes as long to compile as a
hundred operations. An array of scalars is computed by a single kernel.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxcg._jax.loops import while_loop
from jaxcg._xla import backend
from jaxcg.core.sharding import in_shard_map, on_common_mesh

T = TypeVar("T")
Words = tuple[list[Array], list[Any]]  # The arrays, and the leaves that are not scalars.

_WIDTH = 8  # The longest concatenation that XLA fuses.
_BITS = {np.dtype(f"{kind}{n}"): np.dtype(f"int{n}") for kind in ("int", "float") for n in (32, 64)}
_BITS[np.dtype(bool)] = np.dtype(bool)


def codec(like: T) -> tuple[Callable[[T], Words], Callable[[Words], T]]:
    """Returns functions that pack the scalars of a pytree such as `like`, and unpack them."""
    leaves, structure = jax.tree.flatten(like)
    packable = _BITS if backend.IS_TESTED else ()
    dtypes = {i: x.dtype for i, x in enumerate(leaves) if not x.ndim and x.dtype in packable}
    word = np.dtype("int64" if any(dtype.itemsize == 8 for dtype in dtypes.values()) else "int32")

    def encode(value: T) -> Words:
        leaves = jax.tree.leaves(value)
        bits = (_reinterpreted(leaves[i], _BITS[dtype]) for i, dtype in dtypes.items())
        words = [lax.broadcast(lax.convert_element_type(x, word), (1,)) for x in bits]
        arrays = [lax.concatenate(words[i : i + _WIDTH], 0) for i in range(0, len(words), _WIDTH)]
        return arrays, [None if i in dtypes else x for i, x in enumerate(leaves)]

    def decode(words: Words) -> T:
        arrays, leaves = words[0], list(words[1])
        for place, (i, dtype) in enumerate(dtypes.items()):
            bits = lax.index_in_dim(arrays[place // _WIDTH], place % _WIDTH, keepdims=False)
            leaves[i] = _reinterpreted(lax.convert_element_type(bits, _BITS[dtype]), dtype)
        return jax.tree.unflatten(structure, leaves)

    return encode, decode


def packed_loop(
    proceed: Callable[[T], Array], body: Callable[[T], T], start: T, wanted: bool = True
) -> T:
    """A `while_loop` that carries its scalars packed. Under `vmap` that is not `wanted`."""
    if not wanted or in_shard_map():
        return while_loop(proceed, body, start)
    encode, decode = codec(start := on_common_mesh(start))
    end = lax.while_loop(
        lambda carry: proceed(decode(carry)),
        lambda carry: encode(body(decode(carry))),
        encode(start),
    )
    return decode(end)


def computed_once(scalars: T, wanted: bool = True) -> T:
    """Has one kernel compute all the `scalars`. Under `vmap` that is slower, so not `wanted`."""
    if not wanted or not backend.IS_TESTED or in_shard_map():
        return scalars
    encode, decode = codec(scalars)
    arrays, rest = encode(scalars)
    return decode((lax.optimization_barrier(arrays), rest))


def _reinterpreted(x: Array, dtype: np.dtype) -> Array:
    return x if x.dtype == dtype else lax.bitcast_convert_type(x, dtype)
