"""The plain and the tight upper bound on the total bits of any linear precoder.

The plain bound uses that no input carries more than a Gaussian one, nor more than its own entropy:

    I ≤ min(c Σₖ log(1 + λₖ pₖ), H(s)).

The prelog c is ½ in the real field and 1 in the complex one. The tight bound uses the limit that `segments`
and `mixtures` derive. Neither limit depends on the rotation, and both are concave in the powers, so one level
search maximises their sum over the channels. Inside this module, information is in nats divided by c.

With a choice of modulation, H(s) is the largest entropy of any choice, and the tight bound is that of the
inputs from `covering`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwf._runtime.arrays import nan_unless
from jaxwf._runtime.driver import stacked
from jaxwf._runtime.staging import runs_in_stages, stage
from jaxwf.constellations import Constellation, prelog
from jaxwf.information.scalar.sum_rate import MaxSumRate
from jaxwf.model.modulation import AdaptiveModulation, choices_of, sent
from jaxwf.model.prepared_problem import PreparedProblem
from jaxwf.model.problem import Problem, has_free_inputs
from jaxwf.waterfilling.allocation import Allocation, allocate
from jaxwf.waterfilling.bounds.covering import covering_inputs
from jaxwf.waterfilling.bounds.mixtures import tightened
from jaxwf.waterfilling.bounds.segments import Modes, Segments
from jaxwf.waterfilling.load import Load
from jaxwf.waterfilling.mercury import Mercury, gaussian_streams, most_power
from jaxwf.waterfilling.ordering import ranks

_TINY = 1e-30  # the smallest divisor, which keeps 1 / max_power finite when there is no energy
_UNREACHABLE = 1e6  # a log level that nothing reaches; unlike infinity, it keeps derivatives finite


class Bound(NamedTuple):
    bits: Array
    powers: Array  # (K, F, N), and feasible: each channel's total in the bound, water-filled over its modes
    converged: Array  # If false, `bits` is a far looser bound


@stage()
def _capped_demand(prepared: PreparedProblem) -> Load:
    """Gaussian water-filling in which each channel stops taking power once its capacity reaches `H(s)`."""
    prepared = _on_usable_modes(prepared)
    demand = Mercury.of(gaussian_streams(), prepared.gains, most_power(prepared.budget))
    choices = [sent(choice) for choice in choices_of(prepared.problem.inputs)]
    if not any(stream.is_gaussian for choice in choices for stream in choice):
        # A channel's capacity is c Σ (level - activation level)⁺ nats. That sum is the largest, over m, of
        # the sum of (level - activation level) over the m lowest activation levels. So the capacity reaches
        # H(s) at the lowest level at which any of those partial sums reaches H(s) / c.
        bits = stacked([sum(stream.entropy for stream in choice) for choice in choices]).max()
        entropy = bits * math.log(2) / prelog(prepared.problem.field)
        lowest = jnp.sort(jnp.where(demand.scale > 0, demand.activation_level, _UNREACHABLE), axis=0)
        counts = np.arange(1, len(lowest) + 1, dtype=lowest.dtype)[:, None, None]
        saturation_levels = (jnp.asarray(entropy, lowest.dtype) + jnp.cumsum(lowest, 0)) / counts
        ceiling = saturation_levels.min(0, keepdims=True)
        demand = demand.replace(max_height=jnp.clip(ceiling - demand.activation_level, 0, demand.max_height))
    return Load.of(demand)


def _summed(prepared: PreparedProblem, limits: Array, allocation: Allocation, powers: Array) -> Bound:
    """The sum of the `limits`, with each slot weighted by its duty cycle if the radio has one."""
    by_slot = limits.reshape(-1, limits.shape[-1]).sum(0)
    total = (by_slot if allocation.duty is None else by_slot * allocation.duty).sum()
    # The total is an upper bound only at the optimum, so a search that stopped short gives no bound. In the
    # loose one that then takes its place, every mode of every slot gets the whole harvest to itself.
    loose = jnp.log1p(prepared.gains * prepared.budget.total()).sum()
    converged = allocation.converged & jnp.isfinite(total)
    bits = prelog(prepared.problem.field) / math.log(2) * jnp.where(converged, total, loose)
    return Bound(nan_unless(prepared.valid, bits), powers, converged)


@stage()
def _plain_bound(prepared: PreparedProblem, allocation: Allocation) -> Bound:
    prepared = _on_usable_modes(prepared)
    return _summed(prepared, jnp.log1p(prepared.gains * allocation.powers), allocation, allocation.powers)


def _limiting_inputs(problem: Problem) -> tuple[Constellation, ...]:
    inputs = problem.inputs
    return covering_inputs(inputs, problem.field) if isinstance(inputs, AdaptiveModulation) else inputs


def _on_usable_modes(prepared: PreparedProblem) -> PreparedProblem:
    """If no choice sends more than k streams, the best precoders use only the k strongest modes."""
    streams = max(len(sent(choice)) for choice in choices_of(prepared.problem.inputs))
    if streams == len(prepared.gains):
        return prepared
    return prepared._replace(gains=jnp.where(ranks(prepared.gains) < streams, prepared.gains, 0))


@stage()
def _segments(prepared: PreparedProblem) -> tuple[Load, Array]:
    """The demand of the tight bound, and the gains that it is built on."""
    prepared = _on_usable_modes(prepared)
    problem, dtype = prepared.problem, prepared.gains.dtype
    sum_rate = MaxSumRate.of(_limiting_inputs(problem), problem.field, dtype)
    gains = prepared.gains * jnp.asarray(sum_rate.variance, dtype)
    modes = Modes.of(gains)
    max_power, losses = most_power(prepared.budget), prepared.budget.losses
    if losses is not None:
        # The segments must cover a burst's power, which on m weak modes is about √(2 m overhead / λ).
        weakest = jnp.min(modes.gains[0], where=modes.live[0], initial=1 / jnp.maximum(max_power, _TINY))
        max_power += jnp.sqrt(2 * len(gains) * lax.stop_gradient(losses.overhead / weakest))
    max_power = lax.stop_gradient(max_power)
    return Load.of(Segments.of(modes, sum_rate, 2 * jnp.where(max_power > 0, max_power, 1))), gains


@stage()
def _tight_bound(
    prepared: PreparedProblem, segments: Segments, gains: Array, allocation: Allocation
) -> Bound:
    modes, sum_rate, losses = segments.modes, segments.later.sum_rate, prepared.budget.losses
    power, limit = allocation.powers.sum(0), segments.information(allocation.powers)
    if len(gains) > 1:  # with one mode, there is only one way to split the power and mixtures gain nothing
        tighter = tightened(limit, modes, sum_rate, power, allocation.power_log_level)
        # The mixtures' proof takes the slot's level as the only Lagrange multiplier. With bursts or a
        # charging loss there are others, so the mixtures are not used.
        applies = True if losses is None else (losses.overhead == 0) & (losses.charge_efficiency == 1)
        limit = jnp.where(applies, tighter, limit)
    return _summed(_on_usable_modes(prepared), limit, allocation, modes.water_filled(power[None], gains))


@runs_in_stages(static_argnums=1, unless=has_free_inputs)
def _bound(problem: Problem, tight: bool) -> Bound:
    prepared = PreparedProblem.of(problem)
    if not tight:
        return _plain_bound(prepared, allocate(_capped_demand(prepared), prepared.budget))
    load, gains = _segments(prepared)
    return _tight_bound(prepared, load.demand, gains, allocate(load, prepared.budget))


def has_tight_bound(problem: Problem) -> bool:
    """Whether any input is finite. If all are Gaussian, the plain bound is already the capacity."""
    return not all(stream.is_gaussian for stream in _limiting_inputs(problem))


def bound_and_powers(problem: Problem, tight: bool = False) -> Bound:
    """The bound in bits, and the powers that reach it.

    This runs one level search, for one of the two bounds. The tight bound is rounded up, so where the two
    agree it can lie just above the plain one.
    """
    return _bound(problem, tight and has_tight_bound(problem))
