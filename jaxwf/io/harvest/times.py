"""Which columns of a table give the time of each row, and whether it starts or ends the row's period."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxwf.io.harvest.trace import Trace
from jaxwf.io.parsing.calendar import DAY, SECOND, StampReader, find_parts, from_parts
from jaxwf.io.parsing.cells import MONTH, NUMBER, TEXT, TIME, interval_mark, split_stamp, tidy
from jaxwf.io.parsing.columns import Column, find_column, list_columns
from jaxwf.io.parsing.tables import CellReader, Table
from jaxwf.io.parsing.units import seconds_in

_UNIX_SECONDS = (1.2e9, 2.1e9)  # 2008 to 2036
_SPREADSHEET_DAYS = (25_000, 60_000)  # 1968 to 2064
_LIKE_A_TIME = re.compile(
    rf"\d+[-/.]\d+[-/.]\d|\d[:h]\d\d|^\d{{4}}\W?[WQ]\d|(^|\d\W?){MONTH}($|\W?\d)|\d ?([ap]m|m?s|min|h)$", re.I
)


@dataclass
class _Clock:
    """One time for each row: the sum of stamps and parts of a date, or else one column of numbers."""

    stamps: list[StampReader] = field(default_factory=list)
    parts: dict[str, Column] = field(default_factory=dict)
    number: Column | None = None
    seconds: float = 1.0  # in the unit of `number`

    @property
    def numeric(self) -> list[Column]:
        return [self.number] if self.number else list(self.parts.values())

    @property
    def columns(self) -> list[Column]:
        return [reader.column for reader in self.stamps] + self.numeric

    @property
    def dated(self) -> bool:
        return any(reader.dated for reader in self.stamps) or bool(
            {"year", "month", "doy"} & self.parts.keys()
        )

    def times(self, values: Iterator[np.ndarray], lines: np.ndarray, day_first: bool | None) -> np.ndarray:
        """From the next arrays of `values`: nanoseconds, or seconds from a column of numbers."""
        total = [reader.finish(next(values), day_first) for reader in self.stamps]
        numbers = [next(values) for _ in self.numeric]
        for column, found in zip(self.numeric, numbers, strict=True):
            if not np.isfinite(found).all():
                raise ValueError(
                    f"Line {lines[np.argmin(np.isfinite(found))]} has no time in {column}. "
                    "Fill it in, or give `step` to ignore the times."
                )
        if self.number:
            seconds = numbers[0] * self.seconds
            # A spreadsheet's dates are fractions of a day, often cut to five or six decimals.
            return (
                np.rint(seconds) if self.seconds == 86400 and (abs(np.diff(seconds)) > 30).all() else seconds
            )
        if self.parts:
            total.append(from_parts(dict(zip(self.parts, numbers, strict=True)), lines))
        return sum(total[1:], total[0])


def _stamp_reader(column: Column, end: bool = False) -> StampReader:
    """For an interval, the reader of its start or of its `end`."""
    if column.kind == NUMBER:
        return StampReader(column, lambda cell: re.sub(r"[.,]0*$", "", cell.strip()))
    mark = _interval(column)
    return StampReader(column, (lambda cell: cell.rpartition(mark)[2 * end].strip()) if mark else None)


def _interval(column: Column) -> str | None:
    cells = [tidy(cell) for cell in column.sample]
    mark = interval_mark(cells[0]) if column.kind == TIME else None
    if not (mark and split_stamp(cells[0])):
        return mark
    # 10:00-05:00 may be a time with its offset from UTC, which changes once at most and starts no row.
    starts, _, ends = zip(*(cell.rpartition("-") for cell in cells), strict=True)
    offsets = len(set(ends)) <= 2 and all(re.match(r"(0?\d|1[0-2]):[03]0", end) for end in ends)
    chained = len(cells) > 1 and starts[1].endswith(ends[0]) and ends[0] != ends[1]
    return None if offsets and not chained else mark


def _clock_among(columns: Sequence[Column], unit: str | None) -> _Clock:
    """The clock that the first suitable columns make; it has no columns if none is named or spelled so."""
    unix = unit is not None and seconds_in(str(unit)) != 86400  # ten digits can be seconds, or YYYYMMDDhh
    compact = [c for c in columns if c.is_compact_date and not (unix and c.numbers[0] < 1e10)]
    stamps = [_stamp_reader(column) for column in columns if column.kind == TIME or column in compact]
    dates, clocks = ([reader for reader in stamps if reader.dated == dated] for dated in (True, False))
    if whole := [reader for reader in dates if reader.timed]:
        if not (clocks and clocks[0] is stamps[0] and clocks[0].column.ends_period):
            return _Clock(whole[:1])
        dates = []
    parts = find_parts([column for column in columns if column not in compact], dated=bool(dates))
    if clocks:
        parts = {part: parts[part] for part in parts.keys() & {"year", "month", "day", "doy"}}
    if stamps or len(parts) > 1 or parts.keys() & {"year", "month"}:
        return _Clock(dates[:1] + clocks[:1], parts)
    # Beside "T max", "T min" is a temperature.
    extremes = {column.words.replace("max", "min") for column in columns if "max" in column.words}
    named = [c for c in columns if (c.is_time and c.words not in extremes) or c in parts.values()]
    if len(named) > 1:
        raise ValueError(f"Several columns hold times: {list_columns(named)}. Give `time_column`.")
    return _Clock(number=named[0] if named else None, seconds=86400.0 if "doy" in parts else 0.0)


def _may_be_time(column: Column) -> bool:
    """Whether a column of numbers rises like a time, though its name does not say that it is one."""
    steps = np.diff(column.numbers)
    if not column.rises or column.unit or column.other_quantity:
        return False
    even = (
        len(steps) > 1
        and steps[0] != 1
        and np.allclose(steps, steps[0])
        and not (column.name and column.is_index)
    )
    return bool(not column.labels or column.time_unit or _unix_unit(column) or even)


def _unix_unit(column: Column) -> float | None:
    units = (1.0, 1e-3, 1e-6, 1e-9) if column.numbers.size else ()
    return next((s for s in units if _UNIX_SECONDS[0] < column.numbers[0] * s < _UNIX_SECONDS[1]), None)


class Times:
    """The clocks of a table: one for when each row's period starts, one for when it ends, or both."""

    def __init__(self, table: Table, chosen: str | int | None, unit: str | None, taken: list[Column]) -> None:
        self.table, self.unit = table, unit
        free = [column for column in table.columns if column not in taken]
        if chosen is not None:
            named = find_column(table.columns, chosen, "time_column")
            start = end = self._clock_with(named, [column for column in free if column != named])
        else:
            start = _clock_among([column for column in free if not column.ends_period], unit)
            ending = [column for column in free if column.ends_period]
            shared = [c for c in free if c not in ending and not c.starts_period and not start.number]
            end = _clock_among(ending + shared, unit) if ending else _Clock()
        if not any(column.ends_period for column in end.columns):
            end = _Clock()
        elif all(column in end.columns for column in start.columns):
            start = _Clock()
        if not start.columns and not end.columns and len(table.numeric) > 1:
            # With no name to go by, a rising column may be the time. It is never used without its unit.
            numeric = [column for column in table.numeric if column not in taken]
            numeric = numeric if table.layout.header or unit or taken else numeric[:1]
            rising = [c for c in numeric if _may_be_time(c)] or [c for c in numeric if unit and c.rises]
            start.number = next(iter(rising), None)
        for reader in start.stamps:
            if _interval(reader.column) and "P" not in reader.column.sample[0].rpartition("/")[2][:1]:
                end = _Clock([_stamp_reader(reader.column, end=True)])
        self.start, self.end = start, end
        self.columns = list(dict.fromkeys(start.columns + end.columns))
        self._unread = [column for column in free if column not in self.columns]

    def _clock_with(self, named: Column, others: list[Column]) -> _Clock:
        """The clock of the column that the user named, with the date or the clock time that it lacks."""
        alone = _clock_among([named], self.unit)
        if not alone.stamps:
            return _Clock(number=named, seconds=alone.seconds * bool(alone.number))
        if alone.dated and alone.stamps[0].timed:
            return alone
        lacking = [c for c in others if c.kind != TIME or _stamp_reader(c).dated != alone.dated]
        joined = _clock_among([named, *lacking], self.unit)
        return joined if named in joined.columns else alone

    def check(self, readings: Sequence[Column]) -> None:
        """Settle the unit of plain numbers, and refuse times that would otherwise be passed over."""
        if set(readings) & set(self.columns):
            raise ValueError(f"`column` and `time_column` both name {readings[0]}. Change one.")
        for clock in (self.start, self.end):
            if clock.number:
                clock.seconds = self._seconds_in(clock.number, clock.seconds)
        if self.unit is not None and not any(column.kind == NUMBER for column in self.columns):
            raise ValueError(
                "No column of numbers holds the times. Give `time_column` or leave `time_unit` out."
            )
        if any(clock.dated or clock.number for clock in (self.start, self.end)):
            return
        for column in self._unread:
            cells = set(column.sample)
            named = column.named_as_time and re.search(r"\d", "".join(cells))
            if column.kind == TEXT and len(cells) > 1 and (named or all(map(_LIKE_A_TIME.search, cells))):
                raise ValueError(
                    f"The times in {column}, such as {column.sample[0][:60]!r}, are in an unknown form. "
                    "Write them like 2024-03-05 10:00, or give `step` to ignore the times."
                )

    def _seconds_in(self, column: Column, implied: float) -> float:
        if self.unit is not None:
            if seconds := seconds_in(tidy(str(self.unit))):
                return seconds
            raise ValueError(f"`time_unit` {self.unit!r} is unknown. Use ns, us, ms, s, min, h or d.")
        if seconds := column.time_unit or implied:
            return seconds
        if re.search("stamp|unix|epoch", column.words) and (seconds := _unix_unit(column)):
            self.table.notes.append(f"took {column} as Unix time")
            return seconds
        if (
            re.search("date|datum", column.words)
            and _SPREADSHEET_DAYS[0] < column.numbers[0] < _SPREADSHEET_DAYS[1]
        ):
            self.table.notes.append(f"took {column} as spreadsheet dates")
            return 86400.0
        raise ValueError(
            f"The times in {column} have no unit. Give `time_unit` (such as ms or s; d for spreadsheet "
            "dates), or `step` to ignore them."
        )

    @property
    def readers(self) -> list[tuple[Column, CellReader]]:
        readers: list[tuple[Column, CellReader]] = []
        for clock in (self.start, self.end):
            readers += [(reader.column, reader) for reader in clock.stamps]
            readers += [(column, self.table.number_reader(column)) for column in clock.numeric]
        return readers

    def add_to(self, trace: Trace, values: Iterator[np.ndarray], day_first: bool | None) -> None:
        """Give the trace its times, from what `readers` returned."""
        assert trace.lines is not None
        clocks = [clock for clock in (self.start, self.end) if clock.columns]
        times, *ends = (clock.times(values, trace.lines, day_first) for clock in clocks)
        trace.times_end = not self.start.columns
        ending = ", which end their periods" * trace.times_end
        trace.notes.insert(0, f"times from {' and '.join(map(str, self.columns))}{ending}")
        if ends:
            if bool(self.start.number) != bool(self.end.number):
                raise ValueError(f"{list_columns(self.columns)} hold times of two kinds. Give `time_column`.")
            lengths = ends[0] - times
            if not self.end.number:  # a clock time alone may lie past midnight
                lengths = np.where(self.end.dated and self.start.dated, lengths, (lengths - 1) % DAY + 1)
                lengths = np.where((lengths < 0) & (ends[0] % DAY == 0), lengths + DAY, lengths) / SECOND
            trace.lengths = lengths
        if clocks[0].dated:
            times = times.view("datetime64[ns]")
        elif not clocks[0].number:
            first = clocks[0].columns[0]
            if re.search(r"(?<!h:)mm:ss", first.name, re.I) and "." not in first.sample[0]:
                times //= 60
            elif times.max() <= DAY:
                times[1:] += DAY * np.cumsum(np.diff(times) < -DAY // 2)  # past midnight
            times = (times - times[0]) / SECOND
        trace.times = times
