"""The reference: each receiver's rate on a real channel of one or two streams, by Gauss-Hermite quadrature.

The channel is `y = A x + w`, with equally likely symbols and noise of unit variance. Everything here is NumPy
in float64, written from the definitions, so it shares neither the device nor any code with the estimator.

Let `q(x')` be the receiver's likelihood of the symbol vector `x'`, divided by that of the one sent. For `m`
bits in a symbol vector, the rates are

    joint:            m - E[log₂ Σ q],
    bitwise, linear:  m - Σᵢ E[log₂(Σ q / Σᵢ q)],

where `Σᵢ` runs over the `x'` that share bit i with the symbol sent.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, roots_hermitenorm

from jaxwf.constellations import Constellation, require_labels

# Bounds on the errors of a rate in bits and of its gradient. The tests hold the rule to one of higher order.
RATE_ACCURACY, GRADIENT_ACCURACY = 1e-10, 5e-9
# The integrand bends sharply at the decision boundaries, so a high order is needed for its close nodes.
_ORDER = 400
# Nodes beyond this many standard deviations weigh less than 1e-15, and are dropped. About a hundred remain.
_LARGEST_NOISE = 8.0
# The step of the central differences. Their truncation and their rounding are then both near 1e-10.
_STEP = 1e-5


@functools.cache
def _rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights for the mean over one standard normal variable."""
    nodes, weights = roots_hermitenorm(order)
    kept = abs(nodes) < _LARGEST_NOISE
    return nodes[kept], weights[kept] / weights[kept].sum()


def _joint_alphabet(inputs: Sequence[Constellation]) -> tuple[np.ndarray, np.ndarray]:
    """The symbol vectors and their bit labels, one in each row."""
    symbols = itertools.product(*(stream.points for stream in inputs))
    labels = itertools.product(*map(require_labels, inputs))
    return np.array(list(symbols)), np.array([np.concatenate(label) for label in labels])


def _exact_posterior_bits(channel: np.ndarray, inputs: Sequence[Constellation], bitwise: bool) -> float:
    """The rate of a receiver with the true likelihood, `q = exp(-δ·w - |δ|² / 2)` for `δ = A (x - x')`."""
    noise, weights = _rule(_ORDER)
    symbols, labels = _joint_alphabet(inputs)
    images = symbols @ channel.T
    delta = (images[:, None] - images[None])[..., None]  # (sent, hypothesis, antenna, 1)
    factors = np.exp(-delta * noise - delta**2 / 2)

    def mean_log_sum(included: np.ndarray) -> float:
        """E[log₂ Σ q], over the hypotheses that are `included` for each symbol sent."""
        first = factors[:, :, 0] * included[..., None]
        if len(channel) == 1:
            return np.log2(first.sum(1)).mean(0) @ weights
        # q has a factor for each antenna, so its sums on the grid of both noises are a matrix product.
        return weights @ np.log2(first.mT @ factors[:, :, 1]).mean(0) @ weights

    whole = mean_log_sum(np.ones((len(symbols),) * 2))
    loss = sum(whole - mean_log_sum(bit[:, None] == bit) for bit in labels.T) if bitwise else whole
    return labels.shape[1] - loss


def _lmmse_bits(channel: np.ndarray, inputs: Sequence[Constellation]) -> float:
    """The rate of the LMMSE filter `F = (I + AᵀA)⁻¹ Aᵀ`, followed by a demapper for each stream.

    Output k is `z = μ xₖ` plus crosstalk and noise, with `μ = (F A)ₖₖ`. The demapper takes those two for a
    Gaussian variable of their true variance, which is `μ (1 - μ)`.
    """
    noise, weights = _rule(_ORDER)
    symbols, labels = _joint_alphabet(inputs)
    filters = np.linalg.solve(np.eye(len(inputs)) + channel.T @ channel, channel.T)
    loss = 0.0
    for k, (stream, row) in enumerate(zip(inputs, filters, strict=True)):
        gain = row @ channel[:, k]
        output = (symbols @ (row @ channel))[:, None] + np.linalg.norm(row) * noise  # (sent, node)
        log_q = -((output[..., None] - gain * stream.points) ** 2) / (2 * gain * (1 - gain))
        sent = abs(symbols[:, k, None] - stream.points).argmin(1)
        for bit in require_labels(stream).T:
            shared = np.where((bit[sent, None] == bit)[:, None], log_q, -np.inf)
            loss += (logsumexp(log_q, 2) - logsumexp(shared, 2)).mean(0) @ weights
    return labels.shape[1] - loss / np.log(2)


def rate_and_gradient(
    channel: np.ndarray, inputs: Sequence[Constellation], receiver: str
) -> tuple[float, np.ndarray]:
    """The rate in bits of a 1 × 1 or 2 × 2 channel, and its gradient in the channel.

    The gradient is by central differences, so it does not rest on the estimator's identity with the MMSE.
    """

    def bits(channel: np.ndarray) -> float:
        if receiver == "linear":
            return _lmmse_bits(channel, inputs)
        return _exact_posterior_bits(channel, inputs, bitwise=receiver == "bitwise")

    steps = _STEP * np.eye(channel.size).reshape(-1, *channel.shape)
    slopes = [(bits(channel + step) - bits(channel - step)) / (2 * _STEP) for step in steps]
    return bits(channel), np.reshape(slopes, channel.shape)
