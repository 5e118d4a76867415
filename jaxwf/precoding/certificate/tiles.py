"""Where the tiles of ceilings are kept: whole tables in the package, and single tiles in the user's cache.

A tile's samples follow from the key, the constellations and its own place, and from no other tile. So a
cached tile is the very tile that would be built in its place, under the conditions of `tables.store`.
"""

import contextlib
import functools
from pathlib import Path

import numpy as np

from jaxwf._runtime.fingerprint import digest
from jaxwf.precoding.certificate import branch_and_bound, grid
from jaxwf.precoding.certificate.branch_and_bound import TileCeiling
from jaxwf.precoding.tables import store
from jaxwf.precoding.tables.table import TableSpec

SHIPPED = Path(__file__).parent / "shipped"
Seed = tuple[int, ...]  # the words of a JAX key
DEFAULT_SEED = 0, 0

_SHAPES = [(grid.NODES, grid.NODES), (grid.NODES, grid.NODES), (grid.NODES, grid.NODES, 2)]
_TILES_IN_MEMORY = 4096  # about 6 MB


def _corner_snrs(tiles: list[grid.Tile]) -> np.ndarray:
    """Where the tiles lie. A shipped table records this, so that it is never read onto another grid."""
    return grid.snr_at(np.array([grid.node_steps(tile)[:, -1] for tile in tiles]))


@functools.lru_cache(maxsize=32)
def shipped(spec: TableSpec) -> dict[grid.Tile, TileCeiling]:
    """All the tiles of a shipped table. There are none if the table is not shipped, or is damaged."""
    tiles = grid.all_tiles(spec)
    arrays = store.read_arrays(SHIPPED / store.file_name(spec), ("snr", *TileCeiling._fields))
    if arrays is None or [a.shape for a in arrays] != [(len(tiles), *shape) for shape in [(2,), *_SHAPES]]:
        return {}
    if not np.allclose(arrays[0], _corner_snrs(tiles), rtol=1e-12, atol=0):
        return {}
    return dict(zip(tiles, map(TileCeiling, *arrays[1:]), strict=True))


def write_shipped(spec: TableSpec, tiles: dict[grid.Tile, TileCeiling]) -> None:
    stacked = TileCeiling(*map(np.stack, zip(*tiles.values(), strict=True)))
    arrays = {"snr": _corner_snrs(list(tiles))} | stacked._asdict()
    store.write_arrays(SHIPPED / store.file_name(spec), arrays)
    shipped.cache_clear()


@functools.lru_cache(maxsize=_TILES_IN_MEMORY)
def load_or_build(spec: TableSpec, tile: grid.Tile, seed: Seed, scale: float = 1.0) -> TileCeiling:
    """The tile from the user's cache, or else built. A new tile is cached, if the cache can be written."""
    numbers = (*seed, *tile) if scale == 1 else (*seed, *tile, scale)
    name = "_".join(["ceiling", *map(str, numbers), store.file_name(spec)])
    folder = store.cache_folder()
    arrays = folder and store.read_arrays(folder / name, TileCeiling._fields)
    if arrays and [array.shape for array in arrays] == _SHAPES:
        return TileCeiling(*arrays)
    with store.standard_settings():
        built = branch_and_bound.build(spec, tile, np.random.default_rng(int(digest(name), 16)), scale)
    if folder:
        with contextlib.suppress(OSError):
            store.write_arrays(folder / name, built._asdict())
    return built
