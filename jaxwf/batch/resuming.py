"""Decide whether a checkpoint folder belongs to a sweep, and continue the sweep in that folder.

Resuming in another sweep's folder would mix two sets of results in silence. So the items must be equal bit
for bit, the results must have the same schema, and the function must be the same:

- In the same environment (jaxwf's code, the libraries and the hardware), the digests of the two traced
  functions can be compared. They must be equal.
- In another environment, an unchanged function may be traced to another program, so the digests say nothing.
  Nor do they cover the code behind a host callback. The only evidence is then a spot check: a sample of the
  stored items is computed again, and must agree with the stored results up to rounding.

A smaller spot check is made even when the digests are equal. A refusal changes nothing in the folder.

The sample holds at least one chunk's worth of items: the first and the last that are stored, and a fixed
random choice of the others. If the digests are equal, only items that were stored with the same chunk size
and `vectorize` are tried, since others round differently. If the sample is all the evidence, a function that
widens float32 to float64, as the scenarios do with their draws, is judged by the tolerance of float32. Format
1 does not record the structure of a result, so a renamed key passes there.

A sweep that began on the JAX kernels, or whose folder names no back end, stays on them. A sweep that resumes
with work left records its own program and environment in the newest format, and deletes the temporary files
of a sweep that was killed.
"""

import json
from collections.abc import Sequence
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from jaxwf._runtime.atomic import remove_abandoned_drafts
from jaxwf._runtime.fingerprint import Fingerprint, digest
from jaxwf.batch import checkpoint
from jaxwf.batch.checkpoint import Chunk, Manifest
from jaxwf.batch.chunk_program import ChunkProgram
from jaxwf.batch.schema import in_format, leaves_of

# The number of stored items in a spot check. When the digests show the program to be the same, a few suffice.
# Otherwise the sample is all the evidence: 32 items miss a change to a tenth of the items 3% of the time.
_SMALL_SAMPLE, _FULL_SAMPLE = 3, 32
# Another compiler or library changes the last digits, and an iterative solver a few more. So two thirds of
# the digits must agree: to 4e-11 in float64, and 2e-5 in float32.
_SHARE_OF_DIGITS = 2 / 3
_OTHER_SCHEMA = "its results have another structure, shape or precision"


class Resumption:
    """A sweep's use of a checkpoint folder, which may be new or may hold finished chunks.

    The steps are `restore`, `verify` on the `rows_to_verify`, `claim`, and then `save` for each new chunk.

    Attributes:
        ours: the manifest that describes this sweep.
        theirs: the manifest that was found in the folder, or None for a new folder.
    """

    def __init__(self, folder: Path, ours: Manifest, function: Fingerprint):
        assert ours.result is not None
        self.schema = ours.result
        theirs = checkpoint.read_manifest(folder)
        # The native kernels prune the alphabet differently from the JAX kernels, by more than `verify` allows
        # for rounding. So a sweep that began on the JAX kernels stays on them. A manifest that names no
        # kernels is older than the native ones.
        if theirs is not None and theirs.environment.get("kernels", "jax") == "jax":
            ours = ours._replace(environment=ours.environment | {"kernels": "jax"})
        self.folder, self.ours, self.theirs = folder, ours, theirs
        self.digests_suffice = theirs == ours and not function.calls_outside_code
        self.judge_as_float32 = function.widens_float32 and not self.digests_suffice
        self.stored_chunks: list[tuple[str, np.ndarray]] = []  # the origin and the rows of each

    def restore(self, results: Sequence[np.ndarray], done: np.ndarray) -> None:
        """Copy the stored rows into `results` and mark them in `done`, or refuse another sweep's folder."""
        if self.theirs is None:
            return
        self._require_same_sweep(self.theirs)
        for chunk in checkpoint.read_chunks(self.folder, self.theirs.result, len(done)):
            arrays = checkpoint.with_added_arrays(chunk.arrays, self.schema)
            if not checkpoint.fits(arrays, results):  # format 1 has no schema that could have shown this
                raise self._other_function(_OTHER_SCHEMA)
            for result, values in zip(results, arrays, strict=True):
                result[chunk.rows] = values.view(result.dtype)
            done[chunk.rows] = True
            self.stored_chunks.append((chunk.origin, chunk.rows))

    def rows_to_verify(self, program: ChunkProgram, total: int) -> np.ndarray:
        """A mask over the `total` items, which marks the sample for the spot check."""
        eligible, our_origin = np.zeros(total, bool), self._origin(program)
        for origin, rows in self.stored_chunks:
            # Another chunk size rounds differently, and a solver may amplify the difference. If the digests
            # already show the function to be the same, such a difference must not cost the user the sweep.
            if origin == our_origin or not self.digests_suffice:
                eligible[rows] = True
        # A sample of less than one chunk would take as long as a whole chunk.
        count = max(program.size, _SMALL_SAMPLE if self.digests_suffice else _FULL_SAMPLE)
        return np.isin(np.arange(total), _sample(np.flatnonzero(eligible), count))

    def verify(self, rows: np.ndarray, fresh: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> None:
        """Refuse the folder unless the `fresh` results for `rows` agree with the restored `results`."""
        for leaf, values, result in zip(leaves_of(self.schema), fresh, results, strict=True):
            agrees = _equal_up_to_rounding(result[rows], values, self.judge_as_float32)
            if not agrees.all():
                item = rows[agrees.argmin()]
                raise self._other_function(
                    f"computed again, {leaf.name} of item {item} differs by more than rounding"
                    + self._changes_of_environment()
                )

    def claim(self) -> None:
        """Write this sweep's manifest, so that the next run in this environment can compare digests."""
        if checkpoint.read_manifest(self.folder) not in (self.theirs, self.ours):
            raise checkpoint.refusal(self.folder, "has just been taken by another sweep")
        if self.theirs != self.ours:
            checkpoint.write_manifest(self.folder, self.ours)
        remove_abandoned_drafts(self.folder)

    def save(self, program: ChunkProgram, rows: np.ndarray, arrays: Sequence[np.ndarray]) -> None:
        if checkpoint.read_manifest(self.folder) != self.ours:
            raise checkpoint.refusal(self.folder, "was emptied or taken by another sweep while this one ran")
        checkpoint.write_chunk(self.folder, Chunk(rows, arrays, self._origin(program)))

    def _require_same_sweep(self, theirs: Manifest) -> None:
        if theirs.items != self.ours.items:
            raise checkpoint.refusal(self.folder, "belongs to other items")
        schemas = [in_format(self.schema, version) for version in range(2, checkpoint.FORMAT + 1)]
        if theirs.result is not None and theirs.result not in schemas:
            raise self._other_function(_OTHER_SCHEMA)
        if theirs.environment == self.ours.environment and theirs.function != self.ours.function:
            raise self._other_function("the code, the options or a value that it reads have changed")

    def _origin(self, program: ChunkProgram) -> str:
        """A digest of everything that decides how the results of `program` are rounded."""
        return digest(json.dumps([self.ours.function, self.ours.environment, program.arrangement]))

    def _other_function(self, how: str) -> ValueError:
        return ValueError(
            f"`checkpoint` {str(self.folder)!r} belongs to another function: {how}. Choose another folder, "
            "or empty this one; jaxwf.batch.load reads what it holds."
        )

    def _changes_of_environment(self) -> str:
        before = self.theirs.environment if self.theirs else {}
        changed = [name for name, now in self.ours.environment.items() if before.get(name, now) != now]
        return f" (changed since it was written: {', '.join(changed)})" if changed else ""


def _sample(rows: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of `rows`: the first, the last, and a fixed random choice of the others.

    Evenly spaced rows could all fall on one value of a parameter in a sweep over a grid.
    """
    if len(rows) <= count:
        return rows
    inner = np.random.default_rng(0).choice(rows[1:-1], count - 2, replace=False)
    return np.concatenate([rows[:1], inner, rows[-1:]])


def _equal_up_to_rounding(stored: np.ndarray, fresh: np.ndarray, as_float32: bool) -> np.ndarray:
    """For each item, whether its two arrays agree, relative to the largest finite entry of the stored one.

    Integers and booleans must be equal. With `as_float32`, no more than the accuracy of float32 is expected.
    """
    axes = tuple(range(1, stored.ndim))
    if not jnp.issubdtype(stored.dtype, jnp.inexact):
        return (stored == fresh).all(axes)
    eps = float(jnp.finfo(stored.dtype).eps)
    if as_float32:
        eps = max(eps, float(np.finfo(np.float32).eps))
    wide = complex if stored.dtype.kind == "c" else float
    stored, fresh = stored.astype(wide), fresh.astype(wide)
    with np.errstate(invalid="ignore", over="ignore"):
        scale = np.where(np.isfinite(stored), abs(stored), 0).max(axes, keepdims=True, initial=0)
        close = abs(stored - fresh) <= eps**_SHARE_OF_DIGITS * scale
    return (close | (stored == fresh) | (np.isnan(stored) & np.isnan(fresh))).all(axes)
