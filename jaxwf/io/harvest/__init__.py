"""Harvest traces: from a file of readings to the joules collected in each slot."""

from jaxwf.io.harvest.reader import Harvest, read_harvest

__all__ = ["Harvest", "read_harvest"]
