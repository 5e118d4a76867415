"""The public gradient solvers, `optimize_powers` and `optimize_precoders`; see `jaxwf.precoding`."""

from typing import Any

import jax
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxwf._runtime.checks import as_key
from jaxwf._runtime.driver import Progress
from jaxwf._runtime.tracing import is_traced
from jaxwf.api.closed_forms import bound_and_powers, padded_closed_form
from jaxwf.api.padding import Padding, bucket
from jaxwf.model.modulation import AdaptiveModulation
from jaxwf.model.precoders import checked_powers, checked_rotations, identities
from jaxwf.model.problem import (
    Problem,
    fixed_inputs,
    gains_shape,
    receiver_of,
    require_fixed_inputs,
    require_problem,
)
from jaxwf.model.solution import Solution
from jaxwf.precoding import powers, solver, user_objective
from jaxwf.precoding.ascent import RotationOptimizer
from jaxwf.precoding.choices import plan as choice_plan
from jaxwf.precoding.choices import solver as choice_solver
from jaxwf.precoding.method import Method
from jaxwf.precoding.starts import point_like
from jaxwf.precoding.user_objective import UserFunction

_LEAST_SLOTS = 8  # the smallest padded size. A step on eight slots takes hardly longer than on one


def optimize_powers(
    problem: Problem,
    rotations: ArrayLike | None = None,
    *,
    key: Array | None = None,
    steps: int | None = None,
    samples: int | None = None,
    progress: Progress | None = None,
) -> Solution:
    """The best powers for given rotations `V`, by projected gradient from uniform powers.

    The total bits are maximised under energy causality and the problem's other limits. For the joint receiver
    the problem is convex. For the other receivers the optimum may be local, but it is at least as good as the
    closed form's powers with the same rotations.

    Args:
        problem: the channels, the harvest and the inputs.
        rotations: `(..., K, K)` like the solution's, or one `(K, K)` matrix. None is `V = I` by quadrature;
            any matrix, the identity too, goes through the Monte Carlo estimator.
        key: the random key of the samples. The default is a fixed one.
        steps: ascent steps, 150 by default.
        samples: points per channel and step, rounded down to a power of two, and fewer than 2³⁰. The default
            is 64 to 512, by the size of the problem. The result is scored on 16 times as many, which the
            search never saw.
        progress: called as `progress(done, total)` after each step, except under `jit` and `vmap`.

    Returns:
        The schedule. `stats["residual"]` is the share of the bits that another Newton step would add, and
        `stats["history"]` holds the bits at each step. Only `total_bits` is differentiable, and only once.

    Example:
        >>> problem = Problem(gains=[[1.0], [1.0]], energy=[4.0, 0.0], inputs="bpsk")
        >>> optimize_powers(problem, steps=5).powers.round(2).tolist()
        [[2.0], [2.0]]
    """
    require_problem(problem)
    require_fixed_inputs(problem, "optimize_powers", "Use mercury_water_flowing or optimize_precoders")
    if rotations is not None:
        receiver_of(problem).require_estimable(fixed_inputs(problem))
        rotations = checked_rotations(problem, rotations)
    effort = powers.effort_for(problem, samples, steps)
    return powers.optimize(problem, rotations, effort, as_key(key), padded_closed_form, progress)


def optimize_precoders(
    problem: Problem,
    group_size: int | None = None,
    *,
    key: Array | None = None,
    starts: int | None = None,
    steps: int | None = None,
    samples: int | None = None,
    progress: Progress | None = None,
    init: Solution | tuple[Any, Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    objective: UserFunction | None = None,
    method: Method = "auto",
) -> Solution:
    """Maximise the total bits over the powers and the rotations `V` of the precoders `B = U diag(√p) Vᴴ`.

    `V` is orthogonal in the real field and unitary in the complex one. The problem is not convex in `V`, so
    the result is not a certified optimum. `stats["gap"]`, its distance to the tight `upper_bound`, is the
    most that could be missing; for two streams, `certify` gives a far closer limit. The result is never below
    `mercury_water_flowing`, ordered or not. All bits are those of the problem's receiver.

    With an `AdaptiveModulation`, the modulation is chosen too, and the result is not below that of any one
    choice held fixed by more than its error. The options then apply to each choice, and `init`, `optimizer`
    and `objective` are refused. On a large problem, "auto" warns and rotates a choice of more than 4096 joint
    symbols only in pairs, or not at all.

    Args:
        problem: the channels, the harvest and the inputs.
        method: "gradient" keeps each channel's best of several ascents, and refines them together. "table"
            looks up the rotations of pairs of streams, and builds a table that is missing. "auto" takes
            tables for two streams, if they are shipped or worth building. Otherwise it is "gradient" with a
            first start from pairs, and with similar channels trying each other's rotations. Any of
            `starts`, `steps`, `samples`, `init`, `optimizer` and `objective` makes it plain "gradient".
            The choice follows from the arguments alone, whatever tables earlier runs have built.
        group_size: rotate streams only within groups of this many, strong modes with weak ones. "table"
            takes pairs; so does "auto", with a warning, if the joint alphabet is too large to enumerate.
        starts: the number of ascents. The default is up to 24, by the size of the problem, and the search
            stops early once further starts gain less than the standard error. With `init` the default is 1,
            and otherwise with an `objective` it is 2 to 8.
        steps: steps from each start: 50 by default, or 10 with `init` and no `objective`. The last ascent
            takes twice as many. With tables there is one ascent, of 4 to 16 steps by default.
        key, samples, progress: as in `optimize_powers`.
        init: the first start: a `Solution`, or `(powers, rotations)` shaped as for `evaluate`. Infeasible
            powers are projected.
        optimizer: an optax optimiser for the rotations, to be wrapped in `unitary_steps`. Its steps are
            scaled by a cosine decay in each ascent, and by a fifth in the last. The default is
            `optax.adam(0.2, b1=0.7, b2=0.95, eps=1e-12)`.
        objective: a differentiable `f(problem, powers, rotations, key)`, whose mean over the keys is to be
            maximised in place of the bits. The result is then never below the closed form's schedule in `f`.

    Returns:
        The schedule. Beside the `gap`, its `stats` hold `closed_form_bits`, `ordered_bits` and
        `upper_bound_bits`. `residual` and `rotation_residual` are the shares of the bits that another Newton
        step in the powers or in the rotations would add. `history` holds the bits along the first and the
        last ascent. Only `total_bits` is differentiable, and only once.

        With an `objective`, `stats` also hold its value `objective`, `objective_stderr` and
        `closed_form_objective`. The history, the residuals and `converged` then refer to the objective, and
        `residual` is the most that other powers could add, as a share of it. `bits` and the gap remain those
        of the receiver's rate. Only `stats["objective"]` is differentiable, both in the problem and in the
        arrays that `f` captures.

    Example:
        A rotation lets both streams use the strong mode of an ill-conditioned channel.

        >>> problem = Problem(gains=[[4.0, 0.1]], energy=[2.0], inputs="bpsk")
        >>> best = optimize_precoders(problem)
        >>> bool(best.total_bits > 1.2 * best.stats["closed_form_bits"])
        True
    """
    require_problem(problem)
    options: dict[str, Any] = {"starts": starts, "steps": steps, "samples": samples}
    options |= {"init": init, "optimizer": optimizer, "objective": objective}
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() & {"init", "optimizer", "objective"}:
        require_fixed_inputs(problem, f"`{name}`", "Leave it out")
    receiver_of(problem).prepare(problem.energy.dtype)
    analytic = solver.AnalyticSolvers(padded_closed_form, bound_and_powers)
    if isinstance(problem.inputs, AdaptiveModulation):
        choices = choice_plan.plan_for(problem, method, group_size, given)
        padding = Padding(0, 0) if is_traced(key) else _padding(problem, has_objective=False)
        arguments = solver.Arguments(padding.pad_problem(problem))
        return padding.cut_solution(
            choice_solver.optimize(choices, arguments, as_key(key), analytic, progress)
        )

    plan = solver.plan_for(problem, method, group_size, given)
    first = None if init is None else lax.stop_gradient(_checked_init(problem, init))
    padding = (
        Padding(0, 0)
        if is_traced((first, key))
        else _padding(problem, objective is not None, plan.approach.by_table)
    )
    padded = padding.pad_problem(problem)
    arguments = solver.Arguments(
        problem=padded,
        function=None if objective is None else user_objective.traced(objective, problem),
        init=None if first is None else _padded_init(problem, padding, *first),
        optimizer=RotationOptimizer.of(optimizer, point_like(padded, plan.approach.layout)),
    )
    return padding.cut_solution(solver.optimize(plan, arguments, as_key(key), analytic, progress))


def _padding(problem: Problem, has_objective: bool, by_table: bool = False) -> Padding:
    """The padding of `optimize_precoders`, which is never more than that of a level search.

    Thousands of steps run on the padded problem, so the extra channels of a small problem cost more here.
    The tables need only a few steps, and the native kernel skips empty channels. They therefore get the slots
    of a level search, and so share its compiled stages with the closed form.
    """
    if has_objective:  # the user's function must see the user's shapes
        return Padding(0, 0)
    slots, subcarriers = (*gains_shape(problem)[:-1], 1)[:2]
    for_search = Padding.of(problem)
    own = min(for_search, Padding.to(problem, bucket(slots, _LEAST_SLOTS), bucket(subcarriers)))
    if by_table and receiver_of(problem).samples_natively:
        return own._replace(slots=for_search.slots)
    return own


def _checked_init(problem: Problem, init: Any) -> tuple[Array, Array]:
    """The powers and rotations of a user's `init`."""
    if isinstance(init, Solution):
        init = init.powers, init.rotations
    if not isinstance(init, tuple | list) or len(init) != 2:
        raise TypeError(
            f"`init` is a {type(init).__name__}; pass a Solution, or the pair (powers, rotations)."
        )
    powers = checked_powers(problem, init[0], "init powers")
    rotations = (
        identities(problem) if init[1] is None else checked_rotations(problem, init[1], "init rotations")
    )
    return powers, rotations


def _padded_init(problem: Problem, padding: Padding, powers: Array, rotations: Array) -> tuple[Array, Array]:
    """Pad a start. The extra channels get no power and `V = I`."""
    if not any(padding):
        return powers, rotations
    shape = gains_shape(problem)
    padded = np.array(padding.pad(np.broadcast_to(rotations, (*shape, shape[-1]))))
    padded[~padded.any((-2, -1))] = np.eye(shape[-1])
    return padding.pad(powers), jax.device_put(padded)
