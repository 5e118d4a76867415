"""Readers for harvest traces and channel files."""

from jaxwf.io.channels import read_channels, read_gains
from jaxwf.io.harvest import Harvest, read_harvest

__all__ = ["Harvest", "read_channels", "read_gains", "read_harvest"]
