"""`no_precoding`: each antenna sends its own stream at the same power, with no channel state information."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwf._runtime.arrays import nan_unless, safe_sqrt
from jaxwf._runtime.checks import as_key
from jaxwf._runtime.compiling import compiled
from jaxwf.information.vector.estimators import DEFAULT_SAMPLES, as_sampling
from jaxwf.model.effective_channels import EffectiveChannels
from jaxwf.model.hardware import is_ideal
from jaxwf.model.precoders import identities, matrix_dtype
from jaxwf.model.prepared_problem import PreparedProblem, assemble, time_last
from jaxwf.model.problem import (
    Problem,
    fixed_inputs,
    gains_shape,
    input_modes,
    receiver_of,
    require_fixed_inputs,
    require_problem,
    sanitised,
)
from jaxwf.model.scoring import Score, precoded_score
from jaxwf.model.solution import Solution
from jaxwf.waterfilling.even_power import even_power
from jaxwf.waterfilling.mercury import implied_level


def no_precoding(problem: Problem, *, key: Array | None = None, samples: int = DEFAULT_SAMPLES) -> Solution:
    """Send one stream from each antenna at equal power, as a baseline without channel state information.

    The precoder is `B = √(P / K) I`, where P is the power of a subcarrier. P is the same on all subcarriers
    of a slot. On an ideal node, it is as even over the slots as energy causality, the capacity and the peak
    power allow. Neither the powers nor the duty cycle depend on the channels.

    Args:
        problem: a `Problem` with channel matrices, and with fixed inputs that have one stream for each
            transmit antenna.
        key: one JAX random key, from which each channel draws its own samples. The default is a fixed seed.
        samples: the number of Monte Carlo samples per channel, at most 2³². It is rounded up to a power of
            two, and to at least 8.

    Returns:
        A `Solution` with the bits of the problem's receiver and their standard error. Its `rotations` are
        `V = U`, which undoes the channel's singular vectors in `B = U diag(√p) Vᴴ`. So
        `precoders(problem, solution.powers, solution.rotations)` gives the same B. The bits are
        differentiable in the energy, the channels, the capacity, the peak power and the hardware.

    Raises:
        ValueError: if the problem has only gains, an `AdaptiveModulation`, or another number of streams than
            of transmit antennas. Also if the joint alphabet has more than 2²⁰ symbols, unless the receiver is
            linear.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.Problem([[[2.0, 1.0], [1.0, 1.0]]] * 2, energy=[16.0, 0.0], inputs="bpsk")
        >>> wf.no_precoding(problem).precoders[1].round(3).tolist()
        [[2.0, 0.0], [0.0, 2.0]]

    Hardware:
        With hardware, the schedule maximises `Σ duty × √P`, a rule that needs no knowledge of the gains. A
        slot that is short of energy then bursts at the radiated power `amplifier_efficiency × circuit_power`,
        or at the peak power if that is lower. Leakage and a charging loss move power towards the slots in
        which the energy arrives.

    Comparison with grouped precoders:
        `V = U` mixes all streams, which the `group_size` of `optimize_precoders` forbids. A group without a
        usable mode carries nothing. So this baseline can beat grouped precoders on a channel that has fewer
        usable modes than there are groups.
    """
    require_problem(problem)
    require_fixed_inputs(
        problem, "no_precoding", "A choice needs knowledge of the channel: use mercury_water_flowing"
    )
    if problem.channels is None:
        raise ValueError(
            "no_precoding needs channel matrices, since gains do not say how the antennas interfere; build "
            "the problem with `channels`."
        )
    inputs, antennas = fixed_inputs(problem), problem.channels.shape[-1]
    if len(inputs) != antennas:
        raise ValueError(
            f"no_precoding sends one stream from each transmit antenna, but the problem has {len(inputs)} "
            f"for {antennas} antennas; give `inputs` {antennas} constellations, or keep only the columns of "
            "`channels` that send."
        )
    receiver_of(problem).require_estimable(inputs)
    key, sampling = as_key(key), as_sampling(samples)
    receiver_of(problem).prepare(problem.energy.dtype)
    powers, duty, converged = _schedule(problem, is_ideal(problem.hardware))
    channels, valid = _effective_channels(problem, powers)
    score = precoded_score(problem, channels, valid, None, None, key, sampling)
    return _solution(problem, powers, duty, converged, score)


@compiled(static_argnums=1)
def _schedule(problem: Problem, ideal: bool) -> tuple[Array, Array | None, Array]:
    """The powers, shaped like the gains; the duty cycle; and whether they converged."""
    total, duty, converged = even_power(PreparedProblem.of(problem, ideal).budget)
    shape = gains_shape(problem)
    each = total.reshape(-1, *(1,) * len(shape[1:])) / math.prod(shape[1:])
    return jnp.broadcast_to(each, shape), duty, converged


@jax.jit
def _effective_channels(problem: Problem, powers: Array) -> tuple[EffectiveChannels, Array]:
    """`G = √p H`, and whether the problem is valid. U has no derivative at equal gains, so it is avoided."""
    problem, valid = sanitised(problem)
    assert problem.channels is not None
    return EffectiveChannels.scaled(powers[..., :1], problem.channels.astype(matrix_dtype(problem))), valid


@compiled()
def _solution(
    problem: Problem, powers: Array, duty: Array | None, converged: Array, score: Score
) -> Solution:
    prepared, powers = PreparedProblem.of(problem), time_last(powers)
    variance = score.variance if duty is None else duty**2 * score.variance
    solution = assemble(
        prepared,
        powers,
        implied_level(prepared.streams(), prepared.gains, powers),
        converged,
        duty=duty,
        rotations=input_modes(prepared.problem).astype(matrix_dtype(problem)),
        bits=score.bits,
        stderr=jnp.sqrt(lax.stop_gradient(variance.sum())),
    )
    precoders = safe_sqrt(solution.powers)[..., None] * identities(problem)  # U Uᴴ is I only to rounding
    return dataclasses.replace(solution, precoders=nan_unless(prepared.valid, precoders))
