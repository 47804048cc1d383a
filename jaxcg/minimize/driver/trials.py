"""Trial points: where they lie, what the objective gives there, and what a search is told."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._jax.staging import Staged
from jaxcg._xla.packing import Packing
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, epsilon, scalar_dtype, widen
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.minimize.bounds.box import REACH, Box, Face
from jaxcg.minimize.driver.method import Bend, Direction, Point, Trial
from jaxcg.minimize.driver.objective import Curvature
from jaxcg.minimize.driver.termination import Termination

_ROUNDINGS = 16  # How many units in the last place a value is at first taken to be off.


@dataclasses.dataclass(frozen=True)
class Trials:
    """Its vectors are packed, and unpacked only for the user's function."""

    evaluate: Staged  # From a point to its `Evaluation`.
    packing: Packing
    box: Box | None
    gtol: Array
    space: Space
    layouts_known: bool

    def first_point(self, start: Vector) -> Point:
        """With zeros for all that is yet to be evaluated."""
        types, x = self.evaluate.output_types, self.packing.pack(start)
        unknown = types.value, types.aux, types.curvature and types.curvature.residual
        value, aux, residual = jax.tree.map(tree.zeros_of_type, unknown)
        return Point(
            x=self.box.clip(x) if self.box else x,
            value=widen(value),
            gradient=tree.zeros_like(x),
            grad_norm=jnp.zeros((), scalar_dtype(x)),
            aux=aux,
            residual=Packing.of(residual, self.layouts_known).pack(residual),
        )

    def point(
        self, old: Point, direction: Direction, alpha: Array
    ) -> tuple[Point, Curvature | None]:
        x = tree.add_scaled(old.x, alpha, direction.chord(alpha))
        if box := self._reach(old, direction):  # Inside it, even if the step is NaN.
            x = box.clip(jax.tree.map(lambda a, b: jnp.where(jnp.isnan(a), b, a), x, old.x))
        value, gradient, aux, curvature = self.evaluate(self.packing.unpack(x))
        gradient = self.packing.pack(gradient)
        curvature = curvature and curvature.packed(self.packing, self.layouts_known)
        residual, face = curvature and curvature.residual, self.face(x, gradient)
        if self.box and residual is None:
            gradient = self._finite_on_bounds(gradient, face, x, old.x)
        grad_norm = self.space.max_abs(face.restrict(gradient))
        return Point(x, widen(value), gradient, grad_norm, aux, residual), curvature

    def face(self, x: Vector, gradient: Vector) -> Face:
        return self.box.face(x, gradient) if self.box else Face()

    def reported_norm(self, point: Point) -> Array:
        box = self.box
        return box.grad_norm(point.x, point.gradient, self.space) if box else point.grad_norm

    def for_search(
        self, old: Point, new: Point, direction: Direction, alpha: Array, progress: Termination
    ) -> tuple[Trial, Array]:
        """The new point as the search sees it, and whether all is finite there."""
        eps = max(float(jnp.finfo(self.evaluate.output_types.value.dtype).eps), epsilon(new.x))
        # The slope is NaN if any entry of the gradient is, even along a zero direction.
        slope = self.space.inner(new.gradient, direction.tangent(alpha))
        finite = jnp.isfinite(new.value) & jnp.isfinite(slope) & jnp.isfinite(alpha)
        trial = Trial(
            change=jnp.where(finite, cast(new.value - old.value, slope.dtype), jnp.nan),
            slope=slope,
            converged=new.grad_norm <= self.gtol,
            rounding=_ROUNDINGS * eps * cast(jnp.abs(new.value), slope.dtype),
            max_noise=progress.max_noise(old.value, eps),
        )
        return self._along_chord(trial, old, new, direction, alpha), finite

    def warily(
        self, direction: Direction, trial: Trial, alpha: Array, searching: Array
    ) -> tuple[Direction, Array]:
        """The direction from now on, and whether to try this alpha again, short of the bounds.

        Models are often singular or flat just on a bound. So a variable lands there only by a
        step along which the objective is finite, and levels off no sooner than a parabola.
        """
        assert direction.bend is not None and direction.wary is not None
        misfit = trial.change - alpha * (direction.slope + trial.slope) / 2
        flattens = (trial.change < -trial.rounding) & (misfit > trial.rounding - trial.change / 4)
        again = (
            searching
            & (alpha >= direction.bend)
            & ~direction.wary
            & (flattens | jnp.isnan(trial.change))
        )
        bend = jnp.where(again, REACH * direction.bend, direction.bend)
        return direction._replace(bend=bend, wary=direction.wary | again), again

    def _finite_on_bounds(self, gradient: Vector, face: Face, x: Vector, old: Vector) -> Vector:
        """A square root's slope is infinite on its bound, and only the sign matters there.

        It becomes the least number if it holds the variable, or else as large as any other.
        """
        assert self.box is not None
        finite = jax.tree.map(lambda g: jnp.where(jnp.isinf(g), 0, g), gradient)
        large = jnp.maximum(self.space.max_abs(finite), 2 * self.gtol)
        large = jnp.where(large > 0, large, 1)

        def tamed(g: Array, free: Array, room: Array, x: Array, old: Array) -> Array:
            size = jnp.where(free, cast(large, room.dtype), float(jnp.finfo(g.dtype).tiny))
            # A step onto a bound that then repels has gone too far.
            applies = jnp.isinf(g) & (~free | ((room == 0) & (x == old)))
            return jnp.where(applies, jnp.sign(g) * cast(size, g.dtype), g)

        return jax.tree.map(tamed, gradient, face.free, self.box.room(x, gradient), x, old)

    def _reach(self, old: Point, direction: Direction) -> Box | None:
        if self.box is None or direction.wary is None:
            return self.box
        return tree.where(direction.wary, self.box.shrunk(old.x), self.box)

    def _along_chord(
        self, trial: Trial, old: Point, new: Point, direction: Direction, alpha: Array
    ) -> Trial:
        """A trial beyond a bend, as the end of the straight line that leads to it.

        Change and slope are scaled so that this line starts with the slope of the direction. The
        tests of a search, and its estimate of a change from two slopes, then hold as they stand.
        """
        if (box := self._reach(old, direction)) is None or direction.bend is None:
            return trial
        d, tangent, bent = direction.d, direction.tangent(alpha), alpha >= direction.bend
        stopped = jax.tree.map(lambda room: room == 0, box.room(new.x, d))
        moved = tree.scale(1 / alpha, tree.subtract(new.x, old.x))
        first, last, beyond = self.space.inners(
            (old.gradient, jax.tree.map(jnp.where, stopped, moved, d)),
            (new.gradient, jax.tree.map(jnp.where, stopped, moved, tangent)),
            (new.gradient, jax.tree.map(jnp.where, stopped, tree.zeros_like(d), tangent)),
        )
        scale, slope = direction.slope / first, direction.slope
        descends = (scale > 0) & jnp.isfinite(scale)
        # A chord that starts uphill is shown as a parabola whose minimum lies at a quarter.
        rise = jnp.where(jnp.isnan(trial.change), jnp.nan, -alpha * slope)
        return trial._replace(
            change=jnp.where(bent, jnp.where(descends, scale * trial.change, rise), trial.change),
            slope=jnp.where(bent, jnp.where(descends, scale * last, -3 * slope), trial.slope),
            bend=Bend(alpha=direction.bend, slope_beyond=scale * beyond),
        )
