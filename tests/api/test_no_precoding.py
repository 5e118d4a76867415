"""`no_precoding`, against CVXPY for its powers and quadrature for its bits."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxwf as wf
from tests import oracles
from tests.information.receivers.oracle import bitwise_rate, linear_rate
from tests.shared import shared_file

RNG = np.random.default_rng(0)
CHANNELS = RNG.normal(size=(6, 2, 2, 2))
ENERGY = np.array([0.0, 6.0, 0.0, 9.0, 1.0, 0.0])
PROBLEM = wf.Problem(
    CHANNELS, energy=ENERGY, inputs="bpsk", slot_duration=0.5, capacity=np.inf, peak_power=np.inf
)
NODE = wf.Hardware(circuit_power=8.0, amplifier_efficiency=0.5, leakage=0.3, charge_efficiency=0.8)
SLOW = pytest.mark.slow
RATES = {
    "joint": lambda channel: oracles.hermite(channel, [oracles.pam_points(2)] * 2, nodes=60)[0],
    "bitwise": lambda channel: bitwise_rate(channel, "bpsk"),
    "linear": lambda channel: linear_rate(channel, "bpsk", False, 201),
}


def totals(solution):
    return np.asarray(solution.powers).reshape(len(solution.powers), -1).sum(1)


def exact_bits(problem, solution):
    channels, rate = np.asarray(problem.channels) @ np.asarray(solution.precoders), RATES[problem.receiver]
    return solution.duty * np.array([sum(map(rate, slot)) if slot.any() else 0 for slot in channels])


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({}, [0, 6, 6, 20 / 3, 20 / 3, 20 / 3]),
        ({"capacity": 7.0}, [0, 6, 6, 16 / 3, 16 / 3, 16 / 3]),
        ({"peak_power": 5.0}, [0, 5, 5, 5, 5, 5]),
        ({"energy": 0 * ENERGY}, [0] * 6),
        ({"energy": 1e-20 * ENERGY}, 1e-20 * np.array([0, 6, 6, 20 / 3, 20 / 3, 20 / 3])),
    ],
)
def test_the_power_is_as_even_as_the_battery_allows(limits, expected):
    problem = PROBLEM.replace(**limits)
    found = wf.no_precoding(problem)
    oracles.assert_feasible(problem, found)
    assert found.converged
    np.testing.assert_allclose(totals(found), expected, rtol=1e-9)
    each = np.sqrt(np.array(expected) / 4)[:, None, None, None]
    np.testing.assert_allclose(found.precoders, each * np.ones((2, 1, 1)) * np.eye(2), rtol=1e-9)
    np.testing.assert_allclose(
        wf.precoders(problem, found.powers, found.rotations), found.precoders, atol=1e-12
    )


@pytest.mark.parametrize(
    "receiver", ["joint", *(pytest.param(own, marks=SLOW) for own in ("bitwise", "linear"))]
)
def test_the_bits_are_those_of_the_receiver(receiver):
    problem = PROBLEM.replace(receiver=receiver)
    found = wf.no_precoding(problem, key=jax.random.key(1))
    assert 0 < found.stderr < 0.02
    assert found.total_bits == oracles.approx(exact_bits(problem, found).sum(), abs=4 * float(found.stderr))
    np.testing.assert_allclose(wf.evaluate(problem, found, key=jax.random.key(1)), found.bits, rtol=1e-6)


@pytest.mark.parametrize("hardware", [None, pytest.param(NODE, marks=SLOW)])
def test_the_schedule_does_not_depend_on_the_channels(hardware):
    problem = PROBLEM.replace(hardware=hardware)
    first = wf.no_precoding(problem)
    for channels in 1e3 * CHANNELS[::-1], 0 * CHANNELS:
        other = wf.no_precoding(problem.replace(channels=channels))
        for name in "powers", "duty", "precoders", "battery":
            np.testing.assert_array_equal(getattr(other, name), getattr(first, name))


@SLOW
@pytest.mark.parametrize(("capacity", "peak"), [(np.inf, np.inf), (9.5, np.inf), (np.inf, 4.0)])
def test_on_hardware_the_schedule_maximises_the_sum_of_square_roots(capacity, peak):
    problem = PROBLEM.replace(hardware=NODE, capacity=capacity, peak_power=peak)
    found = wf.no_precoding(problem)
    duty, radiated, battery = (cp.Variable(6, nonneg=True) for _ in range(3))  # radiated = duty × P
    stored = np.exp(-0.3 * 0.5) * cp.hstack([0, battery[:-1]])
    left = cp.minimum(stored + ENERGY, min(capacity, 99)) - 0.5 * (8 * duty + radiated / 0.5)
    constraints = [battery <= left, battery <= 0.8 * left + 0.2 * stored, radiated <= min(peak, 99) * duty]
    worth = sum(cp.geo_mean(cp.hstack([duty[n], radiated[n]])) for n in range(6))
    best = cp.Problem(cp.Maximize(worth), [*constraints, duty <= 1]).solve(cp.CLARABEL)
    assert found.converged and found.duty @ np.sqrt(totals(found)) == oracles.approx(best, rel=1e-5)
    assert found.total_bits == oracles.approx(exact_bits(problem, found).sum(), abs=4 * float(found.stderr))


@SLOW
@pytest.mark.parametrize(("dtype", "unit"), [(np.float64, 1.0), (np.float32, 1e-9)])
def test_a_burst_radiates_what_the_circuits_would_have(dtype, unit):
    node = wf.Hardware(circuit_power=40 * unit, amplifier_efficiency=0.5)
    problem = PROBLEM.replace(
        channels=CHANNELS.astype(dtype), energy=(unit * ENERGY).astype(dtype), hardware=node
    )
    found = wf.no_precoding(problem)
    assert found.converged and found.bits.dtype == dtype and found.duty.max() < 1
    np.testing.assert_allclose(totals(found)[found.duty > 0], 20 * unit, rtol=1e-3)
    assert found.duty.sum() == pytest.approx(ENERGY.sum() / (0.5 * 80), rel=1e-3)


@SLOW
@pytest.mark.parametrize("hardware", [None, NODE])
def test_jit_vmap_and_derivatives_also_at_equal_gains(hardware):
    channels = np.concatenate([CHANNELS[:4], np.tile(np.eye(2), (2, 2, 1, 1))])
    problem, turn = PROBLEM.replace(hardware=hardware), RNG.normal(size=CHANNELS.shape)

    def moved(steps):
        return problem.replace(channels=channels + steps[0] * turn, energy=ENERGY * (1 + steps[1]) + steps[2])

    def exact(steps):
        return exact_bits(moved(steps), wf.no_precoding(moved(steps))).sum()

    both = jax.value_and_grad(lambda steps: wf.no_precoding(moved(steps), samples=2**16).total_bits)
    bits, slopes = jax.jit(jax.vmap(both))(np.array([[0.0, 0, 0], [0, -2, 0]]))
    at = exact(np.zeros(3))
    assert bits[0] == oracles.approx(at, abs=5e-3) and np.isnan(bits[1])  # the second has negative energy
    np.testing.assert_allclose(slopes[0], [(exact(1e-6 * step) - at) / 1e-6 for step in np.eye(3)], rtol=0.02)


@SLOW
@pytest.mark.parametrize("receiver", list(RATES))
def test_optimised_precoders_are_never_below_it(receiver):
    fading = np.random.default_rng(1).normal(size=(4, 2, 2, 2)) @ [1, 1j] / np.sqrt(2)
    near_identity, ill_conditioned = np.eye(2) + 0.05 * fading, 1 + 0.05 * fading
    for channels in fading, near_identity, ill_conditioned:
        for power in 0.1, 10, 100, 1000:
            energy = power * np.array([2, 0, 1.5, 0.5])
            problem = wf.Problem(channels, energy=energy, inputs="16qam", receiver=receiver)
            best, plain = wf.optimize_precoders(problem), wf.no_precoding(problem)
            assert best.total_bits >= plain.total_bits - 3 * np.hypot(best.stderr, plain.stderr) - 1e-9


def test_problems_that_have_no_such_baseline_are_refused():
    for changes, message in [
        ({"gains": np.ones((6, 2))}, "needs channel matrices"),
        ({"inputs": ["bpsk"]}, "has 1 for 2 antennas"),
        (
            {"inputs": wf.AdaptiveModulation([("bpsk", "bpsk")])},
            "needs fixed `inputs`.*mercury_water_flowing",
        ),
        ({"channels": np.ones((6, 4, 4)), "inputs": "64qam", "field": None}, r"2\^24 points"),
    ]:
        with pytest.raises(ValueError, match=message):
            wf.no_precoding(PROBLEM.replace(**changes))


@SLOW
@pytest.mark.parametrize(
    ("receiver", "expected"), [("joint", (4746, 7089)), ("bitwise", (3107, 5869)), ("linear", (2780, 4548))]
)
def test_the_real_day(receiver, expected):
    """At gains of 24 and 30 dB. The figures are a prototype's Monte Carlo estimates, good to about 0.2%."""
    harvest = wf.io.read_harvest(shared_file("data/midc_20181014.txt"), area=1e-4, efficiency=0.15, slot=1800)
    channels = wf.io.read_channels(shared_file("data/intel5300_csi.npy"))[:48].astype(complex)
    for gain_db, bits in zip((24, 30), expected, strict=True):
        problem = wf.Problem(
            10 ** (gain_db / 20) * channels,
            energy=harvest.arrivals,
            inputs="16qam",
            slot_duration=1800,
            receiver=receiver,
        )
        assert wf.no_precoding(problem, samples=1024).total_bits == oracles.approx(bits, rel=3e-3)
