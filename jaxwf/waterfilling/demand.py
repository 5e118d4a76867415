"""A demand says how much energy each slot takes at a given water level.

Each problem that the level search solves has the form

    maximise Σₙ Uₙ(pₙ) subject to energy causality and the battery's capacity.

At the Lagrange multiplier μ, slot n takes the powers that maximise `Uₙ(p) - μ Σ p`. Those powers, as a
function of the level, are its demand, and `Uₙ` is their *worth*. To solve a new problem, subclass `Demand` or
`StreamDemand` and pass it to `allocate`. A peak power works with any demand. Hardware also needs the demand
to define `worth`, and to have a logarithmic level.

Arrays are `(K, F, N)`: K streams, F subcarriers and N slots, which are the paper's channel accesses. A
*channel* is one subcarrier in one slot.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxwf._runtime.arrays import row_sum
from jaxwf._runtime.records import Record
from jaxwf.waterfilling.level import Level


def slot_totals(values: Float[Array, "K F N"]) -> Float[Array, " N"]:
    return row_sum(values.reshape(-1, values.shape[-1]))


def ramp_width(like: Array) -> float:
    """The range of levels over which a demand spreads a jump, for arrays of this precision.

    That range is the jump's *ramp*. On it the demand is continuous, so slots that jump at the same level
    share the energy alike. The relative loss of bits from a ramp can be about its width, and the rounding
    error of a derivative on it is epsilon over its width. The square root of epsilon makes the two equal.
    """
    return float(jnp.finfo(like.dtype).eps) ** 0.5


class Jumps(NamedTuple):
    """The J places at which each slot's demand jumps. They guide the search to its narrow ramps."""

    above: Float[Array, "J N"]  # how far the middle of the ramp lies above the level asked about
    half_width: Float[Array, "J N"]  # of the ramp
    rise: Float[Array, "J N"]  # of the slot's energy along the ramp; zero if the slot has no such jump

    def from_below(self, distance: Float[Array, " N"]) -> "Jumps":
        """The same jumps, as seen from a level that is lower by `distance`."""
        return self._replace(above=self.above + distance[None])


class Demand(Record, abc.ABC):
    """The powers of each slot's streams, as a function of the level."""

    @property
    def is_logarithmic(self) -> bool:
        """True if the level is `-log μ`, as hardware requires. False if it is `-μ`."""
        return True

    @property
    def tolerance(self) -> Array | None:
        """The share of its supply that an epoch's demand may miss; None for as little as rounding allows."""
        return None

    @abc.abstractmethod
    def powers(self, level: Level) -> Float[Array, "K F N"]:
        """Each slot's sum of these must be continuous and non-decreasing in its `level`."""

    def worth(self, powers: Float[Array, "K F N"], level: Float[Array, " N"]) -> Float[Array, " N"]:
        """Each slot's U for the `powers` that it demands at this `level`.

        Only hardware asks for it, to decide whether a slot is worth the power of its circuits.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `worth` to be used with hardware.")

    @abc.abstractmethod
    def level_range(self) -> tuple[Array, Array]:
        """The pair (bottom, top). No slot takes energy below the bottom, or takes more above the top."""

    @abc.abstractmethod
    def first_level(self) -> Level:
        """The level at which each slot begins to take energy; infinite if it never does."""

    def jumps(self, level: Level) -> Jumps | None:
        """Where the demand rises on a ramp of about `ramp_width`; None if it has no such place."""
        return None


class StreamDemand(Demand):
    """Streams that each take `p = scale × curve(height)`, with `height = (level - activation_level)⁺`:

        problem                level      activation_level     scale     curve(x)
        mercury/waterfilling   log W      -log(λ variance)     1 / λ     mmse⁻¹(variance × e⁻ˣ)
        Gaussian inputs        log W      -log λ               1 / λ     eˣ - 1
        projection of y        -μ         -y                   1         x

    `variance` is that of the constellation: 1, unless it has a mean, which takes power and carries nothing.
    """

    activation_level: Float[Array, "K F N"]
    scale: Float[Array, "K F N"]  # zero for a stream that takes nothing at any level
    max_height: Float[Array, "K F N"]  # the height above which the stream's power stops growing

    @abc.abstractmethod
    def curve(self, height: Array) -> Array:
        """A stream's power over its `scale`. It must be zero at a height of zero, and increasing."""

    def powers(self, level: Level) -> Float[Array, "K F N"]:
        height = (level.coarse[None, None] - self.activation_level) + level.fine[None, None]
        height = jnp.where(height > self.max_height, self.max_height, height)
        return self.scale * self.curve(jnp.where((height >= 0) & (self.scale > 0), height, 0))

    def level_range(self) -> tuple[Array, Array]:
        live = self.scale > 0
        bottom = jnp.min(self.activation_level, where=live, initial=jnp.inf)
        top = jnp.max(self.activation_level + self.max_height, where=live, initial=-jnp.inf)
        return jnp.where(live.any(), bottom, 0), jnp.where(live.any(), top, 0)

    def first_level(self) -> Level:
        return Level.at(jnp.min(self.activation_level, (0, 1), where=self.scale > 0, initial=jnp.inf))
