"""What a slot takes from the battery when the battery's level is v, with bursts and a charging loss.

*Fresh* energy is what has arrived in the slot itself. It would lose a share on its way into the store, so it
is cheaper than stored energy: its level is `v + δ`, with `δ = -log(charge_efficiency)`. A slot does one of
three things:

- If it wants less than its fresh energy even at `v + δ`, it stores the rest.
- If it wants more than its fresh energy even at v, it draws on the store.
- Otherwise it takes just its fresh energy, at the *neutral* level where it wants exactly that much.

At a slot's threshold (see `bursts`) the demand jumps. The duty rises from 0 to 1 on a ramp above the
threshold, and the powers begin to rise only above the ramp. Levels on the ramp are measured from its lower
end, the *foot*, so that a tiny duty is not lost to rounding.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxwf.model.energy_budget import Budget, Losses
from jaxwf.waterfilling import search
from jaxwf.waterfilling.demand import Jumps, Response, SlotDemand, ramp_width
from jaxwf.waterfilling.level import Level
from jaxwf.waterfilling.lossy.bursts import Bursts


def _beyond_a_burst(bursts: Bursts, budget: Budget) -> Budget:
    """Each slot's fresh energy less the overhead, or zero if it cannot keep the radio on for a whole slot."""
    assert budget.losses is not None
    fresh = budget.losses.fresh
    return Budget.separate(jnp.where(fresh > bursts.draw_at_threshold(), fresh - bursts.overhead, 0))


def find_neutral_levels(bursts: Bursts, budget: Budget) -> search.Found:
    """The level at which each slot wants exactly its fresh energy, without derivatives.

    If the fresh energy cannot keep the radio on for a whole slot, the neutral level lies on the duty cycle's
    ramp. `BatteryDemand.at` computes that one itself, and ignores the level found here.
    """
    return search.find_levels(bursts.demand, _beyond_a_burst(bursts, budget))


class BatteryDemand(SlotDemand):
    """The charge that each slot takes from the battery, as a function of the battery's level."""

    bursts: Bursts
    losses: Losses
    burst: Float[Array, " N"]  # the draw at the threshold, with a duty of 1
    neutral: Level  # the powers' neutral level, which is used only where the fresh energy exceeds `burst`
    is_saturated: Bool[Array, " N"]  # whether no level makes the slot use all of its fresh energy

    @classmethod
    def of(cls, bursts: Bursts, budget: Budget, neutral: search.Found) -> "BatteryDemand":
        assert budget.losses is not None
        return cls(bursts, budget.losses, bursts.draw_at_threshold(), neutral.level, neutral.surplus)

    @classmethod
    def differentiable(cls, bursts: Bursts, budget: Budget, neutral: search.Found) -> "BatteryDemand":
        neutral = search.differentiable(neutral, bursts.demand, _beyond_a_burst(bursts, budget))
        return cls.of(bursts, budget, neutral)

    @property
    def tolerance(self) -> Array | None:
        return self.bursts.demand.tolerance

    @property
    def _delta(self) -> Array:
        return -jnp.log(self.losses.charge_efficiency)

    @property
    def _fresh_duty(self) -> Array:
        """The duty cycle that the fresh energy alone pays for at the threshold, at most 1."""
        enough = self.losses.fresh >= self.burst
        return jnp.where(enough, 1, self.losses.fresh / jnp.where(enough, 1, self.burst))

    @property
    def _ramp(self) -> Array:
        """The width of the ramp. Circuits that cost nothing need none, since the radio stays on."""
        return jnp.where(self.bursts.overhead > 0, ramp_width(self.burst), 0).astype(self.burst.dtype)

    def at(self, level: Level) -> Response:
        threshold, fresh = self.bursts.threshold, self.losses.fresh
        within_burst, storing = fresh <= self.burst, level.shifted(self._delta)
        on_fresh = Level(threshold, self._fresh_duty * self._ramp)
        neutral = Level.where(within_burst, on_fresh, self.neutral.shifted(self._ramp))
        can_use_fresh = within_burst | ~self.is_saturated
        draws_on_store = can_use_fresh & (level.minus(neutral) >= 0)
        is_neutral = can_use_fresh & ~draws_on_store & (storing.minus(neutral) > 0)
        level = Level.where(draws_on_store, level, Level.where(is_neutral, neutral, storing))

        along_ramp = jnp.where(self._ramp > 0, level.minus(Level.at(threshold)) / ramp_width(fresh), 1)
        on_ramp = (along_ramp >= 0) & (along_ramp < 1) & ~is_neutral
        duty = jnp.where(is_neutral, self._fresh_duty, jnp.where(on_ramp, along_ramp, along_ramp >= 1))
        on = self.bursts.while_on(level.shifted(-self._ramp))
        energy = self.losses.cost(jnp.where(is_neutral, fresh, duty * on.energy))
        on_ramp |= on.on_ramp & (duty == 1) & ~is_neutral
        return Response(
            energy, level.shifted(-self._ramp), on.power_level, on_ramp, jnp.where(self._ramp > 0, duty, 1)
        )

    def jumps(self, level: Level) -> Jumps:
        """The ramp in two parts, on fresh energy and on stored energy; then any jumps of the powers."""
        share, threshold = self._fresh_duty, Level.at(self.bursts.threshold)
        foot = jnp.stack([threshold.minus(level.shifted(self._delta)), threshold.minus(level)])
        rise = self.burst[None] * jnp.stack([share * self.losses.charge_efficiency, 1 - share])
        middle, half_width = (self._ramp / 2 * jnp.stack([share, 1 + sign * share]) for sign in (1, -1))
        ramp = Jumps(foot + middle, half_width, rise)
        # A slot may meet a jump of its powers on either kind of energy.
        others = [self.bursts.demand.jumps(level.shifted(shift - self._ramp)) for shift in (0, self._delta)]
        return (
            ramp if others[0] is None else jax.tree.map(lambda *parts: jnp.concatenate(parts), ramp, *others)
        )

    def first_level(self) -> Level:
        foot = Level.at(self.bursts.threshold).shifted(jnp.where(self.losses.fresh > 0, -self._delta, 0))
        return Level.where(self.bursts.ever_on, foot, Level.at(jnp.full_like(self.burst, jnp.inf)))

    def level_range(self) -> tuple[Array, Array]:
        bottom, top = self.bursts.demand.level_range()
        top = jnp.maximum(top, jnp.max(self.bursts.threshold, where=self.bursts.ever_on, initial=-jnp.inf))
        bottom, margin = jnp.minimum(bottom, self.bursts.threshold.min()) - self._delta, 2 * ramp_width(top)
        return lax.stop_gradient((bottom - margin, top + margin + 4 * jnp.finfo(top.dtype).eps * abs(top)))
