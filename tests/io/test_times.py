import datetime

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxwf.io import read_harvest

HOURS = [datetime.datetime(2024, 1, 31, 22) + datetime.timedelta(hours=n) for n in (0, 1, 2, 4)]
JOULES = [1, 2, 3, 0, 4]


def table(times, header="time"):
    return f"{header};E (J)\n" + "".join(f"{time};{n + 1}\n" for n, time in enumerate(times))


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time", "%Y-%m-%d %H:%M:%S"),
        ("time", "%Y-%m-%dT%H:%M:%S.000Z"),
        ("time", "%Y/%m/%d %H:%M"),
        ("time", "%d.%m.%Y %H:%M"),
        ("time", "%d/%m/%Y %H:%M:%S +0100"),
        ("time", "%m/%d/%y %I:%M %p"),
        ("time", "%d-%b-%Y %H:%M:%S"),
        ("time", "%A, %B %d, %Y %H:%M"),
        ("time", "%Y%m%d:%H%M"),
        ("time", "%H:%M"),
        ("day;clock", "%d/%m/%Y;%H:%M"),
        ("date;hour", "%Y-%m-%d;%H"),
        ("Year;Month;Day;Hour", "%Y;%m;%d;%H"),
        ("Year;DOY;MST", "%Y;%j;%H%M"),
    ],
)
def test_spellings(write, header, form):
    harvest = read_harvest(write(table([time.strftime(form) for time in HOURS], header)))
    assert_array_equal(harvest.energy, JOULES)
    assert harvest.slot_duration == 3600


@pytest.mark.parametrize(
    ("header", "times", "options", "step"),
    [
        ("timestamp", [1700000000, 1700000060, 1700000120, 1700000240], {}, 60),
        ("timestamp", [1700000000000 + n for n in (0, 1, 2, 4)], {}, 1e-3),
        ("time (s)", [f"1700000000.00{n}" for n in (0, 1, 2, 4)], {}, 1e-3),
        ("millis", [5, 15, 25, 45], {}, 0.01),
        ("x", [5, 15, 25, 45], {"time_unit": "min"}, 600),
        ("date", [45322 + n / 24 for n in (0, 1, 2, 4)], {}, 3600),
        ("time", [f"{45322 + n / 144:.6f}" for n in (0, 1, 2, 4)], {"time_unit": "d"}, 600),
        ("time", ["59:59.8", "59:59.9", "60:00.0", "60:00.2"], {}, 0.1),
        ("time (mm:ss)", ["00:58", "00:59", "01:00", "01:02"], {}, 1),
    ],
)
def test_numbers_as_times(write, header, times, options, step):
    harvest = read_harvest(write(table(times, header)), **options)
    assert harvest.slot_duration == step
    assert_allclose(harvest.energy, JOULES, rtol=1e-12)


def test_day_or_month_first_is_asked_only_when_it_matters(write):
    assert len(read_harvest(write(table(["01/02/2024 10:00", "01/02/2024 11:00"]))).energy) == 2
    dates = ["01/02/2024", "02/02/2024"]
    with pytest.raises(ValueError, match="`day_first`"):
        read_harvest(write(table(dates)))
    assert read_harvest(write(table(dates)), day_first=True).slot_duration == 86400
    assert read_harvest(write(table(dates)), day_first=False).slot_duration == 31 * 86400
    assert read_harvest(write(table(dates, "DD/MM/YYYY"))).slot_duration == 86400


def test_end_of_summer_time(write):
    clocks = ["02:00+02:00", "02:30+02:00", "02:00+01:00", "02:30+01:00"]
    assert_array_equal(read_harvest(write(table(f"2024-10-27 {c}" for c in clocks))).energy, [1, 2, 3, 4])
    local = write(table(f"2024-10-27 {clock[:5]}" for clock in clocks))
    with pytest.raises(ValueError, match=r"Line 4: the time goes back.*summer time.*`step`"):
        read_harvest(local)
    assert_array_equal(read_harvest(local, step="30min").energy, [1, 2, 3, 4])


def test_start_of_summer_time_is_noted(write):
    harvest = read_harvest(write(table(f"2024-03-31 {c}" for c in ["01:00", "01:30", "03:00", "03:30"])))
    assert_array_equal(harvest.energy, [1, 2, 0, 0, 3, 4])
    assert any("summer time" in note for note in harvest.notes)


def test_choice_among_time_columns(write):
    path = write("uptime (s),time (ms),P (W)\n0,0,1\n1,2000,1\n")
    with pytest.raises(ValueError, match="`time_column`"):
        read_harvest(path)
    assert read_harvest(path, time_column="time").slot_duration == 2


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([1, 2, 3], "`time_unit`"),
        (["10:00"], "`step`"),
        (["10:00", "10:01", "10:01"], "Line 4: the time repeats"),
        (["2024-01-01", "2024-01-02", "", "2024-01-04"], "Line 4"),
        (["2024-02-28", "2024-02-29", "2024-02-30"], "'2024-02-30'.* not a date"),
        (["24/03/01", "24/03/02", "24/03/03"], "begin with the year"),
    ],
)
def test_mistakes(write, times, message):
    with pytest.raises(ValueError, match=message):
        read_harvest(write(table(times)))
