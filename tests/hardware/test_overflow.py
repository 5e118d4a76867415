"""The overflow programme: its bold steps, and the guarded ones on which it falls back."""

import jax
import numpy as np
import pytest

import jaxwf as wf
from jaxwf._runtime.compiling import Mode, in_mode
from jaxwf.waterfilling import closed_form
from jaxwf.waterfilling.lossy import interior_point, overflow
from jaxwf.waterfilling.search import rounds
from tests.hardware.nodes import assert_sound
from tests.oracles import approx


def overflowing(slots):
    """Many packets fill the battery, and a few of the slots before them do best to let some overflow."""
    rng = np.random.default_rng(0)
    energy = rng.random(slots) * (rng.random(slots) < 0.4)
    energy[0] += 0.5
    return wf.Problem(
        gains=rng.normal(size=(slots, 4)) ** 2,
        energy=energy * 10 / energy.mean(),
        inputs="gaussian",
        hardware=wf.Hardware(5, 0.4, 0.1, 0.01, 0.85),
        capacity=20.0,
        peak_power=20.0,
    )


def calls_of(monkeypatch, module, name):
    """A list that gets the result of each later call of a stage."""
    results, stage = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: (results.append(stage(*given)), results[-1])[1])
    return results


@pytest.mark.slow
def test_three_bold_passes_and_short_searches_solve_a_long_problem(monkeypatch):
    """One slot's own supply is 4e-11 beside a charge of 20, which once kept the second search going."""
    problem = overflowing(1000)
    passes, states = calls_of(monkeypatch, overflow, "_one_pass"), calls_of(monkeypatch, rounds, "_one_round")
    with in_mode(Mode.STAGED):
        found = closed_form._solved.__wrapped__(problem, True, True, False, False)
    assert len(passes) == 3 and max(state.rounds for state in states) < 20
    assert found.converged and found.total_bits == approx(wf.cvxpy_baseline(problem).total_bits, rel=1e-7)
    assert_sound(problem, found)


@pytest.mark.slow
def test_guarded_passes_take_over_if_the_bold_ones_fail(monkeypatch):
    problem = overflowing(1000)
    chosen = wf.mercury_water_flowing(problem).overflow - np.maximum(problem.energy - 20, 0)
    assert chosen.max() > 0.1
    monkeypatch.setattr(interior_point, "_MOST_BOLD_STEPS", 3)
    found = jax.jit(lambda own: closed_form._solved.__wrapped__(own, True, True, False, False))(problem)
    assert found.converged and found.total_bits == approx(wf.cvxpy_baseline(problem).total_bits, rel=1e-7)
