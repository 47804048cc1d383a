"""The lineax solver, through lineax's and optimistix's own entry points."""

import chex
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest

from jaxcg.interop.lineax import CG
from tests.problems import A2, assert_close, b2, free_laplacian, with_spectrum

TAGS = {1: lineax.positive_semidefinite_tag, -1: lineax.negative_semidefinite_tag}


def operator(matrix, sign=1):
    return lineax.MatrixLinearOperator(sign * jnp.asarray(matrix), TAGS[sign])


@pytest.mark.slow
@pytest.mark.parametrize(("sign", "dtype"), [(1, np.float64), (-1, np.complex128)])
def test_values_and_derivatives(sign, dtype):
    A, b = with_spectrum(np.arange(1.0, 7), dtype=dtype)
    M = with_spectrum(np.linspace(1, 2, 6), 1, dtype)[0]
    options = {"preconditioner": operator(M), "y0": jnp.asarray(b)}

    def derivatives(solve):
        x, pull_back = jax.vjp(solve, A, b)
        return x, pull_back(1e-20 * x), jax.jvp(solve, (A, b), (1e-20 * M, 1e-20 * b))

    def solve(A, b):
        return lineax.linear_solve(operator(A, sign), b, CG(1e-12), options=options).value

    expected = derivatives(lambda A, b: jnp.linalg.solve(sign * A, b))
    assert_close(jax.jit(lambda: derivatives(solve))(), expected)


def test_results_lane_by_lane():
    def result(A, b):
        return lineax.linear_solve(operator(A), b, CG(max_steps=1), throw=False).result

    results = jax.vmap(result)(np.stack([np.eye(2), A2, -A2]), np.stack([b2] * 3))
    for lane, name in enumerate(["successful", "max_steps_reached", "breakdown"]):
        assert (results == getattr(lineax.RESULTS, name))[lane]
    with pytest.raises(ValueError, match="tagged"):
        lineax.linear_solve(lineax.MatrixLinearOperator(jnp.asarray(A2)), b2, CG())


@pytest.mark.parametrize("steps", [2, 60])
def test_zero_tolerances_make_max_steps_a_budget(steps):
    A, b = with_spectrum(np.arange(1.0, 7))
    ours = lineax.linear_solve(operator(A), b, CG(0, 0, max_steps=steps))
    theirs = lineax.linear_solve(operator(A), b, lineax.CG(0, 0, max_steps=min(steps, 6)))
    chex.assert_trees_all_close(ours.value, theirs.value, rtol=1e-9)
    assert ours.result == lineax.RESULTS.successful
    assert ours.stats["max_steps"] == steps and ours.stats.keys() >= theirs.stats.keys()


def test_what_lineax_refuses():
    with pytest.raises(ValueError, match="atol must be zero or more"):
        CG(1e-3, -1.0)
    with pytest.raises(ValueError, match="preconditioner must be a lineax"):
        lineax.linear_solve(operator(A2), b2, CG(), options={"preconditioner": jnp.eye(2)})


@pytest.mark.slow
def test_inside_optimistix():
    def root(t):
        solver = optimistix.Newton(1e-12, 1e-12, linear_solver=CG(1e-10))
        found = optimistix.root_find(
            lambda x, t: x**3 + x - t,
            solver,
            jnp.zeros(2),
            t,
            tags=frozenset({TAGS[1]}),
            adjoint=optimistix.ImplicitAdjoint(CG(1e-10)),
        )
        return found.value[0]

    assert_close(jax.value_and_grad(root)(2.0), (1, 1 / 4))


def test_an_answer_as_good_as_rounding_allows_is_a_success():
    rng = np.random.default_rng(0)
    root = rng.random((10, 10)) + np.diag(np.arange(10.0) ** 6)
    A, b = root.T @ root, rng.random(10)
    options = {"preconditioner": operator(np.linalg.inv(A))}
    found = lineax.linear_solve(operator(A), b, CG(1e-15, 1e-15), options=options)
    assert found.stats["residual_norm"] > 1e-14
    assert_close(found.value, np.linalg.solve(A, b), 1e-7)


def test_a_system_that_nearly_has_a_solution_is_no_success():
    A, b = free_laplacian(6).toarray(), np.cos(np.arange(36.0))
    found = lineax.linear_solve(operator(A), b - b.mean() + 1e-7, CG(1e-10), throw=False)
    assert found.result != lineax.RESULTS.successful
    assert found.result != lineax.RESULTS.stagnation
