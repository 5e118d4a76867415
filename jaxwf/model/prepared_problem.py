"""A problem as the arrays that the solvers work on, and the way from their schedule back to a `Solution`.

The solvers hold gains and powers as `(K, F, N)`: streams, subcarriers, and time last, along which the
battery's recursions run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxwf._runtime.arrays import nan_unless
from jaxwf._runtime.staging import stage
from jaxwf.information.scalar.streams import Streams
from jaxwf.model.battery import ACCOUNTS, Battery, Flows
from jaxwf.model.choice_parts import Parts, chosen
from jaxwf.model.energy_budget import Budget
from jaxwf.model.idle_reserve import obligations
from jaxwf.model.modulation import ProblemInputs
from jaxwf.model.precoders import identities, precoder_matrices
from jaxwf.model.problem import (
    Problem,
    fixed_inputs,
    gains_shape,
    modulation_shape,
    numpy_gains,
    receiver_of,
    sanitised,
    with_leaves,
)
from jaxwf.model.solution import Solution


class PreparedProblem(NamedTuple):
    """A problem's gains with streams first and time last, and its energy constraints."""

    problem: Problem  # with zeros in place of invalid values
    valid: Bool[Array, ""]  # Under a trace, bad values cannot raise, so they turn every result into NaN
    gains: Float[Array, "K F N"]
    budget: Budget

    @staticmethod
    def of(problem: Problem, ideal: bool = False) -> "PreparedProblem":
        """`ideal` says that the problem's hardware, if it has any, loses nothing."""
        return _prepared(problem, numpy_gains(problem), ideal and problem.hardware is not None)

    def with_inputs(self, inputs: ProblemInputs) -> "PreparedProblem":
        return self._replace(problem=with_leaves(self.problem, inputs=inputs))

    def valid_if(self, condition: Array) -> "PreparedProblem":
        return self._replace(valid=self.valid & condition)

    def streams(self) -> Streams:
        return Streams.of(fixed_inputs(self.problem), self.problem.field)

    def time_first(self, values: Array) -> Array:
        """`(K, F, N)` to the shape of the problem's gains."""
        return values.T.reshape(gains_shape(self.problem))

    def parallel_bits(self, powers: Array, modulation: Array | None = None) -> Array:
        """Bits in each slot with `V = I` and the radio on throughout, on the problem's receiver."""
        problem = self.problem
        if modulation is not None:
            return chosen(self.bits_by_choice(powers), modulation).sum(0)
        return (
            receiver_of(problem)
            .parallel_rate(self.gains * powers, fixed_inputs(problem), problem.field)
            .sum(0)
        )

    def bits_by_choice(self, powers: Array) -> Float[Array, "C U N"]:
        """The bits that each choice of modulation would carry in each unit, with `V = I`; see `Parts`."""
        receiver, parts = receiver_of(self.problem), Parts.parallel(self.problem.inputs)
        streams = receiver.parallel_streams(parts.inputs, self.problem.field)
        bits = parts.by_choice(streams.bits((self.gains * powers)[parts.modes]))
        return parts.by_unit(receiver.at_least_zero(bits, parts.inputs))


@stage(static_argnums=2)
def _prepared(problem: Problem, known_gains: Array | None, ignores_hardware: bool) -> PreparedProblem:
    problem, valid = sanitised(problem)
    battery = Battery.of(problem)._replace(hardware=None if ignores_hardware else problem.hardware)
    gains = problem.gains if known_gains is None else jnp.where(valid, known_gains, 0)
    return PreparedProblem(problem, valid, time_last(gains), Budget.of(battery, problem.energy))


def time_last(values: Array) -> Array:
    """`(N, K)` or `(N, F, K)` to `(K, F, N)`."""
    return values.reshape(len(values), -1, values.shape[-1]).T


def flows_of(problem: Problem, solution: Solution) -> Flows:
    """Where a concrete solution's joules go on this problem's hardware, as NumPy arrays."""
    if problem.hardware is None:
        duty = 1 if solution.duty is None else np.asarray(solution.duty)
        power = np.asarray(solution.powers).reshape(len(problem.energy), -1).sum(1)
        radiated = Battery(float(problem.slot_duration), None, None).spent(power, duty)
        accounts = dict.fromkeys(ACCOUNTS, 0 * radiated) | {"radiated": radiated}
    elif all(name in solution.stats for name in ACCOUNTS):
        accounts = {name: solution.stats[name] for name in ACCOUNTS}
    else:
        raise ValueError(
            "`solution` was not made for a problem with hardware; pass the problem that was solved."
        )
    return jax.device_get(Flows(**accounts, overflow=solution.overflow, battery=solution.battery))


def assemble(
    prepared: PreparedProblem,
    powers: Float[Array, "K F N"],
    log_level: Float[Array, " N"],
    converged: Array | bool = True,
    *,
    duty: Array | None = None,
    idle: Array | None = None,
    rotations: Array | None = None,
    modulation: Array | None = None,
    bits: Array | None = None,
    stderr: Array | float = 0.0,
    stats: dict[str, Any] | None = None,
) -> Solution:
    """The solution for a schedule, with its precoders, its bits and the accounts of its energy.

    Args:
        duty: the share of each slot with the radio on; all of it by default.
        idle: the joules that each slot paid for its idle power; by default, what an offline schedule owes.
        rotations: `V = I` by default.
        modulation: the index of each choice, `(F, N)` or `(1, N)`; the first choice by default.
        bits: of each slot if its radio were on throughout; by default from quadrature, for `V = I`.
        stderr: the standard error of the total bits.
    """
    problem = prepared.problem
    bits = prepared.parallel_bits(powers, modulation) if bits is None else bits
    if duty is not None:
        bits, powers = duty * bits, jnp.where(duty[None, None] > 0, powers, 0)
    battery = Battery.of(problem)
    if problem.hardware is not None and idle is None:
        idle = obligations(battery, problem.energy).paid
    flows = battery.run(problem.energy, powers.sum((0, 1)), duty, idle)
    if problem.hardware is not None:
        stats = (stats or {}) | {name: nan_unless(prepared.valid, getattr(flows, name)) for name in ACCOUNTS}
    powers = prepared.time_first(powers)
    arrays = {
        "powers": powers,
        "rotations": identities(problem) if rotations is None else rotations,
        "precoders": precoder_matrices(problem, powers, rotations),
        "bits": bits,
        "total_bits": bits.sum(),
        "stderr": jnp.asarray(stderr, bits.dtype),
        "log_level": log_level,
        "battery": flows.battery,
        "overflow": flows.overflow,
        "duty": jnp.ones_like(bits) if duty is None else duty,
    }
    shape = modulation_shape(problem)
    return Solution(
        **{name: nan_unless(prepared.valid, value) for name, value in arrays.items()},
        modulation=jnp.zeros(shape, jnp.int32) if modulation is None else modulation.T.reshape(shape),
        converged=prepared.valid & converged & jnp.isfinite(arrays["total_bits"]),
        stats=stats or {},
        field=problem.field,
    )
