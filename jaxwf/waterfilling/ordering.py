"""Larger alphabets on stronger modes: the permutations `V` of the ordered closed form.

A mode receives `Vᴴ s`, so `V[k, m] = 1` puts stream k on mode m.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxwf._runtime.driver import stacked
from jaxwf._runtime.staging import stage
from jaxwf.constellations import Constellation
from jaxwf.model.modulation import AdaptiveModulation, choices_of
from jaxwf.model.precoders import matrix_dtype
from jaxwf.model.prepared_problem import PreparedProblem, assemble
from jaxwf.model.problem import Problem
from jaxwf.model.solution import Solution


def ranks(values: Any) -> Any:
    """Along the first axis, 0 for the largest value, and so on. Of equal values the earlier ranks first."""
    earlier = np.tri(len(values), k=-1, dtype=bool).reshape(len(values), -1, *[1] * (values.ndim - 1))
    return ((values[None] > values[:, None]) | ((values[None] == values[:, None]) & earlier)).sum(1)


def _size(stream: Constellation) -> Any:
    """An alphabet is as large as its entropy, so that symbols which are hardly sent hardly count."""
    return stream.entropy


def can_gain_by_ordering(problem: Problem) -> bool:
    """Whether ordering can change the closed form. Equal inputs have nothing to exchange."""
    inputs = problem.inputs
    if isinstance(inputs, AdaptiveModulation) and problem.channels is not None:  # the modes are in order
        return Ranking.of(inputs).inputs != inputs
    return any(len(set(choice)) > 1 for choice in choices_of(inputs))


class Ranking(NamedTuple):
    """The choices of modulation, each with its larger alphabets first and its silent streams last."""

    inputs: AdaptiveModulation
    places: Int[np.ndarray, "C K"]  # [c, k]: the position of the user's stream k in the ranked choice c

    @classmethod
    def of(cls, given: AdaptiveModulation, size: Callable[[Constellation], float] = _size) -> "Ranking":
        sizes = [[-1 if stream is None else size(stream) for stream in choice] for choice in given.choices]
        places = ranks(np.transpose(sizes)).T
        choices = [
            [own[k] for k in order] for own, order in zip(given.choices, places.argsort(1), strict=True)
        ]
        return cls(AdaptiveModulation(choices, given.per), places)

    def in_given_order(self, solution: Solution) -> Solution:
        """A solution for the ranked `inputs`, with the rows of V and the columns of B in the user's order."""
        places = jnp.asarray(self.places)[solution.modulation]
        if places.ndim < solution.powers.ndim:  # the subcarriers of a slot share its choice
            places = places[:, None]
        return dataclasses.replace(
            solution,
            rotations=jnp.take_along_axis(solution.rotations, places[..., None], -2),
            precoders=jnp.take_along_axis(solution.precoders, places[..., None, :], -1),
        )


class Pairing(NamedTuple):
    """Which stream rides which mode."""

    prepared: PreparedProblem
    rides: Bool[Array, "K K F N"] | None  # [stream, mode]; None for V = I
    gains: Float[Array, "K F N"]  # of each stream's mode
    ranking: Ranking | None = None  # with a choice of modulation, `prepared` has these ranked inputs

    @classmethod
    def of(cls, prepared: PreparedProblem, ordered: bool) -> "Pairing":
        return _ordered(prepared) if ordered else cls(prepared, None, prepared.gains)

    @property
    def paired(self) -> PreparedProblem:
        """The problem with each stream's gain in place of each mode's."""
        return self.prepared._replace(gains=self.gains)

    def solution(
        self,
        powers: Float[Array, "K F N"],
        level: Array,
        converged: Array,
        stats: dict[str, Any] | None = None,
        duty: Array | None = None,
        modulation: Array | None = None,
    ) -> Solution:
        """From the powers of the streams, as found on `paired`."""
        known: dict[str, Any] = {"duty": duty, "modulation": modulation, "stats": stats}
        if self.rides is None:
            return assemble(self.prepared, powers, level, converged, **known)
        shape = self.prepared.time_first(powers).shape
        rotations = (
            self.rides.transpose(3, 2, 0, 1).reshape(*shape, -1).astype(matrix_dtype(self.prepared.problem))
        )
        of_modes = jnp.where(self.rides, powers[:, None], 0).sum(0)
        bits = self.paired.parallel_bits(powers, modulation)
        solution = assemble(
            self.prepared, of_modes, level, converged, rotations=rotations, bits=bits, **known
        )
        return solution if self.ranking is None else self.ranking.in_given_order(solution)


@stage()
def _ordered(prepared: PreparedProblem) -> Pairing:
    inputs, ranking = prepared.problem.inputs, None
    if isinstance(inputs, AdaptiveModulation):
        ranking, streams = Ranking.of(inputs), np.arange(len(prepared.gains))
        prepared = prepared.with_inputs(ranking.inputs)
    else:
        streams = ranks(stacked([_size(stream) for stream in inputs]))
    rides = ranks(prepared.gains)[None] == streams[:, None, None, None]
    return Pairing(prepared, rides, jnp.where(rides, prepared.gains[None], 0).sum(1), ranking)
