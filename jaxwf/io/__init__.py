"""Readers for harvest traces and channel files, and saved results."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxwf.io.channels import read_channels, read_gains
from jaxwf.io.harvest import Harvest, read_harvest

if TYPE_CHECKING:
    from jaxwf.io.results import SavedResult, load, save

__all__ = ["Harvest", "SavedResult", "load", "read_channels", "read_gains", "read_harvest", "save"]


def __getattr__(name: str) -> Any:
    # Saved results need JAX, which reading a trace should not wait for.
    if name not in __all__:
        raise AttributeError(f"module 'jaxwf.io' has no attribute {name!r}")
    return getattr(importlib.import_module("jaxwf.io.results"), name)


def __dir__() -> list[str]:
    return __all__
