"""What `AdaptiveModulation` accepts, and which functions refuse one."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxwf as wf
from jaxwf.model.modulation import ladder
from tests.modulation.exhaustive import REAL, THREE, seeded


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ([], "is empty"),
        (None, "pass a list"),
        ("qpsk", "pass a list"),
        (["qpsk", "16qam"], "one input for every stream"),
        ([("qpsk", "qpsk"), ("16qam",)], "choice 0 has 2 streams and choice 1 has 1"),
        ([("qpsk", "qpsk"), (None, None)], "Every stream of choice 1"),
        ([()], "Every stream of choice 0"),
        ([("qpsk", "17qam")], "no 17-QAM"),
    ],
)
def test_bad_choices_are_refused(choices, message):
    with pytest.raises(ValueError, match=message):
        wf.AdaptiveModulation(choices)


def test_choices_must_fit_the_problem():
    with pytest.raises(ValueError, match="'slot' or 'subcarrier'"):
        wf.AdaptiveModulation(THREE, per="channel")
    with pytest.raises(ValueError, match="constellation is complex"):
        seeded(0, [("bpsk", None), ("qpsk", None)], field="real")
    with pytest.raises(ValueError, match="2 constellations but `gains` has 3"):
        wf.Problem(gains=np.ones((1, 3)), energy=[1.0], inputs=wf.AdaptiveModulation(THREE))
    with pytest.raises(ValueError, match="no bit labels"):
        seeded(0, [("qpsk", None), ("gaussian", None)], receiver="bitwise")
    with pytest.raises(ValueError, match="traced constellation"):
        jax.jit(lambda points: wf.AdaptiveModulation([(wf.Constellation(points),)]))(jnp.array([-1.0, 1.0]))


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (wf.cvxpy_baseline, "directional_water_filling"),
        (wf.optimize_powers, "mercury_water_flowing or optimize_precoders"),
        (lambda problem: wf.mercury_water_flowing(problem, "nda"), "default algorithm"),
        (lambda problem: wf.optimize_precoders(problem, init=(problem.gains, None)), "`init` needs fixed"),
        (lambda problem: wf.optimize_precoders(problem, objective=print), "hold one choice"),
        (lambda problem: wf.optimize_precoders(problem, optimizer=optax.sgd(0.1)), "hold one choice"),
        (lambda problem: wf.optimize_precoders(problem, 1, method="best"), "'auto', 'gradient' or 'table'"),
        (lambda problem: wf.mutual_information(np.eye(2), problem.inputs), "evaluate"),
        (lambda problem: wf.mmse(1.0, problem.inputs), "one choice"),
    ],
)
def test_functions_without_a_choice_name_one_that_serves(call, remedy):
    with pytest.raises(ValueError, match=remedy):
        call(seeded(0, REAL))


def test_equal_choices_are_equal_and_survive_copies():
    problem = seeded(0)
    spelt_out = wf.AdaptiveModulation([[wf.qam(4), "QPSK"], ["16-QAM", "4qam"], [wf.qam(64), None]])
    assert problem.inputs == spelt_out != wf.AdaptiveModulation(THREE, "subcarrier")
    assert problem.replace(capacity=1.0).inputs == pickle.loads(pickle.dumps(problem)).inputs == spelt_out
    assert "64-qam" in repr(problem)


def test_the_ladder_has_every_falling_pair_within_its_bits():
    assert len(ladder(2, "complex")) == 14 and len(ladder(1, "real")) == 4
    sizes = {tuple(len(s.points) if s else 1 for s in choice) for choice in ladder(2, "complex", 8)}
    assert sizes == {(4, 1), (16, 1), (64, 1), (256, 1), (4, 4), (16, 4), (16, 16), (64, 4)}
