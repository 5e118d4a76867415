"""Figures. Each function draws on `ax`, or on a new figure outside pyplot, and returns the figure."""

from jaxwf.plots.received import received_constellation
from jaxwf.plots.schedule import battery, energy, overview, power
from jaxwf.plots.scores import bits_against_energy, comparison, convergence
from jaxwf.plots.water import water_levels

__all__ = [
    "battery",
    "bits_against_energy",
    "comparison",
    "convergence",
    "energy",
    "overview",
    "power",
    "received_constellation",
    "water_levels",
]
