"""Mercury/waterfilling for `V = I`, on fixed inputs or with a choice of modulation.

Each choice takes the powers that the closed form would give it, were it the only one. The choices are then
compared by the rate of the problem's receiver at those powers.
"""

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxwf._runtime.records import static
from jaxwf.constellations import Field, prelog
from jaxwf.information.receivers.base import Receiver
from jaxwf.information.scalar.bitwise import BitwiseStreams
from jaxwf.information.scalar.streams import Streams
from jaxwf.model.choice_parts import Parts
from jaxwf.model.energy_budget import Budget
from jaxwf.model.modulation import AdaptiveModulation, ProblemInputs
from jaxwf.model.prepared_problem import PreparedProblem
from jaxwf.waterfilling.allocation import Allocation
from jaxwf.waterfilling.choices.demand import Choosing, softness_for
from jaxwf.waterfilling.choices.search import choose
from jaxwf.waterfilling.mercury import Mercury, gaussian_streams, implied_level, most_power, water_fill


class ParallelChoices(Choosing):
    """The choices' demand if each part is one constellation on one mode."""

    demand: Mercury
    received: Streams | BitwiseStreams = static()  # the parts' rates on the receiver
    field: Field = static()

    @classmethod
    def of(
        cls,
        inputs: AdaptiveModulation,
        field: Field,
        receiver: Receiver,
        gains: Float[Array, "K F N"],
        most: Array,
        mercury: bool = True,
    ) -> "ParallelChoices":
        """The relaxed demand. `most` is as for `Mercury`, and `mercury` as for `water_fill_inputs`."""
        parts = Parts.parallel(inputs)
        streams = Streams.of(parts.inputs, field) if mercury else gaussian_streams()
        demand = Mercury.of(streams, gains[parts.modes], most)
        received = receiver.parallel_streams(parts.inputs, field)
        return cls(demand, jnp.array(True), parts, softness_for(gains), received, field)

    def part_rates(self, powers: Array, level: Array) -> Array:
        return self.received.bits(self.demand.gains * powers) * (math.log(2) / prelog(self.field))

    def part_worths(self, powers: Array, level: Array) -> Array:
        return self.demand.stream_worths(powers)


def water_fill_inputs(
    inputs: ProblemInputs,
    field: Field,
    receiver: Receiver,
    gains: Float[Array, "K F N"],
    budget: Budget,
    mercury: bool = True,
) -> tuple[Int[Array, "U N"] | None, Allocation]:
    """The choices, which are None for fixed inputs, and the powers of the K modes.

    Without `mercury`, the powers are those for Gaussian inputs.
    """
    if not isinstance(inputs, AdaptiveModulation):
        return None, water_fill(Streams.of(inputs, field) if mercury else gaussian_streams(), gains, budget)
    choosing = ParallelChoices.of(inputs, field, receiver, gains, most_power(budget), mercury)
    modulation, found = choose(choosing, budget)
    return modulation, found._replace(powers=jnp.zeros_like(gains).at[choosing.parts.modes].add(found.powers))


def best_choices_for(prepared: PreparedProblem, powers: Float[Array, "K F N"]) -> tuple[Array | None, Array]:
    """The best choices for given `powers`, or None for fixed inputs, and the log level that they imply."""
    problem = prepared.problem
    if not isinstance(problem.inputs, AdaptiveModulation):
        return None, implied_level(prepared.streams(), prepared.gains, powers)
    modulation = prepared.bits_by_choice(powers).argmax(0).astype(jnp.int32)
    parts = Parts.parallel(problem.inputs)
    gains = jnp.where(parts.in_use(modulation), prepared.gains[parts.modes], 0)
    return modulation, implied_level(Streams.of(parts.inputs, problem.field), gains, powers[parts.modes])
