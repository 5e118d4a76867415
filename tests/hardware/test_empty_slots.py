"""What a first joule is worth in a slot where nothing arrives, which is a one-sided derivative."""

import jax
import numpy as np
import pytest

import jaxwf as wf

SLOTS = 8
BITS_PER_JOULE = 1 / (2 * np.log(2))  # of a real Gaussian stream with a gain of 1, at zero power


def bits(energy, problem):
    return wf.mercury_water_flowing(problem.replace(energy=energy)).total_bits


value, worth = jax.jit(bits), jax.jit(jax.grad(bits))


@pytest.mark.parametrize(
    ("gains", "energy", "expected"),
    [
        ([3, 4], [0, 0], [3, 4]),  # Spent at once, a joule is worth 3. Stored, it would be worth 4 / 2.
        ([1, 4], [0, 0], [2, 4]),  # It pays to store it, although half is lost.
        ([0.1, 4], [0, 1], [0.4, 0.8]),  # The second slot lives on its own joule, at the slope 4 / (1 + 4).
    ],
)
def test_a_joule_is_spent_at_once_or_stored_at_a_loss(gains, energy, expected):
    problem = wf.Problem(
        gains=np.array(gains, float)[:, None],
        energy=np.array(energy, float),
        inputs="gaussian",
        hardware=wf.Hardware(charge_efficiency=0.5),
    )
    np.testing.assert_allclose(worth(problem.energy, problem), BITS_PER_JOULE * np.array(expected), rtol=1e-9)


def test_a_slot_that_may_not_transmit_saves_its_joule():
    problem = wf.Problem(gains=[[9.0], [2.0]], energy=[0.0, 0.0], inputs="gaussian", peak_power=[0.0, 1.0])
    np.testing.assert_allclose(worth(problem.energy, problem), 2 * BITS_PER_JOULE, rtol=1e-9)


def sparse_harvest(seed, inputs):
    """Half of the slots receive nothing. Some have no channel, and some have a peak power of zero."""
    rng = np.random.default_rng(seed)
    hardware = wf.Hardware(
        circuit_power=rng.choice([0, 0.2, 2]),
        amplifier_efficiency=rng.choice([0.4, 1]),
        idle_power=rng.choice([0, 0, 0, 0.02]),
        leakage=rng.choice([0, 0.1]),
        charge_efficiency=rng.choice([0.3, 0.6, 0.9, 1]),
    )
    return wf.Problem(
        gains=rng.exponential(size=(SLOTS, 2)) * (rng.random((SLOTS, 1)) < 0.9),
        energy=rng.uniform(0.3, 2, SLOTS) * (rng.random(SLOTS) < 0.5),
        inputs=inputs,
        peak_power=rng.choice([0.9, 1e3]) * (rng.random(SLOTS) < 0.9),
        hardware=hardware,
    )


@pytest.mark.slow
def test_the_derivative_in_every_arrival_matches_a_one_sided_difference():
    step = 1e-4
    for seed in range(200):
        problem = sparse_harvest(seed, ("4pam", "bpsk"))
        energy = np.asarray(problem.energy)
        at = np.array(
            [[value(energy + n * step * axis, problem) for axis in np.eye(SLOTS)] for n in range(3)]
        )
        expected = (4 * at[1] - at[2] - 3 * at[0]) / (2 * step)
        # The absolute tolerance is what a duty cycle's ramp costs, about 1e-8 bit, divided by the step.
        np.testing.assert_allclose(worth(energy, problem), expected, rtol=1e-3, atol=2e-4, err_msg=str(seed))
