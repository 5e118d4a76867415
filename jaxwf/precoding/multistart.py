"""The multistart search over rotations, for an objective with many local optima.

1. An ascent with large turns runs from each start, until further starts gain less than the standard error.
2. Optionally, short ascents run from the rotations of similar channels (see `exchange`).
3. One long ascent with small turns refines the best point found.

The rate is a sum over groups and channels, which only the energy constraints couple. So after each ascent of
1 and 2, every group keeps whichever of its old and new precoder has the larger Lagrangian,

    I(p, V) - μ Σₖ pₖ,

where μ is the slot's Lagrange multiplier at the end of the first ascent. A user's objective is no such sum,
so there the better point is kept as a whole.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxwf._runtime.compiling import compiled, fold_in
from jaxwf._runtime.driver import Driver, StoppingAlgorithm, concatenated, select
from jaxwf.precoding import ascent, groups
from jaxwf.precoding.ascent import AscentState, AscentTask, ProjectedGradient
from jaxwf.precoding.effort import Effort
from jaxwf.precoding.groups import Bundle
from jaxwf.precoding.objective import Evaluation, Point, evaluated

# The last ascent has this many times the steps of a start, since it must also settle powers that were taken
# from different starts.
_FINISH_LENGTH = 2
FINISH_RATE = 0.2  # ηᵥ of the exchanges and the last ascent: small enough to stay near one local optimum
_EXCHANGE_STEPS = 20  # a borrowed rotation is near an optimum already


class _Candidate(NamedTuple):
    """The end of an ascent, scored on samples that all candidates share."""

    point: Point
    terms: tuple[Array, ...]  # of the objective there, as in an `Evaluation`


def _where(wins: Array, new: Array, kept: Array) -> Array:
    return jnp.where(wins.reshape(-1, *(1,) * (new.ndim - 1)), new, kept)


def _better_whole(kept: _Candidate, new: _Candidate) -> _Candidate:
    """The candidate with the larger value, for an objective with a single term. A kept NaN always loses."""
    wins = (new.terms[0] > kept.terms[0]) | jnp.isnan(kept.terms[0])
    return jax.tree.map(lambda a, b: _where(wins, a, b), new, kept)


def _better_by_group(
    kept: _Candidate, new: _Candidate, multiplier: Float[Array, " N"], layout: tuple[Bundle, ...]
) -> tuple[_Candidate, Array]:
    """Take each group of each channel from the candidate with the larger Lagrangian.

    Returns that mixture, and how much its Lagrangian exceeds that of `kept`. The mixture may overspend the
    budget a little, which the next projection corrects.
    """
    extra_cost = multiplier[None, None] * (new.point.powers - kept.point.powers)
    gains = [
        new_terms - groups.gather(extra_cost, bundle).sum(1) - kept_terms
        for new_terms, kept_terms, bundle in zip(new.terms, kept.terms, layout, strict=True)
    ]
    wins = [gain > 0 for gain in gains]
    by_mode = [jnp.repeat(won[:, None], len(bundle[0]), 1) for won, bundle in zip(wins, layout, strict=True)]
    powers = jnp.where(groups.scatter(by_mode, layout, extra_cost.shape), new.point.powers, kept.point.powers)
    rotations = tuple(map(_where, wins, new.point.rotations, kept.point.rotations))
    mixture = _Candidate(Point(powers, rotations), tuple(map(_where, wins, new.terms, kept.terms)))
    return mixture, jnp.maximum(jnp.concatenate(gains), 0).sum()


class _Best(NamedTuple):
    """The best that the ascents so far have found."""

    candidate: _Candidate
    multiplier: Array  # the μ of the Lagrangian by which all candidates are compared
    fruitless: Any  # how many ascents in a row have gained less than the standard error


@compiled(static_argnums=(4, 5))
def _keep_better(
    best: _Best,
    state: AscentState,
    judged: Evaluation,
    is_first: Array,
    is_separable: bool,
    layout: tuple[Bundle, ...],
) -> _Best:
    multiplier = jnp.where(is_first, state.multiplier, best.multiplier)
    new = _Candidate(state.point, judged.terms)
    if not is_separable:
        return _Best(_better_whole(best.candidate, new), multiplier, best.fruitless)
    candidate, gain = _better_by_group(best.candidate, new, multiplier, layout)
    return _Best(candidate, multiplier, jnp.where(gain <= judged.stderr, best.fruitless + 1, 0))


@dataclasses.dataclass(frozen=True)
class Multistart(StoppingAlgorithm):
    """Each step is a whole ascent, whose end competes with the best point so far.

    The result is the `_Best`, and the objective's values along the first ascent.
    """

    driver: Driver
    task: AscentTask
    layout: tuple[Bundle, ...]
    judge_key: Array  # all candidates are scored on the same samples, so that their errors largely cancel
    patience: int  # the number of fruitless ascents in a row that ends the run
    incumbent: _Best  # what the first ascent competes with
    first_point: Callable[[_Best, Any], Point]  # an ascent's start, from the best so far and its number
    key: Array
    steps: int  # the most ascents
    progress_per_step: int = 1  # the steps of each ascent
    turn_rate: float = 1.0
    sets_multiplier: bool = False  # whether the first ascent's multiplier replaces the incumbent's

    def init(self) -> tuple[_Best, Any]:
        no_history = np.zeros(self.progress_per_step, self.task.budget.arrivals.dtype)
        return self.incumbent._replace(fruitless=np.int32(0)), no_history

    def is_finished(self, state: tuple[_Best, Any]) -> Any:
        return state[0].fruitless >= self.patience

    def step(self, state: tuple[_Best, Any], number: Any) -> tuple[tuple[_Best, Any], None]:
        best, first_history = state
        judge = self.task.objective.for_scoring()
        key = fold_in(self.key, number)
        start = self.first_point(best, number)
        end, history = self.driver.run(
            ProjectedGradient(self.task, start, key, self.progress_per_step, self.turn_rate)
        )
        judged = evaluated(judge, end.point, self.judge_key)
        is_first = number == 0
        best = _keep_better(
            best, end, judged, is_first & self.sets_multiplier, judge.is_separable, self.layout
        )
        return (best, select(is_first, lambda: history, lambda: first_history)), None

    def finish(self, state: tuple[_Best, Any], history: None) -> tuple[_Best, Any]:
        return state


def steps_of(effort: Effort) -> int:
    """The steps of all ascents of `search` together, those that it may skip included."""
    return (effort.starts + _FINISH_LENGTH) * effort.steps + effort.exchanges * _EXCHANGE_STEPS


def search(
    task: AscentTask,
    finish: AscentTask,
    start: Callable[[Any, Array], Point],
    borrow: Callable[[Point, Any], Point],
    incumbent: Point | None,
    layout: tuple[Bundle, ...],
    key: Array,
    effort: Effort,
    driver: Driver,
) -> tuple[AscentState, Array]:
    """Run the three phases. Returns the final state, and the values along the first and the last ascent.

    Args:
        task: what the ascents from the starts and from the exchanges work on.
        finish: what the last ascent works on. Its objective may take more samples.
        start: `start(number, key)` gives the first point of each start.
        borrow: `borrow(best, number)` gives the first point of each exchange.
        incumbent: a feasible point that competes as it is, so that no ascent can lose a good given start.
    """
    judge_key, finish_key, points_key, starts_key, exchanges_key = (fold_in(key, n) for n in range(5))
    judge, dtype = task.objective.for_scoring(), task.budget.arrivals.dtype
    if incumbent is None:  # a placeholder with the value -inf, which the first ascent replaces
        point = start(np.int32(0), points_key)
        sizes = [block.shape[:1] for block in point.rotations] if judge.is_separable else [(1,)]
        candidate = _Candidate(point, tuple(jax.device_put(np.full(size, -np.inf, dtype)) for size in sizes))
    else:
        candidate = _Candidate(incumbent, evaluated(judge, incumbent, judge_key).terms)
    best = _Best(candidate, ascent.init(task.optimizer, candidate.point).multiplier, np.int32(0))

    def random_start(_: _Best, number: Any) -> Point:
        return start(number, fold_in(points_key, number))

    def borrowed_start(best: _Best, number: Any) -> Point:
        return borrow(best.candidate.point, number)

    attempts = functools.partial(Multistart, driver, task, layout, judge_key, effort.patience)
    best, first_history = driver.run(
        attempts(best, random_start, starts_key, effort.starts, effort.steps, sets_multiplier=True)
    )
    if effort.exchanges:
        best, _ = driver.run(
            attempts(best, borrowed_start, exchanges_key, effort.exchanges, _EXCHANGE_STEPS, FINISH_RATE)
        )
    steps = _FINISH_LENGTH * effort.steps
    last = ProjectedGradient(finish, best.candidate.point, finish_key, steps, FINISH_RATE, best.multiplier)
    state, history = driver.run(last)
    return state, concatenated(first_history, history)
