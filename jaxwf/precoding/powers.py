"""The solver behind `optimize_powers`: projected gradient ascent over the powers, for given rotations.

    maximise  Σₙ I(Vₙ diag(λₙ pₙ) Vₙᴴ)   over pₙ ≥ 0 within the energy constraints.

The mutual information is concave in p, so one ascent from uniform powers is enough. For a receiver whose rate
is not concave, the ascent's result is also compared with the closed form's powers.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwf._runtime.arrays import nan_unless
from jaxwf._runtime.compiling import compiled, fold_in
from jaxwf._runtime.driver import Driver, Progress
from jaxwf.model.precoders import sanitised_rotations
from jaxwf.model.prepared_problem import PreparedProblem, time_last
from jaxwf.model.problem import Problem, fixed_inputs, gains_shape, receiver_of
from jaxwf.model.solution import Solution
from jaxwf.precoding.ascent import AscentState, AscentTask, ProjectedGradient
from jaxwf.precoding.coordinates import Coordinates
from jaxwf.precoding.effort import Effort, choose_effort
from jaxwf.precoding.objective import Point
from jaxwf.precoding.optimal_value import with_envelope
from jaxwf.precoding.optimum import (
    Optimum,
    envelope_value,
    power_residual,
    score_optimum,
    solution_at,
    with_history,
)
from jaxwf.precoding.rate_objective import RateObjective

_STEPS = 150  # as many as the first and last ascents of `optimize_precoders` together
_SAMPLE_BONUS = 8  # there is only one ascent, so it may take this many times the default samples


@compiled(static_argnums=2)
def _prepare(
    problem: Problem, rotations: Array | None, samples: int
) -> tuple[Coordinates, AscentTask, Point]:
    """The coordinates, the task, and the start, which has the mean power in every mode of every slot."""
    prepared = PreparedProblem.of(problem)
    if rotations is None:
        coordinates, blocks = Coordinates.of(prepared, (), ranked=False), ()
    else:
        rotations, unitary = sanitised_rotations(problem, rotations)
        one_group = ((tuple(range(len(fixed_inputs(problem)))),),)
        coordinates = Coordinates.of(prepared.valid_if(unitary), one_group, ranked=False)
        blocks = coordinates.from_rotations(rotations)  # type: ignore[assignment]
    task = AscentTask(RateObjective.of(coordinates, samples), coordinates.budget, optimizer=None)
    return coordinates, task, Point(jnp.ones_like(prepared.gains), blocks)


@compiled()
def _or_closed_form(
    coordinates: Coordinates, task: AscentTask, state: AscentState, closed_form: Solution, key: Array
) -> AscentState:
    """`state`, or the same with the closed form's powers if those carry more bits with these rotations.

    A rate that is not concave can lead the ascent to a poor local optimum.
    """
    point = state.point._replace(powers=coordinates.from_watts(time_last(closed_form.powers)))
    both = jax.tree.map(
        lambda *leaves: jnp.stack(leaves), state, state._replace(point=point, duty=closed_form.duty)
    )
    values = lax.map(lambda own: task.objective.for_scoring()(own.point, key).with_duty(own.duty).value, both)
    return jax.tree.map(lambda leaf: leaf[jnp.argmax(values)], both)


@compiled()
def _solution(coordinates: Coordinates, task: AscentTask, optimum: Optimum) -> Solution:
    residuals = {"residual": power_residual(task.objective, optimum)}
    return solution_at(coordinates, optimum, optimum.evaluation, residuals)


@compiled(static_argnums=0)
def _optimal_value(samples: int, arguments: tuple, key: Array, optimum: Optimum) -> Array:
    """The optimal value as a function of the problem and the rotations, to first order."""
    coordinates, task, start = _prepare(*arguments, samples)
    return nan_unless(
        coordinates.prepared.valid, envelope_value(task.objective, task.budget, optimum, start.rotations, key)
    )


def effort_for(problem: Problem, samples: int | None, steps: int | None) -> Effort:
    """The effort of `optimize_powers`, with defaults for the arguments that are None."""
    cost = math.prod(gains_shape(problem)[:-1]) * receiver_of(problem).cost_per_sample(fixed_inputs(problem))
    return choose_effort(cost / _SAMPLE_BONUS, samples, _STEPS if steps is None else steps, starts=1)


def optimize(
    problem: Problem,
    rotations: Array | None,
    effort: Effort,
    key: Array,
    closed_form: Callable[[Problem], Solution],
    progress: Progress | None,
) -> Solution:
    """The best powers for `rotations`. `closed_form` is called only if the receiver's rate is not concave."""

    def search(arguments: tuple, key: Array) -> tuple[Solution, Optimum]:
        coordinates, task, start = _prepare(*arguments, effort.samples)
        ascent = ProjectedGradient(task, start, fold_in(key, 1), effort.steps, turn_rate=0.0)
        state, history = Driver(progress, effort.steps).run(ascent)
        if not receiver_of(problem).is_concave:
            state = _or_closed_form(coordinates, task, state, closed_form(arguments[0]), fold_in(key, 2))
        optimum = score_optimum(task, state, fold_in(key, 0))
        # The history leaves out the start, which may spend energy before it arrives.
        history = history[1:] if effort.steps > 1 else history
        return with_history(_solution(coordinates, task, optimum), history), optimum

    return with_envelope(search, functools.partial(_optimal_value, effort.samples), (problem, rotations), key)
