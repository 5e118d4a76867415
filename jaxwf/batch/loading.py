"""Reading a checkpoint without the function that wrote it."""

import os
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxwf.batch.checkpoint import empty_results, read_chunks, read_manifest
from jaxwf.batch.outline import built


def load(folder: str | os.PathLike) -> tuple[np.ndarray, Any]:
    """`(rows, results)` of a checkpoint of `map`, finished or not. Nothing is computed or unpickled.

    `rows` holds the positions of the finished items in ascending order, and `results` their results, stacked
    as `map` returns them. A class of your own comes back as a dict of its fields. A folder of format 1 does
    not record the structure: its `results` are one array, or a tuple in the order of `jax.tree.leaves`.

    Raises:
        ValueError: if the folder is no checkpoint, is damaged, or has a newer format.
        FileNotFoundError: if it does not exist.
    """
    path = Path(folder)
    if not path.exists():
        raise FileNotFoundError(f"There is no folder {str(path)!r}; pass the `checkpoint` of a batch.map.")
    if not (path / "manifest.json").is_file() or (manifest := read_manifest(path)) is None:
        raise ValueError(
            f"`folder` {str(path)!r} is not a folder with a manifest.json; pass the `checkpoint` of a "
            "batch.map."
        )
    chunks = list(read_chunks(path, manifest))
    rows, order = np.unique(np.concatenate([np.zeros(0, int), *(c.rows for c in chunks)]), return_index=True)
    arrays = [np.concatenate(parts)[order] for parts in zip(*(c.arrays for c in chunks), strict=True)]
    if manifest.result is not None:
        return rows, built(manifest.result, iter(arrays or empty_results(manifest.result, 0)))
    # Of the types that NumPy saves as raw bytes, only bfloat16 has two.
    arrays = [array.view(jnp.bfloat16) if array.dtype == "V2" else array for array in arrays]
    return rows, arrays[0] if len(arrays) == 1 else tuple(arrays)
