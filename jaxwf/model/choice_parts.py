"""The *parts* of which the choices of adaptive modulation are made.

A part is one constellation on one mode, or a group of rotated streams on their modes. The parts of a choice
do not interfere, so their powers and their rates add up. Many choices share a part: the 14 choices of the
ladder for two streams have only 8 parts. So the solvers work on parts, and add them up for each choice.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxwf.constellations import Constellation
from jaxwf.model.modulation import ProblemInputs, choices_of, is_per_subcarrier, sent


class Part(NamedTuple):
    modes: tuple[int, ...]
    inputs: tuple[Constellation, ...]  # one for each of its modes


class Parts(NamedTuple):
    """P distinct parts, and those that each of the C choices has.

    A *unit* is what makes one choice: a slot, or one subcarrier of a slot. Arrays by unit are `(U, N)`, where
    U is 1 or the number of subcarriers F.
    """

    parts: tuple[Part, ...]
    members: tuple[tuple[bool, ...], ...]  # [choice][part]
    per_subcarrier: bool

    @classmethod
    def of(cls, inputs: ProblemInputs, groups: Iterable[Iterable[tuple[int, ...]]]) -> "Parts":
        """`groups` lists, for each choice, the streams of each of its parts. Stream k rides mode k."""
        by_choice = [
            [Part(group, sent(tuple(choice[k] for k in group))) for group in own]
            for choice, own in zip(choices_of(inputs), groups, strict=True)
        ]
        parts = tuple(dict.fromkeys(part for own in by_choice for part in own))
        members = tuple(tuple(part in own for part in parts) for own in by_choice)
        return cls(parts, members, is_per_subcarrier(inputs))

    @classmethod
    def parallel(cls, inputs: ProblemInputs) -> "Parts":
        """The parts for `V = I`, where each stream that is not silent is a part of its own."""
        groups = ([(k,) for k, stream in enumerate(own) if stream is not None] for own in choices_of(inputs))
        return cls.of(inputs, groups)

    @property
    def modes(self) -> Int[np.ndarray, " P"]:
        """The first mode of each part, which for `V = I` is its only one."""
        return np.array([part.modes[0] for part in self.parts])

    @property
    def inputs(self) -> tuple[Constellation, ...]:
        """The first constellation of each part."""
        return tuple(part.inputs[0] for part in self.parts)

    def by_choice(self, values: Float[Array, "P F N"]) -> Float[Array, "C F N"]:
        """The sum over each choice's parts."""
        return jnp.einsum("cp,pfn->cfn", np.array(self.members, values.dtype), values, precision="highest")

    def by_part(self, shares: Float[Array, "C U N"]) -> Float[Array, "P U N"]:
        """The sum over the choices that have each part."""
        return jnp.einsum("cp,cun->pun", np.array(self.members, shares.dtype), shares, precision="highest")

    def by_unit(self, values: Float[Array, "... F N"]) -> Float[Array, "... U N"]:
        return values if self.per_subcarrier else values.sum(-2, keepdims=True)

    def in_use(self, modulation: Int[Array, "U N"]) -> Bool[Array, "P U N"]:
        """Which parts belong to each unit's choice."""
        return jnp.asarray(self.members).T[:, modulation]


def chosen(values: Float[Array, "C U N"], modulation: Int[Array, "U N"]) -> Float[Array, "U N"]:
    """The value of each unit's own choice."""
    return jnp.take_along_axis(values, modulation[None], 0)[0]
