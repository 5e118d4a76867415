"""Running a causal policy over a problem, slot by slot.

In each slot the node pays its idle power, the policy observes what is left above the reserve and asks for
powers, and the battery takes one step with what is granted. Nothing in that loop reads a later slot.

With a choice of modulation, a policy still asks only for powers. Each slot then sends the choice that carries
the most bits with the powers that it was granted, as the link adaptation of a real radio does.
"""

from collections.abc import Callable
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxwf.causal.idle_reserve import default_reserve
from jaxwf.causal.policy import Observation, Policy, SelfReserving
from jaxwf.causal.requests import granted
from jaxwf.model.battery import Battery
from jaxwf.model.prepared_problem import PreparedProblem, assemble, time_last
from jaxwf.model.problem import Problem
from jaxwf.model.solution import Solution
from jaxwf.waterfilling.choices.parallel import best_choices_for


def _no_state(observation: Observation) -> None:
    return None


def _stateless_step(function: Callable, observation: Observation, state: None) -> tuple[Array, None]:
    return function(observation), None


def as_pytree(policy: Any) -> Policy:
    """`policy` as a `Policy` whose functions are pytrees, so that it can be an argument under `jit`."""

    def wrapped(function: Callable) -> Partial:
        return function if isinstance(function, Partial) else Partial(function)

    if isinstance(policy, Policy) and callable(policy.init) and callable(policy.step):
        kind = SelfReserving if isinstance(policy, SelfReserving) else Policy
        return kind(wrapped(policy.init), wrapped(policy.step))
    if callable(policy):
        return Policy(Partial(_no_state), Partial(_stateless_step, wrapped(policy)))
    raise TypeError(
        f"`policy` is a {type(policy).__name__}; pass a function from an observation to powers, or "
        "jaxwf.policies.Policy(init, step) with two functions."
    )


def _timeline(problem: Problem) -> dict[str, Any]:
    """The parts of each slot's observation that vary in time and do not depend on the policy's choices."""
    energy, peak = problem.energy, problem.peak_power
    return {
        "gains": problem.gains,
        "arrival": energy,
        "remaining": jnp.arange(len(energy), 0, -1),
        "peak_power": None if peak is None else jnp.broadcast_to(peak, energy.shape),
    }


def _observe(problem: Problem, slot: dict[str, Any], spendable: Array) -> Observation:
    return Observation(
        **slot,
        battery=spendable,
        inputs=problem.inputs,
        slot_duration=problem.slot_duration,
        capacity=problem.capacity,
        field=problem.field,
        hardware=problem.hardware,
        receiver=problem.receiver,
    )


def _reserves(problem: Problem, policy: Policy, reserve: Array | None) -> Array:
    """The charge that each slot must leave in the battery. It depends on no arrival and no channel."""
    slots_ahead = jnp.arange(len(problem.energy), dtype=problem.energy.dtype)[::-1]
    if reserve is not None:
        return jnp.broadcast_to(reserve, slots_ahead.shape)
    if isinstance(policy, SelfReserving):
        return jnp.zeros_like(slots_ahead)
    return default_reserve(Battery.of(problem), slots_ahead)


def _idle_and_spendable(
    battery: Battery, carried: Array, arrival: Array, reserve: Array
) -> tuple[Array, Array]:
    """The joules that a slot pays for its idle power, which comes first, and those that it may then send."""
    stored, wanted = battery.stored(carried), battery.fixed_draw(arrival)
    available = battery.available(stored, arrival)
    # Rounding can leave an exactly sufficient reserve slightly short. That still counts as paid in full.
    is_enough = available >= wanted * (1 - jnp.finfo(wanted.dtype).eps ** 0.5)
    idle = jnp.where(is_enough, wanted, available)
    spendable = battery.spendable(stored, arrival, reserve) - idle
    return idle, jnp.where(spendable < 0, 0, spendable)


def idle_paid(problem: Problem, powers: Array, duty: Array) -> Array:
    """The joules that each slot pays for its idle power, if the node follows this affordable schedule."""
    battery = Battery.of(problem)

    def one_slot(carried: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
        arrival, radio = slot
        idle = _idle_and_spendable(battery, carried, arrival, jnp.zeros_like(carried))[0]
        return battery.step(carried, arrival, idle + radio).battery, idle

    radio = battery.spent(powers.reshape(len(duty), -1).sum(1), duty)
    return lax.scan(one_slot, jnp.zeros_like(radio[0]), (problem.energy, radio))[1]


def _request(policy: Policy, seen: Observation, state: Any) -> tuple[Array, Array | None, Any]:
    """The powers and any duty that the policy asks for, checked for their form, and its next state."""
    answer = policy.step(seen, state)
    if not isinstance(answer, tuple) or len(answer) != 2:
        raise TypeError("`policy.step` must return the pair (powers, state).")
    request, duty = answer[0], None
    if (
        isinstance(request, tuple)
        and len(request) == 2
        and isinstance(request[1], jax.Array | np.ndarray | Real)
    ):
        request, duty = request[0], jnp.asarray(request[1])
        if duty.shape or jnp.iscomplexobj(duty):
            raise ValueError(
                f"`policy` returned a duty of shape {duty.shape}; return one number from 0 to 1."
            )
        duty = duty.astype(seen.gains.dtype)
    powers = jnp.asarray(request) if isinstance(request, jax.Array | np.ndarray | list) else None
    if powers is None or powers.shape != seen.gains.shape or jnp.iscomplexobj(powers):
        found = f"a {type(request).__name__}" if powers is None else f"{powers.dtype} of shape {powers.shape}"
        raise ValueError(
            f"`policy` returned {found}; return real powers shaped like the observation's gains, "
            f"{seen.gains.shape}. A policy with a state goes in jaxwf.policies.Policy(init, step)."
        )
    return powers.astype(seen.gains.dtype), duty, answer[1]


def spend(problem: Problem, policy: Policy, reserve: Array | None) -> tuple[Array, Array, dict[str, Array]]:
    """Each slot's powers and duty, and the solution's `stats`."""

    def one_slot(carry: tuple[Array, Any], given: tuple[dict[str, Any], Array]) -> tuple[tuple, tuple]:
        (carried, state), (slot, kept_back) = carry, given
        battery, arrival = Battery.of(problem)._replace(peak_power=slot["peak_power"]), slot["arrival"]
        idle, spendable = _idle_and_spendable(battery, carried, arrival, kept_back)
        request, duty, state = _request(policy, _observe(problem, slot, spendable), state)
        valid = (request >= 0).all() & jnp.isfinite(request.sum())
        valid &= True if duty is None else (duty >= 0) & (duty <= 1)
        grant = granted(battery, request, duty, spendable)
        carried = battery.step(carried, arrival, idle + battery.spent(grant.powers.sum(), grant.duty)).battery
        stats = {"refused": grant.refused, "valid": valid}
        if problem.hardware is not None:
            # "foreseen" is always zero, since the simulation never looks ahead. It is kept for compatibility.
            stats |= {"idle": idle, "foreseen": jnp.zeros_like(idle)}
        return (carried, state), (grant.powers, grant.duty, stats)

    slots = _timeline(problem), _reserves(problem, policy, reserve)
    first, kept_back = jax.tree.map(lambda values: values[0], slots)
    empty = jnp.zeros_like(kept_back)
    spendable = _idle_and_spendable(Battery.of(problem), empty, first["arrival"], kept_back)[1]
    return lax.scan(one_slot, (empty, policy.init(_observe(problem, first, spendable))), slots)[1]


def scored(prepared: PreparedProblem, powers: Array, duty: Array | None, stats: dict[str, Array]) -> Solution:
    """The solution for a schedule from `spend`. One invalid request of the policy makes it invalid."""
    valid = stats["valid"].all()
    powers = time_last(jnp.where(valid, powers, 0))
    modulation, level = best_choices_for(prepared, powers)
    return assemble(
        prepared.valid_if(valid),
        powers,
        level,
        duty=duty,
        idle=stats.get("idle"),
        modulation=modulation,
        stats=stats,
    )


def run_policy(problem: Problem, policy: Policy) -> Solution:
    """`simulate` with the default reserve and without its checks, for use inside a compiled function."""
    prepared = PreparedProblem.of(problem)
    return scored(prepared, *spend(prepared.problem, policy, None))
