"""What a transmitter sees in a slot, and rules that turn that into powers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxwf._arrays import (
    as_numbers,
    cast,
    float_dtype,
    is_traced,
    nan_unless,
    require,
    require_count,
    require_nonnegative,
)
from jaxwf.battery import Battery, Budget, ample
from jaxwf.constellations import Constellation, Field, Inputs, as_streams, resolve_field
from jaxwf.information.scalar.streams import Streams
from jaxwf.link import time_last
from jaxwf.waterfilling.levels import allocate
from jaxwf.waterfilling.water import water_demand, water_fill

_LEAVES = ("gains", "arrival", "battery", "inputs", "remaining", "slot_duration", "capacity", "peak_power")


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Observation:
    """What the transmitter knows at the start of a slot, as an immutable pytree.

    Attributes:
        gains: of this slot, `(K,)`, or `(F, K)` with subcarriers.
        arrival: joules that have just arrived, including any that the battery could not take.
        battery: joules that can be spent, with the arrival.
        inputs: one constellation a stream; the constructor takes what `Problem` takes.
        remaining: slots left, counting this one; None if no end is known.
        slot_duration: seconds.
        capacity: joules that the battery holds, or None.
        peak_power: the most that `Σ p` may be in this slot, or None.
        field: "real" or "complex".
    """

    gains: Array
    arrival: Array
    battery: Array
    inputs: tuple[Constellation, ...]
    remaining: Array | None
    slot_duration: Array
    capacity: Array | None
    peak_power: Array | None
    field: Field

    def __init__(
        self,
        *,
        gains: ArrayLike | list,
        arrival: ArrayLike,
        battery: ArrayLike,
        inputs: Inputs,
        remaining: ArrayLike | None = None,
        slot_duration: ArrayLike = 1.0,
        capacity: ArrayLike | None = None,
        peak_power: ArrayLike | None = None,
        field: Field | None = None,
    ) -> None:
        dtype = float_dtype(gains)
        given = {"gains": gains, "arrival": arrival, "battery": battery, "slot_duration": slot_duration}
        optional = {"remaining": remaining, "capacity": capacity, "peak_power": peak_power}
        given |= {name: value for name, value in optional.items() if value is not None}
        arrays = {name: cast(as_numbers(name, value), dtype) for name, value in given.items()}
        for name, value in arrays.items():
            _check(name, value)
        count = arrays["gains"].shape[-1]
        streams = as_streams(inputs, count)
        if len(streams) != count:
            raise ValueError(
                f"`inputs` has {len(streams)} constellations but `gains` has {count} streams; "
                "give one for each."
            )
        stored = {name: jnp.asarray(value) for name, value in arrays.items()}
        vars(self).update(optional | stored, inputs=streams, field=resolve_field(field, streams))

    # JAX rebuilds pytrees around placeholders and batched leaves, which the constructor would refuse.
    def tree_flatten(self) -> tuple[list, Field]:
        return [vars(self)[name] for name in _LEAVES], self.field

    @classmethod
    def tree_unflatten(cls, field: Field, leaves: Any) -> "Observation":
        observation = object.__new__(cls)
        vars(observation).update(zip(_LEAVES, leaves, strict=True), field=field)
        return observation


def _check(name: str, value: Any) -> None:
    if value.ndim not in ((1, 2) if name == "gains" else (0,)) or not value.size:
        form = "one slot's, (K,) or (F, K)" if name == "gains" else "one number"
        raise ValueError(f"`{name}` has shape {value.shape}; pass {form}.")
    if name in ("capacity", "peak_power"):
        require(name, value, lambda v: v >= 0, "pass a number of at least 0, or None for no limit")
    elif name == "remaining":
        require(name, value, lambda v: v >= 1, "count this slot too, or pass None if no end is known")
    else:
        require_nonnegative(name, value)
    if name == "slot_duration":
        require(name, value, lambda v: v > 0, "pass a positive number of seconds")


class Policy(NamedTuple):
    """A causal policy as two pure functions.

    Attributes:
        init: `observation -> state`, given the first slot's observation. The state is any pytree of arrays.
        step: `(observation, state) -> (powers, state)`, for every slot including the first. The powers are
            shaped like `observation.gains`, and the state keeps its shapes and types.
    """

    init: Callable[[Observation], Any]
    step: Callable[[Observation, Any], tuple[Array, Any]]


def _streams(seen: Observation) -> Streams:
    return Streams.of(seen.inputs, seen.field)


def _ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, and zero where `bottom` is. Rescaled, because the derivative squares `bottom`."""
    some = bottom > 0
    unit = jax.lax.stop_gradient(jnp.where(some, bottom, 1))
    return jnp.where(some, (top / unit) / jnp.where(some, bottom / unit, 1), 0)


class _Window(NamedTuple):
    gains: Array  # of the slot before
    left: Array  # slots of the window still to come


@jax.jit
def _window_init(window: Array, seen: Observation) -> _Window:
    return _Window(seen.gains, jnp.asarray(window, seen.gains.dtype))


@jax.jit
def _window_step(window: Array, seen: Observation, state: _Window) -> tuple[Array, _Window]:
    event = (seen.arrival > 0) | (seen.gains != state.gains).any()
    left = jnp.where(event, jnp.asarray(window, state.left.dtype), state.left)
    if seen.remaining is not None:
        left = jnp.minimum(left, seen.remaining)
    # Nothing changes between events, so an equal share of what is left repeats the event's plan.
    power = Battery.of(seen).power_limit(_ratio(seen.battery, left))
    found = water_fill(_streams(seen), time_last(seen.gains[None]), Budget.separate(power[None]))
    powers = nan_unless(found.converged & (window >= 1), found.powers.T.reshape(seen.gains.shape))
    return powers, _Window(seen.gains, jnp.maximum(left - 1, 0))


def flowing_window(window: int | Array = 11) -> Policy:
    """The policy of Gregori and Payaró.

    An event is an arrival or a change of the gains. At each, the battery is shared by mercury/waterfilling
    over the next `window` slots, as if the channel would stay as it is. If the window passes without an
    event, the battery is empty and the transmitter silent. `window` may be traced.
    """
    if isinstance(window, jax.Array) and window.ndim == 0 and not is_traced(window):
        window = window.item()
    if not is_traced(window):
        window = require_count("window", window)
    elif jnp.ndim(window) or not jnp.issubdtype(jnp.result_type(window), jnp.integer):
        raise ValueError("`window` must be one integer; use jax.vmap for several.")
    return Policy(Partial(_window_init, window), Partial(_window_step, window))


# The constants of the adaptive policy, fitted together on random and solar harvests with various batteries.
_FIRST_WEIGHT = 0.75  # the starting charge may be a packet or a full battery, so it counts for less,
_FIRST_FADING = 0.78  # and for less again with every slot
_PRIOR_SLOTS = 1.6  # added to the count behind the mean harvest
_TRUST = 2 / 3  # the share of the mean harvest that a plan counts on in the long run
_WAIT = 1.3  # gaps between packets until it counts on half of that
_CROWDING = 0.45  # the trust lost where one packet fills the battery
_OVERFLOW, _OVERFLOW_POWER = 0.55, 0.8  # how fast the risk of an overflow lowers later levels
_IMPATIENCE = 0.003  # how far the log level falls in any case with each packet to come
_HASTE = 0.6  # a further fall in fading, divided by the slots left: a few seldom hold the best gains
_BINS = 12
_STAGES = 5
_HORIZON = 1000


class _Harvest(NamedTuple):
    """A summary of the arrivals, each cut to the capacity. No field is a square, which could underflow."""

    first: Array  # the starting charge
    last: Array
    total: Array  # of all after the first slot
    packet: Array  # their mean size, weighted by energy
    before: Array  # the mean size of the arrival one slot before them, with the same weights

    def including(self, arrival: Array) -> "_Harvest":
        weight = _ratio(arrival, self.total + arrival)
        packet = self.packet + weight * (arrival - self.packet)
        before = self.before + weight * (self.last - self.before)
        return _Harvest(self.first, arrival, self.total + arrival, packet, before)

    def statistics(self, slot: Array) -> tuple[Array, Array, Array]:
        """The mean joules a slot, the typical packet, and the correlation of neighbouring slots."""
        total = self.total + self.first * jnp.maximum(_FIRST_WEIGHT * _FIRST_FADING**slot, 1e-6)
        rate, observed = total / (slot + _PRIOR_SLOTS), _ratio(self.total, total)
        packet = self.first + observed * (self.packet - self.first)
        correlation = jnp.clip(_ratio(observed * self.before - rate, packet - 0.999 * rate), 0, 1)
        return rate, packet, correlation * slot / (slot + 10)


class _History(NamedTuple):
    slot: Array
    gains: Array  # (memory, F, K), newest first
    harvest: _Harvest


@functools.cache
def _adaptive_init(memory: int) -> Callable[[Observation], _History]:
    @jax.jit
    def init(seen: Observation) -> _History:
        zero = jnp.zeros_like(seen.battery)
        gains = jnp.zeros((memory, *jnp.atleast_2d(seen.gains).shape), zero.dtype)
        return _History(jnp.int32(0), gains, _Harvest(seen.battery, zero, zero, zero, zero))

    return init


def _forecast(seen: Observation, harvest: _Harvest, slot: Array) -> tuple[Array, Array, Array]:
    """Later stages of growing length: their slots, their joules, and how far their log level falls."""
    rate, packet, correlation = harvest.statistics(slot)
    horizon = _HORIZON if seen.remaining is None else jnp.minimum(seen.remaining, _HORIZON)
    edges = horizon ** jnp.linspace(0, 1, _STAGES + 1, dtype=rate.dtype) - 1
    lags = (edges[:-1] + edges[1:] + 1) / 2
    expected = rate * edges
    trusted = _TRUST * expected * _ratio(expected, expected + _WAIT * (1 + correlation) * packet)
    fall = _IMPATIENCE * _ratio(rate, packet) * lags
    if seen.capacity is not None:
        capacity = jnp.where(jnp.isfinite(seen.capacity), seen.capacity, 0)  # `_ratio` then gives zero
        trusted *= 1 - _CROWDING * _ratio(packet, capacity)
        soon = rate + correlation / 2 * (harvest.last - rate)
        risk = _ratio(seen.battery, capacity) * _ratio(soon, capacity) * lags
        fall += _OVERFLOW * jnp.where(risk > 0, jnp.where(risk > 0, risk, 1) ** _OVERFLOW_POWER, 0)
    return jnp.diff(edges), jnp.diff(trusted), fall


def _histogram(gains: Array, known: Array) -> tuple[Array, Array]:
    """Each stream's `known` past gains as a few means, with their shares. The best gains have narrow bins."""
    memory = len(gains)
    edges = np.unique(np.ceil(memory * np.linspace(0, 1, _BINS + 1) ** 2).astype(np.int32))
    bins = np.searchsorted(edges, np.arange(memory), side="right") - 1
    totals = jax.ops.segment_sum(-jnp.sort(-gains, axis=0), bins, len(edges) - 1, indices_are_sorted=True)
    counts = jnp.diff(jnp.minimum(edges, known)).astype(gains.dtype)  # unfilled places are zeros, sorted last
    return totals / jnp.maximum(counts, 1)[:, None, None], counts / counts.sum()


def _spread(gains: Array, shares: Array) -> Array:
    """Mean absolute deviation over the mean: 0 on a static channel, and near 1 in deep fading."""
    mean = (shares[:, None, None] * gains).sum(0, keepdims=True)
    return _ratio((shares[:, None, None] * abs(gains - mean)).sum(), mean.sum())


@jax.jit
def _adaptive_step(seen: Observation, state: _History) -> tuple[Array, _History]:
    now = jnp.atleast_2d(seen.gains)[None]
    stored = Battery.of(seen).available(0, seen.arrival)
    harvest = state.harvest.including(jnp.where(state.slot > 0, stored, 0))
    history = _History(state.slot + 1, jnp.concatenate([now, state.gains[:-1]]), harvest)
    lengths, income, fall = _forecast(seen, harvest, state.slot.astype(now.dtype))
    typical, shares = _histogram(history.gains, history.slot)
    if seen.remaining is not None:
        fall += _HASTE * _spread(typical, shares) / seen.remaining

    # The plan is an offline problem. Its slots are this one and the stages, with the bins as subcarriers.
    carriers, count = now.shape[1:]
    gains = jnp.stack([jnp.pad(now, ((0, len(typical) - 1), (0, 0), (0, 0))), *[typical] * _STAGES])
    lengths, fall = jnp.pad(lengths, (1, 0), constant_values=1), jnp.pad(fall, (1, 0))
    weights = (jnp.repeat(shares, carriers)[:, None] * lengths[None]).at[:, 0].set(1)
    energy = jnp.append(seen.battery, income) / seen.slot_duration
    peak = None if seen.peak_power is None else jnp.minimum(seen.peak_power, ample(energy)) * lengths
    streams, budget = _streams(seen), Budget.unlimited(energy, peak)
    demand = water_demand(streams, time_last(gains.reshape(len(gains), -1, count)), budget)
    demand = demand._replace(
        activation_level=demand.activation_level + fall[None, None], scale=demand.scale * weights[None]
    )
    plan = allocate(demand, streams.snr, budget)
    return nan_unless(plan.converged, plan.powers[:, :carriers, 0].T.reshape(seen.gains.shape)), history


def adaptive(memory: int = 64) -> Policy:
    """A policy that sets a water level from the gains and the harvest seen so far, and needs no training.

    In each slot it solves an offline problem for a forecast of up to 1000 slots, and keeps the first slot's
    powers. The forecast draws its gains from the last `memory` slots. It counts on part of the mean harvest,
    and on less the sooner it is due. Where the battery may overflow, it values later slots less.
    """
    return Policy(_adaptive_init(require_count("memory", memory)), _adaptive_step)
