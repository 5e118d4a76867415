"""Running a causal policy over a problem, slot by slot."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxwf._arrays import is_traced
from jaxwf._reuse import call_afresh
from jaxwf.battery import Battery
from jaxwf.causal.policy import Observation, Policy
from jaxwf.link import Link, assemble, time_last
from jaxwf.problem import Problem, require_problem
from jaxwf.solution import Solution
from jaxwf.waterfilling.water import implied_level


def _no_state(observation: Observation) -> None:
    return None


def _stateless_step(function: Callable, observation: Observation, state: None) -> tuple[Array, None]:
    return function(observation), None


def _as_pytree(policy: Any) -> Policy:
    """`policy` with functions that can be passed to a compiled one."""

    def wrapped(function: Callable) -> Partial:
        return function if isinstance(function, Partial) else Partial(function)

    if isinstance(policy, Policy) and callable(policy.init) and callable(policy.step):
        return Policy(wrapped(policy.init), wrapped(policy.step))
    if callable(policy):
        return Policy(Partial(_no_state), Partial(_stateless_step, wrapped(policy)))
    raise TypeError(
        f"`policy` is a {type(policy).__name__}; pass a function from an observation to powers, or "
        "jaxwf.policies.Policy(init, step) with two functions."
    )


def _timeline(problem: Problem) -> dict[str, Any]:
    """The parts of an observation that are known in advance and differ between slots."""
    energy, peak = problem.energy, problem.peak_power
    return {
        "gains": problem.gains,
        "arrival": energy,
        "remaining": jnp.arange(len(energy), 0, -1),
        "peak_power": None if peak is None else jnp.broadcast_to(peak, energy.shape),
    }


def _observe(problem: Problem, slot: dict[str, Any], carried: Array | float) -> Observation:
    return Observation(
        **slot,
        battery=Battery.of(problem).available(carried, slot["arrival"]),
        inputs=problem.inputs,
        slot_duration=problem.slot_duration,
        capacity=problem.capacity,
        field=problem.field,
    )


def _first_observation(problem: Problem) -> Observation:
    return _observe(problem, jax.tree.map(lambda values: values[0], _timeline(problem)), 0.0)


def _request(policy: Policy, seen: Observation, state: Any) -> tuple[Array, Any]:
    answer = policy.step(seen, state)
    if not isinstance(answer, tuple) or len(answer) != 2:
        raise TypeError("`policy.step` must return the pair (powers, state).")
    powers = jnp.asarray(answer[0]) if isinstance(answer[0], jax.Array | np.ndarray | list) else None
    if powers is None or powers.shape != seen.gains.shape or jnp.iscomplexobj(powers):
        found = (
            f"a {type(answer[0]).__name__}" if powers is None else f"{powers.dtype} of shape {powers.shape}"
        )
        raise ValueError(
            f"`policy` returned {found}; return real powers shaped like the observation's gains, "
            f"{seen.gains.shape}. A policy with a state goes in jaxwf.policies.Policy(init, step)."
        )
    return powers.astype(seen.gains.dtype), answer[1]


def _granted(request: Array, seen: Observation) -> Array:
    """The request, scaled down to what the battery and the peak power allow."""
    allowed = Battery.of(seen).power_limit(seen.battery)
    over = request.sum() > allowed
    # Dividing by a constant first keeps the square in the quotient's derivative within range.
    shares = jnp.where(over, request / lax.stop_gradient(jnp.where(over, request.sum(), 1)), 1)
    return jnp.where(over, allowed * (shares / shares.sum()), request)


def _spend(problem: Problem, policy: Policy) -> tuple[Array, Array, Array]:
    """For each slot, the powers granted, the joules refused, and whether the request was valid."""

    def one_slot(carry: tuple[Array, Any], slot: dict[str, Any]) -> tuple[tuple, tuple]:
        seen = _observe(problem, slot, carry[0])
        request, state = _request(policy, seen, carry[1])
        valid = (request >= 0).all() & jnp.isfinite(request.sum())
        powers = _granted(request, seen)
        battery = Battery.of(seen)
        return (battery.left(seen.battery, powers.sum()), state), (
            powers,
            battery.spent((request - powers).sum()),
            valid,
        )

    start = jnp.zeros_like(problem.energy[0]), policy.init(_first_observation(problem))
    return lax.scan(one_slot, start, _timeline(problem))[1]


def _scored(link: Link, powers: Array, refused: Array, valid: Array) -> Solution:
    powers = time_last(jnp.where(valid.all(), powers, 0))
    return assemble(
        link.valid_if(valid.all()),
        powers,
        implied_level(link.streams(), link.gains, powers),
        stats={"refused": refused, "valid": valid},
    )


def run_policy(problem: Problem, policy: Policy) -> Solution:
    """`simulate` without its checks, for use inside a compiled function."""
    link = Link.of(problem)
    return _scored(link, *_spend(link.problem, policy))


_compiled_link, _compiled_score = jax.jit(Link.of), jax.jit(_scored)


def simulate(problem: Problem, policy: Policy | Callable[[Observation], Array]) -> Solution:
    """Run a causal policy with `V = I`, under `jit`, `vmap` and `grad`.

    `policy` is a `jaxwf.policies.Policy`, or a function from an `Observation` to powers shaped like its
    gains. It sees one slot at a time. A request beyond the battery or the peak power is scaled down, and
    `stats["refused"]` holds the joules that each slot was denied.

    A negative or non-finite power raises. Under a trace it gives NaN and `converged=False`, and
    `stats["valid"]` is False in that slot.

    >>> problem = Problem(gains=[[1.0], [1.0]], energy=[4.0, 0.0], inputs="bpsk")
    >>> simulate(problem, lambda seen: 3 * seen.gains).powers.tolist()
    [[3.0], [1.0]]
    """
    require_problem(problem)
    policy = _as_pytree(policy)
    link = _compiled_link(problem)
    # A policy may read variables that have changed since the last call, such as weights in training.
    solution = _compiled_score(link, *call_afresh(_spend, link.problem, policy))
    valid = solution.stats["valid"]
    if not is_traced(valid) and not np.all(valid):
        raise ValueError(
            f"`policy` returned a negative or non-finite power in slot {np.argmin(valid)}; return finite "
            "powers of at least 0, also for an empty battery and for zero gains."
        )
    return solution
