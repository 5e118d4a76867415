"""Seeded random problems: the paper's set-up, Rayleigh fading, and models of arriving energy.

Each function works under `jit`, and under `vmap` over `key`, `mean_power`, `capacity` and `peak_power`. A key
gives the same draw in float32 and float64, because random numbers are always drawn in float32. It also gives
the same channels whatever the harvest's settings are, because the two are drawn from separate keys.
"""

import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxwf._runtime.arrays import on_device
from jaxwf._runtime.checks import (
    as_key,
    as_numbers,
    cast,
    float_dtype,
    require,
    require_count,
    require_nonnegative,
)
from jaxwf._runtime.compiling import compiled
from jaxwf.constellations import Field, Inputs
from jaxwf.model.modulation import AdaptiveModulation, as_problem_inputs, stream_count
from jaxwf.model.problem import Problem

__all__ = ["harvest", "paper", "rayleigh"]

Profile = Literal["uniform", "sunrise", "sunset"]

_MAX_ENTRIES = 2**31 - 1  # in one random array, since JAX indexes with 32 bits by default


def _require_size(**axes: int) -> None:
    """Refuse an array with these axes if it is too large, before anything is drawn."""
    entries = math.prod(require_count(name, size) for name, size in axes.items())
    if entries > _MAX_ENTRIES:
        product = " x ".join(f"{size:,} {name}" for name, size in axes.items())
        raise ValueError(
            f"The scenario has {product}, above the limit of {_MAX_ENTRIES:,} entries; make it smaller."
        )


def _materialised(array: Array) -> Array:
    """Wait for `array`, so that running out of memory raises an error here.

    Handing NumPy an array whose allocation failed would abort the process.
    """
    return jax.block_until_ready(array)


@compiled()
def _split(key: Array) -> tuple[Array, Array]:
    first, second = jax.random.split(key)
    return first, second


_squared = compiled()(jnp.square)


@compiled(static_argnums=(2, 3, 4))
def _arrivals(key: Array, total: Array, slots: int, packets: int, profile: Profile) -> Array:
    """The joules that arrive in each slot: `packets` random amounts that add up to `total`."""
    slot_key, amount_key = jax.random.split(key)
    later = 1 + jax.random.permutation(slot_key, slots - 1)[: packets - 1]
    arrival_slots = jnp.concatenate([jnp.zeros(1, later.dtype), later])
    amounts = 1 - jax.random.uniform(amount_key, (packets,), jnp.float32).astype(total.dtype)  # never zero
    if profile != "uniform":
        from_dark = arrival_slots if profile == "sunrise" else slots - 1 - arrival_slots
        amounts *= jnp.sin((from_dark.astype(total.dtype) + 0.5) * (np.pi / 2 / slots))
    return jnp.zeros(slots, total.dtype).at[arrival_slots].set(total * (amounts / amounts.sum()))


def harvest(
    key: Array | None = None,
    *,
    slots: int = 100,
    packets: int = 40,
    mean_power: ArrayLike = 10.0,
    profile: Profile = "uniform",
    slot_duration: ArrayLike = 0.01,
) -> Float[Array, " N"]:
    """Draw random packets of harvested energy, for the `energy` of a `Problem`.

    The first packet arrives in slot 0, and the others arrive in distinct slots that are drawn uniformly. The
    packets' sizes are drawn uniformly too. They are then weighted by the `profile`, and scaled so that the
    mean power is exactly `mean_power`.

    Args:
        key: a JAX random key or an integer seed. The default is seed 0, so a call repeats exactly.
        slots: the number of slots, N.
        packets: the number of energy arrivals, from 1 to `slots`.
        mean_power: the harvested power in watts, averaged over all slots.
        profile: the trend in the packets' sizes. `"uniform"` has none, `"sunrise"` weights them by a quarter
            of a sine wave that rises over the slots, and `"sunset"` by one that falls.
        slot_duration: the length of a slot in seconds.

    Returns:
        The joules that arrive at the start of each slot, of shape `(N,)`. They add up to
        `mean_power × slots × slot_duration`.

    Raises:
        ValueError: if there are more packets than slots, or if another argument is out of its range.

    Example:
        >>> import jaxwf as wf
        >>> energy = wf.scenarios.harvest(slots=10, packets=3, mean_power=2.0, slot_duration=1.0)
        >>> int((energy > 0).sum()), round(float(energy.sum()), 3)
        (3, 20.0)
    """
    slots, packets = require_count("slots", slots, most=_MAX_ENTRIES), require_count("packets", packets)
    if packets > slots:
        raise ValueError(f"`packets` is {packets} but each needs a slot of its own; pass at most {slots}.")
    if profile not in ("uniform", "sunrise", "sunset"):
        raise ValueError(f"`profile` is {profile!r}; use 'uniform', 'sunrise' or 'sunset'.")
    dtype = float_dtype(mean_power)
    power = cast(as_numbers("mean_power", mean_power), dtype)
    duration = cast(as_numbers("slot_duration", slot_duration), dtype)
    for name, value in (("mean_power", power), ("slot_duration", duration)):
        if value.ndim:
            raise ValueError(f"`{name}` has shape {value.shape}; pass one number, or use jax.vmap.")
    require_nonnegative("mean_power", power)
    require(
        "slot_duration", duration, lambda v: np.isfinite(v) & (v > 0), "pass a positive number of seconds"
    )
    total = on_device(cast(power * duration * slots, dtype))
    return _materialised(_arrivals(as_key(key), total, slots, packets, profile))


@compiled(static_argnums=(1, 2, 3, 4))
def _block_normal(key: Array, slots: int, coherence: int, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """One standard normal array of `shape` per slot, drawn afresh every `coherence` slots."""
    blocks = jax.random.normal(key, (-(-slots // coherence), *shape), jnp.float32)
    return blocks.astype(dtype)[jnp.arange(slots) // coherence]


def paper(
    key: Array | None = None,
    *,
    slots: int = 100,
    packets: int = 40,
    mean_power: ArrayLike = 10.0,
    static: bool = False,
    profile: Profile = "uniform",
    inputs: Inputs | AdaptiveModulation = ("bpsk", "4-pam", "16-pam", "32-pam"),
    slot_duration: ArrayLike = 0.01,
    capacity: ArrayLike | None = None,
    peak_power: ArrayLike | None = None,
) -> Problem:
    """Draw a problem in the set-up of Gregori and Payaró, with parallel streams of random gains.

    The paper does not give the distribution of the gains. Here they are independent χ²₁ variables, which have
    mean 1, and they are not sorted. The energy arrives as `harvest` draws it.

    Args:
        key: a JAX random key or an integer seed. The default is seed 0, so a call repeats exactly.
        slots: the number of slots, N.
        packets: the number of energy arrivals, from 1 to `slots`.
        mean_power: the harvested power in watts, averaged over all slots.
        static: whether the gains are drawn once for all slots. By default they are drawn afresh in each slot.
        profile: the trend in the packets' sizes. `"uniform"` has none, `"sunrise"` weights them by a quarter
            of a sine wave that rises over the slots, and `"sunset"` by one that falls.
        inputs: a sequence with one constellation for each of K streams, or an `AdaptiveModulation`. A single
            constellation is used on four streams.
        slot_duration: the length of a slot in seconds.
        capacity: the battery's capacity in joules. The default is no limit.
        peak_power: the limit in watts on a slot's total power, as one number or of shape `(N,)`. The default
            is no limit.

    Returns:
        A `Problem` with linear power `gains` of shape `(N, K)`, and `energy` in joules of shape `(N,)`. Its
        field is real unless a constellation is complex.

    Raises:
        ValueError: if there are more packets than slots, or if another argument is out of its range.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.scenarios.paper(slots=20, packets=6)
        >>> problem.gains.shape, round(float(problem.energy.sum()), 3)
        ((20, 4), 2.0)
    """
    checked = as_problem_inputs(inputs, 4)
    streams = stream_count(checked)
    _require_size(slots=slots, streams=streams)
    channel_key, energy_key = _split(as_key(key))
    energy = harvest(
        energy_key,
        slots=slots,
        packets=packets,
        mean_power=mean_power,
        profile=profile,
        slot_duration=slot_duration,
    )
    amplitudes = _block_normal(channel_key, slots, slots if static else 1, (streams,), energy.dtype)
    return Problem(
        gains=_materialised(_squared(amplitudes)),
        energy=energy,
        inputs=checked,
        slot_duration=slot_duration,
        capacity=capacity,
        peak_power=peak_power,
    )


def rayleigh(
    key: Array | None = None,
    *,
    rx: int = 2,
    tx: int = 2,
    coherence: int = 1,
    field: Field = "complex",
    inputs: Inputs | AdaptiveModulation | None = None,
    slots: int = 100,
    packets: int = 40,
    mean_power: ArrayLike = 10.0,
    profile: Profile = "uniform",
    slot_duration: ArrayLike = 0.01,
    capacity: ArrayLike | None = None,
    peak_power: ArrayLike | None = None,
) -> Problem:
    """Draw a problem for a MIMO link in Rayleigh block fading.

    The entries of the channel matrix are independent and have unit variance. The energy arrives as `harvest`
    draws it.

    Args:
        key: a JAX random key or an integer seed. The default is seed 0, so a call repeats exactly.
        rx: the number of receive antennas.
        tx: the number of transmit antennas.
        coherence: the number of slots for which the channel stays constant before it is drawn afresh.
        field: `"complex"` for entries from `CN(0, 1)`, or `"real"` for entries from `N(0, 1)`.
        inputs: one constellation for all `min(rx, tx)` streams, a sequence with one per stream, or an
            `AdaptiveModulation`. The default is QPSK, or BPSK in the real field.
        slots: the number of slots, N.
        packets: the number of energy arrivals, from 1 to `slots`.
        mean_power: the harvested power in watts, averaged over all slots.
        profile: the trend in the packets' sizes. `"uniform"` has none, `"sunrise"` weights them by a quarter
            of a sine wave that rises over the slots, and `"sunset"` by one that falls.
        slot_duration: the length of a slot in seconds.
        capacity: the battery's capacity in joules. The default is no limit.
        peak_power: the limit in watts on a slot's total power, as one number or of shape `(N,)`. The default
            is no limit.

    Returns:
        A `Problem` with `channels` of shape `(N, rx, tx)`, and `energy` in joules of shape `(N,)`.

    Raises:
        ValueError: if there are more packets than slots, or if another argument is out of its range.

    Example:
        >>> import jaxwf as wf
        >>> wf.scenarios.rayleigh(rx=4, tx=2, coherence=5, inputs="16qam").channels.shape
        (100, 4, 2)
    """
    _require_size(slots=slots, rx=rx, tx=tx)
    coherence = min(require_count("coherence", coherence), slots)
    if field not in ("real", "complex"):
        raise ValueError(f"`field` is {field!r}; use 'real' or 'complex'.")
    channel_key, energy_key = _split(as_key(key))
    energy = harvest(
        energy_key,
        slots=slots,
        packets=packets,
        mean_power=mean_power,
        profile=profile,
        slot_duration=slot_duration,
    )
    parts = _block_normal(channel_key, slots, coherence, (rx, tx, 2), energy.dtype)
    real, imaginary = parts[..., 0], parts[..., 1]
    return Problem(
        _materialised(real if field == "real" else jax.lax.complex(real, imaginary) * 0.5**0.5),
        energy=energy,
        inputs=("bpsk" if field == "real" else "qpsk") if inputs is None else inputs,
        slot_duration=slot_duration,
        capacity=capacity,
        peak_power=peak_power,
        field=field,
    )
