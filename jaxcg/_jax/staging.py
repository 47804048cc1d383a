"""Functions as pytrees: a traced program, with the arrays that it closes over as leaves.

That lets derivatives and `vmap` reach through closures, and lets two closures that compute the
same thing share one compiled solver.

A user may change a NumPy array in place after a call, while JAX shares its memory with a cached or
running program. So staging takes a copy, a *snapshot*, of each one.
"""

import dataclasses
import hashlib
import inspect
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, no_effects

from jaxcg._jax.primitives import Primitive
from jaxcg.core.records import record, static


@dataclasses.dataclass(frozen=True)
class Keyed:
    """Any value, compared and hashed by a key alone."""

    value: Any = dataclasses.field(compare=False)
    key: Hashable = dataclasses.field(repr=False)


def by_identity(value: Any) -> Keyed:
    """Makes any value hashable, and equal only to itself."""
    # Each look-up of a method makes a new object.
    if inspect.ismethod(value):
        return Keyed(value, (id(value.__self__), value.__func__))
    if isinstance(value, types.BuiltinMethodType | types.MethodWrapperType):
        return Keyed(value, value)  # Equal if bound to the same object.
    return Keyed(value, id(value))


@record
class Staged:
    """A function, traced for fixed argument types.

    Two have the same pytree structure when they compute the same values. Their custom derivative
    rules may still differ. So a `jax.jit` that takes one as an argument, and thus caches by that
    structure, must never be differentiated.
    """

    constants: tuple[Any, ...]
    program: Keyed = static()  # A jaxpr of the constants and the arguments.
    output: Any = static()  # The structure of the result.

    def __call__(self, *arguments: Any) -> Any:
        flat = jaxpr_as_fun(self.program.value)(*self.constants, *jax.tree.leaves(arguments))
        return self.output.unflatten(flat)

    @property
    def output_types(self) -> Any:
        return self.output.unflatten(self.program.value.out_avals)

    @property
    def input_types(self) -> list[Any]:
        """The types of the constants, followed by those of the arguments' leaves."""
        return self.program.value.in_avals

    @property
    def argument_types(self) -> list[Any]:
        return self.input_types[len(self.constants) :]

    def with_constants(self, constants: tuple[Any, ...]) -> "Staged":
        return dataclasses.replace(self, constants=constants)


def stage(function: Callable[..., Any], *arguments: Any) -> Staged:
    """Traces `function` once, on arguments of these types."""
    # A new lambda, since JAX would reuse the trace of a function whose closure changed.
    traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)

    def explicit(constants: Any, arguments: Any) -> Any:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(arguments))

    constants = tuple(map(snapshot, traced.consts))
    program = _with_snapshots(jax.make_jaxpr(explicit)(constants, arguments), [])
    return Staged(constants, Keyed(program, _fingerprint(program)), jax.tree.structure(shapes))


_known_fingerprints: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def _fingerprint(value: Any) -> Hashable:
    """A key that is equal only for programs, or parameters, that evaluate alike."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        if value not in _known_fingerprints:
            constants = tuple(map(_constant, getattr(value, "consts", ())))
            jaxpr: Any = getattr(value, "jaxpr", value)
            # A frozenset remembers its hash, which a long tuple would recompute.
            _known_fingerprints[value] = frozenset([(constants, _structure(jaxpr))])
        return _known_fingerprints[value]
    if isinstance(value, tuple | list):
        return type(value), tuple(map(_fingerprint, value))
    if isinstance(value, np.ndarray):
        return _constant(value)
    try:
        hash(value)
    except TypeError:
        return by_identity(value)
    return type(value), value  # type: ignore[return-value]


def _constant(x: Any) -> Hashable:
    if not isinstance(x, np.ndarray):
        return by_identity(x)
    return x.dtype, x.shape, hashlib.sha256(x.tobytes()).digest()


def _structure(jaxpr: Jaxpr) -> Hashable:
    """The operations of a jaxpr, with its variables numbered in the order of their definition."""
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        for variable in variables:
            numbers.setdefault(variable, len(numbers))
        return tuple(variable.aval for variable in variables)

    def read(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers[atom]

    def equation(eqn: Any) -> Hashable:
        params = eqn.params
        if eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            params = {"call_jaxpr": params["call_jaxpr"]}  # The rules are new objects each time.
        settings = tuple((name, _fingerprint(params[name])) for name in sorted(params))
        return eqn.primitive, eqn.ctx, settings, tuple(map(read, eqn.invars)), define(eqn.outvars)

    inputs = define([*jaxpr.constvars, *jaxpr.invars])
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(read, jaxpr.outvars))


_Sources = list[tuple[np.ndarray, np.ndarray]]  # Arrays, each with its copy.

_probe = Primitive(
    "probe",
    types=lambda: ([jax.core.ShapedArray((), np.dtype(bool))], no_effects),
    evaluate=lambda: [np.False_],
)


def evaluates_eagerly() -> bool:
    """Whether operations on constants run at once. They do under `grad` or `vmap`, not `jit`."""
    return not isinstance(_probe()[0], jax.core.Tracer)


def snapshot(x: Any) -> Any:
    """Copies a NumPy array, except inside `jit`, where each copy would be another constant."""
    return x.copy() if isinstance(x, np.ndarray) and evaluates_eagerly() else x


# JAX's caches go by identity, so the copy of an inner program is reused until its arrays change.
_copies: weakref.WeakKeyDictionary[Any, tuple[Any, _Sources]] = weakref.WeakKeyDictionary()
_private: weakref.WeakSet[Any] = weakref.WeakSet()


def _copied(value: Any, sources: _Sources) -> Any:
    if isinstance(value, np.ndarray):
        sources.append((value, value.copy()))
        return sources[-1][1]
    if isinstance(value, Literal):
        return Literal(_copied(value.val, sources), value.aval)
    if type(value) in (tuple, list):
        return type(value)(_copied(each, sources) for each in value)
    if not isinstance(value, ClosedJaxpr | Jaxpr) or value in _private:
        return value
    copy, own = _copies.get(value, (None, []))
    if copy is None or any(array.tobytes() != held.tobytes() for array, held in own):
        own = []
        copy = _with_snapshots(value, own)
        _copies[value] = copy, own
        _private.add(copy)
    sources += own
    return copy


def _with_snapshots(program: Any, sources: _Sources) -> Any:
    """The program with copies of its NumPy arrays at any depth, which are added to `sources`."""

    def equation(eqn: Any) -> Any:
        before = len(sources)
        params = {name: _copied(value, sources) for name, value in eqn.params.items()}
        invars = _copied(eqn.invars, sources)
        return eqn.replace(invars=invars, params=params) if len(sources) > before else eqn

    jaxpr = getattr(program, "jaxpr", program)
    eqns, outvars = list(map(equation, jaxpr.eqns)), _copied(jaxpr.outvars, sources)
    jaxpr = jaxpr.replace(eqns=eqns, outvars=outvars, debug_info=jaxpr.debug_info)
    if not isinstance(program, ClosedJaxpr):
        return jaxpr
    return program.replace(jaxpr=jaxpr, consts=_copied(program.consts, sources))
