"""The total bits if each channel sends its own choice of modulation, as an objective for the ascent.

A channel's K × K rotation is block diagonal, with a block for each part of its choice, and so is its MMSE
matrix. Only the estimate of those differs from the case of fixed inputs.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from jaxwf.information.vector.estimators import Estimate
from jaxwf.model.choice_parts import Part, Parts
from jaxwf.model.evaluation import rotated_estimate
from jaxwf.precoding import groups
from jaxwf.precoding.objective import Point
from jaxwf.precoding.rate_objective import RateObjective


def channels_using(
    parts: Parts, modulation: Int[Array, "U N"], subcarriers: int
) -> Bool[Array, "P channels"]:
    """Whether each part is in use in each channel, with the channels in the order of `groups.gather`."""
    in_use = jnp.broadcast_to(parts.in_use(modulation), (len(parts.parts), subcarriers, modulation.shape[1]))
    return in_use.swapaxes(1, 2).reshape(len(in_use), -1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class ChosenRate(RateObjective):
    """The `inputs` are those of all parts. The modes of silent streams have no gain, and so get no power."""

    modulation: Int[Array, "U N"]
    parts: Parts = dataclasses.field(metadata={"static": True})

    def cost_per_channel(self) -> float:
        return sum(self.receiver.cost_per_sample(part.inputs) for part in self.parts.parts)

    def in_slots(self, own: slice) -> "ChosenRate":
        return dataclasses.replace(super().in_slots(own), modulation=jax.device_get(self.modulation)[:, own])

    def _estimates(self, point: Point, key: Array, with_mmse: bool) -> list[Estimate]:
        (rotations,) = point.rotations
        zero = jnp.zeros(len(rotations), point.powers.dtype)
        no_mmse: Any = jnp.zeros_like(rotations) if with_mmse else None
        nothing = Estimate(zero, zero, no_mmse)
        found = []
        for part, in_use in zip(
            self.parts.parts, channels_using(self.parts, self.modulation, self.gains.shape[1]), strict=True
        ):
            # Shapes cannot depend on the choices, so a part is sampled in all channels or in none.
            sampled = functools.partial(self._part_estimate, part, in_use, point, key, with_mmse)
            found.append(lax.cond(in_use.any(), sampled, lambda: nothing))
        total = jax.tree.map(lambda *terms: sum(terms), *found)
        # A group's error is independent of the others', so the variances add.
        estimates = [
            total._replace(stderr=jnp.sqrt(sum(lax.stop_gradient(own.stderr) ** 2 for own in found)))
        ]
        return self._cut_off(estimates) if self.receiver.can_be_negative(self.inputs) else estimates

    def _part_estimate(
        self, part: Part, in_use: Array, point: Point, key: Array, with_mmse: bool
    ) -> Estimate:
        """The part's bits and its block of the MMSE matrix, which are zero in the channels without it."""
        (rotations,), bundle = point.rotations, (part.modes,)
        block = slice(None), *np.ix_(part.modes, part.modes)
        own = jnp.where(in_use[:, None, None], rotations[block], jnp.eye(len(part.modes))[None])
        snr = groups.gather(self.gains * point.powers, bundle)
        # The parts of one choice begin at different modes, so their keys differ.
        keys = groups.keys(key, self.slots_left, self.gains.shape[1], bundle, part.modes[0])
        bits, stderr, mmse = rotated_estimate(
            snr,
            own.astype(rotations.dtype),
            part.inputs,
            self.field,
            self.receiver,
            keys,
            self.sampling,
            with_mmse,
        )
        if with_mmse:
            mmse = jnp.zeros_like(rotations).at[block].set(jnp.where(in_use[:, None, None], mmse, 0))
        return Estimate(jnp.where(in_use, bits, 0), jnp.where(in_use, stderr, 0), mmse)
