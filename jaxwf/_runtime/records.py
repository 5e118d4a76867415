"""A base class for small families of objects that compiled functions take as arguments."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax


def static() -> Any:
    """Marks a field of a `Record` that is not an array or a pytree of arrays."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Record:
    """Every subclass becomes a frozen dataclass and a pytree."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]
