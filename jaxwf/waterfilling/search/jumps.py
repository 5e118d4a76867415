"""The step towards an epoch's level where its demand jumps.

A jump is spread over a ramp so narrow that bisection would need dozens of rounds to land on it, and the slope
beside the ramp does not reveal it. So the step uses the positions and sizes that `Demand.jumps` reports. Far
from the root, many jumps together act like a slope. Near the root, the probe (the level being tried) goes
from one ramp to the next. On a ramp, the demand is linear and Newton's step is exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxwf._runtime.arrays import row_sum
from jaxwf.waterfilling.demand import Jumps, ramp_width
from jaxwf.waterfilling.search.bracket import Balance
from jaxwf.waterfilling.search.stores import Epochs, Store

# If fewer typical jumps than this lie between the probe and the root, go to the nearest ramp. Empirical.
_FEW_JUMPS = 1.5


class JumpsAhead(NamedTuple):
    """Sums over each slot's epoch, of the jumps that lie between the probe and the bracket's other end."""

    ramp_slope: Array  # of the slots that are on a ramp now
    rise: Array  # Σ rise
    moment: Array  # Σ rise × distance from the probe
    squares: Array  # Σ rise², so that `squares / rise` is the size of a typical jump
    nearest: Array  # the distance from the probe to the nearest jump; infinite if there is none

    @classmethod
    def of(
        cls, jumps: Jumps, ramp_slope: Array, too_high: Array, width: Array, store: Store, epochs: Epochs
    ) -> "JumpsAhead":
        """`width` is that of the bracket, which the probe bounds on one side."""
        distance = jnp.where(too_high[None], -jumps.above, jumps.above)
        gap = distance - jumps.half_width  # from the probe to the near end of the ramp
        is_ahead = (jumps.rise > 0) & (gap > 0) & (gap < width[None])
        distance = jnp.minimum(distance, (gap + width[None]) / 2)  # to the middle of the part in the bracket
        rise = jnp.where(is_ahead, jumps.rise, 0)
        sums = [row_sum(rise * factor) for factor in (1, jnp.where(is_ahead, distance, 0), rise)]
        ramp_slope, *sums = store.totals(epochs, [ramp_slope, *sums])
        nearest = store.least(epochs, jnp.where(is_ahead, distance, jnp.inf).min(0))
        return cls(ramp_slope, sums[0], sums[1], sums[2], nearest)

    def step(self, smooth: Balance, too_high: Array, is_logarithmic: Array | bool) -> tuple[Array, Array]:
        """The step to the next probe, and whether a slope or a jump supports that step.

        `smooth` is the epoch's balance, with the slope of only those slots that are not on a ramp.
        """
        width, has_jumps = ramp_width(self.rise), self.rise > 0
        rise = jnp.where(has_jumps, self.rise, 1)
        plain = smooth.step(is_logarithmic)

        # From afar, the jumps count as if they were spread evenly about their mean distance.
        mean_slope = rise / (2 * jnp.maximum(self.moment / rise, width))
        spread = smooth._replace(slope=smooth.slope + mean_slope).step(is_logarithmic)
        left_at_nearest = abs(smooth.residual) - smooth.slope * jnp.where(has_jumps, self.nearest, 0)
        is_near = (left_at_nearest < _FEW_JUMPS * self.squares / rise) | (abs(spread) < self.nearest)
        passes_a_jump = has_jumps & ((smooth.slope <= 0) | (abs(plain) > self.nearest))
        to_nearest = jnp.where(too_high, -self.nearest, self.nearest)
        step = jnp.where(passes_a_jump, jnp.where(is_near, to_nearest, spread), plain)

        steep = smooth.residual / jnp.where(self.ramp_slope > 0, self.ramp_slope + smooth.slope, 1)
        stays_on_ramp = (self.ramp_slope > 0) & (abs(steep) < width)
        return jnp.where(stays_on_ramp, steep, step), stays_on_ramp | has_jumps | (smooth.slope > 0)
