"""The Lagrangian dual function of the schedule, which bounds the total information at any multipliers.

The constraints are those of `model.energy_budget`. Let κ be the share of the charge that survives a slot, ρ
the charge efficiency, and slot n draw `d = τ (overhead + P)` with the duty τ and the power P. Then

    carried[n] ≤ κ carried[n - 1] + arrivals[n] - max(ρ y, y - (1 - ρ) fresh[n]),     y = d + overflow,
    overflow   ≥ κ carried[n - 1] - room[n],                                          P ≤ peak[n].

Each slot has these multipliers, all in nats per unit of energy:

    w   of the charge that it carries out                  any w ≥ 0
    γ   of the room in its battery                         γ = (w[n] - w[n - 1] / κ)⁺
    μ   of the energy that it draws                        max(ρ w, γ) ≤ μ ≤ w
    ν   of its power, μ plus that of the peak power        ν ≥ μ

With those limits, neither the charge nor the overflow can raise the Lagrangian. What is left is

    total ≤ Σₙ w arrivals + (μ - ρ w) fresh + γ room + [Σ D(ν / λ) + (ν - μ) peak - μ overhead]⁺,

where the inner sum is over the subcarriers, and `ceiling` bounds D. The bracket is linear in the duty, which
is why it is cut at zero. Where each slot chooses its modulation, the bracket is the largest of any choice,
each with its own ν. Where each subcarrier chooses, D is the largest of any choice.

`dual_value` imposes the limits itself, so it is a bound whatever it is given.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxwf.model.energy_budget import Budget
from jaxwf.precoding.certificate.ceiling import HIGHEST_PRICE, Ceiling, Gain

Slots = Float[np.ndarray, " N"]
# What a slot can choose: the ceilings among which each of its subcarriers then chooses freely.
Option = Sequence[Ceiling]
Lookup = Callable[[Ceiling, np.ndarray], Gain]

_LEAST_GAIN = 1e-200  # a mode without gain has this one instead, which errs upwards and keeps prices finite


class Constraints(NamedTuple):
    """A `Budget` in NumPy, in which ideal hardware and missing limits are values like any other."""

    arrivals: Slots
    fresh: Slots
    room: Slots  # what a slot can take over from the slot before, after leakage
    peak: Slots | None
    overhead: float
    decay: float  # -log κ
    efficiency: float  # ρ

    @classmethod
    def of(cls, budget: Budget) -> "Constraints":
        arrivals, losses = np.asarray(budget.arrivals), budget.losses
        peak = None if budget.peak is None else np.asarray(budget.peak)
        if losses is None:
            return cls(
                arrivals, 0 * arrivals, np.r_[0, np.asarray(budget.carry_limit)[:-1]], peak, 0.0, 0.0, 1.0
            )
        # No slot can be handed more than the whole harvest, so twice that is as good as no limit.
        room = np.full_like(arrivals, 2 * arrivals.sum()) if losses.room is None else np.asarray(losses.room)
        figures = map(float, (losses.overhead, losses.decay, losses.charge_efficiency))
        return cls(arrivals, np.asarray(losses.fresh), room, peak, *figures)


class Multipliers(NamedTuple):
    charge: Slots  # w
    draw: Slots  # μ
    peak: Float[np.ndarray, "options N"]  # ν is the larger of μ and this


class Response(NamedTuple):
    """What each slot does at given multipliers."""

    value: Slots  # the bracket of the dual function
    draw: Slots
    option: np.ndarray


class Dual(NamedTuple):
    """The data of the dual function."""

    gains: Float[np.ndarray, "2 N F"]  # the stronger mode first
    options: Sequence[Option]
    constraints: Constraints

    def prices(self, multiplier: Slots) -> Float[np.ndarray, "2 N F"]:
        return np.clip(multiplier[:, None] / self._live_gains(), np.finfo(float).tiny, HIGHEST_PRICE)

    def _live_gains(self) -> np.ndarray:
        return np.maximum(self.gains, _LEAST_GAIN)

    def demand(self, option: Option, multiplier: Slots, lookup: Lookup) -> tuple[Slots, Slots]:
        """Each slot's `Σ D(ν / λ)` at the `multiplier` ν, and the power that attains it."""
        prices, (strong, weak) = self.prices(multiplier), self._live_gains()
        value, power = np.full_like(strong, -np.inf), np.zeros_like(strong)
        for ceiling in option:
            gain = lookup(ceiling, prices)
            own = ceiling.strong[gain.strong] / strong + ceiling.weak[gain.weak] / weak
            value, power = np.maximum(value, gain.value), np.where(gain.value > value, own, power)
        return value.sum(1), power.sum(1)

    def response(self, draw: Slots, peak: Float[np.ndarray, "options N"], lookup: Lookup) -> Response:
        """The response to the multipliers of the draw and of the peak power."""
        limits, best = self.constraints, Response(0 * draw, 0 * draw, np.zeros(len(draw), int))
        for number, (option, least) in enumerate(zip(self.options, peak, strict=True)):
            value, power = self.demand(
                option, draw if limits.peak is None else np.maximum(draw, least), lookup
            )
            if limits.peak is not None:
                value += np.maximum(least - draw, 0) * limits.peak
                power = np.where(least > draw, limits.peak, power)
            own = value - draw * limits.overhead, power + limits.overhead, number
            best = Response(*(np.where(own[0] > best.value, *pair) for pair in zip(own, best, strict=True)))
        return best


def room_multiplier(limits: Constraints, charge: Slots) -> Slots:
    """γ. The first slot starts with an empty battery, and so has none."""
    return np.r_[0, np.maximum(charge[1:] - charge[:-1] * np.exp(limits.decay), 0)]


def dual_value(dual: Dual, multipliers: Multipliers, lookup: Lookup = Ceiling.best) -> float:
    """The dual function. With the default `lookup`, no feasible schedule carries more nats."""
    limits, charge = dual.constraints, np.maximum(multipliers.charge, 0)
    room = room_multiplier(limits, charge)
    draw = np.clip(multipliers.draw, np.maximum(limits.efficiency * charge, room), charge)
    energy = (
        charge * limits.arrivals + (draw - limits.efficiency * charge) * limits.fresh + room * limits.room
    )
    return float(energy.sum() + dual.response(draw, multipliers.peak, lookup).value.sum())
