"""The search for the epochs and their levels.

By the KKT conditions, the level is constant in time, except that it rises after a slot that empties the
battery and falls after a slot that fills it. The runs between such slots are the *epochs*. The charge at both
ends of an epoch is known, so its level is the root of one equation, its *balance*:

    Σ demand(level) = supply = charge at its start + Σ arrivals - charge at its end.

The paper finds the epochs by solving that equation for many candidate runs. Here all slots start as one
epoch, and the search for its root splits it on the way. Each epoch has a *probe*, which is the level being
tried, and a *bracket*, which bounds its true level. A round costs O(NK), and does this in all epochs:

1. evaluate the demand at the epoch's probe level;
2. run the battery on that demand, which shows for each slot whether its level is above or below the probe;
3. split the epoch where neighbours disagree, and narrow each slot's bracket;
4. take a Newton step on the balance, inside the bracket, as the next probe.

Arrays have one entry for each slot, and all slots of an epoch share their probe and their bracket. Nothing
here is differentiated; `derivatives` adds that afterwards.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwf.model.energy_budget import Budget
from jaxwf.waterfilling.demand import SlotDemand
from jaxwf.waterfilling.level import Level
from jaxwf.waterfilling.search.bracket import LOOSE, Bracket
from jaxwf.waterfilling.search.jumps import JumpsAhead
from jaxwf.waterfilling.search.stores import Epochs, Store, store_of

# After this many rounds, every second probe bisects, which bounds the worst case. A demand with jumps gets
# twice as many, since passing a jump can take a round.
_NEWTON_ROUNDS = 30
_MAX_ROUNDS = 300  # leaves at least 120 bisections, which is more than a Level has bits


class Found(NamedTuple):
    level: Level  # of the battery's energy in each slot
    epochs: Epochs
    surplus: Array  # whether the epoch cannot spend its supply at any level. Its level is then the top one
    converged: Array


class _State(NamedTuple):
    bracket: Bracket
    epochs: Epochs
    surplus: Array
    final_step: Array  # a Newton step too small to need another round
    converged: Array
    rounds: Array


def find_levels(demand: SlotDemand, budget: Budget) -> Found:
    """The levels at which `demand` spends `budget`, without derivatives."""
    demand, budget = lax.stop_gradient((demand, budget))
    store, zero = store_of(budget), jnp.zeros_like(budget.arrivals)
    bottom, top = store.level_range(demand)
    highest, lowest = Level.at(zero + top), Level.at(zero + (bottom - store.decay * len(zero)))
    start = _State(
        bracket=Bracket(probe=highest, low=lowest, high=highest),
        epochs=store.first_epochs(),
        surplus=jnp.zeros(len(zero), bool),
        final_step=zero,
        converged=jnp.array(False),
        rounds=jnp.int32(0),
    )
    end = lax.while_loop(
        lambda state: ~state.converged & (state.rounds < _MAX_ROUNDS),
        functools.partial(_one_round, demand, store, bottom),
        start,
    )
    probe = Level(end.bracket.probe.coarse, end.bracket.probe.fine + end.final_step)
    # A demand's static fields, such as the table of a traced constellation, can have derivatives too.
    return lax.stop_gradient(
        Found(store.slot_levels(probe, end.epochs), end.epochs, end.surplus, end.converged)
    )


def _one_round(demand: SlotDemand, store: Store, bottom: Array, state: _State) -> _State:
    is_first, is_logarithmic = state.rounds == 0, demand.is_logarithmic

    # 1. The demand at the probe.
    levels = store.slot_levels(state.bracket.probe, state.epochs)
    energy, slope, on_ramp = _energy_and_slope(demand, levels)

    # 2 and 3. The first probe is the top of the range, so an epoch for which it is too low has a surplus.
    trial = store.run(state.epochs, energy)
    epochs, bracket = store.split(state.epochs, trial.too_high), state.bracket.narrowed(trial.too_high)
    surplus = jnp.where(is_first, ~trial.too_high, state.surplus)

    # 4. The balance of each new epoch, and the step towards its root.
    jumps, width, newton_rounds = demand.jumps(levels), bracket.width(), _NEWTON_ROUNDS
    if jumps is None:
        balance = store.balance(epochs, energy, slope)
        step, trusted, ramp_slope = balance.step(is_logarithmic), balance.slope > 0, None
    else:
        smooth = store.balance(epochs, energy, jnp.where(on_ramp, 0, slope))
        ahead = JumpsAhead.of(jumps, jnp.where(on_ramp, slope, 0), trial.too_high, width, store, epochs)
        step, trusted = ahead.step(smooth, trial.too_high, is_logarithmic)
        balance, ramp_slope = smooth._replace(slope=smooth.slope + ahead.ramp_slope), ahead.ramp_slope
        newton_rounds *= 2
    is_closed = bracket.is_closed()
    bracket, shape = store.after_split(bracket, state.epochs, epochs, trial, balance, bottom)

    # An epoch is done when its balance holds, or when no other level could do better.
    eps, holds = jnp.finfo(width.dtype).eps, balance.holds(width)
    if ramp_slope is not None:  # A ramp is so steep that the rounding of a Level leaves a residual.
        holds |= (
            abs(balance.residual) <= 4 * eps**2 * (abs(bracket.probe.coarse) + shape.fall + 1) * ramp_slope
        )
    if demand.tolerance is not None:
        holds |= abs(balance.residual) < demand.tolerance * balance.supply
    holds &= shape.is_sound
    done = surplus | ((holds | is_closed | (balance.is_empty() & shape.is_sound)) & shape.has_same_end)
    final_step = jnp.where(holds & ~surplus, balance.final_step(bracket.probe, is_logarithmic), 0)

    # The other epochs get a new probe. The first probe is the top of the range. On a logarithmic scale that
    # is too far from the root for its slope to be of use, so the first step is not trusted.
    trusted &= ~(is_first & is_logarithmic) & ((state.rounds < newton_rounds) | (state.rounds % 2 == 0))
    trusted &= shape.is_sound | (abs(balance.residual) > eps**LOOSE * balance.supply)
    probe = store.guess(
        demand, bracket, shape, is_first, bracket.next_probe(step, trusted, bottom - shape.fall)
    )
    # An epoch with nothing to spend goes straight to the low end, where nothing is demanded.
    probe = Level.where((balance.supply <= 0) & store.can_go_to_bottom(shape), bracket.low, probe)
    bracket = bracket._replace(probe=Level.where(done | holds, bracket.probe, probe))
    return _State(bracket, epochs, surplus, final_step, done.all(), state.rounds + 1)


def _energy_and_slope(demand: SlotDemand, level: Level) -> tuple[Array, Array, Array]:
    """Each slot's energy at `level`, its derivative in the level, and whether the slot is on a ramp."""

    def energy_at(fine: Array) -> tuple[Array, Array | bool]:
        response = demand.at(Level(level.coarse, fine))
        return response.energy, response.on_ramp

    return jax.jvp(energy_at, (level.fine,), (jnp.ones_like(level.fine),), has_aux=True)
