"""One function over many problems: in chunks, across devices and processes, and resumably."""

from jaxwf.batch.loading import load
from jaxwf.batch.mapping import map

__all__ = ["load", "map"]
