"""Mercury/waterfilling of parallel streams, as a demand.

The derivative of a stream's information in its SNR is its MMSE. So at the water level W, a stream with the
gain λ takes the power at which `λ mmse(λ p) = 1 / W`:

    p = mmse⁻¹(min(1, 1 / (W λ))) / λ.

For a Gaussian input that is plain water-filling, `p = (W - 1 / λ)⁺`.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxwf._runtime.records import static
from jaxwf._runtime.staging import stage
from jaxwf.constellations import gaussian
from jaxwf.information.scalar.streams import Streams
from jaxwf.model.energy_budget import Budget
from jaxwf.waterfilling.allocation import Allocation, allocate
from jaxwf.waterfilling.demand import StreamDemand, slot_totals
from jaxwf.waterfilling.load import Load

_GAIN_MARGIN = 1e3  # over the gain whose square underflows: the derivative of 1 / λ divides by that square
HEIGHT_MARGIN = 2  # added to the height at which a stream takes everything, to stay clear of rounding


def gaussian_streams() -> Streams:
    """Streams that demand as Gaussian inputs do, however many they are and in either field."""
    return Streams.of([gaussian()], "real")


def is_live(gains: Array) -> Array:
    """Whether a gain is large enough to be given power."""
    return gains > _GAIN_MARGIN * jnp.finfo(gains.dtype).tiny ** 0.5


def most_power(budget: Budget) -> Array:
    """The most that `allocate` gives to one slot, in its search for the levels or for the peak levels."""
    if budget.losses is not None:  # a burst's level is at most about where one stream takes the overhead
        return budget.total() + budget.losses.overhead
    total = budget.total()
    return total if budget.peak is None else jnp.maximum(total, budget.peak.max())


class Mercury(StreamDemand):
    gains: Float[Array, "K F N"]
    streams: Streams = static()

    @classmethod
    def of(cls, streams: Streams, gains: Array, most: Array) -> "Mercury":
        """The demand of `streams` with these `gains`, of which none will get more power than `most`."""
        live = is_live(gains)
        safe = jnp.where(live, gains, 1)
        # At its greatest height, any one stream would take twice that much, so the cap never binds.
        max_height = lax.stop_gradient(streams.neg_log_mmse_bound(2 * most * safe)) + HEIGHT_MARGIN
        # `λ mmse = 1 / W` reads `-log(mmse / variance) = log W + log(λ variance)`, which is the height.
        activation_level = -jnp.log(safe * streams.variance(like=safe))
        return cls(activation_level, jnp.where(live, 1 / safe, 0), max_height, gains, streams)

    def curve(self, height: Array) -> Array:
        return self.streams.snr(height)

    def worth(self, powers: Array, level: Array) -> Array:
        return slot_totals(self.stream_worths(powers))

    def stream_worths(self, powers: Array) -> Array:
        """The information in nats, divided by ½ in the real field, so that its derivative is `λ mmse`."""
        return self.streams.bits(self.gains * powers) * (math.log(2) / self.streams.prelog)


def water_fill(streams: Streams, gains: Array, budget: Budget) -> Allocation:
    """The best powers for parallel `streams` with `gains` of shape `(K, F, N)`."""
    return allocate(_load(streams, gains, budget), budget)


@stage(static_argnums=0)
def _load(streams: Streams, gains: Array, budget: Budget) -> Load:
    return Load.of(Mercury.of(streams, gains, most_power(budget)))


def implied_level(streams: Streams, gains: Array, powers: Array) -> Array:
    """The log water level that given powers imply in each slot: that of the stream with most to gain."""
    live = gains > 0
    gains = jnp.where(live, gains, 1)
    level = streams.neg_log_mmse(gains * powers) - jnp.log(gains * streams.variance(like=gains))
    return jnp.where(live, level, jnp.inf).min((0, 1))
