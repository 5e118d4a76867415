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
    """The baseline that sends `B = √(P/K) I` on every subcarrier, and uses no knowledge of the channels.

    The power P is as even over the slots as the arrivals, the capacity and the peak power allow, and is the
    same on all subcarriers. On hardware, the schedule maximises `Σ duty × √P`, which assumes no gain. A slot
    that is short of energy then bursts, at the power where the amplifier draws as much as the circuits.

    Args:
        problem: with channel matrices, and fixed inputs with one stream for each transmit antenna.
        key, samples: the estimator's random key, and its number of points per channel, as in `evaluate`.

    Returns:
        The schedule, with the bits of the problem's receiver and their standard error. Its `rotations` are
        `V = U`, which undoes the channel's singular vectors U in `B = U diag(√p) Vᴴ`.

    Example:
        >>> problem = Problem([[[2.0, 1.0], [1.0, 1.0]]] * 2, energy=[16.0, 0.0], inputs="bpsk")
        >>> no_precoding(problem).precoders[1].round(3).tolist()
        [[2.0, 0.0], [0.0, 2.0]]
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
