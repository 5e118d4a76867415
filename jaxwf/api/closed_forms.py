"""The public functions that need no sampling: the closed forms, the upper bound and the projection."""

from typing import Literal

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxwf._runtime.checks import require_flag
from jaxwf._runtime.tracing import is_traced
from jaxwf.api.padding import Padding
from jaxwf.baselines.nda_fsa import search_epochs
from jaxwf.model.precoders import checked_powers
from jaxwf.model.problem import Problem, require_fixed_inputs, require_problem
from jaxwf.model.solution import Solution
from jaxwf.waterfilling import closed_form
from jaxwf.waterfilling.bounds import upper
from jaxwf.waterfilling.ordering import can_gain_by_ordering
from jaxwf.waterfilling.projection import nearest_feasible


def mercury_water_flowing(
    problem: Problem, algorithm: Literal["bisection", "nda", "fsa"] = "bisection", *, ordered: bool = False
) -> Solution:
    """The powers with the most bits for `V = I`, under energy causality and the problem's other limits.

    A stream with the gain `λ` gets `p = mmse⁻¹(min(1, 1 / (W λ))) / λ`, where `W` is its slot's water level.
    With an `AdaptiveModulation`, the modulation is chosen together with the powers, for the most bits on the
    problem's receiver. The result is never below that of any one choice held fixed.

    Args:
        problem: the channels, the harvest and the inputs.
        algorithm: "bisection" is the level search, which is traceable and differentiable. "nda" and "fsa" are
            the two algorithms of Gregori and Payaró. They run on the host, take no `capacity` or `hardware`,
            and count their calls to mercury/waterfilling in `stats["calls"]`.
        ordered: whether each channel puts larger alphabets on stronger modes, which makes `V` a permutation.

    Returns:
        The schedule. Its `powers` are those of the modes, in the order of the problem's gains, even with
        `ordered`.

    Example:
        >>> problem = Problem(gains=[[1.0], [1.0]], energy=[4.0, 0.0], inputs="bpsk")
        >>> mercury_water_flowing(problem).powers.round(3).tolist()
        [[2.0], [2.0]]
    """
    require_problem(problem)
    require_flag("ordered", ordered)
    ordered = bool(ordered) and can_gain_by_ordering(problem)
    if algorithm == "bisection":
        return padded_closed_form(problem, ordered=ordered)
    if algorithm not in ("nda", "fsa"):
        raise ValueError(f"`algorithm` is {algorithm!r}; use 'bisection', 'nda' or 'fsa'.")
    require_fixed_inputs(problem, f"algorithm={algorithm!r}", "Use the default algorithm")
    return search_epochs(problem, algorithm, ordered)


def directional_water_filling(problem: Problem) -> Solution:
    """The powers `p = (W - 1 / λ)⁺` that would carry the most bits if the inputs were Gaussian.

    Args:
        problem: the channels, the harvest and the inputs.

    Returns:
        The schedule with `V = I`. Its bits are those of the problem's own inputs.

    Example:
        >>> problem = Problem(gains=[[1.0], [0.5]], energy=[4.0, 0.0], inputs="bpsk")
        >>> directional_water_filling(problem).powers.round(3).tolist()
        [[2.5], [1.5]]
    """
    require_problem(problem)
    return padded_closed_form(problem, mercury=False)


def pool_by_pool(problem: Problem, mercury: bool = True) -> Solution:
    """The baseline that spends each packet of energy within its *pool*, the slots before the next arrival.

    Energy that a peak power keeps a pool from spending stays in the battery, unused.

    Args:
        problem: the channels, the harvest and the inputs.
        mercury: whether a pool shares its energy by mercury/waterfilling, or else by plain water-filling.

    Returns:
        The schedule with `V = I`.

    Example:
        >>> problem = Problem(gains=[[1.0], [1.0]], energy=[3.0, 1.0], inputs="bpsk")
        >>> pool_by_pool(problem).powers.round(3).tolist()
        [[3.0], [1.0]]
    """
    require_problem(problem)
    return padded_closed_form(problem, mercury=bool(mercury), flow=False)


def upper_bound(problem: Problem, *, tight: bool = False) -> Array:
    """Total bits that no linear precoder exceeds.

    A channel carries no more than its Gaussian capacity, and no more than the entropy `H(s)` of its inputs.
    The bound maximises the sum of the smaller of the two, under the problem's energy constraints.

    Args:
        problem: the channels, the harvest and the inputs.
        tight: whether also to count what finite inputs lose before they saturate. The tight bound is never
            larger than the plain one. If each channel's gains are equal, it is the bits of the closed form.

    Returns:
        A scalar, which is a true bound for every valid problem. Should the level search ever fail to
        converge, it is the far looser bound in which every mode of every slot has the whole harvest.

    Example:
        >>> problem = Problem(gains=[[1.0, 1.0]], energy=[2.0], inputs="bpsk")
        >>> round(float(upper_bound(problem)), 3), round(float(upper_bound(problem, tight=True)), 3)
        (1.0, 0.972)
    """
    require_problem(problem)
    require_flag("tight", tight)
    padded = Padding.of(problem).pad_problem(problem)
    plain = upper.bound_and_powers(padded)[0]
    if not tight or not upper.has_tight_bound(problem):
        return plain
    return jnp.minimum(plain, upper.bound_and_powers(padded, tight=True)[0])


def project(problem: Problem, powers: ArrayLike) -> Float[Array, "... K"]:
    """The feasible powers nearest to `powers`: `argmin |p - powers|²` under the problem's energy constraints.

    Feasible powers are at least zero and keep to the peak power. They spend no energy before it arrives
    (energy causality), or after a full battery has lost it (battery overflow).

    With circuit power, a slot with any power is on throughout, and the feasible set is not convex. The result
    is then the nearest for one good choice of the slots that are on.

    Args:
        problem: gives the constraints.
        powers: watts, shaped like the problem's gains. They may be negative.

    Returns:
        The exact projection, in the same shape. It is differentiable in `powers` and in the problem.

    Example:
        >>> problem = Problem(gains=[[1.0], [1.0]], energy=[4.0, 0.0], inputs="bpsk")
        >>> project(problem, [[4.0], [2.0]]).tolist()
        [[3.0], [1.0]]
    """
    require_problem(problem)
    values = checked_powers(problem, powers)
    # The extra slots and subcarriers ask for no power, and so get none. Traced powers cannot be padded, since
    # padding runs in NumPy.
    padding = Padding(0, 0) if is_traced(values) else Padding.of(problem)
    return padding.cut(nearest_feasible(padding.pad_problem(problem), padding.pad(values)))


def padded_closed_form(problem: Problem, **options: bool) -> Solution:
    """`closed_form.solve` at a padded size, whose compiled code serves all sizes near this one."""
    padding = Padding.of(problem)
    return padding.cut_solution(closed_form.solve(padding.pad_problem(problem), **options))


def bound_and_powers(problem: Problem, tight: bool = False) -> upper.Bound:
    """The upper bound and the `(K, F, N)` powers that attain it, computed at a padded size."""
    padding = Padding.of(problem)
    bound = upper.bound_and_powers(padding.pad_problem(problem), tight)
    return bound._replace(powers=padding.cut_time_last(bound.powers))
