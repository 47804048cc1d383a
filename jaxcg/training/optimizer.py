"""`jaxcg.hessian_free`: it checks the settings and the state, and calls one of two steps.

model.py builds the quadratic model of the loss. newton_step.py or adaptive/step.py takes the step.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import keystr
from jax.typing import ArrayLike

from jaxcg._jax.devices import call_with_layouts
from jaxcg._jax.jaxprs import without_checks
from jaxcg.core import tree
from jaxcg.core.dtypes import cast, cast_like, scalar_dtype, widen
from jaxcg.core.records import Vector
from jaxcg.core.space import Space
from jaxcg.frontend import checks
from jaxcg.operators.products import as_product, stage_product
from jaxcg.training import optax_compat
from jaxcg.training.adaptive.step import as_adaptive_state, init_adaptive, take_adaptive_step
from jaxcg.training.model import quadratic_model
from jaxcg.training.newton_step import StepInputs, take_step
from jaxcg.training.preconditioners import PRECONDITIONERS
from jaxcg.training.state import AdaptiveState, HessianFreeState

_MAXITER = 100
_MEMORY_BUDGET: Any = optax_compat.StaticInt(2**28)
_NO_DERIVATIVE = (
    "A step of hessian_free is a truncated solve, which has no derivative. Apply "
    "jax.lax.stop_gradient to its inputs, or differentiate the minimiser with newton_cg."
)


def hessian_free(
    *,
    damping: ArrayLike = 0.1,
    maxiter: int = _MAXITER,
    progress_tol: ArrayLike = 0.1,
    memory_budget: int = _MEMORY_BUDGET,
    preconditioner: str | None = None,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Hessian-free optimisation: damped Newton steps, found by conjugate gradients.

    A step lowers g.x + x.(G + lambda I)x / 2 by CG, is shortened until the loss falls, and
    adapts lambda to how well the model predicted that. A step that cannot be made finite
    and no worse is zero. There is no learning rate, and a step has no derivative.

    Start with `preconditioner="adaptive"`. It is the quickest on full batches, and the only
    setting that suits mini-batches, where it takes one iteration a step, with momentum.

    `update(grads, state, params, ...)` takes these keywords:

    - `model_fn(params)` and `loss_fn(outputs)`: G is their Gauss-Newton matrix.
    - `value_fn(params)` alone: G is its Hessian.
    - All three: G comes from the first two, which may use a smaller batch, while
      `value_fn`, whose gradient `grads` is, judges the step.
    - `M`: a preconditioner of your own for this step, as for `cg`.
    - Any other goes to each of the functions that has an argument of that name.

    Complex `grads` may be as `jax.grad` gives them, or conjugated as optax asks.

    Args:
        damping: The first lambda, as a multiple of the curvature along the first gradient.
            Under `optax.inject_hyperparams`, each new value replaces the adapted one.
        maxiter: The most CG iterations in a step.
        progress_tol: From its tenth iteration on, CG stops when doubling their number would,
            at the recent rate, add less than this fraction to its decrease of the model.
            With "adaptive" it may stop from the third on, and the fraction counts tenfold.
        memory_budget: Bytes for the residuals that CG keeps to reorthogonalise against,
            each the size of the parameters. Zero keeps none. As many again may go to the
            factors of "adaptive".
        preconditioner: "adaptive" learns Kronecker factors over the steps. "diagonal" and
            "kronecker" are estimated in every step, from eight curvature products.
        axis_name: The `shard_map` axes over which the parameters are split. A split batch
            needs none, only a loss that ends in `lax.pmean`.

    >>> import jax, jax.numpy as jnp, jaxcg, optax
    >>> t = jnp.linspace(0, 1, 20)
    >>> model_fn = lambda rate: jnp.exp(rate * t)
    >>> loss_fn = lambda outputs: jnp.mean((outputs - jnp.exp(-2 * t)) ** 2)
    >>> optimizer = jaxcg.hessian_free()
    >>> @jax.jit
    ... def step(rate, state):
    ...     grads = jax.grad(lambda r: loss_fn(model_fn(r)))(rate)
    ...     updates, state = optimizer.update(
    ...         grads, state, rate, model_fn=model_fn, loss_fn=loss_fn
    ...     )
    ...     return optax.apply_updates(rate, updates), state
    >>> rate = jnp.zeros(())
    >>> state = optimizer.init(rate)
    >>> for _ in range(12):
    ...     rate, state = step(rate, state)
    >>> round(float(rate), 3)
    -2.0
    """
    injected = optax_compat.is_injected(damping)
    damping = optax_compat.as_real(damping, "damping")
    if not checks.is_traced(damping) and not np.isfinite(damping):
        raise ValueError(f"damping must be finite, got {damping}.")
    progress_tol = optax_compat.as_real(progress_tol, "progress_tol")
    memory_budget = optax_compat.as_size(memory_budget, "memory_budget")
    if checks.is_traced(maxiter):
        most_kept = _MAXITER
    else:
        most_kept = maxiter = optax_compat.as_size(maxiter, "maxiter", least=1)
    limit = checks.as_limit(maxiter, "maxiter", _MAXITER)
    if preconditioner is not None:
        checks.check_choice(preconditioner, "preconditioner", (*PRECONDITIONERS, "adaptive"))
    adaptive = preconditioner == "adaptive"
    space = Space.over(axis_name)

    def init(params: Vector) -> HessianFreeState | AdaptiveState:
        dtype = np.dtype(np.float32)
        if not optax_compat.is_placeholder(params):
            params = _as_parameters(params)
            dtype = scalar_dtype(params)
        state = HessianFreeState(
            count=jnp.zeros((), jnp.int32),
            damping=jnp.array(damping, dtype),
            curvature_scale=jnp.zeros((), dtype),
            direction=tree.zeros_like(params),
            cg_iterations=jnp.zeros((), jnp.int32),
            reduction_ratio=jnp.zeros((), dtype),
            step_length=jnp.zeros((), dtype),
            accepted=jnp.zeros((), bool),
        )
        if adaptive:
            return init_adaptive(state, memory_budget)
        return optax_compat.to_injected(state, damping) if injected else state

    def update(
        updates: Vector,
        state: Any,
        params: Vector = None,
        *,
        model_fn: Callable[..., Any] | None = None,
        loss_fn: Callable[..., Array] | None = None,
        value_fn: Callable[..., Array] | None = None,
        M: Any = None,
        **extra_args: Any,
    ) -> tuple[Vector, HessianFreeState | AdaptiveState]:
        if optax_compat.is_placeholder(params):
            return updates, state
        params = _as_parameters(params)
        checks.check_like(updates, "grads", params, "params")
        if M is not None:
            if preconditioner is not None:
                raise ValueError(f"Give M or preconditioner={preconditioner!r}, not both.")
            M = stage_product(as_product(M, "M", params, "params"), widen(params))
            M = without_checks(M, widen(params))
        was_injected = isinstance(state, optax_compat.InjectedState) and not adaptive
        if not adaptive:
            state = optax_compat.from_injected(state, damping) if was_injected else state
            state = _as_state(state, params)
        else:
            if isinstance(state, HessianFreeState):  # Start to learn, and keep only the count.
                state = init(params)._replace(count=state.count)
            state = as_adaptive_state(state, params, damping, space)
        inputs = StepInputs(
            params=params,
            grads=checks.as_vector(updates, "grads"),
            state=state,
            model=quadratic_model(params, model_fn, loss_fn, value_fn, extra_args, space, adaptive),
            M=M,
            maxiter=limit,
            progress_tol=cast(progress_tol, scalar_dtype(params)),
            kept_residuals=_residuals_that_fit(widen(params), memory_budget, most_kept, space),
            preconditioner=preconditioner,
            space=space,
        )
        take = take_adaptive_step if adaptive else take_step
        step, state = call_with_layouts(take, inputs, _NO_DERIVATIVE)
        return step, optax_compat.to_injected(state, damping) if was_injected else state

    return optax.GradientTransformationExtraArgs(init, update)


def _as_parameters(params: Vector) -> Vector:
    if params is None:
        raise ValueError("hessian_free needs params: call update(grads, state, params, ...).")
    converted = checks.as_vector(params, "params")
    for path, x in jax.tree.leaves_with_path(params):
        if not jnp.issubdtype(jnp.result_type(x), jnp.inexact):
            raise TypeError(
                f"params{keystr(path)} must be real or complex, got {jnp.result_type(x)}. "
                "Close over what is not trained."
            )
    return converted


def _as_state(state: Any, params: Vector) -> HessianFreeState:
    """Checks a state, and restores the dtypes of `init`, which a checkpoint may have changed."""
    if not isinstance(state, HessianFreeState):
        raise TypeError(f"state must be a HessianFreeState, got {type(state).__name__}.")
    checks.check_like(state.direction, "state.direction", params, "params")
    dtype = scalar_dtype(params)
    return state._replace(
        count=cast(state.count, jnp.int32),
        damping=cast(state.damping, dtype),
        curvature_scale=cast(state.curvature_scale, dtype),
        direction=cast_like(state.direction, params),
    )


def _residuals_that_fit(like: Vector, budget: int, most: int, space: Space) -> int:
    """How many residuals CG may keep to reorthogonalise against, within `budget` bytes."""
    vector_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(like))
    if jax.export.is_symbolic_dim(vector_bytes):
        return 0  # No other number is sure to fit.
    return min(most, 2 * space.size(like), budget // max(vector_bytes, 1))
