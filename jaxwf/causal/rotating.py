"""Rotations for a causal policy: each slot's precoder is optimised for the total power the policy set."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwf._runtime.checks import as_key
from jaxwf._runtime.compiling import compiled
from jaxwf._runtime.driver import map_in_runs
from jaxwf.causal.simulation import idle_paid
from jaxwf.model.declared_fields import Axes
from jaxwf.model.modulation import AdaptiveModulation
from jaxwf.model.prepared_problem import PreparedProblem, assemble, time_last
from jaxwf.model.problem import Problem, map_arrays, receiver_of
from jaxwf.model.solution import Solution
from jaxwf.precoding import method, solver
from jaxwf.precoding.choices import plan as choice_plan
from jaxwf.precoding.choices import solver as choice_solver
from jaxwf.waterfilling.ordering import Pairing

# The effort is fixed, so that a slot's result does not depend on how many follow. It is that of an offline
# search on a hundred slots.
_SAMPLES, _STARTS = 64, 3
_RUN = 8  # slots per compiled call. Any horizon then reuses the code, and Ctrl-C waits for one call at most


@compiled()
def ordered(problem: Problem) -> Problem:
    """The problem with its gains reordered, so that larger constellations take the stronger eigenmodes."""
    pairing = Pairing.of(PreparedProblem.of(problem), True)
    gains = pairing.prepared.time_first(pairing.paired.gains)
    return problem.replace(
        gains=jnp.where(pairing.prepared.valid, gains, jnp.nan), inputs=pairing.prepared.problem.inputs
    )


@functools.partial(jax.jit, static_argnums=0)
def _optimised(
    plan: solver.Plan | choice_plan.ChoicesPlan, slots: tuple[Problem, Array]
) -> tuple[Array, ...]:
    """The bits, powers, rotations, choice and standard error of each one-slot problem in a stack."""
    optimize: Callable = solver.optimize if isinstance(plan, solver.Plan) else choice_solver.optimize

    def one_slot(slot: tuple[Problem, Array]) -> tuple[Array, ...]:
        problem, number = slot
        key = jax.random.fold_in(as_key(None), number)
        best = optimize(plan, solver.Arguments(problem), key, solver.AnalyticSolvers())
        design = best.powers[0], best.rotations[0], best.modulation[0], best.stderr
        return best.total_bits, *lax.stop_gradient(design)

    return lax.map(one_slot, slots)


@compiled()
def _slots(problem: Problem, schedule: Solution) -> tuple[PreparedProblem, tuple[Problem, Array]]:
    """Each slot as a problem of its own, whose energy is the total power of the `schedule`; and its index."""
    prepared, count = PreparedProblem.of(problem).valid_if(schedule.converged), len(schedule.powers)
    totals = jnp.where(prepared.valid, schedule.powers.reshape(count, -1).sum(1), 0)
    unlimited = {"capacity": None, "peak_power": None, "hardware": None, "slot_duration": 1.0}
    radiated = prepared.problem.replace(gains=prepared.time_first(prepared.gains), energy=totals, **unlimited)

    def by_slot(values: Array, axes: Axes) -> Array:
        return jnp.broadcast_to(values, (count, *values.shape)) if axes is Axes.NONE else values[:, None]

    return prepared, (map_arrays(by_slot, radiated), jnp.arange(count))


@compiled()
def _solution(
    prepared: PreparedProblem,
    schedule: Solution,
    bits: Array,
    powers: Array,
    rotations: Array,
    modulation: Array,
    stderr: Array,
) -> Solution:
    # A saturated slot may use less than the policy gave it, which leaves more for the idle power later.
    idle = None if prepared.problem.hardware is None else idle_paid(prepared.problem, powers, schedule.duty)
    return assemble(
        prepared,
        time_last(powers),
        schedule.log_level,
        duty=schedule.duty,
        idle=idle,
        rotations=rotations,
        modulation=modulation.T,
        bits=bits,
        stderr=jnp.linalg.norm(schedule.duty * stderr),
        stats=schedule.stats,
    )


def _slot_plan(one_slot: Problem, approach: method.Approach) -> solver.Plan:
    """The plan for one slot, with the algorithm and the groups of this `approach`."""
    group_size = max(len(bundle[0]) for bundle in approach.layout)
    if approach.by_table:
        return solver.plan_for(one_slot, "table", group_size, {"samples": _SAMPLES})
    return solver.plan_for(one_slot, "gradient", group_size, {"samples": _SAMPLES, "starts": _STARTS})


def rotated(problem: Problem, schedule: Solution) -> Solution:
    """The best precoders of each slot for the total power that the `schedule` spends in it.

    A slot's search sees only that slot, so the result is as causal as the schedule.
    """
    prepared, slots = _slots(problem, schedule)
    one_slot = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), slots[0])
    # The choice between pair tables and gradients looks at the whole problem. The plan is made for one slot.
    plan: solver.Plan | choice_plan.ChoicesPlan
    if isinstance(problem.inputs, AdaptiveModulation):
        wholes = choice_plan.plan_for(problem, "auto", None, {}).each
        held = [choice_plan.outline(one_slot, inputs) for inputs in choice_plan.ranked_choices(problem)]
        each = [_slot_plan(own, whole.approach) for own, whole in zip(held, wholes, strict=True)]
        plan = choice_plan.joined(one_slot, each, {"samples": _SAMPLES})
    else:
        plan = _slot_plan(one_slot, method.choose(problem, "auto", None, ()))
    receiver_of(problem).prepare(problem.energy.dtype)
    return _solution(prepared, schedule, *map_in_runs(functools.partial(_optimised, plan), slots, _RUN))
