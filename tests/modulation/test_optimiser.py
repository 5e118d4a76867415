"""`optimize_precoders` with a choice of modulation. Most tests look before the guard of the closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwf as wf
from jaxwf.precoding import rate_objective
from jaxwf.precoding.choices.plan import plan_for
from tests.hardware.nodes import assert_sound
from tests.modulation.exhaustive import FIVE, HARDWARE, bits_by_quadrature, held, real_day, seeded
from tests.oracles import approx, assert_feasible, best_of_two_modes, pam_points
from tests.precoding.problems import unguarded

slow = pytest.mark.slow
# The second choice is not in rank order, and the third has its silent stream first.
CHOICES = [("bpsk", "bpsk"), ("bpsk", "4pam"), (None, "8pam")]
RANKED = [("bpsk", "bpsk"), ("4pam", "bpsk"), ("8pam", None)]


def link(seed, choices=CHOICES, slots=8, antennas=2, **options):
    random = np.random.default_rng(seed)
    channels = random.normal(size=(slots, antennas, antennas))
    energy = 10 ** random.uniform(0.5, 1.7) * random.exponential(size=slots)
    return wf.Problem(channels, energy=energy, inputs=wf.AdaptiveModulation(choices), **options)


def assert_beats_each_choice(problem, found, choices, **options):
    for choice in choices:
        fixed = wf.optimize_precoders(held(problem, choice), **options)
        assert found.total_bits > fixed.total_bits - 4 * np.hypot(found.stderr, fixed.stderr) - 1e-3


@pytest.mark.parametrize("method", ["auto", pytest.param("gradient", marks=slow)])
def test_choices_and_rotations_are_truly_scored_and_beat_each_choice(method):
    used, gains = set(), []
    for seed in range(5):
        problem = link(seed)
        found = unguarded(problem, method=method)
        assert found.converged
        assert_feasible(problem, found)
        assert abs(found.total_bits - bits_by_quadrature(problem, found).sum()) < 4 * found.stderr + 1e-3
        np.testing.assert_allclose(
            wf.precoders(problem, found.powers, found.rotations), found.precoders, atol=1e-12
        )
        assert found.total_bits < wf.upper_bound(problem, tight=True)
        assert_beats_each_choice(problem, found, RANKED, method=method)
        gains.append(found.total_bits / wf.mercury_water_flowing(problem, ordered=True).total_bits - 1)
        used |= set(found.modulation[found.bits > 0].tolist())
    assert min(gains) > 0 and max(gains) > 0.01 and len(used) > 1


@slow
def test_one_slot_is_the_best_of_a_search_by_quadrature():
    inputs = wf.AdaptiveModulation(CHOICES)
    for gains, expected in (([1.0, 0.3], 1), ([8.0, 0.01], 2)):
        pairs = [best_of_two_modes(gains, 20.0, [pam_points(q), pam_points(2)], 24) for q in (2, 4)]
        best = [*pairs, wf.scalar_information(20 * gains[0], "8pam")]
        found = wf.optimize_precoders(wf.Problem(gains=[gains], energy=[20.0], inputs=inputs))
        assert found.total_bits == approx(max(best), abs=4e-3)
        assert best[found.modulation[0]] == approx(best[expected], abs=4e-3)


def test_progress_stats_and_pieces(monkeypatch):
    problem, calls = link(0), []
    found = wf.optimize_precoders(problem, progress=lambda *call: calls.append(call))
    assert calls == [(done, len(calls)) for done in range(1, len(calls) + 1)]
    assert found.stats.keys() == wf.optimize_precoders(held(problem, RANKED[0])).stats.keys()
    monkeypatch.setattr(rate_objective, "_PIECE_WORK", 4e7)  # the score then takes several pieces
    np.testing.assert_allclose(wf.optimize_precoders(problem).bits, found.bits, rtol=1e-12)


def test_the_largest_choices_are_rotated_only_where_that_is_quick():
    inputs = wf.AdaptiveModulation([("16qam",) * 4, ("256qam", "256qam", None, None), ("qpsk",) * 4])

    def group_sizes(slots, method="auto"):
        problem = wf.Problem(gains=np.ones((slots, 4)), energy=np.ones(slots), inputs=inputs)
        return [len(own.approach.layout[0][0]) for own in plan_for(problem, method, None, {}).each]

    assert group_sizes(4) == group_sizes(1000, "gradient") == [4, 2, 4]
    with pytest.warns(UserWarning, match=r"16-qam\) is rotated in pairs, and \(256-qam, 256-qam\) is not"):
        assert group_sizes(1000) == [2, 1, 4]


@slow
def test_three_streams_with_a_search_and_a_table():
    choices = [("bpsk", "bpsk", "bpsk"), ("4pam", "bpsk", None)]
    problem, calls = link(1, choices, antennas=3), []
    found = unguarded(problem, progress=lambda *call: calls.append(call))
    assert calls == [(done, len(calls)) for done in range(1, len(calls) + 1)]
    assert abs(found.total_bits - bits_by_quadrature(problem, found).sum()) < 4 * found.stderr + 1e-3
    assert_beats_each_choice(problem, found, choices)


@slow
def test_hardware_under_jit_with_derivatives():
    problem = link(3, hardware=HARDWARE, peak_power=30.0)
    solve = jax.jit(wf.optimize_precoders)
    found, gradient = (
        solve(problem),
        jax.jit(jax.grad(lambda own: wf.optimize_precoders(own).total_bits))(problem),
    )
    assert_sound(problem, found)
    assert found.total_bits > found.stats["closed_form_bits"]
    assert_beats_each_choice(problem, found, RANKED)
    for name in ("energy", "channels", "hardware"):

        def scaled(factor, name=name):
            return problem.replace(**{name: jax.tree.map(lambda x: factor * x, getattr(problem, name))})

        slope = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, getattr(gradient, name), getattr(problem, name))))
        assert slope == approx(
            (solve(scaled(1.02)).total_bits - solve(scaled(0.98)).total_bits) / 0.04, rel=0.05
        )


@slow
@pytest.mark.parametrize("receiver", ["bitwise", "linear"])
def test_a_batch_with_a_choice_for_each_subcarrier(receiver):
    choices = [("qpsk", "qpsk"), ("16qam", None)]
    problems = [
        seeded(seed, choices, (3, 4), "subcarrier", receiver=receiver, capacity=30.0) for seed in (1, 2)
    ]
    found = jax.jit(jax.vmap(unguarded))(jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems))
    assert found.modulation.shape == (2, 3, 4) and len(np.unique(found.modulation)) == 2
    for number, problem in enumerate(problems):
        own = jax.tree.map(lambda leaf, number=number: leaf[number], found)
        scored = wf.evaluate(problem, own.powers, own.rotations, modulation=own.modulation, samples=2**15)
        assert abs(scored.sum() - own.total_bits) < 5 * own.stderr + 1e-3
        assert own.total_bits > wf.mercury_water_flowing(problem).total_bits - 5 * own.stderr - 1e-3


@slow
@pytest.mark.parametrize(("gain_db", "fixed_16qam"), [(24, 5313), (30, 7261)])
def test_the_real_day(gain_db, fixed_16qam):
    found = unguarded(real_day(gain_db, wf.AdaptiveModulation(FIVE)))
    assert found.converged and found.total_bits > fixed_16qam
