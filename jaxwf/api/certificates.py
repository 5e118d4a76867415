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
    """How far a solution can be from the best linear precoder, as `certify` returns it.

    Attributes:
        bound: the total bits that no linear precoder exceeds, with a confidence of 99.9% for each table that
            was used. It does not depend on the solution, and is never above
            `upper_bound(problem, tight=True)`.
        margin: the bits of `bound` that allow for Monte Carlo error.
        gap: the share of the bound that the solution misses, `1 - solution.total_bits / bound`. The
            solution's own `stderr` is not counted, so a noisy score can make the gap slightly negative.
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

    The bound is a value of the problem's dual function, and is far closer than `upper_bound`. It covers all
    powers, rotations, duty cycles and choices of modulation that the problem allows. The problem may have any
    two finite constellations in either field, any numbers of antennas and subcarriers, and any limits and
    hardware. The Lagrange multipliers are found on the host, so the arguments cannot be traced.

    Args:
        problem: a `Problem` with exactly two streams of finite constellations, which may be the choices of an
            `AdaptiveModulation`.
        solution: a `Solution` of that problem. Only its `total_bits` enter the result.
        key: the JAX random key for the samples of a table that has to be built. The default is a fixed seed.
            A shipped table does not use it.
        progress: a function that is called as `progress(done, total)` while a table is built. Without one, a
            terminal shows a progress bar.

    Returns:
        A `Certificate` with the `bound` in total bits, the `margin` in it for Monte Carlo error, and the
        solution's relative `gap`. All three are Python floats.

    Raises:
        ValueError: if the problem does not have two streams, has a Gaussian input, or has more than 2²⁰ joint
            symbols. Use `upper_bound` then. Also if the solution has another shape or field, or NaN bits.
        TypeError: if `jit`, `vmap` or `grad` traces the call.

    Example:
        The closed form does not rotate, which on this ill-conditioned channel loses a third of the bits.

        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[4.0, 0.1]], energy=[2.0], inputs="bpsk")
        >>> certificate = wf.certify(problem, wf.mercury_water_flowing(problem))
        >>> round(certificate.bound, 2), round(certificate.gap, 2)
        (1.48, 0.32)

    Tables and their tolerances:
        The bound rests on one table for each pair of constellations, in either order. The table limits the
        information of every rotation at each pair of SNRs. It is built to a tolerance, which is a share of
        the information and sets the least gap to expect. These tables are shipped:

        | Field | Constellations | Tolerance |
        |---|---|---|
        | Real | BPSK and 4-PAM in any pairing | 0.07% to 0.09% |
        | Complex | Two streams of QPSK | 0.17% |
        | Complex | 16-QAM with QPSK | 0.23% |
        | Complex | Two streams of 16-QAM, or 64-QAM with QPSK | 0.3% |
        | Complex | Two streams of 64-QAM | 0.5% |

        At low SNR, the share is taken of 40% of the entropy in place of the information. The tolerance is
        also never below 0.0056 bits per channel, or half of that in the real field. In the complex field it
        is wider where one mode's SNR x₁ is far above the other's x₂, since the work grows with their ratio.
        For two streams of 16-QAM it starts to widen at `(1 + x₁) / (1 + x₂) = 64`, and has doubled at 512.
        For 64-QAM with a silent weak mode it has doubled at 32, and is 3% at 1000.

    Other constellations:
        A table consists of *tiles*, each for a range of the two SNRs. Of a table that is not shipped,
        `certify` builds only the tiles that the problem needs. A tile takes up to a minute for alphabets like
        those above, and points without symmetry leave up to 16 times as many rotations to search. The tiles
        are cached on disk under the same rules as the pair tables of `optimize_precoders`, so the cache
        changes only how long a call takes.

    Where the bound is looser:
        The bound stays true in all these cases.

        - The problem has few channels, or few slots that choose their modulation. Duality lets a channel
          share its time between two precoders, which a real schedule cannot do.
        - The receiver is bit-wise or linear, since the bound is that of the joint receiver.
        - The SNRs lie at one of a few spots where a table misses its tolerance. For 16-QAM with QPSK, the
          table is up to 0.06 bit too high where the weak mode's SNR is 6.6 dB.
        - A charging loss makes it pay to carry charge into an overflow. With a charge efficiency of 50%, that
          can loosen the bound by several percent.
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
