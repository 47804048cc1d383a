"""Sharded batches whose factorisations would wait for a thread pool that they have filled.

A program of its own, with as many devices as cores. Its argument is the type of the mesh axis.
"""

import os
import sys

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from jaxcg import precond

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)

N, LANES, KEY = 32, 256, jax.random.key(0)
rng = np.random.default_rng(0)
root = rng.normal(size=(LANES, N, N))
A, b = root @ root.mT / N + np.eye(N), rng.normal(size=(LANES, N))
x = np.linalg.solve(A, b[..., None])[..., 0]


def with_preconditioner(build):
    return lambda A, b: jaxcg.cg(A, b, M=build(A, b), rtol=1e-9)[0]


SOLVES = {
    "block_jacobi": with_preconditioner(lambda A, b: precond.block_jacobi(A, 16)),
    "nystrom": with_preconditioner(lambda A, b: precond.nystrom(A, b, rank=16, shift=0, key=KEY)),
    "block_cg": lambda A, b: (
        jaxcg.block_cg(A, A[:, :16] + b[:, None], rtol=1e-9)[0][:, 0] - jnp.eye(N)[0]
    ),
    "projected_cg": lambda A, b: jaxcg.projected_cg(A, b, A[:16], b[:16], rtol=1e-9)[0],
    "recycled_cg": lambda A, b: jaxcg.recycled_cg(A, b, jaxcg.empty_memory(b, 8), rtol=1e-9)[0],
}

mesh = jax.make_mesh((2,), ("lanes",), (getattr(jax.sharding.AxisType, sys.argv[1]),))
with jax.set_mesh(mesh):
    batch = jax.device_put((A, b), jax.P("lanes"))
    for name in sys.argv[2:]:
        found = jax.jit(jax.vmap(SOLVES[name]))(*batch)
        np.testing.assert_allclose(found, x, atol=1e-6, err_msg=name)
