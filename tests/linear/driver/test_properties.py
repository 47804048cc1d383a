"""Seeded properties over spectra, scales, dtypes and pytrees, and real matrices."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.problems import assert_close, needs_data, read_matrix, status_of, with_spectrum

pytestmark = pytest.mark.slow

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def check_status(A, b, x, info, rtol):
    """The status and residual agree with a residual computed in extended precision."""
    eps, wide = np.finfo(b.dtype).eps, np.result_type(b.dtype, np.longdouble)
    A, b, x = A.astype(wide), b.astype(wide), np.asarray(x).astype(wide)
    true, tolerance = np.linalg.norm(b - A @ x), rtol * np.linalg.norm(b)
    rounding = 2 * eps * np.linalg.norm(abs(A) @ abs(x))  # Of any product in this dtype.
    assert np.isfinite(x).all()
    assert abs(float(info.residual_norm) - true) <= rounding + 1e-4 * true
    if info.converged:
        assert true <= tolerance + min(rounding, 0.5 * tolerance)
    else:
        assert true >= tolerance - rounding


@pytest.mark.parametrize(
    ("dtype", "single_reduction"),
    [*((dtype, False) for dtype in DTYPES), (np.float32, True), (np.complex128, True)],
)
def test_status_is_true_over_spectra(dtype, single_reduction):
    rng = np.random.default_rng(1)
    eps = np.finfo(dtype).eps
    for seed in range(24):
        condition = eps ** -rng.uniform(0, 0.9)
        spectrum = [
            np.geomspace(1, condition, 24),
            np.linspace(1, condition, 24),
            np.r_[1 + rng.random(21), condition * (1 + rng.random(3))],
            np.geomspace(1, condition, 24) * rng.choice([-1, 1, 1, 1], 24),
        ][seed % 4]
        A, b = with_spectrum(spectrum, seed, dtype)
        rtol = eps ** rng.uniform(0.2, 1.1)
        x, info = jaxcg.cg(A, b, rtol=rtol, maxiter=5000, single_reduction=single_reduction)
        check_status(A, b, x, info, rtol)
        if seed % 4 < 3 and rtol > 100 * eps * condition:
            assert info.converged


@pytest.mark.parametrize(
    ("dtype", "power", "options"),
    [
        (np.float64, 950, {}),
        (np.float32, 100, {}),
        (np.float32, 100, {"single_reduction": True}),
        (np.float32, 100, {"reorthogonalize": 5}),
    ],
)
def test_scale_does_not_matter(dtype, power, options):
    A, b = with_spectrum(np.linspace(1, 30, 40), dtype=dtype)
    M = np.diag(1 / np.diag(A))
    solve = jax.jit(lambda A, b, M: jaxcg.cg(A, b, M=M, **options))
    for preconditioner in (None, M):
        expected, reference = solve(A, b, preconditioner)
        for of_A, of_b, of_M in itertools.product((-power, 0, power), repeat=3):
            if abs(of_b - of_A) <= power:
                scaled_M = None if preconditioner is None else np.ldexp(M, of_M)
                x, info = solve(np.ldexp(A, of_A), np.ldexp(b, of_b), scaled_M)
                assert (info.status, info.iterations) == (0, reference.iterations), (
                    of_A,
                    of_b,
                    of_M,
                )
                assert_close(np.ldexp(x, of_A - of_b), expected, 100 * np.finfo(dtype).eps)
                assert_close(np.ldexp(info.residual_norm, -of_b), reference.residual_norm, 0.2)


def test_a_far_start_is_recovered_from():
    A, b = with_spectrum(np.linspace(1, 30, 40), dtype=np.float32)
    b *= np.float32(1e-25)
    x, info = jaxcg.cg(A, b, np.ones_like(b))
    assert info.converged
    assert_close(x, np.linalg.solve(A, b), 1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_pytree_is_one_vector(seed, strict):
    A, b = with_spectrum(np.linspace(1, 20, 13), seed, DTYPES[seed])
    cut = 2 * np.random.default_rng(seed).integers(1, 6)

    def split(v):
        return {"matrix": v[:cut].reshape(2, -1), "rest": (v[cut], v[cut + 1 :], v[:0], None)}

    def join(v):
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(v)])

    x, info = jaxcg.cg(lambda v: split(jnp.asarray(A) @ join(v)), split(b))
    assert_close(join(x), np.linalg.solve(A, b), 1e-4)
    assert info.iterations == jaxcg.cg(A, b)[1].iterations


@needs_data
@pytest.mark.parametrize(
    ("name", "bits", "rtol"),
    [
        *((name, 32, 1e-4) for name in ("1138_bus", "bcsstk14", "bcsstm10", "fv3", "west0479")),
        *((name, 64, 1e-9) for name in ("494_bus", "bcsstk13", "mhd1280b", "nos3")),
        ("tumorAntiAngiogenesis_2", 64, 1e-9),
    ],
)
def test_status_is_true_on_real_matrices(name, bits, rtol):
    A = read_matrix(name)
    A = A.astype(f"complex{2 * bits}" if A.dtype.kind == "c" else f"float{bits}")
    definite = name not in ("west0479", "bcsstm10", "tumorAntiAngiogenesis_2")
    M = jaxcg.precond.jacobi(A) if definite else None
    packed = jaxcg.sparse(A)
    noise = np.random.default_rng(0).normal(size=A.shape[0]).astype(A.dtype)
    for b in (noise, A @ noise):
        x, info = jaxcg.cg(packed, b, M=M, rtol=rtol, maxiter=3000)
        check_status(A, b, x, info, rtol)
    assert (status_of(info) == Status.CONVERGED) == definite
