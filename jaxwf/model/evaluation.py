"""`evaluate`: the bits that given powers and rotations carry, or that a solution carries on other channels.

With the precoder `B = U diag(√p) Vᴴ`, a channel's rate depends only on the Gram matrix `A = V diag(λ p) Vᴴ`.
For `V = I` the streams are parallel, and quadrature gives their rate. Otherwise `scoring` estimates it.

That form takes U from the problem's channels. A transmitter with imperfect channel state information has
another U, so a solution is scored on the product `G = H B` of the problem's H and the solution's own B.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from jaxwf._runtime.arrays import adjoint, matmul, nan_unless
from jaxwf._runtime.checks import as_key, as_numbers, cast, is_known_false, require_finite
from jaxwf._runtime.compiling import FEW_SLOTS, compiled
from jaxwf._runtime.tracing import is_traced
from jaxwf.constellations import Constellation, Field
from jaxwf.information.receivers.base import Receiver
from jaxwf.information.vector.estimators import DEFAULT_SAMPLES, Estimate, as_sampling
from jaxwf.information.vector.sampling import Sampling
from jaxwf.model import scoring
from jaxwf.model.effective_channels import EffectiveChannels
from jaxwf.model.modulation import AdaptiveModulation, stream_count
from jaxwf.model.precoders import (
    UNITARY_TOLERANCE,
    checked_duty,
    checked_modulation,
    checked_powers,
    checked_rotations,
    checked_schedule,
    is_choice,
    is_share,
    matrix_dtype,
    sanitised_powers,
    sanitised_rotations,
)
from jaxwf.model.prepared_problem import PreparedProblem, time_last
from jaxwf.model.problem import Problem, by_gains, gains_shape, require_problem, sanitised
from jaxwf.model.solution import Solution
from jaxwf.model.stream_groups import links_of_rotations


def rotated_estimate(
    snr: Float[Array, "B K"],
    rotations: Inexact[Array, "B streams K"],
    inputs: tuple[Constellation, ...],
    field: Field,
    receiver: Receiver,
    keys: Array,
    sampling: Sampling,
    with_mmse: bool,
) -> Estimate:
    """The receiver's estimate for the channels `diag(sqrt(snr)) Vᴴ`, as the solvers need it.

    `rotations` may hold only the rows of V that belong to some of the streams. So that such groups add up,
    the bits have not yet gone through `Receiver.at_least_zero`.
    """
    channels = EffectiveChannels.rotated(snr, rotations)
    return channels.estimate(inputs, field, receiver, keys, sampling, with_mmse)


@compiled(longest=FEW_SLOTS)
def _parallel_bits(problem: Problem, powers: Array, modulation: Array | None) -> Float[Array, " N"]:
    """Each slot's bits with `V = I`, by quadrature."""
    prepared, (powers, usable) = PreparedProblem.of(problem), sanitised_powers(powers)
    index = None
    if modulation is not None and isinstance(problem.inputs, AdaptiveModulation):
        index = modulation.reshape(len(modulation), -1).T.astype(int)
    return nan_unless(prepared.valid & usable, prepared.parallel_bits(time_last(powers), index))


@compiled(longest=FEW_SLOTS)
def _rotated_channels(problem: Problem, powers: Array, rotations: Array) -> tuple[EffectiveChannels, Array]:
    """The channels `diag(sqrt(λ p)) Vᴴ`, and whether the arguments' values are valid."""
    (problem, valid), (powers, usable) = sanitised(problem), sanitised_powers(powers)
    rotations, unitary = sanitised_rotations(problem, rotations)
    return EffectiveChannels.rotated(problem.gains * powers, rotations), valid & usable & unitary


@compiled(longest=FEW_SLOTS)
def _precoded_channels(problem: Problem, precoders: Array, fits: Array) -> tuple[EffectiveChannels, Array]:
    """The channels `H B`, with `H = diag(√λ)` for a problem given by gains; and whether all is valid."""
    problem, valid = sanitised(problem)
    valid &= fits & jnp.isfinite(precoders).all()
    precoders = jnp.where(valid, precoders, 0).astype(matrix_dtype(problem))
    if problem.channels is None:
        return EffectiveChannels.scaled(problem.gains, precoders), valid
    return EffectiveChannels.scaled(1.0, matmul(problem.channels, precoders)), valid


@compiled(longest=FEW_SLOTS)
def _has_identity_modes(precoders: Array, powers: Array, rotations: Array) -> Array:
    """Whether `B = diag(√p) Vᴴ`, that is `U = I`, as in the solution of a problem given by gains."""
    amplitudes = jnp.sqrt(powers)[..., None]
    expected = amplitudes * jnp.broadcast_to(adjoint(rotations), precoders.shape)
    return (abs(precoders - expected) <= UNITARY_TOLERANCE * amplitudes.max(-2, keepdims=True)).all()


def _checked_precoders(problem: Problem, solution: Solution) -> tuple[Array, Array | bool]:
    """The solution's B, and whether it can be sent over the problem's channels, if a trace hides that."""
    if solution.field != problem.field:
        raise ValueError(
            f"`solution` was made in the {solution.field} field, but the problem is {problem.field}; solve "
            "and score in the same one, with Problem(..., field=...)."
        )
    precoders = cast(as_numbers("solution.precoders", solution.precoders, real=False), problem.energy.dtype)
    streams = stream_count(problem.inputs)
    antennas = streams if problem.channels is None else problem.channels.shape[-1]
    if precoders.shape != (shape := (*gains_shape(problem)[:-1], antennas, streams)):
        raise ValueError(
            f"`solution.precoders` has shape {precoders.shape}, but this problem sends {shape}; pass a "
            "solution for as many slots, subcarriers, transmit antennas and streams."
        )
    if jnp.iscomplexobj(precoders) and problem.field == "real":
        raise ValueError("`solution.precoders` is complex but the problem is real; use field='complex'.")
    require_finite("solution.precoders", precoders)
    if problem.channels is not None:
        return precoders, True
    powers = checked_powers(problem, solution.powers, "solution.powers")
    rotations = checked_rotations(problem, solution.rotations, "solution.rotations")
    if is_known_false(fits := _has_identity_modes(precoders, powers, rotations)):
        raise ValueError(
            "`solution` was made for channel matrices, and gains alone do not say where its precoders point; "
            "build the problem with `channels`. To keep only the solution's powers and rotations, pass those."
        )
    return precoders, fits


def _solution_bits(
    problem: Problem, solution: Solution, key: Array, sampling: Sampling
) -> tuple[Array, Array | None, Any]:
    """The bits of the solution's precoders with the radio on, and its checked duty and modulation."""
    channels, valid = _precoded_channels(problem, *_checked_precoders(problem, solution))
    duty = None if solution.duty is None else checked_duty(problem, solution.duty, "solution.duty")
    modulation = checked_modulation(problem, solution.modulation, "solution.modulation")
    designed = links_of_rotations(problem, solution.rotations) if scoring.needs_groups(problem) else None
    score = scoring.precoded_score(problem, channels, valid, modulation, designed, key, sampling)
    return score.bits, duty, modulation


def rescored(problem: Problem, solution: Solution, key: Array, samples: int) -> tuple[float, float]:
    """The total bits of a concrete solution on this problem's receiver, and their standard error."""
    links = links_of_rotations(problem, solution.rotations)
    modulation = checked_modulation(problem, solution.modulation, "solution.modulation")
    channels, valid = _rotated_channels(by_gains(problem), solution.powers, solution.rotations)
    bits, variance = jax.device_get(
        scoring.rotated_score(
            problem,
            channels,
            valid,
            modulation,
            links,
            key,
            as_sampling(samples),
            is_parallel=not links.any(),
        )
    )
    duty = np.asarray(solution.duty)
    return float(duty @ bits), float(duty**2 @ variance) ** 0.5


def evaluate(
    problem: Problem,
    powers: ArrayLike | Solution,
    rotations: ArrayLike | None = None,
    *,
    duty: ArrayLike | None = None,
    modulation: ArrayLike | None = None,
    key: Array | None = None,
    samples: int = DEFAULT_SAMPLES,
) -> Float[Array, " N"]:
    """Compute the bits that a given schedule carries in each slot, on the problem's channels and receiver.

    There are two ways to call it, and neither checks that the energy suffices.

    - `evaluate(problem, powers, rotations)` sends `B = U diag(√p) Vᴴ`, where U holds the right singular
      vectors of this problem's channels.
    - `evaluate(problem, solution)` sends the solution's own precoders B, with its duty cycle and modulation,
      over channels that may differ from those it was made for.

    Warning:
        To score a design that was made on an estimated channel, pass the solution itself. Passing
        `solution.powers` and `solution.rotations` gives the transmitter the singular vectors of the true
        channel, which it never knew. That hides most of the loss from imperfect channel state information.

    Args:
        problem: the `Problem` that gives the channels, the inputs and the receiver.
        powers: the watts of each mode while the radio is on, at least 0, of shape `(N, K)` or `(N, F, K)`
            like the problem's gains. It may also be a `Solution`, and then `rotations`, `duty` and
            `modulation` must be left out.
        rotations: the matrices V, of shape `(N, K, K)` or `(N, F, K, K)`, or one `(K, K)` matrix for all
            channels. None stands for `V = I`, which is scored by quadrature. Any matrix, even the identity,
            is scored by Monte Carlo.
        duty: the duty cycle of each slot, from 0 to 1, of shape `(N,)`. By default the radio is on
            throughout.
        modulation: the index of each choice, of shape `(N,)`, or `(N, F)` if each subcarrier chooses. A
            problem with an `AdaptiveModulation` requires it. Power that lands on a silent stream carries
            nothing and interferes with nothing.
        key: one JAX random key, from which each channel draws its own samples. The default is a fixed seed.
        samples: the number of Monte Carlo samples per channel, at most 2³². It is rounded up to a power of
            two, and to at least 8.

    Returns:
        The bits per channel use of each slot, summed over subcarriers and multiplied by the duty cycle, of
        shape `(N,)`.

    Raises:
        ValueError: if a shape or value is wrong, if a rotation is not unitary, or if the solution does not
            fit the problem. Under `jit` or `vmap`, a wrong value gives NaN.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0, 3.0]], energy=[2.0], inputs="gaussian")
        >>> wf.evaluate(problem, [[1.0, 1.0]]).round(3).tolist()
        [1.5]

        The next design is made for a link whose first antenna is the strong one, and is sent where the second
        one is. Only the first of the two results shows the loss.

        >>> estimated = wf.Problem([[[3.0, 0.0], [0.0, 0.1]]], energy=[1.0], inputs="gaussian")
        >>> true = estimated.replace(channels=[[[1.0, 0.0], [0.0, 3.0]]])
        >>> design = wf.mercury_water_flowing(estimated)
        >>> [round(float(wf.evaluate(true, sent)[0]), 2) for sent in (design, design.powers)]
        [0.5, 1.66]

    Scoring a solution:
        The receiver is taken to know the true `H B`. Where the columns of `H B` are orthogonal, the bits come
        from quadrature, so a closed form gives back its own bits on its own problem. To score an optimised
        solution more finely without solving again, pass it with more `samples`.

        The problem must have the solution's field, slots, subcarriers, transmit antennas and inputs. A
        solution does not record its constellations, so other ones go unnoticed. A problem given by gains
        takes only a solution that was made for gains. Such a solution has `U = I`, so over channel matrices
        it sends mode k from antenna k.

    Large arrays:
        Above 2²⁰ joint symbols, `evaluate` finds the groups of streams that interfere in each channel, and
        adds up the groups' bits. A stream on its own is scored by quadrature. With an `AdaptiveModulation`,
        the limit applies to the streams that each channel's choice sends. The linear receiver has no such
        limit.

        - With concrete rotations, each group may have up to 2²⁰ joint symbols. A larger group raises an
          error, and needs `information_bounds(H @ B, inputs)`.
        - If `jit`, `vmap` or `grad` traces the rotations or the modulation, the groups must be pairs, and the
          result is otherwise NaN. For larger groups, close over the rotations and trace the rest.
        - For a solution, the groups come from `H B`. An error in the channel couples all streams, so only the
          linear receiver can score a large array on other channels than its own.
        - In directions that would mix groups, only the first derivative holds.

    Derivatives:
        The bits are differentiable to any order in the problem, the powers, the rotations and the duty cycle,
        in forward and reverse mode. With rotations, the derivatives are Monte Carlo estimates as in
        `mutual_information`, and those beyond the first are far slower.

        At a power of exactly zero, the first and second derivatives in that power are the true ones. With
        rotations, the third and higher ones are wrong there. Where a channel has equal singular values,
        second derivatives in `channels` are NaN.
    """
    require_problem(problem)
    key, sampling = as_key(key), as_sampling(samples)
    if isinstance(powers, Solution):
        for name, value in {"rotations": rotations, "duty": duty, "modulation": modulation}.items():
            if value is not None:
                raise ValueError(
                    f"`{name}` was given with a Solution, which has its own; leave it out, or pass "
                    "solution.powers in place of the solution."
                )
        bits, shares, indices = _solution_bits(problem, powers, key, sampling)
    else:
        values, matrices = checked_schedule(problem, powers, rotations)
        shares = None if duty is None else checked_duty(problem, duty)
        indices = checked_modulation(problem, modulation)
        if matrices is None:
            bits = _parallel_bits(by_gains(problem), values, indices)
        else:
            # The user's own rotations may be concrete inside a trace, where their checked copy is not.
            given = matrices if is_traced(rotations) else rotations
            links = links_of_rotations(problem, given) if scoring.needs_groups(problem) else None
            channels, valid = _rotated_channels(by_gains(problem), values, matrices)
            bits = scoring.rotated_score(problem, channels, valid, indices, links, key, sampling).bits
    if is_traced(indices):
        bits = nan_unless(is_choice(problem, indices).all(), bits)
    return bits if shares is None else nan_unless(is_share(shares).all(), shares * bits)
