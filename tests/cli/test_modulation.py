"""Choices of modulation on the command line, and the row without precoding."""

import csv
import dataclasses
import itertools
from pathlib import Path

import numpy as np
import pytest

import jaxwf as wf
from jaxwf.cli import modulation
from jaxwf.cli.options import Options
from jaxwf.cli.problem_setup import prepare, setup_for
from jaxwf.model.modulation import choices_of
from tests.made_up import solution_for
from tests.shared import shared_file

pytestmark = pytest.mark.usefixtures("jaxwf")

# The second mode is too weak to use but in the last slot, and the first slot has no energy.
LINK = "--harvest harvest.csv --gains uneven.csv --field real"
CHOICES = "4pam,off/bpsk,bpsk"


@pytest.fixture(autouse=True)
def uneven(jaxwf):
    Path("uneven.csv").write_text("gain a,gain b\n1,1\n4,0.001\n4,0.001\n0.3,0.3\n")


def written(inputs):
    return "/".join(",".join(modulation.stream_names(choice)) for choice in choices_of(inputs))


def parsed(text, streams=2, **options):
    return modulation.parse_inputs(text, streams, Options(**options))


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("qpsk,qpsk/16qam,16qam/256qam,off", {}, "qpsk,qpsk/16-qam,16-qam/256-qam,off"),
        (" QPSK, Off / 16-QAM, qpsk", {}, "qpsk,off/16-qam,qpsk"),
        ("qpsk/16qam", {}, "qpsk,qpsk/16-qam,16-qam"),
        ("64qam,off", {}, "64-qam,off"),
        ("ladder:5", {}, "qpsk,off/qpsk,qpsk/16-qam,off"),
        ("Ladder:2", {"field": "real"}, "bpsk,off/bpsk,bpsk/4-pam,off"),
    ],
)
def test_the_forms_of_choices(text, options, expected):
    inputs = parsed(text, **options)
    assert written(inputs) == expected and inputs.per == "slot"
    assert parsed(expected, **options, per_subcarrier=True) == wf.AdaptiveModulation(
        inputs.choices, "subcarrier"
    )


@pytest.mark.parametrize(("streams", "most"), [(1, 99), (2, 8), (5, 99), (6, 10)])
def test_a_ladder_has_every_falling_choice_within_its_bits_once(streams, most):
    every = {tuple(sorted(bits, reverse=True)) for bits in itertools.product([0, 2, 4, 6, 8], repeat=streams)}
    choices = parsed(f"ladder:{most}", streams).choices
    found = [tuple(round(stream.entropy) if stream else 0 for stream in choice) for choice in choices]
    assert sorted(found) == sorted(bits for bits in every if 0 < sum(bits) <= most)


def test_a_ladder_for_many_streams_is_short_or_refused():
    assert len(parsed("ladder:4", 1000).choices) == 3
    for streams in 6, 1000:
        with pytest.raises(ValueError, match=f"{streams} streams has more than 128 choices.*ladder:8"):
            parsed("ladder", streams)


def test_the_channel_decides_the_streams_of_a_ladder():
    np.save("h.npy", np.ones((3, 5), complex))
    for files, streams in ({}, 4), ({"gains": Path("gains.csv")}, 2), ({"channels": Path("h.npy")}, 3):
        problem = prepare(Options(inputs="ladder:4", **files)).problem
        assert (problem.gains.shape[-1], problem.field) == (streams, "complex")


@pytest.mark.parametrize(
    ("fixed", "field", "expected"),
    [
        ("qpsk", None, "qpsk,off/qpsk,qpsk/16-qam,off"),
        ("bpsk,4pam", None, "bpsk,off/bpsk,bpsk/4-pam,off/4-pam,bpsk/8-pam,off"),
        ("8psk,qpsk", None, "qpsk,off/qpsk,qpsk/16-qam,off/8-psk,qpsk"),
        ("bpsk", "complex", "qpsk,off/bpsk,bpsk"),
    ],
)
def test_the_ladder_for_fixed_inputs_has_no_more_bits_and_includes_them(fixed, field, expected):
    options = Options(gains=Path("gains.csv"), inputs=fixed, field=field)
    given = prepare(options)
    problem = setup_for("adaptive-modulation", given, options).problem
    assert written(problem.inputs) == expected and problem.field == given.problem.field


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--inputs qpsk,qpsk/256qam", "differ in length"),
        ("--inputs qpsk,qpsk/off,off", "every stream is off"),
        ("--inputs off", "every stream is off"),
        ("--inputs qpsk/", "Unknown constellation ''"),
        ("--inputs qpsk,none", "written as qpsk,qpsk/16qam,16qam/256qam,off"),
        ("--inputs ladder8", "as in ladder:8"),
        ("--inputs ladder:1", "has no choices"),
        ("--inputs qpsk/16qam --field real", "--field is 'real'"),
        ("--inputs qpsk/32qam --receiver bitwise", "32-qam, which has no bit labels"),
        ("--inputs ladder --slots 100000", "choices of modulation (400,000 x 69)"),
        ("--inputs bpsk,off,off --gains gains.csv", "--inputs has 3"),
        ("--per-subcarrier", "--per-subcarrier applies to choices"),
        ("--method adaptive-modulation --inputs gaussian", "no number of bits"),
        ("--method no-precoding", "Give --channels"),
        (
            "--method no-precoding --channels h.npy",
            "3 transmit antennas. Give --inputs such as qpsk,qpsk,qpsk",
        ),
        ("--method no-precoding --channels h.npy --inputs qpsk,qpsk,off", "one fixed constellation"),
        ("--method no-precoding --channels h.npy --inputs 256qam,256qam,256qam", "too large to score"),
    ],
)
def test_mistakes_are_reported_before_solving(jaxwf, flags, message):
    np.save("h.npy", np.ones((4, 2, 3), complex))
    run = jaxwf(f"solve {flags}")
    assert (run.status, run.out) == (1, "") and message in run.err and "Running" not in run.err


def test_a_choice_counts_only_where_it_gets_power():
    inputs = parsed(CHOICES, per_subcarrier=True)
    problem = wf.Problem(gains=np.ones((3, 3, 2)), energy=np.ones(3), inputs=inputs)
    powers = np.array([[0, 0, 0], [1, 1, 1], [1, 0, 1]])[..., None] * [1, 0]
    solution = solution_for(problem, powers, modulation=np.array([[1, 1, 0], [1, 0, 1], [0, 1, 0]]))
    expected = ["none", "1 x 4-pam+off / 2 x bpsk+bpsk", "2 x 4-pam+off"]
    assert modulation.slot_descriptions(inputs, solution) == expected
    by_slot = dataclasses.replace(solution, modulation=np.array([1, 0, 1]))
    assert modulation.choice_counts(parsed(CHOICES), by_slot).tolist() == [[0, 0], [1, 0], [0, 1]]


def test_solve_names_its_choices_everywhere(jaxwf):
    line = f"solve {LINK} --inputs {CHOICES} --method mercury"
    report = jaxwf(f"{line} --json --out a").json
    assert (report["inputs"], report["choice_per"], report["choice_counts"]) == (None, "slot", [2, 1])
    assert report["choices"] == [["4-pam", "off"], ["bpsk", "bpsk"]]
    rows, (problem, solution, _) = rows_of("a/schedule.csv"), wf.io.load("a/result.npz")
    assert list(rows[0])[-3:] == ["power_1_watts", "modulation", "choice"]
    assert [row["choice"] for row in rows] == ["none", "4-pam+off", "4-pam+off", "bpsk+bpsk"]
    assert np.genfromtxt("a/schedule.csv", delimiter=",", names=True)["modulation"][1:].tolist() == [0, 0, 1]

    snr = np.asarray(problem.gains * solution.powers)
    channels = [(snr[1, 0], "4pam"), (snr[2, 0], "4pam"), (snr[3, 0], "bpsk"), (snr[3, 1], "bpsk")]
    for key, receiver in ("total_bits", "joint"), ("bitwise_bits", "bitwise"):
        alone = [
            wf.Problem(gains=[[x]], energy=[1.0], inputs=name, receiver=receiver) for x, name in channels
        ]
        assert report[key] == pytest.approx(sum(float(wf.evaluate(each, [[1.0]])[0]) for each in alone))
    text = " ".join(jaxwf(line).out.split())
    assert "sends 4-pam,off in 2 of 4 slots bpsk,bpsk in 1 of 4 slots nothing in 1 of 4 slots" in text


def test_choosing_gets_its_own_bound_where_it_passes_that_of_the_fixed_inputs(jaxwf):
    """On equal gains no precoder beats the closed form, but in the complex field QPSK beats 4-PAM."""
    Path("even.csv").write_text("gain a,gain b\n" + "1,1\n" * 4)
    link = "--harvest harvest.csv --gains even.csv --inputs 4pam --field complex"
    line = f"compare {link} --methods mercury,adaptive-modulation,no-precoding"
    report = jaxwf(f"{line} --json --out a").json
    adaptive, fixed, refused = report["results"]
    assert fixed["total_bits"] <= fixed["upper_bound_bits"] == report["upper_bound_bits"]
    assert report["upper_bound_bits"] < adaptive["total_bits"] <= adaptive["upper_bound_bits"] + 1e-9
    assert (adaptive["choice_counts"], fixed["choice_counts"]) == ([0, 3, 0, 0], None)
    assert report["inputs"] == ["4-pam", "4-pam"] and report["choices"][1] == ["qpsk", "qpsk"]
    assert "the ladder up to 4 bits per symbol vector, and the fixed inputs" in report["notes"]["link"][-1]
    assert "Give --channels" in refused["error"]
    assert [row["choice_counts"] for row in rows_of("a/comparison.csv")] == ["0 3 0 0", "", ""]
    text = " ".join(jaxwf(line).out.split())
    assert f"upper bound, adaptive modulation {adaptive['upper_bound_bits']:.3f}" in text
    assert f"upper bound, fixed inputs {fixed['upper_bound_bits']:.3f}" in text

    line = f"solve {link} --method adaptive-modulation"
    solved = jaxwf(f"{line} --json --out b").json
    assert solved["closed_form_bits"] == fixed["total_bits"]
    assert all(solved[key] == adaptive[key] for key in ("total_bits", "upper_bound_bits", "choice_counts"))
    assert written(wf.io.load("b/result.npz").problem.inputs) == "qpsk,off/qpsk,qpsk/16-qam,off/4-pam,4-pam"


@pytest.mark.parametrize("method", ["nda", "fsa", "cvxpy", "optimize-powers"])
def test_a_method_for_fixed_inputs_refuses_choices_in_the_words_of_the_command_line(jaxwf, method):
    run = jaxwf(f"solve {LINK} --inputs {CHOICES} --method {method}")
    assert run.status == 1 and "a single choice as --inputs" in run.err
    assert not [word for word in ("problem", "Adaptive", "_") if word in run.err.split("Error:")[1]]


@pytest.mark.slow
def test_no_precoding_is_a_default_row_where_it_applies(jaxwf):
    channel = np.array([[1, 0.5], [0.2, 0.7]])
    np.save("h.npy", channel)
    line = "--harvest harvest.csv --channels h.npy --inputs gaussian --json"
    results = {result["method"]: result for result in jaxwf(f"compare {line} --steps 5").json["results"]}
    assert len(results) == 9 and not any(result["error"] for result in results.values())
    # Slots 1 and 2 share 6 J and slot 3 has 20 J, over two antennas.
    bits = sum(np.log2(np.linalg.det(np.eye(2) + p / 2 * channel @ channel.T)) / 2 for p in (3, 3, 20))
    assert results["no-precoding"]["total_bits"] == pytest.approx(bits)
    assert jaxwf(f"solve {line} --method no-precoding --out a").json["total_bits"] == pytest.approx(bits)
    np.testing.assert_allclose(np.load("a/precoders.npy")[3], 10**0.5 * np.eye(2), atol=1e-9)


@pytest.mark.slow
def test_every_default_row_runs_on_choices_for_each_subcarrier(jaxwf):
    np.save("g.npy", np.random.default_rng(0).exponential(size=(4, 3, 2)))
    line = f"--harvest harvest.csv --gains g.npy --inputs {CHOICES} --per-subcarrier --json"
    report = jaxwf(f"compare {line}").json
    assert len(report["results"]) == 9 and report["choice_per"] == "subcarrier"
    for result in report["results"]:
        assert result["error"] is None and 0 < result["total_bits"] <= report["upper_bound_bits"]
    solved = jaxwf(f"solve {line} --out a").json
    assert solved["total_bits"] >= solved["closed_form_bits"] and solved["bitwise_bits"] > 0
    assert list(rows_of("a/schedule.csv")[0])[-2:] == ["power_1_watts", "choice"]


@pytest.mark.slow
def test_the_simple_designs_on_the_real_day(jaxwf):
    """The values come from separate prototypes: a dual value by quadrature, and a Monte Carlo estimate."""
    run = jaxwf(
        "compare --area 1e-4 --efficiency 0.15 --slot 30min --gain-db 30 --inputs 16qam",
        *("--harvest", shared_file("data/midc_20181014.txt")),
        *("--channels", shared_file("data/intel5300_csi.npy")),
        *("--methods", "adaptive-modulation,no-precoding"),
    )
    bound, plain, adaptive = (line.split() for line in run.out.splitlines()[1:4])
    assert bound[:2] == ["upper", "bound"]  # a single row, as both kinds of inputs have the same bound here
    assert (plain[0], float(plain[1])) == ("no-precoding", pytest.approx(7089, rel=3e-3))
    assert (adaptive[0], float(adaptive[1])) == ("adaptive-modulation", pytest.approx(6984, rel=1e-3))
