"""Robust losses and error bars."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from jaxcg import Status
from tests.problems import assert_close

TIMES = np.linspace(0, 2, 20)
CLEAN = 3 * np.exp(-1.5 * TIMES) + 0.05 * np.sin(19 * TIMES)
SPOILT = CLEAN + 2 * (np.arange(20) % 7 == 3)


def decay(p, y, exp=jnp.exp):
    return p[0] * exp(-p[1] * TIMES.astype(y.dtype)) - y


def test_a_huber_fit_with_a_known_answer():
    t, y = np.arange(1.0, 6), np.array([1.1, 1.9, 3.2, 3.9, 15])
    p, info = jaxcg.gauss_newton_cg(lambda p: p * t - y, 0.0, loss="huber", f_scale=0.5)
    assert info.converged and p == pytest.approx(1.086667, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_robust_fits_and_their_derivatives_agree_with_scipy(loss):
    def by_scipy(f_scale, tilt):
        tight = {"xtol": 1e-15, "ftol": None, "gtol": None, "jac": "cs"}
        args = SPOILT + tilt * TIMES, np.exp
        found = scipy.optimize.least_squares(
            decay, [2.5, 1], args=args, loss=loss, f_scale=f_scale, **tight
        )
        return np.append(found.x, found.cost)

    def fit(settings, unit):
        f_scale, tilt = settings
        p, info = jaxcg.gauss_newton_cg(
            lambda p: unit * decay(p, SPOILT + tilt * TIMES),
            jnp.array([2.5, 1]),
            loss=loss,
            f_scale=unit * f_scale,
        )
        results = jnp.append(p, info.value / unit**2)
        return results, (results, info.status)

    at, units = np.array([0.1, 0]), np.array([1, 1e-8, 1e8, -1])
    slopes, (found, status) = jax.jit(jax.vmap(jax.jacrev(fit, has_aux=True), (None, 0)))(at, units)
    assert status.tolist() == [0, 0, 0, Status.NONFINITE]  # The last has a negative f_scale.
    differences = [(by_scipy(*(at + h)) - by_scipy(*(at - h))) / 2e-4 for h in 1e-4 * np.eye(2)]
    for lane in range(3):
        np.testing.assert_allclose(found[lane], by_scipy(*at), 1e-5)
        assert_close(slopes[lane], np.transpose(differences), 1e-3)


def test_a_robust_fit_of_complex_residuals_in_a_pytree(strict):
    points = np.array([1 + 1j, 1.1 + 0.9j, 0.9 + 1.1j, 50 - 80j], "complex64")

    def residual(z):
        return {"near": z - points[:3], "far": z - points[3]}

    z, info = jaxcg.gauss_newton_cg(residual, np.complex64(0), loss="cauchy", f_scale=0.5)
    assert info.converged and abs(complex(z) - (1 + 1j)) < 0.01


@pytest.mark.parametrize(
    "options, message",
    [
        ({"loss": "l1"}, "loss must be one of"),
        ({"loss": "huber", "f_scale": 0}, "f_scale must be positive"),
        ({"loss": "huber", "f_scale": np.ones(2)}, "f_scale must be a scalar"),
    ],
)
def test_bad_losses_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxcg.gauss_newton_cg(lambda p: p, 0.0, **options)


def test_the_covariance_of_a_line():
    def residual(p):
        return p["a"] * jnp.arange(3.0) + p["b"] - jnp.array([0.0, 2, 1])

    expected = np.array([[0.75, -0.75], [-0.75, 1.25]])
    assert_close(jaxcg.covariance(residual, {"b": 0.5, "a": 0.5}), expected)
    assert_close(jaxcg.covariance(residual, {"b": 9, "a": 9}, absolute_sigma=True), expected / 1.5)


@pytest.mark.parametrize("dtype, tolerance", [("float64", 1e-5), ("float32", 1e-3)])
def test_covariance_agrees_with_curve_fit_in_any_units(dtype, tolerance, strict):
    p, expected = scipy.optimize.curve_fit(
        lambda t, *p: decay(p, 0 * t, np.exp), TIMES, CLEAN, [2, 1]
    )

    def covariance(sizes, unit):
        def residual(x, y):
            return unit * decay(x / sizes, y)

        found = jaxcg.covariance(residual, p.astype(dtype) * sizes, (CLEAN.astype(dtype),))
        return found / sizes[:, None] / sizes[None]

    sizes, units = np.array([[1, 1], [1e-6, 1e9], [1e9, 1], [1, 1]]), [1, 1e-8, 1e8, np.nan]
    found = jax.jit(jax.vmap(covariance))(sizes.astype(dtype), np.array(units, dtype))
    assert found.dtype == dtype and np.isnan(found[3]).all()
    np.testing.assert_allclose(found[:3], [expected] * 3, tolerance)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_undetermined_parameters_have_infinite_variance(dtype):
    t, y = TIMES.astype(dtype), CLEAN.astype(dtype)
    p = np.array([1e-3, 3e4, 1, 5], dtype)  # Only the product of two counts, and one is unused.
    found = np.diag(jaxcg.covariance(lambda p: p[0] * p[1] * t + p[2] - y, p, absolute_sigma=True))
    line = np.column_stack([TIMES, np.ones(20)])
    np.testing.assert_allclose(
        found, [np.inf, np.inf, np.linalg.inv(line.T @ line)[1, 1], np.inf], 1e-4
    )
    assert np.isposinf(jaxcg.covariance(lambda p: p - 1, p)).all()  # No degree of freedom.
    found = jaxcg.covariance(lambda p: 2 * p[:1], p, absolute_sigma=True)
    np.testing.assert_allclose(np.diag(found), [0.25, np.inf, np.inf, np.inf], 1e-6)


def test_the_derivative_of_a_covariance_with_equal_singular_values():
    def variance(s):
        return jaxcg.covariance(lambda p: s * p, jnp.ones(2), absolute_sigma=True)[0, 0]

    assert jax.grad(variance)(2.0) == pytest.approx(-2 / 2**3)
    assert jax.hessian(variance)(2.0) == pytest.approx(6 / 2**4)


@pytest.mark.slow
def test_the_covariance_of_sharded_data():
    mesh = jax.make_mesh((4,), ("data",), (jax.sharding.AxisType.Explicit,))
    line = np.column_stack([TIMES, np.ones(20)])
    with jax.set_mesh(mesh):
        t = jax.device_put(TIMES, jax.P("data"))
        found = jaxcg.covariance(lambda p: p[0] * t + p[1], jnp.ones(2), absolute_sigma=True)
    assert_close(found, np.linalg.inv(line.T @ line))


def test_covariance_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="100,000 parameters"):
        jaxcg.covariance(lambda p: p, jnp.ones(100_000))
    with pytest.raises(TypeError, match="x must be real"):
        jaxcg.covariance(lambda p: p, 1j)
    with pytest.raises(TypeError, match="residual must return real"):
        jaxcg.covariance(lambda p: p > 0, 1.0)
