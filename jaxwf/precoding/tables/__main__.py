"""Rebuild the shipped tables: `python -m jaxwf.precoding.tables [FILE ...]`. With no FILE, all of them."""

import sys
import time
from typing import get_args

from jaxwf.constellations import Constellation, Field, as_streams
from jaxwf.information.receivers import RECEIVERS
from jaxwf.information.vector.alphabet import joint_size
from jaxwf.model.modulation import ladder, sent
from jaxwf.precoding.tables import store
from jaxwf.precoding.tables.table import TableSpec

_EFFORT = 3  # times the effort of a table built on demand, since no user waits for these
_MOST_JOINT_POINTS = 4096  # The ladder's two larger pairs would take hours


def _pairs(field: Field) -> list[tuple[Constellation, ...]]:
    """The pairs of adaptive modulation's ladder, and the one pair of the paper's streams that it lacks."""
    pairs = [sent(choice) for choice in ladder(2, field) if None not in choice]
    pairs += [as_streams(("32-pam", "bpsk"), 2)] if field == "real" else []
    return [pair for pair in pairs if joint_size(pair) <= _MOST_JOINT_POINTS]


def shipped_specs() -> list[TableSpec]:
    """Complex pairs, which practical radios send, have a table per receiver; real ones only the joint one."""
    return [
        TableSpec(pair, field, receiver)
        for field in get_args(Field)
        for pair in _pairs(field)
        for receiver in (RECEIVERS if field == "complex" else RECEIVERS[:1])
    ]


def main(wanted: list[str]) -> None:
    by_name = {store.file_name(spec): spec for spec in shipped_specs()}
    if unknown := set(wanted) - set(by_name):
        sys.exit(f"No shipped table is called {unknown.pop()}; choose from {', '.join(by_name)}.")
    for name in wanted or by_name:
        start = time.perf_counter()
        store.write(store.SHIPPED, by_name[name], store.built(by_name[name], lambda _: None, _EFFORT))
        print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
