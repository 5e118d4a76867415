"""The public `information_bounds`: its argument checks, the real form of its channels, and its derivative.

The bounds are not differentiated through the particle filters. Both get the derivative of the information
itself, `dI = tr(E dA) / 2` in nats, where E is the MMSE matrix and `A = GᵀG` for the real channel G.
"""

import functools
import math
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from jaxwf._runtime.arrays import adjoint, einsum, is_zero, matmul, nan_unless
from jaxwf._runtime.checks import cast, require_count
from jaxwf.constellations import Constellation, Factor, Field, Inputs, real_factor
from jaxwf.information.bounds.real_channel import channel_bounds
from jaxwf.information.bounds.resampling import MAX_CANDIDATES
from jaxwf.information.bounds.sample_mean import MIN_SAMPLES, BoundsInNats, FilterEffort
from jaxwf.information.vector.alphabet import real_model
from jaxwf.information.vector.estimators import as_channel_keys, checked_channel

# The time is proportional to samples × particles. On square Rayleigh channels these defaults leave the gap
# between the bounds below the standard error, and 8×8 16-QAM takes under a second per channel. See
# benchmarks/bounds.py.
DEFAULT_SAMPLES = 1024
DEFAULT_PARTICLES = 64
MAX_SAMPLES = 2**31  # samples and blocks are counted in 32 bits


class Bounds(NamedTuple):
    """Bounds on the mutual information of a batch of channels, as `information_bounds` returns them.

    Attributes:
        lower: the lower bound in bits per channel use, with the batch's shape `(...)`.
        upper: the upper bound, of the same shape and unit.
        stderr: the larger of the two bounds' standard errors, of the same shape and unit.
        mmse: an estimate of the MMSE matrix, of shape `(..., K, K)`. It is good where the bounds are close.
    """

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    stderr: Float[Array, "..."]
    mmse: Inexact[Array, "... K K"]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sampled(
    effort: FilterEffort, channels: Array, finite_inputs: tuple[Factor, ...], keys: Array
) -> BoundsInNats:
    """Bound one channel at a time, even under a caller's `vmap`, so memory does not grow with the batch."""
    one = jax.custom_batching.sequential_vmap(functools.partial(channel_bounds, effort=effort))
    keys = jnp.broadcast_to(keys, channels.shape[:1])
    return lax.map(lambda own: one(own[0], finite_inputs, own[1]), (channels, keys))


@_sampled.defjvp
def _no_second_derivative(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "`information_bounds` has only first derivatives. Take differences of its gradient, or use "
        "mutual_information on a joint alphabet of up to 2^20 points."
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(
    effort: FilterEffort, channels: Array, finite_inputs: tuple[Factor, ...], keys: Array
) -> BoundsInNats:
    """`_sampled` with a first derivative. A second derivative reaches the rule of `_sampled`, and raises."""
    return _sampled(effort, channels, finite_inputs, keys)


def _first_derivative(
    effort: FilterEffort, primals: tuple, tangents: tuple
) -> tuple[BoundsInNats, BoundsInNats]:
    """Both bounds get the derivative of the information itself: `dI = tr(E dA) / 2 = tr(E Gᵀ dG)`."""
    if not is_zero(tangents[1]):
        raise NotImplementedError(
            "`information_bounds` has no derivative in a constellation. Hold `inputs` fixed, or use "
            "mutual_information on a joint alphabet of up to 2^20 points."
        )
    found = _sampled(effort, *primals)
    d_nats = einsum("brk,brk->b", matmul(primals[0], found.mmse), tangents[0])
    return found, BoundsInNats(d_nats, d_nats, jnp.zeros_like(found.stderr), jnp.zeros_like(found.mmse))


_differentiable.defjvp(_first_derivative, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _compiled(
    channel: Array, inputs: tuple[Constellation, ...], keys: Array, field: Field, effort: FilterEffort
) -> Bounds:
    batch, dtype = channel.shape[:-2], jnp.finfo(channel.dtype).dtype
    channel = channel.reshape(-1, *channel.shape[-2:])
    valid = jnp.isfinite(channel).all((1, 2))
    channel = jnp.where(valid[:, None, None], channel, 0)

    # Write s - E[s] = M x with real x and the embedding M. Then x sees the channel G M, and if x has the MMSE
    # matrix E, then s has M E Mᴴ.
    (first, second), embedding, _ = real_model(inputs, field, dtype)
    embedding = cast(embedding.astype(complex if field == "complex" else float), dtype)[None]
    channel = matmul(channel.astype(embedding.dtype), embedding)
    if field == "complex":  # each real dimension has half the noise
        channel = math.sqrt(2) * jnp.concatenate([channel.real, channel.imag], 1)
    *nats, mmse = _differentiable(effort, channel, first + second, keys)
    mmse = matmul(matmul(embedding, mmse.astype(embedding.dtype)), adjoint(embedding))

    lower, upper, stderr = (nan_unless(valid, x / math.log(2)).reshape(batch) for x in nats)
    return Bounds(
        lower, upper, stderr, nan_unless(valid[:, None, None], mmse).reshape(*batch, *mmse.shape[1:])
    )


def _effort(streams: tuple[Constellation, ...], samples: int, particles: int) -> FilterEffort:
    """Check `samples` and `particles`. Round the first up, and limit the second to the joint alphabet."""
    samples, particles = require_count("samples", samples), require_count("particles", particles, 2)
    if samples > MAX_SAMPLES:
        raise ValueError(f"`samples` is {samples:,}; the limit is 2^31. Average over several keys for more.")
    factors = [real_factor(stream) for stream in streams if not stream.is_gaussian]
    joint = math.prod(len(factor.points) ** copies for factor, copies in factors)
    most = MAX_CANDIDATES // max((len(factor.points) for factor, _ in factors), default=1)
    if min(particles, joint) > most:
        raise ValueError(f"`particles` is {particles:,}; pass at most {most:,} with these constellations.")
    power_of_two = 1 << (max(samples, MIN_SAMPLES) - 1).bit_length()
    return FilterEffort(samples=power_of_two, particles=min(particles, joint), exhaustive=joint <= particles)


def information_bounds(
    channel: ArrayLike,
    inputs: Inputs,
    *,
    key: Array | None = None,
    samples: int = DEFAULT_SAMPLES,
    particles: int = DEFAULT_PARTICLES,
    field: Field | None = None,
) -> Bounds:
    """Bound the mutual information `I(s; y)` of `y = G s + w` from both sides, for an alphabet of any size.

    `estimate` sums over the joint alphabet and stops at 2²⁰ symbols, while a 4 × 4 link with 64-QAM has 2²⁴.
    This function runs two particle filters in place of that sum. The bounds hold on average over the random
    key, so read `[lower - 2 stderr, upper + 2 stderr]` as a 95% confidence interval. The function works under
    `jit` and `vmap`.

    Args:
        channel: the effective channel `G = H B`, of shape `(..., rx, K)`, scaled so that the noise has unit
            variance. The leading axes are a batch.
        inputs: one `Constellation` or name for all K streams, or a sequence with one per stream. Gaussian
            streams are computed exactly.
        key: the JAX random key, or an array of keys with the batch's shape `(...)`, as in `estimate`. The
            default is a fixed seed, so a call repeats exactly.
        samples: the number of Monte Carlo samples per channel, at most 2³¹. More samples shrink `stderr`. The
            number is rounded up to a power of two, and to at least 32.
        particles: the number of particles in each filter, at least 2. More particles bring the bounds
            together, and the bounds meet once the particles cover the joint alphabet.
        field: `"real"` or `"complex"`. By default the field is complex if the channel or any constellation
            is.

    Returns:
        A named tuple of four arrays. `lower`, `upper` and the larger of their standard errors, `stderr`, are
        in bits per channel use, with the batch's shape `(...)`. `mmse` is an estimate of the MMSE matrix, of
        shape `(..., K, K)`, which is good where the bounds are close.

    Raises:
        ValueError: if a shape is wrong, the channel is not finite, or `samples` or `particles` is out of
            range.

    Example:
        Gaussian inputs need no samples, and both bounds are then `log₂(1 + 1²) / 2`.

        >>> import jaxwf as wf
        >>> found = wf.information_bounds([[1.0]], "gaussian")
        >>> round(float(found.lower), 5), round(float(found.upper), 5), float(found.stderr)
        (0.5, 0.5, 0.0)

    How close the bounds are:
        The bounds are clipped to zero, the entropy `H(s)` and the Gaussian capacity. At low SNR, analytic
        bounds are closer than the samples can tell, and are returned with a `stderr` of zero.

        The gap opens where a filter loses the symbol that was sent. That happens with fewer receive antennas
        than streams, and in very large arrays near saturation. `mmse` and the gradient are then rough too.

    Time and memory:
        The time is proportional to `samples × particles`, and polynomial in the number of streams. Each step
        of a filter costs as much as the largest constellation has points. Square QAM counts as two PAMs, but
        PSK, cross QAM and your own complex points count in full. Memory grows with neither the samples nor
        the batch.

    Derivatives:
        Both bounds get the first derivative of the information itself in `channel`, which follows from
        `mmse`. `stderr` and `mmse` count as constants. A second derivative, or one in a constellation, raises
        `NotImplementedError`.
    """
    matrix, streams, field = checked_channel(channel, inputs, field)
    return _compiled(
        matrix, streams, as_channel_keys(key, matrix), field, _effort(streams, samples, particles)
    )
