"""Causal policies: what a transmitter sees in a slot, and rules that turn that into powers.

`jaxwf.simulate` runs a policy over a problem. A policy can also be stepped by hand, at a constant cost:

>>> policy = flowing_window(4)
>>> seen = Observation(gains=[1.0, 0.0], arrival=8.0, battery=8.0, inputs="qpsk")
>>> powers, state = policy.step(seen, policy.init(seen))
>>> powers.round(3).tolist()
[2.0, 0.0]
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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
from jaxwf.constellations import Constellation, Field, Inputs, as_streams, resolve_field
from jaxwf.information.scalar import Streams
from jaxwf.levels import allocate
from jaxwf.solvers.link import time_last
from jaxwf.solvers.water import water_demand, water_fill

__all__ = ["Observation", "Policy", "adaptive", "flowing_window"]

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
    ):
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
    budget = _ratio(seen.battery / seen.slot_duration, left)
    if seen.peak_power is not None:
        budget = jnp.where(budget > seen.peak_power, seen.peak_power, budget)
    found = water_fill(
        _streams(seen), time_last(seen.gains[None]), budget[None], jnp.zeros_like(left)[None], None
    )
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


class _History(NamedTuple):
    gains: Array  # (memory, ...), newest first
    slots: Array  # how many have been seen
    rate: Array  # the mean joules a slot
    packet: Array  # the mean packet, weighted by its energy


import numpy as np

TH = dict(w=0.2, n0=2.0, alpha=3.0, k=1.5, a=1.0, p=1.0, c=0.5, q=1.0)


@functools.cache
def _adaptive_init(memory: int) -> Callable[[Observation], _History]:
    @jax.jit
    def init(seen: Observation) -> _History:
        gains = jnp.zeros((memory, *seen.gains.shape), seen.gains.dtype)
        return _History(gains, jnp.int32(0), jnp.zeros_like(seen.battery), jnp.zeros_like(seen.battery))

    return init


@jax.jit
def _adaptive_step(seen: Observation, state: _History, th=TH) -> tuple[Array, _History]:
    dtype, memory = seen.gains.dtype, len(state.gains)
    capacity = jnp.inf if seen.capacity is None else seen.capacity
    stored = jnp.where(seen.arrival > capacity, capacity, seen.arrival)
    stored = jnp.where(state.slots == 0, th["w"] * seen.battery, stored)
    count = state.slots.astype(dtype) + th["n0"]
    rate = state.rate + (stored - state.rate) / count
    packet = state.packet + _ratio(stored / count, rate) * (stored - state.packet)
    gains = jnp.concatenate([seen.gains[None], state.gains[:-1]])
    state = _History(gains, state.slots + 1, rate, packet)

    share = _ratio(rate, th["alpha"] * packet + th["k"] * seen.battery)
    credit = th["c"] * rate
    if seen.capacity is not None:
        size = jnp.where(jnp.isfinite(capacity), capacity, 0)
        share += th["a"] * _ratio(rate, size) * (_ratio(seen.battery, size) + 1e-9) ** th["p"]
        credit *= (1 - _ratio(packet, size) + 1e-6) ** th["q"]
    later = 1 / jnp.clip(share, 1e-6, 1) - 1
    if seen.remaining is not None:
        later = jnp.minimum(later, seen.remaining - 1)

    known = jnp.minimum(state.slots, memory)
    weights = jnp.append(jnp.ones(1, dtype), jnp.where(jnp.arange(memory) < known, later / known, 0))
    energy = jnp.pad(jnp.stack([seen.battery, credit * later]) / seen.slot_duration, (0, memory - 1))
    ample = 2 * energy.sum() + (energy.sum() == 0)
    room = jnp.where(jnp.arange(memory + 1) < memory, ample, 0)
    peak = None if seen.peak_power is None else weights * jnp.minimum(seen.peak_power, ample)
    streams = _streams(seen)
    demand = water_demand(streams, time_last(jnp.concatenate([seen.gains[None], gains])), energy, peak)
    found = allocate(
        demand._replace(scale=demand.scale * weights[None, None]), streams.snr, energy, room, peak
    )
    return nan_unless(found.converged, found.powers[..., 0].T.reshape(seen.gains.shape)), state


def adaptive(memory: int = 32) -> Policy:
    """A policy that sets a water level from the gains and the harvest seen so far."""
    return Policy(_adaptive_init(require_count("memory", memory)), _adaptive_step)
