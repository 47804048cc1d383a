"""Settings for all tests.

Most of the suite's time is compilation, so by default XLA is told to compile as quickly as it can.
With `--xla-defaults` it compiles as it does for users, which takes about four times as long.
"""

import gc
import os

import jax
import pytest

LOOP_PASSES = [
    "simplify-while-loops",
    "while-loop-constant-sinking",
    "while-loop-invariant-code-motion",
    "while-loop-trip-count-annotator",
]


def pytest_addoption(parser):
    parser.addoption("--xla-defaults", action="store_true", help="compile with XLA's default flags")


def pytest_configure(config):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # Recording them slows compilation.
    gc.set_threshold(50_000)  # Tracing makes many objects, and few cycles.
    # The workers, which start later, use every core. Threads of BLAS would only wait for one.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if not config.getoption("--xla-defaults"):
        compile_quickly()


def compile_quickly():
    """Turns off XLA's optimisations, here and in the processes that tests start."""
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    flags = [
        "--xla_cpu_parallel_codegen_split_count=1",
        f"--xla_disable_hlo_passes={','.join(LOOP_PASSES)}",
    ]
    if jax.__version_info__[:2] == (0, 10):  # Later releases lack the older, quicker emitters.
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.getenv("XLA_FLAGS", "")])


@pytest.fixture
def strict():
    """Refuses implicit dtype and rank promotion, as some users' programs do."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    # Each holds memory maps, of which a process may have only so many.
    yield
    jax.clear_caches()
