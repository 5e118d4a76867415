"""A concave limit on a channel's information for any linear precoder, as a function of its total power P.

Information is in nats divided by the prelog, which is ½ in the real field and 1 in the complex one. A *mode*
is an eigenmode of the channel, with the gain λ and the power p. Let `x = λ p` be the modes' SNRs, and
`A = V diag(x) Vᴴ` the Gram matrix for the rotation V. `G(t)` is the largest sum rate of the streams in
parallel on a total SNR of t, from `information/scalar/sum_rate.py`.

1. A receiver that is told the other streams learns more of each, so `I(A) ≤ Σ Iₖ(Aₖₖ) ≤ G(Σ x)`.
2. No input has a larger MMSE matrix than a Gaussian one, so `log det(1 + A) - I(A)` grows with A. Hence
   `I ≤ Σ log((1 + x) / (1 + x')) + G(Σ x')` for any `0 ≤ x' ≤ x`.
3. Bound G by its tangent of slope ν ≤ 1, and take `x' = min(x, 1/ν - 1)`. Give the power the Lagrange
   multiplier `ν λⱼ`, for any one of the modes `λ₁ ≥ λ₂ ≥ ...`. The best x then uses only the modes up to j,
   and the best ν gives

       I ≤ Rⱼ(P) = C(Pⱼ) + G(λⱼ (P - Pⱼ)⁺).

   C is the Gaussian capacity. `Pⱼ = Σₖ (1/λⱼ - 1/λₖ)⁺` is the *onset* of mode j: the total power at which
   water-filling begins to use that mode.

The smallest of these limits is C at low power. As the streams saturate, it is the Rⱼ of ever stronger modes.
So the range of P is divided at *cuts* into *segments*. The first segment follows C, and each later one
follows the Rⱼ that is smallest at the segment's start. Wherever the cuts are, the result never falls below
the smallest limit, so inexact cuts still give a bound. Each segment is concave, and takes power in the level
search as a stream does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxwf._runtime.arrays import with_value
from jaxwf._runtime.records import static
from jaxwf.information.scalar.sum_rate import MaxSumRate
from jaxwf.waterfilling.demand import Demand, StreamDemand
from jaxwf.waterfilling.level import Level
from jaxwf.waterfilling.mercury import HEIGHT_MARGIN, Mercury, gaussian_streams, is_live

# The bisection leaves a cut within 1e-4 in log(1 + λ₁ P), and one Newton step then squares that error.
_HALVINGS = 20
# More power or information than any channel has. Unlike infinity, this keeps derivatives finite.
_UNREACHABLE = 1e30


class Modes(NamedTuple):
    """Each channel's eigenmodes, strongest first. The methods take total powers of shape `(cuts, F, N)`."""

    live: Array  # whether the mode's gain is large enough to be given power
    gains: Float[Array, "K F N"]  # 1 where not live
    onset: Float[Array, "K F N"]  # Pⱼ
    capacity_at_onset: Float[Array, "K F N"]  # C(Pⱼ)

    @classmethod
    def of(cls, gains: Array) -> "Modes":
        gains = -jnp.sort(-gains, axis=0)
        live = is_live(gains)
        gains = jnp.where(live, gains, 1)
        stronger = np.tri(len(gains), k=-1, dtype=bool)[..., None, None]  # [j, k]: whether k comes before j
        onset = jnp.where(stronger, 1 / gains[:, None] - 1 / gains[None], 0).sum(1)
        capacity = jnp.where(stronger, jnp.log(gains[None] / gains[:, None]), 0).sum(1)
        return cls(live, gains, jnp.where(live, onset, _UNREACHABLE), jnp.where(live, capacity, _UNREACHABLE))

    def _active_modes(self, power: Array) -> tuple[Array, Array, Array, Array]:
        """How many modes water-filling uses, and the gain, onset and capacity at onset of the weakest."""
        count = jnp.ones_like(power)
        last = [self.gains[:1], *[jnp.zeros_like(power)] * 2]
        for j in range(1, len(self.gains)):
            own = [values[j : j + 1] for values in (self.gains, self.onset, self.capacity_at_onset)]
            reached = power >= own[1]
            count += reached
            last = [jnp.where(reached, new, old) for new, old in zip(own, last, strict=True)]
        return count, last[0], last[1], last[2]

    def capacity(self, power: Array) -> Array:
        """`C(P) = C(Pₘ) + m log(1 + λₘ (P - Pₘ) / m)`, where water-filling uses m modes."""
        count, gain, onset, capacity = self._active_modes(power)
        return capacity + count * jnp.log1p(gain * (power - onset) / count)

    def water_filled(self, power: Array, gains: Array) -> Array:
        """The water-filling powers that achieve `C(P)`, for the same `gains` in any order."""
        count, gain, onset, _ = self._active_modes(power)
        live = is_live(gains)
        powers = (power - onset) / count + (1 / gain - 1 / jnp.where(live, gains, 1))
        return jnp.where(live & (gains >= gain), powers, 0)

    def limits(self, sum_rate: MaxSumRate, power: Array) -> Float[Array, "K cuts F N"]:
        """`Rⱼ(P)` for each mode."""
        extra = power[None] - self.onset[:, None]
        snr = self.gains[:, None] * jnp.where(extra < 0, 0, extra)
        return self.capacity_at_onset[:, None] + sum_rate.information(snr)


def _crossing_gap(modes: Modes, sum_rate: MaxSumRate, power: Array) -> tuple[Array, Array]:
    """A function of the power that falls through zero at each cut.

    Row j of `power` belongs to cut j. For that row, the gap is the smallest of `R₁ ... Rⱼ` minus the smallest
    of C and the weaker modes' limits. The second result is the index of the smallest of `R₁ ... Rⱼ`.
    """
    limits = modes.limits(sum_rate, power)
    cut = np.arange(len(power))[:, None, None]
    strong, weak = limits[0], modes.capacity(power)
    best_mode = jnp.zeros(power.shape, jnp.int32)
    for j in range(1, len(limits)):
        better = (j <= cut) & (limits[j] < strong)
        strong, best_mode = jnp.where(better, limits[j], strong), jnp.where(better, j, best_mode)
        weak = jnp.where((j > cut) & (limits[j] < weak), limits[j], weak)
    return strong - weak, best_mode


def _cuts(modes: Modes, sum_rate: MaxSumRate, max_power: Array) -> tuple[Array, Array]:
    """For each j, the power from which one of `R₁ ... Rⱼ` is the smallest limit, and that limit's index.

    The cut is `max_power` if there is no such power below it. The search bisects `log(1 + λ₁ P)`, as a
    `share` of its value at `max_power`.
    """
    fixed = lax.stop_gradient(modes)
    span = jnp.log1p(fixed.gains[:1] * max_power)

    def power_at(share: Array) -> Array:
        return jnp.expm1(share * span) / fixed.gains[:1]

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        high, width = bracket
        passed = _crossing_gap(fixed, sum_rate, power_at(high - width / 2))[0] <= 0
        return jnp.where(passed, high - width / 2, high), width / 2

    start = jnp.ones_like(fixed.gains), jnp.ones((), span.dtype)
    share, width = lax.stop_gradient(lax.fori_loop(0, _HALVINGS, halve, start))
    high = power_at(share)

    # One Newton step refines the cut, and also gives the cut its derivative. Limits that run parallel, as
    # those of equal gains do, have no crossing to find, and any cut between them is equally good.
    gap, slope, best_mode = jax.jvp(
        lambda p: _crossing_gap(modes, sum_rate, p), (high,), (jnp.ones_like(high),), has_aux=True
    )
    power_scale = high + 1 / fixed.gains[:1]  # the power that adds 1 to log(1 + λ₁ P)
    crosses = (share < 1) & (share > width) & (slope * power_scale < -(jnp.finfo(span.dtype).eps ** 0.5))
    step = jnp.where(crosses, gap, 0) / lax.stop_gradient(jnp.where(crosses, slope, 1))
    cut = high - with_value(jnp.clip(step, 0, width * span * power_scale), step)
    # A limit that is never the smallest must get a segment of zero width, because it may be steeper than the
    # smallest one and would then take power.
    return jnp.where(share < 1, cut, max_power), best_mode


class _SumRateDemand(StreamDemand):
    """The power p that maximises `G(λ p) - μ p`, as a function of the level `-log μ`."""

    sum_rate: MaxSumRate = static()

    def curve(self, height: Array) -> Array:
        return self.sum_rate.snr(height)


class Segments(Demand):
    """The demand of each channel's K + 1 segments: one that follows C, and K that each follow an Rⱼ."""

    modes: Modes
    gaussian: Mercury  # water-filling on the modes, whose powers add up to the first segment's demand
    gaussian_width: Float[Array, "1 F N"]
    later: _SumRateDemand  # the demand of the later segments, if each began at its Pⱼ and had no end
    skipped: Float[Array, "K F N"]  # the power from Pⱼ to the segment's start
    width: Float[Array, "K F N"]

    @classmethod
    def of(cls, modes: Modes, sum_rate: MaxSumRate, max_power: Array) -> "Segments":
        """The segments from zero to `max_power`, which must exceed any power that a channel can get."""
        cuts, best_mode = _cuts(modes, sum_rate, max_power)
        # Segment j runs from cut j up to cut j - 1, so the cuts should rise as j falls. A cut that is out of
        # order is raised to cut j + 1.
        starts, followed = [cuts[-1]], [best_mode[-1]]
        for j in reversed(range(len(cuts) - 1)):
            in_order = cuts[j] >= starts[0]
            starts.insert(0, jnp.where(in_order, cuts[j], starts[0]))
            followed.insert(0, jnp.where(in_order, best_mode[j], followed[0]))
        start = jnp.stack(starts)
        end = jnp.stack([jnp.broadcast_to(max_power, cuts[0].shape), *starts[:-1]])
        gains, onset = (jnp.take_along_axis(x, jnp.stack(followed), 0) for x in (modes.gains, modes.onset))
        max_height = lax.stop_gradient(sum_rate.height_bound(2 * max_power * gains)) + HEIGHT_MARGIN
        return cls(
            modes=modes,
            gaussian=Mercury.of(gaussian_streams(), jnp.where(modes.live, modes.gains, 0), max_power),
            gaussian_width=start[-1:],
            later=_SumRateDemand(
                -jnp.log(gains), jnp.where(modes.live[:1], 1 / gains, 0), max_height, sum_rate
            ),
            skipped=jnp.where(start > onset, start - onset, 0),
            width=end - start,
        )

    def powers(self, level: Level) -> Float[Array, "K+1 F N"]:
        """The power in each segment: what its limit demands beyond the segment's start, up to its width."""
        first = self.gaussian.powers(level).sum(0, keepdims=True)
        later = self.later.powers(level) - self.skipped
        first = jnp.where(first > self.gaussian_width, self.gaussian_width, first)
        later = jnp.where(later > self.width, self.width, jnp.where(later > 0, later, 0))
        return jnp.concatenate([first, later])

    def level_range(self) -> tuple[Array, Array]:
        bottom, top = self.gaussian.level_range()
        return bottom, jnp.maximum(top, self.later.level_range()[1])

    def first_level(self) -> Level:
        return self.gaussian.first_level()

    def worth(self, powers: Array, level: Array) -> Array:
        return self.information(powers).sum(0)

    def information(self, powers: Array) -> Float[Array, "F N"]:
        """Each channel's limit: the sum of what its segments gain from these `powers`."""
        gains = 1 / jnp.where(self.later.scale > 0, self.later.scale, 1)
        sum_rate = self.later.sum_rate
        before, after = (sum_rate.information(gains * (self.skipped + extra)) for extra in (0, powers[1:]))
        return self.modes.capacity(powers[:1])[0] + (after - before).sum(0)
