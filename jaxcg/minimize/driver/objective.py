"""The user's function, and its value, gradient and curvature at a point.

All are traced before they enter `jit`, whose cache cannot see custom derivative rules.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._jax.jaxprs import collectives, has_custom_vjp, may_lack_a_mode
from jaxcg._jax.staging import Staged, stage
from jaxcg._xla.packing import Packing
from jaxcg.core import tree
from jaxcg.core.dtypes import cast_like, round_to, widen
from jaxcg.core.records import Vector, record, static
from jaxcg.core.sharding import axes_of, is_tracked, mean_over, vary, varying_axes
from jaxcg.core.space import Space
from jaxcg.frontend import checks
from jaxcg.minimize.driver.collectives import Axes, agreed, in_order, joined_axes, sharing_x
from jaxcg.operators import curvature
from jaxcg.operators.missing_modes import NO_SECOND_DERIVATIVE, with_gradient
from jaxcg.operators.products import Product, as_product, conform, stage_product


class Curvature(NamedTuple):
    """The second-order model at a point."""

    product: Product  # With the Hessian, or with J^H J for least squares.
    residual: Vector = None  # This and the rest are for least squares only.
    pull_back: Product | None = None  # The product with J^H.
    weights: Vector = None  # A robust loss has multiplied the rows of J by these.

    def packed(self, packing: Packing, layouts_known: bool) -> "Curvature":
        product, pull_back = packing.product(self.product), self.pull_back
        if pull_back is None:
            return Curvature(product)
        rows = Packing.of(self.residual, layouts_known).without_derivative()
        return Curvature(
            product=product,
            residual=rows.pack(self.residual),
            pull_back=lambda u: packing.pack(pull_back(rows.unpack(u))),
            weights=rows.pack(self.weights),
        )


class Evaluation(NamedTuple):
    value: Array
    gradient: Vector
    aux: Any
    curvature: Curvature | None = None


@record
class Objective:
    """A function of vectors in working precision, which returns (value, aux)."""

    function: Staged
    copies: int = static(1)  # Without `check_vma`, JAX sums the gradients of a value's copies.

    def gradient(self, x: Vector) -> tuple[Vector, tuple[Array, Any]]:
        gradient, outputs = curvature.uphill(self.function, x)
        if self.copies != 1:
            gradient = tree.scale(1 / self.copies, gradient)
        return conform(gradient, x), outputs

    def first_order(self, x: Vector) -> Evaluation:
        gradient, (value, aux) = self.gradient(x)
        return Evaluation(value, gradient, aux)

    def second_order(self, x: Vector) -> Evaluation:
        if has_custom_vjp(self.function) or may_lack_a_mode(self.function):
            linearized = curvature.linearize_in_any_mode(self.gradient, x, NO_SECOND_DERIVATIVE)
        else:
            linearized = curvature.linearize_gradient(self.gradient, x)
        gradient, (value, aux), product = linearized
        return Evaluation(value, gradient, aux, Curvature(stage_product(product, x)))


@dataclasses.dataclass(frozen=True)
class Problem:
    """The user's function, traced once, and the start that it was traced for."""

    function: Staged  # Returns (result, aux).
    start: Vector  # In working precision.
    x0: Vector  # In the user's dtypes.
    args: tuple[Any, ...]
    space: Space
    joined: Axes  # The lanes of these axes share one x, although no type says so.
    sharing: Axes  # `joined`, and the typed axes along which x is shared but the limits differ.

    @classmethod
    def of(
        cls, fun: Any, name: str, x0: Vector, args: Any, has_aux: bool, space: Space, limits: Any
    ) -> "Problem":
        """`limits` are the arrays that affect the run without being inputs of `fun`."""
        checks.check_function(fun, name)
        checks.check_choice(has_aux, "has_aux", (False, True))
        check_args(args)
        dtypes = tuple(x.dtype for x in jax.tree.leaves(x0))

        def call(x: Vector, args: Any) -> tuple[Any, Any]:
            result = fun(cast_like(round_to(x, dtypes), x0), *args)
            if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
                raise TypeError(f"With has_aux=True, {name} must return a pair (result, aux).")
            return tuple(result) if has_aux else (result, None)

        def varying_start(axes: frozenset[Hashable]) -> Vector:
            return jax.tree.map(lambda x: vary(x, axes - set(space.axes)), widen(x0))

        # Along a `shard_map` axis other than `axis_name`, each shard has its own problem. So x must
        # be typed as varying wherever x0, the limits or the function's result do.
        start = varying_start(axes_of(x0))
        function = _stage_with(call, start, args)
        differing, shared = axes_of(limits) - axes_of(x0) - set(space.axes), set()
        if differing:  # Lanes that the function joins keep one x, even if their limits differ.
            shared = set(joined_axes(function, start)) & differing
            shared -= axes_of(function.output_types[0])
            start = varying_start(axes_of(x0) | differing - shared)
            function = _stage_with(call, start, args)
        if (axes := axes_of(function.output_types[0]) - set(space.axes)) - axes_of(start):
            start = varying_start(axes | axes_of(start))
            function = _stage_with(call, start, args)
        function = with_gradient(function, start, name)
        joined = set(joined_axes(function, start)) - set(space.axes)
        if split := (axes_of(x0) - axes - set(space.axes)) | (joined & axes_of(start)):
            raise ValueError(
                f"x0 is split over {sorted(split, key=str)}, or {name} differs along it, and "
                f"{name} joins the shards. Pass that axis_name, or return one value for all."
            )
        untracked = in_order(axis for axis in joined if not is_tracked(axis))
        if untracked:
            start = agreed(start, untracked)
            function = stage(sharing_x(function, untracked), start)
        return cls(function, start, x0, tuple(args), space, untracked, untracked + in_order(shared))

    def lockstep_axes(self, *functions: Staged | None) -> Axes:
        """The axes whose devices have separate problems, but meet in a collective of a function."""
        used = {axis for function in functions for axis in collectives(function)}
        # The axes of a `vmap` do not count, since its lanes always run together.
        axes = used & set(jax.sharding.get_abstract_mesh().manual_axes)
        axes -= {*self.space.axes, *self.joined}
        return in_order(a for a in axes if a in axes_of(self.start) or not is_tracked(a))

    @property
    def _untracked(self) -> Axes:
        return tuple(axis for axis in self.space.axes if not is_tracked(axis))

    def scalar_objective(self) -> Objective:
        """The function as the objective. If each shard returns its own part, these are summed."""
        value = self.function.output_types[0]
        if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
            hint = " Pass has_aux=True for a pair." if isinstance(value, tuple) else ""
            raise TypeError(f"fun must return one real scalar, got {value}.{hint}")
        parts = tuple(axis for axis in self.space.axes if axis in varying_axes(value))

        def total(x: Vector) -> tuple[Array, Any]:
            value, aux = self.function(x)
            return lax.pmean(lax.psum(value, parts), self._untracked), aux

        return self.objective(total if parts or self._untracked else self.function)

    def objective(self, function: Callable[[Vector], tuple[Array, Any]]) -> Objective:
        staged = function if isinstance(function, Staged) else stage(function, self.start)
        return Objective(staged, lax.axis_size(self._untracked) if self._untracked else 1)

    def product(self, operator: Any, name: str) -> Staged:
        """Traces an operator of the user's as a product with vectors like x."""
        product = as_product(operator, name, self.x0, "x0")
        staged = stage_product(lambda v: mean_over(self.joined, product(v)), self.start)
        return self._refuse_collectives(staged, name)

    def _refuse_collectives(self, function: Staged, name: str) -> Staged:
        # Each device calls such a function as often as it needs, so a collective would hang.
        if axes := self.lockstep_axes(function):
            raise ValueError(
                f"{name} holds a collective over {list(axes)}, along which each device has a "
                "problem of its own. Compute that part before the call, or pass that axis_name."
            )
        return function

    def preconditioner(self, M: Any, M_at: Any, name: str = "M") -> Staged | None:
        """A function from a point to a product, so that any set-up runs only once per step."""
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
        """Converts x to the user's dtypes."""
        return cast_like(x, self.x0)


def check_args(args: Any) -> None:
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, as in args=(data,); got {type(args).__name__}.")


def _stage_with(call: Callable[[Vector, Any], Any], x: Vector, args: Any) -> Staged:
    """Traces `call` with the floats in `args` as arrays, so that new values need no compile."""
    if any(isinstance(arg, float) for arg in args):
        data = [jnp.asarray(arg) if isinstance(arg, float) else arg for arg in args]
        # A function that needs a Python number raises one of these. A true bug will raise again.
        with contextlib.suppress(
            AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError
        ):
            return stage(lambda x: call(x, data), x)
    return stage(lambda x: call(x, args), x)
