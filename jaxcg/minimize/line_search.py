"""Line searches, to which the outer loop feeds one trial point at a time.

Each brackets a minimiser along the line, and narrows the bracket by interpolation (Nocedal and
Wright, "Numerical Optimization", 2006, chapter 3). They differ in which step they accept. Only
ratios of values and slopes appear, so nothing depends on the scale of the objective.

Near a minimum, values differ only by rounding. `Line.change` then integrates the slopes instead,
which turns the Wolfe conditions into the approximate ones of Hager and Zhang, "A new conjugate
gradient method with guaranteed descent and an efficient line search", 2005.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast, epsilon

_MOST_TRIALS = 60
_MOST_REPEATS = 3
_GOLDEN = (3 - 5**0.5) / 2


class Breakpoint(NamedTuple):
    """Where the path of a search first meets a bound."""

    alpha: Array
    slope_beyond: Array  # The slope of the path from the trial point on.


class Trial(NamedTuple):
    """What a search is told about the trial point x + alpha d."""

    change: Array  # Of the value. NaN if anything at that point is not finite.
    slope: Array
    converged: Array  # The gradient meets `gtol`.
    rounding: Array  # The least error to expect in the value.
    max_noise: Array  # The largest error in the value that may be blamed on rounding.
    breakpoint: Breakpoint | None = None


class Sample(NamedTuple):
    alpha: Array  # The step length.
    change: Array  # Of the value, from alpha = 0. NaN where anything was not finite.
    slope: Array


def trapezoid(a: Sample, b: Sample) -> Array:
    """The change from a to b according to their slopes: exact for a parabola."""
    return (b.alpha - a.alpha) * (a.slope / 2 + b.slope / 2)


def misfit(a: Sample, b: Sample) -> Array:
    """How far the values at a and b are from what their slopes say."""
    return jnp.abs(b.change - a.change - trapezoid(a, b))


class Line(NamedTuple):
    """A search in progress. A minimiser lies between `low` and `high`."""

    slope: Array  # At alpha = 0.
    slope_tolerance: Array  # The `slope_ratio` that is good enough for the method.
    noise: Array  # The rounding error to expect in a value.
    low: Sample  # The furthest point of sufficient decrease and negative slope.
    high: Sample  # Its alpha is infinite until a minimiser is bracketed.
    former: Sample  # The end of the bracket that the last sample replaced.
    last: Sample
    trials: Array
    repeats: Array  # Samples that could not be told from an end of the bracket.

    @classmethod
    def open(cls, slope: Array, slope_tolerance: Array, noise: Array) -> "Line":
        zero = jnp.zeros_like(slope)
        origin = Sample(alpha=zero, change=zero, slope=slope)
        beyond = Sample(alpha=zero + jnp.inf, change=zero, slope=zero)
        none = jnp.int32(0)
        return cls(slope, slope_tolerance, noise, origin, beyond, beyond, origin, none, none)

    @property
    def origin(self) -> Sample:
        zero = jnp.zeros_like(self.slope)
        return Sample(alpha=zero, change=zero, slope=self.slope)

    @property
    def bracketed(self) -> Array:
        return jnp.isfinite(self.high.alpha)

    @property
    def brackets_minimum(self) -> Array:
        """Whether the slope changes sign within the bracket."""
        return self.bracketed & (self.high.slope > 0) & ~jnp.isnan(self.high.change)

    @property
    def exhausted(self) -> Array:
        return (self.trials >= _MOST_TRIALS) | (self.repeats >= _MOST_REPEATS)

    @property
    def slope_ratio(self) -> Array:
        """The last slope over the first: one at the start, zero at a minimiser."""
        return self.last.slope / self.slope

    @property
    def is_above_noise(self) -> Array:
        """Whether the last sample's fall in value stands out from any noise."""
        return -self.last.change > jnp.minimum(self.noise, 4 * misfit(self.origin, self.last))

    def change(self, a: Sample, b: Sample) -> Array:
        """The change from a to b, by the slopes if those agree with the values to rounding."""
        seen = b.change - a.change
        return jnp.where((seen == 0) | (misfit(a, b) <= self.noise), trapezoid(a, b), seen)

    def decreases(self, sample: Sample, c1: float) -> Array:
        """Armijo's condition: the value fell by the share c1 of what the first slope promised."""
        enough = self.change(self.origin, sample) <= c1 * (sample.alpha * self.slope)
        return enough & ~_same_sample(sample, self.origin)

    def gain_ratio(self, decrease: Array) -> Array:
        """The actual decrease over that of a quadratic model, which is `decrease` at alpha = 1."""
        alpha = self.last.alpha
        predicted = alpha * (self.slope - alpha * (decrease + self.slope))
        return self.change(self.origin, self.last) / predicted

    def add(self, sample: Sample, c1: float, max_noise: Array) -> "Line":
        """Narrows the bracket by a sample, and raises the estimate of the noise if need be."""
        # Terms that cancel leave more noise than the size of the value suggests. It shows as a
        # jump far beyond what the slopes allow, or as a misfit where the slope is constant.
        gap = misfit(self.origin, sample)
        allowed = sample.alpha * jnp.maximum(-self.slope, jnp.abs(sample.slope))
        straight = jnp.abs(sample.slope / self.slope - 1) < 0.25
        is_noise = (gap > jnp.where(straight, 0.5, 8.0) * allowed) & (gap <= max_noise)
        learned = jnp.where(is_noise, jnp.minimum(64 * gap, max_noise), 0)
        line = self._replace(noise=jnp.maximum(self.noise, learned))

        def descends(s: Sample) -> Array:
            enough = line.change(line.origin, s) <= c1 * s.alpha * line.slope
            return enough & (s.slope < 0) & (line.change(line.low, s) <= 0)

        # Reopen the bracket if the new estimate of the noise explains the sample that closed it.
        high = line.high._replace(alpha=jnp.where(descends(line.high), jnp.inf, line.high.alpha))
        is_lower = descends(sample)
        repeated = line.bracketed & (_same_sample(sample, line.low) | _same_sample(sample, high))
        return line._replace(
            low=tree.where(is_lower, sample, line.low),
            high=tree.where(is_lower, high, sample),
            former=tree.where(is_lower, line.low, high),
            last=sample,
            trials=line.trials + 1,
            repeats=line.repeats + cast(repeated, jnp.int32),
        )


def _same_sample(a: Sample, b: Sample) -> Array:
    return (a.change == b.change) & (a.slope == b.slope)


def secant(a: Sample, b: Sample) -> Array:
    """The minimiser of the parabola with both slopes. NaN or out of range if there is none."""
    return _at(a, b, a.slope / (a.slope - b.slope))


def quadratic(a: Sample, b: Sample) -> Array:
    """The minimiser of the parabola with both values and the slope at a."""
    return _at(a, b, 0.5 / (1 - _mean_slope(a, b) / a.slope))


def cubic(a: Sample, b: Sample) -> Array:
    """The minimiser of the cubic with both values and both slopes. The slope at a is negative."""
    mean, end = _mean_slope(a, b) / -a.slope, b.slope / -a.slope
    # Over [0, 1] its slope is -1 + 2 p u + q u^2.
    p, q = 3 * mean + 2 - end, 3 * (end - 1 - 2 * mean)
    root = jnp.sqrt(p * p + q)
    return _at(a, b, jnp.where(p > 0, 1 / (p + root), (root - p) / q))


def interpolate(line: Line, a: Sample, b: Sample) -> Array:
    """The minimiser of a parabola, a power law or a cubic, whichever suits the two samples."""
    rise = b.change - a.change
    # The slack is generous, since on a parabola any error in the values would spoil conjugacy.
    slack = epsilon(rise) ** -0.25 * line.noise + 1e-4 * jnp.abs(rise)
    parabolic = misfit(a, b) <= slack
    # If the value rises much faster than a cubic, a cubic shortens the step too slowly.
    power = (b.slope - a.slope) / (_mean_slope(a, b) - a.slope)
    by_power = _at(a, b, (a.slope / (a.slope - b.slope)) ** (1 / (power - 1)))
    steep = (power > 3) & (b.slope > -a.slope) & (rise > 0)
    return jnp.where(parabolic, secant(a, b), jnp.where(steep, by_power, cubic(a, b)))


def _mean_slope(a: Sample, b: Sample) -> Array:
    return (b.change - a.change) / (b.alpha - a.alpha)


def _at(a: Sample, b: Sample, fraction: Array) -> Array:
    return a.alpha + fraction * (b.alpha - a.alpha)


class SearchState(NamedTuple):
    alpha: Array  # The step length to try next.
    forced: Array  # Accept it whatever it gives: it is the start, or the best of a failed search.
    line: Line


@dataclasses.dataclass(frozen=True)
class Search:
    """The base of all line searches."""

    exact_on_parabolas: bool = True  # Spend one more trial to reach the minimum of a parabola.
    c1 = 1e-4  # The share of the promised decrease that a step must achieve.

    def first_state(self, alpha: Array) -> SearchState:
        zero = jnp.zeros_like(alpha)
        return SearchState(alpha=alpha, forced=jnp.bool_(True), line=Line.open(zero, zero, zero))

    def update(self, state: SearchState, trial: Trial) -> tuple[SearchState, Array]:
        """The state for the next trial, and whether the search ends at this one instead."""
        sample = Sample(alpha=state.alpha, change=trial.change, slope=trial.slope)
        line = state.line.add(sample, self.c1, trial.max_noise)
        passed = self.meets_conditions(line) & (self.is_good_enough(line) | trial.converged)
        # A search that fails falls back on its furthest point of descent.
        alpha = jnp.where(line.exhausted, line.low.alpha, self.next_alpha(line))
        if (first := trial.breakpoint) is not None:
            # A shorter step must try the breakpoint, or a variable might never reach its bound.
            skips = (alpha < first.alpha) & (first.alpha < line.high.alpha) & ~line.exhausted
            alpha = jnp.where(skips & ~jnp.isnan(line.high.change), first.alpha, alpha)
            # The slope jumps at a breakpoint, and so may never be small.
            level = first.slope_beyond / line.slope <= line.slope_tolerance
            beyond = (sample.alpha > first.alpha) & level & (sample.slope < 0)
            passed |= line.decreases(sample, self.c1) & (beyond | (sample.alpha == first.alpha))
        return SearchState(alpha=alpha, forced=line.exhausted, line=line), state.forced | passed

    def begin(self, direction: Any, last: Line, trial: Trial, failed: Array) -> SearchState:
        """Starts a search along a `Direction` from `trial`, at which the `last` search ended."""
        # Noise may be why a search failed. The estimate falls once values agree with slopes again.
        noise = jnp.where(last.is_above_noise, last.noise / 16, last.noise)
        noise = jnp.minimum(jnp.where(failed, trial.max_noise, noise), trial.max_noise)
        noise = jnp.maximum(noise, trial.rounding)
        line = Line.open(direction.slope, direction.slope_tolerance, noise)
        return SearchState(alpha=direction.first_alpha, forced=jnp.bool_(False), line=line)

    def meets_conditions(self, line: Line) -> Array:
        """Whether the last sample is acceptable."""
        return line.decreases(line.last, self.c1)

    def is_good_enough(self, line: Line) -> Array:
        """Whether an acceptable sample is not worth improving."""
        # Conjugacy pays most on a parabola, where one more sample is also exact.
        parabola = misfit(line.origin, line.last) <= 1e-4 * jnp.abs(line.last.change) + line.noise
        parabola &= self.exact_on_parabolas
        wanted = jnp.where(parabola, jnp.where(line.trials == 1, 1e-2, 1e-3), line.slope_tolerance)
        return (jnp.abs(line.slope_ratio) <= wanted) | (line.trials >= 4)

    def next_alpha(self, line: Line) -> Array:
        return jnp.where(line.bracketed, _safeguarded(line, self.narrow(line)), self.extend(line))

    def narrow(self, line: Line) -> Array:
        """The next step length once there is a bracket."""
        return interpolate(line, line.low, line.high)

    def extend(self, line: Line) -> Array:
        """The next step length while there is no bracket."""
        guess = interpolate(line, line.former, line.low)
        guess = jnp.where(guess > line.low.alpha, guess, secant(line.former, line.low))
        fallback = _longer(line)
        return jnp.where(guess > line.low.alpha, jnp.minimum(guess, 1e5 * fallback), fallback)


class HagerZhang(Search):
    """The Wolfe conditions with c1 = 0.1 and c2 = 0.9, or their approximate form."""

    c1 = 0.1

    def meets_conditions(self, line: Line) -> Array:
        return super().meets_conditions(line) & (line.slope_ratio <= 0.9)


class StrongWolfe(Search):
    """Sufficient decrease, and a slope of at most `Line.slope_tolerance` of the first in size."""

    def meets_conditions(self, line: Line) -> Array:
        return super().meets_conditions(line) & (jnp.abs(line.slope_ratio) <= line.slope_tolerance)


class Armijo(Search):
    """Sufficient decrease alone. It backtracks by a parabola first, then by cubics."""

    def is_good_enough(self, line: Line) -> Array:
        return (line.trials > 1) | super().is_good_enough(line)

    def narrow(self, line: Line) -> Array:
        visible = jnp.abs(line.high.change) > 1e3 * line.noise
        parabola = quadratic(line.low, line.high)
        parabola = jnp.maximum(parabola, line.high.alpha / 100)
        return jnp.where((line.trials == 1) & visible, parabola, super().narrow(line))


class GoldenSection(Search):
    """A nearly exact search: the slope falls to sqrt(eps) of the first, if rounding allows."""

    def is_good_enough(self, line: Line) -> Array:
        resolution = epsilon(line.slope) ** 0.5
        narrow = line.high.alpha - line.low.alpha <= resolution * line.low.alpha
        return (jnp.abs(line.slope_ratio) <= resolution) | narrow | line.exhausted

    def next_alpha(self, line: Line) -> Array:
        low, high, last = line.low, line.high, line.last
        # A secant through the two smallest slopes converges faster than one through the two ends.
        other = tree.where(last.alpha == low.alpha, high, low)
        nearer = jnp.abs(line.former.slope) < jnp.abs(other.slope)
        other = tree.where(nearer & jnp.isfinite(line.former.alpha), line.former, other)
        parabola = secant(last, other)
        gaining = (line.trials == 1) | (jnp.abs(last.slope) < jnp.abs(line.former.slope) / 2)
        gaining |= jnp.isinf(line.former.alpha)
        usable = gaining & (parabola > low.alpha) & (parabola < high.alpha)
        section = _safeguarded(line, low.alpha + _GOLDEN * (high.alpha - low.alpha))
        return jnp.where(line.bracketed, jnp.where(usable, parabola, section), self.extend(line))


class Backtracking(Search):
    """Shortens a step that a trust region would reject, which saves a second inner solve.

    See Nocedal and Yuan, "Combining trust region and line search techniques", 1998.
    """

    def is_good_enough(self, line: Line) -> Array:
        return jnp.bool_(True)

    def narrow(self, line: Line) -> Array:
        low, width = line.low.alpha, line.high.alpha - line.low.alpha
        return jnp.clip(super().narrow(line), low + width / 10, low + width / 2)

    def extend(self, line: Line) -> Array:
        # Any decrease ends this search, so the step changed nothing and gives nothing to fit.
        return _longer(line)


SEARCHES = {
    "hager_zhang": HagerZhang,
    "strong_wolfe": StrongWolfe,
    "armijo": Armijo,
    "golden_section": GoldenSection,
}


def _growth_factor(line: Line) -> Array:
    """One at first, then doubling, so that a first step wrong by any factor is soon corrected."""
    return scaling.power_of_two(jnp.clip(line.trials - 3, 0, 30), line.slope.dtype)


def _longer(line: Line) -> Array:
    return line.low.alpha * 5 * _growth_factor(line)


def _safeguarded(line: Line, guess: Array) -> Array:
    """`guess`, or a bisection if that is outside the bracket or the bracket shrinks too slowly."""
    low, high, former = line.low.alpha, line.high.alpha, line.former.alpha
    middle = jnp.where(
        (low > 0) & (high > 8 * low), jnp.sqrt(low) * jnp.sqrt(high), (low + high) / 2
    )
    width, before = high - low, jnp.maximum(high, former) - jnp.minimum(low, former)
    slow = (line.trials > 3) & (width > 0.66 * before) & (line.trials % 2 == 0)
    # Next to a steep rise, interpolation can give a step too short to change x.
    unmoved = (low > 0) & (line.low.change == 0) & (line.low.slope == line.slope)
    trusted = (guess > low) & (guess < high) & ~slow & ~unmoved
    step = jnp.where(trusted, jnp.maximum(guess, low + 1e-14 * width), middle)
    # Nothing is known of the scale until some step has descended.
    shorter = high / (4 * _growth_factor(line))
    unscaled = jnp.isnan(line.high.change) | (line.trials > 3)
    return jnp.where((low == 0) & unscaled, jnp.minimum(step, shorter), step)
