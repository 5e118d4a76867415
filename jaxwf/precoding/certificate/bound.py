"""The certified bound of a problem: its ceilings, its multipliers, and the dual function there.

Where a table is not shipped, the ceiling starts as the analytic one. Each round then finds the multipliers,
and builds the tiles in which the channels' best nodes lie. That lowers the ceiling there, and may move the best
nodes elsewhere. Once they all lie in built tiles, no other tile could lower the bound. The rounds are the same
whatever the cache holds.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxwf._runtime.compiling import compiled
from jaxwf._runtime.driver import Progress
from jaxwf._runtime.progress_bar import progress_bar
from jaxwf.model.battery import Battery
from jaxwf.model.energy_budget import Budget
from jaxwf.model.modulation import choices_of, is_per_subcarrier, sent
from jaxwf.model.problem import Problem
from jaxwf.precoding.certificate import ceiling, grid, tiles
from jaxwf.precoding.certificate.ceiling import Ceiling
from jaxwf.precoding.certificate.dual import Constraints, Dual, Multipliers, dual_value
from jaxwf.precoding.certificate.multipliers import best_multipliers
from jaxwf.precoding.tables import store
from jaxwf.precoding.tables.table import TableSpec

# The best multiplier often lies where two nodes tie, so tiles are also built for a little to either side.
_NEARBY = 0.98, 1.0, 1.02
_ROUNDING = 1e-9  # a share of the bound, far above the rounding of its sums in float64


class Bound(NamedTuple):
    bits: float
    without_margin: float  # what the same multipliers give if the Monte Carlo estimates are taken as exact


def specs_of(problem: Problem) -> list[TableSpec]:
    """The distinct choices of a problem. The order of two streams is a rotation, and so does not matter."""

    def ranked(streams: tuple) -> tuple:
        return tuple(sorted(streams, key=lambda stream: (-stream.points.size, stream.name)))

    choices = dict.fromkeys(ranked(sent(choice)) for choice in choices_of(problem.inputs))
    return [TableSpec(streams, problem.field) for streams in choices]


def is_shipped(problem: Problem) -> bool:
    """Whether a problem of two finite streams can be certified without building a tile."""
    return all(tiles.shipped(spec) for spec in specs_of(problem) if spec.is_pair)


def gains_of(problem: Problem) -> Float[np.ndarray, "2 N F"]:
    """The two largest gains of each channel, in float64 whatever the problem's precision."""
    if problem.channels is None:
        gains = np.sort(np.asarray(problem.gains, float))[..., ::-1]
    else:
        gains = np.linalg.svd(np.asarray(problem.channels, complex), compute_uv=False) ** 2
        gains = np.concatenate([gains, np.zeros_like(gains)], -1)[..., :2]  # one antenna has no second mode
    return np.moveaxis(gains.reshape(len(gains), -1, 2), -1, 0)


_budget = compiled()(Budget.of)


def constraints_of(problem: Problem) -> Constraints:
    in_float64 = jax.tree.map(lambda leaf: np.asarray(leaf, float), (Battery.of(problem), problem.energy))
    with store.standard_settings():
        return Constraints.of(_budget(*in_float64))


def _nodes_in_use(dual: Dual, multipliers: Multipliers) -> Iterator[tuple[Ceiling, ceiling.Gain]]:
    """Each ceiling, with the best nodes of the channels that choose it."""
    for factor in _NEARBY:
        draw, peak = factor * multipliers.draw, factor * multipliers.peak
        chosen = dual.response(draw, peak, Ceiling.nearly_best).option
        for number, option in enumerate(dual.options):
            prices = dual.prices(np.maximum(draw, peak[number]))[:, chosen == number]
            gains = [own.nearly_best(prices) for own in option]
            winner = np.argmax([gain.value for gain in gains], 0)
            for place, (own, gain) in enumerate(zip(option, gains, strict=True)):
                yield own, ceiling.Gain(*(values[winner == place] for values in gain))


def certified_bound(problem: Problem, seed: tiles.Seed, progress: Progress | None) -> Bound:
    """The bound for a concrete problem of two finite streams.

    `progress` counts the tiles that are not shipped. Those that turn out not to be needed are counted last.
    """
    gains, constraints = gains_of(problem), constraints_of(problem)
    if not gains.any() or not constraints.arrivals.any():
        return Bound(0.0, 0.0)
    specs = specs_of(problem)
    known = {spec: dict(tiles.shipped(spec)) for spec in specs if spec.is_pair}
    missing = {
        (spec, tile) for spec, own in known.items() for tile in grid.all_tiles(spec) if tile not in own
    }
    ceilings = {
        spec: ceiling.of_pair(spec, known[spec]) if spec.is_pair else ceiling.of_stream(spec)
        for spec in specs
    }

    def dual_of(by_spec: dict[TableSpec, Ceiling]) -> Dual:
        each = list(by_spec.values())
        return Dual(
            gains, [each] if is_per_subcarrier(problem.inputs) else [[own] for own in each], constraints
        )

    total, done = len(missing), 0
    with contextlib.ExitStack() as stack:
        if progress is None and missing:
            progress = stack.enter_context(progress_bar("Bounding the rotations", total))
        while True:
            multipliers = best_multipliers(dual := dual_of(ceilings))
            spec_of = {own: spec for spec, own in ceilings.items()}
            in_use = _nodes_in_use(dual, multipliers) if missing else ()
            needed = missing & {
                (spec_of[own], tile) for own, gain in in_use for tile in ceiling.tiles_at(gain)
            }
            if not needed:
                break
            for spec, tile in needed:
                known[spec][tile] = tiles.load_or_build(spec, tile, seed)
                progress(done := done + 1, total)  # type: ignore[misc]
            ceilings |= {spec: ceiling.of_pair(spec, known[spec]) for spec in {spec for spec, _ in needed}}
            missing -= needed
        while done < total:
            progress(done := done + 1, total)  # type: ignore[misc]

    estimates = ceilings | {
        spec: ceiling.of_pair(spec, own, with_margin=False) for spec, own in known.items()
    }
    nats = np.array([dual_value(dual_of(own), multipliers) for own in (ceilings, estimates)])
    return Bound(*(nats * (1 + _ROUNDING) / grid.in_nats(1, problem.field)).tolist())
