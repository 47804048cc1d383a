"""Warning of a failure, or raising it, from inside a compiled program.

A device that raises leaves the others waiting in their next collective until XLA aborts the
process. So all devices must raise, at the same place in the order of collectives.

Agreeing on that takes a collective, which would deadlock inside a loop or a branch that the shards
of a `shard_map` take differently. Neither tracing nor lowering shows what will enclose an
operation, because JAX reuses both for every call of a function. So `_Site` reads the finished
program when it first runs, to see whether the shards reach the call in lockstep.
"""

import dataclasses
import functools
import itertools
import threading
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import no_effects
from jax.extend.mlir import ir

from jaxcg._jax.callbacks import failure_message, raise_unless_zero, warn_unless_zero
from jaxcg._jax.primitives import Lowering, Primitive, zero_tangents
from jaxcg.core.sharding import is_tracked, varying_axes
from jaxcg.core.status import Status

_CANNOT_RAISE = (
    "\nIts result is NaN. on_failure='raise' cannot stop one shard inside a loop or a branch "
    "that the others may not take."
)


def warn_or_raise(what: str, status: Array, fatal: bool, split: frozenset[Hashable]) -> Array:
    """Returns `status`. If any of it is not zero, first warns once, or raises if `fatal`.

    Args:
        split: The `shard_map` axes along which shards took part in one solve.
    """
    return _alarm(status, alarm=_Alarm(what, fatal, split))[0]


@dataclasses.dataclass(frozen=True)
class _Alarm:
    """Warns or raises.

    The methods take the number of lanes with each status. They return a zero, which the caller
    adds to a result so that XLA keeps the call.
    """

    what: str
    fatal: bool
    split: frozenset[Hashable]

    def on_host(self, counts: Any) -> None:
        act = raise_unless_zero if self.fatal else warn_unless_zero
        act(self.what, _statuses(counts))

    def on_one_device(self, counts: Array) -> Array:
        return _if(_failed(counts), lambda: _call_host(self.on_host, counts))

    def on_all_devices(self, counts: Array, axes: tuple[Hashable, ...]) -> Array:
        """For counts that are the same on every device."""
        if not self.fatal:
            first = lax.axis_index(axes) == 0
            return _if(_failed(counts) & first, lambda: _call_host(self._warn, counts))

        def stop() -> Array:
            # The sum is a barrier, which gives this branch its place among the collectives.
            arrived = lax.psum(lax.axis_index(axes), axes)
            return _call_host(lambda counts, _: self.on_host(counts), counts, arrived)

        return _if(_failed(counts), stop)

    def on_shards(self, counts: Array, axes: tuple[Hashable, ...], site: "_Site") -> Array:
        """Inside `shard_map`, where shards can act together only if all are sure to get here."""
        if all(axis in self.split or lax.axis_size(axis) == 1 for axis in axes):
            return self.on_all_devices(counts, axes)
        differing = tuple(a for a in axes if a in varying_axes(counts) or not is_tracked(a))
        warn = functools.partial(self._warn, remark=_CANNOT_RAISE if self.fatal else "")

        def act() -> Array:
            return lax.cond(
                site.in_lockstep(counts),
                lambda: self.on_all_devices(lax.psum(counts, differing), axes),
                lambda: _if(_failed(counts), lambda: _call_host(warn, counts)),
            )

        with site.scope():
            return act() if differing else _if(_failed(counts), act)

    def _warn(self, counts: Any, remark: str = "") -> None:
        """Never raises, even where a filter turns warnings into errors."""
        message = failure_message(self.what, _statuses(counts)) + remark
        try:
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        except RuntimeWarning as warning:
            warnings.showwarning(warning, RuntimeWarning, __file__, 0)


@jax.jit
def _count(status: Array) -> Array:
    return jnp.stack([jnp.sum(status == int(code), dtype=np.int32) for code in Status])


def _statuses(counts: Any) -> np.ndarray:
    return np.repeat(list(Status), np.asarray(counts)).squeeze()


def _failed(counts: Array) -> Array:
    return jnp.any(counts[1:] > 0)


def _if(condition: Array, action: Callable[[], Array]) -> Array:
    return lax.cond(condition, action, lambda: np.int32(0))


def _call_host(function: Callable[..., None], *arguments: Array) -> Array:
    def call(*arguments: Any) -> np.int32:
        function(*arguments)
        return np.int32(0)

    return jax.pure_callback(call, jax.ShapeDtypeStruct((), np.int32), *arguments)


def _evaluate(status: Array, *, alarm: _Alarm) -> list[Array]:
    alarm.on_host(_count(status))
    return [status]


def _lower(lowering: Lowering, *, alarm: _Alarm) -> Any:
    mesh = lowering.whole_mesh

    def act(counts: Array) -> Array:
        if mesh.size == 1:
            return alarm.on_one_device(counts)
        if mesh.are_all_axes_manual:
            return alarm.on_shards(counts, mesh.axis_names, _Site(lowering.module))
        if mesh.manual_axes:
            raise ValueError(
                f"{alarm.what} cannot warn or raise inside a shard_map over only some axes of "
                "its mesh, where JAX cannot call the host. Use on_failure='nan'."
            )
        everywhere = functools.partial(alarm.on_all_devices, axes=mesh.axis_names)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.shard_map(everywhere, in_specs=jax.P(), out_specs=jax.P(), check_vma=False)(
                counts
            )

    return lowering.emit(lambda status: [status + act(_count(status))])


_alarm: Primitive = Primitive(
    "alarm",
    types=lambda status, alarm: ([status], no_effects),
    evaluate=_evaluate,
    lower=_lower,
    batch=lambda axis, operands, dims, alarm: (_alarm(*operands, alarm=alarm), dims),
    jvp=lambda operands, _, alarm: (_alarm(*operands, alarm=alarm), zero_tangents(operands)),
    cacheable=False,
)


_BRANCHES = ("stablehlo.case", "stablehlo.if")
_ARITHMETIC = ("stablehlo.constant", "stablehlo.convert", "stablehlo.add", "stablehlo.compare")
_numbers = itertools.count()
_reading = threading.Lock()  # Each device asks from a thread of its own.


class _Site:
    """A place in a module that is being lowered."""

    def __init__(self, module: Any) -> None:
        self._module = module
        self._name = f"jaxcg_site_{next(_numbers)}_"
        self._in_lockstep: bool | None = None

    def scope(self) -> Any:
        """A context that puts the site at the first `lax.cond` traced in it."""
        return jax.named_scope(self._name)

    def in_lockstep(self, operand: Array) -> Array:
        """Asks the host. The answer is the same on every device."""
        return jax.pure_callback(self._answer, jax.ShapeDtypeStruct((), bool), operand)

    def _answer(self, operand: Any) -> bool:
        with _reading:
            if self._in_lockstep is None:
                self._in_lockstep = self._ways_to_reach() == {True}
            return self._in_lockstep

    def _ways_to_reach(self) -> set[bool]:
        """For each path from the start of the program to here, whether all shards take it."""
        functions = ir.SymbolTable(self._module.operation)

        @functools.cache
        def call(name: str, sharded: bool, together: bool) -> set[bool]:
            return visit(functions[name].operation, sharded, together)

        def visit(op: Any, sharded: bool, together: bool) -> set[bool]:
            if op.name in _BRANCHES and self._name in str(op.location):
                return {together}
            if op.name == "func.call":
                return call(op.attributes["callee"].value, sharded, together)
            if op.name == "sdy.manual_computation" and not sharded:
                sharded = together = True
            elif op.name in _BRANCHES or (op.name == "stablehlo.while" and not _is_counted(op)):
                together = False
            inner = (each for region in op.regions for block in region for each in block)
            return set().union(*(visit(each.operation, sharded, together) for each in inner))

        return call("main", False, True)


def _is_counted(loop: Any) -> bool:
    """Whether a counter and constants alone decide how often a loop runs, as in a `scan`."""
    test, body = (region.blocks[0] for region in loop.regions)

    def results(block: Any) -> Any:
        return block.operations[len(block.operations) - 1].operands

    def follows_from(value: Any, counter: Any) -> bool:
        if isinstance(value.owner, ir.Block):
            return counter is not None and value == counter
        op = value.owner.operation
        return op.name in _ARITHMETIC and all(follows_from(x, counter) for x in op.operands)

    return any(
        follows_from(results(test)[0], test.arguments[index])
        and follows_from(results(body)[index], body.arguments[index])
        and follows_from(start, None)
        for index, start in enumerate(loop.operands)
    )
