"""Settings for the tests and the docstring examples."""

import gc
import os
from pathlib import Path

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")

# Through the environment, so that commands which tests start share the cache.
CACHE = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".cache" / "jax"))

# Tests of float32 pass float32 arrays, or turn this off with `jaxwf._runtime.compat.enable_x64(False)`.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_compilation_cache_dir", CACHE)

# Each compiled kernel holds several memory mappings, and Linux kills a process that needs more than 65,530.
# One worker of the slow tests would get there. This leaves room for the test that compiles the most.
_MOST_MAPPINGS = 30_000
_MAPPINGS = Path("/proc/self/maps")


def _release_compiled_code() -> None:
    if _MAPPINGS.exists() and _MAPPINGS.read_bytes().count(b"\n") > _MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="module")
def _room_for_a_module() -> None:
    _release_compiled_code()


@pytest.fixture(autouse=True)
def _room_for_a_slow_test(request: pytest.FixtureRequest) -> None:
    if request.node.get_closest_marker("slow"):
        _release_compiled_code()
