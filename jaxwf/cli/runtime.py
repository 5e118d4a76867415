"""JAX's settings for a command."""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import jax


def configure() -> None:
    """Compute in float64, and keep compiled code for the next run if there is somewhere to keep it."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", cache_folder())
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # the small ones add up
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def cache_folder() -> str | None:
    """JAX_COMPILATION_CACHE_DIR, or a folder among the user's caches; None if it cannot be written to."""
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if named is not None and (not named or "://" in named):  # turned off, or a store that JAX handles
        return named or None
    try:
        folder = Path(named).expanduser() if named else _user_caches() / "jaxwf"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # JAX runs what it finds there
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # the latter if there is no home folder
        return None
    return str(folder)


def _user_caches() -> Path:
    if named := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
