"""The public `achievable_rate`: any receiver's rate on the vector channel `y = G s + w`.

If the columns of G are orthogonal, the streams do not interfere. Such a channel is called *parallel*, and its
rate comes from quadrature. Any other channel goes to the receiver's Monte Carlo estimator.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool

from jaxwf._runtime.arrays import adjoint, matmul, nan_unless, with_value
from jaxwf._runtime.checks import require_flag
from jaxwf._runtime.tracing import is_traced
from jaxwf.constellations import Constellation, Field, Inputs
from jaxwf.information.receivers import receiver_named
from jaxwf.information.receivers.base import Receiver
from jaxwf.information.vector.estimators import DEFAULT_SAMPLES, as_channel_keys, as_sampling, checked_channel
from jaxwf.information.vector.sampling import Sampling

# Columns count as orthogonal if their inner product, with each scaled to a largest entry of 1, is within this
# many epsilons of zero. That allows for the rounding of a product such as H B.
_PARALLEL_COSINE = 64


def _is_parallel(channel: Any) -> Bool[Array, "..."]:
    """Whether the columns of each channel are orthogonal. A NumPy array is tested on the host."""
    xp: Any = np if isinstance(channel, np.ndarray) else jnp
    largest = abs(channel).max(-2, keepdims=True)
    channel = channel / xp.where(largest > 0, largest, 1)
    products = abs((np.matmul if xp is np else matmul)(channel.conj().swapaxes(-1, -2), channel))
    off_diagonal = xp.triu(products, 1)
    return (off_diagonal <= _PARALLEL_COSINE * np.finfo(products.dtype).eps).all((-2, -1))


@functools.partial(jax.jit, static_argnums=(3, 4, 6))
def _rate(
    channel: Array,
    inputs: tuple[Constellation, ...],
    keys: Array,
    field: Field,
    receiver: Receiver,
    sampling: Sampling,
    parallel: bool | None,
) -> tuple[Array, Array]:
    """The rate of each channel in bits and its standard error, or NaN for a channel that is not finite.

    `parallel` is True to use quadrature for every channel, and False to sample every channel. With None, both
    are computed, and each channel takes the quadrature's value if its columns are orthogonal.
    """
    batch, channel = channel.shape[:-2], channel.reshape(-1, *channel.shape[-2:])
    valid = jnp.isfinite(channel).all((1, 2))
    channel = jnp.where(valid[:, None, None], channel, 0)
    if parallel is not False:
        snr = (channel * channel.conj()).real.sum(1).T[:, None]  # (K, 1, channels)
        exact = receiver.parallel_rate(snr, inputs, field)[0]
    if parallel:
        bits, stderr = exact, jnp.zeros_like(exact)
    else:
        gram = matmul(adjoint(channel), channel)
        bits, stderr, _ = receiver.estimate(gram, channel, inputs, field, keys, sampling, False)
        bits = receiver.at_least_zero(bits, inputs)
    if parallel is None:
        # The derivatives stay those of the estimator: quadrature cannot see a change that adds interference.
        is_exact = _is_parallel(jax.lax.stop_gradient(channel))
        bits = with_value(jnp.where(is_exact, exact, bits), bits)
        stderr = jnp.where(is_exact, 0, stderr)
    return nan_unless(valid, bits).reshape(batch), nan_unless(valid, stderr).reshape(batch)


def achievable_rate(
    channel: ArrayLike,
    inputs: Inputs,
    receiver: str = "joint",
    *,
    key: Array | None = None,
    samples: int = DEFAULT_SAMPLES,
    field: Field | None = None,
    return_stderr: bool = False,
) -> Any:
    """Compute the rate that a given receiver achieves on the vector channel `y = G s + w`.

    The K streams of s are independent and have unit power, the noise w is white with unit variance, and the
    receiver knows G. Where the columns of G are orthogonal, the streams do not interfere, and the rate comes
    from quadrature. Otherwise it is a Monte Carlo estimate. The function works under `jit` and `vmap`, and is
    differentiable like `mutual_information`.

    Args:
        channel: the effective channel `G = H B`, of shape `(..., rx, K)`, scaled so that the noise has unit
            variance. The leading axes are a batch.
        inputs: one `Constellation` or name for all K streams, or a sequence with one per stream.
        receiver: `"joint"`, `"bitwise"` or `"linear"`. See "Receivers" below.
        key: the JAX random key, or an array of keys with the batch's shape `(...)`, as in `estimate`. The
            default is a fixed seed, so a call repeats exactly.
        samples: the number of Monte Carlo samples per channel, at most 2³². It is rounded up to a power of
            two, and to at least 8.
        field: `"real"` or `"complex"`. By default the field is complex if the channel or any constellation
            is.
        return_stderr: whether to return the standard error too.

    Returns:
        The bits per channel use, with the batch's shape `(...)`. With `return_stderr`, the result is the pair
        `(bits, stderr)` of two such arrays, and `stderr` is zero where the rate comes from quadrature.

    Raises:
        ValueError: if a shape is wrong, the channel is not finite, or the receiver needs bit labels that a
            constellation lacks. Also if the joint or bit-wise receiver would have to sample more than 2²⁰
            joint symbols.

    Example:
        >>> import jaxwf as wf
        >>> channel = [[2.0, 1.0], [1.0, 1.0]]
        >>> receivers = "joint", "bitwise", "linear"
        >>> [round(float(wf.achievable_rate(channel, "bpsk", name)), 1) for name in receivers]
        [1.5, 1.2, 1.0]

    Receivers:
        - `"joint"` decodes all streams together, and achieves the mutual information `I(s; y)`.
        - `"bitwise"` computes one log-likelihood ratio (LLR) per bit from the exact joint posterior, and
          passes the LLRs to a binary decoder. It achieves the BICM rate, or generalised mutual information
          (GMI), `max(H(s) - Σᵢ H(bᵢ | y), 0)`, where bᵢ are the bits of the labels.
        - `"linear"` is the LMMSE receiver. It equalises linearly, and computes each stream's LLRs as if the
          other streams were Gaussian noise. It enumerates no joint alphabet, and so takes any number of
          streams.

        The last two need bit labels, which `Constellation` describes, and so refuse Gaussian inputs. All
        three rates are those of an ideal code of unlimited length.
    """
    matrix, streams, field = checked_channel(channel, inputs, field)
    decoder = receiver_named(receiver)
    decoder.require_inputs(streams)
    require_flag("return_stderr", return_stderr)
    parallel: bool | None = None
    if len(streams) == 1:
        parallel = True
    elif not is_traced(matrix):
        is_parallel = _is_parallel(np.asarray(matrix))
        if is_parallel.all():
            parallel = True
        elif not is_parallel.any():
            parallel = False
    if not parallel:
        decoder.require_estimable(streams)
    if not decoder.enumerates and parallel is None:
        # This receiver samples only the interference, so its estimate of a parallel channel is exact too.
        parallel = False
    keys = as_channel_keys(key, matrix)
    bits, stderr = _rate(matrix, streams, keys, field, decoder, as_sampling(samples), parallel)
    return (bits, stderr) if return_stderr else bits
