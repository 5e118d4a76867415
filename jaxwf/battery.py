"""The energy model, which the solvers, the simulation, the solutions and the plots all take from here.

In slot n a packet arrives, the battery takes what fits, and the transmitter spends part of what it holds:

    available[n] = min(left[n - 1] + arrival[n], capacity)
    left[n]      = available[n] - spent[n] ≥ 0                with spent[n] = slot_duration × Σ p[n]
    Σ p[n]       ≤ peak_power[n]

`Battery` runs these equations in joules. `Budget` is the same set of constraints in the form that the
optimisers need. Only the CVXPY baseline states them again, since it is the independent check.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxwf._arrays import with_value
from jaxwf._scans import clamped_sum, previous, upcoming


def _at_most(value: Any, limit: Any) -> Any:
    """`min(value, limit)`, on the host for NumPy arrays. At a tie, all of the derivative goes to `value`."""
    if limit is None:
        return value
    xp: Any = jnp if isinstance(value, jax.Array) or isinstance(limit, jax.Array) else np
    return xp.where(value > limit, limit, value)


def _carried_in(net: Array, least: Array, most: Array) -> Array:
    """The charge that each slot starts with, if `net` is added in each and the sum is kept within bounds."""
    return previous(clamped_sum(net, least, most), 0)


def ample(arrivals: Array) -> Array:
    """More than can ever be stored or spent. It stands in for infinite limits, which would spoil sums."""
    return 2 * arrivals.sum() + (arrivals.sum() == 0)


class Budget(NamedTuple):
    """What a schedule may spend, with energy in units of power × slot, so that slot n spends `Σ p[n]`.

    What a slot carries out beyond its `carry_limit` is lost when the next packet arrives, so the model is

        carried[n] = min(carried[n - 1] + arrivals[n] - Σ p[n], carry_limit[n]) ≥ 0.
    """

    arrivals: Float[Array, " N"]  # each cut to the capacity
    carry_limit: Float[Array, " N"]  # the capacity less the next arrival; zero in the last slot
    peak: Float[Array, " N"] | None = None

    @classmethod
    def separate(cls, amounts: Array) -> "Budget":
        """Each slot has its own amount, and can save none of it."""
        return cls(amounts, jnp.zeros_like(amounts))

    @classmethod
    def unlimited(cls, arrivals: Array, peak: Array | None = None) -> "Budget":
        """The battery never fills."""
        return cls(arrivals, upcoming(jnp.full_like(arrivals, ample(arrivals)), 0), peak)

    def in_units_of(self, power: Array) -> "Budget":
        return jax.tree.map(lambda values: values / power, self)

    def capped(self, spend: Array) -> Array:
        """`spend`, cut to the peak power."""
        return _at_most(spend, self.peak)

    def left_after(self, spend: Array, least: Array, most: Array) -> Array:
        """What each slot would leave, if what the slots before it left is held between `least` and `most`."""
        net = self.arrivals - spend
        return _carried_in(net, least, most) + net

    def affordable(self, spend: Array) -> Array:
        """`spend`, cut in each slot to the peak power and to what the battery then holds."""
        wanted = self.capped(spend)
        carried = _carried_in(self.arrivals - wanted, jnp.zeros_like(wanted), self.carry_limit)
        return jnp.minimum(wanted, carried + self.arrivals)


class Battery(NamedTuple):
    """The limits of a transmitter, in joules, seconds and watts. None means that there is no limit."""

    slot_duration: Any
    capacity: Any
    peak_power: Any

    @classmethod
    def of(cls, limits: Any) -> "Battery":
        """That of a `Problem`, or of a policy's `Observation`."""
        return cls(limits.slot_duration, limits.capacity, limits.peak_power)

    def available(self, left: Any, arrival: Any) -> Any:
        """Joules that a slot can spend, given what the one before it `left`."""
        return _at_most(left + arrival, self.capacity)

    def spent(self, power: Any) -> Any:
        """Joules that a slot spends at a total `power`."""
        return self.slot_duration * power

    def power_limit(self, joules: Any) -> Any:
        """The largest total power of a slot that may spend `joules`."""
        return _at_most(joules / self.slot_duration, self.peak_power)

    def left(self, available: Array, power: Array) -> Array:
        """Joules after a slot. An affordable power overdraws only by rounding, which is forgiven."""
        left = available - self.spent(power)
        return with_value(jnp.maximum(left, 0), left)

    def run(self, arrivals: Array, power: Array) -> tuple[Array, Array]:
        """For each slot, the joules left after it and the joules of its arrival that did not fit."""
        spent = self.spent(power)
        most = (jnp.inf if self.capacity is None else self.capacity) - spent
        before = _carried_in(arrivals - spent, jnp.full_like(spent, -jnp.inf), most)
        available = self.available(before, arrivals)
        overflow = before + arrivals - available
        return self.left(available, power), jnp.where(overflow > 0, overflow, 0)

    def budget(self, arrivals: Array) -> Budget:
        stored = self.available(0, arrivals)
        plenty = ample(stored)
        capacity = plenty if self.capacity is None else _at_most(self.capacity, plenty)
        budget = Budget(stored, upcoming(capacity - stored, 0)).in_units_of(self.slot_duration)
        if self.peak_power is None:
            return budget
        peak = _at_most(self.peak_power, plenty / self.slot_duration)
        return budget._replace(peak=jnp.broadcast_to(peak, stored.shape))
