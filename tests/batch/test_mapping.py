import json
import os
import signal
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxwf as wf
from jaxwf import batch
from tests.batch import worker as batch_worker

VALUES = np.random.default_rng(0).normal(size=(11, 3))


def summary(row):
    return {"norm": jnp.linalg.norm(row), "positive": row > 0, "short": row.astype(jnp.bfloat16)}


def assert_summarises(result):
    np.testing.assert_allclose(result["norm"], np.linalg.norm(VALUES, axis=1), rtol=1e-14)
    np.testing.assert_array_equal(result["positive"], VALUES > 0)
    np.testing.assert_allclose(result["short"].astype(float), VALUES, rtol=2**-8)


def interrupt_after(count):
    def progress(finished, total):
        if finished >= count:
            raise KeyboardInterrupt

    return progress


def steps_of(*arguments, **options):
    steps = []
    return batch.map(*arguments, progress=lambda finished, _: steps.append(finished), **options), steps


@pytest.mark.parametrize("vectorize", [False, True])
@pytest.mark.parametrize("size", [1, 4, 50])
def test_results_do_not_depend_on_the_chunks(size, vectorize):
    result, steps = steps_of(summary, VALUES, chunk_size=size, vectorize=vectorize)
    assert_summarises(result)
    assert steps == [*range(size, 11, size), 11]


def test_the_estimator_over_stacked_channels():
    channels = VALUES[:, :, None]
    found = batch.map(
        lambda channel: wf.estimate(channel, "gaussian"), channels, chunk_size=4, vectorize=True
    )
    np.testing.assert_allclose(found.bits, np.log2(1 + (VALUES**2).sum(1)) / 2, rtol=1e-12)


def test_a_list_of_problems_gives_a_stacked_solution():
    gains = np.array([1.0, 2.0, 4.0])
    problems = [wf.Problem(gains=[[g]] * 2, energy=[2.0, 0.0], inputs="gaussian") for g in gains]
    solution = batch.map(wf.mercury_water_flowing, problems, chunk_size=2)
    assert isinstance(solution, wf.Solution) and solution.converged.all() and solution.field == "real"
    np.testing.assert_allclose(solution.total_bits, np.log2(1 + gains), rtol=1e-12)


def test_keys_go_in_and_come_out():
    keys = jax.random.split(jax.random.key(3), 5)
    same, shifted = batch.map(
        lambda item: (item[0], jax.random.normal(item[0]) + item[1]), (keys, np.arange(5))
    )
    assert (same == keys).all()
    np.testing.assert_allclose(
        shifted, [jax.random.normal(key) + n for n, key in enumerate(keys)], rtol=1e-14
    )


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_a_mesh_of_the_callers_is_set_aside_and_restored(axis_type):
    mesh = jax.make_mesh((1,), ("mine",), axis_types=(axis_type,))
    with jax.set_mesh(mesh):
        assert_summarises(batch.map(summary, jnp.asarray(VALUES)))
        assert jax.sharding.get_abstract_mesh() == mesh.abstract_mesh


def test_an_array_from_an_explicit_mesh_must_not_be_captured():
    with jax.set_mesh(jax.make_mesh((1,), ("mine",), axis_types=(AxisType.Explicit,))):
        weights = jnp.arange(5.0, 8.0)  # unlike those of the test that counts compilations
        with pytest.raises(ValueError, match=r"shape \(3,\) that belongs to a mesh .* `jax.device_get`"):
            batch.map(lambda row: row @ weights, VALUES)
        weights = jax.device_get(weights)
        np.testing.assert_allclose(batch.map(lambda row: row @ weights, VALUES), VALUES @ weights, rtol=1e-13)


def test_the_memory_limit_counts_the_workspace():
    def median(scale):  # sorts 80 kB for 16 bytes of input and result
        return jnp.sort(jnp.sin(scale * jnp.arange(10_000.0)))[5000]

    scales = np.arange(1.0, 41)
    result, steps = steps_of(median, scales, vectorize=True, memory_limit=1e6)
    assert 1 < steps[0] <= 12
    np.testing.assert_allclose(result, np.sort(np.sin(np.outer(scales, np.arange(1e4))))[:, 5000], atol=1e-12)
    with pytest.raises(ValueError, match="One item needs .* `memory_limit`"):
        batch.map(median, scales[:1], memory_limit=1e4)


def test_a_program_is_reused_exactly_when_it_is_the_same(caplog):
    weights = np.ones(3)
    dot = lambda row: row @ weights  # noqa: E731
    batch.map(dot, VALUES)
    with jax.log_compiles():
        batch.map(dot, VALUES + 1)
        assert "Finished XLA compilation" not in caplog.text
        weights = np.arange(3.0)
        np.testing.assert_allclose(batch.map(dot, VALUES), VALUES @ weights, rtol=1e-13)
        assert "Finished XLA compilation" in caplog.text


def test_the_progress_bar(capsys):
    batch.map(summary, VALUES)
    assert capsys.readouterr() == ("", "")
    batch.map(summary, VALUES, progress=True)
    output = capsys.readouterr()
    assert "11/11" in output.err and not output.out


@pytest.fixture
def folder(tmp_path):
    """A sweep that was interrupted after eight items."""
    with pytest.raises(KeyboardInterrupt):
        batch.map(summary, VALUES, chunk_size=4, checkpoint=tmp_path / "sweep", progress=interrupt_after(8))
    return tmp_path / "sweep"


def test_a_sweep_resumes_with_other_chunks(folder):
    (folder / ".left-by-a-crash.partial").write_bytes(b"PK")
    for ending in (".npz", "-lock"):
        (folder / f".jaxwf-0123456789abcdef{ending}").touch()
    for expected in ([9, 10, 11], []):
        result, steps = steps_of(summary, VALUES, chunk_size=1, checkpoint=folder)
        assert steps == expected
        assert_summarises(result)
    assert [path.name for path in folder.glob(".*")] == [".left-by-a-crash.partial"]


def test_a_failed_write_leaves_no_chunk(folder, monkeypatch):
    def full_disk(file, *arrays, **named):
        file.write(b"PK")
        raise OSError("No space left on device")

    before = set(folder.iterdir())
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        batch.map(summary, VALUES, checkpoint=folder)
    assert set(folder.iterdir()) == before


def test_a_damaged_chunk_is_named_and_can_be_redone(folder):
    path = min(folder.glob("chunk-*"))
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match=f"{path.name}.*delete it"):
        batch.map(summary, VALUES, checkpoint=folder)
    path.unlink()
    result, steps = steps_of(summary, VALUES, chunk_size=4, checkpoint=folder)
    assert steps == [8, 11]
    assert_summarises(result)


def test_a_checkpoint_of_something_else_is_refused(folder):
    with pytest.raises(ValueError, match="other items"):
        batch.map(summary, VALUES[::-1], checkpoint=folder)
    with pytest.raises(ValueError, match="another function"):
        batch.map(lambda row: summary(row * (1 + 1e-15)), VALUES, checkpoint=folder)
    with pytest.raises(ValueError, match="other files"):
        batch.map(summary, VALUES, checkpoint=folder.parent)
    manifest = folder / "manifest.json"
    with pytest.raises(ValueError, match="is a file"):
        batch.map(summary, VALUES, checkpoint=manifest)
    for text, message in (
        (json.dumps({"jaxwf_checkpoint": 5}), "format 5"),
        (json.dumps({"jaxwf_checkpoint": 2}), "damaged"),
        ("[", "damaged"),
    ):
        manifest.write_text(text)
        with pytest.raises(ValueError, match=message):
            batch.map(summary, VALUES, checkpoint=folder)


def test_a_checkpoint_notices_an_array_that_the_function_reads(tmp_path):
    weights = np.ones(5000)
    batch.map(lambda x: (x * weights).max(), np.ones(1), checkpoint=tmp_path)
    weights = np.where(np.arange(5000) == 2500, 2, weights)
    with pytest.raises(ValueError, match="another function"):
        batch.map(lambda x: (x * weights).max(), np.ones(1), checkpoint=tmp_path)


@pytest.mark.parametrize(
    "bad",
    [
        {"items": []},
        {"items": np.ones((0, 3))},
        {"items": (np.ones(2), np.ones(3))},
        {"items": [np.ones(2), np.ones(3)]},
        {"items": ["bpsk"]},
        {"items": jax.random.key(0)},
        {"items": wf.Problem(gains=[[1.0]], energy=[1.0], inputs="bpsk")},
        {"function": None},
        {"memory_limit": "2GB"},
        {"memory_limit": np.nan},
        {"chunk_size": 0},
        {"devices": []},
    ],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(bad))}`"):
        batch.map(**{"function": summary, "items": VALUES} | bad)


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="use jax.vmap"):
        jax.jit(lambda values: batch.map(summary, values))(VALUES)


def test_two_processes_with_two_devices_each_finish_what_one_began(tmp_path):
    function, items = batch_worker.information, batch_worker.ITEMS
    with pytest.raises(KeyboardInterrupt):
        batch.map(function, items, checkpoint=tmp_path / "sweep", progress=interrupt_after(2))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # A proxy would take the coordinator's traffic off loopback.
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen(
            [sys.executable, batch_worker.__file__, str(rank), str(port), tmp_path], env=environment
        )
        for rank in range(2)
    ]
    try:
        # JAX's coordinator can abort in gRPC as it shuts down, after the results checked below are written.
        assert [worker.wait(timeout=300) for worker in workers] in ([0, 0], [-signal.SIGABRT, 0])
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()

    expected = np.log2(1 + (items**2).sum((1, 2)))
    for rank in range(2):
        with np.load(tmp_path / f"result{rank}.npz") as found:
            np.testing.assert_allclose(found["bits"], expected, rtol=1e-12)
            assert found["steps"].tolist() == [6, 10, 11]
            *different_calls, different_folders = found["errors"]
            assert ["same call" in error for error in different_calls] == [True] * 4
            assert "all share" in different_folders
    result, steps = steps_of(function, items, checkpoint=tmp_path / "sweep")
    assert steps == []
    np.testing.assert_allclose(result, expected, rtol=1e-12)
