"""Power gains from the columns of a table."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxwf.io.parsing.cells import BLANK, NUMBER, is_marker
from jaxwf.io.parsing.columns import Column, find_columns, list_columns
from jaxwf.io.parsing.date_parts import find_parts
from jaxwf.io.parsing.tables import Table
from jaxwf.io.parsing.variables import join_parts

_DECIBELS = re.compile(r"(?<![a-z])d ?b(?![a-z])|decibel|(?-i:[a-z]dB(?![a-z]))", re.I)
_GAIN_NAMES = re.compile(r"gain|stream|mode|lambda|eig|snr|channel|^[gh][ _]?\d|" + _DECIBELS.pattern, re.I)
_NOT_GAINS = re.compile(r"loss|atten|amplitude|magnitude|phase|real|imag|dbm|\b(re|im|abs|mag|angle|arg)\b")
_FREQUENCY_NAMES = re.compile(
    r"(sub[ _-]?carrier|freq(uency)?|tone)([ _]?(index|[(\[]?[kmg]?hz[)\]]?))?", re.I
)
_AMPLITUDE = re.compile(r"\|.+\|$")  # |h|, but not |h|^2
_STREAM_NUMBERS = re.compile(r"(stream|antenna|link|user|channel|rx|tx)( (id|index|no|number))?")
# What marks the two parts of a coefficient, as in h1_re and h1_im, Re(h) and Im(h), ReH and ImH, I and Q.
_PART_MARKS = [
    [re.compile(rf"(?:(?<![a-z])|(?<=^h))({mark})(?=h?(?![a-z]))") for mark in marks]
    for marks in [("re|real", "im|imag|imaginary"), ("i|in ?phase", "q|quadrature"), ("r", "i")]
]

Stream = tuple[Column, ...]  # one column, or the real and the imaginary part of a coefficient


class Source(NamedTuple):
    """Gains or complex coefficients, as a file holds them."""

    values: np.ndarray
    notes: list[str]  # what was taken, and anything assumed
    db: bool | None
    axes: list[str] | None = None  # if a header settles them
    lines: np.ndarray | None = None  # of a table's rows
    cell_axes: int = 0


def read_gain_table(table: Table, wanted: str | Sequence[str | int] | None, db: bool | None) -> Source:
    frequency = next((column for column in table.numeric if _FREQUENCY_NAMES.fullmatch(column.name)), None)
    if wanted is None:
        streams = _likely_streams(table, frequency)
    else:
        streams = _paired(find_columns(table.columns, wanted, "columns"))
    chosen = [column for stream in streams for column in stream]
    if not chosen:
        raise ValueError(f"No column holds gains. Choose from {list_columns(table.columns)} with `columns`.")
    db = _stated_decibels(chosen, table) if db is None else db

    empty = [c for c in table.columns if c.kind == BLANK and wanted is None and c not in chosen]
    numeric = [*chosen, frequency] if frequency else chosen
    readers = [(column, table.number_reader(column, real=(column,) not in streams)) for column in numeric]
    lines, parts = table.read(readers, empty, "`columns`")
    found = {c: np.where(is_marker(parts[n], table.markers), np.nan, parts[n]) for n, c in enumerate(numeric)}
    values = np.stack([join_parts(found[s[0]], found[s[1]]) if s[1:] else found[s[0]] for s in streams], -1)

    leading = [stream[0] for stream in streams]
    if not table.layout.header:
        doubts = _check_unnamed(table, values.real, lines[0], confirmed=wanted is not None)
    else:
        doubts = _check_numbered_names(leading, np.iscomplexobj(values)) if wanted is None else []
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    notes = [*table.notes, f"gains from columns {list_columns(chosen)}", *doubts]
    axes = ["slot", "stream"] if table.layout.header else None
    if frequency:
        count = len(np.unique(found[frequency]))
        if len(values) % count or (found[frequency].reshape(-1, count) != found[frequency][:count]).any():
            raise ValueError(
                f"Each slot must list the same values of {frequency} in turn. Sort the rows by time."
            )
        values, lines = values.reshape(-1, count, len(streams)), lines.reshape(-1, count)
        axes = ["slot", "subcarrier", "stream"]
    return Source(values, notes, db, axes, lines)


def _paired(columns: list[Column]) -> list[Stream]:
    """Join real and imaginary parts whose names are otherwise alike, the first with the first and so on."""
    partners: dict[Column, Column] = {}
    for real, imaginary in _PART_MARKS:
        free = [c for c in columns if c not in partners and c not in partners.values()]
        seconds = [column for column in free if imaginary.search(column.words)]
        for column in (column for column in free if real.search(column.words) and column not in seconds):
            rest = real.sub("", column.words)
            if other := next((c for c in seconds if imaginary.sub("", c.words) == rest), None):
                partners[column] = other
                seconds.remove(other)
    return [(c, partners[c]) if c in partners else (c,) for c in columns if c not in partners.values()]


def _likely_streams(table: Table, frequency: Column | None) -> list[Stream]:
    for column in table.columns:
        repeats = len(set(column.sample)) < len(column.sample) and not (column.numbers % 1).any()
        labels_rows = column.kind == NUMBER or len(set(column.sample)) > 1
        if _STREAM_NUMBERS.fullmatch(column.words) and repeats and labels_rows and len(table.numeric) > 1:
            raise ValueError(
                f"The values of {column} seem to say which stream a row is for. Give each stream a column "
                "of its own, or name the gains with `columns`."
            )
    timing = [frequency, *find_parts(table.columns).values()]
    # A gain whose first cells are all text or blank is kept, so that it gets reported.
    columns = [c for c in table.columns if c.kind == NUMBER or re.search("gain", c.name, re.I)]
    streams = [
        stream
        for stream in _paired(columns)
        if len(stream) > 1 or not ((c := stream[0]).is_time or c.is_index or c.is_compact_date or c in timing)
    ]
    named = [len(stream) > 1 or bool(_GAIN_NAMES.search(stream[0].name)) for stream in streams]
    if any(named) and not all(named):
        listed = list_columns([column for stream in streams for column in stream])
        raise ValueError(f"Not every column is named like a gain: {listed}. Give `columns`.")
    for column, *others in streams:
        if not others and (_NOT_GAINS.search(column.words) or _AMPLITUDE.search(column.name)):
            raise ValueError(
                f"The name of {column} is not that of a power gain. Convert it, or confirm it with `columns`."
            )
    return streams


def _stated_decibels(columns: list[Column], table: Table) -> bool:
    stated = [bool(_DECIBELS.search(column.name)) for column in columns]
    if any(stated) and not all(stated):
        raise ValueError(f"Only some of {list_columns(columns)} are in dB. Give `columns`, or `db` for all.")
    if not any(stated) and _DECIBELS.search(table.preamble):
        raise ValueError(
            "The text above the data mentions dB, but the gains' names do not. Say which with `db`."
        )
    return all(stated)


def _check_numbered_names(columns: list[Column], coefficients: bool) -> list[str]:
    """For names that differ only in their numbers: refuse h11,h12, and remark on gain 2,gain 1."""
    if len(columns) < 2 or len({re.sub(r"\d+", "", column.words) for column in columns}) > 1:
        return []
    if coefficients and all(re.search(r"\d\D*\d", column.name) for column in columns):
        raise ValueError(
            f"{list_columns(columns)} look like the entries of a matrix, but a table holds parallel "
            "streams. Save the matrices as .npy or .mat, or confirm the streams with `columns`."
        )
    numbers = [[int(digits) for digits in re.findall(r"\d+", column.name)] for column in columns]
    if numbers == sorted(numbers):
        return []
    return [f"The streams are taken in the file's order, {list_columns(columns)}; `columns` sets another."]


def _check_unnamed(table: Table, values: np.ndarray, line: int, confirmed: bool) -> list[str]:
    """Without a header, the first column may number the rows and the first row may number the columns."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    if not confirmed and values.shape[1] > 1 and _rises_like_an_index(values[:, 0]):
        raise ValueError("Column 0 rises like a time or a row number. Name the gains with `columns`.")
    if len(values) < 2:
        return []
    first_row = [column.sample[0] for column in table.numeric]
    from_zero = first_row == [str(n) for n in range(len(first_row))]
    from_one = first_row == [str(n + 1) for n in range(len(first_row))]
    doubt = f"Line {line} seems to number the columns, as a header."
    if from_zero and not confirmed:
        raise ValueError(f"{doubt} Remove it, or confirm it as gains with `columns`.")
    # 1,2 are likely gains, and only stand out above fractions.
    if from_zero or (from_one and len(first_row) > 1 and (values[1:] % 1).any()):
        return [f"{doubt} It was read as gains; if it is a header, remove it."]
    return []


def _rises_like_an_index(values: np.ndarray) -> bool:
    """A few gains may rise by chance, so a short column must also rise evenly."""
    steps = np.diff(values)
    if len(steps) < 3:
        return values.tolist() == [0, 1, 2]
    return bool((steps > 0).all() and (len(steps) > 10 or np.allclose(steps, steps[0])))
