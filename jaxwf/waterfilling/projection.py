"""The projection onto the feasible powers, which is water-flowing with a linear demand.

The point nearest to y maximises `-Σ (p - y)² / 2` within the energy budget. At the Lagrange multiplier μ of a
slot's energy, each stream takes `p = (y - μ)⁺`, and the level search finds the multipliers.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxwf._runtime.arrays import nan_unless
from jaxwf._runtime.compiling import compiled
from jaxwf._runtime.scans import upcoming
from jaxwf.model.battery import Battery
from jaxwf.model.energy_budget import Budget
from jaxwf.model.prepared_problem import PreparedProblem, time_last
from jaxwf.model.problem import Problem
from jaxwf.waterfilling.allocation import Allocation, allocate
from jaxwf.waterfilling.demand import StreamDemand, slot_totals


class _Projection(StreamDemand):
    """A stream takes `step_size × (height - μ)⁺`, which is linear in the level -μ."""

    @property
    def is_logarithmic(self) -> bool:
        return False

    def curve(self, height: Array) -> Array:
        return height


class _ProjectionOnHardware(StreamDemand):
    """The same on the level -log μ, with `height - μ = height × (1 - exp(-x))` at x above `-log(height)`."""

    start: Array  # the powers from which the step is taken
    gradient: Array | float
    step_size: Array
    value: Array | float  # of each slot at the start

    def curve(self, height: Array) -> Array:
        return -jnp.expm1(-height)

    def worth(self, powers: Array, level: Array) -> Array:
        return modelled(self.value, self.gradient, self.step_size, powers - self.start)


def projected_step(
    budget: Budget, powers: Array, gradient: Array | float, step_size: Array, value: Array | float = 0.0
) -> Allocation:
    """The feasible point nearest to `powers + step_size × gradient`, in the metric `Σ Δp² / step_size`.

    With μ ≥ 0 the multiplier of a slot's energy, it is `(powers + step_size × (gradient - μ))⁺`. A zero
    `step_size` gives no power.

    With circuit power it also chooses each slot's duty, for the most of `Σ duty × modelled(...)`.
    """
    return allocate(step_demand(budget, powers, gradient, step_size, value), budget)


def step_demand(
    budget: Budget, powers: Array, gradient: Array | float, step_size: Array, value: Array | float
) -> StreamDemand:
    """The demand whose allocation is that of `projected_step`."""
    height = gradient + powers / jnp.where(step_size > 0, step_size, 1)
    height = jnp.where(height < 0, 0, height)
    if budget.losses is None:
        return _Projection(activation_level=-height, scale=step_size, max_height=height)
    saturation = jnp.full_like(height, 1 - math.log(jnp.finfo(height.dtype).eps))  # where exp(-x) rounds away
    activation_level = -jnp.log(jnp.where(height > 0, height, 1))
    return _ProjectionOnHardware(
        activation_level, step_size * height, saturation, powers, gradient, step_size, value
    )


def modelled(value: Array | float, gradient: Array | float, step_size: Array, move: Array) -> Array:
    """Each slot's `value` after a `move` of its powers, by the model that a projected step maximises."""
    return value + slot_totals(move * (gradient - move / jnp.where(step_size > 0, 2 * step_size, 1)))


def _slots_on(budget: Budget, powers: Array) -> Array:
    """Which slots to turn on throughout, where circuit power makes the feasible set non-convex.

    The best fractional duties are found first. They are then rounded slot by slot, so that the battery never
    falls below the charge that those duties would have left.
    """
    assert budget.losses is not None
    overhead, powers = budget.losses.overhead, jnp.maximum(powers, 0)
    relaxed = projected_step(budget, powers, 0.0, jnp.ones_like(powers), slot_totals(powers**2) / 2)
    assert relaxed.duty is not None
    whole = overhead + slot_totals(relaxed.powers)
    floors = budget.walk(lambda _, draw: (draw, None), relaxed.duty * whole)[1]
    # A slot that cannot afford its whole draw saves for the next one, if that is short of energy too.
    saves = (relaxed.duty < 1) & upcoming((relaxed.duty > 0) & (relaxed.duty < 1), False)

    def decide(most: Callable, slot: tuple) -> tuple[Array, Array]:
        floor, whole, wanted, saves = slot
        on = wanted & (most(floor) > jnp.where(saves, whole, overhead))
        return jnp.where(on, jnp.minimum(most(floor), whole), 0), on

    return budget.walk(decide, (floors, whole, relaxed.duty > 0, saves))[0] | (overhead == 0)


@compiled()
def nearest_feasible(problem: Problem, powers: Array) -> Array:
    """The projection of `powers`, shaped like the gains, in the Euclidean metric."""
    prepared, finite = PreparedProblem.of(problem), jnp.isfinite(powers).all()
    powers, budget = time_last(jnp.where(finite, powers, 0)), prepared.budget
    if budget.losses is not None:
        on = _slots_on(*lax.stop_gradient((budget, powers)))
        budget = Budget.of(Battery.of(prepared.problem), prepared.problem.energy, on.astype(powers.dtype))
        powers = jnp.where(on[None, None], powers, 0)
    found = projected_step(budget, powers, 0.0, jnp.ones_like(powers))
    return nan_unless(prepared.valid & finite & found.converged, prepared.time_first(found.powers))
