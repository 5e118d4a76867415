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


@pytest.mark.parametrize(
    ("header", "times", "step"),
    [
        ("date", [20231230, 20231231, 20240101, 20240103], 86400),
        ("stamp", [20231230, 20231231, 20240101, 20240103], 86400),
        ("date", [2023364, 2023365, 2024001, 2024003], 86400),
        ("MESS_DATUM", [2024013122, 2024013123, 2024020100, 2024020102], 3600),
        ("time", ["20240131235958.0", "20240131235959.0", "20240201000000.0", "20240201000002.0"], 1),
        ("YYYYMMDD;HH", ["20240131;23", "20240131;24", "20240201;1", "20240201;3"], 3600),
        ("DOY", [100, 101, 102, 104], 86400),
        ("day", [1, 2, 3, 5], 86400),
        ("YEAR;DOY", ["2023;364", "2023;365", "2024;1", "2024;3"], 86400),
        ("year;jday", [f"2024;{100 + n / 48:.5f}" for n in (0, 1, 2, 4)], 1800),
        ("Y;M;D;H", ["2024;1;31;22", "2024;1;31;23", "2024;2;1;0", "2024;2;1;2"], 3600),
        ("month;day", ["2;28", "2;29", "3;1", "3;3"], 86400),
        (
            "Date;Hour (PST)",
            ["2024-01-31;2300", "2024-01-31;2400", "2024-02-01;0100", "2024-02-01;0300"],
            3600,
        ),
        ("Date;Hour Ending", ["2024-01-31;23", "2024-01-31;24", "2024-02-01;1", "2024-02-01;3"], 3600),
        ("year;doy;time", ["2024;31;22:00", "2024;31;23:00", "2024;32;00:00", "2024;32;02:00"], 3600),
        ("time", [f"2023-11-05 {c}" for c in ["01:00 EDT", "01:30 EDT", "01:00 EST", "02:00 EST"]], 1800),
        ("time", [f"2024-04-07 {c}" for c in ["02:00 AEDT", "02:30 AEDT", "02:00 AEST", "03:00 AEST"]], 1800),
        ("time", [f"2024-04-07 {c} IST" for c in ["01:00", "01:30", "02:00", "03:00"]], 1800),
        ("time", [f"2024-04-07 {c}-05:00" for c in ["01:00", "01:30", "02:00", "03:00"]], 1800),
        (
            "time",
            [f"2024-03-10T{c}" for c in ["01:00-05:00", "01:30-05:00", "03:00-04:00", "04:00-04:00"]],
            1800,
        ),
        ("time", ["10:00-10:14", "10:15-10:29", "10:30-10:44", "11:00-11:14"], 900),
        ("T max;T min;t (s)", ["9;1;0", "9;2;5", "9;3;10", "9;4;20"], 5),
    ],
)
def test_more_spellings(write, header, times, step):
    harvest = read_harvest(write(table(times, header)))
    assert harvest.slot_duration == step
    assert_allclose(harvest.energy, JOULES, rtol=1e-12)


def test_months_have_their_own_lengths(write):
    for header, times in (
        ("year;month", ["2023;1", "2023;2", "2023;3"]),
        ("month", ["2023-01", "2023-02", "2023-03"]),
    ):
        energy = read_harvest(write(table(times, header)), slot="1d").energy
        assert_allclose(energy[:59], [1 / 31] * 31 + [2 / 28] * 28)


@pytest.mark.parametrize(
    "header", ["period_end", "End Time", "intervalEnding", "Intervallende", "t_end (min)"]
)
def test_a_time_that_ends_its_period_holds_backwards(write, header):
    minutes = [1, 2, 3, 4, 5, 7, 9, 11]  # the logger slows down
    times = minutes if "min" in header else [f"2024-03-05 10:{minute:02}" for minute in minutes]
    harvest = read_harvest(write(table(times, header).replace("E (J)", "P (W)")), max_gap="2min")
    assert_array_equal(harvest.energy / 60, [1, 2, 3, 4, 5, 6, 6, 7, 7, 8, 8])


def test_stated_periods_need_not_be_equal_or_meet(write):
    path = write("start (s),end (s),P (W)\n0,2,1\n2,3,2\n5,9,3\n")
    assert_array_equal(read_harvest(path, slot=1).energy, [1, 1, 2, 0, 0, 3, 3, 3, 3])
    assert_array_equal(read_harvest(write("time,P (W)\n10:00/10:30,2\n")).energy, [3600])
    with pytest.raises(ValueError, match="Line 2: the period ends"):
        read_harvest(write("start (s),end (s),P (W)\n0,3,1\n2,4,2\n"))


@pytest.mark.parametrize(
    ("header", "times", "message"),
    [
        ("date", ["5 juin 2024", "6 juin 2024"], "unknown form"),
        ("x", ["2024-W05", "2024-W06"], "unknown form"),
        ("month", ["Jan", "Feb"], "unknown form"),
        ("at", ["10h00", "10h30"], "unknown form"),
        ("x", [0, 60, 120], "`time_unit`"),
        ("", [0, 60, 120], "`time_unit`"),
        ("created", [1700000000, 1700000007, 1700000009], "`time_unit`"),
        ("time", ["2024-01-01 10:00 EST", "2024-01-01 11:00 CST"], "zones CST, EST"),
    ],
)
def test_times_that_are_not_understood_are_never_passed_over(write, header, times, message):
    path = write(table(times, header))
    with pytest.raises(ValueError, match=message):
        read_harvest(path)
    assert_array_equal(read_harvest(path, step=1).energy, range(1, len(times) + 1))


@pytest.mark.parametrize("header", ["TMIN", "tmin", "temp_min", "TH", "wind_m/s"])
def test_weather_is_no_time(write, header):
    harvest = read_harvest(write(table([3, 4, 9], header)))
    assert (harvest.energy.tolist(), harvest.slot_duration) == ([1, 2, 3], 1)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("YYMMDDhh", "%y%m%d%H"),
        ("DDMMYYYY;hour", "%d%m%Y;%H"),
        ("MMDDYY;hour", "%m%d%y;%H"),
        ("date;time", "%Y%m%d;%H%M%S"),
        ("date;hour;minute;second;hhmmss", "%Y%m%d;%H;%M;%S;%H%M%S"),
        ("date;hour;UTC", "%Y%m%d;%H;5"),
        ("time", "%B %d, %Y at %I:%M%p"),
        ("time", "%d.%m.%Y %H:%M Uhr"),
        ("time", "%Y-%m-%dT%H:%M+01:00[Europe/Berlin]"),
        ("time", "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)"),
        ("MTU", "%d.%m.%Y %H:00 - %d.%m.%Y %H:59 (CET/CEST)"),
    ],
)
def test_spellings_of_other_programs(write, header, form):
    harvest = read_harvest(write(table([time.strftime(form) for time in HOURS], header)))
    assert (harvest.energy.tolist(), harvest.slot_duration) == (JOULES, 3600)


def test_parts_of_a_date_over_a_row_of_units(write):
    rows = "".join(f"{time:%Y %m %d %H %M} {n + 1}\n" for n, time in enumerate(HOURS))
    harvest = read_harvest(write("#YY MM DD hh mm E\n#yr mo dy hr mn J\n" + rows))
    assert (harvest.energy.tolist(), harvest.slot_duration) == (JOULES, 3600)


@pytest.mark.parametrize("header", ["sunrise", "Peak Time"])
def test_an_event_of_the_day_is_not_the_time_of_its_row(write, header):
    rows = [f"2024-03-0{day};06:{30 - day}" for day in (1, 2, 3, 5)]
    harvest = read_harvest(write(table(rows, f"date;{header}")))
    assert (harvest.energy.tolist(), harvest.slot_duration) == (JOULES, 86400)


@pytest.mark.parametrize(("header", "more"), [("min;max", ";9"), ("Sunshine (h)", "")])
def test_rising_weather_is_no_time(write, header, more):
    assert read_harvest(write(table([f"{n}{more}" for n in range(3)], header))).slot_duration == 1


def test_utc_is_preferred_to_local_time(write):
    rows = [f"2024-03-31 0{local}:00;2024-03-31 0{utc}:00" for local, utc in [(1, 0), (3, 1), (4, 2)]]
    assert_array_equal(read_harvest(write(table(rows, "local_time;utc_time"))).energy, [1, 2, 3])


def test_the_last_month_has_its_own_length(write):
    path = write("month,P (W)\nJan 2023,1\nFeb 2023,2\nMar 2023,3\n")
    assert_allclose(read_harvest(path, slot="1d").energy / 86400, [1] * 31 + [2] * 28 + [3] * 31)


def test_clock_digits_are_judged_by_the_whole_file(write):
    seconds = [datetime.datetime(2024, 3, 5) + datetime.timedelta(seconds=n) for n in range(3700)]
    text = "date,time,P (W)\n" + "".join(f"{time:%Y-%m-%d,%H%M%S},2\n" for time in seconds)
    assert_array_equal(read_harvest(write(text)).energy, [2] * 3700)
    bare = "date,time,P (W)\n" + "".join(f"2024-03-05,{int(f'{time:%H%M%S}')},2\n" for time in seconds)
    with pytest.raises(ValueError, match="Line 1443 has no valid time"):  # 2401, the first that is no hhmm
        read_harvest(write(bare))


def test_times_that_begin_late_are_not_passed_over(write):
    with pytest.raises(ValueError, match=r"Line 502 .*'time', which began empty.*`step`"):
        read_harvest(write("time,E (J)\n" + ",1\n" * 500 + "2024-03-05 10:00,1\n"))


def test_a_space_inside_an_unknown_time_is_not_the_separator(write):
    path = write("Time,Power (W)\n15/03/2024 10h00,1.5\n15/03/2024 10h01,2.5\n")
    assert_array_equal(read_harvest(path, step=2).energy, [3, 5])
