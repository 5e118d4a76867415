"""A primal-dual interior-point method for the quadratic programme of `overflow`. A step costs O(N).

The demand of slot n is piecewise linear. The slot draws `x = Σ width × t` over the segments, with each t in
[0, 1]. Along a segment, the marginal worth of energy falls linearly from `price` to `price - drop`. The
programme maximises the total worth. The battery b[n] is at least zero, and at most each of the *limits* j:

    offset[j, n] + kept[j] × b[n - 1] - slope[j] × x[n].

In Newton's equations for the barrier problem, t and the multipliers can be eliminated slot by slot. What is
left is a tridiagonal system in b.

The textbook's *guarded* step is shortened until no variable leaves its bounds. With thousands of slots some
variable is nearly always in the way, and the method crawls. In a *bold* step, every variable takes the whole
Newton step, or as much of it as its own bound allows. That needs half as many steps, and can start from the
solution of a similar programme. Bold steps have no proof of convergence, so the caller falls back on guarded
ones. The test for a solution is the same for both: a small duality gap at a feasible point.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxwf._runtime.arrays import row_sum
from jaxwf._runtime.scans import previous, upcoming
from jaxwf._runtime.staging import computed_once

_MOST_GUARDED_STEPS = 200  # About 30 suffice
_MOST_BOLD_STEPS = 40  # About 20 suffice from a cold start, and 10 from a warm one
GAP_EXPONENT = 0.65  # A solution has a duality gap per slot and an infeasibility below epsilon to this power
_FIRST_BARRIER = 3.0  # times the highest expected price, so that the first steps are long. Empirical
_TO_BOUNDARY = 0.99  # the share of the way to the nearest bound that a guarded step may go
_CENTRING = 0.03, 0.5  # the least and the greatest share of the gap that a step aims to leave
_BOLD_SHARE = 0.1  # A clipped bold step leaves each variable at least this share of its value. Empirical
# Bold steps aim no lower than this share of the wanted gap, so that feasibility can catch up with the gap.
_BOLD_FLOOR = 0.3


_total = functools.partial(row_sum, few=16)  # so that the segments too are added explicitly


class Programme(NamedTuple):
    """The programme's coefficients, scaled so that energies and prices are of the order of 1."""

    width: Float[Array, "segments N"]
    price: Float[Array, "segments N"]
    drop: Float[Array, "segments N"]
    offset: Float[Array, "limits N"]
    kept: Float[Array, "limits 1"]
    slope: Float[Array, "limits 1"]


class Bounded(NamedTuple):
    """One array for each kind of inequality: either its slacks or its multipliers."""

    taken: Float[Array, "segments N"]  # t
    untaken: Float[Array, "segments N"]  # 1 - t
    limit: Float[Array, "limits N"]
    battery: Float[Array, " N"]


class Iterate(NamedTuple):
    slacks: Bounded
    multipliers: Bounded

    def prices(self, programme: Programme) -> Float[Array, " N"]:
        return _total(programme.slope * self.multipliers.limit)

    def inequalities_per_slot(self) -> int:
        return sum(slack.size for slack in self.slacks) // self.slacks.battery.size

    def gap(self) -> Array:
        """The duality gap per slot: the sum of each slack times its multiplier."""
        return jnp.mean(sum(_total(jnp.atleast_2d(a * b)) for a, b in zip(*self, strict=True)))


def _chain(weights: Array, earlier: Array, own: Array, ground: Array, right: Array) -> Array:
    """The b that minimises `Σ weights (earlier b[n - 1] - own b[n])² / 2 + Σ ground b² / 2 - Σ right b`.

    The weights span more than a float's digits, so the pivots are built without any subtraction.
    """
    earlier = jnp.broadcast_to(earlier, weights.shape).at[:, 0].set(0)
    before, link, here = (
        _total(weights * a * b) for a, b in ((earlier, earlier), (earlier, own), (own, own))
    )
    rest = _total(weights * (own - earlier * (link / jnp.where(before > 0, before, 1))[None]) ** 2)

    def eliminate(state: tuple, slot: tuple) -> tuple:
        (past, value), (before, link, here, rest, ground, right) = state, slot
        pivot = past + before
        state = past / pivot * here + before / pivot * rest + ground, right + link / pivot * value
        return state, state

    def substitute(later: Array, slot: tuple) -> tuple:
        return ((slot[1] + slot[2] * later) / slot[0],) * 2

    zero = jnp.zeros_like(right[0])
    past: Array
    values: Array
    past, values = lax.scan(eliminate, (zero + 1, zero), (before, link, here, rest, ground, right))[1]
    return lax.scan(substitute, zero, (past + upcoming(before, 0), values, upcoming(link, 0)), reverse=True)[
        1
    ]


def newton_step(programme: Programme, point: Iterate, barrier: Array) -> Iterate:
    """The Newton step towards the point where every slack times its multiplier is `barrier`.

    Only the residuals have derivatives in the programme, so the step's derivative is that of the solution.
    """
    (t, rest, slack, b), (_, _, y, _) = point
    inverses = jax.tree.map(jnp.reciprocal, point.slacks)
    weights = jax.tree.map(jnp.multiply, point.multipliers, inverses)
    pulls = jax.tree.map(lambda inverse: barrier * inverse, inverses)
    width, _, drop, _, kept, slope = lax.stop_gradient(programme)

    # If a slot's price changes by `change`, its draw changes by `free - compliance × change`.
    prices, draw = computed_once((point.prices(programme), _total(programme.width * t)))
    surplus = programme.price - programme.drop * t - prices[None]
    force = programme.width * surplus + pulls.taken - pulls.untaken
    inverse_stiffness = jnp.reciprocal(width * drop + weights.taken + weights.untaken)
    free, compliance = computed_once(
        (_total(width * force * inverse_stiffness), _total(width**2 * inverse_stiffness))
    )

    miss = (
        programme.offset
        + programme.kept * previous(b, 0)[None]
        - programme.slope * draw[None]
        - b[None]
        - slack
    )
    w = weights.limit
    push = pulls.limit - y - w * miss  # the change in y, if b and the draw stayed
    resistance = _total(w * slope**2)
    total = 1 + compliance * resistance

    def settled(push: Array) -> tuple[Array, Array]:
        """The changes in the draw and in the price. Deriving one from the other would cancel every digit."""
        pushed = _total(slope * push)
        return (free - compliance * pushed) / total, (pushed + resistance * free) / total

    def on_battery(y: Array, kept: Array) -> Array:
        return upcoming(_total(kept * y), 0) - _total(y)

    # The Hessian in (b[n - 1], b[n]), as a sum over pairs of limits in which nothing cancels.
    i, j = np.triu_indices(len(slope), 1)
    rows = jnp.stack([*w, *(w[a] * w[b] * compliance for a, b in zip(i, j, strict=True))]) / total[None]
    earlier = jnp.concatenate([kept, kept[i] * slope[j] - kept[j] * slope[i]])
    own = jnp.concatenate([jnp.ones_like(kept), slope[j] - slope[i]])
    right = (
        on_battery(y, programme.kept)
        + on_battery(push + w * slope * settled(push)[0][None], kept)
        + pulls.battery
    )
    d_b = _chain(rows, earlier, own, weights.battery, right)

    moved = kept * previous(d_b, 0)[None] - d_b[None]
    d_draw, d_price = settled(push - w * moved)
    d_t = (force - width * d_price[None]) * inverse_stiffness
    slacks = Bounded(d_t, -d_t, miss + moved - slope * d_draw[None], d_b)
    multipliers = (
        pull - z - weight * d
        for pull, z, weight, d in zip(pulls, point.multipliers, weights, slacks, strict=True)
    )
    return Iterate(slacks, Bounded(*multipliers))


def _centred_segments(programme: Programme, prices: Array, barrier: Array) -> tuple[Array, Array]:
    """`t` and `1 - t` where each segment's own barrier would put them, at these `prices`."""
    surplus = programme.width * (programme.price - programme.drop / 2 - prices) / barrier
    less = 2 / (2 + abs(surplus) + jnp.hypot(surplus, 2))
    return jnp.where(surplus > 0, 1 - less, less), jnp.where(surplus > 0, less, 1 - less)


def cold_start(programme: Programme, dearest: Array) -> Iterate:
    """A point that is well inside the bounds, but not feasible.

    The method stalls unless its first multipliers are as large as the final ones, so `dearest` estimates the
    highest price at which a slot will draw anything.
    """
    one, barrier = jnp.ones_like(programme.offset), _FIRST_BARRIER * dearest
    slacks = Bounded(*_centred_segments(programme, dearest, barrier), one, one[0])
    return Iterate(slacks, jax.tree.map(lambda slack: barrier / slack, slacks))


def warm_start(programme: Programme, point: Iterate) -> Iterate:
    """The `point` of a programme that differed from this one only in the segments after the first."""
    barrier = point.gap() / point.inequalities_per_slot()
    centred = _centred_segments(programme, point.prices(programme)[None], barrier)

    def with_segments(old: Bounded, taken: Array, untaken: Array) -> Bounded:
        return old._replace(taken=taken.at[0].set(old.taken[0]), untaken=untaken.at[0].set(old.untaken[0]))

    return Iterate(
        with_segments(point.slacks, *centred),
        with_segments(point.multipliers, *(barrier / slack for slack in centred)),
    )


class _State(NamedTuple):
    point: Iterate
    gap: Array
    longest: Array  # the share of the last Newton step that stayed within all bounds
    infeasible: Array  # a bound on the share of the initial infeasibility that remains
    steps: Array


def _longest_step(point: Iterate, change: Iterate) -> Array:
    """The share of `change`, at most 1, that keeps every variable inside its bound.

    It is zero or NaN if any entry of `change` is not finite.
    """
    falls = jax.tree.map(
        lambda d, x: list(jnp.atleast_2d(jnp.where(d < jnp.inf, -d / x, jnp.inf))), change, point
    )
    shares = jax.tree.leaves(falls)
    return _TO_BOUNDARY / jnp.maximum(functools.reduce(jnp.maximum, shares).max(), _TO_BOUNDARY)


def _one_step(programme: Programme, wanted_gap: Array, is_bold: Array, state: _State) -> _State:
    point = state.point
    aim = jnp.clip((1 - state.longest) ** 2, *_CENTRING) * state.gap
    aim = jnp.where(is_bold, jnp.maximum(aim, _BOLD_FLOOR * wanted_gap), aim)
    change = newton_step(programme, point, aim / point.inequalities_per_slot())
    longest = _longest_step(point, change)
    is_sound, is_held_back = longest > 0, is_bold & (longest < 1)  # A step that has overflowed is not sound.
    length, least = jnp.where(is_bold, 1, longest), _BOLD_SHARE * is_held_back.astype(longest.dtype)
    slacks, multipliers = jax.tree.map(
        lambda x, d: jnp.where(is_sound, jnp.maximum(x + length * d, least * x), x), point, change
    )
    # Where the smaller of t and 1 - t has been held back, the larger one must follow it.
    t, rest = slacks.taken, slacks.untaken
    slacks = slacks._replace(taken=jnp.where(t < rest, t, 1 - rest), untaken=jnp.where(t < rest, 1 - t, rest))
    moved = Iterate(slacks, multipliers)
    # The constraints are linear, so a step removes the share `length` of their violation.
    infeasible = jnp.where(is_held_back | ~is_sound, 1, state.infeasible * (1 - length))
    return _State(
        moved, moved.gap(), longest, infeasible, jnp.where(is_sound, state.steps + 1, _MOST_GUARDED_STEPS)
    )


def solve(programme: Programme, start: Iterate, wanted_gap: Array, is_bold: Array) -> tuple[Iterate, Array]:
    """The last point, and whether it is feasible with a duality gap per slot below `wanted_gap`."""
    one = jnp.ones_like(wanted_gap)
    most_steps = jnp.where(is_bold, _MOST_BOLD_STEPS, _MOST_GUARDED_STEPS)

    def is_solved(state: _State) -> Array:
        return (state.gap < wanted_gap) & (state.infeasible < jnp.finfo(one.dtype).eps ** GAP_EXPONENT)

    end = lax.while_loop(
        lambda state: ~is_solved(state) & (state.steps < most_steps),
        functools.partial(_one_step, programme, wanted_gap, is_bold),
        _State(start, start.gap(), one / 2, one, jnp.int32(0)),
    )
    return end.point, is_solved(end)
