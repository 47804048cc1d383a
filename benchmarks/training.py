"""`hessian_free` beside Adam and L-BFGS, in float32, at equal warm time.

    python -m benchmarks.training [fit] [autoencoder] [classifier] [memory] [--time FRACTION]

Each optimiser runs jitted scans of steps from the same start until its time is up. The loss
is taken off the clock after each scan, and the lowest is reported, so that a late spike of
Adam's does not count against it. A scan that ends after the time is up does not count.
"""

import argparse
import math
import resource
import subprocess
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg
from benchmarks.harness import ROOT, Table, announce, timed

RATES = (1e-3, 3e-3, 1e-2)


class Task(NamedTuple):
    params: Any
    x: jax.Array
    y: jax.Array
    loss: Callable[[jax.Array, jax.Array], jax.Array]


class Method(NamedTuple):
    optimizer: optax.GradientTransformation
    scan: int  # Steps between two looks at the clock.
    batch: int | None = None
    curvature_batch: int | None = None
    decay: bool = False  # Of the steps, to zero, along a cosine of the time used.
    reuse_gradient: bool = False  # That which the line search ended with.


def layers(*sizes: int) -> list[tuple[jax.Array, jax.Array]]:
    rng = np.random.default_rng(0)
    return [
        (jnp.asarray(rng.standard_normal((m, n), np.float32) / m**0.5), jnp.zeros(n, "float32"))
        for m, n in zip(sizes, sizes[1:], strict=False)
    ]


def network(params: Any, x: jax.Array) -> jax.Array:
    for weights, bias in params[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return x @ params[-1][0] + params[-1][1]


def mean_square(outputs: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((outputs - y) ** 2)


def digits() -> tuple[jax.Array, jax.Array]:
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    return jnp.asarray(images[order] / 16, "float32"), jnp.asarray(labels[order], "int32")


def scanned(task: Task, method: Method) -> Callable[..., Any]:
    optimizer = optax.with_extra_args_support(method.optimizer)

    def step(carry: Any, x: jax.Array, y: jax.Array, factor: jax.Array) -> Any:
        params, state = carry
        functions = {
            "model_fn": lambda p: network(p, x),
            "loss_fn": lambda outputs: task.loss(outputs, y),
        }

        def value_fn(p: Any) -> jax.Array:
            return task.loss(network(p, x), y)

        if method.curvature_batch:
            rows = jax.random.permutation(jax.random.key(state.count), len(x))
            rows = rows[: method.curvature_batch]
            functions = {
                "model_fn": lambda p: network(p, x[rows]),
                "loss_fn": lambda outputs: task.loss(outputs, y[rows]),
                "value_fn": value_fn,
            }
        if method.reuse_gradient:
            value, grads = optax.value_and_grad_from_state(value_fn)(params, state=state)
            functions = {"value": value, "grad": grads, "value_fn": value_fn}
        else:
            grads = jax.grad(value_fn)(params)
        updates, state = optimizer.update(grads, state, params, **functions)
        if method.decay:
            updates = optax.tree.scale(factor, updates)
        return optax.apply_updates(params, updates), state

    def run(carry: Any, x: jax.Array, y: jax.Array, seed: int, factor: jax.Array) -> Any:
        def body(carry: Any, rows: jax.Array | None) -> tuple[Any, None]:
            batch = (x, y) if rows is None else (x[rows], y[rows])
            return step(carry, *batch, factor), None

        shape = (method.scan, method.batch)
        rows = jax.random.randint(jax.random.key(seed), shape, 0, len(x)) if method.batch else None
        return jax.lax.scan(body, carry, rows, length=method.scan)[0]

    return run


class Outcome(NamedTuple):
    params: Any  # With the lowest training loss.
    loss: float
    steps: int
    compile_seconds: float


def train(task: Task, method: Method, seconds: float) -> Outcome:
    carry = task.params, method.optimizer.init(task.params)
    arguments = carry, task.x, task.y, 0, 1.0
    run, compile_seconds = timed(jax.jit(scanned(task, method)).lower(*arguments).compile)
    timed(lambda: run(*arguments))
    evaluate = jax.jit(lambda p, x, y: task.loss(network(p, x), y))
    best, lowest = task.params, float(evaluate(task.params, task.x, task.y))
    used, scans = 0.0, 0
    while True:
        factor = (1 + math.cos(math.pi * used / seconds)) / 2
        carry, spent = timed(lambda a=(carry, task.x, task.y, scans, factor): run(*a))
        used += spent
        if used > seconds:
            return Outcome(best, lowest, scans * method.scan, compile_seconds)
        scans += 1
        if (loss := float(evaluate(carry[0], task.x, task.y))) < lowest:
            best, lowest = carry[0], loss


def race(task: Task, methods: dict[str, Method], seconds: float) -> dict[str, float]:
    table = Table(f"Optimiser, {seconds:g} s", "Training loss", "Steps", "XLA compile (s)")
    losses = {}
    for name, method in methods.items():
        outcome = train(task, method, seconds)
        table.row(name, *outcome[1:])
        losses[name] = outcome.loss
    return losses


def full_batch_peers(scan: int) -> dict[str, Method]:
    adams = {f"Adam, rate {rate:g}": Method(optax.adam(rate), scan) for rate in RATES}
    return {**adams, "L-BFGS": Method(optax.lbfgs(), scan, reuse_gradient=True)}


def fit(fraction: float) -> None:
    announce("Fitting sin(4x) cos(3y) at 1024 points, tanh 2-32-32-1, mean squared error")
    x = jnp.asarray(np.random.default_rng(1).uniform(-1, 1, (1024, 2)), "float32")
    task = Task(layers(2, 32, 32, 1), x, jnp.sin(4 * x[:, :1]) * jnp.cos(3 * x[:, 1:]), mean_square)
    methods = {"hessian_free()": Method(jaxcg.hessian_free(), 5), **full_batch_peers(100)}
    ours, *peers = race(task, methods, 10 * fraction).values()
    print(f"\nThe best peer's loss is {min(peers) / ours:.3g} times ours.")


def autoencoder(fraction: float) -> None:
    announce("Digits autoencoder, tanh 64-64-32-8-32-64-64, half the squared error per image")
    x = digits()[0]
    task = Task(layers(64, 64, 32, 8, 32, 64, 64), x, x, lambda o, y: 32 * mean_square(o, y))
    methods = {
        "hessian_free(maxiter=50)": Method(jaxcg.hessian_free(maxiter=50), 1),
        "the same, curvature on 512": Method(jaxcg.hessian_free(maxiter=50), 1, None, 512),
        "hessian_free()": Method(jaxcg.hessian_free(), 1),
        "the same, Kronecker": Method(jaxcg.hessian_free(preconditioner="kronecker"), 1),
        **full_batch_peers(25),
        "Adam, batches of 128, cosine from 0.01": Method(optax.adam(1e-2), 250, 128, decay=True),
    }
    race(task, methods, 20 * fraction)


def classifier(fraction: float) -> None:
    announce("Digits classifier, tanh 64-64-10, batches of 128 from 1400 images, 397 held out")
    x, y = digits()

    def cross_entropy(logits: jax.Array, labels: jax.Array) -> jax.Array:
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    task, seconds = Task(layers(64, 64, 10), x[:1400], y[:1400], cross_entropy), fraction
    methods = {
        "hessian_free, 5 iterations": Method(jaxcg.hessian_free(maxiter=5), 10, 128),
        **{f"Adam, rate {rate:g}": Method(optax.adam(rate), 100, 128) for rate in RATES},
    }
    table = Table(f"Optimiser, {seconds:g} s", "Held-out accuracy", "Training loss", "Steps")
    for name, method in methods.items():
        outcome = train(task, method, seconds)
        right = network(outcome.params, x[1400:]).argmax(axis=1) == y[1400:]
        table.row(name, f"{float(right.mean()):.1%}", outcome.loss, outcome.steps)


def large_step() -> None:
    rng = np.random.default_rng(0)
    x, y = (jnp.asarray(rng.standard_normal((64, n), np.float32)) for n in (1000, 1000))
    task = Task(layers(1000, 2400, 2400, 1000), x, y, mean_square)
    method = Method(jaxcg.hessian_free(), 1)
    carry = task.params, method.optimizer.init(task.params)
    params, state = jax.block_until_ready(jax.jit(scanned(task, method))(carry, x, y, 0, 1.0))
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    resident *= 1 if sys.platform == "darwin" else 1024
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", resident)
    losses = (float(mean_square(network(p, x), y)) for p in (task.params, params))
    table = Table("Parameters", "Peak memory (GB)", "CG iterations", "Loss before", "Loss after")
    table.row(optax.tree.size(params), peak / 1e9, int(state.cg_iterations), *losses)


def memory(fraction: float) -> None:
    announce("One step with defaults, tanh 1000-2400-2400-1000, batch of 64")
    # A process of its own, whose peak includes the interpreter and the compiler.
    program = "from benchmarks.training import large_step; large_step()"
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)


if __name__ == "__main__":
    # Memory first, while this process holds nothing that a child's peak would inherit.
    parts = {part.__name__: part for part in (memory, fit, autoencoder, classifier)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default all")
    parser.add_argument("--time", type=float, default=1.0, help="scales the time of each run")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    for name, part in parts.items():
        if name in options.parts or not options.parts:
            part(options.time)
