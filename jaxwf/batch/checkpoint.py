"""The files of a checkpoint folder, and `load`, which reads them without the function that wrote them.

`manifest.json` identifies the sweep. Each `chunk-<first>-<last>.npz` holds the results of some items: their
positions as `rows`, the leaves of their results as `arr_0`, `arr_1`, ..., and an `origin`.

Every format that was ever written must keep opening and resuming; `tests/batch/checkpoints` has a folder of
each.

    1  The manifest has only the two digests, and chunks have no origin.
    2  Adds the number of items, the environment, the schema of a result, and the origins.
    3  Solutions have a duty cycle. In formats 1 and 2 the radio was always on, so theirs is read as 1.
    4  Solutions have the index of their choice of modulation. Earlier inputs were fixed, so it is read as 0.

A sweep that resumes rewrites the manifest in the newest format but keeps its chunks, so one folder may hold
chunks of several formats.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxwf._runtime.atomic import replacing
from jaxwf._runtime.fingerprint import digest
from jaxwf.batch.schema import Schema, adaptive_modulations, leaves_of, rebuild

FORMAT = 4
_MANIFEST = "manifest.json"


class Manifest(NamedTuple):
    """The content of `manifest.json`. The names of the fields are its keys."""

    items: str  # see `digest_of_items`
    function: str  # a digest of the program for one item, comparable only within one environment
    total: int | None  # the number of items; None in format 1
    environment: dict[str, str]  # empty in format 1, whose digest of the function is thus never trusted
    result: Schema | None  # the schema of one item's result; None in format 1


class Chunk(NamedTuple):
    rows: np.ndarray  # the positions of its items in the sweep
    arrays: Sequence[np.ndarray]  # the leaves of their results, with one row per item
    origin: str  # equal for chunks that the same code computed in the same arrangement; empty in format 1


def load(folder: str | os.PathLike) -> tuple[np.ndarray, Any]:
    """Read the results in a checkpoint folder of `map`, whether or not the sweep has finished.

    This needs neither the function nor the items, and it works while the sweep runs. Nothing is computed or
    unpickled.

    Args:
        folder: the `checkpoint` that was passed to `map`.

    Returns:
        The pair `(rows, results)`. `rows` holds the positions of the R finished items in ascending order, of
        shape `(R,)`. `results` holds their results, stacked on a first axis of length R.

    Raises:
        ValueError: if the folder is not a checkpoint, is damaged, or has a newer format.
        FileNotFoundError: if the folder does not exist.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> import jaxwf as wf
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = wf.batch.map(lambda x: x.sum(), np.arange(6).reshape(3, 2), checkpoint=folder)
        ...     rows, results = wf.batch.load(folder)
        >>> rows.tolist(), results.tolist()
        ([0, 1, 2], [1, 5, 9])

    The types of the results:
        - Arrays of any dtype, random keys, dicts, lists, tuples, `None`, `Solution`, `Estimate`, `Problem`,
          `Hardware`, `Constellation` and `AdaptiveModulation` come back as the function returned them.
        - Any other named tuple comes back as a new named tuple with the same fields.
        - Any other pytree class comes back as a dict of its children. So does a class of jaxwf whose fields
          have changed since the folder was written.
        - A folder of format 1 does not record the structure. Its `results` are one array, or a tuple in the
          order of `jax.tree.leaves`, with keys as `uint32` key data and 8-bit floats as raw bytes.
    """
    path = Path(folder)
    if not path.exists():
        raise FileNotFoundError(f"There is no folder {str(path)!r}; pass the `checkpoint` of a batch.map.")
    if not (path / _MANIFEST).is_file() or (manifest := read_manifest(path)) is None:
        raise ValueError(
            f"`folder` {str(path)!r} is not a folder with a {_MANIFEST}; pass the `checkpoint` of a "
            "batch.map."
        )
    chunks = list(read_chunks(path, manifest.result, manifest.total))
    stored_rows = np.concatenate([np.zeros(0, int), *(chunk.rows for chunk in chunks)])
    rows, order = np.unique(stored_rows, return_index=True)
    arrays = [np.concatenate(parts)[order] for parts in zip(*(chunk.arrays for chunk in chunks), strict=True)]
    if manifest.result is not None:
        return rows, rebuild(manifest.result, iter(arrays or empty_results(manifest.result, 0)))
    # Format 1 does not record dtypes. Of those that NumPy saves as raw bytes, only bfloat16 takes two bytes.
    arrays = [array.view(jnp.bfloat16) if array.dtype == "V2" else array for array in arrays]
    return rows, arrays[0] if len(arrays) == 1 else tuple(arrays)


def digest_of_items(arrays: Sequence[np.ndarray], schema: Schema) -> str:
    """The digest that identifies a sweep's items, given their leaves and the schema of one item.

    An array that `Solution` gained later is left out while it has the value that earlier formats imply, so
    that the same items have one digest in every format. The choices of an `AdaptiveModulation` count too: a
    spot check could miss a change to a choice that few items take.
    """
    leaves = zip(arrays, leaves_of(schema), strict=True)
    kept = [array for array, leaf in leaves if leaf.added is None or (array != leaf.added.value).any()]
    return digest([*kept, *map(json.dumps, adaptive_modulations(schema))])


def refusal(folder: Path, reason: str) -> ValueError:
    return ValueError(f"`checkpoint` {str(folder)!r} {reason}; choose another folder, or empty this one.")


def read_manifest(folder: Path) -> Manifest | None:
    """The folder's manifest, or None if the folder is absent or holds only hidden files."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"`checkpoint` {str(folder)!r} is a file; name a folder.")
    if not (folder / _MANIFEST).exists():
        if any(not path.name.startswith(".") for path in folder.glob("*")):
            raise refusal(folder, f"holds other files and no {_MANIFEST}")
        return None
    try:
        entries = json.loads((folder / _MANIFEST).read_bytes())
        version = entries["jaxwf_checkpoint"]
        if version == 1:
            return Manifest(entries["items"], entries["function"], total=None, environment={}, result=None)
        if version in range(2, FORMAT + 1):
            manifest = Manifest(*(entries[name] for name in Manifest._fields))
            empty_results(entries["result"], 0)  # raises if the schema is malformed
            return manifest._replace(total=int(entries["total"]), environment=dict(entries["environment"]))
    except (ValueError, KeyError, TypeError):
        raise ValueError(
            f"`checkpoint` {str(folder)!r} has a {_MANIFEST} that is damaged or not from batch.map; restore "
            "that file, or choose another folder."
        ) from None
    raise ValueError(
        f"`checkpoint` {str(folder)!r} has format {version!r}, and this version of jaxwf reads formats up to "
        f"{FORMAT}; upgrade jaxwf."
    )


def write_manifest(folder: Path, manifest: Manifest) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(folder / _MANIFEST) as draft:
        draft.write_text(json.dumps({"jaxwf_checkpoint": FORMAT} | manifest._asdict(), indent=1) + "\n")


def empty_results(schema: Schema, count: int) -> list[np.ndarray]:
    """Uninitialised arrays for the leaves of `count` results."""
    return [np.empty((count, *leaf.shape), jnp.dtype(leaf.dtype)) for leaf in leaves_of(schema)]


def with_added_arrays(arrays: Sequence[np.ndarray], schema: Schema) -> Sequence[np.ndarray]:
    """A chunk's arrays, with those inserted that `schema` has and the chunk's own format lacks.

    A chunk does not name its format. Each format only adds arrays, so their number tells which are missing.
    """
    leaves = list(leaves_of(schema))
    for version in range(1, FORMAT):
        if arrays and len(arrays) == sum(leaf.is_in_format(version) for leaf in leaves):
            stored = iter(arrays)
            return [
                np.full((len(arrays[0]), *leaf.shape), leaf.added.value, jnp.dtype(leaf.dtype))
                if leaf.added and not leaf.is_in_format(version)
                else next(stored)
                for leaf in leaves
            ]
    return arrays


def fits(arrays: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> bool:
    """Whether a chunk's arrays have the shapes and dtypes to be rows of `results`.

    NumPy saves foreign types such as bfloat16 as raw bytes, so only their size can be compared.
    """
    return len(arrays) == len(results) and all(
        array.shape[1:] == result.shape[1:]
        and array.itemsize == result.itemsize
        and (array.dtype == result.dtype or (array.dtype.kind == "V" and result.dtype.isbuiltin != 1))
        for array, result in zip(arrays, results, strict=True)
    )


def read_chunks(folder: Path, schema: Schema | None, total: int | None) -> Iterator[Chunk]:
    """The chunks in `folder`, checked against `schema`, or against the first chunk in format 1."""
    expected = None if schema is None else empty_results(schema, 0)
    for path in sorted(folder.glob("chunk-*.npz")):
        try:
            chunk = _read_chunk(path, total)
            if schema is not None:
                chunk = chunk._replace(arrays=with_added_arrays(chunk.arrays, schema))
            if expected is None:
                expected = [array[:0] for array in chunk.arrays]
            if not fits(chunk.arrays, expected):
                raise ValueError("Its arrays are not those of this sweep.")
        except (ValueError, LookupError, EOFError, OSError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"The checkpoint file {str(path)!r} cannot be read; delete it to compute its items again."
            ) from error
        yield chunk._replace(arrays=[a.view(e.dtype) for a, e in zip(chunk.arrays, expected, strict=True)])


def _read_chunk(path: Path, total: int | None) -> Chunk:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as saved:
        rows, count = saved["rows"], sum(name.startswith("arr_") for name in saved)
        chunk = Chunk(rows, [saved[f"arr_{index}"] for index in range(count)], str(saved.get("origin", "")))
    if rows.ndim != 1 or rows.dtype.kind != "i" or rows.min() < 0 or rows.max() >= (total or np.inf):
        raise ValueError("Its rows are not positions of items.")
    if any(array.shape[:1] != rows.shape for array in chunk.arrays):
        raise ValueError("Its arrays do not have one entry per row.")
    return chunk


def write_chunk(folder: Path, chunk: Chunk) -> None:
    path = folder / f"chunk-{chunk.rows[0]:09d}-{chunk.rows[-1]:09d}.npz"
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, *chunk.arrays, rows=chunk.rows, origin=chunk.origin)
