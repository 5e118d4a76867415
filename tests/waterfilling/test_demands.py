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
from jaxwf.waterfilling.load import Load, powers_and_uptake
from jaxwf.waterfilling.lossy import search_on_hardware
from jaxwf.waterfilling.mercury import Mercury, most_power, water_fill
from jaxwf.waterfilling.peak import peak_limited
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


def test_a_radios_slope_is_the_derivative_of_its_draw():
    """The levels sweep through sleep, both parts of the duty cycle's ramp, fresh energy and the peak."""

    @jax.jit
    def slopes(problem):
        prepared = PreparedProblem.of(problem)
        budget = prepared.budget._replace(losses=prepared.budget.losses._replace(room=None))
        load = Load.of(Mercury.of(prepared.streams(), prepared.gains, most_power(budget)))
        load = search_on_hardware(peak_limited(load, budget.peak)[0], budget)[0]
        threshold = load.radio.bursts.threshold.coarse
        on_ramps = jnp.array([0.1, 0.9]) * ramp_width(threshold)
        delta = jnp.log(problem.hardware.charge_efficiency)

        def at(offset):
            level = Level(threshold, offset + 0 * threshold).plus(0.0)
            uptake = load.radio.draw(level, powers_and_uptake(load.demand, load.radio.stream_level(level))[1])
            moved = jax.jvp(
                lambda fine: load.energy(level._replace(fine=fine)), (level.fine,), (1 + 0 * threshold,)
            )
            return uptake.slope, moved[1]

        return jax.lax.map(at, jnp.concatenate([on_ramps, on_ramps + delta, jnp.linspace(-1.1, 4, 20)]))

    found = np.array([slopes(random_node(seed, SLOTS)) for seed in range(20)])
    np.testing.assert_allclose(found[:, 0], found[:, 1], rtol=1e-12)
    assert (found == 0).any() and (found > 1e6).any() and ((found > 0) & (found < 1e3)).any()
