"""Finding the times in a table, and reading them as seconds."""

import datetime
import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from jaxwf.io.parsing.cells import CLOCK, NUMBER, STAMP, TIME, evident_decimal, parse_number, tidy
from jaxwf.io.parsing.tables import CellReader, Column, Table, find_column, list_columns
from jaxwf.io.parsing.units import seconds_in, stated_time_unit

_SECOND = 10**9
_DAY = 86400 * _SECOND
_PARTS = ("year", "month", "day", "doy", "hour", "minute", "second")


@lru_cache(maxsize=2**17)
def _clock_nanoseconds(text: str) -> int | None:
    match = CLOCK.fullmatch(text)
    if not match:
        return None
    *fields, fraction, half, sign, zone_hours, zone_minutes = match.groups()
    numbers = [int(field) for field in fields if field]
    hours, minutes, seconds = [0, *numbers] if fraction and len(numbers) == 2 else [*numbers, 0][:3]
    if half:
        hours = hours % 12 + 12 * (half in "pP")
    if sign:
        minutes -= int(sign + "1") * (60 * int(zone_hours) + int(zone_minutes or 0))
    total = (3600 * hours + 60 * minutes + seconds) * _SECOND + int((fraction or ".")[1:10].ljust(9, "0"))
    return total if hours < 10**6 else None


def _day_number(text: str, day_first: bool) -> int | None:
    """Days since 1970, or None if there is no such date."""
    fields = re.findall(r"\d+", text)
    if name := re.search("[a-z]{3}", text.lower()):
        month = "janfebmaraprmayjunjulaugsepoctnovdec".index(name[0]) // 3 + 1
        year, day = fields if len(fields[0]) == 4 else fields[::-1]
        fields = [year, str(month), day]
    elif len(fields) == 1:
        fields = [text[:4], text[4:6], text[6:]]
    elif len(fields[0]) < 4:
        fields = fields[::-1] if day_first else [fields[2], *fields[:2]]
    numbers = list(map(int, fields))
    if len(fields[0]) == 2:
        numbers[0] += 2000 if numbers[0] < 60 else 1900
    try:
        return (
            (datetime.date(*numbers) - datetime.date(1970, 1, 1)).days if 1700 < numbers[0] < 2200 else None
        )
    except ValueError:
        return None


class _StampReader:
    """Reads dates and clock times. Dates are only numbered at first, since their order shows late."""

    def __init__(self, column: Column) -> None:
        self.column = column
        self.dates: dict[str, int] = {"": 0}
        self.date_numbers: list[np.ndarray] = []
        self.dated = bool(column.sample and STAMP.fullmatch(tidy(column.sample[0])))

    def __call__(self, cells: Sequence[str], lines: np.ndarray) -> np.ndarray:
        import pandas as pd

        if self.dated and re.match(r"\d{4}-\d\d-\d\d", cells[0]):
            stamps = pd.to_datetime(
                np.array(cells, dtype=object), format="ISO8601", utc=True, errors="coerce", cache=False
            )
            if not stamps.hasnans and stamps.min().year > 1700 and stamps.max().year < 2200:
                self.date_numbers.append(np.zeros(len(cells), dtype=np.int32))
                return stamps.as_unit("ns").asi8
        numbers, clocks = [], []
        for index, cell in enumerate(cells):
            date, _, clock = cell.partition(" ")
            if not (date and clock and date in self.dates):
                date, clock = self._split(tidy(cell))
            nanoseconds = _clock_nanoseconds(clock)
            if nanoseconds is None:
                raise ValueError(
                    f"Line {lines[index]}: {cell[:60]!r} in {self.column} is not a time like the others. "
                    "Correct it, or give `step` to ignore the times."
                )
            numbers.append(self.dates.setdefault(date, len(self.dates)))
            clocks.append(nanoseconds)
        self.date_numbers.append(np.array(numbers, dtype=np.int32))
        return np.array(clocks, dtype=np.int64)

    def _split(self, cell: str) -> tuple[str, str]:
        if not self.dated:
            return "", cell if ":" in cell else ""
        match = STAMP.fullmatch(cell)
        return (match[1], match[2] or "0:00") if match else ("", "")

    def add_dates(self, clocks: np.ndarray, day_first: bool | None) -> np.ndarray:
        dates = list(self.dates)[1:]
        if not dates:
            return clocks
        for before, after in pairwise(dates):
            if re.fullmatch(r"\d\d\D\d\d\D\d\d", before) and before[:-2] == after[:-2]:
                raise ValueError(
                    f"Dates such as {before!r} and {after!r} may begin with the year. Write the year with "
                    "four digits, or give `step` to ignore the times."
                )
        orders = (True, False) if day_first is None else (bool(day_first),)
        readings = {order: [_day_number(date, order) for date in dates] for order in orders}
        valid = {order: np.array([0, *days]) for order, days in readings.items() if None not in days}
        if not valid:
            wrong = dates[max(days.index(None) for days in readings.values())]
            raise ValueError(f"{wrong!r} in {self.column} is not a date. Correct it, or check `day_first`.")
        numbers = np.concatenate(self.date_numbers)
        order = next(iter(valid))
        if len(valid) == 2 and np.ptp((valid[True] - valid[False])[int(numbers.all()) :]):
            if stated := re.search(r"(dd|tt)\W?mm\W?[yj]|mm\W?dd\W?y", self.column.name, re.I):
                order = bool(stated[1])
            elif "." not in dates[0]:  # dates with points put the day first wherever they are used
                raise ValueError(
                    f"Dates such as {dates[-1]!r} may have the day or the month first, and the two give "
                    "different traces. Say which with `day_first`."
                )
        return clocks + (valid[order] * _DAY)[numbers]


def _sample_numbers(column: Column) -> list[float]:
    decimal = evident_decimal(column.sample) or "."
    return [number for cell in column.sample if (number := parse_number(tidy(cell), decimal)) is not None]


def _rises(column: Column) -> bool:
    numbers = _sample_numbers(column)
    return len(numbers) > 1 and numbers == sorted(numbers) and numbers[0] < numbers[-1]


class Clock:
    """The columns that give the time of each row: stamps, parts of a date, or one column of numbers."""

    def __init__(
        self, table: Table, chosen: str | int | None, unit: str | None, taken: Column | None
    ) -> None:
        self.table, self.unit, self.seconds = table, unit, 1.0
        self.stamps: list[_StampReader] = []
        self.parts: dict[str, Column] = {}
        self.number: Column | None = None
        free = [column for column in table.columns if column != taken]
        stamps = [column for column in free if column.kind == TIME]
        parts = {c.labels[0].casefold(): c for c in free if c.kind == NUMBER and c.labels}
        zones = [name for name in parts if re.fullmatch(r"[a-z]{1,2}st|utc", name)]
        if "doy" in parts and zones:  # raw MIDC files give the clock as hhmm, under the name of the time zone
            parts["hhmm"] = parts[zones[0]]
        parts = {name: parts[name] for name in (*_PARTS, "hhmm") if name in parts}

        if chosen is not None:
            column = find_column(table.columns, chosen, "time_column")
            if column.kind == NUMBER:
                self.number = column
                return
            stamps = [column, *(other for other in stamps if other != column)]
        if stamps:
            readers = list(map(_StampReader, stamps))
            dates = [reader for reader in readers if reader.dated]
            clocks = [reader for reader in readers if not reader.dated]
            timed = [date for date in dates if any(map(_has_clock, date.column.sample))]
            if timed and (chosen is None or timed[0] is readers[0]):
                self.stamps = timed[:1]
            else:
                self.stamps = dates[:1] + clocks[:1]
                if not clocks:
                    self.parts = {name: parts[name] for name in _PARTS[4:] if name in parts}
        elif "doy" in parts or {"month", "day"} <= parts.keys() or {"hour", "minute"} <= parts.keys():
            self.parts = parts
        elif named := [column for column in free if column.is_time]:
            if len(named) > 1:
                raise ValueError(f"Several columns hold times: {list_columns(named)}. Give `time_column`.")
            self.number = named[0]
        elif len(table.numeric) > 1:
            # With no name to go by, a rising column may be the time. It is never used without its unit.
            unnamed = [c for c in table.numeric if c != taken and (unit or not c.labels or _has_time_unit(c))]
            self.number = next(filter(_rises, unnamed if unit or taken else unnamed[:1]), None)
        if unit is not None and self.number is None:
            raise ValueError(
                "No column of numbers holds the times. Give `time_column` or leave `time_unit` out."
            )

    @property
    def columns(self) -> list[Column]:
        return [column for column, _ in self.readers]

    @property
    def readers(self) -> list[tuple[Column, CellReader]]:
        numeric = [self.number] if self.number else self.parts.values()
        return [(reader.column, reader) for reader in self.stamps] + [
            (column, self.table.number_reader(column)) for column in numeric
        ]

    def find_unit(self) -> None:
        """Settle the unit of times that are plain numbers."""
        if self.number:
            self.seconds = self._seconds_in_unit()

    def _seconds_in_unit(self) -> float:
        assert self.number
        if self.unit is not None:
            if seconds := seconds_in(tidy(str(self.unit))):
                return seconds
            raise ValueError(f"`time_unit` {self.unit!r} is unknown. Use ns, us, ms, s, min, h or d.")
        if seconds := next(filter(None, map(stated_time_unit, reversed(self.number.labels))), None):
            return seconds
        first = next(iter(_sample_numbers(self.number)), 0.0)
        if re.search("stamp|unix|epoch", self.number.name, re.I):
            for seconds in (1.0, 1e-3, 1e-6, 1e-9):
                if 1.2e9 < first * seconds < 2.1e9:
                    self.table.notes.append(f"took {self.number} as Unix time")
                    return seconds
        if re.search("date|datum", self.number.name, re.I) and 25_000 < first < 60_000:
            self.table.notes.append(f"took {self.number} as spreadsheet dates")
            return 86400.0
        raise ValueError(
            f"The times in {self.number} have no unit. Give `time_unit` (such as ms or s; d for spreadsheet "
            "dates), or `step` to ignore them."
        )

    def times(self, values: list[np.ndarray], lines: np.ndarray, day_first: bool | None) -> np.ndarray:
        """What the readers returned, as datetime64 if there are dates, and as seconds if not."""
        for column, numbers in zip(self.columns, values, strict=True):
            if not np.isfinite(numbers).all():
                raise ValueError(
                    f"Line {lines[np.argmin(np.isfinite(numbers))]} has no time in {column}. "
                    "Fill it in, or give `step` to ignore the times."
                )
        if self.number:
            seconds = values[0] * self.seconds
            # A spreadsheet's dates are fractions of a day, often cut to five or six decimals.
            coarse = self.seconds == 86400 and (np.abs(np.diff(seconds)) > 30).all()
            return np.rint(seconds) if coarse else seconds
        total = np.zeros(len(lines), dtype=np.int64)
        for reader in self.stamps:
            total += reader.add_dates(values.pop(0), day_first)
        parts = dict(zip(self.parts, values, strict=True))
        if parts:
            total += _from_parts(parts, lines)
        if any(reader.dated for reader in self.stamps) or {"day", "doy"} & parts.keys():
            return total.view("datetime64[ns]")
        if re.search(r"(?<!h:)mm:ss", self.columns[0].name, re.I) and "." not in self.columns[0].sample[0]:
            return total / _SECOND / 60
        if total.max() <= _DAY:
            total[1:] += _DAY * np.cumsum(np.diff(total) < -_DAY // 2)  # past midnight
        return (total - total[0]) / _SECOND


def _has_clock(cell: str) -> bool:
    match = STAMP.fullmatch(tidy(cell))
    return bool(match and match[2] and _clock_nanoseconds(match[2]))


def _has_time_unit(column: Column) -> bool:
    return any(map(stated_time_unit, column.labels))


def _from_parts(parts: dict[str, np.ndarray], lines: np.ndarray) -> np.ndarray:
    """Nanoseconds from columns such as Year, Month, Day, Hour and Minute."""
    import pandas as pd

    hours, minutes = np.divmod(parts.get("hhmm", 0), 100)
    seconds = 3600 * (hours + parts.get("hour", 0)) + 60 * (minutes + parts.get("minute", 0))
    seconds = seconds + parts.get("second", 0) + 86400 * (parts.get("doy", 1) - 1)
    total = np.rint(seconds * _SECOND).astype(np.int64)
    if not {"day", "doy"} & parts.keys():
        return total
    month, day = (1, 1) if "doy" in parts else (parts.get("month", 1), parts["day"])
    calendar = {"year": parts.get("year", 2001), "month": month, "day": day}
    dates = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(calendar, index=lines), errors="coerce"))
    wrong = ~((dates.year > 1700) & (dates.year < 2200))
    if wrong.any():
        raise ValueError(f"Line {lines[wrong][0]} has no valid date. Correct it, or give `step`.")
    return total + dates.as_unit("ns").asi8
