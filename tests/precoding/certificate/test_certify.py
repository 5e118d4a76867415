"""`certify` on whole problems."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxwf as wf
from jaxwf._runtime.compat import enable_x64
from jaxwf.precoding.certificate import bound, branch_and_bound, grid, tiles
from jaxwf.precoding.tables import store
from tests import oracles
from tests.oracles import approx, pam_points, random_link
from tests.shared import shared_file

SKEWED = wf.Constellation([0, 1, 3], [0.6, 0.3, 0.1])
NODE = wf.Hardware(circuit_power=0.5, amplifier_efficiency=0.5, leakage=0.1, charge_efficiency=0.8)
PAIR = ("4-pam", "bpsk")


def certified(problem, **options):
    return wf.certify(problem, wf.mercury_water_flowing(problem), **options)


def dual_bits(problem):
    """The bound before it is compared with `upper_bound`, which could hide a fault that loosens it."""
    return bound.certified_bound(problem, tiles.DEFAULT_SEED, None).bits


def ill_conditioned(**changes):
    link = random_link(1, scale=5)
    return wf.Problem(gains=link["gains"] * [8, 0.3], energy=link["energy"], inputs=PAIR).replace(**changes)


def test_the_bound_is_just_above_a_search_by_quadrature_on_one_channel():
    problem = wf.Problem(gains=[[4.0, 0.1]], energy=[2.0], inputs="bpsk")
    best = oracles.best_of_two_modes([4.0, 0.1], 2.0, [pam_points(2)] * 2, nodes=40)
    closed_form = wf.mercury_water_flowing(problem)
    found = wf.certify(problem, closed_form)
    assert best <= found.bound <= best + 0.005 and 0 < found.margin < 0.003
    assert found.gap == 1 - float(closed_form.total_bits) / found.bound


@pytest.mark.slow
@pytest.mark.parametrize("limits", [{}, {"capacity": 3.0, "peak_power": 1.5, "hardware": NODE}])
def test_an_optimised_schedule_is_certified_where_the_analytic_bound_is_loose(limits):
    problem = ill_conditioned(**limits)
    best = wf.optimize_precoders(problem)
    found = wf.certify(problem, best)
    assert 0 < found.gap < 0.004 and found.bound < 0.98 * wf.upper_bound(problem, tight=True)
    assert certified(problem).bound == found.bound


def test_only_the_two_largest_gains_count():
    rng = np.random.default_rng(0)
    channels, energy = rng.normal(size=(5, 3, 4, 3)), rng.random(5)
    gains = np.linalg.svd(channels, compute_uv=False)[..., :2] ** 2
    expected = dual_bits(wf.Problem(channels, energy=energy, inputs=PAIR))
    assert dual_bits(wf.Problem(gains=gains[..., ::-1], energy=energy, inputs=PAIR[::-1])) == approx(expected)


def test_one_antenna_is_a_channel_of_rank_one():
    problem = wf.Problem([[[2.0]]], energy=[2.0], inputs=("bpsk", "bpsk"))
    best = oracles.best_of_two_modes([4.0, 0.0], 2.0, [pam_points(2)] * 2, nodes=40)
    assert best <= dual_bits(problem) <= best + 0.005
    assert dual_bits(wf.Problem([[[1.0, 1.0], [1.0, 1.0]]], energy=[2.0], inputs="bpsk")) == approx(
        dual_bits(problem)
    )


@pytest.mark.parametrize("scale", [0, 1e-12, 1e-3, 1, 1e4, 1e14])
def test_the_bound_is_between_the_closed_form_and_the_analytic_bound_at_any_energy(scale):
    problem = ill_conditioned()
    problem = problem.replace(energy=scale * problem.energy)
    found, least = certified(problem), float(wf.mercury_water_flowing(problem).total_bits)
    assert least <= found.bound * (1 + 1e-9) and found.bound <= wf.upper_bound(problem, tight=True)
    assert least <= dual_bits(problem) and 0 <= found.margin <= found.bound and found.gap < 1


def test_a_link_without_gain_or_without_a_peak_power_carries_nothing():
    assert dual_bits(ill_conditioned(gains=np.zeros((12, 2)))) == 0
    assert dual_bits(ill_conditioned(peak_power=0.0)) < 12 * grid.STEP**2  # what the grid can add in 12 slots


def test_the_bound_does_not_follow_the_precision():
    problem = ill_conditioned(hardware=NODE, capacity=3.0)
    with enable_x64(False):
        single = dual_bits(ill_conditioned(hardware=NODE, capacity=3.0))
    assert single == approx(dual_bits(problem), rel=1e-5)


@pytest.mark.parametrize("hardware", [None, NODE])
def test_choices_of_one_stream_match_a_linear_programme(hardware):
    """The programme may share a slot's time between choices and powers, as the dual function does."""
    names, link = ("bpsk", "8-pam"), random_link(1, scale=5)
    inputs = wf.AdaptiveModulation([("bpsk", None), (None, "8-pam")])
    problem = wf.Problem(**link, inputs=inputs, capacity=3.0, hardware=hardware)
    powers = np.tile(np.linspace(0, 3, 150) ** 2, (12, 1))
    bits = [wf.scalar_information(link["gains"].max(1)[:, None] * powers, name) for name in names]
    best = oracles.best_time_sharing(problem, np.hstack([powers] * 2), np.hstack(bits))
    assert best <= dual_bits(problem) <= best * 1.001


def test_a_slot_takes_one_choice_and_a_subcarrier_its_own():
    """With both subcarriers saturated or at a low SNR, each has a clear best choice, and they differ."""
    rare = wf.Constellation([-9, -1, 1, 9], [0.001, 0.499, 0.499, 0.001])  # hardly more than BPSK's entropy
    choices, gains = [("bpsk", "bpsk"), ("8-pam", None), (rare, None)], [[[30.0, 30.0], [3000.0, 0.0]]]

    def bits(inputs, gains=gains, energy=2.0):
        return dual_bits(wf.Problem(gains=gains, energy=[energy], inputs=inputs))

    alone = [bits(wf.AdaptiveModulation([choice])) for choice in choices]
    assert alone[0] == approx(bits(choices[0]))
    assert bits(wf.AdaptiveModulation(choices)) == approx(max(alone), rel=1e-4)
    # Four bits ride the first subcarrier's two good modes, and three the second's single one.
    mixed, gains = [("4-pam", "4-pam"), ("32-pam", None)], [[[300.0, 300.0], [3e4, 0.0]]]
    per_slot, per_subcarrier = (
        bits(wf.AdaptiveModulation(mixed, per), gains, 0.3) for per in ("slot", "subcarrier")
    )
    assert per_subcarrier > per_slot + 0.1


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """The tiles that get built, to a loose tolerance and into an empty cache."""
    built, build = [], branch_and_bound.build
    monkeypatch.setattr(store, "private_folder", lambda name: tmp_path)
    monkeypatch.setattr(branch_and_bound, "_LEAST_TOLERANCE", 0.04)
    monkeypatch.setattr(branch_and_bound, "build", lambda *given: built.append(given[1]) or build(*given))
    tiles.load_or_build.cache_clear()
    yield built
    tiles.load_or_build.cache_clear()


def test_only_the_tiles_needed_are_built_and_the_cache_changes_no_result(builds, tmp_path):
    problem, calls = wf.Problem(gains=[[20.0, 0.5]], energy=[1.0], inputs=SKEWED), []
    first = certified(problem, progress=lambda *counts: calls.append(counts))
    total, needed = len(grid.all_tiles(*bound.specs_of(problem))), list(builds)
    assert 0 < len(needed) < total / 4 and calls == [(done + 1, total) for done in range(total)]
    angles, points = np.linspace(0, np.pi, 60), ([SKEWED.points] * 2, [SKEWED.probabilities] * 2)
    assert max(oracles.hermite(20**0.5 * oracles.turn(a)[:1], *points)[0] for a in angles) <= first.bound
    assert first.bound < 0.95 * wf.upper_bound(problem, tight=True)

    certified(problem.replace(energy=[0.1]))  # leaves other tiles in the cache
    damaged = next(tmp_path.glob("ceiling_0_0_{}_{}_*".format(*needed[0])))
    damaged.write_bytes(damaged.read_bytes()[:-100])
    tiles.load_or_build.cache_clear()
    builds.clear()
    assert certified(problem) == first and builds == needed[:1]
    other = certified(problem, key=jax.random.key(1)).bound
    assert other != first.bound and other == approx(first.bound, abs=0.03)


def test_shipped_tables_build_nothing(builds):
    certified(ill_conditioned(), key=jax.random.key(3), progress=lambda *_: builds.append("progress"))
    assert not builds


@pytest.mark.parametrize(
    ("inputs", "reason"),
    [
        (("bpsk",), "two streams, and this problem has 1"),
        (("bpsk",) * 3, "two streams, and this problem has 3"),
        (("bpsk", "gaussian"), "Gaussian"),
        (("4096qam",) * 2, "joint alphabet"),
    ],
)
def test_other_problems_are_sent_to_upper_bound(inputs, reason):
    problem = wf.Problem(gains=np.ones((1, len(inputs))), energy=[1.0], inputs=inputs)
    with pytest.raises(ValueError, match=f"{reason}.*upper_bound"):
        wf.certify(problem, None)


def test_bad_arguments_are_named():
    problem = ill_conditioned()
    solution = wf.mercury_water_flowing(problem)
    with pytest.raises(TypeError, match="`solution` is a float"):
        wf.certify(problem, 3.0)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(wf.certify)(problem, solution)
    with pytest.raises(ValueError, match="pass the problem that was solved"):
        wf.certify(problem.replace(field="complex"), solution)
    with pytest.raises(ValueError, match="nan bits"):
        wf.certify(problem, dataclasses.replace(solution, total_bits=np.nan))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inputs", "gain_db", "most"),
    [("qpsk", 20, 0.003), ("16qam", 24, 0.003), ("16qam", 30, 0.003), ("64qam", 38, 0.005)],
)
def test_a_measured_day_is_certified(inputs, gain_db, most):
    harvest = wf.io.read_harvest(shared_file("data/midc_20181014.txt"), area=1e-4, efficiency=0.15, slot=1800)
    channels = wf.io.read_channels(shared_file("data/intel5300_csi.npy"))[:48] * 10 ** (gain_db / 20)
    problem = wf.Problem(channels, energy=harvest.arrivals, slot_duration=1800, inputs=inputs)
    found, poor = wf.certify(problem, wf.optimize_precoders(problem)), certified(problem)
    assert 0 < found.gap < most and poor.bound == found.bound and poor.gap > 0.1
