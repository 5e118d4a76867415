"""One trace, spelled in many ways."""

import datetime

import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxwf.io import limits, read_harvest
from jaxwf.io.parsing import tables

CLEAN = "time (s),power (µW),temp\n0,1.5,20\n10,1200.25,21\n20,3,22\n30,4.125,22\n"
JOULES = [1.5e-5, 1.20025e-2, 3e-5, 4.125e-5]
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SPELLINGS = {
    "clean": CLEAN,
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "# " + CLEAN.replace(",", "   "),
    "bars": CLEAN.replace(",", " | "),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "declared separator": "sep=;\n" + GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\u00a0200"),
    "thousands commas": CLEAN.replace("1200.25", '"1,200.25"'),
    "capitals": CLEAN.upper(),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "title": '"Roof, 5 kW\nSerial,1234\nExported,2024-01-31\n\n' + CLEAN,
    "long preamble": "".join(f"setting {n} is on\n" for n in range(900)) + CLEAN,
    "notes": CLEAN + "Total,1208.875,85\n\n2 sensors, both cleaned in 2024\n",
    "comment under the header": f"{HEADER}\n# started\n{BODY}",
    "row of units": "time,power,temp\ns,µW,°C\n" + BODY,
    "units in names": "time_s,power_uW,temp\n" + BODY,
    "repeated header": CLEAN.replace("20,3", f"{HEADER}\n# restarted\n20,3"),
    "newest first": "\n".join([HEADER, *BODY.splitlines()[::-1]]),
    "columns reversed": "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines()),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(write, name):
    harvest = read_harvest(write(SPELLINGS[name]))
    assert_allclose(harvest.energy, JOULES, rtol=1e-14)
    assert harvest.slot_duration == 10


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(write, encoding):
    assert_allclose(read_harvest(write(CLEAN, encoding=encoding)).energy, JOULES)


def test_other_code_page_needs_its_name(write):
    path = write(CLEAN.replace("power", "мощность").replace("µ", "u"), encoding="cp1251")
    with pytest.raises(ValueError, match="`encoding`"):
        read_harvest(path, column="мощность")
    assert_allclose(read_harvest(path, column="мощность", encoding="cp1251").energy, JOULES)


@pytest.mark.parametrize("column", ["power (µW)", "POWER", " Power_µW ", 1, "1", -2])
def test_column_by_name_or_position(write, column):
    assert_allclose(read_harvest(write(CLEAN), column=column).energy, JOULES)


@pytest.mark.parametrize(
    ("text", "options", "joules"),
    [
        ("1\n0\n2.5\n", {}, [1, 0, 2.5]),
        ("7\n", {}, [7]),
        ("energy\n-\n1\n \n0\n2.5\n", {}, [1, 0, 2.5]),
        ('Report\n""\nenergy\n""\nNaN\n1\n""\n2\n', {}, [0, 0, 1, 0, 2]),
        ("energy (J)\n1,5\n2\n0,25\n", {}, [1.5, 2, 0.25]),
        ("1,5\n2,25\n", {"decimal": ","}, [1.5, 2.25]),
        ("slot,energy\n0,4\n1,3\nTotal,7\n", {}, [4, 3]),
        (",0\n0,4.0\n1,3.0\n", {"unit": "J"}, [4, 3]),
        ("node,energy\na,4\nb,3\nTotal,7\n", {}, [4, 3]),
        ("n;energy\n0;1.200\n1;950\n", {"decimal": ","}, [1200, 950]),
        ("n;energy\n0;1.200\n1;950\n", {"decimal": "."}, [1.2, 950]),
        ("time power_W\n2024-01-01 00:00:00 4\n2024-01-01 00:00:02 3\n", {}, [8, 6]),
    ],
)
def test_small_tables(write, text, options, joules):
    assert_array_equal(read_harvest(write(text), **options).energy, joules)


def test_oddities_far_into_a_long_file(write):
    rows = [f"{n};0" for n in range(45_000)]
    rows[30_000] = "30000;0,5\n\n# pause"
    rows[44_000] = "44000;n/a"
    harvest = read_harvest(write("\n".join(["t (s);P (W)", *rows, "The end"])))
    assert (len(harvest.energy), harvest.energy.sum(), harvest.energy[30_000]) == (45_000, 0.5, 0.5)
    assert harvest.counts["missing"] == 1


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("time,power 1 (W),power 2 (W)\n", {}, "No rows of numbers"),
        ("\0\1\2\3ab\0cd\0" * 9, {}, "binary"),
        (CLEAN + "40,5", {}, "Line 6 .* cut short"),
        (CLEAN.replace("1200.25", "1,200.25"), {}, "Line 3 has 4 fields"),
        (CLEAN.replace("1200.25", "about 12"), {}, "Line 3: 'about 12'"),
        (CLEAN.replace("1.5", "1_5"), {}, "Line 2: '1_5'"),
        (CLEAN.replace("4.125", "inf"), {}, "Line 5: .* infinite"),
        (CLEAN.replace("20,3", "second run\n20,3"), {}, "Line 4, 'second run'"),
        (CLEAN.replace("1200.25", '"1200.25'), {}, "Line 3"),
        ("time,P\n?9:5,1.5\n10:00,2\n10:01,3\n", {"unit": "W"}, "Line 2"),
        ("energy\nabout 1.5\n2\n3\n", {}, "Line 2"),
        ("n;energy\n0;1.200\n1;950\n", {}, "`decimal`"),
        ('n,energy\n0,"1,200"\n1,950\n', {}, "`decimal`"),
        ("n;energy\n0;1,5\n1;2,5\n2;3.5\n", {}, "Line 4.*`decimal`"),
        ("5,5\n2,25\n", {}, "`column`.*`decimal`"),
        ("t (s),a (W),b (W)\n0,1,2\n1,1,2\n", {}, r"`column`.*1 'a \(W\)', 2 'b \(W\)'"),
        ("t (s),a (W),a (V)\n0,1,2\n1,1,2\n", {"column": "a"}, "several columns"),
        (CLEAN, {"column": "current"}, "`column` 'current' is not in the file"),
        (CLEAN, {"column": 3}, "`column` 3 is not in the file"),
        (CLEAN, {"encoding": "runes"}, "`encoding`"),
        (CLEAN, {"decimal": ";"}, "`decimal`"),
        (CLEAN, {"sheet": "one"}, "`sheet`"),
    ],
)
def test_mistakes(write, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_harvest(write(text), **options)


def test_absent_files(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(OSError, match=path.name):
            read_harvest(path)


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active.append(["About this log"])
    sheet = book.create_sheet("Roof")
    for row in (["Roof panel"], [], [None, "Date", "Time", "Power (W)"]):
        sheet.append(row)
    for day, hour, watts in [(1, 22, 1.234), (1, 23, None), (2, 0, 250), (2, 1, "0,5")]:
        sheet.append([None, datetime.date(2024, 3, day), datetime.time(hour), watts])
    book.save(path)
    joules = [1.234 * 3600, 0, 250 * 3600, 1800]
    assert_allclose(read_harvest(path).energy, joules)

    book.create_sheet("Wall").append([5])
    book.save(path)
    with pytest.raises(ValueError, match="`sheet`"):
        read_harvest(path)
    assert_allclose(read_harvest(path, sheet="roof").energy, joules)
    assert_allclose(read_harvest(path, sheet=2).energy, [5])

    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="cut short"):
        read_harvest(path)


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_SAMPLES", "MAX_VALUES", "MAX_SLOTS"])
def test_limits(write, monkeypatch, limit):
    assert getattr(limits, limit) > 366 * 86400
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(ValueError, match="limit is 3"):
        read_harvest(write(CLEAN))


@pytest.mark.parametrize("separator", [",", " "])
def test_blocks_of_a_long_file(write, monkeypatch, separator):
    monkeypatch.setattr(tables, "_BLOCK_CELLS", 1)
    rows = ["t_s,P_W,temp", *(f"{n},{n % 7},20" for n in range(3000))]

    def read():
        return read_harvest(write("\n".join(rows).replace(",", separator)))

    assert_array_equal(read().energy, [n % 7 for n in range(3000)])
    rows[1000:1002] = ["999,5", "1000,6,20,20"]  # as many cells as two whole rows
    with pytest.raises(ValueError, match="Line 1001 has 2 fields"):
        read()
    rows[1000:1002] = ["Total,5,20", "1000,6,20"]
    with pytest.raises(ValueError, match="Line 1001, 'Total"):
        read()


@pytest.mark.parametrize(
    "text",
    [
        "node,energy\na,0\nb,3\n",
        "time,E (J),flag\n10:00,0,1\n10:01,3,1\n",
        '"energy"\n"1" 0\n"2" 3\n',
        '"t (s)"\t"E (J)"\n"1"\t0\t0\n"2"\t1\t3\n',
        '"X","energy"\n1,0\n2,3\n',
        ",t,E\n,s,J\n0,0,0\n1,1,3\n",
        "t (s),E (J),spare (J)\n0,0,\n1,3,\n",
        'n,note,energy\n0,"one\n\n2 of them",0\n1,,3\n',
    ],
)
def test_which_row_is_the_header(write, text):
    assert_array_equal(read_harvest(write(text)).energy, [0, 3])


def test_stray_quotes_swallow_no_rows(write):
    path = write('t (s),E (J),note\n0,1,"new\n1,2,ok\n2,3,panel"\n3,4,ok\n')
    assert_array_equal(read_harvest(path).energy, [1, 2, 3, 4])


def test_quoted_line_breaks_across_blocks_keep_the_line_numbers(write, monkeypatch):
    monkeypatch.setattr(tables, "_BLOCK_CELLS", 1)
    text = "t (s),P (W),note\n" + "".join(f'{n},{n % 7},"a\nb\nc"\n' for n in range(1000))
    assert_array_equal(read_harvest(write(text)).energy, [n % 7 for n in range(1000)])
    with pytest.raises(ValueError, match="Line 3002: 'x'"):
        read_harvest(write(text + "1000,x,\n"))
