"""The `jaxwf` command, with its subcommands `solve`, `compare` and `check-device`.

`jaxwf --help` must start at once, so it must not import JAX. These modules are loaded for it, and stay light:

    app.py            the subcommands, and the handling of errors
    options.py        the flags that `solve` and `compare` share, and their checks
    quantities.py     numbers with units, such as 20mW or 5%/day
    methods.py        the names that --method accepts, and the solver behind each
    terminal.py       tables, messages and progress

The others are imported only when a subcommand runs:

    solving.py        `jaxwf solve`
    comparing.py      `jaxwf compare`
    device_check/     `jaxwf check-device`
    jax_settings.py   precision and the compilation cache
    problem_setup.py  from flags and files to a Problem
    modulation.py     the forms of --inputs, and the names of the choices of modulation
    report.py         the numbers, notes and warnings that `solve` and `compare` print
    outputs.py        the folder of --out
"""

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
