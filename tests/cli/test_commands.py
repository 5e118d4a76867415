import csv
import dataclasses
import errno
import inspect
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io

import jaxwf as wf
from jaxwf.cli import jax_settings, outputs, terminal
from jaxwf.cli.options import Options, names_of
from tests.shared import reference, shared_file

# One shape for every solve, so that each solver compiles once. The arrivals are 0, 6, 0 and 20 J, of which
# the battery takes 14. Slots 1 and 2 share a water level of 11/4, and slot 3 has one of 8.
LINK = "--harvest harvest.csv --gains gains.csv --inputs gaussian --capacity 14"
SOLVE = f"solve {LINK} --method mercury"
BITS = np.log2(2.75**3 * 1.375 * 8**2) / 2
# The JSON keys of 52ec2a9, which later releases must keep.
SCORE_KEYS = {
    "method",
    "total_bits",
    "stderr",
    "converged",
    "spent_joules",
    "lost_joules",
    "throughput_bits_per_second",
}
COMMON_KEYS = {
    "upper_bound_bits",
    "harvested_joules",
    "field",
    "inputs",
    "slots",
    "subcarriers",
    "slot_seconds",
}
COMMON_KEYS |= {"seed", "harvest_counts", "notes", "files", "version"}


def test_json(jaxwf):
    run = jaxwf(f"{SOLVE} --json --bandwidth 1kHz")
    report = run.json
    assert report.keys() >= SCORE_KEYS | COMMON_KEYS | {"closed_form_bits"}
    assert report["notes"].keys() >= {"harvest", "channel", "link"}
    assert report["harvest_counts"].keys() >= {
        "samples",
        "negative",
        "missing",
        "gaps",
        "duplicates",
        "resets",
    }
    assert report["total_bits"] == pytest.approx(BITS) == report["upper_bound_bits"]
    assert [report[f"{name}_joules"] for name in ("harvested", "lost", "spent")] == pytest.approx([31, 6, 20])
    assert report["throughput_bits_per_second"] == pytest.approx(2000 * BITS / 4)
    assert (report["stderr"], report["converged"], report["field"], run.err) == (0, True, "real", "")
    assert terminal.as_json({"a": [np.inf, np.nan]}).count("null") == 2


def test_the_default_also_reports_a_bitwise_receiver(jaxwf):
    line = "solve --harvest harvest.csv --gains gains.csv --inputs 4pam --method mercury"
    joint, bitwise = jaxwf(f"{line} --json").json, jaxwf(f"{line} --json --receiver bitwise --out a").json
    assert joint["bitwise_bits"] == joint["closed_form_bitwise_bits"] == pytest.approx(bitwise["total_bits"])
    assert bitwise["total_bits"] < 0.99 * joint["total_bits"] and bitwise["bitwise_bits"] is None
    assert bitwise["receiver"] == wf.io.load("a/result.npz").problem.receiver == "bitwise"
    assert "closed form, bit-wise receiver" in jaxwf(line).out
    assert jaxwf(f"{SOLVE} --json").json["bitwise_bits"] is None  # Gaussian inputs have no bits
    assert "no bit labels for --receiver linear" in jaxwf(f"{SOLVE} --receiver linear").err
    assert "give joint, bitwise or linear" in jaxwf(f"{SOLVE} --receiver ml").err


@pytest.mark.slow
@pytest.mark.parametrize("method", ["optimize", "ordered"])
def test_rotations_are_scored_on_a_bitwise_receiver(jaxwf, method):
    report = jaxwf(f"solve --slots 4 --inputs bpsk,4pam --method {method} --json --out a").json
    problem, solution, _ = wf.io.load("a/result.npz")
    fresh = wf.evaluate(
        problem.replace(receiver="bitwise"), solution.powers, solution.rotations, samples=2**16
    )
    assert report["bitwise_bits"] == pytest.approx(
        float(fresh.sum()), abs=4 * report["bitwise_stderr"] + 1e-3
    )


@pytest.mark.slow
def test_the_real_day_on_a_bitwise_receiver(jaxwf):
    files = (
        "--harvest",
        shared_file("data/midc_20181014.txt"),
        "--channels",
        shared_file("data/intel5300_csi.npy"),
    )
    line = "solve --area 1e-4 --efficiency 0.15 --slot 30min --gain-db 30 --inputs 16qam --json"
    report = jaxwf(f"{line} --receiver bitwise", *files).json
    assert report["closed_form_bits"] == pytest.approx(5664, abs=1) and report["total_bits"] > 6700


def test_table_and_files(jaxwf):
    run = jaxwf(f"{SOLVE} --out a/b --mat --seed 3")
    lines = [" ".join(line.split()) for line in run.out.splitlines()]
    assert {f"closed form {BITS:.3f} bits", "lost to a full battery 6.000 J"} < set(lines)
    assert "last slot's 5 J" in run.out and "Running mercury" in run.err
    schedule = np.genfromtxt("a/b/schedule.csv", delimiter=",", names=True)
    np.testing.assert_allclose(schedule["power_1_watts"], [0, 1.75, 0.75, 7], atol=1e-9)
    np.testing.assert_allclose(schedule["battery_joules"], [0, 2.5, 0, 0], atol=1e-9)
    _, solution, settings = wf.io.load("a/b/result.npz")
    assert (settings["seed"], settings["method"], settings["harvest"]) == (3, "mercury", "harvest.csv")
    np.testing.assert_array_equal(np.load("a/b/precoders.npy"), solution.precoders)
    assert scipy.io.loadmat("a/b/result.mat")["total_bits"].item() == pytest.approx(BITS)
    assert Path("a/b/schedule.png").read_bytes().startswith(b"\x89PNG")
    assert len(list(Path("a/b").iterdir())) == 5


def test_real_day(jaxwf):
    expected = reference("real_day")
    report = jaxwf(
        "solve --column 'Global PSP [W/m^2]' --area 1e-4 --efficiency 0.15 --slot 30min --gain-db 30",
        *("--harvest", shared_file("data/midc_20181014.txt")),
        *("--channels", shared_file("data/intel5300_csi.npy")),
        *("--inputs", "16qam", "--method", "mercury", "--json", "--bandwidth", "30"),
    ).json
    assert report["total_bits"] == pytest.approx(expected["mercury_water_flowing_bits"], abs=5e-4)
    assert report["harvested_joules"] == pytest.approx(expected["harvested_joules"], abs=5e-6)
    assert report["throughput_bits_per_second"] == pytest.approx(report["total_bits"] / 48)
    assert "used the first 48 of 540 channel samples" in report["notes"]["channel"]


@pytest.mark.slow
def test_the_real_day_by_tables(jaxwf):
    """The floor is what a prototype of the tables reached, less two bits for its noise."""
    report = jaxwf(
        "solve --area 1e-4 --efficiency 0.15 --slot 30min --gain-db 30 --inputs 16qam --method table --json",
        *("--harvest", shared_file("data/midc_20181014.txt")),
        *("--channels", shared_file("data/intel5300_csi.npy")),
    ).json
    assert report["converged"] and 7254 < report["total_bits"] < report["upper_bound_bits"]
    assert 0 < report["certified_gap"] < 0.003


@pytest.mark.slow
def test_solve_certifies_two_streams_where_a_table_is_shipped(jaxwf):
    line = SOLVE.replace("gaussian", "4-pam,bpsk")
    report = jaxwf(f"{line} --json").json
    bound, gap = report["certified_bound_bits"], report["certified_gap"]
    assert report["total_bits"] < bound < report["upper_bound_bits"] and report["certified_margin_bits"] > 0
    assert gap == pytest.approx(1 - report["total_bits"] / bound)
    (row,) = [row for row in jaxwf(line).out.splitlines() if row.startswith("certified bound")]
    assert f"{bound:.3f}" in row and 0 <= float(row.split("within ")[1].split("%")[0]) - 100 * gap < 0.01
    for uncovered in SOLVE, SOLVE.replace("gaussian", "32-pam"):
        assert jaxwf(f"{uncovered} --json").json["certified_gap"] is None
    assert "certified" not in jaxwf(SOLVE).out


@pytest.mark.slow
def test_solve_splits_the_gain_and_names_its_backend(jaxwf):
    run = jaxwf("solve --slots 12 --packets 4 --inputs bpsk,4-pam")
    rows = {line.split("  ")[0]: line.split("  ", 1)[-1].split()[0] for line in run.out.splitlines() if line}
    labels = "closed form", "ordered closed form", "optimised precoders", "upper bound"
    bits = [float(rows[label]) for label in labels]
    problem = wf.scenarios.paper(jax.random.key(0), slots=12, packets=4, inputs=["bpsk", "4-pam"])
    assert (np.diff(bits) > 0).all() and rows["backend"] == wf.backend()
    assert bits[-1] == pytest.approx(float(wf.upper_bound(problem, tight=True)), abs=1e-3)
    assert jaxwf(f"{SOLVE} --json").json["backend"] is None


def test_compare(jaxwf):
    report = jaxwf(f"compare {LINK} --window 2 --steps 10 --starts 1 --json --out a").json
    assert report.keys() >= COMMON_KEYS and report["results"][0].keys() >= SCORE_KEYS | {"error"}
    bits = {result["method"]: result["total_bits"] for result in report["results"]}
    assert len(bits) == 8 and list(bits.values()) == sorted(bits.values(), reverse=True)
    for method in ("optimize", "mercury", "ordered", "directional", "pool-mercury", "pool-water"):
        assert bits[method] == pytest.approx(BITS)
    assert 0 < bits["online"] < BITS and 0 < bits["adaptive-online"] <= BITS + 1e-9
    assert Path("a/comparison.png").read_bytes().startswith(b"\x89PNG")


def test_compare_lists_what_cannot_run(jaxwf):
    run = jaxwf(f"compare {LINK} --methods nda,mercury --out a")
    assert run.status == 0 and "cannot run: --method nda" in run.out and f"{BITS:.3f}" in run.out
    with open("a/comparison.csv", newline="") as file:
        mercury, nda = csv.DictReader(file)
    assert float(mercury["total_bits"]) == pytest.approx(BITS) and nda["error"].startswith("'--method nda")
    assert jaxwf(f"compare {LINK} --methods nda").status == 1


def test_the_optimiser_gets_its_options_and_can_fail_to_converge(jaxwf, monkeypatch):
    def unfinished(problem, *, key, progress, **options):
        assert options == {"group_size": 2, "steps": 5}
        progress(1, 2)
        return dataclasses.replace(wf.mercury_water_flowing(problem), converged=False, stderr=0.25)

    monkeypatch.setitem(vars(wf), "optimize_precoders", unfinished)
    run = jaxwf(f"solve {LINK} --group-size 2 --steps 5")
    assert f"{BITS:.3f}  ± 0.250 bits" in run.out
    assert "optimize: 50%" in run.err and "Warning: optimize did not converge" in run.err


def test_text_from_a_file_stays_text(jaxwf):
    Path("$x^$ [b] 光.csv").write_text('"=[red]a\x1b[2J $_$ :smile: (J)"\n6\n0\n20\n5\n')
    run = jaxwf(f"{SOLVE} --out a --harvest '$x^$ [b] 光.csv'")
    assert run.status == 0 and "\x1b" not in run.out + run.err
    assert all(text in run.out for text in ("$x^$ [b] 光.csv", "=[red]a", ":smile:"))
    assert r"[/x]\x1b.csv: No such file" in jaxwf("solve --harvest '[/x]\x1b.csv'").err
    assert outputs.csv_text("=1+1") == "'=1+1"


def test_a_full_disk_keeps_the_earlier_results_and_prints_the_new(jaxwf, monkeypatch):
    def full(path, figure):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("a").mkdir()
    Path("a/schedule.csv").write_text("earlier")
    monkeypatch.setattr(outputs, "write_figure", full)
    run = jaxwf(f"{SOLVE} --out a")
    assert run.status == 1 and "No space left" in run.err and f"{BITS:.3f}" in run.out
    assert [path.read_text() for path in Path("a").iterdir()] == ["earlier"]


EARLIER = dict.fromkeys(["a.csv", "b.npy", "c.png"], "earlier")
NEW = dict.fromkeys([*EARLIER, "d.mat"], "new")
RENAMES = len(EARLIER) + len(NEW)


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def write_over_an_earlier_run(folder, monkeypatch, failure, failing):
    """With the renames whose numbers are in `failing` broken. Checks each state that a kill could leave."""
    for name, text in EARLIER.items():
        (folder / name).write_text(text)
    replace, calls = os.replace, []

    def rename(source, target):
        calls.append(target)
        if len(calls) - 1 in failing:
            raise failure
        replace(source, target)
        now = contents(folder)
        assert len({now[name] for name in NEW if name in now}) <= 1
        assert list(now.values()).count("earlier") == len(EARLIER)

    monkeypatch.setattr(os, "replace", rename)
    outputs.write_all(folder, dict.fromkeys(NEW, lambda path: path.write_text("new")))


def test_files_of_two_runs_are_never_side_by_side(tmp_path, monkeypatch):
    write_over_an_earlier_run(tmp_path, monkeypatch, None, [])
    assert contents(tmp_path) == NEW


@pytest.mark.parametrize("failure", [PermissionError(errno.EACCES, "In use"), KeyboardInterrupt()])
@pytest.mark.parametrize("number", range(RENAMES))
def test_a_failed_rename_puts_the_earlier_run_back(tmp_path, monkeypatch, failure, number):
    with pytest.raises((OSError, KeyboardInterrupt)):
        write_over_an_earlier_run(tmp_path, monkeypatch, failure, [number])
    assert contents(tmp_path) == EARLIER


@pytest.mark.parametrize("number", range(1, RENAMES))
def test_files_that_cannot_be_put_back_are_kept_and_named(tmp_path, monkeypatch, number):
    with pytest.raises(OSError, match=r"In use.*end in \.earlier-"):
        write_over_an_earlier_run(tmp_path, monkeypatch, OSError(errno.EIO, "In use"), range(number, 99))
    assert {name.split(".earlier-")[0]: text for name, text in contents(tmp_path).items()} == EARLIER


@pytest.mark.parametrize("command", ["solve", "compare"])
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"{LINK} --out gains.csv/a", "Cannot write to the folder gains.csv/a"),
        ("--harvest absent.csv", "absent.csv: No such file"),
        ("--harvest bare.csv --unit W", "Give --step"),
        ("--harvest bare.csv --unit V", "Give --resistance"),
        ("--harvest harvest.csv --mean-power 1", "--mean-power applies to a drawn harvest"),
        ("--no-day-first", "--day-first applies to a harvest file"),
        ("--gains gains.csv --channels gains.csv", "not both"),
        ("--gains gains.csv --slots 9", "Give --extend"),
        ("--gains gains.csv --harvest harvest.csv --inputs bpsk,bpsk,bpsk", "--inputs has 3"),
        (f"{LINK} --inputs qpsk --field real", "--field is 'real'"),
        ("--inputs 16qan", "Unknown constellation '16qan' in --inputs"),
        ("--capacity nan", "--capacity is nan"),
        ("--capacity 1 --initial-charge 2", "--initial-charge is more than --capacity"),
        ("--bandwidth 20mhz", "--bandwidth is '20mhz'"),
        ("--slot soon", "--slot 'soon' is not a duration"),
        ("--slots 2000000000", "the limit is 20,000,000"),
        ("--seed -1", "--seed is -1"),
    ],
)
def test_mistakes_are_reported_before_solving(jaxwf, command, flags, message):
    Path("bare.csv").write_text("reading\n6\n0\n20\n5\n")
    run = jaxwf(f"{command} {flags}")
    assert (run.status, run.out) == (1, "") and message in run.err and "Running" not in run.err


def test_mistakes_about_methods(jaxwf):
    assert "Choose from optimize, mercury" in jaxwf("solve --method best").err
    assert "--window applies only to --method online" in jaxwf("solve --window 3").err
    assert "Give --out" in jaxwf("solve --mat").err
    run = jaxwf(f"solve {LINK} --inputs 4096qam --method gradient")
    assert run.status == 1 and "--group-size" in run.err


@pytest.mark.slow
def test_an_alphabet_that_is_too_large_is_grouped_with_one_line_of_warning(jaxwf):
    run = jaxwf("solve --slots 2 --packets 1 --inputs " + ",".join(["4-pam"] * 12))
    (warning,) = (line for line in run.err.splitlines() if "Warning" in line)
    assert run.status == 0 and "in groups of 2. Choose a --group-size" in warning


def test_an_input_is_never_overwritten(jaxwf):
    Path("harvest.csv").rename("schedule.csv")
    assert "would replace an input" in jaxwf(f"{SOLVE} --harvest schedule.csv --out .").err


def test_every_reader_option_is_a_flag():
    for reader in (wf.io.read_harvest, wf.io.read_channels, wf.io.read_gains):
        assert set(inspect.signature(reader).parameters) - {"path"} < set(names_of(Options))


def test_help_loads_nothing_heavy():
    code = (
        "import sys; from jaxwf.cli import main; assert main(['solve', '--help']) == main(['--help']) == 0; "
        "assert not {'jax', 'numpy', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "chosen"))
    assert jax_settings.cache_folder() == str(tmp_path / "chosen")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert jax_settings.cache_folder() == str(tmp_path / "jaxwf")
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert jax_settings.cache_folder() is None
