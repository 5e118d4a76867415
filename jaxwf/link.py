"""A problem in the form that the solvers work on, and the way back to a Solution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxwf._arrays import adjoint, matmul, nan_unless, safe_sqrt, with_value
from jaxwf._scans import clamped_sum, previous, upcoming
from jaxwf.information.scalar.streams import Streams
from jaxwf.problem import Problem, gains_shape, input_modes, sanitised
from jaxwf.solution import Solution


class Link(NamedTuple):
    """Streams first and time last, with energy in units of power × slot."""

    problem: Problem  # with zeros in place of invalid values
    valid: Bool[Array, ""]
    gains: Float[Array, "K F N"]
    energy: Float[Array, " N"]  # each arrival, cut to the capacity
    room: Float[Array, " N"]  # the most that the battery can carry out of each slot and lose nothing
    peak: Float[Array, " N"] | None

    @classmethod
    def of(cls, problem: Problem) -> "Link":
        problem, valid = sanitised(problem)
        capacity, duration = battery_capacity(problem), problem.slot_duration
        energy = jnp.where(problem.energy > capacity, capacity, problem.energy)
        # No more than everything can ever be stored or spent, which keeps infinite limits out of the sums.
        ample = 2 * energy.sum() + (energy.sum() == 0)
        room = upcoming(jnp.where(capacity > ample, ample, capacity) - energy, 0)
        energy, room, ample = energy / duration, room / duration, ample / duration
        peak = problem.peak_power
        if peak is not None:
            peak = jnp.broadcast_to(jnp.where(peak > ample, ample, peak), energy.shape)
        return cls(problem, valid, time_last(problem.gains), energy, room, peak)

    def streams(self) -> Streams:
        return Streams.of(self.problem.inputs, self.problem.field)

    def time_first(self, values: Array) -> Array:
        """`(K, F, N)` to the shape of the problem's gains."""
        return values.T.reshape(gains_shape(self.problem))

    def parallel_bits(self, powers: Array) -> Array:
        """Bits in each slot with `V = I`."""
        return self.streams().bits(self.gains * powers).sum((0, 1))


def time_last(values: Array) -> Array:
    """`(N, K)` or `(N, F, K)` to `(K, F, N)`."""
    return values.reshape(len(values), -1, values.shape[-1]).T


def battery_capacity(problem: Problem) -> Array:
    """The capacity in joules, infinite where there is none."""
    return jnp.asarray(jnp.inf, problem.energy.dtype) if problem.capacity is None else problem.capacity


def matrix_dtype(problem: Problem) -> Any:
    return jnp.result_type(problem.energy.dtype, 1j if problem.field == "complex" else 1.0)


def run_battery(problem: Problem, spend: Array) -> tuple[Array, Array]:
    """Joules left after each slot, and joules lost from each arrival, when slots spend `spend` joules."""
    capacity = battery_capacity(problem)
    battery = clamped_sum(problem.energy - spend, jnp.full_like(spend, -jnp.inf), capacity - spend)
    excess = previous(battery, 0) + problem.energy - capacity
    return with_value(jnp.maximum(battery, 0), battery), jnp.where(excess > 0, excess, 0)


def assemble(
    link: Link,
    powers: Float[Array, "K F N"],
    log_level: Float[Array, " N"],
    converged: Array | bool = True,
    *,
    rotations: Array | None = None,
    bits: Array | None = None,
    stderr: Array | float = 0.0,
    stats: dict[str, Any] | None = None,
) -> Solution:
    """Complete a schedule. Without `rotations` and `bits`, `V = I` and the score comes from quadrature."""
    problem = link.problem
    bits = link.parallel_bits(powers) if bits is None else bits
    battery, overflow = run_battery(problem, problem.slot_duration * powers.sum((0, 1)))
    powers = link.time_first(powers)
    identity = jnp.eye(len(problem.inputs), dtype=matrix_dtype(problem))
    modes = input_modes(problem)
    if modes is None:
        modes = jnp.broadcast_to(identity, (*powers.shape, len(identity)))
    precoders = modes.astype(identity.dtype) * safe_sqrt(powers)[..., None, :]
    if rotations is None:
        rotations = jnp.broadcast_to(identity, (*powers.shape, len(identity)))
    else:
        precoders = matmul(precoders, adjoint(rotations))
    arrays = {
        "powers": powers,
        "rotations": rotations,
        "precoders": precoders,
        "bits": bits,
        "total_bits": bits.sum(),
        "stderr": jnp.asarray(stderr, bits.dtype),
        "log_level": log_level,
        "battery": battery,
        "overflow": overflow,
    }
    return Solution(
        **{name: nan_unless(link.valid, value) for name, value in arrays.items()},
        converged=link.valid & converged & jnp.isfinite(arrays["total_bits"]),
        stats=stats or {},
        field=problem.field,
    )
