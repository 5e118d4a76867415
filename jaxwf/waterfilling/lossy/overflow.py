"""How much to let overflow. That is the one choice which a level search cannot make.

On ideal hardware, charge that a slot carries into an overflow is simply lost. With a charging loss, carrying
it still gains a little: it displaces fresh energy, of which a share would have been lost in charging. So it
can pay to carry more than there is room for. The level search splits epochs on the assumption that the levels
of neighbouring slots are either tied or independent, and such an overflow breaks that assumption.

The search therefore runs with no such overflow, and its levels show whether some would pay. If so, a
quadratic programme finds the amounts, and the search runs again with them. The programme interpolates each
slot's demand between a few levels, the *knots*, which each pass centres on the level that the last one found.
An error in the amounts costs bits only in the second order, and never makes the schedule infeasible.

Each pass starts from the solution of the one before, and takes the bold steps of `interior_point`. Those fail
to converge on about 1% of problems. The passes then begin again, each from a cold start with guarded steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxwf._runtime import staging
from jaxwf._runtime.arrays import with_value
from jaxwf._runtime.scans import previous, upcoming
from jaxwf._runtime.staging import computed_once, stage
from jaxwf.model.battery import at_most
from jaxwf.model.energy_budget import Budget
from jaxwf.waterfilling.level import Level
from jaxwf.waterfilling.load import Load
from jaxwf.waterfilling.lossy import interior_point
from jaxwf.waterfilling.lossy.bursts import Bursts
from jaxwf.waterfilling.lossy.interior_point import Programme

_OFFSETS = np.array([0.01, 0.05, 0.2, 0.6, 1.6, 5.0])  # the distances of the knots from a slot's level
# Each pass squares the error in the levels, so an early one need only be solved as closely as its knots
# allow. These are the duality gaps of the bold passes, as powers of epsilon.
_GAP_EXPONENTS = np.array([0.26, 0.44, interior_point.GAP_EXPONENT])
_PASSES = len(_GAP_EXPONENTS)
# The logs of the highest and the lowest price of energy, over the reference price. The first bounds the price
# in a slot that has no energy, and the second stands for free energy.
_DEAREST, _CHEAPEST = 12.0, -30.0
# In units of the most that a slot can draw. A draw and a charge are each at most 1, so a limit of the
# programme with this offset never binds. Larger offsets are cut to it, to keep the programme well scaled.
_OUT_OF_REACH = 3.0


class Choice(NamedTuple):
    """The solved programme, with all that is needed to build it again for its derivatives."""

    levels: Array  # around which each slot's knots lay
    reference: Array  # the level whose price is 1
    unit: Array  # of the programme's energy
    point: interior_point.Iterate
    battery: Array  # after each slot: the programme's, as far as the arrivals really allow it
    converged: Array


def with_overflow(budget: Budget, amounts: Array) -> Budget:
    """The budget in which each slot loses `amounts` of its fresh energy, and has that much more room."""
    losses = budget.losses
    assert losses is not None
    fresh = losses.fresh - amounts
    return budget._replace(
        arrivals=budget.arrivals - losses.cost(amounts),
        carry_limit=budget.carry_limit + upcoming(amounts, 0) * jnp.exp(losses.decay),
        losses=losses._replace(fresh=jnp.where(fresh < 0, 0, fresh)),
    )


def would_pay(budget: Budget, is_full: Array, battery_level: Array, slot_level: Array) -> Array:
    """Whether any slot would gain by carrying one more joule into a full battery.

    That joule is worth the next slot's price of stored energy, less the price of the fresh energy that it
    displaces. It costs the price of energy in the slot that gives it up.
    """
    assert budget.losses is not None
    saving = -jnp.expm1(jnp.minimum(battery_level - slot_level, 0))
    worth_level = battery_level - jnp.log(saving) + budget.losses.decay
    return (previous(is_full, False) & (previous(battery_level, 0) > worth_level)).any()


def _unit(budget: Budget) -> Array:
    """The programme's unit of energy, which is the most that any slot can draw.

    The capacity would not do: before a brown-out, a slot may be free to draw only a tiny part of it.
    """
    most = budget.walk(lambda most, nothing: (nothing, most(0)), jnp.zeros_like(budget.arrivals))[0].max()
    return jnp.where(most > 0, most, 1)


def _knots(bursts: Bursts, levels: Array) -> Float[Array, "knots N"]:
    """The first segment is the burst, at its threshold's price. The last ends where energy is free."""
    offsets = np.concatenate([-_OFFSETS[::-1], [0], _OFFSETS, [-_CHEAPEST]]).astype(levels.dtype)
    threshold = bursts.threshold.coarse[None]
    return jnp.concatenate([threshold, jnp.maximum(levels[None] + offsets[:, None], threshold)])


@stage()
def _knots_and_draws(load: Load, levels: Array) -> tuple[Array, Array]:
    """The knots around `levels`, and what each slot draws at each. `load` has `Bursts` as its radio."""
    assert isinstance(load.radio, Bursts)
    knots = _knots(load.radio, levels)
    return knots, lax.map(lambda level: computed_once(load.energy(Level.at(level))), knots)


def _programme(knots: Array, draws: Array, budget: Budget, reference: Array, unit: Array) -> Programme:
    losses, dtype, draws = budget.losses, knots.dtype, draws / unit
    assert losses is not None and losses.room is not None
    efficiency, kept = losses.charge_efficiency, jnp.exp(-losses.decay)

    prices = jnp.exp(jnp.minimum(reference - knots, _DEAREST))
    width, drop = jnp.diff(draws, axis=0, prepend=0), -jnp.diff(prices, axis=0, prepend=prices[:1])
    # No slot can draw more than twice the unit, so segments are cut there.
    left = lax.stop_gradient(jnp.maximum(2 - (draws - width), 0))
    share = lax.stop_gradient(jnp.where(width > left, left / jnp.where(width > 0, width, 1), 1))
    width = jnp.where(width > 0, width * share, 0)

    # The limits: drawing on the store or charging it, without an overflow and with one.
    one, spared = jnp.ones_like(kept), (1 - efficiency) * losses.fresh
    extras = [spared, 0 * spared, spared + losses.room, efficiency * losses.room]
    offset = at_most((budget.arrivals[None] + jnp.stack(extras)) / unit, _OUT_OF_REACH)
    sliver = jnp.finfo(dtype).eps ** 0.75  # gives the feasible set an interior where a slot has no energy
    return Programme(
        width=width,
        price=prices + drop,
        drop=drop * share,
        offset=offset + sliver,
        kept=(kept * jnp.stack([one, one, 0 * one, 1 - efficiency]))[:, None],
        slope=jnp.stack([one, efficiency, one, efficiency])[:, None],
    )


def undecided(like: Float[Array, " N"]) -> Choice:
    """A placeholder with the shapes of a choice, for the first pass through a loop."""
    one = jnp.ones_like(like)
    segments, limits = (jnp.tile(one, (rows, 1)) for rows in (2 * len(_OFFSETS) + 3, 4))
    ones = interior_point.Bounded(segments, segments, limits, one)
    return Choice(0 * one, 0 * one[0], one[0], interior_point.Iterate(ones, ones), 0 * one, jnp.array(True))


class _Pass(NamedTuple):
    """The state before a pass."""

    choice: Choice  # that of the pass before. The first pass finds only the programme's scales in it
    levels: Array  # around which to place the knots
    number: Array  # The passes below _PASSES are bold, and as many after them are guarded
    goes_on: Array


def choose(load: Load, budget: Budget, levels: Array, draws: Array) -> Choice:
    """Solve for the overflow, starting from the slots' `levels` and `draws` in the optimum without any.

    `load` is the demand behind its `Bursts`.
    """
    start, dearest = _before_any_pass(load.radio, budget, levels, draws)

    def one_pass(state: _Pass) -> _Pass:
        knots, draws = _knots_and_draws(load, state.levels)
        return _one_pass(knots, draws, budget, dearest, start.levels, state)

    return _within_reach(budget, staging.while_loop(lambda state: state.goes_on, one_pass, start).choice)


def _in_range(levels: Array, reference: Array) -> Array:
    return jnp.clip(levels, reference - _DEAREST, reference - _CHEAPEST)


@stage()
def _before_any_pass(bursts: Bursts, budget: Budget, levels: Array, draws: Array) -> tuple[_Pass, Array]:
    """The first state, and the highest price to expect."""
    unit = _unit(budget)
    spent = jnp.log(draws / unit / len(draws)) - levels
    reference = -jax.nn.logsumexp(jnp.where(draws > 0, spent, -jnp.inf))
    reference = jnp.where(jnp.isfinite(reference), reference, bursts.threshold.coarse.min())
    # The reference level makes the mean of price × draw 1, so prices are high if few slots draw.
    dearest = jnp.exp(jnp.minimum(jnp.max(reference - levels, where=draws > 0, initial=0), _DEAREST))
    # A slot with energy left over has an infinite level. The overflow will give it a finite one, so its knots
    # start a little above the reference level.
    levels = jnp.where(jnp.isfinite(levels), levels, reference + float(_OFFSETS[-2]))
    scales = undecided(levels)._replace(reference=reference, unit=unit)
    return _Pass(scales, _in_range(levels, reference), jnp.int32(0), jnp.array(True)), dearest


@stage()
def _one_pass(
    knots: Array, draws: Array, budget: Budget, dearest: Array, first_levels: Array, state: _Pass
) -> _Pass:
    """One pass, given the `draws` at the `knots` around the state's levels."""
    last, levels, number, _ = state
    reference, unit, is_bold = last.reference, last.unit, number < _PASSES
    programme = _programme(knots, draws, budget, reference, unit)
    start = lax.cond(
        is_bold & (number > 0),
        lambda: interior_point.warm_start(programme, last.point),
        lambda: interior_point.cold_start(programme, dearest),
    )
    gaps = jnp.asarray(jnp.finfo(unit.dtype).eps ** _GAP_EXPONENTS, unit.dtype)
    point, converged = interior_point.solve(programme, start, gaps[jnp.minimum(number, _PASSES - 1)], is_bold)
    choice = Choice(levels, reference, unit, point, unit * point.slacks.battery, converged)

    begins_again = is_bold & ~converged
    levels = jnp.where(
        begins_again, first_levels, _in_range(reference - jnp.log(point.prices(programme)), reference)
    )
    number = jnp.where(begins_again, _PASSES, number + 1)
    return _Pass(choice, levels, number, begins_again | (number % _PASSES > 0))


@stage()
def _within_reach(budget: Budget, choice: Choice) -> Choice:
    """Lower each planned charge to what the arrivals can really supply.

    The programme's charges can be slightly too high, because it gives each slot a sliver of extra energy.
    """
    battery = budget.walk(lambda most, wanted: (jnp.maximum(most(wanted), 0), None), choice.battery)[1]
    return choice._replace(battery=battery)


def amounts(budget: Budget, choice: Choice) -> Array:
    """The energy that overflows in each slot."""
    assert budget.losses is not None and budget.losses.room is not None
    excess = previous(choice.battery, 0) * jnp.exp(-budget.losses.decay) - budget.losses.room
    # The interior-point method misses its bounds by about its tolerance, so a tiny excess counts as none.
    return jnp.where(excess > jnp.finfo(excess.dtype).eps ** 0.6 * choice.unit, excess, 0)


def differentiable_amounts(load: Load, budget: Budget, choice: Choice) -> Array:
    """`amounts`, with the first derivative that one Newton step at the solution gives."""
    knots, draws = _knots_and_draws(load, choice.levels)
    programme = _programme(knots, draws, budget, choice.reference, choice.unit)
    slacks, multipliers = choice.point
    change = interior_point.newton_step(
        programme, choice.point, (slacks.battery * multipliers.battery).mean()
    )
    battery = with_value(choice.battery, choice.unit * change.slacks.battery)
    return amounts(budget, choice._replace(battery=battery))
