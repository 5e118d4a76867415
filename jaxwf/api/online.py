"""The public functions for causal policies, which know the arrivals and gains only up to the present.

They run the two built-in policies or a user's own, and train the window of the paper's policy.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxwf._runtime.checks import (
    as_numbers,
    cast,
    is_known_false,
    require_count,
    require_flag,
    require_nonnegative,
)
from jaxwf._runtime.reuse import call_afresh
from jaxwf._runtime.tracing import is_traced
from jaxwf.causal.adaptive import adaptive
from jaxwf.causal.online import Training, bits_by_window, bits_of_stack, default_windows
from jaxwf.causal.policy import Observation, Policy
from jaxwf.causal.simulation import as_pytree, run_policy, scored, spend
from jaxwf.causal.window import flowing_window
from jaxwf.model.prepared_problem import PreparedProblem
from jaxwf.model.problem import Problem, require_problem
from jaxwf.model.solution import Solution

_run = jax.jit(run_policy)
_compiled_prepare = jax.jit(PreparedProblem.of)
_compiled_score = jax.jit(scored)


def online(problem: Problem, window: int | Array = 11) -> Solution:
    """Run the paper's online policy, which knows the arrivals and gains only up to the present slot.

    At each arrival or change of the gains, the policy shares the battery over the next `window` slots by
    mercury/water-filling, as if the channel would stay as it is. If the window passes without another such
    event, the transmitter is silent until the next one. This is `simulate` with
    `policies.flowing_window(window)` and the default reserve.

    The policy keeps to the capacity and the peak power. With circuit power it spends each slot's energy in
    the most efficient burst, and with an `AdaptiveModulation` it chooses causally. It works under `jit` and
    `vmap`.

    Args:
        problem: the `Problem`, whose arrivals and gains the policy sees one slot at a time.
        window: the number of slots over which the battery is shared, at least 1. It may be a traced integer.
            `train_window` finds a good one. For a battery that is never refilled, pass the number of slots.

    Returns:
        A `Solution` with `V = I`, and with the `stats` that `simulate` describes.

    Raises:
        ValueError: if `window` is not one positive integer.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0]] * 3, energy=[4.0, 0.0, 0.0], inputs="bpsk")
        >>> wf.online(problem, window=2).powers.round(3).tolist()
        [[2.0], [2.0], [0.0]]
    """
    require_problem(problem)
    return _run(problem, flowing_window(window))


def adaptive_online(problem: Problem, memory: int = 64, *, rotate: bool = False) -> Solution:
    """Run an online policy that sets its water level from the past gains and harvest, and needs no training.

    In each slot, the policy solves a small offline problem for a forecast, and keeps the powers of the first
    slot. The forecast takes its gains from the last `memory` slots, and counts on only a part of the mean
    harvest. Where the battery may overflow, it values later slots less. Without `rotate`, this is `simulate`
    with `policies.adaptive(memory)`. It works under `jit` and `vmap`.

    The policy takes a large initial charge for a typical packet, and so spends it too fast if little follows.
    For a battery that is never refilled, use `online` with `window` set to the number of slots.

    Args:
        problem: the `Problem`, whose arrivals and gains the policy sees one slot at a time.
        memory: the number of slots whose gains the policy remembers, counting the present one, from 1 to 2²⁰.
        rotate: whether to optimise the rotations too. See "Rotations" below.

    Returns:
        A `Solution` with the `stats` that `simulate` describes. Without `rotate`, it has `V = I` and its bits
        come from quadrature.

    Raises:
        ValueError: if `memory` is not an integer in that range.

    Example:
        The last slot spends all that is left.

        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0]], energy=[4.0], inputs="bpsk")
        >>> wf.adaptive_online(problem).powers.round(2).tolist()
        [[4.0]]

    Rotations:
        With `rotate=True`, the policy sets only each slot's total power, as if the larger constellations used
        the stronger modes. The slot's powers and rotation are then optimised for that total from the slot's
        own channel, so the result is still causal. The bits are a Monte Carlo estimate, and only `bits` and
        `total_bits` have a derivative.

    Hardware:
        The plan allows for the circuit power, the amplifier, the leakage, the charging loss and the idle
        power, and each slot spends its energy in the most efficient burst.

        The policy learns its own reserve for the idle power from the *dark spells* that it has seen, in which
        the harvest did not cover that power. It keeps enough for the rest of a spell that is 20% longer than
        the longest so far. Against unknown spells it adds a fifth of the capacity, or of the harvest so far
        if that is less, and this part falls with the square of the number of spells seen. The reserve is at
        most 90% of the capacity. A spell that is far longer than any before it, such as the first night after
        many short clouds, can still cause a brown-out.

    The constants of the forecast:
        Five constants were fitted by gradient ascent, on ideal hardware, over random and solar harvests with
        fading and static channels. They are not arguments. `jaxwf.causal.tuning.Tuning` defines them in full.

        | Constant | Value | Role |
        |---|---|---|
        | `prior_slots` | 6.69 | Is added to the slots over which the mean harvest is taken |
        | `trust` | 0.845 | Is the share of the mean harvest that a plan counts on in the long run |
        | `trust_packets` | 1.37 | Is how many packets must be due for a plan to count on half of that |
        | `overflow_loss` | 0.721 | Is the part of that share given up where one packet fills the battery |
        | `overflow_discount` | 0.867 | Is the log discount of later slots' bits when overflow is certain |
    """
    require_problem(problem)
    require_flag("rotate", rotate)
    policy = as_pytree(adaptive(memory))
    if not rotate:
        return _run(problem, policy)
    from jaxwf.causal import rotating  # imported here because it loads optax, which is slow to import

    return rotating.rotated(problem, _run(rotating.ordered(problem), policy))


def simulate(
    problem: Problem, policy: Policy | Callable[[Observation], Any], *, reserve: ArrayLike | None = None
) -> Solution:
    """Run an online (causal) policy over a problem, one slot at a time, with `V = I`.

    In each slot the node first pays its idle power. The policy then sees a `policies.Observation` and asks
    for powers, and the battery pays for what is granted. No result of a slot depends on a later arrival or
    channel. `simulate` works under `jit`, `vmap` and `grad`, so a policy with weights can be trained.

    Args:
        problem: the `Problem`, whose arrivals and gains the policy sees one slot at a time.
        policy: a function from an `Observation` to the powers in watts, with the shape of the observation's
            gains. It may also return the pair `(powers, duty)`, with a duty cycle from 0 to 1. For a policy
            with a state, pass a `policies.Policy`.
        reserve: the joules that transmission must leave in the battery, as one number. Only the idle power
            may draw on them. See "The reserve" below for the default.

    Returns:
        A `Solution` with the powers that were granted. Its `stats` hold these arrays of shape `(N,)`:

        - `refused` is the joules that each slot asked for and was denied.
        - `valid` says whether the policy's answer in each slot was usable.
        - With hardware, there are also the energy accounts that `Hardware` lists, `brownout`, and `foreseen`,
          which is always zero.

    Raises:
        ValueError: if the policy returns a wrong shape, a negative or non-finite power, or a duty cycle
            outside 0 to 1. Under `jit` or `vmap`, a wrong value gives NaN and `converged=False` instead.
        TypeError: if `policy` is neither a function nor a `Policy`.

    Example:
        This policy asks for 3 W in each slot, but only one joule is left for the second.

        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0], [1.0]], energy=[4.0, 0.0], inputs="bpsk")
        >>> solution = wf.simulate(problem, lambda seen: 3 * seen.gains)
        >>> solution.powers.tolist(), solution.stats["refused"].tolist()
        ([[3.0], [1.0]], [0.0, 2.0])

    What is granted:
        A request beyond the peak power or the battery is scaled down. With circuit power, a battery that does
        not suffice shortens the duty cycle and leaves the powers as they are. A policy that returns only
        powers asks for the whole slot, except that circuits stay off if all its powers are zero.

        With an `AdaptiveModulation`, each slot sends the choice that carries the most bits with the granted
        powers. Any power on a stream that this choice silences is wasted.

    The reserve:
        A node that has spent too much cannot pay its idle power, which is a *brown-out*. An offline optimum
        never adds to a brown-out, so a policy that lets the node starve can carry more bits than the optimum.
        Read `stats["brownout"]` beside the bits. The observation's `battery` leaves out both the reserve and
        this slot's idle energy.

        - A given `reserve` is kept in every slot, including the last, and also on an ideal node.
        - The default is what the idle power would need until the last slot if nothing more arrived. It is at
          most half of the capacity, and looks at most `2 / leakage` seconds ahead. This is safe but costly on
          a long horizon, so if you know the longest night, pass its idle energy.
        - `policies.adaptive` learns a reserve of its own, so for that policy the default is zero. A given
          `reserve` is kept as well.

    Repeated calls:
        Every call traces the policy again, so it sees the present values of the variables that the policy
        reads. If those have changed, it may compile again. To try many weights quickly, call `simulate` under
        `jit`, or pass `jax.tree_util.Partial(function, weights)`. A function of your own that stays wrapped
        in `jax.jit` between calls keeps the values of its first trace, so pass the weights to it as
        arguments.
    """
    require_problem(problem)
    policy = as_pytree(policy)
    prepared = _compiled_prepare(problem)
    joules = None if reserve is None else _checked_reserve(problem, reserve)
    if joules is not None and is_traced(joules):
        prepared = prepared.valid_if(jnp.isfinite(joules) & (joules >= 0))
    # The policy is traced on every call, since it may read variables that change, such as trained weights.
    solution = _compiled_score(prepared, *call_afresh(spend, prepared.problem, policy, joules))
    valid = solution.stats["valid"]
    if not is_traced(valid) and not np.all(valid):
        raise ValueError(
            f"`policy` returned a negative or non-finite power in slot {np.argmin(valid)}; return finite "
            "powers of at least 0, also for an empty battery and for zero gains, and any duty from 0 to 1."
        )
    return solution


def _checked_reserve(problem: Problem, reserve: Any) -> Array:
    joules = cast(as_numbers("reserve", reserve), problem.energy.dtype)
    if joules.shape:
        raise ValueError(f"`reserve` has shape {joules.shape}; pass one number of joules.")
    require_nonnegative("reserve", joules)
    return jnp.asarray(joules)


def train_window(problems: Problem | Sequence[Problem], windows: Iterable[int] | None = None) -> Training:
    """Find the window with which `online` carries the most bits on average over sample problems.

    Args:
        problems: one `Problem`, a list of problems of any sizes, or a stack of problems along one axis, such
            as `jax.vmap(scenarios.paper)(keys)`.
        windows: the W candidate windows, in slots. The default is every window up to 20, and then steps of a
            tenth, all up to the largest number of slots.

    Returns:
        A named tuple of three arrays. `window` is the best candidate, and the first of them in a tie.
        `windows` holds the candidates and `bits` holds the mean total bits of each, both of shape `(W,)`.

    Raises:
        ValueError: if there is no problem or no candidate, or if a problem is invalid. Under `jit` or `vmap`,
            an invalid problem gives NaN bits and a window of 0 instead.

    Example:
        A packet arrives every third slot, so a window of three slots is best.

        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0]] * 6, energy=[3.0, 0, 0, 3.0, 0, 0], inputs="gaussian")
        >>> int(wf.train_window(problem).window)
        3
    """
    groups = list(problems) if isinstance(problems, Sequence) else [problems]
    if not groups or not all(isinstance(group, Problem) and group.energy.ndim <= 2 for group in groups):
        raise ValueError("`problems` must be a Problem, a non-empty list of them, or a stack along one axis.")
    if windows is None:
        windows = default_windows(max(group.energy.shape[-1] for group in groups))
    if isinstance(windows, jax.Array) and not is_traced(windows):
        windows = windows.tolist()
    given = windows if isinstance(windows, Iterable) else []
    most = jnp.iinfo(jnp.result_type(int)).max
    sizes = [require_count("windows", size, most=most) for size in given]
    if not sizes:
        raise ValueError("`windows` holds no candidates; pass some, such as range(1, 31).")
    candidates = jnp.asarray(sizes)
    rows = [(bits_by_window if g.energy.ndim == 1 else bits_of_stack)(g, candidates) for g in groups]
    bits = jnp.vstack(rows).mean(0)
    valid = jnp.isfinite(bits).all()
    if is_known_false(valid):
        raise ValueError("`problems` holds one with negative or non-finite values; correct or remove it.")
    return Training(jnp.where(valid, candidates[jnp.argmax(bits)], 0), candidates, bits)
