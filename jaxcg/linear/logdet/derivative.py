"""The derivative of a log-determinant, the trace of A^-1 dA, from the probes and their solutions.

It is the mean of y.dA u, where A y = u. Its noise comes mostly from the largest eigenvalues. So
where the preconditioner knows their space U, that part is a control variate with an exact trace:
with G = U^T A U, and P = I - U G^-1 U^T A the projection that is conjugate to U,

    A^-1 = U G^-1 U^T + P A^-1 P^T.

This holds for any U, so it does not matter how U was made, and U needs no derivative.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._jax.loops import Lane, vmap_with_gather
from jaxcg._jax.primitives import (
    Attachment,
    attach_tangent,
    in_each_lane,
    nonzero_tangents,
    partial_jvp,
    zero_tangents,
)
from jaxcg._jax.staging import Staged
from jaxcg._xla import lapack
from jaxcg.core import stacks, tree
from jaxcg.core.dtypes import cast, scalar_dtype
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Space
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.driver.solver import Solver
from jaxcg.linear.logdet.square_root import variance
from jaxcg.linear.memory import slots
from jaxcg.operators.products import conform


@record
class Solved(Solver):
    """Returns its start, which thereby gets the derivative of a solution."""

    def __call__(self, *_: Any, **__: Any) -> tuple[Vector, LinearInfo]:
        return self.x0, LinearInfo(jnp.int32(0), jnp.int32(0), self.atol)


@record
class Trace:
    """Estimates the trace of A^-1 F for an operator F, and has a derivative in A."""

    A: Staged
    probes: Vector
    solutions: Vector
    basis: Vector  # U, or None.
    forward: Solver  # Starts from a solution.
    derivative: Solver

    def __call__(self, F: Staged) -> Array:
        def solution(_: Lane, u: Vector, y: Vector) -> Vector:
            forward = dataclasses.replace(self.forward, x0=y)
            return implicit_solve(self.A, u, forward, self.derivative)[0]

        space, right = self.forward.options.space, self.probes
        left = vmap_with_gather(solution, slots(right), right, self.solutions)
        left = tree.scale(1 / slots(left), left)
        if self.basis is not None:
            left, right = _deflated(left, right, self.basis, jax.vmap(self.A)(self.basis), space)
        return space.inner(left, jax.vmap(F)(right))


@functools.partial(jax.jit, static_argnames="space")
def _deflated(y: Vector, u: Vector, U: Vector, AU: Vector, space: Space) -> tuple[Vector, Vector]:
    """Stacks to take the place of y and u, of which y is already divided by their number."""
    count, size, dtype = slots(u), space.size(stacks.row(u, 0)), scalar_dtype(u)
    used = cast(jax.vmap(space.inner)(U, U) > 0.5, dtype)
    G = space.gram(U, AU) + jnp.diag(1 - used)
    identity = jnp.diag(jnp.ones_like(used))
    dual = stacks.combine(lapack.solve(G, identity, definite=True), U)
    left = tree.subtract(y, stacks.combine(space.gram(u, U) / count, dual))
    right = tree.subtract(u, stacks.combine(space.gram(u, AU), dual))

    # For F = A the rest has a known trace too, so its error there predicts that for any F which
    # is nearly a multiple of A. Weighting each probe by the others alone leaves no bias.
    rest = size - variance(u) * used.sum()
    errors = (jax.vmap(space.inner)(u, right) - rest) / jnp.maximum(rest, 1)
    left = stacks.scale_rows(1 - (errors.sum() - errors) / max(count - 1, 1), left)

    def joined(first: Vector, second: Vector) -> Vector:
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)

    return joined(tree.scale(variance(u), dual), left), joined(U, right)


def with_derivative(value: Array, trace: Trace) -> Array:
    """`value`, whose tangent is `trace` of the tangent of `trace.A`."""
    return attach_tangent(value, trace, _tangent, per_lane=True)


def _tangent(attached: Attachment, leaves: Sequence[Any], tangents: Sequence[Any]) -> list[Any]:
    _, indices = attached.indices
    if not (dA := nonzero_tangents(leaves, tangents, indices.A)):
        return zero_tangents(leaves[:1])

    def in_lane(pairs: Sequence[tuple[Any, Any]]) -> Array:
        (value, trace), (_, varied) = map(attached.structure.unflatten, zip(*pairs, strict=True))
        return conform(trace(varied.A), value)

    def trace(varied: Sequence[Any]) -> Array:
        """The trace of A^-1 F, where only F is made from the `varied` leaves."""
        return in_each_lane(in_lane, attached.levels, list(zip(leaves, varied, strict=True)))

    return [attached.as_tangent(0, partial_jvp(trace, leaves, dA))]
