"""The derivatives of the levels, of any order, by the implicit function theorem.

A small change of the problem leaves the epochs as they are. So the levels of an epoch move together, by just
as much as keeps its balance `Σ demand(level) = supply` true.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxwf._runtime.scans import clamped_sum, following, upcoming
from jaxwf._runtime.staging import stage, stop_gradient, with_derivatives
from jaxwf.model.energy_budget import Budget
from jaxwf.waterfilling.level import Level
from jaxwf.waterfilling.load import Extent, Load, Radio
from jaxwf.waterfilling.search.rounds import Found
from jaxwf.waterfilling.search.stores import Epochs, Store, store_of


def solve_diagonal(linear: Callable[[Array], Array], value: Array) -> Array:
    """The `tangent_solve` of `lax.custom_root` for independent scalar equations.

    A root whose equation has zero slope gets a derivative of zero.
    """
    slope = linear(jnp.ones_like(value))
    return jnp.where(slope != 0, value / jnp.where(slope != 0, slope, 1), 0)


def differentiable(found: Found, load: Load, budget: Budget) -> Found:
    """Give the levels that `find_levels` has `found` their derivatives with respect to load and budget."""
    if budget.carry_limit is not None:
        fixed = stop_gradient((load.radio, load.extent, store_of(budget), budget.peak))
        found = stop_gradient(_with_levels_for_starved_slots(found, *fixed))
    return with_derivatives(lambda: _implicit(found, load, budget), lambda: found)


def _implicit(found: Found, load: Load, budget: Budget) -> Found:
    store, epochs, zero = store_of(budget), found.epochs, jnp.zeros_like(budget.arrivals)
    # With leakage, the levels of an epoch also spread out as the decay grows.
    spread = store.slot_levels(Level.at(zero), epochs).value
    spread -= lax.stop_gradient(spread)

    def level_after(move: Array) -> Level:
        """An epoch's `move` is kept in its last slot. Its value is zero, and only its derivatives count."""
        return Level(found.level.coarse, found.level.fine + (move[epochs.last] + spread))

    def residual(move: Array) -> Array:
        net = store.supply(epochs) - load.energy(level_after(move))
        return store.discounted(epochs, jnp.where(found.surplus, 0, net))

    return found._replace(
        level=level_after(lax.custom_root(residual, zero, lambda _, root: root, solve_diagonal))
    )


@stage()
def _with_levels_for_starved_slots(
    found: Found, radio: Radio, streams: Extent, store: Store, peak: Array | None
) -> Found:
    """Give *starved* slots, which have no charge to draw on, the level at which a tiny one would be used.

    A whole range of levels gives such slots the same powers, but only this one gives the right one-sided
    derivative in an arrival of zero.
    """
    epochs = found.epochs
    needs_no_charge, draws_from = radio.reliance(found.level, streams, store.arrivals)
    if peak is not None:  # A slot whose peak power is zero is silent at every level.
        needs_no_charge |= (peak == 0) & (store.arrivals == 0)
        draws_from = Level.where(peak == 0, Level.at(jnp.full_like(peak, jnp.inf)), draws_from)
    needs_no_charge &= ~found.surplus
    # A slot is starved if its epoch ends on an empty battery, and no slot from it to that end needs any
    # charge. None of those slots can be storing energy either, or the battery would not end empty.
    ends_empty = (needs_no_charge & ~epochs.full).astype(jnp.int32)
    starved = following(~needs_no_charge | epochs.ends, ends_empty) > 0

    # That charge would be spent now or saved for later, wherever the level is lowest:
    #     lowest[n] = min(own[n], lowest[n + 1] + decay)   in a starved slot that can carry energy over,
    #     lowest[n] = own[n]                               in any other.
    # Backwards in time, that is a clamped sum.
    own = jnp.where(starved, draws_from.value, jnp.where(found.surplus, jnp.inf, found.level.value))
    floor = jnp.where(starved & (store.carry_limit != 0), -jnp.inf, own)
    lowest = clamped_sum(jnp.full_like(own, store.decay), floor, own, reverse=True)
    starved &= jnp.isfinite(lowest)

    # A starved slot that would use the charge itself ends an epoch. The others join the epoch after them.
    uses_it = starved & (lowest == own)
    epochs = Epochs.of(
        jnp.where(starved, uses_it, epochs.ends | upcoming(starved, False)), epochs.full & ~starved
    )
    # `lowest` is rounded to one float. A level that fell by that rounding could cut a duty cycle short.
    rises = starved & (Level.at(lowest).minus(found.level) > 0)
    level = Level.where(uses_it, draws_from, Level.where(rises, Level.at(lowest), found.level))
    return Found(level, epochs, found.surplus[epochs.last], found.converged)
