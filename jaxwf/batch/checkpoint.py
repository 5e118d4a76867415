"""A folder of finished results: `manifest.json` says whose they are, and `chunk-*.npz` hold the rows."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

FORMAT = 1
_PARTIAL = ".partial"


def _write_atomically(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    partial = path.with_name(f".{uuid.uuid4().hex}{_PARTIAL}")
    try:
        with partial.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class Checkpoint(NamedTuple):
    folder: Path
    items: str  # a digest of the inputs
    function: str  # a digest of the program for one item

    @property
    def _manifest(self) -> Path:
        return self.folder / "manifest.json"

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"`checkpoint` {str(self.folder)!r} {reason}; choose another folder, or empty this one."
        )

    def _check_owner(self) -> None:
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"`checkpoint` {str(self.folder)!r} is a file; name a folder.")
        if not self._manifest.exists():
            if any(not path.name.startswith(".") for path in self.folder.glob("*")):
                raise self._refusal("holds other files and no manifest.json")
            return
        try:
            manifest = json.loads(self._manifest.read_bytes())
            version = manifest["jaxwf_checkpoint"]
        except (ValueError, KeyError, TypeError):
            raise self._refusal("has a manifest.json that is damaged or not from batch.map") from None
        if version != FORMAT:
            raise self._refusal(f"has format {version!r}, and this version of jaxwf reads format {FORMAT}")
        if manifest.get("items") != self.items:
            raise self._refusal("belongs to other items")
        if manifest.get("function") != self.function:
            raise self._refusal(
                "belongs to another function, or to other options, precision, platform or library versions"
            )

    def load(self, results: Sequence[np.ndarray], done: np.ndarray) -> None:
        """Fill in the rows that are saved, and mark them in `done`."""
        self._check_owner()
        for path in sorted(self.folder.glob("chunk-*.npz")):
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                    rows = saved["rows"]
                    for index, result in enumerate(results):
                        # NumPy saves types that it does not know, such as bfloat16, as raw bytes.
                        result[rows] = saved[f"arr_{index}"].view(result.dtype)
            except (ValueError, LookupError, EOFError, OSError, zipfile.BadZipFile, zlib.error) as error:
                raise ValueError(
                    f"The checkpoint file {str(path)!r} cannot be read; delete it to compute its items again."
                ) from error
            done[rows] = True

    def create(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        if not self._manifest.exists():
            manifest = {"jaxwf_checkpoint": FORMAT, "items": self.items, "function": self.function}
            _write_atomically(
                self._manifest, lambda file: file.write(json.dumps(manifest, indent=2).encode())
            )
        self._check_owner()  # another sweep may have taken the folder since it was read

    def save(self, rows: np.ndarray, arrays: Sequence[np.ndarray]) -> None:
        path = self.folder / f"chunk-{rows[0]:09d}-{rows[-1]:09d}.npz"
        _write_atomically(path, lambda file: np.savez(file, *arrays, rows=rows))
