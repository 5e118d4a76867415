"""One step of stochastic ascent in the powers and rotations, and loops of such steps.

Slopes are `λ [VᴴEV]_kk`, the derivative of the information in a power without its constant factor. Powers are
in units of the mean power, so that step sizes and floors need not depend on the problem's scale.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import Float

from jaxwf._arrays import adjoint, is_traced, matmul
from jaxwf.constellations import Constellation, Field
from jaxwf.information.scalar.streams import Streams
from jaxwf.information.vector.sampling import Sampling
from jaxwf.link import Link
from jaxwf.precoding import groups
from jaxwf.scoring import rotated_estimate
from jaxwf.waterfilling.levels import Allocation, Demand, allocate

Progress = Callable[[int, int], None]

_ADAM = optax.scale_by_adam(b1=0.7, b2=0.95, eps=1e-12)
_AVERAGE = optax.ema(0.7)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Landscape:
    """What the ascent climbs. An empty `layout` means `V = I`, by quadrature."""

    gains: Float[Array, "K F N"]
    energy: Array
    room: Array
    peak: Array | None
    unit: Array  # the power that counts as 1
    inputs: tuple[Constellation, ...]
    field: Field = dataclasses.field(metadata={"static": True})
    layout: tuple[groups.Bundle, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, link: Link, gains: Array, inputs: tuple, layout: tuple[groups.Bundle, ...]) -> "Landscape":
        unit = link.energy.sum() / gains.size
        if link.peak is not None:
            unit = jnp.minimum(unit, link.peak.mean() / gains[..., 0].size)
        unit = lax.stop_gradient(jnp.where(unit > 0, unit, 1))
        peak = None if link.peak is None else link.peak / unit
        return cls(
            gains * unit, link.energy / unit, link.room / unit, peak, unit, inputs, link.problem.field, layout
        )


class Point(NamedTuple):
    powers: Float[Array, "K F N"]
    rotations: tuple[Array, ...]  # for each bundle, (N × F × groups, k, k)


class Reading(NamedTuple):
    """For each bundle the bits, standard errors and `VᴴEV` of its groups; and every mode's MMSE."""

    bits: tuple[Array, ...]
    stderr: tuple[Array, ...]
    mmse: tuple[Array, ...]
    mode_mmse: Float[Array, "K F N"]


class Climber(NamedTuple):
    point: Point
    price: Float[Array, " N"]  # the slope at which the last projection left each slot
    average: Any
    adam: Any
    history: Array  # total bits at each step


def slot_bits(reading: Reading, slots: int) -> Array:
    return functools.reduce(jnp.add, (part.reshape(slots, -1).sum(1) for part in reading.bits))


def total_bits(reading: Reading) -> Array:
    return slot_bits(reading, 1)[0]


@functools.partial(jax.jit, static_argnums=4)
def read(land: Landscape, point: Point, key: Array, sampling: Sampling, with_mmse: bool = True) -> Reading:
    """Estimate at a point. Each channel has samples of its own, so that errors average out."""
    snr = land.gains * point.powers
    if not land.layout:
        streams = Streams.of(land.inputs, land.field)
        return Reading((streams.bits(snr).T,), (jnp.zeros_like(snr).T,), (), streams.mmse(snr))
    found = []
    for number, (bundle, rotations) in enumerate(zip(land.layout, point.rotations, strict=True)):
        keys = jax.random.split(jax.random.fold_in(key, number), len(rotations))
        inputs = tuple(land.inputs[position] for position in bundle[0])
        found.append(
            rotated_estimate(
                groups.gather(snr, bundle), rotations, inputs, land.field, keys, sampling, with_mmse
            )
        )
    bits, stderr, mmse = zip(*found, strict=True)
    if not with_mmse:
        return Reading(bits, stderr, (), snr)
    mmse = tuple(matmul(matmul(adjoint(v), e), v) for v, e in zip(point.rotations, mmse, strict=True))
    diagonal = groups.scatter([jnp.diagonal(e, axis1=1, axis2=2).real for e in mmse], land.layout, snr.shape)
    # No input's MMSE exceeds the Gaussian one, but at high SNR rounding can.
    return Reading(bits, stderr, mmse, jnp.clip(diagonal, 0, 2 / (1 + snr)))


def compliance(land: Landscape, powers: Array, mmse: Array, floor: Array) -> Array:
    """The inverse of each power's curvature, which scales its step and is the metric of the projection.

    Curvature is the slope times its rate of decay. That rate is `λ mmse` for Gaussian inputs, and more as an
    alphabet saturates. Taking the slope as at least `floor` keeps a stream that is far from the price of
    energy from being emptied in one step.
    """
    snr = land.gains * powers
    shortfall = -jnp.log(jnp.clip(mmse * (1 + snr), 1e-12, 1))
    decay = land.gains * jnp.minimum(mmse + 1.5 * shortfall / jnp.maximum(snr, 1e-12), 1)
    slope = jnp.maximum(jnp.maximum(land.gains * mmse, floor), 1e-7 * jnp.minimum(land.gains, 1))
    return jnp.where(land.gains > 1e-25, 1 / (slope * jnp.maximum(decay, 1e-4)), 0)


def project(land: Landscape, powers: Array, slope: Array, reach: Array) -> Allocation:
    """The feasible point nearest to `powers + reach × slope`, in the metric `Σ Δp² / reach`. Exact.

    It is `(powers + reach × (slope + level))⁺` for levels that are at most zero: minus the price of energy.
    """
    depth = slope + powers / jnp.where(reach > 0, reach, 1)
    return allocate(Demand(-depth, reach, depth), None, land.energy, land.room, land.peak)


def torque(land: Landscape, point: Point, reading: Reading) -> tuple[Array, ...]:
    """The direction `Ω` in which `V exp(Ω)` gains most: `ẼΛ - ΛẼ`, with `Ẽ = VᴴEV` and `Λ` the SNRs."""
    snrs = (groups.gather(land.gains * point.powers, bundle) for bundle in land.layout)
    return tuple(e * (snr[:, None] - snr[..., None]) for e, snr in zip(reading.mmse, snrs, strict=True))


def cayley(rotations: Array, turn: Array) -> Array:
    """Move along the group by the skew-Hermitian `turn`, and take out the drift that rounding leaves."""
    eye = jnp.eye(turn.shape[-1], dtype=turn.dtype)[None]
    moved = matmul(rotations, jnp.linalg.solve(eye - turn / 2, eye + turn / 2))
    return matmul(moved, 1.5 * eye - 0.5 * matmul(adjoint(moved), moved))


@functools.partial(jax.jit, static_argnums=4)
def advance(
    land: Landscape, climber: Climber, reading: Reading, rates: Array, turning: bool
) -> tuple[Climber, Allocation, Array]:
    """Step by `rates` (a share of the Newton step in the powers, and radians); also the step's `reach`."""
    point, slope = climber.point, land.gains * reading.mode_mmse
    power_rate, turn_rate = rates
    # The metric comes from a running average, so that it does not follow the noise of the slope it scales.
    mmse, average = _AVERAGE.update(reading.mode_mmse, climber.average)
    reach = power_rate * compliance(
        land, point.powers, mmse, jnp.maximum(climber.price[None, None], slope / 4)
    )
    found = project(land, point.powers, slope, reach)
    rotations, adam = point.rotations, climber.adam
    if turning:
        turns, adam = _ADAM.update(torque(land, point, reading), adam)
        rotations = tuple(
            cayley(v, turn_rate * (t - adjoint(t)) / 2) for v, t in zip(rotations, turns, strict=True)
        )
    history = jnp.append(climber.history[1:], total_bits(reading))
    price = jnp.maximum(-found.slot_level, 0)
    return Climber(Point(found.powers, rotations), price, average, adam, history), found, reach


@functools.partial(jax.jit, static_argnums=1)
def begin(point: Point, history: int) -> Climber:
    dtype = point.powers.dtype
    price = jnp.zeros(point.powers.shape[-1], dtype)
    return Climber(
        point, price, _AVERAGE.init(point.powers), _ADAM.init(point.rotations), jnp.zeros(history, dtype)
    )


def repeat(count: int, body: Callable[[Any, Any], Any], state: Any) -> Any:
    """A compiled loop inside a trace. Else a Python loop, which can report progress and be stopped."""
    if is_traced(state):
        return lax.fori_loop(0, count, body, state)
    for index in range(count):
        state = body(index, state)
    return state


@jax.jit
def _schedule(key: Array, index: Array, steps: Array, first: Array) -> tuple[Array, Array]:
    """This step's key and rates. Steps shrink towards the end, which averages the noise away."""
    decay = optax.cosine_decay_schedule(1.0, 1, alpha=0.03)(index / steps)
    return jax.random.fold_in(key, index), first * decay.astype(first.dtype)


def climb(
    land: Landscape,
    climber: Climber,
    key: Array,
    sampling: Sampling,
    steps: int,
    turn_rate: float | None,
    tick: Callable[[], None],
) -> Climber:
    """Ascend on fresh samples each step. Rotations stay put unless given a first `turn_rate`, in radians."""
    first = jnp.array([0.6, turn_rate or 0], land.gains.dtype)

    def step(index: Any, climber: Climber) -> Climber:
        own, rates = _schedule(key, index, steps, first)
        climber = advance(
            land, climber, read(land, climber.point, own, sampling), rates, turn_rate is not None
        )[0]
        if not is_traced(climber.price):
            climber.price.block_until_ready()
            tick()
        return climber

    return repeat(steps, step, climber)
