"""What the command line shows when it is given no file."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import jaxcg
from jaxcg.cli.solve_file import print_summary, timed_solve


def demonstrate(**options: Any) -> bool:
    """Runs three solves and a short training. Returns whether every solve converged."""
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100))
    A, b = jaxcg.sparse(scipy.sparse.kronsum(line, line)), jnp.ones(100 * 100)

    def solve(A: Any, b: jax.Array) -> Any:
        return jaxcg.cg(A, b, **options)

    def mean(shift: float, A: Any, b: jax.Array) -> Any:
        x, info = solve(lambda v: A @ v + shift * v, b)
        return x.mean(), info

    def show(label: str, function: Any, *arguments: Any) -> Any:
        result, info, seconds = timed_solve(function, *arguments)
        print_summary(label, info, arguments[-1], seconds)
        converged.append(info.converged.all())
        return result

    converged: list[jax.Array] = []
    factors = np.random.default_rng(0).normal(size=(1000, 16, 32))
    show("Poisson, 100 x 100 grid", solve, A, b)
    show("Batch of 1000, size 16", jax.vmap(solve), factors @ factors.mT, np.ones((1000, 16)))
    slope = show("Gradient through a solve", jax.grad(mean, has_aux=True), 0.1, A, b)
    print(f"  d mean(x) / d shift = {slope:.4f}")
    _train()
    return all(converged)


def _train(steps: int = 20) -> None:
    inputs = jnp.linspace(-1, 1, 64)[:, None]
    params = tuple(jax.random.normal(jax.random.key(0), (3, 16)))
    optimizer = jaxcg.hessian_free()

    def model(params: Any) -> jax.Array:
        return jnp.tanh(inputs * params[0] + params[1]) @ params[2]

    def loss(outputs: jax.Array) -> jax.Array:
        return jnp.mean((outputs - jnp.sin(4 * inputs[:, 0])) ** 2)

    @jax.jit
    def step(params: Any, state: Any) -> Any:
        grads = jax.grad(lambda p: loss(model(p)))(params)
        updates, state = optimizer.update(grads, state, params, model_fn=model, loss_fn=loss)
        return optax.apply_updates(params, updates), state

    first, state = loss(model(params)), optimizer.init(params)
    for _ in range(steps):
        params, state = step(params, state)
    print(f"Hessian-free training, {steps} steps: loss {first:.1e} -> {loss(model(params)):.1e}")
