"""Projected gradient ascent over the powers, for given rotations."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxwf._arrays import as_key, nan_unless
from jaxwf.link import Link
from jaxwf.precoding import ascent
from jaxwf.precoding.ascent import Landscape, Point, Progress
from jaxwf.precoding.envelope import with_envelope
from jaxwf.precoding.optimum import (
    Optimum,
    choose_effort,
    conclude,
    held_value,
    sample_cost,
    solution_at,
    ticker,
)
from jaxwf.problem import Problem, gains_shape, require_problem
from jaxwf.scoring import checked_rotations, with_rotations
from jaxwf.solution import Solution


@jax.jit
def _fixed_landscape(problem: Problem, rotations: Array | None) -> tuple[Link, Landscape, Point]:
    link = Link.of(problem)
    blocks: tuple = ()
    layout: tuple = ()
    if rotations is not None:
        link, rotations = with_rotations(link, rotations)
        blocks, layout = (rotations,), ((tuple(range(len(problem.inputs))),),)
    land = Landscape.of(link, link.gains, problem.inputs, layout)
    return link, land, Point(jnp.ones_like(land.gains), blocks)


@jax.jit
def _fixed_solution(link: Link, land: Landscape, optimum: Optimum) -> Solution:
    point = optimum.climber.point
    return solution_at(link, land, optimum, point.powers, point.rotations[0] if land.layout else None)


def optimize_powers(
    problem: Problem,
    rotations: ArrayLike | None = None,
    *,
    key: Array | None = None,
    steps: int | None = None,
    samples: int | None = None,
    progress: Progress | None = None,
) -> Solution:
    """The best powers for given rotations `V`, by projected gradient from uniform powers. This is convex.

    Args:
        rotations: `(..., K, K)` like the solution's, or one `(K, K)` matrix. None is `V = I` by quadrature;
            any matrix, the identity too, goes through the Monte Carlo estimator.
        steps: ascent steps, 150 by default.
        samples: points a channel and step, rounded down to a power of two: by default 64 to 512, by the size
            of the problem. The result is scored on 16 times as many, which the search never saw.
        progress: called as `progress(done, total)` after each step, except under `jit` and `vmap`.

    `stats` has the `residual`, the share of the bits that another Newton step would add, and the `history`
    of the bits over the steps. Only `total_bits` is differentiable, once.
    """
    require_problem(problem)
    matrices = None if rotations is None else checked_rotations(problem, rotations)
    cost = math.prod(gains_shape(problem)[:-1]) * sample_cost(problem.inputs)
    effort = choose_effort(cost / 8, samples, 150 if steps is None else steps, 1)

    def search(arguments: tuple, key: Array) -> tuple[Solution, Optimum]:
        link, land, start = _fixed_landscape(*arguments)
        # The history is one short, which drops the uniform start: it may spend energy before it arrives.
        climber, tick = ascent.begin(start, max(effort.steps - 1, 1)), ticker(progress, effort.steps)
        climber = ascent.climb(
            land, climber, jax.random.fold_in(key, 1), effort.search, effort.steps, None, tick
        )
        optimum = conclude(land, climber, jax.random.fold_in(key, 0), effort, False)
        return _fixed_solution(link, land, optimum), optimum

    def value(arguments: tuple, key: Array, optimum: Optimum) -> Array:
        link, land, start = _fixed_landscape(*arguments)
        return nan_unless(link.valid, held_value(land, key, optimum, effort, start.rotations))

    return with_envelope(search, value, (problem, matrices), as_key(key))
