"""How each choice of modulation gets its rotations, and how much effort the last ascent takes."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jaxwf.constellations import Constellation
from jaxwf.information.vector.alphabet import joint_size
from jaxwf.model.choice_parts import Parts
from jaxwf.model.modulation import AdaptiveModulation, sent
from jaxwf.model.problem import Problem, fixed_inputs, gains_shape, receiver_of, with_leaves
from jaxwf.precoding import groups, method, solver
from jaxwf.precoding.choices.objective import cost_per_channel
from jaxwf.precoding.method import Approach, Method
from jaxwf.precoding.solver import Plan
from jaxwf.precoding.tables import store
from jaxwf.precoding.tables.menus import can_tabulate
from jaxwf.precoding.tables.table import TableSpec
from jaxwf.waterfilling.ordering import Ranking

# Lists often include huge choices that few slots use, such as 256-QAM on every stream. Unless its table is
# shipped, "auto" rotates a group with more joint symbols than this only if the search is quick.
_MOST_JOINT_POINTS = 4096
_QUICK_SEARCH = 1e6  # channels × `Receiver.cost_per_sample`, for which a search takes some seconds
_REDUCED_TO = {1: "is not rotated", 2: "is rotated in pairs"}  # by the group size


class ChoicesPlan(NamedTuple):
    """The static settings of a call. It is hashable, so it can be a static argument of `jit`."""

    each: tuple[Plan, ...]  # for each choice held fixed
    parts: Parts
    last: Plan  # of the last ascent, which has one K × K rotation for each channel


def ranking_of(problem: Problem) -> Ranking:
    """Alphabets rank by their number of points here, since the groups and the pair tables rank them so."""
    assert isinstance(problem.inputs, AdaptiveModulation)
    return Ranking.of(problem.inputs, groups.alphabet_size)


def ranked_choices(problem: Problem) -> list[tuple[Constellation, ...]]:
    """The streams that each choice sends, largest first."""
    return [sent(choice) for choice in ranking_of(problem).inputs.choices]


def outline(problem: Problem, inputs: tuple[Constellation, ...]) -> Problem:
    """The shapes of the problem with these fixed `inputs`, which is all that a plan reads."""
    gains = jax.ShapeDtypeStruct((*gains_shape(problem)[:-1], len(inputs)), problem.energy.dtype)
    return with_leaves(problem, channels=None, gains=gains, inputs=inputs)


def plan_for(problem: Problem, name: Method, group_size: int | None, given: dict[str, Any]) -> ChoicesPlan:
    """As `solver.plan_for`. The method and the options apply to each choice."""
    each, reduced = [], []
    for inputs in ranked_choices(problem):
        held, size = outline(problem, inputs), group_size
        if name == "auto" and size is None:
            size = _affordable_group_size(held)
            if size < len(inputs):
                reduced.append(f"({', '.join(stream.name for stream in inputs)}) {_REDUCED_TO[size]}")
        if size == 1 or len(inputs) == 1:
            method.choose(held, name, size, list(given))  # for its checks of the arguments
            each.append(_unrotated_plan(held, given))
        else:
            each.append(solver.plan_for(held, name, size, given))
    if reduced:
        warnings.warn(
            "A search for the rotations of the largest choices would take minutes, so "
            f"{', and '.join(reduced)}. Given a `group_size`, optimize_precoders searches anyway.",
            stacklevel=3,  # the caller of the public function
        )
    return joined(problem, each, given)


def _unrotated_plan(held: Problem, given: dict[str, Any]) -> Plan:
    """Streams on their own need no search, since quadrature gives their menus. Gaussian ones have no menu."""
    if can_tabulate(fixed_inputs(held)):
        return solver.plan_for(held, "table", 1, {})
    return solver.plan_for(held, "gradient", 1, given)


def _affordable_group_size(held: Problem) -> int:
    """All streams if "auto" can rotate them together, or else pairs, or else 1."""
    inputs, receiver = fixed_inputs(held), receiver_of(held)
    channels = math.prod(gains_shape(held)[:-1])

    def is_affordable(group: tuple[Constellation, ...]) -> bool:
        if joint_size(group) <= _MOST_JOINT_POINTS:
            return True
        is_shipped = len(group) == 2 and store.is_shipped(TableSpec(group, held.field, held.receiver))
        is_quick = (
            receiver.is_estimable(group) and channels * receiver.cost_per_sample(group) <= _QUICK_SEARCH
        )
        return is_shipped or is_quick

    if is_affordable(inputs):
        return len(inputs)
    pairs = method.members(held, groups.bundles(inputs, 2))
    return 2 if all(map(is_affordable, pairs)) else 1


def joined(problem: Problem, each: Sequence[Plan], given: dict[str, Any]) -> ChoicesPlan:
    """The plan for the whole problem, from the plan of `each` choice."""
    by_choice = [[group for bundle in plan.approach.layout for group in bundle] for plan in each]
    parts = Parts.of(ranking_of(problem).inputs, by_choice)
    *channels, streams = gains_shape(problem)
    cost = math.prod(channels) * cost_per_channel(parts, receiver_of(problem))
    by_table = all(plan.approach.by_table for plan in each)
    approach = Approach(((tuple(range(streams)),),), cost, by_table, pairs=(), exchanges=False)
    return ChoicesPlan(tuple(each), parts, solver.with_effort(problem, approach, given))
