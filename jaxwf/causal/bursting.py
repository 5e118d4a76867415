"""What the built-in policies need on real hardware, where a slot may send a short burst or sleep.

`best_use` turns a slot's energy into powers and a duty. `Bins` is the demand of the adaptive policy's plan.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxwf._runtime.arrays import nan_unless
from jaxwf.causal.policy import Observation
from jaxwf.information.receivers import receiver_named
from jaxwf.model.battery import Battery, at_most
from jaxwf.model.energy_budget import Budget
from jaxwf.model.hardware import Hardware
from jaxwf.model.prepared_problem import time_last
from jaxwf.waterfilling.allocation import Allocation
from jaxwf.waterfilling.choices.parallel import water_fill_inputs
from jaxwf.waterfilling.demand import Demand
from jaxwf.waterfilling.level import Level
from jaxwf.waterfilling.load import Load
from jaxwf.waterfilling.lossy.bursts import Bursts

# The range of log levels over which a forecast slot turns on. It makes the demand smooth, and is far less
# than the error of any forecast.
_RAMP = 0.05


def _best_within(seen: Observation, budget: Budget) -> Allocation:
    """The best allocation of this slot's `budget`, with powers shaped like its gains, or NaN on failure."""
    gains, receiver = time_last(seen.gains[None]), receiver_named(seen.receiver)
    found = water_fill_inputs(seen.inputs, seen.field, receiver, gains, budget)[1]
    return found._replace(powers=nan_unless(found.converged, found.powers.T.reshape(seen.gains.shape)))


def best_use(seen: Observation, joules: Array, is_valid: Array) -> Array | tuple[Array, Array]:
    """The request that sends the most bits in this slot with `joules` of energy, or NaN unless `is_valid`.

    It is the powers, and with hardware the pair of the powers and the duty cycle.
    """
    if seen.hardware is None:
        power = at_most(joules / seen.slot_duration, seen.peak_power)
        return nan_unless(is_valid, _best_within(seen, Budget.separate(power[None])).powers)
    radio = Hardware(seen.hardware.circuit_power, seen.hardware.amplifier_efficiency)
    # The losses of the store have been paid already.
    found = _best_within(
        seen, Budget.of(Battery(seen.slot_duration, None, seen.peak_power, radio), joules[None])
    )
    assert found.duty is not None
    return nan_unless(is_valid, found.powers), found.duty[0]


class Charging(NamedTuple):
    """A slot's *fresh* energy is its own arrival, which avoids the charging loss if it is sent at once.

    Stages and bins are those of `forecast`.
    """

    efficiency: Float[Array, ""]
    fresh: Float[Array, " stages"]  # in a slot with an arrival
    chance: Float[Array, " stages"]  # the probability that a slot has an arrival


class Bins(Demand):
    """The charge that a plan's stages take from the battery. Each bin of gains sleeps or sends on its own."""

    load: Load  # with a slot for each bin and stage
    bursts: Bursts
    multiplicity: Float[Array, "bins stages"]  # the real slots that a bin stands for, weighted for leakage
    log_discount: Float[Array, " stages"]
    charging: Charging

    @property
    def cheaper(self) -> Array:
        """How far the log level of fresh energy, which pays no charging loss, lies above the battery's."""
        return -jnp.log(self.charging.efficiency)

    def powers(self, level: Level) -> Float[Array, "1 bins stages"]:
        efficiency, fresh, chance = self.charging
        on_stored, on_fresh = self._draw(level), self._draw(level.shifted(self.cheaper))
        # A slot with an arrival draws exactly that arrival, unless it wants less even at the level of fresh
        # energy, or more even at the level of stored energy.
        draw = at_most(on_fresh, jnp.where(on_stored < fresh[None], fresh[None], on_stored))
        cost = draw - (1 - efficiency) * at_most(draw, fresh[None])
        return (self.multiplicity * (on_stored + chance[None] * (cost - on_stored)))[None]

    def _draw(self, level: Level) -> Float[Array, "bins stages"]:
        own = Level(*(jnp.tile(part, len(self.multiplicity)) for part in level.shifted(-self.log_discount)))
        duty = jnp.clip(1 + own.minus(self.bursts.threshold) / _RAMP, 0, 1)
        return (duty * self.load.behind(self.bursts).energy(own)).reshape(self.multiplicity.shape)

    def level_range(self) -> tuple[Array, Array]:
        bottom, top = self.load.demand.level_range()
        return bottom - 2 * _RAMP - self.cheaper + self.log_discount.min(), top + self.log_discount.max()

    def first_level(self) -> Level:
        live = self.bursts.ever_on
        foot = jnp.where(
            live, self.bursts.threshold.coarse - jnp.where(self.bursts.overhead > 0, _RAMP, 0), jnp.inf
        )
        on_fresh = jnp.where(self.charging.chance * self.charging.fresh > 0, self.cheaper, 0)
        return Level.at(foot.reshape(self.multiplicity.shape).min(0) - on_fresh + self.log_discount)
