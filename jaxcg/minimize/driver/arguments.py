"""The user's functions, checked and staged for the vectors that the loop works on."""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._jax.jaxprs import collectives
from jaxcg._jax.staging import Staged, stage
from jaxcg.core.dtypes import cast_like, round_to, widen
from jaxcg.core.records import Vector
from jaxcg.core.sharding import axes_of, is_tracked, mean_over, vary, varying_axes
from jaxcg.core.space import Space
from jaxcg.frontend import checks
from jaxcg.minimize.driver.collectives import (
    Axes,
    agreed,
    device_axes,
    joined_axes,
    sharing_x,
)
from jaxcg.minimize.driver.objective import Objective
from jaxcg.operators.missing_modes import with_gradient
from jaxcg.operators.products import as_product, stage_product


@dataclasses.dataclass(frozen=True)
class Problem:
    """The user's function, traced once, and the start that it was traced for."""

    function: Staged  # Returns (result, aux).
    start: Vector  # In working precision.
    x0: Vector  # In the user's dtypes.
    args: tuple[Any, ...]
    space: Space
    joined: Axes  # Their lanes share one x, and no type says so.
    sharing: Axes  # Those, and the typed ones that share x though their limits differ.

    @classmethod
    def of(
        cls, fun: Any, name: str, x0: Vector, args: Any, has_aux: bool, space: Space, limits: Any
    ) -> "Problem":
        checks.check_function(fun, name)
        checks.check_choice(has_aux, "has_aux", (False, True))
        check_args(args)
        dtypes = tuple(x.dtype for x in jax.tree.leaves(x0))

        def call(x: Vector, args: Any) -> tuple[Any, Any]:
            result = fun(cast_like(round_to(x, dtypes), x0), *args)
            if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
                raise TypeError(f"With has_aux=True, {name} must return a pair (result, aux).")
            return tuple(result) if has_aux else (result, None)

        def spread(axes: frozenset[Hashable]) -> Vector:
            return jax.tree.map(lambda x: vary(x, axes - set(space.axes)), widen(x0))

        # Along any other axis each shard has a problem of its own, and so its own x.
        start = spread(axes_of(x0))
        function = _stage_with(call, start, args)
        differing, shared = axes_of(limits) - axes_of(x0) - set(space.axes), set()
        if differing:
            shared = set(joined_axes(function, start)) & differing
            shared -= axes_of(function.output_types[0])
            start = spread(axes_of(x0) | differing - shared)
            function = _stage_with(call, start, args)
        if (axes := axes_of(function.output_types[0]) - set(space.axes)) - axes_of(start):
            start = spread(axes | axes_of(start))
            function = _stage_with(call, start, args)
        function = with_gradient(function, start, name)
        joined = set(joined_axes(function, start)) - set(space.axes)
        if split := (axes_of(x0) - axes - set(space.axes)) | (joined & axes_of(start)):
            raise ValueError(
                f"x0 is split over {sorted(split, key=str)}, or {name} differs along it, and "
                f"{name} joins the shards. Pass that axis_name, or return one value for all."
            )
        untracked = tuple(sorted((axis for axis in joined if not is_tracked(axis)), key=str))
        if untracked:
            start = agreed(start, untracked)
            function = stage(sharing_x(function, untracked), start)
        return cls(
            function=function,
            start=start,
            x0=x0,
            args=tuple(args),
            space=space,
            joined=untracked,
            sharing=untracked + tuple(sorted(shared, key=str)),
        )

    def lockstep_axes(self, *functions: Staged | None) -> Axes:
        """Those whose devices have problems of their own, yet meet in these functions."""
        axes = device_axes(axis for f in functions for axis in collectives(f))
        own = (axis for axis in axes if axis in axes_of(self.start) or not is_tracked(axis))
        return tuple(axis for axis in own if axis not in self.space.axes + self.joined)

    @property
    def _untracked(self) -> tuple[Hashable, ...]:
        return tuple(axis for axis in self.space.axes if not is_tracked(axis))

    def scalar_objective(self) -> Objective:
        value = self.function.output_types[0]
        if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
            hint = " Pass has_aux=True for a pair." if isinstance(value, tuple) else ""
            raise TypeError(f"fun must return one real scalar, got {value}.{hint}")
        shares = tuple(axis for axis in self.space.axes if axis in varying_axes(value))

        def whole(x: Vector) -> tuple[Array, Any]:
            value, aux = self.function(x)
            return lax.pmean(lax.psum(value, shares), self._untracked), aux

        return self.objective(whole if shares or self._untracked else self.function)

    def objective(self, function: Callable[[Vector], tuple[Array, Any]]) -> Objective:
        staged = function if isinstance(function, Staged) else stage(function, self.start)
        return Objective(staged, lax.axis_size(self._untracked) if self._untracked else 1)

    def product(self, operator: Any, name: str) -> Staged:
        """A user's operator on vectors like x."""
        product = as_product(operator, name, self.x0, "x0")
        staged = stage_product(lambda v: mean_over(self.joined, product(v)), self.start)
        return self._refuse_collectives(staged, name)

    def _refuse_collectives(self, function: Staged, name: str) -> Staged:
        # Each device calls these as often as its own problem needs, and the others would wait.
        if axes := self.lockstep_axes(function):
            raise ValueError(
                f"{name} holds a collective over {list(axes)}, along which each device has a "
                "problem of its own. Compute that part before the call, or pass that axis_name."
            )
        return function

    def preconditioner(self, M: Any, M_at: Any, name: str = "M") -> Staged | None:
        """A function from a point to a product, so that any set-up runs once in a step."""
        if M_at is None:
            return None if M is None else stage(lambda x: self.product(M, name), self.start)
        if M is not None:
            raise TypeError("Give either M or M_at, not both.")
        checks.check_function(M_at, "M_at")
        staged = stage(
            lambda x: self.product(M_at(self.narrow(x), *self.args), "M_at(x)"), self.start
        )
        return self._refuse_collectives(staged, "M_at")

    def narrow(self, x: Vector) -> Vector:
        return cast_like(x, self.x0)


def check_args(args: Any) -> None:
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, as in args=(data,); got {type(args).__name__}.")


def _stage_with(call: Callable[[Vector, Any], Any], x: Vector, args: Any) -> Staged:
    """Floats in `args` become data, so that new values reuse the compiled solver."""
    if any(isinstance(arg, float) for arg in args):
        data = [jnp.asarray(arg) if isinstance(arg, float) else arg for arg in args]
        # How a function that needs a Python number refuses an array. A true fault comes again.
        with contextlib.suppress(
            AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError
        ):
            return stage(lambda x: call(x, data), x)
    return stage(lambda x: call(x, args), x)
