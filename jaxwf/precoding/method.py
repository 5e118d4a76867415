"""The choice of algorithm: which streams are rotated together, and whether by tables or by a search.

"table" looks up the rotation of each pair of streams. "gradient" searches from several starts. "auto" takes
tables if the groups are pairs and the tables are shipped or worth building. Otherwise "auto" searches, with
two aids: a first start from the pair tables, if those are worth having, and exchanges of rotations between
similar channels. Any option that steers the search turns "auto" into plain "gradient".

The choice follows from the arguments alone. It never asks what the user's cache holds, since a result would
then depend on earlier runs.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Literal, NamedTuple

from jaxwf._runtime.checks import require_count
from jaxwf.constellations import Constellation
from jaxwf.information.vector.alphabet import joint_size
from jaxwf.model.problem import Problem, fixed_inputs, gains_shape, receiver_of
from jaxwf.precoding import groups
from jaxwf.precoding.groups import Bundle
from jaxwf.precoding.tables import building, store
from jaxwf.precoding.tables.menus import can_tabulate
from jaxwf.precoding.tables.table import TableSpec

Method = Literal["auto", "gradient", "table"]

# About how many samples the multistart search draws per group and channel on a large problem, which gets few
# starts. Building a table is weighed against this.
_SEARCH_SAMPLES = 40_000


class Approach(NamedTuple):
    """The algorithm that `choose` has picked, and the groups that it works on."""

    layout: tuple[Bundle, ...]
    cost: float  # of one sample in every group of every channel, in the units of `Receiver.cost_per_sample`
    by_table: bool  # whether the rotations come from the pair tables, with no search
    pairs: tuple[Bundle, ...]  # whose tables give the rotations or the first start; empty if none is used
    exchanges: bool  # whether similar channels try each other's rotations


def _ranked(problem: Problem) -> list[Constellation]:
    return [fixed_inputs(problem)[k] for k in groups.ranked_streams(fixed_inputs(problem))]


def members(problem: Problem, layout: Sequence[Bundle]) -> list[tuple[Constellation, ...]]:
    """The constellations of each bundle."""
    ranked = _ranked(problem)
    return [tuple(ranked[position] for position in bundle[0]) for bundle in layout]


def _enumerable(problem: Problem, layout: Sequence[Bundle]) -> bool:
    return all(receiver_of(problem).is_estimable(inputs) for inputs in members(problem, layout))


def table_specs(problem: Problem, pairs: Sequence[Bundle]) -> list[TableSpec]:
    """The table that each bundle of `pairs` needs."""
    return [TableSpec(inputs, problem.field, problem.receiver) for inputs in members(problem, pairs)]


def _worth_tables(problem: Problem, pairs: Sequence[Bundle]) -> bool:
    """Whether the tables are shipped, or building them takes fewer samples than a search in every channel.

    A table in the user's cache counts as one to be built, so that the choice follows from the arguments.
    """
    if (
        not can_tabulate(fixed_inputs(problem))
        or not _enumerable(problem, pairs)
        or len(fixed_inputs(problem)) < 2
    ):
        return False
    searched = math.prod(gains_shape(problem)[:-1]) * sum(map(len, pairs)) * _SEARCH_SAMPLES
    unshipped = [spec for spec in table_specs(problem, pairs) if spec.is_pair and not store.is_shipped(spec)]
    return len(unshipped) * building.samples_for() <= searched


def _group_size(problem: Problem, method: Method, group_size: int | None) -> int:
    """The user's size if there is one. Otherwise pairs for tables, and all streams if they can be sampled."""
    if group_size is not None:
        return min(require_count("group_size", group_size), len(fixed_inputs(problem)))
    if method == "table":
        return 2
    if method == "gradient" or receiver_of(problem).is_estimable(fixed_inputs(problem)):
        return len(fixed_inputs(problem))
    size = 2 if _enumerable(problem, groups.bundles(_ranked(problem), 2)) else 1
    warnings.warn(
        f"The joint alphabet has 2^{math.log2(joint_size(_ranked(problem))):.3g} points, above the limit of "
        f"2^20, so streams are rotated in groups of {size}. Choose a `group_size` to turn this warning off.",
        stacklevel=5,  # the caller of the public function
    )
    return size


def _require_table(problem: Problem, group_size: int, options: Sequence[str]) -> None:
    if unusable := [name for name in options if name not in ("steps", "samples")]:
        raise ValueError(f"`{unusable[0]}` does not apply to method='table'; use method='gradient'.")
    if group_size > 2:
        raise ValueError(f"`group_size` is {group_size}, but tables hold pairs; use method='gradient'.")
    if not can_tabulate(fixed_inputs(problem)):
        raise ValueError(
            "method='table' needs finite constellations that are not traced; use method='gradient'."
        )


def choose(problem: Problem, method: Method, group_size: int | None, options: Sequence[str]) -> Approach:
    """Pick the algorithm. `options` names those options of the search that the caller has set."""
    if method not in ("auto", "gradient", "table"):
        raise ValueError(f"`method` is {method!r}; use 'auto', 'gradient' or 'table'.")
    size = _group_size(problem, method, group_size)
    layout = groups.bundles(_ranked(problem), size)
    pairs = groups.bundles(_ranked(problem), min(size, 2))
    by_bundle = members(problem, layout)
    for inputs in by_bundle:
        receiver_of(problem).require_estimable(inputs)
    cost_per_channel = sum(
        len(bundle) * receiver_of(problem).cost_per_sample(inputs)
        for bundle, inputs in zip(layout, by_bundle, strict=True)
    )
    cost = math.prod(gains_shape(problem)[:-1]) * cost_per_channel
    is_automatic = method == "auto" and not options
    if method == "table":
        _require_table(problem, size, options)
    if method == "table" or (is_automatic and size == 2 and _worth_tables(problem, pairs)):
        return Approach(layout, cost, by_table=True, pairs=pairs, exchanges=False)
    paired_start = is_automatic and size == len(fixed_inputs(problem)) > 2 and _worth_tables(problem, pairs)
    return Approach(layout, cost, by_table=False, pairs=pairs if paired_start else (), exchanges=is_automatic)
