import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

# Most of the tests' time is compilation, which XLA's older emitters and fewer of LLVM's passes
# shorten. An unknown flag is fatal, so later releases go without.
QUICKER = """
    --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1
    --xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true
"""
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = " ".join([*QUICKER.split(), os.getenv("XLA_FLAGS", "")])
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["TGEDMD_NO_CACHE"] = "1"  # The command would write to the user's own cache.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)  # Tracing makes many objects, and few cycles.

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=8,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="module")
def quick_compilation():
    """For tests whose time goes into compiling programs that run once."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()


@pytest.fixture
def as_accelerator(monkeypatch):
    """The route that a GPU takes through the code, without the CPU's shortcuts."""
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    jax.clear_caches()


@pytest.fixture(scope="session")
def shared():
    """The outside data: the folder named by TGEDMD_DATA."""
    folder = Path(os.environ.get("TGEDMD_DATA", ""))
    if not (os.environ.get("TGEDMD_DATA") and folder.is_dir()):
        pytest.skip("needs the outside data; name their folder in TGEDMD_DATA (see docs/data.md)")
    return folder.resolve()
