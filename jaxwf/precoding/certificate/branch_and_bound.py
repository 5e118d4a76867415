"""The ceiling of one tile, by branch and bound over the SNRs and the rotations.

The cells always cover the tile's SNRs and all distinct rotations, and the ceiling at a node is the largest
bound of any cell there. So the ceiling is true wherever the search stops. The search only makes it low.

The *target* at a node is the most that any rotation is known to reach there, plus a tolerance. A cell is
*closed* once its tangent plane, or else the analytic bound, is below the target at all of its nodes. An open
cell gets more samples if its margin is what holds it up, and is split otherwise.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxwf.information.vector.alphabet import joint_size
from jaxwf.precoding.certificate import grid, sphere
from jaxwf.precoding.certificate.tangents import MOST_ESTIMATES, Cells, Tangents, student_factor, tangents_of
from jaxwf.precoding.tables.table import TableSpec

Rows = TypeVar("Rows", Cells, Tangents)

# The tolerance is this share of the information for 256 joint points, and grows as the fifth root of their
# number. Larger alphabets have narrower optima and dearer samples, and would otherwise take hours.
_TOLERANCE = {"real": 0.0015, "complex": 0.003}
# The cells that cover the sphere grow in number as (1 + x₁) / (1 + x₂). A sample of a large alphabet is also
# dearer the weaker the second mode, since fewer hypotheses are pruned. Once the product of these factors
# exceeds this, the tolerance grows as its cube root. The real field, with only a circle, is exempt.
_MOST_WORK = 64
_LEAST_SHARE = 0.4  # of the entropy; below it the tolerance stops shrinking, and the analytic bound is close
_LEAST_TOLERANCE = 4 * grid.STEP**2  # nats; four times what the grid itself can add
_WIDEST_ANGLE = np.pi / 4  # of the first cells
_MOST_BLOCKS = 2**9  # per scramble; beyond this a call would keep Ctrl-C waiting
_MOST_CHILDREN = 2**4
# Shares of the room between a cell's centre and the target, and how samples shrink a margin. All empirical.
_RISE_SHARE = 0.6  # a split aims at this much for the plane's rise
_LEAST_MARGIN_SHARE = 0.3  # with less left for its margin, a cell is split rather than sampled more
_ERROR_ORDER = 0.85  # a margin falls as this power of the samples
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


def _split(cells: Cells, pieces: Int[np.ndarray, "cells 4"]) -> Cells:
    """The cells, each cut into these numbers of pieces along its coordinates. SNRs are cut at nodes."""
    for axis in range(4):
        counts = pieces[:, axis]
        parent = np.repeat(np.arange(len(counts)), counts)
        number = np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent]
        cells, pieces = _rows(cells, parent), pieces[parent]
        shares = np.stack([number, number + 1]) / pieces[:, axis]
        ends = (1 - shares) * cells.low[:, axis] + shares * cells.high[:, axis]
        cells.low[:, axis], cells.high[:, axis] = ends.round() if axis < 2 else ends
    return cells


def _first_cells(spec: TableSpec, tile: grid.Tile) -> Cells:
    steps, (least, largest) = grid.node_steps(tile), sphere.distinct_angles(spec)
    whole = Cells(np.r_[steps[:, 0], least][None], np.r_[steps[:, -1], largest][None], np.ones(1, int))
    pieces = np.maximum(np.ceil((largest - least) / _WIDEST_ANGLE), 1)
    return _split(whole, np.r_[1, 1, pieces].astype(int)[None])


def _pieces(curvature: np.ndarray, allowed: np.ndarray, most: np.ndarray) -> Int[np.ndarray, "cells 4"]:
    """Cut where the curvature is largest, until its sum is `allowed` or the pieces are many."""
    pieces, each = np.ones_like(curvature, int), np.arange(len(curvature))
    goes_on = np.ones(len(curvature), bool)
    while goes_on.any():
        axis = np.where(pieces < most, curvature / (pieces * (pieces + 1)), -1).argmax(1)
        pieces[each, axis] += goes_on
        goes_on &= ((curvature / pieces**2).sum(1) > allowed) & (2 * pieces.prod(1) <= _MOST_CHILDREN)
    return pieces


def _refined(
    spec: TableSpec, cells: Cells, found: Tangents, reached: np.ndarray, tolerance: np.ndarray
) -> Cells:
    """The cells that replace these open ones: each either split, or with more samples."""
    # The room below the target must hold both the plane's rise across the cell and the margin.
    room = (np.maximum(reached - found.level, -tolerance / 3) + tolerance).min((1, 2))
    has_no_bound = np.isposinf(found.ceiling).any((1, 2))
    is_flat = (found.rise < (1 - _LEAST_MARGIN_SHARE) * room) & (cells.blocks < _MOST_BLOCKS)
    most = np.where(np.arange(4) < 2, cells.high - cells.low, np.where(cells.high > cells.low, np.inf, 1))
    curvature = found.curvature + np.finfo(float).tiny
    allowed = _RISE_SHARE * room * curvature.sum(1) / np.maximum(found.rise, curvature.sum(1))
    pieces = np.where(is_flat[:, None], 1, _pieces(curvature, allowed, most))

    # A piece that may close gets the samples that it will need. Others need only enough to guide the search.
    rise = found.rise * (curvature / pieces**2).sum(1) / curvature.sum(1)
    margin = np.where(is_flat, found.margin, student_factor(spec) * found.stderr)
    wanted = np.where(rise < room, np.maximum(room - rise, _LEAST_MARGIN_SHARE * room), rise + room)
    doublings = np.clip(np.ceil(np.log2(margin / wanted + 1e-9) / _ERROR_ORDER), -2, 3)
    doublings = np.where(is_flat | (has_no_bound & (rise < room)), np.maximum(doublings, 1), doublings)

    # A saturated centre gives no bound however many samples it has. Its cell waits for the analytic bound,
    # which closes it on a smaller range of SNRs.
    is_saturated = ((reached + tolerance >= grid.entropy_of(spec)) & np.isfinite(found.level)).any((1, 2))
    narrows = is_flat & has_no_bound & is_saturated & (found.margin < room) & (most[:, :2] > 1).any(1)
    pieces[narrows, :2], doublings[narrows] = np.minimum(most[narrows, :2], 2), 0
    blocks = np.clip(cells.blocks * 2**doublings, 1, _MOST_BLOCKS).astype(int)
    return _split(cells._replace(blocks=blocks), pieces)


def _tolerated_share(spec: TableSpec, tile: grid.Tile) -> Float[np.ndarray, "NODES NODES"]:
    size, (strong, weak) = joint_size(spec.inputs) / 256, 1 + grid.snr_at(grid.node_steps(tile))
    work = strong[:, None] / weak[None] * np.maximum(size / weak[None], 1)
    relief = np.maximum(work / _MOST_WORK, 1) ** (1 / 3) if spec.field == "complex" else np.ones_like(work)
    return _TOLERANCE[spec.field] * size ** (1 / 5) * relief


class _Search:
    """The state of one tile's search: the best rotations so far, and the bounds of the closed cells."""

    def __init__(self, spec: TableSpec, tile: grid.Tile, random: np.random.Generator, scale: float):
        self.spec, self.tile, self.random = spec, tile, random
        self.entropy, self.estimates_left = grid.entropy_of(spec), MOST_ESTIMATES
        self.analytic = grid.highest_corners(grid.analytic_corners(spec, tile))
        self.reached, self.ceiling, self.estimate = np.full((3, grid.NODES, grid.NODES), -np.inf)
        self.share = scale * _tolerated_share(spec, tile)
        self.angles = np.zeros((grid.NODES, grid.NODES, 2))

    def tolerance(self) -> Float[np.ndarray, "NODES NODES"]:
        return np.maximum(
            self.share * np.maximum(self.reached, _LEAST_SHARE * self.entropy), _LEAST_TOLERANCE
        )

    def estimated(self, cells: Cells) -> Tangents:
        """The tangents of new cells, whose rotations may also be the best so far."""
        found = tangents_of(self.spec, self.tile, cells, self.random)
        self.estimates_left -= len(cells.low)
        # A target that is too high would loosen the ceiling. So distrust a large modelled term, and allow for
        # the luck in the best of many estimates.
        doubt = 2 * np.maximum(found.bend - self.tolerance() / 3, 0) + 2 * found.stderr[:, None, None]
        reached = found.level - doubt
        wins = reached.max(0) > self.reached
        self.angles[wins] = ((cells.low + cells.high) / 2)[reached.argmax(0)[wins], 2:]
        self.reached = np.maximum(self.reached, reached.max(0))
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
            order = np.argsort((self.reached - found.level).min((1, 2)), kind="stable")
            count = max(int(_SHARE_PER_ROUND * len(order)), _LEAST_PER_ROUND)
            now, later = np.split(order, [min(count, self.estimates_left // _MOST_CHILDREN)])
            new = _refined(self.spec, _rows(cells, now), _rows(found, now), self.reached, self.tolerance())
            cells = _joined(_rows(cells, later), new)
            found = _joined(_rows(found, later), self.estimated(new))


def _rounded_up(values: np.ndarray) -> np.ndarray:
    return np.nextafter(values.astype(np.float32), np.float32(np.inf))


def build(spec: TableSpec, tile: grid.Tile, random: np.random.Generator, scale: float = 1.0) -> TileCeiling:
    """Build a tile to `scale` times the usual tolerance, outside any trace and with float64 on.

    The result is in float32, rounded up.
    """
    search = _Search(spec, tile, random, scale)
    search.run()
    # A box keeps the analytic bound where that is lower than what the search has proved.
    analytic = grid.analytic_corners(spec, tile)
    is_sampled = grid.is_lower(grid.box_corners(search.ceiling), analytic)
    nats, estimate = (
        grid.highest_corners(np.where(is_sampled, grid.box_corners(values), analytic))
        for values in (search.ceiling, search.estimate)
    )
    return TileCeiling(_rounded_up(nats), np.float32(nats - estimate), np.float32(search.angles))  # type: ignore[arg-type]
