"""Pair tables: their entries, their cache, and what `method` makes of them."""

import jax
import numpy as np
import pytest

import jaxwf as wf
from jaxwf._runtime.compat import enable_x64
from jaxwf.precoding import method
from jaxwf.precoding.tables import __main__ as command
from jaxwf.precoding.tables import building, menus, store
from jaxwf.precoding.tables.table import GRID, TableSpec, grid
from tests import oracles
from tests.oracles import approx, assert_feasible, random_link, turn
from tests.precoding.problems import (
    MIXED,
    POINTS,
    assert_truly_scored_and_between_the_limits,
    by_quadrature,
    limited,
    unguarded,
)

PAM = wf.pam(4), wf.pam(2)
SKEWED = wf.Constellation([0, 1, 3], [0.6, 0.3, 0.1])


def test_every_shipped_table_is_there_and_current():
    pairs = command.shipped_specs()
    assert {store.file_name(pair) for pair in pairs} == {path.name for path in store.SHIPPED.iterdir()}
    assert all(store._read(store.SHIPPED, pair) is not None for pair in pairs)


def test_shipped_entries_are_the_best_of_a_scan_by_quadrature():
    table, snr = store.load(TableSpec(PAM, "real")), grid(PAM, "real")

    def bits(x, rotation):
        return oracles.hermite(np.sqrt(x)[:, None] * rotation.T, [POINTS["4-pam"], POINTS["bpsk"]], nodes=60)[
            0
        ]

    shortfalls = []
    for entry in np.random.default_rng(0).choice(len(snr), 6):
        found = bits(snr[entry], table.rotations[entry])
        assert table.bits[entry] == approx(found, abs=1e-3)
        shortfalls.append(max(bits(snr[entry], turn(a)) for a in np.linspace(0, np.pi / 2, 46)) - found)
    # The limit that docs/limits.md states. The first entry is near saturation, and comes close to it.
    assert max(shortfalls) < 2e-3 and np.median(shortfalls) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("subject", command.shipped_specs(), ids=store.file_name)
def test_every_shipped_table_gains_what_it_claims(subject):
    """At the entry that claims the most over `V = I`, by an estimate that shares no code with the builder."""
    inputs, field, receiver = subject
    table, snr = store.load(subject), grid(inputs, field)
    parallel = np.sqrt(snr)[..., None] * np.eye(2)
    claimed = table.bits - np.asarray(wf.achievable_rate(parallel, inputs, receiver, field=field))
    entry = claimed.argmax()
    samples = max(int((20 / claimed[entry]) ** 2), 2000)  # a standard error of under a tenth of the claim
    channels = (np.sqrt(snr[entry])[:, None] * v.conj().T for v in (table.rotations[entry], np.eye(2)))
    (bits, stderr), (unrotated, its_stderr) = (
        oracles.sampled_rate(channel, inputs, receiver, field == "complex", samples) for channel in channels
    )
    assert table.bits[entry] == approx(bits, abs=4 * stderr + 0.01)  # errors too rare for the samples to show
    assert bits > unrotated + 4 * np.hypot(stderr, its_stderr)


@pytest.mark.slow
@pytest.mark.parametrize("size", [4, 16, 64])
def test_shipped_entries_are_found_again(size):
    inputs = (wf.qam(size),) * 2
    entries = np.ravel_multi_index(([20, 35, 45, 50], [0, 12, 4, 20]), GRID)
    table, snr = store.load(TableSpec(inputs, "complex")), grid(inputs, "complex")[entries]
    search = building.Search(TableSpec(inputs, "complex"), np.repeat(snr, 16, 0), lambda _: None)
    search.rotations = search.ascended(search.ascended(search.random_start(64), 0.7, 64), 0.1, 256)
    again = search.estimate(search.rotations, jax.random.key(1), 4096)[0].reshape(4, 16).argmax(1)
    both = np.stack([table.rotations[entries], search.rotations[again + 16 * np.arange(4)]])
    shipped, fresh = wf.mutual_information(np.sqrt(snr)[..., None] * both.conj().mT, inputs, samples=2**17)
    np.testing.assert_allclose(table.bits[entries], shipped, atol=5e-3)
    assert (fresh < shipped + 3e-3).all() and (fresh > shipped - 0.03).all()


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "private_folder", lambda name: tmp_path)
    monkeypatch.setattr(store, "_in_memory", {})
    menus._menu.cache_clear()
    yield tmp_path
    menus._menu.cache_clear()


@pytest.mark.parametrize("fault", [None, "cut", "flipped", "empty", "old", "foreign"])
def test_a_damaged_or_outdated_table_is_built_again(cache, monkeypatch, fault):
    inputs, table, builds = (wf.pam(6), wf.pam(2)), store._read(store.SHIPPED, TableSpec(PAM, "real")), []
    monkeypatch.setattr(store, "built", lambda *_: builds.append(1) or table)
    store.write(cache, TableSpec(inputs, "real"), table)
    (path,) = cache.iterdir()
    content = path.read_bytes()
    spoilt = {
        "cut": content[:-100],
        "flipped": content[:-2000] + bytes([content[-2000] ^ 1]) + content[-1999:],
        "empty": b"",
        "foreign": (store.SHIPPED / store.file_name(TableSpec(PAM, "real"))).read_bytes(),
    }
    path.write_bytes(spoilt.get(fault, content))
    monkeypatch.setattr(store, "_VERSION", store._VERSION + (fault == "old"))
    store.load_or_build(TableSpec(inputs, "real"), print)
    assert len(builds) == (fault is not None)
    np.testing.assert_array_equal(store._read(cache, TableSpec(inputs, "real")).rotations, table.rotations)


@pytest.mark.slow
def test_a_missing_table_is_built_inside_a_trace_with_progress_and_is_kept(cache):
    problem, calls = wf.Problem(**random_link(2, scale=5), inputs=[SKEWED, "bpsk"]), []
    assert not method.choose(problem, "auto", None, ()).by_table

    @jax.jit
    def solve(energy):
        own = problem.replace(energy=energy)
        return wf.optimize_precoders(own, method="table", progress=lambda *counts: calls.append(counts))

    found = solve(problem.energy)
    assert calls == [(done, 117) for done in range(1, 101)]
    store._in_memory.clear()
    assert len(list(cache.iterdir())) == 1 and not method.choose(problem, "auto", None, ()).by_table
    searched = wf.optimize_precoders(problem, method="gradient")
    assert found.total_bits == approx(searched.total_bits, rel=1e-3)
    assert found.total_bits > 1.01 * found.stats["ordered_bits"]


@pytest.mark.parametrize("scale", [0, 1e-6, 0.3, 5, 100, 1e10])
def test_a_schedule_from_tables_is_feasible_truly_scored_and_between_its_limits(scale):
    problem = limited(1, scale or 1, 0.8, 0.3)
    problem = problem.replace(energy=problem.energy * (scale > 0))
    assert len(assert_truly_scored_and_between_the_limits(problem).stats["history"]) == 16


def test_sampling_error_never_lifts_a_result_above_the_bound():
    """The cap may take away sampling error alone, and some of these problems must need it."""
    capped = 0
    for seed in range(8):
        problem = limited(seed, 0.3, 0.8, 0.3)
        spread = 1 + 1e-2 * (seed % 2) * np.arange(2)  # with equal gains the closed form meets the bound
        problem = problem.replace(gains=problem.gains[:, :1] * spread[None])
        raw, found = unguarded(problem), wf.optimize_precoders(problem)
        bound = wf.upper_bound(problem, tight=True)
        assert by_quadrature(problem, raw) <= bound * (1 + 1e-6)
        assert raw.total_bits <= bound + 4 * raw.stderr
        assert found.total_bits <= bound * (1 + 1e-7)
        assert found.bits.sum() == approx(found.total_bits, rel=1e-12)
        assert seed % 2 or found.stderr == 0
        capped += raw.total_bits > bound * (1 + 1e-6) and found.stderr > 0
    assert capped


def test_bits_are_never_read_from_a_table(monkeypatch):
    problem, table = limited(1, 5, 0.8, 0.3), store.load(TableSpec(PAM, "real"))
    honest = by_quadrature(problem, unguarded(problem))
    lying = table._replace(rotations=np.tile(turn(0.3), (len(table.bits), 1, 1)).astype(np.float32))
    monkeypatch.setattr(menus, "_menu", lambda subject: menus.menu_of(subject, lying))
    found = unguarded(problem)
    assert found.total_bits < honest - 10 * found.stderr  # so the false table was used
    assert by_quadrature(problem, found) == approx(found.total_bits, abs=4 * float(found.stderr))


@pytest.mark.slow
def test_under_jit_vmap_and_grad_and_in_float32():
    problem = limited(1, 5, 0.8, 0.3)

    def total(amount):
        return wf.optimize_precoders(problem.replace(energy=amount * problem.energy)).total_bits

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(np.array([1.0, -1.0]))
    assert values[0] == approx(total(1.0), rel=1e-9) and np.isnan(values[1])
    assert slopes[0] == approx(oracles.central_difference(total, 1.0, 1, 0.01), rel=0.01)  # kink at 3%
    with enable_x64(False):
        for scale in (1e-6, 5, 1e10):
            single = limited(1, scale, 0.8, 0.3)
            found = wf.optimize_precoders(single)
            assert found.converged and found.total_bits.dtype == np.float32
            assert_feasible(single, found)
            assert scale != 5 or float(found.total_bits) == approx(float(values[0]), rel=1e-3)


@pytest.mark.slow
def test_an_odd_number_of_streams_with_subcarriers():
    rng = np.random.default_rng(0)
    problem = wf.Problem(rng.normal(size=(3, 3, 4, 3)), energy=[30, 0, 10], inputs=["bpsk", "4-pam", "4-pam"])
    found, searched = (unguarded(problem, 2, method=name) for name in ("table", "gradient"))
    assert_feasible(problem, found)
    assert found.total_bits == approx(searched.total_bits, rel=1e-3)
    assert wf.evaluate(problem, found.powers, found.rotations).sum() == approx(found.total_bits, rel=1e-3)
    assert wf.optimize_precoders(problem).total_bits > found.total_bits  # all three, started from these


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        (MIXED, {"method": "tables"}, "use 'auto', 'gradient' or 'table'"),
        (MIXED, {"method": "table", "starts": 2}, "`starts` does not apply"),
        (["bpsk"] * 3, {"method": "table", "group_size": 3}, "tables hold pairs"),
        (["bpsk", "gaussian"], {"method": "table"}, "finite constellations"),
    ],
)
def test_refusals(inputs, options, message):
    problem = wf.Problem(gains=np.ones((2, len(inputs))), energy=[1, 1], inputs=inputs)
    with pytest.raises(ValueError, match=message):
        wf.optimize_precoders(problem, **options)


@pytest.mark.parametrize(
    ("inputs", "slots", "options", "expected"),
    [
        (MIXED, 1, (), (True, True, False)),
        (MIXED, 1, ("samples",), (False, False, False)),
        (["6-pam"] * 2, 100, (), (False, False, True)),
        (["6-pam"] * 2, 10_000, (), (True, True, False)),
        (["bpsk", "gaussian"], 10_000, (), (False, False, True)),
        (["bpsk", "4-pam", "16-pam", "32-pam"], 1, (), (False, True, True)),
    ],
)
def test_what_auto_chooses(cache, inputs, slots, options, expected):
    problem = wf.Problem(gains=np.ones((slots, len(inputs))), energy=np.ones(slots), inputs=inputs)
    approach = method.choose(problem, "auto", None, options)
    assert (approach.by_table, bool(approach.pairs), approach.exchanges) == expected
