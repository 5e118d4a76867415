"""`evaluate(problem, solution)`: a solution's own precoders, sent over channels that it was not made for."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import ortho_group

import jaxwf as wf
from tests import oracles
from tests.information.receivers.oracle import bitwise_rate, linear_rate
from tests.made_up import solution_for

RNG = np.random.default_rng(0)
ESTIMATED = RNG.normal(size=(2, 2, 2, 2))
TRUE = ESTIMATED + 0.5 * RNG.normal(size=ESTIMATED.shape)
POWERS = 0.5 + 2 * RNG.random((2, 2, 2))
PROBLEM = wf.Problem(ESTIMATED, energy=[4, 4], inputs=("4-pam", "bpsk"))
POINTS = [oracles.pam_points(4), oracles.pam_points(2)]
SLOW = pytest.mark.slow


def design(problem, powers, rotations=None, **changes):
    precoders = wf.precoders(problem, powers, rotations)
    return solution_for(problem, powers, rotations=rotations, precoders=precoders, **changes)


def exact(channels, precoders, rate=lambda channel: oracles.hermite(channel, POINTS, nodes=60)[0]):
    return np.array([sum(map(rate, slot)) for slot in channels @ np.asarray(precoders)])


@pytest.mark.parametrize(
    ("receiver", "options"),
    [
        ("joint", {}),
        pytest.param("bitwise", {"rate": lambda g: bitwise_rate(g, PROBLEM.inputs)}, marks=SLOW),
        pytest.param("linear", {"rate": lambda g: linear_rate(g, PROBLEM.inputs, False)}, marks=SLOW),
    ],
)
def test_the_solutions_own_precoders_and_duty_are_sent(receiver, options):
    duty = np.array([1, 0.25])
    solution = design(PROBLEM, POWERS, oracles.turn(0.5), duty=duty)
    found = wf.evaluate(PROBLEM.replace(channels=TRUE, receiver=receiver), solution, samples=2**15)
    np.testing.assert_allclose(found, duty * exact(TRUE, solution.precoders, **options), atol=3e-3)


def test_only_channels_with_interference_are_sampled_and_each_on_its_own_points():
    same = np.tile(ESTIMATED[:1], (2, 1, 1, 1))
    solution = design(PROBLEM.replace(channels=same), POWERS[[0, 0]], duty=None)
    partly = PROBLEM.replace(channels=np.stack([same[0], TRUE[0]]))
    for evaluate in wf.evaluate, jax.jit(wf.evaluate, static_argnames="samples"):
        first, second = (evaluate(partly, solution, key=jax.random.key(n), samples=2**15) for n in range(2))
        assert first[0] == second[0] == oracles.approx(wf.evaluate(PROBLEM, POWERS)[0], rel=1e-12)
        assert first[1] != second[1]
    bits = wf.evaluate(PROBLEM.replace(channels=TRUE[[0, 0]]), solution, samples=2**15)
    assert 0 < abs(bits[0] - bits[1]) < 3e-3


@pytest.mark.parametrize(
    ("dtype", "condition", "options"),
    [
        (np.complex128, 1e6, {}),
        pytest.param(np.complex64, 100, {}, marks=SLOW),
        pytest.param(np.complex128, 3, {"receiver": "linear", "hardware": wf.Hardware(2.0, 0.5)}, marks=SLOW),
    ],
)
def test_a_closed_form_on_its_own_problem_gives_back_its_bits(dtype, condition, options):
    rng = np.random.default_rng(1)
    left, _, right = np.linalg.svd(rng.normal(size=(3, 3, 2, 2)) @ [1, 1j], full_matrices=False)
    channels = (left * [condition, 1] @ right).astype(dtype)
    problem = wf.Problem(channels, energy=[9, 0, 4], inputs=("16qam", "qpsk"), **options)
    solution = wf.mercury_water_flowing(problem)
    assert (solution.powers > 0).all(1).any()
    rounding = (100 + condition) * np.finfo(dtype).eps  # the weak gain is known only to this
    np.testing.assert_allclose(wf.evaluate(problem, solution), solution.bits, rtol=rounding)


def test_powers_and_rotations_alone_hide_the_loss_from_a_wrong_estimate():
    """A beam on an estimate's strong mode, which is the true channel's weak mode."""
    true = PROBLEM.replace(channels=np.tile(np.diag([2.0, 0.1]), (2, 2, 1, 1)))
    solution = design(true.replace(channels=true.channels[..., ::-1]), POWERS * [1, 0])
    kept, seeming = (wf.evaluate(true, given) for given in (solution, solution.powers))
    np.testing.assert_allclose(kept, wf.scalar_information(0.01 * POWERS[..., 0], "4-pam").sum(1), rtol=1e-9)
    np.testing.assert_allclose(seeming, wf.scalar_information(4 * POWERS[..., 0], "4-pam").sum(1), rtol=1e-9)


@SLOW
def test_the_gain_of_rotations_seems_to_survive_an_error_that_removes_much_of_it():
    rng = np.random.default_rng(2)
    channels, error = rng.normal(size=(2, 32, 2, 2, 2)) @ [1, 1j] / np.sqrt(2)
    true = wf.Problem(channels, energy=np.full(32, 10), inputs="qpsk")
    estimated = true.replace(channels=0.8 * channels + 0.6 * error)
    perfect, best = wf.optimize_precoders(true), wf.optimize_precoders(estimated)
    closed_form = wf.mercury_water_flowing(true).total_bits
    kept, seeming = (
        (wf.evaluate(true, *given).sum() - closed_form) / (perfect.total_bits - closed_form)
        for given in ((best,), (best.powers, best.rotations))
    )
    assert kept < seeming - 0.3


def test_the_modulation_is_the_solutions_and_gains_stand_for_a_diagonal_channel():
    inputs = wf.AdaptiveModulation([("4-pam", "bpsk"), (None, "bpsk")])
    problem = wf.Problem(gains=POWERS[::-1], energy=[1, 1], inputs=inputs)
    solution = design(problem, POWERS, oracles.turn(0.5), modulation=np.array([0, 1]))
    gains = POWERS[:, ::-1]
    first, second = np.sqrt(gains)[..., None] * np.asarray(solution.precoders)
    expected = [
        sum(oracles.hermite(channel, POINTS, nodes=60)[0] for channel in first),
        sum(oracles.hermite(channel[:, 1:], POINTS[1:], nodes=60)[0] for channel in second),
    ]
    found = wf.evaluate(problem.replace(gains=gains), solution, samples=2**15)
    np.testing.assert_allclose(found, expected, atol=3e-3)


@SLOW
def test_derivatives_in_the_channels_at_the_estimate_and_away_from_it():
    solution, direction = design(PROBLEM, POWERS), RNG.normal(size=TRUE.shape)
    for channels in TRUE, ESTIMATED:

        def total(step, channels=channels):
            problem = PROBLEM.replace(channels=channels + step * direction)
            return wf.evaluate(problem, solution, samples=2**15).sum()

        below, at, above = (
            exact(channels + step * direction, solution.precoders).sum() for step in (-1e-3, 0, 1e-3)
        )
        assert jax.grad(total)(0.0) == oracles.approx((above - below) / 2e-3, abs=5e-3)
        assert jax.hessian(total)(0.0) == oracles.approx((above - 2 * at + below) / 1e-6, rel=0.02)


@SLOW
@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_large_array_is_scored_and_differentiated_while_its_groups_stay_apart(size):
    rng = np.random.default_rng(size)
    channels, powers = rng.normal(size=(1, 12, 12)) / 3, 1 + rng.random((1, 12))
    problem = wf.Problem(channels, energy=[1], inputs="4-pam")
    rotations = block_diag(*[ortho_group.rvs(size, random_state=rng) if size > 1 else 1] * (12 // size))
    solution = design(problem, powers, rotations)

    def sent(scale):
        return wf.evaluate(problem.replace(channels=scale * channels), solution, samples=2**14).sum()

    def redesigned(scale):
        return wf.evaluate(problem, scale**2 * powers, rotations, samples=2**14).sum()

    expected = jax.value_and_grad(redesigned)(1.2)
    assert sent(1.2) == oracles.approx(expected[0], abs=0.01)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(sent))(1.2), expected, atol=0.02)

    wrong = problem.replace(channels=channels + 0.1 * rng.normal(size=channels.shape))
    with pytest.raises(ValueError, match=r"`solution` mixes 12 streams in slot 0.*information_bounds"):
        wf.evaluate(wrong, solution)
    assert np.isnan(jax.jit(lambda problem: wf.evaluate(problem, solution, samples=2**14))(wrong)).all()


def test_what_makes_no_sense_is_refused():
    solution = design(PROBLEM, POWERS)
    adaptive = wf.AdaptiveModulation([("4-pam", "bpsk"), ("4-pam", None)])
    by_gains = PROBLEM.replace(gains=POWERS)
    for name, value in {"rotations": np.eye(2), "duty": [1, 1], "modulation": [0, 0]}.items():
        with pytest.raises(ValueError, match=f"`{name}` was given with a Solution"):
            wf.evaluate(PROBLEM, solution, **{name: value})
    for problem, changes, message in [
        (PROBLEM.replace(field="complex"), {}, "made in the real field, but the problem is complex"),
        (PROBLEM.replace(channels=TRUE[:, 0]), {}, r"`solution.precoders` has shape \(2, 2, 2, 2\)"),
        (PROBLEM.replace(channels=np.tile(TRUE, 2)), {}, r"this problem sends \(2, 2, 4, 2\)"),
        (by_gains, {}, "made for channel matrices"),
        (PROBLEM, {"precoders": np.nan * ESTIMATED}, "`solution.precoders`.* is NaN"),
        (PROBLEM, {"precoders": 1j * ESTIMATED}, "is complex but the problem is real"),
        (PROBLEM, {"duty": [1, 2]}, r"`solution.duty`\[1\] is 2"),
        (PROBLEM, {"modulation": [0, 1]}, "the problem's inputs are fixed"),
        (PROBLEM.replace(inputs=adaptive), {"modulation": None}, "`solution.modulation` is None"),
        (PROBLEM.replace(inputs=adaptive), {"modulation": [0, 2]}, "from 0 to 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            wf.evaluate(problem, dataclasses.replace(solution, **changes))
    assert np.isnan(jax.jit(wf.evaluate)(by_gains, solution)).all()
