"""Mercury Water-Flowing, and the strategies that leave out the mercury, the flow, or both.

With `V = I` the streams are parallel, and each takes the power `p = mmse⁻¹(min(1, 1 / (W λ))) / λ` at its
slot's water level W. The level search finds the levels.
"""

import jax.numpy as jnp

from jaxwf._runtime.compiling import compiled
from jaxwf._runtime.scans import upcoming
from jaxwf.model.hardware import is_ideal
from jaxwf.model.prepared_problem import PreparedProblem
from jaxwf.model.problem import Problem, receiver_of
from jaxwf.model.solution import Solution
from jaxwf.waterfilling.choices.parallel import water_fill_inputs
from jaxwf.waterfilling.ordering import Pairing

# With more slots than this, unoptimised code runs several times slower, which a sweep of calls would feel.
_FEW_SLOTS = 512


@compiled(static_argnums=(1, 2, 3, 4), longest=_FEW_SLOTS)
def _compiled(problem: Problem, mercury: bool, flow: bool, ordered: bool, ideal: bool) -> Solution:
    pairing = Pairing.of(PreparedProblem.of(problem, ideal), ordered)
    prepared = pairing.paired
    budget = prepared.budget
    if not flow:  # nothing is carried into a slot in which a packet arrives
        arrives = (budget.arrivals if budget.losses is None else prepared.problem.energy) > 0
        limit, losses = jnp.where(upcoming(arrives, True), 0, budget.carry_limit), budget.losses
        budget = budget._replace(carry_limit=limit, losses=losses and losses._replace(room=None))
    modulation, found = water_fill_inputs(
        prepared.problem.inputs, problem.field, receiver_of(problem), prepared.gains, budget, mercury
    )
    return pairing.solution(
        found.powers, found.log_level, found.converged, duty=found.duty, modulation=modulation
    )


def solve(problem: Problem, *, mercury: bool = True, flow: bool = True, ordered: bool = False) -> Solution:
    """The best powers with `V = I`, or with the permutations of `ordered`.

    Without `mercury`, the powers are those for Gaussian inputs. Without `flow`, no energy is saved past the
    next arrival.
    """
    return _compiled(problem, mercury, flow, ordered, is_ideal(problem.hardware))
