"""The energy model of `battery` as the constraints of an optimisation: energy causality and battery overflow.

Energy is in units of radiated power × slot, so that an ideal slot n spends `Σ p[n]`. With hardware, the
amplifier's efficiency is part of that unit, and the charge is counted from the reserve that the idle power
needs. The idle power then shows only as smaller arrivals, and the remaining figures are the `Losses`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxwf._runtime.scans import previous, upcoming
from jaxwf.model.battery import Battery, ample, at_most, carried_in
from jaxwf.model.idle_reserve import obligations


class Losses(NamedTuple):
    """What hardware adds to a budget. A slot with the duty τ draws `x = τ (overhead + Σ p)`, and

        stored     = carried[n - 1] × exp(-decay)
        carried[n] = stored + arrivals[n] - cost(x + (stored - room[n])⁺) ≥ 0.

    Here `arrivals` are counted as if all of them were stored, so the charging loss is already subtracted.
    Energy that is drawn in the slot of its arrival (*fresh* energy) avoids that loss, which `cost` refunds.
    The term `(stored - room)⁺` is the overflow. It displaces fresh energy, and so gets the same refund.
    """

    overhead: Float[Array, ""]  # what the circuits draw in a slot with the radio on throughout
    decay: Float[Array, ""]  # leakage × T
    charge_efficiency: Float[Array, ""]
    fresh: Float[Array, " N"]  # what a slot can draw straight from its own arrival, without charging it
    room: Float[Array, " N"] | None  # the stored energy that fits beside each arrival; None for no limit

    def cost(self, draw: Array, draws_on_store: Array | None = None) -> Array:
        """The charge that a `draw` costs the battery: the draw, less the charging loss that it avoids.

        The cost has a corner at `draw = fresh`. `draws_on_store` says from which side of it the derivatives
        are taken. By default it is `draw > fresh`.
        """
        draws_on_store = draw > self.fresh if draws_on_store is None else draws_on_store
        return draw - (1 - self.charge_efficiency) * jnp.where(draws_on_store, self.fresh, draw)

    def draw(self, cost: Array) -> Array:
        """The inverse of `cost`."""
        efficiency = self.charge_efficiency
        return jnp.where(
            cost <= efficiency * self.fresh, cost / efficiency, cost + (1 - efficiency) * self.fresh
        )


class Budget(NamedTuple):
    """What a schedule may spend.

    What a slot carries out beyond its `carry_limit` is lost when the next packet arrives, so without `losses`

        carried[n] = min(carried[n - 1] + arrivals[n] - Σ p[n], carry_limit[n]) ≥ 0.
    """

    arrivals: Float[Array, " N"]  # each cut to the capacity
    # The capacity less the next arrival, and zero in the last slot. None if no slot can save anything.
    carry_limit: Any
    peak: Float[Array, " N"] | None = None
    losses: Losses | None = None

    @classmethod
    def of(cls, battery: Battery, arrivals: Array, duty: Array | None = None) -> "Budget":
        """The budget for these `arrivals`, in joules. With a `duty`, which must be affordable, the circuits
        are paid in advance like the idle power, and the budget is what is left for the powers.
        """
        arrivals = battery.available(0, arrivals)
        plenty = ample(arrivals)
        capacity = plenty if battery.capacity is None else at_most(battery.capacity, plenty)
        if battery.hardware is not None:
            return _with_losses(battery, arrivals, capacity, duty)
        budget = cls(arrivals, upcoming(capacity - arrivals, 0)).in_units_of(battery.slot_duration)
        if battery.peak_power is None:
            return budget
        peak = at_most(battery.peak_power, plenty / battery.slot_duration)
        return budget._replace(peak=jnp.broadcast_to(peak, arrivals.shape))

    @classmethod
    def separate(cls, amounts: Array) -> "Budget":
        """Each slot has its own amount, and can save none of it."""
        return cls(amounts, None)

    @classmethod
    def unlimited(cls, arrivals: Array, peak: Array | None = None) -> "Budget":
        """The battery never fills."""
        return cls(arrivals, upcoming(jnp.full_like(arrivals, ample(arrivals)), 0), peak)

    def in_units_of(self, power: Array) -> "Budget":
        """The same budget with energies counted in multiples of `power`."""
        scaled = jax.tree.map(lambda values: values / power, self)
        if self.losses is None:
            return scaled
        shares = {name: getattr(self.losses, name) for name in ("decay", "charge_efficiency")}
        return scaled._replace(losses=scaled.losses._replace(**shares))

    def total(self) -> Array:
        """The most that all slots together can draw."""
        return self.arrivals.sum() / (1 if self.losses is None else self.losses.charge_efficiency)

    def capped(self, spend: Array) -> Array:
        """`spend`, cut to the peak power."""
        return at_most(spend, self.peak)

    def affordable(self, spend: Array) -> Array:
        """`spend`, cut in each slot to the peak power and to what the battery then holds."""
        wanted = self.capped(spend)
        if self.carry_limit is None:
            return jnp.minimum(wanted, self.arrivals)
        carried = carried_in(self.arrivals - wanted, jnp.zeros_like(wanted), self.carry_limit)
        return jnp.minimum(wanted, carried + self.arrivals)

    def walk(self, step: Callable[[Callable, Any], tuple[Array, Any]], slots: Any) -> Any:
        """Run the battery of `Losses`, with `step` choosing each slot's draw.

        Args:
            step: `(most, slot) -> (draw, result)`, where `most(floor)` is the most that the slot can draw if
                it must leave the charge `floor`.
            slots: a pytree of arrays with one row for each slot.

        Returns:
            The stacked results, and the charge after each slot.
        """
        losses = self.losses
        assert losses is not None

        def one_slot(carried: Array, given: tuple) -> tuple[Array, tuple]:
            arrival, fresh, room, slot = given
            own, stored = losses._replace(fresh=fresh), carried * jnp.exp(-losses.decay)
            overflow = 0 if room is None else jnp.maximum(stored - room, 0)
            draw, result = step(lambda floor: own.draw(stored + arrival - floor) - overflow, slot)
            carried = jnp.maximum(stored + arrival - own.cost(draw + overflow), 0)
            return carried, (result, carried)

        start = jnp.zeros_like(self.arrivals[0])
        return lax.scan(one_slot, start, (self.arrivals, losses.fresh, losses.room, slots))[1]


def _with_losses(battery: Battery, arrivals: Array, capacity: Array, duty: Array | None) -> Budget:
    hardware, duration = battery.node, battery.slot_duration
    efficiency, overhead, decay = hardware.charge_efficiency, hardware.circuit_power, battery.decay()
    if duty is None:
        fixed, reserve, is_tight = obligations(battery, arrivals)
    else:
        fixed, reserve, is_tight = obligations(battery, arrivals, circuits=duration * duty * overhead)
        overhead = jnp.zeros_like(overhead)

    # `gain` is what a slot adds to the energy that can be transmitted. A slot that needs reserved charge from
    # the slot before it adds nothing, since its whole arrival goes to the idle power and to the reserve.
    stored = previous(reserve, 0) * jnp.exp(-decay)
    room, fresh = capacity - arrivals - stored, at_most(arrivals, capacity - stored) - fixed
    gain = jnp.where(fresh < 0, fresh, efficiency * fresh) - reserve
    gain = jnp.where((stored > 0) | is_tight | (gain < 0), 0, gain)
    room, fresh = jnp.where(room < 0, 0, room), jnp.where(fresh < 0, 0, fresh)
    limit = upcoming(at_most(room * jnp.exp(decay), ample(arrivals)), 0)

    losses = Losses(overhead * duration, decay, efficiency, fresh, None if battery.capacity is None else room)
    budget = Budget(gain, limit, None, losses).in_units_of(duration / hardware.amplifier_efficiency)
    if battery.peak_power is None:
        return budget
    # A short burst's power can far exceed the total budget, so the cap only makes a huge peak safely finite.
    peak = at_most(battery.peak_power, jnp.finfo(gain.dtype).max ** 0.25 * (1 + budget.total()))
    return budget._replace(peak=jnp.broadcast_to(peak, arrivals.shape))
