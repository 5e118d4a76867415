"""Compile the native estimator for this machine and this jaxlib, and keep it in the user's cache.

The library is built at first use, because one built in advance would need a variant for each vector width and
each version of XLA's interface. Its name in the cache is a digest of the sources, that interface, the
compiler's command and the compiler's macros for this processor. So unlike machines can share a home folder.
"""

import contextlib
import ctypes
import hashlib
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxwf._runtime.atomic import replacing
from jaxwf._runtime.caches import private_folder
from jaxwf.information.vector.native import constants

HANDLER = "jaxwf_moments"
SOURCES = Path(__file__).parent
_COMPILERS = "c++", "g++", "clang++"
_FLAGS = "-std=c++17", "-O2", "-ffp-contract=fast", "-fno-math-errno", "-fPIC", "-fvisibility=hidden"
_TIMEOUT = 600  # seconds; a build takes a few, but far more under emulation or on a crowded machine
_DIGEST_SIZE = hashlib.sha256().digest_size


class Variant(NamedTuple):
    """A library's precision and rate. Most programs need one variant, which keeps their first build short."""

    dtype: np.dtype
    bitwise: bool = False


class BuildError(Exception):
    """The library could not be built.

    The message completes the warning "jaxwf is using its slower JAX kernels, because …".
    """


def _run(command: Sequence[str]) -> bytes:
    """Run the compiler and return its output, or raise a `BuildError`."""
    try:
        # The compiler gets its own process group. Otherwise, interrupting a notebook's cell would kill the
        # build, and leave the notebook without the library.
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_TIMEOUT, start_new_session=True
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise BuildError(f"the compiler {command[0]} did not run ({error})") from None
    if done.returncode:
        lines = done.stderr.decode(errors="replace").splitlines() or [f"exit status {done.returncode}"]
        cause = next((line for line in lines if "error" in line), lines[-1])
        raise BuildError(f"the compiler {command[0]} failed ({cause})")
    return done.stdout


def compiler_command() -> list[str]:
    """The words of CXX, or else the first compiler on the PATH. The list is empty if there is neither."""
    return shlex.split(os.environ.get("CXX", "")) or [name for name in _COMPILERS if shutil.which(name)][:1]


def compiler(variant: Variant) -> tuple[list[str], bytes]:
    """The compiler's command, and its predefined macros, which name its version and instruction set."""
    if not (words := compiler_command()):
        raise BuildError(f"no C++ compiler was found (none of {', '.join(_COMPILERS)}, and CXX is not set)")
    list_macros = "-dM", "-E", "-x", "c++", os.devnull
    real = "double" if variant.dtype.itemsize == 8 else "float"
    command = [*words, *_FLAGS, f"-DJAXWF_REAL={real}", f"-DJAXWF_BITWISE={variant.bitwise:d}"]
    if not any(word.startswith(("-march=", "-mcpu=")) for word in words):
        try:
            return [*command, "-march=native"], _run([*command, "-march=native", *list_macros])
        except BuildError:
            pass  # not every compiler knows -march=native, and the default target is portable
    return command, _run([*command, *list_macros])


def _compile(command: Sequence[str], folder: Path) -> Path:
    """Build the library in the empty `folder`, and return its path."""
    (folder / "constants.h").write_text(constants.header())
    library = folder / "moments.so"
    paths = "-I", str(folder), "-isystem", jax.ffi.include_dir(), str(SOURCES / "moments.cc")
    _run([*command, "-shared", *paths, "-o", str(library)])
    return library


def _name(command: Sequence[str], macros: bytes) -> str:
    """The library's file name: a digest of everything that decides its machine code."""
    interface = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h")
    files = [*sorted(SOURCES.glob("*.h")), SOURCES / "moments.cc", interface]
    parts = [repr(command).encode(), *sorted(macros.splitlines()), constants.header().encode()]
    digest = hashlib.sha256(b"\0".join(parts + [path.read_bytes() for path in files]))
    return f"moments-{digest.hexdigest()[:24]}.so"


def _is_intact(library: Path) -> bool:
    """Whether a cached library ends in the digest of the rest of its bytes, as it did when it was written.

    Loading a truncated library would kill the process.
    """
    try:
        content = library.read_bytes()
    except OSError:
        return False
    return hashlib.sha256(content[:-_DIGEST_SIZE]).digest() == content[-_DIGEST_SIZE:]


def library_name(variant: Variant) -> str:
    """The name of the library that this machine's compiler would build."""
    return _name(*compiler(variant))


def open_library(variant: Variant) -> ctypes.CDLL:
    """Load the library from the cache, after building it if it is missing or damaged.

    If the cache's disk is full or forbids running code, the library is loaded from a temporary folder.
    """
    command, macros = compiler(variant)
    cache = private_folder("native")
    cached = cache and cache / _name(command, macros)
    if cached and _is_intact(cached):
        with contextlib.suppress(OSError):
            return ctypes.CDLL(str(cached))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        built = _compile(command, Path(folder))
        if cached:
            with contextlib.suppress(OSError):
                # Processes that start together each build a library. The replacement is atomic, so none of
                # them reads a partial file.
                with replacing(cached) as draft:
                    content = built.read_bytes()
                    draft.write_bytes(content + hashlib.sha256(content).digest())
                return ctypes.CDLL(str(cached))
        return ctypes.CDLL(str(built))
