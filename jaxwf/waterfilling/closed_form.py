"""Mercury Water-Flowing, and the strategies that leave out the mercury, the flow, or both.

With `V = I` the streams are parallel, and each takes the power `p = mmse⁻¹(min(1, 1 / (W λ))) / λ` at its
slot's water level W. The level search finds the levels.
"""

import jax.numpy as jnp
from jax import Array

from jaxwf._runtime.compiling import FEW_SLOTS
from jaxwf._runtime.scans import upcoming
from jaxwf._runtime.staging import runs_in_stages, stage
from jaxwf.model.energy_budget import Budget
from jaxwf.model.hardware import is_ideal
from jaxwf.model.modulation import AdaptiveModulation
from jaxwf.model.prepared_problem import PreparedProblem
from jaxwf.model.problem import Problem, has_free_inputs, receiver_of
from jaxwf.model.solution import Solution
from jaxwf.waterfilling.allocation import Allocation
from jaxwf.waterfilling.choices.parallel import water_fill_inputs
from jaxwf.waterfilling.ordering import Pairing


def _is_compiled_whole(problem: Problem, *_: bool) -> bool:
    """A choice of modulation runs dozens of level searches, which would be slow in stages."""
    return isinstance(problem.inputs, AdaptiveModulation) or has_free_inputs(problem)


@runs_in_stages(static_argnums=(1, 2, 3, 4), longest=FEW_SLOTS, unless=_is_compiled_whole)
def _solved(problem: Problem, mercury: bool, flow: bool, ordered: bool, ideal: bool) -> Solution:
    prepared = PreparedProblem.of(problem, ideal)
    pairing = Pairing.of(prepared, ordered)
    paired, budget = pairing.paired, prepared.budget if flow else _pool_by_pool(prepared)
    modulation, found = water_fill_inputs(
        paired.problem.inputs, problem.field, receiver_of(problem), paired.gains, budget, mercury
    )
    return _solution(pairing, found, modulation)


@stage()
def _pool_by_pool(prepared: PreparedProblem) -> Budget:
    """The budget in which nothing is carried into a slot in which a packet arrives."""
    budget = prepared.budget
    arrives = (budget.arrivals if budget.losses is None else prepared.problem.energy) > 0
    limit, losses = jnp.where(upcoming(arrives, True), 0, budget.carry_limit), budget.losses
    return budget._replace(carry_limit=limit, losses=losses and losses._replace(room=None))


@stage()
def _solution(pairing: Pairing, found: Allocation, modulation: Array | None) -> Solution:
    return pairing.solution(
        found.powers, found.log_level, found.converged, duty=found.duty, modulation=modulation
    )


def solve(problem: Problem, *, mercury: bool = True, flow: bool = True, ordered: bool = False) -> Solution:
    """The best powers with `V = I`, or with the permutations of `ordered`.

    Without `mercury`, the powers are those for Gaussian inputs. Without `flow`, no energy is saved past the
    next arrival.
    """
    return _solved(problem, mercury, flow, ordered, is_ideal(problem.hardware))
