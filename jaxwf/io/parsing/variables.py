"""The variables of an array file, known by their headers, and the choice of the one that holds the data."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxwf.io import limits

_PART_NAMES = [("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q")]
_MOST_LISTED = 24  # more names would bury the remedy that follows them


class Variable(NamedTuple):
    """An array that `read` returns, or something else that `what` describes.

    What cannot be read still has a say in the choice. Its `shape` is None if it might be the data, and () if
    it cannot be, like text.
    """

    shape: tuple[int, ...] | None
    read: Callable[[], np.ndarray] | None = None
    what: str = ""
    cell_axes: int = 0  # how many of the first axes run over a cell or struct array

    @property
    def size(self) -> float:
        return math.inf if self.shape is None else math.prod(self.shape)

    @property
    def long_axes(self) -> float:
        return math.inf if self.shape is None else sum(size > 1 for size in self.shape)


def from_header(shape: tuple[int, ...], dtype: np.dtype, read: Callable[[], np.ndarray]) -> Variable:
    """A variable of any NumPy type. Records of a real and an imaginary part are complex numbers."""
    if dtype.kind in "iufc":
        return Variable(shape, read)
    fields = {name.lower(): name for name in dtype.names or ()}
    for real, imag in _PART_NAMES:
        if set(fields) == {real, imag} and all(dtype[name].kind in "iuf" for name in fields.values()):
            break
    else:
        if dtype.kind in "OV":
            return Variable(None, what="an array of records" if fields else "objects, which are never loaded")
        return Variable((), what={"b": "logical", "M": "times", "m": "times"}.get(dtype.kind, "text"))

    def read_parts() -> np.ndarray:
        records = read()
        return join_parts(records[fields[real]], records[fields[imag]])

    return Variable(shape, read_parts)


def join_parts(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    joined = real.astype(np.result_type(real, imag, np.complex64 if real.dtype.kind == "f" else complex))
    joined.imag = imag
    return joined


def choose(variables: dict[str, Variable], wanted: str | None, option: str) -> str:
    """The name of the variable that is `wanted`, or of the only likely one, if it can be read."""
    if wanted is None:
        names = _likely(variables)
    else:
        names = [name for name in variables if name == wanted]
        names = names or [name for name in variables if name.casefold() == wanted.casefold()]
        fields = {
            name: v for name, v in variables.items() if name.casefold().startswith(f"{wanted.casefold()}.")
        }
        names = names or _likely(fields) or list(fields)
        if not names:
            raise ValueError(f"`{option}` {wanted!r} is not in the file, which holds {_list(variables)}.")
    if not names:
        raise ValueError(
            f"No array of numbers is in the file, which holds {_list(variables)}. Save the data as one."
        )
    if len(names) > 1:
        rivals = _list({name: variables[name] for name in names})
        raise ValueError(f"Several variables might be the data: {rivals}. Choose one with `{option}`.")
    name, chosen = names[0], variables[names[0]]
    subject = repr(name) if name else "The array"
    if chosen.read is None:
        other = f", or choose another with `{option}`" * (len(variables) > 1)
        raise ValueError(f"{subject} cannot be read: it is {chosen.what}. Save it as one plain array{other}.")
    if chosen.size == 0:
        raise ValueError(f"{subject} is empty, with shape {chosen.shape}. Save it again with its data.")
    limits.check_limit(chosen.size, limits.MAX_VALUES, "values")
    return name


def _likely(variables: dict[str, Variable]) -> list[str]:
    # Single numbers beside an array are its settings.
    names = [name for name, variable in variables.items() if variable.size > 1]
    # Vectors beside an array of three axes or more are the values along those axes.
    deep = [name for name in names if variables[name].long_axes > 1]
    if len(deep) == 1:
        only = variables[deep[0]]
        if only.shape and (only.long_axes if only.cell_axes else len(only.shape)) > 2:
            return deep
    return names or [name for name, variable in variables.items() if variable.read]


def _list(variables: dict[str, Variable]) -> str:
    entries = [
        f"{name!r} {variable.shape if variable.read else f'({variable.what})'}".removeprefix("'' ")
        for name, variable in sorted(variables.items(), key=lambda item: -item[1].size)
    ]
    return ", ".join(entries[:_MOST_LISTED]) + ", ..." * (len(entries) > _MOST_LISTED) or "nothing"
