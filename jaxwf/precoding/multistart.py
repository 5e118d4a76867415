"""The search over rotations: several bold ascents, the best of them kept, and a gentle one to finish."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxwf.precoding import ascent, starts
from jaxwf.precoding.ascent import Ascent, AscentState
from jaxwf.precoding.effort import Effort, Progress, ticker
from jaxwf.precoding.groups import Bundle
from jaxwf.precoding.objective import Point, evaluated
from jaxwf.precoding.starts import Candidate

_FINISH_LENGTH = 2  # times the steps of a start: it also has to settle the powers of the mixed candidates
_FINISH_RATE = 0.2  # of the optimiser's turn, small enough to stay in the basin that was chosen


class _Best(NamedTuple):
    candidate: Candidate
    multiplier: Array  # of the first ascent, by which all candidates are compared


@functools.partial(jax.jit, static_argnums=(3, 4))
def _keep_better(
    best: _Best, new: _Best, is_first: Array, is_separable: bool, layout: tuple[Bundle, ...]
) -> _Best:
    multiplier = jnp.where(is_first, new.multiplier, best.multiplier)
    if is_separable:
        return _Best(starts.better_by_group(best.candidate, new.candidate, multiplier, layout), multiplier)
    return _Best(starts.better_whole(best.candidate, new.candidate), multiplier)


def search(
    task: Ascent,
    start: Callable[[Any, Array], Point],
    incumbent: Point | None,
    layout: tuple[Bundle, ...],
    keys: tuple[Array, Array, Array],
    effort: Effort,
    progress: Progress | None,
) -> tuple[AscentState, Array]:
    """The final state, and the values along the first and the last ascent.

    `start(number, key)` gives each ascent's first point. A feasible `incumbent` competes as it is. `keys`
    are for judging the candidates, for the last ascent, and for the starts.
    """
    tick = ticker(progress, (effort.starts + _FINISH_LENGTH) * effort.steps)
    judge_key, finish_key, starts_key = keys
    judge = task.objective.careful()

    def attempt(best: _Best, number: Any) -> tuple[_Best, Array]:
        place_key, path_key = jax.random.split(jax.random.fold_in(starts_key, number))
        state = ascent.init(task.rotator, start(number, place_key))
        state, history = ascent.run(task, state, path_key, effort.steps, 1.0, tick)
        new = _Best(Candidate(state.point, evaluated(judge, state.point, judge_key).terms), state.multiplier)
        return _keep_better(best, new, number == 0, judge.is_separable, layout), history

    if incumbent is None:  # a stand-in that anything beats
        point = start(0, starts_key)
        terms = jax.eval_shape(evaluated, judge, point, judge_key).terms
        candidate = Candidate(point, tuple(jnp.full(t.shape, -jnp.inf, t.dtype) for t in terms))
    else:
        candidate = Candidate(incumbent, evaluated(judge, incumbent, judge_key).terms)
    best, histories = ascent.scan(
        attempt, _Best(candidate, jnp.zeros_like(task.budget.arrivals)), effort.starts
    )

    state = ascent.init(task.rotator, best.candidate.point)._replace(multiplier=best.multiplier)
    state, history = ascent.run(task, state, finish_key, _FINISH_LENGTH * effort.steps, _FINISH_RATE, tick)
    return state, jnp.append(histories[0], history)
