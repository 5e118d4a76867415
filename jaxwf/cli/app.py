"""The subcommands and their help. Each imports its implementation, and with that JAX, only when it runs."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from jaxwf import __version__
from jaxwf._runtime.garbage import collector_paused
from jaxwf.cli import terminal
from jaxwf.cli.methods import METHODS, STRATEGIES, checked_names
from jaxwf.cli.options import NO_VALUE, Options, names_of

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxwf {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Powers and precoders that carry the most information on harvested energy."""


def _command(function: Callable[..., None]) -> Callable[..., None]:
    """Register `function` as a subcommand, whose first argument collects the shared flags in an `Options`.

    A user's mistake is reported in one line. Any other exception keeps its traceback.
    """

    def command(**given: Any) -> None:
        try:
            function(Options(**{name: given.pop(name) for name in names_of(Options)}), **given)
        except Exception as error:
            if (reason := terminal.explanation(error)) is None:
                raise
            terminal.print_message("Error", reason)
            raise typer.Exit(1) from None

    # Typer reads the flags from a signature, so `command` gets one with its own flags and the shared ones.
    own = list(inspect.signature(function).parameters.values())[1:]
    parameters = [*own, *inspect.signature(Options).parameters.values()]
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    app.command(function.__name__, help=function.__doc__)(command)
    return function


@_command
def solve(
    options: Options,
    method: Annotated[str, typer.Option(metavar="NAME", help=f"One of {', '.join(METHODS)}.")] = "optimize",
    mat: Annotated[
        bool, typer.Option("--mat", metavar=NO_VALUE, help="With --out, also write result.mat.")
    ] = False,
) -> None:
    """Find the powers and precoders for a harvest and a channel.

    With no files, it solves the scenario of Gregori and Payaró's paper.
    """
    (method,) = checked_names([method], "--method", options)
    if mat and not options.out:
        raise ValueError("--mat needs a folder to write to. Give `out`.")
    with collector_paused():
        from jaxwf.cli import solving

    solving.solve(options, method, mat)


@_command
def compare(
    options: Options,
    methods: Annotated[
        str, typer.Option(metavar="NAMES", help=f"Some of {', '.join(METHODS)}. Default: the first ten.")
    ] = "",
) -> None:
    """Run every strategy on one problem, and rank them."""
    names = checked_names(methods.split(",") if methods else list(STRATEGIES), "--methods", options)
    with collector_paused():
        from jaxwf.cli import comparing

    comparing.compare(options, names, is_default=not methods)


@app.command("check-device")
def check_device(
    quick: Annotated[
        bool,
        typer.Option("--quick", metavar=NO_VALUE, help="Check one link and receiver; time a small batch."),
    ] = False,
    json: Annotated[bool, typer.Option("--json", metavar=NO_VALUE, help="Print one JSON object.")] = False,
) -> None:
    """Check and time the JAX kernels on a GPU, or on the CPU if there is none.

    It takes a few minutes, and prints a report to paste into an issue. The exit status is 1 if a check fails.
    """
    from jaxwf.cli import device_check

    device_check.prepare_process()
    from jaxwf.cli.device_check import command

    raise typer.Exit(0 if command.check_device(quick, json) else 1)
