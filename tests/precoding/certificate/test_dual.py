"""The dual function and its multipliers, for Gaussian inputs, whose optimum CVXPY can find."""

import numpy as np
import pytest

import jaxwf as wf
from jaxwf.precoding.certificate import bound, grid
from jaxwf.precoding.certificate.ceiling import Ceiling
from jaxwf.precoding.certificate.dual import Dual, Multipliers, dual_value
from jaxwf.precoding.certificate.multipliers import best_multipliers

# Values of `Σ log(1 + x)` itself. The best node is then at most 0.001 nats short of the true D.
SNR = grid.snr_at(np.arange(160))
GAUSSIAN = Ceiling(SNR, SNR, np.log1p(SNR)[:, None] + np.log1p(SNR)[None])

FIGURES = {
    "circuit_power": 1.5,
    "amplifier_efficiency": 0.4,
    "idle_power": 0.4,
    "leakage": 0.3,
    "charge_efficiency": 0.6,
}
NODES = {"ideal": None, "all": wf.Hardware(**FIGURES)} | {
    k: wf.Hardware(**{k: v}) for k, v in FIGURES.items()
}


def link(seed, hardware, limited):
    rng = np.random.default_rng(seed)
    return wf.Problem(
        gains=3 * rng.exponential(size=(10, 2, 2)) * (rng.random((10, 2, 2)) > 0.15),
        energy=8 * rng.random(10) * (rng.random(10) < 0.6),
        inputs="gaussian",
        field="complex",
        slot_duration=0.5,
        capacity=5.0 if limited else None,
        peak_power=rng.uniform(1, 12, 10) if limited else None,
        hardware=hardware,
    )


def dual_of(problem):
    return Dual(bound.gains_of(problem), [[GAUSSIAN]], bound.constraints_of(problem))


def exact_bits(dual, multipliers):
    """The dual function with the exact `D(m) = Σ m - 1 - log m`, for m up to 1, in place of the nodes."""

    class Exact(Dual):
        def demand(self, option, multiplier, lookup):
            prices = np.minimum(self.prices(multiplier), 1)
            return (prices - 1 - np.log(prices)).sum((0, 2)), 0 * multiplier

    return dual_value(Exact(*dual), multipliers) / np.log(2)


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("node", NODES)
def test_the_least_dual_value_is_the_optimum_of_cvxpy(node, limited):
    for seed in range(2):
        problem = link(seed, NODES[node], limited)
        dual, best = dual_of(problem), float(wf.cvxpy_baseline(problem).total_bits)
        assert best * (1 - 1e-7) <= exact_bits(dual, best_multipliers(dual)) <= best * (1 + 1e-3)


def test_overflow_that_pays_loosens_the_bound_a_little():
    """The first slot cannot send, and what it carries into the full second slot avoids a charging loss.

    The search does not count what that overflow saves, so its multipliers are 4% from the best. They would be
    further if it ignored the overflow.
    """
    problem = link(0, wf.Hardware(charge_efficiency=0.5), True)
    gains, energy = np.zeros((10, 2, 2)), np.zeros(10)
    gains[0], gains[2:4], energy[:2] = 0.02, 3, 5
    problem = problem.replace(gains=gains, energy=energy, peak_power=np.full(10, 100.0))
    dual, best = dual_of(problem), wf.cvxpy_baseline(problem)
    assert best.overflow[1] > 1
    assert best.total_bits * (1 - 1e-7) <= exact_bits(dual, best_multipliers(dual)) <= best.total_bits * 1.05


@pytest.mark.parametrize("node", ["ideal", "all", "charge_efficiency"])
def test_any_multipliers_give_a_bound(node):
    problem, rng = link(2, NODES[node], True), np.random.default_rng(0)
    dual, best = dual_of(problem), float(wf.cvxpy_baseline(problem).total_bits)
    # A random walk downhill from the best ones would find any direction in which the value is no bound.
    current = best_multipliers(dual)
    least = exact_bits(dual, current)
    for spread in np.geomspace(1, 1e-3, 1500):
        moved = Multipliers(
            *(m + spread * rng.normal(size=m.shape) * (rng.random(m.shape) < 0.2) for m in current)
        )
        if (value := exact_bits(dual, moved)) < least:
            current, least = moved, value
    assert least >= best * (1 - 1e-7)


def test_a_long_run_with_fast_leakage_stays_finite_and_tight():
    rng = np.random.default_rng(0)
    problem = wf.Problem(
        gains=rng.exponential(size=(600, 2)),
        energy=9 * rng.random(600),
        inputs="gaussian",
        field="complex",
        hardware=wf.Hardware(leakage=2.0),
    )
    dual, best = dual_of(problem), float(wf.cvxpy_baseline(problem).total_bits)
    assert best * (1 - 1e-7) <= exact_bits(dual, best_multipliers(dual)) <= best * (1 + 1e-3)


def test_the_listed_nodes_come_close_to_the_best_and_never_beat_it():
    prices = np.exp(np.random.default_rng(0).uniform(-12, 6, (2, 500)))
    shortfall = GAUSSIAN.best(prices).value - GAUSSIAN.nearly_best(prices).value
    assert shortfall.min() > -1e-12 and shortfall.max() < 2 * (1 / 16) ** 2  # two modes, a listed step apart
