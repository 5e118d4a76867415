"""Columns that say how to read a clock time: its time zone, a flag for summer time, or AM and PM.

The cells of such a column are called "marks". They are applied to the times so that the interval between two
rows is the time that really elapsed, also across a change to or from summer time.

A zone may be an abbreviation, a region such as Europe/Berlin, or an offset from UTC. Under a name such as
"utc_offset", a plain number counts hours, minutes or seconds, whichever first gives at most 14 hours.
"""

import re
from collections.abc import Sequence

import numpy as np

from jaxwf.io.parsing.cells import BLANK, cell_kind, tidy
from jaxwf.io.parsing.columns import Column
from jaxwf.io.parsing.refusals import STEP_REMEDY, LayoutError
from jaxwf.io.parsing.timestamps import DAY, HOUR, in_summer

_ZONE_NAMES = re.compile(r"(time ?|zeit)?zone( name| offset)?|tz( ?\w+)?|(utc|gmt) ?offset( \w+)?")
_SUMMER_NAMES = re.compile(r"(is ?)?(dst|summer ?time|sommerzeit|daylight savings?( time)?)( flag)?")
# Cells that are a zone whatever the column's name: a common abbreviation, a full name, or a signed offset.
_ZONE = re.compile(
    r"[CEW]ES?T|MES?Z|(A[CEKW]?|NZ|[CEHIMNP])[SD]T|BST|([A-Z][a-z]+ )+Time"
    r"|(GMT|UTC)( ?[+-][\d:]+)?|[+-]\d\d?:[034][05]|[+-]0\d[03]0"
)
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-]?)(\d\d?)(?::?([0-5]\d)(?::00)?)?")
_REGION = re.compile(r"(Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US)/[\w/-]+")
_HALF_DAY = re.compile(r"[ap]\.?m\.?", re.I)
_YES, _NO = ("1", "1.0", "true", "yes", "y"), ("0", "0.0", "false", "no", "n")
_LARGEST_OFFSET = 14  # hours from UTC; a larger number counts minutes or seconds


def is_clock_mark(column: Column) -> bool:
    """Whether the name or the first cells of a column show zones, summer-time flags, or AM and PM."""
    cells = {tidy(cell) for cell in set(column.sample) if cell_kind(cell) != BLANK}
    if not cells:
        return False
    if _ZONE_NAMES.fullmatch(column.words) or _SUMMER_NAMES.fullmatch(column.words):
        return True
    if column.words == "offset":  # a sensor's offset would take more values
        return len(cells) <= 2
    # Any pair of a summer and a winter abbreviation, such as BRST and BRT.
    if len(cells) == 2 and re.fullmatch(r"([A-Z]+)[SD]T \1S?T", " ".join(sorted(cells))):
        return True
    return any(all(map(form.fullmatch, cells)) for form in (_ZONE, _REGION, _HALF_DAY))


class ClockMarkReader:
    """Reads a column of marks block by block, and then corrects the times. Unknown marks are refused."""

    def __init__(self, column: Column) -> None:
        self.column = column
        self.is_half_day = all(map(_HALF_DAY.fullmatch, column.sample))
        self._marks: dict[str, int] = {}

    def __call__(self, cells: Sequence[str], lines: np.ndarray) -> np.ndarray:
        """For each cell, the index of its mark among the distinct marks seen so far."""
        numbers = {
            cell: self._marks.setdefault(tidy(cell), len(self._marks)) for cell in dict.fromkeys(cells)
        }
        return np.array([numbers[cell] for cell in cells], np.int32)

    def correct(self, times: np.ndarray, rows: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """The `times`, in nanoseconds, on a clock that never jumps. `rows` indexes each row's mark."""
        marks = list(self._marks)
        if self.is_half_day:
            return self._on_24_hours(times, rows, marks)
        intervals = np.diff(times)
        step = np.median(intervals) if intervals.size else DAY
        # In daily data, every day counts as 24 hours, even the day on which the clocks change.
        if abs(step) >= DAY:
            return times
        offsets = self._offsets(times, rows, marks)
        shifts = np.diff(offsets)
        # Local times jump where the zone changes, so applying the offsets should bring that interval closer
        # to the usual step. If it does not, the times may be in UTC already, and the file is refused. A long
        # gap may hide the jump and is accepted, unless the offsets are plain numbers, whose sign differs
        # between programs.
        worse = abs(intervals - shifts - step) > abs(intervals - step)
        hidden = abs(intervals - step) > 2 * abs(shifts)
        if (doubtful := worse & (~hidden | (self.column.numbers.size > 0))).any():
            raise LayoutError(
                f"Line {lines[doubtful.argmax() + 1]}: the zone in {self.column} changes, but the times do "
                "not jump to match. If they are in UTC, remove that column. If not, write the offset in each "
                "time."
            )
        return times - offsets

    def _on_24_hours(self, times: np.ndarray, rows: np.ndarray, marks: list[str]) -> np.ndarray:
        """Apply AM and PM to the times."""
        hours = times % DAY // HOUR
        if hours.max() > 12 or not (times % DAY).any():  # a 24-hour clock, or dates without a clock time
            return times
        if not all(map(_HALF_DAY.fullmatch, marks)):
            raise self._unknown(marks)
        afternoon = np.array([mark[0] in "pP" for mark in marks], int)[rows]
        return times + 12 * HOUR * (afternoon - (hours == 12))

    def _offsets(self, times: np.ndarray, rows: np.ndarray, marks: list[str]) -> np.ndarray:
        """The nanoseconds by which each time is ahead of a fixed reference, which is UTC or winter time."""
        if all(map(_REGION.fullmatch, marks)) and times.max() > DAY:
            return self._regional_offsets(times, rows, marks)
        if len(marks) == 1:
            return np.zeros_like(times)
        hours: list[float | None] = list(map(_offset_hours, marks))
        if _SUMMER_NAMES.fullmatch(self.column.words):
            hours = [1 if mark.lower() in _YES else 0 if mark.lower() in _NO else None for mark in marks]
        summer = in_summer([mark.upper().rstrip(".") for mark in marks])
        if None in hours and all(marks) and summer is not None:
            hours = summer.tolist()
        if None in hours:
            raise self._unknown(marks)
        return np.rint(np.array(hours, float) * HOUR).astype(np.int64)[rows]

    def _regional_offsets(self, times: np.ndarray, rows: np.ndarray, regions: list[str]) -> np.ndarray:
        """The offsets from UTC for marks such as Europe/Berlin, from the time zone database."""
        import pandas as pd

        offsets = np.zeros_like(times)
        for number, region in enumerate(regions):
            local = times[rows == number]
            try:
                zoned = pd.DatetimeIndex(local.view("datetime64[ns]")).tz_localize(region, ambiguous="infer")
            except Exception as error:  # its type depends on the library of zones that pandas uses
                raise LayoutError(
                    f"The times do not fit the zone {region!r} in {self.column} ({error}). If they are in "
                    "UTC, remove that column. If not, write the offset in each time."
                ) from None
            offsets[rows == number] = local - zoned.asi8
        return offsets

    def _unknown(self, marks: list[str]) -> LayoutError:
        return LayoutError(
            f"The marks {', '.join(map(repr, marks[:4]))} in {self.column} may shift the times, and are not "
            f"understood. Write times like 2024-03-05 14:00+01:00, and remove that column. {STEP_REMEDY}"
        )


def _offset_hours(mark: str) -> float | None:
    """The hours in an offset from UTC such as +02:00, UTC+2, +0200, 2, 120 or 7200. None for other text."""
    match = _OFFSET.fullmatch(mark)
    if match and (":" in mark or re.search(r"^[UG]|^[+-][01]\d\d\d$", mark)):
        return float(f"{match[1]}1") * (int(match[2]) + int(match[3] or 0) / 60)
    if not re.fullmatch(r"[+-]?\d+(\.\d*)?(e\+\d+)?", mark):
        return 0 if mark in ("Z", "UTC", "GMT") else None
    hours = (float(mark) / per_hour for per_hour in (1, 60, 3600))
    return next((value for value in hours if abs(value) <= _LARGEST_OFFSET), None)
