"""Newton's method inside a bisection bracket, for the energy balance `supply - demand(level) = 0`.

The *probe* is the level that is being tried. Every array has one entry for each slot, and all slots of an
epoch hold the same values.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxwf.waterfilling.level import Level

# The two relative tolerances on a residual are `epsilon ** exponent`, so that they suit both precisions.
_TIGHT = 0.8  # 3e-13 in float64, which is what a sum over a long epoch can reach
LOOSE = 0.6  # 4e-10 in float64. Its square is below rounding, so one more Newton step from there is exact
_LEVEL_RESOLUTION = 1e-32  # float64's epsilon squared. It closes a bracket even where `Level.fine` is zero
_NEAR_END = 0.1  # the share of the bracket that a probe keeps from the end that a Newton step overshot
# A bracket whose ends, measured from the lowest level, exceed this ratio is bisected at its geometric mean.
_WIDE_BRACKET = 4
_LINEAR = 1e8  # the `s` of `_curved_step` above which the plain Newton step is taken instead


class Balance(NamedTuple):
    """The energy balance of each slot's epoch at the probe."""

    supply: Array
    residual: Array  # supply - demand
    slope: Array  # d demand / d level

    def over_slope(self, energy: Array) -> Array:
        return energy / jnp.where(self.slope > 0, self.slope, 1)

    def newton_step(self) -> Array:
        return self.over_slope(self.residual)

    def step(self, is_logarithmic: Array | bool) -> Array:
        """The step from the probe towards the root."""
        return jnp.where(is_logarithmic, self._curved_step(), self.newton_step())

    def _curved_step(self) -> Array:
        """For a logarithmic level: the step to the root of `demand + slope × s × (exp(step / s) - 1)`.

        Let r = demand / slope. While the demand is exponential in the level, r = 1 and the model is exact
        for s = 1. Once the streams saturate the demand is linear, r grows, and so should s. The empirical
        choice `s = max(r, 1)²` serves both. The model cannot fall by more than `slope × s`, so a larger
        fall is cut to just under that.
        """
        newton = self.newton_step()
        s = jnp.maximum(self.over_slope(self.supply - self.residual), 1) ** 2
        step = s * jnp.log1p(jnp.maximum(newton / s, jnp.finfo(s.dtype).eps - 1))
        return jnp.where(s > _LINEAR, newton, step)

    def holds(self, width: Array) -> Array:
        """Whether the residual is small enough. Rounding can make the demand jump over the tight tolerance,
        so the loose one suffices once the bracket's `width` spans no more energy than the tight one."""
        eps = jnp.finfo(width.dtype).eps
        narrow = (self.slope > 0) & (width * self.slope <= eps**_TIGHT * self.supply)
        return abs(self.residual) <= jnp.where(narrow, eps**LOOSE, eps**_TIGHT) * self.supply

    def is_empty(self) -> Array:
        """Whether the epoch has nothing to spend and spends nothing."""
        return (self.supply <= 0) & (self.residual >= self.supply)

    def final_step(self, probe: Level, is_logarithmic: Array | bool) -> Array:
        """The Newton step from a probe at which the balance holds, or zero if that step is large.

        A large step for a small residual means that most streams are at their cap and add no slope. Such a
        step could take them off the cap, and so spoil the balance.
        """
        # A logarithmic level near 0 has the same absolute rounding error as one near 1.
        size = jnp.where(is_logarithmic, abs(probe.coarse) + 1, abs(probe.coarse))
        small = abs(self.newton_step()) <= jnp.finfo(size.dtype).eps ** LOOSE * size
        return jnp.where(small & (self.slope > 0), self.newton_step(), 0)


class Bracket(NamedTuple):
    """The true level lies between `low` and `high`, and `probe` is the level that is being tried."""

    probe: Level
    low: Level
    high: Level

    def narrowed(self, too_high: Array) -> "Bracket":
        """The probe becomes the upper end where it is `too_high`, and the lower end elsewhere."""
        low, high = Level.where(too_high, self.low, self.probe), Level.where(too_high, self.probe, self.high)
        return Bracket(self.probe, low, high)

    def width(self) -> Array:
        return self.high.minus(self.low)

    def is_closed(self) -> Array:
        """Whether the ends are so close that a `Level` can resolve nothing between them."""
        rounding = 4 * jnp.finfo(self.probe.fine.dtype).eps * abs(self.probe.fine)
        return self.width() <= rounding + _LEVEL_RESOLUTION * abs(self.probe.coarse)

    def next_probe(self, step: Array, trusted: Array, bottom: Array) -> Level:
        """`probe + step` if the step is trusted and stays inside. A trusted step that overshoots goes near
        the end that it passed, and one that is not trusted gives way to bisection."""
        over, under = step >= self.high.minus(self.probe), step <= self.low.minus(self.probe)
        near_end = jnp.where(over, 1 - _NEAR_END, _NEAR_END) * self.width()
        inside = trusted & ~over & ~under
        from_low = jnp.where(trusted, near_end, self.to_middle(bottom))
        return Level.where(inside, self.probe, self.low).plus(jnp.where(inside, step, from_low))

    def to_middle(self, bottom: Array) -> Array:
        """The step from `low` to the middle. A saturated stream's level can have any magnitude, so the middle
        of a wide bracket is its geometric mean, measured from 1 below the lowest possible level."""
        near, far = jnp.maximum(self.low.coarse - bottom, 0) + 1, self.high.coarse - bottom + 1
        return jnp.where(far > _WIDE_BRACKET * near, jnp.sqrt(near) * jnp.sqrt(far) - near, self.width() / 2)
