"""The structure of a pytree as JSON, so that a checkpoint can be read without its function or pickle.

The schema of a node is `{"type", "keys", "children"}`, with any static fields of jaxwf's own classes. The
schema of a leaf is `{"type": "array", "dtype", "shape"}`, with a `"generator"` if the leaf is a PRNG key.
Rebuilding a pytree never imports or calls anything that the file names: an unknown class becomes a dict.

A sweep resumes only if its schema equals the stored one, so a new field must not change the schemas of old
sweeps. A schema therefore omits the fields that were added later while they have their defaults: None, and
the joint receiver. The one remaining difference is that solvers always return the arrays in `_ADDED`, which
earlier formats lack.
"""

import ast
import collections
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwf._runtime.fingerprint import is_key
from jaxwf.constellations import Constellation, as_constellation, unchecked
from jaxwf.information.vector.estimators import Estimate
from jaxwf.model.hardware import FIGURES, Hardware
from jaxwf.model.modulation import AdaptiveModulation
from jaxwf.model.problem import LEAVES, Problem
from jaxwf.model.solution import Solution

Schema = dict[str, Any]


class Addition(NamedTuple):
    """An array that `Solution` gained after the first checkpoints were written."""

    since: int  # the first format that stores it
    value: int  # what it is in every slot of a solution from an earlier format
    dtype: type | None  # None for that of the bits


_ADDED = {"duty": Addition(3, 1, None), "modulation": Addition(4, 0, np.int32)}
# The leaves that a Problem had in formats 1 and 2. Later ones are appended, and are omitted while None.
_FIRST_LEAVES = LEAVES[:7]
_OMITTED_IF_NONE = {"jaxwf.Solution": [*map(repr, _ADDED)], "jaxwf.Problem": [*map(repr, LEAVES[7:])]}


class Leaf(NamedTuple):
    """One array of a schema."""

    name: str  # for messages, such as "result[0]['bits']"
    shape: list[int]
    dtype: str
    added: Addition | None  # None if every format stores it

    def is_in_format(self, version: int) -> bool:
        return self.added is None or self.added.since <= version


def schema_of(tree: Any) -> Schema:
    if jax.tree_util.all_leaves([tree]):
        if is_key(tree):
            return schema_of(jax.random.key_data(tree)) | {"generator": str(jax.random.key_impl(tree))}
        array = jax.typeof(tree)
        return {"type": "array", "dtype": array.dtype.name, "shape": list(array.shape)}
    kind = _type_name(tree)
    one_level, _ = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    branches = [(_key_text(path[0]), child) for path, child in one_level]
    omitted = _OMITTED_IF_NONE.get(kind, ())
    kept = [(key, schema_of(child)) for key, child in branches if child is not None or key not in omitted]
    return _with_branches({"type": kind}, kept) | _static_fields(tree)


def _with_branches(schema: Schema, branches: list[tuple[str, Schema]]) -> Schema:
    return schema | {"keys": [key for key, _ in branches], "children": [child for _, child in branches]}


def _type_name(node: Any) -> str:
    if isinstance(node, Solution | Estimate | Problem | Constellation | AdaptiveModulation | Hardware):
        return f"jaxwf.{type(node).__name__}"
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return f"namedtuple {type(node).__name__}"
    return type(node).__name__


def _key_text(entry: Any) -> str:
    """A dict's key, an attribute's name or a position, as a Python literal if it has one."""
    key = next((getattr(entry, name) for name in ("key", "name", "idx") if hasattr(entry, name)), str(entry))
    return repr(key.item() if isinstance(key, np.generic) else key)


def _static_fields(node: Any) -> Schema:
    """The fields of jaxwf's own classes that are not leaves of the pytree."""
    if isinstance(node, Problem) and node.receiver != "joint":
        return {"field": node.field, "receiver": node.receiver}
    if isinstance(node, Solution | Problem):
        return {"field": node.field}
    if isinstance(node, AdaptiveModulation):
        return {"choices": schema_of(node.choices), "per": node.per}
    if not isinstance(node, Constellation):
        return {}
    if node.name != "custom":
        return {"name": node.name}
    labels = {} if node.labels is None else {"labels": ["".join(map(str, bits)) for bits in node.labels]}
    if jax.tree.leaves(node):  # the points and probabilities are leaves, and are stored as arrays
        return labels
    points = [repr(x) for x in node.points.tolist()]
    return {"points": points, "probabilities": node.probabilities.tolist()} | labels


def _addition(parent: Schema, key: str) -> Addition | None:
    return _ADDED.get(_parsed_key(key)) if parent["type"] == "jaxwf.Solution" else None


def leaves_of(schema: Schema, name: str = "result", added: Addition | None = None) -> Iterator[Leaf]:
    """The arrays of `schema`, in the order in which they are stored."""
    if schema["type"] == "array":
        yield Leaf(name, schema["shape"], schema["dtype"], added)
    else:
        for key, child in zip(schema["keys"], schema["children"], strict=True):
            yield from leaves_of(child, f"{name}[{key}]", _addition(schema, key))


def adaptive_modulations(schema: Schema) -> Iterator[Schema]:
    """The schema of each `AdaptiveModulation` within `schema`."""
    if schema["type"] == "jaxwf.AdaptiveModulation":
        yield schema
    for child in schema.get("children", ()):
        yield from adaptive_modulations(child)


def in_format(schema: Schema, version: int) -> Schema:
    """The schema that the same pytree had in an earlier format, whose solutions have fewer arrays."""
    if schema["type"] == "array":
        return schema
    kept = [
        (key, in_format(child, version))
        for key, child in zip(schema["keys"], schema["children"], strict=True)
        if (added := _addition(schema, key)) is None or added.since <= version
    ]
    return _with_branches(schema, kept)


def rebuild(schema: Schema, arrays: Iterator[Any]) -> Any:
    """The pytree that `schema` describes, with its leaves taken from `arrays` in turn."""
    kind = schema["type"]
    if kind == "array":
        array, generator = next(arrays), schema.get("generator")
        return array if generator is None else jax.random.wrap_key_data(array, impl=generator)
    children = [rebuild(child, arrays) for child in schema["children"]]
    named = dict(zip(map(_parsed_key, schema["keys"]), children, strict=True))
    if kind in ("NoneType", "list", "tuple"):
        return {"NoneType": None, "list": children, "tuple": tuple(children)}[kind]
    if kind.startswith("namedtuple "):
        return collections.namedtuple(kind.split()[1], list(named), rename=True)(*children)
    if kind == "jaxwf.Constellation":
        return _constellation(schema, children)
    if kind == "jaxwf.AdaptiveModulation":
        return AdaptiveModulation(rebuild(schema["choices"], arrays), schema["per"])
    # Another version of jaxwf may have given its classes other fields. Such an object is returned as a dict,
    # which loses nothing.
    static = {name: schema[name] for name in ("field", "receiver") if name in schema}
    if kind == "jaxwf.Estimate" and tuple(named) == Estimate._fields:
        return Estimate(**named)
    if kind == "jaxwf.Hardware" and tuple(named) == FIGURES:
        return Hardware.tree_unflatten(None, children)
    solution = {field.name for field in dataclasses.fields(Solution)}
    if kind == "jaxwf.Solution" and {*named, *static, *_ADDED} == solution:
        for name, added in _ADDED.items():
            fill = functools.partial(np.full_like, fill_value=added.value, dtype=added.dtype)
            named.setdefault(name, jax.tree.map(fill, named["bits"]))
        return Solution(**named, **static)
    if kind == "jaxwf.Problem" and {*_FIRST_LEAVES} <= {*named} <= {*LEAVES}:
        return Problem.tree_unflatten(
            (static["field"], static.get("receiver", "joint")), map(named.get, LEAVES)
        )
    return named | static


def _parsed_key(text: str) -> Any:
    """The inverse of `_key_text`. A key that has no Python literal stays text."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _constellation(schema: Schema, children: list) -> Constellation:
    if "name" in schema:
        return as_constellation(schema["name"])
    labels = [[*map(int, bits)] for bits in schema["labels"]] if "labels" in schema else None
    # `complex` keeps the sign of a zero, which counts when constellations are compared. A literal loses it.
    points = [complex(text) if "j" in text else float(text) for text in schema.get("points", ())]
    arrays = children or (points, schema["probabilities"])
    return unchecked(*arrays, name="custom", static=not children, labels=labels)
