"""Readers for harvest traces and channel files, and saved results."""

import lazy_loader

# Saved results need JAX, which reading a trace should not wait for.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
