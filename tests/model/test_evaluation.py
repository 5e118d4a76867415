"""`evaluate` on joint alphabets that are too large to enumerate."""

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import ortho_group

import jaxwf as wf
from jaxwf.information.receivers import base
from tests import oracles
from tests.precoding.problems import QUICK

ORDERS = np.array([4, 2] * 7 + [4])  # 2^23 joint points, and a stream that no pairing can use
STREAMS = len(ORDERS)
SHAPE = 2, 2, STREAMS  # slots, subcarriers
RNG = np.random.default_rng(0)
PROBLEM = wf.Problem(gains=RNG.exponential(size=SHAPE), energy=[1, 1], inputs=[wf.pam(q) for q in ORDERS])
POWERS = 2 * RNG.random(SHAPE)


def grouped(seed, sizes):
    """Rotations with blocks of these sizes on random streams and modes, and the slots' exact bits."""
    rng, bits = np.random.default_rng(seed), np.zeros(len(POWERS))
    rotations, sizes = np.zeros((*SHAPE, STREAMS)), [*sizes, *[1] * (STREAMS - sum(sizes))]
    for where in np.ndindex(SHAPE[:2]):
        splits = (np.split(rng.permutation(STREAMS), np.cumsum(sizes)[:-1]) for _ in range(2))
        for streams, modes in zip(*splits, strict=True):
            block = ortho_group.rvs(len(modes), random_state=rng) if len(modes) > 1 else -np.eye(1)
            rotations[where][np.ix_(streams, modes)] = block
            channel = np.sqrt(np.asarray(PROBLEM.gains) * POWERS)[where][modes, None] * block.T
            alphabets = [oracles.pam_points(q) for q in ORDERS[streams]]
            bits[where[0]] += oracles.hermite(channel, alphabets, nodes=(120, 40, 16)[len(modes) - 1])[0]
    return rotations, bits


@pytest.mark.parametrize("seed", range(3))
def test_permutations_are_scored_by_quadrature(seed):
    rotations, bits = grouped(seed, [])
    np.testing.assert_allclose(wf.evaluate(PROBLEM, POWERS, rotations + 1e-8), bits, rtol=1e-6)


def test_a_chain_of_small_overlaps_is_one_group_and_is_refused():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    rotations = np.tile(np.eye(STREAMS), (*SHAPE[:2], 1, 1))
    rotations[1, 0] = block_diag(*[turn] * 7, 1) @ block_diag(1, *[turn] * 7)
    with pytest.raises(ValueError, match=r"mixes 15 streams in slot 1.*2\^23 points.*information_bounds"):
        wf.evaluate(PROBLEM, POWERS, rotations)


@pytest.mark.slow
def test_pairs_that_differ_in_every_channel_concrete_and_traced():
    rotations, bits = grouped(0, [2] * 6)
    np.testing.assert_allclose(wf.evaluate(PROBLEM, POWERS, rotations), bits, atol=0.01)
    traced = jax.jit(wf.evaluate)
    np.testing.assert_allclose(traced(PROBLEM, POWERS, rotations), bits, atol=0.01)
    assert np.isnan(traced(PROBLEM, POWERS, grouped(0, [3])[0])).all()


@pytest.mark.slow
def test_groups_keep_the_value_and_gradients_of_the_whole_alphabet(monkeypatch):
    """Under a lowered limit, so that the whole can be enumerated too."""
    rng = np.random.default_rng(1)
    problem = wf.Problem(gains=rng.exponential(size=(1, 5)), energy=[1], inputs="bpsk")
    powers = np.array([[1.0, 0.0, 2.0, 0.5, 0.0]])
    pair, triple = (
        block_diag(ortho_group.rvs(n, random_state=rng), np.eye(5 - n))[[3, 0, 4, 1, 2]] for n in (2, 3)
    )

    def bits(powers, rotations):
        return wf.evaluate(problem, powers, rotations, samples=2**16).sum()

    both = jax.value_and_grad(bits, (0, 1))
    whole = both(powers, pair), both(powers, triple)[0]
    monkeypatch.setattr(base, "MAX_JOINT_POINTS", 8)
    in_groups = jax.jit(both)(powers, pair), jax.jit(lambda: bits(powers, triple))()
    assert in_groups[0][0] != whole[0][0] and in_groups[1] != whole[1]  # so the limit did take effect
    for ours, theirs in zip(jax.tree.leaves(in_groups), jax.tree.leaves(whole), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=5e-3)


@pytest.mark.slow
def test_a_saved_grouped_solution_is_rescored(tmp_path):
    channels = np.random.default_rng(2).normal(size=(2, 12, 12))  # shapes that the solver's tests compile
    problem = wf.Problem(channels, energy=[20, 5], inputs=["4-pam"] * 11 + ["bpsk"])
    found = wf.optimize_precoders(problem, group_size=2, **QUICK)
    assert found.total_bits > found.stats["ordered_bits"] + 10 * found.stderr  # so it does rotate
    wf.io.save(tmp_path / "result.npz", problem, found)
    saved = wf.io.load(tmp_path / "result.npz")
    bits = wf.evaluate(saved.problem, saved.solution.powers, saved.solution.rotations, samples=2**14)
    assert bits.sum() == oracles.approx(found.total_bits, abs=4 * float(found.stderr))
