"""Channel matrices and power gains."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxwf.io import limits
from jaxwf.io.channels.gain_table import read_gain_table
from jaxwf.io.parsing.arrays import load_array
from jaxwf.io.parsing.cells import MARKERS
from jaxwf.io.parsing.files import ARRAY_KINDS, FilePath, file_kind, reading
from jaxwf.io.parsing.tables import open_table

Axes = str | Sequence[str]

_AXES = {
    "slot": r"slot|time|t|n|sample|packet|snapshot|frame|reali[sz]ation|batch",
    "subcarrier": r"(sub)?carrier|freq(uency|uencie)?|f|sc|tone",
    "rx": r"n?rx|nr|receiver?|(rx|receive)antenna",
    "tx": r"n?tx|nt|transmit(ter)?|(tx|transmit)antenna",
    "stream": r"stream|(eigen)?mode|k|gain",
}
_MANY_ANTENNAS = 16  # a longer axis is not taken for antennas unless `axes` says so


def read_channels(
    path: FilePath,
    *,
    variable: str | None = None,
    axes: Axes | None = None,
    db: bool | None = None,
    columns: str | Sequence[str | int] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> np.ndarray:
    """Read channel matrices, shaped (N, rx, tx) or (N, F, rx, tx). One matrix gives N = 1.

    A .npy, .npz or .mat file (v5 or v7.3) holds the matrices themselves. A table (CSV or .xlsx), or an array
    read with `db=True`, holds power gains as for `read_gains`, and gives the matrices diag(sqrt(gain)).

    Args:
        variable: the array to read from a .npz or .mat file that holds several.
        axes: the order in the file, from "slot", "subcarrier", "rx" and "tx", such as "rx,tx,subcarrier".
            Needed unless the shape clearly is in the order of the result. An axis left out has length 1.
        db, columns, decimal, encoding, sheet: for gains, as in `read_gains`.

    Raises:
        ValueError: if the file is damaged or ambiguous. The message names the option that settles it.
        OSError: if the file cannot be opened.
    """
    with reading(path) as file:
        kind = file_kind(file)
        if kind in ARRAY_KINDS and not db:
            array = _load(file, kind, variable, columns)
            names = _usual_axes(array.shape, kind) if axes is None else axes
            _refuse(~np.isfinite(array), "is NaN or infinite. Remove or fill in that sample.")
            array = _arrange(array, names, ("rx", "tx"))
            return np.ascontiguousarray(array, dtype=np.result_type(array.dtype.type, _least_float(array)))
    gains = read_gains(
        path,
        variable=variable,
        axes=axes,
        db=db,
        columns=columns,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    streams = gains.shape[-1]
    limits.check_limit(
        gains.size * streams, limits.MAX_VALUES, "matrix entries", "Check `axes` and `columns`."
    )
    return np.sqrt(gains)[..., None] * np.eye(streams)


def read_gains(
    path: FilePath,
    *,
    variable: str | None = None,
    axes: Axes | None = None,
    db: bool | None = None,
    columns: str | Sequence[str | int] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> np.ndarray:
    """Read linear power gains, shaped (N, K) or (N, F, K), from a table or a .npy, .npz or .mat file.

    A table has a row for each slot and a column for each stream. Columns of times or row numbers are ignored.
    With a column named "subcarrier" or "frequency", it has a row for each subcarrier of each slot.

    Args:
        variable: the array to read from a .npz or .mat file that holds several.
        axes: the order in the file, from "slot", "subcarrier" and "stream".
        db: whether the values are decibels. By default, as the header says, and otherwise linear.
        columns: the names or positions from 0 of a table's gains, as a sequence or separated by commas.
        decimal: the decimal mark, "." or ",".
        encoding: of a text file that is neither Unicode nor Windows-1252.
        sheet: the name or position of a workbook's sheet.

    Raises:
        ValueError: if the file is damaged or ambiguous. The message names the option that settles it.
        OSError: if the file cannot be opened.
    """
    with reading(path) as file:
        kind, lines = file_kind(file), None
        if kind in ARRAY_KINDS:
            values = _load(file, kind, variable, columns)
            if values.dtype.kind == "c":
                raise ValueError(
                    "The array is complex, so it holds channels, not gains. Read it without `db`."
                )
            values, usual = values.astype(float), None
        elif variable is not None:
            raise ValueError("A table has no variables. Choose its gains with `columns`, not `variable`.")
        else:
            with open_table(file, kind, decimal=decimal, encoding=encoding, sheet=sheet) as table:
                values, lines, usual, db, *_ = read_gain_table(table, columns, db)
        missing = np.isnan(values) | np.isposinf(values) | np.isin(values, MARKERS)
        _refuse(missing, "is missing or infinite. Remove or fill in that sample.", lines)
        if db:
            _refuse(values > 1000, "is too large to be in decibels. Check `db`.", lines)
            values = 10 ** (values / 10)
        _refuse(values < 0, "is negative, which a power gain cannot be. For decibels, give `db`.", lines)
        if axes is None:
            axes = usual or _usual_gain_axes(values.shape, kind)
        return np.ascontiguousarray(_arrange(values, axes, ("stream",)))


def fit_slots(samples: np.ndarray, slots: int, extend: str | None = None) -> tuple[np.ndarray, str]:
    """One channel sample for each slot, and a line that says how they were chosen ("" if they just fit).

    With too few samples, `extend` "repeat" cycles through them and "hold" stretches each over several slots.
    """
    if extend not in (None, "repeat", "hold"):
        raise ValueError(f"`extend` must be 'repeat' or 'hold', not {extend!r}.")
    count = len(samples)
    if count >= slots:
        return samples[
            :slots
        ], f"used the first {slots:,} of {count:,} channel samples" if count > slots else ""
    if count > 1 and extend is None:
        raise ValueError(
            f"There are {count:,} channel samples for {slots:,} slots. Give `extend` as 'repeat' to cycle "
            "through them or 'hold' to keep each for several slots, or give a longer `slot`."
        )
    limits.check_limit(slots * samples[0].size, limits.MAX_VALUES, "channel values", "Give a longer `slot`.")
    if count == 1:
        return np.repeat(
            samples, slots, axis=0
        ), f"one channel sample: a static channel for all {slots:,} slots"
    if extend == "repeat":
        return samples[np.arange(slots) % count], f"repeated {count:,} channel samples over {slots:,} slots"
    note = f"held each of {count:,} channel samples for {slots / count:.4g} slots"
    return samples[np.arange(slots) * count // slots], note


def _load(file: Path, kind: str, variable: str | None, columns: object) -> np.ndarray:
    if columns is not None:
        raise ValueError("`columns` applies to tables only. Leave it out.")
    return load_array(file, kind, variable, "variable")[1]


def _least_float(array: np.ndarray) -> type:
    return np.float64 if array.dtype.kind in "iu" else np.float32


def _refuse(wrong: np.ndarray, complaint: str, lines: np.ndarray | None = None) -> None:
    if wrong.any():
        index = tuple(map(int, np.unravel_index(wrong.argmax(), wrong.shape)))
        place = f"The value at {index}" if lines is None else f"Line {lines[index[:-1]]}: a gain"
        raise ValueError(f"{place} {complaint}")


def _usual_axes(shape: tuple[int, ...], kind: str) -> list[str]:
    """The library's own order, if the shape speaks for it. MATLAB users mostly put the antennas first."""
    if len(shape) < 2:
        return ["slot"][: len(shape)]
    clear = len(shape) <= 4 and max(shape[-2:]) <= _MANY_ANTENNAS
    if len(shape) > 2 and kind in ("mat", "hdf5"):
        clear &= len(shape) == 3 and shape[0] > _MANY_ANTENNAS
    elif len(shape) > 2 and shape[0] > 1 and shape[-1] > max(shape[:2]):
        clear &= shape[-1] <= 4
    if not clear:
        raise _ambiguous(shape, "slot, subcarrier, rx and tx", ["rx", "tx", "subcarrier", "slot"])
    return ["slot", "subcarrier"][: len(shape) - 2] + ["rx", "tx"]


def _usual_gain_axes(shape: tuple[int, ...], kind: str) -> list[str]:
    if len(shape) < 2:
        return ["slot"][: len(shape)]
    if len(shape) > (2 if kind in ("mat", "hdf5") else 3) or shape[-1] > _MANY_ANTENNAS:
        raise _ambiguous(shape, "slot, subcarrier and stream", ["stream", "slot", "subcarrier"])
    return ["slot", "subcarrier"][: len(shape) - 1] + ["stream"]


def _ambiguous(shape: tuple[int, ...], names: str, example: list[str]) -> ValueError:
    return ValueError(
        f"The shape {shape} does not show which axis is which. Give `axes`, their order in the file, "
        f"from {names}; for example {','.join(example[: len(shape)])!r}."
    )


def _arrange(array: np.ndarray, axes: Axes, inner: tuple[str, ...]) -> np.ndarray:
    """Put the axes in the order (slot, [subcarrier,] *inner), adding those that the file leaves out."""
    known = ("slot", "subcarrier", *inner)
    names = []
    for word in re.findall(r"[\w-]+", axes) if isinstance(axes, str) else axes:
        plain = re.sub(r"[\W_]", "", str(word))
        name = next((name for name in known if re.fullmatch(f"({_AXES[name]})s?", plain, re.I)), None)
        if name is None or name in names:
            raise ValueError(
                f"`axes` has {word!r}, which is {'repeated' if name else 'unknown'}. "
                f"Use each of {', '.join(known)} at most once."
            )
        names.append(name)
    shape = array.shape
    if len(names) < len(shape):
        array = array.squeeze()
    if len(names) != array.ndim and not 1 < len(shape) < len(names):  # MATLAB drops last axes of length 1
        raise ValueError(f"`axes` names {len(names)} axes, but the shape is {shape}. Name each axis once.")
    order = [name for name in known if name != "subcarrier" or name in names]
    names += [name for name in order if name not in names]
    array = array.reshape(array.shape + (1,) * (len(names) - array.ndim))
    return array.transpose([names.index(name) for name in order])
