"""Whose a checkpoint is, also after an upgrade, and reading one without its function."""

import dataclasses
import json
import shutil
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwf as wf
from jaxwf import batch
from tests.batch import checkpoints
from tests.batch.test_mapping import interrupt_after, steps_of

PAIR = np.array([1.0, 2, 3, 4, 5, 6]), np.array([1.0, 5, 6, 7, 8, 9])  # equal in the first item


def square(item):
    return item[0] ** 2


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def begin(function, items, folder, count=4, **options):
    with pytest.raises(KeyboardInterrupt):
        batch.map(
            function, items, chunk_size=2, checkpoint=folder, progress=interrupt_after(count), **options
        )


def upgrade(monkeypatch, package=jax):
    monkeypatch.setattr(package, "__version__", "99.0")


OTHERS = {
    "the other argument": lambda item: item[1] ** 2,
    "a small value": lambda item: item[0] ** 2 * (1 + 1e-9),
    "one stored item": lambda item: jnp.where(item[0] == 3, 0, item[0] ** 2),
    "NaN": lambda item: item[0] ** 2 * np.nan,
    "a dict": lambda item: {"square": square(item)},
    "a tuple": lambda item: (square(item),),
    "a shape": lambda item: square(item)[None],
    "a type": lambda item: square(item).astype(int),
}


@pytest.mark.parametrize("upgraded", [False, True])
@pytest.mark.parametrize("other", OTHERS)
def test_another_function_is_refused_and_changes_nothing(tmp_path, monkeypatch, other, upgraded):
    begin(square, PAIR, tmp_path)
    before = files(tmp_path)
    if upgraded:
        upgrade(monkeypatch)
    with pytest.raises(ValueError, match="another function"):
        batch.map(OTHERS[other], PAIR, chunk_size=2, checkpoint=tmp_path)
    assert files(tmp_path) == before


@pytest.mark.parametrize("package", [jax, wf])
def test_after_an_upgrade_evidence_decides_once(tmp_path, monkeypatch, package):
    def as_now_compiled(item):
        return jnp.exp(2 * jnp.log(item[0]))

    begin(square, PAIR, tmp_path)
    with pytest.raises(ValueError, match="another function: the code"):
        batch.map(as_now_compiled, PAIR, checkpoint=tmp_path)
    upgrade(monkeypatch, package)
    result, steps = steps_of(as_now_compiled, PAIR, chunk_size=2, checkpoint=tmp_path)
    assert steps == [6] and result[:4].tolist() == [1, 4, 9, 16]
    np.testing.assert_allclose(result[4:], [25, 36], rtol=1e-14)
    with pytest.raises(ValueError, match="another function: the code"):
        batch.map(square, PAIR, checkpoint=tmp_path)


def test_float64_results_of_float32_draws_are_judged_as_float32(tmp_path, monkeypatch):
    """The scenarios draw in float32, and JAX 0.7 and 0.12 round those draws differently."""

    def drawn(factor):
        return lambda item: (item[0].astype(np.float32) * np.float32(factor)).astype(float)

    begin(drawn(1), PAIR, tmp_path)
    upgrade(monkeypatch)
    with pytest.raises(ValueError, match="another function"):
        batch.map(drawn(1 + 1e-4), PAIR, chunk_size=2, checkpoint=tmp_path)
    assert steps_of(drawn(1 + 2e-7), PAIR, chunk_size=2, checkpoint=tmp_path)[1] == [6]


def test_a_small_item_is_not_judged_by_a_large_one(tmp_path, monkeypatch):
    items = np.array([1e12, 1e-12, np.nan, np.inf, 1, 2])
    begin(lambda x: x, items, tmp_path)
    upgrade(monkeypatch)
    with pytest.raises(ValueError, match=r"result of item 1 differs .*written: jax\)"):
        batch.map(lambda x: x + 1e-13, items, chunk_size=2, checkpoint=tmp_path)
    np.testing.assert_array_equal(batch.map(lambda x: x, items, chunk_size=2, checkpoint=tmp_path), items)


def test_code_behind_a_callback_is_checked_on_a_sample(tmp_path):
    items, seen, scale = np.arange(100.0), [], 2

    def on_host(x):
        seen.append(float(x))
        return np.asarray(x) * scale

    def function(x):
        return jax.pure_callback(on_host, jax.ShapeDtypeStruct((), x.dtype), x)

    begin(function, items, tmp_path, 90)
    scale = 3
    with pytest.raises(ValueError, match="another function: computed again"):
        batch.map(function, items, chunk_size=1, checkpoint=tmp_path)
    scale, seen[:] = 2, []
    np.testing.assert_array_equal(batch.map(function, items, chunk_size=2, checkpoint=tmp_path), 2 * items)
    assert len(seen) == 32 + 10 and {0, 89} < set(seen)


def test_equal_digests_do_not_excuse_wrong_values(tmp_path):
    begin(square, PAIR, tmp_path)
    path = max(tmp_path.glob("chunk-*"))
    with np.load(path) as saved:
        entries = dict(saved)
    np.savez(path, **entries | {"arr_0": entries["arr_0"] + 1})
    with pytest.raises(ValueError, match="computed again"):
        batch.map(square, PAIR, chunk_size=2, checkpoint=tmp_path)


def test_a_function_that_blows_up_rounding_resumes_in_another_arrangement(tmp_path):
    rng = np.random.default_rng(0)
    items, matrix = rng.normal(size=(6, 64)), rng.normal(size=(64, 64))

    def chaotic(x):
        return jax.lax.fori_loop(0, 60, lambda _, x: jnp.sin(x @ matrix), x)

    begin(chaotic, items, tmp_path)
    stored = batch.load(tmp_path)[1]
    np.testing.assert_array_equal(batch.map(chaotic, items, vectorize=True, checkpoint=tmp_path)[:4], stored)


def test_a_sweep_stops_if_another_takes_its_folder(tmp_path):
    def take_over(finished, total):
        shutil.rmtree(tmp_path)
        batch.map(OTHERS["the other argument"], PAIR, chunk_size=2, checkpoint=tmp_path)

    with pytest.raises(ValueError, match="taken by another sweep"):
        batch.map(square, PAIR, chunk_size=2, checkpoint=tmp_path, progress=take_over)
    np.testing.assert_array_equal(batch.load(tmp_path)[1], PAIR[1] ** 2)


def copy_of(name, tmp_path):
    return shutil.copytree(Path(checkpoints.__file__).with_name(name), tmp_path / name)


@pytest.fixture(params=["v1", "v2", "v3", "v4"])
def released(request, tmp_path):
    return copy_of(request.param, tmp_path)


def assert_leaves_of_the_released_sweep(leaves, count):
    gain, energy = (values[:count] for values in checkpoints.ITEMS)
    bits, stderr, mmse, key, short, flag = leaves
    np.testing.assert_allclose(bits, np.log2(1 + gain * energy), rtol=1e-14)
    np.testing.assert_allclose(mmse, np.eye(2) * 1j / gain[:, None, None], rtol=1e-14)
    assert jax.random.key_data(key).tolist() == [[0, seed] for seed in gain]
    assert short.dtype == jnp.bfloat16 and short.tolist() == gain.tolist() == (64 * stderr).tolist()
    assert flag.tolist() == (energy > 15).tolist()


def test_released_folders_open_and_resume(released):
    rows, stored = batch.load(released)
    assert rows.tolist() == list(range(8))
    assert_leaves_of_the_released_sweep(jax.tree.leaves(stored), 8)
    result, steps = steps_of(checkpoints.result, checkpoints.ITEMS, chunk_size=2, checkpoint=released)
    assert steps == [10, 11]
    assert_leaves_of_the_released_sweep(jax.tree.leaves(result), 11)
    finished = batch.load(released)[1]
    assert_leaves_of_the_released_sweep(jax.tree.leaves(finished), 11)
    assert jax.tree.structure(finished) == jax.tree.structure(result)
    assert isinstance(stored, tuple if released.name == "v1" else dict)


@pytest.mark.slow
def test_a_sweep_stays_with_the_jax_kernels_that_began_it(tmp_path):
    folder = copy_of("estimates", tmp_path)
    stored = batch.load(folder)[1]
    result, steps = steps_of(checkpoints.estimated, checkpoints.ITEMS, chunk_size=4, checkpoint=folder)
    assert steps == [11]
    np.testing.assert_array_equal(result.bits[:8], stored[0])
    np.testing.assert_allclose(
        result.bits, batch.map(checkpoints.estimated, checkpoints.ITEMS).bits, atol=1e-8
    )
    assert json.loads((folder / "manifest.json").read_text())["environment"]["kernels"] == "jax"


def test_released_folders_refuse_other_sweeps(released):
    with pytest.raises(ValueError, match="another function"):
        batch.map(lambda item: checkpoints.result(item[::-1]), checkpoints.ITEMS, checkpoint=released)
    with pytest.raises(ValueError, match="another function"):
        batch.map(square, checkpoints.ITEMS, checkpoint=released)
    with pytest.raises(ValueError, match="other items"):
        batch.map(checkpoints.result, checkpoints.ITEMS[::-1], checkpoint=released)


def assert_solved(result, count):
    (solution, problem), (first, second) = result, (values[:count] for values in checkpoints.ITEMS)
    np.testing.assert_allclose(solution.total_bits, np.log2(1 + (first + second) / 2), rtol=1e-12)
    np.testing.assert_array_equal(solution.duty, np.ones((count, 2)), strict=True)
    np.testing.assert_array_equal(solution.modulation, np.zeros((count, 2), np.int32), strict=True)
    np.testing.assert_array_equal(problem.energy, np.stack([second, first], 1))
    assert (problem.receiver, problem.hardware, problem.inputs) == (
        "joint",
        None,
        (wf.Constellation([0, 1]),),
    )


@pytest.mark.parametrize("name", ["solutions_v2", "solutions_v3"])
def test_solutions_stored_with_fewer_arrays_load_with_the_implied_ones(name):
    assert_solved(batch.load(Path(checkpoints.__file__).with_name(name))[1], 8)


@pytest.mark.parametrize("name", ["solutions_v1", "solutions_v2", "solutions_v3"])
def test_solutions_stored_with_fewer_arrays_resume(tmp_path, name):
    folder = copy_of(name, tmp_path)
    for expected in ([11], []):  # the second time, it holds chunks with and without
        result, steps = steps_of(checkpoints.solved, checkpoints.ITEMS, chunk_size=4, checkpoint=folder)
        assert steps == expected
        assert_solved(result, 11)
        assert_solved(batch.load(folder)[1], 11)


def test_one_folder_may_hold_chunks_of_three_formats(tmp_path):
    folder = copy_of("solutions_v3", tmp_path)
    shutil.copy(min(copy_of("solutions_v2", tmp_path).glob("chunk-*")), folder)
    assert steps_of(checkpoints.solved, checkpoints.ITEMS, chunk_size=4, checkpoint=folder)[1] == [11]
    assert_solved(batch.load(folder)[1], 11)


def test_stored_choices_of_modulation_open_and_resume(tmp_path):
    folder, expected = copy_of("choices_v4", tmp_path), np.stack(checkpoints.ITEMS, 1) % 3 == 0
    solution, problem = batch.load(folder)[1]
    assert problem.inputs == wf.AdaptiveModulation(checkpoints.CHOICES)
    np.testing.assert_array_equal(solution.modulation, expected[:8])
    result, steps = steps_of(checkpoints.chosen, checkpoints.ITEMS, chunk_size=4, checkpoint=folder)
    assert steps == [11]
    np.testing.assert_array_equal(result[0].modulation, expected)


def with_choices(choices, per="slot"):
    inputs = wf.AdaptiveModulation(choices, per)
    return [wf.Problem(gains=np.ones((1, 2, 2)), energy=[joules], inputs=inputs) for joules in PAIR[0]]


ON_OFF = wf.Constellation([0, 1])
OTHER_CHOICES = {
    "another constellation": ([("bpsk", "bpsk"), ("4pam", None)],),
    "other points": ([("bpsk", "bpsk"), (wf.Constellation([1, 3]), None)],),
    "another silent stream": ([("bpsk", "bpsk"), (None, ON_OFF)],),
    "another order": ([(ON_OFF, None), ("bpsk", "bpsk")],),
    "each subcarrier's own": ([("bpsk", "bpsk"), (ON_OFF, None)], "subcarrier"),
}


@pytest.mark.parametrize("other", OTHER_CHOICES)
def test_problems_with_other_choices_are_other_items(tmp_path, other):
    """The function ignores the choices, so neither its digest nor a spot check could tell."""
    ours, theirs = with_choices([("bpsk", "bpsk"), (ON_OFF, None)]), with_choices(*OTHER_CHOICES[other])
    begin(lambda problem: problem.energy, theirs, tmp_path)
    with pytest.raises(ValueError, match="other items"):
        batch.map(lambda problem: problem.energy, ours, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="choices of modulation"):
        batch.map(lambda problem: problem.energy, ours + theirs)
    batch.map(lambda problem: problem, theirs, checkpoint=tmp_path / "returned")
    assert batch.load(tmp_path / "returned")[1].inputs == theirs[0].inputs != ours[0].inputs


@pytest.mark.slow
def test_a_solver_that_chooses_is_mapped_and_recognised_by_its_choices(tmp_path):
    def solver(points):
        inputs = wf.AdaptiveModulation([("bpsk", "bpsk"), (wf.Constellation(points), None)])
        gains = [[4.0, 0.001], [0.3, 0.3]]
        return lambda joules: wf.mercury_water_flowing(
            wf.Problem(gains=gains, energy=jnp.stack([joules, 2 * joules]), inputs=inputs)
        )

    ours, items = solver([-3, -1, 1, 3]), np.array([2.0, 3, 4, 5])
    begin(ours, items, tmp_path, 2)
    with pytest.raises(ValueError, match="another function: the code"):
        batch.map(solver([-3, -1, 1, 3.001]), items, chunk_size=2, checkpoint=tmp_path)
    result, steps = steps_of(ours, items, chunk_size=2, checkpoint=tmp_path)
    assert steps == [4] and result.modulation.tolist() == [[1, 0]] * 4
    np.testing.assert_allclose(result.total_bits, [ours(joules).total_bits for joules in items], rtol=1e-9)
    jax.tree.map(np.testing.assert_array_equal, batch.load(tmp_path)[1], result)


@pytest.mark.parametrize("added", [{}, {"duty": np.ones((11, 2)), "modulation": np.zeros((11, 2), int)}])
def test_items_that_have_gained_only_the_implied_arrays_are_the_same_items(tmp_path, added):
    options = {"chunk_size": 4, "checkpoint": copy_of("of_solutions_v2", tmp_path)}
    for other in {"duty": np.full((11, 2), 0.5)}, {"modulation": np.eye(11, 2, dtype=int)}:
        with pytest.raises(ValueError, match="other items"):
            batch.map(checkpoints.bits_of, checkpoints.solutions(**other), **options)
    result, steps = steps_of(checkpoints.bits_of, checkpoints.solutions(**added), **options)
    assert steps == [11] and result.tolist() == sum(checkpoints.ITEMS).tolist()


def test_a_solution_built_without_a_duty_loads_with_ones(tmp_path):
    batch.map(lambda solution: solution, checkpoints.solutions(), checkpoint=tmp_path)
    np.testing.assert_array_equal(batch.load(tmp_path)[1].duty, np.ones((11, 2)), strict=True)


def test_problems_and_solutions_load_as_they_were_returned(tmp_path):
    def solve(item):
        inputs = [wf.Constellation([1, 1j, -2]), "qpsk", wf.Constellation(jnp.stack([item[0], -1.0]))]
        plain = wf.Problem(gains=[[1.0]] * 2, energy=jnp.stack(item), inputs="gaussian")
        return wf.pool_by_pool(plain), plain.replace(gains=np.ones((2, 3)), inputs=inputs, field="complex")

    result = batch.map(solve, PAIR, checkpoint=tmp_path)
    loaded = batch.load(tmp_path)[1]
    assert jax.tree.structure(loaded) == jax.tree.structure(result)
    jax.tree.map(np.testing.assert_array_equal, loaded, result)
    np.testing.assert_allclose(loaded[0].total_bits, np.log2((1 + PAIR[0]) * (1 + PAIR[1])) / 2, rtol=1e-12)


class Span(NamedTuple):
    low: float
    high: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Box:
    width: float
    height: float


def test_a_users_own_types_load_without_their_classes(tmp_path):
    def function(item):
        return {10: Span(*item), 2: Box(*item), 3: {("a", 1.5): 7}}

    batch.map(function, PAIR, checkpoint=tmp_path)
    loaded = jax.tree.map(np.ndarray.tolist, batch.load(str(tmp_path))[1])
    first, second = (values.tolist() for values in PAIR)
    assert loaded == {10: (first, second), 2: {"width": first, "height": second}, 3: {("a", 1.5): [7] * 6}}
    assert loaded[10].high == second


def test_loading_with_gaps_or_nothing(tmp_path):
    batch.map(OTHERS["a dict"], PAIR, chunk_size=2, checkpoint=tmp_path)
    sorted(tmp_path.glob("chunk-*"))[1].unlink()
    rows, results = batch.load(tmp_path)
    assert rows.tolist() == [0, 1, 4, 5] and results["square"].tolist() == [1, 4, 25, 36]
    for path in tmp_path.glob("chunk-*"):
        path.unlink()
    rows, results = batch.load(tmp_path)
    assert rows.shape == results["square"].shape == (0,)


@pytest.mark.parametrize(
    "entries",
    [
        {"rows": [-1], "arr_0": [1.0]},
        {"rows": [6], "arr_0": [1.0]},
        {"rows": [4, 5], "arr_0": [1.0]},
        {"rows": [5], "arr_0": [1]},
        {"rows": [5], "arr_0": np.array([None])},
        {"rows": [5]},
    ],
)
def test_a_foreign_chunk_is_named(tmp_path, entries):
    begin(square, PAIR, tmp_path)
    np.savez(tmp_path / "chunk-9.npz", **entries)
    for read in (batch.load, lambda folder: batch.map(square, PAIR, checkpoint=folder)):
        with pytest.raises(ValueError, match="chunk-9.npz.*delete it"):
            read(tmp_path)


def test_loading_what_is_no_checkpoint(tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        batch.load(tmp_path / "absent")
    with pytest.raises(ValueError, match="not a folder with a manifest"):
        batch.load(tmp_path)
    (tmp_path / "manifest.json").write_text(json.dumps({"jaxwf_checkpoint": 5}))
    with pytest.raises(ValueError, match="format 5.*upgrade"):
        batch.load(tmp_path)
