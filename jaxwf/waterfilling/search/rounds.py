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

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxwf._runtime.staging import computed_once, stage, stop_gradient, while_loop
from jaxwf.model.energy_budget import Budget
from jaxwf.waterfilling.level import Level
from jaxwf.waterfilling.load import Extent, Load, Radio, Uptake, powers_and_uptake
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
    asked: Level  # the level of each slot's streams at the probe
    epochs: Epochs
    surplus: Array
    final_step: Array  # a Newton step too small to need another round
    converged: Array
    rounds: Array
    goes_on: Array


def find_levels(load: Load, budget: Budget) -> Found:
    """The levels at which `load` spends `budget`, without derivatives."""
    (demand, extent, radio), store = stop_gradient((load, store_of(budget)))
    extent, start = _start(radio, extent, store)

    def one_round(state: _State) -> _State:
        streams = powers_and_uptake(demand, state.asked)[1]
        energy, slope = computed_once((streams.energy, streams.slope))
        return _one_round(radio, extent, store, state, streams._replace(energy=energy, slope=slope))

    # A demand's static fields, such as the table of a traced constellation, can have derivatives too.
    return stop_gradient(_found(store, while_loop(lambda state: state.goes_on, one_round, start)))


@stage()
def _start(radio: Radio, streams: Extent, store: Store) -> tuple[Extent, _State]:
    """The extent of the load, and a state whose probe is the top of it."""
    extent, zero = radio.extent(streams), jnp.zeros_like(store.arrivals)
    highest = Level.at(zero + extent.top)
    lowest = Level.at(zero + (store.lowest_level(extent) - store.decay * len(zero)))
    epochs = store.first_epochs()
    return extent, _State(
        bracket=Bracket(probe=highest, low=lowest, high=highest),
        asked=radio.stream_level(store.slot_levels(highest, epochs)),
        epochs=epochs,
        surplus=jnp.zeros(len(zero), bool),
        final_step=zero,
        converged=jnp.array(False),
        rounds=jnp.int32(0),
        goes_on=jnp.array(True),
    )


@stage()
def _found(store: Store, end: _State) -> Found:
    probe = Level(end.bracket.probe.coarse, end.bracket.probe.fine + end.final_step)
    return Found(store.slot_levels(probe, end.epochs), end.epochs, end.surplus, end.converged)


@stage()
def _one_round(radio: Radio, extent: Extent, store: Store, state: _State, streams: Uptake) -> _State:
    """The next state, given the uptake of the `streams` at the level that this state has asked for."""
    is_first, is_logarithmic, bottom = state.rounds == 0, extent.is_logarithmic, store.lowest_level(extent)

    # 1. The demand at the probe.
    energy, slope, jumps, on_ramp = radio.draw(store.slot_levels(state.bracket.probe, state.epochs), streams)

    # 2 and 3. The first probe is the top of the range, so an epoch for which it is too low has a surplus.
    trial = store.run(state.epochs, energy)
    epochs, bracket = store.split(state.epochs, trial.too_high), state.bracket.narrowed(trial.too_high)
    surplus = jnp.where(is_first, ~trial.too_high, state.surplus)

    # 4. The balance of each new epoch, and the step towards its root.
    width, newton_rounds = bracket.width(), _NEWTON_ROUNDS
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
        of_level = 4 * eps**2 * (abs(bracket.probe.coarse) + shape.fall + 1) * ramp_slope
        holds |= abs(balance.residual) <= of_level + store.rounding(epochs)
    if extent.tolerance is not None:
        holds |= abs(balance.residual) < extent.tolerance * balance.supply
    holds &= shape.is_sound
    done = surplus | ((holds | is_closed | (balance.is_empty() & shape.is_sound)) & shape.has_same_end)
    final_step = jnp.where(holds & ~surplus, balance.final_step(bracket.probe, is_logarithmic), 0)

    # The other epochs get a new probe. The first probe is the top of the range. On a logarithmic scale that
    # is too far from the root for its slope to be of use, so the first step is not trusted.
    trusted &= ~(is_first & is_logarithmic) & ((state.rounds < newton_rounds) | (state.rounds % 2 == 0))
    trusted &= shape.is_sound | (abs(balance.residual) > eps**LOOSE * balance.supply)
    probe = bracket.next_probe(step, trusted, bottom - shape.fall)
    probe = store.guess(extent, jumps is not None, bracket, shape, is_first, probe)
    # An epoch with nothing to spend goes straight to the low end, where nothing is demanded.
    probe = Level.where((balance.supply <= 0) & store.can_go_to_bottom(shape), bracket.low, probe)
    bracket = bracket._replace(probe=computed_once(Level.where(done | holds, bracket.probe, probe)))
    asked, converged, rounds = (
        radio.stream_level(store.slot_levels(bracket.probe, epochs)),
        done.all(),
        state.rounds + 1,
    )
    goes_on = ~converged & (rounds < _MAX_ROUNDS)
    return _State(bracket, asked, epochs, surplus, final_step, converged, rounds, goes_on)
