"""Check a receiver's rate and its gradient in the channel, from low to high SNR.

Against quadrature, the mean of several estimates may be off by

    STANDARD_ERRORS × its standard error + rounding + the error of the quadrature.

At middle SNR the first term is about 1e-3 bits, which could hide products that are rounded to TF32. So
float32 is also compared with float64. The two draw the same points, and may differ by rounding alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwf.cli.device_check import device, quadrature
from jaxwf.cli.device_check.known_channels import KnownChannels
from jaxwf.cli.device_check.results import Comparison
from jaxwf.information.receivers.rates import achievable_rate

# In both precisions these reach the low-SNR formulas, the factored kernel and the pruned kernel. At the last,
# most likelihoods underflow.
DECIBELS = -80, -20, -5, 5, 12, 17, 21, 35
SAMPLES = 4096  # in one estimate, which is the library's default
# The gradient comes with no standard error, so that is taken from the spread over this many keys.
_KEYS = 16
# Student's t for that spread passes 5 about once in 6000 tries. The keys are fixed, so every sound device has
# the same sampling errors, and passing is not left to chance.
STANDARD_ERRORS = 5
# About twice the largest standard error of one sound estimate on these channels, of a rate or a gradient. A
# larger one is not believed, because a noisy device would otherwise widen its own tolerance.
LARGEST_STDERR = 0.012
# The allowance for rounding, in machine epsilons. A CPU uses up to 40, and a GPU's exponentials and
# logarithms may be a few times less exact. Rounding one operand to TF32 costs up to 4096 of float32's.
_ROUNDING = 256
# The linear receiver's rate is a difference of cross-entropies of several bits, however weak the channel is.
# So its allowance is never below this many epsilons, which is one rounding of each of the two.
_LEAST_LINEAR_ROUNDING = 16


class Estimates(NamedTuple):
    """For each channel, the means over the keys and their standard errors."""

    bits: np.ndarray
    gradients: np.ndarray
    bits_stderr: np.ndarray
    gradient_stderr: np.ndarray  # the root of the entries' summed variances


def norms(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.norm(matrices, axis=(-2, -1))


def estimate(known: KnownChannels) -> Estimates:
    """Estimate on the device, in JAX's present precision. In each call, the channels share one key."""

    def total_bits(channels: Array, key: Array) -> tuple[Array, tuple[Array, Array]]:
        bits, stderr = achievable_rate(
            channels, known.inputs, known.receiver, key=key, samples=SAMPLES, return_stderr=True
        )
        return bits.sum(), (bits, stderr)

    channels, keys = jnp.asarray(known.channels), [jax.random.key(seed) for seed in range(_KEYS)]
    program = device.compile_on_jax_kernels(jax.grad(total_bits, has_aux=True), channels, keys[0])
    found = [jax.device_get(program(channels, key)) for key in keys]
    gradients = np.array([gradient for gradient, _ in found], known.gradients.dtype)
    bits, stderr = np.array([values for _, values in found], float).swapaxes(0, 1)
    return Estimates(
        bits=bits.mean(0),
        gradients=gradients.mean(0),
        bits_stderr=np.sqrt((stderr**2).mean(0) / _KEYS),
        gradient_stderr=norms(gradients.std(0, ddof=1)) / np.sqrt(_KEYS),
    )


def compare(
    known: KnownChannels, found: Estimates, precision: str, in_float64: Estimates | None = None
) -> list[Comparison]:
    """Compare `found` with quadrature, and with the estimates `in_float64` if those are given."""
    # On a weak channel G the rate and the gradient shrink with G, and so do their rounding errors.
    eps = float(np.finfo(precision).eps)
    rate_rounding = gradient_rounding = _ROUNDING * eps * np.minimum(norms(known.channels), 1)
    if known.receiver == "linear":
        rate_rounding = np.maximum(rate_rounding, _LEAST_LINEAR_ROUNDING * eps)

    def sampling(stderr: np.ndarray) -> np.ndarray:
        return STANDARD_ERRORS * np.minimum(stderr, LARGEST_STDERR / np.sqrt(_KEYS))

    rate_tolerance = sampling(found.bits_stderr) + rate_rounding + quadrature.RATE_ACCURACY
    gradient_tolerance = sampling(found.gradient_stderr) + gradient_rounding + quadrature.GRADIENT_ACCURACY
    rows = [
        ("rate", abs(found.bits - known.bits), rate_tolerance),
        ("gradient", norms(found.gradients - known.gradients), gradient_tolerance),
    ]
    if in_float64 is not None:
        rows += [
            ("rate against float64", abs(found.bits - in_float64.bits), rate_rounding),
            ("gradient against float64", norms(found.gradients - in_float64.gradients), gradient_rounding),
        ]
    return [Comparison.worst(*row, known.decibels) for row in rows]
