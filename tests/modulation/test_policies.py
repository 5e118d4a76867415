"""The online policies with a choice of modulation."""

import functools

import jax
import numpy as np
import pytest

import jaxwf as wf
from tests.causal.test_causality import SLOTS, by_slot, futures, greedy
from tests.hardware.nodes import assert_sound
from tests.modulation.exhaustive import FIVE, HARDWARE, REAL, bits_by_quadrature, held, seeded
from tests.oracles import approx, assert_feasible, central_difference

slow = pytest.mark.slow
rotating = functools.partial(wf.adaptive_online, rotate=True)


@pytest.mark.parametrize(
    ("solver", "hardware"),
    [
        pytest.param(wf.adaptive_online, None, id="adaptive"),
        pytest.param(wf.online, None, id="window", marks=slow),
        pytest.param(wf.adaptive_online, HARDWARE, id="adaptive on hardware", marks=slow),
        pytest.param(rotating, None, id="rotating", marks=slow),
    ],
)
def test_choices_are_causal_and_truly_scored(solver, hardware):
    used = set()
    for seed in range(4):
        random, problem = np.random.default_rng(seed), seeded(seed, REAL, (SLOTS,), hardware=hardware)
        found = solver(problem)
        assert found.converged
        assert_feasible(problem, found) if hardware is None else assert_sound(problem, found, online=True)
        assert abs(found.total_bits - bits_by_quadrature(problem, found).sum()) < 4 * found.stderr + 1e-3
        used |= set(found.modulation[found.bits > 0].tolist())
        for energy, gains in futures(problem, random):
            past = random.integers(1, SLOTS)
            energy[:past], gains[:past] = problem.energy[:past], problem.gains[:past]
            after = by_slot(solver(problem.replace(energy=energy, gains=gains)))
            for name, values in by_slot(found).items():
                np.testing.assert_array_equal(after[name][:past], values[:past], err_msg=name)
    assert used == {0, 1}


@slow
def test_the_adaptive_policy_gains_by_choosing_and_nears_the_optimum():
    problems = [seeded(seed, REAL, (SLOTS,)) for seed in range(20)]
    choosing = sum(wf.adaptive_online(problem).total_bits for problem in problems)
    for choice in REAL:
        assert choosing > sum(wf.adaptive_online(held(problem, choice)).total_bits for problem in problems)
    assert 0.93 < choosing / sum(wf.mercury_water_flowing(problem).total_bits for problem in problems) < 1


def test_a_users_policy_gets_the_best_choice_for_its_powers():
    problem = seeded(0, [("qpsk", "qpsk"), ("64qam", "qpsk")], (SLOTS, 2), "subcarrier", receiver="bitwise")
    found = wf.simulate(problem, greedy)
    channels = np.sqrt(problem.gains * found.powers)[..., None] * np.eye(2)[None, None]
    bits = np.array([wf.achievable_rate(channels, own, "bitwise") for own in problem.inputs.choices])
    np.testing.assert_array_equal(found.modulation, bits.argmax(0))
    np.testing.assert_allclose(found.bits, bits.max(0).sum(1), atol=1e-9)
    assert len(np.unique(found.modulation)) == 2


@slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_adaptive_policy_converges_for_a_bitwise_receiver(dtype):
    """The powers aim at the mutual information there, so the plan's demand need not rise with the level."""
    for seed in range(40):
        problem = seeded(seed, FIVE, (SLOTS,), receiver="bitwise", capacity=80.0)
        found = wf.adaptive_online(jax.tree.map(lambda leaf: leaf.astype(dtype), problem))
        assert found.converged and found.total_bits > 0


@slow
def test_the_adaptive_policy_is_differentiable():
    problem = seeded(3, REAL, (SLOTS,))
    bits = jax.jit(
        lambda factor: wf.adaptive_online(problem.replace(energy=factor * problem.energy)).total_bits
    )
    assert jax.grad(bits)(1.0) == approx(central_difference(bits, 1.0, 1.0), rel=1e-4)
