"""The solver behind `optimize_precoders`, which optimises powers and rotations together.

1. `plan_for` chooses the groups of streams, the algorithm and its effort. It reads no gain and no energy.
2. `optimize` loads or builds the pair tables that the plan uses.
3. `_search` runs the algorithm: either one short ascent from the tables' entries, or a multistart search.
4. The final point is scored on fresh samples, and the `Goal` compares it with the closed form.
5. `_optimal_value` gives the result its derivative by the envelope theorem. No step is differentiated.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxwf._runtime.arrays import nan_unless
from jaxwf._runtime.compiling import compiled, fold_in, meanwhile
from jaxwf._runtime.driver import Driver, Progress
from jaxwf._runtime.reuse import Snapshot
from jaxwf._runtime.staging import runs_in_stages, stage
from jaxwf.model.energy_budget import Budget
from jaxwf.model.prepared_problem import PreparedProblem
from jaxwf.model.problem import Problem, gains_shape
from jaxwf.model.solution import Solution
from jaxwf.precoding import groups, method, multistart, report
from jaxwf.precoding.ascent import DEFAULT_OPTIMIZER, AscentTask, ProjectedGradient, RotationOptimizer
from jaxwf.precoding.coordinates import Coordinates
from jaxwf.precoding.effort import Effort, effort_for
from jaxwf.precoding.exchange import borrowed
from jaxwf.precoding.goals import Goal, RateGoal, UserGoal
from jaxwf.precoding.objective import Point
from jaxwf.precoding.optimal_value import with_envelope
from jaxwf.precoding.optimum import Optimum, envelope_value, score_optimum, with_history
from jaxwf.precoding.rate_objective import RateObjective
from jaxwf.precoding.starts import given_start, require_grouped, start
from jaxwf.precoding.tables import choice
from jaxwf.precoding.tables.menus import Menu, building_steps, menus_for
from jaxwf.waterfilling import closed_form
from jaxwf.waterfilling.bounds import upper
from jaxwf.waterfilling.ordering import can_gain_by_ordering

# Code is compiled for blocks of this many samples, the smallest default. A larger default is a whole number
# of blocks, and so needs no new compilation.
_BLOCK = 64


class Arguments(NamedTuple):
    """The arguments of a call that hold arrays, and so may be traced."""

    problem: Problem
    function: Snapshot | None = None  # the user's objective
    init: tuple[Array, Array] | None = None  # the user's first powers and rotations
    optimizer: RotationOptimizer = DEFAULT_OPTIMIZER


class Plan(NamedTuple):
    """The static choices of a call. A plan is hashable, so it can be a static argument of `jit`."""

    approach: method.Approach
    effort: Effort
    block: int  # the number of samples for which code is compiled


class AnalyticSolvers(NamedTuple):
    """The closed form and the upper bound, with which the search's result is compared.

    `jaxwf.api` passes versions that pad the problem, and so share compiled code with its public functions.
    """

    closed_form: Callable[..., Solution] = closed_form.solve
    bound_and_powers: Callable[..., upper.Bound] = upper.bound_and_powers

    def closed_forms(self, problem: Problem) -> tuple[Solution, Solution]:
        """Mercury/water-flowing with V = I, and with larger alphabets on stronger modes."""
        plain = self.closed_form(problem)
        ordered = self.closed_form(problem, ordered=True) if can_gain_by_ordering(problem) else plain
        return plain, ordered


def plan_for(problem: Problem, name: method.Method, group_size: int | None, given: dict[str, Any]) -> Plan:
    """The plan for the method `name`. `given` holds the options of `optimize_precoders` that are not None."""
    return with_effort(problem, method.choose(problem, name, group_size, list(given)), given)


def with_effort(problem: Problem, approach: method.Approach, given: dict[str, Any]) -> Plan:
    effort = effort_for(approach, math.prod(gains_shape(problem)[:-1]), given)
    return Plan(approach, effort, effort.samples if "samples" in given else _BLOCK)


def steps_of(plan: Plan, problem: Problem) -> int:
    """The units of progress that `optimize` will report."""
    building = building_steps(method.table_specs(problem, plan.approach.pairs))
    return building + (plan.effort.steps + 1 if plan.approach.by_table else multistart.steps_of(plan.effort))


def optimize(
    plan: Plan, arguments: Arguments, key: Array, analytic: AnalyticSolvers, progress: Progress | None = None
) -> Solution:
    """Carry out the plan. `progress` counts the building of missing tables first, and then the steps."""
    specs = method.table_specs(arguments.problem, plan.approach.pairs)
    building, total = building_steps(specs), steps_of(plan, arguments.problem)
    menus = menus_for(specs, progress, total)
    search = functools.partial(_search, plan, menus, analytic, Driver(progress, total, done=building))
    return with_envelope(search, functools.partial(_optimal_value, plan), arguments, key)


@runs_in_stages(static_argnums=1)
def prepare(problem: Problem, layout: tuple[groups.Bundle, ...]) -> tuple[Coordinates, RateObjective, Budget]:
    return _in_coordinates(PreparedProblem.of(problem), layout)


@stage(static_argnums=1)
def _in_coordinates(
    prepared: PreparedProblem, layout: tuple[groups.Bundle, ...]
) -> tuple[Coordinates, RateObjective, Budget]:
    coordinates = Coordinates.of(prepared, layout, ranked=True)
    return coordinates, RateObjective.of(coordinates, _BLOCK), coordinates.budget


def _goal(plan: Plan, function: Snapshot | None, coordinates: Coordinates, rate: RateObjective) -> Goal:
    final = rate.with_samples(plan.effort.finish_samples, plan.block)
    if function is not None:
        return UserGoal(coordinates, final, function)
    return RateGoal(coordinates, final, rate.with_samples(plan.effort.samples, plan.block))


def _search(
    plan: Plan,
    menus: tuple[Menu, ...],
    analytic: AnalyticSolvers,
    driver: Driver,
    arguments: Arguments,
    key: Array,
) -> tuple[Solution, Optimum]:
    """The solution, and the search's own optimum, at which the derivative is taken."""
    problem, function, init, optimizer = arguments
    approach, effort = plan.approach, plan.effort
    # Both results are functions, which wait for a computation that may be running in another thread.
    bound, closed_forms = meanwhile(
        functools.partial(analytic.bound_and_powers, tight=True), analytic.closed_forms, argument=problem
    )
    coordinates, rate, budget = prepare(problem, approach.layout)
    given = None
    if init is not None:
        given, valid = given_start(coordinates, *init)
        require_grouped(valid | ~coordinates.prepared.valid)
        coordinates = dataclasses.replace(coordinates, prepared=coordinates.prepared.valid_if(valid))
    goal = _goal(plan, function, coordinates, rate)
    search_key = fold_in(key, 0)
    task = AscentTask(goal.objective(), budget, None if approach.by_table else optimizer, approach.by_table)
    coarse_task = task._replace(objective=goal.objective(coarse=True))

    if approach.by_table:
        # The tables' entries lie on a grid of SNRs, so a short ascent refines the powers. The rotations stay
        # fixed, since steps would add more sampling noise to them than they would gain.
        point, multiplier = _from_tables(coordinates, approach.pairs, menus)
        state, history = driver.run(
            ProjectedGradient(coarse_task, point, search_key, effort.steps, 0.0, multiplier)
        )
    else:
        if approach.pairs:  # the tables' solution is the first start
            given = _as_one_group(_from_tables(coordinates, approach.pairs, menus)[0], approach.pairs)

        def first_point(number: Any, key: Array) -> Point:
            return start(coordinates, lambda: goal.first_powers(bound()[1]), given, number, key)

        goal.check_start(lambda: first_point(np.int32(0), key), key)
        borrow = functools.partial(borrowed, coordinates)
        state, history = multistart.search(
            coarse_task, task, first_point, borrow, given, approach.layout, search_key, effort, driver
        )

    optimum = score_optimum(task, state, fold_in(key, 1))
    best = goal.solution(optimum, lambda: report.AnalyticResults._make((*closed_forms(), bound()[0])))
    if approach.by_table:  # scoring is then much of the work, so it counts as a step of progress
        driver.count(best)
    return with_history(best, history), optimum


def _from_tables(
    coordinates: Coordinates, pairs: tuple[groups.Bundle, ...], menus: tuple[Menu, ...]
) -> tuple[Point, Array]:
    """The best entries of the pair tables within the energy budget, and each slot's multiplier."""
    return choice.scheduled(dataclasses.replace(coordinates, layout=pairs), menus)


@compiled(static_argnums=1)
def _as_one_group(point: Point, pairs: tuple[groups.Bundle, ...]) -> Point:
    """The same point, with the pairs' 2 × 2 rotations as the blocks of one K × K rotation per channel."""
    return Point(point.powers, (groups.block_diagonal(point.rotations, pairs, len(point.powers)),))


@functools.partial(jax.jit, static_argnums=0)
def _optimal_value(plan: Plan, arguments: Arguments, key: Array, optimum: Optimum) -> Array:
    """The optimal value as a function of the arguments, to first order."""
    coordinates, rate, budget = prepare(arguments.problem, plan.approach.layout)
    # The value takes a static number of samples, which is set by the size of one block.
    in_one_block = plan._replace(block=plan.effort.finish_samples)
    objective = _goal(in_one_block, arguments.function, coordinates, rate).objective()
    value = envelope_value(objective, budget, optimum, optimum.point.rotations, key)
    return nan_unless(coordinates.prepared.valid, value)
