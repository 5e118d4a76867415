"""The bits that given powers and rotations carry."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from jaxwf._arrays import (
    adjoint,
    as_key,
    matmul,
    nan_unless,
    safe_sqrt,
    with_value,
)
from jaxwf.constellations import Constellation, Field, prelog
from jaxwf.information.vector.alphabet import require_enumerable
from jaxwf.information.vector.estimators import DEFAULT_SAMPLES, Estimate, as_sampling, estimate_from_gram
from jaxwf.information.vector.sampling import Sampling
from jaxwf.link import Link, time_last
from jaxwf.problem import Problem
from jaxwf.schedule import checked_schedule, sanitised_powers, sanitised_rotations


def rotated_estimate(
    snr: Float[Array, "B K"],
    rotations: Inexact[Array, "B K K"],
    inputs: tuple[Constellation, ...],
    field: Field,
    keys: Array,
    sampling: Sampling,
    with_mmse: bool,
) -> Estimate:
    """Estimate the channels `diag(sqrt(snr)) Vᴴ`."""
    gram = matmul(rotations * snr[:, None], adjoint(rotations))
    channel = safe_sqrt(snr)[..., None] * adjoint(rotations)
    found = estimate_from_gram(gram, channel, inputs, field, keys, sampling, with_mmse)
    # At low SNR, sampling error alone could otherwise lift a schedule above `upper_bound`.
    capacity = prelog(field) / math.log(2) * jnp.log1p(snr).sum(1)
    return found._replace(bits=with_value(jnp.minimum(found.bits, capacity), found.bits))


@jax.jit
def _evaluate(
    problem: Problem, powers: Array, rotations: Array | None, key: Array, sampling: Sampling
) -> Array:
    link, (powers, usable) = Link.of(problem), sanitised_powers(powers)
    if rotations is None:
        return nan_unless(link.valid & usable, link.parallel_bits(time_last(powers)))
    rotations, unitary = sanitised_rotations(problem, rotations)
    streams = powers.shape[-1]
    snr, rotations = (
        (link.time_first(link.gains) * powers).reshape(-1, streams),
        rotations.reshape(-1, streams, streams),
    )
    keys = jax.random.split(key, len(snr))  # independent errors, which average out over the slots
    bits = rotated_estimate(snr, rotations, problem.inputs, problem.field, keys, sampling, False).bits
    return nan_unless(link.valid & usable & unitary, bits.reshape(len(powers), -1).sum(1))


def evaluate(
    problem: Problem,
    powers: ArrayLike,
    rotations: ArrayLike | None = None,
    *,
    key: Array | None = None,
    samples: int = DEFAULT_SAMPLES,
) -> Float[Array, " N"]:
    """Bits in each slot with precoders `U diag(sqrt(powers)) Vᴴ`. Whether the energy suffices is not checked.

    `rotations=None` is `V = I`, by quadrature. Given rotations, identities too, go through the Monte Carlo
    estimator with `samples` points a channel. Differentiable in everything, also where a power is zero.

    >>> problem = Problem(gains=[[1.0, 3.0]], energy=[2.0], inputs="gaussian")
    >>> evaluate(problem, [[1.0, 1.0]]).round(3).tolist()
    [1.5]
    """
    values, matrices = checked_schedule(problem, powers, rotations)
    if matrices is not None:
        require_enumerable(problem.inputs)
    return _evaluate(problem, values, matrices, as_key(key), as_sampling(samples))
