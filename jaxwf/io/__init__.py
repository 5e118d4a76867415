"""Readers for harvest traces and channel files, and saved results.

All readers follow one rule: they never pass over something that they do not understand. An ambiguous file is
refused with a message that names the option that settles the ambiguity.
"""

# `harvest` and `channels` give physical meaning to the tables and arrays that `parsing` finds in a file.
# `results` saves and loads solutions.

import lazy_loader

# The imports are lazy because `results` needs JAX, and reading a trace should not wait for JAX to load.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
