"""Harvest traces: from a file of readings to the joules collected in each slot."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxwf.io import limits
from jaxwf.io.harvest import solar
from jaxwf.io.harvest.counters import increments, is_counter
from jaxwf.io.harvest.timeline import Timeline, count_slots, even_timeline, resample, timeline_of
from jaxwf.io.harvest.times import Clock
from jaxwf.io.harvest.trace import Trace
from jaxwf.io.parsing.arrays import load_array
from jaxwf.io.parsing.cells import MARKERS
from jaxwf.io.parsing.files import ARRAY_KINDS, FilePath, file_kind, reading
from jaxwf.io.parsing.tables import Column, Table, find_column, list_columns, open_table
from jaxwf.io.parsing.units import Unit, format_duration, parse_duration, parse_unit, positive

_HARVEST_NAMES = re.compile(r"energ|harvest|power|irradi|volt", re.I)
_PLAIN_NAMES = re.compile(r"(|e|values?|((harvest(ed)?|energy|arrivals?|collected)[ _]?)+)", re.I)


@dataclass(frozen=True, eq=False)
class Harvest:
    """A harvest trace on equal slots.

    Attributes:
        energy: joules collected during each slot, shape (N,).
        slot_duration: seconds.
        notes: what was read and what was assumed, a short line each.
        counts: how many `samples` were read, and how many `negative` and `missing` readings, `gaps`,
            `duplicates` and counter `resets` were found.
    """

    energy: np.ndarray
    slot_duration: float
    notes: tuple[str, ...]
    counts: dict[str, int]

    @property
    def arrivals(self) -> np.ndarray:
        """Joules that arrive at the start of each slot: what the slot before it collected. Shape (N,)."""
        return np.append(0.0, self.energy[:-1])


def read_harvest(
    path: FilePath,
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

    Reads text tables, .xlsx, TMY3, EPW, PVGIS, NSRDB, SURFRAD and MIDC files, and vectors in .npy, .npz and
    .mat files. A reading holds until the next one. Negative readings, missing values and gaps collect
    nothing, and are counted. Whatever the file states needs no option.

    Args:
        column: a name, or a position from 0; in .npz and .mat, the variable. Solar formats default to global
            horizontal irradiance.
        unit: of the readings, such as "mJ", "kWh", "uW", "dBm", "W/m^2" or "V". Overrides the header.
        area: of the collector in square metres, for readings per unit area.
        efficiency: the fraction of the energy that is stored, in (0, 1].
        slot: seconds, or text such as "10ms" or "30min". Defaults to the time between samples.
        resistance: of the load in ohms, for readings in volts.
        cumulative: whether readings of energy are a running total.
        time_column: the name or position of the times.
        time_unit: of times that are plain numbers: "ns", "us", "ms", "s", "min", "h" or "d".
        step: the time between samples. Any times in the file are then ignored.
        max_gap: the longest time between samples that is not a gap.
        day_first: whether 01/02/2024 is the first of February.
        decimal: the decimal mark, "." or ",".
        encoding: of a text file that is neither Unicode nor Windows-1252.
        sheet: the name or position of a workbook's sheet.

    Raises:
        ValueError: if the file is damaged or ambiguous. The message names the option that settles it.
        OSError: if the file cannot be opened.
    """
    slot = None if slot is None else parse_duration(slot, "slot")
    step = None if step is None else parse_duration(step, "step")
    max_gap = None if max_gap is None else parse_duration(max_gap, "max_gap")
    if step and (time_column is not None or time_unit is not None):
        raise ValueError("`step` ignores the file's times. Give it without `time_column` and `time_unit`.")
    conversion = _Conversion(
        None if unit is None else parse_unit(str(unit)),
        None if area is None else positive(area, "area"),
        None if resistance is None else positive(resistance, "resistance"),
        positive(efficiency, "efficiency"),
    )
    if conversion.efficiency > 1:
        raise ValueError(f"`efficiency` is a fraction up to 1, not {efficiency!r}. For 15%, give 0.15.")

    with reading(path) as file:
        kind = file_kind(file)
        trace = _read_vector(file, kind, column) if kind in ARRAY_KINDS else None
        if kind == "text":
            trace = solar.read_with_pvlib(file, encoding, column)
        if trace is None:
            with open_table(file, kind, decimal=decimal, encoding=encoding, sheet=sheet) as table:
                trace = _read_table(table, column, time_column, time_unit, day_first, conversion, bool(step))
        readings = conversion.unit_of(trace.column, timed=trace.times is not None)
        counts = _clean(trace, readings)
        if cumulative and readings.quantity != "energy":
            raise ValueError(f"`cumulative` needs a unit of energy, not {readings.text}. Check `unit`.")
        if cumulative is None:
            cumulative = readings.quantity == "energy" and is_counter(trace)

        timeline = _timeline(trace, readings, step, slot, max_gap)
        counts |= {"gaps": timeline.gaps, "duplicates": timeline.duplicates}
        slot = slot or timeline.step
        slots = count_slots(timeline.span, slot)
        values = increments(trace, timeline.starts, counts) if cumulative else trace.values
        energy = resample(conversion.joules(values, readings, timeline.widths), timeline, slot)

    notes = [
        f"read {counts['samples']:,} samples of {trace.column}"
        + (f" ({trace.format})" if trace.format else "")
        + f" as {'a counter in ' if cumulative else ''}{readings.text}"
        + f", every {format_duration(timeline.step)}",
        *conversion.notes(trace.column, readings),
        *trace.notes,
    ]
    if counts["negative"]:
        effect = "were squared like the rest" if readings.quantity == "voltage" else "collect nothing"
        notes.append(f"negative {'steps' if cumulative else 'readings'} {effect}: {counts['negative']:,}")
    if counts["missing"]:
        effect = "are bridged by the counter" if cumulative else "collect nothing"
        notes.append(f"missing readings {effect}: {counts['missing']:,}")
    if trace.format in solar.TYPICAL_YEARS and counts["samples"] < 8760:
        notes.append(f"the file holds only {counts['samples']:,} of the 8,760 hours of a year")
    notes.append(f"{slots:,} slot{'s' * (slots > 1)} of {format_duration(slot)}")
    if (covered := timeline.span / slot - (slots - 1)) < 1 - 1e-6:
        notes.append(f"the trace covers only {100 * covered:.3g}% of the last slot")
    return Harvest(energy, slot, tuple(notes), counts)


@dataclass(frozen=True)
class _Conversion:
    """The options that turn readings into joules."""

    unit: Unit | None
    area: float | None
    resistance: float | None
    efficiency: float

    def unit_of(self, column: Column, timed: bool) -> Unit:
        if self.unit:
            unit = self.unit
        elif column.unit:
            unit = parse_unit(column.unit, trust_capitals=not column.labels[0].isupper())
        elif _PLAIN_NAMES.fullmatch(column.name) and not (timed or self.area or self.resistance):
            unit = parse_unit("J")
        else:
            raise ValueError(
                f"The file states no known unit for {column}. Give `unit`, such as J, mWh, uW, W/m^2 or V, "
                "or another `column`."
            )
        for option, given, needed, meaning in (
            ("area", self.area, unit.per_area, "the collector's area in square metres"),
            ("resistance", self.resistance, unit.quantity == "voltage", "the load in ohms"),
        ):
            if needed and not given:
                raise ValueError(f"The readings in {column} are in {unit.text}. Give `{option}`, {meaning}.")
            if given and not needed:
                raise ValueError(
                    f"`{option}` does not apply to {column}, in {unit.text}. "
                    "Leave it out, or check `column` and `unit`."
                )
        return unit

    def joules(self, values: np.ndarray, unit: Unit, seconds: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            values = (10 ** (values / 10) if unit.quantity == "level" else values) * unit.scale
            if self.resistance:
                values = values**2 / self.resistance
            values = np.fmax(values, 0) * (self.efficiency * (self.area or 1.0))
            if unit.quantity != "energy":
                values *= seconds
            if not np.isfinite(values.sum()):
                raise ValueError(f"The readings are too large to be in {unit.text}. Check `unit`.")
        return values

    def notes(self, column: Column, unit: Unit) -> list[str]:
        notes = []
        if not self.unit and not column.unit:
            notes.append("no unit is stated, so joules were assumed; `unit` sets another")
        elif column.unit and column.unit != unit.text:
            notes.append(f"`unit` {unit.text} was used in place of the header's {column.unit}")
        factors = [("area {:g} m^2", self.area), ("load {:g} ohm", self.resistance)]
        factors.append(("efficiency {:g}", self.efficiency if self.efficiency < 1 or self.area else None))
        if stated := [form.format(value) for form, value in factors if value]:
            notes.append(", ".join(stated))
        return notes


def _read_vector(file: Path, kind: str, variable: str | int | None) -> Trace:
    named = isinstance(variable, str) and not variable.isdecimal()
    _, array = load_array(file, kind, str(variable) if named else None, "column")
    if array.dtype.kind == "c" or array.size != max(array.shape, default=1):
        raise ValueError(
            f"A harvest trace is a vector of real numbers, not {array.dtype} of shape {array.shape}. "
            "Save the readings alone, or save the table as CSV."
        )
    limits.check_limit(array.size, limits.MAX_SAMPLES, "samples")
    return Trace(Column(0), array.astype(float).ravel())


def _read_table(
    table: Table,
    wanted: str | int | None,
    time_column: str | int | None,
    time_unit: str | None,
    day_first: bool | None,
    conversion: _Conversion,
    ignore_times: bool,
) -> Trace:
    form = solar.table_format(table)
    column = None if wanted is None else find_column(table.columns, wanted, "column")
    clock = None if ignore_times else Clock(table, time_column, time_unit, column)
    times = clock.columns if clock else []
    if column is None:
        free = [c for c in table.columns if c not in times and not c.is_time]
        column = solar.global_horizontal(free) if form else _only_harvest_column(free, table)
    if clock:
        clock.find_unit()
    if column in times:
        raise ValueError(f"`column` and `time_column` both name {column}. Change one.")
    if form:
        column = solar.with_unit(column)
    conversion.unit_of(column, timed=bool(times))  # to refuse a wrong unit before a long file is read

    readers = clock.readers if clock else []
    lines, (values, *parts) = table.read([(column, table.number_reader(column)), *readers])
    trace = Trace(column, values, lines, format=form, notes=table.notes)
    if clock and times:
        trace.times = clock.times(parts, lines, day_first)

        trace.notes.insert(0, "times from " + " and ".join(map(str, times)))
    elif skipped := lines[-1] - lines[0] + 1 - len(lines):
        trace.notes.append(f"empty or comment lines between samples take no time: {skipped:,}")
    return trace


def _only_harvest_column(columns: list[Column], table: Table) -> Column:
    numeric = [column for column in columns if column in table.numeric]
    likely = [c for c in columns if c.unit or (c in numeric and _HARVEST_NAMES.search(c.name))]
    likely = likely or [column for column in numeric if not column.is_index] or numeric
    if len(likely) == 1:
        return likely[0]
    hint = ""
    if table.layout.separator == "," and len(table.columns) == 2 and not table.layout.header:
        hint = " If the commas are decimal marks, give `decimal`."
    raise ValueError(
        f"{'Several columns may hold' if likely else 'No column seems to hold'} the harvest. "
        f"Choose one with `column`, by name or number: {list_columns(likely or table.columns)}.{hint}"
    )


def _clean(trace: Trace, unit: Unit) -> dict[str, int]:
    """Replace the marks for a missing value by NaN, and count the readings that the rule applies to."""
    values = trace.values
    infinite = np.isposinf(values) if unit.quantity == "level" else np.isinf(values)
    if infinite.any():
        raise ValueError(f"{trace.place(int(infinite.argmax()))}: the reading is infinite. Leave it blank.")
    # These are far above sunlight in W/m^2, but ordinary readings in other units.
    overflows = (
        (6999, 7999, 9999, 99999) if unit.per_area and (unit.quantity, unit.scale) == ("power", 1) else ()
    )
    values[np.isin(values, MARKERS + overflows)] = np.nan
    missing = int(np.isnan(values).sum())
    if missing == len(values):
        raise ValueError(f"Every reading in {trace.column} is missing. Choose another `column`.")
    negative = 0 if unit.quantity == "level" else int((values < 0).sum())
    if negative and unit.quantity != "voltage" and not (values > 0).any():
        trace.notes.append("no reading is positive; if the file counts harvest as negative, change the sign")
    return {
        "samples": len(values),
        "negative": negative,
        "missing": missing,
        "gaps": 0,
        "duplicates": 0,
        "resets": 0,
    }


def _timeline(
    trace: Trace, unit: Unit, step: float | None, slot: float | None, max_gap: float | None
) -> Timeline:
    if step is None and trace.times is not None:
        return timeline_of(trace, max_gap)
    if step is None and unit.quantity != "energy":
        raise ValueError(
            f"Readings in {unit.text} need times, and none were found. "
            "Give `step`, the time between samples, or `time_column`."
        )
    if step is None:
        trace.notes.append("the file has no times, so each sample is one slot" + ("" if slot else " of 1 s"))
    return even_timeline(len(trace.values), step or slot or 1.0)
