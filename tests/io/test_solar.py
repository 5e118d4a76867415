"""Solar formats. Those read as plain tables are checked against pvlib's readers."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
from numpy.testing import assert_allclose

from jaxwf.io import read_harvest

# Three hours on each side of a seam between months from different years, the first a leap year.
SEAM = [
    *pd.date_range("2012-02-28 21:00", periods=3, freq="h"),
    *pd.date_range("2007-03-01", periods=3, freq="h"),
]
GHI = np.array([0, 10, 250, 800, 40, 5])


def test_tmy3():
    path = Path(pvlib.__file__).parent / "data" / "703165TY.csv"
    frame, _ = pvlib.iotools.read_tmy3(path)
    assert_allclose(read_harvest(path, area=1).energy, frame["ghi"] * 3600)
    assert_allclose(read_harvest(path, area=1, column="dni").energy, frame["dni"] * 3600)


def test_nsrdb(write):
    path = write(
        "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone\n"
        "NSRDB,1,40.5,-105.1,-7,1500,-7\nYear,Month,Day,Hour,Minute,Clearsky GHI,GHI,Temperature\n"
        + "".join(
            f"{t.year},{t.month},{t.day},{t.hour},30,900,{g},3.5\n" for t, g in zip(SEAM, GHI, strict=True)
        )
    )
    assert_allclose(read_harvest(path, area=1).energy, pvlib.iotools.read_nsrdb_psm4(path)[0]["ghi"] * 3600)


def test_raw_midc(write):
    path = write(
        "Station,Year,DOY,MST,Direct Normal [W/m^2],Global Horizontal [W/m^2]\n"
        "0,2020,100,958,1,500\n0,2020,100,959,1,-7999\n0,2020,100,1000,1,510\n"
    )
    frame = pvlib.iotools.read_midc(path, raw_data=True)
    assert_allclose(read_harvest(path, area=1).energy, frame["Global Horizontal [W/m^2]"].clip(0) * 60)


def test_pvgis_series_has_no_horizontal_irradiance(write):
    path = write(
        "Latitude (decimal degrees):\t45.000\nLongitude (decimal degrees):\t8.000\nElevation (m):\t250\n"
        "Radiation database:\tPVGIS-SARAH\n\n\nSlope: 30 deg. \ntime,P,G(i),T2m,Int\n"
        "20160101:0910,20.5,26.0,2.1,0.0\n20160101:1010,11.0,14.5,3.0,0.0\n\nP: PV system power (W)\n"
    )
    with pytest.raises(ValueError, match="`column`"):
        read_harvest(path, area=1)
    frame, _ = pvlib.iotools.read_pvgis_hourly(path, map_variables=False)
    assert_allclose(read_harvest(path, column="G(i)", area=1).energy, frame["G(i)"] * 3600)
    assert_allclose(read_harvest(path, column="P").energy, frame["P"] * 3600)


def test_pvgis_json(write):
    rows = [
        {"time(UTC)": f"{t:%Y%m%d:%H%M}", "T2m": 1, "G(h)": int(g)} for t, g in zip(SEAM, GHI, strict=True)
    ]
    document = {"inputs": {}, "outputs": {"months_selected": [], "tmy_hourly": rows}, "meta": {"inputs": {}}}
    assert_allclose(read_harvest(write(json.dumps(document), ".json"), area=1).energy, GHI * 3600)
    with pytest.raises(ValueError, match="cannot be read as PVGIS JSON"):
        read_harvest(write('{"power": [1, 2]}', ".json"))


def test_epw(write):
    text = "LOCATION,Zürich,-,CHE,TMY,1,47.4,8.5,1.0,400\nDESIGN CONDITIONS,0\n" + "COMMENTS,\n" * 6
    for t, ghi in zip(SEAM, [*GHI[:-1], 9999], strict=True):
        text += f"{t.year},{t.month},{t.day},{t.hour + 1},0,?,{'1,' * 7}{ghi}{',7' * 21}\n"
    harvest = read_harvest(write(text, ".epw", "cp1252"), area=1)
    assert_allclose(harvest.energy, [*GHI[:-1] * 3600, 0])
    assert harvest.counts["missing"] == 1
    assert any("only 6 of the 8,760 hours" in note for note in harvest.notes)
    with pytest.raises(ValueError, match="cut short"):
        read_harvest(write(text[:-45], ".epw"), area=1)


def test_surfrad(write):
    text = " Table Mountain\n   40.12 -105.24 1689 m version 1\n"
    for minute, (ghi, flag) in enumerate([(-1.5, 0), (300.0, 0), (-9999.9, 1), (900.0, 1), (310.0, 0)]):
        text += f" 2020 100 4 9 18 {minute} 18.0 40.0 {ghi} {flag}{' 5.0 0' * 19}\n"
    harvest = read_harvest(write(text, ".dat"), area=1)
    assert_allclose(harvest.energy, [0, 18000, 0, 0, 18600])
    assert (harvest.counts["negative"], harvest.counts["missing"]) == (1, 2)


def epw(records, per_hour):
    text = "LOCATION,X,-,X,made up,1,47.4,8.5,1.0,400\nDESIGN CONDITIONS,0\n" + "COMMENTS,\n" * 5
    text += f"DATA PERIODS,1,{per_hour},Data,Sunday,6/1,6/1\n"
    return text + "".join(f"2020,6,1,{h},{m},?,{'1,' * 7}{ghi}{',7' * 21}\n" for h, m, ghi in records)


@pytest.mark.parametrize("minutes", [(15, 30, 45, 60), (0, 15, 30, 45), (60,) * 4])
def test_epw_with_several_records_an_hour(write, minutes):
    ghi = np.array([100, 100, 9999, 300, 400, 400, 200, 100])
    path = write(epw(zip([10] * 4 + [11] * 4, minutes * 2, ghi, strict=True), 4), ".epw")
    ghi[2] = 0
    assert_allclose(read_harvest(path, area=1).energy, ghi * 900)
    assert_allclose(read_harvest(path, area=1, unit="Wh/m^2").energy, ghi * 3600)


def test_the_parts_of_a_plane_in_json(write):
    rows = [{"time": f"20160101:{h}10", "Gb(i)": h, "Gd(i)": 2, "Gr(i)": 0.5, "Int": 0} for h in (10, 11)]
    path = write(json.dumps({"inputs": {}, "outputs": {"hourly": rows}, "meta": {"inputs": {}}}), ".json")
    assert_allclose(read_harvest(path, area=1).energy / 3600, [12.5, 13.5])
    assert_allclose(read_harvest(path, area=1, column="Gd(i)").energy / 3600, [2, 2])


@pytest.mark.parametrize(
    "text", ['{"power": [1, 2]}', "[1, 2, 3]", '[\n {"t": 0}\n]', '{"inputs": [\n1,\n2\n]}']
)
def test_other_json_is_not_called_damaged(write, text):
    with pytest.raises(ValueError, match="JSON.*as CSV") as error:
        read_harvest(write(text, ".json"))
    assert "damaged" not in str(error.value)


def test_cams(write):
    path = write(
        "# noValue: nan\n# 3. GHI. Global irradiation at ground level (Wh/m2)\n#\n"
        "# Observation period;TOA;Clear sky GHI;GHI;Reliability\n"
        "2022-06-01T10:00:00.0/2022-06-01T10:01:00.0;20.0;15.0;12.5;1.0\n"
        "2022-06-01T10:01:00.0/2022-06-01T10:02:00.0;20.0;15.0;nan;0.0\n"
    )
    assert_allclose(read_harvest(path, area=1).energy, [45000, 0])


def test_nasa_power_states_its_unit_in_a_legend(write):
    path = write(
        "-BEGIN HEADER-\nParameter(s):\nALLSKY_SFC_SW_DWN     Shortwave irradiance (kW-hr/m^2/day)\n"
        "T2M_MIN     Least temperature (C)\n-END HEADER-\nYEAR,DOY,T2M_MIN,ALLSKY_SFC_SW_DWN\n"
        "2022,59,1.5,2.5\n2022,60,2.5,-999\n2022,61,3.5,4.0\n"
    )
    assert_allclose(read_harvest(path, area=1).energy, [9e6, 0, 14.4e6])
