"""Random vectors, and the size of an operator as estimated from its products with them."""

import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._jax.loops import while_loop
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast, is_complex
from jaxcg.core.records import Vector, record
from jaxcg.core.sharding import is_tracked, varying_axes
from jaxcg.core.space import Space
from jaxcg.operators.products import Product, conform


def random_like(key: Array, like: Vector, axes: tuple[Hashable, ...]) -> Vector:
    """Independent entries between -1 and 1, typed and sharded as `like`."""
    leaves, structure = jax.tree.flatten(like)

    def draw(key: Array, x: Array) -> Array:
        for axis in _axes_that_split(x, axes):
            key = jax.random.fold_in(key, lax.axis_index(axis))
        if is_complex(x):
            return lax.complex(*jax.random.uniform(key, (2, *x.shape), np.float32, -1, 1))
        return jax.random.uniform(key, x.shape, np.float32, -1, 1)

    keys = jax.random.split(key, len(leaves))
    return conform(jax.tree.unflatten(structure, map(draw, keys, leaves)), like)


def entry_numbers(like: Vector) -> Vector:
    """Each entry's index in the vector, as a uint32 that is sharded as the entry is."""
    leaves, structure = jax.tree.flatten(like)

    def numbers(x: Array, first: int) -> Array:
        places = lax.iota(np.uint32, x.size).reshape(x.shape) + np.uint32(first % 2**32)
        return conform(places, jnp.zeros_like(x, np.uint32))

    firsts = itertools.accumulate((x.size for x in leaves), initial=0)
    return jax.tree.unflatten(structure, map(numbers, leaves, firsts))


def signs_like(key: Array, like: Vector, numbers: Vector, axes: tuple[Hashable, ...]) -> Vector:
    """Independent entries of modulus one, each a hash of the key and of its number.

    They are therefore the same however the vector is packed. They also cost only a few operations
    for each leaf, where JAX's generator would cost a loop.
    """
    words = list(jax.random.bits(key, (3,), np.uint32))

    def draw(x: Array, bits: Array) -> Array:
        for word in words:
            bits = _scramble(bits ^ word)
            for axis in _axes_that_split(x, axes):
                bits += cast(lax.axis_index(axis), np.uint32)
        real, imaginary = (1 - 2 * cast((bits >> n) & 1, np.float32) for n in (31, 30))
        return lax.complex(real, imaginary) * 0.5**0.5 if is_complex(x) else real

    return conform(jax.tree.map(draw, like, numbers), like)


def noise_like(like: Vector, axes: tuple[Hashable, ...], seed: int) -> Vector:
    """A fixed pseudo-random vector with entries between -1 and 1, which is cheap to compile."""

    def draw(x: Array, salt: int) -> Array:
        bits = lax.full(x.shape, _scramble(np.array([salt], np.uint32))[0], np.uint32)
        indices = [lax.broadcasted_iota(np.uint32, x.shape, axis) for axis in range(x.ndim)]
        shards = (cast(lax.axis_index(axis), np.uint32) for axis in _axes_that_split(x, axes))
        for index in (*indices, *shards):
            bits = _scramble(bits + index)
        whole = lax.bitcast_convert_type(_scramble(_scramble(bits)), np.int32)
        return cast(whole, np.float32) * np.float32(2.0**-31)

    def leaf(place: int, x: Array) -> Array:
        salt = 4 * place + 2 * seed + 1
        return lax.complex(draw(x, salt), draw(x, salt + 1)) if is_complex(x) else draw(x, salt)

    leaves, structure = jax.tree.flatten(like)
    return conform(jax.tree.unflatten(structure, map(leaf, range(len(leaves)), leaves)), like)


def _scramble(bits: Any) -> Any:
    # Products carry low bits upwards, and shifts bring high ones down.
    return (bits ^ (bits >> 16)) * np.uint32(0x9E3779B1)


def _axes_that_split(x: Array, axes: tuple[Hashable, ...]) -> list[Hashable]:
    """The axes along which shards hold different parts of x, and so need different numbers."""
    return [axis for axis in axes if axis in varying_axes(x) or not is_tracked(axis)]


def probe_key(seed: Array | int) -> Array:
    """A key of a fixed kind, so that results do not depend on the user's default generator."""
    return jax.random.key(seed, impl="threefry2x32")


def average(sample: Callable[[Array], Any], zero: Any, count: Any, seed: Array) -> Any:
    """The mean of `sample(key)` over `count` keys, one at a time to save memory."""

    def add_one(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        index, mean = carry
        key = jax.random.fold_in(probe_key(seed), index)
        return index + 1, tree.add_scaled(mean, 1 / cast(count, np.float32), sample(key))

    return while_loop(lambda carry: carry[0] < count, add_one, (jnp.int32(0), zero))[1]


@record
class Balanced:
    """An operator M times 2**power, which brings its size to about one."""

    M: Product
    power: Array

    @classmethod
    def on(cls, M: Product, probe: Vector, space: Space) -> "Balanced":
        """Finds the power from the product with `probe`, whose entries are about one."""
        return cls(M, -scaling.exponent(space.max_abs(M(probe))))

    def __call__(self, v: Vector) -> Vector:
        half = self.power >> 1  # Half on each side keeps M's result within range.
        return scaling.shift(self.M(scaling.shift(v, half)), self.power - half)


def balance(
    A: Product, M: Product | None, probe: Vector, space: Space
) -> tuple[Balanced, Balanced | None]:
    """A and M, scaled so that M and A M have a size of about one."""
    if M is None:
        return Balanced.on(A, probe, space), None
    balanced = Balanced.on(M, probe, space)
    return Balanced.on(A, balanced(probe), space), balanced
