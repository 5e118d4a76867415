"""Choosing the column that holds the harvest, when the user has named none.

A wrong choice would give a plausible but wrong trace, so a column is taken only if every other column is
accounted for:

1. The candidates are the columns with numbers, however those are spelled. Times, row numbers and other
   quantities, such as temperatures, are not candidates.
2. `_propose` picks the likeliest candidate, or a voltage and its current.
3. Every other candidate is a "rival", unless `_is_no_rival` finds a reason why it cannot be the harvest.
   If there is any rival, the user is asked for `column`.

The option `unit` says how to read a column, and never which column to read.

A column holds numbers however they are spelled: "900 W", "<5" or "[3 4]". Another column is passed over if

- it holds times, zones or row numbers ("time", "DOY", "zone", "index");
- it is empty, or holds only words ("note");
- it is named as another quantity ("temp", "RH %", "price per kWh");
- its unit does not suit `area` or `resistance` ("P (W)" beside "G (W/m²)", with `area`);
- it has no harvest unit, and is named as something that loggers record on the side ("status", "rssi",
  "Frequency (Hz)");
- it is a voltage or a current measured at the same place as the chosen power ("CH1 (V)" beside "CH1 (mW)");
- it is a voltage or a current, or has no unit and an unknown name, and the chosen column is named as the
  harvest ("ch2" beside "Power (W)" or "PV (kW)").

A column is named as the harvest if its name is that of a source ("solar", "PV", "panel", "yield"), of an
inverter or of an irradiance, or is only the quantity. A source's column without a unit is never passed over
as unknown, and a consumer such as "Load (W)" is not taken beside a source in any unit.
"""

import re
from collections.abc import Sequence

from jaxwf.io.harvest.conversion import Conversion, is_volts_and_amps
from jaxwf.io.parsing.cells import BLANK, words
from jaxwf.io.parsing.columns import Column, list_columns
from jaxwf.io.parsing.refusals import LayoutError
from jaxwf.io.parsing.tables import Table
from jaxwf.io.parsing.units import ELECTRICAL, units_in

_QUANTITIES = re.compile(r"energ|harvest|power|irradi|volt", re.I)
# Words for a source of harvested energy, for a consumer of energy, and for a converter at a source's output.
_SOURCES = re.compile(
    r"harvest|solar|irradi|radiat|insol|panel|yield|generat|produ[ck]|turbine|piezo|roof|ertrag|erzeug"
    r"|\b(pv\d*|sun|cell|teg|rf|ghi|dni|dhi|poa|wind$)\b"
)
_CONSUMERS = re.compile(r"load|consum|usage|demand|grid|import|export|house|batt|verbrauch")
_CONVERTERS = re.compile(r"inverter|mppt|\bstring\b")
# Words that say what is measured and in which unit. The other words of a name say where it is measured.
_QUANTITY_WORDS = re.compile(
    r"\b(power|energ\w+|\w*leistung|volt\w*|current|amps?|[peuvi]|dc|bus|shunt|avg|average|mean"
    r"|(milli|micro|kilo)?(watt|joule)s?|[pnuμmk]?(wh?|[jv])|[nuμm]a|dbm)\b"
)
# With only these words beside its quantity, as in "Total AC power", a column is the whole system's output.
_WHOLE_SYSTEM_WORDS = {"ac", "pac", "pdc", "active", "output", "total", "in", "cumulative", "counter"}
# What loggers record beside their readings, and units in which no harvest is measured.
_HOUSEKEEPING = re.compile(
    r"\b(flags?|status|quality|q[cf]|mode|errors?|valid|fault|alarm|code|id|serial|count|rssi|lqi|snr|lat\w*"
    r"|altitude|elevation|angle|tilt|zenith|efficiency|freq\w*|cost|co2|[km]?hz|m s|km h|deg|rpm|ppm|ohms?"
    r"|height|cloud\w*|albedo|no|number|cos phi|pf|k$)\b"
)
# An open-circuit voltage or a short-circuit current delivers no power.
_NO_POWER = re.compile(r"\b(v ?oc|i ?sc|open|short)\b")


def choose_columns(columns: list[Column], table: Table, conversion: Conversion) -> list[Column]:
    """The only one of the `columns` that can be the harvest, or a voltage and its current."""
    # In a long table, a column that is empty in the first rows may fill later.
    late = [] if table.is_short else [column for column in columns if column.kind == BLANK]
    filled = [c for c in columns if c.holds_numbers or (c.unit and (c.kind != BLANK or c in late))]
    filled = [column for column in filled if not column.is_index] or late or filled
    candidates = [column for column in filled if not _is_other_quantity(column)] or filled
    proposed = _propose(candidates, conversion)
    if len(proposed) == 1 or _is_power_pair(proposed):
        rivals = [c for c in candidates if c not in proposed and not _is_no_rival(c, proposed, conversion)]
        others = [column for column in columns if column not in candidates]
        rivals += [column for column in others if _casts_doubt(column, proposed)]
        if not rivals:
            return proposed
        proposed = proposed + rivals
    listed = sorted(proposed, key=lambda c: c.index) or [c for c in table.columns if c.index >= 0]
    commas = table.separator == "," and len(table.columns) == 2 and not table.has_header
    raise LayoutError(
        f"{'Several columns may hold' if proposed else 'No column seems to hold'} the harvest. "
        f"Choose one with `column`, by name or number: {list_columns(listed)}."
        + " To multiply a voltage by the current at the same place, name both, with a comma between."
        * any(column.measure == "current" for column in candidates)
        + " If the commas are decimal marks, give `decimal`." * commas
    )


def may_become_rivals(columns: Sequence[Column], chosen: Sequence[Column]) -> list[Column]:
    """The columns that begin without numbers, and would be rivals if numbers appeared further down."""
    unfilled = [c for c in columns if c not in chosen and not c.holds_numbers and not c.other_quantity]
    certain = chosen[0].unit and _names_harvest(chosen)
    return [
        column
        for column in unfilled
        if not _HOUSEKEEPING.search(column.words)
        if _is_source(column) or (column.kind == BLANK and not certain)
    ]


def _casts_doubt(column: Column, proposed: Sequence[Column]) -> bool:
    """Whether a column that is no candidate, but is named as a source, may be the real harvest.

    It may be in a unit that cannot be converted, such as lux, or it may be empty because its sensor failed.
    """
    if not _is_source(column) or column.measure == "temperature":
        return False
    if column.measure and not column.unit:  # in lux or mAh, say
        return _is_consumer(proposed)
    return not (_names_harvest(proposed) or _HOUSEKEEPING.search(column.words))


def _is_no_rival(column: Column, proposed: Sequence[Column], conversion: Conversion) -> bool:
    """Whether there is a reason why a column with numbers is not the harvest, beside the `proposed` one."""
    if _is_source(column) and _is_consumer(proposed) and not (column.unit and conversion.resistance):
        return False
    if column.measure in ELECTRICAL:
        if conversion.resistance:  # a current is then a harvest too, but a voltage is preferred
            return not _is_source(column) or _is_source(proposed[0]) or _is_power_pair([column, *proposed])
        # A voltage or a current measured at the same place is only a factor of the proposed power.
        return _names_harvest(proposed) or _place(column) <= _place(proposed[0])
    if column.unit:
        return True  # `area` or `resistance` does not apply to its unit, or it would have been proposed
    if units_in(" ".join(column.sample), after_number=True):
        return False
    if _HOUSEKEEPING.search(column.words):
        return True
    # The column has no unit and an unknown name. Only a column that is named as the harvest rules it out.
    return _names_harvest(proposed) and not _is_source(column)


def _propose(candidates: list[Column], conversion: Conversion) -> list[Column]:
    """The likeliest candidates: those that have a unit or a quantity's name, and that suit the options."""
    named = [column for column in candidates if column.unit or _QUANTITIES.search(column.name)]

    def measuring(*measures: str | None) -> list[Column]:
        return [column for column in named if column.measure in measures]

    if conversion.resistance:
        suited = measuring(None, "voltage") or measuring("current")
    elif conversion.area:
        suited = measuring(None, "power per area", "energy per area")
    else:
        suited = _power_factors(named) or [column for column in named if column.measure not in ELECTRICAL]
        sources = [column for column in candidates if _is_source(column)]
        if named and not suited and not any(column in named for column in sources):
            suited = sources  # volts or amperes alone make no joules
    return suited or named or candidates


def _is_power_pair(columns: list[Column]) -> bool:
    return len(columns) == 2 and _power_factors(columns) == columns


def _power_factors(columns: list[Column]) -> list[Column]:
    """The voltage and the current among the columns, if they are one pair measured at one place; else []."""
    # A current sensor also logs the small voltage across its shunt, which is not the source's voltage.
    pair = [c for c in columns if c.measure == "current" or "shunt" not in c.words]
    if len(pair) != 2 or not is_volts_and_amps(pair) or any(_NO_POWER.search(c.words) for c in pair):
        return []
    first, second = map(_place, pair)
    return pair if first <= second or second <= first else []  # unlike "battery (V)" and "panel (mA)"


def _is_other_quantity(column: Column) -> bool:
    """Whether the header names a quantity that cannot become joules. "Wind" alone may be a turbine."""
    return not column.unit and column.measure not in (None, *ELECTRICAL) and column.words != "wind"


def _place(column: Column) -> set[str]:
    """The words of a name that say where the column was measured."""
    return set(_QUANTITY_WORDS.sub("", column.words).split()) - set(words(column.unit or "").split())


def _is_source(column: Column) -> bool:
    return bool(_SOURCES.search(column.all_words))


def _is_consumer(columns: Sequence[Column]) -> bool:
    return any(_CONSUMERS.search(column.all_words) for column in columns)


def _names_harvest(columns: Sequence[Column]) -> bool:
    """Whether the header calls the columns a source's output, an irradiance, or just power or energy."""

    def is_output(column: Column) -> bool:
        return (
            _is_source(column)
            or bool(_CONVERTERS.search(column.words))
            or _place(column) <= _WHOLE_SYSTEM_WORDS
        )

    per_area = (columns[0].measure or "").endswith("area")
    return not _is_consumer(columns) and (per_area or all(map(is_output, columns)))
