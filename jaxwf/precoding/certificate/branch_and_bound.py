"""The ceiling of one tile, by branch and bound over the SNRs and the rotations.

The cells always cover the tile's SNRs and all distinct rotations, and the ceiling at a node is the largest
bound of any cell there. So the ceiling is true wherever the search stops. The search only makes it low.

The *target* at a node is the most that any rotation is known to reach there, plus a tolerance. A cell is
*closed* once its tangent plane, or else the analytic bound, is below the target at all of its nodes. An open
cell gets more samples if its margin is what holds it up, and is split otherwise.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from jaxwf.information.vector.alphabet import joint_size
from jaxwf.precoding.certificate import grid, sphere
from jaxwf.precoding.certificate.tangents import MOST_ESTIMATES, Cells, Tangents, tangents_of
from jaxwf.precoding.tables.table import TableSpec

Rows = TypeVar("Rows", Cells, Tangents)

# The tolerance is this share of the information for 256 joint points, and grows as the fourth root of their
# number. Larger alphabets have narrower optima and dearer samples, and would otherwise take hours.
_TOLERANCE = 0.0021
_LEAST_SHARE = 0.25  # of the entropy; below it the tolerance stops shrinking, and the analytic bound is close
_WIDEST_ANGLE = np.pi / 4  # of the first cells
_MOST_BLOCKS = 2**9  # per scramble; beyond this a call would keep Ctrl-C waiting
_MOST_CHILDREN = 2**4
# Each round refines the open cells that reach the most, so that the target rises before the others are
# judged by it. It takes this share of them, and at least this many. Empirical.
_SHARE_PER_ROUND, _LEAST_PER_ROUND = 1 / 3, 16


class TileCeiling(NamedTuple):
    """The values at a tile's nodes."""

    nats: Float[np.ndarray, "NODES NODES"]  # the ceiling, with its margin
    margin: Float[np.ndarray, "NODES NODES"]  # how much of it is there for Monte Carlo error
    angles: Float[np.ndarray, "NODES NODES 2"]  # of the best rotation that the search met


def _rows(rows: Rows, which: Any) -> Rows:
    return type(rows)(*(values[which] for values in rows))


def _joined(first: Rows, second: Rows) -> Rows:
    return type(first)(*map(np.concatenate, zip(first, second, strict=True)))


def _halved(cells: Cells, along: Bool[np.ndarray, "cells 4"]) -> Cells:
    """The cells, each cut in two along every coordinate that is marked for it."""
    for axis in range(4):
        cut = along[:, axis]
        lower, upper = cells._replace(high=cells.high.copy()), _rows(cells, cut)
        lower.high[cut, axis] = upper.low[:, axis] = (cells.low[cut, axis] + cells.high[cut, axis]) / 2
        cells, along = _joined(lower, upper), np.concatenate([along, along[cut]])
    return cells


def _first_cells(spec: TableSpec, tile: grid.Tile) -> Cells:
    steps, (least, largest) = grid.node_steps(tile), sphere.distinct_angles(spec)
    cells = Cells(np.r_[steps[:, 0], least][None], np.r_[steps[:, -1], largest][None], np.ones(1, int))
    while (too_wide := (cells.high - cells.low > _WIDEST_ANGLE) & (np.arange(4) >= 2)).any():
        cells = _halved(cells, too_wide)
    return cells


def _refined(cells: Cells, found: Tangents, tolerance: float, entropy: float) -> Cells:
    """The cells that replace these open ones: each either split, or with more samples."""
    can_split = cells.high - cells.low > np.array([1, 1, 0, 0])  # a range of SNRs is at least one box
    curvature = np.where(can_split, np.maximum(found.curvature, np.finfo(float).tiny), 0)
    # Halving a range quarters its curvature, so those within half of the largest would be next anyway.
    along = curvature >= curvature.max(1, keepdims=True) / 2
    is_noisy = found.margin > np.maximum(curvature.sum(1), tolerance / 3)

    # More samples also lift a cell's scrambles clear of the entropy, unless its centre is all but saturated.
    # It then waits for the analytic bound, which closes it on a smaller range of SNRs.
    has_no_bound = np.isposinf(found.ceiling).any((1, 2))
    is_saturated = found.reached.max((1, 2)) > entropy - tolerance
    narrows = has_no_bound & is_saturated & can_split[:, :2].any(1)
    along[narrows] = can_split[narrows] & (np.arange(4) < 2)

    resamples = (is_noisy | has_no_bound) & ~narrows & (cells.blocks < _MOST_BLOCKS)
    return _halved(cells._replace(blocks=cells.blocks * (1 + resamples)), along & ~resamples[:, None])


class _Search:
    """The state of one tile's search: the best rotations so far, and the bounds of the closed cells."""

    def __init__(self, spec: TableSpec, tile: grid.Tile, random: np.random.Generator):
        self.spec, self.tile, self.random = spec, tile, random
        self.entropy, self.estimates_left = grid.entropy_of(spec), MOST_ESTIMATES
        self.analytic = grid.highest_corners(grid.analytic_corners(spec, tile))
        self.reached, self.ceiling, self.estimate = np.full((3, grid.NODES, grid.NODES), -np.inf)
        self.angles = np.zeros((grid.NODES, grid.NODES, 2))

    def tolerance(self) -> Float[np.ndarray, "NODES NODES"]:
        share = _TOLERANCE * (joint_size(self.spec.inputs) / 256) ** 0.25
        return share * np.maximum(self.reached, _LEAST_SHARE * self.entropy)

    def estimated(self, cells: Cells) -> Tangents:
        """The tangents of new cells, whose rotations may also be the best so far."""
        found = tangents_of(self.spec, self.tile, cells, self.random)
        self.estimates_left -= len(cells.low)
        wins = found.reached.max(0) > self.reached
        self.angles[wins] = ((cells.low + cells.high) / 2)[found.reached.argmax(0)[wins], 2:]
        self.reached = np.maximum(self.reached, found.reached.max(0))
        return found

    def close(self, found: Tangents, is_last: bool) -> Bool[np.ndarray, " cells"]:
        """Take in the bounds of the cells that meet the target, or else of all, and say which those are."""
        target = self.reached + self.tolerance()
        analytic = np.where(np.isfinite(found.estimate), self.analytic, -np.inf)
        sampled_excess, analytic_excess = ((own - target).max((1, 2)) for own in (found.ceiling, analytic))
        closes = is_last | (np.minimum(sampled_excess, analytic_excess) <= 0)
        is_sampled = (sampled_excess < analytic_excess)[:, None, None]
        for highest, sampled in (self.ceiling, found.ceiling), (self.estimate, found.estimate):
            bounds = np.where(is_sampled, sampled, analytic)[closes]
            np.maximum(highest, bounds.max(0, initial=-np.inf), out=highest)
        return closes

    def run(self) -> None:
        cells = _first_cells(self.spec, self.tile)
        found = self.estimated(cells)
        while not (closes := self.close(found, is_last=self.estimates_left < _MOST_CHILDREN)).all():
            cells, found = _rows(cells, ~closes), _rows(found, ~closes)
            order = np.argsort((self.reached - found.reached).min((1, 2)), kind="stable")
            count = max(int(_SHARE_PER_ROUND * len(order)), _LEAST_PER_ROUND)
            now, later = np.split(order, [min(count, self.estimates_left // _MOST_CHILDREN)])
            new = _refined(_rows(cells, now), _rows(found, now), self.tolerance().min(), self.entropy)
            cells = _joined(_rows(cells, later), new)
            found = _joined(_rows(found, later), self.estimated(new))


def _rounded_up(values: np.ndarray) -> np.ndarray:
    return np.nextafter(values.astype(np.float32), np.float32(np.inf))


def build(spec: TableSpec, tile: grid.Tile, random: np.random.Generator) -> TileCeiling:
    """Build a tile, outside any trace and with float64 on. The result is in float32, rounded up."""
    search = _Search(spec, tile, random)
    search.run()
    # A box keeps the analytic bound where that is lower than what the search has proved.
    analytic = grid.analytic_corners(spec, tile)
    is_sampled = grid.is_lower(grid.box_corners(search.ceiling), analytic)
    nats, estimate = (
        grid.highest_corners(np.where(is_sampled, grid.box_corners(values), analytic))
        for values in (search.ceiling, search.estimate)
    )
    return TileCeiling(_rounded_up(nats), np.float32(nats - estimate), np.float32(search.angles))  # type: ignore[arg-type]
