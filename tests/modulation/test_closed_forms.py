"""The closed forms and the bounds with a choice of modulation."""

import itertools

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwf as wf
from jaxwf.model.modulation import ladder
from jaxwf.waterfilling.bounds.covering import covering_inputs
from tests.hardware.nodes import assert_sound
from tests.modulation.exhaustive import (
    FIVE,
    HARDWARE,
    REAL,
    best_of_all_sequences,
    bits_by_quadrature,
    bits_of_sequence,
    held,
    real_day,
    seeded,
)
from tests.oracles import QPSK, approx, assert_feasible, central_difference

slow = pytest.mark.slow
LIMITS = {"capacity": 25.0, "peak_power": 12.0}


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"choices": REAL, "shape": (8,)}, id="fading"),
        pytest.param({"choices": REAL, "shape": (8,), "static": True}, id="static"),
        pytest.param({"capacity": 15.0}, id="small battery"),
        pytest.param({"choices": FIVE}, id="five", marks=slow),
        pytest.param({"receiver": "bitwise"}, id="bit-wise", marks=slow),
        pytest.param({"peak_power": 12.0}, id="peak", marks=slow),
        pytest.param({"shape": (2, 3), "per": "subcarrier", **LIMITS}, id="subcarriers", marks=slow),
        pytest.param({"hardware": HARDWARE, **LIMITS}, id="hardware", marks=slow),
    ],
)
def test_no_sequence_of_choices_is_better(options):
    shortfalls, mixed = [], 0
    for seed in range(30):
        problem = seeded(seed, **options)
        found = wf.mercury_water_flowing(problem)
        assert found.converged
        (assert_feasible if problem.hardware is None else assert_sound)(problem, found)
        shortfalls.append(1 - found.total_bits / best_of_all_sequences(problem))
        mixed += len(np.unique(found.modulation[found.bits > 0])) > 1
    assert min(shortfalls) > -1e-9 and max(shortfalls) < 1e-3
    assert np.mean(np.abs(shortfalls) < 1e-9) > 0.9 and mixed >= 3


def test_bits_and_powers_are_those_of_the_reported_choices():
    for seed in range(4):
        problem = seeded(seed, REAL, (8,))
        found = wf.mercury_water_flowing(problem)
        np.testing.assert_allclose(found.bits, bits_by_quadrature(problem, found), atol=1e-4)
        assert found.total_bits == approx(bits_of_sequence(problem, found.modulation), rel=1e-10)


def test_equal_slots_share_a_jump():
    """Between two choices' curves, the optimum follows their common tangent by alternating between them."""
    slots, gains, powers = 60, np.ones(2), np.geomspace(1, 100, 400)
    curve = np.maximum(2 * wf.scalar_information(powers / 2, "bpsk"), wf.scalar_information(powers, "8pam"))
    chords = [
        (np.interp(mean, powers[[i, j]], curve[[i, j]]) - np.interp(mean, powers, curve), mean, i, j)
        for i, j in itertools.combinations(range(0, 400, 5), 2)
        for mean in [(powers[i] + powers[j]) / 2]
    ]
    gain, mean, *_ = max(chords)
    assert gain > 0.01
    inputs = wf.AdaptiveModulation([("bpsk", "bpsk"), ("8pam", None)])
    problem = wf.Problem(gains=np.tile(gains, (slots, 1)), energy=np.full(slots, mean), inputs=inputs)
    found = wf.mercury_water_flowing(problem)
    assert found.total_bits / slots > np.interp(mean, powers, curve) + 0.9 * gain
    assert 20 < found.modulation.sum() < 40


@slow
def test_equal_subcarriers_share_a_jump_at_the_peak_power():
    inputs = wf.AdaptiveModulation([("qpsk", "qpsk"), ("64qam", None)], "subcarrier")
    problem = wf.Problem(gains=np.ones((1, 256, 2)), energy=[18.0 * 256], inputs=inputs, peak_power=np.inf)
    by_energy = wf.mercury_water_flowing(problem)
    by_peak = wf.mercury_water_flowing(problem.replace(energy=[1e4], peak_power=18.0 * 256))
    assert by_peak.total_bits == approx(by_energy.total_bits, rel=1e-9)
    assert 64 < by_peak.modulation.sum() < 192


@pytest.mark.parametrize("solver", [wf.directional_water_filling, wf.pool_by_pool])
def test_other_closed_forms_beat_each_fixed_choice(solver):
    gains = []
    for seed in range(8):
        problem = seeded(seed, REAL, (8,))
        found = solver(problem)
        np.testing.assert_allclose(found.bits, bits_by_quadrature(problem, found), atol=1e-4)
        gains.append(found.total_bits / max(solver(held(problem, own)).total_bits for own in REAL) - 1)
    assert min(gains) > -1e-12 and max(gains) > 1e-3


def test_one_choice_is_fixed_inputs():
    problem = seeded(1, REAL[:1], (8,))
    found, fixed = (wf.mercury_water_flowing(own) for own in (problem, held(problem, REAL[0])))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-12), found, fixed)
    assert fixed.modulation.shape == (8,) and not fixed.modulation.any()


def test_ordering_puts_each_choice_on_the_strong_modes():
    gains = np.geomspace([1, 0.5], [30, 0.01], 8)
    inputs = wf.AdaptiveModulation([("4pam", "bpsk"), ("8pam", None)])
    problem = wf.Problem(gains=gains, energy=np.full(8, 10.0), inputs=inputs)
    swapped = np.where(np.arange(8)[:, None] % 2, problem.gains, problem.gains[:, ::-1])
    shuffled = problem.replace(
        gains=swapped, inputs=wf.AdaptiveModulation([("bpsk", "4pam"), (None, "8pam")])
    )
    found, expected = wf.mercury_water_flowing(shuffled, ordered=True), wf.mercury_water_flowing(problem)
    np.testing.assert_allclose(found.bits, expected.bits, rtol=1e-10)
    np.testing.assert_allclose(found.bits, bits_by_quadrature(shuffled, found), atol=1e-4)
    np.testing.assert_allclose(wf.precoders(shuffled, found.powers, found.rotations), found.precoders)
    assert len(np.unique(found.modulation)) == 2


@pytest.mark.parametrize("hardware", [None, pytest.param(HARDWARE, marks=slow)], ids=["ideal", "hardware"])
def test_derivatives_match_finite_differences(hardware):
    random = np.random.default_rng(0)
    inputs = wf.AdaptiveModulation(REAL)
    given = random.normal(size=(6, 2, 2)), 30 * random.random(6) + 5, hardware
    flat, rebuilt = jax.flatten_util.ravel_pytree(given)

    def bits(flat):
        channels, energy, hardware = rebuilt(flat)
        found = wf.mercury_water_flowing(
            wf.Problem(channels, energy=energy, inputs=inputs, hardware=hardware)
        )
        return found.total_bits + jnp.sum(found.powers**2) / 100

    bits, gradient = jax.jit(bits), jax.jit(jax.grad(bits))(flat)
    for direction in random.normal(size=(5, len(flat))):
        assert gradient @ direction == approx(central_difference(bits, flat, direction), rel=1e-4)


@slow
def test_a_batch_and_float32_agree_with_single_problems():
    problems = [seeded(seed, shape=(40, 3), per="subcarrier", capacity=60.0) for seed in range(6)]
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems)
    broken = jax.tree.map(lambda leaf: leaf.at[0].set(jnp.nan), stack)
    solve = jax.jit(jax.vmap(wf.mercury_water_flowing))
    together, single = solve(broken), solve(jax.tree.map(lambda leaf: leaf.astype("float32"), stack))
    assert np.isnan(together.total_bits[0]) and not together.converged[0]
    assert together.modulation.shape == (6, 40, 3) and single.converged.all()
    for number, problem in enumerate(problems[1:], 1):
        expected = wf.mercury_water_flowing(problem).total_bits
        assert together.total_bits[number] == approx(expected, rel=1e-9)
        assert single.total_bits[number] == approx(expected, rel=1e-4)


@pytest.mark.parametrize("scale", [0.0, 1e-9, 1e9])
def test_extreme_energies(scale):
    problem = seeded(0, REAL, (8,))
    problem = problem.replace(energy=scale * problem.energy)
    found = wf.mercury_water_flowing(problem)
    assert found.converged
    assert found.total_bits == approx(best_of_all_sequences(problem), rel=1e-7, abs=0)


@slow
@pytest.mark.parametrize("receiver", ["joint", "bitwise", "linear"])
def test_the_real_day(receiver):
    """The expected bits are dual values from an independent implementation, by quadrature."""
    rows = [
        (24, wf.AdaptiveModulation(FIVE), 5066, 4995),
        (30, wf.AdaptiveModulation(FIVE), 6984, 6980),
        (30, wf.AdaptiveModulation(FIVE, "subcarrier"), 7016, 7012),
        (30, wf.AdaptiveModulation(ladder(2, "complex")), 7423, 7378),
    ]
    for gain_db, inputs, joint, others in rows:
        found = wf.mercury_water_flowing(real_day(gain_db, inputs, receiver))
        assert found.total_bits == approx(joint if receiver == "joint" else others, rel=3e-4)


@pytest.mark.parametrize(
    ("choices", "expected"),
    [
        (FIVE, ["16-qam", "16-qam"]),
        ([("bpsk", "bpsk"), ("16pam", None)], ["16-pam", "bpsk", "bpsk"]),  # each is the better at some SNR
        ([("qpsk", None), ("gaussian", None)], ["gaussian"]),
        # A mean takes power, so below -40 dB one stream without it beats two streams with it.
        ([("qpsk", None), (wf.Constellation(QPSK + 0.01),) * 2], ["custom", "custom", "qpsk"]),
    ],
)
def test_covering_inputs(choices, expected):
    field = "real" if "bpsk" in choices[0] else "complex"
    assert [stream.name for stream in covering_inputs(wf.AdaptiveModulation(choices), field)] == expected


def test_the_bounds_are_above_every_choice_and_exact_for_one_stream():
    for seed in range(6):
        problem = seeded(seed, REAL, (8,))
        tight = wf.upper_bound(problem, tight=True)
        assert tight <= wf.upper_bound(problem)
        # In saturation the two are equal, to the accuracy of the scalar tables.
        assert wf.mercury_water_flowing(problem).total_bits <= tight * (1 + 1e-10)
        assert all(wf.upper_bound(held(problem, own), tight=True) <= tight * (1 + 1e-7) for own in REAL)
    alone = seeded(0, [("bpsk", None), (None, "4pam")], (8,))
    best = wf.mercury_water_flowing(alone, ordered=True).total_bits
    assert wf.upper_bound(alone, tight=True) == approx(best, rel=1e-6)
