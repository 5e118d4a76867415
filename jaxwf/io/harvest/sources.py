"""A trace from each kind of file."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from jaxwf.io import limits
from jaxwf.io.harvest import solar
from jaxwf.io.harvest.quantity import Conversion, combine
from jaxwf.io.harvest.times import Times
from jaxwf.io.harvest.trace import Trace
from jaxwf.io.parsing.arrays import load_variable
from jaxwf.io.parsing.cells import BLANK, MARKERS, TEXT, cell_kind
from jaxwf.io.parsing.columns import Column, find_columns
from jaxwf.io.parsing.date_parts import find_parts
from jaxwf.io.parsing.tables import CellReader, Table
from jaxwf.io.parsing.units import stated_unit

# Exports of databases have one column of values, and say beside each value what it is.
_UNIT_NAMES = re.compile(r"units?( of measure\w*)?|uom|einheit")
_SERIES_NAMES = re.compile(rf"{_UNIT_NAMES.pattern}|(entity|statistic) id|field|metric|parameter|variable")


def from_vector(file: Path, kind: str, variable: str | int | None, conversion: Conversion) -> Trace:
    named = isinstance(variable, str) and not variable.isdecimal()
    name, array, _ = load_variable(file, kind, str(variable) if named else None, "column")
    if array.dtype.kind == "c" or array.size != max(array.shape, default=1):
        raise ValueError(
            f"A harvest trace is a vector of real numbers, but {name or 'this'} is {array.dtype} of shape "
            f"{array.shape}. Name another variable with `column`, or save the readings alone or as CSV."
        )
    limits.check_limit(array.size, limits.MAX_SAMPLES, "samples")
    columns = [Column(0)]
    values = combine(columns, [array.astype(float).ravel()], MARKERS)
    notes = [f"took the variable {name!r}"] if name else []
    return Trace(columns, conversion.unit_of(columns, timed=False), values, notes=notes)


def from_table(
    table: Table,
    wanted: str | int | None,
    conversion: Conversion,
    time_options: tuple[str | int | None, str | None, bool | None] | None,
) -> Trace:
    """`time_options` are `time_column`, `time_unit` and `day_first`; None ignores the table's times."""
    form = solar.table_format(table)
    if form:
        columns = solar.choose(table.columns, wanted)
    else:
        columns = [] if wanted is None else find_columns(table.columns, wanted, "column")
    times = time_options and Times(table, *time_options[:2], columns)
    clock_columns = times.columns if times else []
    if not columns:
        timing = [*clock_columns, *find_parts(table.columns).values()]  # also where `step` ignores them
        free = [c for c in table.columns if c not in timing and not (c.is_time or c.is_compact_date)]
        columns = conversion.choose(free, table)
    if times:
        times.check(columns)
    columns = [_with_unit(column, table, form) for column in columns]
    unit = conversion.unit_of(columns, timed=bool(clock_columns))

    readers: list[tuple[Column, CellReader]] = [(column, table.number_reader(column)) for column in columns]
    readers += times.readers if times else []
    series = [c for c in table.columns if c.kind == TEXT and _SERIES_NAMES.fullmatch(c.words)]
    readers += [(column, partial(_check_one_series, column)) for column in series]
    # Had these columns not begun empty, they might have been taken for the readings or for the times.
    read = {column.index for column, _ in readers}
    guessed = wanted is None and not columns[0].unit
    unused = [
        column
        for column in table.columns
        if column.kind == BLANK and column.index not in read and not column.other_quantity
        if guessed or (times and not clock_columns and column.named_as_time)
    ]
    lines, parts = table.read(readers, unused, "`column`" if guessed else "`time_column` or `step`")
    values = combine(columns, [parts.pop(0) for _ in columns], table.markers)
    trace = Trace(columns, unit, values, lines, format=form, notes=table.notes)
    if times and time_options and clock_columns:
        times.add_to(trace, (parts.pop(0) for _ in times.readers), time_options[2])
    elif skipped := lines[-1] - lines[0] + 1 - len(lines):
        trace.notes.append(f"empty or comment lines between samples take no time: {skipped:,}")
    if not table.layout.header and len(table.columns) == 1 and table.columns[0].sample[0] == "0":
        trace.notes.append(
            "the 0 on the first line was taken as a reading, not as the name that pandas writes"
        )
    return trace


def _with_unit(column: Column, table: Table, form: str | None) -> Column:
    """The column with the unit that the next column, a legend or the format gives it."""
    for beside in table.columns[column.index + 1 : column.index + 2]:
        if not column.unit and beside.kind == TEXT and _UNIT_NAMES.fullmatch(beside.words):
            label = f"[{beside.sample[0]}]"
            return replace(column, labels=(*column.labels, label)) if stated_unit(label) else column
    return replace(column, labels=solar.labels_with_unit(column, form, table.preamble))


def _check_one_series(column: Column, cells: Sequence[str], lines: np.ndarray) -> np.ndarray:
    for cell in dict.fromkeys(cells):
        if cell.strip() != column.sample[0] and cell_kind(cell) != BLANK:
            raise ValueError(
                f"Line {lines[cells.index(cell)]}: {column} changes from {column.sample[0]!r} to {cell!r}. "
                "Keep the rows of one series, in one unit."
            )
    return np.empty(0)
