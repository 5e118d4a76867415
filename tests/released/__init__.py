"""What a release promised to programs written against it.

Each JSON file here is the `surface()` of the commit that it is named after. Never change one. To add a
release, run `python -m tests.released > tests/released/COMMIT.json` on that commit.
"""

import dataclasses
import inspect

import typer

import jaxwf as wf
from jaxwf.cli.app import app
from jaxwf.cli.methods import METHODS


def parameters(function):
    """Name, kind and default of each, in order."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [*fields, *getattr(kind, "_fields", ()), *vars(kind), *getattr(kind, "__annotations__", ())]
    return [name for name in dict.fromkeys(own) if not name.startswith(("_", "tree_"))]


def surface():
    public = {name: getattr(wf, name) for name in wf.__all__}
    for module in ("batch", "io", "plots", "policies", "scenarios"):
        public |= {
            f"{module}.{name}": getattr(getattr(wf, module), name) for name in getattr(wf, module).__all__
        }
    commands = typer.main.get_command(app).commands
    return {
        "parameters": {name: parameters(value) for name, value in public.items()},
        "members": {name: members(value) for name, value in public.items() if isinstance(value, type)},
        "flags": {
            name: {flag: repr(p.default) for p in command.params for flag in (*p.opts, *p.secondary_opts)}
            for name, command in commands.items()
        },
        "methods": {name: [method.solver, method.arguments] for name, method in METHODS.items()},
    }
