"""What the two gradient solvers share: how hard they try, and how a final point is judged and reported."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwf._arrays import require_count, with_value
from jaxwf.constellations import Constellation, prelog
from jaxwf.information.vector.alphabet import joint_size
from jaxwf.information.vector.sampling import REPLICATES, Sampling
from jaxwf.link import Link, assemble
from jaxwf.precoding import ascent
from jaxwf.precoding.ascent import Climber, Landscape, Point, Progress, Reading
from jaxwf.problem import gains_shape
from jaxwf.solution import Solution
from jaxwf.waterfilling.levels import Allocation

TOLERANCE = 1e-3  # `converged` means that one more Newton step would add less than this share of the bits
_WORK = 5e9  # what the default settings spend, in the units of `sample_cost`


class Effort(NamedTuple):
    samples: int
    steps: int
    starts: int

    @property
    def search(self) -> Sampling:
        return Sampling(self.samples, (1, 1))

    @property
    def scoring(self) -> Sampling:
        return Sampling(self.samples, (REPLICATES, 2))


def sample_cost(inputs: Sequence[Constellation]) -> float:
    size = joint_size(inputs)
    return 200 + 20 * math.sqrt(size) + size / 8


def choose_effort(cost: float, samples: int | None, steps: int, starts: int | None) -> Effort:
    """Fill in defaults from the problem's shape alone: small problems get more samples and more starts."""
    affordable = _WORK / cost / require_count("steps", steps)  # samples × ascents
    if samples is None:
        samples = int(np.clip(affordable / 32, 64, 512))
    samples = 1 << (require_count("samples", samples).bit_length() - 1)
    if starts is None:
        starts = int(np.clip(affordable / samples / 2, 1, 24))
    return Effort(samples, int(steps), require_count("starts", starts))


def ticker(progress: Progress | None, total: int) -> Callable[[], None]:
    counter = itertools.count(1)
    return (lambda: None) if progress is None else lambda: progress(next(counter), total)


class Optimum(NamedTuple):
    """A final point, read on fresh samples, and the projected Newton step from it."""

    climber: Climber
    reading: Reading
    step: Allocation
    reach: Array


def conclude(land: Landscape, climber: Climber, key: Array, effort: Effort, turning: bool) -> Optimum:
    reading = ascent.read(land, climber.point, key, effort.scoring)
    rates = jnp.array([1, 0], land.gains.dtype)
    return Optimum(climber, reading, *ascent.advance(land, climber, reading, rates, turning)[1:])


@functools.partial(jax.jit, static_argnums=3)
def held_value(land: Landscape, key: Array, optimum: Optimum, effort: Effort, rotations: tuple) -> Array:
    """The bits at the optimum as its constraints and gains move. A short projected step follows them."""
    powers, slope = (
        optimum.climber.point.powers,
        jax.lax.stop_gradient(land.gains) * optimum.reading.mode_mmse,
    )
    powers = with_value(powers, ascent.project(land, powers, slope, optimum.reach / 4).powers)
    return ascent.total_bits(ascent.read(land, Point(powers, rotations), key, effort.scoring, False))


def share_of_bits(land: Landscape, optimum: Optimum, gain: Array) -> Array:
    """A gain in the units of the slopes, as a share of the total bits."""
    total = ascent.total_bits(optimum.reading)
    return prelog(land.field) / math.log(2) * gain / jnp.where(total > 0, total, 1)


def solution_at(
    link: Link, land: Landscape, optimum: Optimum, powers: Array, rotations: Array | None
) -> Solution:
    climber, reading, step, reach = optimum
    move = step.powers - climber.point.powers
    gain = move * (land.gains * reading.mode_mmse - move / jnp.where(reach > 0, 2 * reach, 1))
    residual = jnp.maximum(share_of_bits(land, optimum, gain.sum()), 0)
    return assemble(
        link,
        land.unit * powers,
        jnp.log(land.unit) - jnp.log(jnp.maximum(-step.level, 0)),
        step.converged & (residual < TOLERANCE),
        rotations=None if rotations is None else rotations.reshape(*gains_shape(link.problem), -1),
        bits=ascent.slot_bits(reading, len(link.energy)),
        stderr=jnp.sqrt(sum((part**2).sum() for part in reading.stderr)),
        stats={"residual": residual, "history": climber.history},
    )
