"""The folder of --out, which is checked before solving and then written all at once or not at all.

The new files are written in full under hidden names that start with `.jaxwf-`. Then the earlier files move
aside, the new ones move in, and the earlier ones are deleted, so the names that a run writes never hold files
of two runs. An error puts the earlier files back. If that fails too, or the command is killed in between,
they remain under names such as `schedule.csv.earlier-1a2b3c4d`.

A run that is killed while it writes leaves its hidden files, and the next run with that folder deletes them.
A lock on each tells which belong to a run that is still alive, and those stay. Where the file system has no
locks, only hidden files that are over a day old are deleted. `jaxwf._runtime.atomic` implements all this.

Other files in the folder are left alone. So are those that end in `.earlier-…`, which may be the only copy of
a result. Two runs at the same time need a folder each, since nothing stops their renames from interleaving.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from jaxwf._runtime.atomic import prepare_folder, replacing_together
from jaxwf.cli.options import Options

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_folder(options: Options, names: Iterable[str]) -> Path | None:
    """Create the folder and return it, or None without --out.

    Raises at once if the files called `names` cannot be written, so that no long solve is wasted.
    """
    if options.out is None:
        return None
    folder = options.out.expanduser()
    try:
        prepare_folder(folder)
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OSError(f"Cannot write to the folder {folder}: {reason}. Give another `out`.") from None
    sources = [file.expanduser() for file in (options.harvest, options.channel_file) if file]
    for path in (folder / name for name in names):
        if path.is_dir():
            raise OSError(f"Cannot write {path}: it is a folder. Give another `out`.")
        if path.exists() and any(path.samefile(source) for source in sources):
            raise OSError(f"Writing {path} would replace an input file. Give another `out`.")
    return folder


def write_all(folder: Path, writers: Mapping[str, Callable[[Path], object]]) -> list[str]:
    """Replace all the files or none, so that a failure does not leave a mix of two runs."""
    try:
        with replacing_together([folder / name for name in writers]) as drafts:
            for write, draft in zip(writers.values(), drafts, strict=True):
                write(draft)
    except OSError as error:
        raise OSError(f"Cannot write to the folder {folder}: {error.strerror or error}.") from None
    return [str(folder / name) for name in writers]


def write_figure(path: Path, figure: "Figure") -> None:
    with warnings.catch_warnings():
        # The title holds the names of the input files, which may have letters that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(path, dpi=130)


def csv_text(text: str) -> str:
    """`text` as a CSV cell that no spreadsheet will take for a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
