"""Mutual information and the MMSE matrix of the vector channel `y = G s + w`: the public functions.

The noise `w` is white and Gaussian with unit variance, and the K streams of `s` are independent. With the
conditional mean `ŝ = E[s | y]`, one Monte Carlo pass estimates both of

    I(s; y) = H(s) - E[H(s | y)],      E = E[(s - ŝ)(s - ŝ)ᴴ].
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from jaxwf._runtime.arrays import adjoint, matmul, nan_unless
from jaxwf._runtime.checks import as_key, as_numbers, cast, float_dtype, require_count, require_finite
from jaxwf.constellations import Constellation, Field, Inputs, as_streams, resolve_field
from jaxwf.information.vector.alphabet import real_model, require_enumerable
from jaxwf.information.vector.derivatives import information
from jaxwf.information.vector.sampling import REPLICATES, Sampling

# An empirical balance between the time that a call takes and its standard error.
DEFAULT_SAMPLES = 4096
# This limit keeps each scramble within the 2^30 points of the Sobol sequence.
MAX_SAMPLES = 2**32


class Estimate(NamedTuple):
    """The mutual information of a batch of channels and their MMSE matrices, as `estimate` returns them.

    Attributes:
        bits: the mutual information in bits per channel use, with the batch's shape `(...)`.
        stderr: the standard error of `bits`, of the same shape and unit. `bits ± 1.96 stderr` is a 95%
            confidence interval. It counts as a constant in derivatives.
        mmse: the MMSE matrix `E[(s - ŝ)(s - ŝ)ᴴ]` of the conditional mean `ŝ = E[s | y]`, of shape
            `(..., K, K)`.
    """

    bits: Float[Array, "..."]
    stderr: Float[Array, "..."]
    mmse: Inexact[Array, "... K K"]


def as_sampling(samples: int) -> Sampling:
    """The `Sampling` with at least `samples` points in all, and a power of two in each scramble."""
    if require_count("samples", samples) > MAX_SAMPLES:
        raise ValueError(f"`samples` is {samples:,}; the limit is 2^32. Average over several keys for more.")
    per_scramble = math.ceil(samples / REPLICATES)
    return Sampling(1 << (per_scramble - 1).bit_length())


def as_channel_keys(key: Any, channel: Array) -> Array:
    """A user's `key`: one typed key for the whole batch, or a flat array with one for each channel."""
    batch, dtype = channel.shape[:-2], getattr(key, "dtype", None)
    if dtype == np.uint32 and key.shape[-1:] == (2,):
        key = jax.random.wrap_key_data(key)
    if getattr(key, "shape", ()) == ():
        return as_key(key)
    if key.shape != batch or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise ValueError(
            f"`key` has shape {key.shape} and dtype {key.dtype}; pass one JAX key, or one for each channel "
            f"of the batch, such as jax.random.split(key, {batch})."
        )
    return key.ravel()


def estimate_from_gram(
    gram: Inexact[Array, "B K K"],
    channel: Inexact[Array, "B rx K"],
    inputs: tuple[Constellation, ...],
    field: Field,
    keys: Array,
    sampling: Sampling,
    with_mmse: bool = True,
    bitwise: bool = False,
) -> Estimate:
    """Estimate the information of a batch of channels, without checking the arguments.

    The value is computed from `channel`, and the derivatives are taken in `gram = channelᴴ channel`; the
    module `derivatives` says why. `keys` is one key for all channels, or one per channel. Without
    `with_mmse`, the result's `mmse` is None.

    With `bitwise`, the same sample points give the BICM rate in place of the mutual information, and the
    matrix Γ of `bicm` in place of the MMSE matrix.
    """
    dtype = jnp.finfo(channel.dtype).dtype
    # The embedding L writes s - E[s] = L x with x real. Then x has the channel G L, and if x has the MMSE
    # matrix E, then s has L E Lᴴ.
    alphabet, embedding, gaussians = real_model(inputs, field, dtype, labelled=bitwise)
    embedding = cast(embedding.astype(complex if field == "complex" else float), dtype)[None]
    channel = matmul(channel.astype(embedding.dtype), embedding)
    gram = matmul(matmul(adjoint(embedding), gram.astype(embedding.dtype)), embedding).real
    if field == "complex":  # rescale, since each real dimension has half of the noise power
        channel = math.sqrt(2) * jnp.concatenate([channel.real, channel.imag], 1)
        gram = 2 * gram
    found = information(gram, channel, gaussians, alphabet, keys, sampling, with_mmse)
    mmse: Any = None
    if with_mmse:
        mmse = matmul(matmul(embedding, found.mmse.astype(embedding.dtype)), adjoint(embedding))
    return Estimate(found.nats / math.log(2), found.stderr / math.log(2), mmse)


@functools.partial(jax.jit, static_argnums=(3, 5))
def _estimate_batch(
    channel: Array,
    inputs: tuple[Constellation, ...],
    keys: Array,
    field: Field,
    sampling: Sampling,
    with_mmse: bool,
) -> Estimate:
    """Estimate channels with any batch axes. A channel with an entry that is not finite gives NaN."""
    batch = channel.shape[:-2]
    channel = channel.reshape(-1, *channel.shape[-2:])
    valid = jnp.isfinite(channel).all((1, 2))
    channel = jnp.where(valid[:, None, None], channel, 0)
    gram = matmul(adjoint(channel), channel)
    found = estimate_from_gram(gram, channel, inputs, field, keys, sampling, with_mmse)

    def with_batch_axes(result: Array) -> Array:
        result = nan_unless(valid.reshape(-1, *(1,) * (result.ndim - 1)), result)
        return result.reshape((*batch, *result.shape[1:]))

    return jax.tree.map(with_batch_axes, found)


def checked_channel(
    channel: Any, inputs: Inputs, field: str | None
) -> tuple[Array, tuple[Constellation, ...], Field]:
    """Check a user's arguments, and return the channel, one constellation per stream, and the field."""
    matrix = cast(as_numbers("channel", channel, real=False), float_dtype(channel))
    if matrix.ndim < 2 or 0 in matrix.shape:
        raise ValueError(f"`channel` has shape {matrix.shape}; pass H B with shape (..., rx, K).")
    streams = as_streams(inputs, matrix.shape[-1])
    if len(streams) != matrix.shape[-1]:
        raise ValueError(
            f"`inputs` has {len(streams)} constellations but `channel` has {matrix.shape[-1]} columns; "
            "give one for each."
        )
    require_finite("channel", matrix)
    return matrix, streams, resolve_field(field, streams, matrix)


def _check_and_estimate(
    channel: Any, inputs: Inputs, key: Any, samples: int, field: str | None, with_mmse: bool
) -> Estimate:
    matrix, streams, field = checked_channel(channel, inputs, field)
    require_enumerable(streams)
    keys = as_channel_keys(key, matrix)
    return _estimate_batch(matrix, streams, keys, field, as_sampling(samples), with_mmse)


def estimate(
    channel: ArrayLike,
    inputs: Inputs,
    *,
    key: Array | None = None,
    samples: int = DEFAULT_SAMPLES,
    field: Field | None = None,
) -> Estimate:
    """Estimate the mutual information of `y = G s + w`, its standard error and the MMSE matrix in one pass.

    The K streams of s are independent and have unit power, and the noise w is white with unit variance. The
    estimator averages over eight independent scrambles of a Sobol sequence, whose spread gives the standard
    error. Gaussian streams are computed exactly. Each sample sums over the joint alphabet of the finite
    streams, which may have up to 2²⁰ symbols. Beyond that, use `information_bounds`.

    The function works under `jit` and `vmap`, and has the derivatives of `mutual_information` and
    `mmse_matrix`.

    Args:
        channel: the effective channel `G = H B`, of shape `(..., rx, K)`, scaled so that the noise has unit
            variance. The leading axes are a batch.
        inputs: one `Constellation` or name for all K streams, or a sequence with one per stream.
        key: the JAX random key that scrambles the samples, or an array of keys with the batch's shape
            `(...)`. The default is a fixed seed, so a call repeats exactly.
        samples: the number of Monte Carlo samples per channel, at most 2³². It is rounded up to a power of
            two, and to at least 8.
        field: `"real"` or `"complex"`. By default the field is complex if the channel or any constellation
            is.

    Returns:
        An `Estimate`. Its `bits` and `stderr` are in bits per channel use, with the batch's shape `(...)`.
        Its `mmse` has the shape `(..., K, K)`.

    Raises:
        ValueError: if a shape is wrong, the channel is not finite, or the joint alphabet has more than 2²⁰
            symbols. Under `jit` or `vmap`, a channel that is not finite gives NaN instead.

    Example:
        >>> import jaxwf as wf
        >>> result = wf.estimate([[2.0, 1.0], [1.0, 1.0]], "bpsk")
        >>> round(float(result.bits), 1), result.mmse.shape
        (1.5, (2, 2))

    One key or many:
        With one key, all channels of a batch get the same samples. That keeps a sweep smooth, but the error
        of a mean over similar channels does not fall with their number. With a key for each channel the
        errors are independent, which gives the standard error of a mean:

        >>> import jax
        >>> channels = jax.random.normal(jax.random.key(0), (16, 2, 2))
        >>> each = wf.estimate(channels, "bpsk", key=jax.random.split(jax.random.key(1), 16))
        >>> mean, stderr = each.bits.mean(), jax.numpy.linalg.norm(each.stderr) / 16
    """
    return _check_and_estimate(channel, inputs, key, samples, field, True)


def mutual_information(
    channel: ArrayLike,
    inputs: Inputs,
    *,
    key: Array | None = None,
    samples: int = DEFAULT_SAMPLES,
    field: Field | None = None,
) -> Float[Array, "..."]:
    """Estimate the mutual information `I(s; y)` of the vector channel `y = G s + w`, by Monte Carlo.

    The K streams of s are independent and have unit power, and the noise w is white with unit variance. The
    result is the `bits` of `estimate`, which also gives the standard error. The joint alphabet may have up to
    2²⁰ symbols. Beyond that, use `information_bounds`.

    Args:
        channel: the effective channel `G = H B`, of shape `(..., rx, K)`, scaled so that the noise has unit
            variance. The leading axes are a batch.
        inputs: one `Constellation` or name for all K streams, or a sequence with one per stream.
        key: the JAX random key, or an array of keys with the batch's shape `(...)`, as in `estimate`. The
            default is a fixed seed, so a call repeats exactly.
        samples: the number of Monte Carlo samples per channel, at most 2³². It is rounded up to a power of
            two, and to at least 8.
        field: `"real"` or `"complex"`. By default the field is complex if the channel or any constellation
            is.

    Returns:
        The bits per channel use, with the batch's shape `(...)`.

    Raises:
        ValueError: if a shape is wrong, the channel is not finite, or the joint alphabet has more than 2²⁰
            symbols. Under `jit` or `vmap`, a channel that is not finite gives NaN instead.

    Example:
        >>> import jaxwf as wf
        >>> round(float(wf.mutual_information([[2.0, 1.0], [1.0, 1.0]], "bpsk")), 1)
        1.5

    Derivatives:
        The result is differentiable to any order, in forward and reverse mode, and on both back ends. The
        gradient in the channel needs no further sampling, because it follows from the MMSE matrix of the same
        pass. Higher derivatives, and derivatives in a constellation's points and probabilities, use a direct
        sum over the joint alphabet. They are far slower, and their memory grows under `vmap`.

        A derivative estimates that of the true information, and is not the derivative of one key's estimate.
        Finite differences at a fixed key therefore agree with it only to within sampling error.

        JAX's gradient in a complex channel is the conjugate of the direction of ascent. Conjugate it before
        you take a step or hand it to optax. Only `unitary_steps` does that for you.
    """
    return _check_and_estimate(channel, inputs, key, samples, field, False).bits


def mmse_matrix(
    channel: ArrayLike,
    inputs: Inputs,
    *,
    key: Array | None = None,
    samples: int = DEFAULT_SAMPLES,
    field: Field | None = None,
) -> Inexact[Array, "... K K"]:
    """Estimate the error covariance `E[(s - ŝ)(s - ŝ)ᴴ]` of the conditional mean `ŝ = E[s | y]`.

    The channel is `y = G s + w`, with K independent streams of unit power and white noise of unit variance.
    The result is the `mmse` of `estimate`. It gives the gradient of the mutual information in G, so its own
    derivatives cost as much as second derivatives of `mutual_information`.

    Args:
        channel: the effective channel `G = H B`, of shape `(..., rx, K)`, scaled so that the noise has unit
            variance. The leading axes are a batch.
        inputs: one `Constellation` or name for all K streams, or a sequence with one per stream.
        key: the JAX random key, or an array of keys with the batch's shape `(...)`, as in `estimate`. The
            default is a fixed seed, so a call repeats exactly.
        samples: the number of Monte Carlo samples per channel, at most 2³². It is rounded up to a power of
            two, and to at least 8.
        field: `"real"` or `"complex"`. By default the field is complex if the channel or any constellation
            is.

    Returns:
        The MMSE matrix, of shape `(..., K, K)`, which is complex in the complex field. At zero SNR it is the
        covariance of s, which is the identity for constellations of zero mean.

    Raises:
        ValueError: if a shape is wrong, the channel is not finite, or the joint alphabet has more than 2²⁰
            symbols. Under `jit` or `vmap`, a channel that is not finite gives NaN instead.

    Example:
        >>> import jaxwf as wf
        >>> wf.mmse_matrix([[0.0, 0.0], [0.0, 0.0]], "bpsk").diagonal().round(3).tolist()
        [1.0, 1.0]

    Precision:
        The matrix has an absolute rounding error. In float32 above about 50 dB, on a channel that leaves some
        streams ambiguous, that error can swamp the gradient in the strong modes. Use float64 there.
    """
    return _check_and_estimate(channel, inputs, key, samples, field, True).mmse
