"""A whole ceiling, and the most that a channel can gain under it.

If a unit of SNR on mode k has the *price* mₖ, the most that a channel gains after paying for its SNRs is

    D(m) = max over x and V of I(V diag(x) Vᴴ) - m·x.

Within a box, the ceiling less `m·x` is linear along each axis, so it peaks at a node. Hence D is at most the
largest `nats - m·x` of any node, at every price and with no interpolation. Beyond the grid, the information
is at most `H(s)` and x₁ is at least the grid's last SNR. One more node stands for all of that.
"""

import functools
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxwf.information.scalar.streams import Streams
from jaxwf.precoding.certificate import grid
from jaxwf.precoding.certificate.branch_and_bound import TileCeiling
from jaxwf.precoding.tables.table import TableSpec

# A price that no SNR is worth paying. It stands for any higher one, which errs upwards since D falls with m.
HIGHEST_PRICE = 1e30
# The prices at which each best node is listed, in steps of their logarithm. They start where the grid's
# largest SNR costs e⁻⁸ nats, and end well above the slope 1 of the information at zero SNR.
_PRICE_STEP, _LOG_LEAST_COST, LOG_LAST_PRICE = 1 / 16, -8, 4
_SCALAR_REFINEMENT = 4  # a single stream's nodes are this many times closer than a pair's
_SCALAR_ERROR = 1e-7  # of the scalar tables, as a share of the information; ten times what their tests allow
_NUMBERS_AT_ONCE = 2**18  # in the array of channels by nodes, which then fits a core's cache


class Gain(NamedTuple):
    """A node for each channel, and its value at that channel's prices."""

    value: np.ndarray  # nats - m·x
    strong: Int[np.ndarray, "..."]  # the node's place along each axis
    weak: Int[np.ndarray, "..."]


class Ceiling:
    """Nats at the nodes `(strong[i], weak[j])`, which are -∞ where there is no node."""

    def __init__(self, strong: np.ndarray, weak: np.ndarray, nats: Float[np.ndarray, "strong weak"]):
        self.strong, self.weak, self.nats = strong, weak, nats

    def _gain(self, strong: np.ndarray, weak: np.ndarray, prices: Float[np.ndarray, "2 ..."]) -> Gain:
        cost = prices[0] * self.strong[strong] + prices[1] * self.weak[weak]
        return Gain(self.nats[strong, weak] - cost, strong, weak)

    def best(self, prices: Float[np.ndarray, "2 ..."]) -> Gain:
        """The best of all nodes, whose value is an upper bound on D."""
        strong, weak = np.nonzero(np.isfinite(self.nats))
        nodes = np.stack([self.nats[strong, weak], -self.strong[strong], -self.weak[weak]])
        rows = np.column_stack([np.ones(prices[0].size), prices.reshape(2, -1).T])
        length = max(_NUMBERS_AT_ONCE // len(strong), 1)
        winners = [(rows[first : first + length] @ nodes).argmax(1) for first in range(0, len(rows), length)]
        chosen = np.concatenate(winners).reshape(prices.shape[1:])
        return self._gain(strong[chosen], weak[chosen], prices)

    @functools.cached_property
    def _listed(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The least listed log price, and the places of the best node at each two listed prices."""
        least = _LOG_LEAST_COST - np.log(self.strong.max())
        prices = np.r_[np.exp(np.arange(least, LOG_LAST_PRICE, _PRICE_STEP)), HIGHEST_PRICE]
        # The cost is a sum over the two modes, so the maximum can be taken over one axis after the other.
        strong_costs, strong, weak = prices[:, None] * self.strong, [], []
        for price in prices:
            values = self.nats - price * self.weak
            strong.append((values.max(1) - strong_costs).argmax(1))
            weak.append(values.argmax(1)[strong[-1]])
        return least, np.stack(strong, 1), np.stack(weak, 1)

    def nearly_best(self, prices: Float[np.ndarray, "2 ..."]) -> Gain:
        """The best of the nodes listed for the four nearest prices. It is quick, and is no bound."""
        least, strong, weak = self._listed
        below = np.clip((np.log(prices) - least) // _PRICE_STEP, 0, len(strong) - 2).astype(int)
        places = [(below[0] + i, below[1] + j) for i, j in itertools.product((0, 1), repeat=2)]
        found = self._gain(np.stack([strong[p] for p in places]), np.stack([weak[p] for p in places]), prices)
        winner = found.value.argmax(0)[None]
        return Gain(*(np.take_along_axis(values, winner, 0)[0] for values in found))


def tiles_at(gain: Gain, which: np.ndarray) -> set[grid.Tile]:
    """The tiles that hold some nodes of a pair's ceiling. The node beyond the grid lies in no real tile."""
    return set(zip(*((places[which] // grid.NODES).tolist() for places in gain[1:]), strict=True))


@functools.lru_cache(maxsize=16)
def _analytic_nats(spec: TableSpec) -> np.ndarray:
    size = grid.tiles_per_side(spec) * grid.NODES
    nats = np.full((size + 1, size), -np.inf)
    nats[size, 0] = grid.entropy_of(spec)
    for tile in grid.all_tiles(spec):
        nats[_place(tile)] = grid.highest_corners(grid.analytic_corners(spec, tile))
    return nats


def _place(tile: grid.Tile) -> tuple[slice, ...]:
    return tuple(slice(number * grid.NODES, (number + 1) * grid.NODES) for number in tile)


def of_pair(spec: TableSpec, tiles: Mapping[grid.Tile, TileCeiling], with_margin: bool = True) -> Ceiling:
    """The ceiling of two streams, which is the analytic one outside `tiles`.

    Neighbouring tiles each keep their own nodes along their common edge.
    """
    nats = _analytic_nats(spec).copy()
    for tile, own in tiles.items():
        nats[_place(tile)] = own.nats if with_margin else own.nats - own.margin
    steps = [grid.node_steps((number, 0))[0] for number in range(grid.tiles_per_side(spec))]
    snr = grid.snr_at(np.concatenate(steps))
    return Ceiling(np.r_[snr, snr[-1]], snr, nats)


def of_stream(spec: TableSpec) -> Ceiling:
    """The ceiling of one stream, which rides the strong mode.

    Its information is concave in the SNR. So within each step it lies below the tangent at the step's centre,
    which comes from quadrature.
    """
    streams = Streams.of(spec.inputs, spec.field)
    streams = Streams(streams.table, streams.prelog, streams.snr_scale, xp=np)
    steps = np.arange(grid.tiles_per_side(spec) * grid.BOXES * _SCALAR_REFINEMENT + 1)
    snr, centres = (grid.snr_at(own / _SCALAR_REFINEMENT) for own in (steps, steps[:-1] + 0.5))
    information: np.ndarray = streams.interpolated_bits(centres)  # type: ignore[arg-type, assignment]
    nats = grid.in_nats(information, spec.field) * (1 + _SCALAR_ERROR)
    slope = streams.mmse(centres)  # type: ignore[arg-type]
    left, right = (nats + slope * (ends - centres) for ends in (snr[:-1], snr[1:]))
    highest = np.maximum(np.r_[left, grid.entropy_of(spec)], np.r_[0, right])
    return Ceiling(snr, np.zeros(1), highest[:, None])
