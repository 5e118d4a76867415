"""The public function `certify`; see `jaxwf.precoding.certificate`."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxwf._runtime.checks import as_key
from jaxwf._runtime.driver import Progress
from jaxwf._runtime.tracing import is_transformed
from jaxwf.api.closed_forms import bound_and_powers, upper_bound
from jaxwf.information.vector.alphabet import MAX_JOINT_POINTS, joint_size
from jaxwf.model.modulation import choices_of, constellations_of, sent, stream_count
from jaxwf.model.problem import Problem, gains_shape, require_problem
from jaxwf.model.solution import Solution
from jaxwf.precoding.certificate import bound, tiles

_CLEARLY_BELOW = 0.999  # a share of the tight bound. The 0.1% is far more than its rounding, even in float32


class Certificate(NamedTuple):
    """How far a solution can be from the best linear precoder.

    Attributes:
        bound: total bits that no linear precoder exceeds, with `margin` counted in.
        margin: the bits that were added for Monte Carlo error.
        gap: `1 - solution.total_bits / bound`. The solution's own `stderr` is not counted in it.
    """

    bound: float
    margin: float
    gap: float


def _obstacle(problem: Problem) -> str | None:
    """Why a problem cannot be certified, or None if it can."""
    if (count := stream_count(problem.inputs)) != 2:
        return f"certify needs exactly two streams, and this problem has {count}"
    if any(stream.is_gaussian for stream in constellations_of(problem.inputs)):
        return "certify needs finite constellations, and this problem has a Gaussian input"
    if (size := max(joint_size(sent(choice)) for choice in choices_of(problem.inputs))) > MAX_JOINT_POINTS:
        return f"certify needs a joint alphabet of at most 2^20 points, and this problem's has {size:,}"
    return None


def is_quick_to_certify(problem: Problem) -> bool:
    """Whether `certify` accepts the problem, and shipped tables cover it."""
    return _obstacle(problem) is None and bound.is_shipped(problem)


def _checked_bits(problem: Problem, solution: Solution) -> float:
    if not isinstance(solution, Solution):
        raise TypeError(
            f"`solution` is a {type(solution).__name__}; pass the Solution that a solver returned."
        )
    if is_transformed((problem, solution)):
        raise TypeError(
            "certify runs on the host and cannot be traced by jit, vmap or grad; call it outside them, or "
            "use upper_bound(problem, tight=True)."
        )
    if solution.powers.shape != gains_shape(problem) or solution.field != problem.field:
        raise ValueError(
            f"`solution` has {solution.field} precoders with powers of shape {solution.powers.shape}, but "
            f"the problem is {problem.field} with gains of shape {gains_shape(problem)}; pass the problem "
            "that was solved."
        )
    if not np.isfinite(bits := float(solution.total_bits)):
        raise ValueError(
            f"`solution` has {bits} bits, so its problem was invalid; solve outside jit to see why."
        )
    return bits


def certify(
    problem: Problem, solution: Solution, *, key: Array | None = None, progress: Progress | None = None
) -> Certificate:
    """Bound the bits of every linear precoder for two streams, and compare a solution with that bound.

    The bound covers all powers, rotations, duty cycles and choices of modulation that the problem allows. It
    follows from the problem alone, and is never above `upper_bound(problem, tight=True)`. It is a bound on
    the mutual information, so it is true but slack for the bit-wise and linear receivers. It is also slack
    for a problem with few channels, since it lets each channel share its time between two precoders.

    The bound rests on a table of Monte Carlo estimates for each pair of constellations. Their margin makes a
    whole table true with a confidence of 99.9%. The tables of the common pairs are shipped. Of any other, the
    part that the problem needs is built and cached, which takes from seconds to hours by the alphabets' size.

    Args:
        problem: one with two streams of finite constellations, which may be an `AdaptiveModulation`. It
            cannot be traced.
        solution: a solution of that problem. Only its `total_bits` are used.
        key: the random key of the samples for tables that are not shipped. The default is a fixed one.
        progress: called as `progress(done, total)` while a table is built. Without it, a terminal shows a
            bar.

    Returns:
        A `Certificate` with the `bound`, its `margin` and the solution's `gap`.

    Example:
        The closed form does not rotate, which on this ill-conditioned channel loses a third of the bits.

        >>> from jaxwf import mercury_water_flowing
        >>> problem = Problem(gains=[[4.0, 0.1]], energy=[2.0], inputs="bpsk")
        >>> certificate = certify(problem, mercury_water_flowing(problem))
        >>> round(certificate.bound, 2), round(certificate.gap, 2)
        (1.48, 0.32)
    """
    require_problem(problem)
    if obstacle := _obstacle(problem):
        raise ValueError(f"{obstacle}. Use upper_bound(problem, tight=True), which holds for any problem.")
    bits = _checked_bits(problem, solution)
    seed = tiles.DEFAULT_SEED if key is None else tuple(np.asarray(jax.random.key_data(as_key(key))).tolist())
    found = bound.certified_bound(problem, seed, progress)
    # The plain analytic bound is no lower than a tight one that converged, except by rounding. So it is
    # compiled only in a close call.
    tight = bound_and_powers(problem, tight=True)
    is_clear = tight.converged and found.bits < _CLEARLY_BELOW * float(tight.bits)
    least = found.bits if is_clear else min(found.bits, float(upper_bound(problem, tight=True)))
    return Certificate(least, max(least - found.without_margin, 0.0), 1 - bits / least if least else 0.0)
