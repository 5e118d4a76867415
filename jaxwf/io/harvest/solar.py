"""Solar formats.

pvlib reads those whose columns have no header: EPW, SURFRAD and PVGIS JSON. TMY3, PVGIS CSV, NSRDB and MIDC
are tables with a header, which people open and save again; pvlib's readers need them byte for byte, so they
are read like any other table, and this module adds what their headers leave unsaid.
"""

import io
import json
import re
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxwf.io import limits
from jaxwf.io.harvest.trace import Trace
from jaxwf.io.parsing.files import open_text, parsing
from jaxwf.io.parsing.tables import Column, Table, find_column, list_columns

TYPICAL_YEARS = ("TMY3", "PVGIS typical year", "EPW")
_IRRADIANCE = re.compile(
    r"(clearsky )?(ghi|dni|dhi)|g[bdr]?\([hin]\)|etrn?|[du]w_solar|direct_n|diffuse|netsolar", re.I
)
_GLOBAL = [
    r"ghi( ?[(\[].*)?|g\(h\)|dw_solar",
    r"global horiz.*",
    r"global(?!.*(tilt|normal|uv|\d-?(deg|south))).*",
]


def table_format(table: Table) -> str | None:
    names = [column.labels[0].casefold() for column in table.columns if column.labels]
    if "ghi source" in names:
        return "TMY3"
    if any(re.fullmatch(r"g[bd]?\([hin]\)", name) for name in names):
        return "PVGIS typical year" if "time(utc)" in names else "PVGIS"
    if {"year", "month", "day", "hour"} <= set(names) and "location id" in table.preamble.casefold():
        return "NSRDB"
    if {"date (mm/dd/yyyy)", "doy"} & set(names) and any("[w/m^2]" in name for name in names):
        return "MIDC"
    return None


def with_unit(column: Column) -> Column:
    """A column of a solar format, with the unit that the format defines for it."""
    name = column.labels[0] if column.labels else ""
    unit = "W/m^2" if _IRRADIANCE.fullmatch(name) else "W" if name.casefold() == "p" else None
    return replace(column, labels=(*column.labels, f"[{unit}]")) if unit and not column.unit else column


def global_horizontal(columns: Sequence[Column]) -> Column:
    powers = [c for c in columns if c.labels and (with_unit(c).unit or "").casefold().startswith("w")]
    for pattern in _GLOBAL:
        found = [column for column in powers if re.fullmatch(pattern, column.labels[0], re.I)]
        if len(found) == 1:
            return found[0]
    raise ValueError(
        "No single column holds global horizontal irradiance. "
        f"Choose one with `column`: {list_columns(powers or columns)}."
    )


def read_with_pvlib(path: Path, encoding: str | None, wanted: str | int | None) -> Trace | None:
    """The trace in an EPW, SURFRAD or PVGIS JSON file; None for any other text."""
    with open_text(path, encoding) as file:
        start = file.read(4096)
        if re.match(r"\s*LOCATION,.*\n\s*DESIGN CONDITIONS", start, re.I):
            form = "EPW"
        elif re.match(r".*\n[-\d. ]+ m +version +\d", start, re.I):
            form = "SURFRAD"
        elif re.match(r'\s*\{\s*"', start):
            form = "PVGIS JSON"
        else:
            return None
        limits.check_limit(path.stat().st_size, limits.MAX_DOCUMENT_BYTES, "bytes")
        text = start + file.read()
    with parsing(form):
        frame = _frame(form, text)
    if frame.empty:
        raise ValueError(f"The {form} file has no rows of data. Export it again.")
    columns = [Column(index, (name,)) for index, name in enumerate(frame.columns)]
    column = global_horizontal(columns) if wanted is None else find_column(columns, wanted, "column")
    with parsing(form):
        values = frame.iloc[:, column.index].to_numpy(dtype=float, copy=True)
    if form == "SURFRAD" and (flag := f"{column.name}_flag") in frame:
        values[frame[flag].to_numpy() == 1] = np.nan  # failed the network's quality control
    last = frame["pressure_flag" if form == "SURFRAD" else "dhi"].iloc[-1] if "JSON" not in form else 0
    if np.isnan(last):
        raise ValueError("The last line is cut short. Remove it, or copy the file again.")
    return Trace(with_unit(column), values, times=frame.index.tz_localize(None).to_numpy(), format=form)


def _frame(form: str, text: str) -> Any:
    from pvlib import iotools

    if form == "EPW":
        return iotools.read_epw(io.StringIO(text.lstrip()))[0]
    if form == "PVGIS JSON":
        typical = "tmy_hourly" in json.loads(text)["outputs"]
        read = iotools.read_pvgis_tmy if typical else iotools.read_pvgis_hourly
        return read(io.StringIO(text), pvgis_format="json", map_variables=False)[0]
    # This reader takes only a name, and would download one that begins with "http" or "ftp".
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "surfrad.dat")
        copy.write_text(text, encoding="ascii", errors="replace")
        return iotools.read_surfrad(copy, map_variables=False)[0]
