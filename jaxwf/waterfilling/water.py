"""Water levels for parallel streams: the demand `mmse⁻¹(1 / (W λ)) / λ` at the level `log W`."""

import jax.numpy as jnp
from jax import Array, lax

from jaxwf.constellations import gaussian
from jaxwf.information.scalar.streams import Streams
from jaxwf.waterfilling.levels import Allocation, Demand, allocate


def gaussian_streams() -> Streams:
    """Streams that demand as Gaussian inputs do, however many they are and in either field."""
    return Streams.of([gaussian()], "real")


def water_demand(streams: Streams, gains: Array, energy: Array, peak: Array | None = None) -> Demand:
    # The reciprocal of a smaller gain, or its derivative, would overflow.
    live = gains > 1e3 * jnp.finfo(gains.dtype).tiny ** 0.5
    gains = jnp.where(live, gains, 1)
    onset = -jnp.log(gains * streams.variance(gains))
    # At its limit, any one stream would take more than there is.
    ample = energy.sum() if peak is None else jnp.maximum(energy.sum(), peak.max())
    limit = lax.stop_gradient(streams.depth_bound(2 * ample * gains)) + 2
    return Demand(onset, jnp.where(live, 1 / gains, 0), limit)


def water_fill(streams: Streams, gains: Array, energy: Array, room: Array, peak: Array | None) -> Allocation:
    """The best powers for parallel `streams`; arguments as in `levels.allocate`, with `gains` `(K, F, N)`."""
    return allocate(water_demand(streams, gains, energy, peak), streams.snr, energy, room, peak)


def implied_level(streams: Streams, gains: Array, powers: Array) -> Array:
    """The log water level that given powers imply in each slot: that of the stream with most to gain."""
    live = gains > 0
    gains = jnp.where(live, gains, 1)
    depth = streams.depth(gains * powers)
    level = depth - jnp.log(gains * streams.variance(gains))
    return jnp.where(live, level, jnp.inf).min((0, 1))
