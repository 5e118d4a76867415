"""Channels that are hard for the estimator, but whose rates and gradients are known by quadrature.

Each is `G = U B`, with `B` made of real blocks of one or two streams. The receive rotation `U` changes no
rate, and turns the gradient in `B` into `U` times that gradient.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxwf.cli.device_check.quadrature import rate_and_gradient
from jaxwf.constellations import Constellation, pam, qam

# Two streams at 0 dB, with their columns 63° apart. No entry is a short binary fraction, so each of them
# changes if a device rounds the operands of a product.
_COUPLED = np.array([[0.93, 0.27], [0.19, 0.71]])
# The gains of the 16-PAM and the 32-PAM beside that pair. With the first two, all four streams saturate at
# about the same SNR. The second two leave a weak mode, as optimised precoders do, where little can be pruned.
_PARALLEL = (2.9, 5.3), (0.047, 5.3)


class KnownChannels(NamedTuple):
    """A batch of B channels for one receiver, with their true rates."""

    inputs: tuple[Constellation, ...]
    receiver: str
    decibels: np.ndarray  # (B,)
    channels: np.ndarray  # (B, K, K)
    bits: np.ndarray  # (B,)
    gradients: np.ndarray  # (B, K, K), as `jax.grad` gives them: ∂/∂(Re G) - j ∂/∂(Im G)


def _rotation(size: int, is_complex: bool) -> np.ndarray:
    real, imaginary = np.random.default_rng(0).normal(size=(2, size, size))
    return np.linalg.qr(real + 1j * imaginary if is_complex else real).Q


@functools.cache
def coupled_qam(receiver: str, decibels: tuple[float, ...]) -> KnownChannels:
    """Two coupled streams of 16-QAM, on two channels for each SNR.

    The channels are `U A diag(1, φ)`, with `A` real and φ either 1 or j. A quarter turn maps QAM onto itself,
    so both are two copies of the real channel `A` with 4-PAM. The kernels split the real inputs into two
    halves: φ = 1 couples the inputs within each half, and φ = j couples one half to the other.
    """
    rotation, rows = _rotation(2, is_complex=True), []
    for db in decibels:
        pair = 10 ** (db / 20) * _COUPLED
        bits, gradient = rate_and_gradient(pair, (pam(4), pam(4)), receiver)
        for turn in (np.diag([1, 1]), np.diag([1, 1j])):
            rows.append((db, rotation @ pair @ turn, 2 * bits, 2 * (rotation @ gradient @ turn).conj()))
    return KnownChannels((qam(16), qam(16)), receiver, *map(np.array, zip(*rows, strict=True)))


@functools.cache
def four_pams(receiver: str, decibels: tuple[float, ...]) -> KnownChannels:
    """The paper's four alphabets: BPSK coupled with 4-PAM, and 16-PAM and 32-PAM in parallel with them.

    Their 4096 joint symbols make the kernels' matrix products large enough for a GPU's tensor cores.
    """
    inputs = pam(2), pam(4), pam(16), pam(32)
    rotation, rows = _rotation(4, is_complex=False), []
    for db, gains in itertools.product(decibels, _PARALLEL):
        blocks = [10 ** (db / 20) * np.atleast_2d(block) for block in (_COUPLED, *gains)]
        streams = inputs[:2], inputs[2:3], inputs[3:]
        found = [rate_and_gradient(*block, receiver) for block in zip(blocks, streams, strict=True)]
        bits, gradients = zip(*found, strict=True)
        rows.append((db, rotation @ block_diag(*blocks), sum(bits), rotation @ block_diag(*gradients)))
    return KnownChannels(inputs, receiver, *map(np.array, zip(*rows, strict=True)))
