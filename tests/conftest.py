import gc
import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# Most of the suite's time is compilation of small programs.
jax.config.update("jax_disable_most_optimizations", True)
FLAGS = ["--xla_cpu_parallel_codegen_split_count=1"]  # The workers already use every core.
if jax.__version_info__[:2] == (0, 10):  # Later releases lack the older, quicker emitters.
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*FLAGS, os.getenv("XLA_FLAGS", "")])
gc.set_threshold(50_000)  # Tracing makes many objects, and few cycles.


def pytest_configure(config):
    config.addinivalue_line("markers", "quick_share(*ids): the cases to run by default")
    config.addinivalue_line("markers", "slow: left to .ci/run")
    config.addinivalue_line("markers", "thorough: a case outside the quick share")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        share = item.get_closest_marker("quick_share")
        if share and item.callspec.id not in share.args:
            item.add_marker("thorough")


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
