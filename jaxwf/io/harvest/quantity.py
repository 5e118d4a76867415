"""Which columns hold the harvest, what they measure, and how that becomes joules."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxwf.io.harvest.trace import Trace
from jaxwf.io.parsing.cells import BLANK, NUMBER, TEXT, is_marker
from jaxwf.io.parsing.columns import Column, list_columns
from jaxwf.io.parsing.tables import Table
from jaxwf.io.parsing.units import Unit, measure_of, parse_unit

_HARVEST_NAMES = re.compile(r"energ|harvest|power|irradi|volt", re.I)
_PLAIN_NAMES = re.compile(r"(|0|x|e|values?|((harvest(ed)?|energy|arrivals?|collected)[ _]?)+)", re.I)
PLANE_PARTS = r"(g[bdr]\(i\)|poa_(direct|sky_diffuse|ground_diffuse))( ?[(\[].*)?"  # beam, sky and ground
_NO_POWER = re.compile(r"\b(v ?oc|i ?sc|open|short)\b")  # measured with the circuit open or shorted
_ELECTRICAL = re.compile(r"\b(volt\w*|current|amps?|bus|dc|[mnuμ]?[va]|i)\b")


def _measure(column: Column) -> str | None:
    """What the header says that a column holds, such as "power per area" or "temperature"."""
    return measure_of(column.unit) if column.unit else column.other_quantity


def _stated(column: Column) -> Unit:
    return parse_unit(column.unit or "", trust_capitals=not column.labels[0].isupper())


def _is_volts_and_amps(columns: Sequence[Column]) -> bool:
    return sorted(measure_of(column.unit) for column in columns if column.unit) == ["current", "voltage"]


def _agreeing(columns: list[Column], unit: Unit) -> list[Column]:
    """The columns that the header does not give as another quantity than `unit` measures."""
    agreeing = [column for column in columns if _measure(column) in (None, measure_of(unit.text))]
    # A column of energy is more likely meant by a unit of power, or the reverse, than one with no unit is.
    rivals = [c for c in columns if c not in agreeing and (_measure(c) or "").startswith(("energy", "power"))]
    if columns and not any(c.unit or not rivals or _HARVEST_NAMES.search(c.name) for c in agreeing):
        column = (rivals or columns)[0]
        raise ValueError(
            f"`unit` is {unit.text}, but the header gives {column} as {_measure(column)}. "
            "Leave `unit` out, or say with `column` which column is in that unit."
        )
    return agreeing


def _factors(columns: list[Column]) -> list[Column]:
    """The columns, if they are a voltage and a current that are measured at one place; else none."""
    # A current sensor also logs the small drop across its shunt.
    pair = [c for c in columns if _measure(c) == "current" or "shunt" not in c.words]
    if len(pair) != 2 or not _is_volts_and_amps(pair) or any(_NO_POWER.search(c.words) for c in pair):
        return []
    first, second = (set(_ELECTRICAL.sub("", column.words).split()) for column in pair)
    return pair if first <= second or second <= first else []  # unlike "battery (V)" and "panel (mA)"


def _is_plane(columns: Sequence[Column]) -> bool:
    named = all(column.labels and re.fullmatch(PLANE_PARTS, column.labels[0], re.I) for column in columns)
    return named and len({column.unit for column in columns}) == 1


@dataclass(frozen=True)
class Conversion:
    """The options that turn readings into joules."""

    unit: Unit | None
    area: float | None
    resistance: float | None
    efficiency: float

    def choose(self, columns: list[Column], table: Table) -> list[Column]:
        """The only column that can be the harvest under these options, or a voltage and its current."""
        # In a long file, a column that is empty in the first rows may fill later.
        late = [] if table.is_short else [column for column in columns if column.kind == BLANK]
        usable = [c for c in columns if c.kind == NUMBER or (c.unit and (c.kind != BLANK or c in late))]
        usable = [column for column in usable if not column.is_index] or late or usable
        if self.unit:
            usable = _agreeing(usable, self.unit)
        likely = [c for c in usable if c.unit or _HARVEST_NAMES.search(c.name)]
        currents = [column for column in likely if _measure(column) == "current"]
        if self.resistance:
            likely = [column for column in likely if _measure(column) in (None, "voltage")] or likely
        elif self.area:
            likely = [c for c in likely if not c.unit or measure_of(c.unit).endswith("area")] or likely
        elif factors := _factors(likely):
            return factors
        elif currents:  # beside a power, the voltage and the current are its factors
            likely = [column for column in likely if _measure(column) not in ("voltage", "current")] or likely
        likely = likely or usable
        if len(likely) == 1:
            return likely
        for column in columns if not likely else []:
            if column.kind == TEXT and re.fullmatch(r"-?[\d.,]+ ?\w?(W|Wh|J|V)", column.sample[0]):
                raise ValueError(
                    f"The cells of {column} hold their unit, as in {column.sample[0]!r}. "
                    "Export plain numbers, and state the unit in the header or with `unit`."
                )
        commas = table.layout.separator == "," and len(table.columns) == 2 and not table.layout.header
        raise ValueError(
            f"{'Several columns may hold' if likely else 'No column seems to hold'} the harvest. "
            f"Choose one with `column`, by name or number: {list_columns(likely or table.columns)}."
            + " To multiply a voltage by a current, name both, with a comma between." * bool(currents)
            + " If the commas are decimal marks, give `decimal`." * commas
        )

    def unit_of(self, columns: Sequence[Column], timed: bool) -> Unit:
        """The unit of what `combine` makes of the columns, if the options suit it."""
        column = columns[0]
        if _is_volts_and_amps(columns) and not self.unit:
            volts, amps = map(_stated, columns)
            unit = Unit(f"{volts.text} x {amps.text}", "power", volts.scale * amps.scale, False)
        elif len(columns) > 1 and not _is_plane(columns):
            raise ValueError(
                f"`column` names {list_columns(columns)}. Name one, or a voltage and a current whose units "
                "the header states, without `unit`."
            )
        elif self.unit:
            unit = self.unit
        elif column.unit:
            unit = _stated(column)
        elif _PLAIN_NAMES.fullmatch(column.name) and not (timed or self.area or self.resistance):
            unit = parse_unit("J")
        else:
            raise ValueError(
                f"The file states no known unit for {column}. Give `unit`, such as J, mWh, uW, W/m^2 or V, "
                "or another `column`."
            )
        if unit.quantity == "current":
            raise ValueError(
                f"The current in {column} needs a voltage. Name both in `column`, or convert it."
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

    def notes(self, trace: Trace) -> list[str]:
        notes, column = [], trace.columns[0]
        if not self.unit and not column.unit:
            notes.append("no unit is stated, so joules were assumed; `unit` sets another")
        elif self.unit and (stated := column.unit or column.other_quantity) not in (None, self.unit.text):
            notes.append(f"`unit` {self.unit.text} was used in place of the header's {stated}")
            if not trace.format and _measure(column) != measure_of(self.unit.text):
                warnings.warn(
                    f"The header gives {column} as {_measure(column)}, but {notes[0]}.", stacklevel=3
                )
        factors = [("area {:g} m^2", self.area), ("load {:g} ohm", self.resistance)]
        factors.append(("efficiency {:g}", self.efficiency if self.efficiency < 1 or self.area else None))
        if given := [form.format(value) for form, value in factors if value]:
            notes.append(", ".join(given))
        return notes


def combine(columns: Sequence[Column], values: list[np.ndarray], markers: Sequence[float]) -> np.ndarray:
    """One column as it is, volts times amperes, or the sum of a plane's parts; NaN if any is missing."""
    for part in values:
        part[is_marker(part, markers)] = np.nan
    return values[0] * values[1] if _is_volts_and_amps(columns) else sum(values[1:], values[0])
