"""Figures of problems and their solutions.

Each function draws on the Matplotlib axes `ax`, or by default on a new figure, and returns the figure. A new
figure is not tracked by pyplot, and no global setting is changed. Names and titles are drawn as plain text.
"""

from jaxwf.plots.choices import modulation
from jaxwf.plots.constellation import received_constellation
from jaxwf.plots.schedule import battery, energy, overview, power
from jaxwf.plots.total_bits import bits_against_energy, comparison, convergence
from jaxwf.plots.water_filling import water_levels

__all__ = [
    "battery",
    "bits_against_energy",
    "comparison",
    "convergence",
    "energy",
    "modulation",
    "overview",
    "power",
    "received_constellation",
    "water_levels",
]
