"""Writes that either finish or leave the earlier file as it was."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxwf.io.parsing.files import FilePath


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A draft with the suffix of `path`, which takes its place only if the block ends without an error."""
    named = Path(path).expanduser()
    target = Path(os.path.realpath(named))  # so that a link keeps pointing at the result
    if target.is_dir():
        raise IsADirectoryError(f"{named} is a folder. Give the file another name.")
    draft = target.with_name(f".jaxwf-{secrets.token_hex(8)}{named.suffix}")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(named)) from None
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
