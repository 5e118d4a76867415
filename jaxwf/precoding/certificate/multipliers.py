"""The multipliers at which the dual function is least. An error here can only loosen the bound.

The multipliers of a slot's peak power and of its draw follow from that of its charge, w, each by a bisection
of its own. What remains is convex in w, and couples neighbouring slots alone. Along an epoch, w grows by the
factor 1 / κ from slot to slot, so the *level* `log w - n × decay` is constant there. It falls after a slot
that empties the battery, and rises after one that fills it.

All levels are found by one bisection. Each round runs the battery with every slot at the middle of its
bracket. A slot's level is too low if it leaves less charge than the next slot needs: none, or a full battery
if the next slot's level is higher.

This is the idea of `waterfilling.search`. That search gives exact, differentiable powers, and takes seconds
to compile for each kind of demand. This one gives only multipliers, and in NumPy it takes a fraction of that.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxwf.precoding.certificate.ceiling import LOG_LAST_PRICE, Ceiling
from jaxwf.precoding.certificate.dual import (
    Constraints,
    Dual,
    Multipliers,
    Slots,
    dual_value,
    room_multiplier,
)

_NEGLIGIBLE = 1e-9  # nats; at the least multiplier, this is what the whole harvest is worth
_RESOLUTION = 1e-6  # of a log multiplier. The bound is then within about this share of its least value
# With a charging loss, overflow can pay, and w then has a floor that depends on the next slot's. The floors
# of a run of such slots shrink by the factor 1 - ρ each, so a few searches settle those that matter.
_SEARCHES = 4


def _halvings(width: float) -> int:
    return math.ceil(math.log2(width / _RESOLUTION))


def _least_multiplier(demand: Callable[[Slots], Slots], limit: Slots, span: tuple[float, float]) -> Slots:
    """For each slot, the least multiplier at which its falling `demand` is within `limit`; zero if any is."""
    low, high = (np.full_like(limit, end) for end in span)
    for _ in range(_halvings(span[1] - span[0])):
        middle = (low + high) / 2
        is_within = demand(np.exp(middle)) <= limit
        low, high = np.where(is_within, low, middle), np.where(is_within, middle, high)
    return np.where(low > span[0], np.exp(high), 0)


def _too_low(limits: Constraints, levels: Slots, net: Slots) -> np.ndarray:
    """Whether each slot's best level is above its present one, at which the slot adds `net` to the charge.

    Neighbours with different levels have brackets that do not overlap, so the charge between them is known.
    """
    kept, rooms, rises = math.exp(-limits.decay), limits.room.tolist(), np.r_[-1, np.diff(levels)].tolist()
    passed, charge = [], 0.0
    for rise, room, added in zip(rises, rooms, net.tolist(), strict=True):
        taken = min(max(charge, 0), room) if rise == 0 else room if rise > 0 else 0
        passed.append(charge := kept * (taken + added))
    too_low, needed = [], 0.0
    for rise, room, charge in zip(reversed(rises), reversed(rooms), reversed(passed), strict=True):
        too_low.append(charge < needed)
        needed = room if rise > 0 or (rise == 0 and too_low[-1]) else 0
    return np.array(too_low[::-1])


def _charge_multiplier(
    limits: Constraints, cost: Callable[[Slots], Slots], span: tuple[float, float]
) -> Slots:
    """w, if each slot takes the charge `cost(w)` from the battery."""
    drift = limits.decay * np.arange(len(limits.arrivals))
    width = span[1] - span[0] + drift[-1]
    levels = np.full_like(drift, span[1] - width / 2)
    for _ in range(_halvings(width)):
        net = limits.arrivals - cost(np.exp(np.clip(levels + drift, *span)))
        width /= 2
        levels += np.where(_too_low(limits, levels, net), width, -width) / 2
    return np.exp(np.clip(levels + drift, *span))


def best_multipliers(dual: Dual) -> Multipliers:
    """The multipliers for a problem with some energy and some gain."""
    limits, lookup = dual.constraints, Ceiling.nearly_best
    efficiency, zeros = limits.efficiency, np.zeros_like(limits.arrivals)
    highest = math.log(dual.gains.max() / efficiency) + LOG_LAST_PRICE + 1  # no slot takes any power here
    span = min(math.log(_NEGLIGIBLE / limits.arrivals.sum()), highest - 1), highest

    peak = np.zeros((len(dual.options), len(zeros)))
    for own, option in zip(peak, dual.options, strict=True) if limits.peak is not None else ():
        own[:] = _least_multiplier(lambda nu, o=option: dual.demand(o, nu, lookup)[1], limits.peak, span)  # type: ignore[misc, arg-type]

    def draw(multiplier: Slots) -> Slots:
        return dual.response(multiplier, peak, lookup).draw

    # At this μ, a slot draws just its fresh energy. It does so unless that μ is outside ρ w ≤ μ ≤ w.
    neutral = _least_multiplier(draw, limits.fresh, span) if efficiency < 1 else zeros
    floor, found = zeros, []

    def cost(charge: Slots) -> Slots:
        drawn = draw(np.clip(neutral, efficiency * charge, charge))
        drawn = np.where((efficiency * charge < neutral) & (neutral < charge), limits.fresh, drawn)
        return np.where(charge < floor, np.inf, drawn - (1 - efficiency) * np.minimum(drawn, limits.fresh))

    for _ in range(_SEARCHES):
        charge = _charge_multiplier(limits, cost, span)
        found.append(Multipliers(charge, np.clip(neutral, efficiency * charge, charge), peak))
        # The limit γ ≤ μ asks for w[n - 1] ≥ κ (w[n] - μ[n]).
        if (room_multiplier(limits, charge) <= found[-1].draw * (1 + 4 * _RESOLUTION)).all():
            break
        floor = np.r_[(charge - found[-1].draw)[1:] * math.exp(-limits.decay), 0]
    return min(found, key=lambda multipliers: dual_value(dual, multipliers, lookup))
