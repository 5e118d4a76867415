"""One seeded trace and one seeded set of gains, written in random combinations of forms."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxwf.io import read_gains, read_harvest

STEP = pd.Timedelta("15min")
ISO = "%Y-%m-%dT%H:%M:%S"


def spelled(**forms):
    return lambda t: {name.replace("_", " "): t.strftime(form) for name, form in forms.items()}


TIMES = [
    spelled(time=ISO),
    spelled(Timestamp="%d.%m.%Y %H:%M"),
    spelled(when="%d %b %Y %I:%M %p"),
    spelled(logged="%a %b %d %H:%M:%S UTC %Y"),
    spelled(TIMESTAMP="%Y%m%d%H%M"),
    spelled(time="%Y%m%dT%H%M%SZ"),
    spelled(time="%Y-%jT%H:%M"),
    spelled(date="%Y%m%d", time="%H:%M"),
    spelled(date="%Y-%m-%d", HR="%H", MN="%M"),
    spelled(YEAR="%Y", MO="%m", DY="%d", HR="%H", MIN="%M"),
    spelled(YY="%y", MM="%m", DD="%d", hh="%H", mm="%M"),
    spelled(year="%Y", day_of_year="%j", hhmm="%H%M"),
    lambda t: {"time": t.tz_localize("UTC").tz_convert("Europe/Berlin").strftime("%Y-%m-%d %H:%M %Z")},
    lambda t: {"time": t.tz_localize("UTC").tz_convert("Europe/London").strftime("%d %B %Y %H:%M %Z")},
    lambda t: {"period": t.strftime(ISO) + "/" + (t + STEP).strftime(ISO)},
    lambda t: {"period": t.strftime(ISO) + "/PT15M"},
    lambda t: {"MTU": t.strftime("%d.%m.%Y %H:%M") + " - " + (t + STEP).strftime("%d.%m.%Y %H:%M")},
    lambda t: {"date": t.strftime("%Y-%m-%d"), "hours": t.strftime("%H:%M-") + (t + STEP).strftime("%H:%M")},
    lambda t: {"period_end": (t + STEP).strftime(ISO)},
    lambda t: {
        "TIMESTAMP_START": t.strftime("%Y%m%d%H%M"),
        "TIMESTAMP_END": (t + STEP).strftime("%Y%m%d%H%M"),
    },
    lambda t: spelled(date="%Y-%m-%d", start="%H:%M")(t) | {"end": (t + STEP).strftime("%H:%M")},
    lambda t: {"elapsed": [str(time - t[0]) for time in t]},
    lambda t: {"t (s)": (t - t[0]).total_seconds().astype(int)},
    lambda t: {"unix time": t.as_unit("s").asi8},
]
READINGS = [
    lambda watts: {"power (W)": watts},
    lambda watts: {"Panel 2 mW": watts * 1e3},
    lambda watts: {"PV output (PV) W": watts},
    lambda watts: {"power\n(kW)": watts / 1e3},
    lambda watts: {"kWh delivered": watts / 4e3},
    lambda watts: {"power_mW_avg": watts * 1e3},
    lambda watts: {"voltage (V)": watts * 0 + 4, "current (mA)": watts * 250},
    lambda watts: {"I_uA": watts * 5e5, "U_mV": watts * 0 + 2000},
    lambda watts: {"bus (V)": watts * 0 + 4, "I (A)": watts / 4, "P (W)": watts},
]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def saved(columns, rng, folder):
    """The columns with a random index, extras, separator and quoting, as text or as a workbook."""
    count = len(next(iter(columns.values())))
    index = pick(rng, [{}, {"": range(count)}, {"": range(1, count + 1)}, {"Unnamed: 0": range(count)}])
    notes = [pick(rng, ["ok", "", "wiped,\nthen moved", 'a "new" cell']) for _ in range(count)]
    columns = index | columns | pick(rng, [{}, {"comment": [""] * count}, {"note": notes}])
    rows = [list(columns), *zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)]
    if rng.random() < 0.15:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([str(cell) if isinstance(cell, complex) else cell for cell in row])
        book.save(folder / "table.xlsx")
        return folder / "table.xlsx"
    text = io.StringIO()
    quoting = pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
    csv.writer(text, delimiter=pick(rng, ",;\t"), quoting=quoting).writerows(rows)
    (folder / "table.csv").write_bytes(text.getvalue().encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16"])))
    return folder / "table.csv"


@pytest.mark.parametrize("seed", range(4 * len(TIMES)))
def test_one_trace(tmp_path, seed):
    rng = np.random.default_rng(seed)
    # Across midnight, a month's end or the end of summer time, with a gap, a first 0 and a missing reading.
    first = pick(rng, ["2023-10-28 23:00", "2024-02-29 22:30", "2023-12-31 22:00"])
    kept = np.delete(np.arange(16), [9, 10])
    watts = np.append(0, rng.integers(1, 10**5, 15) / 1024 + 1e-5)
    readings = {name: values[kept].tolist() for name, values in pick(rng, READINGS)(watts).items()}
    readings[list(readings)[-1]][5] = pick(rng, ["", "unavailable", "NAN", "---", "<NA>", "No Data", -9999])
    times = TIMES[seed % len(TIMES)](pd.date_range(first, periods=16, freq=STEP)[kept])
    harvest = read_harvest(saved(times | readings, rng, tmp_path), decimal=".")
    watts[[5, 9, 10]] = 0
    assert harvest.slot_duration == 900
    assert_allclose(harvest.energy, watts * 900, rtol=1e-12)
    assert (harvest.counts["missing"], harvest.counts["gaps"]) == (1, 1)


STREAMS = [
    lambda h, k: {f"gain {k}": abs(h) ** 2},
    lambda h, k: {f"Gain {k} (dB)": 20 * np.log10(abs(h))},
    lambda h, k: {f"h{k}": h},
    lambda h, k: {f"h{k}": [f"{z.real!r} {'+-'[z.imag < 0]} {abs(z.imag)!r}i" for z in h.tolist()]},
    lambda h, k: {f"h{k}_re": h.real, f"h{k}_im": h.imag},
    lambda h, k: {f"Im(h{k})": h.imag, f"Re(h{k})": h.real},
    lambda h, k: {f"I{k}": h.real, f"Q{k}": h.imag},
]


@pytest.mark.parametrize("seed", range(8 * len(STREAMS)))
def test_one_set_of_gains(tmp_path, seed):
    rng = np.random.default_rng(seed)
    h = rng.normal(size=(6, rng.integers(1, 4), 2)) @ [1, 1j]
    times = pd.date_range("2024-01-31 23:00", periods=6, freq=STEP)
    columns = pick(rng, [lambda t: {}, lambda t: {"slot": range(6)}, *TIMES[:12]])(times)
    for k, stream in enumerate(h.T, 1):
        columns |= STREAMS[seed % len(STREAMS)](stream, k)
    assert_allclose(read_gains(saved(columns, rng, tmp_path)), abs(h) ** 2, rtol=1e-12, strict=True)
