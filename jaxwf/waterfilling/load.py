"""A demand as the battery sees it: through the radio, and as a few arrays with one entry for each slot.

1. `Radio.stream_level` turns the battery's level into a level for the slot's streams.
2. The demand gives the streams' `Uptake` at that level.
3. `Radio.draw` turns that into the slot's uptake from the battery.

The level search and the hardware work on an `Extent` and an `Uptake` alone, and those have the same form for
every demand. So their compiled code serves all demands. Each kind of demand compiles the three small stages
at the end of this file, and two more if overflow pays. `jaxwf._runtime.staging` explains the stages.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxwf._runtime.records import Record
from jaxwf._runtime.staging import computed_once, stage, with_derivatives
from jaxwf.waterfilling.demand import Demand, Jumps, slot_totals
from jaxwf.waterfilling.level import Level


class Extent(NamedTuple):
    """A demand's range of levels, first active level, scale and tolerance, as `Demand` describes them."""

    bottom: Array
    top: Array
    first_level: Level
    is_logarithmic: Array | bool
    tolerance: Array | None


class Uptake(NamedTuple):
    """The energy that each slot takes at one level, and how it changes near that level."""

    energy: Float[Array, " N"]
    slope: Float[Array, " N"]  # d energy / d level
    jumps: Jumps | None = None
    on_ramp: Bool[Array, " N"] | bool = False  # whether the slot is part of the way through a jump


class Setting(NamedTuple):
    """How each slot runs its radio when the energy in the battery has a given level."""

    level: Level  # of the last joule that the slot uses. With a charging loss it may exceed the battery's
    power_level: Level  # at which to take the streams' powers. A peak power lowers it, and a burst raises it
    duty: Float[Array, " N"] | None = None  # None if the radio is on throughout


class Reliance(NamedTuple):
    """Which slots manage without the battery's charge, and up to which level they would."""

    needs_no_charge: Bool[Array, " N"]
    draws_from: Level  # the battery's level at which such a slot begins to draw on it


class Radio(Record):
    """What stands between the battery and the streams. This class is the ideal radio, which passes everything
    through. Its subclasses add a peak power, circuit power and a charging loss."""

    def extent(self, streams: Extent) -> Extent:
        return streams

    def stream_level(self, level: Level) -> Level:
        """The level at which `draw` needs the streams' uptake, if the battery has this `level`."""
        return level

    def draw(self, level: Level, streams: Uptake) -> Uptake:
        """What the slots take from the battery, given what their `streams` take at `stream_level`."""
        return streams

    def energy(self, level: Level, radiated: Float[Array, " N"]) -> Float[Array, " N"]:
        """The energy alone of `draw`, for streams that take `radiated`."""
        return self.draw(level, Uptake(radiated, jnp.zeros_like(radiated))).energy

    def setting(self, level: Level) -> Setting:
        return Setting(level, level)

    def reliance(self, level: Level, streams: Extent, arrivals: Float[Array, " N"]) -> Reliance:
        """This radio takes all of its energy from the battery, so only an empty, silent slot needs none."""
        first = self.extent(streams).first_level
        return Reliance((level.minus(first) <= 0) & (arrivals == 0), first)


class Load(NamedTuple):
    """A demand behind a radio."""

    demand: Demand
    extent: Extent  # of the demand itself
    radio: Radio = Radio()

    @classmethod
    def of(cls, demand: Demand) -> "Load":
        return cls(demand, _extent_of(demand))

    def behind(self, radio: Radio) -> "Load":
        return self._replace(radio=radio)

    def energy(self, level: Level) -> Float[Array, " N"]:
        """What each slot takes from the battery. This is for derivatives, and not for the search."""
        radiated = slot_totals(computed_once(self.demand.powers(self.radio.stream_level(level))))
        return self.radio.energy(level, radiated)


def powers_at(demand: Demand, level: Level) -> tuple[Float[Array, "K F N"], Float[Array, " N"]]:
    """The streams' powers, and their sum in each slot."""

    def directly() -> tuple[Array, Array]:
        powers = demand.powers(level)
        return powers, slot_totals(powers)

    def by_the_stage_of_the_search() -> tuple[Array, Array]:
        powers, uptake = powers_and_uptake(demand, level)
        return powers, uptake.energy

    return with_derivatives(directly, by_the_stage_of_the_search)


@stage()
def _extent_of(demand: Demand) -> Extent:
    return Extent(*demand.level_range(), demand.first_level(), demand.is_logarithmic, demand.tolerance)


@stage()
def powers_and_uptake(demand: Demand, level: Level) -> tuple[Float[Array, "K F N"], Uptake]:
    def energy_at(fine: Array) -> tuple[Array, Array]:
        powers = demand.powers(Level(level.coarse, fine))
        return slot_totals(powers), powers

    energy, slope, powers = jax.jvp(energy_at, (level.fine,), (jnp.ones_like(level.fine),), has_aux=True)
    if (jumps := demand.jumps(level)) is None:
        return powers, Uptake(energy, slope)
    on_ramp = ((abs(jumps.above) <= jumps.half_width) & (jumps.rise > 0)).any(0)
    return powers, Uptake(energy, slope, jumps, on_ramp)


@stage()
def worth_of(demand: Demand, powers: Float[Array, "K F N"], level: Level) -> Float[Array, " N"]:
    return demand.worth(powers, level.value)
