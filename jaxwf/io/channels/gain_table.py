"""Power gains from the columns of a table."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxwf.io.parsing.calendar import find_parts
from jaxwf.io.parsing.cells import BLANK, NUMBER, cell_kind
from jaxwf.io.parsing.columns import Column, find_columns, list_columns
from jaxwf.io.parsing.tables import Table

_DECIBELS = re.compile(r"(?<![a-z])d ?b(?![a-z])|decibel|(?-i:[a-z]dB(?![a-z]))", re.I)
_GAIN_NAMES = re.compile(r"gain|stream|mode|lambda|eig|snr|channel|^[gh][ _]?\d|" + _DECIBELS.pattern, re.I)
_NOT_GAINS = re.compile(r"loss|atten|amplitude|magnitude|phase|real|imag|dbm|\b(re|im|abs|mag|angle|arg)\b")
_FREQUENCY_NAMES = re.compile(
    r"(sub[ _-]?carrier|freq(uency)?|tone)([ _]?(index|[(\[]?[kmg]?hz[)\]]?))?", re.I
)
# What marks the two parts of a coefficient, as in h1_re and h1_im, Re(h) and Im(h), hReal and hImag, I and Q.
_REAL, _IMAGINARY = (
    re.compile(rf"(?<![a-z])({names})(?![a-z])|(?<=^h)({names})(?![a-z])")
    for names in ("re|real|i|in ?phase", "im|imag|imaginary|q|quadrature")
)

Stream = tuple[Column, ...]  # one column, or the real and the imaginary part of a coefficient


class GainTable(NamedTuple):
    values: np.ndarray  # real; the last axis runs over the chosen columns
    lines: np.ndarray  # of each row in the file
    axes: list[str] | None  # of `values`, if the header settles them
    db: bool
    notes: list[str]  # the columns that were taken, and anything assumed
    coefficients: np.ndarray | None = None  # if the table holds complex ones; `values` is then |h|²


def read_gain_table(table: Table, wanted: str | Sequence[str | int] | None, db: bool | None) -> GainTable:
    frequency = next((column for column in table.numeric if _FREQUENCY_NAMES.fullmatch(column.name)), None)
    if wanted is None:
        streams = _likely_streams(table, frequency)
    else:
        streams = _paired(find_columns(table.columns, wanted, "columns"))
    chosen = [column for stream in streams for column in stream]
    if not chosen:
        raise ValueError(f"No column holds gains. Choose from {list_columns(table.columns)} with `columns`.")
    db = _stated_decibels(chosen, table) if db is None else db

    empty = [
        column for column in table.columns if column.kind == BLANK and wanted is None and column not in chosen
    ]
    numeric = [*chosen, frequency] if frequency else chosen
    readers = [(column, table.number_reader(column, real=False)) for column in numeric]
    lines, parts = table.read([*readers, *((column, _refuse_late_numbers) for column in empty)])
    found = {c: np.where(np.isin(parts[n], table.markers), np.nan, parts[n]) for n, c in enumerate(numeric)}
    values = np.stack(
        [found[s[0]] + 1j * found[s[1]] if len(s) > 1 else found[s[0]] for s in streams], axis=-1
    )

    doubts = _doubts(table, streams, values, lines, guessed=wanted is None)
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
    if not np.iscomplexobj(values):
        return GainTable(values, lines, axes, db, notes)
    if db:
        raise ValueError("The table holds complex coefficients, which cannot be in decibels. Check `db`.")
    notes.append("the values are complex coefficients h, whose gain is |h|^2")
    return GainTable(values.real**2 + values.imag**2, lines, axes, db, notes, values)


def _paired(columns: list[Column]) -> list[Stream]:
    """Join real and imaginary parts whose names are otherwise alike, the first with the first and so on."""
    imaginary = [column for column in columns if _IMAGINARY.search(column.words)]
    partners = {}
    for column in (column for column in columns if _REAL.search(column.words)):
        rest = _REAL.sub("", column.words)
        if other := next((c for c in imaginary if _IMAGINARY.sub("", c.words) == rest), None):
            partners[column] = imaginary.pop(imaginary.index(other))
    return [(c, partners[c]) if c in partners else (c,) for c in columns if c not in partners.values()]


def _likely_streams(table: Table, frequency: Column | None) -> list[Stream]:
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
        if not others and _NOT_GAINS.search(column.words):
            raise ValueError(
                f"The name of {column} is not that of a power gain. Convert it, or confirm it with `columns`."
            )
    return streams


def _refuse_late_numbers(cells: Sequence[str], lines: np.ndarray) -> np.ndarray:
    for cell in (cell for cell in dict.fromkeys(cells) if cell_kind(cell) == NUMBER):
        raise ValueError(
            f"Line {lines[cells.index(cell)]} has a number in a column that began empty. Give `columns`."
        )
    return lines[:0]


def _stated_decibels(columns: list[Column], table: Table) -> bool:
    stated = [bool(_DECIBELS.search(column.name)) for column in columns]
    if any(stated) and not all(stated):
        raise ValueError(f"Only some of {list_columns(columns)} are in dB. Give `columns`, or `db` for all.")
    if not any(stated) and _DECIBELS.search(table.preamble):
        raise ValueError(
            "The text above the data mentions dB, but the gains' names do not. Say which with `db`."
        )
    return all(stated)


def _doubts(
    table: Table, streams: list[Stream], values: np.ndarray, lines: np.ndarray, guessed: bool
) -> list[str]:
    """Refuse what is more likely not gains, unless `columns` confirms it; and remark on what may not be."""
    first = [stream[0] for stream in streams]
    if table.layout.header:
        numbers = [[int(digits) for digits in re.findall(r"\d+", column.name)] for column in first]
        alike = guessed and len({re.sub(r"\d+", "", column.words) for column in first}) == 1
        if (
            alike
            and np.iscomplexobj(values)
            and len(first) > 1
            and all(re.search(r"\d\D*\d", c.name) for c in first)
        ):
            raise ValueError(
                f"{list_columns(first)} look like the entries of a matrix, but a table holds parallel "
                "streams. Save the matrices as .npy or .mat, or confirm the streams with `columns`."
            )
        doubt = f"The streams are taken in the file's order, {list_columns(first)}; `columns` sets another."
        return [doubt] if alike and numbers != sorted(numbers) else []
    steps = np.diff(np.nan_to_num(values[:, 0].real, posinf=0, neginf=0))
    rising = len(steps) > 2 and (steps > 0).all() and (len(steps) > 10 or np.allclose(steps, steps[0]))
    if guessed and rising and len(first) > 1:
        raise ValueError("Column 0 rises like a time or a row number. Name the gains with `columns`.")
    row, numbering = [c.sample[0] for c in table.numeric], list(map(str, range(len(table.numeric) + 1)))
    from_zero = row == numbering[:-1] and len(values) > 1
    header = f"Line {lines[0]} seems to number the columns, as a header."
    if guessed and from_zero:
        raise ValueError(f"{header} Remove it, or confirm it as gains with `columns`.")
    fractions = len(values) > 1 and len(row) > 1 and (values[1:].real % 1 != 0).any()
    doubtful = from_zero or (row == numbering[1:] and fractions)
    return [f"{header} It was read as gains; if it is a header, remove it."] if doubtful else []
