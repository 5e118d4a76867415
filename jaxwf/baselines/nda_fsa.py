"""The two searches for epochs of Gregori and Payaró, run on the host so that their calls can be counted.

A *pool* is the run of slots from one arrival to the next. Both algorithms apply mercury/waterfilling to runs
of pools. The Non-Decreasing Algorithm (NDA) merges pools until the water levels never fall. The Forward
Search Algorithm (FSA) shortens a run until it spends no energy before that energy arrives.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwf.constellations import Constellation, Field
from jaxwf.information.scalar.streams import Streams
from jaxwf.model.energy_budget import Budget
from jaxwf.model.hardware import is_ideal
from jaxwf.model.prepared_problem import PreparedProblem
from jaxwf.model.problem import Problem, fixed_inputs, require_concrete
from jaxwf.model.solution import Solution
from jaxwf.waterfilling.allocation import Allocation
from jaxwf.waterfilling.mercury import implied_level, water_fill
from jaxwf.waterfilling.ordering import Pairing

_FIRST_SIZE, _SIZE_RATIO = 128, 8  # runs are padded to few distinct lengths, since each is compiled
# Values within a relative `epsilon ** _TIE` count as equal. That is just looser than the tolerance of the
# level search, so that rounding does not decide a tie.
_TIE = 0.75


class _Epoch(NamedTuple):
    first: int  # The epoch is the pools from `first` to `stop - 1`.
    stop: int
    level: float
    powers: np.ndarray


@functools.partial(jax.jit, static_argnums=(0, 1))
def _fill(
    inputs: tuple[Constellation, ...], field: Field, gains: Array, energy: Array, peak: Array | None
) -> Allocation:
    return water_fill(Streams.of(inputs, field), gains, Budget.unlimited(energy, peak))


class _Pools:
    """The pools of a problem, and mercury/waterfilling over a run of them."""

    def __init__(self, prepared: PreparedProblem):
        self.problem = prepared.problem
        self.gains, self.energy, self.peak = jax.device_get(
            (prepared.gains, prepared.budget.arrivals, prepared.budget.peak)
        )
        self.starts = np.append(np.flatnonzero(self.energy), len(self.energy))
        self.count = len(self.starts) - 1
        self.tolerance = np.finfo(self.energy.dtype).eps ** _TIE
        self.calls = 0
        self.converged = True

    def slots(self, first: int, stop: int) -> slice:
        return slice(self.starts[first], self.starts[stop])

    def fill(self, first: int, stop: int) -> _Epoch:
        """Spread the pools' energy over all their slots, as if it had all come at the start."""
        self.calls += 1
        slots = self.slots(first, stop)
        length = slots.stop - slots.start
        size = _FIRST_SIZE
        while size < length:
            size *= _SIZE_RATIO

        def padded(values: np.ndarray) -> np.ndarray:
            result = np.zeros((*values.shape[:-1], size), values.dtype)
            result[..., :length] = values[..., slots]
            return result

        energy = np.zeros(size, self.energy.dtype)
        energy[0] = self.energy[slots].sum()
        peak = None if self.peak is None else padded(self.peak)
        found = jax.device_get(
            _fill(fixed_inputs(self.problem), self.problem.field, padded(self.gains), energy, peak)
        )
        self.converged &= bool(found.converged)
        return _Epoch(first, stop, float(found.log_level[0]), found.powers[..., :length])

    def is_causal(self, epoch: _Epoch) -> bool:
        spent = np.cumsum(epoch.powers.sum((0, 1)), dtype=float)
        arrived = np.cumsum(self.energy[self.slots(epoch.first, epoch.stop)], dtype=float)
        return epoch.stop - epoch.first == 1 or bool((spent <= arrived * (1 + self.tolerance)).all())

    def falls(self, before: _Epoch, after: _Epoch) -> bool:
        return before.level > after.level + self.tolerance * abs(after.level)


def _non_decreasing(pools: _Pools) -> list[_Epoch]:
    """Fill every pool alone, then merge neighbours for as long as the level falls somewhere."""
    epochs: list[_Epoch] = []
    for epoch in [pools.fill(pool, pool + 1) for pool in range(pools.count)]:
        while epochs and pools.falls(epochs[-1], epoch):
            epoch = pools.fill(epochs.pop().first, epoch.stop)
        epochs.append(epoch)
    return epochs


def _forward_search(pools: _Pools) -> list[_Epoch]:
    """Try all remaining pools as one epoch, and drop the last pool until energy causality holds."""
    epochs: list[_Epoch] = []
    first = 0
    while first < pools.count:
        trials = (pools.fill(first, stop) for stop in range(pools.count, first, -1))
        epochs.append(next(filter(pools.is_causal, trials)))
        first = epochs[-1].stop
    return epochs


@functools.partial(jax.jit, static_argnums=1)
def _pairing(problem: Problem, ordered: bool) -> Pairing:
    return Pairing.of(PreparedProblem.of(problem, ideal=True), ordered)


@jax.jit
def _finish(pairing: Pairing, powers: Array, level: Array, converged: Array, calls: Array) -> Solution:
    prepared = pairing.paired
    # Before the first packet, the level is that at which a first trace of energy would be used.
    waiting = jnp.where(jnp.isnan(level), implied_level(prepared.streams(), prepared.gains, powers), level)
    return pairing.solution(powers, jax.lax.cummin(waiting, reverse=True), converged, stats={"calls": calls})


def search_epochs(problem: Problem, algorithm: str, ordered: bool = False) -> Solution:
    require_concrete(problem, f"algorithm={algorithm!r}")
    if problem.capacity is not None:
        raise ValueError(
            f"algorithm={algorithm!r} assumes an unlimited battery; drop `capacity` or use 'bisection'."
        )
    if not is_ideal(problem.hardware):
        raise ValueError(f"algorithm={algorithm!r} assumes ideal hardware; use algorithm='bisection'.")
    pairing = _pairing(problem, ordered)
    pools = _Pools(pairing.paired)
    powers, level = np.zeros_like(pools.gains), np.full_like(pools.energy, np.nan)
    for epoch in _non_decreasing(pools) if algorithm == "nda" else _forward_search(pools):
        slots = pools.slots(epoch.first, epoch.stop)
        powers[..., slots], level[slots] = epoch.powers, epoch.level
    return _finish(pairing, powers, level, pools.converged, pools.calls)
