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
from jaxwf.waterfilling.load import Extent, Radio, Setting, Uptake
from jaxwf.waterfilling.lossy.bursts import Bursts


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
    return Budget.separate(jnp.where(fresh > burst, fresh - overhead, 0))


class _Source(NamedTuple):
    """The energy that each slot uses last."""

    level: Level  # of that energy, less the ramp's width, so that the powers rise from the top of the ramp
    is_neutral: Array
    on_ramp: Array
    duty: Array


class HardwareRadio(Radio):
    """The radio of real hardware, which chooses its duty cycle and whether to use fresh or stored energy."""

    bursts: Bursts
    burst: Float[Array, " N"]  # the draw at the threshold, with a duty of 1
    losses: Losses
    neutral: Level  # the powers' neutral level, which is used only where the fresh energy exceeds `burst`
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

    def _source(self, level: Level) -> _Source:
        threshold, fresh, ramp, fresh_duty = (
            self.bursts.threshold,
            self.losses.fresh,
            self._ramp,
            self._fresh_duty,
        )
        within_burst, storing = fresh <= self.burst, level.shifted(self._delta)
        on_fresh = Level(threshold.coarse, fresh_duty * ramp)
        neutral = Level.where(within_burst, on_fresh, self.neutral.shifted(ramp))
        can_use_fresh = within_burst | ~self.is_saturated
        draws_on_store = can_use_fresh & (level.minus(neutral) >= 0)
        is_neutral = can_use_fresh & ~draws_on_store & (storing.minus(neutral) > 0)
        level = Level.where(draws_on_store, level, Level.where(is_neutral, neutral, storing))

        along_ramp = jnp.where(ramp > 0, level.minus(threshold) / ramp_width(fresh), 1)
        on_ramp = (along_ramp >= 0) & (along_ramp < 1) & ~is_neutral
        duty = jnp.where(is_neutral, fresh_duty, jnp.where(on_ramp, along_ramp, along_ramp >= 1))
        return _Source(level.shifted(-ramp), is_neutral, on_ramp, duty)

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
        slope = jnp.where(source.is_neutral, 0, slope * self.losses.marginal_cost(drawn))
        on_ramp = source.on_ramp | on.on_ramp & (source.duty == 1) & ~source.is_neutral
        jumps = self._ramp_jumps(level)
        if on.jumps is not None:  # A slot may meet a jump of its powers on either kind of energy.
            levels = (level.shifted(shift - self._ramp) for shift in (0, self._delta))
            others = [on.jumps.from_below(source.level.minus(own)) for own in levels]
            jumps = jax.tree.map(lambda *parts: jnp.concatenate(parts), jumps, *others)
        return Uptake(self.losses.cost(drawn), slope, jumps, on_ramp)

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
