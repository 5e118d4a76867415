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
    """Find the powers that carry the most bits with given rotations V, by projected gradient ascent.

    The total bits on the problem's receiver are maximised under energy causality and the problem's other
    limits. The ascent starts from uniform powers, and with circuit power it chooses the duty cycle too. For
    the joint receiver the problem is convex. For the other receivers the optimum may be local, but it is at
    least as good as the closed form's powers with the same rotations.

    Args:
        problem: a `Problem` with fixed inputs.
        rotations: the orthogonal or unitary matrices V, of shape `(N, K, K)` or `(N, F, K, K)`, or one
            `(K, K)` matrix for all channels. None stands for `V = I`, which is scored by quadrature. Any
            matrix, even the identity, is scored by Monte Carlo.
        key: one JAX random key, from which each channel draws its own samples. The default is a fixed seed.
        steps: the number of ascent steps, 150 by default. Raise it if `converged` is false.
        samples: the number of Monte Carlo samples per channel and step, below 2³⁰. It is rounded down to a
            power of two. The default is 64 to 512, with more for a smaller problem. The result is scored on
            16 times as many samples, which the ascent never saw.
        progress: a function that is called as `progress(done, total)` with numbers of steps while the ascent
            runs. It is not called under `jit` or `vmap`.

    Returns:
        A `Solution` with the given rotations. `stats["history"]` holds the total bits along the ascent.
        `stats["residual"]` estimates the share of the bits that one more Newton step would add, and
        `converged` says that this share is below 0.1%.

    Raises:
        ValueError: if a rotation has the wrong shape or is not unitary, or if the inputs are an
            `AdaptiveModulation`. Also if `rotations` are given for more than 2²⁰ joint symbols, unless the
            receiver is linear.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0], [1.0]], energy=[4.0, 0.0], inputs="bpsk")
        >>> wf.optimize_powers(problem, steps=5).powers.round(2).tolist()
        [[2.0], [2.0]]

    Derivatives:
        Only `total_bits` is differentiable, and only once, in the problem and in `rotations`. That derivative
        follows from the envelope theorem. A second derivative raises `NotImplementedError`. The derivative of
        any other field raises the same error in reverse mode, and is NaN in forward mode.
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
    """Maximise the total bits over both the powers p and the rotations V of `B = U diag(√p) Vᴴ`.

    V is orthogonal in the real field and unitary in the complex one. The constraints are energy causality and
    the problem's other limits, and with circuit power the solver chooses the duty cycle too. The problem is
    not convex in V, so the result is a local optimum. It is never below `mercury_water_flowing`, ordered or
    not. `stats["gap"]` is the most that could be missing, and for two streams `certify` gives a far closer
    limit.

    All bits are those of the problem's receiver. Optimise for the receiver that you have, because precoders
    that were made for the joint receiver can carry far less than the closed form on the other two.

    Args:
        problem: the `Problem`, which holds the channels, the energy arrivals, the inputs and the limits.
        group_size: the most streams that are rotated together. By default all streams are, except that tables
            take pairs. See "Groups" below.
        key: one JAX random key, for the starts and the Monte Carlo samples. The default is a fixed seed.
        starts: the number of ascents. The default is up to 24, with fewer for a larger problem, and the
            search ends early once further starts gain less than the standard error. With `init` the default
            is 1, and otherwise with an `objective` it is 2 to 8. Raise it at high SNR, where local optima
            differ most.
        steps: the number of steps from each start. The default is 50, or 10 with `init` and no `objective`. A
            last ascent takes twice as many. With tables there is only one ascent, of 4 to 16 steps by
            default. Raise it if `converged` is false. `starts × steps` can be at most 2²⁸.
        samples: the number of Monte Carlo samples per channel and step, below 2³⁰. It is rounded down to a
            power of two, and the default is 64 to 512. The result is scored on 8 to 32 times as many. Raise
            it for a smaller `stderr`, or score the result again with
            `evaluate(problem, solution, samples=2**16)`.
        progress: a function that is called as `progress(done, total)` during the search and while a table is
            built. A search under `jit` or `vmap` does not call it.
        init: the first start, as a `Solution` or as `(powers, rotations)` with the shapes that `evaluate`
            takes. See "A warm start" below.
        optimizer: an optax optimiser for the rotations, whose steps are in radians. It must work from
            gradients alone, without a line search. Its steps are scaled by a cosine decay to 3% in each
            ascent, and by a fifth in the last ascent. The default is
            `optax.adam(0.2, b1=0.7, b2=0.95, eps=1e-12)`.
        objective: a function `f(problem, powers, rotations, key)` to maximise in place of the bits. See "An
            objective of your own" below.
        method: `"auto"`, `"gradient"` or `"table"`. See "Methods" below.

    Returns:
        A `Solution`. Its `total_bits` and `stderr` come from samples that the search never saw, and the bits
        are capped at the tight upper bound. If the search does no better than the closed form, ordered or
        not, the result is that closed form, with zero `stderr`. `converged` says that both residuals, or else
        the gap, are below 0.1% of the bits. It says nothing of better optima elsewhere. `stats` has these
        keys:

        - `closed_form_bits` and `ordered_bits` are the total bits of `mercury_water_flowing` without and with
          `ordered`. With unequal constellations, ordering is most of the gain.
        - `upper_bound_bits` is the tight upper bound, which need not be attainable, and `gap` is that bound
          less `total_bits`, in bits.
        - `residual` and `rotation_residual` are the shares of the bits that one more Newton step in the
          powers or in the rotations would add. They rest on a model of the curvature, and the second can be
          four times too small.
        - `history` holds the total bits at each step of the first ascent and then of the last.

    Raises:
        ValueError: if an option is out of range or does not apply to the method or the problem, or if a group
            has more than 2²⁰ joint symbols and the receiver is not linear.

    Example:
        A rotation lets both streams use the strong mode of an ill-conditioned channel.

        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[4.0, 0.1]], energy=[2.0], inputs="bpsk")
        >>> best = wf.optimize_precoders(problem)
        >>> round(float(best.stats["closed_form_bits"]), 1), round(float(best.total_bits), 1)
        (1.0, 1.5)

    Methods:
        - `"gradient"` runs a projected gradient ascent from several starts. Each channel keeps its best
          start, and a last ascent refines all channels together.
        - `"table"` looks up the rotation of each pair of streams, and fits the powers by a short ascent. It
          takes no `starts`, `init`, `optimizer` or `objective`.
        - `"auto"` with two streams, or with `group_size=2`, is `"table"` if the tables are shipped or worth
          building. One table is worth building for more than about 2,600 channels.
        - `"auto"` is otherwise `"gradient"` with two aids. Channels with similar SNRs try each other's
          rotations. If all streams are rotated together, the first start is the solution in pairs, provided
          that its tables are shipped or worth building.

        Any of `starts`, `steps`, `samples`, `init`, `optimizer` and `objective` turns `"auto"` into plain
        `"gradient"`. The method follows from the arguments alone. A table that an earlier run built saves
        time but never changes the method, so pass `method="table"` to use such a table on a small problem.

        The default effort depends on the problem's shape, constellations and receiver, and not on its gains
        or energy. It aims at seconds on a small CPU. Outside `jit`, Ctrl-C stops the solver within a few
        seconds.

    Pair tables:
        One table serves every channel with the same two constellations, field and receiver. It holds the best
        rotation at 65 SNRs of the strong mode, from -9 dB to saturation, by 25 SNRs of the weak mode. The
        reported bits are always estimated afresh. Gaussian and traced constellations have no tables. These
        tables are shipped:

        - In the real field, any two of BPSK, 4-, 8- and 16-PAM, and 32-PAM with BPSK, for the joint receiver.
        - In the complex field, any two of QPSK, 16-, 64- and 256-QAM with up to 4,096 joint symbols, for all
          three receivers.

        Any other table is built when it is first needed, which takes from ten seconds to minutes. Without
        `progress`, a terminal shows a bar. The table is kept in `jaxwf/tables` in your cache folder, and is
        built again if it is damaged. A kept table is used only for exactly the same points and probabilities,
        and only with the same jaxwf, libraries, compiler, back end, `XLA_FLAGS` and kind of hardware. It is
        therefore the very table that would be built in its place.

    Groups:
        With a `group_size`, the streams are ranked by alphabet size and the modes by gain. They are then
        dealt back and forth into groups, so that the strongest mode meets the weakest. Each group is rotated
        on its own, and the groups' bits add exactly, so the limit of 2²⁰ joint symbols applies to each group.
        If the whole joint alphabet exceeds that limit, `"auto"` warns and takes pairs, or single streams if a
        pair is still too large.

    Adaptive modulation:
        With an `AdaptiveModulation`, the solver picks the choices too. The method and the options apply to
        each choice, whose search takes as long as it would alone. `init`, `optimizer` and `objective` are
        refused. Up to sampling error, the result is not below that of any one choice held fixed.

        The exception is a choice with more than 4,096 joint symbols on a problem with more than about a
        hundred channels, whose search would take minutes. `"auto"` then warns, and rotates that choice only
        in pairs, or not at all if a pair is still too large. Pass a `group_size` to search anyway.

    A warm start:
        The powers of `init` are projected onto the feasible set. Its rotations must be unitary, and with a
        `group_size` they must keep to the same groups. It is the only start unless `starts` asks for more,
        and each channel keeps it if no ascent does better. By default a warm start takes 30 steps in all,
        where a cold one takes 150 to 1300. From a start that is far from an optimum, pass `steps=50`.

    An objective of your own:
        `objective(problem, powers, rotations, key)` returns one real number, whose mean over the keys is
        maximised. It gets powers and rotations with the shapes of a `Solution`, and a fresh key in each step.
        JAX must be able to differentiate it once. A problem with circuit power is refused, since the function
        sees no duty cycle.

        - The function must be finite at all feasible powers, including zero, and 1% above them. Otherwise the
          solver raises an error, or gives NaN under `jit`. Gradients are taken at no less than a millionth of
          the mean power.
        - Step sizes come from a secant of the gradient, so each step takes two gradients and the function's
          scale does not matter. That model of the curvature is diagonal. A term that ties slots together,
          such as a penalty on changes of power, therefore needs more `steps`.
        - Noise in the gradient counts towards the residuals. If more steps do not converge, average over more
          draws inside the function. `samples` applies only to the scoring of the bits.
        - A start is kept or dropped for all channels at once. For rotations as good as those with the most
          bits, solve for the bits first and pass that solution as `init`.
        - The function is traced on every call, so it sees the present values of the variables that it reads.
          New values in captured arrays reuse the compiled code.

        `stats["objective"]` is then the function's mean over 32 keys that the search never saw, and
        `stats["objective_stderr"]` is the standard error of that mean. `stats["closed_form_objective"]` is
        the mean for the closed form's schedule on the same keys, and that schedule is returned if it is no
        worse. `history`, the residuals and `converged` refer to the objective. `bits`, `total_bits`, `stderr`
        and `gap` still refer to the receiver's bits, which may now be below the closed form's.

    Convergence with an objective:
        `converged` says that both residuals are below 0.1%, and the gap plays no part. The residuals are
        shares of `|f|`, or of `|f - f(0)|` if that is smaller, where `f(0)` is the objective at zero power.
        So a constant term does not loosen the test. The divisor is at least a thousandth of the larger of the
        two.

        - `stats["residual"]` is the most that other powers could add, with the rotations and 32 keys held
          fixed. It comes from the Frank-Wolfe gap, `max ∇f(p) · (q - p)` over all feasible q. That is a true
          bound if f is concave in the powers, and otherwise measures how far the KKT conditions are from
          holding.
        - Accelerated gradient steps, which do not change the result, narrow that bound only until it is clear
          on which side of 0.1% the truth lies. So the residual can be several times what is really missing.
          If 512 steps do not decide, the result counts as not converged, which can happen at a kink of `min`
          or `abs`.
        - An objective that uses its key gets 16 such steps of 32 draws, and sampling error may leave the test
          undecided. The residual is then an estimate of what 512 steps would gain at the pace of the last
          eight.
        - `stats["rotation_residual"]` is an estimate from each matrix's own curvature. It can be too small if
          the objective ties the rotations of different channels together.

    Derivatives:
        The solver works under `jit` and `vmap`. Only `total_bits` is differentiable in the problem, and only
        once, by the envelope theorem. With an `objective`, only `stats["objective"]` is, both in the problem
        and in the arrays that the function captures. A second derivative raises `NotImplementedError`. The
        derivative of any other field raises the same error in reverse mode, and is NaN in forward mode.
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
