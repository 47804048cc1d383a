"""The optimisers that `benchmarks.training` compares, behind one interface."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from benchmarks.training_tasks import Task


class Optimizer(NamedTuple):
    init: Callable[[Any], Any]
    step: Callable[..., tuple[Any, Any]]  # From (task, params, state, x, y) to updates and state.


def from_optax(transformation: optax.GradientTransformation) -> Optimizer:
    transformation = optax.with_extra_args_support(transformation)

    def step(task: Task, params: Any, state: Any, x: jax.Array, y: jax.Array) -> tuple[Any, Any]:
        model_fn, loss_fn = (lambda p: task.model(p, x)), (lambda outputs: task.loss(outputs, y))
        grads = jax.grad(lambda p: loss_fn(model_fn(p)))(params)
        return transformation.update(grads, state, params, model_fn=model_fn, loss_fn=loss_fn)

    return Optimizer(transformation.init, step)


def adam() -> Optimizer:
    return from_optax(optax.adam(1.0))


def muon() -> Optimizer:
    """Kernels are matrices from inputs to outputs. Adam takes embeddings and biases."""

    def axes(path: Any, x: jax.Array) -> Any:
        name = jax.tree_util.keystr(path)
        if x.ndim < 2 or "embedding" in name or "bias" in name:
            return None
        inputs = 1 if x.ndim == 3 and "'out'" not in name else x.ndim - 1
        return optax.contrib.MuonDimensionNumbers(
            tuple(range(inputs)), tuple(range(inputs, x.ndim))
        )

    def numbers(params: Any) -> Any:
        return jax.tree.map_with_path(axes, params)

    return from_optax(optax.contrib.muon(1.0, muon_weight_dimension_numbers=numbers))


def lbfgs() -> Optimizer:
    transformation = optax.lbfgs()

    def step(task: Task, params: Any, state: Any, x: jax.Array, y: jax.Array) -> tuple[Any, Any]:
        def value_fn(p: Any) -> jax.Array:
            return task.loss(task.model(p, x), y)

        value, grads = optax.value_and_grad_from_state(value_fn)(params, state=state)
        return transformation.update(
            grads, state, params, value=value, grad=grads, value_fn=value_fn
        )

    return Optimizer(transformation.init, step)


def levenberg_marquardt() -> Optimizer:
    """Dense, for a mean square of one output a point, with fewer points than parameters."""

    def step(task: Task, params: Any, damping: Any, x: jax.Array, y: jax.Array) -> tuple[Any, Any]:
        flat, unravel = ravel_pytree(params)

        def output(flat: jax.Array, point: jax.Array) -> jax.Array:
            return task.model(unravel(flat), point[None])[0, 0]

        outputs, J = jax.vmap(jax.value_and_grad(output), (None, 0))(flat, x)
        residual = outputs - y[:, 0]
        factor = jax.scipy.linalg.cho_factor(J @ J.T + damping * jnp.eye(len(J)))
        change = -jax.scipy.linalg.cho_solve(factor, residual) @ J
        better = task.loss(task.model(unravel(flat + change), x), y) < jnp.mean(residual**2)
        return unravel(jnp.where(better, change, 0)), damping * jnp.where(better, 1 / 3, 2)

    return Optimizer(lambda params: jnp.float32(100), step)
