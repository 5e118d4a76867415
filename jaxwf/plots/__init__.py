"""Figures of problems and their solutions.

Each function returns a Matplotlib `Figure` and changes no global setting. A new figure is not tracked by
pyplot, so save it with `savefig` or let a notebook show it. For a window or a layout of your own, pass `ax`.

Slots, streams, modes and subcarriers count from 0. Error bars and bands are 95% confidence intervals. Names
and titles are drawn as plain text, so a dollar sign does not start a formula.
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
