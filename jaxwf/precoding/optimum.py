"""The end of an ascent: its score, its distance from a stationary point, and its `Solution`.

The final point is scored on fresh samples, since the ascent has partly fitted the noise of its own. A
*residual* is the gain that one more Newton step predicts, in the powers or in the rotations, as a share of
the objective. It vanishes where the KKT conditions hold. The curvature is only modelled, so it is an
estimate.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwf._runtime.arrays import with_value
from jaxwf.model.energy_budget import Budget
from jaxwf.model.prepared_problem import assemble
from jaxwf.model.solution import Solution
from jaxwf.precoding import ascent
from jaxwf.precoding.ascent import AscentState, AscentTask, PowerStep
from jaxwf.precoding.coordinates import Coordinates
from jaxwf.precoding.objective import Evaluation, Objective, Point, evaluated, weighted
from jaxwf.precoding.rate_objective import prelog_in_bits
from jaxwf.waterfilling.allocation import allocate
from jaxwf.waterfilling.projection import modelled

TOLERANCE = 1e-3  # `converged` means that every residual is below this share of the objective
# The share of the Newton step that `envelope_value` takes. The step is short so that its sampling noise turns
# no slack constraint into an active one.
_SHORT_STEP = 0.25


class Optimum(NamedTuple):
    """A final point, evaluated on samples that the ascent never saw, and the Newton step in its powers."""

    point: Point
    evaluation: Evaluation  # with the radio on throughout each slot
    newton: PowerStep
    key: Array  # the one that gave `evaluation`
    duty: Array | None  # each slot's duty cycle, or None if the ascent chose none


def score_optimum(task: AscentTask, state: AscentState, key: Array) -> Optimum:
    """Evaluate the last state on many fresh samples, and compute a full Newton step in the powers."""
    evaluation = evaluated(task.objective.for_scoring(), state.point, key)
    rates = tuple(np.array([1, 0], state.value.dtype))  # ηₚ = 1 and ηᵥ = 0
    _, newton = ascent.step(task, state, evaluation, rates)
    return Optimum(state.point, evaluation, newton, key, state.duty if task.has_duty else None)


def _share(gain: Array, objective: Objective, optimum: Optimum) -> Array:
    """`gain` as a share of the objective's scale."""
    scale = objective.scale(optimum.point, optimum.evaluation.with_duty(optimum.duty), optimum.key)
    return jnp.maximum(gain, 0) / jnp.where(scale > 0, scale, 1)


def power_residual(objective: Objective, optimum: Optimum) -> Array:
    """The share that the Newton step Δ in the powers adds in the quadratic model, `Σ Δ (∇f - Δ / (2 C))`."""
    allocation, step_size = optimum.newton
    move = allocation.powers - optimum.point.powers
    gain = modelled(0.0, optimum.evaluation.power_gradient, step_size, move)
    if optimum.duty is not None and allocation.duty is not None:
        gain = allocation.duty * gain + (allocation.duty - optimum.duty) * optimum.evaluation.by_slot()
    return _share(gain.sum(), objective, optimum)


def rotation_residual(objective: Objective, optimum: Optimum) -> Array:
    """The share that a Newton step in the rotations would add to the objective."""
    evaluation = optimum.evaluation
    if optimum.duty is not None:
        # The gain is quadratic in the gradient, so this weights each slot's gain by its duty cycle.
        evaluation = evaluation._replace(
            rotation_gradient=weighted(evaluation.rotation_gradient, optimum.duty**0.5)
        )
    gain = objective.for_scoring().rotation_gain(optimum.point, evaluation, optimum.key)
    return _share(gain, objective, optimum)


def solution_at(
    coordinates: Coordinates, optimum: Optimum, bits: Evaluation, residuals: dict[str, Array]
) -> Solution:
    """The optimum in the problem's own units and order. `bits` is the evaluation of the rate there."""
    prepared, allocation = coordinates.prepared, optimum.newton.allocation
    # The water level in watts is W = c × unit / μ, where μ is in bits per unit of power and c is the prelog
    # in bits. The allocation's level is -log μ.
    log_level = allocation.log_level + jnp.log(coordinates.unit * prelog_in_bits(prepared.problem.field))
    return assemble(
        prepared,
        coordinates.to_watts(optimum.point.powers),
        log_level,
        allocation.converged & (jnp.stack(list(residuals.values())) < TOLERANCE).all(),
        rotations=coordinates.to_rotations(optimum.point.rotations),
        duty=optimum.duty,
        bits=bits.by_slot(),
        stderr=bits.with_duty(optimum.duty).stderr,
        stats=residuals,
    )


def with_history(solution: Solution, history: Array) -> Solution:
    """Add `stats["history"]`. This is done last, so that no compiled code depends on the number of steps."""
    return dataclasses.replace(solution, stats=solution.stats | {"history": history})


def envelope_value(
    objective: Objective, budget: Budget, optimum: Optimum, rotations: tuple, key: Array
) -> Array:
    """The optimal value as a function of the objective's arrays and the budget, to first order.

    By the envelope theorem, the optimum can be held fixed, except that it must move with its active
    constraints. So the powers keep their values, but take their derivatives from a short projected step,
    which stays on those constraints as the budget changes.
    """
    powers, duty = optimum.point.powers, optimum.duty
    step_size = _SHORT_STEP * optimum.newton.step_size
    following = allocate(
        AscentTask(objective, budget, None).demand(powers, optimum.evaluation, step_size), budget
    )
    if duty is not None and following.duty is not None:
        duty = with_value(duty, following.duty)
    return objective.value(Point(with_value(powers, following.powers), rotations), key, duty)
