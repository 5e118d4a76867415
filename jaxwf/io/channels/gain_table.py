"""Power gains from the columns of a table."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxwf.io.parsing.tables import Column, Table, find_column, list_columns

_DECIBELS = re.compile(r"(?<![a-z])d ?b(?![a-z])|decibel|(?-i:[a-z]dB(?![a-z]))", re.I)
_GAIN_NAMES = re.compile(r"gain|stream|mode|lambda|eig|snr|channel|^[gh][ _]?\d|" + _DECIBELS.pattern, re.I)
_FREQUENCY_NAMES = re.compile(
    r"(sub[ _-]?carrier|freq(uency)?|tone)([ _]?(index|[(\[]?[kmg]?hz[)\]]?))?", re.I
)


class GainTable(NamedTuple):
    values: np.ndarray  # real; the last axis runs over the chosen columns
    lines: np.ndarray  # of each row in the file
    axes: list[str] | None  # of `values`, if the header settles them
    db: bool
    notes: list[str]  # the columns that were taken, and anything assumed
    coefficients: np.ndarray | None = None  # if the table holds complex ones; `values` is then |h|²


def read_gain_table(table: Table, wanted: str | Sequence[str | int] | None, db: bool | None) -> GainTable:
    chosen = _gain_columns(table, wanted)
    db = _stated_decibels(chosen, table) if db is None else db
    notes = [f"gains from columns {list_columns(chosen)}"]
    return GainTable(*_read_rows(table, chosen, guessed=wanted is None), db, notes)


def _frequency_column(table: Table) -> Column | None:
    return next((column for column in table.numeric if _FREQUENCY_NAMES.fullmatch(column.name)), None)


def _gain_columns(table: Table, wanted: str | Sequence[str | int] | None) -> list[Column]:
    if wanted is not None:
        if isinstance(wanted, str | int):
            whole = wanted in (column.name for column in table.columns)
            wanted = [wanted] if whole else [name.strip() for name in str(wanted).split(",")]
        chosen = [find_column(table.columns, name, "columns") for name in wanted]
    else:
        frequency = _frequency_column(table)
        chosen = [c for c in table.numeric if not (c.is_time or c.is_index or c == frequency)]
        named = [column for column in chosen if _GAIN_NAMES.search(column.name)]
        spoiled = [c for c in table.columns if c not in table.numeric and re.search("gain", c.name, re.I)]
        chosen = sorted(chosen + spoiled, key=lambda column: column.index)
        if named and len(named) + len(spoiled) < len(chosen):
            raise ValueError(
                f"Not every column is named like a gain: {list_columns(chosen)}. Give `columns`."
            )
    if not chosen:
        raise ValueError(f"No column holds gains. Choose from {list_columns(table.columns)} with `columns`.")
    for column in chosen:
        if (
            re.search(r"loss|attenuation|amplitude|magnitude|phase|real|imag|dbm", column.name, re.I)
            and not wanted
        ):
            raise ValueError(
                f"The name of {column} is not that of a power gain. Convert it, or confirm it with `columns`."
            )
    return chosen


def _stated_decibels(columns: list[Column], table: Table) -> bool:
    stated = [bool(_DECIBELS.search(column.name)) for column in columns]
    if any(stated) and not all(stated):
        raise ValueError(f"Only some of {list_columns(columns)} are in dB. Give `columns`, or `db` for all.")
    if not any(stated) and _DECIBELS.search(table.preamble):
        raise ValueError(
            "The text above the data mentions dB, but the gains' names do not. Say which with `db`."
        )
    return all(stated)


def _refuse_numbering(values: np.ndarray, lines: np.ndarray) -> None:
    """With no header, the numbers of rows or of columns would pass for gains."""
    steps = np.diff(np.nan_to_num(values[:, 0], posinf=0, neginf=0))
    if len(steps) > 2 and (steps > 0).all() and (len(steps) > 10 or np.allclose(steps, steps[0])):
        raise ValueError("Column 0 rises like a time or a row number. Name the gains with `columns`.")
    if np.array_equal(values[0], np.arange(values.shape[1])) and (values[1] != values[1].round()).all():
        raise ValueError(
            f"Line {lines[0]} seems to number the columns. Remove it, or confirm it as gains with `columns`."
        )


def _read_rows(
    table: Table, columns: list[Column], guessed: bool
) -> tuple[np.ndarray, np.ndarray, list[str] | None]:
    """The gains, the line of each row, and the axes if the header settles them."""
    frequency = _frequency_column(table)
    wanted = columns + ([frequency] if frequency else [])
    lines, parts = table.read([(column, table.number_reader(column)) for column in wanted])
    values = np.stack(parts[: len(columns)], axis=-1)
    if guessed and not table.layout.header and min(values.shape) > 1:
        _refuse_numbering(values, lines)
    if frequency is None:
        return values, lines, ["slot", "stream"] if table.layout.header else None
    count = len(np.unique(parts[-1]))
    if len(values) % count or (parts[-1].reshape(-1, count) != parts[-1][:count]).any():
        raise ValueError(
            f"Each slot must list the same values of {frequency} in turn. Sort the rows by time."
        )
    return values.reshape(-1, count, len(columns)), lines.reshape(-1, count), ["slot", "subcarrier", "stream"]
