"""The most even powers that the battery allows, for a transmitter with no channel state information.

Every slot has the same concave worth U(P) of its total power. On an ideal node, all such worths give the same
schedule: P is constant within each epoch, and changes only where the battery is empty or full. On hardware
the worth also decides how long to burst and how much energy is worth storing. `U = 2 √P` does that without a
reference power, which would stand for a guess of the channel's gain:

- At the multiplier μ = exp(-level), the KKT condition `U' = μ` gives `P = exp(2 level)`.
- A burst has the most worth per joule, `√P / (overhead + P)`, where P equals the overhead.

That demand is positive at every level, but the search needs a level at which a slot takes nothing. So P is
shifted by a power s that is far below rounding: `U = 2 √(P + s) - 2 √s`, and `P = exp(2 level) - s`.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxwf.model.energy_budget import Budget
from jaxwf.waterfilling.allocation import allocate
from jaxwf.waterfilling.demand import StreamDemand, slot_totals
from jaxwf.waterfilling.mercury import HEIGHT_MARGIN, most_power


class _SquareRoot(StreamDemand):
    """One stream for each slot, whose `scale` is the shift s and whose activation level is `log √s`."""

    def curve(self, height: Array) -> Array:
        return jnp.expm1(2 * height)

    def worth(self, powers: Array, level: Array) -> Array:
        return slot_totals(2 * powers / (jnp.sqrt(powers + self.scale) + jnp.sqrt(self.scale)))


def even_power(budget: Budget) -> tuple[Float[Array, " N"], Float[Array, " N"] | None, Bool[Array, ""]]:
    """Each slot's total power with the radio on, its duty if on hardware, and whether they converged."""
    most = lax.stop_gradient(most_power(budget))
    unit = jnp.where(most > 0, most, 1)
    # In this unit no power exceeds 1. The shift moves a burst's power by about 2 √s, so √s is one epsilon.
    root, ones = float(jnp.finfo(unit.dtype).eps), jnp.ones_like(budget.arrivals)[None, None]
    demand = _SquareRoot(math.log(root) * ones, root**2 * ones, (HEIGHT_MARGIN - math.log(root)) * ones)
    found = allocate(demand, budget.in_units_of(unit))
    return unit * found.powers[0, 0], found.duty, found.converged
