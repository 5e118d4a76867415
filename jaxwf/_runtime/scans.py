"""Recursions over the slots, `x[n] = f_n(x[n - 1])`, such as the charge of a battery.

A CPU runs a recursion sequentially. Other devices use a parallel prefix scan of depth log N, which works
because each family of maps `f_n` here is closed under composition: two clamped additions, for example, make
one clamped addition.

The prefix scan is slow to trace. So a program for the CPU alone leaves it out, and in any other each
recursion is jitted, so that its uses on one shape share one trace. The steps are written in `lax`: that scan
meets a new shape at each depth, for which every `jnp` function would be traced again.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwf._runtime.compiling import Mode, mode


def _recursion(*static_argnames: str) -> Callable[[Callable], Callable]:
    """`jax.jit`, except in a program for the CPU alone, whose trace leaves out the parallel scan."""

    def decorate(function: Callable) -> Callable:
        for_any_device = jax.jit(function, static_argnames=static_argnames)

        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            return (function if mode() is Mode.CPU_TRACE else for_any_device)(*arguments, **options)

        return call

    return decorate


def _recur(apply: Callable, compose: Callable, start: Any, maps: Any, reverse: bool) -> Any:
    """The state after each of `maps`, whose arrays hold the parameters of one map per slot.

    `apply(state, map)` is the next state. `compose(first, then)` is the one map that does both in turn.
    """

    def sequential(start: Any, maps: Any) -> Any:
        return lax.scan(lambda state, one: (apply(state, one),) * 2, start, maps, reverse=reverse)[1]

    def parallel(start: Any, maps: Any) -> Any:
        return apply(start, lax.associative_scan(compose, maps, reverse=reverse))

    if mode() is Mode.CPU_TRACE:
        return sequential(start, maps)
    return lax.platform_dependent(start, maps, cpu=sequential, default=parallel)


def _clamp(state: Array, step: tuple[Array, Array, Array]) -> Array:
    # Unlike jnp.clip, this keeps the whole derivative when the value sits exactly on a bound.
    shift, low, high = step
    state = lax.add(state, shift)
    state = lax.select(lax.lt(state, low), low, state)
    return lax.select(lax.gt(state, high), high, state)


@_recursion("start", "reverse")
def clamped_sum(shift: Array, low: Array, high: Array, *, start: float = 0, reverse: bool = False) -> Array:
    """`x[n] = clip(x[n - 1] + shift[n], low[n], high[n])`, from `x[-1] = start`."""

    def compose(first: tuple, then: tuple) -> tuple:
        return lax.add(first[0], then[0]), _clamp(first[1], then), _clamp(first[2], then)

    return _recur(_clamp, compose, jnp.asarray(start, shift.dtype), (shift, low, high), reverse)


def _add(state: Any, step: tuple[Array, Any]) -> Any:
    restart, values = step
    return jax.tree.map(lambda total, value: lax.select(restart, value, lax.add(total, value)), state, values)


@_recursion("reverse")
def restarted_sum(restart: Array, values: Any, *, reverse: bool = False) -> Any:
    """Running sums of a pytree of vectors, which begin again at each slot where `restart` is set."""

    def compose(first: tuple, then: tuple) -> tuple:
        return lax.bitwise_or(first[0], then[0]), _add(first[1], then)

    start = jax.tree.map(lambda value: jnp.zeros((), value.dtype), values)
    return _recur(_add, compose, start, (restart, values), reverse)


@_recursion()
def decaying_clamped_sum(kept: Array, shift: Array, low: Array, high: Array) -> Array:
    """`x[n] = clip(kept × x[n - 1] + shift[n], low[n], high[n])`, from `x[-1] = 0`."""

    def apply(state: Array, step: tuple) -> Array:
        return _clamp(lax.mul(step[0], state), step[1:])

    def compose(first: tuple, then: tuple) -> tuple:
        shift = lax.add(lax.mul(then[0], first[1]), then[1])
        return lax.mul(first[0], then[0]), shift, apply(first[2], then), apply(first[3], then)

    steps = jnp.broadcast_to(kept, shift.shape), shift, low, high
    return _recur(apply, compose, jnp.zeros((), shift.dtype), steps, False)


@_recursion()
def decaying_sum(kept: Array, values: Any) -> Any:
    """`x[n] = kept[n] × x[n - 1] + values[n]`, for a pytree of vectors. The sum restarts at kept = 0."""

    def apply(state: Any, step: tuple) -> Any:
        return jax.tree.map(lambda total, value: lax.add(lax.mul(step[0], total), value), state, step[1])

    def compose(first: tuple, then: tuple) -> tuple:
        return lax.mul(first[0], then[0]), apply(first[1], then)

    start = jax.tree.map(lambda value: jnp.zeros((), value.dtype), values)
    return _recur(apply, compose, start, (kept, values), False)


def restarted_min(restart: Array, values: Array) -> Array:
    """A running minimum, which begins again at each slot where `restart` is set."""
    return clamped_sum(jnp.zeros_like(values), jnp.where(restart, values, -jnp.inf), values)


def following(marked: Array, values: Array) -> Array:
    """For each slot n, the value at the first marked slot m ≥ n, or zero if there is none."""
    return restarted_sum(marked, jnp.where(marked, values, 0), reverse=True)


def previous(values: Array, first: Any) -> Array:
    """`values[n - 1]` for each slot n, with `first` in the first slot."""
    return jnp.concatenate([jnp.full((1,), first, values.dtype), values[:-1]])


def upcoming(values: Array, last: Any) -> Array:
    """`values[n + 1]` for each slot n, with `last` in the last slot."""
    return jnp.concatenate([values[1:], jnp.full((1,), last, values.dtype)])
