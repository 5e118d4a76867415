"""Where pair tables are kept: in the package, in the user's cache, and in memory.

A cache may change only the time that a call takes. A cached table must therefore be the very table that would
be built in its place. So the file's name covers every digit of the constellations, and the folder's name
covers everything in the environment that can change the rounding. Tables are built under `standard_settings`,
so that they do not follow the precision of whichever caller asked first.

The tables of `certificate` are kept in files of the same kind, and in the same cache.
"""

import contextlib
import functools
import hashlib
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxwf._runtime.atomic import replacing
from jaxwf._runtime.caches import private_folder
from jaxwf._runtime.compat import enable_x64
from jaxwf._runtime.environment import environment
from jaxwf._runtime.fingerprint import digest
from jaxwf.constellations import Constellation
from jaxwf.information.receivers import DEFAULT_RECEIVER, receiver_named
from jaxwf.information.vector.dispatch import kernels_name
from jaxwf.model.precoders import UNITARY_TOLERANCE, unitarity_error
from jaxwf.precoding.tables.building import build
from jaxwf.precoding.tables.table import PairTable, TableSpec, grid

SHIPPED = Path(__file__).parent / "shipped"
_VERSION = 1  # of the format of a table's file
_NAME_LENGTH = 16  # hexadecimal digits of a digest in a name: too many for two to clash by chance

_in_memory: dict[str, PairTable] = {}


def file_name(spec: TableSpec) -> str:
    """The field, the constellations and any receiver but the default. A custom constellation is hashed."""

    def label(stream: Constellation) -> str:
        if stream.name != "custom":
            return stream.name
        labels = stream.labels if receiver_named(spec.receiver).decodes_bits else None
        return digest([stream.points, stream.probabilities, labels])[:_NAME_LENGTH]

    receiver = [] if spec.receiver == DEFAULT_RECEIVER else [spec.receiver]
    return "_".join([spec.field, *map(label, spec.inputs), *receiver]) + ".npz"


def is_shipped(spec: TableSpec) -> bool:
    return (SHIPPED / file_name(spec)).is_file()


@contextlib.contextmanager
def standard_settings() -> Iterator[None]:
    """Compute outside any trace, in float64 and on JAX's first device, whatever the caller has set."""
    with jax.core.eval_context(), enable_x64(True), jax.disable_jit(False), jax.default_device(None):
        yield


@functools.cache
def _environment_digest() -> str:
    with standard_settings():
        facts = [environment(jax.local_devices()[0], kernels_name()), os.environ.get("XLA_FLAGS", "")]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:_NAME_LENGTH]


def cache_folder() -> Path | None:
    return private_folder(f"tables/{_environment_digest()}")


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Write a file of this store, which also records its own name and the version of the format."""
    with replacing(path) as draft:
        np.savez_compressed(draft, name=path.name, version=_VERSION, **arrays)


def read_arrays(path: Path, names: Sequence[str]) -> list[np.ndarray] | None:
    """The arrays with these names, or None if the file is missing, outdated or damaged.

    Checksums reveal damage.
    """
    try:
        with path.open("rb") as file, np.load(file) as entries:
            is_current = entries["name"] == path.name and entries["version"] == _VERSION
            arrays = [entries[name] for name in names]
            return arrays if is_current and all(np.isfinite(array).all() for array in arrays) else None
    except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return None


def write(folder: Path, spec: TableSpec, table: PairTable) -> None:
    write_arrays(folder / file_name(spec), {"snr": grid(spec.inputs, spec.field)} | table._asdict())


def _read(folder: Path, spec: TableSpec) -> PairTable | None:
    """The table in `folder`, or None if it is missing, damaged or for another grid."""
    if (arrays := read_arrays(folder / file_name(spec), ("snr", *PairTable._fields))) is None:
        return None
    snr, table = grid(spec.inputs, spec.field), PairTable(*arrays[1:])
    whole = [array.shape for array in arrays] == [snr.shape, (len(snr), 2, 2), (len(snr),)]
    sound = whole and np.allclose(arrays[0], snr) and unitarity_error(table.rotations) < UNITARY_TOLERANCE
    return table if sound else None


def load(spec: TableSpec) -> PairTable | None:
    """The table from memory, the package or the user's cache, or None if it has to be built."""
    name = file_name(spec)
    if name not in _in_memory:
        table = _read(SHIPPED, spec)
        if table is None and (cache := cache_folder()):
            table = _read(cache, spec)
        if table is None:
            return None
        _in_memory[name] = table
    return _in_memory[name]


def built(spec: TableSpec, report: Callable[[int], None], effort: int = 1) -> PairTable:
    """Build a table, even inside a trace. It is rounded to float32, which is finer than its noise."""
    with standard_settings():
        rotations, bits = build(spec, report, effort)
    return PairTable(
        rotations.astype(np.complex64 if spec.field == "complex" else np.float32), bits.astype(np.float32)
    )


def load_or_build(spec: TableSpec, report: Callable[[int], None]) -> PairTable:
    """Load the table or else build it. A new table is cached, if the cache can be written."""
    if (table := load(spec)) is None:
        table = _in_memory[file_name(spec)] = built(spec, report)
        if cache := cache_folder():
            with contextlib.suppress(OSError):
                write(cache, spec, table)
    return table
