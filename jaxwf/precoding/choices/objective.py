"""The total bits if each channel sends its own choice of modulation, as an objective for the ascent.

A channel's K × K rotation is block diagonal, with a block for each part of its choice, and so is its MMSE
matrix. Only the estimate of those differs from the case of fixed inputs.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from jaxwf._runtime.sparse_map import sparse_map
from jaxwf.information.receivers.base import Receiver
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


def cost_per_channel(parts: Parts, receiver: Receiver) -> float:
    """The cost of one sample of the costliest choice, since a channel samples only its own."""
    costs = [receiver.cost_per_sample(part.inputs) for part in parts.parts]
    return float((np.array(parts.members) @ costs).max())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class ChosenRate(RateObjective):
    """The `inputs` are those of all parts. The modes of silent streams have no gain, and so get no power."""

    modulation: Int[Array, "U N"]
    parts: Parts = dataclasses.field(metadata={"static": True})

    def cost_per_channel(self) -> float:
        return cost_per_channel(self.parts, self.receiver)

    def in_slots(self, own: slice) -> "ChosenRate":
        return dataclasses.replace(super().in_slots(own), modulation=jax.device_get(self.modulation)[:, own])

    def _estimates(self, point: Point, key: Array, with_mmse: bool) -> list[Estimate]:
        using = channels_using(self.parts, self.modulation, self.gains.shape[1])
        found = [
            self._part_estimate(part, in_use, point, key, with_mmse)
            for part, in_use in zip(self.parts.parts, using, strict=True)
        ]
        # The parts' errors are independent, so their variances add.
        stderr = jnp.linalg.norm(lax.stop_gradient(jnp.stack([own.stderr for own in found])), axis=0)
        estimates = [jax.tree.map(lambda *terms: sum(terms), *found)._replace(stderr=stderr)]
        return self._cut_off(estimates) if self.receiver.can_be_negative(self.inputs) else estimates

    def _part_estimate(
        self, part: Part, in_use: Array, point: Point, key: Array, with_mmse: bool
    ) -> Estimate:
        """The part's bits and its block of the MMSE matrix, which are zero in the channels without it."""
        (rotations,), bundle = point.rotations, (part.modes,)
        block = slice(None), *np.ix_(part.modes, part.modes)
        snr = groups.gather(self.gains * point.powers, bundle)
        # The parts of one choice begin at different modes, so their keys differ.
        keys = groups.keys(key, self.slots_left, self.gains.shape[1], bundle, part.modes[0])

        def estimate(rows: tuple[Array, Array, Array]) -> Estimate:
            snr, turn, keys = rows
            return rotated_estimate(
                snr, turn, part.inputs, self.field, self.receiver, keys, self.sampling, with_mmse
            )

        found = sparse_map(estimate, (snr, rotations[block], keys), in_use)
        return (
            found._replace(mmse=jnp.zeros_like(rotations).at[block].set(found.mmse)) if with_mmse else found
        )
