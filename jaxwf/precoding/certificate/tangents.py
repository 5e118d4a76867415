"""A bound on the information within a cell, from one estimate at the cell's centre.

A *cell* is a range of each of four coordinates: the steps on the grid of x₁ and of x₂, and the angles θ and
φ. The information is concave in the Gram matrix, so it lies below its tangent plane at the centre A₀:

    I(A) ≤ I(A₀) + tr(E(A₀) (A - A₀)).

The right side is linear in x and in the point n of the sphere. So it is enough to know it at the *vertices*:
the four corners of the SNRs, each with the nine points that enclose the angles.

I and E are Monte Carlo estimates. Each of several independent scrambles gives an unbiased value of the plane
at each vertex, in which the errors of both are combined. The *margin* is a multiple of their standard error,
from Student's t. It is so large that all vertices of all cells of a table hold together, by Bonferroni's
inequality. A cell and its number of samples are always chosen before its samples are drawn.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxwf._runtime.arrays import adjoint, matmul
from jaxwf.information.vector.estimators import estimate_from_gram
from jaxwf.information.vector.sampling import Sampling
from jaxwf.precoding.certificate import grid, sphere
from jaxwf.precoding.tables.table import TableSpec

CONFIDENCE = 0.999  # that no estimate in a whole table is too low by more than its margin
MOST_ESTIMATES = 2**16  # per tile. The confidence counts this many, whether they are made or not
# Fewer scrambles would widen Student's t, and more would each be too short to spread their points evenly.
SCRAMBLES = 32
BLOCK = 32  # samples; a scramble has a whole number of blocks, so that one compilation serves them all
_VERTICES = 4 * 9
_CELLS_PER_CALL = 8
_ROUNDING = 1e-9  # nats; a scramble this close to the entropy may have been cut to it


class Cells(NamedTuple):
    low: Float[np.ndarray, "cells 4"]
    high: Float[np.ndarray, "cells 4"]
    blocks: Int[np.ndarray, " cells"]  # per scramble


class Tangents(NamedTuple):
    """What the estimates at the centres say. Values at a tile's nodes are -∞ outside the cell."""

    ceiling: Float[np.ndarray, "cells NODES NODES"]  # the bound, with its margin; +∞ if there is none
    estimate: Float[np.ndarray, "cells NODES NODES"]  # the bound without its margin
    # The rest only guides the search, and need not be true.
    level: Float[np.ndarray, "cells NODES NODES"]  # about what the centre's rotation carries
    bend: Float[np.ndarray, "cells NODES NODES"]  # how large the second-order term of `level` may be
    stderr: Float[np.ndarray, " cells"]  # of the information at the centre
    margin: Float[np.ndarray, " cells"]  # the largest of any vertex
    rise: Float[np.ndarray, " cells"]  # the most by which the plane exceeds `level`
    curvature: Float[np.ndarray, "cells 4"]  # about how far each coordinate's range lifts the plane above I


@functools.lru_cache(maxsize=16)
def student_factor(spec: TableSpec) -> float:
    """The standard errors in a margin; about 11."""
    from scipy.special import stdtrit

    comparisons = len(grid.all_tiles(spec)) * MOST_ESTIMATES * _VERTICES
    return -float(stdtrit(SCRAMBLES - 1, (1 - CONFIDENCE) / comparisons))


@functools.partial(jax.jit, static_argnums=0)
def _one_scramble_each(spec: TableSpec, channels: Array, seeds: Array, blocks: Array) -> tuple[Array, Array]:
    keys, gram = jax.random.wrap_key_data(seeds, impl="threefry2x32"), matmul(adjoint(channels), channels)
    found = estimate_from_gram(gram, channels, spec.inputs, spec.field, keys, Sampling(BLOCK, (1, blocks)))
    return found.bits, found.mmse


def _scrambles(
    spec: TableSpec, channels: np.ndarray, blocks: np.ndarray, random: np.random.Generator
) -> tuple[Float[np.ndarray, "cells SCRAMBLES"], Float[np.ndarray, "cells SCRAMBLES 4"]]:
    """Each scramble's information, and the Pauli parts of its MMSE matrix. All have keys of their own."""
    bits, mmse = np.empty((len(channels), SCRAMBLES)), np.empty((len(channels), SCRAMBLES, 4))
    for count in np.unique(blocks):
        alike = np.flatnonzero(blocks == count)
        for own in np.split(alike, range(_CELLS_PER_CALL, len(alike), _CELLS_PER_CALL)):
            batch = np.zeros((_CELLS_PER_CALL, SCRAMBLES, 2, 2), channels.dtype)  # zeros draw no samples
            batch[: len(own)] = channels[own, None]
            seeds = random.integers(2**32, size=(_CELLS_PER_CALL * SCRAMBLES, 2), dtype=np.uint32)
            found = jax.device_get(_one_scramble_each(spec, batch.reshape(-1, 2, 2), seeds, np.int32(count)))
            bits[own] = found[0].reshape(-1, SCRAMBLES)[: len(own)]
            mmse[own] = sphere.pauli_parts(found[1]).reshape(-1, SCRAMBLES, 4)[: len(own)]
    return grid.in_nats(bits, spec.field), mmse


def _gram_parts(strong: np.ndarray, weak: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`(x₁ + x₂, (x₁ - x₂) n)`, whose product with the Pauli parts of E is `tr(E A)`."""
    mixed = (strong - weak)[..., None] * points
    return np.concatenate([np.broadcast_to((strong + weak)[..., None], (*mixed.shape[:-1], 1)), mixed], -1)


def _curvature(cells: Cells, snr: np.ndarray, slopes: np.ndarray) -> Float[np.ndarray, "cells 4"]:
    """The second-order terms of Gaussian inputs, scaled to the `slopes` ∂I/∂x of the true ones."""
    half = (cells.high - cells.low) / 2
    low, high = grid.snr_at(cells.low[:, :2]), grid.snr_at(cells.high[:, :2])
    of_snrs = slopes * ((high - low) / 2) ** 2 / (2 * (1 + snr))
    spread = np.maximum(high[:, 0] - low[:, 1], high[:, 1] - low[:, 0])
    per_radian = spread**2 * slopes.max(1) / (4 * (1 + snr.max(1)))
    widest_circle = np.sin(np.clip(np.pi / 2, cells.low[:, 2], cells.high[:, 2]))
    arcs = np.stack([half[:, 2], half[:, 3] * widest_circle], 1)
    return np.hstack([of_snrs, per_radian[:, None] * arcs**2])


def tangents_of(spec: TableSpec, tile: grid.Tile, cells: Cells, random: np.random.Generator) -> Tangents:
    """Estimate each cell's tangent plane on fresh samples. JAX must be computing in float64."""
    centre = (cells.low + cells.high) / 2
    snr, point = grid.snr_at(centre[:, :2]), sphere.point_at(centre[:, 2:])
    channels = np.sqrt(snr)[..., None] * sphere.rotations_at(centre[:, 2:], spec.field).conj().mT
    nats, mmse = _scrambles(spec, channels, cells.blocks, random)

    # Each scramble's plane at each vertex. The axes are cells, x₁, x₂, the nine points, and scrambles.
    ends = grid.snr_at(np.stack([cells.low[:, :2], cells.high[:, :2]], -1))
    points = sphere.enclosing_vertices(cells.low[:, 2:], cells.high[:, 2:])
    vertices = _gram_parts(ends[:, 0, :, None, None], ends[:, 1, None, :, None], points[:, None, None])
    moves = vertices.reshape(len(snr), _VERTICES, 4) - _gram_parts(snr[:, 0], snr[:, 1], point)[:, None]
    planes = (nats[:, None] + moves @ mmse.mT).reshape(len(snr), 2, 2, -1, SCRAMBLES)
    mean, margin = planes.mean(-1), student_factor(spec) * planes.std(-1, ddof=1) / SCRAMBLES**0.5

    # From the corners to the tile's nodes, with weights that are linear in x.
    steps = grid.node_steps(tile)
    is_inside = (cells.low[:, :2, None] <= steps) & (steps <= cells.high[:, :2, None])
    outside = np.where(is_inside[:, 0, :, None] & is_inside[:, 1, None, :], 0, -np.inf)
    share = (grid.snr_at(steps) - ends[..., :1]) / (ends[..., 1:] - ends[..., :1])
    weights = np.stack([1 - share, share], -1)
    ceiling, estimate = (
        weights[:, 0] @ values.max(-1) @ weights[:, 1].mT + outside for values in (mean + margin, mean)
    )
    # The estimator cuts its result to the entropy. That would bias the mean downwards, so such a cell has no
    # bound. Its cut at zero errs upwards.
    was_cut = nats.max(1) > grid.entropy_of(spec) - _ROUNDING
    ceiling[was_cut[:, None, None] & (outside == 0)] = np.inf

    parts = mmse.mean(1)
    slopes = np.maximum(parts[:, :1] + np.array([1, -1]) * (parts[:, 1:] * point).sum(1, keepdims=True), 0)
    change = grid.snr_at(steps) - snr[..., None]
    first, second = slopes[..., None] * change, slopes[..., None] * change**2 / (2 * (1 + snr[..., None]))
    gain, bend = (terms[:, 0, :, None] + terms[:, 1, None, :] for terms in (first, second))
    level = nats.mean(1)[:, None, None] + gain - bend
    # Near saturation, the information bends as `H(s) - I` decays exponentially, which is more than that.
    missing = np.maximum(grid.entropy_of(spec) - nats.mean(1), _ROUNDING)
    bend = np.maximum(bend, gain**2 / (2 * missing[:, None, None]))
    return Tangents(
        ceiling=ceiling,
        estimate=estimate,
        level=level + outside,
        bend=bend,
        stderr=nats.std(1, ddof=1) / SCRAMBLES**0.5,
        margin=margin.max((1, 2, 3)),
        rise=(estimate - level).max((1, 2)),
        curvature=_curvature(cells, snr, slopes),
    )
