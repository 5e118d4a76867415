"""The level search on real hardware: once without any overflow, and again if some overflow would pay."""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxwf._runtime import staging
from jaxwf._runtime.staging import numpy_stage, stage, stop_gradient, with_derivatives
from jaxwf.model.energy_budget import Budget
from jaxwf.waterfilling.level import Level
from jaxwf.waterfilling.load import Load, powers_at
from jaxwf.waterfilling.lossy import overflow
from jaxwf.waterfilling.lossy.bursts import Bursts, find_thresholds
from jaxwf.waterfilling.lossy.charging import HardwareRadio, beyond_a_burst, burst_draw
from jaxwf.waterfilling.search import Found, differentiable, find_levels
from jaxwf.waterfilling.search.stores import Epochs


class _Transmitter(NamedTuple):
    """The parts of the load on the battery that do not depend on the overflow."""

    load: Load  # behind the peak power alone
    bursts: Bursts
    burst: Array  # see `HardwareRadio`

    def neutral_budget(self, budget: Budget) -> Budget:
        assert budget.losses is not None
        return beyond_a_burst(self.burst, self.bursts.overhead, budget.losses.fresh)

    def on_battery(self, budget: Budget, neutral: Found) -> Load:
        assert budget.losses is not None
        losses = budget.losses._replace(room=None)  # so that compiled code serves with any capacity or none
        return self.load.behind(
            HardwareRadio(self.bursts, self.burst, losses, neutral.level, neutral.surplus)
        )


class _Levels(NamedTuple):
    battery: Found
    neutral: Found  # see `charging`


def search_on_hardware(load: Load, budget: Budget) -> tuple[Load, Budget, Found]:
    """The load on the battery, the budget less what overflows, and the levels at which the two meet.

    The load and the budget have derivatives. The levels get theirs from `search.differentiable`.
    """
    assert budget.losses is not None
    bursts, converged = find_thresholds(load, budget.losses.overhead)
    node = _Transmitter(load, bursts, burst_draw(bursts, powers_at(load.demand, bursts.threshold)[1]))
    flags, planned = [converged], budget
    if budget.losses.room is None:
        levels = _search(*stop_gradient((node, budget)))
    else:
        end = stop_gradient(_search_with_overflow(*stop_gradient((node, budget))))
        levels, flags = end.levels, [converged, end.choice.converged]
        planned = with_derivatives(lambda: _budget_after_overflow(node, budget, end), lambda: end.planned)
    neutral = differentiable(levels.neutral, load, node.neutral_budget(planned))
    converged = _all([*flags, levels.battery.converged, neutral.converged])
    return node.on_battery(planned, neutral), planned, levels.battery._replace(converged=converged)


@numpy_stage
def _all(flags: list[Array]) -> Array:
    return functools.reduce(operator.and_, flags)


def _search(node: _Transmitter, budget: Budget) -> _Levels:
    neutral = find_levels(node.load, node.neutral_budget(budget))
    return _Levels(find_levels(node.on_battery(budget, neutral), budget), neutral)


class _Attempt(NamedTuple):
    """The state between the two searches."""

    levels: _Levels
    planned: Budget  # the budget less the overflow that has been chosen so far
    choice: overflow.Choice
    has_overflow: Array  # whether any has been chosen
    goes_on: Array


def _search_with_overflow(node: _Transmitter, budget: Budget) -> _Attempt:
    """The search runs once or twice. Both runs are passes of one loop, so that it is compiled only once."""

    def attempt(state: _Attempt) -> _Attempt:
        levels = _search(node, state.planned)
        load = node.on_battery(state.planned, levels.neutral)
        again, slot_level = _would_pay(load.radio, budget, levels.battery, state.has_overflow)

        def with_overflow() -> _Attempt:
            draws = _draws(load, levels.battery.level)
            choice = overflow.choose(node.load.behind(node.bursts), budget, slot_level, draws)
            return _Attempt(levels, _planned(budget, choice), choice, again, again)

        return staging.cond(again, with_overflow, lambda: state._replace(levels=levels, goes_on=again))

    return staging.while_loop(lambda state: state.goes_on, attempt, _before_any_search(budget))


@stage()
def _before_any_search(budget: Budget) -> _Attempt:
    zero, no = jnp.zeros_like(budget.arrivals), jnp.zeros(len(budget.arrivals), bool)
    nothing = Found(Level.at(zero), Epochs(no, no, no.astype(jnp.int32)), no, no[0])
    return _Attempt(_Levels(nothing, nothing), budget, overflow.undecided(zero), no[0], ~no[0])


@stage()
def _would_pay(
    radio: HardwareRadio, budget: Budget, found: Found, has_overflow: Array
) -> tuple[Array, Array]:
    """Whether to search again with some overflow, and the level of the last joule that each slot uses."""
    battery_level, slot_level = (
        jnp.where(found.surplus, jnp.inf, level.value)
        for level in (found.level, radio.setting(found.level).level)
    )
    is_full = found.epochs.ends & (found.epochs.full | (budget.carry_limit == 0))
    return ~has_overflow & overflow.would_pay(budget, is_full, battery_level, slot_level), slot_level


@stage()
def _draws(load: Load, level: Level) -> Array:
    assert isinstance(load.radio, HardwareRadio)
    return load.radio.losses.draw(load.energy(level))


@stage()
def _planned(budget: Budget, choice: overflow.Choice) -> Budget:
    return overflow.with_overflow(budget, overflow.amounts(budget, choice))


def _budget_after_overflow(node: _Transmitter, budget: Budget, end: _Attempt) -> Budget:
    """`end.planned`, with derivatives."""
    amounts = lax.cond(
        end.has_overflow,
        lambda: overflow.differentiable_amounts(node.load.behind(node.bursts), budget, end.choice),
        lambda: jnp.zeros_like(budget.arrivals),
    )
    return overflow.with_overflow(budget, amounts)
