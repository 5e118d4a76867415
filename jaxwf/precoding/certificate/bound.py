"""The certified bound of a problem: its ceilings, its multipliers, and the dual function there.

Where a table is not shipped, the ceiling starts as the analytic one. Each round then finds the multipliers,
and builds the tiles in which the channels' best nodes lie. That lowers the ceiling there, and may move the
best nodes elsewhere. Once they all lie in built tiles, no other tile could lower the bound. The rounds are
the same whatever the cache holds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxwf._runtime.compiling import compiled
from jaxwf._runtime.driver import Progress
from jaxwf._runtime.progress_bar import progress_or_bar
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


class _Ceilings:
    """A problem's ceilings, from the tiles that are known so far, and its dual function under them."""

    def __init__(self, problem: Problem):
        self.gains, self.constraints = gains_of(problem), constraints_of(problem)
        self.is_per_subcarrier, specs = is_per_subcarrier(problem.inputs), specs_of(problem)
        self.tiles = {spec: dict(tiles.shipped(spec)) for spec in specs if spec.is_pair}
        self.by_spec = {
            spec: ceiling.of_pair(spec, self.tiles[spec]) if spec.is_pair else ceiling.of_stream(spec)
            for spec in specs
        }

    def missing(self) -> set[tuple[TableSpec, grid.Tile]]:
        return {
            (spec, t) for spec, known in self.tiles.items() for t in grid.all_tiles(spec) if t not in known
        }

    def add(self, spec: TableSpec, tile: grid.Tile, seed: tiles.Seed) -> None:
        self.tiles[spec][tile] = tiles.load_or_build(spec, tile, seed)
        self.by_spec[spec] = ceiling.of_pair(spec, self.tiles[spec])

    def dual(self, with_margin: bool = True) -> Dual:
        each = [
            own if with_margin or not spec.is_pair else ceiling.of_pair(spec, self.tiles[spec], False)
            for spec, own in self.by_spec.items()
        ]
        return Dual(
            self.gains, [each] if self.is_per_subcarrier else [[own] for own in each], self.constraints
        )

    def in_use(self, multipliers: Multipliers) -> Iterator[tuple[TableSpec, grid.Tile]]:
        """The tiles that hold the best node of some channel, under the choice that it makes."""
        dual, spec_of = self.dual(), {own: spec for spec, own in self.by_spec.items()}
        for factor in _NEARBY:
            draw, peak = factor * multipliers.draw, factor * multipliers.peak
            chosen = dual.response(draw, peak, Ceiling.nearly_best).option
            for number, option in enumerate(dual.options):
                prices = dual.prices(np.maximum(draw, peak[number]))[:, chosen == number]
                gains = [own.nearly_best(prices) for own in option]
                winner = np.argmax([gain.value for gain in gains], 0)
                for place, (own, gain) in enumerate(zip(option, gains, strict=True)):
                    yield from ((spec_of[own], tile) for tile in ceiling.tiles_at(gain, winner == place))


def _build_what_is_needed(
    ceilings: _Ceilings, multipliers: Multipliers, seed: tiles.Seed, progress: Progress | None
) -> Multipliers:
    """The best multipliers once no channel's best node lies in a missing tile.

    `progress` counts all the missing tiles. Those that turn out not to be needed are counted last.
    """
    total, done = len(ceilings.missing()), 0
    with progress_or_bar(progress, "Bounding the rotations", total) as report:
        while needed := ceilings.missing().intersection(ceilings.in_use(multipliers)):
            for spec, tile in needed:
                ceilings.add(spec, tile, seed)
                report(done := done + 1, total)
            multipliers = best_multipliers(ceilings.dual())
        while done < total:
            report(done := done + 1, total)
    return multipliers


def certified_bound(problem: Problem, seed: tiles.Seed, progress: Progress | None) -> Bound:
    """The bound for a concrete problem of two finite streams."""
    ceilings = _Ceilings(problem)
    if not ceilings.gains.any() or not ceilings.constraints.arrivals.any():
        return Bound(0.0, 0.0)
    multipliers = best_multipliers(ceilings.dual())
    if ceilings.missing():
        multipliers = _build_what_is_needed(ceilings, multipliers, seed, progress)
    nats = np.array([dual_value(ceilings.dual(with_margin), multipliers) for with_margin in (True, False)])
    return Bound(*(nats * (1 + _ROUNDING) / grid.in_nats(1, problem.field)).tolist())
