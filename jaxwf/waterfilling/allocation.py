"""`allocate`: the powers with which a demand makes the most of an energy budget.

It puts the demand behind the peak power and the hardware, finds the levels, gives them their derivatives, and
takes back what rounding has overspent. The closed forms, the projection, the bounds, the choice from the pair
tables and the adaptive policy's plan are all this one call with different demands.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxwf._runtime.arrays import with_value
from jaxwf._runtime.staging import numpy_stage, stage, with_derivatives
from jaxwf.model.energy_budget import Budget
from jaxwf.waterfilling import lossy
from jaxwf.waterfilling.demand import Demand
from jaxwf.waterfilling.load import Load, Radio, Setting, powers_at
from jaxwf.waterfilling.peak import peak_limited
from jaxwf.waterfilling.search import Found, differentiable, find_levels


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


def allocate(demand: Demand | Load, budget: Budget) -> Allocation:
    """Maximise the total worth of `demand` within `budget`. The result has implicit derivatives.

    A stage that builds a demand can return `Load.of(demand)` in its place, which spares one compilation.
    """
    load, peaks_converged = peak_limited(demand if isinstance(demand, Load) else Load.of(demand), budget.peak)
    if budget.losses is None:
        planned, found = budget, find_levels(load, budget)
    else:
        load, planned, found = lossy.search_on_hardware(load, budget)
    found = differentiable(found, load, planned)

    setting, log_level, power_log_level, converged = _settled(
        load.radio, found, load.extent.is_logarithmic, peaks_converged
    )
    powers, totals = powers_at(load.demand, setting.power_level)
    share, duty = _within_budget(totals, setting.duty, budget)
    # The share corrects only rounding, so it leaves the derivatives alone.
    scaled = _scaled(powers, share)
    scaled = with_derivatives(lambda: with_value(scaled, powers), lambda: scaled)
    return Allocation(scaled, log_level, power_log_level, converged, duty, found.epochs.last)


@stage()
def _settled(
    radio: Radio, found: Found, is_logarithmic: Array, peaks_converged: Array
) -> tuple[Setting, Array, Array, Array]:
    """The radio's setting, and the `log_level`, `power_log_level` and `converged` of an `Allocation`."""

    def logarithmic(level: Array) -> Array:
        """`-log μ`, from a level on the demand's own scale."""
        from_linear = jnp.where(level < 0, -jnp.log(jnp.where(level < 0, -level, 1)), jnp.inf)
        return jnp.where(is_logarithmic, level, from_linear)

    setting = radio.setting(found.level)
    is_unlimited = found.surplus & (setting.power_level.minus(setting.level) >= 0)
    return (
        setting,
        jnp.where(found.surplus, jnp.inf, logarithmic(setting.level.value)),
        jnp.where(is_unlimited, jnp.inf, logarithmic(setting.power_level.value)),
        found.converged & peaks_converged,
    )


@stage()
def _within_budget(totals: Array, duty: Array | None, budget: Budget) -> tuple[Array, Array | None]:
    """Take back what rounding has overspent: the share of its powers that each slot keeps, and its duty."""
    totals, budget = lax.stop_gradient((totals, budget))
    if duty is None:
        allowed = budget.affordable(totals)
    else:
        allowed, share = _affordable_bursts(budget.capped(totals), lax.stop_gradient(duty), budget)
        duty = with_value(duty * share, duty)
    return jnp.where(allowed < totals, allowed / totals, 1), duty


@numpy_stage
def _scaled(powers: Array, share: Array) -> Array:
    return powers * share[None, None]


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
