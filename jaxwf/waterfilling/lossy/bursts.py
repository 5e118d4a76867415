"""Circuit power: the level at which a slot turns on, and the powers of its bursts.

A *burst* is a transmission that lasts for only part of a slot. The *overhead* is what the circuits draw while
the radio is on. A slot that is on at the level v takes the power P(v), and gains its *worth* U(v): the
information in nats, divided by ½ in the real field and by 1 in the complex one. Energy has the price (the
Lagrange multiplier) `exp(-v)`, so being on pays if `U ≥ exp(-v) (overhead + P)`. The level at which it begins
to pay, the *threshold* θ, is therefore a fixed point of

    T(v) = log((overhead + P(v)) / U(v)),

and also the least value of T, which makes `v ← T(v)` converge like Newton's method (Dinkelbach's). Below θ
the slot sleeps, above it it is on throughout, and at θ it may have any duty.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxwf._runtime.staging import computed_once, stage, stop_gradient, while_loop, with_derivatives
from jaxwf.waterfilling.demand import Demand
from jaxwf.waterfilling.level import Level
from jaxwf.waterfilling.load import Extent, Load, Radio, Setting, Uptake, powers_at, worth_of
from jaxwf.waterfilling.search import solve_diagonal

# About six rounds usually suffice. If the overhead is negligible, each round only halves the error.
_MAX_ROUNDS = 60
_SETTLED = 0.4  # Stop at a step below `epsilon ** _SETTLED`. The error is then about the square of that step
_NEVER = 1e20  # beyond every level: the threshold of a slot that is worth nothing at any level


class Bursts(Radio):
    """A radio that is on throughout the slot, at no less than the threshold, and pays for its circuits."""

    amplifier: Radio  # the ideal radio, or one with a peak power
    overhead: Array
    threshold: Level  # whose `fine` part is zero

    @property
    def ever_on(self) -> Array:
        return self.threshold.coarse < _NEVER

    def stream_level(self, level: Level) -> Level:
        return Level.where(level.minus(self.threshold) >= 0, level, self.threshold)

    def draw(self, level: Level, streams: Uptake) -> Uptake:
        """The result's `jumps` are measured from `level`, even where that is below the threshold."""
        asked = self.stream_level(level)
        energy, slope, jumps, on_ramp = self.amplifier.draw(asked, streams)
        slope = jnp.where(level.minus(self.threshold) >= 0, slope, 0)
        return Uptake(self.overhead + energy, slope, jumps and jumps.from_below(asked.minus(level)), on_ramp)

    def setting(self, level: Level) -> Setting:
        return self.amplifier.setting(self.stream_level(level))


class _State(NamedTuple):
    level: Array
    power_level: Level  # of the streams at that level
    paid: Array  # whether T applied at the last level
    done: Array
    rounds: Array
    goes_on: Array


def _improved(overhead: Array, power: Array, worth: Array) -> tuple[Array, Array]:
    """T for the given P and U, and whether it applies, which needs both a worth and an overhead."""
    pays = (worth > 0) & (overhead > 0)
    return jnp.log(jnp.where(pays, overhead + power, 1) / jnp.where(pays, worth, 1)), pays


def _power_and_worth(demand: Demand, power_level: Level) -> tuple[Array, Array]:
    powers, total = powers_at(demand, power_level)
    return total, worth_of(demand, powers, power_level)


def _lowest(extent: Extent) -> Array:
    """The level at which a slot's first stream becomes active, which is its threshold without an overhead."""
    return jnp.where(jnp.isfinite(extent.first_level.coarse), extent.first_level.coarse, _NEVER)


def find_thresholds(load: Load, overhead: Array) -> tuple[Bursts, Array]:
    """The bursts of each slot, with derivatives, and whether the iteration converged."""
    (demand, extent, amplifier), fixed_overhead = stop_gradient((load, overhead))

    def one_round(state: _State) -> _State:
        found = computed_once(stop_gradient(_power_and_worth(demand, state.power_level)))
        return _iterated(amplifier, extent, fixed_overhead, state, *found)

    end = while_loop(lambda state: state.goes_on, one_round, _first_guess(amplifier, extent, fixed_overhead))

    def residual(level: Array) -> Array:
        power_level = load.radio.setting(Level.at(level)).power_level
        better = _improved(overhead, *_power_and_worth(load.demand, power_level))[0]
        return jnp.where(end.paid, level - better, 0)

    level = with_derivatives(
        lambda: lax.custom_root(residual, end.level, lambda _, root: root, solve_diagonal), lambda: end.level
    )
    return _bursts(load.radio, load.extent, overhead, level, end.done)


@stage()
def _first_guess(amplifier: Radio, extent: Extent, overhead: Array) -> _State:
    # One Gaussian stream's threshold lies about √(2 λ overhead) above its first level, if that is small.
    lowest = _lowest(extent)
    level = lowest + jnp.logaddexp(0, (jnp.log(2 * overhead) - lowest) / 2)
    done = ~jnp.isfinite(extent.first_level.coarse) | (overhead == 0)
    power_level = amplifier.setting(Level.at(level)).power_level
    return _State(level, power_level, jnp.zeros_like(done), done, jnp.int32(0), ~done.all())


@stage()
def _iterated(
    amplifier: Radio, extent: Extent, overhead: Array, state: _State, power: Array, worth: Array
) -> _State:
    """`v ← T(v)`, given the slots' `power` and `worth` at the state's level."""
    level, _, paid, done, rounds, _ = state
    lowest, eps = _lowest(extent), jnp.finfo(level.dtype).eps
    better, pays = _improved(overhead, power, worth)
    better, height = jnp.maximum(better, lowest), level - lowest
    settled = abs(better - level) <= eps**_SETTLED * jnp.minimum(height, 1) + 4 * eps * abs(level)
    # After the first round T only falls, unless rounding has taken over.
    settled |= paid & (better >= level)
    # A slot that is still worth nothing doubles its height above its first level, and adds 1. At the top of
    # the range it gives up, and never turns on.
    moved = jnp.where(pays, better, level + height + 1)
    moved = jnp.where(pays | (level < extent.top), moved, _NEVER)
    stops = done | jnp.where(pays, settled, paid | (level >= extent.top))
    stays = done | (~pays & paid)
    level, goes_on = jnp.where(stays, level, moved), ~stops.all() & (rounds + 1 < _MAX_ROUNDS)
    power_level = amplifier.setting(Level.at(level)).power_level
    return _State(level, power_level, jnp.where(stays, paid, pays), stops, rounds + 1, goes_on)


@stage()
def _bursts(
    amplifier: Radio, extent: Extent, overhead: Array, level: Array, done: Array
) -> tuple[Bursts, Array]:
    return Bursts(amplifier, overhead, Level.at(jnp.where(overhead > 0, level, _lowest(extent)))), done.all()
