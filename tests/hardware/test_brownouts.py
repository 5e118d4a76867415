"""The offline optimum near a brown-out, where a sliver of charge decides what may be sent."""

import jax
import numpy as np
import pytest

import jaxwf as wf
from jaxwf.model.idle_reserve import TOLERANCE
from jaxwf.waterfilling.allocation import allocate
from jaxwf.waterfilling.bounds import upper
from tests.hardware.nodes import assert_sound, long_node, thin_margin
from tests.oracles import approx


def test_a_full_battery_that_barely_outlasts_the_dark():
    problem = wf.Problem(
        gains=[[10], [0.01], [0.01], [0.1], [100], [1], [10], [1]],
        energy=[0, 0, 0, 100.0, 0, 0, 0, 0],
        capacity=9.01,
        inputs="gaussian",
        hardware=wf.Hardware(circuit_power=5.0, idle_power=1.0, charge_efficiency=0.5),
    )
    found = wf.mercury_water_flowing(problem)
    assert found.converged and found.total_bits == approx(0.002791, abs=1e-6)  # by CVXPY
    assert wf.upper_bound(problem) == approx(found.total_bits, rel=1e-9)
    smaller = [wf.mercury_water_flowing(problem.replace(capacity=c)).total_bits for c in (9.0, 9.001, 9.005)]
    assert smaller[0] == 0 < smaller[1] < smaller[2] < found.total_bits


@pytest.mark.parametrize(
    "seeds", [[7, 30, 141, 173, 566], pytest.param(range(400), marks=pytest.mark.slow)], ids=["hard", "many"]
)
def test_thin_margins_agree_with_cvxpy(seeds):
    for seed in seeds:
        problem = thin_margin(seed)
        ours, theirs = wf.mercury_water_flowing(problem), wf.cvxpy_baseline(problem)
        assert ours.converged and ours.total_bits == approx(theirs.total_bits, rel=1e-5, abs=1e-9), seed
        assert_sound(problem, ours)


@pytest.mark.slow
def test_the_two_precisions_agree_over_many_brownouts():
    for seed in range(500):
        wide, narrow = (wf.mercury_water_flowing(long_node(seed, dtype)) for dtype in (float, "f4"))
        assert wide.converged and narrow.converged and narrow.powers.dtype == np.float32, seed
        assert narrow.total_bits == approx(wide.total_bits, rel=1e-3, abs=1e-9), seed


def leaking(dark_slots, dtype, idle_power=1.0):
    """A packet of 3 J in a store that halves in each slot, then arrivals that just pay the idle power, and
    a last slot with none. All of the 2 J that the first slot could send would pay 2^(1 - slots) J there."""
    energy = np.array([3.0, *[idle_power] * (dark_slots - 1), 0], dtype)
    hardware = wf.Hardware(idle_power=idle_power, leakage=np.log(2))
    return wf.Problem(
        gains=np.eye(len(energy), 1, dtype=dtype), energy=energy, inputs="gaussian", hardware=hardware
    )


@pytest.mark.parametrize("solver", [wf.mercury_water_flowing, wf.cvxpy_baseline])
@pytest.mark.parametrize("dtype", [float, pytest.param("f4", marks=pytest.mark.slow)])
def test_charge_is_kept_for_a_brownout_unless_it_would_pay_less_than_the_tolerance(solver, dtype):
    assert 2.0**-19 > TOLERANCE > 2.0**-20
    assert solver(leaking(20, dtype)).total_bits == approx(0, abs=1e-6)
    assert solver(leaking(21, dtype)).total_bits == approx(np.log2(1 + 2) / 2, rel=1e-6)


def test_a_packet_is_spent_although_nothing_of_it_would_reach_the_last_slot():
    """After 50 slots that each keep 10⁻⁹ of the charge, what is left of the supply underflows."""
    energy = np.eye(1, 60)[0]
    problem = wf.Problem(
        gains=np.ones((60, 1)), energy=energy, inputs="gaussian", hardware=wf.Hardware(leakage=20)
    )
    found = wf.mercury_water_flowing(problem)
    assert found.converged and found.total_bits == approx(0.5, rel=1e-9)


def test_the_bound_holds_even_if_its_search_fails(monkeypatch):
    def failed(demand, budget):
        found = allocate(demand, budget)
        return found._replace(powers=0 * found.powers, converged=False)

    monkeypatch.setattr(upper, "allocate", failed)
    problem, compiled_afresh = thin_margin(566), jax.jit(lambda p: upper._bound.__wrapped__(p, False)[0])
    assert 1 < wf.mercury_water_flowing(problem).total_bits < compiled_afresh(problem) < np.inf
