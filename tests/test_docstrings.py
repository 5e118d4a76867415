"""The docstring of every public function, class and method names all its arguments and its result."""

import dataclasses
import inspect
import textwrap
from typing import NamedTuple

import griffe
import pytest

import jaxwf as wf
from jaxwf.causal.online import Training
from jaxwf.information.bounds.interface import Bounds

MODULES = wf, wf.batch, wf.io, wf.plots, wf.policies, wf.scenarios
UNEXPORTED_RESULTS = Bounds, Training  # users get these from public functions, but never import them
Kind = griffe.DocstringSectionKind


def public_objects():
    """Each public function and class by its dotted name, and the classes' public methods and properties."""
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
    found |= {result.__name__: result for result in UNEXPORTED_RESULTS}
    for name, owner in list(found.items()):
        if inspect.isclass(owner):
            found |= {f"{name}.{own}": member for own, member in public_members(owner).items()}
    return found


def public_members(owner):
    """The methods and properties that a class defines, except those by which JAX flattens a pytree."""
    members = {name: getattr(owner, name) for name in vars(owner) if not name.startswith(("_", "tree_"))}
    return {name: m for name, m in members.items() if callable(m) or isinstance(m, property)}


def fields_of(thing):
    """The public fields of a dataclass or a named tuple."""
    names = [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    return {name for name in getattr(thing, "_fields", names) if not name.startswith("_")}


def described(sections, kind):
    """The names that have a description in the sections of this kind."""
    items = [item for section in sections if section.kind is kind for item in section.value]
    return {item.name.lstrip("*") for item in items if item.description.strip()}


def omissions(thing):
    """What is missing from the docstring of a function, class, method or property, or is wrong in it."""
    text = inspect.cleandoc(thing.__doc__ or "")
    # Python gives a dataclass or a named tuple that has no docstring its signature as one.
    if not text or (inspect.isclass(thing) and text.startswith(f"{thing.__name__}(")):
        return ["there is no docstring"]
    if isinstance(thing, property):
        return []
    sections = griffe.Docstring(text).parse("google", warnings=False)
    signature, fields = inspect.signature(thing), fields_of(thing)
    arguments = set(signature.parameters) - {"self"}
    in_args, in_attributes = described(sections, Kind.parameters), described(sections, Kind.attributes)

    # A field that is also an argument of the constructor needs only one of the two descriptions.
    found = [f"`{name}` is missing from Args" for name in sorted(arguments - fields - in_args)]
    found += [f"`{name}` is missing from Attributes" for name in sorted(fields - in_attributes - in_args)]
    found += [f"`{name}` in Args is not an argument" for name in sorted(in_args - arguments)]
    attributes = fields | set(inspect.get_annotations(thing)) | set(dir(thing))
    found += [f"`{name}` in Attributes does not exist" for name in sorted(in_attributes - attributes)]
    has_result = not inspect.isclass(thing) and signature.return_annotation not in (None, "None")
    if has_result and not described(sections, Kind.returns):
        found.append("there is no Returns")
    return found


PUBLIC = public_objects()


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_complete(name):
    assert omissions(PUBLIC[name]) == []


def test_every_kind_of_public_object_is_checked():
    expected = "jaxwf.evaluate", "jaxwf.Problem.replace", "jaxwf.Problem.gains", "jaxwf.io.SavedResult"
    assert {*expected, "jaxwf.batch.map", "jaxwf.policies.Policy", "jaxwf.scenarios.paper"} <= set(PUBLIC)


COMPLETE = """Scale the gains.

Args:
    gains: the linear gains. A description may run over several lines, and may hold a
        colon: this line starts no new argument.
    factor: the factor on each gain.
    **options: anything else.

Returns:
    The scaled gains.
"""


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("", "", []),
        (COMPLETE, "", ["there is no docstring"]),
        ("    factor: the factor on each gain.\n", "", ["`factor` is missing from Args"]),
        (" the factor on each gain.", "", ["`factor` is missing from Args"]),
        ("    **options: anything else.\n", "", ["`options` is missing from Args"]),
        ("factor:", "scale:", ["`factor` is missing from Args", "`scale` in Args is not an argument"]),
        ("Returns:\n    The scaled gains.\n", "", ["there is no Returns"]),
        ("    The scaled gains.\n", "", ["there is no Returns"]),
    ],
    ids=["complete", "none", "argument", "description", "keywords", "renamed", "result", "empty result"],
)
def test_the_checker_finds_what_a_function_leaves_out(old, new, expected):
    def scaled(gains, *, factor=1.0, **options) -> list: ...

    scaled.__doc__ = textwrap.indent(COMPLETE.replace(old, new), "    ").lstrip()
    assert omissions(scaled) == expected


def test_only_a_function_that_is_declared_to_return_nothing_needs_no_result():
    def declared() -> None:
        """Do something."""

    def undeclared():
        """Do something."""

    assert (omissions(declared), omissions(undeclared)) == ([], ["there is no Returns"])


def test_the_checker_finds_what_a_class_leaves_out():
    @dataclasses.dataclass
    class Node:
        """A node.

        Attributes:
            capacity: in joules.
            charge: in joules.
        """

        capacity: float
        leakage: float

    class Pair(NamedTuple):
        bits: float

    class Link:
        """A link."""

        def __init__(self, gains): ...

    assert omissions(Node) == [
        "`leakage` is missing from Attributes",
        "`charge` in Attributes does not exist",
    ]
    assert omissions(Pair) == ["there is no docstring"]
    assert omissions(Link) == ["`gains` is missing from Args"]
