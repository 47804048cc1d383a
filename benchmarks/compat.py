"""The warm time of `jaxcg.compat` over that of `jax.scipy.sparse.linalg`, both under `jit`.

python -m benchmarks.compat [--repeats 15] [--only text]
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import harness
from jaxcg import compat

Case = tuple[str, str, Callable[..., Any], tuple[Any, ...]]


def flow_stencil(u: jax.Array) -> jax.Array:
    return harness.poisson_stencil(u) + 0.5 * (u - jnp.pad(u, ((1, 0), (0, 0)))[:-1])


def on_grid(stencil: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    return lambda solve, b: solve(stencil, b, **options)[0]


def dense(solve: Callable[..., Any], A: jax.Array, b: jax.Array) -> jax.Array:
    return solve(A, b, M=lambda v: v / jnp.diag(A))[0]


def batch(solve: Callable[..., Any], A: jax.Array, b: jax.Array) -> jax.Array:
    return jax.vmap(solve)(A, b)[0]


def gradient(solve: Callable[..., Any], b: jax.Array) -> jax.Array:
    return jax.grad(lambda b: jnp.sum(solve(harness.poisson_stencil, b)[0] ** 2))(b)


def fisher(solve: Callable[..., Any], X: jax.Array, layer: Any) -> Any:
    """A natural gradient step of one layer, from a start of zeros, as NetKet takes it."""
    _, push = jax.linearize(lambda p: jnp.log(jnp.cosh(X @ p["W"] + p["c"])).sum(1), layer)

    def product(v: Any) -> Any:
        (image,) = jax.linear_transpose(push, layer)((push(v) - push(v).mean()) / len(X))
        return jax.tree.map(lambda y, x: y + 0.01 * x, image, v)

    return solve(product, layer, jax.tree.map(jnp.zeros_like, layer))[0]


def cases(dtype: type) -> Iterator[Case]:
    rng = np.random.default_rng(0)

    def draw(*shape: int) -> jax.Array:
        return jnp.asarray(rng.normal(size=shape), dtype)

    def matrices(*shape: int) -> tuple[jax.Array, jax.Array, jax.Array]:
        G = draw(*shape, shape[-1]) / shape[-1] ** 0.5
        identity = jnp.eye(shape[-1], dtype=dtype)
        return G @ G.mT + 0.1 * identity, G + 1.5 * identity, draw(*shape)

    for side in (32, 128, 384):
        b = (draw(side, side),)
        yield "cg", f"Poisson, {side}^2", on_grid(harness.poisson_stencil), b
        yield "bicgstab", f"flow, {side}^2", on_grid(lambda u: flow_stencil(u) + 0.05 * u), b
    yield "cg", "10 steps, 384^2", on_grid(harness.poisson_stencil, maxiter=10), b
    yield "bicgstab", "10 steps, 384^2", on_grid(flow_stencil, maxiter=10), b
    for name, run, shape in (
        ("dense with M, 100", dense, (100,)),
        ("dense with M, 1500", dense, (1500,)),
        ("batch, 1000 of 32", batch, (1000, 32)),
    ):
        definite, general, load = matrices(*shape)
        yield "cg", name, run, (definite, load)
        yield "bicgstab", name, run, (general, load)
    yield "cg", "gradient, 128^2", gradient, (draw(128, 128),)
    layer = {"W": draw(20, 80) / 100, "c": draw(80) / 100}
    yield "cg", "Fisher matrix", fisher, (jnp.sign(draw(1008, 20)), layer)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=15)
    parser.add_argument("--only", default="", help="run the rows that contain this text")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    harness.announce("compat")
    table = harness.Table("Solver", "System", "dtype", "JAX (ms)", "Ours over JAX's", "Apart by")
    for dtype in (np.float32, np.float64):
        for solver, name, run, arguments in cases(dtype):
            if given.only not in f"{solver} {name} {dtype.__name__}":
                continue
            runs = {
                key: harness.compiled(functools.partial(run, getattr(module, solver)), *arguments)[
                    0
                ]
                for key, module in (("theirs", jax.scipy.sparse.linalg), ("ours", compat))
            }
            found, times = harness.in_turns(runs, given.repeats)
            ours, theirs = (jax.tree.leaves(found[key])[0] for key in ("ours", "theirs"))
            apart = float(jnp.linalg.norm(ours - theirs) / jnp.linalg.norm(theirs))
            ratio = times["ours"] / times["theirs"]
            table.row(solver, name, dtype.__name__, 1e3 * times["theirs"], ratio, apart)


if __name__ == "__main__":
    main()
