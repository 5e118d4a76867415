"""`allocate`: the powers with which a demand makes the most of an energy budget.

It adds the peak power and the hardware to the demand, finds the levels, gives them their derivatives, and
takes back what rounding has overspent. The closed forms, the projection, the bounds, the choice from the pair
tables and the adaptive policy's plan are all this one call with different demands.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxwf._runtime.arrays import with_value
from jaxwf.model.energy_budget import Budget
from jaxwf.waterfilling import lossy
from jaxwf.waterfilling.demand import Demand, SlotDemand, slot_totals
from jaxwf.waterfilling.peak import peak_limited
from jaxwf.waterfilling.search import differentiable, find_levels


class Allocation(NamedTuple):
    """The optimal powers, and their water levels.

    Whatever the demand's own scale, `log_level` and `power_log_level` are `-log μ` for a Lagrange multiplier
    μ, which itself would underflow for saturated streams. They are infinite where energy is left over, except
    that `power_log_level` stays finite in a slot that the peak power limits.
    """

    powers: Float[Array, "K F N"]  # with the radio on
    log_level: Float[Array, " N"]  # of the energy that each slot uses
    power_log_level: Float[Array, " N"]  # of its powers: lower at the peak power, and higher in a burst
    converged: Bool[Array, ""]
    duty: Float[Array, " N"] | None  # None on ideal hardware
    epoch: Int[Array, " N"]  # the index of the last slot of each slot's epoch


def allocate(demand: Demand, budget: Budget) -> Allocation:
    """Maximise the total worth of `demand` within `budget`. The result has implicit derivatives."""
    limited, converged = peak_limited(demand, budget.peak)
    radio: SlotDemand
    if budget.losses is None:
        radio, planned, found = limited, budget, find_levels(limited, budget)
    else:
        radio, planned, found = lossy.search_on_hardware(limited, budget)
    found = differentiable(found, radio, planned)
    response = radio.at(found.level)

    powers, duty = _within_budget(demand.powers(response.power_level), response.duty, budget)
    is_unlimited = found.surplus & (response.power_level.minus(response.level) >= 0)
    log_level = jnp.where(found.surplus, jnp.inf, _logarithmic(demand, response.level.value))
    power_log_level = jnp.where(is_unlimited, jnp.inf, _logarithmic(demand, response.power_level.value))
    return Allocation(
        powers, log_level, power_log_level, found.converged & converged, duty, found.epochs.last
    )


def _logarithmic(demand: Demand, level: Array) -> Array:
    """`-log μ`, from a level on the demand's own scale."""
    if demand.is_logarithmic:
        return level
    return jnp.where(level < 0, -jnp.log(jnp.where(level < 0, -level, 1)), jnp.inf)


def _within_budget(powers: Array, duty: Array | None, budget: Budget) -> tuple[Array, Array | None]:
    """Take back what rounding has overspent, and leave the derivatives alone."""
    total, budget = lax.stop_gradient((slot_totals(powers), budget))
    if duty is None:
        allowed = budget.affordable(total)
    else:
        allowed, share = _affordable_bursts(budget.capped(total), lax.stop_gradient(duty), budget)
        duty = with_value(duty * share, duty)
    return with_value(powers * jnp.where(allowed < total, allowed / total, 1)[None, None], powers), duty


def _affordable_bursts(power: Array, duty: Array, budget: Budget) -> tuple[Array, Array]:
    """The total power that each slot can afford, and the factor by which its `duty` must shrink."""
    assert budget.losses is not None
    overhead = budget.losses.overhead
    wanted = duty * (overhead + power)
    granted = budget.walk(lambda most, draw: (jnp.clip(most(0), 0, draw),) * 2, wanted)[0]
    # A slot lowers its power if the circuits cost nothing, or if it is on throughout and the shortfall is at
    # most half of its power. Any other slot shortens its duty cycle.
    keeps_duty = (duty == 1) & (2 * (wanted - granted) <= power) | (overhead == 0)
    power = jnp.where(keeps_duty, jnp.maximum(power - (wanted - granted), 0), power)
    return power, jnp.where(keeps_duty | (granted >= wanted), 1, granted / wanted)
