"""What the workarounds for speed assume about XLA, checked on the code that it generates.

If one of these fails on a new JAX, run `python -m benchmarks.workarounds` to see what still helps.
"""

import re
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxcg._xla import backend
from jaxcg._xla.one_kernel import one_kernel
from tests.linear.batching.test_vmap import dense, solve, systems
from tests.problems import A2, assert_close, b2, x2

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xla_defaults,
    pytest.mark.skipif(not backend.IS_TESTED, reason="the workarounds are off on this JAX"),
]


@pytest.fixture(autouse=True)
def _always_compile():
    """XLA generates no code for a program that it finds in the cache on disk."""
    before = jax.config.jax_enable_compilation_cache
    jax.config.update("jax_enable_compilation_cache", False)
    reset_cache()
    yield
    jax.config.update("jax_enable_compilation_cache", before)
    reset_cache()


@pytest.fixture
def switch_off(monkeypatch):
    """A function that clears a flag of `backend` for the rest of the test."""

    def clear(flag):
        monkeypatch.setattr(backend, flag, False)
        jax.clear_caches()

    yield clear
    jax.clear_caches()


def compile_to_llvm(function, *arguments):
    """Returns the compiled function, and the LLVM module of each of its kernels."""
    with tempfile.TemporaryDirectory() as folder:
        options = {"xla_dump_to": folder, "xla_dump_emitter_re": "llvm"}
        compiled = jax.jit(function).lower(*arguments).compile(options)
        kernels = [path.read_text() for path in Path(folder).glob("*.ir-no-opt.ll")]
    assert kernels
    return compiled, kernels


def solution(A, b):
    return solve(A, b)[0]


def test_a_solve_in_a_scan_is_one_kernel_whatever_its_inputs(switch_off):
    def step(b, unused):
        # XLA finds that the second term is zero, and that the matrix is a constant.
        x = solution(lambda v: A2 @ v + 0 * unused.astype(int), b)
        return x, x

    def in_a_scan(b, unused):
        return lax.scan(step, b, unused)[1]

    compiled, kernels = compile_to_llvm(in_a_scan, b2, np.ones((2, 2)))
    assert_close(compiled(b2, np.ones((2, 2))), [x2, np.linalg.solve(A2, x2)])
    assert len(kernels) < 10  # The solve, and the bookkeeping of the scan.
    if backend.USES_KERNEL_ATTRIBUTE:
        switch_off("USES_KERNEL_ATTRIBUTE")
        assert len(compile_to_llvm(in_a_scan, b2, np.ones((2, 2)))[1]) > 20


def test_the_listed_operations_can_be_one_kernel():
    def mixture(inputs, xp=jnp):
        M, v = inputs
        w = xp.concatenate([xp.pad(v[::-1][:3], 1), xp.stack(xp.split(v, 2)).T.ravel()[:3]])
        w = xp.where((w > 0) & ~(v <= 0) | (w == v), xp.sqrt(abs(w)), xp.exp(-(w**2)) / 3)
        w = xp.sign(v) * xp.clip(M @ w, -1, 1) + v @ M - (xp.arange(8) << 2 >> 1)
        return w + w.max() + M.sum(0) + xp.isfinite(w).all() + (w < 0).any() + v @ w

    rng = np.random.default_rng(0)
    inputs = [rng.normal(size=(8, 8)), rng.normal(size=8)]
    assert_close(jax.jit(one_kernel(mixture, inputs))(inputs), mixture(inputs, np))


def test_xla_hands_only_longer_sums_to_a_library():
    def calls_a_library(length):
        text = jax.jit(jnp.sum).lower(np.ones(length, np.float32)).compile().as_text()
        return "kind=kCustom" in text or "custom-call" in text

    assert not calls_a_library(backend.LONGEST_SUM)
    assert calls_a_library(backend.LONGEST_SUM + 1)


def test_padded_rows_fill_the_registers_of_xla():
    A, b = (x.astype(np.float32) for x in systems((3,), 43))
    _, kernels = compile_to_llvm(jax.vmap(solution), A, b)
    # XLA names its product after the rows and columns of a tile, and then those of the matrix.
    products = re.findall(r"row_major_gemv_F32_\d+_(\d+)_(\d+)_(\d+)", "".join(kernels))
    assert products
    for tile_columns, rows, columns in products:
        assert rows == "43" and int(columns) % int(tile_columns) == 0


def test_short_vectors_run_with_the_lanes_last():
    text = jax.jit(jax.vmap(solution)).lower(*systems((64,), 5)).as_text()
    assert "tensor<5x5x64xf64>" in text and "dot_general" not in text


def test_packed_scalars_save_kernels(switch_off):
    def count():
        long = np.linspace(1, 2, 10_000)
        return len(compile_to_llvm(lambda d, b: solution(lambda v: d * v, b), long, long)[1])

    packed = count()
    switch_off("IS_TESTED")
    assert packed < 0.8 * count()


@pytest.mark.parametrize("size", [5, 43])
def test_on_an_untested_jax_a_batch_is_solved_without_workarounds(size, switch_off):
    switch_off("IS_TESTED")
    A, b = systems((64,), size)
    lowered = jax.jit(jax.vmap(solution)).lower(A, b)
    for sign in ("xla_cpu_small_call", "tensor<5x5x64x", "43x48x"):
        assert sign not in lowered.as_text()
    assert_close(lowered.compile()(A, b), dense(A, b), 1e-7)
