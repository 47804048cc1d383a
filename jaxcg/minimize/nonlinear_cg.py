"""Nonlinear conjugate gradients: each direction is d <- -M g + beta d, with restarts.

On a quadratic with exact line searches, every rule for beta gives linear CG. The method is that of
Fletcher and Reeves, "Function minimization by conjugate gradients", 1964. Hager and Zhang compare
the rules in "A survey of nonlinear conjugate gradient methods", 2006.

To keep inner products in range, g and d are divided by a power of two near the size of g, and M
is multiplied by another. That changes no digit.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcg._jax.callbacks import Callback, public_solver
from jaxcg._jax.staging import Staged, stage
from jaxcg.core import scaling, tree
from jaxcg.core.dtypes import cast, is_complex, scalar_dtype
from jaxcg.core.info import MinimizeInfo
from jaxcg.core.records import Vector, record
from jaxcg.core.sharding import axes_of, vary
from jaxcg.core.status import Status, first_status
from jaxcg.frontend import checks
from jaxcg.minimize.bounds.projection import inward
from jaxcg.minimize.driver.arguments import Stop, check
from jaxcg.minimize.driver.loop import minimize
from jaxcg.minimize.driver.method import Direction, DirectionRule, Step
from jaxcg.minimize.driver.objective import Problem
from jaxcg.minimize.lbfgs import LimitedMemory
from jaxcg.minimize.line_search import SEARCHES


class Inners(NamedTuple):
    """The inner products from which a rule computes beta, all with the same arbitrary factor.

    g is the new gradient, y its change over the last step, and d that step's direction.
    """

    g_g: Array  # g.Mg
    old_g_g: Array  # The same for the last gradient.
    g_y: Array  # g.My
    y_y: Array  # y.My
    d_g: Array  # d.g
    d_y: Array  # d.y
    d_d: Array  # d.M^-1 d


def fletcher_reeves(p: Inners) -> Array:
    return p.g_g / p.old_g_g


def polak_ribiere(p: Inners) -> Array:
    return p.g_y / p.old_g_g


def polak_ribiere_plus(p: Inners) -> Array:
    return jnp.maximum(polak_ribiere(p), 0)


def hestenes_stiefel(p: Inners) -> Array:
    return p.g_y / p.d_y


def dai_yuan(p: Inners) -> Array:
    return p.g_g / p.d_y


def hager_zhang(p: Inners) -> Array:
    """Gives descent with any line search. The lower limit makes the method converge globally."""
    beta = (p.g_y - p.y_y * (p.d_g / p.d_y)) / p.d_y
    return jnp.maximum(beta, 0.4 * (p.d_g - p.d_y) / p.d_d)


_BETAS = fletcher_reeves, polak_ribiere, polak_ribiere_plus, hestenes_stiefel, dai_yuan, hager_zhang
RULES = {rule.__name__: rule for rule in _BETAS}


class Restart(NamedTuple):
    """When to drop the last direction. The fields are the keys of the argument `restart`."""

    every: Array
    min_beta: Array
    powell: Array

    def is_due(self, beta: Array, p: Inners, age: Array) -> Array:
        descends = jnp.isfinite(beta * beta * p.d_d) & (beta * p.d_g < 0.999 * p.g_g)
        overlap = jnp.abs(p.g_g - p.g_y) > self.powell * p.g_g
        return (age >= self.every) | (beta < self.min_beta) | overlap | ~descends


class _State(NamedTuple):
    """What is kept of the last direction."""

    exponent: Array  # g and d were divided by 2**exponent.
    M_exponent: Array  # M was multiplied by 2**M_exponent.
    z: Vector  # M g, or None without M.
    g_g: Array  # This and `d_d` are as in `Inners`.
    d_d: Array
    beta: Array
    age: Array  # Directions since the last restart.


@record
class ConjugateDirections(DirectionRule):
    beta: Staged  # A function of `Inners`.
    restart: Restart

    def first_direction(self, x: Vector, preconditioned: bool) -> Direction:
        zero, none = jnp.zeros((), scalar_dtype(x)), jnp.int32(0)
        z = tree.zeros_like(x) if preconditioned else None
        return Direction.zero(x, _State(none, none, z, g_g=zero, d_d=zero, beta=zero, age=none))

    def coefficients(self, direction: Direction, alpha: Array) -> dict[str, Array]:
        state = direction.state
        alpha = scaling.shift(alpha, state.M_exponent - state.exponent)
        return {"alpha": alpha, "beta": state.beta}

    def next_direction(self, last: Direction, step: Step) -> Direction:
        if step.box:
            last, step = _on_face(last, step)
        return inward(self._conjugate(last, step), step)

    def _conjugate(self, last: Direction, step: Step) -> Direction:
        old: _State = last.state
        line = step.line
        exponent = scaling.exponent(step.new.grad_norm)
        # This factor converts from the scaling of the last direction to the new one.
        rescale = scaling.power_of_two(old.exponent - exponent, last.slope.dtype)

        g = scaling.shift(step.new.gradient, -exponent)
        y = tree.subtract(g, scaling.shift(step.old.gradient, -exponent))
        z, M_exponent = _precondition(g, old.M_exponent, step)
        My = y if step.M is None else tree.add_scaled(z, -rescale, old.z)
        g_g, g_y, y_y = step.space.inners((g, z), (y, z), (y, My))
        d_g, old_d_g = (
            rescale * scaling.shift(s, -exponent) for s in (line.last.slope, line.slope)
        )
        old_g_g, d_d = (rescale * (rescale * square) for square in (old.g_g, old.d_d))
        p = Inners(g_g=g_g, old_g_g=old_g_g, g_y=g_y, y_y=y_y, d_g=d_g, d_y=d_g - old_d_g, d_d=d_d)

        beta = self.beta(p)
        restart = step.restart | self.restart.is_due(beta, p, old.age)
        beta = jnp.where(restart, 0, beta)
        d = tree.subtract(tree.scale(beta * rescale, last.d), z)

        # The new direction's inner products follow from the old ones.
        new_d_g = jnp.where(restart, -g_g, beta * d_g - g_g)
        new_d_d = jnp.where(restart, g_g, g_g + beta * (beta * d_d - 2 * d_g))
        slope = scaling.shift(new_d_g, exponent)

        # The first step is the geometric mean of two guesses: that the last decrease repeats, and
        # that the last curvature does.
        same_decrease = line.last.alpha * (line.slope / slope)
        same_curvature = (line.last.alpha / rescale) * (d_d / new_d_d) * (new_d_g / -p.d_y)
        alpha = same_decrease * jnp.sqrt(same_curvature / same_decrease)
        known = ~step.restart & (alpha > 0) & jnp.isfinite(alpha)
        return Direction(
            d=d,
            slope=slope,
            first_alpha=jnp.where(known, alpha, step.guess_alpha(d, slope)),
            slope_tolerance=jnp.full_like(slope, 0.1),
            status=first_status(
                (~jnp.isfinite(g_g), Status.NONFINITE), (g_g <= 0, Status.BAD_PRECONDITIONER)
            ),
            products=last.products,
            state=_State(
                exponent=exponent,
                M_exponent=M_exponent,
                z=None if step.M is None else z,
                g_g=g_g,
                d_d=new_d_d,
                beta=beta,
                age=jnp.where(restart, 1, old.age + 1),
            ),
        )


def _on_face(last: Direction, step: Step) -> tuple[Direction, Step]:
    """Restricts the last direction and step to the variables that are free now.

    A change of face forces no restart, since on a large problem nearly every iteration has one.
    """
    face, line = step.face, step.line
    old, new = (p._replace(gradient=face.restrict(p.gradient)) for p in (step.old, step.new))
    d = face.restrict(last.d)
    first, final = step.space.inners((old.gradient, d), (new.gradient, d))
    line = line._replace(slope=first, last=line.last._replace(slope=final))
    restart = step.restart | ~(first < 0) | ~(final > first)
    step = step._replace(old=old, new=new, line=line, M=face.product(step.M), restart=restart)
    return last._replace(d=d, state=last.state._replace(z=face.restrict(last.state.z))), step


def _precondition(g: Vector, M_exponent: Array, step: Step) -> tuple[Vector, Array]:
    """Returns 2**M_exponent M g and the exponent, which is chosen anew at each restart."""
    if step.M is None:
        return g, M_exponent
    z = step.M(g)
    M_exponent = jnp.where(step.restart, -scaling.exponent(step.space.max_abs(z)), M_exponent)
    return scaling.shift(z, M_exponent), M_exponent


@public_solver
def nonlinear_cg(
    fun: Callable[..., Any],
    x0: Vector,
    args: tuple[Any, ...] = (),
    *,
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    max_evaluations: ArrayLike | None = None,
    bounds: tuple[Any, Any] | None = None,
    beta: str | Callable[[Any], ArrayLike] = "hager_zhang",
    line_search: str = "hager_zhang",
    restart: int | Mapping[str, Any] | None = None,
    memory: int = 0,
    M: Any = None,
    has_aux: bool = False,
    history: bool | str = False,
    callback: Callback | None = None,
    adjoint: Mapping[str, Any] | None = None,
    on_failure: str = "report",
    axis_name: Hashable | None = None,
    stop: Stop | None = None,
) -> tuple[Vector, MinimizeInfo]:
    """Minimises `fun(x, *args)` by nonlinear conjugate gradients.

    x, `info.value` and `info.aux` are differentiated implicitly, in `args` and in what `fun`
    closes over.

    Args:
        fun: Returns a real scalar, or with `has_aux` that and any pytree of arrays.
        x0: The start, a pytree of real or complex arrays.
        gtol: By default it converges when x is estimated to be right to about six digits, or
            as right as rounding allows, in whatever units. With a number, it converges when no
            gradient entry exceeds that in size. It may be traced, as may `maxiter`.
        maxiter: The iteration limit; 10,000 by default.
        max_evaluations: A cap on `info.evaluations`. Reaching it is `MAX_ITERATIONS`.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree like `x0` or a prefix of it.
            `fun` is evaluated only within them, and a `gtol` is on `clip(x - g) - x`.
            They may be traced, and derivatives reach them.
        beta: "hager_zhang", "fletcher_reeves", "polak_ribiere", "polak_ribiere_plus",
            "hestenes_stiefel", "dai_yuan", or a function of the inner products `g_g`,
            `old_g_g`, `g_y`, `y_y`, `d_g`, `d_y` and `d_d`, as `lambda p: p.g_y / p.d_y`.
        line_search: "hager_zhang", "strong_wolfe", "armijo" or "golden_section".
        restart: When to drop the last direction, as is always done if the new one does not
            descend. A dict with any of "every" (iterations), "min_beta" and "powell" (the
            overlap of two gradients, such as 0.2), where None means never; or just "every".
        memory: Use L-BFGS with this many past steps, each of which takes two vectors of memory.
            `beta` then plays no part, nor does any restart but "every".
        M: An approximate inverse of the Hessian, in any form that `cg` takes.
        history, callback, adjoint, on_failure, axis_name: As for `cg`.
        stop: A traced function from a `Progress` to a boolean, tested after each iteration.
            True ends the run with the status `STOPPED`, as in `lambda p: p.value < 0.1`.

    >>> import jax.numpy as jnp, jaxcg
    >>> rosenbrock = lambda x, a: (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
    >>> x, info = jaxcg.nonlinear_cg(rosenbrock, jnp.zeros(2), args=(2.0,))
    >>> [round(entry, 1) for entry in x.tolist()], bool(info.converged)
    ([2.0, 4.0], True)
    """
    checks.check_choice(line_search, "line_search", SEARCHES)
    memory = checks.as_count(memory, "memory")
    settings = check("jaxcg.nonlinear_cg", "fun", locals())
    problem = settings.problem
    objective, M_at = problem.scalar_objective(), problem.preconditioner(M, None)
    restarts = _restart(restart, beta, memory, problem)
    rule: DirectionRule = ConjugateDirections(beta=_staged_beta(beta, problem), restart=restarts)
    if memory:
        rule = LimitedMemory(restart_every=restarts.every, size=memory)
    # With bounds the face keeps changing, so that exact searches would gain L-BFGS nothing.
    search = SEARCHES[line_search](exact_on_parabolas=not (memory and settings.limits.box))
    return minimize(settings, objective, objective.first_order, rule, search, M_at, fixed_M=True)


def _staged_beta(beta: Any, problem: Problem) -> Staged:
    if not callable(beta):
        checks.check_choice(beta, "beta", RULES)
    rule = beta if callable(beta) else RULES[beta]
    zero = jnp.zeros((), scalar_dtype(problem.start))
    zero = vary(zero, axes_of(problem.start) - set(problem.space.axes))

    def checked(inners: Inners) -> Array:
        value = checks.as_inexact(rule(inners), "What beta returns")
        if value.shape or is_complex(value):
            raise TypeError(f"beta must return one real scalar, got {jax.typeof(value)}.")
        return cast(value, zero.dtype)

    return stage(checked, Inners(*[zero] * len(Inners._fields)))


def _restart(restart: Any, beta: Any, memory: int, problem: Problem) -> Restart:
    if restart is not None and np.ndim(restart) == 0 and not isinstance(restart, Mapping | str):
        restart = {"every": restart}
    # After a short step these two rules keep taking short steps. The others restart by themselves.
    jams = isinstance(beta, str) and beta in ("fletcher_reeves", "dai_yuan")
    every = (100 if memory else 6) * problem.space.size(problem.start)
    given = {"every": every, "min_beta": None, "powell": 0.2 if jams else None}
    given |= checks.as_options(restart, "restart", Restart._fields)
    dtype = scalar_dtype(problem.start)
    min_beta = -np.inf if given["min_beta"] is None else given["min_beta"]
    powell = np.inf if given["powell"] is None else given["powell"]
    return Restart(
        every=checks.as_limit(given["every"], "restart['every']", checks.MOST_ITERATIONS),
        min_beta=checks.as_real(min_beta, "restart['min_beta']").astype(dtype),
        powell=checks.as_tolerance(powell, "restart['powell']", dtype),
    )
