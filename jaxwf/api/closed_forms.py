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
    """Find the powers that maximise the mutual information of parallel streams: the paper's closed form.

    With the rotation `V = I`, each stream has one mode to itself and the problem is convex. By the KKT
    conditions, a stream with the gain λ gets the power

        p = mmse⁻¹(min(1, 1 / (W λ))) / λ,

    where W is its slot's water level. On an ideal node, the level rises only after a slot that empties the
    battery (energy causality), and falls only at an arrival that fills it (the battery-overflow constraint).
    With circuit power, the solver chooses each slot's duty cycle too.

    Args:
        problem: the `Problem`, which holds the channels, the energy arrivals, the inputs and the limits.
        algorithm: how the water levels are found. `"bisection"` searches for the levels of all slots at once,
            and works under `jit`, `vmap` and `grad`. `"nda"` and `"fsa"` are the paper's non-decreasing and
            forward search algorithms, which serve as checks.
        ordered: whether each channel puts its larger constellations on its stronger modes, which makes V a
            permutation.

    Returns:
        A `Solution`, whose bits come from quadrature and so have zero `stderr`. Its `powers` are those of the
        modes, in the order of the problem's gains, even with `ordered`. With `"nda"` or `"fsa"`,
        `stats["calls"]` counts the calls to mercury/water-filling.

    Raises:
        ValueError: if `algorithm` is unknown, or if `"nda"` or `"fsa"` meets a capacity, hardware that is not
            ideal, or an `AdaptiveModulation`.
        TypeError: if `"nda"` or `"fsa"` is traced, since they run on the host.

    Example:
        The first slot saves half of its energy for the second.

        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0], [1.0]], energy=[4.0, 0.0], inputs="bpsk")
        >>> wf.mercury_water_flowing(problem).powers.round(3).tolist()
        [[2.0], [2.0]]

    Ordering:
        With `V = I`, stream k uses mode k whatever its constellation. `ordered=True` ranks the streams by
        entropy and each channel's modes by gain, and pairs them in that order. `rotations[..., k, m]` is then
        1 where stream k uses mode m, so `evaluate(problem, solution.powers, solution.rotations)` scores the
        same schedule.

        The ranking is a rule of thumb. It does not search the permutations, and a constellation with a large
        mean can lose by it. With equal constellations it changes nothing.

    Receivers and modulation:
        The powers always aim at the mutual information, while the reported bits are those of the problem's
        receiver. With an `AdaptiveModulation`, the choices are made together with the powers, for the most
        bits on that receiver. The result is never below that of any one choice held fixed.

    What NDA and FSA check:
        Both find the epochs, the runs of slots with one level, in another way than `"bisection"` does. They
        share its MMSE tables and its water-filling of a single epoch, so they check only the epochs.
        `optimize_powers` with explicit identity rotations uses none of those tables, and `cvxpy_baseline`
        shares no solver code.

    Derivatives:
        With `"bisection"`, the results are differentiable to any order, in forward and reverse mode, in the
        energy, the channels or gains, the capacity, the peak power, the slot duration and the hardware. There
        are three exceptions.

        - There is no derivative at a kink, where a constraint becomes active or a stream starts to get power.
        - Where a channel has equal singular values, its modes are not unique. The derivative of `precoders`
          in `channels` is then NaN, and so are second derivatives of the bits in `channels`.
        - Where a charging loss makes some overflow pay, only the first derivative holds, and that of the
          powers is approximate.

    Compilation:
        Outside `jit`, `vmap` and `grad`, a problem is padded with silent slots and subcarriers, which changes
        no result beyond rounding. Problems that pad to one shape share their compiled code. The slots pad to
        64, 128, 256 and so on, and the subcarriers to 1, 8, 16 and so on. Beyond 16,384 channels, there are
        16 sizes per octave.

        On a CPU, a problem with up to 512 slots and 16,384 numbers in its arrays runs in unoptimised stages
        that the solvers share. That saves seconds on the first call, and costs milliseconds on each later
        one. For thousands of calls, use `jax.jit(mercury_water_flowing)` or `batch.map`, which compile
        optimised code for the exact shape.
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
    """Find the powers that would carry the most bits if the inputs were Gaussian.

    A stream with the gain λ gets `p = max(W - 1 / λ, 0)`, where W is its slot's water level. This is
    `mercury_water_flowing` without the mercury, under the same constraints, so the difference between the two
    is what a design for Gaussian inputs loses. Hardware, an `AdaptiveModulation`, JAX's transformations and
    compilation work as they do there.

    Args:
        problem: the `Problem`, which holds the channels, the energy arrivals, the inputs and the limits.

    Returns:
        A `Solution` with `V = I`. Its bits are those of the problem's own inputs and receiver, by quadrature.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0], [0.5]], energy=[4.0, 0.0], inputs="bpsk")
        >>> wf.directional_water_filling(problem).powers.round(3).tolist()
        [[2.5], [1.5]]
    """
    require_problem(problem)
    return padded_closed_form(problem, mercury=False)


def pool_by_pool(problem: Problem, mercury: bool = True) -> Solution:
    """Spend each packet of energy before the next one arrives, as a baseline that never saves energy.

    A *pool* is the run of slots from one arrival to the next. Each pool shares its own packet among its slots
    and streams, and passes nothing on. Energy that a peak power keeps a pool from spending stays in the
    battery, unused. Hardware, an `AdaptiveModulation`, JAX's transformations and compilation work as in
    `mercury_water_flowing`.

    Args:
        problem: the `Problem`, which holds the channels, the energy arrivals, the inputs and the limits.
        mercury: whether a pool shares its energy by mercury/water-filling, which is optimal for the problem's
            constellations. If False, it uses plain water-filling, as for Gaussian inputs.

    Returns:
        A `Solution` with `V = I`. Its bits are those of the problem's own inputs and receiver, by quadrature.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0], [1.0]], energy=[3.0, 1.0], inputs="bpsk")
        >>> wf.pool_by_pool(problem).powers.round(3).tolist()
        [[3.0], [1.0]]
    """
    require_problem(problem)
    return padded_closed_form(problem, mercury=bool(mercury), flow=False)


def upper_bound(problem: Problem, *, tight: bool = False) -> Array:
    """Compute a number of total bits that no linear precoder exceeds.

    A channel carries no more than its Gaussian capacity, and no more than the entropy `H(s)` of its inputs:

        I ≤ min(c Σₖ log₂(1 + λₖ pₖ), H(s)),

    where c is ½ in the real field and 1 in the complex one. The plain bound maximises the sum of this limit
    over all channels, under the problem's energy constraints. It holds for every rotation, duty cycle and
    receiver, and for every sequence of choices of an `AdaptiveModulation`. For two streams, `certify` gives a
    far closer bound.

    Args:
        problem: the `Problem`, which holds the channels, the energy arrivals, the inputs and the limits.
        tight: whether also to count what finite constellations lose before they saturate.

    Returns:
        The bound in bits per channel use, summed over slots and subcarriers like `Solution.total_bits`, as a
        scalar array. It need not be attainable. If the search for the water levels ever fails to converge,
        the result is the far looser bound in which every mode of every slot has the whole harvest.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0, 1.0]], energy=[2.0], inputs="bpsk")
        >>> round(float(wf.upper_bound(problem)), 3), round(float(wf.upper_bound(problem, tight=True)), 3)
        (1.0, 0.972)

    The tight bound:
        - It is never above the plain bound. Where each channel's gains are equal, it is the mutual
          information of the closed form. On ill-conditioned channels it gains little.
        - It tries a fixed set of slopes, which errs upwards, by about 0.1% at most in the cases that were
          compared with CVXPY. Its tables are rounded up by about 10⁻⁸. In float32, allow for rounding of 10⁻⁵
          either way.
        - With circuit power or a charging loss it leaves out its last refinement, and can be a little looser.
        - Its time is linear in the slots and subcarriers, and quadratic in the streams.

    Derivatives:
        Both bounds work under `jit` and `vmap`, and are differentiable in the problem like
        `mercury_water_flowing`. The tight bound is pieced together from several limits, and so has more
        kinks.
    """
    require_problem(problem)
    require_flag("tight", tight)
    padded = Padding.of(problem).pad_problem(problem)
    plain = upper.bound_and_powers(padded)[0]
    if not tight or not upper.has_tight_bound(problem):
        return plain
    return jnp.minimum(plain, upper.bound_and_powers(padded, tight=True)[0])


def project(problem: Problem, powers: ArrayLike) -> Float[Array, "... K"]:
    """Find the feasible powers that are nearest to `powers` in the Euclidean norm.

    The result minimises `|p - powers|²` under the problem's energy constraints. Feasible powers are at least
    zero and keep to the peak power. They spend no energy before it arrives (energy causality), or after a
    full battery has lost it (the battery-overflow constraint). The constellations play no part.

    Args:
        problem: the `Problem` that gives the constraints.
        powers: the watts of each mode, of shape `(N, K)` or `(N, F, K)` like the problem's gains. They may be
            negative.

    Returns:
        The projection in watts, with the shape of `powers`. It is differentiable to any order in `powers` and
        in the problem, away from the kinks at which a constraint becomes active.

    Raises:
        ValueError: if `powers` has another shape, or is not finite.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0], [1.0]], energy=[4.0, 0.0], inputs="bpsk")
        >>> wf.project(problem, [[4.0], [2.0]]).tolist()
        [[3.0], [1.0]]

    Circuit power:
        The projection is exact for any hardware without circuit power. With circuit power, a slot that has
        any power counts as on throughout, so the feasible set is not convex. The result is then the nearest
        point for one good choice of the slots that are on.

    In a loop of your own:
        Give the powers plain gradient steps before you project them. An optimiser that rescales each entry of
        the gradient, such as Adam, disagrees with the Euclidean projection, and stops at a point that is not
        optimal.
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
