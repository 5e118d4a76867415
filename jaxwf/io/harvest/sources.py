"""A trace from each kind of file."""

from dataclasses import replace
from pathlib import Path

from jaxwf.io import limits
from jaxwf.io.harvest import solar
from jaxwf.io.harvest.quantity import Conversion, combine
from jaxwf.io.harvest.times import Times
from jaxwf.io.harvest.trace import Trace
from jaxwf.io.parsing.arrays import load_array
from jaxwf.io.parsing.cells import MARKERS
from jaxwf.io.parsing.columns import Column, find_columns
from jaxwf.io.parsing.tables import Table


def from_vector(file: Path, kind: str, variable: str | int | None, conversion: Conversion) -> Trace:
    named = isinstance(variable, str) and not variable.isdecimal()
    name, array = load_array(file, kind, str(variable) if named else None, "column")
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
        free = [c for c in table.columns if c not in clock_columns and not (c.is_time or c.is_compact_date)]
        columns = conversion.choose(free, table)
    if times:
        times.check(columns)
    columns = [replace(c, labels=solar.labels_with_unit(c, form, table.preamble)) for c in columns]
    unit = conversion.unit_of(columns, timed=bool(clock_columns))

    readers = [(column, table.number_reader(column)) for column in columns]
    lines, parts = table.read([*readers, *(times.readers if times else [])])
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
