"""`truncated_cg`, against the model evaluated densely."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.problems import A2, assert_close, b2, status_of, with_spectrum, x2

pytestmark = pytest.mark.usefixtures("strict")


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (np.float64, {}),
        (np.complex128, {}),
        (np.float64, {"reorthogonalize": 4}),
        (np.complex128, {"single_reduction": True}),
    ],
)
def test_steps_descend_within_the_radius(dtype, options):
    rng, statuses = np.random.default_rng(0), set()
    for seed in range(30):
        A, b = with_spectrum(np.linspace(rng.choice([-9, -1, 1]), 20, 12), seed, dtype)
        metric = with_spectrum(np.linspace(1, 5, 12), seed + 99, dtype)[0]
        radius = rng.choice([0.05, 1, 1.5, 50, np.inf])
        x, info = jaxcg.truncated_cg(A, b, radius=radius, M=np.linalg.inv(metric), **options)
        x = np.asarray(x)
        statuses.add(status_of(info))
        assert np.vdot(b, x).real > 0
        assert_close(info.model_decrease, np.vdot(x, b - A @ x / 2).real)
        assert_close(
            info.residual_norm, np.linalg.norm(b - A @ x), 1e-5 if info.residual_norm > 1e-9 else 10
        )
        length = np.sqrt(np.vdot(x, metric @ x).real)
        assert length <= radius * (1 + 1e-9)
        if not info.converged and np.isfinite(radius):
            assert_close(length, radius)
    assert statuses == {Status.CONVERGED, Status.BOUNDARY, Status.NONPOSITIVE_CURVATURE}


def test_without_limits_it_is_cg():
    assert_close(jaxcg.truncated_cg(A2, b2)[0], x2)


@pytest.mark.parametrize("A", [-np.eye(2), np.zeros((2, 2))])
def test_bad_curvature_at_once_gives_the_preconditioned_gradient(A):
    x, info = jaxcg.truncated_cg(A, b2, M=np.diag([3.0, 1.0]), on_failure="raise")
    assert status_of(info) == Status.NONPOSITIVE_CURVATURE
    assert x[0] > 0
    assert_close(x / x[0], [1, 2 / 3])


def test_too_little_curvature():
    A = np.diag([1.0, 1e-9])
    assert jaxcg.truncated_cg(A, np.ones(2))[1].converged
    x, info = jaxcg.truncated_cg(A, np.ones(2), min_curvature=1e-6)
    assert status_of(info) == Status.NONPOSITIVE_CURVATURE
    assert_close(x, [2, 2], 1e-8)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_scale_does_not_matter(scale):
    A, b = with_spectrum(np.linspace(1, 20, 12), dtype=np.float32)
    expected = jaxcg.truncated_cg(A, b, radius=0.5)[0]
    assert_close(jaxcg.truncated_cg(scale * A, scale * b, radius=0.5)[0], expected, 1e-5)
    assert_close(jaxcg.truncated_cg(A, scale * b, radius=0.5 * scale)[0], scale * expected, 1e-5)


def test_each_lane_has_its_own_radius():
    x, info = jax.vmap(lambda r: jaxcg.truncated_cg(A2, b2, radius=r))(
        jnp.array([0, 0.1, 9, np.nan])
    )
    assert info.status.tolist() == [6, 6, 0, 5]
    assert_close(x[:3], [[0, 0], 0.1 * b2 / np.sqrt(5), x2])


@pytest.mark.parametrize("argument", [0, 1])
def test_it_has_no_derivative(argument):
    with pytest.raises(TypeError, match="truncated_cg has no derivative"):
        jax.grad(lambda b, r: jaxcg.truncated_cg(A2, b, radius=r)[0].sum(), argument)(b2, 0.1)
