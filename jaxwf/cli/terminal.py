"""Print tables, messages and progress.

Names and cells from a user's file can appear in any message. They are always printed as plain text, and are
never interpreted as markup or as the terminal's control codes.
"""

import json
import math
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxwf.cli.methods import Progress
from jaxwf.cli.options import Options, names_of

# Phrases of the library's messages that speak of Python calls, with their equivalents on the command line.
_PHRASES = {
    "optimize_precoders(problem, group_size=2)": "--group-size 2",
    "method='table'": "--method table",
    "method='gradient'": "--method gradient",
    "algorithm='bisection'": "--method mercury",
    "algorithm='nda'": "--method nda",
    "algorithm='fsa'": "--method fsa",
    "Use the default algorithm": "Use --method mercury",
    "mercury_water_flowing or optimize_precoders": "--method mercury or --method optimize",
    "directional_water_filling": "--method directional",
    "optimize_powers needs": "--method optimize-powers needs",
    "cvxpy_baseline needs": "--method cvxpy needs",
    "assumes ideal hardware;": "assumes ideal hardware, without --circuit-power and the like;",
    "this problem has an AdaptiveModulation": "these are choices of modulation",
    "hold one choice with problem.replace(inputs=...)": "give a single choice as `inputs`",
    "`slot_duration`": "--slot",
}


def printable(text: str) -> str:
    """`text` with control characters, and bytes that were not valid text, written as escapes."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def with_flags(message: str) -> str:
    """A library message with its keywords spelt as flags."""
    for call, flag in _PHRASES.items():
        message = message.replace(call, flag)

    def as_flag(match: re.Match) -> str:
        flag = "--" + (match[1] or match[2]).replace("_", "-")
        return flag + " " if match[0].endswith("=") else flag

    # Messages put keywords in backticks, except that `group_size` also appears bare or as `group_size=2`.
    return re.sub(rf"`({'|'.join(names_of(Options))})`|\b(group_size)\b=?", as_flag, message)


def explanation(error: Exception) -> str | None:
    """The message to show for `error`, or None if it is a bug, whose traceback should be shown."""
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "There is not enough memory. Use fewer slots, subcarriers or streams."
    if isinstance(error, BrokenPipeError):
        return None  # Typer ends quietly when the reader of a pipe has gone
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    # The CVXPY baseline raises a plain RuntimeError when its solver gives up.
    if isinstance(error, ValueError | OSError) or type(error) is RuntimeError:
        return with_flags(str(error))
    return None


def _text(text: str, console: Console, style: str = "") -> Text:
    """`text` as rich text without markup, in characters that `console` can encode."""
    text = printable(text)
    if not console.encoding.startswith("utf"):
        text = text.replace("±", "+/-").encode(console.encoding, "backslashreplace").decode(console.encoding)
    return Text(text, style)


def print_message(kind: str, message: str) -> None:
    """Print `message` on stderr, after its `kind`: "Error" or "Warning"."""
    console = Console(stderr=True, soft_wrap=True)
    style = "bold red" if kind == "Error" else "bold yellow"
    lines = [_text(line, console) for line in message.split("\n")]
    console.print(Text(f"{kind}:", style), Text("\n").join(lines))


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning as one line, without Python's file name and source."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", category=UserWarning, module="(?!jax[.])")
        yield
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        # A progress bar is showing, and makes room only for what goes through sys.stderr.
        print(f"Warning: {printable(with_flags(message))}", file=sys.stderr)


def print_table(rows: Sequence[Sequence[str]], header: Sequence[str] = (), right: Sequence[int] = ()) -> None:
    """Print aligned columns, of which those in `right` align right. Only a terminal wraps long lines."""
    console = Console()
    if not console.is_terminal:
        console = Console(width=10_000)
    table = Table(box=None, show_header=bool(header), pad_edge=False)
    for column in range(len(rows[0])):
        table.add_column(
            header[column] if header else "",
            justify="right" if column in right else "left",
            no_wrap=column == 0 or column in right,
            overflow="fold",
        )
    for row in rows:
        table.add_row(*(_text(cell, console) for cell in row))
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def as_json(report: Any) -> str:
    """Strict JSON, with null for a number that is not finite."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(report), indent=2, allow_nan=False)


@contextmanager
def progress_of(task: str, options: Options) -> Iterator[Progress]:
    """Show `task` on stderr while the block runs, and yield a function that takes `(done, total)`.

    A terminal gets a progress bar. Another stream gets a line for each tenth of the work, except with --json.
    """
    console = Console(stderr=True)
    if console.is_interactive:
        columns = (progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn())
        with progress.Progress(task, *columns, console=console, transient=True, redirect_stdout=False) as bar:
            row = bar.add_task(task, total=None)
            yield lambda done, total: bar.update(row, completed=done, total=total)
        return
    tenths = 0

    def log(line: str) -> None:
        if not options.json:
            print(line, file=sys.stderr, flush=True)

    def report(done: int, total: int) -> None:
        nonlocal tenths
        if (reached := 10 * done // max(total, 1)) > tenths:
            tenths = reached
            log(f"{task}: {100 * done // total}%")

    log(task)
    yield report
