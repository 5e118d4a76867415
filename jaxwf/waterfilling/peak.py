"""The peak power, `Σ p ≤ peak`, as a radio for any demand.

A slot at its peak takes no more energy however high the battery's level is. Which streams get that power is a
water-filling problem of the slot alone, whose level is the *peak level*.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxwf.model.battery import at_most
from jaxwf.model.energy_budget import Budget
from jaxwf.waterfilling.level import Level
from jaxwf.waterfilling.load import Load, Radio, Setting, Uptake
from jaxwf.waterfilling.search import differentiable, find_levels


class PeakLimited(Radio):
    peak: Float[Array, " N"]
    peak_level: Level

    def draw(self, level: Level, streams: Uptake) -> Uptake:
        # The energy is cut to the peak itself, which the powers at the peak level reach only to rounding.
        energy, slope, jumps, on_ramp = streams
        if jumps is not None:
            is_reached = jumps.above - jumps.half_width < self.peak_level.minus(level)[None]
            jumps, on_ramp = jumps._replace(rise=is_reached * jumps.rise), on_ramp & (energy < self.peak)
        return Uptake(at_most(energy, self.peak), jnp.where(energy > self.peak, 0, slope), jumps, on_ramp)

    def setting(self, level: Level) -> Setting:
        return Setting(level, Level.where(level.minus(self.peak_level) > 0, self.peak_level, level))


def peak_limited(load: Load, peak: Array | None) -> tuple[Load, Array | bool]:
    """The load of an ideal radio under this `peak`, and whether the search for its peak levels converged."""
    if peak is None:
        return load, True
    each_alone = Budget.separate(peak)
    found = differentiable(find_levels(load, each_alone), load, each_alone)
    return load.behind(PeakLimited(peak, found.level)), found.converged
