"""Truncated CG, which lowers the model x.Ax/2 - b.x within a trust region.

Starting from zero, CG's iterates grow steadily in the norm of M's inverse, and lower the model in
every step. So the method is CG with two further stops. A step that would cross the radius ends on
it. And a direction whose curvature p.Ap is too small is followed as far as the radius.

Steihaug, "The Conjugate Gradient Method and Trust Regions in Large Scale Optimization", 1983.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback, public_solver
from jaxcg._xla.packing import Packing
from jaxcg.core import tree
from jaxcg.core.dtypes import epsilon, scalar_dtype
from jaxcg.core.info import LinearInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.space import Space
from jaxcg.core.status import RUNNING, Status, first_status, is_status
from jaxcg.frontend import checks
from jaxcg.linear.autodiff.rule import implicit_solve
from jaxcg.linear.cg import CgSolver, ConjugateGradients
from jaxcg.linear.driver.arguments import DEFAULT_RTOL, Keywords, set_up
from jaxcg.linear.driver.hooks import Cycle, Extension, Restart, State, Step
from jaxcg.linear.driver.stopping import REACHED, UNSTABLE, CycleStart, Limits
from jaxcg.operators.products import Product

_SUCCESSES = Status.CONVERGED, Status.BOUNDARY, Status.NONPOSITIVE_CURVATURE


class Path(NamedTuple):
    """The position of the iterate, in the norm of M's inverse.

    Recurrences give these scalars, so that neither that inverse nor an inner product is needed.
    """

    length: Array  # Of x.
    along: Array  # The component of x along the next direction.
    growth: Array  # The squared length of that direction, divided by that of M r.
    decrease: Array  # Of the model x.Ax/2 - b.x.


@dataclasses.dataclass
class Truncation(Extension):
    """Shortens or ends the steps of a CG solve that starts from zero.

    A direction with too little curvature is followed as far as the model falls, up to the radius.
    Without a radius it is followed only in the first step, so that x is a descent direction. With
    `escape` a later one is followed too, for at most `escape` times the length of x.
    """

    radius: ArrayLike = jnp.inf
    min_curvature: ArrayLike = 0.0
    escape: float = 0.0

    def init(self, x: Vector, residual_norm: Array) -> Path:
        zero = jnp.zeros_like(residual_norm)
        return Path(zero, zero, zero + 1, zero)

    def before_cycle(self, own: Path, cycle: Cycle, state: State) -> Path:
        # A residual is orthogonal to the path that led to it.
        return own._replace(along=jnp.zeros_like(own.along), growth=jnp.ones_like(own.growth))

    def limit_step(self, own: Path, cycle: Cycle, state: State, step: Step) -> Step:
        p_norm = _direction_norm(own, cycle, state)
        stride = cycle.r_unit * p_norm  # The distance that x moves for alpha = 1.
        inside, along = own.length / self.radius, own.along / self.radius
        room = jnp.maximum((1 - inside) * (1 + inside), 0)
        reach = jnp.where(room > 0, room / (along + jnp.sqrt(along**2 + room)), 0)
        to_boundary = reach * self.radius / stride

        flat = step.curvature / p_norm <= self.min_curvature * p_norm
        newton = step.slope / jnp.abs(step.curvature)
        first = jnp.where(
            jnp.isfinite(newton), newton, 1 / state.coefficients.p_scale / cycle.M_scale
        )
        later = jnp.minimum(newton, self.escape * own.length / stride) if self.escape else 0
        unbounded = jnp.where(state.report.iterations == 0, first, later)
        downhill = jnp.where(step.curvature > 0, jnp.minimum(newton, to_boundary), to_boundary)
        length = jnp.where(flat & jnp.isinf(self.radius), unbounded, downhill)

        nonfinite = is_status(step.status, Status.NONFINITE) | jnp.isnan(self.radius)
        status = first_status(
            (nonfinite, Status.NONFINITE),
            (flat, Status.NONPOSITIVE_CURVATURE),
            (newton >= to_boundary, Status.BOUNDARY),
        )
        moves = (state.report.status == RUNNING) & ~nonfinite
        return step._replace(alpha=jnp.where(moves, length, 0), status=status)

    def after_step(self, own: Path, cycle: Cycle, before: State, step: Step, after: State) -> Path:
        distance = step.alpha * cycle.r_unit * _direction_norm(own, cycle, before)
        along = own.along + distance
        across = jnp.sqrt(jnp.maximum(own.length - own.along, 0)) * jnp.sqrt(own.length + own.along)
        beta = after.coefficients.rho / before.coefficients.rho
        growth = 1 + beta * own.growth
        mean_slope = step.slope - step.alpha * step.curvature / 2
        decrease = own.decrease + (cycle.r_unit * step.alpha) * (cycle.r_unit * mean_slope)
        onward = along * jnp.sqrt(beta * own.growth / growth)
        return tree.where(step.moves, Path(jnp.hypot(along, across), onward, growth, decrease), own)

    def after_cycle(self, own: Path, own_before: Path, restart: Restart) -> Path:
        return tree.where(restart.discarded, own_before, own)


def _direction_norm(path: Path, cycle: Cycle, state: State) -> Array:
    c = state.coefficients
    return c.p_scale * jnp.sqrt(cycle.M_scale) * jnp.sqrt(c.rho * path.growth)


class ModelStep(NamedTuple):
    x: Vector
    status: Array
    iterations: Array  # With a radius or `escape`, also the number of finite products.
    length: Array  # Of x, in the norm of M's inverse.
    decrease: Array  # Of the model.
    extension_states: Sequence[Any] = ()


def model_step(
    A: Product,
    b: Vector,
    M: Product | None,
    space: Space,
    rtol: ArrayLike,
    maxiter: Array,
    truncation: Truncation,
    extensions: Sequence[Extension] = (),
) -> ModelStep:
    """One cycle of truncated CG from zero, for an outer method that judges the step itself.

    It does not recompute the residual, so its status rests on that of the recurrence.
    """
    residual, zero = space.measure(b), tree.zeros_like(b)
    method = ConjugateGradients(A, M, space, (truncation, *extensions))
    target = jnp.square(jnp.maximum(rtol, epsilon(b))) * residual.square
    states = tuple(extension.init(zero, residual.norm) for extension in method.extensions)
    limits = Limits(target, residual.square, jnp.asarray(maxiter))
    x, report, (path, *others) = method.cycle(
        CycleStart(zero, residual, limits, jnp.int32(0), states)
    )
    status = first_status(
        (report.status == REACHED, Status.CONVERGED),
        (report.status == UNSTABLE, Status.STAGNATED),
        otherwise=report.status,
    )
    return ModelStep(x, status, report.iterations, path.length, path.decrease, others)


@record
class _TruncatedSolver(CgSolver):
    radius: Array
    min_curvature: Array

    def __call__(
        self, A: Product, b: Vector, adjoint: Product | None, packing: Packing
    ) -> tuple[Vector, LinearInfo]:
        system = self.system(A, b, adjoint, packing)
        x, info, (path, *_) = self.solve(
            system, packing, Truncation(self.radius, self.min_curvature)
        )
        decrease = tree.nan_where(is_status(info.status, Status.NONFINITE), path.decrease)
        return packing.unpack(x), dataclasses.replace(info, model_decrease=decrease)


@public_solver
def truncated_cg(
    A: Any,
    b: Vector,
    *,
    radius: ArrayLike | None = None,
    min_curvature: ArrayLike = 0.0,
    rtol: ArrayLike = DEFAULT_RTOL,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    M: Any = None,
    reorthogonalize: int = 0,
    history: bool | str = False,
    callback: Callback | None = None,
    on_failure: str = "report",
    axis_name: Hashable | None = None,
    single_reduction: bool = False,
) -> tuple[Vector, LinearInfo]:
    """Lowers the model x.Ax/2 - b.x from zero, for a Hermitian A of any sign.

    It stops at a small residual (`CONVERGED`), at the radius (`BOUNDARY`) or at too
    little curvature (`NONPOSITIVE_CURVATURE`); `on_failure` takes none of these for a
    failure. After any of them x is a descent direction, b.x > 0, and
    `info.model_decrease` says by how much the model fell. The result has no derivative. Other
    arguments are as for `cg`.

    Args:
        radius: A bound on the norm sqrt(x.M^-1 x), which is the 2-norm without M.
        min_curvature: Stop at a direction p whose p.Ap is at most this times its squared
            norm. With a radius, the step follows p as far as the model falls.

    >>> import jax.numpy as jnp, jaxcg
    >>> x, info = jaxcg.truncated_cg(jnp.eye(2), jnp.array([3.0, 4.0]), radius=2.5)
    >>> x.tolist(), jaxcg.Status(int(info.status)).name, float(info.model_decrease)
    ([1.5, 2.0], 'BOUNDARY', 9.375)
    """
    keywords = Keywords.of("jaxcg.truncated_cg", locals(), successes=_SUCCESSES)
    dtype = scalar_dtype(checks.as_vector(b, "b"))
    radius = checks.as_tolerance(jnp.inf if radius is None else radius, "radius", dtype)
    min_curvature = checks.as_tolerance(min_curvature, "min_curvature", dtype)
    setup = set_up(A, b, None, keywords)
    options = dataclasses.replace(setup.forward.options, must_descend=True)
    solver = _TruncatedSolver.extending(
        setup.forward, options=options, radius=radius, min_curvature=min_curvature
    )
    x, info = implicit_solve(setup.A, setup.operands.b, solver, None)
    return setup.operands.narrow(x), info
