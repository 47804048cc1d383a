"""A short demonstration, or the solve of a Matrix Market system."""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import jaxcg
from jaxcg.matrix_market import read_hermitian


def _show(label: str, solve: Callable[..., Any], *arguments: Any) -> tuple[Any, jaxcg.LinearInfo]:
    """Runs `solve`, whose last argument is b, and prints the outcome of its worst lane."""
    program = jax.jit(solve).lower(*arguments).compile()
    start = time.perf_counter()
    result, info = jax.block_until_ready(program(*arguments))
    milliseconds = 1e3 * (time.perf_counter() - start)
    residual = jnp.max(info.residual_norm / jnp.linalg.norm(arguments[-1], axis=-1))
    print(
        f"{label}: {jaxcg.Status(int(info.status.max())).name}, "
        f"{info.iterations.max()} iterations, "
        f"true relative residual {residual:.1e}, time {milliseconds:.1f} ms"
    )
    return result, info


def _demonstrate(**options: Any) -> bool:
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100))
    A, b = jaxcg.sparse(scipy.sparse.kronsum(line, line)), jnp.ones(100 * 100)

    def solve(A: Any, b: jax.Array) -> Any:
        return jaxcg.cg(A, b, **options)

    def mean(shift: float, A: Any, b: jax.Array) -> Any:
        x, info = solve(lambda v: A @ v + shift * v, b)
        return x.mean(), info

    factors = np.random.default_rng(0).normal(size=(1000, 16, 32))
    single = _show("Poisson, 100 x 100 grid", solve, A, b)[1]
    batch = _show(
        "Batch of 1000, size 16", jax.vmap(solve), factors @ factors.mT, np.ones((1000, 16))
    )[1]
    slope, shifted = _show("Gradient through a solve", jax.grad(mean, has_aux=True), 0.1, A, b)
    print(f"  d mean(x) / d shift = {slope:.4f}")
    return all(info.converged.all() for info in (single, batch, shifted))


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


def _solve_file(path: str, **options: Any) -> bool:
    try:
        matrix = read_hermitian(path)
    except ValueError as error:
        sys.exit(f"jaxcg: {path} {error}")
    diagonal = matrix.diagonal().real
    M = jaxcg.precond.jacobi(diagonal) if (diagonal > 0).all() else None
    # A right-hand side from a known solution, which a singular matrix can meet too.
    b = matrix @ np.random.default_rng(0).normal(size=len(diagonal))
    label = (
        f"{len(b)} unknowns, {matrix.nnz} entries, {'no preconditioner' if M is None else 'Jacobi'}"
    )
    A = jaxcg.sparse(matrix)
    _, info = _show(label, lambda A, M, b: jaxcg.cg(A, b, M=M, **options), A, M, b)
    if not info.converged:
        print(f"jaxcg: {info.message}", file=sys.stderr)
    return bool(info.converged)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m jaxcg", description=__doc__)
    parser.add_argument(
        "file", nargs="?", help="a .mtx or .mtx.gz file; b is A times random numbers"
    )
    parser.add_argument(
        "--rtol", type=float, default=1e-8, help="relative tolerance (default 1e-8)"
    )
    parser.add_argument("--maxiter", type=int, help="iteration limit (default ten times the size)")
    options = vars(parser.parse_args(argv))
    path = options.pop("file")
    if not options["rtol"] >= 0 or (options["maxiter"] or 0) < 0:
        parser.error("--rtol and --maxiter must be zero or more")
    jax.config.update("jax_enable_x64", True)
    if path is not None:
        return 0 if _solve_file(path, **options) else 1
    converged = _demonstrate(**options)
    _train()
    return 0 if converged else 1


if __name__ == "__main__":
    sys.exit(main())
