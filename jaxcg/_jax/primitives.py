"""A value that has the derivative of another."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcg.core.records import Vector


def with_derivative_of(surrogate: Vector, value: Vector) -> Vector:
    """`value`. Unless a derivative is taken, the compiler drops the work for `surrogate`."""
    return jax.tree.map(_surrogate.bind, surrogate, value)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any]) -> Any:
    return _surrogate.bind(*primals), tangents[0]


def _batch(axis: Any, operands: Sequence[Any], dims: Sequence[int | None]) -> Any:
    if all(dim is None for dim in dims):
        return _surrogate.bind(*operands), None
    pairs = zip(operands, dims, strict=True)
    lanes = (batching.bdim_at_front(x, dim, axis.size, axis.explicit_mesh_axis) for x, dim in pairs)
    return _surrogate.bind(*lanes), 0


# A primitive, since `scan` would drop a `custom_jvp`.
_surrogate = Primitive("jaxcg_surrogate")
_surrogate.def_impl(lambda surrogate, value: value)
_surrogate.def_abstract_eval(lambda surrogate, value: value)
mlir.register_lowering(_surrogate, lambda context, surrogate, value: [value])
batching.fancy_primitive_batchers[_surrogate] = _batch
ad.primitive_jvps[_surrogate] = _jvp
