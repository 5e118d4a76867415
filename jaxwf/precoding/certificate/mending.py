"""Mend a pair table with the rotations that the branch and bound found.

A pair table's ascents are local, and can miss a narrow optimum. The branch and bound has looked everywhere,
but at its own SNRs and only to its tolerance. So each entry polishes the rotation of the nearest node by a
short ascent, and takes it if it is clearly better.
"""

from collections.abc import Mapping

import numpy as np

from jaxwf.precoding.certificate import grid, sphere
from jaxwf.precoding.certificate.branch_and_bound import TileCeiling
from jaxwf.precoding.tables import building, store, table
from jaxwf.precoding.tables.table import PairTable, TableSpec

_TURN_RATE, _STEP_SAMPLES = 0.08, 256  # of the ascent, whose steps are as short as those that end a build
# Both rotations are scored on this many samples, and those that seem better once more on this many. The
# second score alone decides, so that luck in the first cannot.
_SCREENING_SAMPLES, _DECIDING_SAMPLES = 2**12, 2**17
_CLEAR_GAIN = 1e-3  # bits; several standard errors of the deciding score


def _nearest_rotations(
    spec: TableSpec, tiles: Mapping[grid.Tile, TileCeiling], snr: np.ndarray
) -> np.ndarray:
    steps = np.round(grid.steps_at(snr)).astype(int)
    places = np.minimum(steps // grid.BOXES, grid.tiles_per_side(spec) - 1)
    nodes = steps - grid.BOXES * places
    angles = [
        tiles[tuple(place)].angles[tuple(node)] for place, node in zip(places.tolist(), nodes, strict=True)
    ]
    return sphere.rotations_at(np.array(angles, float), spec.field)


def mended(
    spec: TableSpec, pairs: PairTable, tiles: Mapping[grid.Tile, TileCeiling]
) -> tuple[PairTable, np.ndarray]:
    """The mended table, and the bits that each changed entry has gained."""
    snr = table.grid(spec.inputs, spec.field)
    with store.standard_settings():
        search = building.Search(spec, snr, lambda _: None)
        offered = search.ascended(_nearest_rotations(spec, tiles, snr), _TURN_RATE, _STEP_SAMPLES)
        both, entries = (pairs.rotations.astype(offered.dtype), offered), np.arange(len(snr))
        for samples in _SCREENING_SAMPLES, _DECIDING_SAMPLES:
            search.snr, key = snr[entries], search.new_key()
            old, new = (search.estimate(rotations[entries], key, samples)[0] for rotations in both)
            is_better = new > old + _CLEAR_GAIN
            entries, bits, gains = entries[is_better], new[is_better], (new - old)[is_better]
            if not len(entries):
                break
    result = PairTable(pairs.rotations.copy(), pairs.bits.copy())
    result.rotations[entries], result.bits[entries] = offered[entries], bits
    return result, gains
