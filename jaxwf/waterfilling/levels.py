"""The water-level search that the solvers share.

Each stream demands power that rises with a level. The search finds a level for each slot such that the
battery never runs dry, and the level rises only after it empties and falls only after it fills.

Slots form *epochs*: runs between boundaries at which the battery's charge is known. Each round probes one
level an epoch and runs the battery on the demands. A slot's level is below the probe if the battery next
runs dry, and above it if it next overflows. Where neighbours disagree, the charge between them is known and
the epoch splits. The next probe is a Newton step on each epoch's energy balance, inside a bisection bracket.

Here energy is in units of power × slot, and arrays put time last.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxwf._arrays import with_value
from jaxwf._scans import clamped_sum, following, previous, restarted_sum, upcoming

_NEWTON_ROUNDS = 30  # after these, every second probe bisects, which bounds the worst case
_MAX_ROUNDS = 300

Shape = Callable[[Array], Array] | None


class Demand(NamedTuple):
    """A stream at `level` takes `scale × shape(clip(level - onset, 0, limit))`.

    `shape` rises from zero; None stands for the identity. A stream with zero `scale` takes nothing.
    """

    onset: Float[Array, "K F N"]
    scale: Float[Array, "K F N"]
    limit: Float[Array, "K F N"]


class Allocation(NamedTuple):
    powers: Float[Array, "K F N"]
    level: Float[Array, " N"]  # of the slot's epoch; infinite where energy is left over
    slot_level: Float[Array, " N"]  # lower than `level` where the peak power binds
    converged: Bool[Array, ""]


class _Level(NamedTuple):
    """A level as an unevaluated sum. At low SNR all power lies within one rounding error of the onset."""

    coarse: Array
    fine: Array

    def above(self, other: "_Level") -> Array:
        return (self.coarse - other.coarse) + (self.fine - other.fine)

    def plus(self, step: Array) -> "_Level":
        fine = self.fine + step
        coarse = self.coarse + fine
        return _Level(coarse, fine - (coarse - self.coarse))


class _Search(NamedTuple):
    probe: _Level
    low: _Level
    high: _Level
    ends: Array  # whether an epoch ends with this slot
    full: Array  # whether it ends on a full battery, and not on an empty one
    surplus: Array  # whether the epoch cannot spend its energy at any level
    polish: Array  # the last Newton step, too small to need another round
    settled: Array
    rounds: Array


def _choose(condition: Array, yes: _Level, no: _Level) -> _Level:
    return _Level(*(jnp.where(condition, a, b) for a, b in zip(yes, no, strict=True)))


def _powers(demand: Demand, shape: Shape, level: _Level) -> Array:
    depth = (level.coarse[None, None] - demand.onset) + level.fine[None, None]
    depth = jnp.where(depth > demand.limit, demand.limit, depth)
    depth = jnp.where((depth >= 0) & (demand.scale > 0), depth, 0)
    return demand.scale * (depth if shape is None else shape(depth))


def _over_streams(values: Array) -> Array:
    # XLA vectorises a few explicit additions far better than a reduction over a short axis.
    rows = values.reshape(-1, values.shape[-1])
    return sum(rows[1:], rows[0]) if len(rows) <= 8 else rows.sum(0)


def _spending(demand: Demand, shape: Shape, peak: Array | None, level: _Level) -> Array:
    total = _over_streams(_powers(demand, shape, level))
    return total if peak is None else jnp.where(total > peak, peak, total)


def _supply(energy: Array, room: Array, ends: Array, full: Array) -> Array:
    """Terms that sum, over an epoch, to what it must spend."""
    charge = jnp.where(ends & full, room, 0)
    return energy + (previous(charge, 0) - charge)


def _next_probe(
    probe: _Level, low: _Level, high: _Level, newton: Array, trusted: Array, bottom: Array
) -> _Level:
    width = high.above(low)
    rise, fall = high.above(probe), low.above(probe)
    # A step that leaves the bracket suggests a root near that end.
    base = _choose(trusted & (newton > fall) & (newton < rise), probe, low)
    step = jnp.where(newton >= rise, 0.9 * width, jnp.where(newton <= fall, 0.1 * width, newton))
    # Saturated streams have levels of any magnitude, so a wide bracket is halved on a log scale.
    near, far = jnp.maximum(low.coarse - bottom, 0) + 1, high.coarse - bottom + 1
    half = jnp.where(far > 4 * near, jnp.sqrt(near) * jnp.sqrt(far) - near, width / 2)
    return base.plus(jnp.where(trusted, step, half))


def _search(demand: Demand, shape: Shape, energy: Array, room: Array, peak: Array | None) -> _Search:
    live = demand.scale > 0
    bottom = jnp.min(demand.onset, where=live, initial=jnp.inf)
    top = jnp.max(demand.onset + demand.limit, where=live, initial=-jnp.inf)
    bottom, top = jnp.where(live.any(), bottom, 0), jnp.where(live.any(), top, 0)
    eps = jnp.finfo(energy.dtype).eps
    tolerance = eps**0.8
    slots, zero = jnp.arange(len(energy), dtype=jnp.int32), jnp.zeros_like(energy)

    def one_round(state: _Search) -> _Search:
        probe, ends = state.probe, state.ends
        spend, slope = jax.jvp(
            lambda fine: _spending(demand, shape, peak, _Level(probe.coarse, fine)),
            (probe.fine,),
            (zero + 1,),
        )
        net = energy - spend
        least = jnp.where(ends & state.full, room, 0)
        most = jnp.where(ends, least, room)
        after = previous(clamped_sum(net, least, most), 0) + net
        dry = after < least
        down = following(dry | (after > most) | ends, dry.astype(jnp.int32)) > 0
        split = ~ends & (down != upcoming(down, False))
        ends, full = ends | split, jnp.where(split, ~down, state.full)
        low, high = _choose(down, state.low, probe), _choose(down, probe, state.high)
        surplus = jnp.where(state.rounds == 0, ~down, state.surplus)

        # The residual has a sum of its own, which stays small and so keeps its precision over long epochs.
        supply = _supply(energy, room, ends, full)
        sums = restarted_sum(previous(ends, True), (supply, supply - spend, slope))
        last = following(ends, slots)
        supply, residual, slope = (total[last] for total in sums)
        newton = residual / jnp.where(slope > 0, slope, 1)
        width = high.above(low)
        # Where rounding makes the demand jump, a narrow bracket has to stand in for a small residual.
        narrow = (slope > 0) & (width * slope <= tolerance * supply)
        balanced = abs(residual) <= jnp.where(narrow, eps**0.6, tolerance) * supply
        pinned = width <= 4 * eps * abs(probe.fine) + 1e-32 * abs(probe.coarse)
        idle = (supply <= 0) & (residual >= supply)
        settled = balanced | pinned | idle | surplus
        # A large step for a small residual means that most demand is at a cap, which the step could leave.
        small = abs(newton) <= eps**0.6 * (abs(probe.coarse) + (shape is not None))
        polish = jnp.where(balanced & small & (slope > 0) & ~surplus, newton, 0)

        if shape is not None:
            # Demand is exponential in the level until the streams saturate, and linear after that.
            linear = jnp.maximum((supply - residual) / jnp.where(slope > 0, slope, 1), 1) ** 2
            newton = jnp.where(
                linear > 1e8, newton, linear * jnp.log1p(jnp.maximum(newton / linear, eps - 1))
            )
        trusted = (slope > 0) & ((state.rounds < _NEWTON_ROUNDS) | (state.rounds % 2 == 0))
        if shape is not None:  # the first probe is so far out that its slope says nothing
            trusted &= state.rounds > 0
        moved = _choose(supply <= 0, low, _next_probe(probe, low, high, newton, trusted, bottom))
        probe = _choose(settled, probe, moved)
        return _Search(probe, low, high, ends, full, surplus, polish, settled.all(), state.rounds + 1)

    never = jnp.zeros(len(energy), bool)
    ceiling = _Level(zero + top, zero)
    start = _Search(
        ceiling, _Level(zero + bottom, zero), ceiling, room == 0, never, never, zero, never[0], jnp.int32(0)
    )
    return lax.while_loop(lambda state: ~state.settled & (state.rounds < _MAX_ROUNDS), one_round, start)


def _raise_starved(state: _Search, demand: Demand, spend: Array, energy: Array, room: Array) -> _Search:
    """Give slots with no energy at all the level that a first trace of energy would have.

    Any level low enough keeps them silent, but only this one gives the right one-sided derivative.
    """
    level = jnp.where(state.surplus, jnp.inf, state.probe.coarse + state.probe.fine)
    idle = (spend == 0) & (energy == 0) & ~state.surplus
    starved = following(~idle | state.ends, (idle & ~state.full).astype(jnp.int32)) > 0
    onset = jnp.min(demand.onset, (0, 1), where=demand.scale > 0, initial=jnp.inf)
    sealed = room == 0
    ceiling = jnp.where(starved, onset, level)
    floor = jnp.where(starved & ~sealed, -jnp.inf, ceiling)
    raised = clamped_sum(jnp.zeros_like(level), floor, ceiling, reverse=True)
    starved &= jnp.isfinite(raised)
    own = starved & (raised == onset)
    ends = jnp.where(starved, own, state.ends | upcoming(starved, False))
    return state._replace(probe=_choose(own, _Level(onset, jnp.zeros_like(onset)), state.probe), ends=ends)


def _solve(
    demand: Demand, shape: Shape, energy: Array, room: Array, peak: Array | None
) -> tuple[Array, Array, Array]:
    """Powers before the peak is applied, their level, and whether the search settled."""
    fixed, fixed_energy, fixed_room, fixed_peak = lax.stop_gradient((demand, energy, room, peak))
    state = _search(fixed, shape, fixed_energy, fixed_room, fixed_peak)
    state = state._replace(probe=_Level(state.probe.coarse, state.probe.fine + state.polish))
    spend = _spending(fixed, None, fixed_peak, state.probe)  # only its zeros matter, so any shape will do
    state = _raise_starved(state, fixed, spend, fixed_energy, fixed_room)
    last = following(state.ends, jnp.arange(len(energy), dtype=jnp.int32))
    coarse, surplus = state.probe.coarse[last], state.surplus[last]

    # The level of each epoch, kept at its last slot, is the root of the epoch's energy balance.
    def balance(fine: Array) -> Array:
        spend = _spending(demand, shape, peak, _Level(coarse, fine[last]))
        net = jnp.where(surplus, 0, _supply(energy, room, state.ends, state.full) - spend)
        return jax.ops.segment_sum(net, last, len(last), indices_are_sorted=True)

    def divide(linear: Callable[[Array], Array], value: Array) -> Array:
        slope = linear(jnp.ones_like(value))
        return jnp.where(slope != 0, value / jnp.where(slope != 0, slope, 1), 0)

    fine = lax.custom_root(balance, state.probe.fine, lambda _, found: found, divide)[last]
    powers = _powers(demand, shape, _Level(coarse, fine))
    return powers, jnp.where(surplus, jnp.inf, coarse + fine), state.settled


def allocate(demand: Demand, shape: Shape, energy: Array, room: Array, peak: Array | None) -> Allocation:
    """Meet `demand` from the arrivals `energy`, with implicit derivatives of any order.

    `room[n]` is the most that the battery can carry out of slot n, and zero for the last slot. `peak` caps
    each slot's total power.
    """
    powers, level, converged = _solve(demand, shape, energy, room, peak)
    slot_level = level
    if peak is not None:
        peak = jnp.broadcast_to(peak, energy.shape)
        shared, peak_level, settled = _solve(demand, shape, peak, jnp.zeros_like(room), None)
        capped = _over_streams(powers) > peak
        powers, slot_level = (
            jnp.where(capped[None, None], shared, powers),
            jnp.where(capped, peak_level, level),
        )
        converged &= settled
    return Allocation(_affordable(powers, energy, room, peak), level, slot_level, converged)


def _affordable(powers: Array, energy: Array, room: Array, peak: Array | None) -> Array:
    """Trim what rounding has overspent, leaving the derivatives alone."""
    total, energy, room, peak = lax.stop_gradient((_over_streams(powers), energy, room, peak))
    wanted = total if peak is None else jnp.minimum(total, peak)
    available = previous(clamped_sum(energy - wanted, jnp.zeros_like(room), room), 0) + energy
    spend = jnp.minimum(wanted, available)
    return with_value(powers * jnp.where(spend < total, spend / total, 1)[None, None], powers)
