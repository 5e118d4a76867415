"""The measured files, against the totals that are published with them."""

import numpy as np
import pytest

from jaxwf.io import read_channels, read_harvest
from tests.shared import reference, shared_file

KWH = 3.6e6


def test_real_day():
    day = reference("real_day")
    harvest = read_harvest(
        shared_file(day["harvest"]), column=day["column"], area=day["area"], efficiency=0.15, slot="30min"
    )
    assert (harvest.energy.shape, harvest.slot_duration) == ((48,), day["slot_seconds"])
    assert harvest.energy.sum() == pytest.approx(day["harvested_joules"], abs=5e-6)


@pytest.mark.parametrize(
    ("name", "options", "slots", "joules", "digit"),
    [
        ("midc_20181014.txt", {"area": 1}, 1440, 3.09030 * KWH, 1e-5 * KWH),
        ("midc_20181014.txt", {"area": 1, "column": "global psp"}, 1440, 3.09030 * KWH, 1e-5 * KWH),
        ("midc_20181014.txt", {"area": 1, "column": "Global PSP (Accumulated)"}, 1440, 3.0903 * KWH, 1e-3),
        ("tmy3_723170TYA.CSV", {"area": 1, "column": "GHI (W/m^2)"}, 8760, 1566.203 * KWH, 1e-3),
        ("pvgis_tmy.csv", {"area": 1}, 8760, 1435.861 * KWH, 1e-3),
        ("pvgis_tmy.csv", {"area": 1, "column": "G(h)", "slot": "1d"}, 365, 1435.861 * KWH, 1e-3),
        ("sunnybeam_23-11-01.csv", {}, 144, 3.537 * KWH, 1e-3),
        ("mementos_rf.txt", {"unit": "V", "resistance": 30e3, "time_unit": "ms"}, 25274, 3.8751e-3, 1e-7),
    ],
)
def test_totals(name, options, slots, joules, digit):
    harvest = read_harvest(shared_file(f"data/{name}"), **options)
    assert len(harvest.energy) == slots
    assert harvest.energy.sum() == pytest.approx(joules, abs=digit / 2)


def test_wifi_channels():
    channels = read_channels(shared_file("data/intel5300_csi.npy"))
    assert channels.shape == (540, 30, 3, 2)
    gains = np.linalg.svd(channels, compute_uv=False) ** 2
    assert 10 * np.log10(np.median(gains, axis=(0, 1))) == pytest.approx([32.4, 15.1], abs=0.05)


def test_millimetre_wave_channel():
    path = shared_file("data/brno_60ghz.mat")
    with pytest.raises(ValueError, match="`axes`"):
        read_channels(path)
    channels = read_channels(path, axes="rx,tx,frequency")
    assert channels.shape == (1, 1001, 4, 4)
    assert 10 * np.log10(np.mean(np.abs(channels) ** 2)) == pytest.approx(-64, abs=0.5)
