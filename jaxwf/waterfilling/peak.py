"""The peak power, `Σ p ≤ peak`, as a wrapper of any demand.

A slot at its peak takes no more energy however high the battery's level is. Which streams get that power is a
water-filling problem of the slot alone, whose level is the *peak level*.
"""

from jax import Array
from jaxtyping import Float

from jaxwf.model.battery import at_most
from jaxwf.model.energy_budget import Budget
from jaxwf.waterfilling.demand import Demand, Jumps, Response
from jaxwf.waterfilling.level import Level
from jaxwf.waterfilling.search import differentiable, find_levels


class PeakLimited(Demand):
    demand: Demand
    peak: Float[Array, " N"]
    peak_level: Level

    @property
    def is_logarithmic(self) -> bool:
        return self.demand.is_logarithmic

    @property
    def tolerance(self) -> Array | None:
        return self.demand.tolerance

    def _limited(self, level: Level) -> Level:
        return Level.where(level.minus(self.peak_level) > 0, self.peak_level, level)

    def at(self, level: Level) -> Response:
        # The energy is cut to the peak itself, which the powers at the peak level reach only to rounding.
        free = self.demand.at(level)
        on_ramp = free.on_ramp & (free.energy < self.peak)
        return Response(at_most(free.energy, self.peak), level, self._limited(level), on_ramp)

    def powers(self, level: Level) -> Float[Array, "K F N"]:
        return self.demand.powers(self._limited(level))

    def worth(self, powers: Array, level: Array) -> Array:
        return self.demand.worth(powers, at_most(level, self.peak_level.value))

    def level_range(self) -> tuple[Array, Array]:
        return self.demand.level_range()

    def first_level(self) -> Level:
        return self.demand.first_level()

    def jumps(self, level: Level) -> Jumps | None:
        jumps = self.demand.jumps(level)
        if jumps is None:
            return None
        is_reached = jumps.above - jumps.half_width < self.peak_level.minus(level)[None]
        return jumps._replace(rise=is_reached * jumps.rise)


def peak_limited(demand: Demand, peak: Array | None) -> tuple[Demand, Array | bool]:
    """The demand under this `peak`, and whether the search for its peak levels converged."""
    if peak is None:
        return demand, True
    each_alone = Budget.separate(peak)
    found = differentiable(find_levels(demand, each_alone), demand, each_alone)
    return PeakLimited(demand, peak, found.level), found.converged
