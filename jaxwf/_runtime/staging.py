"""Run a small problem in *stages*: compiled functions that several solvers share, called from Python.

One `jit` around a solver traces and compiles each helper again for each place that calls it, and compiles
branches that will never run. For a small problem, that is nearly all of the user's wait. So a function marked
`@runs_in_stages` runs its body in Python instead, which is a *staged* call. Each `@stage` that it calls is
compiled once for the shapes and dtypes of its arguments, whichever solver calls it, and a branch is compiled
only when it is taken.

A call of a stage costs about 50 µs, so this pays only for small problems that run a few times. For a large
or traced problem, the same body is traced as one program: a stage is then an ordinary function, and
`while_loop` and `cond` are those of `jax.lax`.

Between its stages, a staged function may only pass values around. Any arithmetic there would still give the
right result, but JAX would compile each operation on its own.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxwf._runtime.compiling import (
    Mode,
    compiled,
    in_mode,
    is_concrete_on_cpu,
    is_small,
    mode,
    never,
    quick_jit,
)
from jaxwf._runtime.garbage import collector_paused

Value = TypeVar("Value")
Decorator = Callable[[Callable[..., Value]], Callable[..., Value]]


def _is_staged() -> bool:
    return mode() is Mode.STAGED


def stage(static_argnums: Any = ()) -> Decorator:
    """Marks a function that is compiled on its own when a staged function calls it."""

    def decorate(function: Callable[..., Value]) -> Callable[..., Value]:
        alone = quick_jit(function, static_argnums)
        return functools.wraps(function)(lambda *given: (alone if _is_staged() else function)(*given))

    return decorate


def numpy_stage(function: Callable[..., Value]) -> Callable[..., Value]:
    """A `stage` that uses only operators and methods which NumPy's arrays share. It needs no compilation."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Value:
        return function(*(jax.tree.map(np.asarray, arguments) if _is_staged() else arguments))

    return call


def runs_in_stages(
    static_argnums: Any = (),
    sized_by: int | None = None,
    longest: float = math.inf,
    unless: Callable[..., bool] = never,
) -> Decorator:
    """Like `compiled`, except that a small concrete problem on a CPU runs in stages.

    `unless(*arguments)` says when such a problem is to be compiled as a whole all the same.
    """

    def decorate(function: Callable[..., Value]) -> Callable[..., Value]:
        whole = compiled(static_argnums, sized_by, longest)(function)

        @functools.wraps(function)
        def call(*arguments: Any) -> Value:
            small = is_small(arguments if sized_by is None else arguments[sized_by], longest)
            if not small or not is_concrete_on_cpu(arguments) or unless(*arguments):
                return whole(*arguments)
            with in_mode(Mode.STAGED), collector_paused():
                return function(*arguments)

        return call

    return decorate


def while_loop(goes_on: Callable[[Value], Array], step: Callable[[Value], Value], state: Value) -> Value:
    """`lax.while_loop`, for a `step` that calls stages. `goes_on` must return a flag that the state holds."""
    if not _is_staged():
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def cond(condition: Array, if_true: Callable[[], Value], if_false: Callable[[], Value]) -> Value:
    """`lax.cond`, for branches that call stages."""
    if not _is_staged():
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def stop_gradient(tree: Value) -> Value:
    """`lax.stop_gradient`, for use between stages. In a staged call there is nothing to stop."""
    return tree if _is_staged() else lax.stop_gradient(tree)


def with_derivatives(differentiable: Callable[[], Value], value: Callable[[], Value]) -> Value:
    """`value()` in a staged call, and `differentiable()` otherwise. The two must give equal values.

    Nothing can differentiate a staged call, so there the rules of differentiation are never even traced.
    """
    return value() if _is_staged() else differentiable()


def computed_once(values: Value) -> Value:
    """`values`, a pytree of floats that are costly to compute and have many uses.

    On a CPU, XLA repeats a chain of elementwise operations inside every kernel that uses its result, and it
    ignores `optimization_barrier` for that purpose. It does store the operands of a branch, so the values
    pass through one that is always taken. The results of a stage are stored in any case, and for a small
    problem the branch would cost more to compile than it saves.
    """
    if mode() is not Mode.GENERAL:
        return values

    def through_a_branch(own: Value) -> Value:
        always = lax.optimization_barrier(np.True_)
        return lax.cond(always, lambda same: same, lambda other: jax.tree.map(lax.neg, other), own)

    return lax.platform_dependent(values, cpu=through_a_branch, default=lambda same: same)
