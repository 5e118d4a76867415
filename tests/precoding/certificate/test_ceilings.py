"""The ceilings against quadrature and fresh estimates: never below the information, and not far above it."""

import jax
import numpy as np
import pytest
from scipy import interpolate, optimize, stats

import jaxwf as wf
from jaxwf.constellations import as_streams
from jaxwf.precoding.certificate import __main__ as command
from jaxwf.precoding.certificate import branch_and_bound, ceiling, grid, mending, sphere, tangents, tiles
from jaxwf.precoding.tables import store, table
from jaxwf.precoding.tables.table import PairTable, TableSpec
from tests import oracles

SKEWED = wf.Constellation([0, 1, 3], [0.6, 0.3, 0.1])  # it has a mean, and no symmetry
TWISTED = wf.Constellation([0, 1, 0.3 + 1.5j], [0.5, 0.3, 0.2])
REAL_PAIRS = [("bpsk", "bpsk"), ("4-pam", "bpsk"), ("4-pam", "4-pam")]


def spec_of(inputs, field):
    return TableSpec(as_streams(inputs, 2), field)


def by_quadrature(spec, snr, rotation, nodes=40):
    points, probabilities = (
        [np.asarray(getattr(s, name)) for s in spec.inputs] for name in ("points", "probabilities")
    )
    channel = np.sqrt(snr)[:, None] * rotation.conj().T
    return oracles.hermite(channel, points, probabilities, nodes, spec.field == "complex")[0]


def ceiling_bits(spec, tile, nats, snr):
    """A tile's values between its nodes, by SciPy's bilinear interpolation."""
    between = interpolate.RegularGridInterpolator(grid.snr_at(grid.node_steps(tile)), nats.astype(float))
    return between(snr) / grid.in_nats(1, spec.field)


def random_snr(rng, tile, size=()):
    return grid.snr_at(grid.BOXES * (np.array(tile) + rng.random((*size, 2))))


def test_every_shipped_ceiling_is_there_and_current():
    specs = command.shipped_specs()
    assert {store.file_name(spec) for spec in specs} == {path.name for path in tiles.SHIPPED.iterdir()}
    assert all(list(tiles.shipped(spec)) == grid.all_tiles(spec) for spec in specs)


def test_the_vertices_enclose_a_cell_and_give_the_trace():
    rng = np.random.default_rng(0)
    low = rng.uniform(-3, 3, (200, 2))
    high = low + rng.uniform(0, 2, (200, 2))
    angles, parts = rng.uniform(low, high), rng.normal(size=(2, 200, 2, 2))
    mmse = parts[0] + 1j * parts[1] + (parts[0] + 1j * parts[1]).conj().mT
    rotations, pauli = sphere.rotations_at(angles, "complex"), sphere.pauli_parts(mmse)
    trace = np.trace(mmse @ rotations @ np.diag([5.0, 2.0]) @ rotations.conj().mT, axis1=1, axis2=2).real
    np.testing.assert_allclose(trace, 7 * pauli[:, 0] + 3 * (pauli[:, 1:] * sphere.point_at(angles)).sum(1))
    at_vertices = (sphere.enclosing_vertices(low, high) * pauli[:, None, 1:]).sum(2)
    assert (trace <= 7 * pauli[:, 0] + 3 * at_vertices.max(1)).all()


@pytest.mark.parametrize(
    ("inputs", "field", "low", "high"),
    [
        ("16qam", "complex", 0, (1 / 2, 1 / 4)),
        (("16qam", "qpsk"), "complex", 0, (1, 1 / 4)),
        (("8psk", "bpsk"), "complex", 0, (1, 1 / 8)),
        ((wf.psk(3), "qpsk"), "complex", 0, (1, 1 / 12)),
        ((TWISTED, "bpsk"), "complex", 0, (1, 1)),
        (TWISTED, "complex", 0, (1 / 2, 2)),
        (SKEWED, "complex", 0, (1 / 2, 1)),
        (SKEWED, "real", -1 / 2, (1 / 2, 0)),
        ((SKEWED, wf.Constellation([0, 1], [0.7, 0.3])), "real", -1, (1, 0)),
        ((SKEWED, wf.Constellation([0, 1])), "real", 0, (1, 0)),  # symmetric about its mean
    ],
)
def test_the_symmetries_follow_from_the_points(inputs, field, low, high):
    np.testing.assert_allclose(
        sphere.distinct_angles(spec_of(inputs, field)), np.pi * np.array([(low, 0), high])
    )


def most_over_angles(spec, snr, count, nodes=40):
    """The most bits of a real channel over a half turn, which is every rotation: by a scan, then by Brent."""
    angles = np.linspace(0, np.pi, count, endpoint=False)

    def loss(angle):
        return -by_quadrature(spec, snr, oracles.turn(angle), nodes)

    best = min(angles, key=loss)
    return -optimize.minimize_scalar(loss, bounds=best + angles[1] * np.array([-1, 1])).fun


@pytest.mark.parametrize("inputs", REAL_PAIRS)
def test_a_shipped_real_ceiling_is_just_above_the_best_angle_between_its_nodes(inputs):
    spec, rng = spec_of(inputs, "real"), np.random.default_rng(0)
    for tile in (1, 0), (3, 1), (5, 0):
        snr = random_snr(rng, tile)
        excess = ceiling_bits(spec, tile, tiles.shipped(spec)[tile].nats, snr) - most_over_angles(
            spec, snr, 48
        )
        assert 0 <= excess < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("inputs", REAL_PAIRS)
def test_a_dense_search_over_angle_and_powers_comes_close_to_the_dual_table_from_below(inputs):
    spec, rng = spec_of(inputs, "real"), np.random.default_rng(1)
    whole, per_nat = ceiling.of_pair(spec, tiles.shipped(spec)), 1 / grid.in_nats(1, "real")
    roots = np.sinh(np.linspace(0, np.arcsinh(whole.strong.max() ** 0.5), 14))
    starts = [(a, b, t) for a in roots for b in roots[roots <= a] for t in np.linspace(0, np.pi / 2, 25)]
    starts = np.array(starts)

    def bits(point, nodes):
        return by_quadrature(spec, point[:2] ** 2, oracles.turn(point[2]), nodes)

    scanned = np.array([bits(point, 12) for point in starts])
    for _ in range(12):
        strong = np.exp(rng.uniform(-np.log(whole.strong.max()) - 2, 0))
        prices = strong * np.exp([0, rng.uniform(0, 5)])
        best = np.argsort(per_nat * starts[:, :2] ** 2 @ prices - scanned)[:3]

        def loss(point, prices=prices):
            return per_nat * point[:2] ** 2 @ prices - bits(point, 48)

        options = {"xatol": 1e-2, "fatol": 1e-5}
        found = -min(
            optimize.minimize(loss, x, method="Nelder-Mead", options=options).fun for x in starts[best]
        )
        assert 0 <= per_nat * whole.best(prices[:, None]).value[0] - found < 0.01


def excess_over_pair_table(spec):
    """The pair table's SNRs, and the bits by which the ceiling lies above each entry."""
    snr, pairs = table.grid(spec.inputs, spec.field), store.load(spec)
    places = map(tuple, (grid.steps_at(snr) // grid.BOXES).astype(int).tolist())
    limits = [
        ceiling_bits(spec, t, tiles.shipped(spec)[t].nats, x)[0] for t, x in zip(places, snr, strict=True)
    ]
    return snr, limits - pairs.bits


@pytest.mark.parametrize("spec", command.shipped_specs(), ids=store.file_name)
def test_no_entry_of_a_pair_table_is_above_the_ceiling(spec):
    """The pair tables come from another search and from other samples, whose error is below 0.003 bits."""
    assert excess_over_pair_table(spec)[1].min() > -0.003


@pytest.mark.parametrize("spec", command.shipped_specs(), ids=store.file_name)
def test_a_ceiling_is_close_above_its_pair_table(spec, request):
    if store.file_name(spec) == "complex_16-qam_qpsk.npz":
        reason = "two entries at the edge of a tile, with a weak SNR of 6.6 dB, are 0.8% and 1.0% of H(s) off"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    snr, excess = excess_over_pair_table(spec)
    share = excess / sum(stream.entropy for stream in spec.inputs)
    # The tolerance is wider where the modes' SNRs are far apart.
    assert share[snr[:, 0] < 20 * snr[:, 1]].max() < 0.007 and share.max() < 0.04


def built(spec, tile):
    with store.standard_settings():
        return branch_and_bound.build(spec, tile, np.random.default_rng(0))


@pytest.mark.slow
def test_a_tile_for_inputs_without_symmetry_covers_the_whole_circle():
    spec, tile, rng = spec_of(SKEWED, "real"), (3, 0), np.random.default_rng(0)
    nats = built(spec, tile).nats
    for snr in random_snr(rng, tile, (3,)):
        assert 0 <= ceiling_bits(spec, tile, nats, snr) - most_over_angles(spec, snr, 64) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("inputs", [TWISTED, (TWISTED, "bpsk"), (wf.psk(3), "qpsk")])
def test_a_complex_tile_covers_the_whole_sphere(inputs):
    spec, tile = spec_of(inputs, "complex"), (2, 0)
    snr, nats = random_snr(np.random.default_rng(0), tile), built(spec, tile).nats
    rotations = stats.unitary_group.rvs(2, size=4000, random_state=0)
    scores = wf.mutual_information(np.sqrt(snr)[:, None] * rotations.conj().mT, spec.inputs, samples=1024)
    best = max(by_quadrature(spec, snr, rotations[n], nodes=20) for n in np.argsort(scores)[-3:])
    assert 0 <= ceiling_bits(spec, tile, nats, snr) - best < 0.01


def test_a_search_that_stops_early_is_looser_and_still_true(monkeypatch):
    spec, tile = spec_of(SKEWED, "real"), (3, 0)
    monkeypatch.setattr(branch_and_bound, "MOST_ESTIMATES", 24)
    snr = random_snr(np.random.default_rng(0), tile)
    assert 0.01 < ceiling_bits(spec, tile, built(spec, tile).nats, snr) - most_over_angles(spec, snr, 64) < 1


def test_the_margin_is_the_standard_error_of_the_plane_times_students_factor():
    """At the corner of a wide cell, where the error of the MMSE matrix counts as well."""
    spec, tile, count = spec_of(SKEWED, "real"), (3, 0), 200
    low, high = (np.tile(ends, (count, 1)) for ends in ([48.0, 0, 0.9, 0], [64.0, 16, 0.9, 0]))
    with store.standard_settings():
        found = tangents.tangents_of(
            spec, tile, tangents.Cells(low, high, np.ones(count, int)), np.random.default_rng(0)
        )
    for corner in np.s_[:, 0, 0], np.s_[:, -1, -1]:
        margin = (found.ceiling - found.estimate)[corner].mean()
        assert margin / found.estimate[corner].std() == pytest.approx(tangents.student_factor(spec), rel=0.15)


@pytest.mark.parametrize(
    ("name", "field"), [("bpsk", "real"), ("bpsk", "complex"), ("64qam", "complex"), (SKEWED, "real")]
)
def test_the_ceiling_of_one_stream_is_just_above_its_information(name, field):
    own, snr = ceiling.of_stream(TableSpec(as_streams(name, 1), field)), np.geomspace(1e-6, 1e6, 3000)
    limits = np.interp(snr, own.strong, own.nats[:, 0]) / grid.in_nats(1, field)
    excess = limits - np.asarray(wf.scalar_information(snr, name, field=field))
    assert excess.min() > -1e-12 and excess.max() < 0.01 and np.median(excess) < 1e-4


@pytest.mark.slow
def test_mending_restores_spoilt_entries_and_leaves_the_others():
    spec = spec_of("bpsk", "real")
    pairs, entries = store.load(spec), np.ravel_multi_index(([30, 40, 50], [0, 2, 1]), table.GRID)
    spoilt = PairTable(pairs.rotations.copy(), pairs.bits.copy())
    spoilt.rotations[entries], spoilt.bits[entries] = np.eye(2), 0
    mended, gains = mending.mended(spec, spoilt, tiles.shipped(spec))
    assert len(gains) == 3 and gains.min() > 0.1
    np.testing.assert_allclose(mended.bits, pairs.bits, atol=2e-3)
    jax.tree.map(
        lambda a, b: np.testing.assert_array_equal(*(np.delete(x, entries, 0) for x in (a, b))), mended, pairs
    )
