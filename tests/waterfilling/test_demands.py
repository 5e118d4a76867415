"""A demand from outside the package goes through `allocate`, with its jumps, on any budget."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxwf as wf
from jaxwf.information.scalar.streams import Streams
from jaxwf.model.energy_budget import Budget
from jaxwf.model.prepared_problem import PreparedProblem
from jaxwf.waterfilling.allocation import allocate
from jaxwf.waterfilling.demand import Demand, Jumps, ramp_width
from jaxwf.waterfilling.level import Level
from jaxwf.waterfilling.mercury import water_fill
from jaxwf.waterfilling.search import rounds
from tests.hardware.nodes import random_node
from tests.oracles import approx

SLOTS = 12


class Staircase(Demand):
    """Each stream takes one unit of power or none, and a unit is worth its gain. It is all jumps."""

    gains: jax.Array

    def _height(self, level):
        return (level.coarse[None, None] + jnp.log(self.gains)) + level.fine[None, None]

    def powers(self, level):
        share = self._height(level) / ramp_width(self.gains)
        return jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))

    def worth(self, powers, level):
        return (self.gains * powers).sum((0, 1))

    def level_range(self):
        return -jnp.log(self.gains.max()), 1 - jnp.log(self.gains.min())

    def first_level(self):
        return Level.at(-jnp.log(self.gains.max((0, 1))))

    def jumps(self, level):
        above = (ramp_width(self.gains) / 2 - self._height(level)).reshape(-1, SLOTS)
        return Jumps(above, jnp.full_like(above, ramp_width(above) / 2), jnp.ones_like(above))


def by_linear_programme(problem):
    """The variables are the mean powers, the duties and the batteries."""
    problem = jax.tree.map(np.asarray, problem)
    node, duration = jax.tree.map(float, problem.hardware or wf.Hardware()), problem.slot_duration
    gains, eye = problem.gains.reshape(SLOTS, -1), np.eye(SLOTS)
    total = np.repeat(eye, gains.shape[1], axis=1)
    draw = duration * np.hstack([total / node.amplifier_efficiency, node.circuit_power * eye, 0 * eye])
    battery = np.hstack([0 * total, 0 * eye, eye])
    stored = np.exp(-node.leakage * duration) * np.eye(SLOTS, k=-1) @ battery
    efficiency, capacity = node.charge_efficiency, np.full(SLOTS, min(problem.capacity, 1e3))
    rows = [
        (battery + draw - stored, problem.energy),
        (battery + draw, capacity),
        (battery + efficiency * draw - stored, efficiency * problem.energy),
        (battery + efficiency * draw - (1 - efficiency) * stored, efficiency * capacity),
        (np.hstack([total, -min(problem.peak_power, 1e3) * eye, 0 * eye]), np.zeros(SLOTS)),
        (np.hstack([np.eye(gains.size), -total.T, 0 * total.T]), np.zeros(gains.size)),
    ]
    found = optimize.linprog(
        -np.concatenate([gains.ravel(), np.zeros(2 * SLOTS)]),
        *map(np.concatenate, zip(*rows, strict=True)),
        bounds=[(0, 1)] * (gains.size + SLOTS) + [(0, None)] * SLOTS,
    )
    return -found.fun


@pytest.mark.parametrize("has_hardware", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_demand_that_only_jumps_solves_a_linear_programme(has_hardware, monkeypatch):
    monkeypatch.setattr(rounds, "_MAX_ROUNDS", 25)  # too few for bisection to find a ramp

    @jax.jit
    def solve(problem):
        prepared = PreparedProblem.of(problem)
        demand = Staircase(prepared.gains)
        found = allocate(demand, prepared.budget)
        return (
            demand.worth(found.powers, None) * (1 if found.duty is None else found.duty)
        ).sum(), found.converged

    for seed in range(30):
        problem = random_node(seed, SLOTS)
        hardware = wf.Hardware(**problem.hardware.figures() | {"idle_power": 0, "charge_efficiency": 1})
        problem = problem.replace(gains=problem.gains + 0.01, hardware=hardware if has_hardware else None)
        worth, converged = solve(problem)
        assert converged and worth == approx(by_linear_programme(problem), rel=1e-6), seed


def test_a_slot_alone_settles_where_a_weak_stream_joins_a_saturated_one(monkeypatch):
    """Newton's steps alone swing about that corner, and take 70 rounds for the worst of these slots."""
    monkeypatch.setattr(rounds, "_MAX_ROUNDS", 16)
    gains = jnp.asarray(np.random.default_rng(0).exponential(size=(1024, 1, 2))).T
    fill = jax.jit(lambda budget: water_fill(Streams.of([wf.qam(16)], "complex"), gains, budget))
    for power in (10.0, 30.0, 100.0):
        found = fill(Budget.separate(jnp.full(1024, power)))
        assert found.converged
        np.testing.assert_allclose(found.powers.sum((0, 1)), power, rtol=1e-12)
