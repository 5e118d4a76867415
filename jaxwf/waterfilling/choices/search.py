"""One choice of modulation for each unit, and the exact powers for those choices.

The choices are integers, so the problem is not convex, and the search is a series of *trials*. Each trial is
one level search, and the best so far is kept.

1. The relaxed problem of `demand`. If no epoch's level lies on a jump, its choices are already optimal.
2. Its shares, rounded to one choice for each unit.
3. Each choice held in all units, so that the result is never below any of those.
4. *Switches* of single units. By Lagrange duality, another choice can add bits only if its Lagrangian at the
   present levels is larger than that of the present choice. So if no such switch exists, the schedule is
   optimal. Otherwise each epoch tries its most promising one. If only some switches paid for their energy,
   the next trial keeps just those.

Both claims of optimality need powers that maximise the rate by which the choices are compared. For powers
that were set for another rate (see `parallel`), steps 1 and 4 are good guesses, and step 3 still holds.

All trials are passes of one loop, so that the level search is compiled once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxwf._runtime.scans import previous, restarted_sum
from jaxwf.model.choice_parts import chosen
from jaxwf.model.energy_budget import Budget
from jaxwf.waterfilling.allocation import Allocation, allocate
from jaxwf.waterfilling.choices.demand import Choosing, Offers
from jaxwf.waterfilling.demand import slot_totals
from jaxwf.waterfilling.level import Level

_RELAXED, _ROUNDED, _FIRST_HELD = 0, 1, 2  # the numbers of the first trials
_MOST_SWITCH_TRIALS = 32  # Small problems run out of switches sooner, and large ones gain nothing later
_LEAST_JUMP = 0.01  # of a unit's power. Tied choices that differ by less need no rounding
_PINNED = 1e-3  # a slot within this share of its peak power or its fresh energy is taken to be held there
_ROUNDINGS = 16  # epsilons of a unit's rate, below which a gain is rounding error


class _Trial(NamedTuple):
    modulation: Int[Array, "U N"]
    allocation: Allocation
    rate: Float[Array, " N"]  # weighted by the duty cycle
    energy: Float[Array, " N"]  # that each slot draws


class _State(NamedTuple):
    number: Array  # of the coming trial
    modulation: Int[Array, "U N"]  # that it will try
    best: _Trial
    tried: Bool[Array, "C U N"]  # the switches
    is_done: Array


@jax.custom_jvp
def choose(choosing: Choosing, budget: Budget) -> tuple[Int[Array, "U N"], Allocation]:
    """Each unit's choice, and the powers of the parts. Derivatives hold the choices fixed."""
    shape = choosing.parts.by_unit(choosing.demand.scale).shape[1:]
    zero, first = jnp.zeros_like(budget.arrivals), jnp.zeros(shape, jnp.int32)
    nothing = Allocation(
        powers=jnp.zeros_like(choosing.demand.scale),
        log_level=zero,
        power_log_level=zero,
        converged=jnp.array(False),
        duty=None if budget.losses is None else zero,
        epoch=zero.astype(jnp.int32),
    )
    untried = jnp.zeros((len(choosing.parts.members), *shape), bool)
    start = _State(jnp.int32(_RELAXED), first, _Trial(first, nothing, zero, zero), untried, jnp.array(False))
    end = lax.while_loop(lambda state: ~state.is_done, lambda state: _step(choosing, budget, state), start)
    return end.best.modulation, end.best.allocation


@choose.defjvp
def _with_choices_held(primals: tuple, tangents: tuple) -> Any:
    modulation = choose(*lax.stop_gradient(primals))[0]
    return jax.jvp(
        lambda own, budget: (modulation, allocate(own.holding(modulation), budget)), primals, tangents
    )


def _step(choosing: Choosing, budget: Budget, state: _State) -> _State:
    """Run one trial, keep it if it is the best so far, and propose the next."""
    trial, before = _run(choosing, budget, state.modulation, state.number == _RELAXED), state.best
    # The differences are added up, since the totals of a long horizon would round a small gain away.
    adds_bits = (trial.rate - before.rate).sum() > 0
    is_better = trial.allocation.converged & (adds_bits | ~before.allocation.converged)
    is_better |= state.number <= _ROUNDED  # The first two trials have nothing feasible to compete with.
    best = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), trial, before)

    number, first_switch = state.number + 1, _FIRST_HELD + len(choosing.parts.members)
    offers = choosing.offers(
        Level.at(jnp.minimum(best.allocation.power_log_level, choosing.level_range()[1]))
    )
    is_pinned = _is_pinned(best, budget)
    switched, switches = _switched(offers, best, is_pinned, state.tried)
    winners = _winning_switches(before, trial)
    only_some_won = (winners != before.modulation).any() & (winners != trial.modulation).any()
    only_some_won &= state.number >= first_switch
    modulation = jnp.select(
        [number == _ROUNDED, number < first_switch, only_some_won],
        [_rounded(offers, choosing.shares(offers), best, is_pinned), number - _FIRST_HELD, winners],
        switched,
    )
    is_switching = (number >= first_switch) & ~only_some_won
    is_done = (is_switching & ~switches.any()) | (number >= first_switch + _MOST_SWITCH_TRIALS)
    return _State(number, modulation, best, state.tried | (switches & is_switching), is_done)


def _run(choosing: Choosing, budget: Budget, modulation: Array, is_relaxed: Array) -> _Trial:
    held = choosing.holding(modulation)
    demand = held.replace(scale=jnp.where(is_relaxed, choosing.demand.scale, held.scale))
    found = allocate(choosing.replace(demand=demand, is_relaxed=is_relaxed), budget)
    rate = chosen(choosing.rates(found.powers, found.power_log_level), modulation).sum(0)
    energy = slot_totals(found.powers)
    if budget.losses is not None and found.duty is not None:
        rate, energy = found.duty * rate, found.duty * (budget.losses.overhead + energy)
    return _Trial(modulation, found, rate, energy)


def _is_pinned(trial: _Trial, budget: Budget) -> Bool[Array, " N"]:
    """Whether a slot's energy is set by its peak power or by its fresh energy, and not by its epoch."""
    is_pinned = jnp.zeros(len(trial.energy), bool)
    if budget.peak is not None:
        is_pinned |= slot_totals(trial.allocation.powers) >= (1 - _PINNED) * budget.peak
    if budget.losses is not None:
        is_pinned |= abs(trial.energy - budget.losses.fresh) < _PINNED * budget.losses.fresh
    return is_pinned


def _rounded(offers: Offers, shares: Array, relaxed: _Trial, is_pinned: Array) -> Int[Array, "U N"]:
    """Each unit takes its best choice, or the choice on the other side of the jump that it is on.

    Units with equal channels jump at the same level. If each has the share s of the other side, then about
    every (1 / s)-th unit of the epoch takes that side, which keeps the epoch's energy.
    """
    best = offers.lagrangian.argmax(0).astype(jnp.int32)
    jump = abs(offers.power - chosen(offers.power, best)[None])
    other_side = jnp.where(jump > _LEAST_JUMP * offers.power, shares, 0)
    epoch, share = relaxed.allocation.epoch, other_side.sum(0)
    # Count the shares through each epoch: over its earlier slots, and then over the slot's own units. A
    # pinned slot has its own energy to keep, so it counts only its own units.
    by_slot = jnp.where(is_pinned, 0, share.sum(0))
    count = jnp.where(is_pinned, 0, restarted_sum(epoch != previous(epoch, -1), by_slot) - by_slot)
    counts = jnp.round(count[None] + jnp.cumsum(jnp.pad(share, ((1, 0), (0, 0))), 0))
    return jnp.where(counts[1:] > counts[:-1], other_side.argmax(0).astype(jnp.int32), best)


def _switched(
    offers: Offers, best: _Trial, is_pinned: Array, tried: Array
) -> tuple[Int[Array, "U N"], Bool[Array, "C U N"]]:
    """The choices of `best` after each epoch's most promising untried switch, and those switches.

    A slot that `is_pinned` hardly shares energy with its epoch, so it tries a switch of its own.
    """
    promise = offers.lagrangian - chosen(offers.lagrangian, best.modulation)[None]
    rounding = _ROUNDINGS * jnp.finfo(promise.dtype).eps * offers.rate
    promise = jnp.where(tried | (promise <= rounding), 0, promise)
    slots = len(is_pinned)
    by_slot, slot = promise.reshape(-1, slots), jnp.arange(slots, dtype=jnp.int32)
    largest, group = by_slot.max(0), jnp.where(is_pinned, slots + slot, best.allocation.epoch)
    leads = (largest > 0) & (largest == jax.ops.segment_max(largest, group, 2 * slots)[group])
    leads &= slot == jax.ops.segment_max(jnp.where(leads, slot, -1), group, 2 * slots)[group]  # one of a tie
    switches = (jnp.arange(len(by_slot))[:, None] == by_slot.argmax(0)[None]) & leads[None]
    switches = switches.reshape(promise.shape)
    return jnp.where(switches.any(0), switches.argmax(0).astype(jnp.int32), best.modulation), switches


def _winning_switches(before: _Trial, after: _Trial) -> Int[Array, "U N"]:
    """The choices of `before`, with those switches of `after` that have paid for their own energy.

    What a slot's extra energy costs the other slots is the integral of the multiplier, by the trapezoid rule.
    """
    multiplier = (jnp.exp(-before.allocation.log_level) + jnp.exp(-after.allocation.log_level)) / 2
    gain = (after.rate - before.rate) - multiplier * (after.energy - before.energy)
    return jnp.where(gain[None] > 0, after.modulation, before.modulation)
