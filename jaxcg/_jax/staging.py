"""Functions as pytrees: a traced program, with the arrays it closes over as leaves.

That lets derivatives and `vmap` reach through closures, and lets two closures that
compute the same thing share one compiled solver.

Private copies of the user's NumPy arrays, which may change in place after a call.

JAX shares their memory: with a program that is cached, and with one that is still running.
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
    # Each look-up of a method makes a new object.
    if inspect.ismethod(value):
        return Keyed(value, (id(value.__self__), value.__func__))
    if isinstance(value, types.BuiltinMethodType | types.MethodWrapperType):
        return Keyed(value, value)  # Equal if bound to the same object.
    return Keyed(value, id(value))


@record
class Staged:
    """A function of fixed argument types.

    Two have the same structure when they compute the same values. Their custom
    derivative rules may still differ, so a cache keyed on that structure (`jax.jit`)
    must never itself be differentiated.
    """

    constants: tuple[Any, ...]
    program: Keyed = static()
    output: Any = static()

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
    program = of_program(jax.make_jaxpr(explicit)(constants, arguments))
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
    """Whether operations on constants run at once, as under a bare `grad` or `vmap`."""
    return not isinstance(_probe()[0], jax.core.Tracer)


def snapshot(x: Any) -> Any:
    """Inside `jit` it is not copied, or each use would be another constant of the program."""
    return x.copy() if isinstance(x, np.ndarray) and evaluates_eagerly() else x


def of_program(program: ClosedJaxpr) -> ClosedJaxpr:
    """The same program with its own literals and constants, in inner programs too."""
    return _rebuilt(program, [])


# An inner program keeps its copy while that is true, since JAX's caches go by identity.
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
        copy = _rebuilt(value, own)
        _copies[value] = copy, own
        _private.add(copy)
    sources += own
    return copy


def _rebuilt(program: Any, sources: _Sources) -> Any:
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
