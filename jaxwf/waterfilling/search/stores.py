"""How the battery links the slots, as the level search sees it.

`Store` is the paper's battery, which keeps all of its charge. `LeakyStore` loses a share of it in each slot,
and `NoStore` keeps none, so that each slot is a problem of its own. The last two override only what differs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxwf._runtime.records import Record
from jaxwf._runtime.scans import (
    clamped_sum,
    decaying_clamped_sum,
    decaying_sum,
    following,
    previous,
    restarted_min,
    restarted_sum,
    upcoming,
)
from jaxwf.model.energy_budget import Budget
from jaxwf.waterfilling.demand import ramp_width
from jaxwf.waterfilling.level import Level
from jaxwf.waterfilling.load import Extent
from jaxwf.waterfilling.search.bracket import LOOSE, Balance, Bracket

# If leakage lowers the log level along an epoch by more than this, `LeakyStore.guess` chooses a probe that
# splits the epoch near its middle. Empirical.
_LONG_FALL = 8.0
_ROUNDINGS = 4  # the error of one slot's change of charge, in units of the float's epsilon
_LONG_STEP = 0.7  # the share of its bracket beyond which `NoStore.guess` distrusts a step. Empirical


class Epochs(NamedTuple):
    """The runs of slots between the times at which the battery is empty or full."""

    ends: Array  # whether an epoch ends with this slot
    full: Array  # whether it ends on a full battery, and not on an empty one
    last: Array  # the index of the last slot of this slot's epoch

    @classmethod
    def of(cls, ends: Array, full: Array) -> "Epochs":
        return cls(ends, full, following(ends, jnp.arange(len(ends), dtype=jnp.int32)))

    def starts(self) -> Array:
        return previous(self.ends, True)


class Trial(NamedTuple):
    """What running the battery on the demand at a probe has shown."""

    too_high: Array  # whether the slot's true level is below the probe
    strays: Array  # whether the battery leaves its bounds in this slot by more than rounding


class Shape(NamedTuple):
    """What leakage adds to the state of each slot's epoch. The defaults are those of a store without it."""

    fall: Array | float = 0.0  # of the level, from the epoch's first slot to its last
    is_sound: Array | bool = True  # whether a small residual shows that the whole epoch is in balance
    has_same_end: Array | bool = True  # whether this round has left the epoch's last slot unchanged


def store_of(budget: Budget) -> "Store":
    if budget.carry_limit is None:
        return NoStore(budget.arrivals, None)
    if budget.losses is None:
        return Store(budget.arrivals, budget.carry_limit)
    return LeakyStore(budget.arrivals, budget.carry_limit, budget.losses.decay)


class Store(Record):
    """A battery that keeps its charge, so that the level is constant along an epoch."""

    arrivals: Array
    carry_limit: Any  # as in a `Budget`

    @property
    def decay(self) -> Any:
        """The charge shrinks by the factor exp(-decay) from one slot to the next."""
        return 0.0

    def first_epochs(self) -> Epochs:
        """All that is known at the start: an epoch ends wherever nothing can be carried over."""
        ends = self.carry_limit == 0
        return Epochs.of(ends, jnp.zeros_like(ends))

    def lowest_level(self, extent: Extent) -> Array:
        """The level below which no slot takes anything."""
        return extent.bottom

    def slot_levels(self, probe: Level, epochs: Epochs) -> Level:
        """Each slot's level, if the last slot of its epoch has the level `probe`."""
        return probe

    def _final_charge(self, epochs: Epochs) -> Array:
        """What the last slot of an epoch carries out; zero in the other slots."""
        return jnp.where(epochs.ends & epochs.full, self.carry_limit, 0)

    def rounding(self, epochs: Epochs) -> Array:
        """The residual that `run` cannot tell from zero, because it is lost in the epoch's final charge."""
        return _ROUNDINGS * jnp.finfo(self.arrivals.dtype).eps * self._final_charge(epochs)[epochs.last]

    def _kept(self, charge: Array) -> Array:
        """What is left of a `charge` one slot later."""
        return charge

    def _charges(self, net: Array, least: Array, most: Array) -> Array:
        """The battery after each slot, if `net` is added in each and the result is held within bounds."""
        return clamped_sum(net, least, most)

    def supply(self, epochs: Epochs) -> Array:
        """Terms whose total over an epoch is what it must spend: its arrivals, plus the charge at its start,
        less the charge at its end."""
        charge = self._final_charge(epochs)
        return self.arrivals + (previous(self._kept(charge), 0) - charge)

    def run(self, epochs: Epochs, energy: Array) -> Trial:
        """Run the battery on the `energy` demanded at a probe, to see on which side each true level lies.

        Look ahead from a slot to the next time that the battery leaves its bounds. If it runs dry there, the
        slots on the way must spend less. If it overflows, they must spend more. At the end of an epoch both
        bounds are the known final charge, so one or the other always comes. At a tie, the probe is too low.

        This holds for any probe. To see why, take a maximal run of slots whose true level is above the probe.
        The level rises into it and falls after it, so the optimum enters it empty and leaves it full (or at
        the epoch's known charges). The battery run on the probe enters with no less and spends less. So it
        never runs dry in those slots, and has overflowed by their end. Below the probe, the argument is
        mirrored. Leakage changes none of this.
        """
        least, arrivals = self._final_charge(epochs), self.arrivals
        most, net = jnp.where(epochs.ends, least, self.carry_limit), arrivals - energy
        stored = self._kept(previous(self._charges(net, least, most), 0))
        left = stored + net
        too_high = (
            following((left < least) | (left > most) | epochs.ends, (left < least).astype(jnp.int32)) > 0
        )
        rounding = jnp.finfo(net.dtype).eps ** LOOSE * (stored + abs(arrivals) + energy)
        return Trial(too_high, strays=(left < least - rounding) | (left > most + rounding))

    def split(self, epochs: Epochs, too_high: Array) -> Epochs:
        """Neighbours on opposite sides of the probe have different levels, so an epoch ends between them.

        Where the level rises past the probe, the battery is empty. Where it falls, the battery is full.
        """
        new = ~epochs.ends & (too_high != upcoming(too_high, False))
        return Epochs.of(epochs.ends | new, jnp.where(new, ~too_high, epochs.full))

    def totals(self, epochs: Epochs, energies: Sequence[Array]) -> list[Array]:
        """Each of the `energies` summed over each slot's epoch, less what would leak before its last slot."""
        return [total[epochs.last] for total in restarted_sum(epochs.starts(), list(energies))]

    def least(self, epochs: Epochs, values: Array) -> Array:
        """The least of `values` over each slot's epoch."""
        return restarted_min(epochs.starts(), values)[epochs.last]

    def balance(self, epochs: Epochs, energy: Array, slope: Array) -> Balance:
        # The residual has a sum of its own, which stays small and so keeps its precision over long epochs.
        supply = self.supply(epochs)
        return Balance(*self.totals(epochs, (supply, supply - energy, slope)))

    def after_split(
        self, bracket: Bracket, before: Epochs, epochs: Epochs, trial: Trial, balance: Balance, bottom: Array
    ) -> tuple[Bracket, Shape]:
        """The bracket and the shape of the new `epochs`. No slot takes anything below the level `bottom`."""
        return bracket, Shape()

    def guess(
        self, extent: Extent, has_jumps: bool, bracket: Bracket, shape: Shape, is_first: Array, probe: Level
    ) -> Level:
        """The next probe: the proposed `probe`, unless a subclass knows a better one."""
        return probe

    def can_go_to_bottom(self, shape: Shape) -> Array | bool:
        """Whether a supply of zero shows that the epoch has nothing to spend."""
        return True

    def discounted(self, epochs: Epochs, energy: Array) -> Array:
        """The total of `energy` over each epoch, in its last slot, in a form that JAX can transpose."""
        return jax.ops.segment_sum(energy, epochs.last, len(energy), indices_are_sorted=True)


class LeakyStore(Store):
    """Energy that waits one slot shrinks by `exp(-decay)`, so along an epoch the level falls by `decay` per
    slot. An epoch's bracket is that of its last slot, and its balance counts energy as it would arrive there.
    """

    leakage: Array  # per slot

    @property
    def decay(self) -> Array:
        return self.leakage

    def above_last(self, epochs: Epochs) -> Array:
        """How far each slot's level lies above that of the last slot of its epoch."""
        return self.decay * (epochs.last - jnp.arange(len(epochs.last), dtype=jnp.int32)).astype(
            self.decay.dtype
        )

    def slot_levels(self, probe: Level, epochs: Epochs) -> Level:
        return probe.shifted(self.above_last(epochs))

    def _kept(self, charge: Array) -> Array:
        return jnp.exp(-self.decay) * charge

    def _charges(self, net: Array, least: Array, most: Array) -> Array:
        return decaying_clamped_sum(jnp.exp(-self.decay), net, least, most)

    def totals(self, epochs: Epochs, energies: Sequence[Array]) -> list[Array]:
        kept = jnp.where(epochs.starts(), 0, jnp.exp(-self.decay))
        return [total[epochs.last] for total in decaying_sum(kept, list(energies))]

    def balance(self, epochs: Epochs, energy: Array, slope: Array) -> Balance:
        # Discounted terms of the supply can cancel, so its size is measured with every term as positive.
        supply = self.supply(epochs)
        return Balance(*self.totals(epochs, (abs(supply), supply - energy, slope)))

    def after_split(
        self, bracket: Bracket, before: Epochs, epochs: Epochs, trial: Trial, balance: Balance, bottom: Array
    ) -> tuple[Bracket, Shape]:
        info = jnp.finfo(self.decay.dtype)
        flags = jnp.ones_like(epochs.ends), trial.strays & ~epochs.ends, self.supply(epochs) != 0
        length, strayed, supplied = Store.totals(self, epochs, [flag.astype(jnp.int32) for flag in flags])
        fall = self.decay * (length - 1).astype(info.dtype)
        # The balance of a long epoch hardly depends on its first slots, so the battery must also have kept to
        # its bounds on the way. Long after the last arrival the discounted supply can even underflow, and the
        # balance then reads 0 = 0 at a wrong level.
        is_sound = (strayed == 0) & ((supplied == 0) | (balance.supply > info.tiny / info.eps))

        # An epoch that a split has shortened has an earlier last slot, at a higher level. The bracket moves
        # up with it, and grows by the rounding of that shift.
        shift = self.decay * (before.last - epochs.last).astype(info.dtype)
        rounding = 4 * info.eps * jnp.where(shift > 0, shift + fall, 0)
        low, high = bracket.low.shifted(shift - rounding), bracket.high.shifted(shift + rounding)
        low = Level.where(low.coarse < bottom - fall, Level.at(bottom - fall), low)
        high = Level.where(high.minus(low) < 0, low, high)
        return Bracket(bracket.probe.shifted(shift), low, high), Shape(
            fall, is_sound, has_same_end=shift == 0
        )

    def guess(
        self, extent: Extent, has_jumps: bool, bracket: Bracket, shape: Shape, is_first: Array, probe: Level
    ) -> Level:
        """Choose the probe that gives the epoch's middle slot the mean level at which slots become active.

        Earlier slots then demand too much and later ones nothing, so the epoch splits roughly in half. This
        is done in the first round and for long epochs, provided that the probe is inside the bracket.
        """
        first = extent.first_level.coarse
        live = jnp.isfinite(first)
        typical = jnp.sum(first, where=live) / jnp.maximum(live.sum(), 1).astype(first.dtype)
        middle, margin = Level.at(typical - shape.fall / 2 + jnp.zeros_like(first)), ramp_width(first)
        is_inside = (middle.minus(bracket.low) > margin) & (bracket.high.minus(middle) > margin)
        return Level.where((is_first | (shape.fall > _LONG_FALL)) & is_inside, middle, probe)

    def can_go_to_bottom(self, shape: Shape) -> Array | bool:
        return shape.fall <= _LONG_FALL

    def discounted(self, epochs: Epochs, energy: Array) -> Array:
        return super().discounted(epochs, jnp.exp(-self.above_last(epochs)) * energy)


class NoStore(Store):
    """Each slot is an epoch, and spends its own arrival. Nothing has to run along time."""

    def first_epochs(self) -> Epochs:
        ends = jnp.ones(len(self.arrivals), bool)
        return Epochs(ends, ~ends, jnp.arange(len(ends), dtype=jnp.int32))

    def lowest_level(self, extent: Extent) -> Array:
        return jnp.minimum(extent.first_level.coarse, extent.top)

    def rounding(self, epochs: Epochs) -> Array:
        return jnp.zeros_like(self.arrivals)

    def supply(self, epochs: Epochs) -> Array:
        return self.arrivals

    def run(self, epochs: Epochs, energy: Array) -> Trial:
        return Trial(too_high=energy > self.arrivals, strays=~epochs.ends)

    def split(self, epochs: Epochs, too_high: Array) -> Epochs:
        return epochs

    def totals(self, epochs: Epochs, energies: Sequence[Array]) -> list[Array]:
        return list(energies)

    def least(self, epochs: Epochs, values: Array) -> Array:
        return values

    def guess(
        self, extent: Extent, has_jumps: bool, bracket: Bracket, shape: Shape, is_first: Array, probe: Level
    ) -> Level:
        """First try the level at which the slot's best stream would take everything, were it Gaussian.

        Later, bisect in place of a step across most of the bracket. One slot's demand has a sharp corner
        where a weak stream joins a saturated one, and Newton's steps would swing from side to side of it.
        Neither applies to a level on the linear scale.
        """
        if not has_jumps:  # A step to a jump is exact, however long it is.
            middle = bracket.low.plus(bracket.to_middle(self.lowest_level(extent)))
            is_long = abs(probe.minus(bracket.probe)) > _LONG_STEP * bracket.width()
            probe = Level.where(is_long & extent.is_logarithmic, middle, probe)
        height = jnp.logaddexp(0, jnp.log(self.arrivals) - bracket.low.coarse)
        gaussian = bracket.low.plus(jnp.minimum(height, bracket.width() / 2))
        return Level.where(is_first & extent.is_logarithmic, gaussian, probe)

    def discounted(self, epochs: Epochs, energy: Array) -> Array:
        return energy
