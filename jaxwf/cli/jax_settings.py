"""JAX's settings for a command: float64, and a cache of compiled programs that lasts between runs."""

import atexit
import functools
import gc
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np

from jaxwf._runtime.caches import private_folder, writable
from jaxwf.information.receivers import receiver_named

# From the first of these releases of jaxlib until the second, XLA prints false errors about SIGILL for each
# cached program that it loads on a CPU with AVX-512 (https://github.com/jax-ml/jax/issues/38445). Some also
# print a warning about versions. Silencing XLA would hide its true errors, so these releases
# run without the cache.
_FIRST_NOISY, _QUIET_AGAIN = (0, 8, 2), (0, 10, 2)


def configure(*sampled_receivers: str) -> None:
    """Compute in float64, and keep compiled code for the next run if there is somewhere to keep it.

    `sampled_receivers` names the receivers whose rates will be estimated by Monte Carlo. Their native kernels
    start building now, in the background, while the input files are read.
    """
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", cache_folder() if cache_is_quiet() else None)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # short compilations add up
    # A failed write to the cache costs only time, so the user need not hear of it.
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    _mend_damaged_entries()
    gc.freeze()  # tracing makes much garbage, and each collection would otherwise search all of JAX's objects
    atexit.register(gc.freeze)  # so would the collections with which Python ends, after all files are closed
    for receiver in sampled_receivers:
        receiver_named(receiver).prepare(np.dtype(float))


def cache_is_quiet() -> bool:
    """Whether this jaxlib loads compiled programs without false alarms."""
    return not _FIRST_NOISY <= jaxlib.version.__version_info__ < _QUIET_AGAIN


def cache_folder() -> str | None:
    """JAX_COMPILATION_CACHE_DIR, or a folder among the user's caches; None if it cannot be written to."""
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if named is not None and (not named or "://" in named):  # turned off, or a store that JAX handles
        return named or None
    folder = writable(Path(os.path.expanduser(named))) if named else private_folder()
    return str(folder) if folder else None


@functools.cache  # so that the reader is wrapped only once
def _mend_damaged_entries() -> None:
    """Have JAX delete an entry that it cannot load, so that it stores the program again after compiling it.

    JAX never overwrites an entry, and its warning does not name the file, so its private reader is wrapped.
    If a later JAX has no such reader, a damaged entry stays, and JAX warns of it.
    """
    module: Any = sys.modules.get("jax._src.compilation_cache")
    if read := getattr(module, "get_executable_and_time", None):
        module.get_executable_and_time = functools.partial(_read_or_delete, read)


def _read_or_delete(read: Callable[..., tuple], key: str, *arguments: Any, **keywords: Any) -> tuple:
    try:
        return read(key, *arguments, **keywords)
    except Exception as damage:
        try:
            Path(jax.config.jax_compilation_cache_dir, f"{key}-cache").unlink()  # type: ignore[attr-defined]
        except OSError:
            raise damage from None  # JAX turns this into a warning
        return None, None  # what JAX's reader returns for a missing entry
