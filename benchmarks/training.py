"""`hessian_free` beside tuned Adam and Muon, in float32, at equal warm time.

    python -m benchmarks.training [TASK ...] [memory] [--time FRACTION]

Each optimiser runs jitted scans of steps, on batches reshuffled in each epoch, until its time
is up. Adam and Muon warm up for a twentieth of that time and then decay along a cosine. On the
first seed their rate and batch size are halved or doubled for as long as that lowers the loss.
Ours is not tuned, and does not know the time. Figures are medians of three seeds.
"""

import argparse
import functools
import math
import resource
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg
from benchmarks import training_peers as peers
from benchmarks.harness import ROOT, Table, announce, timed
from benchmarks.training_tasks import TASKS, Task, layers, mean_square, network

SEEDS = 0, 1, 2
LONGEST_SCAN = 500
SCANS = 100  # In a run, roughly.
EVALUATED = 4000  # Examples of the training set.


class Outcome(NamedTuple):
    loss: float
    halfway: float
    held_out: float
    steps: int


def batches(examples: int, size: int | None, seed: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(seed)
    while size is None:
        yield np.zeros(0, "int32")
    while True:
        yield from rng.permutation(examples)[: examples // size * size].reshape(-1, size)


class Trainer:
    """One optimiser on one task, compiled for one batch size."""

    def __init__(self, task: Task, optimizer: peers.Optimizer, batch: int | None, evaluate: Any):
        def scan(carry: Any, data: Any, rows: Any, steps: int, rate: float) -> Any:
            def body(i: jax.Array, carry: Any) -> Any:
                x, y = data if batch is None else (part[rows[i]] for part in data)
                updates, state = optimizer.step(task, *carry, x, y)
                return optax.apply_updates(carry[0], optax.tree.scale(rate, updates)), state

            return jax.lax.fori_loop(0, steps, body, carry)

        self.task, self.optimizer, self.batch, self.evaluate = task, optimizer, batch, evaluate
        rows = np.zeros((LONGEST_SCAN, batch or 0), "int32")
        arguments = self.start(0), task.training, rows, 2, 0.0
        self.scan, self.compile_seconds = timed(lambda: jax.jit(scan).lower(*arguments).compile())
        timed(lambda: self.scan(*arguments))

    def start(self, seed: int) -> Any:
        params = self.task.init(seed)
        return params, self.optimizer.init(params)

    def train(self, seed: int, rate: float | None = None) -> Outcome:
        task, carry = self.task, jax.block_until_ready(self.start(seed))
        stream = batches(len(task.training[0]), self.batch, seed)
        rows = np.zeros((LONGEST_SCAN, self.batch or 0), "int32")
        used, done, steps, halfway = 0.0, 0, 1, carry[0]
        while True:
            rows[:steps] = [next(stream) for _ in range(steps)]
            factor = 1.0 if rate is None else rate * schedule(used / task.seconds + 0.5 / SCANS)
            new, spent = timed(
                functools.partial(self.scan, carry, task.training, rows, steps, factor)
            )
            if (used := used + spent) > task.seconds:
                break
            carry, done = new, done + steps
            halfway = carry[0] if used <= task.seconds / 2 else halfway
            steps = min(math.ceil(steps * min(task.seconds / SCANS / spent, 2)), LONGEST_SCAN)
        seen = tuple(part[:EVALUATED] for part in task.training)
        cases = (carry[0], seen), (halfway, seen), (carry[0], task.held_out)
        losses = (float(self.evaluate(p, x, y)) - task.floor(y) for p, (x, y) in cases)
        return Outcome(*(loss if math.isfinite(loss) else math.inf for loss in losses), done)


def schedule(share: float) -> float:
    return min(20 * share, (1 + math.cos(math.pi * min(max(share - 0.05, 0) / 0.95, 1))) / 2)


def search(run: Callable[[float, Any], Outcome], rate: float, batch: Any) -> tuple[float, Any]:
    """The best rate for this batch size, and then the best size for that rate."""

    def climb(loss: Callable[[Any], float], x: Any) -> Any:
        for move in (lambda x: 2 * x, lambda x: type(x)(x / 2)):
            start = x
            while move(x) and loss(move(x)) < loss(x):
                x = move(x)
            if x != start:
                break
        return x

    rate = climb(lambda rate: run(rate, batch).loss, rate)
    return rate, batch and climb(lambda batch: run(rate, batch).loss, batch)


def race(task: Task) -> None:
    announce(f"{task.title}; {task.seconds:g} s")
    evaluate = jax.jit(lambda params, x, y: task.loss(task.model(params, x), y))
    table = Table(
        "Optimiser", "Batch", "Loss", "Seeds", "At half time", "Held out", "Steps", "Compile (s)"
    )

    def report(name: str, trainer: Trainer, outcomes: list[Outcome]) -> None:
        median = Outcome(*map(statistics.median, zip(*outcomes, strict=True)))
        seeds = " ".join(f"{outcome.loss:.3g}" for outcome in outcomes)
        table.row(
            name, trainer.batch or "all", median.loss, seeds, *median[1:], trainer.compile_seconds
        )

    untuned = {"adaptive": peers.from_optax(jaxcg.hessian_free(preconditioner="adaptive"))}
    if task.batch is None:
        untuned["hessian_free()"] = peers.from_optax(jaxcg.hessian_free())
        untuned |= {"L-BFGS": peers.lbfgs(), "Levenberg-Marquardt": peers.levenberg_marquardt()}
    for name, optimizer in untuned.items():
        trainer = Trainer(task, optimizer, task.batch, evaluate)
        report(name, trainer, [trainer.train(seed) for seed in SEEDS])

    def tuned(name: str, optimizer: peers.Optimizer) -> None:
        trainer = functools.cache(lambda batch: Trainer(task, optimizer, batch, evaluate))
        run = functools.cache(lambda rate, batch, seed: trainer(batch).train(seed, rate))
        first = functools.partial(run, seed=SEEDS[0])
        rate, batch = search(first, 0.02, task.batch and task.batch // 2)
        report(f"{name}, rate {rate:g}", trainer(batch), [run(rate, batch, seed=s) for s in SEEDS])

    tuned("Adam", peers.adam())
    if task.batch is not None:
        tuned("Muon", peers.muon())


def large_step(preconditioner: str | None) -> None:
    rng = np.random.default_rng(0)
    x, y = (jnp.asarray(rng.standard_normal((64, n), np.float32)) for n in (1000, 1000))
    task = Task(
        "", functools.partial(layers, (1000, 2400, 2400, 1000)), network, mean_square, *[None] * 4
    )
    optimizer = peers.from_optax(jaxcg.hessian_free(preconditioner=preconditioner))
    params, step = task.init(0), jax.jit(functools.partial(optimizer.step, task))
    updates, _ = jax.block_until_ready(step(params, optimizer.init(params), x, y))
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    resident *= 1 if sys.platform == "darwin" else 1024
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", resident)
    both = params, optax.apply_updates(params, updates)
    losses = (float(mean_square(network(p, x), y)) for p in both)
    table = Table("Preconditioner", "Parameters", "Peak memory (GB)", "Loss before", "Loss after")
    table.row(preconditioner, optax.tree.size(params), peak / 1e9, *losses)


def memory() -> None:
    announce("The first step, tanh 1000-2400-2400-1000, batch of 64")
    for preconditioner in (None, "adaptive"):
        # A process of its own, whose peak includes the interpreter and the compiler.
        program = f"from benchmarks.training import large_step; large_step({preconditioner!r})"
        subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)


if __name__ == "__main__":
    names = ["memory", *TASKS]  # Memory first, while there is no peak for a child to inherit.
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(names)}; default all")
    parser.add_argument("--time", type=float, default=1.0, help="scales the time of each run")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(names):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    for part in (name for name in names if name in options.parts or not options.parts):
        if part == "memory":
            memory()
        else:
            task = TASKS[part]()
            race(task._replace(seconds=task.seconds * options.time))
