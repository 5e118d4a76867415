import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxwf.io import read_channels, read_gains

GAINS = [[2.5, 1.25], [4, 0.5]]
H = np.array([[0.6 + 0.8j, -2j], [1.5 - 2j, 3]])


@pytest.mark.parametrize("header", [",0,1", ",1,2", "slot,1,2", "time,0,1", "slot,2019,2020", '"","V1","V2"'])
def test_numbered_headers(write, header):
    assert_array_equal(read_gains(write(f"Gains\n\n{header}\n1,2.5,1.25\n2,4,0.5\n")), GAINS)


@pytest.mark.parametrize("columns", [None, ["gain 1", "gain 2"]])
def test_the_index_of_pandas_in_a_workbook(tmp_path, columns):
    pd.DataFrame(GAINS, columns=columns).to_excel(tmp_path / "gains.xlsx")
    assert_array_equal(read_gains(tmp_path / "gains.xlsx"), GAINS)


def test_an_index_without_a_name_in_the_last_column(write):
    assert_array_equal(read_gains(write("a,b,\n2,3,0\n4,1,1\n5,2,2\n")), [[2, 3], [4, 1], [5, 2]])


def test_streams_out_of_order_are_remarked(write):
    path = write("gain 2,gain 1\n1.25,2.5\n0.5,4\n")
    with pytest.warns(UserWarning, match="file's order.*'gain 2'.*`columns`"):
        assert_array_equal(read_gains(path), np.fliplr(GAINS))
    assert_array_equal(read_gains(path, columns="gain 1,gain 2"), GAINS)


@pytest.mark.parametrize(("row", "options"), [("1,2", {}), ("0,1", {"columns": "0,1"})])
def test_gains_that_may_be_a_header_are_remarked(write, row, options):
    with pytest.warns(UserWarning, match="Line 1 seems to number"):
        assert len(read_gains(write(f"{row}\n2.5,1.25\n4,0.5\n"), **options)) == 3


@pytest.mark.parametrize("separator", [" ", ","])
def test_complex_numbers_as_numpy_writes_them(tmp_path, separator):
    np.savetxt(tmp_path / "h.txt", H, delimiter=separator)
    assert_allclose(read_gains(tmp_path / "h.txt"), abs(H) ** 2)


@pytest.mark.parametrize(
    "text",
    [
        "0.6 + 0.8i   0 - 2i\n1.5 - 2i   3 + 0i\n",
        "0,6+0,8i;-2i\n1,5-2i;3\n",
        "re,im,re,im\n0.6,0.8,0,-2\n1.5,-2,3,0\n",
        "real_0,real_1,imag_0,imag_1\n0.6,0,0.8,-2\n1.5,3,-2,0\n",
    ],
)
def test_coefficients_keep_their_phase_as_channels(write, text):
    assert_allclose(read_channels(write(text)), H[..., None] * np.eye(2))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("0,1\n2,3\n4,1\n", {}, "header"),
        (",1\n2.5,3\n4,1\n", {}, "Line 1: .*missing"),
        ("a,b\n,1\n2,3\n4,1\n", {}, "Line 2: .*missing"),
        ("gain 1,gain 2\n1,\n2,\n", {}, "Line 2: .*missing"),
        ("a,b\n" + "1,\n" * 500 + "1,2\n", {}, "Line 502 .*began empty"),
        ("re 1,im 2\n1,2\n3,1\n", {}, "not that of a power gain"),
        ("h11,h12,h21,h22\n1i,2,3,4\n1,2,3i,4\n", {}, "entries of a matrix"),
        ("I,Q\n1,2\n3,1\n", {"db": True}, "complex"),
        ('{"gains": [\n1,\n2\n]}', {}, "JSON"),
    ],
)
def test_mistakes(write, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_gains(write(text), **options)


@pytest.mark.parametrize(
    "text", ["h_r,h_i\n3,4\n", "hr,hi\n3,4\n", "ReH,ImH\n3,4\n", "3 + 4*I\n", "3 + 4im\n"]
)
def test_more_spellings_of_a_coefficient(write, text):
    assert_array_equal(read_channels(write(text + text.splitlines(keepends=True)[-1])), [[[3 + 4j]]] * 2)


@pytest.mark.parametrize("name", ["trial", "snapshot", "realization", "seq"])
def test_names_of_an_index(write, name):
    assert_array_equal(read_gains(write(f"{name},g1,g2\n1,2.5,1.25\n2,4,0.5\n")), GAINS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("slot,stream,gain\n0,1,2.5\n0,2,1.25\n1,1,4\n1,2,0.5\n", "'stream' seem to say which stream"),
        ("time,link,gain\n0,a,2.5\n0,b,1.25\n1,a,4\n1,b,0.5\n", "'link' seem to say which stream"),
        ("|h1|,|h2|\n2.5,1\n4,2\n", "not that of a power gain"),
        ("0,2.5\n1,4\n2,3\n", "row number"),
        ("g1,g2\n1,2\n9.91E+37,2\n", "Line 3: .*missing"),
        ("re,im\n1,2\n1,inf\n", "Line 3: .*infinite"),
        ("re,im\n1,2\n1,1e300\n", "Line 3: .*too large"),
        ("3,2\n1,inf\n", "Line 2: .*infinite"),
    ],
)
def test_numbers_that_are_no_gains(write, text, message):
    with pytest.raises(ValueError, match=message):
        read_gains(write(text))
