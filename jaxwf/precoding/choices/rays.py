"""The curves of a choice whose rotations come from a search, and not from a table.

The search solves the problem with that choice in every slot. Each group of streams then keeps its rotation
and the split of its power, and only scales the total. Along that *ray* its rate is estimated at a few points,
of which each water level takes the one with the largest Lagrangian, just as a menu takes a table's entry.

The search's own powers are among the points, so the choice held in every slot carries what the search found.
If two choices share a part, both use the ray from the later search.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from jaxwf._runtime.compiling import compiled
from jaxwf._runtime.driver import Algorithm, Driver
from jaxwf.model.problem import Problem
from jaxwf.model.solution import Solution
from jaxwf.precoding import groups, solver
from jaxwf.precoding.coordinates import Coordinates
from jaxwf.precoding.objective import Objective, Point, evaluated
from jaxwf.precoding.rate_objective import prelog_in_bits
from jaxwf.precoding.tables.choice import Curves
from jaxwf.precoding.tables.menus import HEIGHT_STEP, HEIGHTS
from jaxwf.waterfilling.mercury import is_live

# The points of a ray, as multiples of the search's power: 1.5 dB apart, about like a table's entries. We
# assume that a choice is not the best in a channel that wants it more than 9 dB away from that power.
MULTIPLES = 2.0 ** np.arange(-3, 3.5, 0.5)


class Ray(NamedTuple):
    """The rays of one group of streams. Each array has a row for each channel."""

    split: Float[Array, "channels k"]  # each mode's share of the group's power
    rotations: Inexact[Array, "channels k k"]
    cost: Float[Array, " channels"]  # λ₁ P at the search's own power P
    nats: Float[Array, "channels points"]  # the rate, in nats divided by the prelog

    def curves(self, gains: Float[Array, "k 1 F N"]) -> Curves:
        """The cost and the rate of the best point at each height, for a group with these `gains`."""
        costs = self.cost[:, None] * MULTIPLES.astype(self.cost.dtype)[None]
        multiplier = np.exp(-HEIGHT_STEP * np.arange(HEIGHTS)).astype(costs.dtype)
        lagrangian = self.nats[:, None] - multiplier[None, :, None] * costs[:, None]
        is_active = (lagrangian.max(2) > 0) & (multiplier < 1)[None]
        cost, nats = (
            jnp.where(is_active, jnp.take_along_axis(own, lagrangian.argmax(2), 1), 0)
            for own in (costs, self.nats)
        )
        row = jnp.arange(len(costs), dtype=jnp.int32).reshape(gains.shape[:0:-1]).T
        return Curves(gains[0], row, cost, nats)


@dataclasses.dataclass(frozen=True)
class _AlongRays(Algorithm):
    """Each step scores one of the `MULTIPLES`. All use the same samples, so that a curve is smooth."""

    objective: Objective
    point: Point
    key: Array
    steps: int = len(MULTIPLES)

    def init(self) -> None:
        return None

    def schedule(self) -> np.ndarray:
        return MULTIPLES.astype(self.point.powers.dtype)

    def step(self, state: None, multiple: Array) -> tuple[None, Array]:
        scaled = self.point._replace(powers=multiple * self.point.powers)
        return None, jnp.concatenate(evaluated(self.objective, scaled, self.key).terms)

    def finish(self, state: None, history: Array) -> Float[Array, "points groups"]:
        return history


def rays_through(
    plan: solver.Plan, held: Problem, solution: Solution, key: Array, driver: Driver
) -> dict[tuple[int, ...], Ray]:
    """The ray of each group of streams, through the `solution` of the `held` problem."""
    coordinates, rate, _ = solver.prepare(held, plan.approach.layout)
    objective = rate.with_samples(plan.effort.finish_samples, plan.block).for_scoring()
    point = _reference_point(coordinates, solution)
    return _rays(coordinates, point, driver.run(_AlongRays(objective, point, key)))


@compiled()
def _reference_point(coordinates: Coordinates, solution: Solution) -> Point:
    """The solution's point. A group that it leaves silent gets an SNR of 1 on its strongest mode."""
    powers, rotations = coordinates.point(solution.powers, solution.rotations)
    by_bundle = []
    for bundle in coordinates.layout:
        own, gains = groups.gather(powers, bundle), groups.gather(coordinates.gains, bundle)
        on_strongest = jnp.zeros_like(own).at[:, 0].set(1 / jnp.where(is_live(gains[:, 0]), gains[:, 0], 1))
        by_bundle.append(jnp.where(own.sum(1, keepdims=True) > 0, own, on_strongest))
    return Point(groups.scatter(by_bundle, coordinates.layout, powers.shape), rotations)


@compiled()
def _rays(coordinates: Coordinates, point: Point, bits: Array) -> dict[tuple[int, ...], Ray]:
    rays, nats = {}, bits.T / prelog_in_bits(coordinates.prepared.problem.field)
    for bundle, rotations in zip(coordinates.layout, point.rotations, strict=True):
        own_nats, nats = nats[: len(rotations)], nats[len(rotations) :]
        powers, gains = groups.gather(point.powers, bundle), groups.gather(coordinates.gains, bundle)
        total = powers.sum(1)
        together = Ray(powers / total[:, None], rotations, gains[:, 0] * total, own_nats)
        for number, group in enumerate(bundle):  # the rows of a bundle cycle through its groups
            rays[group] = Ray(*(values[number :: len(bundle)] for values in together))
    return rays
