"""Stochastic projected-gradient ascent over powers and rotations, for any `Objective`.

Each step evaluates the objective on fresh samples, and moves both at once:

    p ← Π(p + ηₚ C ∇ₚf)     C: the inverse curvature; Π: the projection onto the budget, in the metric 1 / C
    V ← V Cayley(ηᵥ Ω)      Ω: the optimiser's step, from the gradient along the unitary group

C is diagonal, so the step in p is a projected Newton step, damped by ηₚ. Both step sizes η fall towards the
end of an ascent, which averages the sampling noise away. With circuit power, the projection also chooses each
slot's duty cycle, from the same quadratic model of the slot's value.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from jaxwf._runtime.compiling import compiled, fold_in
from jaxwf._runtime.driver import Algorithm
from jaxwf._runtime.reuse import snapshot
from jaxwf._runtime.staging import runs_in_stages, stage
from jaxwf.model.energy_budget import Budget
from jaxwf.precoding.objective import Evaluation, Objective, Point, evaluated
from jaxwf.precoding.unitary import unitary_steps, unwrapped
from jaxwf.waterfilling.allocation import Allocation, allocate
from jaxwf.waterfilling.demand import Demand
from jaxwf.waterfilling.load import Load
from jaxwf.waterfilling.projection import step_demand

_NEWTON_SHARE = 0.6  # the first ηₚ. A full diagonal Newton step overshoots where a channel's modes interact
_FINAL_RATE = 0.03  # the last step size over the first. The noise left in the result is in proportion
_CURVATURE_MEAN = optax.ema(0.7)  # averages about three steps, so that C does not follow the noise
# The curvature model assumes a gradient of at least this share of the newest one. A running mean that lags
# behind can then make a step at most four times too long.
_GRADIENT_FLOOR = 0.25
# Steps of 0.2 rad cross the unitary group in a few dozen steps. The moments decay fast because an ascent is
# short. Epsilon is tiny because the gradient is tiny at very low and very high SNR.
_ADAM = optax.adam(0.2, b1=0.7, b2=0.95, eps=1e-12)


class RotationOptimizer(NamedTuple):
    """An optax optimiser that moves along the unitary group, as a pytree that compiled code can take."""

    init: Callable  # rotations -> state
    step: Callable  # (rotations, gradient, state, rate) -> (rotations, state)

    @classmethod
    def of(cls, optimizer: optax.GradientTransformation | None, like: Point) -> "RotationOptimizer":
        """Trace a user's `optimizer` for rotations with the shapes of `like`. None gives the default."""
        if optimizer is None:
            return DEFAULT_OPTIMIZER
        init, step = (functools.partial(f, unwrapped(optimizer)) for f in (_init_rotations, _rotation_step))
        state = jax.eval_shape(init, like.rotations)
        rate = jax.ShapeDtypeStruct((), like.powers.dtype)
        try:
            return cls(
                snapshot(init, like.rotations), snapshot(step, like.rotations, like.rotations, state, rate)
            )
        except TypeError as error:
            raise TypeError(
                f"`optimizer` must work from noisy gradients alone, without a line search ({error})."
            ) from error


def _steps(optimizer: optax.GradientTransformation, rate: Any) -> optax.GradientTransformation:
    return unitary_steps(optax.chain(optimizer, optax.scale(rate)))


def _init_rotations(optimizer: optax.GradientTransformation, rotations: tuple) -> optax.OptState:
    return _steps(optimizer, 1.0).init(rotations)


def _rotation_step(
    optimizer: optax.GradientTransformation, rotations: tuple, gradient: tuple, state: Any, rate: Array
) -> tuple[Any, optax.OptState]:
    descent = jax.tree.map(jnp.negative, gradient)  # optax minimises
    updates, state = _steps(optimizer, rate).update(descent, state, rotations)
    return optax.apply_updates(rotations, updates), state


DEFAULT_OPTIMIZER = RotationOptimizer(
    *(Partial(functools.partial(f, _ADAM)) for f in (_init_rotations, _rotation_step))
)


class AscentTask(NamedTuple):
    """The function to maximise, the energy constraints, and the optimiser of the rotations."""

    objective: Objective
    budget: Budget
    optimizer: RotationOptimizer | None  # None holds the rotations fixed
    # Whether the steps are so few that compiling their own level search would take longer than they do.
    is_brief: bool = False

    @property
    def has_duty(self) -> bool:
        """Whether the ascent chooses duty cycles, which takes hardware and a value for each slot."""
        return self.budget.losses is not None and self.objective.is_separable

    def demand(self, powers: Array, evaluation: Evaluation, step_size: Array) -> Demand:
        """The demand whose allocation is the feasible point nearest to `powers + step_size × gradient`."""
        value = evaluation.by_slot() if self.has_duty else 0.0
        return step_demand(self.budget, powers, evaluation.power_gradient, step_size, value)


class AscentState(NamedTuple):
    point: Point
    duty: Float[Array, " N"]  # each slot's duty cycle; ignored unless the task `has_duty`
    multiplier: Float[Array, " N"]  # the Lagrange multiplier of each slot's powers in the last projection
    curvature_mean: optax.OptState
    optimizer_state: optax.OptState
    value: Array  # the objective at the point from which the last step was taken


class PowerStep(NamedTuple):
    """Where a projected step in the powers ended, and the step size that it used."""

    allocation: Allocation
    step_size: Float[Array, "K F N"]  # ηₚ C


@compiled()
def init(optimizer: RotationOptimizer | None, point: Point) -> AscentState:
    dtype = point.powers.dtype
    return AscentState(
        point=point,
        duty=jnp.ones(point.powers.shape[-1], dtype),
        multiplier=jnp.zeros(point.powers.shape[-1], dtype),
        curvature_mean=_CURVATURE_MEAN.init(point.powers),
        optimizer_state=optimizer.init(point.rotations) if optimizer else None,
        value=jnp.zeros((), dtype),
    )


@runs_in_stages(unless=lambda ascent, *_: not ascent.is_brief)
def step(
    ascent: AscentTask, state: AscentState, evaluation: Evaluation, rates: Any
) -> tuple[AscentState, PowerStep]:
    """One step, given the `evaluation` at the state's point. `rates` is the pair (ηₚ, ηᵥ)."""
    power_rate, turn_rate = rates
    load, step_size, state = _newton_step(ascent, state, evaluation, power_rate)
    allocation = allocate(load, ascent.budget)
    return _moved(ascent, state, evaluation, allocation, turn_rate), PowerStep(allocation, step_size)


@stage()
def _newton_step(
    ascent: AscentTask, state: AscentState, evaluation: Evaluation, power_rate: Array
) -> tuple[Load, Array, AscentState]:
    """The step in the powers as a demand, its size ηₚ C, and the state with the new mean of the curvature."""
    powers = state.point.powers
    mean, curvature_mean = _CURVATURE_MEAN.update(evaluation.curvature_sample, state.curvature_mean)
    # By the KKT conditions, a stream with power ends with a gradient equal to its slot's multiplier.
    least_gradient = jnp.maximum(
        state.multiplier[None, None], _GRADIENT_FLOOR * abs(evaluation.power_gradient)
    )
    step_size = power_rate * ascent.objective.inverse_curvature(powers, mean, least_gradient)
    load = Load.of(ascent.demand(powers, evaluation, step_size))
    return load, step_size, state._replace(curvature_mean=curvature_mean)


@stage()
def _moved(
    ascent: AscentTask, state: AscentState, evaluation: Evaluation, allocation: Allocation, turn_rate: Array
) -> AscentState:
    """The state with the powers of `allocation`, after a step in the rotations."""
    rotations = state.point.rotations
    optimizer_state = state.optimizer_state
    if ascent.optimizer:
        rotations, optimizer_state = ascent.optimizer.step(
            rotations, evaluation.rotation_gradient, optimizer_state, turn_rate
        )
    return AscentState(
        point=Point(allocation.powers, rotations),
        duty=state.duty if allocation.duty is None else allocation.duty,
        multiplier=jnp.exp(-allocation.power_log_level),
        curvature_mean=state.curvature_mean,
        optimizer_state=optimizer_state,
        value=evaluation.with_duty(state.duty if ascent.has_duty else None).value,
    )


def decay(done: Any) -> Any:
    """The factor on both step sizes when the share `done` of an ascent is over: a cosine decay."""
    return _FINAL_RATE + (1 - _FINAL_RATE) * (1 + np.cos(np.pi * done)) / 2


@dataclasses.dataclass(frozen=True)
class ProjectedGradient(Algorithm):
    """One ascent from `start`. The result is the last state, and the objective's value at each step."""

    task: AscentTask
    start: Point
    key: Array
    steps: int
    turn_rate: float  # ηᵥ at the first step
    multiplier: Array | None = None  # each slot's Lagrange multiplier at the start, if it is known

    def init(self) -> AscentState:
        state = init(self.task.optimizer, self.start)
        return state if self.multiplier is None else state._replace(multiplier=self.multiplier)

    def schedule(self) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Each step's number, which selects its samples, and its (ηₚ, ηᵥ)."""
        numbers, dtype = np.arange(self.steps, dtype=np.int32), self.start.powers.dtype
        share = decay(numbers / self.steps)
        return numbers, ((_NEWTON_SHARE * share).astype(dtype), (self.turn_rate * share).astype(dtype))

    def step(self, state: AscentState, scheduled: tuple) -> tuple[AscentState, Array]:
        number, rates = scheduled
        evaluation = evaluated(self.task.objective, state.point, fold_in(self.key, number))
        state, _ = step(self.task, state, evaluation, rates)
        return state, state.value

    def finish(self, state: AscentState, history: Array) -> tuple[AscentState, Array]:
        return state, history
