"""Thousands of small dense solves under `vmap`, in float32."""

import argparse
import functools

import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax.sharding import AxisType, NamedSharding

import jaxcg
from benchmarks.harness import Table, announce, compiled, geometric_mean, in_turns, program

RTOL = 1e-4
BATCHES = (8192, 8), (4096, 32), (512, 128)
SIZES = 4, 7, 10, 16, 23, 33, 40, 55, 100, 200


def systems(count: int, size: int, mixed: bool) -> tuple[jax.Array, jax.Array]:
    rng = np.random.default_rng(0)
    condition = np.where(rng.random(count) < 0.03, 1000, 4) if mixed else np.full(count, 100)
    spectrum = condition[:, None, None] ** np.linspace(0, 1, size)
    Q = np.linalg.qr(rng.normal(size=(count, size, size))).Q
    b = rng.normal(size=(count, size))
    return jnp.asarray((Q * spectrum) @ Q.mT, "float32"), jnp.asarray(b, "float32")


def with_lineax(A: jax.Array, b: jax.Array) -> jax.Array:
    operator = lineax.MatrixLinearOperator(A, lineax.positive_semidefinite_tag)
    # Its test is entry by entry; this atol makes it about as strict as the others'.
    solver = lineax.CG(rtol=RTOL, atol=RTOL, max_steps=10 * b.size)
    return lineax.linear_solve(operator, b, solver, throw=False).value


SOLVERS = {
    "jaxcg": lambda A, b: jaxcg.cg(A, b, rtol=RTOL)[0],
    "JAX": lambda A, b: jax.scipy.sparse.linalg.cg(A, b, tol=RTOL)[0],
    "lineax": with_lineax,
    "Cholesky": lambda A, b: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(A), b),
}


def worst_residual(A: jax.Array, x: jax.Array, b: jax.Array) -> float:
    r = np.asarray(b) - (np.asarray(A, float) @ np.asarray(x, float)[..., None])[..., 0]
    return float(np.max(np.linalg.norm(r, axis=-1) / np.linalg.norm(b, axis=-1)))


def gradient_of(solve):
    return jax.grad(lambda A, b: jnp.sum(jax.vmap(solve)(A, b) ** 2), argnums=1)


def own_matrices() -> None:
    peers = list(SOLVERS)[1:]
    table = Table(
        "systems", "jaxcg ms", *(f"over {peer}" for peer in peers), "gradient over JAX",
        "worst residual, jaxcg", "JAX", "lineax", "compile s, jaxcg", "JAX",
    )  # fmt: skip
    ratios = []
    for count, size in BATCHES:
        for mixed in (False, True):
            A, b = systems(count, size, mixed)
            built = {name: compiled(jax.vmap(solve), A, b) for name, solve in SOLVERS.items()}
            x, times = in_turns({name: run for name, (run, _) in built.items()}, 15)
            gradients = {
                name: compiled(gradient_of(SOLVERS[name]), A, b)[0] for name in ("jaxcg", "JAX")
            }
            gradient_times = in_turns(gradients, 5)[1]
            ratios.append(times["JAX"] / times["jaxcg"])
            table.row(
                f"{count} x {size}, {'mixed' if mixed else 'uniform'}",
                1e3 * times["jaxcg"],
                *(times[peer] / times["jaxcg"] for peer in peers),
                gradient_times["JAX"] / gradient_times["jaxcg"],
                *(worst_residual(A, x[name], b) for name in ("jaxcg", "JAX", "lineax")),
                *(built[name][1] for name in ("jaxcg", "JAX")),
            )
    print(f"\nOver JAX's cg: geometric mean {geometric_mean(ratios):.2f}, least {min(ratios):.2f}")


def shared_matrix() -> None:
    table = Table("right-hand sides x size", "jaxcg ms", "over JAX", "worst residual")
    for count, size in ((4096, 32), (512, 128), (256, 1024)):
        A = systems(1, size, mixed=False)[0][0]
        b = jnp.asarray(np.random.default_rng(1).normal(size=(count, size)), "float32")
        runs = {
            name: compiled(jax.vmap(SOLVERS[name], (None, 0)), A, b)[0] for name in ("jaxcg", "JAX")
        }
        x, times = in_turns(runs, 15)
        ratio = times["JAX"] / times["jaxcg"]
        table.row(
            f"{count} x {size}", 1e3 * times["jaxcg"], ratio, worst_residual(A, x["jaxcg"], b)
        )


def every_size() -> None:
    def by_closure(solve):
        return lambda A, b: solve(lambda v: A @ v, b)

    forms = {"array": lambda solve: solve, "closure": by_closure}
    cases = [(form, mixed) for form in forms for mixed in (False, True)]
    table = Table(
        "systems", *(f"{form}, {'mixed' if mixed else 'uniform'}" for form, mixed in cases),
        "worst residual", "compile s, jaxcg", "JAX",
    )  # fmt: skip
    names, ratios = ("jaxcg", "JAX"), []
    for size in SIZES:
        count = min(8192, 2**22 // size**2)
        inputs = [systems(count, size, mixed) for mixed in (False, True)]
        residuals = []
        for form in forms.values():
            built = {name: program(jax.vmap(form(SOLVERS[name])), *inputs[0]) for name in names}
            for A, b in inputs:
                runs = {name: functools.partial(run, A, b) for name, (run, _) in built.items()}
                x, times = in_turns(runs, 7)
                ratios.append(times["JAX"] / times["jaxcg"])
                residuals.append(worst_residual(A, x["jaxcg"], b))
        compiling = (seconds for _, seconds in built.values())
        table.row(f"{count} x {size}", *ratios[-len(cases) :], max(residuals), *compiling)
    print(f"\nOver JAX's cg: geometric mean {geometric_mean(ratios):.2f}, least {min(ratios):.2f}")


def two_devices() -> None:
    kinds = AxisType.Auto, AxisType.Explicit
    table = Table("systems", "one device, ms", *(f"two, {kind.name}: speed-up" for kind in kinds))
    solve, ratios = jax.vmap(SOLVERS["jaxcg"]), []
    for count, size in BATCHES:
        for mixed in (False, True):
            A, b = systems(count, size, mixed)
            runs = {"one": compiled(solve, A, b)[0]}
            for kind in kinds:
                lanes = NamedSharding(jax.make_mesh((2,), ("lanes",), (kind,)), jax.P("lanes"))
                runs[kind.name] = compiled(solve, *jax.device_put((A, b), lanes))[0]
            x, times = in_turns(runs, 21)
            assert all(worst_residual(A, found, b) < 1.1 * RTOL for found in x.values())
            ratios.append([times["one"] / times[kind.name] for kind in kinds])
            name = f"{count} x {size}, {'mixed' if mixed else 'uniform'}"
            table.row(name, 1e3 * times["one"], *ratios[-1])
    table.row("geometric mean", "", *map(geometric_mean, zip(*ratios, strict=True)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", action="store_true", help="two CPU devices against one")
    parser.add_argument("--sizes", action="store_true", help="sizes from 4 to 200, against JAX")
    arguments = parser.parse_args()
    if arguments.sizes:
        announce("Batched dense solves of every size: speed-up over JAX's cg")
        every_size()
    elif arguments.devices:
        jax.config.update("jax_num_cpu_devices", 2)
        announce("A batch sharded over two CPU devices")
        two_devices()
    else:
        announce("Batched dense solves")
        own_matrices()
        shared_matrix()
