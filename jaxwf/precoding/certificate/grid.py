"""The grid of SNRs on which a ceiling is kept, and the ceiling that needs no sampling.

Each mode's SNR is `x = sinh²(u)`, with u evenly spaced. A tangent of `log(1 + x)` is then off by at most
`Δu² / 2` within any step, and by the same share of the information at low SNR. The square between four
neighbouring nodes is a *box*, and a *tile* is a square of boxes.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxwf.constellations import Constellation, Field, prelog
from jaxwf.precoding.tables.table import TableSpec, grid

STEP = 1 / 32  # in u. The grid alone then loosens a ceiling by at most 0.001 nats
BOXES = 16  # along each side of a tile
NODES = BOXES + 1

Tile = tuple[int, int]  # its place along the strong mode's axis, and along the weak mode's


def snr_at(steps: np.ndarray) -> np.ndarray:
    """The SNR at a number of steps from zero, which need not be whole."""
    return np.sinh(STEP * steps) ** 2


def steps_at(snr: np.ndarray) -> np.ndarray:
    return np.arcsinh(np.sqrt(snr)) / STEP


def tiles_per_side(spec: TableSpec) -> int:
    """The tiles reach as far as a pair table does, to where the strong mode alone carries nearly `H(s)`."""
    return math.ceil(steps_at(grid(spec.inputs, spec.field).max()) / BOXES)


def all_tiles(spec: TableSpec) -> list[Tile]:
    """The tiles that cover `x₁ ≥ x₂`."""
    return [(strong, weak) for strong in range(tiles_per_side(spec)) for weak in range(strong + 1)]


def node_steps(tile: Tile) -> Float[np.ndarray, "2 NODES"]:
    """The steps from zero of a tile's nodes, for the strong mode and for the weak one."""
    return BOXES * np.array(tile)[:, None] + np.arange(NODES)


def in_nats(bits: np.ndarray | float, field: Field) -> np.ndarray:
    """Bits in this package's unit, which is nats divided by the prelog."""
    return np.asarray(bits) * math.log(2) / prelog(field)


def entropy_of(spec: TableSpec) -> float:
    return float(in_nats(sum(stream.entropy for stream in spec.inputs), spec.field))


def box_corners(nodes: Float[np.ndarray, "NODES NODES"]) -> Float[np.ndarray, "BOXES BOXES 2 2"]:
    return np.lib.stride_tricks.sliding_window_view(nodes, (2, 2))


def is_lower(corners: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each box, whether `corners` bound it lower on average than `others`. Either bound is true."""
    return corners.sum((2, 3), keepdims=True) < others.sum((2, 3), keepdims=True)


def highest_corners(corners: Float[np.ndarray, "BOXES BOXES 2 2"]) -> Float[np.ndarray, "NODES NODES"]:
    """At each node, the largest value that a box around it has there."""
    nodes = np.full((NODES, NODES), -np.inf)
    for i, j in np.ndindex(2, 2):
        own = nodes[i : i + BOXES, j : j + BOXES]
        np.maximum(own, corners[..., i, j], out=own)
    return nodes


def _largest_variance(inputs: Sequence[Constellation]) -> float:
    """It is below 1 only if every stream has a mean, which takes power and carries nothing."""
    return max(1 - abs(np.dot(stream.probabilities, stream.points)) ** 2 for stream in inputs)


def analytic_corners(spec: TableSpec, tile: Tile) -> Float[np.ndarray, "BOXES BOXES 2 2"]:
    """In each box, the entropy `H(s)` or else the tangent at its centre of `Σ log(1 + variance × x)`."""
    steps, variance = node_steps(tile), _largest_variance(spec.inputs)
    centres = variance * snr_at(steps[:, :-1, None] + 0.5)
    ends = variance * snr_at(steps[:, :-1, None] + np.arange(2))
    strong, weak = np.log1p(centres) + (ends - centres) / (1 + centres)
    gaussian = strong[:, None, :, None] + weak[None, :, None, :]
    entropy = np.full_like(gaussian, entropy_of(spec))
    return np.where(is_lower(gaussian, entropy), gaussian, entropy)
