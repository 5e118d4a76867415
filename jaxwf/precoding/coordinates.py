"""The units and the order in which an ascent works, and the conversions to and from the problem's own.

An ascent sees the powers p / unit and the gains λ × unit, so the SNRs λ p are unchanged. The unit is about
the mean power per mode, so that no step size or floor depends on the problem's scale.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact, Int

from jaxwf.constellations import Constellation
from jaxwf.model.energy_budget import Budget
from jaxwf.model.prepared_problem import PreparedProblem, time_last
from jaxwf.model.problem import fixed_inputs, gains_shape
from jaxwf.precoding import groups
from jaxwf.precoding.objective import Point


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coordinates:
    """A problem, with its unit of power and the order of its streams and modes.

    Position r holds the stream `streams[r]` and, in each channel, the mode `modes[r]`. A search for rotations
    puts both in rank order (see `groups`); with fixed rotations they keep the problem's order.
    """

    prepared: PreparedProblem
    unit: Array  # watts
    modes: Int[Array, "K F N"] | None  # None for the problem's order
    streams: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    layout: tuple[groups.Bundle, ...] = dataclasses.field(metadata={"static": True})  # empty for V = I

    @classmethod
    def of(
        cls, prepared: PreparedProblem, layout: tuple[groups.Bundle, ...], *, ranked: bool
    ) -> "Coordinates":
        """The unit is the total energy over all modes and slots, adjusted for circuit and peak power."""
        live = prepared.gains.any(0)  # channels without any gain, such as padding, do not count
        count = jnp.maximum(len(prepared.gains) * live.sum(), 1).astype(prepared.gains.dtype)
        unit = prepared.budget.total() / count
        if prepared.budget.losses is not None:  # a burst radiates about as much as its circuits draw
            unit = jnp.maximum(unit, prepared.budget.losses.overhead * live.any(0).sum() / count)
        if prepared.budget.peak is not None:
            unit = jnp.minimum(unit, jnp.where(live.any(0), prepared.budget.peak, 0).sum() / count)
        unit = lax.stop_gradient(jnp.where(unit > 0, unit, 1))
        if ranked:
            streams = tuple(groups.ranked_streams(fixed_inputs(prepared.problem)))
            return cls(prepared, unit, jnp.argsort(-prepared.gains, axis=0), streams, layout)
        return cls(prepared, unit, None, tuple(range(len(prepared.gains))), layout)

    @property
    def inputs(self) -> tuple[Constellation, ...]:
        return tuple(fixed_inputs(self.prepared.problem)[stream] for stream in self.streams)

    @property
    def gains(self) -> Float[Array, "K F N"]:
        """The SNR of one unit of power."""
        return self._by_position(self.prepared.gains) * self.unit

    @property
    def budget(self) -> Budget:
        return self.prepared.budget.in_units_of(self.unit)

    def _by_position(self, values: Array) -> Array:
        return values if self.modes is None else jnp.take_along_axis(values, self.modes, 0)

    def from_watts(self, powers: Float[Array, "K F N"]) -> Array:
        return self._by_position(powers) / self.unit

    def to_watts(self, powers: Array) -> Float[Array, "K F N"]:
        by_mode = powers if self.modes is None else jnp.take_along_axis(powers, jnp.argsort(self.modes, 0), 0)
        return self.unit * by_mode

    def to_rotations(self, blocks: tuple[Array, ...]) -> Inexact[Array, "... K K"] | None:
        """The problem's `V`, whose rows are streams and whose columns are modes."""
        if not self.layout:
            return None
        size = len(self.streams)
        rotations = groups.block_diagonal(blocks, self.layout, size)[:, np.argsort(self.streams)]
        if self.modes is not None:
            rotations = jnp.take_along_axis(rotations, jnp.argsort(self.modes, 0).T.reshape(-1, 1, size), 2)
        return rotations.reshape(*gains_shape(self.prepared.problem), size)

    def from_rotations(self, rotations: Inexact[Array, "... K K"]) -> tuple[Array, ...]:
        """The inverse of `to_rotations`. Entries that join different groups are dropped."""
        size = len(self.streams)
        rotations = rotations.reshape(-1, size, size)[:, np.array(self.streams)]
        if self.modes is not None:
            rotations = jnp.take_along_axis(rotations, self.modes.T.reshape(-1, 1, size), 2)
        return groups.diagonal_blocks(rotations, self.layout)

    def point(self, powers: Array, rotations: Array) -> Point:
        """The `Point` for powers and rotations that are shaped as in a `Solution`."""
        return Point(self.from_watts(time_last(powers)), self.from_rotations(rotations))

    def schedule(self, point: Point) -> tuple[Array, Array | None]:
        """The inverse of `point`."""
        return self.prepared.time_first(self.to_watts(point.powers)), self.to_rotations(point.rotations)
