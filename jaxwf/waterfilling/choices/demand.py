"""The demand of slots that choose their modulation.

At the water level W, the choice c takes the power P_c and carries the rate R_c, in nats divided by the
prelog. A slot takes the choice with the largest Lagrangian,

    L_c = R_c - P_c / W.

The slot's demand rises with the level, and jumps where another choice takes the lead. The level search needs
a continuous demand, so near a tie the slot *shares* its time among the choices, in proportion to

    exp(L_c / (softness × the largest R)).

A schedule with such shares is the *relaxed* optimum. No real slot can share its time, and `search` rounds it.

If the powers maximise another rate than R, a jump can also go down. The level search then still ends at a
level that spends the energy, though there may be several.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxwf._runtime.records import static
from jaxwf.model.choice_parts import Parts
from jaxwf.waterfilling.demand import Demand, StreamDemand, ramp_width, slot_totals
from jaxwf.waterfilling.level import Level

# Choices whose Lagrangians differ by about this share of the rate count as tied. A narrower tie would cost
# the level search more rounds, and the trials of `search` settle such small differences anyway.
_SOFTNESS = 1e-5
_BALANCE_TOLERANCE = 4  # in units of the softness; it covers the rounding error of the shares


def softness_for(like: Array) -> float:
    """The softness for arrays of this precision. A tie must be much wider than their rounding."""
    return max(_SOFTNESS, ramp_width(like))


class Offers(NamedTuple):
    """What each choice would take and carry in each unit at some level. See `Parts` for the units."""

    power: Float[Array, "C U N"]
    rate: Float[Array, "C U N"]
    lagrangian: Float[Array, "C U N"]


class Choosing(Demand):
    """The demand of the parts of all choices. A subclass says what rate each part carries."""

    demand: StreamDemand  # with one stream for each part
    is_relaxed: Bool[Array, ""]  # If false, no time is shared, and `holding` has silenced the unused parts
    parts: Parts = static()
    softness: float = static()

    @abc.abstractmethod
    def part_rates(self, powers: Float[Array, "P F N"], level: Float[Array, " N"]) -> Float[Array, "P F N"]:
        """The rate by which the choices are compared, for the `powers` that the parts demand at `level`."""

    def part_worths(self, powers: Float[Array, "P F N"], level: Float[Array, " N"]) -> Float[Array, "P F N"]:
        """The terms of `demand.worth`: the rates that the powers maximise, whatever the receiver."""
        return self.part_rates(powers, level)

    def holding(self, modulation: Int[Array, "U N"]) -> StreamDemand:
        """The demand for given choices, in which all other parts take nothing."""
        return self.demand.replace(scale=jnp.where(self.parts.in_use(modulation), self.demand.scale, 0))

    def rates(self, powers: Float[Array, "P F N"], level: Float[Array, " N"]) -> Float[Array, "C U N"]:
        rates = self.parts.by_choice(self.part_rates(powers, level))
        return self.parts.by_unit(jnp.where(rates < 0, 0, rates))  # the [·]⁺ of a BICM rate

    def offers(self, level: Level) -> Offers:
        # Outside its range the demand no longer changes, and the multiplier 1 / W could overflow.
        within = jnp.clip(level.value, *self.level_range())
        powers = self.demand.powers(level)
        power, rate = self.parts.by_unit(self.parts.by_choice(powers)), self.rates(powers, within)
        return Offers(power, rate, rate - jnp.exp(-within)[None, None] * power)

    def shares(self, offers: Offers) -> Float[Array, "C U N"]:
        least_rate = jnp.finfo(offers.rate.dtype).tiny ** 0.25  # so that a silent unit has finite derivatives
        scale = self.softness * jnp.maximum(offers.rate.max(0, keepdims=True), least_rate)
        return jax.nn.softmax((offers.lagrangian - offers.lagrangian.max(0, keepdims=True)) / scale, axis=0)

    def _part_shares(self, level: Level) -> Float[Array, "P U N"]:
        def relaxed() -> Array:
            return self.parts.by_part(self.shares(self.offers(level)))

        whole = jnp.ones_like(self.parts.by_unit(self.demand.scale))
        return lax.cond(self.is_relaxed, relaxed, lambda: whole)

    def powers(self, level: Level) -> Float[Array, "P F N"]:
        """Each part's power, averaged over the time that it is in use and the time that it is not."""
        return self._part_shares(level) * self.demand.powers(level)

    def worth(self, powers: Array, level: Array) -> Array:
        shares = self._part_shares(Level.at(level))
        while_in_use = powers / jnp.maximum(shares, jnp.finfo(shares.dtype).eps)
        return slot_totals(shares * self.part_worths(while_in_use, level))

    @property
    def tolerance(self) -> Array:
        return jnp.where(self.is_relaxed, _BALANCE_TOLERANCE * self.softness, 0)

    def level_range(self) -> tuple[Array, Array]:
        return self.demand.level_range()

    def first_level(self) -> Level:
        return self.demand.first_level()
