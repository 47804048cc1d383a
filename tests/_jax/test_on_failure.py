"""`on_failure="warn"` in every solver, and warnings and errors on several devices."""

import contextlib
import subprocess
import sys
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.problems import A2, ROOT, ROSENBROCK_START, assert_close, b2, rosenbrock, x2

pytestmark = pytest.mark.slow

A3, b3 = np.diag([1.0, 2, 5]), np.ones(3)
FAILING = {
    "cg": lambda **k: jaxcg.cg(A3, b3, maxiter=1, **k),
    "truncated_cg": lambda **k: jaxcg.truncated_cg(A3, b3, maxiter=1, **k),
    "projected_cg": lambda **k: jaxcg.projected_cg(A3, b3, span=np.eye(3), maxiter=1, **k),
    "conjugate_directions": lambda **k: jaxcg.conjugate_directions(A3, b3, b3[None], **k),
    "nonlinear_cg": lambda **k: jaxcg.nonlinear_cg(rosenbrock, ROSENBROCK_START, maxiter=1, **k),
}


@contextlib.contextmanager
def one_warning(pattern):
    with pytest.warns(RuntimeWarning, match=pattern) as caught:
        yield caught
    assert len(caught) == 1


@pytest.mark.parametrize("name", FAILING)
def test_a_warning_names_the_solver_the_status_and_the_calling_line(name):
    with one_warning(f"jaxcg.{name} did not converge. MAX_ITERATIONS") as caught:
        x, info = FAILING[name](on_failure="warn")
    assert caught[0].filename == __file__
    chex.assert_tree_all_finite(x)
    assert info.status == jaxcg.Status.MAX_ITERATIONS


class TestBatch(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_batch_warns_once_and_keeps_its_iterates(self):
        solve = self.variant(jax.vmap(lambda k: jaxcg.cg(A2, b2, maxiter=k, on_failure="warn")[0]))
        with warnings.catch_warnings(action="error"):
            assert_close(solve(jnp.array([2, 2, 2])), [x2] * 3)
        with one_warning("converge. MAX_ITERATIONS in 2 of 3 lanes"):
            x = np.asarray(solve(jnp.array([1, 2, 1])))
        assert_close(x, [b2 / 4, x2, b2 / 4])


@pytest.mark.parametrize("transform", [jax.grad, lambda f: jax.jit(jax.jacfwd(f))])
def test_a_derivative_solve_warns(transform):
    def loss(b):
        return jaxcg.cg(A2, b, adjoint={"maxiter": 1}, on_failure="warn")[0].sum()

    with one_warning("derivative solve of jaxcg.cg did not converge. MAX_ITERATIONS"):
        transform(loss)(b2).block_until_ready()


def test_failures_on_several_devices_neither_hang_nor_abort():
    command = sys.executable, "-m", "tests._jax.failing_on_devices"
    run = subprocess.run(command, cwd=ROOT, capture_output=True, timeout=600)
    assert run.returncode == 0, (run.stdout + run.stderr[-3000:]).decode()
