"""Powers and precoders that carry the most information on harvested energy."""

import sys

import lazy_loader

from jaxwf._runtime.garbage import collector_paused as _collector_paused

__version__ = "0.2.0"

# The public names are those of __init__.pyi. They load on first use, so that `jaxwf --help` and the file
# readers do not wait for JAX.
_load, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = _collector_paused()(_load)
# `from jaxwf import *` leaves out the modules, of which `io` would hide Python's own.
__all__ = [name for name in _names if name not in ("batch", "io", "plots", "policies", "scenarios")]

# Pickles from earlier releases look for `Problem`, `Solution` and `Hardware` in modules of these names.
sys.modules.update(
    {f"{__name__}.{name}": sys.modules[__name__] for name in ("problem", "solution", "hardware")}
)
