"""What a public solver needs when it is called outside `jit`."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
from jax import lax

from jaxcg.core.checks import is_traced
from jaxcg.core.host import Callback, call_back
from jaxcg.core.info import Info, Progress
from jaxcg.core.loops import any_lane
from jaxcg.core.snapshots import runs_now

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", bound=Sequence[Any])


def public_solver(solver: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Lets callbacks share one compilation, and shows JAX's debugging modes only x."""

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

    return flagged_by_x(call)


def flagged_by_x(solve: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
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
    return runs_now() and not jax.config.values["eager_constant_folding"]


def _spans_devices(values: Any) -> bool:
    arrays = (x for x in jax.tree.leaves(values) if isinstance(x, jax.Array))
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)
    return any(mesh.size > 1 for mesh in meshes)


def _call_until_error(callback: Callback, errors: list[Exception], progress: Progress) -> None:
    """Keeps an error for later, since the other devices would wait for one that raised."""
    try:
        if not errors:
            call_back(callback, progress)
    except Exception as error:
        errors.append(error)


class _Relay:
    """Stands in compiled programs for the callback of whichever call has borrowed it."""

    target: Callback | None = None

    def __call__(self, progress: Progress) -> None:
        if (target := self.target) is not None:
            target(progress)


_idle_relays: list[_Relay] = []  # As many as there have been calls at one time.


@contextlib.contextmanager
def _borrowed(callback: Callback) -> Iterator[_Relay]:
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
        # What this raises was left by an earlier program, or is being raised already.
        with contextlib.suppress(Exception):
            if not interrupted:
                jax.effects_barrier()
        relay.target = None
        if not interrupted:
            _idle_relays.append(relay)


def _wait_for(info: Info) -> None:
    """Also raises the solve's error. Under `vmap` only a callback can reach its arrays."""
    if is_traced(info.status):
        jax.debug.callback(jax.block_until_ready, any_lane(info.converged))
    else:
        jax.block_until_ready(info.status)
