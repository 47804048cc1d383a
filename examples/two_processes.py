"""Sharded Poisson solves, their gradients and a Hessian-free step, on two real processes.

    python examples/two_processes.py [--processes N]

It starts the processes on this machine and prints their results as JSON. On a cluster,
start one process on each host, call `jax.distributed.initialize`, then `compute`.
"""

import argparse
import json
import socket
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg

TIME_LIMIT = 240  # Seconds.


@jax.jit
@jax.value_and_grad
def mean_temperature(leak, heat):
    def operator(u):
        padded = jnp.pad(u, 1)
        neighbours = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
        return (4 + leak) * u - neighbours

    return jaxcg.cg(operator, heat, rtol=1e-10, on_failure="nan")[0].mean()


@jax.jit
@jax.value_and_grad
def mean_temperature_from_matrix(leak, A, is_diagonal, heat):
    """The same problem, with a sparse matrix of which each device stores its own rows."""
    A = A.with_values(A.values + leak * is_diagonal)
    M = jaxcg.precond.jacobi(A)
    return jaxcg.cg(A, heat.ravel(), M=M, rtol=1e-10, on_failure="nan")[0].mean()


@jax.jit
def training_step(params, inputs, targets):
    def model(params):
        return jnp.tanh(inputs @ params["hidden"]) @ params["output"]

    def loss(outputs):
        return jnp.mean((outputs - targets) ** 2)

    optimizer = jaxcg.hessian_free()
    before, grads = jax.value_and_grad(lambda p: loss(model(p)))(params)
    updates, _ = optimizer.update(
        grads, optimizer.init(params), params, model_fn=model, loss_fn=loss
    )
    return before, loss(model(optax.apply_updates(params, updates)))


def compute():
    """The same program runs in every process, and each holds its share of the rows."""
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), (AxisType.Auto,))
    rows = NamedSharding(mesh, P("rows"))

    def by_rows(array):
        return jax.make_array_from_callback(array.shape, rows, array.__getitem__)

    rng = np.random.default_rng(0)
    heat = by_rows(rng.random((48, 48)))
    temperature, slope = mean_temperature(0.01, heat)

    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(48, 48))
    matrix = scipy.sparse.kronsum(line, line, format="csr").tocoo()
    A = jaxcg.sparse(matrix, sharding=rows)
    from_matrix = mean_temperature_from_matrix(0.01, A, by_rows(matrix.row == matrix.col), heat)
    arrays = jax.tree.leaves(A)
    held = sum(shard.data.nbytes for x in arrays for shard in x.addressable_shards)

    inputs = rng.normal(size=(240, 3))
    params = {"hidden": rng.normal(size=(3, 4)), "output": rng.normal(size=4)}
    before, after = training_step(params, by_rows(inputs), by_rows(np.sin(inputs.sum(axis=1))))
    return {
        "processes": jax.process_count(),
        "rows held": sum(len(shard.data) for shard in heat.addressable_shards),
        "mean temperature": float(temperature),
        "its derivative": float(slope),
        "both, from the sparse matrix": [float(x) for x in from_matrix],
        "copies of the packed matrix": held * jax.process_count() / sum(x.nbytes for x in arrays),
        "loss before": float(before),
        "loss after": float(after),
    }


def work(rank, processes, port):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        processes,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=TIME_LIMIT,
    )
    results = compute()
    if rank == 0:
        print(json.dumps(results))
    jax.distributed.shutdown()


def launch(processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, __file__, f"--processes={processes}", f"--port={port}"]
    workers = [subprocess.Popen([*command, f"--rank={rank}"]) for rank in range(processes)]
    deadline = time.monotonic() + TIME_LIMIT
    try:
        while None in (codes := [worker.poll() for worker in workers]) and not any(codes):
            if time.monotonic() > deadline:
                return f"The processes did not finish in {TIME_LIMIT} seconds."
            time.sleep(0.1)
        return "A process failed." if any(codes) else 0
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--processes", type=int, default=2, choices=(1, 2, 3, 4))
    parser.add_argument("--rank", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--port", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.rank is None:
        sys.exit(launch(options.processes))
    work(options.rank, options.processes, options.port)
