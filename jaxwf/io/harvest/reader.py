"""`read_harvest`: from a file or a pandas object to the joules collected in each slot.

The package's docstring lists the steps. `read_harvest_samples` stops before the slots are made, so that the
command line can first check their number against its own limit.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxwf.io.harvest import solar
from jaxwf.io.harvest.conversion import Conversion
from jaxwf.io.harvest.counters import increments, is_counter
from jaxwf.io.harvest.extraction import from_table, from_vector
from jaxwf.io.harvest.time_columns import TimeOptions
from jaxwf.io.harvest.timeline import Timeline, count_slots, even_timeline, resample, timeline_of
from jaxwf.io.harvest.trace import Trace
from jaxwf.io.parsing.dataframes import is_pandas, open_frame
from jaxwf.io.parsing.files import ARRAY_KINDS, FilePath, file_kind, reading
from jaxwf.io.parsing.refusals import STEP_REMEDY, LayoutError
from jaxwf.io.parsing.tables import open_table
from jaxwf.io.parsing.units import ELECTRICAL, format_duration, parse_duration, parse_unit, positive

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "FilePath | pd.Series | pd.DataFrame"

_FALLBACK = "For any other layout, load the file with pandas and give `read_harvest` the Series or DataFrame."
# Positive numbers that loggers and weather files write for a missing reading. They can be true readings too,
# so they count as missing only where they would be an irradiance above `_BRIGHTEST`.
_OVERFLOWS = (6999, 7999, 9999, 9999.9, 99999, 999999)
_BRIGHTEST = 2500.0  # W/m²; even sunlight that is enhanced at the edge of a cloud stays below this


@dataclass(frozen=True, eq=False)
class Harvest:
    """A harvest trace on N slots of equal length, as `read_harvest` returns it.

    Pass `arrivals` to `Problem` as its `energy`, together with `slot_duration`.

    Attributes:
        energy: the joules collected during each slot, of shape `(N,)`.
        slot_duration: the length of a slot in seconds.
        notes: short lines of text that say what was read and what was assumed.
        counts: the number of `"samples"` that were read, and the numbers of `"negative"` readings,
            `"missing"` readings, `"gaps"`, `"duplicates"` (repeated rows) and `"resets"` (of a counter) that
            were found.
    """

    energy: np.ndarray
    slot_duration: float
    notes: tuple[str, ...]
    counts: dict[str, int]

    @property
    def arrivals(self) -> np.ndarray:
        """The joules that arrive at the start of each slot, of shape `(N,)`.

        What slot n collects can be spent from slot n + 1 on. The first arrival is therefore zero, and the
        last slot's harvest is left out.
        """
        return np.append(0.0, self.energy[:-1])


@dataclass(frozen=True, eq=False)
class Samples:
    """The joules of each sample, before they are shared among slots. `slots` is the number of those slots."""

    joules: np.ndarray
    timeline: Timeline
    slots: int
    slot_duration: float
    notes: tuple[str, ...]
    counts: dict[str, int]

    def on_slots(self) -> Harvest:
        energy = resample(self.joules, self.timeline, self.slot_duration)
        return Harvest(energy, self.slot_duration, self.notes, self.counts)


def read_harvest(
    path: Source,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    area: float | None = None,
    efficiency: float = 1.0,
    slot: float | str | None = None,
    resistance: float | None = None,
    cumulative: bool | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    step: float | str | None = None,
    max_gap: float | str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Harvest:
    """Read a harvest trace, and share its energy among slots that begin at its first sample.

    You need no option for anything that the file itself states. If the file is ambiguous, the reader does not
    guess, and its error names the option to give. The result's `notes` say what was assumed.

    Args:
        path: the file, or a pandas `Series` or `DataFrame`.
        column: the column of readings, by name or by position from 0. The name's letter case and unit may be
            left out if only one column fits. Two columns, with a comma between them, multiply a voltage by a
            current. In a `.npz` or `.mat` file, it names the variable.
        unit: the unit of the readings, such as `"mJ"`, `"uW"`, `"dBm"` or `"W/m^2"`. It overrides the header
            but not a unit in the cells, and it does not affect which column is read. To override the header
            with another quantity, give `column` too; the reader then warns.
        area: the collector's area in square metres. Readings per area need it, and others refuse it.
        efficiency: the fraction of the energy that is stored, above 0 and at most 1.
        slot: the length of a slot, in seconds or as text such as `"10ms"`, `"30min"` or `"1h"`. The default
            is the time between samples, or 1 s if there are no times.
        resistance: the load's resistance in ohms, for readings of the voltage across it (V²/R) or of the
            current through it (I²R).
        cumulative: whether readings of energy are the running total of a counter. By default they are if the
            header has a word such as "Counter" or "Accumulated".
        time_column: the column of times, by name or by position from 0.
        time_unit: the unit of times that are plain numbers, one of `"ns"`, `"us"`, `"ms"`, `"s"`, `"min"`,
            `"h"` and `"d"`.
        step: the time between samples, in the same forms as `slot`. The file's times are then ignored, so the
            rows must run from oldest to newest in equal steps, with none missing. Without times, readings of
            power need `step`, and readings of energy fill one slot each.
        max_gap: the longest time between samples that is not a gap, in the same forms as `slot`.
        day_first: whether `01/02/2024` is in February. It is needed only if the order changes the trace and
            neither the header nor the dates show it. `01.02.2024` is taken as day first.
        decimal: the decimal mark, `"."` or `","`. It is needed if every number with a mark looks like
            `1,234`.
        encoding: the encoding of a text file that is not in UTF-8, UTF-16, UTF-32 or Windows-1252.
        sheet: the sheet of a workbook, by name or by position from 0. It is needed if several sheets hold
            numbers.

    Returns:
        A `Harvest`, whose `energy` holds the joules collected in each of N slots, of shape `(N,)`.

    Raises:
        ValueError: if the file is damaged, ambiguous or too large, or if an option does not fit it. If the
            layout is in doubt, the message also shows the first rows as they were understood.
        OSError: if the file cannot be opened.
        TypeError: if `path` is neither a path nor a pandas object.

    Example:
        >>> import pandas as pd
        >>> times = pd.date_range("2024-06-01 10:00", periods=4, freq="10min")
        >>> power = pd.Series([2.0, 4.0, -0.1, 1.0], times, name="power (mW)")
        >>> harvest = read_harvest(power, slot="20min")
        >>> harvest.energy, harvest.arrivals
        (array([3.6, 0.6]), array([0. , 3.6]))
        >>> harvest.counts["negative"]
        1

    Formats:
        - A table may be a `.xlsx` workbook, or text separated by commas, tabs, semicolons, bars or spaces.
          Titles, comments, empty rows and columns, an index, and notes or totals below the data are skipped.
          Any other text among the data is an error that gives its line.
        - TMY3, EPW, PVGIS (CSV or JSON), NSRDB, SURFRAD, MIDC, CAMS and NASA POWER files give their global
          horizontal irradiance by default. A tilted plane of PVGIS gives `G(i)`, or the sum of its three
          parts. The values of a sub-hourly EPW file are mean W/m², unless `unit` is `"Wh/m^2"`. Records of
          fixed width, such as those of TMY2, are refused.
        - A `.npy`, `.npz` or `.mat` file holds a vector without times. A variable's name such as `energy_mJ`
          states the unit.

    Units:
        The known units are J, Wh, W, V and A, with a prefix from p to G, and dBm and dBW. A unit may be per
        area, as in `mW/cm^2`, and an energy may be per day or per hour, as in `kWh/m^2/day`. A plain list
        without times is in joules, unless the text around it names another unit.

        A unit may stand in brackets, at either end of a name (`Panel 1 kWh`, `kWh delivered`), before a
        remark (`Solar energy Wh (A)`), in a row under or over the names, in a legend, or in a column right
        after the readings. Cells may carry their own units, such as `900 W` and `1.25 kW`, and each is
        converted.

        A name states no unit if it has two, or if it has a factor or a ratio beside its unit
        (`Power (W) x10`, `Yield (kWh) per kWp`). `Roof 5 kW` is taken for a rating, `price per kWh` for a
        price, and `PV`, `UV` and `NW` for what they usually mean. An irradiance whose unit is not per area,
        as in `Irradiance (W)`, needs `unit`.

    Which column is read:
        Without `column`, the reader takes a column, or a voltage and its current, only if it can account for
        every other column with numbers. It passes over times, row numbers, other quantities such as
        temperatures, and what loggers record on the side, such as `status` or `rssi`. It does not choose
        between two possible harvests, so `time,Solar,Load (W)` is refused.

        The following could change the meaning of the readings, and are refused even with `column`.

        - The table holds a second series or unit. A column of units, or one such as `entity_id` or `sensor`,
          changes its text, or labels take turns, as in `roof, wall, roof, wall`.
        - The table has a column of signs, or a `scale` or `multiplier` other than 1, in a column or in the
          text around the data.
        - The first row's numbers lie far outside two or more of their columns, so it may be a header of
          codes. The reader needs three more rows to see this, and it cannot tell a number that heads a single
          column from a reading.

        If a header has fewer names than the rows have fields, none of its names is used. Give a position and
        `unit`, or load the file with `pandas.read_csv(path, index_col=False)`.

    Series and DataFrames:
        Pass a pandas object for any layout that the reader refuses, and for other formats that pvlib reads.
        The options and the results are those of the same table in a file, except that `encoding` and `sheet`
        do not apply. The object is not changed, and errors count its rows from 0.

        - The names of the columns, of a `Series` and of the index are the header, so `power (mW)` states its
          unit. Further levels of names are further rows of the header.
        - Timestamps in the index or in a column are the times, and their zone is applied. Durations are times
          since any origin. Periods and intervals give the start and the end of each reading.
        - Numbers in the index are times if `time_unit` is given or the index has a name such as `time (s)`.
          Otherwise whole numbers count rows, unless they rise evenly by more than 1, which needs `time_unit`
          or `step`.
        - `NaN`, `None` and `pd.NA` are missing values, and text is read like the cells of a file.
        - A number in `column` or `time_column` is a label if there is such a label. Otherwise it is a
          position as in `iloc`, which does not count the index. `time_column="index"` names the index.

    Times:
        Times in a form that is not understood are an error, unless `step` replaces them.

        | Form | Examples |
        |---|---|
        | Timestamps | `2024-03-05T10:00Z`, `05.03.2024 10:00`, `3/5/24 10:00 AM`, `5 Mar 2024` |
        | Partial timestamps | `11:30a`, `2024-065` (a day of the year), `2024-03`, `0 days 10:00:00` |
        | Compact | `20240305`, `202403051000`, `20240305:1000`; others under a name such as `DDMMYYYY` |
        | Zones | An offset from UTC, or the abbreviations of one zone, such as `CET` and `CEST` |
        | A column of zones | The same, `Europe/Berlin`, a `utc_offset`, a `dst` flag, or `AM` and `PM` |
        | Several columns | A date and a clock time; `YEAR,MO,DY,HR`; `Year,DOY,hhmm`; `date,hhmmss` |
        | Periods | `start/end`, `10:00-10:15`, or a column of starts and a column of ends |
        | Numbers | With a unit in the header or `time_unit`; Unix time or spreadsheet dates, if so named |

        A column of zones applies to times that are less than a day apart and state no zone themselves. If the
        zone changes where the times run on evenly, the file is refused, since they may be in UTC already.

        Rows may run from newest to oldest, and a repeated row is dropped. Any other time that repeats or goes
        back is an error. Local times do that when summer time ends, so write their zones or offsets. The
        months of a typical meteorological year are joined in file order, whatever years they come from.

    From samples to slots:
        A reading holds from its time until the next one. The last reading holds for the usual time between
        samples (the step), or in monthly data for its month. If the times have a name such as `period_end` or
        `Hour Ending`, each reading holds up to its time instead. If the file gives both a start and an end,
        the reading holds for just that period.

        A sample that spans several slots is shared among them in proportion to time, so the total energy does
        not depend on `slot`. A last slot that the trace covers only in part is kept, with a note.

    What collects nothing:
        Negative readings, missing values and gaps collect no energy. Each is counted in the result's `counts`
        and mentioned in its `notes`. Negative volts, amperes through a `resistance` and dBm stand for
        positive power, and are kept.

        - Missing values are blank cells, spreadsheet errors, words such as `NaN`, `n/a` and `no data`, the
          markers −999, −6999, −7999, −9900, −9999 and −99999 (and −999.9 and the like), fill values of any
          size from 9e36 to 4e38, a marker that the file declares, 9999 in EPW, and readings that SURFRAD
          flags as bad. So are 6999, 7999, 9999 and 99999 in any unit per area in which they exceed 2500 W/m².
          An empty line is not a sample.
        - A gap is by default an interval of more than 1.9 steps, and the reading before it holds for one
          step. Three equal intervals in a row are a slower rate of logging, and no gaps. If under two thirds
          of the intervals are within 25% of their median, the times count as irregular, and a gap is an
          interval of over ten times their 90th percentile.
        - A counter loses nothing in a gap. Its rise is spread evenly between the readings on either side,
          also over zeros that a sleeping meter logs. A fall to under half is a reset to zero, and a smaller
          dip collects nothing.

    Limits:
        A file may have 8 GiB, or 1 GiB if it is EPW, SURFRAD, JSON or an unpacked workbook. A trace may have
        100 million samples and 100 million slots. A file that was cut inside the very last number of a line
        looks complete, and the reader cannot detect that.
    """
    return read_harvest_samples(
        path,
        column=column,
        unit=unit,
        area=area,
        efficiency=efficiency,
        slot=slot,
        resistance=resistance,
        cumulative=cumulative,
        time_column=time_column,
        time_unit=time_unit,
        step=step,
        max_gap=max_gap,
        day_first=day_first,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    ).on_slots()


def read_harvest_samples(
    path: Source,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    area: float | None = None,
    efficiency: float = 1.0,
    slot: float | str | None = None,
    resistance: float | None = None,
    cumulative: bool | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    step: float | str | None = None,
    max_gap: float | str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Samples:
    """Do all that `read_harvest` does except make the slots. The memory used does not depend on `slot`."""
    slot = None if slot is None else parse_duration(slot, "slot")
    step = None if step is None else parse_duration(step, "step")
    max_gap = None if max_gap is None else parse_duration(max_gap, "max_gap")
    if step and (time_column is not None or time_unit is not None):
        raise ValueError("`step` ignores the file's times. Give it without `time_column` and `time_unit`.")
    conversion = Conversion(
        None if unit is None else parse_unit(str(unit)),
        None if area is None else positive(area, "area"),
        None if resistance is None else positive(resistance, "resistance"),
        positive(efficiency, "efficiency"),
    )
    if conversion.efficiency > 1:
        raise ValueError(f"`efficiency` is a fraction up to 1, not {efficiency!r}. For 15%, give 0.15.")

    time_options = None if step else TimeOptions(time_column, time_unit, day_first)
    with _open_trace(path, column, conversion, time_options, decimal, encoding, sheet) as trace:
        reading_unit, samples = trace.unit, len(trace.values)
        if cumulative and reading_unit.quantity != "energy":
            raise ValueError(f"`cumulative` needs a unit of energy, not {reading_unit.text}. Check `unit`.")
        if cumulative is None:
            cumulative = reading_unit.quantity == "energy" and is_counter(trace)

        # A counter is read at an instant, so its times do not start or end periods.
        if cumulative:
            trace.times_end, trace.lengths = False, None
        timeline = _timeline(trace, step, slot, max_gap)
        counts = {"samples": samples} | _clean(trace, None if cumulative else timeline.step)
        counts |= {"gaps": timeline.gaps, "duplicates": timeline.duplicates, "resets": 0}
        slot = slot or timeline.step
        slots = count_slots(timeline.span, slot)
        values = increments(trace, timeline.starts, counts) if cumulative else trace.values
        joules = conversion.joules(values, reading_unit, timeline.widths)

    notes = [
        f"read {counts['samples']:,} samples of {trace.source}"
        + (f" ({trace.format})" if trace.format else "")
        + f" as {'a counter in ' if cumulative else ''}{reading_unit.text}"
        + f", every {format_duration(timeline.step)}",
        *conversion.notes(trace),
        *trace.notes,
    ]
    if counts["negative"]:
        effect = "were squared like the rest" if reading_unit.quantity in ELECTRICAL else "collect nothing"
        notes.append(f"negative {'steps' if cumulative else 'readings'} {effect}: {counts['negative']:,}")
    if counts["missing"]:
        effect = "are bridged by the counter" if cumulative else "collect nothing"
        notes.append(f"missing readings {effect}: {counts['missing']:,}")
    if trace.format in solar.TYPICAL_YEARS and counts["samples"] < 8760:
        notes.append(f"the file holds only {counts['samples']:,} of the 8,760 hours of a year")
    notes.append(f"{slots:,} slot{'s' * (slots > 1)} of {format_duration(slot)}")
    if (covered := timeline.span / slot - (slots - 1)) < 1 - 1e-6:
        notes.append(f"the trace covers only {100 * covered:.3g}% of the last slot")
    return Samples(joules, timeline, slots, slot, tuple(notes), counts)


@contextmanager
def _open_trace(
    source: Source,
    column: str | int | None,
    conversion: Conversion,
    time_options: TimeOptions | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | int | None,
) -> Iterator[Trace]:
    """The trace in a file or a pandas object. An error raised while it is open names that source."""
    if is_pandas(source):
        if encoding is not None or sheet is not None:
            raise ValueError("`encoding` and `sheet` apply to files. Leave them out for a pandas object.")
        asks_for_times = time_options is not None and time_options[:2] != (None, None)
        with open_frame(source, decimal, asks_for_times) as frame:
            time_options = time_options and time_options._replace(column=frame.named(time_options.column))
            yield from_table(frame, frame.named(column), conversion, time_options)
        return
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"`path` must be a file's path, or a pandas Series or DataFrame, not {type(source).__name__}. "
            "Put a list or an array of readings in a Series."
        )
    with reading(source, _FALLBACK) as file:
        kind = file_kind(file)
        trace = from_vector(file, kind, column, conversion) if kind in ARRAY_KINDS else None
        if kind == "text":
            trace = solar.read_with_pvlib(file, encoding, column, conversion)
        if trace is None:
            with open_table(file, kind, decimal=decimal, encoding=encoding, sheet=sheet) as table:
                yield from_table(table, column, conversion, time_options)
        else:
            yield trace


def _clean(trace: Trace, step: float | None) -> dict[str, int]:
    """Replace the `_OVERFLOWS` by NaN in place, and count the negative and the missing readings.

    `step` is the time between samples. It is None for a counter, whose total may pass through any value.
    """
    values, unit = trace.values, trace.unit
    infinite = np.isposinf(values) if unit.quantity == "level" else np.isinf(values)
    if infinite.any():
        raise ValueError(f"{trace.place(int(infinite.argmax()))}: the reading is infinite. Leave it blank.")
    if unit.per_area and step:  # in other units, or over a day, the same numbers are ordinary readings
        watts = unit.scale / (step if unit.quantity == "energy" else 1)
        values[np.isin(values, [mark for mark in _OVERFLOWS if mark * watts > _BRIGHTEST])] = np.nan
    missing = int(np.isnan(values).sum())
    if missing == len(values):
        raise ValueError(f"Every reading in {trace.source} is missing. Choose another `column`.")
    negative = 0 if unit.quantity == "level" else int((values < 0).sum())
    if negative and unit.quantity not in ELECTRICAL and not (values > 0).any():
        trace.notes.append("no reading is positive; if the file counts harvest as negative, change the sign")
    return {"negative": negative, "missing": missing}


def _timeline(trace: Trace, step: float | None, slot: float | None, max_gap: float | None) -> Timeline:
    """The timeline from the trace's times, or an even one if `step` is given or the trace has no times."""
    if step is None and trace.times is not None:
        return timeline_of(trace, max_gap)
    if step is None and trace.unit.quantity != "energy":
        raise LayoutError(
            f"Readings in {trace.unit.text} need times, and none were found. "
            f"Name them with `time_column`. {STEP_REMEDY}"
        )
    if step is None:
        trace.notes.append("the file has no times, so each sample is one slot" + ("" if slot else " of 1 s"))
    return even_timeline(len(trace.values), step or slot or 1.0)
