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

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxwf._runtime.staging import stage
from jaxwf.model.energy_budget import Budget, Losses
from jaxwf.waterfilling.demand import Jumps, ramp_width
from jaxwf.waterfilling.level import Level
from jaxwf.waterfilling.load import Extent, Radio, Reliance, Setting, Uptake
from jaxwf.waterfilling.lossy.bursts import Bursts

_ROUNDINGS = 4  # the relative error of a few multiplications, in units of the float's epsilon


@stage()
def burst_draw(bursts: Bursts, radiated: Float[Array, " N"]) -> Float[Array, " N"]:
    """What each slot draws at its threshold with a duty of 1, if its streams there ask for `radiated`."""
    return bursts.energy(bursts.threshold, radiated)


@stage()
def beyond_a_burst(burst: Array, overhead: Array, fresh: Array) -> Budget:
    """The budget whose levels are the neutral ones: each slot's fresh energy less the overhead.

    It is zero if the fresh energy cannot keep the radio on for a whole slot. The neutral level then lies on
    the duty cycle's ramp, and `HardwareRadio` computes it without a search.
    """
    return Budget.separate(jnp.where(fresh >= burst, fresh - overhead, 0))


class _Source(NamedTuple):
    """The energy that each slot uses last."""

    level: Level  # of that energy, less the ramp's width, so that the powers rise from the top of the ramp
    draws_on_store: Array
    is_neutral: Array
    on_ramp: Array
    duty: Array


class HardwareRadio(Radio):
    """The radio of real hardware, which chooses its duty cycle and whether to use fresh or stored energy."""

    bursts: Bursts
    burst: Float[Array, " N"]  # the draw at the threshold, with a duty of 1
    losses: Losses
    neutral: Level  # the powers' neutral level, which is used only where the fresh energy reaches `burst`
    is_saturated: Bool[Array, " N"]  # whether no level makes the slot use all of its fresh energy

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

    @property
    def _within_burst(self) -> Array:
        """Whether the fresh energy is too little to keep the radio on for the whole slot."""
        return self.losses.fresh < self.burst

    @property
    def _can_use_fresh(self) -> Array:
        """Whether some level makes the slot use all of its fresh energy."""
        return self._within_burst | ~self.is_saturated

    @property
    def _neutral_level(self) -> Level:
        """The level at which the slot draws exactly its fresh energy: on the ramp, or above it."""
        on_ramp = Level(self.bursts.threshold.coarse, self._fresh_duty * self._ramp)
        return Level.where(self._within_burst, on_ramp, self.neutral.shifted(self._ramp))

    def _source(self, level: Level) -> _Source:
        threshold, ramp, neutral = self.bursts.threshold, self._ramp, self._neutral_level
        storing, can_use_fresh = level.shifted(self._delta), self._can_use_fresh
        draws_on_store = can_use_fresh & (level.minus(neutral) >= 0)
        is_neutral = can_use_fresh & ~draws_on_store & (storing.minus(neutral) > 0)
        level = Level.where(draws_on_store, level, Level.where(is_neutral, neutral, storing))

        along_ramp = jnp.where(ramp > 0, level.minus(threshold) / ramp_width(ramp), 1)
        on_ramp = (along_ramp >= 0) & (along_ramp < 1) & ~is_neutral
        duty = jnp.where(is_neutral, self._fresh_duty, jnp.where(on_ramp, along_ramp, along_ramp >= 1))
        return _Source(level.shifted(-ramp), draws_on_store, is_neutral, on_ramp, duty)

    def stream_level(self, level: Level) -> Level:
        return self.bursts.stream_level(self._source(level).level)

    def setting(self, level: Level) -> Setting:
        source = self._source(level)
        power_level = self.bursts.setting(source.level).power_level
        return Setting(source.level, power_level, jnp.where(self._ramp > 0, source.duty, 1))

    def draw(self, level: Level, streams: Uptake) -> Uptake:
        source = self._source(level)
        on = self.bursts.draw(source.level, streams)
        drawn = jnp.where(source.is_neutral, self.losses.fresh, source.duty * on.energy)
        # The product rule for duty × energy. A neutral slot's draw does not follow the battery's level.
        slope = source.duty * on.slope + jnp.where(source.on_ramp, on.energy / ramp_width(drawn), 0)
        marginal_cost = jnp.where(source.draws_on_store, 1, self.losses.charge_efficiency)
        slope = jnp.where(source.is_neutral, 0, slope * marginal_cost)
        on_ramp = source.on_ramp | on.on_ramp & (source.duty == 1) & ~source.is_neutral
        jumps = self._ramp_jumps(level)
        if on.jumps is not None:  # A slot may meet a jump of its powers on either kind of energy.
            levels = (level.shifted(shift - self._ramp) for shift in (0, self._delta))
            others = [on.jumps.from_below(source.level.minus(own)) for own in levels]
            jumps = jax.tree.map(lambda *parts: jnp.concatenate(parts), jumps, *others)
        return Uptake(self.losses.cost(drawn, source.draws_on_store), slope, jumps, on_ramp)

    def reliance(self, level: Level, streams: Extent, arrivals: Array) -> Reliance:
        """A slot can also live on its fresh energy, unless the idle power has a claim on that."""
        silent, neutral = super().reliance(level, streams, arrivals), self._neutral_level
        rounding = _ROUNDINGS * jnp.finfo(arrivals.dtype).eps
        is_unclaimed = arrivals >= (1 - rounding) * self.losses.charge_efficiency * self.losses.fresh
        lives_on_fresh = self.bursts.ever_on & self._can_use_fresh & is_unclaimed & (level.minus(neutral) < 0)
        # The margin keeps the slot on the side of the store, however later code rounds the neutral level.
        just_above = Level(neutral.coarse, neutral.fine + rounding * abs(neutral.fine))
        return Reliance(
            silent.needs_no_charge | lives_on_fresh,
            Level.where(lives_on_fresh, just_above, silent.draws_from),
        )

    def _ramp_jumps(self, level: Level) -> Jumps:
        """The duty cycle's ramp in two parts: on fresh energy, and on stored energy."""
        share, threshold = self._fresh_duty, self.bursts.threshold
        foot = jnp.stack([threshold.minus(level.shifted(self._delta)), threshold.minus(level)])
        rise = self.burst[None] * jnp.stack([share * self.losses.charge_efficiency, 1 - share])
        middle, half_width = (self._ramp / 2 * jnp.stack([share, 1 + sign * share]) for sign in (1, -1))
        return Jumps(foot + middle, half_width, rise)

    def extent(self, streams: Extent) -> Extent:
        threshold, ever_on = self.bursts.threshold, self.bursts.ever_on
        foot = threshold.shifted(jnp.where(self.losses.fresh > 0, -self._delta, 0))
        first_level = Level.where(ever_on, foot, Level.at(jnp.full_like(self.burst, jnp.inf)))
        top = jnp.maximum(streams.top, jnp.max(threshold.coarse, where=ever_on, initial=-jnp.inf))
        bottom, margin = (
            jnp.minimum(streams.bottom, threshold.coarse.min()) - self._delta,
            2 * ramp_width(top),
        )
        bottom, top = lax.stop_gradient(
            (bottom - margin, top + margin + 4 * jnp.finfo(top.dtype).eps * abs(top))
        )
        return streams._replace(bottom=bottom, top=top, first_level=first_level)
