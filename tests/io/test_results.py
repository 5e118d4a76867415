import dataclasses
import errno
import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io

import jaxwf as wf
from jaxwf._runtime.compat import enable_x64
from jaxwf.io import load, save
from tests.made_up import solution_for

VERSION_1 = Path(__file__).parent / "result_v1.npz"
VERSION_2 = VERSION_1.with_name("result_v2.npz")
VERSION_3 = VERSION_1.with_name("result_v3.npz")


def example(dtype=np.float64):
    """The content of `result_v1.npz`."""
    channels = (np.arange(24).reshape(3, 2, 2, 2) / 7 + 1j / 3).astype(np.result_type(dtype, np.complex64))
    problem = wf.Problem(
        channels,
        energy=np.array([5, 0, 1 / 3], dtype),
        inputs=["16qam", wf.Constellation([0, 1, 3j], [0.5, 0.3, 0.2])],
        slot_duration=0.1,
        capacity=4.0,
        peak_power=np.array([9.0, np.inf, 20.0]),
    )
    stats = {"history": np.array([1, 1.5], dtype), "calls": np.int64(3), "last": {"gap": dtype(0.1)}}
    rotation = np.array([[0.6, 0.8j], [0.8j, 0.6]], channels.dtype)
    powers = np.arange(12).reshape(3, 2, 2) / 3
    solution = solution_for(problem, powers, [0.5, 5000, np.inf], rotation, stats=jax.device_put(stats))
    return problem, solution, {"method": "optimize", "seed": 7}


def with_a_real_radio():
    """The content of `result_v2.npz`."""
    stream = wf.Constellation([0, 1, 3j, -2], labels=[[1, 1], [0, 1], [0, 0], [1, 0]])
    problem, solution, settings = example()
    problem = problem.replace(
        inputs=["16qam", stream], receiver="linear", hardware=wf.Hardware(2, 0.3, 0.1, 0.01, 0.9)
    )
    return problem, dataclasses.replace(solution, duty=np.array([0.25, 0, 1])), settings


def with_choices(per="subcarrier"):
    """The content of `result_v3.npz`."""
    problem, solution, settings = with_a_real_radio()
    other = wf.Constellation([-1, 2], [0.6, 0.4], labels=[[1], [0]])
    choices = [problem.inputs, ("64qam", None), (None, other)]
    index = np.array([[2, 0], [1, 1], [0, 2]], np.int32)
    solution = dataclasses.replace(solution, modulation=index if per == "subcarrier" else index[:, 0])
    return problem.replace(inputs=wf.AdaptiveModulation(choices, per)), solution, settings


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(np.asarray(one), np.asarray(other), strict=True)


def altered(path, original=VERSION_1, **changes):
    with np.load(original) as file:
        entries = dict(file) | changes
    np.savez(path, **{name: value for name, value in entries.items() if value is not None})
    return path


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_loads_back_whole(tmp_path, dtype):
    saved = example(dtype)
    save(tmp_path / "a.npz", *saved)
    loaded = load(tmp_path / "a.npz")
    assert_same(tuple(loaded), saved)
    assert loaded.problem.inputs == saved[0].inputs
    assert isinstance(loaded.solution.powers, jax.Array) and loaded.solution.powers.dtype == dtype


def test_gains_gaussian_inputs_and_a_chosen_field(tmp_path):
    problem = wf.Problem(gains=[[1.0, 2.0]], energy=[3.0], inputs=["gaussian", "bpsk"], field="complex")
    saved = problem, solution_for(problem, [[1, 2]], stats={"note": "fine"}), {}
    save(tmp_path / "a.npz", *saved[:2])
    assert_same(tuple(load(tmp_path / "a.npz")), saved)


def test_version_1_still_loads():
    problem, solution, settings = load(VERSION_1)
    assert settings == {"method": "optimize", "seed": 7}
    assert [stream.name for stream in problem.inputs] == ["16-qam", "custom"]
    np.testing.assert_allclose(problem.inputs[1].points, np.array([0, 1, 3j]) / 2.1**0.5)
    assert jax.tree.structure(solution) == jax.tree.structure(example()[1])
    for found, expected in zip(
        jax.tree.leaves((problem, solution)), jax.tree.leaves(example()[:2]), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_version_2_keeps_the_receiver_the_labels_the_hardware_and_the_duty(tmp_path):
    save(tmp_path / "a.npz", *with_a_real_radio())
    assert_same(tuple(load(tmp_path / "a.npz")), with_a_real_radio())
    problem, solution, _ = load(VERSION_2)
    assert (problem.receiver, problem.inputs[1].labels.tolist()) == (
        "linear",
        [[1, 1], [0, 1], [0, 0], [1, 0]],
    )
    assert problem.hardware == wf.Hardware(2, 0.3, 0.1, 0.01, 0.9) and solution.duty.tolist() == [0.25, 0, 1]
    np.testing.assert_allclose(solution.precoders, with_a_real_radio()[1].precoders, rtol=1e-14)


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2])
def test_earlier_versions_load_with_the_first_choice_throughout(path):
    np.testing.assert_array_equal(
        np.asarray(load(path).solution.modulation), np.zeros(3, np.int32), strict=True
    )


@pytest.mark.parametrize("per", ["slot", "subcarrier"])
def test_choices_of_modulation_load_back_whole(tmp_path, per):
    save(tmp_path / "a.npz", *with_choices(per))
    assert_same(tuple(load(tmp_path / "a.npz")), with_choices(per))


def test_version_3_keeps_the_choices_and_their_index():
    problem, solution, _ = load(VERSION_3)
    names = [[stream and stream.name for stream in choice] for choice in problem.inputs.choices]
    assert names == [["16-qam", "custom"], ["64-qam", None], [None, "custom"]]
    custom = problem.inputs.choices[2][1]
    np.testing.assert_allclose(custom.points, np.array([-1, 2]) / 2.2**0.5)
    assert (custom.probabilities.tolist(), custom.labels.tolist()) == ([0.6, 0.4], [[1], [0]])
    assert problem.inputs.per == "subcarrier" and solution.modulation.tolist() == [[2, 0], [1, 1], [0, 2]]


def test_matlab_gets_a_row_of_names_for_each_choice(tmp_path):
    save(tmp_path / "a.mat", *with_choices())
    found = scipy.io.loadmat(tmp_path / "a.mat", squeeze_me=True)
    assert found["choices"].tolist() == [["16-qam", "custom"], ["64-qam", "off"], ["off", "custom"]]
    assert found["per"] == "subcarrier" and found["modulation"].tolist() == [[2, 0], [1, 1], [0, 2]]
    assert found["probabilities_2_1"].tolist() == [0.6, 0.4]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"modulation": None}, "has no 'modulation'"),
        ({"choices": None}, "has no 'choices'"),
        ({"per": None}, "has no 'per'"),
        ({"points_2_1": None}, "has no 'points_2_1'"),
        ({"per": "frame"}, "`per` is 'frame'"),
        ({"per": "slot"}, r"modulation.*shape \(3,\)"),
        ({"modulation": np.full((3, 2), 3)}, "integers from 0 to 2"),
        ({"modulation": np.full((3, 2), -1)}, "integers from 0 to 2"),
        ({"modulation": np.full((3, 2), 0.5)}, "integers from 0 to 2"),
        ({"choices": ["qpsk", "qpsk"]}, "a row of names"),
        ({"choices": np.ones((3, 2))}, "a row of names"),
        ({"choices": [["off", "off"]] * 3}, "silent"),
        ({"choices": [["qpsk", "qpks"]] * 3}, "Unknown constellation 'qpks'"),
        ({"choices": [["qpsk"]] * 3}, "do not belong together"),
    ],
)
def test_refuses_damaged_choices(tmp_path, changes, message):
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        load(altered(tmp_path / "a.npz", VERSION_3, **changes))


def test_an_index_of_choices_may_be_missing_only_for_fixed_inputs(tmp_path):
    path, (adaptive, chosen, _), fixed = tmp_path / "a.npz", with_choices("slot"), example()[0]
    bare = dataclasses.replace(chosen, modulation=None)
    for problem, solution in (adaptive, bare), (fixed, chosen):
        with pytest.raises(ValueError, match="solution.modulation.*do not belong together"):
            save(path, problem, solution)
    save(path, fixed, bare)
    assert load(path).solution.modulation.tolist() == [0, 0, 0]


def test_float64_survives_without_x64(tmp_path):
    with enable_x64(False):
        save(tmp_path / "again.npz", *load(VERSION_1))
        assert load(VERSION_1).problem.energy[2] == 1 / 3
    assert_same(load(tmp_path / "again.npz"), load(VERSION_1))


def test_settings_become_json(tmp_path):
    settings = {
        "file": Path("a.csv"),
        "area": np.float32(0.5),
        "key": jax.random.key(3),
        "axes": ("rx", "tx"),
    }
    save(tmp_path / "a.npz", *example()[:2], settings)
    assert load(tmp_path / "a.npz").settings == {
        "file": "a.csv",
        "area": 0.5,
        "key": [0, 3],
        "axes": ["rx", "tx"],
    }


def test_matlab_export(tmp_path):
    problem, solution, settings = example()
    save(tmp_path / "a.mat", problem, solution, settings)
    found = scipy.io.loadmat(tmp_path / "a.mat", simplify_cells=True)
    np.testing.assert_array_equal(found["precoders"], solution.precoders)
    np.testing.assert_array_equal(found["channels"], problem.channels)
    assert list(found["inputs"]) == ["16-qam", "custom"]
    assert found["stats"]["last"]["gap"] == 0.1 and json.loads(found["settings"]) == settings
    with pytest.raises(ValueError, match="not a saved result"):
        load(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 4}, "format version 4.*Upgrade"),
        ({"format_version": None}, "not a saved result"),
        ({"powers": None}, "damaged.*powers"),
        ({"slot_duration": None}, "damaged.*slot_duration"),
        ({"bits": np.ones(2)}, "damaged.*bits"),
        ({"energy": -np.ones(3)}, "damaged.*energy"),
        ({"settings": "{"}, "damaged"),
        ({"powers": np.array([{}], object)}, "allow_pickle=False"),
    ],
)
def test_refuses_wrong_content(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        load(altered(tmp_path / "a.npz", **changes))


def test_refuses_a_cut_or_changed_file(tmp_path):
    content = VERSION_1.read_bytes()
    third = np.float64(1 / 3).tobytes()
    for damaged in (content[:-100], content.replace(third, np.float64(0.25).tobytes(), 1)):
        (tmp_path / "a.npz").write_bytes(damaged)
        with pytest.raises(ValueError, match="a.npz.*damaged"):
            load(tmp_path / "a.npz")


def test_refuses_what_would_not_load_back(tmp_path):
    problem, solution, _ = example()
    path, other = tmp_path / "a.npz", wf.Problem(gains=[[1.0]], energy=[1.0], inputs="bpsk")
    for arguments, message in [
        ((tmp_path / "a.csv", problem, solution), "end it in .npz"),
        ((path, other, solution), "do not belong together"),
        ((path, problem, solution, {"a": object()}), "`settings` holds"),
        ((path, problem, dataclasses.replace(solution, stats={"a": object()})), "stats/a"),
    ]:
        with pytest.raises(ValueError, match=message):
            save(*arguments)
    with pytest.raises(FileNotFoundError, match="nowhere.a.npz"):
        save(tmp_path / "nowhere" / "a.npz", problem, solution)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_keeps_the_earlier_result(tmp_path, monkeypatch, failure):
    def half_written(file, **entries):
        file.write(b"PK")
        raise failure

    path = tmp_path / "a.npz"
    path.write_bytes(VERSION_1.read_bytes())
    monkeypatch.setattr(np, "savez", half_written)
    with pytest.raises(type(failure)):
        save(path, *example())
    assert path.read_bytes() == VERSION_1.read_bytes() and list(tmp_path.iterdir()) == [path]


def test_the_readers_do_not_load_jax():
    code = "import sys; from jaxwf.io import read_harvest; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
