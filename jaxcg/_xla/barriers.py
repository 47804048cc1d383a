"""Keeps XLA from fusing a product into each of its uses, and so computing it many times."""

from collections.abc import Callable

import numpy as np
from jax import Array, lax

from jaxcg.core import tree
from jaxcg.core.records import Vector


def unfused(compute: Callable[[], Array], never: Callable[[], Array]) -> Array:
    """Calls `compute`, apart from the code around it. `never` gives any array of the same type.

    XLA would otherwise compute an entry again for each use. It fuses across a plain barrier, but
    not across a branch whose outcome the barrier hides.
    """
    return lax.cond(lax.optimization_barrier(np.True_), compute, never)


def stored(result: Vector, other: Vector) -> Vector:
    """Makes XLA compute a scaled product once. `other` is any finite vector of its type.

    XLA copies an operation on one vector, such as the scaling, into each kernel that uses it, and
    copies the product along with it. It does not copy an operation on two vectors.
    """
    return tree.add_scaled(result, 0, other)
