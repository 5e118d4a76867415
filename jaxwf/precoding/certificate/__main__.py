"""Rebuild the shipped ceilings, and mend the shipped pair tables with the rotations that they hold.

    python -m jaxwf.precoding.certificate [--mend-only] [FILE ...]

With no FILE, all of them. Finished tiles wait in the user's cache, so an interrupted run resumes.
"""

import argparse
import time

from jaxwf.constellations import Field, as_streams
from jaxwf.precoding.certificate import grid, mending, tiles
from jaxwf.precoding.tables import store
from jaxwf.precoding.tables.table import TableSpec

_PAIRS: dict[Field, list[tuple[str, str]]] = {
    "real": [("bpsk", "bpsk"), ("4-pam", "bpsk"), ("4-pam", "4-pam")],
    "complex": [
        ("qpsk", "qpsk"),
        ("16-qam", "qpsk"),
        ("16-qam", "16-qam"),
        ("64-qam", "qpsk"),
        ("64-qam", "64-qam"),
    ],
}
# Some tiles are built to a share of the usual tolerance. They are among those in which the measured Wi-Fi
# link of docs/performance.md operates, with a weak mode about 17 dB below the strong one.
_SCALES = {("complex_16-qam_16-qam.npz", (strong, weak)): 0.75 for strong in (4, 5) for weak in (0, 1)}
_SCALES |= {("complex_64-qam_64-qam.npz", (strong, weak)): 0.5 for strong in (7, 8) for weak in (3, 4)}


def shipped_specs() -> list[TableSpec]:
    return [TableSpec(as_streams(names, 2), field) for field, pairs in _PAIRS.items() for names in pairs]


def _rebuild(spec: TableSpec) -> None:
    start, name = time.perf_counter(), store.file_name(spec)
    built = {
        tile: tiles.load_or_build(spec, tile, tiles.DEFAULT_SEED, _SCALES.get((name, tile), 1.0))
        for tile in grid.all_tiles(spec)
    }
    tiles.write_shipped(spec, built)
    print(f"{name}: {len(built)} tiles in {time.perf_counter() - start:.0f} s", flush=True)


def _mend(spec: TableSpec) -> None:
    if not store.is_shipped(spec) or (pairs := store.load(spec)) is None:
        return
    pairs, gains = mending.mended(spec, pairs, tiles.shipped(spec))
    if len(gains):
        store.write(store.SHIPPED, spec, pairs)
    most = gains.max(initial=0)
    print(f"{store.file_name(spec)}: mended {len(gains)} entries, by up to {most:.3f} bits", flush=True)


def main(arguments: list[str] | None = None) -> None:
    by_name = {store.file_name(spec): spec for spec in shipped_specs()}
    parser = argparse.ArgumentParser(prog="python -m jaxwf.precoding.certificate")
    parser.add_argument("files", nargs="*", metavar="FILE", help=f"by default all of: {', '.join(by_name)}")
    parser.add_argument("--mend-only", action="store_true", help="keep the shipped ceilings as they are")
    options = parser.parse_args(arguments)
    if unknown := set(options.files) - set(by_name):
        parser.error(f"no shipped ceiling is called {unknown.pop()}; choose from {', '.join(by_name)}")
    for name in options.files or by_name:
        if not options.mend_only:
            _rebuild(by_name[name])
        _mend(by_name[name])


if __name__ == "__main__":
    main()
