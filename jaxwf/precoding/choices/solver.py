"""The solver behind `optimize_precoders` for a problem with a choice of modulation.

1. Each part gets its curve: from a pair table's menu, or from a search with its choice held in every slot.
2. `waterfilling.choices` picks the choices from the curves. Its trials include each choice held in every
   slot, so none of those is better than the result, up to the errors of the curves.
3. One ascent refines the powers, and also the rotations if any came from a search.
4. The result is scored on fresh samples, and compared with the closed form.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxwf._runtime.arrays import nan_unless
from jaxwf._runtime.compiling import compiled, fold_in, meanwhile
from jaxwf._runtime.driver import Driver, Progress
from jaxwf.constellations import Constellation
from jaxwf.information.vector.sampling import Sampling
from jaxwf.model.choice_parts import Part, Parts
from jaxwf.model.energy_budget import Budget
from jaxwf.model.precoders import matrix_dtype
from jaxwf.model.prepared_problem import PreparedProblem
from jaxwf.model.problem import Problem, modulation_shape, receiver_of, with_leaves
from jaxwf.model.solution import Solution
from jaxwf.precoding import groups, multistart, report, solver
from jaxwf.precoding.ascent import AscentTask, ProjectedGradient
from jaxwf.precoding.choices import rays
from jaxwf.precoding.choices.objective import ChosenRate, channels_using
from jaxwf.precoding.choices.plan import ChoicesPlan, outline, ranked_choices, ranking_of
from jaxwf.precoding.coordinates import Coordinates
from jaxwf.precoding.objective import Point
from jaxwf.precoding.optimal_value import with_envelope
from jaxwf.precoding.optimum import Optimum, envelope_value, score_optimum, with_history
from jaxwf.precoding.solver import AnalyticSolvers, Arguments
from jaxwf.precoding.tables import choice
from jaxwf.precoding.tables.menus import Menu, building_steps, menus_for
from jaxwf.precoding.tables.table import TableSpec
from jaxwf.waterfilling.choices.demand import Choosing, softness_for
from jaxwf.waterfilling.choices.search import choose

Source = Menu | rays.Ray
"""Where a part's curve and its precoders come from."""


def optimize(
    plan: ChoicesPlan,
    arguments: Arguments,
    key: Array,
    analytic: AnalyticSolvers,
    progress: Progress | None = None,
) -> Solution:
    """Carry out the plan. `progress` counts the building of tables, the searches, and the last steps."""
    problem, parts = arguments.problem, plan.parts
    tabulated = {
        part: TableSpec(part.inputs, problem.field, problem.receiver)
        for own, members in zip(plan.each, parts.members, strict=True)
        for part, is_member in zip(parts.parts, members, strict=True)
        if is_member and own.approach.by_table
    }
    specs = list(dict.fromkeys(tabulated.values()))
    building = building_steps(specs)
    searching = sum(
        solver.steps_of(own, outline(problem, inputs)) + len(rays.MULTIPLES)
        for own, inputs in zip(plan.each, ranked_choices(problem), strict=True)
        if not own.approach.by_table
    )
    total = building + searching + plan.last.effort.steps + 1
    by_spec = dict(zip(specs, menus_for(specs, progress, total), strict=True))
    menus: dict[Part, Source] = {part: by_spec[spec] for part, spec in tabulated.items()}
    search = functools.partial(_search, plan, menus, analytic, Driver(progress, total, done=building))
    return with_envelope(search, functools.partial(_optimal_value, plan), arguments, key)


def _search(
    plan: ChoicesPlan,
    menus: dict[Part, Source],
    analytic: AnalyticSolvers,
    driver: Driver,
    arguments: Arguments,
    key: Array,
) -> tuple[Solution, tuple[Array, Optimum]]:
    """The solution; and the search's own choices and optimum, at which the derivative is taken."""
    problem, effort = arguments.problem, plan.last.effort
    bound, closed_forms = meanwhile(
        functools.partial(analytic.bound_and_powers, tight=True), analytic.closed_forms, argument=problem
    )
    coordinates = _coordinates(problem, plan.last.approach.layout)
    sources = _searched(plan, coordinates, analytic, driver, key) | menus
    rate, budget, point, multiplier = _chosen(coordinates, plan, tuple(map(sources.get, plan.parts.parts)))

    optimizer = None if plan.last.approach.by_table else arguments.optimizer
    task = AscentTask(rate.with_samples(effort.finish_samples, plan.last.block), budget, optimizer)
    coarse_task = task._replace(objective=rate.with_samples(effort.samples, plan.last.block))
    state, history = driver.run(
        ProjectedGradient(
            coarse_task, point, fold_in(key, 2), effort.steps, multistart.FINISH_RATE, multiplier
        )
    )
    optimum = score_optimum(task, state, fold_in(key, 3))
    found = _scored(coordinates, task.objective, optimum)
    best = report.most_bits(found, report.AnalyticResults._make((*closed_forms(), bound()[0])))
    driver.count(best)
    return with_history(best, history), (rate.modulation, optimum)


@compiled(static_argnums=1)
def _coordinates(problem: Problem, layout: tuple[groups.Bundle, ...]) -> Coordinates:
    """The modes are put in rank order here. The streams' order differs between choices; see `_scored`."""
    coordinates = Coordinates.of(PreparedProblem.of(problem), layout, ranked=False)
    return dataclasses.replace(coordinates, modes=jnp.argsort(-coordinates.prepared.gains, axis=0))


@compiled(static_argnums=1)
def _held(prepared: PreparedProblem, inputs: tuple[Constellation, ...]) -> Problem:
    """The problem with these fixed `inputs`, on as many of the strongest modes."""
    gains = -jnp.sort(-prepared.time_first(prepared.gains))[..., : len(inputs)]
    return with_leaves(prepared.problem, channels=None, gains=gains, inputs=inputs)


def _searched(
    plan: ChoicesPlan, coordinates: Coordinates, analytic: AnalyticSolvers, driver: Driver, key: Array
) -> dict[Part, Source]:
    """The rays of all parts of the choices that have no tables."""
    # The fallback ignores `ordered`, since a permutation could move a stream out of its group.
    unordered = analytic._replace(closed_form=lambda problem, ordered=False: analytic.closed_form(problem))
    sources: dict[Part, Source] = {}
    for own, inputs in zip(plan.each, ranked_choices(coordinates.prepared.problem), strict=True):
        if not own.approach.by_table:
            held = _held(coordinates.prepared, inputs)
            solution = solver.optimize(own, Arguments(held), key, unordered, driver.nested())
            for group, ray in rays.rays_through(own, held, solution, fold_in(key, 4), driver).items():
                sources[Part(group, tuple(inputs[position] for position in group))] = ray
    return sources


class _CurveChoices(Choosing):
    """The choices' demand if each part follows a tabulated curve."""

    demand: choice.CurveDemand

    def part_rates(self, powers: Array, level: Array) -> Array:
        return self.demand.rates_at(level)


@compiled(static_argnums=1, sized_by=0)
def _chosen(
    coordinates: Coordinates, plan: ChoicesPlan, sources: tuple[Source, ...]
) -> tuple[ChosenRate, Budget, Point, Float[Array, " N"]]:
    """The rate for the best choices, the budget, the point from the curves, and each slot's multiplier."""
    problem, gains, parts = coordinates.prepared.problem, coordinates.gains, plan.parts
    curves = []
    for part, source in zip(parts.parts, sources, strict=True):
        own = gains[np.array(part.modes)][:, None]
        curves.append(choice.menu_curves(source, own) if isinstance(source, Menu) else source.curves(own))
    demand = choice.CurveDemand.of(curves)
    choosing = _CurveChoices(demand, jnp.array(True), parts, softness_for(gains))
    modulation, found = choose(choosing, coordinates.budget)

    size, dtype = len(gains), matrix_dtype(problem)
    heights, using = (
        demand.height_at(found.power_log_level),
        channels_using(parts, modulation, gains.shape[1]),
    )
    powers = jnp.zeros((using.shape[1], size), gains.dtype)
    rotations = jnp.tile(jnp.eye(size, dtype=dtype), (len(powers), 1, 1))
    for number, (part, source) in enumerate(zip(parts.parts, sources, strict=True)):
        if isinstance(source, Menu):
            split, turn = choice.menu_entries(source, curves[number].row, heights[number][None], dtype)
        else:
            split, turn = source.split, source.rotations
        # A part has no power in the channels that do not use it.
        powers = powers.at[:, np.array(part.modes)].add(found.powers[number].T.reshape(-1, 1) * split)
        block = slice(None), *np.ix_(part.modes, part.modes)
        rotations = rotations.at[block].set(jnp.where(using[number, :, None, None], turn, rotations[block]))
    point = Point(groups.scatter([powers], coordinates.layout, gains.shape), (rotations,))
    rate = _rate(coordinates, parts, modulation, plan.last.block)
    return rate, coordinates.budget, point, choice.multiplier_of(found, problem.field)


def _rate(coordinates: Coordinates, parts: Parts, modulation: Int[Array, "U N"], samples: int) -> ChosenRate:
    problem, gains = coordinates.prepared.problem, coordinates.gains
    streams_sent = jnp.asarray([len(inputs) for inputs in ranked_choices(problem)])[modulation]
    return ChosenRate(
        gains=jnp.where(np.arange(len(gains))[:, None, None] < streams_sent[None], gains, 0),
        inputs=tuple(stream for part in parts.parts for stream in part.inputs),
        sampling=Sampling(samples, (np.int32(1), np.int32(1))),
        slots_left=groups.slots_left(gains),
        field=problem.field,
        receiver=receiver_of(problem),
        layout=coordinates.layout,
        modulation=modulation,
        parts=parts,
    )


@compiled()
def _scored(coordinates: Coordinates, rate: ChosenRate, optimum: Optimum) -> Solution:
    """The search's own solution, with each choice's streams back in the user's order."""
    problem = coordinates.prepared.problem
    found = report.scored(coordinates, rate, optimum, optimum.evaluation, None)
    found = dataclasses.replace(found, modulation=rate.modulation.T.reshape(modulation_shape(problem)))
    return ranking_of(problem).in_given_order(found)


@functools.partial(jax.jit, static_argnums=0)
def _optimal_value(
    plan: ChoicesPlan, arguments: Arguments, key: Array, found: tuple[Array, Optimum]
) -> Array:
    """The optimal value as a function of the arguments, to first order, with the choices held."""
    modulation, optimum = found
    coordinates = _coordinates(arguments.problem, plan.last.approach.layout)
    rate = _rate(coordinates, plan.parts, modulation, plan.last.effort.finish_samples)
    value = envelope_value(rate, coordinates.budget, optimum, optimum.point.rotations, key)
    return nan_unless(coordinates.prepared.valid, value)
