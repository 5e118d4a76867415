"""`optimize_precoders`: from the problem to a start, the ascents, a score and the solution."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array, lax

from jaxwf._arrays import as_key, nan_unless, require_count
from jaxwf._reuse import Snapshot
from jaxwf.battery import Budget
from jaxwf.information.vector.alphabet import require_enumerable
from jaxwf.link import Link
from jaxwf.precoding import custom, groups, multistart, report
from jaxwf.precoding.ascent import Ascent, Rotator
from jaxwf.precoding.coordinates import Coordinates
from jaxwf.precoding.effort import Effort, Progress, choose_effort, sample_cost
from jaxwf.precoding.envelope import with_envelope
from jaxwf.precoding.information import Information
from jaxwf.precoding.objective import evaluated
from jaxwf.precoding.optimum import Optimum, conclude, held_value, with_history
from jaxwf.precoding.starts import checked_init, given_start, point_like, require_grouped, start
from jaxwf.problem import Problem, gains_shape, require_problem
from jaxwf.solution import Solution
from jaxwf.waterfilling.bound import bound_and_powers
from jaxwf.waterfilling.closed_form import mercury_water_flowing
from jaxwf.waterfilling.projection import projected_step

_STEPS = 50  # from each start: enough to tell the basins apart, which is all that a start must do
_WARM_STEPS = 10  # from an earlier optimum, which only has to follow the change in the problem
# A user's objective keeps or drops a start as a whole, so more than a few help only with a few channels.
_CUSTOM_CHANNEL_STARTS = 16  # shared among the channels
_CUSTOM_STARTS = (2, 8)  # the least and the most


class _Arguments(NamedTuple):
    """All that may be traced."""

    problem: Problem
    function: Snapshot | None  # the user's objective
    init: tuple[Array, Array] | None
    rotator: Rotator


class _Plan(NamedTuple):
    """All that is static."""

    layout: tuple[groups.Bundle, ...]
    samples: int


@functools.partial(jax.jit, static_argnums=0)
def _prepare(plan: _Plan, problem: Problem) -> tuple[Coordinates, Information, Budget]:
    coordinates = Coordinates.of(Link.of(problem), plan.layout, ranked=True)
    return coordinates, Information.of(coordinates, plan.samples), coordinates.budget


@functools.partial(jax.jit, static_argnums=2)
def _first_powers(coordinates: Coordinates, gaussian_powers: Array, everywhere: bool) -> Array:
    """The powers that attain `upper_bound`, mixed with the mean if some may be needed `everywhere`."""
    powers = coordinates.from_watts(gaussian_powers)
    if not everywhere:
        return powers
    mixed = (powers + 1) / 2
    # In this metric the projection scales an epoch's powers down together, and so leaves none at zero.
    return projected_step(coordinates.budget, mixed, 0.0, mixed).powers


def _solve(
    plan: _Plan, effort: Effort, progress: Progress | None, arguments: _Arguments, key: Array
) -> tuple[Solution, Optimum]:
    problem, function, init, rotator = arguments
    coordinates, information, budget = _prepare(plan, problem)
    bound, gaussian_powers = bound_and_powers(problem)
    judge_key, final_key, finish_key, starts_key = jax.random.split(key, 4)

    # The start.
    given = None
    if init is not None:
        given, valid = given_start(coordinates, *init)
        require_grouped(valid | ~coordinates.link.valid)
        coordinates = dataclasses.replace(coordinates, link=coordinates.link.valid_if(valid))
    powers = _first_powers(coordinates, gaussian_powers, function is not None)
    first_point = functools.partial(start, coordinates, powers, given)

    # The ascents.
    objective = information if function is None else custom.Custom(function, coordinates)
    if function is not None:
        report.require_finite_start(objective, first_point(0, key), key, coordinates.link.valid)
    task, keys = Ascent(objective, budget, rotator), (judge_key, finish_key, starts_key)
    state, history = multistart.search(task, first_point, given, plan.layout, keys, effort, progress)

    # The score, on fresh samples, and the solution.
    optimum = conclude(task, state, final_key)
    bits = (
        optimum.evaluation if function is None else evaluated(information.careful(), state.point, final_key)
    )
    found, closed_form = report.scored(coordinates, objective, optimum, bits), mercury_water_flowing(problem)
    if function is None:
        best = report.most_bits(found, closed_form, bound)
    else:
        best = report.best_objective(function, coordinates.link, found, closed_form, bound, final_key)
    return with_history(best, history), optimum


@functools.partial(jax.jit, static_argnums=0)
def _value(plan: _Plan, arguments: _Arguments, key: Array, optimum: Optimum) -> Array:
    coordinates, information, budget = _prepare(plan, arguments.problem)
    objective = information if arguments.function is None else custom.Custom(arguments.function, coordinates)
    return nan_unless(
        coordinates.link.valid, held_value(objective, budget, optimum, optimum.point.rotations, key)
    )


def _layout(problem: Problem, group_size: int | None) -> tuple[tuple[groups.Bundle, ...], float]:
    """The groups, and the cost of one sample in all of them in every channel."""
    ranked = [problem.inputs[k] for k in groups.ranked_streams(problem.inputs)]
    layout = groups.bundles(
        ranked, len(ranked) if group_size is None else require_count("group_size", group_size)
    )
    members = [[ranked[position] for position in group] for bundle in layout for group in bundle]
    for inputs in members:
        require_enumerable(inputs)
    return layout, math.prod(gains_shape(problem)[:-1]) * sum(map(sample_cost, members))


def optimize_precoders(
    problem: Problem,
    group_size: int | None = None,
    *,
    key: Array | None = None,
    starts: int | None = None,
    steps: int | None = None,
    samples: int | None = None,
    progress: Progress | None = None,
    init: Solution | tuple[Any, Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    objective: custom.UserFunction | None = None,
) -> Solution:
    """Powers and rotations together, orthogonal in the real field and unitary in the complex one.

    The problem is not convex in the rotations. Each channel keeps the best of several ascents, and a last,
    longer ascent refines them together. The result is never below the closed form for `V = I`,
    `mercury_water_flowing`. It is no certified optimum: `stats["gap"]`, its distance to `upper_bound`, is the
    most that could be missing.

    Args:
        group_size: rotate streams only within groups of this many, strong modes with weak ones. For joint
            alphabets that are too large to enumerate.
        starts: by default 1 to 24, by the size of the problem; 1 with `init`; 2 to 8 with an `objective`.
        steps: steps from each start: 50 by default, or 10 with `init` and no `objective`. The last ascent
            takes twice as many.
        samples, progress: as in `optimize_powers`.
        init: the first start: a `Solution`, or `(powers, rotations)` shaped as for `evaluate`. Infeasible
            powers are projected.
        optimizer: an optax optimiser for the rotations, which `unitary_steps` is put around. Its steps are
            scaled by a cosine decay in each ascent, and by a fifth in the last. The default is
            `optax.adam(0.2, b1=0.7, b2=0.95, eps=1e-12)`.
        objective: a differentiable `f(problem, powers, rotations, key)`, whose mean over the keys is to be
            maximised in place of the bits. The result is then never below the closed form's schedule in `f`.

    `stats` also has `closed_form_bits`, `upper_bound_bits`, `residual` and `rotation_residual` (the shares
    of the bits that another Newton step would add) and the `history` of the first and last ascents.
    Only `total_bits` is differentiable, once.

    With an `objective`, `stats` adds its value `objective`, `objective_stderr` and `closed_form_objective`.
    The history, the residuals and `converged` refer to it, and only `stats["objective"]` is differentiable,
    also in what `f` captures. `bits` and the gap stay those of the information.
    """
    require_problem(problem)
    layout, cost = _layout(problem, group_size)
    if starts is None and (init is not None or objective is not None):
        channels = math.prod(gains_shape(problem)[:-1])
        starts = 1 if init is not None else int(np.clip(_CUSTOM_CHANNEL_STARTS // channels, *_CUSTOM_STARTS))
    # A warm start keeps the samples of a cold one, and with them the compiled code.
    effort = choose_effort(cost, samples, _STEPS if steps is None else steps, starts)
    if steps is None and init is not None and objective is None:
        effort = effort._replace(steps=_WARM_STEPS)

    plan = _Plan(layout, effort.samples)
    arguments = _Arguments(
        problem=problem,
        function=None if objective is None else custom.traced(objective, problem),
        init=None if init is None else lax.stop_gradient(checked_init(problem, init)),
        rotator=Rotator.of(optimizer, point_like(problem, layout)),
    )
    solve, value = functools.partial(_solve, plan, effort, progress), functools.partial(_value, plan)
    return with_envelope(solve, value, arguments, as_key(key))
