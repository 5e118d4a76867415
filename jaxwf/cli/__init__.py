"""The `jaxwf` command."""

from collections.abc import Sequence

from jaxwf.cli.app import app

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line on `arguments`, or on those of the process, and return its exit status."""
    try:
        app(None if arguments is None else list(arguments), prog_name="jaxwf")
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0
