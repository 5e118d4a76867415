"""Ascent over powers and rotations together, from several starts."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwf._arrays import adjoint, as_key, nan_unless, require_count
from jaxwf.constellations import prelog
from jaxwf.information.vector.alphabet import require_enumerable
from jaxwf.link import Link, matrix_dtype
from jaxwf.precoding import ascent, groups
from jaxwf.precoding.ascent import Climber, Landscape, Point, Progress
from jaxwf.precoding.envelope import with_envelope
from jaxwf.precoding.optimum import (
    TOLERANCE,
    Optimum,
    choose_effort,
    conclude,
    held_value,
    sample_cost,
    share_of_bits,
    solution_at,
    ticker,
)
from jaxwf.problem import Problem, gains_shape, require_problem
from jaxwf.solution import Solution
from jaxwf.waterfilling.bound import bound_and_powers
from jaxwf.waterfilling.closed_form import mercury_water_flowing


@functools.partial(jax.jit, static_argnums=1)
def _ranked_landscape(problem: Problem, layout: tuple[groups.Bundle, ...]) -> tuple[Link, Landscape, Array]:
    """The landscape in rank order, and the mode at each of its positions."""
    link = Link.of(problem)
    modes = jnp.argsort(-link.gains, axis=0)
    inputs = tuple(problem.inputs[k] for k in groups.ranked_streams(problem.inputs))
    return link, Landscape.of(link, jnp.take_along_axis(link.gains, modes, 0), inputs, layout), modes


@functools.partial(jax.jit, static_argnums=5)
def _start(land: Landscape, powers: Array, modes: Array, key: Array, number: Array, dtype: np.dtype) -> Point:
    """Near the pairing of large alphabets with strong modes at first, which is itself a stationary point."""
    spread = jnp.where(number == 0, 0.3, jnp.where(number == 1, 0.6, 3.0)).astype(powers.dtype)
    rotations = []
    for bundle, own in zip(land.layout, jax.random.split(key, len(land.layout)), strict=True):
        size = len(bundle[0])
        turn = (
            spread
            / math.sqrt(size)
            * jax.random.normal(own, (powers[0].size * len(bundle), size, size), dtype)
        )
        rotations.append(ascent.cayley(jnp.eye(size, dtype=dtype)[None], turn - adjoint(turn)))
    return Point(jnp.take_along_axis(powers, modes, 0) / land.unit, tuple(rotations))


class _Best(NamedTuple):
    climber: Climber
    bits: tuple[Array, ...]


@jax.jit
def _keep_better(land: Landscape, best: _Best, new: _Best) -> _Best:
    """Keep, for each group, the start whose bits are higher after paying for its energy."""
    shape = land.gains.shape
    known = jnp.isfinite(best.bits[0][0])
    price = jnp.where(known, best.climber.price, new.climber.price)
    old_point, new_point = best.climber.point, new.climber.point
    extra = prelog(land.field) / math.log(2) * price[None, None] * (new_point.powers - old_point.powers)
    wins = [
        fresh - groups.gather(extra, bundle).sum(1) > kept
        for fresh, kept, bundle in zip(new.bits, best.bits, land.layout, strict=True)
    ]

    def pick(fresh: tuple, kept: tuple) -> tuple:
        return tuple(
            jnp.where(w.reshape(-1, *(1,) * (a.ndim - 1)), a, b)
            for w, a, b in zip(wins, fresh, kept, strict=True)
        )

    by_mode = [jnp.repeat(w[:, None], len(bundle[0]), 1) for w, bundle in zip(wins, land.layout, strict=True)]
    powers = jnp.where(groups.scatter(by_mode, land.layout, shape), new_point.powers, old_point.powers)
    point = Point(powers, pick(new_point.rotations, old_point.rotations))
    history = jnp.where(known, best.climber.history, new.climber.history)
    return _Best(best.climber._replace(point=point, price=price, history=history), pick(new.bits, best.bits))


def _rotation_residual(land: Landscape, optimum: Optimum) -> Array:
    """The share of the bits that a Newton step in the rotations would add, with a modelled curvature."""
    point, gain = optimum.climber.point, jnp.zeros((), land.gains.dtype)
    for bundle, torque in zip(land.layout, ascent.torque(land, point, optimum.reading), strict=True):
        snr = groups.gather(land.gains * point.powers, bundle)
        mmse = groups.gather(optimum.reading.mode_mmse, bundle)
        apart = abs(snr[:, None] - snr[..., None])
        curvature = apart * (apart * mmse[:, None] * mmse[..., None] + abs(mmse[:, None] - mmse[..., None]))
        gain += (abs(torque) ** 2 / (2 * curvature + 1e-12)).sum() / 2
    return share_of_bits(land, optimum, gain)


@jax.jit
def _ranked_solution(
    link: Link, land: Landscape, modes: Array, optimum: Optimum, closed_form: Solution, bound: Array
) -> Solution:
    point, size = optimum.climber.point, len(modes)
    position = jnp.argsort(modes, axis=0)
    rotations = groups.block_rotations(point.rotations, land.layout, size)
    rotations = rotations[:, np.argsort(groups.ranked_streams(link.problem.inputs))]
    rotations = jnp.take_along_axis(rotations, position.T.reshape(-1, 1, size), 2)
    found = solution_at(link, land, optimum, jnp.take_along_axis(point.powers, position, 0), rotations)
    stats = found.stats | {"rotation_residual": _rotation_residual(land, optimum)}
    found = dataclasses.replace(
        found, stats={}, converged=found.converged & (stats["rotation_residual"] < TOLERANCE)
    )
    better = found.total_bits > closed_form.total_bits
    best = jax.tree.map(lambda ours, theirs: jnp.where(better, ours, theirs), found, closed_form)
    gap = jnp.maximum(bound - best.total_bits, 0)
    stats |= {"closed_form_bits": closed_form.total_bits, "upper_bound_bits": bound, "gap": gap}
    # So near the bound, nothing is left to gain whatever the residuals say.
    converged = link.valid & (found.converged | (gap <= TOLERANCE * bound))
    return dataclasses.replace(best, converged=converged, stats=stats)


def optimize_precoders(
    problem: Problem,
    group_size: int | None = None,
    *,
    key: Array | None = None,
    starts: int | None = None,
    steps: int | None = None,
    samples: int | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Powers and rotations together, orthogonal in the real field and unitary in the complex one.

    The problem is not convex in the rotations. Each channel keeps the best of several ascents, and a last,
    longer ascent refines them together. The result is never below the closed form, and is no certified
    optimum: `stats["gap"]`, its distance to `upper_bound`, is the most that could be missing.

    Args:
        group_size: rotate streams only within groups of this many, strong modes with weak ones. For joint
            alphabets that are too large to enumerate.
        starts: by default 1 to 24, by the size of the problem.
        steps: steps from each start, 50 by default. The last ascent takes twice as many.
        samples, progress: as in `optimize_powers`.

    `stats` also has `closed_form_bits`, `upper_bound_bits`, `residual` and `rotation_residual` (the shares
    of the bits that another Newton step would add) and the `history` of the first and last ascents.
    Only `total_bits` is differentiable, once.
    """
    require_problem(problem)
    ranked = [problem.inputs[k] for k in groups.ranked_streams(problem.inputs)]
    layout = groups.bundles(
        ranked, len(ranked) if group_size is None else require_count("group_size", group_size)
    )
    members = [[ranked[position] for position in group] for bundle in layout for group in bundle]
    for inputs in members:
        require_enumerable(inputs)
    cost = math.prod(gains_shape(problem)[:-1]) * sum(map(sample_cost, members))
    effort = choose_effort(cost, samples, 50 if steps is None else steps, starts)

    def search(problem: Problem, key: Array) -> tuple[Solution, Optimum]:
        link, land, modes = _ranked_landscape(problem, layout)
        bound, powers = bound_and_powers(problem)
        tick, last = ticker(progress, (effort.starts + 2) * effort.steps), 2 * effort.steps
        judge, final, polish, origin = jax.random.split(key, 4)

        def start(number: Any) -> tuple[Climber, Array]:
            place, path = jax.random.split(jax.random.fold_in(origin, number))
            return ascent.begin(
                _start(land, powers, modes, place, number, matrix_dtype(problem)), 3 * effort.steps
            ), path

        def attempt(number: Any, best: _Best) -> _Best:
            climber = ascent.climb(land, *start(number), effort.search, effort.steps, 0.2, tick)
            return _keep_better(
                land, best, _Best(climber, ascent.read(land, climber.point, judge, effort.scoring).bits)
            )

        first = start(0)[0]
        unscored = tuple(jnp.full(len(v), -jnp.inf, powers.dtype) for v in first.point.rotations)
        climber = ascent.repeat(effort.starts, attempt, _Best(first, unscored)).climber
        climber = ascent.climb(land, climber, polish, effort.search, last, 0.04, tick)
        optimum = conclude(land, climber, final, effort, True)
        return _ranked_solution(link, land, modes, optimum, mercury_water_flowing(problem), bound), optimum

    def value(problem: Problem, key: Array, optimum: Optimum) -> Array:
        link, land, _ = _ranked_landscape(problem, layout)
        return nan_unless(link.valid, held_value(land, key, optimum, effort, optimum.climber.point.rotations))

    return with_envelope(search, value, problem, as_key(key))
