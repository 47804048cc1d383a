"""Batches of small factorisations, which must not fill the thread pool that they wait for."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxcg._xla import lapack
from tests.problems import A2, ROOT, assert_close


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        "Auto block_jacobi block_cg projected_cg nystrom recycled_cg",
        "Explicit block_jacobi block_cg",
    ],
)
def test_a_sharded_batch_with_a_device_for_each_core(arguments):
    command = [sys.executable, "-m", "tests._xla.batches_on_every_core", *arguments.split()]
    subprocess.run(command, cwd=ROOT, check=True, timeout=600)


@pytest.mark.parametrize("shape", [(3, 4, 13), (2, 35, 4)])
def test_batches_that_neither_pieces_nor_devices_divide(shape):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(*shape, shape[-1])), rng.normal(size=(*shape[1:], 2))
    mesh = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Auto,))
    for placed in (A, jax.device_put(A, jax.NamedSharding(mesh, jax.P()))):
        assert_close(jax.vmap(lapack.solve, (0, None))(placed, b), np.linalg.solve(A, b))


def test_derivatives():
    def functions(s):
        return lapack.log_abs_determinant(s * A2), lapack.solve(s * A2, np.eye(2), definite=True)

    assert_close(jax.jacrev(functions)(1.0), (2, -np.linalg.inv(A2)))
