"""Calls to the host: the user's `callback`, and warnings and errors for failed solves.

With default options a compiled program holds none of them.
"""

import contextlib
import dataclasses
import functools
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcg._jax.loops import any_lane
from jaxcg._jax.staging import evaluates_eagerly
from jaxcg.core.info import Info, Progress
from jaxcg.core.records import Vector
from jaxcg.core.status import Status, describe

Callback = Callable[[Progress], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Occasional:
    """A callback that is called only every `period` iterations, starting with the first."""

    callback: Callback
    period: int

    def __call__(self, progress: Progress) -> None:
        self.callback(progress)


def call_back(callback: Callback, progress: Progress) -> None:
    try:
        callback(progress)
    except StopIteration as error:  # SciPy's way to end a minimisation.
        raise RuntimeError(
            "A callback cannot end a solve by raising StopIteration, since it runs on the host. "
            "Give a minimiser a traced test instead, as in stop=lambda p: p.value < 0.1. "
            "For a linear solver set maxiter, rtol or atol."
        ) from error


def report(
    callback: Callback, active: Array, iteration: Array, x: Vector, **figures: Array
) -> None:
    """Calls `callback` for each active lane, in one trip to the host."""

    def deliver(active: Any, iteration: Any, x: Vector, figures: dict[str, Any]) -> None:
        active, iteration, x, figures = jax.tree.map(np.asarray, (active, iteration, x, figures))
        for lane in map(tuple, np.argwhere(active).tolist()):
            own_x = jax.tree.map(lambda leaf: leaf[lane], x)  # noqa: B023
            own = {name: float(figure[lane]) for name, figure in figures.items()}
            call_back(callback, Progress(int(iteration[lane]), lane, own_x, **own))

    # JAX's own rule would put one call for each lane into the program.
    @custom_vmap
    def send(*arguments: Any) -> None:
        call = functools.partial(jax.debug.callback, deliver, *arguments)
        if isinstance(callback, Occasional):
            lax.cond(arguments[0].any(), call, lambda: None)
        else:
            call()

    @send.def_vmap
    def send_batch(size: int, batched: Any, *arguments: Any) -> tuple[None, None]:
        def spread(has_axis: bool, leaf: Array) -> Array:
            return leaf if has_axis else lax.broadcast(leaf, (size,))

        send(*jax.tree.map(spread, tuple(batched), arguments))
        return None, None

    if isinstance(callback, Occasional):
        active &= (iteration - 1) % callback.period == 0
    send(active, iteration, x, figures)


def raise_unless_zero(what: str, status: Any) -> None:
    """Raises an error that names each failure among concrete statuses."""
    if np.any(status):
        raise RuntimeError(failure_message(what, status))


def warn_unless_zero(what: str, status: Any) -> None:
    """Gives one warning that names each failure among concrete statuses."""
    if np.any(status):
        warnings.warn(failure_message(what, status), RuntimeWarning, stacklevel=_depth_of_caller())


def failure_message(what: str, status: Any) -> str:
    lines = describe(status).splitlines()
    failures = (line for line in lines if not line.startswith(Status.CONVERGED.name))
    return f"{what} did not converge. " + "\n".join(failures)


def _depth_of_caller() -> int:
    """The `stacklevel` of the user's code, since Python shows a warning once for each line."""
    frame, depth = sys._getframe(1), 1
    libraries = ("jaxcg", "jax", "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in libraries:
        frame, depth = frame.f_back, depth + 1
    return depth


Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", bound=Sequence[Any])


def public_solver(solver: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Prepares a solver for calls outside `jit`.

    A new `callback` then needs no new compilation, and `jax.debug_nans` looks only at x.
    """

    @functools.wraps(solver)
    def call(*arguments: Any, **options: Any) -> Result:
        callback = options.get("callback")
        if not (callable(callback) and _is_eager()):
            return solver(*arguments, **options)
        errors: list[Exception] = []
        if _spans_devices([*arguments, *options.values()]):
            callback = functools.partial(_call_until_error, callback, errors)
        with _borrowed(callback) as relay:
            options["callback"] = relay
            result = solver(*arguments, **options)
            _wait_for(result[1])
        if errors:
            raise errors[0]
        return result

    return debug_checks_x_only(call)


def debug_checks_x_only(solve: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Hides all but the first result from `jax.debug_nans` and `jax.debug_infs`.

    A healthy solve has NaN in the unused rows of its history, and infinite bounds.
    """

    @functools.wraps(solve)
    def call(*arguments: Any, **options: Any) -> Result:
        if not ((jax.debug_nans.value or jax.debug_infs.value) and _is_eager()):
            return solve(*arguments, **options)
        with jax.debug_nans(False), jax.debug_infs(False):
            result = solve(*arguments, **options)
        try:
            jax.tree.map(lax.neg, result[0])
        except FloatingPointError:
            solve(*arguments, **options)  # So that JAX says where it arose.
            raise
        return result

    return call


def _is_eager() -> bool:
    # Inside `jit`, `ensure_compile_time_eval` runs some operations and stages others.
    return evaluates_eagerly() and not jax.config.values["eager_constant_folding"]


def _spans_devices(values: Any) -> bool:
    arrays = (x for x in jax.tree.leaves(values) if isinstance(x, jax.Array))
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)
    return any(mesh.size > 1 for mesh in meshes)


def _call_until_error(callback: Callback, errors: list[Exception], progress: Progress) -> None:
    """Saves an error to raise later. The other devices would wait forever for one that raised."""
    try:
        if not errors:
            call_back(callback, progress)
    except Exception as error:
        errors.append(error)


class _Relay:
    """The callback that a compiled program holds. It calls the user's, which may change."""

    target: Callback | None = None

    def __call__(self, progress: Progress) -> None:
        if (target := self.target) is not None:
            target(progress)


_idle_relays: list[_Relay] = []  # As many as there have been calls at one time.


@contextlib.contextmanager
def _borrowed(callback: Callback) -> Iterator[_Relay]:
    """Points an idle relay at `callback` until all calls to it have been made."""
    try:
        relay = _idle_relays.pop()
    except IndexError:
        relay = _Relay()
    relay.target, interrupted = callback, False
    try:
        yield relay
    except KeyboardInterrupt:
        interrupted = True  # The solve may still be running, and must not reach another's callback.
        raise
    finally:
        # An error from the barrier belongs to an earlier program, or is being raised already.
        with contextlib.suppress(Exception):
            if not interrupted:
                jax.effects_barrier()
        relay.target = None
        if not interrupted:
            _idle_relays.append(relay)


def _wait_for(info: Info) -> None:
    """Waits for the solve, and raises its error. Under `vmap` that takes a callback."""
    if isinstance(info.status, jax.core.Tracer):
        jax.debug.callback(jax.block_until_ready, any_lane(info.converged))
    else:
        jax.block_until_ready(info.status)
