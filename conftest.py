"""Settings for the tests and the docstring examples."""

import os
from pathlib import Path

import jax

os.environ.setdefault("MPLBACKEND", "Agg")
CACHE = Path(__file__).parent / ".cache" / "jax"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(CACHE))  # for the commands that tests start

# Tests of float32 pass float32 arrays, or turn this off with `jax.enable_x64(False)`.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_compilation_cache_dir", str(CACHE))
