"""Keep Python's cycle collector out of the way while JAX traces and compiles.

Importing, tracing and lowering make a great many objects, of which nearly all stay alive in JAX's caches.
They would set off full collections, each of which visits all of JAX's objects for a tenth of a second and
frees next to nothing.
"""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the collector, and leave it as it was found. Reference counting frees memory as usual."""
    if not gc.isenabled():  # by the user, by an enclosing pause, or by another thread that will resume it
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
