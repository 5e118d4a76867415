"""The adaptive policy, which is model-predictive control: forecast, plan, and keep the plan's first slot.

With the stages s and the bins b of a `Forecast`, the plan is the offline problem

    maximise    I(λ p) + Σₛ exp(-log_discount[s]) slots[s] Σᵦ probabilities[b] I(gains[b] p[s, b])

in which this slot may spend the battery, and each stage what is left and its income. At the optimum, the log
water level of a stage is that of its epoch less its `log_discount`, so the level search solves it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from jaxwf._runtime.arrays import nan_unless
from jaxwf._runtime.checks import require_count
from jaxwf.causal._ratio import ratio
from jaxwf.causal.bursting import Bins, Charging, best_use
from jaxwf.causal.forecast import HORIZON, Forecast, Harvest, forecast
from jaxwf.causal.idle_reserve import DarkSpells, learned_reserve
from jaxwf.causal.policy import Observation, Policy, SelfReserving
from jaxwf.causal.tuning import Tuning
from jaxwf.information.receivers import receiver_named
from jaxwf.information.scalar.streams import Streams
from jaxwf.model.battery import Battery, at_most
from jaxwf.model.energy_budget import Budget
from jaxwf.model.modulation import AdaptiveModulation
from jaxwf.model.prepared_problem import time_last
from jaxwf.waterfilling.allocation import allocate
from jaxwf.waterfilling.choices.parallel import ParallelChoices
from jaxwf.waterfilling.demand import Demand
from jaxwf.waterfilling.load import Load
from jaxwf.waterfilling.lossy.bursts import find_thresholds
from jaxwf.waterfilling.mercury import Mercury, most_power

_MEMORY = 64  # slots of gains that are kept by default: enough to fill every bin of the histogram
_MOST_MEMORY = 2**20  # slots. Every slot sorts all the gains that the policy remembers
# The cap on `leakage × time` between now and a stage. Nothing is saved for a stage so far away, and without
# the cap its energy, scaled up by exp(leakage × time), would swamp that of the other stages in rounding.
_MOST_DECAY = 8.0
# A bin stands for many slots with various gains, so it may share its time among the choices of modulation
# whose Lagrangians are within about this share of its rate. That also makes the plan's demand smooth.
_CHOICE_SOFTNESS = 0.01
_NO_PEAK = 1e20  # watts that stand in for an infinite peak, whose products would spoil derivatives


class _History(NamedTuple):
    slots: Array  # how many have been seen
    gains: Float[Array, "memory F K"]  # newest first, and zeros where none has been seen yet
    harvest: Harvest
    spells: DarkSpells


def adaptive(memory: int = _MEMORY) -> Policy:
    """Make the policy that sets a water level from the gains and the harvest seen so far.

    This is the policy that `adaptive_online` runs, and it needs no training. In each slot it solves an
    offline problem for a forecast of up to 1000 slots, and keeps the first slot's powers. The forecast takes
    its gains from the last `memory` slots. It counts on only a share of the mean harvest, and on a smaller
    share in the near future, where few packets are expected. Where the battery may overflow, it values later
    slots less.

    With hardware, the policy keeps its own reserve for the idle power, which it learns from the spells
    without harvest that it has seen. `simulate` therefore adds no default reserve. With an
    `AdaptiveModulation`, the forecast slots choose their modulation too.

    Args:
        memory: the number of slots whose gains the policy remembers, counting the present one, from 1 to 2²⁰.

    Returns:
        A `Policy`, to pass to `simulate` or to step by hand.

    Raises:
        ValueError: if `memory` is not an integer in that range.

    Example:
        >>> import jaxwf as wf
        >>> policy = wf.policies.adaptive()
        >>> seen = wf.policies.Observation(
        ...     gains=[1.0], arrival=2.0, battery=2.0, inputs="gaussian", remaining=1
        ... )
        >>> powers, state = policy.step(seen, policy.init(seen))
        >>> powers.round(3).tolist()  # the last slot spends all that is left
        [2.0]
    """
    return SelfReserving(_initialiser(require_count("memory", memory, most=_MOST_MEMORY)), _shipped_step)


def adaptive_with(tuning: Tuning, memory: int = _MEMORY) -> Policy:
    """The same policy with other constants. They may be traced, so that a fit compiles it once."""
    return SelfReserving(_initialiser(memory), Partial(_step, tuning))


@functools.cache  # the same function for the same memory, so that compiled code is found again
def _initialiser(memory: int) -> Callable[[Observation], _History]:
    @jax.jit
    def init(seen: Observation) -> _History:
        gains = jnp.zeros((memory, *jnp.atleast_2d(seen.gains).shape), seen.battery.dtype)
        return _History(
            jnp.int32(0), gains, Harvest.starting_with(seen.battery), DarkSpells.none(seen.battery)
        )

    return init


def _step(tuning: Tuning, seen: Observation, before: _History) -> tuple[Any, _History]:
    spells = before.spells
    if seen.hardware is not None:
        spells, surplus = spells.including(Battery.of(seen), seen.arrival)
        seen = _without_idle_power(seen, spells, surplus)
    history = _remember(seen, before)._replace(spells=spells)
    future = forecast(tuning, seen, history.harvest, history.gains, slot=before.slots)
    is_plain = seen.hardware is None and not isinstance(seen.inputs, AdaptiveModulation)
    plan = _first_slot_of_plan if is_plain else _first_slot_by_bins
    return plan(seen, future), history


@jax.jit
def _shipped_step(seen: Observation, state: _History) -> tuple[Any, _History]:
    return _step(Tuning(), seen, state)


def _remember(seen: Observation, history: _History) -> _History:
    gains = jnp.concatenate([jnp.atleast_2d(seen.gains)[None], history.gains[:-1]])
    storable = Battery.of(seen).available(0, seen.arrival)
    arrival = jnp.where(history.slots > 0, storable, 0)  # the first is part of the starting charge
    return _History(history.slots + 1, gains, history.harvest.including(arrival), history.spells)


def _without_idle_power(seen: Observation, spells: DarkSpells, surplus: Array) -> Observation:
    """The slot as the plan sees it: the arrival, the charge and the capacity that are free for sending."""
    battery = Battery.of(seen)
    remaining = jnp.full_like(seen.battery, HORIZON) if seen.remaining is None else seen.remaining
    reserve = learned_reserve(battery, spells, slots_ahead=remaining - 1)
    # The observed battery is the stored charge plus what the idle power has left of the arrival.
    fresh = jnp.clip(seen.arrival - battery.fixed_draw(seen.arrival), 0, seen.battery)
    free = battery._replace(capacity=None).spendable(seen.battery - fresh, fresh, reserve)
    return dataclasses.replace(
        seen,
        arrival=surplus,
        battery=jnp.where(free < 0, 0, free),
        capacity=None if seen.capacity is None else seen.capacity - reserve,
    )


def _first_slot_of_plan(seen: Observation, future: Forecast) -> Array:
    """The plan's slots are this one and the stages. Its subcarriers are the real ones, once for each bin."""
    assert not isinstance(seen.inputs, AdaptiveModulation)
    streams = Streams.of(seen.inputs, seen.field)
    budget = _plan_budget(seen, future)
    plan = allocate(_plan_demand(streams, seen, future, budget), budget)
    subcarriers = future.gains.shape[1]
    return nan_unless(plan.converged, plan.powers[:, :subcarriers, 0].T.reshape(seen.gains.shape))


def _first_slot_by_bins(seen: Observation, future: Forecast) -> Array | tuple[Array, Array]:
    """The plan in which each bin decides as a whole slot: whether to send, and with which modulation.

    It covers the circuits, the amplifier, the leakage and the charging loss, and counts energy as charge in
    the battery, in units of radiated power × slot. This slot then makes the best use of its share.
    """
    hardware = Battery.of(seen).node
    joules = seen.slot_duration / hardware.amplifier_efficiency  # of one unit of the plan's energy
    overhead, slots = hardware.circuit_power * hardware.amplifier_efficiency, jnp.append(1, future.slots)

    # What is not sent in the slot of its arrival pays the charging loss.
    fresh_now, efficiency = at_most(seen.arrival, seen.battery), hardware.charge_efficiency
    income = jnp.append(seen.battery - (1 - efficiency) * fresh_now, efficiency * future.income) / joules
    packets = ratio(future.income, future.slots * future.arrival_chance)
    chances = jnp.append(1, jnp.full_like(packets, future.arrival_chance))
    charging = Charging(efficiency, jnp.append(fresh_now, packets) / joules, chances)

    # A stage's energy counts as the charge that would have to be kept for it from now.
    lags = jnp.maximum(jnp.cumsum(slots) - (slots + 1) / 2, 0)
    decay = jnp.minimum(Battery.of(seen).decay() * lags, _MOST_DECAY)
    peak = None if seen.peak_power is None else jnp.minimum(seen.peak_power, _NO_PEAK) + overhead
    budget = Budget.unlimited(
        income * jnp.exp(decay), None if peak is None else peak * slots * jnp.exp(decay)
    )

    # The plan's demand has a slot for each bin of each stage. This slot's gains fill all of its bins.
    now = jnp.broadcast_to(jnp.atleast_2d(seen.gains)[None], future.gains.shape)
    gains = time_last(jnp.stack([now, *[future.gains] * len(future.slots)], 1).reshape(-1, *now.shape[1:]))
    load = Load.of(_bin_demand(seen, gains, most=budget.total() / efficiency + overhead))
    on, converged = find_thresholds(load, overhead)
    multiplicity = future.probabilities[:, None] * (slots * jnp.exp(decay))[None]
    bins = Bins(load, on, multiplicity, jnp.pad(future.log_discount, (1, 0)) + decay, charging)
    plan = allocate(bins, budget)

    # This slot draws the charge that the plan gave it, plus the charging loss that it avoids by sending now.
    cost = joules * plan.powers[0, :, 0].sum()
    draw = cost + (1 - efficiency) * at_most(cost / efficiency, fresh_now)
    return best_use(seen, draw, is_valid=converged & plan.converged)


def _bin_demand(seen: Observation, gains: Array, most: Array) -> Demand:
    if not isinstance(seen.inputs, AdaptiveModulation):
        return Mercury.of(Streams.of(seen.inputs, seen.field), gains, most)
    choices = ParallelChoices.of(seen.inputs, seen.field, receiver_named(seen.receiver), gains, most)
    return choices.replace(softness=_CHOICE_SOFTNESS)


def _plan_budget(seen: Observation, future: Forecast) -> Budget:
    # A stage spends while it harvests, so the capacity is no limit on it. The forecast allows for overflow.
    battery = Battery.of(seen)._replace(capacity=None)
    budget = Budget.of(battery, jnp.append(seen.battery, future.income))
    if budget.peak is None:
        return budget
    return budget._replace(peak=budget.peak * jnp.append(1, future.slots))


def _plan_demand(streams: Streams, seen: Observation, future: Forecast, budget: Budget) -> Mercury:
    bins, subcarriers, count = future.gains.shape
    # This slot's gains are known: they fill its first bin, and its other bins have zero gain.
    now = jnp.pad(jnp.atleast_2d(seen.gains)[None], ((0, bins - 1), (0, 0), (0, 0)))
    gains = jnp.stack([now, *[future.gains] * len(future.slots)]).reshape(-1, bins * subcarriers, count)
    demand = Mercury.of(streams, time_last(gains), most_power(budget))

    # A bin of a stage stands for probability × slots real slots, and demands that many times the power.
    multiplicity = jnp.repeat(future.probabilities, subcarriers)[:, None] * future.slots[None]
    multiplicity = jnp.pad(multiplicity, ((0, 0), (1, 0)), constant_values=1)
    # Lowering a stage's level is the same as raising the level at which its streams become active.
    log_discount = jnp.pad(future.log_discount, (1, 0))
    return demand.replace(
        activation_level=demand.activation_level + log_discount[None, None],
        scale=demand.scale * multiplicity[None],
    )
