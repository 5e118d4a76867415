"""`evaluate` with a choice of modulation, against quadrature on the columns of H B that are sent."""

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import jaxwf as wf
from jaxwf._runtime.sparse_map import sparse_map
from jaxwf.model.evaluation import rescored
from jaxwf.model.modulation import sent
from tests import oracles
from tests.information.receivers.oracle import bitwise_rate, linear_rate
from tests.made_up import solution_for

RNG = np.random.default_rng(0)
CHOICES = [("bpsk", "bpsk"), ("4-pam", "bpsk"), (None, "4-pam")]
GAINS = 0.2 + RNG.exponential(size=(2, 2, 2))
POWERS = 0.5 + 2 * RNG.random(GAINS.shape)
TURNS = np.array([[oracles.turn(angle) for angle in slot] for slot in RNG.uniform(0.3, 1.2, (2, 2))])
MODULATION = {"slot": np.array([2, 1]), "subcarrier": np.array([[2, 0], [1, 2]])}
SLOW = pytest.mark.slow


def adaptive(per="subcarrier", choices=CHOICES, **options):
    return wf.Problem(gains=GAINS, energy=[1, 1], inputs=wf.AdaptiveModulation(choices, per), **options)


def exact(problem, powers, rotations, modulation):
    """Each slot's bits, from the definition of the receiver's rate."""
    shape, is_complex = powers.shape[:2], problem.field == "complex"
    channels = np.sqrt(np.asarray(problem.gains) * powers)[..., None] * np.conj(rotations).swapaxes(-1, -2)
    index, bits = np.broadcast_to(modulation.reshape(len(powers), -1), shape), np.zeros(shape)
    for where in np.ndindex(shape):
        choice = problem.inputs.choices[index[where]]
        channel, inputs = channels[where][:, [own is not None for own in choice]], sent(choice)
        channel = np.linalg.qr(channel, mode="r")  # as few dimensions of noise as there are streams
        if problem.receiver == "joint":
            points = [own.points for own in inputs]
            bits[where] = oracles.hermite(channel, points, None, 14 if is_complex else 60, is_complex)[0]
        elif problem.receiver == "bitwise":
            bits[where] = bitwise_rate(channel, inputs)
        else:
            bits[where] = linear_rate(channel, inputs, is_complex)
    return bits.sum(1)


@pytest.mark.parametrize(
    ("receiver", "per"),
    [
        ("joint", "subcarrier"),
        ("joint", "slot"),
        pytest.param("bitwise", "subcarrier", marks=SLOW),
        pytest.param("linear", "subcarrier", marks=SLOW),
    ],
)
def test_each_channel_is_scored_with_its_own_choice(receiver, per):
    problem, modulation = adaptive(per, receiver=receiver), MODULATION[per]
    parallel = exact(problem, POWERS, np.eye(2), modulation)
    np.testing.assert_allclose(wf.evaluate(problem, POWERS, modulation=modulation), parallel, atol=1e-4)
    found = wf.evaluate(problem, POWERS, TURNS, modulation=modulation, samples=2**15)
    np.testing.assert_allclose(found, exact(problem, POWERS, TURNS, modulation), atol=3e-3)


@SLOW
@pytest.mark.parametrize("receiver", ["joint", "linear"])
def test_complex_field(receiver):
    problem = adaptive(choices=[("qpsk", "qpsk"), ("qpsk", "bpsk"), ("8psk", None)], receiver=receiver)
    rotations, modulation = TURNS * np.array([1, np.exp(0.5j)])[:, None], MODULATION["subcarrier"]
    for given, matrices in (None, np.eye(2)), (rotations, rotations):
        found = wf.evaluate(problem, POWERS, given, modulation=modulation, samples=2**15)
        np.testing.assert_allclose(found, exact(problem, POWERS, matrices, modulation), atol=3e-3)


def test_a_choice_held_throughout_is_the_fixed_problem():
    fixed = wf.Problem(gains=GAINS, energy=[1, 1], inputs=CHOICES[1])
    for rotations in None, TURNS:
        expected = wf.evaluate(fixed, POWERS, rotations, modulation=np.zeros(2), samples=2**15)
        found = wf.evaluate(adaptive("slot"), POWERS, rotations, modulation=[1, 1], samples=2**15)
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_solution_is_rescored_with_its_modulation():
    problem, modulation = adaptive(), MODULATION["subcarrier"]
    for rotations in TURNS, np.eye(2)[::-1]:
        solution = solution_for(problem, POWERS, rotations=rotations, modulation=modulation)
        bits, stderr = rescored(problem, solution, jax.random.key(0), 2**15)
        assert (stderr > 0) == (rotations is TURNS)
        assert bits == pytest.approx(
            exact(problem, POWERS, rotations, modulation).sum(), abs=4 * stderr + 1e-4
        )


@pytest.mark.parametrize(
    ("modulation", "message"),
    [
        (None, "`modulation` is None.*AdaptiveModulation"),
        ([0, 1], r"`modulation` has shape \(2,\).*\(2, 2\)"),
        ([[0, 3], [0, 0]], r"`modulation`\[0, 1\] is 3.*from 0 to 2"),
        ([[0, -1], [0, 0]], "is -1"),
        ([[0, 2**32], [0, 0]], "is 4294967296"),
        ([[0, 0.5], [0, 0]], "is 0.5; pass whole numbers"),
        ([[0, np.nan], [0, 0]], "is NaN"),
        ("qpsk", "not a rectangular array of numbers"),
    ],
)
def test_a_bad_modulation_is_refused(modulation, message):
    with pytest.raises(ValueError, match=message):
        wf.evaluate(adaptive(), POWERS, modulation=modulation)


def test_fixed_inputs_have_only_choice_zero():
    with pytest.raises(ValueError, match=r"`modulation`\[1\] is 1; the problem's inputs are fixed"):
        wf.evaluate(wf.Problem(gains=GAINS, energy=[1, 1], inputs="bpsk"), POWERS, modulation=[0, 1])


@pytest.mark.parametrize("rotations", [None, pytest.param(TURNS, marks=SLOW)], ids=["parallel", "rotated"])
def test_traced_modulations_keep_values_and_gradients_and_a_bad_one_gives_nan(rotations):
    problem, direction = adaptive(), RNG.random(POWERS.shape)
    good = [MODULATION["subcarrier"], np.ones((2, 2), int)]
    bad = [np.full((2, 2), value) for value in (3, -1, 0.5)]

    def total(powers, modulation):
        return wf.evaluate(problem, powers, rotations, modulation=modulation, samples=2**15).sum()

    bits, slopes = jax.jit(jax.vmap(jax.value_and_grad(total), (None, 0)))(POWERS, np.stack(good + bad))
    assert np.isnan(bits[2:]).all()
    matrices = np.eye(2) if rotations is None else rotations
    for modulation, own_bits, slope in zip(good, bits, slopes, strict=False):
        assert own_bits == oracles.approx(total(POWERS, modulation), rel=1e-12)
        expected = oracles.central_difference(
            lambda powers, modulation=modulation: exact(problem, powers, matrices, modulation).sum(),
            POWERS,
            direction,
        )
        assert (slope * direction).sum() == oracles.approx(expected, rel=3e-3)


@SLOW
def test_a_large_array_is_scored_in_groups_that_leave_out_the_silent_streams():
    """2^24 joint points. In slot 1 the first stream shares its modes only with a silent one."""
    rng, choices = (
        np.random.default_rng(1),
        [("4-pam",) * 12, ("4-pam", None, *["4-pam"] * 10), ("bpsk",) * 12],
    )
    problem = wf.Problem(
        gains=0.2 + rng.random((2, 12)), energy=[1, 1], inputs=wf.AdaptiveModulation(choices)
    )
    powers, turn = 1 + rng.random((2, 12)), oracles.turn(0.6)
    rotations = np.stack([block_diag(*[turn] * 6)] * 2)
    channels, points = (
        np.sqrt(np.asarray(problem.gains) * powers)[..., None] * rotations.mT,
        oracles.pam_points(4),
    )
    expected = np.zeros(2)
    for slot, first in np.ndindex(2, 6):
        block = channels[slot, 2 * first : 2 * first + 2, 2 * first : 2 * first + 2]
        block = block[:, :1] if (slot, first) == (1, 0) else block
        expected[slot] += oracles.hermite(block, [points] * block.shape[1])[0]
    modulation = np.array([0, 1])
    np.testing.assert_allclose(
        wf.evaluate(problem, powers, rotations, modulation=modulation), expected, atol=0.01
    )
    traced = jax.jit(
        lambda rotations, modulation: wf.evaluate(problem, powers, rotations, modulation=modulation)
    )
    np.testing.assert_allclose(traced(rotations, modulation), expected, atol=0.01)

    # Only the channels that use a large choice are held to its limit.
    rotations[1] = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    assert (
        np.isfinite(traced(rotations, np.array([0, 2]))).all()
        and np.isnan(traced(rotations, modulation)).all()
    )
    with pytest.raises(ValueError, match=r"mixes 11 streams in slot 1.*2\^22 points"):
        wf.evaluate(problem, powers, rotations, modulation=modulation)


def test_rows_that_are_not_wanted_are_not_computed_even_under_vmap():
    seen, rows = [], np.arange(1.0, 131)  # in chunks of three

    def doubled(chunk):
        jax.debug.callback(lambda own: seen.extend(own.tolist()), chunk)
        return 2 * chunk

    wanted = np.stack([rows % 50 == 0, rows % 40 == 0, rows < 0])
    found = jax.jit(jax.vmap(lambda wanted: sparse_map(doubled, jax.numpy.asarray(rows), wanted)))(wanted)
    np.testing.assert_array_equal(found, 2 * rows * wanted)
    jax.effects_barrier()
    assert len(seen) == 3 * 3  # one chunk for each element of the batch
