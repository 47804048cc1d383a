"""What is particular to `gauss_newton_cg`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from benchmarks import nist_problems
from jaxcg import Status
from tests.problems import ROSENBROCK_START, assert_close, needs_data, status_of

TIMES = np.linspace(0, 2, 12)
NOISY = 3 * np.exp(-1.5 * TIMES) + 0.2 * np.sin(9 * TIMES)


def decay(p, y):
    return p[0] * jnp.exp(p[1] * TIMES.astype(p.dtype)) - y


def test_a_fit_agrees_with_scipy_in_any_units():
    expected = scipy.optimize.least_squares(
        lambda p: decay(p, NOISY), [1.0, 0.0], gtol=1e-15, ftol=1e-15, xtol=1e-15
    ).x

    @jax.jit
    def fit(units, size):
        def residual(p):
            return size * decay(p * units, NOISY)

        return jaxcg.gauss_newton_cg(residual, jnp.array([1.0, 0.0]) / units, gtol=0)

    for *units, size in [(1, 1, 1), (1e-12, 1e9, 1), (1e40, 1e-40, 1e-100), (1, 1e5, 1e100)]:
        p, info = fit(np.array(units, float), float(size))
        assert_close(p * np.array(units), expected, 1e-7)
        assert status_of(info) in (Status.STAGNATED, Status.CONVERGED) and info.iterations < 40
        assert info.value == pytest.approx(size**2 * np.sum(decay(expected, NOISY) ** 2) / 2)


def test_fits_in_lanes_in_float32(strict):
    def residual(x, scale, offset):
        return {"r": scale * jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]]), "rest": offset}

    def fit(scale, offset):
        start = ROSENBROCK_START.astype("f")
        return jaxcg.gauss_newton_cg(residual, start, (scale, offset), gtol=1e-4 * scale**2)

    scales, offsets = np.array([[1, 1e-12, 1e12, 1, 1], [0, 0, 0, 45, np.nan]], "f")
    x, info = jax.vmap(fit)(scales, offsets)
    assert info.status.tolist() == [0, 0, 0, 0, Status.NONFINITE]
    assert_close(x[:4], np.ones((4, 2)), 1e-3)


def test_complex_redundant_and_unused_parameters():
    def residual(p):
        return jnp.stack([p["z"] - (1 + 2j), jnp.conj(p["z"]) - (1 - 2j), p["pair"].sum() - 3 + 0j])

    p, info = jaxcg.gauss_newton_cg(
        residual, {"z": 0j, "pair": jnp.zeros(2), "idle": 7.0}, gtol=1e-10
    )
    assert info.converged and p["idle"] == 7
    assert_close([p["z"], p["pair"].sum()], [1 + 2j, 3])


def test_a_preconditioned_fit_steps_back_from_nan():
    def residual(x):
        return jnp.log(x) - np.log([1e-3, 5])

    x, info = jaxcg.gauss_newton_cg(residual, jnp.ones(2), M_at=lambda x: jnp.diag(x**2), gtol=1e-9)
    assert info.converged
    np.testing.assert_allclose(x, [1e-3, 5])


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", ["BoxBOD", "Hahn1", "MGH10", "MGH17"])
def test_hard_certified_fits(name):
    fit = nist_problems.load(name)
    for start in fit.starts:
        b, info = jaxcg.gauss_newton_cg(fit.residual, start, (fit.x, fit.y), gtol=0)
        assert fit.digits(b) > 6 and info.iterations < 1500
